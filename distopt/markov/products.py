"""Compiled products of vectors with a transition matrix, where an optimization spends its time.

The matrix is a first-order expansion in the parameters, `Σⱼ shares[j] values[j]`: `values` holds
the stored entries and then their derivatives, and `shares` holds 1 and then each parameter's offset
from the point of expansion. The expansion's rows sum to 1, so the inner loops neither cut nor
rescale, and the few entries that come out negative are corrected separately. Indices are unsigned,
which spares Numba its test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled

_kernel = compiled(fastmath=True, error_model="numpy")


class SmallEntries(NamedTuple):
    """The entries of a transition matrix that linear extrapolation may make negative, in CSR form.

    `values` holds copies of them and of their derivatives, with shape (1 + parameters, entries).
    Without any entries, `indptr` may be empty too.
    """

    indptr: Integers
    indices: Integers
    values: Floats


@_kernel
def forward(
    indptr: Integers,
    indices: Integers,
    values: Floats,
    small_indptr: Integers,
    small_indices: Integers,
    small: Floats,
    shares: tuple[float, ...],
    before: Floats,
    floor: float,
) -> Floats:
    """Advances the state probabilities `before` by one lag, under an extrapolated CSR matrix.

    Its entries are `Σⱼ shares[j] values[j]`, where `values` holds entries and then derivatives, and
    `shares` 1 and then the parameters' offsets. The `small` arrays repeat the entries that may come
    out negative, which are cut to 0 with their rows rescaled. A state with no more probability than
    `floor` keeps it.
    """
    after = np.zeros(len(before))
    for i, weight in enumerate(before):
        if weight <= floor:
            after[i] += weight
            continue
        if len(small_indices):
            row_sum = 1.0
            for e in _row(small_indptr, i):
                row_sum -= _negative_part(small, shares, e)
            weight /= row_sum
            for e in _row(small_indptr, i):
                after[np.uint32(small_indices[e])] -= weight * _negative_part(small, shares, e)
        for e in _row(indptr, i):
            after[np.uint32(indices[e])] += weight * _expanded(values, shares, e)
    if len(small_indices):
        return np.maximum(after, 0.0)  # the corrections leave rounding errors
    return after


def plain_forward(
    indptr: Integers, indices: Integers, values: Floats, before: Floats, floor: float = 0.0
) -> Floats:
    """Advances the state probabilities `before` by one lag, under the CSR matrix `values[0]`.

    Derivatives are not used. A state with no more probability than `floor` keeps it.
    """
    no_small = SmallEntries(indptr[:0], indices[:0], values[:0])
    after: Floats = forward(indptr, indices, values, *no_small, (1.0,), before, floor)
    return after


@_kernel
def backward(
    indptr: Integers,
    indices: Integers,
    values: Floats,
    small_indptr: Integers,
    small_indices: Integers,
    small: Floats,
    shares: tuple[float, ...],
    before: Floats,
    later: Floats,
    floor: float,
) -> tuple[Floats, Floats]:
    """One step of the backward (adjoint) pass: `P F`, and `p (∂P/∂θ) F` for each parameter.

    Here p is `before`, the state probabilities, and F is `later`, the expected final yield from
    each state a lag later. P is the CSR matrix `Σⱼ shares[j] values[j]` of entries and derivatives,
    with negative entries, which are among the `small` ones, cut to 0. Rows with no more probability
    than a nonzero `floor` are skipped.
    """
    parts = len(shares)
    earlier = later.copy()
    gradient = np.zeros(parts - 1)
    products = np.empty(parts + 2)
    rounded = later.astype(values.dtype)
    for i, weight in enumerate(before):
        if floor and weight <= floor:
            continue
        # Three sums share each reading of `later`. One at a time, the product takes twice as long.
        for j in range(0, parts, 3):
            k = min(j + 1, parts - 1)
            m = min(j + 2, parts - 1)
            first = second = third = values.dtype.type(0)
            for e in _row(indptr, i):
                value = rounded[np.uint32(indices[e])]
                first += value * values[j, e]
                second += value * values[k, e]
                third += value * values[m, e]
            products[j] = first
            products[j + 1] = second
            products[j + 2] = third
        mean = 0.0
        for j in range(parts):
            mean += shares[j] * products[j]
        if len(small_indices):
            row_sum = 1.0
            for e in _row(small_indptr, i):
                cut = _negative_part(small, shares, e)
                mean -= cut * later[np.uint32(small_indices[e])]
                row_sum -= cut
            mean /= row_sum
            weight /= row_sum
            # The quotient rule for a rescaled row comes to measuring F from the row's mean.
            for e in _row(small_indptr, i):
                if _negative_part(small, shares, e):
                    for j in range(1, parts):
                        products[j] -= small[j, e] * (later[np.uint32(small_indices[e])] - mean)
        earlier[i] = mean
        for j in range(1, parts):
            gradient[j - 1] += weight * products[j]
    return earlier, gradient


@_kernel
def small_places(values: Floats, reach: Floats) -> Integers:
    """The indices of the matrix entries that a parameter change of ± `reach` can make negative.

    `values` holds the entries, and then their derivative by each parameter. Every cached matrix
    needs them, and NumPy's temporary arrays take over twice as long.
    """
    least = values[0].copy()
    for j in range(len(reach)):
        step = values.dtype.type(1.001 * reach[j])
        for e in range(len(least)):
            least[e] -= step * abs(values[1 + j, e])
    return np.flatnonzero(least < 0)


@compiled(inline="always")
def _row(indptr: Integers, i: int) -> range:
    return range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))


@compiled(fastmath=True, inline="always")
def _expanded(values: Floats, shares: tuple[float, ...], e: int) -> float:
    entry = 0.0
    for j in range(len(shares)):
        entry += shares[j] * values[j, e]
    return entry


@compiled(fastmath=True, inline="always")
def _negative_part(values: Floats, shares: tuple[float, ...], e: int) -> float:
    return min(_expanded(values, shares, e), 0.0)
