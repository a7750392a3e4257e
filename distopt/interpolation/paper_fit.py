"""The paper's estimator: RBFs that pass through each node's probabilities."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.interpolation import rbf
from distopt.interpolation.normalize import normalize
from distopt.interpolation.tables import EntryTable, Map

_BLOCK = 8192  # entries that are fitted together
_PRUNE_RATIO = 40_000.0  # entries this far below their row's largest are ripples


@dataclass(frozen=True)
class PaperFit:
    """Interpolates each transition probability exactly through the nodes, with Gaussian RBFs.

    Each transition takes the Gaussians' shape parameter with the least leave-one-out error.
    """

    indptr: Integers
    columns: Integers
    kernels: rbf.Kernels
    sums: rbf.Sums

    @classmethod
    def of(cls, table: EntryTable, shapes: Floats, map_blocks: Map) -> "PaperFit":
        kernels = rbf.Kernels.on(table.nodes, shapes)
        choose = partial(rbf.best_shapes, kernels.error_forms(), table.shares)
        blocks = [slice(first, first + _BLOCK) for first in range(0, len(table.rows), _BLOCK)]
        sums = rbf.Sums(np.concatenate(list(map_blocks(choose, blocks))), table.shares)
        return cls(table.indptr, table.columns, kernels, sums)

    def at(self, point: Floats, stretch: Floats) -> Floats:
        """The transition matrix's stored entries at a scaled `point`, and then their derivatives.

        The shape is (1 + parameters, entries). `stretch[j]` is the derivative of the scaled point
        by parameter j.
        """
        raw = self.sums.of(self.kernels.cardinal(point, stretch))
        normalize(self.indptr, self.columns, raw, _PRUNE_RATIO)
        return raw
