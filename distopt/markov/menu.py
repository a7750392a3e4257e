"""The transition matrices at many points of parameter space, side by side on one pattern."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.markov.patterns import align


@dataclass(frozen=True)
class Menu:
    """The transition matrices at many points of parameter space, on one CSR sparsity pattern.

    `entries[e, k]` is stored entry e of the matrix at point k, in single precision. Products sum
    only the flows between different states, so the rounding loses no probability.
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
        """The transition matrix's stored entries at each parameter point, as (points, entries)."""
        return np.ascontiguousarray(self.entries.T)

    @cached_property
    def spans(self) -> Floats:
        """By how much each transition probability varies over the parameter points (max − min)."""
        return np.ptp(self.by_point, axis=0)

    def repeated(self, by_state: Floats | Flags) -> Floats:
        """Copies a vector over the states once for each parameter point, as (states, points)."""
        return np.repeat(by_state[:, None].astype(float), self.entries.shape[1], axis=1)

    def forward(self, before: Floats) -> Floats:
        """Advances state probabilities by one lag, under the matrix of each parameter point.

        Column k of `before` (states, points) is multiplied as `p P` with the matrix at point k.
        """
        return _forward(self.indptr, self.indices, self.entries, before)

    def backward(self, later: Floats) -> Floats:
        """Takes expected yields back by one lag, under the matrix of each parameter point.

        Column k of `later` (states, points) has the expected final yield F from each state, and
        becomes `P F` with the matrix at point k.
        """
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
