"""Graphs of one vector z as NumPy functions with their derivatives, made the cheapest way that works."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import pushforward_through_pullback
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort

from pmprofile._graph.forward import Integrate
from pmprofile._graph.kept import kept
from pmprofile._graph.ops import Solve
from pmprofile._graph.quick import NO_DERIVATIVE, quick_function, tidied
from pmprofile._graph.unrolled import Unrolled, is_small, unrolled
from pmprofile._numerics.native import Flags, Floats

type Function = Callable[..., list[Any]]


def uses_solution(*graphs: Variable, blockers: Any = None) -> bool:
    return any(isinstance(node.op, Solve | Integrate) for node in toposort(graphs, blockers=blockers))


@dataclass(frozen=True, eq=False)
class Derivatives:
    """`lengths` are shared variables that count as constants. `unitless` marks items of z."""

    z: Any
    lengths: Mapping[Variable, Any]
    unitless: Flags

    def first(self, vector: Any) -> Function:
        """z -> the vector and its Jacobian."""
        return self._function("first", vector, [], lambda graph: [graph])

    def second(self, value: Any) -> Function:
        """z -> the value, its gradient and its Hessian."""
        return self._function("second", value, [], lambda graph: [graph, self.gradient(graph)])

    def weighted(self, vector: Any, size: int) -> Function:
        """(z, weights) -> the gradient and Hessian of weights . vector."""
        weights = pt.tensor(dtype="float64", shape=(size,))
        return self._function(
            "weighted", vector, [weights], lambda own: [self.gradient((weights * own).sum())]
        )

    def gradient(self, value: Any) -> Any:
        return pt.grad(value, self.z, disconnected_inputs="ignore")

    def _function(
        self, label: str, graph: Any, more: list[Any], derive: Callable[[Any], list[Any]]
    ) -> Function:
        """A function of z and `more` that gives the outputs from `derive`, and the last one's Jacobian."""
        inputs = [self.z, *more]
        shapes = {variable: variable.type.shape for variable in inputs}

        def write_out() -> Unrolled | None:
            outputs = [tidied(output) for output in derive(tidied(graph))]
            return unrolled(shapes, outputs, self.lengths, self.z, tidy=label == "first")

        if is_small(shapes, [graph], self.lengths) and (
            small := kept(label, [graph], {**shapes, **self.lengths}, write_out)
        ):
            return small
        outputs = derive(graph)
        if not uses_solution(outputs[-1]):
            try:
                return quick_function(inputs, [*outputs, self._jacobian(outputs[-1])], tidy=True)
            except NO_DERIVATIVE:
                pass
        return self._by_differences(quick_function(inputs, outputs))

    def _jacobian(self, vector: Any) -> Any:
        tangent, size = self.z.type(), self.unitless.size
        (column,) = pushforward_through_pullback([vector], [self.z], [tangent], "ignore")
        columns = vectorize_graph(column, {tangent: pt.constant(np.eye(size))})
        return pt.broadcast_to(columns, (size, vector.shape[0])).T

    def _by_differences(self, function: Function) -> Function:
        """For where PyTensor cannot differentiate, as through a gradient of the Op."""

        def evaluate(z: Floats, *values: Any) -> list[Any]:
            steps = 1e-5 * np.where(self.unitless | (z == 0), 1.0, np.abs(z))
            columns = [
                (function(z + step, *values)[-1] - function(z - step, *values)[-1]) / (2 * step.sum())
                for step in np.diag(steps)
            ]
            return [*function(z, *values), np.stack(columns, axis=1)]

        return evaluate
