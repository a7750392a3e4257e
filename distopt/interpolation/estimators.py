"""The two ways to fit a matrix's entries over the nodes. Neither normalizes the rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numba import njit
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.interpolation import rbf
from distopt.interpolation.poisson import Priors

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

_ENOUGH_FOR_A_TREND = 5.0  # independent counts of an entry, over all nodes
_MOST_BLOCKS = 48
_MOST_LOGARITHM = 50.0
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
    shares: sparse.csr_array
    visits: Floats


@dataclass(frozen=True)
class PaperFit:
    """Exact interpolation of each entry, with the shape of least leave-one-out error."""

    #: Entries this far below their row's largest are ripples of the interpolation.
    prune_ratio: ClassVar[float] = 40_000.0

    kernels: rbf.Kernels
    sums: rbf.Sums

    @classmethod
    def of(cls, table: Table, shapes: Floats, map_blocks: Map) -> "PaperFit":
        kernels = rbf.Kernels.on(table.nodes, shapes)
        blocks = [_rows(table.shares, span) for span in _blocks(len(table.rows), 25_000)]
        chosen = map_blocks(partial(rbf.best_shapes, kernels.error_forms()), blocks)
        return cls(kernels, rbf.Sums(np.concatenate(list(chosen)), table.shares))

    def at(self, point: Floats, stretch: Floats) -> Floats:
        """The entries, then their derivatives by each parameter. See `rbf.basis`."""
        return self.sums.of(self.kernels.cardinal(point, stretch))


@dataclass(frozen=True)
class CountsFit:
    """RBFs for the logarithms of the `common` entries, and local averages of the others.

    A transition seen a few times cannot show a trend. It gets the ratio of its counts to its
    row's visits, both weighted by a narrow Gaussian, so it stays near the nodes that saw it.
    """

    #: Nothing ripples here, and the paper's ratio would erase a rare nucleation step.
    prune_ratio: ClassVar[float] = 1e9

    nodes: Floats
    priors: Priors
    common: Integers
    pooled: Floats
    trends: rbf.Sums
    rare: Integers
    rare_rows: Integers
    rare_counts: rbf.Sums
    visits: Floats
    average_shape: float

    @classmethod
    def of(cls, table: Table, map_blocks: Map) -> "CountsFit":
        counts, rows, visits = table.shares.copy(), table.rows, table.visits
        counts.data *= visits[np.repeat(rows, np.diff(counts.indptr)), counts.indices]
        totals = counts.sum(axis=1)
        enough = totals >= _ENOUGH_FOR_A_TREND * (1 - 1e-9)
        common, rare = np.flatnonzero(enough), np.flatnonzero(~enough)
        priors, pooled = (
            Priors.on(table.nodes, table.cell),
            totals[common] / visits.sum(axis=1)[rows[common]],
        )
        blocks = [
            (counts[common[span]], visits[rows[common[span]]] * pooled[span, None])
            for span in _blocks(len(common), 256)
        ]
        chosen, weights = zip(*map_blocks(priors.fit, blocks), strict=True)
        trends = rbf.Sums(np.concatenate(chosen), sparse.vstack(weights, format="csr"))
        averages = rbf.Sums(np.zeros(len(rare), np.int32), counts[rare])
        shape = 0.5 / (_AVERAGE_WIDTH * table.cell) ** 2
        return cls(
            table.nodes, priors, common, pooled, trends, rare, rows[rare], averages, visits, shape
        )

    def at(self, point: Floats, stretch: Floats) -> Floats:
        """The entries, then their derivatives by each parameter. See `rbf.basis`."""
        shapes = np.append(self.priors.shapes, self.average_shape)
        gaussians = rbf.basis(point, self.nodes, shapes, stretch)
        entries = np.empty((gaussians.shape[1], len(self.common) + len(self.rare)))
        logarithms = self.trends.of(self.priors.modes(gaussians[:-1]))
        levels = self.pooled * np.exp(np.minimum(logarithms[0], _MOST_LOGARITHM))
        _place_trends(entries, self.common, levels, logarithms)
        gaussians[-1, 0] += _AVERAGE_FLOOR
        counts, visits = self.rare_counts.of(gaussians[-1:]), self.visits @ gaussians[-1].T
        _place_averages(entries, self.rare, self.rare_rows, counts, visits)
        return entries


@njit(cache=True)
def _place_trends(entries: Floats, places: Integers, levels: Floats, logarithms: Floats) -> None:
    for n, e in enumerate(places):
        entries[0, e] = levels[n]
        for j in range(1, len(entries)):
            entries[j, e] = levels[n] * logarithms[j, n] * (logarithms[0, n] < _MOST_LOGARITHM)


@njit(cache=True)
def _place_averages(
    entries: Floats, places: Integers, rows: Integers, counts: Floats, visits: Floats
) -> None:
    for n, e in enumerate(places):
        share = 1 / visits[rows[n], 0] if visits[rows[n], 0] else 0.0
        entries[0, e] = average = counts[0, n] * share
        for j in range(1, len(entries)):
            entries[j, e] = (counts[j, n] - average * visits[rows[n], j]) * share


def _rows(matrix: sparse.csr_array, span: slice) -> sparse.csr_array:
    """Without the pass over their entries that SciPy's own slicing makes."""
    pointers = matrix.indptr[span.start : span.stop + 1]
    own = slice(pointers[0], pointers[-1])
    parts = matrix.data[own], matrix.indices[own], pointers - pointers[0]
    return sparse.csr_array(parts, (len(pointers) - 1, matrix.shape[1]))


def _blocks(count: int, least: int) -> list[slice]:
    """They depend on the data alone, so that a fit is the same on any number of workers."""
    size = max(least, -(-count // _MOST_BLOCKS))
    return [slice(first, first + size) for first in range(0, max(count, 1), size)]
