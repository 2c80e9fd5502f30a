"""Graphs on placeholders as terms, with their sparse derivatives. PyTensor takes every derivative."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import pullback
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot, Prod

from pmprofile._graph.code import Module
from pmprofile._graph.lowering import LEAST_LOOPED, Lowering, leaves, scalars
from pmprofile._graph.quick import NO_DERIVATIVE
from pmprofile._graph.scalars import Algebra, Scalar
from pmprofile._graph.tracing import rebuilt
from pmprofile._types import Ints

#: The nonzero entries of a matrix, by (row, column).
type Sparse = dict[tuple[int, int], Scalar]


@dataclass(frozen=True)
class Source:
    """Where a placeholder's items are: in an array such as `x`, `theta` or `columns`, from `start` on."""

    array: str
    start: int
    shape: tuple[int, ...] = ()
    varies: bool = False  # whether derivatives are wanted

    @property
    def items(self) -> range:
        return range(self.start, self.start + math.prod(self.shape))


def pattern(entries: Any) -> Ints:
    return np.array(list(entries), dtype=np.int64).reshape(-1, 2)


def _factored(matrix: Any, right: Any) -> Any:
    """matrix @ right, with sums and scalings taken out of the matrix, so that what is left can be a loop."""
    op = getattr(matrix.owner and matrix.owner.op, "scalar_op", None)
    parts = matrix.owner.inputs if matrix.owner and isinstance(matrix.owner.op, Elemwise) else []
    whole = [part for part in parts if not any(part.type.broadcastable)]
    if isinstance(op, ps.Add | ps.Sub) and len(whole) == len(parts):
        return matrix.owner.op(*(_factored(part, right) for part in parts))
    if len(whole) != 1 or not (
        isinstance(op, ps.Mul) or (isinstance(op, ps.TrueDiv) and whole[0] is parts[0])
    ):
        return pt.dot(matrix, right)
    factors = [part if isinstance(op, ps.Mul) else 1 / part for part in parts if part is not whole[0]]
    inner = pt.mul(right, 1.0, *(own.T for own in factors if not own.type.broadcastable[1]))
    return pt.mul(_factored(whole[0], inner), 1.0, *(own for own in factors if own.type.broadcastable[1]))


class Builder:
    """Lowers graphs into one `Module`."""

    def __init__(self, sources: Mapping[Variable, Source], most_terms: float = math.inf) -> None:
        self.sources, self.algebra = dict[Variable, Source](), Algebra(most_terms)
        self.lower, self.module = Lowering(self.algebra, {}), Module(self.algebra)
        for variable, source in sources.items():
            self.place(variable, source)

    def place(self, variable: Variable, source: Source) -> Any:
        self.sources[variable] = source
        self.lower.values[variable] = leaves(source.array, source.start, source.shape, self.algebra)
        return variable

    def new(self, source: Source) -> Any:
        """A placeholder for this source."""
        return self.place(pt.tensor(dtype="float64", shape=source.shape), source)

    def terms(self, graph: Variable) -> list[Scalar]:
        return scalars(self.lower([graph])[0])

    def shape(self, graph: Variable) -> tuple[int, ...]:
        return np.shape(self.lower([graph])[0])

    def varying(self, array: str) -> list[Variable]:
        """The placeholders in an array that need derivatives, in order."""
        own = [v for v, s in self.sources.items() if s.array == array and s.varies]
        return sorted(own, key=lambda variable: self.sources[variable].start)

    def items(self, variables: Sequence[Variable]) -> Ints:
        return np.array([i for v in variables for i in self.sources[v].items], dtype=np.int64)

    def gradient(self, value: Any, wrt: Sequence[Variable], seed: Any = None) -> Any:
        """seed . d value / d wrt, as one vector."""
        read = set(ancestors([value]))
        used = [variable for variable in wrt if variable in read]
        try:
            seed = pt.ones_like(value) if seed is None else seed
            found: Any = pullback(value, used, seed, disconnected_inputs="ignore") if used else []
        except NO_DERIVATIVE as error:
            raise NotImplementedError(
                "`rhs` and each series must be differentiable, twice at a finite lambda, but PyTensor lacks "
                f"a derivative. Write that part another way, or fix the variable concerned. ({error})"
            ) from error
        parts = dict(zip(used, found, strict=True))
        pieces = [parts[v].ravel() if v in parts else np.zeros(len(self.sources[v].items)) for v in wrt]
        return pt.as_tensor(pt.concatenate(pieces)) if pieces else pt.zeros(0)

    def pulled_back(self, graph: Any, wrt: Sequence[Variable], array: str = "seed") -> Any:
        """`gradient`, with the leaves of `array` as the seed."""
        return self.gradient(graph, wrt, self.new(Source(array, 0, self.shape(graph))))

    def entries(self, pulled_back: Sequence[Scalar], array: str = "seed") -> Sparse:
        """The Jacobian behind a gradient from `pulled_back`, row after row."""
        columns = self.algebra.coefficients(pulled_back, array)
        found = {(i, j): value for j, column in enumerate(columns) for i, value in column.items()}
        return {key: found[key] for key in sorted(found)}

    def jacobian(self, graph: Any, wrt: Sequence[Variable]) -> Sparse:
        return self.entries(self.terms(self.pulled_back(graph, wrt, "unit")), "unit")

    def prepared(self, graph: Variable) -> Any:
        """The graph with its inner graphs opened, its `prod` as multiplications, of which PyTensor has
        second derivatives, and its large matrices plain."""

        def change(node: Apply, inputs: list[Any]) -> Any:
            op = getattr(node.op, "core_op", node.op)
            if type(node.op) is OpFromGraph and node.nout == 1:
                opened = clone_replace(op.inner_outputs[0], dict(zip(op.inner_inputs, inputs, strict=True)))
                return self.prepared(opened)
            if isinstance(op, Dot) and inputs[0].ndim == inputs[1].ndim == 2:
                large = inputs[0].owner and math.prod(self.shape(node.inputs[0])) >= LEAST_LOOPED
                return _factored(*inputs) if large else None
            if not isinstance(op, Prod):
                return None
            shape = self.shape(node.inputs[0])
            axes = list(range(len(shape)) if op.axis is None else op.axis)
            factors = pt.moveaxis(inputs[0], axes, range(len(axes)))
            return pt.mul(1.0, *(factors[index] for index in np.ndindex(*(shape[axis] for axis in axes))))

        return rebuilt([graph], change)[0]
