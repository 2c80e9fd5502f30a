"""Evaluating small graphs in NumPy, where compiling them would take longer than all their calls."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.rewriting.math import local_mul_specialize, log1p_neg_sigmoid

#: PyTensor changes global flags while it compiles, so threads must take turns.
COMPILING = threading.RLock()
#: PyTensor's ways of saying that it lacks a derivative.
NO_DERIVATIVE = (NotImplementedError, NullTypeGradError, MethodNotDefined)
_TIDYING = ("canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")
#: For the stable form of log(1 - sigmoid). All of "specialize" would find it too, but some of what that
#: makes has no derivative.
_SIGMOID = EquilibriumGraphRewriter([local_mul_specialize, log1p_neg_sigmoid], max_use_ratio=10)


def tidied(graph: Any) -> Any:
    """The graph simplified, and with the rewrites that keep it finite in the tails."""
    with COMPILING:
        return rewrite_graph(graph, include=_TIDYING, custom_rewrite=_SIGMOID, clone=True)


def quick_mode(tidy: bool = False) -> Mode:
    rewrites = ["merge", "pmprofile_resolve", "local_check_parameter_to_ninf_switch"]
    return Mode("py", RewriteDatabaseQuery(include=rewrites + ["canonicalize", "stabilize"] * tidy))


def quick_function(
    inputs: Sequence[Variable], outputs: Sequence[Any], *, tidy: bool = False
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

    def evaluate(*values: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            return list(function(*values))

    return evaluate
