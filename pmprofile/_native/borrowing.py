"""All dealings with PyTensor's numba backend: its code for scalar Ops and whole graphs, and ours for it."""

import math
import threading
from collections.abc import Callable
from functools import cache
from hashlib import sha256

import numpy as np
import pytensor
from numba import types
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pmprofile._native import checking
from pmprofile._native.calling import Array
from pmprofile._native.kernels import (
    FLOATS,
    Compiled,
    FloatPointer,
    Kernel,
    address_of,
    call,
    export,
    export_function,
)
from pmprofile._native.releases import relying_on
from pmprofile._warnings import ignoring

with relying_on("pytensor", "numba"):
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
    from pytensor.link.numba.dispatch import basic as backend

#: Calls a kernel with a tuple of arrays, and 0 for each that is left out.
type Invoke = Callable[[tuple[Array | int, ...]], None]

#: PyTensor changes global flags while it compiles, so threads must take turns.
COMPILING = threading.RLock()
#: From here on, the series of trigamma with these Bernoulli numbers is good to 1e-14.
_ASYMPTOTIC, _BERNOULLI = 12.0, (5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6)


def trigamma(inputs: FloatPointer, outputs: FloatPointer) -> None:
    """Numba can call neither SciPy's nor PyTensor's."""
    x, total, series = 1 - inputs[0] if inputs[0] <= 0 else inputs[0], 0.0, 0.0
    while x < _ASYMPTOTIC:
        total, x = total + 1 / (x * x), x + 1
    for number in _BERNOULLI:
        series = (series + number) / (x * x)
    total += (1 + 0.5 / x + series) / x
    if inputs[0] <= 0:  # by reflection
        total = (math.pi / math.sin(math.pi * (inputs[0] - np.rint(inputs[0])))) ** 2 - total
    outputs[0] = total


@cache
def compiled_trigamma() -> Compiled:
    return export_function(trigamma)


def compiled_node(node: Apply, key: str | None) -> Compiled:
    """A scalar node as a C function (inputs, outputs). Without a `key` for its Op it is not kept on disk."""
    with COMPILING, relying_on("pytensor", "numba"):
        function, version = backend.numba_funcify_and_cache_key(node.op, node=node)
    casts = [
        f"inputs[{i}]" if "float" in v.dtype else f"np.{v.dtype.replace('bool', 'bool_')}(inputs[{i}])"
        for i, v in enumerate(node.inputs)
    ]
    targets = ", ".join(f"outputs[{i}]" for i in range(node.nout))
    source = f"def entry(inputs, outputs):\n    {targets} = function({', '.join(casts)})\n"
    whole = version and key and f"{key}{version}{pytensor.__version__}"
    return export("op", source, types.void(FLOATS, FLOATS), {"np": np, "function": function}, key=whole)


def jitted(function: Callable[..., object]) -> tuple[Kernel, str | None]:
    """The numba function inside a PyTensor function, and a key for its code if that can be kept on disk.

    It takes the inputs, and then the values of the shared variables.
    """
    with relying_on("pytensor", "numba"):
        graph = function.vm.jit_fn  # type: ignore[attr-defined]
        key = CACHED_SRC_FUNCTIONS.get(graph.py_func)
    return graph, key and f"{key}{pytensor.__version__}"


def lend[T: Op](
    kind: type[T], parts: Callable[[T], tuple[Compiled, Callable[[Invoke], Kernel], str]]
) -> None:
    """Let Ops of this kind compile with numba.

    `parts` gives an Op's kernel, what makes its function from a way to call that, and a key for the latter.
    The kernel's symbol is a hash of its code, so PyTensor's key changes whenever any code does.
    """

    def in_numba(op: T, node: Apply, **options: object) -> tuple[Kernel, str | None]:
        if checking.ON:  # only Python can note the arrays' sizes and raise a fault
            with ignoring(UserWarning, "Numba will use object mode"):
                return backend.generate_fallback_impl(op, node), None
        kernel, body, key = parts(op)
        entry = address_of(kernel.symbol)

        @backend.numba_njit(inline="always")
        def invoke(arrays: tuple[Array | int, ...]) -> None:
            call(entry(), arrays)

        return backend.numba_njit(body(invoke)), sha256(f"{key} {kernel.symbol}".encode()).hexdigest()

    with relying_on("pytensor"):
        backend.register_funcify_and_cache_key(kind)(in_numba)
