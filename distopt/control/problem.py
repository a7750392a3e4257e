"""A control problem, and its objective and adjoint gradient on a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.control.equations import backward, forward
from distopt.control.limits import Limits
from distopt.control.objective import Path, Smoothing, Term, final_yield
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model
from distopt.markov.networks import Beginnings

#: Calls `function(model, item)` for each item, wherever the model lives, and keeps their order.
ModelMap = Callable[[Callable[[Model, Any], Any], Sequence[Any]], list[Any]]
M = TypeVar("M", bound=Model)


def local_map(model: M) -> Callable[[Callable[[M, Any], Any], Sequence[Any]], list[Any]]:
    return lambda function, items: [function(model, item) for item in items]


@dataclass(frozen=True)
class Problem:
    """Maximize the `terms`, less the smoothing penalty, over protocols in `domain`.

    `start` is a distribution over the model's states and `target` marks some of them. The rows
    of `limits` set the number of intervals. `smoothing` is the paper's λ*. For a box of clusters,
    `coverage` is the penalty for leaving the free shares that the data cover, and `start` is the
    mean of the `beginnings`.
    """

    start: Floats
    target: Flags
    domain: Domain
    limits: Limits
    smoothing: float = 0.0
    terms: tuple[Term, ...] = (final_yield,)
    coverage: Term | None = None
    beginnings: Beginnings | None = None

    @property
    def intervals(self) -> int:
        return len(self.limits.pinned)

    @property
    def smoothing_weight(self) -> float:
        return self.smoothing * self.intervals


def stretch(values: Floats, count: int) -> Floats:
    """The same protocol over another number of intervals."""
    return values[((np.arange(count) + 0.5) * len(values) / count).astype(int)]


def propagate(model: Model, problem: Problem, values: Floats) -> Path:
    """Solves the forward equation for a protocol (intervals, parameters), or for a policy."""
    probabilities = forward(model, problem.start, values)
    times = np.arange(len(probabilities)) * model.lag
    return Path(
        model.states,
        model.parameters,
        times,
        values,
        probabilities,
        problem.target,
        problem.domain.physical_scale,
    )


class Evaluation:
    """The objective at one protocol. The gradient costs one backward sweep, made on demand."""

    def __init__(self, model: Model, problem: Problem, values: Floats) -> None:
        self.path = propagate(model, problem, values)
        smoothing = Smoothing(problem.smoothing_weight, problem.domain)
        terms: tuple[Term, ...] = (*problem.terms, smoothing, *filter(None, [problem.coverage]))
        self._model, self._scores = model, [term(self.path) for term in terms]
        self.value = sum(score.value for score in self._scores)

    @property
    def final_yield(self) -> float:
        return float(self.path.yields[-1])

    @cached_property
    def gradient(self) -> Floats:
        """By each parameter in each interval. Terms that depend on earlier times are sources."""
        values, probabilities = self.path.values, self.path.probabilities
        sources = [s.by_probability for s in self._scores if s.by_probability is not None]
        gradient = np.empty(values.shape)
        nothing = np.zeros(probabilities.shape[1])
        for n, _, slopes in backward(self._model, nothing, values, probabilities, sources):
            gradient[n] = slopes
        return gradient + sum(s.by_parameter for s in self._scores if s.by_parameter is not None)
