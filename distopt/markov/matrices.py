"""A sparse transition matrix with its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distopt.arrays import ROUNDING, Floats, Integers
from distopt.errors import InputError
from distopt.markov import products
from distopt.markov.patterns import align
from distopt.markov.products import SmallEntries

_ROW_TOLERANCE = 1e-8
_MOSTLY = 0.85  # if this share of a pattern is used, sharing it saves more than dropping the rest
MOST_DOUBLES = 50_000  # entries; reading more takes longer than multiplying them


@dataclass(frozen=True)
class Matrices:
    """A transition matrix `P(θ)` and its derivatives `∂P/∂θ`, on one CSR sparsity pattern.

    `values[0]` holds the entries of P at some anchor, and `values[1 + j]` their derivatives by
    parameter j, which sum to 0 in each row. `offset` is θ minus that anchor. The matrix that this
    object stands for is the first-order expansion to θ with negative entries cut and rows rescaled,
    so it is always stochastic, and the derivatives are those of that matrix.
    """

    indptr: Integers
    indices: Integers
    values: Floats
    offset: Floats
    #: All entries that the offset can make negative, where they are known.
    small: SmallEntries | None = None
    #: Products skip the rows of states with no more probability than this, which then stays put.
    floor: float = 0.0

    def __post_init__(self) -> None:
        """Gives the arrays the layouts and types that the compiled products assume unchecked."""
        values = np.asarray(self.values)
        kind = np.float32 if values.dtype == np.float32 else float
        for name, dtype in (
            ("indptr", np.int32),
            ("indices", np.int32),
            ("values", kind),
            ("offset", float),
        ):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), dtype))
        if self.values.shape != (1 + len(self.offset), len(self.indices)):
            raise InputError("A matrix needs a value and each derivative for every entry.")

    @classmethod
    def from_arrays(cls, transition: Any, derivatives: Sequence[Any]) -> "Matrices":
        """Builds it from a dense or sparse transition matrix and one derivative per parameter."""
        parts = [sparse.csr_array(part, dtype=float) for part in (transition, *derivatives)]
        rounded = (parts[0].data < 0) & (parts[0].data > -ROUNDING)
        parts[0].data = np.where(rounded, 0, parts[0].data)
        _check(parts)
        entries = align(parts)
        rows = entries.rows
        values = entries.values.T.toarray()
        for slopes in values[1:]:  # the products count on rows that stay normalized
            slopes -= values[0] * np.bincount(rows, slopes)[rows]
        return cls(entries.indptr, entries.indices, values, np.zeros(len(derivatives)))._condensed()

    @property
    def nbytes(self) -> int:
        arrays = self.indptr, self.indices, self.values, *(self.small or ())
        return sum(array.nbytes for array in arrays)

    def expanded(self, offset: Floats) -> "Matrices":
        """This matrix extrapolated linearly to parameters that lie `offset` from its anchor point.

        Every interval of a protocol needs one, so it skips the constructor's checks.
        """
        other = object.__new__(Matrices)
        vars(other).update(vars(self), offset=offset)
        vars(other).pop("_transitions", None)
        return other

    def expandable(self, reach: Floats) -> "Matrices":
        """A copy prepared for linear extrapolation by up to ± `reach` in each parameter.

        It lists the matrix entries that could then turn negative. A large matrix takes single
        precision.
        """
        matrices = self
        if len(self.indices) > MOST_DOUBLES:
            matrices = replace(self, values=self.values.astype(np.float32, copy=False))
            matrices = matrices._condensed(_MOSTLY)
        return replace(matrices, small=matrices._small_within(reach))

    def to_scipy(self) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
        """The transition matrix and its derivative by each parameter, as SciPy sparse arrays."""
        condensed = self._condensed()
        size = len(self.indptr) - 1
        rows = np.repeat(np.arange(size), np.diff(condensed.indptr))
        expanded = condensed.values[0] + self.offset @ condensed.values[1:]
        kept = expanded >= 0
        total = np.bincount(rows, expanded * kept, size)[rows]
        entries = expanded * kept / total
        slopes = [
            (slope - entries * np.bincount(rows, slope, size)[rows]) / total
            for slope in condensed.values[1:] * kept
        ]
        transition, *derivatives = (
            sparse.csr_array(
                (data, condensed.indices, condensed.indptr), shape=(size, size), copy=True
            )
            for data in (entries, *slopes)
        )
        return transition, derivatives

    def transitions(self, before: Floats) -> sparse.csr_array:
        """The transition matrix without derivatives, which is far quicker than `to_scipy`.

        It does not depend on the populations `before`, and the intervals of a hold share it.
        """
        return self._transitions

    @cached_property
    def _transitions(self) -> sparse.csr_array:
        entries = self.values[0]
        size = len(self.indptr) - 1
        if self.offset.any():
            entries = entries + self.offset.astype(entries.dtype) @ self.values[1:]
            if len(self._small().indices) and entries.min() < 0:
                entries = entries.clip(0)
                entries /= np.repeat(
                    np.add.reduceat(entries, self.indptr[:-1]), np.diff(self.indptr)
                )
        return sparse.csr_array((entries, self.indices, self.indptr), shape=(size, size))

    def forward(self, before: Floats) -> Floats:
        """The state probabilities one lag later: the product `p P`, where p is `before`."""
        arrays = self.indptr, self.indices, self.values
        offset = self.offset.tolist()
        if not any(offset):
            return products.plain_forward(*arrays, before, self.floor)
        return products.forward(*arrays, *self._small(), (1.0, *offset), before, self.floor)

    def backward(self, before: Floats, later: Floats) -> tuple[Floats, Floats]:
        """One step of the backward (adjoint) pass: `P F`, and `p (∂P/∂θ) F` for each parameter.

        Here p is `before`, the state probabilities at the start of the lag, and F is `later`, the
        expected final yield from each state at its end.
        """
        arrays = self.indptr, self.indices, self.values, *self._small()
        return products.backward(*arrays, (1.0, *self.offset.tolist()), before, later, self.floor)

    def _condensed(self, share: float = 1.0) -> "Matrices":
        """This matrix without the stored entries whose value and derivatives are all zero.

        They are dropped only if less than this `share` of the entries would remain.
        """
        if np.count_nonzero(self.values[0] > 0) >= share * len(self.indices):
            return self
        used = (self.values != 0).any(axis=0)
        if np.count_nonzero(used) >= share * len(used):
            return self
        places = np.flatnonzero(used)
        pattern = np.searchsorted(places, self.indptr), self.indices[places]
        return Matrices(*pattern, self.values.take(places, axis=1), self.offset)

    def _small(self) -> SmallEntries:
        if self.small is None and not self.offset.any():
            return SmallEntries(self.indptr[:0], self.indices[:0], self.values[:0])
        return self.small or self._small_within(abs(self.offset))

    def _small_within(self, reach: Floats) -> SmallEntries:
        places = products.small_places(self.values, reach)
        indptr = np.searchsorted(places, self.indptr if len(places) else []).astype(np.int32)
        return SmallEntries(indptr, self.indices[places], self.values.take(places, axis=1))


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
