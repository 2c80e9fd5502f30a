"""What PyTensor's numba backend lends: the code of scalar Ops, and whole compiled graphs."""

import math
import threading
from collections.abc import Callable
from functools import cache

import numpy as np
import pytensor
from numba import types
from pytensor.graph.basic import Apply

from pmprofile._native.kernels import FLOATS, Compiled, FloatPointer, Kernel, export, export_function
from pmprofile._native.releases import relying_on

with relying_on("pytensor", "numba"):
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
    from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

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
    with COMPILING:
        function, version = numba_funcify_and_cache_key(node.op, node=node)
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
