"""Compiling to C entry points that are cached on disk and can be called by name.

Numba copies a callee into every caller and optimises it again. Calling the solver through a linker
symbol instead means that it is compiled once for all models, and that the graphs which use it stay
small and cacheable.
"""

import ctypes
import logging
import os
import pickle
import re
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from types import FunctionType
from typing import Any
from uuid import uuid4

import llvmlite.binding
import numba
import numpy as np
import pytensor
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, NUMBA_CACHE_PATH, compile_numba_function_src

from pmprofile._native.disk import Quota
from pmprofile._types import Ints

FLOATS = types.CPointer(types.float64)
INTS = types.CPointer(types.int64)
#: Stands for `Form.nodes` in a function until `export_kernel` fills it in.
NODES: tuple[int, ...] = ()

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}
_log = logging.getLogger("pymc.pmprofile")
_QUOTA = Quota(".pmprofile_")
_lock = threading.RLock()
_compiled: dict[str, Any] = {}
_apart: list[Callable[..., Any]] = []


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that allocates nothing and is only called from compiled code."""
    return numba.njit(
        function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS, **options
    )


def merged(function: Callable[..., Any]) -> Any:
    """A small `kernel` that LLVM must merge into its callers. That compiles faster than `inlined`."""
    return kernel(function, forceinline=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A `kernel` that is pasted into its callers, which spares its callees one more optimisation."""
    return numba.njit(function, inline="always", **_OPTIONS)


@cache
def _source_key(module: str) -> str:
    """A hash of a module and all that it imports from this package: numba's own key sees just one file."""
    sources, waiting = {}, [module, __name__]
    while waiting:
        if (name := waiting.pop()) not in sources and (
            file := getattr(sys.modules.get(name), "__file__", "")
        ):
            sources[name] = Path(file).read_text(encoding="utf-8")
            for package, names in re.findall(
                r"^from (pmprofile\S*) import (.*)", sources[name], re.MULTILINE
            ):
                waiting += [package, *(f"{package}.{own.strip()}" for own in names.split(","))]
    return sha256("".join(sources[name] for name in sorted(sources)).encode()).hexdigest()


def _symbol(label: str, key: str) -> str:
    return f"pmprofile_{label}_{sha256(key.encode()).hexdigest()[:32]}"


def _stored(symbol: str) -> list[Path]:
    return list(NUMBA_CACHE_PATH.glob(f"*{symbol}*"))


def _compile(function: Any, symbol: str, signature: Any, *, keep: bool) -> Any:
    """A cache that is read-only, full or damaged costs only time."""
    if keep and pytensor.config.numba__cache and (os.access(NUMBA_CACHE_PATH, os.W_OK) or _stored(symbol)):
        CACHED_SRC_FUNCTIONS[function] = symbol[-32:]  # PyTensor's cache folder, under our key
        try:
            compiled = numba.cfunc(signature, cache=True, **_OPTIONS)(function)
            if not compiled.cache_hits:
                _QUOTA.charge(NUMBA_CACHE_PATH, sum(file.stat().st_size for file in _stored(symbol)))
            return compiled
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                for file in _stored(symbol):
                    file.unlink()
    return numba.cfunc(signature, **_OPTIONS)(function)


def _export(label: str, key: str | None, define: Callable[[str], Any], signature: Any, news: str) -> Any:
    symbol = _symbol(label, uuid4().hex if key is None else key)
    with _lock:
        if symbol not in _compiled:
            if news and not _stored(symbol):
                _log.info(news)
            compiled = _compile(define(symbol), symbol, signature, keep=key is not None)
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

    return _export(
        label, None if key is None else _source_key(__name__) + source + key, define, signature, news
    )


def export_kernel(function: Any, order: int, n_integers: int, n_arrays: int, news: str = "") -> Any:
    """Export a function for splines of one order, which it reads as the length of `NODES`.

    Its arguments are integers, the layout's integers, and then float arrays.
    """

    def define(symbol: str) -> Any:
        own = FunctionType(function.__code__, function.__globals__ | {"NODES": tuple(range(order))})
        own.__qualname__ = symbol
        return own

    signature = types.void(*[types.int64] * n_integers, INTS, *[FLOATS] * n_arrays)
    return _export(function.__name__, f"{_source_key(function.__module__)}{order}", define, signature, news)


