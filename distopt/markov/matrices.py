"""A sparse transition matrix with its derivatives, and the compiled products with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.errors import InputError

_ROW_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Matrices:
    """`P(θ)` and `∂P/∂θ` on one CSR pattern.

    `values[0]` holds the entries of P at some anchor, and `values[1 + j]` their derivatives by
    parameter j. `offset` is θ minus that anchor. The matrix that this object stands for is the
    first-order expansion to θ with negative entries cut and rows rescaled, so it is always
    stochastic, and the derivatives are those of that matrix.
    """

    indptr: Integers
    indices: Integers
    values: Floats
    offset: Floats

    @classmethod
    def from_arrays(cls, transition: Any, derivatives: Sequence[Any]) -> "Matrices":
        """From a dense or sparse P of shape (states, states), and one derivative per parameter."""
        parts = [sparse.csr_array(part, dtype=float) for part in (transition, *derivatives)]
        _check(parts)
        pattern = sparse.csr_array(sum(abs(part) for part in parts))
        pattern.sort_indices()
        entries = pattern.tocoo()
        return cls(
            pattern.indptr.astype(np.int32),
            pattern.indices.astype(np.int32),
            np.array([part[entries.row, entries.col] for part in parts]),
            np.zeros(len(derivatives)),
        )

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.indices.nbytes + self.values.nbytes

    def to_scipy(self) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
        """P, and its derivative by each parameter."""
        size = len(self.indptr) - 1
        rows = np.repeat(np.arange(size), np.diff(self.indptr))
        expanded = self.values[0] + self.offset @ self.values[1:]
        kept = expanded >= 0
        total = np.bincount(rows, expanded * kept, size)[rows]
        entries = expanded * kept / total
        slopes = [
            (slope - entries * np.bincount(rows, slope, size)[rows]) / total
            for slope in self.values[1:] * kept
        ]
        transition, *derivatives = (
            sparse.csr_array((data, self.indices, self.indptr), shape=(size, size), copy=True)
            for data in (entries, *slopes)
        )
        return transition, derivatives

    def forward(self, before: Floats) -> Floats:
        """`p P`: the state probabilities one lag later."""
        return _forward(self.indptr, self.indices, self.values, self.offset, before)

    def backward(self, before: Floats, later: Floats) -> tuple[Floats, Floats]:
        """`P F`, and `p (∂P/∂θ) F` for each parameter; p is `before` and F is `later`."""
        return _backward(self.indptr, self.indices, self.values, self.offset, before, later)


def _check(parts: list[sparse.csr_array]) -> None:
    size = parts[0].shape[0]
    if any(part.shape != (size, size) for part in parts):
        shapes = [part.shape for part in parts]
        raise InputError(f"P and its derivatives must be square and of one size, not {shapes}.")
    if not all(np.isfinite(part.data).all() for part in parts):
        raise InputError("The transition matrix or a derivative holds NaN or infinity.")
    if (parts[0].data < 0).any():
        raise InputError(f"The transition matrix has a negative entry, {parts[0].data.min():g}.")
    totals = parts[0].sum(axis=1)
    worst = int(np.argmax(abs(totals - 1)))
    if abs(totals[worst] - 1) > _ROW_TOLERANCE:
        raise InputError(
            f"Row {worst} of the transition matrix sums to {totals[worst]:.10g}, not 1. "
            "P[i, j] must be the probability of going from state i to state j."
        )


@njit(cache=True, fastmath=True, inline="always")
def _expand(values: Floats, offset: Floats, begin: int, end: int, row: Floats) -> float:
    """Writes a row's first-order expansion into `row`, and returns its positive entries' sum."""
    source = values[0, begin:end]
    for e in range(end - begin):
        row[e] = source[e]
    for j in range(len(offset)):
        source, step = values[1 + j, begin:end], offset[j]
        if step != 0.0:
            for e in range(end - begin):
                row[e] += step * source[e]
    total = 0.0
    for e in range(end - begin):
        total += max(row[e], 0.0)
    return total


@njit(cache=True, fastmath=True)
def _forward(
    indptr: Integers, indices: Integers, values: Floats, offset: Floats, before: Floats
) -> Floats:
    after = np.zeros_like(before)
    row = np.empty_like(before)
    for i in range(len(before)):
        if before[i] == 0.0:
            continue
        begin, end = indptr[i], indptr[i + 1]
        weight = before[i] / _expand(values, offset, begin, end, row)
        columns = indices[begin:end]
        for e in range(end - begin):
            after[np.uint32(columns[e])] += weight * max(row[e], 0.0)
    return after


@njit(cache=True, fastmath=True)
def _backward(
    indptr: Integers,
    indices: Integers,
    values: Floats,
    offset: Floats,
    before: Floats,
    later: Floats,
) -> tuple[Floats, Floats]:
    earlier = np.empty_like(later)
    gradient = np.zeros_like(offset)
    row = np.empty_like(later)
    reached = np.empty_like(later)
    for i in range(len(later)):
        begin, end = indptr[i], indptr[i + 1]
        total = _expand(values, offset, begin, end, row)
        columns = indices[begin:end]
        mean = 0.0
        for e in range(end - begin):
            reached[e] = later[np.uint32(columns[e])]
            mean += max(row[e], 0.0) * reached[e]
        mean /= total
        earlier[i] = mean
        if before[i] == 0.0:
            continue
        # The quotient rule for a rescaled row comes to measuring F from the row's mean.
        for e in range(end - begin):
            reached[e] = reached[e] - mean if row[e] >= 0.0 else 0.0
        for j in range(len(offset)):
            slopes = values[1 + j, begin:end]
            change = 0.0
            for e in range(end - begin):
                change += slopes[e] * reached[e]
            gradient[j] += before[i] * change / total
    return earlier, gradient
