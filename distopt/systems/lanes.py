"""A Numba type for the 8 or 16 numbers that the processor handles in one instruction.

Numba vectorizes only long, plain loops by itself. The cones' loops gather, scatter and compact, and
the chain's are short.
With `Lanes`, a kernel reads like the formula for one body or pair, and computes many. A value
holds a number or a three-dimensional vector in each lane, and the usual operators broadcast
plain numbers over lanes and numbers over vectors.

Only LLVM's portable instructions are used, so this compiles for any processor that Numba supports.
Nothing here checks an index: the kernels pad their arrays to whole blocks of lanes.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from distopt.compiling import compiled

_FEATURES = config.CPU_FEATURES
if _FEATURES is None:  # Numba compiles for the processor at hand
    _FEATURES = binding.get_host_cpu_features().flatten()
WIDTH = 16 if "+avx512f" in _FEATURES else 8
#: The entries in a row of the tables that kernels gather from and scatter to.
ROW = 8

#: Kernels allocate nothing, so they can do without counting references to their arrays.
kernel = compiled(error_model="numpy", _nrt=False)
inlined = njit(error_model="numpy", _nrt=False, forceinline=True)

_INT = ir.IntType(32)
_ELEMENTS = {types.float32: ir.FloatType(), types.int32: _INT, types.boolean: ir.IntType(1)}


class Lanes(types.Type):
    """`dtype` is float32, int32 or boolean. `size` is 1 for numbers and 3 for vectors."""

    def __init__(self, dtype: Any, size: int = 1) -> None:
        self.dtype, self.size = dtype, size
        super().__init__(f"Lanes({dtype}, {size})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(_register(lanes.dtype), lanes.size))


def _register(dtype: Any, width: int = WIDTH) -> Any:
    return ir.VectorType(_ELEMENTS[dtype], width)


def _pack(builder: Any, registers: Sequence[Any]) -> Any:
    return cgutils.pack_array(builder, registers)


def _shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(order))(list(order)))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> list[Any]:
    """The registers of a value, repeated to the wanted size. A plain number fills every lane."""
    if isinstance(given, Lanes):
        return cgutils.unpack_tuple(builder, value) * (wanted.size // given.size)
    number = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(_register(wanted.dtype)(ir.Undefined), number, _INT(0))
    return [_shuffle(builder, first, first, [0] * WIDTH)] * wanted.size


def _common(*given: Any) -> Lanes | None:
    """The type to which these operands broadcast, if any of them has lanes."""
    lanes = [each for each in given if isinstance(each, Lanes)]
    if len({each.dtype for each in lanes}) != 1:
        return None
    return Lanes(lanes[0].dtype, max(each.size for each in lanes))


def _define(functions: Sequence[Any], emit: Callable[..., Any], result: Any = None) -> None:
    """Makes binary functions work lane by lane. `emit(builder, real, a, b)` builds one register."""

    def typer(a: Any, b: Any) -> Lanes | None:
        common = _common(a, b)
        return common and Lanes(result or common.dtype, common.size)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = _common(*signature.args)
        assert common
        operands = [
            _broadcast(context, builder, value, given, common)
            for value, given in zip(values, signature.args, strict=True)
        ]
        real = common.dtype == types.float32
        return _pack(builder, [emit(builder, real, a, b) for a, b in zip(*operands, strict=True)])

    for function in functions:
        type_callable(function)(lambda context: typer)
        for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *pair)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, real: bool, a: Any, b: Any) -> Any:
        if real:  # products and sums may fuse, but are never reordered
            return getattr(builder, f"f{name}")(a, b, flags=["contract"])
        return getattr(builder, name)(a, b)  # integers wrap around

    return emit


def _less(builder: Any, real: bool, a: Any, b: Any) -> Any:
    return (builder.fcmp_ordered if real else builder.icmp_signed)("<", a, b)


_define([operator.add, operator.iadd], _arithmetic("add"))
_define([operator.sub, operator.isub], _arithmetic("sub"))
_define([operator.mul, operator.imul], _arithmetic("mul"))
_define([operator.truediv], _arithmetic("div"))
_define([operator.lt], _less, types.boolean)
_define([operator.gt], lambda builder, real, a, b: _less(builder, real, b, a), types.boolean)
_define([operator.and_, operator.iand], lambda builder, _, a, b: builder.and_(a, b))
_define([operator.or_, operator.ior], lambda builder, _, a, b: builder.or_(a, b))
_define([operator.xor, operator.ixor], lambda builder, _, a, b: builder.xor(a, b))
_define([operator.lshift], lambda builder, _, a, b: builder.shl(a, b))
_define([operator.rshift], lambda builder, _, a, b: builder.lshr(a, b))  # zeros come in


def _each_register(result: Lanes, given: Lanes, emit: Callable[[Any, Any], Any]) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        registers = cgutils.unpack_tuple(builder, values[0])
        return _pack(builder, [emit(builder, register) for register in registers])

    return result(given), build


def _call(builder: Any, name: str, register: Any) -> Any:
    kind = ir.FunctionType(register.type, [register.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, [register])


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _each_register(x, x, lambda builder, register: _call(builder, "sqrt", register))


@intrinsic
def to_real(_: Any, x: Any) -> Any:
    def emit(builder: Any, register: Any) -> Any:
        return builder.sitofp(register, _register(types.float32))

    return _each_register(Lanes(types.float32, x.size), x, emit)


@intrinsic
def to_whole(_: Any, x: Any) -> Any:
    """The nearest integers."""

    def emit(builder: Any, register: Any) -> Any:
        return builder.fptosi(_call(builder, "rint", register), _register(types.int32))

    return _each_register(Lanes(types.int32, x.size), x, emit)


@intrinsic
def recast(_: Any, x: Any) -> Any:
    """The same bits as the other type: integers as floating-point numbers, and the reverse."""
    dtype = types.int32 if x.dtype == types.float32 else types.float32

    def emit(builder: Any, register: Any) -> Any:
        return builder.bitcast(register, _register(dtype))

    return _each_register(Lanes(dtype, x.size), x, emit)


@intrinsic
def fill(_: Any, number: Any) -> Any:
    """A real or a whole number in every lane."""
    result = Lanes(types.float32 if isinstance(number, types.Float) else types.int32)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _pack(builder, _broadcast(context, builder, values[0], number, result))

    return result(number), build


@intrinsic
def where(_: Any, condition: Any, chosen: Any) -> Any:
    """`chosen` in the lanes where the condition holds, and zero in the others."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        masks, registers = (cgutils.unpack_tuple(builder, value) for value in values)
        both = zip(masks, registers, strict=True)
        return _pack(builder, [builder.select(mask, r, r.type(None)) for mask, r in both])

    return chosen(condition, chosen), build


