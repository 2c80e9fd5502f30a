"""Graphs of a model's free values as compiled straight-line code, with sparse derivatives.

That is ready, and runs, many times sooner than a PyTensor function.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmprofile._graph.quick import NO_DERIVATIVE
from pmprofile._graph.terms.builder import Builder, Source, pattern
from pmprofile._graph.terms.code import Code, Stride
from pmprofile._graph.terms.scalars import Scalar, Term
from pmprofile._native.kernels import Compiled, run
from pmprofile._types import Floats, Ints, Tensor

#: Beyond this many terms, writing a graph out takes longer than evaluating it in NumPy ever will.
_MOST_TERMS = 150_000
#: LLVM takes a third of a second to optimise code with this many outputs, and the square of that for more.
_MOST_OPTIMISED = 250


@dataclass(frozen=True, eq=False)
class Unrolled:
    """A function of flattened inputs that gives arrays, and then the entries `pattern` of a Jacobian.

    The code writes each distinct value that varies once. `index` puts those, and then `constants`, in place.
    """

    code: Code
    n_inputs: int
    shapes: list[tuple[int, ...]]
    dtypes: list[str]
    pattern: Ints
    index: Ints
    n_varying: int
    constants: Floats

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "function"}

    @cached_property
    def function(self) -> Compiled:
        """(count, inputs, varying values), with both arrays by point."""
        return self.code.compiled().function("evaluate", 3)

    def at_each(self, points: Floats) -> list[np.ndarray]:
        """The arrays, and the Jacobian's entries, by point."""
        values = np.empty((len(points), self.n_varying + self.constants.size))
        values[:, self.n_varying :] = self.constants
        run(self.function, len(points), np.ascontiguousarray(points, dtype=float), values)
        flat, result, start = values[:, self.index], [], 0
        with np.errstate(invalid="ignore"):
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
                part = flat[:, start : (start := start + math.prod(shape))]
                result.append(part.reshape(len(points), *shape).astype(dtype, copy=False))
        return [*result, flat[:, start:]]

    def __call__(self, *inputs: ArrayLike) -> list[np.ndarray]:
        flat = np.concatenate([np.ravel(own) for own in inputs]) if len(inputs) != 1 else np.ravel(inputs[0])
        return [own[0, ...] for own in self.at_each(flat[None])]


def unrolled(
    inputs: Mapping[Variable, tuple[int, ...]], outputs: Sequence[Tensor], wrt: Variable | None = None,
    polish: Callable[[Tensor], Tensor] = lambda graph: graph,
) -> Unrolled | None:  # fmt: skip
    """A function of `inputs`, whose shapes are given, or None if the graph is too large or unusual.

    With `wrt`, it has the Jacobian of the last output, a vector. `polish` is applied to that derivative.
    """
    if any(isinstance(v, SharedVariable) for v in ancestors(outputs, blockers=inputs)):
        return None
    starts = np.cumsum([0, *(int(np.prod(shape)) for shape in inputs.values())]).tolist()
    sources = {
        v: Source("z", start, shape) for (v, shape), start in zip(inputs.items(), starts, strict=False)
    }
    try:
        builder = Builder(sources, _MOST_TERMS)
        values: list[Scalar] = [term for output in outputs for term in builder.terms(output)]
        entries = (
            {}
            if wrt is None
            else builder.entries(builder.terms(polish(builder.pulled_back(outputs[-1], [wrt]))))
        )
    except NO_DERIVATIVE:
        return None
    values += entries.values()
    varying = list(dict.fromkeys(value for value in values if isinstance(value, Term)))
    constants = list(dict.fromkeys(value for value in values if not isinstance(value, Term)))
    places = {value: position for position, value in enumerate([*varying, *constants])}
    strides = {"z": Stride(starts[-1]), "out": Stride(len(places))}
    signature, small = "i64 %count, ptr %z, ptr noalias %out", len(varying) <= _MOST_OPTIMISED
    builder.module.add("evaluate", signature, {"out": varying}, strides, optimise=small)
    return Unrolled(
        builder.module.code(),
        starts[-1],
        [builder.shape(output) for output in outputs],
        [output.dtype for output in outputs],
        pattern(entries),
        np.array([places[v] for v in values], np.int64),
        len(varying),
        np.array(constants, dtype=float),
    )
