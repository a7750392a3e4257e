"""The model that interpolates local Markov state models across the feasibility set."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.paper_fit import PaperFit
from distopt.interpolation.steps import steps
from distopt.markov.labels import Label, Predicate
from distopt.markov.local import LocalModels
from distopt.markov.matrices import MOST_DOUBLES, Matrices
from distopt.markov.menu import Menu
from distopt.markov.model import FEW_HOLDS, Model, Step

Estimator = Literal["counts", "paper"]

_AT_ONCE = 4_000_000  # entries times points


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

    While it is `confined`, it refuses points outside the feasibility set.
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

    def menu(self, points: Floats) -> Menu | None:
        if not isinstance(self.entries, CountsFit):
            return super().menu(points)
        scaled = self._chart(points)[0]
        entries = np.empty((len(self.indices), len(points)), np.float32)
        for part in np.array_split(range(len(points)), 1 + entries.size // _AT_ONCE):
            entries[:, part] = self.entries.every_entry(scaled[part]).T
        return Menu.on_pattern(self.indptr, self.indices, entries)

    def entry_count(self, point: Floats) -> int:
        return len(self.indices)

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
