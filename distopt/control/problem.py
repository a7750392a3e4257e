"""A control problem, and its objective and adjoint gradient on a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.control.apparatus import Apparatus
from distopt.control.cycles import Cycles
from distopt.control.designed_start import DesignedStart
from distopt.control.equations import backward, forward
from distopt.control.ignorance import Ignorance
from distopt.control.limits import Limits
from distopt.control.objective import Aim, Part, Path, Smoothing, Term, final_yield
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model

#: Calls `function(model, item)` for each item, wherever the model lives, and keeps their order.
ModelMap = Callable[[Callable[[Model, Any], Any], Sequence[Any]], list[Any]]
M = TypeVar("M", bound=Model)
# The worst case is a mean of the yields to minus this power. That is smooth, and within 1.5% of it.
_SHARPNESS = 200


def local_map(model: M) -> Callable[[Callable[[M, Any], Any], Sequence[Any]], list[Any]]:
    return lambda function, items: [function(model, item) for item in items]


class Beginnings(NamedTuple):
    """Several initial distributions, `populations` (beginnings, states), with their `weights`."""

    populations: Floats
    weights: Floats


@dataclass(frozen=True)
class Problem(Aim):
    """An optimal control problem: maximize the `terms`, less a smoothing penalty, over protocols.

    Protocols stay in `domain`. `start` is a distribution over the model's states and `target` marks
    some of them. The rows of `limits` set the number of intervals. `smoothing` is the paper's λ*.
    For a box of clusters, `coverage` is the penalty for fractions of free subunits that the data do
    not cover, and `start` is the mean of the `beginnings`. With an `apparatus`, a protocol holds
    the set values, and the yield that counts is the worst over its offsets. With `ignorance`, it
    is what is left after the losses from states that were hardly seen. With a `shape`, only
    protocols that have it are allowed. A `designed_start` takes the place of `start` if that
    depends on a design parameter.
    """

    start: Floats
    target: Flags
    domain: Domain
    limits: Limits
    smoothing: float = 0.0
    terms: tuple[Term, ...] = (final_yield,)
    coverage: Term | None = None
    beginnings: Beginnings | None = None
    apparatus: Apparatus | None = None
    ignorance: Ignorance | None = None
    shape: Cycles | None = None
    parts: Sequence[Part] = ()
    designed_start: DesignedStart | None = None

    @property
    def intervals(self) -> int:
        return len(self.limits.pinned)

    @property
    def smoothing_weight(self) -> float:
        return self.smoothing * self.intervals

    @property
    def is_plain(self) -> bool:
        """Whether the objective is just the final yield less the smoothing, with no apparatus."""
        return self.terms == (final_yield,) and not self.apparatus and not self.coverage

    @property
    def cases(self) -> list["Problem"]:
        """The problem without apparatus error, then one for each combination of extreme errors."""
        return (
            [replace(self, apparatus=a) for a in self.apparatus.cases] if self.apparatus else [self]
        )

    def path(self, model: Model, values: Floats, probabilities: Floats) -> Path:
        """Bundles a protocol and its state probabilities for the terms of the objective."""
        times = np.arange(len(probabilities)) * model.lag
        scale = self.domain.physical_scale
        names = model.states, model.parameters
        return Path(*names, times, values, probabilities, self.target, scale, self.parts)

    def begun_at(self, point: Floats) -> "Problem":
        """The problem with the start of a protocol whose first parameters are this `point`."""
        if not self.designed_start:
            return self
        start = self.designed_start.at(point)
        beginnings = self.beginnings and Beginnings(start[None], np.ones(1))
        return replace(self, start=start, beginnings=beginnings, designed_start=None)

    def with_design(self, point: Floats) -> "Problem":
        """The problem with all design parameters fixed at their values in a `point`."""
        return replace(self.begun_at(point), limits=self.limits.holding(self.limits.design, point))

    def has_shape(self, values: Floats) -> bool:
        return not self.shape or bool(self.shape.timing(values))

    def kept(self, points: Floats) -> Floats | None:
        """The share of each state's probability that survives a lag's penalty for scarce data.

        It has shape (points, states), and is None if the problem has no such penalty.
        """
        return 1 - self.ignorance.hazards(points) if self.ignorance else None

    def actual(self, values: Floats, lag: float) -> Floats:
        """The values that the apparatus delivers for a protocol, projected into the domain.

        Without an apparatus, they are the protocol's own.
        """
        return self.domain.project(self.apparatus.actual(values, lag)) if self.apparatus else values

    def by_set_values(self, gradient: Floats, values: Floats, lag: float) -> Floats:
        """Converts a gradient with respect to the `actual` values into one for the set `values`."""
        if not self.apparatus:
            return gradient
        delivered = self.apparatus.actual(values, lag)
        inside = self.domain.project(delivered)
        # Where the domain has stopped the values, they can move only along its edge.
        lengths = self.domain.scale * self.domain.slopes(inside)
        away = self.domain.offsets(delivered, inside)
        away /= np.linalg.norm(away, axis=1, keepdims=True).clip(1e-9)
        across = (gradient * lengths * away).sum(axis=1, keepdims=True) * away / lengths
        return self.apparatus.by_set_values(gradient - across, values, lag)


def stretch(values: Floats, count: int) -> Floats:
    """Resamples a protocol to `count` intervals, by stretching or compressing it in time."""
    return values[((np.arange(count) + 0.5) * len(values) / count).astype(int)]


def propagate(model: Model, problem: Problem, values: Floats) -> Path:
    """Solves the forward equation for a protocol (intervals, parameters)."""
    values = problem.actual(values, model.lag)
    return problem.path(model, values, forward(model, problem.begun_at(values[0]).start, values))


class Evaluation:
    """The objective of one protocol, and on demand its gradient, which costs a backward pass.

    `path` is the solution without apparatus error. Each combination of an apparatus's extreme
    offsets costs a forward and a backward pass of its own.
    """

    def __init__(self, model: Model, problem: Problem, values: Floats) -> None:
        self._model = model
        self._cases = problem.cases
        self.values = values
        actual = [case.actual(values, model.lag) for case in self._cases]
        self._kept = [*map(problem.kept, actual)]
        self.path, *others = self._paths = [
            problem.path(
                model, points, forward(model, problem.begun_at(points[0]).start, points, kept)
            )
            for points, kept in zip(actual, self._kept, strict=True)
        ]
        terms = (*problem.terms, *filter(None, [problem.coverage]))
        self._scores = [term(self.path) for term in terms if term is not final_yield]
        # The final yields' weights. As sources, they would take an array over all times each.
        self._weights = np.eye(1, len(self._paths))[0] * terms.count(final_yield)
        self._worth = problem.worth_over_the_worst
        yields = np.array([path.probabilities[-1] @ self._worth for path in self._paths])
        lowest = problem.span[0]
        self.final_yield = float(yields[0] + lowest)
        if others:  # the worst case's yield takes the place of the nominal one
            self._weights += _worst_case(yields) - np.eye(1, len(yields))[0]
        self._smoothing = Smoothing(problem.smoothing_weight, problem.domain)(
            replace(self.path, values=values)
        )
        scores = (*self._scores, self._smoothing)
        self.value = float(self._weights @ yields) + sum(score.value for score in scores)
        self.value += lowest * terms.count(final_yield)

    @cached_property
    def gradient(self) -> Floats:
        """The objective's gradient, with shape (intervals, parameters), by the adjoint method.

        Terms that depend on the probabilities at earlier times are sources in the backward
        equation.
        """
        total = self._smoothing.by_parameter
        assert total is not None
        cases = zip(self._cases, self._paths, self._weights, self._kept, strict=True)
        for case, path, weight, kept in cases:
            scores = self._scores if path is self.path else []
            gradient = np.zeros(path.values.shape)
            sources = [s.by_probability for s in scores if s.by_probability is not None]
            if sources or abs(weight) > 1e-12:
                known = path.values, path.probabilities, sources, kept
                adjoints = []
                for n, adjoint, slopes in backward(self._model, weight * self._worth, *known):
                    gradient[n] = slopes
                    adjoints.append(adjoint)
                if case.ignorance:
                    stakes = path.probabilities[:-1] * adjoints[::-1]
                    gradient += case.ignorance.gradient(path.values, stakes)
                if case.designed_start:
                    first = adjoints[-1] * (1 if kept is None else kept[0])
                    first = first + sum(source[0] for source in sources)
                    gradient[0] += case.designed_start.gradient(path.values[0], first)
            gradient += sum(s.by_parameter for s in scores if s.by_parameter is not None)
            total = total + case.by_set_values(gradient, self.values, self._model.lag)
        return total


def _worst_case(yields: Floats) -> Floats:
    """The derivatives of a smooth minimum of the `yields` with respect to each of them.

    The sum of the yields, weighted by these derivatives, is that smooth minimum itself.
    """
    yields = yields.clip(1e-300)
    worst = yields.min() * np.mean((yields.min() / yields) ** _SHARPNESS) ** (-1 / _SHARPNESS)
    weights: Floats = (worst / yields) ** (_SHARPNESS + 1) / len(yields)
    return weights
