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
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.special import Softmax
from pytensor.tensor.subtensor import Subtensor

from pmprofile._native.borrowing import COMPILING
from pmprofile._native.rewrites import SPECIALISING
from pmprofile._types import Tensor

#: PyTensor's ways of saying that it lacks a derivative.
NO_DERIVATIVE = (NotImplementedError, NullTypeGradError, MethodNotDefined)
_TIDYING = ("canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")
#: PyTensor's stabilising rewrites find sums with these functions, and logarithms of these or of sums.
_SATURATING = (ps.Exp, ps.Sigmoid, ps.Erf, ps.Erfc, ps.Expm1)
_SUMS, _LOGS = (ps.Add, ps.Sub), (ps.Log, ps.Log1p)
_FACTORS = (ps.Mul, ps.TrueDiv, ps.Neg, ps.Reciprocal, ps.Pow, ps.Sqr)
#: They also undo a function of its inverse, whose slope at zero comes as 0 / 0.
_INVERSES = {(ps.Exp, ps.Log), (ps.Sqrt, ps.Sqr), (ps.Sqrt, ps.Pow), (ps.Sqr, ps.Sqrt), (ps.Pow, ps.Sqrt)}


def scalar_kind(variable: Variable) -> type | None:
    """The scalar operation that makes a variable, item by item or as a reduction."""
    op = getattr(variable.owner_op, "scalar_op", None)
    return None if op is None else type(op)


def _under(variable: Variable) -> Variable:
    """The variable before any changes of sign and of axes, and any choice of items."""
    while scalar_kind(variable) is ps.Neg or isinstance(variable.owner_op, DimShuffle | Subtensor):
        variable = variable.owner.inputs[0]
    return variable


def _factors(variable: Variable) -> tuple[set[Variable], set[Variable]]:
    """What a product has above its fraction bar, and below it."""
    sides, waiting, seen = (set[Variable](), set[Variable]()), [(variable, 0)], set()
    while waiting:
        if (item := waiting.pop()) in seen:
            continue
        seen.add(item)
        own, side = item
        if (kind := scalar_kind(own)) in (ps.Mul, ps.TrueDiv, ps.Neg):
            waiting += [(part, side ^ (kind is ps.TrueDiv and i)) for i, part in enumerate(own.owner.inputs)]
        else:
            sides[side].add(own)
    return sides


def _is_delicate(variable: Variable) -> bool:
    kind, inputs = scalar_kind(variable), list(map(_under, variable.owner.inputs))
    below = set(map(scalar_kind, inputs))
    if kind in (ps.Mul, ps.TrueDiv):
        over, under = _factors(variable)
        return not over.isdisjoint(under) or sum(scalar_kind(own) is ps.Exp for own in over | under) > 1
    if kind in _LOGS:
        softmax = isinstance(inputs[0].owner_op, Softmax)
        return softmax or not below.isdisjoint((*_SATURATING, *_SUMS, *_FACTORS))
    if kind in _SUMS:
        return not below.isdisjoint(_SATURATING)
    return kind is ps.Sigmoid or (bool(inputs) and (kind, scalar_kind(inputs[0])) in _INVERSES)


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
        return rewrite_graph(graph, include=_TIDYING, custom_rewrite=SPECIALISING, clone=True)


def quick_mode(tidy: bool = False) -> Mode:
    rewrites = [
        "merge",
        "pmprofile_batch",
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
