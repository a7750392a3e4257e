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
_BLOCK = 8192  # entries that are fitted together
_MOST_LOGARITHM = 50.0
_AVERAGE_WIDTH = 0.5  # cells
_AVERAGE_FLOOR = 1e-12  # so that the average is defined where the Gaussians underflow


@dataclass(frozen=True)
class NodeProbabilities:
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
    def of(cls, table: NodeProbabilities, shapes: Floats, map_blocks: Map) -> "PaperFit":
        kernels = rbf.Kernels.on(table.nodes, shapes)
        choose = partial(rbf.best_shapes, kernels.error_forms(), table.shares)
        chosen = map_blocks(choose, _blocks(table))
        return cls(kernels, rbf.Sums(np.concatenate(list(chosen)), table.shares))

    def at(self, point: Floats, stretch: Floats) -> Floats:
        """The entries, then their derivatives by each parameter. See `rbf.basis`."""
        return self.sums.of(self.kernels.cardinal(point, stretch))


@dataclass(frozen=True)
class CountsFit:
    """RBFs for the logarithms of the common entries, and local averages of the others.

    A transition seen a few times cannot show a trend. It gets the ratio of its counts to its
    row's visits, both weighted by a narrow Gaussian, so it stays near the nodes that saw it.
    """

    #: Nothing ripples here, and the paper's ratio would erase a rare nucleation step.
    prune_ratio: ClassVar[float] = 1e9

    nodes: Floats
    rows: Integers
    visits: Floats
    priors: Priors
    average_shape: float
    #: A common entry's probability over all nodes, and 0 for the others.
    pooled: Floats
    #: Over the modes of one of the priors, or else, as the last family, over the narrow Gaussians.
    sums: rbf.Sums

    @classmethod
    def of(cls, table: NodeProbabilities, map_blocks: Map) -> "CountsFit":
        priors, shape = Priors.on(table.nodes, table.cell), 0.5 / (_AVERAGE_WIDTH * table.cell) ** 2
        blocks = map_blocks(partial(_fit_counts, priors, table), _blocks(table))
        pooled, chosen, weights = zip(*blocks, strict=True)
        sums = rbf.Sums(np.concatenate(chosen), sparse.vstack(weights, format="csr"))
        return cls(
            table.nodes, table.rows, table.visits, priors, shape, np.concatenate(pooled), sums
        )

    def at(self, point: Floats, stretch: Floats) -> Floats:
        """The entries, then their derivatives by each parameter. See `rbf.basis`."""
        shapes = np.append(self.priors.shapes, self.average_shape)
        functions = rbf.basis(point, self.nodes, shapes, stretch)
        functions[:-1] = self.priors.modes(functions[:-1])
        functions[-1, 0] += _AVERAGE_FLOOR
        entries = self.sums.of(functions)
        _to_probabilities(entries, self.pooled, self.rows, self.visits @ functions[-1].T)
        return entries


def _fit_counts(
    priors: Priors, table: NodeProbabilities, block: slice
) -> tuple[Floats, Integers, sparse.csr_array]:
    """Some entries' pooled probabilities, families and weights. A rare one's are its counts."""
    visits = table.visits[table.rows[block]]
    weights = table.shares[block].toarray() * visits
    totals, chosen = weights.sum(axis=1), np.full(len(visits), len(priors.shapes), np.int32)
    common, pooled = totals >= _ENOUGH_FOR_A_TREND * (1 - 1e-9), np.zeros(len(visits))
    pooled[common] = totals[common] / visits[common].sum(axis=1)
    expected = visits[common] * pooled[common, None]
    chosen[common], weights[common] = priors.fit(weights[common], expected)
    return pooled, chosen, sparse.csr_array(weights)


@njit(cache=True, error_model="numpy")
def _to_probabilities(sums: Floats, pooled: Floats, rows: Integers, visits: Floats) -> None:
    """In place, from logarithms and from weighted counts. `visits` are weighted alike."""
    for e in range(len(pooled)):
        if pooled[e]:
            logarithm = sums[0, e]
            sums[0, e] = level = pooled[e] * np.exp(min(logarithm, _MOST_LOGARITHM))
            for j in range(1, len(sums)):
                sums[j, e] *= level * (logarithm < _MOST_LOGARITHM)
        else:
            row = np.uint32(rows[e])
            share = 1 / visits[row, 0] if visits[row, 0] else 0.0
            sums[0, e] = average = sums[0, e] * share
            for j in range(1, len(sums)):
                sums[j, e] = (sums[j, e] - average * visits[row, j]) * share


def _blocks(table: NodeProbabilities) -> list[slice]:
    return [slice(first, first + _BLOCK) for first in range(0, len(table.rows), _BLOCK)]
