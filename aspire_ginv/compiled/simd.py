"""A float32 vector type for compiled code.

Numba vectorises simple loops, but it cannot be told to hold a block of sums in registers. This type
maps straight to LLVM's vectors, which become AVX-512, AVX2 or NEON as the processor allows.
Every function here but `scratch` can be called from compiled code only.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config
from numba.extending import lower_builtin, models, register_model, type_callable

_features = getattr(config, "CPU_FEATURES", None)
LANES = 16 if "+avx512f" in (codegen.get_host_cpu_features() if _features is None else _features) else 8
PLACE = 2 * LANES  # floats in a vector of complex numbers: its real parts, and then its imaginary ones

intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument
_VECTOR, _WORDS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_HALF, _UPPER = _WORDS([16] * LANES), _WORDS([-(2**16)] * LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"aspire_ginv.float32x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _llvm(builder: Any, name: str, args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), args
    )


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """`array.flat[offset : offset + LANES]` of a contiguous float32 array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return _vector(array, types.intp), emit


@intrinsic
def load_one(_: Any, array: Any, offset: Any) -> Any:
    """`array.flat[offset]` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, builder.load(_address(context, builder, signature, args)))

    return _vector(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return types.void(array, types.intp, _vector), emit


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """A number in every lane."""
    return _vector(types.float32), lambda _c, builder, _s, args: _broadcast(builder, args[0])


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`."""
    return _vector(a, b, c), lambda _c, builder, _s, args: _llvm(builder, "fmuladd", args)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _vector(a), lambda _c, builder, _s, args: _llvm(builder, "sqrt", args)


@intrinsic
def floor(_: Any, a: Any) -> Any:
    return _vector(a), lambda _c, builder, _s, args: _llvm(builder, "floor", args)


@intrinsic
def first_lane(_: Any, a: Any) -> Any:
    return types.float32(a), lambda _c, builder, _s, args: builder.extract_element(args[0], ir.IntType(32)(0))


@intrinsic
def store_integers(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """`store`, into an int32 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind, address = ir.VectorType(ir.IntType(32), LANES), _address(context, builder, signature, args)
        builder.store(builder.fptosi(args[2], kind), builder.bitcast(address, kind.as_pointer()), align=4)

    return types.void(array, types.intp, _vector), emit


@intrinsic
def load_pairs(_: Any, array: Any, cells: Any, first: Any) -> Any:
    """`array.flat[cells[first : first + LANES]]`, and the numbers that follow those.

    A pair is fetched as one word, which halves the loads of a gather.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, index = ir.IntType(64), ir.IntType(32)
        start = context.make_array(array)(context, builder, args[0]).data
        places = builder.gep(context.make_array(cells)(context, builder, args[1]).data, [args[2]])
        words = ir.Constant(ir.VectorType(word, LANES), ir.Undefined)
        for lane in range(LANES):
            cell = builder.sext(builder.load(builder.gep(places, [index(lane)])), word)
            pair = builder.load(builder.bitcast(builder.gep(start, [cell]), word.as_pointer()), align=4)
            words = builder.insert_element(words, pair, index(lane))
        both = builder.bitcast(words, ir.VectorType(ir.FloatType(), PLACE))
        masks = (ir.Constant(ir.VectorType(index, LANES), list(range(k, PLACE, 2))) for k in (0, 1))
        halves = [builder.shuffle_vector(both, both, mask) for mask in masks]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_vector, 2)(array, cells, types.intp), emit


@intrinsic
def pack_halves(_: Any, a: Any, b: Any) -> Any:
    """Two vectors in the room of one, each rounded to eight significant bits. See `unpack_halves`."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        low, high = (builder.add(builder.bitcast(each, _WORDS), _WORDS([0x8000] * LANES)) for each in args)
        return builder.bitcast(builder.or_(builder.lshr(low, _HALF), builder.and_(high, _UPPER)), _VECTOR)

    return _vector(a, b), emit


@intrinsic
def unpack_halves(_: Any, packed: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = builder.bitcast(args[0], _WORDS)
        halves = [
            builder.bitcast(w, _VECTOR) for w in (builder.shl(words, _HALF), builder.and_(words, _UPPER))
        ]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_vector, 2)(packed), emit


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, target_step: Any) -> Any:
    """Store the columns of the square of `LANES` vectors that lie `step` apart, from `source.flat[at]`."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        def places(kind: Any, array: Any, first: Any, apart: Any) -> list[Any]:
            data = context.make_array(kind)(context, builder, array).data
            offsets = (builder.add(first, builder.mul(apart, apart.type(k))) for k in range(LANES))
            return [builder.bitcast(builder.gep(data, [k]), _VECTOR.as_pointer()) for k in offsets]

        rows, half = [builder.load(place, align=4) for place in places(source, *args[:3])], LANES // 2
        zips = [_WORDS([first + k // 2 + k % 2 * LANES for k in range(LANES)]) for first in (0, half)]
        for _ in range(LANES.bit_length() - 1):
            rows = [builder.shuffle_vector(a, b, lanes) for a, b in zip(rows, rows[half:]) for lanes in zips]
        for row, place in zip(rows, places(target, *args[3:])):
            builder.store(row, place, align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


@intrinsic
def if_greater(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """`where(a > b, yes, no)`."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return _vector(a, b, yes, no), emit


@intrinsic
def at_least(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i is set where `a[i] >= b[i]`."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *args), ir.IntType(LANES))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(a, b), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""
    return bits(bits), lambda _c, builder, _s, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return bits(bits), lambda _c, builder, _s, args: builder.ctpop(args[0])


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to fetch `array.flat[offset]`: cells are too scattered for the processor to guess."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address, word = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, word(0), word(3), word(1)],
        )

    return types.void(array, types.intp), emit


def _binary(emit: Callable[..., Any]) -> Any:
    def typer(_: Any, a: Any, b: Any) -> Any:
        return _vector(a, b), lambda _c, builder, _s, args: emit(builder, *args)

    return intrinsic(typer)


maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _define_operator(symbol: Any, instruction: str) -> None:
    """Typed and lowered by hand, since an `overload` would be compiled as a function of its own."""
    type_callable(symbol)(lambda _context: lambda a, b: _vector if a == b == _vector else None)
    lower_builtin(symbol, _VectorType, _VectorType)(
        lambda _c, builder, _s, args: getattr(builder, instruction)(*args)
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def scratch(count: int, make: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    """`count` float32 that start on a cache line, so that no vector straddles two."""
    space = make(count + 16, np.float32)
    return space[-space.ctypes.data % 64 // 4 :][:count]
