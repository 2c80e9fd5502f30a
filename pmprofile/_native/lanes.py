"""Eight floats as one value, so that kernels work on eight mesh intervals, or eight subjects, at a time.

Their loops are too short, and have too many arrays that might overlap, for numba to
vectorise them itself.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Protocol, Self

from llvmlite import ir
from llvmlite.ir import IRBuilder as Builder
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from pmprofile._native.pointers import BaseContext, Context, Intrinsic, Signature, Values, cgutils

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Lanes(Protocol):
    """A value of that kind, inside a kernel."""

    def __add__(self, other: Self, /) -> Self: ...
    def __sub__(self, other: Self, /) -> Self: ...
    def __mul__(self, other: Self, /) -> Self: ...
    def __truediv__(self, other: Self, /) -> Self: ...


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pmprofile.Lanes")


_lanes = LanesType()


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _locate(
    context: BaseContext, builder: Builder, kinds: Sequence[types.Type], base: ir.Value, index: ir.Value
) -> ir.Value:
    """Lanes start at `pointer[index]`, or fill the last axis of `array[index]`."""
    if isinstance(kinds[0], types.CPointer):
        item = builder.gep(base, [index])
    else:
        array = context.make_array(kinds[0])(context, builder, base)
        indices = [*cgutils.unpack_tuple(builder, index), context.get_constant(types.int64, 0)]
        item = cgutils.get_item_pointer(context, builder, kinds[0], array, indices)
    return builder.bitcast(item, _VECTOR.as_pointer())


def _spread(builder: Builder, value: ir.Value) -> ir.Value:
    kind = ir.VectorType(value.type, LANES)
    first = builder.insert_element(kind(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def get(typing: Context, base: types.Type, index: types.Type) -> Intrinsic:
    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        return builder.load(_locate(context, builder, signature.args, *args), align=8)

    return _lanes(base, index), write


@intrinsic
def put(typing: Context, base: types.Type, index: types.Type, value: types.Type) -> Intrinsic:
    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        builder.store(args[2], _locate(context, builder, signature.args, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.void(base, index, value), write


@intrinsic
def splat(typing: Context, value: types.Type) -> Intrinsic:
    """The same number in every lane."""
    return _lanes(types.float64), lambda context, builder, _, args: _spread(builder, args[0])


@intrinsic
def head(typing: Context, value: types.Type, count: types.Type) -> Intrinsic:
    """The first `count` lanes, with zeros in the rest."""

    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        lane = ir.VectorType(ir.IntType(64), LANES)(list(range(LANES)))
        keep = builder.icmp_signed("<", lane, _spread(builder, args[1]))
        return builder.select(keep, args[0], _VECTOR(None))

    return _lanes(value, types.int64), write


@intrinsic
def total(typing: Context, value: types.Type) -> Intrinsic:
    """The sum over the lanes."""

    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        add = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f64")
        return builder.call(add, [ir.DoubleType()(-0.0), args[0]], fastmath=("reassoc",))

    return types.float64(value), write


@intrinsic
def registers(typing: Context, like: types.Type) -> Intrinsic:
    """A pointer to lanes for each item of a tuple. Nothing can overlap them, so they stay in registers."""

    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        space = cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, len(like)))
        return builder.bitcast(space, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(like), write


@intrinsic
def offsets_at(typing: Context, array: types.Type, start: types.Type) -> Intrinsic:
    """An integer for each lane, read once."""
    kind = types.UniTuple(types.int64, LANES)

    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        first = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        items = [builder.load(builder.gep(first, [ir.IntType(32)(lane)])) for lane in range(LANES)]
        return context.make_tuple(builder, kind, items)

    return kind(array, types.int64), write


@intrinsic
def gather(typing: Context, source: types.Type, offsets: types.Type) -> Intrinsic:
    """`source[offsets[lane]]` for each lane, where `source` is a pointer."""

    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        result = _VECTOR(None)
        for lane, offset in enumerate(cgutils.unpack_tuple(builder, args[1])):
            item = builder.gep(args[0], [offset])
            result = builder.insert_element(result, builder.load(item), ir.IntType(32)(lane))
        return result

    return _lanes(source, offsets), write


@intrinsic
def scatter(typing: Context, target: types.Type, offsets: types.Type, value: types.Type) -> Intrinsic:
    """`target[offsets[lane]] += value[lane]` for each lane; offsets may repeat."""

    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        for lane, offset in enumerate(cgutils.unpack_tuple(builder, args[1])):
            item = builder.gep(args[0], [offset])
            term = builder.extract_element(args[2], ir.IntType(32)(lane))
            builder.store(builder.fadd(builder.load(item), term), item)
        return context.get_dummy_value()

    return types.void(target, offsets, value), write


@intrinsic
def item_of(typing: Context, value: types.Type, index: types.Type) -> Intrinsic:
    return types.float64(value, types.int64), lambda context, builder, _, args: builder.extract_element(*args)


@intrinsic(prefer_literal=True)
def tail(typing: Context, value: types.Type, start: types.Type) -> Intrinsic:
    """The lanes from `start`, a literal number, moved to the front and followed by zeros."""

    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        picks = ir.VectorType(ir.IntType(32), LANES)([start.literal_value + n for n in range(LANES)])
        return builder.shuffle_vector(args[0], _VECTOR(None), picks)

    return _lanes(value, start), write


@intrinsic
def magnitude(typing: Context, value: types.Type) -> Intrinsic:
    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{LANES}f64"), args
        )

    return _lanes(value), write


@intrinsic
def larger(typing: Context, a: types.Type, b: types.Type) -> Intrinsic:
    """The larger in each lane, or `a` if either is NaN."""
    return _lanes(a, b), lambda context, builder, _, args: builder.select(
        builder.fcmp_ordered("<", *args), *args[::-1]
    )


@intrinsic
def where(typing: Context, a: types.Type, b: types.Type, yes: types.Type, no: types.Type) -> Intrinsic:
    """`yes` in the lanes where a < b, and `no` in the others."""
    return _lanes(a, b, yes, no), lambda context, builder, _, args: builder.select(
        builder.fcmp_ordered("<", *args[:2]), *args[2:]
    )


@intrinsic
def power_of_two(typing: Context, value: types.Type) -> Intrinsic:
    """2 to the whole number that stands in the last bits. That is 0 for -1023, and inf for 1024."""

    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        words = ir.VectorType(ir.IntType(64), LANES)
        exponent = builder.add(builder.bitcast(args[0], words), words([1023] * LANES))
        return builder.bitcast(builder.shl(exponent, words([52] * LANES)), _VECTOR)

    return _lanes(value), write


@intrinsic
def below(typing: Context, a: types.Type, b: types.Type) -> Intrinsic:
    """An integer with a bit for each lane where a < b."""
    return types.int64(a, b), lambda context, builder, _, args: builder.zext(
        builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES)), ir.IntType(64)
    )


@intrinsic
def first_lane(typing: Context, mask: types.Type) -> Intrinsic:
    """The lowest bit that is set."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def inverse_tenth_root(typing: Context, value: types.Type) -> Intrinsic:
    """Of positive numbers, to a few percent: a float's bits, as an integer, are nearly its logarithm."""

    def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
        words = ir.VectorType(ir.IntType(64), LANES)
        high = builder.lshr(builder.bitcast(args[0], words), words([32] * LANES))
        tenth, one = builder.mul(high, words([2**32 // 10] * LANES)), 0x3FF0000000000000
        return builder.bitcast(builder.sub(words([one + one // 10] * LANES), tenth), _VECTOR)

    return _lanes(value), write


def _arithmetic(instruction: str, *operators: Callable[..., object]) -> None:
    @intrinsic
    def apply(typing: Context, a: types.Type, b: types.Type) -> Intrinsic:
        def write(context: BaseContext, builder: Builder, signature: Signature, args: Values) -> ir.Value:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return _lanes(a, b), write

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares it with the lambda's signature
        return (lambda a, b: apply(a, b)) if a == b == _lanes else None

    for function in operators:
        overload(function)(choose)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul)
_arithmetic("fdiv", operator.truediv)
