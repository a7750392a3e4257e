"""Turns interpolated entries into a stochastic matrix, with the derivatives of the result."""

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled

MIN_ROW_SUM = 0.02


@compiled(fastmath=True, error_model="numpy")
def normalize(indptr: Integers, indices: Integers, raw: Floats, prune_ratio: float) -> None:
    """Cuts, prunes and rescales the rows of a CSR matrix, by the paper's rules.

    `raw` holds entries and derivatives, (1 + d, entries), on a pattern with a full diagonal.
    Negative entries count as zero. A row that sums to under MIN_ROW_SUM becomes absorbing.
    Entries `prune_ratio` times below their row's largest are dropped, and their mass is shared
    equally by the remaining ways out of the state, or stays in it if there are none.
    It works in place, and leaves zeros for the dropped entries.
    """
    entries = raw[0]
    for i in range(len(indptr) - 1):
        span = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))
        largest = total = pruned = 0.0
        for e in span:
            largest = max(largest, entries[e])
            total += max(entries[e], 0.0)
        cutoff = largest / prune_ratio
        exits = 0
        for e in span:
            exits += (entries[e] >= cutoff) & (indices[e] != i)
            pruned += max(entries[e], 0.0) if entries[e] < cutoff else 0.0
        if total < MIN_ROW_SUM or exits == 0:
            for e in span:
                for j in range(len(raw)):
                    raw[j, e] = (j == 0) & (indices[e] == i)
            continue
        scale = 1 / total
        share = pruned / exits
        for j in range(1, len(raw)):
            slopes = raw[j]
            rise = pruned_rise = 0.0
            for e in span:
                part = slopes[e] if entries[e] > 0.0 else 0.0
                rise += part
                pruned_rise += part if entries[e] < cutoff else 0.0
            rise *= scale
            extra = pruned_rise / exits - share * rise
            for e in span:
                slope = slopes[e] - entries[e] * rise + (extra if indices[e] != i else 0.0)
                slopes[e] = scale * slope if entries[e] >= cutoff else 0.0
        for e in span:
            entry = entries[e] + (share if indices[e] != i else 0.0)
            entries[e] = scale * entry if entries[e] >= cutoff else 0.0
