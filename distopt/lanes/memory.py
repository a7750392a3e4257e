"""Moves SIMD values to and from arrays: from one stretch of memory, or from rows of a table."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from distopt.lanes.values import (
    INT,
    WIDTH,
    Lanes,
    call,
    inlined,
    pack,
    register_type,
    shuffle,
    suffix,
)

#: The entries in a row of the tables that kernels gather from and scatter to.
ROW = 8


def _registers(context: Any, builder: Any, kind: Any, array: Any, start: Any, width: int) -> Any:
    """Emits an LLVM pointer to SIMD registers of `width` numbers, at entry `start` of an array.

    `kind` is the array's Numba type.
    """
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(
        builder.gep(data, [start]), register_type(kind.dtype, width).as_pointer()
    )


def _places(context: Any, builder: Any, signature: Any, values: Any, size: int) -> list[Any]:
    """Emits LLVM pointers to `size` consecutive SIMD registers in an array's memory.

    `values` are the arguments of `load_at` or `store_at`: the first is the array, and the last the
    index to begin at.
    """
    start = context.cast(builder, values[-1], signature.args[-1], types.int64)
    first = _registers(context, builder, signature.args[0], values[0], start, WIDTH)
    return [builder.gep(first, [INT(k)]) for k in range(size)]


@intrinsic
def load_at(_: Any, array: Any, start: Any) -> Any:
    """Loads consecutive numbers of an array's memory from `start` on, one into each SIMD lane.

    There are 8 or 16 lanes (WIDTH). A 2D array gives three such loads in a row, as the components
    of a vector in each lane.
    """
    result = Lanes(array.dtype, 3 if array.ndim == 2 else 1)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _places(context, builder, signature, values, result.size)
        return pack(builder, [builder.load(place, align=4) for place in places])

    return result(array, start), build


@intrinsic
def store_at(_: Any, array: Any, lanes: Any, start: Any) -> Any:
    """Writes the SIMD value `lanes` to an array from `start` on: the reverse of `load_at`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = _places(context, builder, signature, values, lanes.size)
        for place, register in zip(places, cgutils.unpack_tuple(builder, values[1]), strict=True):
            builder.store(register, place, align=4)

    return types.void(array, lanes, start), build


@inlined
def load(field: Any) -> Any:
    """Loads an array into the WIDTH (8 or 16) SIMD lanes.

    The shape (WIDTH,) gives a number in each lane, and (3, WIDTH) a vector.
    """
    return load_at(field, 0)


@inlined
def store(field: Any, lanes: Any) -> None:
    store_at(field, lanes, 0)


