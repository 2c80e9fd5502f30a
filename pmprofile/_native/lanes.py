"""Eight floats as one value, so that kernels work on eight mesh intervals, or eight subjects, at a time.

Their loops are too short, and have too many arrays that might overlap, for numba to
vectorise them itself.
"""

import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from pmprofile._native.pointers import Intrinsic, Values
from pmprofile._native.releases import relying_on

with relying_on("numba"):
    from numba.core import cgutils
    from numba.core.base import BaseContext
    from numba.core.datamodel import DataModelManager
    from numba.core.typing import Context, Signature

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pmprofile.Lanes")


_lanes = LanesType()


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _locate(
    context: BaseContext, builder: ir.IRBuilder, kinds: Sequence[types.Type], base: ir.Value, index: ir.Value
) -> ir.Value:
    """Lanes start at `pointer[index]`, or fill the last axis of `array[index]`."""
    if isinstance(kinds[0], types.CPointer):
        item = builder.gep(base, [index])
    else:
        array = context.make_array(kinds[0])(context, builder, base)
        indices = [*cgutils.unpack_tuple(builder, index), context.get_constant(types.int64, 0)]
        item = cgutils.get_item_pointer(context, builder, kinds[0], array, indices)
    return builder.bitcast(item, _VECTOR.as_pointer())


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    kind = ir.VectorType(value.type, LANES)
    first = builder.insert_element(kind(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def get(typing: Context, base: types.CPointer | types.Array, index: types.Type) -> Intrinsic:
    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return builder.load(_locate(context, builder, signature.args, *args), align=8)

    return _lanes(base, index), codegen


@intrinsic
def put(
    typing: Context, base: types.CPointer | types.Array, index: types.Type, value: LanesType
) -> Intrinsic:
    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        builder.store(args[2], _locate(context, builder, signature.args, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.void(base, index, value), codegen


@intrinsic
def splat(typing: Context, value: types.Float) -> Intrinsic:
    """The same number in every lane."""
    return _lanes(types.float64), lambda context, builder, _, args: _spread(builder, args[0])


@intrinsic
def head(typing: Context, value: LanesType, count: types.Integer) -> Intrinsic:
    """The first `count` lanes, with zeros in the rest."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        lane = ir.VectorType(ir.IntType(64), LANES)(list(range(LANES)))
        keep = builder.icmp_signed("<", lane, _spread(builder, args[1]))
        return builder.select(keep, args[0], _VECTOR(None))

    return _lanes(value, types.int64), codegen


@intrinsic
def total(typing: Context, value: LanesType) -> Intrinsic:
    """The sum over the lanes."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        result = ir.DoubleType()(0.0)
        for lane in range(LANES):
            result = builder.fadd(result, builder.extract_element(args[0], ir.IntType(32)(lane)))
        return result

    return types.float64(value), codegen


@intrinsic
def registers(typing: Context, like: types.BaseTuple) -> Intrinsic:
    """A pointer to lanes for each item of a tuple. Nothing can overlap them, so they stay in registers."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        space = cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, len(like)))
        return builder.bitcast(space, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(like), codegen


@intrinsic
def offsets_at(typing: Context, array: types.Array, start: types.Integer) -> Intrinsic:
    """An integer for each lane, read once."""
    kind = types.UniTuple(types.int64, LANES)

    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        first = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        items = [builder.load(builder.gep(first, [ir.IntType(32)(lane)])) for lane in range(LANES)]
        return context.make_tuple(builder, kind, items)

    return kind(array, types.int64), codegen


@intrinsic
def gather(typing: Context, source: types.CPointer, offsets: types.UniTuple) -> Intrinsic:
    """`source[offsets[lane]]` for each lane, where `source` is a pointer."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        result = _VECTOR(None)
        for lane, offset in enumerate(cgutils.unpack_tuple(builder, args[1])):
            item = builder.gep(args[0], [offset])
            result = builder.insert_element(result, builder.load(item), ir.IntType(32)(lane))
        return result

    return _lanes(source, offsets), codegen


@intrinsic
def scatter(typing: Context, target: types.CPointer, offsets: types.UniTuple, value: LanesType) -> Intrinsic:
    """`target[offsets[lane]] += value[lane]` for each lane; offsets may repeat."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        for lane, offset in enumerate(cgutils.unpack_tuple(builder, args[1])):
            item = builder.gep(args[0], [offset])
            term = builder.extract_element(args[2], ir.IntType(32)(lane))
            builder.store(builder.fadd(builder.load(item), term), item)
        return context.get_dummy_value()

    return types.void(target, offsets, value), codegen


@intrinsic
def item_of(typing: Context, value: LanesType, index: types.Type) -> Intrinsic:
    return types.float64(value, types.int64), lambda context, builder, _, args: builder.extract_element(*args)


@intrinsic(prefer_literal=True)
def tail(typing: Context, value: LanesType, start: types.Integer) -> Intrinsic:
    """The lanes from `start`, a literal number, moved to the front and followed by zeros."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        picks = ir.VectorType(ir.IntType(32), LANES)([start.literal_value + n for n in range(LANES)])
        return builder.shuffle_vector(args[0], _VECTOR(None), picks)

    return _lanes(value, start), codegen


@intrinsic
def magnitude(typing: Context, value: LanesType) -> Intrinsic:
    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{LANES}f64"), args
        )

    return _lanes(value), codegen


@intrinsic
def larger(typing: Context, a: LanesType, b: LanesType) -> Intrinsic:
    """The larger in each lane, or `a` if either is NaN."""
    return _lanes(a, b), lambda context, builder, _, args: builder.select(
        builder.fcmp_ordered("<", *args), *args[::-1]
    )


def _arithmetic(instruction: str, *operators: Callable[..., object]) -> None:
    @intrinsic
    def apply(typing: Context, a: LanesType, b: LanesType) -> Intrinsic:
        def codegen(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
        ) -> ir.Value:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return _lanes(a, b), codegen

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares it with the lambda's signature
        return (lambda a, b: apply(a, b)) if a == b == _lanes else None

    for function in operators:
        overload(function)(choose)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul)
_arithmetic("fdiv", operator.truediv)
