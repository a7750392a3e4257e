"""Propagation along a protocol in the default estimator's model, without derivative matrices.

The transition probabilities of many intervals come from one matrix product. The gradient is taken
by those probabilities first, then by the basis functions, and only then by the parameters, so its
cost hardly grows with their number.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.interpolation.counts_fit import CountsFit
from distopt.markov import products

_AT_ONCE = 500_000  # entries times intervals
_FEWEST = 4  # intervals, which share one reading of the weights


@dataclass(frozen=True)
class _Batch:
    fit: CountsFit
    columns: Integers
    points: Floats
    stretches: Floats

    @cached_property
    def slopes(self) -> list[Floats]:
        """The derivatives of the basis functions by the parameters, at this batch's points.

        There is one array (points, parameters, functions) for each basis that the fit uses.
        """
        fit, unit = self.fit, self.fit.to_unit(self.points)
        return [self.stretches / fit.sides @ f.basis.with_slopes(unit)[:, 1:] for f in fit.families]


@dataclass(frozen=True)
class _Step:
    batch: _Batch
    number: int
    entries: Floats

    def forward(self, before: Floats) -> Floats:
        pattern = self.batch.fit.indptr, self.batch.columns
        return products.plain_forward(*pattern, self.entries[None], before)

    def transitions(self, before: Floats) -> sparse.csr_array:
        pattern = self.batch.columns, self.batch.fit.indptr
        return sparse.csr_array((self.entries, *pattern), shape=(len(before),) * 2)

    def backward(self, before: Floats, later: Floats) -> tuple[Floats, Floats]:
        batch, (first, *others) = self.batch, self.batch.fit.families
        arrays = batch.fit.indptr, batch.columns, self.entries
        earlier, gains = _backward(*arrays, before, later)
        gradient = batch.slopes[0][self.number] @ (first.weights @ gains)
        for family, slopes in zip(others, batch.slopes[1:], strict=True):
            gradient += slopes[self.number] @ (family.weights @ gains[family.entries])
        return earlier, gradient


def steps(fit: CountsFit, columns: Integers, points: Floats, stretches: Floats) -> Iterator[_Step]:
    """Yields a step, which propagates forward and backward over one lag, for each scaled point.

    `columns` are the CSR column indices of the transition matrix. `stretches[n, j]` is the
    derivative of scaled point n by parameter j.
    """
    size = max(_FEWEST, _AT_ONCE // len(columns))
    for part in (slice(first, first + size) for first in range(0, len(points), size)):
        batch = _Batch(fit, columns, points[part], stretches[part])
        for number, entries in enumerate(fit.every_entry(batch.points)):
            yield _Step(batch, number, entries)


@compiled(fastmath=True)
def _backward(
    indptr: Integers,
    columns: Integers,
    entries: Floats,
    before: Floats,
    later: Floats,
) -> tuple[Floats, Floats]:
    """One step of the backward (adjoint) pass, through the CSR transition matrix `entries`.

    `before` are the state probabilities, and `later` the expected final yield from each state a lag
    later. Returns those yields one lag earlier, and the derivative of their mean by each entry's
    logarithm, with its row kept normalized.
    """
    earlier, gains = later.copy(), np.zeros(len(entries))
    for i, share in enumerate(before):
        span, mean = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])), 0.0
        for e in span:
            mean += entries[e] * later[np.uint32(columns[e])]
        for e in span:
            gains[e] = share * entries[e] * (later[np.uint32(columns[e])] - mean)
        earlier[i] = mean
    return earlier, gains