def _masked(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """Emits the LLVM pointer and the lane mask for a partial SIMD load or store at an array's end.

    `values` begin with the array, and end with the indices `start` and `end`. On some processors,
    masks are slow.
    """
    start, end = (
        context.cast(builder, values[k], signature.args[k], types.int64) for k in (-2, -1)
    )
    kind = register_type(types.int32)
    left = builder.insert_element(kind(None), builder.trunc(builder.sub(end, start), INT), INT(0))
    mask = builder.icmp_signed(
        "<", kind([*range(WIDTH)]), shuffle(builder, left, left, [0] * WIDTH)
    )
    return _registers(context, builder, signature.args[0], values[0], start, WIDTH), mask


@intrinsic
def _load_masked(_: Any, array: Any, start: Any, end: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (place, mask) = _masked(context, builder, signature, values)
        kind = register_type(array.dtype)
        name = f"masked.load.{suffix(kind)}.p0"
        return pack(builder, [call(builder, name, kind, place, INT(4), mask, kind(None))])

    return Lanes(array.dtype)(array, start, end), build


@intrinsic
def _store_masked(_: Any, array: Any, lanes: Any, start: Any, end: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place, mask = _masked(context, builder, signature, values)
        register = builder.extract_value(values[1], 0)
        name = f"masked.store.{suffix(register.type)}.p0"
        call(builder, name, ir.VoidType(), register, place, INT(4), mask)

    return types.void(array, lanes, start, end), build


@inlined
def load_until(array: Any, start: int, end: int) -> Any:
    """Loads as much of `array[start:end]` as fits into the 8 or 16 SIMD lanes, padded with 0."""
    return load_at(array, start) if end - start >= WIDTH else _load_masked(array, start, end)


@inlined
def store_until(array: Any, lanes: Any, start: int, end: int) -> None:
    """Writes the SIMD value `lanes` to a flat array from `start` on, but only before `end`."""
    if end - start >= WIDTH:
        store_at(array, lanes, start)
    else:
        _store_masked(array, lanes, start, end)


def _transpose(builder: Any, registers: Sequence[Any]) -> list[Any]:
    """Emits code that transposes the 4 × 4 matrices that four SIMD registers hold.

    There is one matrix in each group of four lanes, and each register has one of its rows.
    """

    def mix(first: Any, second: Any, picks: Sequence[int]) -> Any:
        """Shuffles two SIMD registers into one, alike in each group of four lanes.

        Picks 0 to 3 are from the first register's group, and 4 to 7 from the second's.
        """
        order = [group + k % 4 + k // 4 * WIDTH for group in range(0, WIDTH, 4) for k in picks]
        return shuffle(builder, first, second, order)

    a, b, c, d = registers
    pairs = [(mix(a, b, picks), mix(c, d, picks)) for picks in ((0, 4, 1, 5), (2, 6, 3, 7))]
    return [mix(x, y, picks) for x, y in pairs for picks in ((0, 1, 4, 5), (2, 3, 6, 7))]


def _concatenate(builder: Any, parts: Sequence[Any]) -> Any:
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        parts = [
            shuffle(builder, a, b, order) for a, b in zip(parts[::2], parts[1::2], strict=True)
        ]
    return parts[0]


def _rows(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Emits an LLVM pointer to one table row for each SIMD lane.

    `values` begin with the arguments `table`, `listed` and `start` of `gather`, which say which
    rows.
    """
    start = context.cast(builder, values[2], signature.args[2], types.int64)
    lanes = [builder.add(start, start.type(lane)) for lane in range(WIDTH)]
    if signature.args[1] == types.none:
        entries = [builder.mul(lane, lane.type(ROW)) for lane in lanes]
    else:
        data = context.make_array(signature.args[1])(context, builder, values[1]).data
        entries = [builder.zext(builder.load(builder.gep(data, [k])), k.type) for k in lanes]
    return [_registers(context, builder, signature.args[0], values[0], k, 4) for k in entries]


@intrinsic
def gather(_: Any, table: Any, listed: Any, start: Any) -> Any:
    """Loads one row of a table into each SIMD lane, as two three-dimensional vectors.

    A row has 8 numbers: each vector, and one of padding after it. From `start` on, `listed` gives
    the flat index at which each lane's row begins. If `listed` is None, the rows are consecutive
    from row `start`.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = _rows(context, builder, signature, values)
        vectors = []
        for half in (0, 1):
            parts = [builder.load(builder.gep(row, [INT(half)]), align=4) for row in rows]
            joined = [_concatenate(builder, parts[k::4]) for k in range(4)]
            vectors.append(pack(builder, _transpose(builder, joined)[:3]))
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(Lanes(table.dtype, 3), 2)(table, listed, start), build


def _scatter(combine: str | None) -> Any:
    def define(_: Any, table: Any, listed: Any, start: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            vectors = [cgutils.unpack_tuple(builder, value) for value in values[3:]]
            halves = [_transpose(builder, [x, y, z, z]) for x, y, z in vectors]
            for lane, row in enumerate(_rows(context, builder, signature, values)):
                order = [lane // 4 * 4 + k + side for side in (0, WIDTH) for k in range(4)]
                new = shuffle(builder, halves[0][lane % 4], halves[1][lane % 4], order)
                whole = builder.bitcast(row, new.type.as_pointer())
                if combine:
                    new = getattr(builder, combine)(builder.load(whole, align=4), new)
                builder.store(new, whole, align=4)

        return types.void(table, listed, start, first, second), build

    return intrinsic(define)


#: The reverse of `gather`: they set, add to or subtract from rows. A row may be listed repeatedly.
scatter = _scatter(None)
scatter_add = _scatter("fadd")
scatter_subtract = _scatter("fsub")
