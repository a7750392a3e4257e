"""How time and memory grow beyond the paper's size, in one process."""

from functools import partial

import numpy as np
from assembly import FRAMES, NODES, Assembly
from measure import alone, peak_gigabytes, race, row, short

from distopt.control.limits import Limits
from distopt.control.problem import Evaluation, Problem
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain, lattice
from distopt.interpolation.feasible import feasibility_set
from distopt.interpolation.fitting import interpolate
from distopt.interpolation.interpolant import Recipe
from distopt.markov.counts import Trajectories
from distopt.markov.datasets import Dataset, Sample
from distopt.markov.labels import select

CUBE = lattice([np.linspace(0, 1, side) for side in (8, 5, 5)])
# The number of shapes, the nodes and the intervals.
PAPER = 3, NODES, 256
CASES = {
    "The paper's size": PAPER,
    "10 times the states and frames": (30, NODES, 256),
    "10 times the intervals": (3, NODES, 2560),
    "200 nodes, 3 parameters": (3, CUBE, 256),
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
    fits = [partial(interpolate, local, domain, Recipe(name), {}) for name in ("paper", "counts")]
    fits[0]()
    fitted = fits[1]()

    def gradient(cache=None):
        cache = cache or GridCache(fitted, domain, 1 / 32, 1e9)
        return cache, Evaluation(cache, problem, values).gradient

    cold = gradient()[0]
    sizes = (
        f"{len(fitted.indices):,}",
        cold.misses,
        short(cold.nbytes / 1e9),
        short(peak_gigabytes()),
    )
    unlimited = gradient(GridCache(fitted, domain, 1 / 32, np.inf))[0]
    return [partial(dataset.count, 1), *fits, gradient, partial(gradient, unlimited)], sizes


def case(name):
    """Seconds for the paper's size. Any other case takes turns with that, and gives ratios."""
    own, sizes = steps(*CASES[name])
    if CASES[name] is PAPER:
        return *sizes, *(f"{short(np.median(times))} s" for times in race(*own, warm=True))
    times = [race(*pair, turns=3, warm=True) for pair in zip(own, steps(*PAPER)[0], strict=True)]
    return *sizes, *(f"× {short(np.median(ours / usual))}" for ours, usual in times)


def table(_):
    print()
    times = "Count", "Paper's fit", "Default fit", "Gradient, cold", "Cached"
    row("Case", "Entries", "Matrices made", "Cache (GB)", "Process (GB)", *times)
    row(*["---"] * 10)
    for name in CASES:
        row(name, *alone(case, name))
