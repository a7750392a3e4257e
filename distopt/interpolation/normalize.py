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


@njit(cache=True)
def _normalize(
    indptr: Integers, indices: Integers, raw: Floats, prune_ratio: float
) -> tuple[Integers, Integers, Floats]:
    parts = len(raw)
    pointers, columns, values = np.zeros_like(indptr), np.empty_like(indices), np.empty_like(raw)
    total, pruned = np.empty(parts), np.empty(parts)
    filled = 0
    for i in range(len(indptr) - 1):
        begin, end = indptr[i], indptr[i + 1]
        cutoff = 0.0
        for e in range(begin, end):
            cutoff = max(cutoff, raw[0, e] / prune_ratio)
        total[:], pruned[:] = 0.0, 0.0
        exits = 0
        for e in range(begin, end):
            if raw[0, e] > 0.0:
                for j in range(parts):
                    total[j] += raw[j, e]
                    pruned[j] += raw[j, e] if raw[0, e] < cutoff else 0.0
                exits += raw[0, e] >= cutoff and indices[e] != i
        if total[0] < MIN_ROW_SUM or exits == 0:
            columns[filled], values[0, filled], values[1:, filled] = i, 1.0, 0.0
            filled += 1
        else:
            for e in range(begin, end):
                if raw[0, e] < cutoff:
                    continue
                share = 0.0 if indices[e] == i else 1.0 / exits
                entry = (raw[0, e] + share * pruned[0]) / total[0]
                columns[filled], values[0, filled] = indices[e], entry
                for j in range(1, parts):
                    slope = raw[j, e] + share * pruned[j]
                    values[j, filled] = (slope - entry * total[j]) / total[0]
                filled += 1
        pointers[i + 1] = filled
    return pointers, columns[:filled].copy(), values[:, :filled].copy()
