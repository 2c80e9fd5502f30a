"""The Ops of an ODE with noise in the dynamics.

Its series are drawn around a simulated path. Their log density is joint, with the path integrated out.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point, support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.tensor.random.basic import UniformRV

from pmprofile._graph.ops.forward import Solved
from pmprofile._graph.ops.solving import NO_SECOND_DERIVATIVES, KernelOp, Shapes
from pmprofile._native.borrowing import Invoke
from pmprofile._numerics.noise.integral import compiled_integrate
from pmprofile._numerics.noise.simulation import compiled_simulate
from pmprofile._types import Floats, Tensor

#: The kernels' generator takes a seed of 32 bits.
N_SEEDS = 2**32


class Integrate(KernelOp):
    """(setting, theta, rows) -> the log-likelihood, and its gradients in theta and the rows."""

    compiled = staticmethod(compiled_integrate)

    def output_types(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        return [pt.tensor(dtype="float64", shape=(1,)), inputs[1].type(), inputs[2].type()]

    def body(self, invoke: Invoke) -> Callable[..., tuple[Floats, ...]]:
        def integrate(setting: Floats, theta: Floats, rows: Floats) -> tuple[Floats, ...]:
            value, on_theta, on_rows = np.empty(1), np.zeros(theta.shape), np.zeros(rows.shape)
            inputs = np.ascontiguousarray(setting), np.ascontiguousarray(theta), np.ascontiguousarray(rows)
            invoke((*inputs, value, on_theta, on_rows, 0, 0))
            if not np.isfinite(value[0]):
                on_theta[:], on_rows[:] = 0.0, 0.0
            return value, on_theta, on_rows

        return integrate

    def infer_shape(self, node: Apply, input_shapes: Shapes) -> Shapes:
        return [(1,), *input_shapes[1:]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] * 3, [True] * 3, [True] * 3]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        if not all(isinstance(own.type, DisconnectedType) for own in cotangents[1:]):
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        return [disconnected_type(), *(cotangents[0][0] * own for own in outputs[1:])]


class _Constant(Op):
    """Its output counts as a constant in a gradient."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]] * node.nin

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        return [disconnected_type() for _ in inputs]


