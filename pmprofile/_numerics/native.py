"""Compiling to C entry points that are cached on disk and can be called by name.

Numba copies a callee into every caller and optimises it again. Calling the solver through a linker
symbol instead means that it is compiled once for all models, and that the graphs which use it stay
small and cacheable.
"""

import ctypes
import logging
import threading
from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from pathlib import Path
from types import FunctionType
from typing import Any
from uuid import uuid4

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, NUMBA_CACHE_PATH, compile_numba_function_src

type Floats = NDArray[np.float64]
type Flags = NDArray[np.bool_]
type Ints = NDArray[np.int64]

FLOATS = types.CPointer(types.float64)
INTS = types.CPointer(types.int64)
#: A model's pointwise code: (task, number of points, states, columns, theta, multipliers, output).
POINTWISE = types.void(types.int64, types.int64, FLOATS, FLOATS, FLOATS, FLOATS, FLOATS)
#: Stands for `Form.nodes` in a function until `export_kernel` fills it in.
NODES: tuple[int, ...] = ()

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}
_log = logging.getLogger("pymc.pmprofile")
_lock = threading.RLock()
_compiled: dict[str, Any] = {}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing and is only called from compiled code."""
    return numba.njit(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """A `kernel` that is pasted into its callers, which spares its callees one more optimisation."""
    return numba.njit(function, inline="always", **_OPTIONS)


@cache
def _source_key() -> str:
    """A hash of all compiled code in this package, because numba's own key sees just one file."""
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py"))]
    marks = (b"@kernel", b"@intrinsic", b"DOMAIN =")
    return sha256(b"".join(text for text in sources if any(mark in text for mark in marks))).hexdigest()


def _export(label: str, key: str | None, define: Callable[[str], Any], signature: Any, news: str) -> Any:
    digest = sha256(f"{_source_key()}{label}{uuid4() if key is None else key}".encode()).hexdigest()[:32]
    symbol = f"pmprofile_{label}_{digest}"
    with _lock:
        if symbol not in _compiled:
            if news and not any(NUMBA_CACHE_PATH.glob(f"*{symbol}*")):
                _log.info(news)
            function = define(symbol)
            CACHED_SRC_FUNCTIONS[function] = digest  # PyTensor's cache folder, under our key
            compiled = numba.cfunc(signature, cache=key is not None, **_OPTIONS)(function)
            compiled.symbol = symbol
            compiled.raw = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(signature.args))(compiled.address)
            llvmlite.binding.add_symbol(symbol, compiled.address)
            _compiled[symbol] = compiled
        return _compiled[symbol]


def export(
    label: str, source: str, signature: Any, scope: dict[str, Any], *, key: str | None = "", news: str = ""
) -> Any:
    """Compile `source`, which defines `entry`, and register it with the linker as `.symbol`.

    `key` must identify whatever `scope` holds from outside this package; with None nothing is kept
    on disk. `news` is logged if the code is not in the disk cache.
    """

    def define(symbol: str) -> Any:
        named = source.replace("def entry(", f"def {symbol}(")
        return compile_numba_function_src(named, symbol, {"__name__": __name__, **scope})

    return _export(label, None if key is None else source + key, define, signature, news)


def export_kernel(function: Any, order: int, n_integers: int, n_arrays: int, news: str = "") -> Any:
    """Export a function for splines of one order, which it reads as the length of `NODES`.

    Its arguments are integers, the layout's integers, and then float arrays.
    """

    def define(symbol: str) -> Any:
        own = FunctionType(function.__code__, function.__globals__ | {"NODES": tuple(range(order))})
        own.__qualname__ = symbol
        return own

    signature = types.void(*[types.int64] * n_integers, INTS, *[FLOATS] * n_arrays)
    return _export(function.__name__, str(order), define, signature, news)


def export_function(function: Any, signature: Any, news: str = "") -> Any:
    """Export a function of a file that has a `kernel`, and is thus in the key."""

    def define(symbol: str) -> Any:
        own = FunctionType(function.__code__, function.__globals__)
        own.__qualname__ = symbol
        return own

    return _export(function.__name__, "", define, signature, news)


class Table:
    """Integers for compiled code to read, with the address in place of each array, which it keeps alive."""

    def __init__(self, items: Sequence[Any]) -> None:
        self._items = [
            np.asarray(item, order="C") if isinstance(item, np.ndarray) else item for item in items
        ]
        numbers = [item.ctypes.data if isinstance(item, np.ndarray) else item for item in self._items]
        self.ints = np.array(numbers, dtype=np.int64)


def address_of(symbol: str) -> Any:
    """A compiled function that returns the address of an exported symbol."""

    @intrinsic
    def address(typingctx: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = ir.FunctionType(ir.VoidType(), [])
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return builder.ptrtoint(function, ir.IntType(64))

        return types.int64(), codegen

    return address


@intrinsic
def call(typingctx: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`. Contiguous arrays are passed as pointers."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            values.append(value)
        prototype = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), codegen


@intrinsic
def pointer(typingctx: Any, base: Any, offset: Any) -> Any:
    """A pointer `offset` items into an array or past a pointer. Indexing it makes no checks."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = args[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [args[1]])

    return types.CPointer(base.dtype)(base, types.int64), codegen


@intrinsic
def aligned(typingctx: Any, base: Any) -> Any:
    """The pointer moved up to the start of a cache line of 64 bytes."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        gap = builder.and_(builder.neg(builder.ptrtoint(args[0], word)), word(63))
        return builder.gep(args[0], [builder.lshr(gap, word(3))])

    return base(base), codegen


@intrinsic
def at_address(typingctx: Any, address: Any, dtype: Any) -> Any:
    """A pointer to items of a NumPy scalar type."""
    kind = types.CPointer(dtype.instance_type)
    return kind(types.int64, dtype), lambda context, builder, _, args: builder.inttoptr(
        args[0], context.get_value_type(kind)
    )


@intrinsic
def view(typingctx: Any, data: Any, shape: Any) -> Any:
    """The C-contiguous array that starts at a pointer."""
    kind = types.Array(data.dtype, len(shape), "C")

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, args[1])
        strides = [
            context.get_constant(types.int64, context.get_abi_sizeof(context.get_data_type(data.dtype)))
        ]
        item = strides[0]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        array = context.make_array(kind)(context, builder)
        populate_array(array, args[0], sizes, strides[: len(sizes)], item, None)
        return array._getvalue()

    return kind(data, shape), codegen


@kernel
def fill(target: Any, count: int, value: float) -> None:
    out = pointer(target, 0)
    for i in range(count):
        out[i] = value


@kernel
def copy(target: Any, source: Any, count: int) -> None:
    out, values = pointer(target, 0), pointer(source, 0)
    for i in range(count):
        out[i] = values[i]


def run(function: Any, *arguments: Any) -> None:
    """Call an exported function from Python, without the GIL. Arrays must be C-contiguous."""
    function.raw(*[a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments])
