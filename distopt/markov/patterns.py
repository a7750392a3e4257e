"""Puts sparse matrices on one pattern, so that each entry's values stand side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Integers


class Aligned(NamedTuple):
    """`values[e, k]` is what matrix k has at entry e of a CSR pattern."""

    indptr: Integers
    indices: Integers
    values: sparse.csc_array

    @property
    def rows(self) -> Integers:
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))


def align(matrices: Sequence[sparse.csr_array]) -> Aligned:
    """The pattern has the diagonal, and every entry that one of the square matrices stores."""
    size = matrices[0].shape[0]
    firsts = np.arange(size + 1) * size
    codes, which = list[Integers](), []  # a model's matrices mostly have the same entries
    for own in (np.repeat(firsts[:-1], np.diff(m.indptr)) + m.indices for m in matrices):
        if not (codes and np.array_equal(own, codes[-1])):
            codes.append(own)
        which.append(len(codes) - 1)
    # A stable sort merges runs that are sorted already.
    every = np.sort(np.concatenate([*codes, firsts[:-1] + np.arange(size)]), kind="stable")
    pattern = every[np.append(True, np.diff(every) > 0)]
    places = [np.searchsorted(pattern, own).astype(np.int32) for own in codes]
    by_matrix = (
        np.concatenate([matrix.data for matrix in matrices]),
        np.concatenate([places[k] for k in which]),
        np.cumsum([0, *(len(places[k]) for k in which)], dtype=np.int32),
    )
    return Aligned(
        np.searchsorted(pattern, firsts).astype(np.int32),
        (pattern % size).astype(np.int32),
        sparse.csc_array(by_matrix, shape=(len(pattern), len(matrices))),
    )
