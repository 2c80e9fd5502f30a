"""Graphs on placeholders as terms, with their sparse derivatives. PyTensor takes every derivative."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import pullback
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot, Prod

from pmprofile._graph.quick import NO_DERIVATIVE, scalar_kind, stabilised
from pmprofile._graph.terms.code import Module
from pmprofile._graph.terms.lowering import LEAST_LOOPED, Lowering, leaves, scalars
from pmprofile._graph.terms.scalars import Algebra, Scalar
from pmprofile._graph.tracing import rebuilt
from pmprofile._types import Ints, Tensor

NOT_DIFFERENTIABLE = (
    "`rhs` and each series must be differentiable, twice at a finite lambda, but PyTensor lacks "
    "a derivative. Write that part another way, or fix the variable concerned."
)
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


def pattern(entries: Iterable[tuple[int, int]]) -> Ints:
    return np.array(list(entries), dtype=np.int64).reshape(-1, 2)


def _factored(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix @ right, with sums and scalings taken out of the matrix, so that what is left can be a loop."""
    kind, parts = scalar_kind(matrix), matrix.owner_op_and_inputs[1:]
    if kind is ps.TrueDiv and any(parts[1].type.broadcastable):
        return _factored(parts[0] * (1 / parts[1]), right)
    whole = [part for part in parts if kind and not any(part.type.broadcastable)]
    if kind in (ps.Add, ps.Sub) and len(whole) == len(parts):
        return matrix.owner.op(*map(partial(_factored, right=right), parts))
    return _scaled(whole[0], parts, right) if kind is ps.Mul and len(whole) == 1 else pt.dot(matrix, right)


def _scaled(matrix: Tensor, parts: Sequence[Tensor], right: Tensor) -> Tensor:
    """The product of `parts`, which are a matrix and factors of its rows or columns, @ right."""
    of_rows = [own for own in parts if own.type.broadcastable[1]]
    of_columns = [own.T for own in parts if own is not matrix and own not in of_rows]
    return pt.mul(_factored(matrix, pt.mul(right, 1.0, *of_columns)), 1.0, *of_rows)


class Builder:
    """Lowers graphs into one `Module`."""

    def __init__(self, sources: Mapping[Variable, Source], most_terms: float = math.inf) -> None:
        self.sources, self.algebra = dict[Variable, Source](), Algebra(most_terms)
        self.lower, self.module = Lowering(self.algebra, {}), Module(self.algebra)
        for variable, source in sources.items():
            self.place(variable, source)

    def place(self, variable: Variable, source: Source) -> Tensor:
        self.sources[variable] = source
        self.lower.values[variable] = leaves(source.array, source.start, source.shape, self.algebra)
        return variable

    def new(self, source: Source) -> Tensor:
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

    def gradient(self, value: Tensor, wrt: Sequence[Variable], seed: Tensor | None = None) -> Tensor:
        """seed . d value / d wrt, as one vector."""
        read = set(ancestors([value]))
        used = [variable for variable in wrt if variable in read]
        try:
            seed = pt.ones_like(value) if seed is None else seed
            found = pullback(value, used, seed, disconnected_inputs="ignore") if used else []
        except NO_DERIVATIVE as error:
            raise NotImplementedError(f"{NOT_DIFFERENTIABLE} ({error})") from error
        self.lower.derived |= set(ancestors(found, blockers=read)) - read
        parts = dict(zip(used, found, strict=True))
        pieces = [parts[v].ravel() if v in parts else np.zeros(len(self.sources[v].items)) for v in wrt]
        return pt.as_tensor(pt.concatenate(pieces)) if pieces else pt.zeros(0)

    def pulled_back(self, graph: Tensor, wrt: Sequence[Variable], array: str = "seed") -> Tensor:
        """`gradient`, with the leaves of `array` as the seed."""
        return self.gradient(graph, wrt, self.new(Source(array, 0, self.shape(graph))))

    def entries(self, pulled_back: Sequence[Scalar], array: str = "seed") -> Sparse:
        """The Jacobian behind a gradient from `pulled_back`, row after row."""
        columns = self.algebra.coefficients(pulled_back, array)
        found = {(i, j): value for j, column in enumerate(columns) for i, value in column.items()}
        return {key: found[key] for key in sorted(found)}

    def jacobian(self, graph: Tensor, wrt: Sequence[Variable]) -> Sparse:
        return self.entries(self.terms(self.pulled_back(graph, wrt, "unit")), "unit")

    def prepared(self, graph: Tensor, rewrite: Callable[[Tensor], Tensor] = stabilised) -> Tensor:
        """The graph rewritten, with its inner graphs opened, its `prod` as multiplications, of which
        PyTensor has second derivatives, and its large matrices plain."""

        def change(node: Apply, inputs: list[Tensor]) -> Tensor | None:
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

        return rebuilt([rewrite(graph)], change)[0]
