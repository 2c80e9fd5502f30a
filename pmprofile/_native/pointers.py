"""Pointers and records inside kernels: their types, and the operations that numba lacks.

Numba calls each function that is marked `intrinsic` with the types of its arguments. It returns the
signature for those, and a function that writes the LLVM instructions.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, SupportsIndex

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmprofile._native import checking
from pmprofile._native.releases import relying_on

with relying_on("numba"):
    from numba.core import cgutils
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature
    from numba.np.arrayobj import populate_array

FLOATS = types.CPointer(types.float64)
INTS = types.CPointer(types.int64)
_WORD = ir.IntType(64)
#: The checked mode has its own `realloc` and `free`.
_HEAP = "pmprofile_" * checking.ON

#: Where some memory or a compiled function lies. 0 stands for none.
type Address = int
type Layout = np.dtype[np.void]
type Values = Sequence[ir.Value]
type Intrinsic = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]]


class FloatPointer(Protocol):
    def __getitem__(self, index: SupportsIndex, /) -> float: ...
    def __setitem__(self, index: SupportsIndex, value: float, /) -> None: ...


class IntPointer(Protocol):
    def __getitem__(self, index: SupportsIndex, /) -> int: ...
    def __setitem__(self, index: SupportsIndex, value: int, /) -> None: ...


class Record:
    """What `record_at` gives: memory whose attributes are the integers and floats of a `layout`."""

    if TYPE_CHECKING:

        def __getattr__(self, field: str) -> Any: ...
        def __setattr__(self, field: str, value: float) -> None: ...


def layout(integers: str, reals: str = "") -> Layout:
    """The type of a record with these fields. Addresses are integers."""
    return np.dtype(
        [(name, kind) for names, kind in ((integers, "i8"), (reals, "f8")) for name in names.split()]
    )


def _start(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> ir.Value:
    """An array as a pointer to its first item, and anything else as it is."""
    return context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value


def _c_function(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Type) -> ir.Function:
    return cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, arguments), name)


def address_of(symbol: str) -> Callable[[], Address]:
    """A function for kernels that returns the address of a linker symbol."""

    @intrinsic
    def address(typing: Context) -> Intrinsic:
        return types.int64(), lambda _, builder, *rest: builder.ptrtoint(
            _c_function(builder, symbol, ir.VoidType()), _WORD
        )

    return address


def through_cell(symbol: str, kind: Signature) -> Callable[..., Any]:
    """A function for kernels that calls the C function whose address is stored at a linker symbol."""

    def write(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        given = zip(cgutils.unpack_tuple(builder, args[0]), signature.args[0], kind.args, strict=True)
        values, returns = [context.cast(builder, *own) for own in given], kind.return_type != types.void
        result = context.get_value_type(kind.return_type) if returns else ir.VoidType()
        prototype = ir.FunctionType(result, [value.type for value in values]).as_pointer()
        if hasattr(builder, "checked"):
            builder.return_after_fault()
        cell = builder.bitcast(_c_function(builder, symbol, ir.VoidType()), prototype.as_pointer())
        value = builder.call(builder.load(cell, align=8), values)
        return value if returns else context.get_dummy_value()

    @intrinsic
    def function(typing: Context, *arguments: types.Type) -> Intrinsic:
        return kind.return_type(types.StarArgTuple.from_types(arguments)), write

    return function


@intrinsic
def call(typing: Context, address: types.Integer, arguments: types.BaseTuple) -> Intrinsic:
    """Call the C function at `address`. Contiguous arrays are passed as pointers."""

    def write(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        given = zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True)
        values = [_start(context, builder, kind, value) for kind, value in given]
        prototype = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        if hasattr(builder, "checked"):
            builder.return_after_fault()
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), write


@intrinsic
def pointer(typing: Context, base: types.CPointer | types.Array, offset: types.Integer) -> Intrinsic:
    """A pointer `offset` items into an array or past a pointer. As in C, it may be just past the end."""

    def write(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        moved = builder.gep(_start(context, builder, base, args[0]), [args[1]])
        return builder.checked(moved, 0) if hasattr(builder, "checked") else moved

    return types.CPointer(base.dtype)(base, types.int64), write


@intrinsic
def aligned(typing: Context, base: types.CPointer) -> Intrinsic:
    """The pointer moved up to the start of a cache line, which is 64 bytes long."""

    def write(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        gap = builder.and_(builder.neg(builder.ptrtoint(args[0], _WORD)), _WORD(64 - 1))
        return builder.gep(args[0], [builder.lshr(gap, _WORD(3))])

    return base(base), write


def _from_address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
) -> ir.Value:
    return builder.inttoptr(args[0], context.get_value_type(signature.return_type))


@intrinsic
def at_address(typing: Context, address: types.Integer, dtype: types.NumberClass) -> Intrinsic:
    """A pointer to items of a NumPy scalar type."""
    return types.CPointer(dtype.instance_type)(types.int64, dtype), _from_address


@intrinsic
def floats_at(typing: Context, address: types.Integer) -> Intrinsic:
    return FLOATS(types.int64), _from_address


@intrinsic
def ints_at(typing: Context, address: types.Integer) -> Intrinsic:
    return INTS(types.int64), _from_address


@intrinsic
def record_at(typing: Context, address: types.Integer, dtype: types.DType) -> Intrinsic:
    """The record of a `layout` at an address. Changing it changes that memory."""
    return dtype.dtype(types.int64, dtype), _from_address


@intrinsic
def location(typing: Context, base: types.CPointer | types.Record | types.Array) -> Intrinsic:
    """The address of a pointer, a record or an array."""
    return types.int64(base), lambda context, builder, _, args: builder.ptrtoint(
        _start(context, builder, base, args[0]), _WORD
    )


@intrinsic
def resize(typing: Context, address: types.Integer, count: types.Integer) -> Intrinsic:
    """C's `realloc`, for `count` floats or integers. Address 0 asks for new memory, and means failure."""

    def write(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        realloc = _c_function(builder, f"{_HEAP}realloc", cgutils.voidptr_t, cgutils.voidptr_t, _WORD)
        old = builder.inttoptr(args[0], cgutils.voidptr_t)
        return builder.ptrtoint(builder.call(realloc, [old, builder.mul(args[1], _WORD(8))]), _WORD)

    return types.int64(types.int64, types.int64), write


@intrinsic
def release(typing: Context, address: types.Integer) -> Intrinsic:
    def write(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        free = _c_function(builder, f"{_HEAP}free", ir.VoidType(), cgutils.voidptr_t)
        builder.call(free, [builder.inttoptr(args[0], cgutils.voidptr_t)])
        return context.get_dummy_value()

    return types.void(types.int64), write


@intrinsic
def view(typing: Context, data: types.CPointer, shape: types.BaseTuple) -> Intrinsic:
    """The C-contiguous array that starts at a pointer."""
    kind = types.Array(data.dtype, len(shape), "C")

    def write(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        sizes = cgutils.unpack_tuple(builder, args[1])
        strides = [item := _WORD(context.get_abi_sizeof(context.get_data_type(data.dtype)))]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        array = context.make_array(kind)(context, builder)
        populate_array(array, args[0], sizes, strides[: len(sizes)], item, None)
        return array._getvalue()

    return kind(data, shape), write
