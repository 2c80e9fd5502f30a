"""Evaluating small graphs in NumPy, where compiling them would take longer than all their calls."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from numpy.typing import ArrayLike
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.math import local_mul_specialize, log1p_neg_sigmoid

from pmprofile._native.borrowing import COMPILING
from pmprofile._types import Tensor

#: PyTensor's ways of saying that it lacks a derivative.
NO_DERIVATIVE = (NotImplementedError, NullTypeGradError, MethodNotDefined)
_TIDYING = ("canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")
#: For the stable form of log(1 - sigmoid). All of "specialize" would find it too, but some of what that
#: makes has no derivative.
_SIGMOID = EquilibriumGraphRewriter([local_mul_specialize, log1p_neg_sigmoid], max_use_ratio=10)
#: PyTensor's stabilising rewrites find sums with these functions, and logarithms of these or of sums.
_SATURATING = (ps.Exp, ps.Sigmoid, ps.Erf, ps.Erfc, ps.Expm1)
_SUMS, _LOGS = (ps.Add, ps.Sub), (ps.Log, ps.Log1p)
_FACTORS = (ps.Mul, ps.TrueDiv, ps.Neg, ps.Reciprocal, ps.Pow, ps.Sqr)


def scalar_kind(variable: Variable) -> type | None:
    """The scalar operation that makes a variable, item by item or as a reduction."""
    op = getattr(variable.owner_op, "scalar_op", None)
    return None if op is None else type(op)


def _under(variable: Variable) -> type | None:
    """`scalar_kind`, seen through changes of sign and of axes."""
    while scalar_kind(variable) is ps.Neg or isinstance(variable.owner_op, DimShuffle):
        variable = variable.owner.inputs[0]
    return scalar_kind(variable)


def _is_delicate(variable: Variable) -> bool:
    kind, below = scalar_kind(variable), set(map(_under, variable.owner.inputs))
    risky = (*_SATURATING, *_SUMS, *_FACTORS) if kind in _LOGS else _SATURATING
    return kind is ps.Sigmoid or (kind in _SUMS + _LOGS and not below.isdisjoint(risky))


def stabilised(graph: Tensor) -> Tensor:
    """The graph with each product `tidied` that has a factor such as 1 + exp(u) or log(1 + u).

    Tidying all of a large reaction network would take longer than generating its code.
    """
    delicate, ends = set[Variable](), dict[Variable, None]()
    for node in toposort([graph]):
        output, inputs = node.outputs[0], [v for v in node.inputs if v in delicate]
        passes = scalar_kind(output) in _FACTORS + _LOGS or isinstance(node.op, DimShuffle)
        if (passes and inputs) or _is_delicate(output):
            delicate.add(output)
        else:
            ends |= dict.fromkeys(inputs)
    if graph in delicate:
        return tidied(graph)
    return graph_replace(graph, dict(zip(ends, tidied(list(ends)), strict=True))) if ends else graph


def tidied[T: (Tensor, list[Tensor])](graph: T) -> T:
    """The graph simplified, and with the rewrites that keep it finite in the tails."""
    with COMPILING:
        return rewrite_graph(graph, include=_TIDYING, custom_rewrite=_SIGMOID, clone=True)


def quick_mode(tidy: bool = False) -> Mode:
    rewrites = [
        "merge",
        "pmprofile_resolve",
        "pmprofile_resolve_noise",
        "local_check_parameter_to_ninf_switch",
    ]
    return Mode("py", RewriteDatabaseQuery(include=rewrites + ["canonicalize", "stabilize"] * tidy))


def quick_function(
    inputs: Sequence[Variable], outputs: Sequence[Tensor], *, tidy: bool = False
) -> Callable[..., list[Any]]:
    """With `tidy`, simplify the graph first, which pays if it is called often."""
    with COMPILING:
        function = pytensor.function(
            list(inputs),
            list(outputs),
            mode=quick_mode(tidy),
            on_unused_input="ignore",
            allow_input_downcast=True,
        )

    def evaluate(*values: ArrayLike) -> list[Any]:
        with np.errstate(all="ignore"):
            return list(function(*values))

    return evaluate


def random_function(inputs: Sequence[Variable], outputs: Sequence[Tensor]) -> Callable[..., list[Any]]:
    """A `quick_function` of random graphs, whose first argument is the generator to draw from."""
    shared = [v for v in ancestors(outputs) if v.owner is None and isinstance(v.type, RandomType)]
    generators = [own.type() for own in shared]
    replaced = graph_replace(list(outputs), dict(zip(shared, generators, strict=True)), strict=False)
    function = quick_function([*generators, *inputs], replaced)
    return lambda rng, *values: function(*rng.spawn(len(generators)), *values)
