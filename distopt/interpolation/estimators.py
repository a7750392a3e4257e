"""The two ways to fit a matrix's entries over the nodes. Neither normalizes the rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
from distopt.interpolation import rbf
from distopt.interpolation.poisson import Priors

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

_ENOUGH_FOR_A_TREND = 5.0  # independent counts of an entry, over all nodes
_AVERAGE_WIDTH = 0.5  # cells
_AVERAGE_FLOOR = 1e-12  # so that the average is defined where the Gaussians underflow


@dataclass(frozen=True)
class Table:
    """`shares[e, k]` is entry e's probability at node k, where its row has `visits[rows[e], k]`.

    `nodes` are scaled, and `cell` is their spacing.
    """

    nodes: Floats
    cell: float
    rows: Integers
    shares: Floats
    visits: Floats


@dataclass(frozen=True)
class PaperFit:
    """Exact interpolation of each entry, with the shape of least leave-one-out error."""

    #: Entries this far below their row's largest are ripples of the interpolation.
    prune_ratio: ClassVar[float] = 40_000.0

    nodes: Floats
    shapes: Floats
    chosen: Integers
    coefficients: Floats

    @classmethod
    def of(cls, table: Table, shapes: Floats, map_blocks: Map) -> "PaperFit":
        kernels = rbf.Kernels.on(table.nodes, shapes)
        blocks = [table.shares[span] for span in _blocks(len(table.rows), 8192)]
        parts = zip(*map_blocks(kernels.fit, blocks), strict=True)
        return cls(table.nodes, kernels.shapes, *map(np.concatenate, parts))

    def at(self, point: Floats) -> Floats:
        """The entries, then their derivatives by each coordinate."""
        return rbf.evaluate(point, self.nodes, self.shapes, self.chosen, self.coefficients)


@dataclass(frozen=True)
class CountsFit:
    """RBFs for the logarithms of the `common` entries, and local averages of the others.

    A transition seen a few times cannot show a trend. It gets the ratio of its counts to its
    row's visits, both weighted by a narrow Gaussian, so it stays near the nodes that saw it.
    """

    #: Nothing ripples here, and the paper's ratio would erase a rare nucleation step.
    prune_ratio: ClassVar[float] = 1e9

    nodes: Floats
    common: Flags
    rare_rows: Integers
    rare_counts: sparse.csr_array
    visits: Floats
    average_shape: float
    shapes: Floats
    chosen: Integers
    coefficients: Floats
    constants: Floats

    @classmethod
    def of(cls, table: Table, map_blocks: Map) -> "CountsFit":
        counts = table.shares * table.visits[table.rows]
        common = counts.sum(axis=1) >= _ENOUGH_FOR_A_TREND * (1 - 1e-9)
        priors, entries = Priors.on(table.nodes, table.cell), np.flatnonzero(common)
        blocks = [
            (counts[entries[span]], table.visits[table.rows[entries[span]]])
            for span in _blocks(len(entries), 256)
        ]
        parts = zip(*map_blocks(priors.fit, blocks), strict=True)
        return cls(
            table.nodes,
            common,
            table.rows[~common],
            sparse.csr_array(counts[~common]),
            table.visits,
            0.5 / (_AVERAGE_WIDTH * table.cell) ** 2,
            priors.shapes,
            *map(np.concatenate, parts),
        )

    def at(self, point: Floats) -> Floats:
        """The entries, then their derivatives by each coordinate."""
        trends = rbf.evaluate(point, self.nodes, self.shapes, self.chosen, self.coefficients)
        logarithms = trends[0] + self.constants
        trends[0] = np.exp(np.minimum(logarithms, 50))
        trends[1:] *= trends[0] * (logarithms < 50)
        weights = rbf.basis(point, self.nodes, np.array([self.average_shape]))[0].T.copy()
        weights[:, 0] += _AVERAGE_FLOOR
        counts, visits = (self.rare_counts @ weights).T, (self.visits @ weights).T
        visits[0, visits[0] == 0] = 1
        visits = visits[:, self.rare_rows]
        averages = counts / visits[0]
        averages[1:] -= averages[0] * visits[1:] / visits[0]
        entries = np.empty((len(trends), len(self.common)))
        entries[:, self.common], entries[:, ~self.common] = trends, averages
        return entries


def _blocks(count: int, size: int) -> list[slice]:
    """Of a fixed size, so that a fit is the same to the last bit on any number of workers."""
    return [slice(first, first + size) for first in range(0, max(count, 1), size)]
