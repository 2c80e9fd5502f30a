"""An Op that runs a list of scalar steps. Numba compiles it once for all lists, and not for each model."""

from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pmprofile._native.releases import relying_on
from pmprofile._types import Floats, Ints, Tensor

with relying_on("pytensor", "numba"):
    from pytensor.link.numba.dispatch import basic as backend

#: What each operation makes of its arguments a, b and c. The most frequent come first.
OPERATIONS = {
    "mul": "a * b", "add": "a + b", "div": "a / b", "select": "b if a else work[steps[i, 3]]",
    "lt": "a < b", "gt": "a > b", "le": "a <= b", "ge": "a >= b", "eq": "a == b", "ne": "a != b",
    "max": "np.maximum(a, b)", "min": "np.minimum(a, b)", "pow": "a**b", "fabs": "abs(a)",
    **{name: f"np.{name}(a)" for name in ("exp", "log", "log1p", "sqrt")},
}  # fmt: skip
_CASES = "".join(
    f"\n        {'el' * bool(number)}if kind == {number}:\n            work[at + i] = {formula}"
    for number, formula in enumerate(OPERATIONS.values())
)
_HELPERS = f"""
@jit
def run(steps, work, at):
    for i in range(len(steps)):
        kind, a, b = steps[i, 0], work[steps[i, 1]], work[steps[i, 2]]{_CASES}

@jit
def load(work, at, array):
    for value in array.flat:
        work[at] = value
        at += 1
    return at

@jit
def store(work, places, at, array):
    items = array.flat
    for i in range(array.size):
        items[i] = work[places[at + i]]
    return at + array.size
"""


_JIT = backend.numba_njit(fastmath=False, error_model="numpy")


def _plain[T](function: T) -> T:
    return function


@cache
def _helpers(jit: Callable[..., object]) -> dict[str, object]:
    scope: dict[str, object] = {"np": np, "jit": jit, "__name__": __name__}
    exec(_HELPERS, scope)
    return scope


class Interpreted(Op):
    """(steps, places, sizes, numbers, *inputs) -> arrays of the given types.

    A work array holds the `numbers`, then the items of the inputs, and then the result of each step. A step
    is an index of `OPERATIONS` and the places of three arguments. `places` has those of the outputs' items,
    and `sizes` the length of the work array and then the outputs' shapes.
    """

    __props__ = ("types",)

    def __init__(self, types: Sequence[pt.TensorType]) -> None:
        self.types = tuple(types)

    def __str__(self) -> str:
        return "Interpreted"

    def make_node(self, *inputs: Tensor | Floats | Ints) -> Apply:
        return Apply(self, [pt.as_tensor(own) for own in inputs], [own() for own in self.types])

    def source(self, node: Apply) -> str:
        names = [f"input{i}" for i in range(node.nin - 4)]
        lines = ["work = np.empty(sizes[0])", "at = load(work, 0, numbers)"]
        for name, own in zip(names, node.inputs[4:], strict=True):
            # Numba's `flat` reads from nowhere if an array has no axes and is not known to be contiguous.
            lines.append(f"at = load(work, at, {name})" if own.ndim else f"work[at] = {name}.item(); at += 1")
        lines += ["run(steps, work, at)", "at = 0"]
        axes = iter(range(1, 1 + sum(own.ndim for own in self.types)))
        for i, own in enumerate(self.types):
            shape = "".join(f"sizes[{next(axes)}], " for _ in range(own.ndim))
            lines.append(f"output{i} = np.empty(({shape}), np.{own.dtype.replace('bool', 'bool_')})")
            lines.append(f"at = store(work, places, at, output{i})")
        lines.append(f"return {', '.join(f'output{i}' for i in range(node.nout))}")
        head = f"@jit\ndef interpreted(steps, places, sizes, numbers, {', '.join(names)}):"
        return "\n    ".join([head, *lines])

    def function(self, node: Apply, jit: Callable[..., object]) -> Callable[..., object]:
        scope = dict(_helpers(jit))
        exec(self.source(node), scope)
        return scope["interpreted"]  # type: ignore[return-value]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list[list[object]]) -> None:
        with np.errstate(all="ignore"):
            outputs = self.function(node, _plain)(*inputs)
        for cell, value in zip(
            output_storage, outputs if isinstance(outputs, tuple) else [outputs], strict=True
        ):
            cell[0] = value


def _in_numba(op: Interpreted, node: Apply, **options: object) -> tuple[Callable[..., object], str]:
    return op.function(node, _JIT), sha256(op.source(node).encode() + Path(__file__).read_bytes()).hexdigest()


with relying_on("pytensor"):
    backend.register_funcify_and_cache_key(Interpreted)(_in_numba)
