"""How time and memory grow beyond the paper's size, in one process."""

import time
from dataclasses import replace

import numpy as np
from assembly import FRAMES, NODES, Assembly
from measure import alone, peak_gigabytes, race, row, seconds

from distopt.control.limits import Limits
from distopt.control.problem import Evaluation, Problem
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain, lattice
from distopt.interpolation.feasible import feasibility_set
from distopt.interpolation.interpolant import Recipe, interpolate
from distopt.markov.counts import Trajectories
from distopt.markov.labels import select
from distopt.markov.local import Dataset, Sample

CUBE = lattice([np.linspace(0, 1, side) for side in (8, 5, 5)])
# The number of shapes, the nodes and the intervals.
CASES = {
    "The paper's size": (3, NODES, 256),
    "10 times the entries": (30, NODES, 256),
    "10 times the intervals": (3, NODES, 2560),
    "200 nodes, 3 parameters": (3, CUBE, 256),
}


def protocol(intervals, dimension):
    """From a strong drive to a weak one, through about 40 grid points."""
    return np.linspace([0.85, 0.3, 0.5], [0.1, 0.85, 0.5], intervals)[:, :dimension].copy()


def case(shapes, nodes, intervals):
    model, dimension = Assembly(shapes), nodes.shape[1]
    states = tuple((i,) for i in range(len(model.arrivals)))
    data = model.samples(nodes, FRAMES * shapes // 3)
    dataset = Dataset.of([Sample(k, Trajectories(states, f), True) for k, f in data], nodes, 1.0)
    ones = np.ones(dimension)
    domain = feasibility_set(nodes, Domain(tuple("xyz"[:dimension]), 0 * ones, ones, ones), 0.4)
    target, values = select(states, [model.target], {}), protocol(intervals, dimension)
    problem = Problem(np.eye(1, len(states))[0], target, domain, Limits.none(intervals, dimension))
    few = replace(dataset, blocks=tuple(replace(b, frames=b.frames[:2]) for b in dataset.blocks))
    for estimator in ("paper", "counts"):  # loads the compiled code
        interpolate(few.count(1), domain, Recipe(estimator), {}).matrices(values[0])

    began = time.perf_counter()
    local = dataset.count(1)
    counting = time.perf_counter() - began
    paper = seconds(lambda: interpolate(local, domain, Recipe("paper"), {}))
    began = time.perf_counter()
    fitted = interpolate(local, domain, Recipe(), {})
    default = time.perf_counter() - began
    cache = GridCache(fitted, domain, 1 / 32, 1e9)
    Evaluation(GridCache(fitted, domain, 1 / 32, 0), problem, values[:1]).gradient  # noqa: B018
    cold = seconds(lambda: Evaluation(cache, problem, values).gradient)
    held, memory, cache.limit = cache.nbytes / 1e9, peak_gigabytes(), np.inf
    (warm,) = race(lambda: Evaluation(cache, problem, values).gradient, turns=3)
    return len(fitted.indices), counting, paper, default, cold, warm, held, memory


def table(_):
    print()
    times = "Count", "Fit, paper's", "Fit, default", "Gradient, cold", "Gradient, cached"
    row("Case", "Entries", *times, "Cache (GB)", "Process (GB)")
    row(*["---"] * 9)
    for name, arguments in CASES.items():
        entries, *figures = alone(case, *arguments)
        row(name, f"{entries:,}", *(f"{figure:.3g}" for figure in figures))
