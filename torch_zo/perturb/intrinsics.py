"""LLVM one-liners that let a single numba kernel serve all four float formats.

The kernel sees weights as integers, whose type tells the format: int64 is float64, int32 is
float32, int16 is float16 and uint16 is bfloat16.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_I32 = ir.IntType(32)


def _float_type(word: Any) -> Any:
    return types.float64 if word == types.int64 else types.float32


@intrinsic
def pointer(context: Any, address: Any, like: Any) -> Any:
    """An address as a pointer to the element type of the array `like`."""
    result = types.CPointer(like.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(result))

    return result(address, like), build


@intrinsic
def decode(context: Any, word: Any) -> Any:
    """The float that a stored word stands for."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        if word == types.int16:
            return builder.fpext(builder.bitcast(value, ir.HalfType()), ir.FloatType())
        if word == types.uint16:
            value = builder.shl(builder.zext(value, _I32), _I32(16))
        return builder.bitcast(value, context.get_value_type(signature.return_type))

    return _float_type(word)(word), build


@intrinsic
def encode(context: Any, number: Any, like: Any) -> Any:
    """A float as the nearest word of the array `like`, ties to even."""
    word = like.dtype

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, result = args[0], context.get_value_type(word)
        if word == types.int16:
            value = builder.fptrunc(value, ir.HalfType())
        if word != types.uint16:
            return builder.bitcast(value, result)
        value = builder.bitcast(value, _I32)
        odd = builder.and_(builder.lshr(value, _I32(16)), _I32(1))
        value = builder.add(builder.add(value, _I32(0x7FFF)), odd)
        return builder.trunc(builder.lshr(value, _I32(16)), result)

    return word(_float_type(word), like), build


@intrinsic
def lowest_bit(context: Any, word: Any) -> Any:
    """The position of the lowest set bit of a non-zero uint64."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), build


@intrinsic
def add_signs(context: Any, values: Any, at: Any, word: Any, size: Any) -> Any:
    """values[at + i] += size if bit i of `word` is set, else −size, for i in 0..63."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(values.dtype), 64)
        place = _vector_at(context, builder, values, args[0], args[1], vector)
        first = builder.insert_element(vector(None), args[3], _I32(0))
        sizes = builder.shuffle_vector(first, first, ir.VectorType(_I32, 64)(None))
        mask = builder.bitcast(args[2], ir.VectorType(ir.IntType(1), 64))
        terms = builder.select(mask, sizes, builder.fneg(sizes))
        builder.store(builder.fadd(builder.load(place, align=1), terms), place, align=1)
        return context.get_dummy_value()

    return types.void(values, types.int64, types.uint64, values.dtype), build


@intrinsic
def differing(context: Any, first: Any, second: Any, at: Any) -> Any:
    """A word whose bit i tells whether first[at + i] differs from second[at + i]."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(first.dtype), 64)
        left, right = (
            builder.load(_vector_at(context, builder, kind, array, args[2], vector), align=1)
            for kind, array in zip((first, second), args)
        )
        return builder.bitcast(builder.icmp_unsigned("!=", left, right), ir.IntType(64))

    return types.uint64(first, second, types.int64), build


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, at: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())
