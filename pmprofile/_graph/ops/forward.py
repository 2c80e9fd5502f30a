"""Marker Ops, which are removed at compile time, and the rewrite that chooses where predictions come from.

A spline is pulled towards the data and its mesh suits the estimate. A draw from the prior must not know
of the data, and any prediction can be far from the estimate. So those come from the march, unless the
user chose the spline's lambda.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point, support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.compile import optdb
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from pmprofile._graph.ops.solving import KernelOp, PullBack, Solve
from pmprofile._types import Tensor
from pmprofile._warnings import warn

#: What a graph that is compiled at a setting should be warned of.
NO_NOTICE, UNTUNED, IN_SAMPLE = range(3)
_NOTICES = {
    UNTUNED: "pmprofile has not chosen lambda and the knots for this model yet, so its likelihood may "
    "be inaccurate. Call `pmp.fit()` first, use `pmp.sample()`, or check the draws with `pmp.check`.",
    IN_SAMPLE: "At this small lambda the spline has seen each datum, so pointwise log-likelihoods and "
    "predictions are too good and `az.loo` on them misleads. The trees from `pmp.sample` and "
    "`pmp.compare` hold a log-likelihood that is corrected for this.",
}


class _Marker(Op):
    """Returns its first input. `_resolve` removes it before compilation."""

    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[list[object]]) -> None:
        output_storage[0][0] = inputs[0]

    def infer_shape(self, node: Apply, input_shapes: Sequence[object]) -> Any:
        return [input_shapes[0]]

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] for index in range(node.nin)]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        return [cotangents[0], *(disconnected_type() for _ in inputs[1:])]


class Known(_Marker):
    """Marks data in which the generated code has no derivatives."""

    __props__ = ("label",)

    def __init__(self, label: str) -> None:
        self.label = label

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        raise self.refusal()

    def refusal(self) -> ValueError:
        return ValueError(
            f"{self.label} was known data when the ODE was built, but now depends on a model variable. "
            "Build the model again with that variable in its place."
        )


class Choice(_Marker):
    """(spline, solution, theta, ...) -> the spline, or in a prediction the ODE's solution.

    The one `at_data` also lets a model's ODEs be found from its graph, which unlike an attribute of
    the model survives `pm.do`, `pm.observe` and copying.
    """

    def __init__(self, problem: Any, *, at_data: bool = False) -> None:
        self.problem, self.at_data = problem, at_data

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == self._differentiated] for index in range(node.nin)]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        return [
            cotangents[0] if index == self._differentiated else disconnected_type()
            for index in range(len(inputs))
        ]

    @property
    def _differentiated(self) -> int:
        return int(self.problem.setting.exact and not self.at_data)

    def chosen(self, fgraph: FunctionGraph, node: Apply) -> Variable:
        theta, solution = node.inputs[2], self._differentiated == 1
        if not _has(fgraph, PullBack):
            # A model's variables have names; the noise of a variational fit has none.
            solution |= any(_is_random(v) and v.name for v in ancestors([theta]))
            solution |= _has(fgraph, RNGConsumerOp) and (self.problem.setting.exact or not _is_given(theta))
        return pt.specify_shape(node.inputs[1], node.inputs[0].type.shape) if solution else node.inputs[0]


class Solved(MeasurableOp, _Marker):
    """(variable, solved) -> the variable, with a log density of -inf where the solve failed."""

    def __init__(self, base: Op, series: tuple[Any, int]) -> None:
        self.series = series
        self.name = getattr(base, "name", None) or type(base).__name__.removesuffix("RV")
        self._print_name = getattr(base, "_print_name", (self.name, self.name))

    def __str__(self) -> str:
        return f"Solved({self.name})"

    def series_of(self, variable: Variable) -> tuple[Any, int]:
        return self.series

    def dist_params(self, node: Apply) -> Any:
        base = node.inputs[0].owner
        return base.op.dist_params(base)


class Total(_Marker):
    """Marks the Potential of a `Loss`."""

    def __init__(self, series: tuple[Any, int]) -> None:
        self.series = series

    def series_of(self, variable: Variable) -> tuple[Any, int]:
        return self.series


def unless_failed(logp: Tensor, solved: Tensor) -> Any:
    return pt.switch(solved & ~pt.isnan(logp), logp, -np.inf)


@_logprob.register(Solved)
def _solved_logprob(
    op: Solved, values: Sequence[Variable], variable: Tensor, solved: Tensor, **kwargs: Any
) -> Any:
    return unless_failed(pm.logp(variable, values[0], warn_rvs=False), solved)


@_support_point.register(Solved)
def _solved_support_point(op: Solved, outer: Variable, variable: Variable, solved: Variable) -> Variable:
    return support_point(variable)


def _is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)


def _is_given(theta: Variable) -> bool:
    roots = (v for v in ancestors([theta]) if v.owner is None)
    return not all(isinstance(root, Constant | SharedVariable) for root in roots)


def _has(fgraph: FunctionGraph, kind: type) -> bool:
    return any(isinstance(node.op, kind) for node in fgraph.apply_nodes)


@graph_rewriter
def _resolve(fgraph: FunctionGraph) -> None:
    for node in fgraph.toposort():
        if isinstance(node.op, _Marker) and node in fgraph.apply_nodes:
            chosen = node.op.chosen(fgraph, node) if isinstance(node.op, Choice) else node.inputs[0]
            fgraph.replace(node.outputs[0], chosen, reason="pmprofile_resolve")


@graph_rewriter
def _give_notice(fgraph: FunctionGraph) -> None:
    notices = {node.op.problem.notice for node in fgraph.apply_nodes if isinstance(node.op, Solve)}
    if UNTUNED in notices:
        warn(_NOTICES[UNTUNED])
    if IN_SAMPLE in notices and not _has(fgraph, PullBack) and any(v.ndim for v in fgraph.outputs):
        warn(_NOTICES[IN_SAMPLE])


@graph_rewriter
def _load_jax(fgraph: FunctionGraph) -> None:
    """JAX is optional, so the Ops learn of it only when a graph is compiled for it."""
    if _has(fgraph, KernelOp):
        import_module("pmprofile._graph.ops.callbacks")


optdb.register("pmprofile_jax", _load_jax, "jax", position=-0.6)
optdb.register("pmprofile_resolve", _resolve, "fast_run", "fast_compile", "minimum_compile", position=-0.5)
optdb.register("pmprofile_notice", _give_notice, "fast_run", position=99)
