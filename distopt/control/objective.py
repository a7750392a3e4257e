"""The terms of an objective. The optimizer maximizes their sum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.errors import InputError
from distopt.interpolation.domain import Domain
from distopt.markov.labels import Label


class Part(NamedTuple):
    """One entry of a weighted target: its `name`, its `weight`, and a mask of its `states`."""

    name: str
    weight: float
    states: Flags


class Aim:
    """What a yield is: the probability of the `target`, or the weighted sum of some `parts`.

    With parts, `target` marks the states of those that have a positive weight.
    """

    target: Flags
    parts: Sequence[Part]

    @property
    def terms_of_the_yield(self) -> Sequence[Part]:
        return self.parts or [Part("", 1.0, self.target)]

    @property
    def worth(self) -> Floats:
        """What each state adds to the yield, for each unit of its probability."""
        first, *others = (float(part.weight) * part.states for part in self.terms_of_the_yield)
        return sum(others, first)

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest yield that is conceivable."""
        worth = self.worth
        return float(worth.min(initial=0)), float(worth.max(initial=0))

    @property
    def worth_over_the_worst(self) -> Floats:
        """The `worth` above its lowest, so that probability which is lost counts as the worst."""
        worth = self.worth
        return worth - worth.min(initial=0)

    def shares(self, populations: Floats) -> dict[str, float] | None:
        """How much of some populations is in each of the `parts`, if there are any."""
        return {part.name: float(populations @ part.states) for part in self.parts} or None


@dataclass(frozen=True)
class Path(Aim):
    """A protocol with the state probabilities that it leads to, as the objective's terms see it.

    There are N intervals, S states and d parameters. `values` (N, d) is the protocol.
    `probabilities` (N + 1, S) are those of `states` at `times` (N + 1). `target` (S) marks the
    target states, and `scale` (d) is each parameter's scale. For a `log` parameter, that is the
    largest value that it may take.
    """

    states: Sequence[Label]
    parameters: Sequence[str]
    times: Floats
    values: Floats
    probabilities: Floats
    target: Flags
    scale: Floats
    parts: Sequence[Part] = ()

    @property
    def yields(self) -> Floats:
        """The yield at each of `times`."""
        return self.probabilities @ self.worth


@dataclass(frozen=True)
class Score:
    """The value of one term of the objective, with its derivatives.

    Those are with respect to a `Path`'s `probabilities` and its `values`. Each has the shape of
    that array, or is None if the term does not depend on it.
    """

    value: float
    by_probability: Floats | None = None
    by_parameter: Floats | None = None


Term = Callable[[Path], Score]


def final_yield(path: Path) -> Score:
    slope = np.zeros(path.probabilities.shape)
    slope[-1] = path.worth
    return Score(float(path.yields[-1]), slope)


@dataclass(frozen=True)
class Smoothing:
    """The penalty on a protocol's jumps Δθ: `−(weight / 2) Σ Δθ²`, in scaled units."""

    weight: float
    domain: Domain

    def __call__(self, path: Path) -> Score:
        domain = self.domain
        changes = domain.offsets(path.values[1:], path.values[:-1])
        curvature = (
            np.diff(changes, axis=0, prepend=0, append=0) if len(changes) else 0 * path.values
        )
        return Score(
            -self.weight / 2 * float((changes**2).sum()),
            by_parameter=self.weight * curvature / (domain.scale * domain.slopes(path.values)),
        )


@dataclass(frozen=True)
class Stability:
    """The penalty on being outside the target along the way: `−½ Σ μ(t) (1 − yield(t))²`.

    The sum is over the ends of the intervals. μ interpolates the `weights` linearly between
    `times`.
    """

    times: Sequence[float]
    weights: Sequence[float]

    def __call__(self, path: Path) -> Score:
        weights = np.interp(path.times, self.times, self.weights)
        weights[0] = 0
        missing = 1 - path.yields
        return Score(-float(weights @ missing**2) / 2, np.outer(weights * missing, path.worth))


@dataclass(frozen=True)
class Magnitude:
    """The penalty on a parameter's size: `−(weight / 2)` times the time mean of `(θ / scale)²`."""

    parameter: str
    weight: float

    def __call__(self, path: Path) -> Score:
        j = list(path.parameters).index(self.parameter)
        size = path.values[:, j] / path.scale[j]
        slope = np.zeros(path.values.shape)
        slope[:, j] = -self.weight * size / (len(size) * path.scale[j])
        return Score(-self.weight / 2 * float(np.mean(size**2)), by_parameter=slope)


def check_term(term: Term, path: Path) -> None:
    """Raises if a term's derivatives at `path` have the wrong shape or the wrong values."""
    name = getattr(term, "__name__", type(term).__name__)
    score = term(path)
    if not isinstance(score, Score) or not np.isfinite(score.value):
        raise InputError(f"The objective term {name} must return a finite distopt.Score.")
    rng = np.random.default_rng(0)
    # Relative changes keep probabilities positive, for terms that take their logarithm.
    for key, field, size in (
        ("by_probability", "probabilities", path.probabilities),
        ("by_parameter", "values", path.scale),
    ):
        array = getattr(path, field)
        slope = getattr(score, key)
        slope = np.zeros(array.shape) if slope is None else np.asarray(slope)
        if slope.shape != array.shape or not np.isfinite(slope).all():
            raise InputError(
                f"The objective term {name} gave {key} of shape {slope.shape}. "
                f"It must be finite, with shape {array.shape}."
            )
        step = 1e-6 * size * rng.normal(size=array.shape)
        above, below = (term(replace(path, **{field: array + s * step})).value for s in (1, -1))
        measured = (above - below) / 2
        claimed = float((slope * step).sum())
        allowed = 1e-3 * np.linalg.norm(slope * step) + 1e-11 * max(1, abs(score.value))
        if not abs(measured - claimed) <= allowed:
            raise InputError(
                f"The objective term {name} has a wrong {key}: along a test direction it claims a "
                f"change of {claimed:.3g}, but its value changes by {measured:.3g}."
            )
