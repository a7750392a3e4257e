"""The compiled products with a `Matrices`, where an optimization spends its time.

The expansion is linear and its rows sum to 1, so the inner loops neither cut nor rescale. The few
entries that come out negative are put right separately. Indices are unsigned, which spares Numba
its test for negative ones. `shares` says how much of each row of `values` the expansion takes: 1 of
the entries, and the offset of each derivative.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled

_LANES = 8
_kernel = compiled(fastmath=True, error_model="numpy")


class SmallEntries(NamedTuple):
    """A copy of the entries so small that an offset may make them negative, as a CSR matrix.

    `values` has the shape (1 + d, entries). Without any entries, `indptr` may be empty too.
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
    after, spare = np.zeros(len(before)), len(indices) - _LANES
    for i in range(len(before)):
        weight = before[i]
        if weight <= floor:
            after[i] += weight
            continue
        if len(small_indices):
            span, total = range(np.uint64(small_indptr[i]), np.uint64(small_indptr[i + 1])), 1.0
            for e in span:
                total -= _negative_part(small, shares, e)
            weight /= total
            for e in span:
                after[np.uint32(small_indices[e])] -= weight * _negative_part(small, shares, e)
        begin, end = np.int64(indptr[i]), np.int64(indptr[i + 1])
        if end > spare:  # all lanes would read beyond the arrays
            for e in range(begin, end):
                _add_one(after, indices, values, shares, e, 1, weight)
            continue
        while end - begin > _LANES:
            _add_lanes(after, indices, values, shares, begin, _LANES, weight)
            begin += _LANES
        _add_lanes(after, indices, values, shares, begin, end - begin, weight)
    for i in range(len(after) if len(small_indices) else 0):
        after[i] = max(after[i], 0.0)  # rounding errors
    return after


def plain_forward(
    indptr: Integers, indices: Integers, values: Floats, before: Floats, floor: float = 0.0
) -> Floats:
    """With the entries as they are."""
    nothing = indptr[:0], indices[:0], values[:0]
    after: Floats = forward(indptr, indices, values, *nothing, (1.0,), before, floor)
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
    parts, rounded = len(shares), later.astype(values.dtype)
    earlier, gradient, products = later.copy(), np.zeros(parts - 1), np.empty(parts + 2)
    zero = values.dtype.type(0)
    for i in range(len(later)):
        if floor and before[i] <= floor:
            continue
        for j in range(0, parts, 3):  # three at a time share the reading of `later`
            k, m = min(j + 1, parts - 1), min(j + 2, parts - 1)
            a = b = c = zero
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                value = rounded[np.uint32(indices[e])]
                a, b, c = (
                    a + value * values[j, e],
                    b + value * values[k, e],
                    c + value * values[m, e],
                )
            products[j], products[j + 1], products[j + 2] = a, b, c
        mean, weight = 0.0, before[i]
        for j in range(parts):
            mean += shares[j] * products[j]
        if len(small_indices):
            span, total = range(np.uint64(small_indptr[i]), np.uint64(small_indptr[i + 1])), 1.0
            for e in span:
                cut = _negative_part(small, shares, e)
                mean, total = mean - cut * later[np.uint32(small_indices[e])], total - cut
            mean, weight = mean / total, weight / total
            # The quotient rule for a rescaled row comes to measuring F from the row's mean.
            for e in span:
                if _negative_part(small, shares, e):
                    for j in range(1, parts):
                        products[j] -= small[j, e] * (later[np.uint32(small_indices[e])] - mean)
        earlier[i] = mean
        for j in range(1, parts):
            gradient[j - 1] += weight * products[j]
    return earlier, gradient


@_kernel
def small_places(values: Floats, reach: Floats) -> Integers:
    """The entries that an offset of up to `reach` each way can make negative."""
    least = values[0].copy()
    for j in range(len(reach)):
        step = values.dtype.type(1.001 * reach[j])
        for e in range(len(least)):
            least[e] -= step * abs(values[1 + j, e])
    return np.flatnonzero(least < 0)


@compiled(fastmath=True, inline="always")
def _negative_part(values: Floats, shares: tuple[float, ...], e: int) -> float:
    entry = 0.0
    for j in range(len(shares)):
        entry += shares[j] * values[j, e]
    return min(entry, 0.0)


def _adder(width: int) -> Any:
    """Makes `add(after, indices, values, shares, first, count, weight)` for compiled code.

    For `count` entries from `first`, that adds `weight` times the expanded entry to its column of
    `after`. Numba cannot vectorize such a loop, so it is written in LLVM's vectors. It reads
    `width` entries of contiguous arrays whatever the count, and checks no bounds.
    """
    small, large, fast = ir.IntType(32), ir.IntType(64), ["fast"]
    doubles = ir.VectorType(ir.DoubleType(), width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        after, indices, values = (
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args[:3], arguments, strict=False)
        )
        shares, first, count, weight = arguments[3:]
        stored = ir.VectorType(context.get_data_type(signature.args[2].dtype), width)

        def repeat(number: Any) -> Any:
            empty = ir.Constant(ir.VectorType(number.type, width), None)
            one = builder.insert_element(empty, number, small(0))
            return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(small, width), None))

        def part(j: int) -> Any:
            place = builder.add(builder.mul(large(j), indices.nitems), first)
            pointer = builder.bitcast(builder.gep(values.data, [place]), stored.as_pointer())
            lanes = builder.load(pointer, align=4)
            return lanes if stored == doubles else builder.fpext(lanes, doubles)

        entries = part(0)
        for j, step in enumerate(cgutils.unpack_tuple(builder, shares)[1:], 1):
            change = builder.fmul(repeat(step), part(j), flags=fast)
            entries = builder.fadd(entries, change, flags=fast)
        numbers = ir.Constant(ir.VectorType(large, width), list(range(width)))
        flows = builder.select(
            builder.icmp_signed("<", numbers, repeat(count)),
            builder.fmul(repeat(weight), entries),
            ir.Constant(doubles, None),
        )
        row = builder.gep(indices.data, [first])
        for lane, column in enumerate(
            [builder.load(builder.gep(row, [large(n)])) for n in range(width)]
        ):
            target = builder.gep(after.data, [builder.zext(column, large)])
            flow = builder.extract_element(flows, small(lane))
            builder.store(builder.fadd(builder.load(target), flow), target)

    def add(
        _: Any,
        after: Any,
        indices: Any,
        values: Any,
        shares: Any,
        first: Any,
        count: Any,
        weight: Any,
    ) -> Any:
        numbers = types.int64, types.int64, types.float64
        return types.void(after, indices, values, shares, *numbers), emit

    return intrinsic(add)


_add_one, _add_lanes = _adder(1), _adder(_LANES)
