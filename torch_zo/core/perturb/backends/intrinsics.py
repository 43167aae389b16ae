"""Vector instructions that let a single numba kernel serve all four float formats.

The kernel sees weights as integers, whose type tells the format: int64 is float64, int32 is
float32, int16 is float16 and uint16 is bfloat16. Each operation covers a group of 64 elements.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, registry
from numba.extending import intrinsic

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_TRIPLE, _, _FEATURES = registry.cpu_target.target_context.codegen().magic_tuple()
_PACKS_IN_REGISTERS = "+avx512vbmi2" in _FEATURES
CONVERTS_FLOAT16 = "+f16c" in _FEATURES or _TRIPLE.startswith(("arm64", "aarch64"))


def _float_type(word: Any) -> Any:
    return types.float64 if word == types.int64 else types.float32


@intrinsic
def pointer(context: Any, address: Any, like: Any) -> Any:
    """Return an address as a pointer to the element type of the array `like`."""
    result = types.CPointer(like.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(result))

    return result(address, like), build


def _like(value: Any, element: Any) -> Any:
    """Return the type `element`, or a vector of it as long as `value`."""
    vector = isinstance(value.type, ir.VectorType)
    return ir.VectorType(element, value.type.count) if vector else element


def _decode(builder: Any, word: Any, value: Any) -> Any:
    if word == types.int16:
        half = builder.bitcast(value, _like(value, ir.HalfType()))
        return builder.fpext(half, _like(value, ir.FloatType()))
    if word == types.uint16:
        wide = _like(value, _I32)
        value = builder.shl(builder.zext(value, wide), wide(16))
    real = ir.DoubleType() if word == types.int64 else ir.FloatType()
    return builder.bitcast(value, _like(value, real))


def _encode(builder: Any, word: Any, value: Any) -> Any:
    result = _like(value, ir.IntType(word.bitwidth))
    if word == types.int16:
        value = builder.fptrunc(value, _like(value, ir.HalfType()))
    if word != types.uint16:
        return builder.bitcast(value, result)
    wide = _like(value, _I32)
    value = builder.bitcast(value, wide)
    odd = builder.and_(builder.lshr(value, wide(16)), wide(1))
    value = builder.add(builder.add(value, wide(0x7FFF)), odd)
    return builder.trunc(builder.lshr(value, wide(16)), result)


def _encode_randomly(builder: Any, word: Any, exact: Any, draws: Any) -> Any:
    """Return a vector of floats as 16-bit words, rounded as `rounding.round_randomly` would."""
    real, whole = exact.type, _like(exact, _I32)
    bits, draws = builder.bitcast(exact, whole), builder.zext(draws, whole)
    if word == types.uint16:
        bits = builder.add(bits, builder.xor(draws, whole(0xFFFF)))
        return builder.trunc(builder.lshr(bits, whole(16)), _like(exact, ir.IntType(16)))
    binade = builder.and_(bits, whole(0x7F800000))
    for relation, power in (("<", -14), (">", 15)):
        limit = whole((127 + power) << 23)
        binade = builder.select(builder.icmp_signed(relation, binade, limit), limit, binade)
    spacing = builder.sub(binade, whole(10 << 23))
    inverse = builder.bitcast(builder.sub(whole(254 << 23), spacing), real)
    units = builder.fmul(builder.bitcast(builder.and_(bits, whole(0x7FFFFFFF)), real), inverse)
    below = _call(builder, f"llvm.floor.v{real.count}f32", real, units)
    threshold = builder.fmul(builder.fadd(builder.sitofp(draws, real), real(0.5)), real(2.0**-16))
    up = builder.fcmp_ordered("<", threshold, builder.fsub(units, below))
    size = builder.select(up, builder.fadd(below, real(1.0)), below)
    size = builder.fmul(size, builder.bitcast(spacing, real))
    return _encode(
        builder, word, _call(builder, f"llvm.copysign.v{real.count}f32", real, size, exact)
    )


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def decode(context: Any, word: Any) -> Any:
    """Return the float that a stored word stands for."""
    return _float_type(word)(word), lambda _, builder, __, args: _decode(builder, word, args[0])


@intrinsic
def encode(context: Any, number: Any, like: Any) -> Any:
    """Return a float as the nearest word of the array `like`, ties to even."""
    word = like.dtype
    signature = word(_float_type(word), like)
    return signature, lambda _, builder, __, args: _encode(builder, word, args[0])


class _Group:
    """Emits one operation on x[at : at + 64], a 512-bit register of words at a time.

    Its displacement is either (64 sign bits, size) or (an array, where to start in it).
    """

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.context, self.builder, self.kinds, self.args = context, builder, signature.args, args
        self.word = signature.args[0].dtype
        self.width = 512 // self.word.bitwidth
        self.parts = range(0, 64, self.width)

    def address(self, argument: int, at: Any, part: int = 0) -> Any:
        kind, builder = self.kinds[argument], self.builder
        data = self.context.make_array(kind)(self.context, builder, self.args[argument]).data
        vector = ir.VectorType(self.context.get_value_type(kind.dtype), self.width)
        place = builder.gep(data, [builder.add(at, _I64(part))])
        return builder.bitcast(place, vector.as_pointer())

    def load(self, part: int) -> Any:
        return self.builder.load(self.address(0, self.args[1], part), align=1)

    def store(self, part: int, words: Any) -> None:
        self.builder.store(words, self.address(0, self.args[1], part), align=1)

    def lanes(self, bits: Any, part: int) -> Any:
        own = self.builder.trunc(self.builder.lshr(bits, _I64(part)), ir.IntType(self.width))
        return self.builder.bitcast(own, ir.VectorType(ir.IntType(1), self.width))

    def delta(self, part: int) -> Any:
        builder, (first, second) = self.builder, self.args[2:4]
        if isinstance(self.kinds[2], types.Array):
            return builder.load(self.address(2, second, part), align=1)
        sizes = self.splat(second)
        return builder.select(self.lanes(first, part), sizes, builder.fneg(sizes))

    def splat(self, number: Any) -> Any:
        empty = ir.VectorType(number.type, self.width)(None)
        one = self.builder.insert_element(empty, number, _I32(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(_I32, self.width)(None))

    def shifted(self, words: Any, delta: Any, operation: Any) -> Any:
        exact = operation(_decode(self.builder, self.word, words), delta)
        return _encode(self.builder, self.word, exact)

    def pack(self, words: Any, lanes: Any, at: Any) -> None:
        """Store the chosen lanes next to each other in the array of errors."""
        builder, place = self.builder, self.address(4, at)
        if _PACKS_IN_REGISTERS:  # Packing straight to memory is far slower on AMD processors.
            name = f"llvm.x86.avx512.mask.compress.v{self.width}i{self.word.bitwidth}"
            builder.store(
                _call(builder, name, words.type, words, words.type(None), lanes), place, align=1
            )
            return
        with self.each_lane(lanes, at) as (lane, entry):
            builder.store(builder.extract_element(words, lane), entry)

    def add_unpacked(self, part: int, words: Any, lanes: Any, at: Any) -> None:
        """Store `words`, with successive errors added to the chosen lanes."""
        builder = self.builder
        if _PACKS_IN_REGISTERS:
            name = f"llvm.x86.avx512.mask.expand.v{self.width}i{self.word.bitwidth}"
            packed = builder.load(self.address(4, at), align=1)
            errors = _call(builder, name, words.type, packed, words.type(None), lanes)
            self.store(part, builder.add(words, errors))
            return
        self.store(part, words)
        first = builder.bitcast(
            self.address(0, self.args[1], part), words.type.element.as_pointer()
        )
        with self.each_lane(lanes, at) as (lane, entry):
            place = builder.gep(first, [lane])
            builder.store(builder.add(builder.load(place), builder.load(entry)), place)

    @contextmanager
    def each_lane(self, lanes: Any, at: Any) -> Iterator[tuple[Any, Any]]:
        """Loop over the set lanes, with the address of each one's entry among the errors."""
        builder, element = self.builder, self.context.get_value_type(self.word)
        first = builder.bitcast(self.address(4, at), element.as_pointer())
        left = cgutils.alloca_once_value(builder, self.bits(lanes))
        with cgutils.for_range(builder, builder.ctpop(self.bits(lanes))) as loop:
            bits = builder.load(left)
            builder.store(builder.and_(bits, builder.sub(bits, _I64(1))), left)
            yield builder.cttz(bits, ir.IntType(1)(1)), builder.gep(first, [loop.index])

    def bits(self, lanes: Any) -> Any:
        return self.builder.zext(self.builder.bitcast(lanes, ir.IntType(self.width)), _I64)


