"""The compiled products with a `Matrices`, where an optimization spends its time.

The expansion is linear and its rows sum to 1, so the inner loops neither cut nor rescale. The few
entries that come out negative are put right separately. Indices are unsigned, which spares Numba
its test for negative ones.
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
    """A copy of the entries so small that an offset may make them negative.

    `values` has the shape (1 + d, entries).
    """

    rows: Integers
    columns: Integers
    values: Floats


@_kernel
def spread(
    indptr: Integers, indices: Integers, values: Floats, offset: tuple[float, ...], weights: Floats
) -> Floats:
    """`weights` times the uncut expansion. An empty offset stands for zero."""
    after, spare = np.zeros(len(weights)), len(indices) - _LANES
    for i in range(len(weights)):
        begin, end, weight = np.int64(indptr[i]), np.int64(indptr[i + 1]), weights[i]
        if weight == 0.0:
            continue
        if end > spare:  # all lanes would read beyond the arrays
            for e in range(begin, end):
                _add_one(after, indices, values, offset, e, 1, weight)
            continue
        while end - begin > _LANES:
            _add_lanes(after, indices, values, offset, begin, _LANES, weight)
            begin += _LANES
        _add_lanes(after, indices, values, offset, begin, end - begin, weight)
    return after


@_kernel
def negatives(
    rows: Integers, values: Floats, offset: Floats, size: int
) -> tuple[Integers, Floats, Floats]:
    """Which small entries are negative, all their values, and each row's sum without those."""
    entries, which, count = np.zeros(len(rows)), np.empty(len(rows), np.uint32), 0
    for j in range(len(values)):
        step = offset[j - 1] if j else 1.0
        for n in range(len(rows)):
            entries[n] += step * values[j, n]
    for n in range(len(rows)):
        which[np.uint32(count)] = n
        count += entries[n] < 0.0
    totals = np.ones(size)
    for e in which[:count]:
        totals[np.uint32(rows[e])] -= entries[e]
    return which[:count], entries, totals


@_kernel
def restore(
    rows: Integers,
    columns: Integers,
    which: Integers,
    entries: Floats,
    weights: Floats,
    after: Floats,
) -> None:
    """Gives back what `spread` took through negative entries."""
    for e in which:
        after[np.uint32(columns[e])] -= weights[np.uint32(rows[e])] * entries[e]
    for i in range(len(after)):
        after[i] = max(after[i], 0.0)  # rounding errors


@_kernel
def backward(
    indptr: Integers,
    indices: Integers,
    values: Floats,
    offset: Floats,
    rows: Integers,
    columns: Integers,
    small: Floats,
    before: Floats,
    later: Floats,
    only_populated: bool,
) -> tuple[Floats, Floats]:
    parts, size = len(values), len(later)
    products = np.empty((parts, size))
    for j in range(0, parts, 3):  # three at a time share the reading of `later`
        k, m = min(j + 1, parts - 1), min(j + 2, parts - 1)
        first, second, third = values[j], values[k], values[m]
        for i in range(size):
            a = b = c = 0.0
            end = 0 if only_populated and before[i] == 0.0 else indptr[i + 1]
            for e in range(np.uint64(indptr[i]), np.uint64(end)):
                value = later[np.uint32(indices[e])]
                a, b, c = a + value * first[e], b + value * second[e], c + value * third[e]
            products[j, i], products[k, i], products[m, i] = a, b, c

    earlier, gradient = np.zeros(size), np.zeros(parts - 1)
    for j in range(parts):
        step = offset[j - 1] if j else 1.0
        for i in range(size):
            earlier[i] += step * products[j, i]
    which, entries, totals = negatives(rows, small, offset, size)
    for n in which:
        earlier[np.uint32(rows[n])] -= entries[n] * later[np.uint32(columns[n])]
    for i in range(size):
        earlier[i] /= totals[i]
    for j in range(1, parts):
        # The quotient rule for a rescaled row comes to measuring F from the row's mean.
        for n in which:
            row, column = np.uint32(rows[n]), np.uint32(columns[n])
            products[j, row] -= small[j, n] * (later[column] - earlier[row])
        change = 0.0
        for i in range(size):
            change += before[i] / totals[i] * products[j, i]
        gradient[j - 1] = change
    return earlier, gradient


def _adder(width: int) -> Any:
    """Makes `add(after, indices, values, offset, first, count, weight)` for compiled code.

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
        offset, first, count, weight = arguments[3:]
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
        for j, step in enumerate(cgutils.unpack_tuple(builder, offset), 1):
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
        offset: Any,
        first: Any,
        count: Any,
        weight: Any,
    ) -> Any:
        numbers = types.int64, types.int64, types.float64
        return types.void(after, indices, values, offset, *numbers), emit

    return intrinsic(add)


_add_one, _add_lanes = _adder(1), _adder(_LANES)
