"""Scalar operations that generated code cannot do itself, as C functions (inputs, outputs) made by numba."""

from functools import cache
from typing import Any

import numpy as np
import pytensor
from numba import types
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

from pmprofile._graph.kept import fingerprint
from pmprofile._graph.quick import COMPILING
from pmprofile._native.kernels import FLOATS, export, export_function

_SIGNATURE = types.void(FLOATS, FLOATS)


def trigamma(inputs: Any, outputs: Any) -> None:
    """For x > 0. Numba can call neither SciPy's nor PyTensor's."""
    x, shifted = inputs[0], 0.0
    while 0 < x < 12:
        shifted, x = shifted + 1 / (x * x), x + 1
    r = 1 / (x * x)
    series = 1 / 6 - r * (1 / 30 - r * (1 / 42 - r * (1 / 30 - r * 5 / 66)))
    outputs[0] = shifted + 1 / x + r / 2 + r / x * series


@cache
def compiled_trigamma() -> Any:
    return export_function(trigamma, _SIGNATURE)


def compiled_node(node: Apply) -> Any:
    """A user's own Op is compiled every time, since its code can change while its name stays."""
    with COMPILING:
        function, key = numba_funcify_and_cache_key(node.op, node=node)
    casts = [
        f"inputs[{i}]" if "float" in v.dtype else f"np.{v.dtype.replace('bool', 'bool_')}(inputs[{i}])"
        for i, v in enumerate(node.inputs)
    ]
    targets = ", ".join(f"outputs[{i}]" for i in range(node.nout))
    source = f"def entry(inputs, outputs):\n    {targets} = function({', '.join(casts)})\n"
    own = key and fingerprint([], {}, node.op, with_source=False)
    return export(
        "op",
        source,
        _SIGNATURE,
        {"np": np, "function": function},
        key=own and f"{own}{key}{pytensor.__version__}",
    )
