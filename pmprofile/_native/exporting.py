"""Compiling to C entry points that are cached on disk and can be called by name.

Numba copies a callee into every caller and optimises it again. Calling the solver through a linker
symbol instead means that it is compiled once for all models, and that the graphs which use it stay
small and cacheable.
"""

import gc
import logging
import os
import pickle
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from types import FunctionType, ModuleType
from uuid import uuid4

import llvmlite.binding
import numba
import numpy as np
import pytensor
from numba import types

from pmprofile._native import ahead, checking
from pmprofile._native.calling import Array, Compiled, handed
from pmprofile._native.disk import Quota
from pmprofile._native.options import OPTIONS, PIPELINE, PLAIN, SHORTCUTS, Kernel
from pmprofile._native.pointers import (
    FLOATS,
    INTS,
    Address,
    IntPointer,
    Layout,
    Signature,
    address_of,
    through_cell,
)
from pmprofile._native.releases import relying_on

with relying_on("pytensor", "numba"):
    from numba.core.ccallback import CFunc
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, NUMBA_CACHE_PATH

#: Stands for `Form.nodes` in a function until `export_kernel` fills it in.
NODES: tuple[int, ...] = ()

_KINDS = {int: types.int64, Address: types.int64, float: types.float64, bool: types.boolean}
_KINDS |= {IntPointer: INTS, None: types.void}
#: The modules that kernels import, but that have no part in their machine code.
_INERT = re.compile(r"pmprofile\.(_types|_native\.(ahead|calling|checking|disk|exporting|jit|releases))")
_KEY_LENGTH = 32
_log = logging.getLogger("pymc.pmprofile")
_QUOTA = Quota(".pmprofile_")
_lock = threading.RLock()
_compiled: dict[str, Compiled] = {}
_apart: dict[str, list[Callable[[str], None]]] = {}


@cache
def _source_key(module: str) -> str:
    """A hash of a module and all that it imports from this package: numba's own key sees just one file."""
    sources, waiting = {}, [module, "pmprofile._native.kernels"]
    while waiting:
        file = getattr(sys.modules.get(name := waiting.pop()), "__file__", "")
        if file and name not in sources and not _INERT.fullmatch(name):
            sources[name] = text = Path(file).read_text(encoding="utf-8")
            for package, names in re.findall(r"^ *from (pmprofile\S*) import (.*)", text, re.MULTILINE):
                waiting += [package, *(f"{package}.{own.strip()}" for own in names.split(","))]
    return sha256("".join(sources[name] for name in sorted(sources)).encode()).hexdigest()


def _symbol(label: str, key: str, signature: Signature) -> str:
    digest = sha256(f"{key} {signature} {checking.ON}".encode()).hexdigest()
    return f"pmprofile_{label}_{digest[:_KEY_LENGTH]}"


def _stored(symbol: str) -> list[Path]:
    return list(NUMBA_CACHE_PATH.glob(f"*{symbol}*"))


def _can_store() -> bool:
    return pytensor.config.numba__cache and os.access(NUMBA_CACHE_PATH, os.W_OK)


def _compile(
    function: Kernel, symbol: str, cfunc: Callable[..., Callable[[Kernel], CFunc]], *, keep: bool
) -> CFunc:
    """A cache that is read-only, full or damaged costs only time."""
    if keep and (_can_store() or (pytensor.config.numba__cache and _stored(symbol))):
        CACHED_SRC_FUNCTIONS[function] = symbol[-_KEY_LENGTH:]  # PyTensor's cache folder, under our key
        try:
            compiled = cfunc(cache=True)(function)
            if not compiled.cache_hits:
                _QUOTA.charge(NUMBA_CACHE_PATH, sum(file.stat().st_size for file in _stored(symbol)))
            return compiled
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                for file in _stored(symbol):
                    file.unlink()
    return cfunc()(function)