@intrinsic
def bits(_: Any, condition: Any) -> Any:
    """An integer whose bit k says whether the condition holds in lane k."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packed = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(WIDTH))
        return builder.zext(packed, ir.IntType(64))

    return types.int64(condition), build


@intrinsic
def union(_: Any, x: Any) -> Any:
    """An integer with the bits that are set in any lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        register = builder.extract_value(values[0], 0)
        kind, name = ir.FunctionType(_INT, [register.type]), f"llvm.vector.reduce.or.v{WIDTH}i32"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.zext(builder.call(function, [register]), ir.IntType(64))

    return types.int64(x), build


@intrinsic
def lowest_bit(_: Any, number: Any) -> Any:
    """The index of the lowest bit that is set in a plain 64-bit integer, which is not zero."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.uint64(number), build


@intrinsic
def vector(_: Any, x: Any, y: Any, z: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _pack(builder, [builder.extract_value(value, 0) for value in values])

    return Lanes(x.dtype, 3)(x, y, z), build


@intrinsic
def components(_: Any, v: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_pack(builder, [part]) for part in cgutils.unpack_tuple(builder, values[0])]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(Lanes(v.dtype), 3)(v), build


def _registers(context: Any, builder: Any, kind: Any, array: Any, start: Any, width: int) -> Any:
    """A pointer to registers of this width, from entry `start` of an array's memory."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), _register(kind.dtype, width).as_pointer())


def _places(context: Any, builder: Any, signature: Any, values: Any, size: int) -> list[Any]:
    """The registers that `load` and `store` mean by their first and their last argument."""
    start = context.cast(builder, values[-1], signature.args[-1], types.int64)
    first = _registers(context, builder, signature.args[0], values[0], start, WIDTH)
    return [builder.gep(first, [_INT(k)]) for k in range(size)]


@intrinsic
def load_at(_: Any, array: Any, start: Any) -> Any:
    """WIDTH entries of an array's memory from `start` on, or three times as many if it is 2D."""
    result = Lanes(array.dtype, 3 if array.ndim == 2 else 1)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _places(context, builder, signature, values, result.size)
        return _pack(builder, [builder.load(place, align=4) for place in places])

    return result(array, start), build


