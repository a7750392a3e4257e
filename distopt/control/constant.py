"""Protocols that never change: their yields, and the best of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, Optimum, ascend_exactly
from distopt.control.knots import Knots
from distopt.control.problem import Evaluation, ModelMap, Problem, propagate
from distopt.control.thinning import roughly
from distopt.errors import InputError
from distopt.markov.equilibrium import long_time_limit
from distopt.markov.model import Model

# The points of a scan, and how many of them are climbed from, on a small and on a large model.
_EFFORT = {False: (225, 6), True: (49, 2)}
_APART = 0.15  # of the domain's width, between the points that are climbed from


@dataclass(frozen=True)
class Steady:
    """The yield of a constant protocol at the end, and after infinite time.

    If the equilibrium is not `unique`, it is the one that the start leads to.
    """

    final: float
    equilibrium: float
    unique: bool


def constant_yields(model: Model, points: Floats, problem: Problem) -> list[float]:
    protocols = (np.tile(point, (problem.intervals, 1)) for point in points)
    return [
        float(propagate(model, problem, values, problem.floor).yields[-1]) for values in protocols
    ]


def steady_yields(model: Model, point: Floats, problem: Problem) -> Steady:
    (final,) = constant_yields(model.exact, point[None], replace(problem, floor=0.0))
    limit, unique = long_time_limit(model.exact.matrices(point).to_scipy()[0], problem.start)
    return Steady(final, float(limit @ problem.target), unique)


def best_constants(
    run: ModelMap,
    problem: Problem,
    method: Method,
    guesses: Sequence[Floats] = (),
) -> list[Optimum]:
    """Local optima, best first, from a scan of the domain and of the points in `guesses`.

    A constant needs one matrix for all its intervals, so it does without the grid.
    """
    domain, (scan, climbs) = problem.domain, _EFFORT[problem.floor > 0]
    points = np.array([*domain.spread(scan), *guesses])
    pinned = Knots.constant(problem.intervals).limits(problem.limits).pinned
    points = domain.project(np.unique(np.where(np.isnan(pinned), points, pinned), axis=0))
    scores = np.array(run(partial(_score, problem=problem), list(points)))
    starts: list[Floats] = []
    for point in points[np.argsort(-scores.round(12), kind="stable")]:
        gaps = (abs(domain.coordinates(point) - domain.coordinates(other)) for other in starts)
        if all((gap > _APART * domain.extent).any() for gap in gaps):
            starts.append(point)
        if len(starts) == climbs:
            break
    found = run(partial(_climb, problem=problem, method=method), starts)
    if not any(found):
        raise InputError(
            "The held values lie outside the feasibility set. Change them, or add nodes there."
        )
    return sorted(filter(None, found), key=lambda optimum: -round(optimum.objective, 12))


def _score(model: Model, point: Floats, problem: Problem) -> float:
    return Evaluation(*roughly(model.exact, problem), np.tile(point, (problem.intervals, 1))).value


def _climb(model: Model, point: Floats, problem: Problem, method: Method) -> Optimum | None:
    guess = np.tile(point, (problem.intervals, 1))
    return ascend_exactly(model.exact, problem, guess, method, Knots.constant(problem.intervals))
