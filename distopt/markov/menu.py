"""The transition matrices at many points of parameter space, side by side on one pattern."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.markov.matrices import Matrices
from distopt.markov.patterns import align


@dataclass(frozen=True)
class Menu:
    """`entries[e, k]` is entry e of a CSR pattern, in the transition matrix at point k.

    Entries are in single precision. Products sum only the flows between different states, so that
    loses no probability.
    """

    indptr: Integers
    indices: Integers
    entries: Floats

    @classmethod
    def on_pattern(cls, indptr: Integers, indices: Integers, entries: Floats) -> "Menu":
        # Unsigned indices spare Numba its test for negative ones.
        pattern = indptr.astype(np.uint32), indices.astype(np.uint32)
        return cls(*pattern, np.ascontiguousarray(entries, np.float32))

    @classmethod
    def of(cls, matrices: Sequence[sparse.csr_array]) -> "Menu":
        indptr, indices, entries = align(matrices)
        return cls.on_pattern(indptr, indices, entries.toarray())

    @cached_property
    def by_point(self) -> Floats:
        """The entries with shape (points, entries)."""
        return np.ascontiguousarray(self.entries.T)

    @cached_property
    def spans(self) -> Floats:
        """By how much each entry varies over the points."""
        return np.ptp(self.by_point, axis=0)

    def repeated(self, by_state: Floats | Flags) -> Floats:
        """The same vector for each point, with shape (states, points)."""
        return np.repeat(by_state[:, None].astype(float), self.entries.shape[1], axis=1)

    def by_rows(self, chosen: Integers) -> Matrices:
        """The matrix whose row i is that at point `chosen[i]`. It has no derivatives."""
        lengths = np.diff(self.indptr.astype(int))
        entries = self.entries[np.arange(len(self.indices)), chosen.repeat(lengths)].astype(float)
        entries /= np.add.reduceat(entries, self.indptr[:-1]).repeat(lengths)
        return Matrices(self.indptr, self.indices, entries[None], np.zeros(0))

    def forward(self, before: Floats) -> Floats:
        """`p P` at each point, where p is that point's column of `before`."""
        return _forward(self.indptr, self.indices, self.entries, before)

    def backward(self, later: Floats) -> Floats:
        """`P F` at each point, where F is that point's column of `later`."""
        return _backward(self.indptr, self.indices, self.entries, later)


@compiled(fastmath={"contract"})
def _forward(indptr: Integers, indices: Integers, entries: Floats, before: Floats) -> Floats:
    after = before.copy()
    left = np.empty(entries.shape[1])
    for i in range(len(before)):
        left[:] = 0
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            for k in range(len(left) if j != i else 0):
                flow = before[i, k] * entries[e, k]
                after[j, k] += flow
                left[k] += flow
        for k in range(len(left)):
            after[i, k] -= left[k]
    return after


@compiled(fastmath={"contract"})
def _backward(indptr: Integers, indices: Integers, entries: Floats, later: Floats) -> Floats:
    earlier = later.copy()
    for i in range(len(later)):
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            for k in range(entries.shape[1]):
                earlier[i, k] += entries[e, k] * (later[j, k] - later[i, k])
    return earlier