@intrinsic
def add(context: Any, x: Any, at: Any, source: Any, amount: Any) -> Any:
    """x += displacement."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        group = _Group(context, builder, signature, args)
        for part in group.parts:
            group.store(part, group.shifted(group.load(part), group.delta(part), builder.fadd))
        return context.get_dummy_value()

    return types.void(x, types.int64, source, amount), build


@intrinsic
def add_rounded(
    context: Any, x: Any, at: Any, source: Any, amount: Any, keep: Any, draws: Any, first: Any
) -> Any:
    """x = keep · x + displacement for 16-bit x, rounded at random by `draws` from `first` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        group = _Group(context, builder, signature, args)
        for part in group.parts if group.word.bitwidth == 16 else ():
            kept = builder.fmul(
                _decode(builder, group.word, group.load(part)), group.splat(args[4])
            )
            numbers = builder.load(group.address(5, args[6], part), align=1)
            exact = builder.fadd(kept, group.delta(part))
            group.store(part, _encode_randomly(builder, group.word, exact, numbers))
        return context.get_dummy_value()

    return types.void(x, types.int64, source, amount, keep, draws, types.int64), build


@intrinsic
def add_logged(
    context: Any, x: Any, at: Any, source: Any, amount: Any, errors: Any, used: Any
) -> Any:
    """Add the displacement to x, and log what is needed to undo that exactly.

    Where subtracting it would miss the old word, the difference is appended to `errors`, from
    `used` on. Returns the mask of those places and the new `used`.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        group, mask, used = _Group(context, builder, signature, args), _I64(0), args[5]
        for part in group.parts:
            old, delta = group.load(part), group.delta(part)
            moved = group.shifted(old, delta, builder.fadd)
            back = group.shifted(moved, delta, builder.fsub)
            group.store(part, moved)
            lanes = builder.icmp_unsigned("!=", old, back)
            group.pack(builder.sub(old, back), lanes, used)
            used = builder.add(used, builder.ctpop(group.bits(lanes)))
            mask = builder.or_(mask, builder.shl(group.bits(lanes), _I64(part)))
        return context.make_tuple(builder, signature.return_type, [mask, used])

    result = types.Tuple((types.uint64, types.int64))
    return result(x, types.int64, source, amount, errors, types.int64), build


@intrinsic
def take_back(
    context: Any, x: Any, at: Any, source: Any, amount: Any, errors: Any, used: Any, mask: Any
) -> Any:
    """Undo `add_logged` exactly, and return the new `used`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        group, used = _Group(context, builder, signature, args), args[5]
        for part in group.parts:
            back = group.shifted(group.load(part), group.delta(part), builder.fsub)
            lanes = group.lanes(args[6], part)
            group.add_unpacked(part, back, lanes, used)
            used = builder.add(used, builder.ctpop(group.bits(lanes)))
        return used

    return types.int64(x, types.int64, source, amount, errors, types.int64, types.uint64), build
