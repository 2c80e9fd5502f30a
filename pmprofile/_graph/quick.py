"""Evaluating small graphs in NumPy, where compiling them would take longer than all their calls."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

#: PyTensor changes global flags while it compiles, so threads must take turns.
COMPILING = threading.RLock()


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
