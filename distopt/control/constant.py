"""Protocols that never change: their yields, and the best of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, Optimum, ascend_exactly
from distopt.control.knots import Knots
from distopt.control.problem import Evaluation, ModelMap, Problem
from distopt.control.sweeps import menu_size
from distopt.errors import InputError
from distopt.markov.equilibrium import long_time_limit
from distopt.markov.model import Model

_SCANNED = 225  # the most points of a scan
_CLIMBS = 3  # how many of those are climbed from
_APART = 0.15  # of the domain's width, between the points that are climbed from


@dataclass(frozen=True)
class Steady:
    """The yield of a constant protocol at the end, and after infinite time.

    If the equilibrium is not `unique`, it is the one that the start leads to.
    """

    final: float
    equilibrium: float
    unique: bool


def constant_yields(model: Model, points: Floats, problem: Problem) -> Floats:
    """The final yield with the parameters held at each of the points."""
    if not (menu := model.menu(points)):
        return np.array([_held(model, point, problem).final_yield for point in points])
    populations = np.column_stack([problem.begun_at(point).start for point in points])
    for _ in range(problem.intervals):
        populations = menu.forward(populations)
    return problem.worth @ populations


def steady_yields(model: Model, point: Floats, problem: Problem) -> Steady:
    final = _held(model.exact, point, problem).final_yield
    start = problem.begun_at(point).start
    limit, unique = long_time_limit(model.exact.matrices(point).to_scipy()[0], start)
    return Steady(final, float(limit @ problem.worth), unique)


def best_constants(
    run: ModelMap,
    problem: Problem,
    method: Method,
    guesses: Sequence[Floats] = (),
) -> list[Optimum]:
    """The locally optimal constant protocols, best first.

    The optimizations start from the best points of a scan of the domain and of `guesses`.
    """
    domain = problem.domain
    (points,) = run(partial(_scan, problem=problem), [guesses])
    starts: list[Floats] = []
    for point in points:
        gaps = (abs(domain.coordinates(point) - domain.coordinates(other)) for other in starts)
        if all((gap > _APART * domain.extent).any() for gap in gaps):
            starts.append(point)
        if len(starts) == _CLIMBS:
            break
    optima = run(partial(_climb, problem=problem, method=method), starts)
    if not any(optima):
        raise InputError(
            "The held values lie outside the feasibility set. Change them, or add nodes there."
        )
    return sorted(filter(None, optima), key=lambda optimum: -round(optimum.objective, 12))


def _scan(model: Model, guesses: Sequence[Floats], problem: Problem) -> Floats:
    """Constant parameter values from a grid and from `guesses`, sorted by objective, best first.

    Parameters that the problem fixes take their fixed values.
    """
    domain = problem.domain
    points = np.array([*domain.spread(min(menu_size(model, problem), _SCANNED)), *guesses])
    pinned = Knots.constant(problem.intervals).limits(problem.limits).pinned
    points = domain.project(np.unique(np.where(np.isnan(pinned), points, pinned), axis=0))
    if problem.is_plain:
        scores = constant_yields(model, points, problem)
    else:
        scores = np.array([_held(model.off_grid, point, problem).value for point in points])
    return points[np.argsort(-scores.astype(np.float32), kind="stable")]


def _held(model: Model, point: Floats, problem: Problem) -> Evaluation:
    return Evaluation(model, problem, np.tile(point, (problem.intervals, 1)))


def _climb(model: Model, point: Floats, problem: Problem, method: Method) -> Optimum | None:
    guess = np.tile(point, (problem.intervals, 1))
    return ascend_exactly(model, problem, guess, method, Knots.constant(problem.intervals))
