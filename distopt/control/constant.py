"""Protocols that never change: the map of their yields, and the best of them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, Optimum, ascend
from distopt.control.knots import Knots
from distopt.control.problem import Evaluation, ModelMap, Problem
from distopt.errors import InputError
from distopt.markov.model import Model

_SCAN = 225
_CLIMBS = 4


def best_constant(
    run: ModelMap, problem: Problem, method: Method, guesses: Sequence[Floats] = ()
) -> Optimum:
    """Scans the domain and the points in `guesses`, then climbs from the most promising."""
    points = np.array([*problem.domain.grid(_SCAN), *guesses])
    pinned = Knots.constant(problem.intervals).limits(problem.limits).pinned
    points = np.unique(np.where(np.isnan(pinned), points, pinned), axis=0)
    points = problem.domain.project(points)
    scores = np.array(run(partial(_score, problem=problem), list(points)))
    best = points[np.argsort(-scores.round(12), kind="stable")[:_CLIMBS]]
    optima = [o for o in run(partial(_climb, problem=problem, method=method), list(best)) if o]
    if not optima:
        raise InputError(
            "The held values lie outside the feasibility set. Change them, or add nodes there."
        )
    return max(optima, key=lambda optimum: round(optimum.objective, 12))


def _score(model: Model, point: Floats, problem: Problem) -> float:
    return Evaluation(model, problem, np.tile(point, (problem.intervals, 1))).value


def _climb(model: Model, point: Floats, problem: Problem, method: Method) -> Optimum | None:
    guess = np.tile(point, (problem.intervals, 1))
    optimum = ascend(model, problem, guess, method, Knots.constant(problem.intervals))
    if optimum is None:
        return None
    return replace(optimum, objective=_score(model.exact, optimum.values[0], problem))
