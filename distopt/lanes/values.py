"""The Numba type of SIMD values, and the operations that the processor does on their lanes."""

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

#: Kernels allocate nothing, so they can do without counting references to their arrays.
kernel = compiled(error_model="numpy", _nrt=False)
inlined = njit(error_model="numpy", _nrt=False, forceinline=True)

INT = ir.IntType(32)
_ELEMENTS = {
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
    types.int32: INT,
    types.boolean: ir.IntType(1),
}


class Lanes(types.Type):
    """The Numba type of a SIMD value, which has a number or a vector in each of 8 or 16 lanes.

    `dtype` is float32, float64, int32 or boolean. `size` is 1, or 3 for vectors.
    """

    def __init__(self, dtype: Any, size: int = 1) -> None:
        self.dtype = dtype
        self.size = size
        super().__init__(f"Lanes({dtype}, {size})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(register_type(lanes.dtype), lanes.size))


def register_type(dtype: Any, width: int = WIDTH) -> Any:
    return ir.VectorType(_ELEMENTS[dtype], width)


def pack(builder: Any, registers: Sequence[Any]) -> Any:
    return cgutils.pack_array(builder, registers)


def shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(INT, len(order))(list(order)))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> list[Any]:
    """Emits the SIMD registers of a `value` of type `given`, broadcast to the type `wanted`.

    A plain number fills every lane, and a number in each lane is repeated for a vector's three
    components.
    """
    if isinstance(given, Lanes):
        return cgutils.unpack_tuple(builder, value) * (wanted.size // given.size)
    number = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(register_type(wanted.dtype)(ir.Undefined), number, INT(0))
    return [shuffle(builder, first, first, [0] * WIDTH)] * wanted.size


def _common(*given: Any) -> Lanes | None:
    """The SIMD type to which operands of these Numba types broadcast.

    It is None if none of them is a SIMD value, or if their element types differ.
    """
    lanes = [each for each in given if isinstance(each, Lanes)]
    if len({each.dtype for each in lanes}) != 1:
        return None
    return Lanes(lanes[0].dtype, max(each.size for each in lanes))


def _define(functions: Sequence[Any], emit: Callable[..., Any], result: Any = None) -> None:
    """Overloads binary `functions` in Numba so that they work on SIMD values, lane by lane.

    `emit(builder, real, a, b)` builds the LLVM code for one register, where `real` says whether it
    holds floats. `result` is the result's element type, if not that of the operands.
    """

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
        real = isinstance(common.dtype, types.Float)
        return pack(builder, [emit(builder, real, a, b) for a, b in zip(*operands, strict=True)])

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
_define([min], lambda builder, real, a, b: builder.select(_less(builder, real, a, b), a, b))
_define([max], lambda builder, real, a, b: builder.select(_less(builder, real, b, a), a, b))
_define([operator.gt], lambda builder, real, a, b: _less(builder, real, b, a), types.boolean)
_define([operator.and_, operator.iand], lambda builder, _, a, b: builder.and_(a, b))
_define([operator.or_, operator.ior], lambda builder, _, a, b: builder.or_(a, b))
_define([operator.xor, operator.ixor], lambda builder, _, a, b: builder.xor(a, b))
_define([operator.lshift], lambda builder, _, a, b: builder.shl(a, b))
_define([operator.rshift], lambda builder, _, a, b: builder.lshr(a, b))  # zeros come in


def _each_register(result: Lanes, given: Lanes, emit: Callable[[Any, Any], Any]) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        registers = cgutils.unpack_tuple(builder, values[0])
        return pack(builder, [emit(builder, register) for register in registers])

    return result(given), build


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Calls the intrinsic function of LLVM with this name."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments)


def suffix(kind: Any) -> str:
    """The suffix, such as `v8f32`, that names an LLVM intrinsic for this type of SIMD register."""
    return f"v{WIDTH}{kind.element.intrinsic_name}"


def _call(builder: Any, name: str, register: Any) -> Any:
    return call(builder, f"{name}.{suffix(register.type)}", register.type, register)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _each_register(x, x, lambda builder, register: _call(builder, "sqrt", register))


@intrinsic
def rint(_: Any, x: Any) -> Any:
    """Rounds the number in each SIMD lane to the nearest whole one, keeping its float type."""
    return _each_register(x, x, lambda builder, register: _call(builder, "rint", register))


@intrinsic
def power_of_two(_: Any, whole: Any) -> Any:
    """2 to the power of `whole` in each SIMD lane.

    The exponents are floats with whole values, within the exponent range of their type.
    """
    size = whole.dtype.bitwidth
    digits = {32: 23, 64: 52}[size]
    kind = ir.VectorType(ir.IntType(size), WIDTH)

    def emit(builder: Any, register: Any) -> Any:
        exponents = builder.sext(builder.fptosi(register, register_type(types.int32)), kind)
        biased = builder.add(exponents, kind([2 ** (size - digits - 2) - 1] * WIDTH))
        return builder.bitcast(builder.shl(biased, kind([digits] * WIDTH)), register.type)

    return _each_register(whole, whole, emit)


@intrinsic
def to_real(_: Any, x: Any) -> Any:
    def emit(builder: Any, register: Any) -> Any:
        return builder.sitofp(register, register_type(types.float32))

    return _each_register(Lanes(types.float32, x.size), x, emit)


@intrinsic
def to_whole(_: Any, x: Any) -> Any:
    """Rounds the float in each SIMD lane to the nearest 32-bit integer."""

    def emit(builder: Any, register: Any) -> Any:
        return builder.fptosi(_call(builder, "rint", register), register_type(types.int32))

    return _each_register(Lanes(types.int32, x.size), x, emit)


@intrinsic
def recast(_: Any, x: Any) -> Any:
    """Reinterprets the bits in each SIMD lane: int32 as float32, and float32 as int32."""
    dtype = types.int32 if x.dtype == types.float32 else types.float32

    def emit(builder: Any, register: Any) -> Any:
        return builder.bitcast(register, register_type(dtype))

    return _each_register(Lanes(dtype, x.size), x, emit)


@intrinsic
def fill(_: Any, number: Any) -> Any:
    """A SIMD value with this number in every lane, as float32 or int32."""
    result = Lanes(types.float32 if isinstance(number, types.Float) else types.int32)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return pack(builder, _broadcast(context, builder, values[0], number, result))

    return result(number), build


@intrinsic
def where(_: Any, condition: Any, chosen: Any) -> Any:
    """A SIMD value that is `chosen` in the lanes where the condition holds, and zero elsewhere."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        masks, registers = (cgutils.unpack_tuple(builder, value) for value in values)
        both = zip(masks, registers, strict=True)
        return pack(builder, [builder.select(mask, r, r.type(None)) for mask, r in both])

    return chosen(condition, chosen), build


@intrinsic
def bits(_: Any, condition: Any) -> Any:
    """Packs a boolean SIMD value into an integer, whose bit k is the condition in lane k."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packed = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(WIDTH))
        return builder.zext(packed, ir.IntType(64))

    return types.int64(condition), build


@intrinsic
def union(_: Any, x: Any) -> Any:
    """The bitwise OR of the integers in all lanes of a SIMD value, as a plain integer."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        register = builder.extract_value(values[0], 0)
        joined = call(builder, f"vector.reduce.or.{suffix(register.type)}", INT, register)
        return builder.zext(joined, ir.IntType(64))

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
        return pack(builder, [builder.extract_value(value, 0) for value in values])

    return Lanes(x.dtype, 3)(x, y, z), build


@intrinsic
def components(_: Any, v: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [pack(builder, [part]) for part in cgutils.unpack_tuple(builder, values[0])]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(Lanes(v.dtype), 3)(v), build