@intrinsic
def store_at(_: Any, array: Any, lanes: Any, start: Any) -> Any:
    """The reverse of `load_at`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = _places(context, builder, signature, values, lanes.size)
        for place, register in zip(places, cgutils.unpack_tuple(builder, values[1]), strict=True):
            builder.store(register, place, align=4)

    return types.void(array, lanes, start), build


@inlined
def load(field: Any) -> Any:
    """The numbers in an array with the shape (WIDTH,), or the vectors in one of (3, WIDTH)."""
    return load_at(field, 0)


@inlined
def store(field: Any, lanes: Any) -> None:
    store_at(field, lanes, 0)


def _transpose(builder: Any, registers: Sequence[Any]) -> list[Any]:
    """Four registers hold a 4 × 4 matrix in each group of four lanes. This transposes them all."""

    def mix(first: Any, second: Any, picks: Sequence[int]) -> Any:
        """Picks 0 to 3 are from the first register's group, and 4 to 7 from the second's."""
        order = [group + k % 4 + k // 4 * WIDTH for group in range(0, WIDTH, 4) for k in picks]
        return _shuffle(builder, first, second, order)

    a, b, c, d = registers
    pairs = [(mix(a, b, picks), mix(c, d, picks)) for picks in ((0, 4, 1, 5), (2, 6, 3, 7))]
    return [mix(x, y, picks) for x, y in pairs for picks in ((0, 1, 4, 5), (2, 3, 6, 7))]


def _concatenate(builder: Any, parts: Sequence[Any]) -> Any:
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        parts = [
            _shuffle(builder, a, b, order) for a, b in zip(parts[::2], parts[1::2], strict=True)
        ]
    return parts[0]


def _rows(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Pointers to the WIDTH rows that the first three arguments of `gather` name."""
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
    """The two vectors in each of WIDTH rows of a table.

    A row has ROW entries: each vector, and one of padding after it. `listed[start:start + WIDTH]`
    says at which entries the rows begin. If `listed` is None, they are row `start` and the next.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows, vectors = _rows(context, builder, signature, values), []
        for half in (0, 1):
            parts = [builder.load(builder.gep(row, [_INT(half)]), align=4) for row in rows]
            joined = [_concatenate(builder, parts[k::4]) for k in range(4)]
            vectors.append(_pack(builder, _transpose(builder, joined)[:3]))
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(Lanes(table.dtype, 3), 2)(table, listed, start), build


def _scatter(combine: str | None) -> Any:
    def define(_: Any, table: Any, listed: Any, start: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            vectors = [cgutils.unpack_tuple(builder, value) for value in values[3:]]
            halves = [_transpose(builder, [x, y, z, z]) for x, y, z in vectors]
            for lane, row in enumerate(_rows(context, builder, signature, values)):
                order = [lane // 4 * 4 + k + side for side in (0, WIDTH) for k in range(4)]
                new = _shuffle(builder, halves[0][lane % 4], halves[1][lane % 4], order)
                whole = builder.bitcast(row, new.type.as_pointer())
                if combine:
                    new = getattr(builder, combine)(builder.load(whole, align=4), new)
                builder.store(new, whole, align=4)

        return types.void(table, listed, start, first, second), build

    return intrinsic(define)


#: The reverse of `gather`: they set, add to or subtract from rows. A row may be listed repeatedly.
scatter, scatter_add, scatter_subtract = _scatter(None), _scatter("fadd"), _scatter("fsub")


@inlined
def dot(a: Any, b: Any) -> Any:
    (ax, ay, az), (bx, by, bz) = components(a), components(b)
    return ax * bx + ay * by + az * bz


@inlined
def cross(a: Any, b: Any) -> Any:
    (ax, ay, az), (bx, by, bz) = components(a), components(b)
    return vector(ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx)


@inlined
def exp2(x: Any) -> Any:
    """2 to the power of x, to a relative error of 3e-7, for x between −125 and 127."""
    whole = to_whole(x)
    z = x - to_real(whole)
    tail = 0.05550713277 + z * (0.009675541739 + z * 0.001327647196)
    series = 1.000000072 + z * (0.6931469671 + z * (0.2402211972 + z * tail))
    return recast(recast(series) + (whole << 23))


@inlined
def random_bits(words: Any) -> Any:
    """32 bits and the next four words, from the generator xoshiro128+ of Blackman and Vigna."""
    a, b, c, d = words
    mixed_c, mixed_d = c ^ a, d ^ b
    return a + d, (a ^ mixed_d, b ^ mixed_c, mixed_c ^ (b << 9), (mixed_d << 11) | (mixed_d >> 21))
