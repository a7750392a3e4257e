"""Turns interpolated entries into a stochastic matrix, with the derivatives of the result."""

import numpy as np
from numba import njit

from distopt.arrays import Floats, Integers
from distopt.markov.matrices import Matrices

MIN_ROW_SUM = 0.02


def normalize(indptr: Integers, indices: Integers, raw: Floats, prune_ratio: float) -> Matrices:
    """`raw` holds entries and derivatives, (1 + d, entries), on a pattern with a full diagonal.

    Negative entries count as zero. A row that sums to under MIN_ROW_SUM becomes absorbing.
    Entries `prune_ratio` times below their row's largest are dropped, and their mass is shared
    equally by the remaining ways out of the state, or stays in it if there are none.
    """
    pointers, columns, values = _normalize(indptr, indices, raw, prune_ratio)
    return Matrices(pointers, columns, values, np.zeros(len(raw) - 1))


@njit(cache=True, fastmath=True)
def _normalize(
    indptr: Integers, indices: Integers, raw: Floats, prune_ratio: float
) -> tuple[Integers, Integers, Floats]:
    size, entries = len(indptr) - 1, raw[0]
    pointers, cutoffs = np.zeros_like(indptr), np.empty(size)
    for i in range(size):  # an absorbing row gets no cutoff
        span, largest, total = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])), 0.0, 0.0
        for e in span:
            largest, total = max(largest, entries[e]), total + max(entries[e], 0.0)
        cutoff, kept, exits = largest / prune_ratio, 0, 0
        for e in span:
            kept += entries[e] >= cutoff
            exits += (entries[e] >= cutoff) & (indices[e] != i)
        absorbing = total < MIN_ROW_SUM or exits == 0
        cutoffs[i], pointers[i + 1] = (
            0.0 if absorbing else cutoff,
            pointers[i] + (1 if absorbing else kept),
        )

    columns, values = np.empty(pointers[-1], np.int32), np.empty((len(raw), pointers[-1]))
    sources = np.empty(size + 1, np.uint64)
    for i in range(size):
        first, count, cutoff = (
            np.uint64(pointers[i]),
            np.uint64(pointers[i + 1] - pointers[i]),
            cutoffs[i],
        )
        if cutoff == 0.0:
            columns[first], values[0, first], values[1:, first] = i, 1.0, 0.0
            continue
        span, n, exits = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])), 0, 0
        for e in span:
            sources[n] = e
            n += entries[e] >= cutoff
        for k in range(count):
            columns[first + k] = indices[sources[k]]
            exits += indices[sources[k]] != i
        scale = 0.0
        for j in range(len(raw)):
            total = pruned = 0.0
            for e in span:
                part = raw[j, e] if entries[e] > 0.0 else 0.0
                total, pruned = total + part, pruned + (part if entries[e] < cutoff else 0.0)
            scale = scale if j else 1 / total
            for k in range(count):
                value = raw[j, sources[k]] + (pruned / exits if columns[first + k] != i else 0.0)
                values[j, first + k] = scale * (
                    value - values[0, first + k] * total if j else value
                )
    return pointers, columns, values
