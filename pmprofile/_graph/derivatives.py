"""Graphs of one vector z as NumPy functions with their derivatives, made the cheapest way that works."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import pushforward_through_pullback
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort

from pmprofile._graph.kept import kept
from pmprofile._graph.quick import NO_DERIVATIVE, quick_function, tidied
from pmprofile._graph.unrolled import Unrolled, unrolled
from pmprofile._types import Flags, Floats, Ints, Tensor

#: With more free values than this, simplifying a derivative's graph takes PyTensor many seconds.
_MOST_TIDIED = 60


def uses_solution(*graphs: Variable, blockers: Iterable[Variable] | None = None) -> bool:
    return any(hasattr(node.op, "problem") for node in toposort(graphs, blockers=blockers))


@dataclass(frozen=True, eq=False)
class Entries:
    """A sparse matrix. SciPy's would take longer to make than a small model takes to solve."""

    rows: Ints
    columns: Ints
    values: Floats

    def dense(self, *shape: int) -> Floats:
        matrix = np.zeros(shape)
        matrix[self.rows, self.columns] = self.values
        return matrix


@dataclass(frozen=True, eq=False)
class Differentiated:
    """A function of z that gives some arrays, and then the `Entries` of the last one's Jacobian."""

    function: Unrolled | Callable[..., list[Any]]

    def __call__(self, z: Floats) -> list[Any]:
        *arrays, last = self.function(z)
        if isinstance(self.function, Unrolled):
            rows, columns = self.function.pattern.T
            return [*arrays, Entries(rows, columns, last)]
        rows, columns = np.nonzero(last)
        return [*arrays, Entries(rows, columns, last[rows, columns])]


def evaluator(
    inputs: Mapping[Variable, tuple[int, ...]], outputs: Sequence[Tensor]
) -> Callable[..., list[Any]]:
    """A function that gives the outputs, and may give more after them."""
    found = (
        None
        if uses_solution(*outputs)
        else kept("values", outputs, inputs, lambda: unrolled(inputs, outputs))
    )
    return found or quick_function(list(inputs), outputs)


@dataclass(frozen=True, eq=False)
class Derivatives:
    """`unitless` marks the items of z that have no scale of their own."""

    z: Tensor
    unitless: Flags

    def first(self, vector: Tensor) -> Differentiated:
        """z -> the vector and its Jacobian."""
        return self._function("first", vector, lambda graph: [graph])

    def second(self, value: Tensor) -> Differentiated:
        """z -> the value, its gradient and its Hessian."""
        return self._function("second", value, lambda graph: [graph, self.gradient(graph)])

    def gradient(self, value: Tensor) -> Tensor:
        return pt.grad(value, self.z, disconnected_inputs="ignore")

    def _function(
        self, label: str, graph: Tensor, derive: Callable[[Tensor], list[Tensor]]
    ) -> Differentiated:
        shapes, small = {self.z: self.z.type.shape}, self.unitless.size <= _MOST_TIDIED

        def write_out() -> Unrolled | None:
            # A log density needs the rewrites that keep it finite in the tails.
            outputs = derive(tidied(graph) if small or label == "second" else graph)
            if small and label == "first":
                return unrolled(shapes, outputs, self.z, tidied)
            return unrolled(shapes, [tidied(own) if small else own for own in outputs], self.z)

        if not uses_solution(graph):
            try:
                if found := kept(label, [graph], shapes, write_out):
                    return Differentiated(found)
                outputs = derive(graph)
                return Differentiated(
                    quick_function([self.z], [*outputs, self._jacobian(outputs[-1])], tidy=True)
                )
            except NO_DERIVATIVE:
                pass
        return Differentiated(self._by_differences(quick_function([self.z], derive(graph))))

    def _jacobian(self, vector: Tensor) -> Tensor:
        tangent, size = self.z.type(), self.unitless.size
        (column,) = pushforward_through_pullback([vector], [self.z], [tangent], "ignore")
        columns = vectorize_graph(column, {tangent: pt.constant(np.eye(size))})
        return pt.broadcast_to(columns, (size, vector.shape[0])).T

    def _by_differences(self, function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
        """For where PyTensor cannot differentiate, as through a gradient of the Op."""

        def evaluate(z: Floats) -> list[Any]:
            steps = 1e-5 * np.where(self.unitless | (z == 0), 1.0, np.abs(z))
            columns = [
                (function(z + step)[-1] - function(z - step)[-1]) / (2 * step.sum())
                for step in np.diag(steps)
            ]
            return [*function(z), np.stack(columns, axis=1)]

        return evaluate
