"""The default estimator's model, which gives the matrices of many points at once."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distopt.arrays import Floats
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.interpolant import Interpolant
from distopt.interpolation.steps import steps
from distopt.interpolation.thinning import Thinning
from distopt.markov.matrices import MOST_DOUBLES, Matrices
from distopt.markov.menu import Menu
from distopt.markov.model import FEW_HOLDS, Step

_AT_ONCE = 4_000_000  # entries times points


@dataclass
class CountsModel(Interpolant):
    """A model whose log transition probabilities are sums of basis functions of the parameters."""

    entries: CountsFit

    needs_grid = False

    def rounded_matrices(self, values: Floats) -> Matrices:
        is_large = len(self.indices) > MOST_DOUBLES
        return self._matrices(self.entries.rounded if is_large else self.entries, values)

    def batched_steps(self, points: Floats) -> Iterable[Step] | None:
        if len(points) <= FEW_HOLDS:
            return None
        return steps(self.entries, self.indices, *self._chart(points))

    def menu(self, points: Floats) -> Menu | None:
        scaled = self._chart(points)[0]
        entries = np.empty((len(self.indices), len(points)), np.float32)
        for part in np.array_split(range(len(points)), 1 + entries.size // _AT_ONCE):
            entries[:, part] = self.entries.every_entry(scaled[part]).T
        return Menu.on_pattern(self.indptr, self.indices, entries)

    def thinning(self, draws: Floats) -> Thinning | None:
        return Thinning.of(self, draws)
