"""How time and memory grow beyond the paper's size, in one process."""

from dataclasses import replace
from functools import partial

import numpy as np
from assembly import FRAMES, NODES, Assembly
from measure import alone, peak_gigabytes, race, row, short

from distopt.control.limits import Limits
from distopt.control.problem import Evaluation, Problem
from distopt.estimation.accuracy import Accuracy
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.estimators import CountsEstimator, PaperEstimator
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain, lattice
from distopt.interpolation.feasible import feasibility_set
from distopt.markov.labels import select
from distopt.markov.trajectories import Trajectories

# The number of shapes, the nodes and the intervals.
PAPER = 3, NODES, 256
FEW, MANY = ((3, lattice([np.linspace(0, 1, side)] * 2), 256) for side in (5, 16))
# Each case, and the one that it takes turns with.
CASES = {
    "The paper's size": (PAPER, None),
    "10 times the states and frames": ((30, NODES, 256), PAPER),
    "10 times the intervals": ((3, NODES, 2560), PAPER),
    "256 nodes against 25": (MANY, FEW),
}


def protocol(intervals, dimension):
    """From a strong drive to a weak one, through about 40 grid points."""
    return np.linspace([0.85, 0.3, 0.5], [0.1, 0.85, 0.5], intervals)[:, :dimension].copy()


def steps(shapes, nodes, intervals):
    """The steps to time, after one run of each, and the sizes that they came to."""
    model, dimension = Assembly(shapes), nodes.shape[1]
    states = tuple((i,) for i in range(len(model.arrivals)))
    data = model.samples(nodes, FRAMES * shapes // 3)
    dataset = Dataset.of([Sample(k, Trajectories(states, f), True) for k, f in data], nodes, 1.0)
    ones = np.ones(dimension)
    domain = feasibility_set(nodes, Domain(tuple("xyz"[:dimension]), 0 * ones, ones, ones), 0.4)
    target, values = select(states, [model.target], {}), protocol(intervals, dimension)
    problem = Problem(np.eye(1, len(states))[0], target, domain, Limits.none(intervals, dimension))
    local = dataset.count(1)
    fits = [
        partial(kind().interpolate, local, domain) for kind in (PaperEstimator, CountsEstimator)
    ]
    fits[0]()
    fitted = fits[1]()

    accuracy = Accuracy.of(fitted, domain, intervals, None)
    approximation = replace(accuracy.for_search(fitted, problem), thinning=None)

    def gradient(cache=None):
        cache = cache or GridCache(fitted, approximation, np.inf)
        return cache, Evaluation(cache, problem, values).gradient

    cold = gradient()[0]
    sizes = (
        f"{len(fitted.indices):,}",
        cold.misses,
        short(cold.nbytes / 1e9),
        short(peak_gigabytes()),
    )
    return [partial(dataset.count, 1), *fits, gradient, partial(gradient, cold)], sizes


def case(name):
    """Seconds for the paper's size, and ratios for the others."""
    size, yardstick = CASES[name]
    own, sizes = steps(*size)
    if not yardstick:
        return *sizes, *(f"{short(np.median(times))} s" for times in race(*own, warm=True))
    pairs = zip(own, steps(*yardstick)[0], strict=True)
    times = [race(*pair, turns=3, warm=True) for pair in pairs]
    return *sizes, *(f"× {short(np.median(ours / usual))}" for ours, usual in times)


def table(_):
    print()
    times = "Count", "Paper's fit", "Default fit", "Gradient, cold", "Cached"
    row("Case", "Entries", "Matrices made", "Cache (GB)", "Process (GB)", *times)
    row(*["---"] * 10)
    for name in CASES:
        row(name, *alone(case, name))
