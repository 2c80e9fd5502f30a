"""The ODE's own solution as an Op, and the rewrite that uses it for draws from the prior.

The spline is pulled towards the data and its mesh suits the estimate, so a prior draw, which must
not know of the data and can be far from the estimate, uses an adaptive solver instead.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.compile import optdb
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.random.op import RNGConsumerOp

from pmprofile._graph.ops import NO_SECOND_DERIVATIVES, PullBack, Solve, unbundle
from pmprofile._numerics.spline.solver import NOTICE
from pmprofile._warnings import warn

NO_JAX = "pmprofile has no JAX implementation. Use the default backend with nutpie, or nuts_sampler='pymc'."
#: What a graph that is compiled with a given guide should be warned of.
NO_NOTICE, UNTUNED, IN_SAMPLE = range(3)
_NOTICES = {
    UNTUNED: "pmprofile has not chosen lambda and the knots for this model yet, so its likelihood may "
    "be inaccurate. Call `pmp.fit()` first, use `pmp.sample()`, or check the draws with `pmp.check`.",
    IN_SAMPLE: "At this small lambda the spline has seen each datum, so pointwise log-likelihoods and "
    "predictions are too good and `az.loo` on them misleads. The trees from `pmp.sample` and "
    "`pmp.compare` hold a log-likelihood that is corrected for this.",
}


class Integrate(Op):
    """A matrix computed in Python from theta, starting states and times, and its gradient.

    `function(theta, states, times, slopes)` gives the states by time, or with `slopes` their
    derivatives in theta and in the starting states, both flattened.
    """

    def __init__(self, function: Callable[..., Any], gradient: bool = False) -> None:
        self.function, self.gradient = function, gradient

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dmatrix()])

    def compute(self, inputs: Sequence[Any]) -> Any:
        result = self.function(*inputs[:3], self.gradient)
        if self.gradient:
            result = np.einsum("td,tdp->p", inputs[3], result)[None]
        return np.ascontiguousarray(result)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = self.compute(inputs)

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        if self.gradient:
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        theta, states, times = inputs
        both = Integrate(self.function, gradient=True)(*inputs, cotangents[0])[0]
        on_states = both[theta.size :].reshape(states.shape)
        return [both[: theta.size], on_states, grad_not_implemented(self, 2, times)]


@register_funcify_and_cache_key(Integrate)
def _integrate_in_numba(op: Integrate, node: Apply, **kwargs: Any) -> tuple[Any, None]:
    compute = op.compute

    def in_python(inputs: Any) -> Any:
        return compute(inputs)

    @numba_njit
    def integrate(*inputs: Any) -> Any:
        with numba.objmode(result="float64[:, ::1]"):
            result = in_python(inputs)
        return result

    return integrate, None


class _Marker(Op):
    """Returns its first input. `_resolve` removes it before compilation."""

    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = inputs[0]

    def infer_shape(self, node: Apply, input_shapes: Any) -> Any:
        return [input_shapes[0]]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] for index in range(node.nin)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [cotangents[0], *(disconnected_type() for _ in inputs[1:])]


class Choice(_Marker):
    """(spline, solution, theta, ...) -> the spline, or the ODE's solution in a draw from the prior.

    With an `owner` it also lets a model's ODEs be found from its graph, which unlike an attribute
    of the model survives `pm.do`, `pm.observe` and copying.
    """

    def __init__(self, owner: Any = None) -> None:
        self.owner = owner


class Solved(MeasurableOp, _Marker):
    """(variable, solved) -> the variable, with a log density of -inf where the solve failed."""

    def __init__(self, base: Op, series: tuple[Any, int]) -> None:
        self.series = series
        self.name = getattr(base, "name", None) or type(base).__name__.removesuffix("RV")
        self._print_name = getattr(base, "_print_name", (self.name, self.name))

    def __str__(self) -> str:
        return f"Solved({self.name})"

    def dist_params(self, node: Apply) -> Any:
        base = node.inputs[0].owner
        return base.op.dist_params(base)


class Total(_Marker):
    """Marks the Potential of a `Loss`."""

    def __init__(self, series: tuple[Any, int]) -> None:
        self.series = series


def unless_failed(logp: Any, solved: Any) -> Any:
    return pt.switch(solved & ~pt.isnan(logp), logp, -np.inf)


@_logprob.register(Solved)
def _solved_logprob(op: Solved, values: Any, variable: Any, solved: Any, **kwargs: Any) -> Any:
    return unless_failed(pm.logp(variable, values[0], warn_rvs=False), solved)


def _is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)


def _is_given(theta: Variable) -> bool:
    roots = (v for v in ancestors([theta]) if v.owner is None)
    return not all(isinstance(root, Constant | SharedVariable) for root in roots)


def _has(fgraph: Any, kind: type) -> bool:
    return any(isinstance(node.op, kind) for node in fgraph.apply_nodes)


@graph_rewriter
def _resolve(fgraph: Any) -> None:
    for node in fgraph.toposort():
        if isinstance(node.op, _Marker) and node in fgraph.apply_nodes:
            chosen = node.inputs[0]
            if isinstance(node.op, Choice) and not _has(fgraph, PullBack):
                # A model's variables have names; the noise of a variational fit has none.
                theta = node.inputs[2]
                drawn = any(_is_random(v) and v.name for v in ancestors([theta]))
                if drawn or (not _is_given(theta) and _has(fgraph, RNGConsumerOp)):
                    chosen = pt.specify_shape(node.inputs[1], chosen.type.shape)
            fgraph.replace(node.outputs[0], chosen, reason="pmprofile_resolve")


@graph_rewriter
def _give_notice(fgraph: Any) -> None:
    notices = {
        int(unbundle(node.inputs[2].get_value(borrow=True))[2][NOTICE])
        for node in fgraph.apply_nodes
        if isinstance(node.op, Solve) and isinstance(node.inputs[2], SharedVariable)
    }
    if UNTUNED in notices:
        warn(_NOTICES[UNTUNED])
    if IN_SAMPLE in notices and not _has(fgraph, PullBack) and any(v.ndim for v in fgraph.outputs):
        warn(_NOTICES[IN_SAMPLE])


@graph_rewriter
def _refuse_jax(fgraph: Any) -> None:
    for node in fgraph.apply_nodes:
        if isinstance(node.op, Solve | PullBack | Integrate):
            from pytensor.link.jax.dispatch import jax_funcify

            jax_funcify.register(type(node.op), _no_jax)


def _no_jax(*args: Any, **kwargs: Any) -> None:
    raise NotImplementedError(NO_JAX)


# An error in a rewrite is only logged, so this one arms the conversion that follows it.
optdb.register("pmprofile_jax", _refuse_jax, "jax", position=-0.6)
optdb.register("pmprofile_resolve", _resolve, "fast_run", "fast_compile", "minimum_compile", position=-0.5)
optdb.register("pmprofile_notice", _give_notice, "fast_run", position=99)
