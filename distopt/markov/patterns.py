"""Puts sparse matrices on one pattern, so that each entry's values stand side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Integers


class Aligned(NamedTuple):
    """Several sparse matrices on one CSR sparsity pattern.

    `values[e, k]` is what matrix k has at stored entry e.
    """

    indptr: Integers
    indices: Integers
    values: sparse.csc_array

    @property
    def rows(self) -> Integers:
        """The matrix row of each stored entry of the sparsity pattern."""
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))


def align(matrices: Sequence[sparse.csr_array]) -> Aligned:
    """Puts square matrices on the pattern of the diagonal and all entries that any one stores."""
    size = matrices[0].shape[0]
    row_keys = np.arange(size + 1) * size
    keys = [np.repeat(row_keys[:-1], np.diff(m.indptr)) + m.indices for m in matrices]
    diagonal = np.arange(size) * (size + 1)
    # The keys are sorted runs, which a stable sort only has to merge.
    merged = np.sort(np.concatenate([*keys, diagonal]), kind="stable")
    pattern = merged[np.append(True, merged[1:] > merged[:-1])]
    places = np.concatenate([np.searchsorted(pattern, k) for k in keys], dtype=np.int32)
    data = np.concatenate([matrix.data for matrix in matrices])
    starts = np.cumsum([0, *map(len, keys)], dtype=np.int32)
    return Aligned(
        np.searchsorted(pattern, row_keys).astype(np.int32),
        (pattern % size).astype(np.int32),
        sparse.csc_array((data, places, starts), shape=(len(pattern), len(matrices))),
    )