@contextmanager
def _no_collection() -> Iterator[None]:
    """Numba makes millions of objects that live on. Looking through them for garbage takes seconds."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _export(
    function: Kernel, label: str, key: str | None, signature: Signature, news: str, **options: object
) -> Compiled:
    symbol = _symbol(label, uuid4().hex if key is None else key, signature)
    with _lock, ExitStack() as stack:
        if symbol not in _compiled and not _stored(symbol):
            if news:
                _log.info(news)
            if options and _can_store() and not checking.ON:
                stack.enter_context(
                    ahead.taking_turns(NUMBA_CACHE_PATH / f"{label}.{symbol[-_KEY_LENGTH:]}.lock")
                )
        if symbol not in _compiled:
            if checking.ON:
                checking.link()
            own = FunctionType(function.__code__, function.__globals__)
            own.__qualname__ = symbol
            cfunc = partial(numba.cfunc, signature, **OPTIONS, **options)
            with _no_collection(), SHORTCUTS() if options else nullcontext():
                code = _compile(own, symbol, cfunc, keep=key is not None)
            llvmlite.binding.add_symbol(symbol, code.address)
            _compiled[symbol] = Compiled(code, code.address, len(signature.args), symbol)
        return _compiled[symbol]


def export(
    label: str, source: str, signature: Signature, scope: Mapping[str, object], *, key: str | None = "",
    news: str = "",
) -> Compiled:  # fmt: skip
    """Compile `source`, which defines `entry`. The checked mode does not reach it.

    `key` must identify whatever `scope` holds from outside this package; with None nothing is kept
    on disk. `news` is logged if the code is not in the disk cache.
    """
    defined: dict[str, Kernel] = {}
    exec(source, {"__name__": __name__, **scope}, defined)
    whole = None if key is None else _source_key(__name__) + source + key
    return _export(defined["entry"], label, whole, signature, news)


def _annotated(function: Kernel, records: Mapping[str, Layout]) -> Signature:
    """Arguments are `records` by name, or as annotated, or else pointers to floats."""
    *arguments, result = (
        numba.from_dtype(records[name]) if name in records else _KINDS.get(kind, FLOATS)
        for name, kind in function.__annotations__.items()
    )
    return result(*arguments)


def export_function(
    function: Kernel,
    signature: Signature | None = None,
    news: str = "",
    *,
    plain: bool = False,
    **constants: object,
) -> Compiled:
    """Export a kernel, by default with the signature that it is annotated with.

    `constants` take the place of the global variables of those names. With `plain`, loops are neither
    unrolled nor vectorised, which compiles faster.
    """
    signature, key = signature or _annotated(function, {}), _source_key(function.__module__)
    own = FunctionType(function.__code__, function.__globals__ | constants)
    options = PIPELINE | (PLAIN if plain else {}) | {"_nrt": False}
    with relying_on("numba", "llvmlite", "pytensor"):
        return _export(own, function.__name__, f"{key}{constants or ''}", signature, news, **options)


def export_kernel(function: Kernel, order: int, n_integers: int, n_arrays: int, news: str = "") -> Compiled:
    """Export a function for splines of one order, which it reads as the length of `NODES`.

    Its arguments are integers, the layout's integers, and then float arrays.
    """
    signature = types.void(*[types.int64] * n_integers, INTS, *[FLOATS] * n_arrays)
    return export_function(function, signature, news, NODES=tuple(range(order)))


def apart(*, plain: bool, **records: Layout) -> Callable[[Kernel], Kernel]:
    """A decorator for kernels that are compiled once, and called through a cell that holds their address.

    Their callers can be compiled without them, but `compile_apart` must run before they are called. Their
    arguments are as annotated. `records` gives the layout of each `Record`, by the argument's name.
    """

    def decorate(function: Kernel) -> Kernel:
        signature, cell = _annotated(function, records), np.zeros(1, np.int64)

        def link(news: str) -> None:
            cell[0] = export_function(function, signature, news, plain=plain).address

        _apart.setdefault(function.__module__, []).append(link)
        symbol = f"{function.__module__}.{function.__name__}".replace(".", "_")
        llvmlite.binding.add_symbol(symbol, cell.ctypes.data)
        return through_cell(symbol, signature)

    return decorate


def compile_apart(modules: Iterable[ModuleType], news: str = "") -> None:
    """Compile the kernels of these modules that are `apart`. `news` is logged if the first is not on disk."""
    with _no_collection():
        for index, link in enumerate(link for module in modules for link in _apart[module.__name__]):
            link("" if index else news)


def share(symbol: str, array: Array) -> Callable[[], Address]:
    """A function for kernels that returns the address of a global array, in whatever process they run."""
    llvmlite.binding.add_symbol(symbol, handed(array))
    return address_of(symbol)
