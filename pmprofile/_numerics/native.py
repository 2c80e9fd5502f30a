"""Compiling to C entry points that are cached on disk and can be called by name.

Numba copies a callee into every caller and optimises it again. Calling the solver through a linker
symbol instead means that it is compiled once for all models, and that the graphs which use it stay
small and cacheable.
"""

import ctypes
import logging
import threading
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray
from pytensor.link.numba.cache import NUMBA_CACHE_PATH, compile_numba_function_src

type Floats = NDArray[np.float64]
type Flags = NDArray[np.bool_]
type Ints = NDArray[np.int64]

FLOATS = types.CPointer(types.float64)
INTS = types.CPointer(types.int64)
#: A model's pointwise code: (task, number of points, states, columns, theta, multipliers, output).
POINTWISE = types.void(types.int64, types.int64, FLOATS, FLOATS, FLOATS, FLOATS, FLOATS)

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}
_log = logging.getLogger("pymc.pmprofile")
_lock = threading.RLock()
_compiled: dict[str, Any] = {}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing and is only called from compiled code."""
    return numba.njit(
        function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
    )


@cache
def source_key() -> str:
    """A hash of all numerical code, because numba's own cache key sees just one file."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def export(
    label: str, source: str, signature: Any, scope: dict[str, Any], *, key: str = "", news: str = ""
) -> Any:
    """Compile `source`, which defines `entry`, and register it with the linker as `.symbol`.

    `key` must identify whatever `scope` holds from outside this package. `news` is logged if the
    code is not in the disk cache.
    """
    digest = sha256(f"{source_key()}{source}{key}".encode()).hexdigest()[:32]
    symbol = f"pmprofile_{label}_{digest}"
    with _lock:
        if symbol not in _compiled:
            if news and not any(NUMBA_CACHE_PATH.glob(f"*{symbol}*")):
                _log.info(news)
            function = compile_numba_function_src(
                source.replace("def entry(", f"def {symbol}("),
                symbol,
                {"__name__": __name__, **scope},
                cache_key=digest,
            )
            compiled = numba.cfunc(signature, cache=True, **_OPTIONS)(function)
            compiled.symbol = symbol
            llvmlite.binding.add_symbol(symbol, compiled.address)
            _compiled[symbol] = compiled
        return _compiled[symbol]


def export_kernel(function: Any, n_integers: int, n_arrays: int, news: str = "") -> Any:
    """Export a kernel whose arguments are integers, the layout's integers, then float arrays."""
    names = ", ".join(f"a{i}" for i in range(n_integers + 1 + n_arrays))
    signature = types.void(*[types.int64] * n_integers, INTS, *[FLOATS] * n_arrays)
    source = f"def entry({names}):\n    function({names})\n"
    return export(function.__name__, source, signature, {"function": function}, news=news)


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
def view(typingctx: Any, data: Any, shape: Any) -> Any:
    """The C-contiguous array that starts at a pointer."""
    kind = types.Array(data.dtype, len(shape), "C")

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, args[1])
        strides = [context.get_constant(types.int64, 8)]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        array = context.make_array(kind)(context, builder)
        populate_array(array, args[0], sizes, strides, strides[-1], None)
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
    if not hasattr(function, "raw"):
        function.raw = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(arguments))(function.address)
    function.raw(*[a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments])
