"""Climbs from one guess to a local optimum, by the paper's IMEX steps or by L-BFGS."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import solve_banded

from distopt.arrays import Floats
from distopt.control.knots import Knots
from distopt.control.limits import Constraints, Limits
from distopt.control.problem import Evaluation, Problem
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model

_HALVINGS = 16
_MEMORY = 12
_GRADIENT_BITS = 22
_MAX_MOVE = 0.25  # of the domain's width, in one quasi-Newton step
_REACH = 1e-3  # of the domain's width: nearer constraints count as active
_GRID_ERROR = 0.005  # of the objective
_FINEST_GRID = 1e-9  # in scaled units


@dataclass(frozen=True)
class Method:
    """`step` is the IMEX step h that each line search starts from, in scaled units."""

    name: Literal["lbfgs", "imex"] = "lbfgs"
    step: float = 1.5
    tolerance: float = 1e-5
    max_iterations: int = 200


@dataclass(frozen=True)
class Optimum:
    """`history` holds the objective at each protocol where a gradient was taken."""

    values: Floats
    objective: float
    final_yield: float
    gradient: Floats
    history: tuple[float, ...]
    stop_reason: Literal["converged", "iterations"]


def ascend(
    model: Model, problem: Problem, guess: Floats, method: Method, knots: Knots | None = None
) -> Optimum | None:
    """The local optimum above `guess`, or None if no allowed protocol is found near it."""
    domain, shape = problem.domain, knots or Knots.everywhere(problem.intervals)
    limits = shape.limits(problem.limits)
    physical = Constraints(limits, domain, shape.first * model.lag)
    stiffness = problem.smoothing_weight if knots is None else 0.0
    chart = _chart(domain, limits)
    climber = _Climber(model, problem, method, shape, chart, limits.to_unit(chart), stiffness)
    start = climber.allowed(chart.to_unit(shape.sample(guess)))
    if start is None:
        return None
    point, optimum = climber.climb(start)
    exact = physical.project(chart.from_unit(point))  # undoes the rounding of the limits
    return None if exact is None else replace(optimum, values=shape.expand(exact))


def ascend_exactly(
    model: Model, problem: Problem, guess: Floats, method: Method, knots: Knots | None = None
) -> Optimum | None:
    """Like `ascend`, with the objective and the yield of the exact model.

    If a cache's grid turns out to be too coarse where the climb ends, it climbs on a finer one.
    """
    while optimum := ascend(model, problem, guess, method, knots):
        exact = Evaluation(model.exact, replace(problem, floor=0.0), optimum.values)
        error, size = abs(exact.value - optimum.objective), max(abs(exact.value), exact.final_yield)
        if error <= _GRID_ERROR * size or not (
            isinstance(model, GridCache) and model.spacing > _FINEST_GRID
        ):
            return replace(optimum, objective=exact.value, final_yield=exact.final_yield)
        model, problem = model.finer(8), replace(problem, floor=problem.floor / 1000)
    return None


def _chart(domain: Domain, limits: Limits) -> Domain:
    """The domain with the coordinates to climb in.

    A rate limit is on a parameter's value, so such a parameter is not climbed by its logarithm.
    """
    linear = domain.log & np.isfinite(np.vstack([limits.rise, limits.fall])).any(axis=0)
    if not linear.any():
        return domain
    scale = np.where(linear, domain.physical_scale, domain.scale)
    box = domain.names, domain.lower, domain.upper
    return _Recharted(*box, scale, domain.project, log=domain.log & ~linear)


@dataclass(frozen=True)
class _Recharted(Domain):
    """A region with other coordinates than those that its `projection` measures distances in."""

    projection: Callable[[Floats], Floats]

    def project(self, points: Floats) -> Floats:
        return self.projection(points)

    def unit(self) -> "_Recharted":
        def projection(points: Floats) -> Floats:
            return self.to_unit(self.project(self.from_unit(points)))

        return replace(self, **vars(super().unit()), projection=projection)


class _Climber:
    """Both methods step along the active constraints, and differ only in their metric.

    Points are knot values in scaled units. A climb amplifies rounding errors, so all that it takes
    from the model is rounded first: then it takes the same steps in any physical unit.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        method: Method,
        knots: Knots,
        chart: Domain,
        limits: Limits,
        stiffness: float,
    ) -> None:
        self.model, self.problem, self.method, self.knots = model, problem, method, knots
        self.chart, self.domain, self.stiffness = chart, chart.unit(), stiffness
        self.width = float(self.domain.width.max())
        self.has_ramps = bool((knots.first[1:] - knots.last[:-1] > 1).any())
        self.constraints = Constraints(limits, self.domain)
        self.pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)

    def evaluate(self, point: Floats) -> Evaluation:
        return Evaluation(self.model, self.problem, self.knots.expand(self.chart.from_unit(point)))

    def allowed(self, point: Floats) -> Floats | None:
        projected = self.constraints.project(point)
        if projected is None or not self.has_ramps:
            return projected
        # A ramp between two points of a set that is not convex can leave it.
        inside = self.problem.domain.contains(
            self.knots.expand(self.chart.from_unit(projected))
        ).all()
        return projected if inside else None

    def climb(self, point: Floats) -> tuple[Floats, Optimum]:
        here = self.evaluate(point)
        history, slow = [here.value], 0
        # One small quasi-Newton gain often comes just before a large one.
        patience = 1 if self.method.name == "imex" else 3
        while slow < patience and len(history) <= self.method.max_iterations:
            gradient = self.gradient(here)
            found = self.search(point, here, gradient)
            if found is None:
                slow = patience
                break
            ahead, there = found
            if self.method.name == "lbfgs":
                self.pairs.append((ahead - point, gradient - self.gradient(there)))
            # The tolerance shrinks with the objective, or a start with little yield would stop.
            small = there.value - here.value < self.method.tolerance * min(1, abs(there.value))
            point, here, slow = ahead, there, slow + 1 if small else 0
            history.append(here.value)
        reason: Literal["converged", "iterations"] = (
            "converged" if slow >= patience else "iterations"
        )
        return point, Optimum(
            here.values, here.value, here.final_yield, here.gradient, tuple(history), reason
        )

    def gradient(self, evaluation: Evaluation) -> Floats:
        lengths = self.chart.scale * self.chart.slopes(evaluation.values[self.knots.first])
        gradient = self.knots.gather(evaluation.gradient) * lengths
        quantum = np.ldexp(1.0, max(np.frexp(abs(gradient).max())[1] - _GRADIENT_BITS, -1000))
        return np.round(gradient / quantum) * quantum

    def search(
        self, point: Floats, here: Evaluation, gradient: Floats
    ) -> tuple[Floats, Evaluation] | None:
        """The first trial step that raises the objective."""
        if not self.width or not gradient.any():
            return None
        for step in self.trials(point, gradient):
            ahead = self.allowed(point + step)
            if ahead is None or (ahead == point).all():
                continue
            promised = float((gradient * (ahead - point)).sum())
            if self.problem.floor and promised < self.method.tolerance * min(1, abs(here.value)):
                continue  # on a large model, so small a gain is not worth a sweep
            there = self.evaluate(ahead)
            if there.value > here.value + max(1e-4 * promised, 1e-12 * abs(here.value)):
                return ahead, there
        return None

    def trials(self, point: Floats, gradient: Floats) -> Iterator[Floats]:
        push = gradient * (_REACH * self.width / abs(gradient).max())
        along = self.tangent(point, push)
        free, pressing = along(gradient), push - along(push)
        fractions = 0.5 ** np.arange(_HALVINGS)
        if self.method.name == "imex":
            for step in self.method.step * fractions:
                yield along(self.smooth(free, step)) + pressing
        elif abs(free).max() > 1e-9 * abs(gradient).max():
            direction = self.quasi_newton(free, along)
            for fraction in fractions[: _HALVINGS // 2]:
                yield fraction * direction + pressing
            self.pairs.clear()
        # The projected gradient always climbs, even at a corner where the tangent misleads.
        for fraction in fractions[::2]:
            yield push * (fraction * _MAX_MOVE / _REACH)

    def tangent(self, point: Floats, push: Floats) -> Callable[[Floats], Floats]:
        """Projection along the constraints that `push` presses on.

        It is the derivative of the constraints's own projection, so it serves every kind of limit.
        """

        def excess(step: Floats) -> Floats | None:
            pushed = point + step
            allowed = self.constraints.project(pushed)
            return None if allowed is None else pushed - allowed

        base = excess(push)

        def along(vector: Floats) -> Floats:
            if base is None or not vector.any():
                return vector
            small = 1e-7 * self.width / abs(vector).max()
            moved = excess(push + small * vector)
            return vector if moved is None else vector - (moved - base) / small

        return along

    def smooth(self, gradient: Floats, step: float) -> Floats:
        """The IMEX increment: `(I + νD) Δ = h ∇Φ`, with D minus the second difference."""
        coupling = step * self.stiffness
        bands = np.outer([-coupling, 1 + 2 * coupling, -coupling], np.ones(len(gradient)))
        bands[1, 0] -= coupling
        bands[1, -1] -= coupling
        return solve_banded((1, 1), bands, step * gradient, check_finite=False)

    def quasi_newton(self, free: Floats, along: Callable[[Floats], Floats]) -> Floats:
        """The two-loop recursion along the active constraints, around the IMEX metric."""
        moving = abs(free) > 1e-7 * abs(free).max()
        pairs = [(s * moving, y * moving) for s, y in self.pairs]
        pairs = [(s, y) for s, y in pairs if np.vdot(s, y) > 1e-3 * _norm(s) * _norm(y)]
        direction, factors = free.copy(), []
        for s, y in reversed(pairs):
            factors.append(np.vdot(s, direction) / np.vdot(s, y))
            direction -= factors[-1] * y
        direction = self.smooth(direction, self.method.step)
        if pairs:
            s, y = pairs[-1]
            direction *= np.vdot(s, y) / np.vdot(y, self.smooth(y, self.method.step))
        for (s, y), factor in zip(pairs, reversed(factors), strict=True):
            direction += (factor - np.vdot(y, direction) / np.vdot(s, y)) * s
        direction = along(direction)
        shrink = _MAX_MOVE * self.width / max(float(abs(direction).max()), 1e-300)
        return direction * (min(shrink, 1) if pairs else shrink / 2)


def _norm(vector: Floats) -> float:
    return float(np.linalg.norm(vector))