class Filter(_Constant, KernelOp):
    """(setting, theta, rows) -> by row, its log density given the rows before it, and the states' moments."""

    compiled = staticmethod(compiled_integrate)

    def output_types(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        return [pt.dmatrix()]

    def body(self, invoke: Invoke) -> Callable[..., Floats]:
        d = self.sizes[0]

        def forecast(setting: Floats, theta: Floats, rows: Floats) -> Floats:
            forecasts = np.zeros((len(rows), 1 + d + d * d))
            inputs = np.ascontiguousarray(setting), np.ascontiguousarray(theta), np.ascontiguousarray(rows)
            invoke((*inputs, np.empty(1), 0, 0, forecasts, 0))
            return forecasts

        return forecast


class Simulate(KernelOp):
    """(setting, theta, rows, request, blank) -> a path by node and state, written over the NaN of `blank`."""

    compiled = staticmethod(compiled_simulate)

    def output_types(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        return [inputs[-1].type()]

    def body(self, invoke: Invoke) -> Callable[..., Floats]:
        def simulate(setting: Floats, theta: Floats, rows: Floats, request: Floats, blank: Floats) -> Floats:
            inputs = np.ascontiguousarray(setting), np.ascontiguousarray(theta), np.ascontiguousarray(rows)
            states = blank.copy()
            invoke((*inputs, np.ascontiguousarray(request), states))
            return states

        return simulate

    def infer_shape(self, node: Apply, input_shapes: Shapes) -> Shapes:
        return input_shapes[-1:]


class _Seed(UniformRV):
    """The one random variable of an ODE that is not the model's own."""

    is_internal = True


def simulated(problem: Any, setting: Tensor, theta: Tensor, rows: Tensor, n_nodes: int) -> Tensor:
    """A path of the noisy equation, by node and state."""
    rng = pytensor.shared(np.random.default_rng())
    _, seed = _Seed()(0.0, float(N_SEEDS), rng=rng, return_next_rng=True)
    blank = pt.full((n_nodes, len(problem.labels)), np.nan)
    return Simulate(problem)(setting, theta, rows, pt.stack([seed, 0.0]).astype("float64"), blank)


class _Passing(Op):
    """Returns its first inputs. `_resolve` removes it before compilation."""

    def perform(self, node: Apply, inputs: Sequence[Floats], output_storage: list[list[Floats]]) -> None:
        for cell, value in zip(output_storage, inputs, strict=False):
            cell[0] = value.copy()

    def infer_shape(self, node: Apply, input_shapes: Shapes) -> Shapes:
        return input_shapes[: node.nout]

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False


class _IfPointwise(_Constant, _Passing):
    """Terms that sum to zero. They are left out of a graph with a gradient, which is that of the sum."""

    def __init__(self, size: int) -> None:
        self.size = size

    def make_node(self, terms: Tensor) -> Apply:
        return Apply(
            self, [pt.specify_shape(terms, self.size)], [pt.tensor(dtype="float64", shape=(self.size,))]
        )


class Joint(MeasurableOp, _Passing):
    """(each series' variable, setting, theta, rows) -> those variables."""

    def __init__(self, problem: Any, base: Op) -> None:
        self.problem, self.name = problem, Solved(base, (problem, 0)).name
        self._print_name = "NoisyODE", r"\operatorname{NoisyODE}"

    def __str__(self) -> str:
        return "NoisyODE"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [own.type() for own in inputs[:-3]])

    def series_of(self, variable: Variable) -> tuple[Any, int]:
        return self.problem, variable.index

    def dist_params(self, node: Apply) -> Sequence[Variable]:
        return node.inputs[-2:-1]


@_support_point.register(Joint)
def _joint_support_point(op: Joint, outer: Tensor, *inputs: Tensor) -> Tensor:
    return support_point(inputs[outer.index])


@_logprob.register(Joint)
def _joint_logprob(op: Joint, values: Sequence[Tensor], *inputs: Tensor, **kwargs: object) -> list[Tensor]:
    """Each datum's term is its density given the earlier ones, and an equal share of what that leaves."""
    (setting, theta, rows), problem = inputs[-3:], op.problem
    if len(values) != len(problem.rows.variables):
        raise ValueError(
            f"The series of the ODE {problem.name!r} have only a joint density, as they share its noise. "
            "Use `model.logp`, or build the model without the series that has no value."
        )
    positions = [own.positions for own in problem.rows.variables]
    data = pt.concatenate([value.ravel().astype("float64") for value in values])
    rows = rows[np.concatenate(positions), problem.rows.y_column].set(data)
    terms = Filter(problem)(setting, theta, rows)[:, 0]
    terms = pt.switch(pt.isinf(terms) | pt.isnan(terms), 0.0, terms)
    terms = _IfPointwise(problem.rows.times.size)(terms - terms.mean())
    terms += Integrate(problem)(setting, theta, rows)[0][0] / problem.rows.times.size
    return [terms[own].reshape(value.shape) for own, value in zip(positions, values, strict=True)]


@graph_rewriter
def _resolve(fgraph: FunctionGraph) -> None:
    nodes = [node for node in fgraph.toposort() if isinstance(node.op, _Passing | Integrate)]
    climbed = any(isinstance(node.op, Integrate) and fgraph.clients[node.outputs[1]] for node in nodes)
    for node in (node for node in nodes if isinstance(node.op, _Passing) and node in fgraph.apply_nodes):
        new = node.inputs[: node.nout]
        if climbed and isinstance(node.op, _IfPointwise):
            new = [pt.zeros(node.op.size)]
        fgraph.replace_all(list(zip(node.outputs, new, strict=True)), reason="pmprofile_resolve")


optdb.register(
    "pmprofile_resolve_noise", _resolve, "fast_run", "fast_compile", "minimum_compile", position=-0.55
)
