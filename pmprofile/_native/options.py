"""How numba compiles kernels."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numba

from pmprofile._native import checking
from pmprofile._native.releases import is_tested

#: A function that only compiled code can call.
type Kernel = Callable[..., Any]

OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}
#: Options for kernels, and those in their place for an entry point whose loops are not worth unrolling.
PIPELINE: dict[str, object] = {}
PLAIN: dict[str, object] = {}
SHORTCUTS: Callable[[], AbstractContextManager[None]] = nullcontext
if checking.ON:
    from pmprofile._native.compiler.instrumenting import CheckingCompiler

    PIPELINE = {"pipeline_class": CheckingCompiler, "boundscheck": True}
elif is_tested("numba"):  # any other release is left to compile in its own way
    from pmprofile._native.compiler import shortcuts
    from pmprofile._native.compiler.pipeline import KernelCompiler, PlainCompiler

    PIPELINE, PLAIN = {"pipeline_class": KernelCompiler}, {"pipeline_class": PlainCompiler}
    SHORTCUTS = shortcuts.shortcuts
_BARE = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Kernel) -> Kernel:
    """Compile a function that makes no arrays and is only called from compiled code."""
    return numba.njit(function, **_BARE, **OPTIONS, **PIPELINE)


def merged(function: Kernel) -> Kernel:
    """A small `kernel` that LLVM must merge into its callers. That compiles faster than `inlined`."""
    return numba.njit(function, forceinline=True, **_BARE, **OPTIONS, **PIPELINE)


def inlined(function: Kernel) -> Kernel:
    """A `kernel` that is pasted into its callers, which spares its callees one more optimisation."""
    return numba.njit(function, inline="always", **OPTIONS)
