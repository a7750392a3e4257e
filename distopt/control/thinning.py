"""A large model with fewer entries, on which a search ranks its starts and takes its first steps.

The smaller its flux, the less likely an entry is to be kept, and the more it then weighs. If those
with a flux under τ are thinned so, a yield Y gets a random error whose variance is at most
τ Y (1 − Y), as if 1/τ trajectories were simulated. Most errors are far smaller.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from distopt.arrays import Floats
from distopt.control.equations import forward
from distopt.control.problem import ModelMap, Problem
from distopt.markov.model import Model

_FLUX = 10_000  # τ, as a multiple of the problem's floor


def with_occupancy(run: ModelMap, problem: Problem) -> Problem:
    """Adds how long each state can be occupied, which says where a model may be thinned.

    That is the most under trial protocols which jump, halfway, from each corner to the opposite.
    """
    if not problem.floor:
        return problem
    domain, late = problem.domain, np.arange(problem.intervals)[:, None] >= problem.intervals / 2
    corners = domain.spread(1)
    holds = [(domain.centre, domain.centre), *zip(corners, corners[::-1], strict=True)]
    trials = [np.where(late, second, first) for first, second in holds]
    found = run(partial(_occupancy, problem=problem.rough), trials)
    return replace(problem, occupancy=np.array(found, float).max(axis=0))


def thinned(model: Model, problem: Problem) -> Model:
    """The model itself, unless the problem has an occupancy by which many entries can go."""
    if problem.occupancy is None:
        return model
    return model.thinned(problem.occupancy / (_FLUX * problem.floor))


def roughly(model: Model, problem: Problem) -> tuple[Model, Problem]:
    """With all shortcuts that a ranking or a picture can bear."""
    return thinned(model, problem), problem.rough


def _occupancy(model: Model, values: Floats, problem: Problem) -> Floats:
    return forward(model.exact, problem.start, values, floor=problem.floor).sum(axis=0)