def export_function(function: Any, signature: Any, news: str = "") -> Any:
    """Export a function of this package."""

    def define(symbol: str) -> Any:
        own = FunctionType(function.__code__, function.__globals__)
        own.__qualname__ = symbol
        return own

    return _export(function.__name__, _source_key(function.__module__), define, signature, news)


def apart(**records: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for kernels that are compiled once and called by name. `compile_apart` must run first.

    Their arguments are as annotated, or `records` by name, or else pointers to floats.
    """
    kinds = {int: types.int64, float: types.float64, bool: types.boolean, None: types.void}

    def decorate(function: Callable[..., Any]) -> Any:
        *arguments, result = (
            numba.from_dtype(records[name]) if name in records else kinds.get(kind, FLOATS)
            for name, kind in function.__annotations__.items()
        )
        _apart.append(partial(export_function, function, result(*arguments)))
        return types.ExternalFunction(
            _symbol(function.__name__, _source_key(function.__module__)), result(*arguments)
        )

    return decorate


def compile_apart(news: str) -> None:
    """`news` is logged if the first is not in the cache on disk."""
    _apart[0](news=news)
    for compile_one in _apart:
        compile_one()


class Table:
    """Integers for compiled code to read, with the address in place of each array, which it keeps alive."""

    def __init__(self, items: Sequence[Any]) -> None:
        self._items = [
            np.asarray(item, order="C") if isinstance(item, np.ndarray) else item for item in items
        ]
        arrays = [item.ints if isinstance(item, Table) else item for item in self._items]
        numbers = [item.ctypes.data if isinstance(item, np.ndarray) else item for item in arrays]
        self.ints: Ints = np.array(numbers, dtype=np.int64)


class Struct:
    """A record for compiled code, with the address in place of each array, which it keeps alive."""

    def __init__(self, dtype: Any, **fields: Any) -> None:
        self.values, self._kept = np.zeros((), dtype), dict[str, Any]()
        self.address = self.values.ctypes.data
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value = np.ascontiguousarray(value)
            self._kept[name] = value
            if isinstance(value, list):  # of records
                self._kept[name] = value, (value := np.array([own.address for own in value], np.int64))
            self.values[name] = (
                value.ctypes.data if isinstance(value, np.ndarray) else getattr(value, "address", value)
            )


def layout(integers: str, reals: str = "") -> Any:
    """The type of a record with these fields. Addresses are integers."""
    return np.dtype(
        [(name, kind) for names, kind in ((integers, "i8"), (reals, "f8")) for name in names.split()]
    )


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


def _from_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.inttoptr(args[0], context.get_value_type(signature.return_type))


@intrinsic
def at_address(typingctx: Any, address: Any, dtype: Any) -> Any:
    """A pointer to items of a NumPy scalar type."""
    kind = types.CPointer(dtype.instance_type)
    return kind(types.int64, dtype), _from_address


@intrinsic
def floats_at(typingctx: Any, address: Any) -> Any:
    return FLOATS(types.int64), _from_address


@intrinsic
def ints_at(typingctx: Any, address: Any) -> Any:
    return INTS(types.int64), _from_address


@intrinsic
def record_at(typingctx: Any, address: Any, dtype: Any) -> Any:
    """The record of a `layout` at an address. Changing it changes that memory."""
    return dtype.dtype(types.int64, dtype), _from_address


@intrinsic
def location(typingctx: Any, base: Any) -> Any:
    """The address of a pointer, a record or an array."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = args[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.ptrtoint(start, ir.IntType(64))

    return types.int64(base), codegen


@intrinsic
def resize(typingctx: Any, address: Any, count: Any) -> Any:
    """C's `realloc`, for `count` floats or integers. Address 0 asks for new memory, and means failure."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, raw = ir.IntType(64), cgutils.voidptr_t
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(raw, [raw, word]), "realloc"
        )
        found = builder.call(function, [builder.inttoptr(args[0], raw), builder.mul(args[1], word(8))])
        return builder.ptrtoint(found, word)

    return types.int64(types.int64, types.int64), codegen


@intrinsic
def release(typingctx: Any, address: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, kind, "free")
        builder.call(function, [builder.inttoptr(args[0], cgutils.voidptr_t)])
        return context.get_dummy_value()

    return types.void(types.int64), codegen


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
