"""Local optimization: climbs from a guess to an optimum, by the paper's IMEX steps or by L-BFGS."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from distopt.arrays import Floats
from distopt.control.directions import Operator, QuasiNewton, imex_increment
from distopt.control.knots import Knots
from distopt.control.limits import Constraints, Limits
from distopt.control.problem import Evaluation, Problem
from distopt.interpolation.domain import Domain
from distopt.markov.model import FEW_HOLDS, Model

_HALVINGS = 16
_BRIEF = 8
_BRIEF_TOLERANCE = 2e-4
_WORTH_A_TRY = 0.3  # of the tolerance
_GRADIENT_BITS = 22
_MAX_MOVE = 0.25  # of the domain's width, in one quasi-Newton step
_REACH = 1e-3  # of the domain's width: nearer constraints count as active
_GRID_ERROR = 0.005  # of the objective


@dataclass(frozen=True)
class Method:
    """The algorithm of a local optimization, and when it stops.

    `step` is the IMEX step h that each line search starts from, in scaled units.
    """

    name: Literal["lbfgs", "imex"] = "lbfgs"
    step: float = 1.5
    tolerance: float = 1e-5
    max_iterations: int = 200

    @property
    def brief(self) -> "Method":
        """This method limited to a few steps, which are enough to show where a start leads."""
        steps = min(_BRIEF, self.max_iterations)
        tolerance = max(_BRIEF_TOLERANCE, self.tolerance)
        return replace(self, max_iterations=steps, tolerance=tolerance)


@dataclass(frozen=True)
class Optimum:
    """The protocol at which a local optimization ended, with its objective and why it stopped.

    `history` holds the objective at each protocol where a gradient was taken.
    """

    values: Floats
    objective: float
    final_yield: float
    gradient: Floats
    history: tuple[float, ...]
    stop_reason: Literal["converged", "iterations"]


def ascend(
    model: Model, problem: Problem, guess: Floats, method: Method, knots: Knots | None = None
) -> Optimum | None:
    """Climbs from `guess` to a local optimum. None if no allowed protocol is found near it."""
    domain = problem.domain
    if problem.shape and not (knots := knots or problem.shape.knots(guess, problem.limits)):
        return None
    shape = knots or Knots.everywhere(problem.intervals)
    if knots and len(knots.first) <= FEW_HOLDS and not (knots.has_ramps or problem.apparatus):
        # A hold needs only one matrix, and a grid's error would add up over it.
        model = model.off_grid
    limits = shape.limits(problem.limits)
    physical = Constraints(limits, domain, shape.first * model.lag)
    chart = _chart(domain, limits)
    climber = _Climber(model, problem, method, shape, chart, limits.to_unit(chart))
    start = climber.allowed(chart.to_unit(shape.sample(guess)))
    if start is None:
        return None
    point, optimum = climber.climb(start)
    exact = physical.project(chart.from_unit(point))  # undoes the rounding of the limits
    return None if exact is None else replace(optimum, values=shape.expand(exact))


def ascend_exactly(
    model: Model, problem: Problem, guess: Floats, method: Method, knots: Knots | None = None
) -> Optimum | None:
    """Climbs to a local optimum, and reports its objective and yield on the exact model.

    If `model` turns out to be too coarse an approximation where the climb ends, the climb goes on
    with a closer one. None if no allowed protocol is found near `guess`.
    """
    while optimum := ascend(model, problem, guess, method, knots):
        exact = Evaluation(model.exact, problem, optimum.values)
        error = abs(exact.value - optimum.objective)
        size = max(abs(exact.value), exact.final_yield)
        if error <= _GRID_ERROR * size or not (closer := model.refined()):
            return replace(optimum, objective=exact.value, final_yield=exact.final_yield)
        model = closer
        guess = optimum.values
    return None


def _chart(domain: Domain, limits: Limits) -> Domain:
    """The domain in the coordinates that the optimizer works in.

    A rate limit is on a parameter's value, so such a parameter is not optimized by its logarithm.
    """
    linear = domain.log & np.isfinite(np.vstack([limits.rise, limits.fall])).any(axis=0)
    if not linear.any():
        return domain
    scale = np.where(linear, domain.physical_scale, domain.scale)
    box = domain.names, domain.lower, domain.upper
    return _Recharted(*box, scale, domain.project, log=domain.log & ~linear)


@dataclass(frozen=True)
class _Recharted(Domain):
    """A domain with new coordinates, which still uses the `projection` of the original domain."""

    projection: Callable[[Floats], Floats]

    def project(self, points: Floats) -> Floats:
        return self.projection(points)

    def unit(self) -> "_Recharted":
        def projection(points: Floats) -> Floats:
            return self.to_unit(self.project(self.from_unit(points)))

        return replace(self, **vars(super().unit()), projection=projection)


class _Climber:
    """One local optimization of a protocol, by gradient steps along the active constraints.

    IMEX and L-BFGS differ only in their metric. Points are knot values in scaled units. A climb
    amplifies rounding errors, so all that it takes from the model is rounded first: then it takes
    the same steps in any physical unit.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        method: Method,
        knots: Knots,
        chart: Domain,
        limits: Limits,
    ) -> None:
        self.model = model
        self.problem = problem
        self.method = method
        self.knots = knots
        self.chart = chart
        self.domain = chart.unit()
        self.width = float(self.domain.width.max())
        self.constraints = Constraints(limits, self.domain)
        everywhere = len(knots.first) == problem.intervals
        self.stiffness = problem.smoothing_weight if everywhere else 0.0
        spans = knots.gather(np.ones((problem.intervals, 1)))
        self.quasi_newton = QuasiNewton(self.stiffness, _MAX_MOVE * self.width, spans)

    def evaluate(self, point: Floats) -> Evaluation:
        return Evaluation(self.model, self.problem, self.knots.expand(self.chart.from_unit(point)))

    def allowed(self, point: Floats) -> Floats | None:
        projected = self.constraints.project(point)
        if projected is None or not self.knots.has_ramps:
            return projected
        # A ramp between two points of a set that is not convex can leave it.
        inside = self.problem.domain.contains(
            self.knots.expand(self.chart.from_unit(projected))
        ).all()
        return projected if inside else None

    def climb(self, point: Floats) -> tuple[Floats, Optimum]:
        here = self.evaluate(point)
        history = [here.value]
        small_gains = 0
        # One small quasi-Newton gain often comes just before a large one.
        patience = 1 if self.method.name == "imex" else 3
        while small_gains < patience and len(history) <= self.method.max_iterations:
            if not (better := self.search(point, here, self.gradient(here))):
                small_gains = patience
                break
            point, here = better
            is_small = here.value - history[-1] < self.least_gain(here)
            small_gains = small_gains + 1 if is_small else 0
            history.append(here.value)
        reason: Literal["converged", "iterations"] = (
            "converged" if small_gains >= patience else "iterations"
        )
        return point, Optimum(
            here.values, here.value, here.final_yield, here.gradient, tuple(history), reason
        )

    def gradient(self, evaluation: Evaluation) -> Floats:
        lengths = self.chart.scale * self.chart.slopes(evaluation.values[self.knots.first])
        gradient = self.knots.gather(evaluation.gradient) * lengths
        resolution = np.ldexp(1.0, max(np.frexp(abs(gradient).max())[1] - _GRADIENT_BITS, -1000))
        return np.round(gradient / resolution) * resolution

    def search(
        self, point: Floats, here: Evaluation, gradient: Floats
    ) -> tuple[Floats, Evaluation] | None:
        """A line search: the first trial point that raises the objective, with its evaluation."""
        if not self.width or not gradient.any():
            return None
        for line in self.lines(point, gradient):
            largest_promise = np.inf
            for step in line:
                ahead = self.allowed(point + step)
                if ahead is None or (ahead == point).all():
                    continue
                promised = float((gradient * (ahead - point)).sum())
                # A gain far under the tolerance is not worth an evaluation.
                if promised > largest_promise or promised < _WORTH_A_TRY * self.least_gain(here):
                    continue
                there = self.evaluate(ahead)
                gain = there.value - here.value
                if gain > max(1e-4 * promised, 1e-12 * abs(here.value)):
                    self.quasi_newton.pairs.append((ahead - point, gradient - self.gradient(there)))
                    return ahead, there
                if promised > max(gain, 0) and self.method.name == "lbfgs":
                    # A parabola through what is known says how far the top can be.
                    largest_promise = promised * max(0.75 * promised / (promised - gain), 0.02)
        return None

    def least_gain(self, here: Evaluation) -> float:
        """The smallest gain in the objective that counts as progress.

        It shrinks with the objective, or a start with little yield would stop at once.
        """
        return self.method.tolerance * min(1, abs(here.value))

    def lines(self, point: Floats, gradient: Floats) -> Iterator[Iterable[Floats]]:
        """Yields, for each search direction in turn, ever shorter trial steps along it."""
        push = gradient * (_REACH * self.width / abs(gradient).max())
        along = self.tangent(point, push)
        free = along(gradient)
        pressing = push - along(push)
        fractions = 0.5 ** np.arange(_HALVINGS)
        if self.method.name == "imex":
            steps = self.method.step * fractions
            yield (along(imex_increment(free, step, self.stiffness)) + pressing for step in steps)
        elif abs(free).max() > 1e-9 * abs(gradient).max():
            direction = self.quasi_newton.direction(free, along)
            yield (fraction * direction + pressing for fraction in fractions[: _HALVINGS // 2])
            self.quasi_newton.pairs.clear()
        # The projected gradient always climbs, even at a corner where the tangent misleads.
        yield (push * (fraction * _MAX_MOVE / _REACH) for fraction in fractions[::2])

    def tangent(self, point: Floats, push: Floats) -> Operator:
        """The linear map that projects steps along the constraints that the step `push` runs into.

        It is the derivative of the constraints' own projection, so it serves every kind of limit.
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
