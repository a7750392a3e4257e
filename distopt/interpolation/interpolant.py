"""The model that interpolates local Markov state models across the feasibility set."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.paper_fit import PaperFit
from distopt.interpolation.steps import steps
from distopt.markov.labels import Label, Predicate
from distopt.markov.local import LocalModels
from distopt.markov.matrices import MOST_DOUBLES, Matrices
from distopt.markov.model import FEW_HOLDS, Model, Step

Estimator = Literal["counts", "paper"]

_FEWEST_DRAWS = 6  # among the ways out of any state, in a thinned model
_MOST_KEPT = 0.6  # of the entries, for thinning to be worth it


@dataclass(frozen=True)
class Recipe:
    """How to prune and fit. `shapes` and `shape_range` (in scaled units) are for `paper`."""

    estimator: Estimator = "counts"
    min_count: int = 1
    min_self_count: int = 0
    shapes: int = 200
    shape_range: tuple[float, float] | None = None

    def kept(self, local: LocalModels) -> LocalModels:
        """What is left after pruning."""
        common = local.common(self.min_count, self.min_self_count)
        return local if common.all() else local.keeping(common)


@dataclass
class Interpolant(Model):
    """`entries` fits the entries of a CSR pattern that has a full diagonal.

    While it is `confined`, it refuses points outside the feasibility set. A refit is thinned to the
    same entries as its `original`, so that the two differ only by their data.
    """

    states: Sequence[Label]
    parameters: Sequence[str]
    lag: float
    start: Mapping[Label, float] = field()
    targets: Mapping[str, Predicate] = field()
    domain: FeasibilitySet
    indptr: Integers
    indices: Integers
    entries: CountsFit | PaperFit
    confined: bool = True
    original: "Interpolant | None" = None
    _thinned: dict[bytes, "Interpolant"] = field(default_factory=dict, init=False)
    _samples: dict[bytes, tuple[Flags, Floats]] = field(default_factory=dict, init=False)

    def matrices(self, values: Floats) -> Matrices:
        return self._matrices(self.entries, values)

    def rounded_matrices(self, values: Floats) -> Matrices:
        if isinstance(self.entries, CountsFit) and len(self.indices) > MOST_DOUBLES:
            return self._matrices(self.entries.rounded, values)
        return self.matrices(values)

    def batched_steps(self, points: Floats) -> Iterable[Step] | None:
        if not isinstance(self.entries, CountsFit) or len(points) <= FEW_HOLDS:
            return None
        return steps(self.entries, self.indices, *self._chart(points))

    def thinned(self, draws: Floats) -> Model:
        if not isinstance(self.entries, CountsFit):
            return self
        if (key := draws.tobytes()) not in self._thinned:
            kept, chances = (self.original or self)._sample(draws)
            if kept.mean() > _MOST_KEPT:
                return self
            fit = self.entries.sample(kept, chances)
            indices = self.indices[kept]
            model = replace(self, indptr=fit.indptr, indices=indices, entries=fit, original=None)
            self._thinned = {key: model}
        return self._thinned[key]

    def _sample(self, draws: Floats) -> tuple[Flags, Floats]:
        """The entries that a thinning keeps, and the chance that each had."""
        if (key := draws.tobytes()) in self._samples:
            return self._samples[key]
        assert isinstance(self.entries, CountsFit)
        rows = np.repeat(np.arange(len(draws)), np.diff(self.indptr))
        stays, points = rows == self.indices, self.domain.scaled(self.domain.spread(9))
        chances: Floats = 1.0 * stays
        for entries in self.entries.rounded.every_entry(points):
            exits = np.bincount(rows, entries * ~stays).clip(1e-30)
            chances = np.maximum(chances, entries * np.maximum(draws, _FEWEST_DRAWS / exits)[rows])
        chances = chances.clip(max=1)
        # Even steps along the running total spread the sample over each row's destinations.
        kept = (chances == 1) | (np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0)
        self._samples = {key: (kept, chances)}
        return kept, chances

    def _matrices(self, fit: CountsFit | PaperFit, values: Floats) -> Matrices:
        (point,), (stretch,) = self._chart(values[None])
        entries = fit.at(point, stretch)
        return Matrices(self.indptr.copy(), self.indices.copy(), entries, np.zeros(len(values)))

    def _chart(self, points: Floats) -> tuple[Floats, Floats]:
        """The points in the fit's coordinates, and how each parameter moves each of them."""
        domain = self.domain
        for point in points[~domain.contains(points)] if self.confined else ():
            raise ValueError(f"{domain.describe(point)} is outside the feasibility set")
        directions = np.eye(len(domain.names))[:, domain.varying]
        return domain.scaled(points), directions / (domain.scale * domain.slopes(points))[..., None]

    @property
    def anywhere(self) -> "Interpolant":
        """For comparing with trajectories, which may have gone beyond the feasibility set."""
        return replace(self, confined=False)
