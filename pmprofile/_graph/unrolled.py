"""Small graphs as straight-line Python, which is ready and runs ten times sooner than a PyTensor function."""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import NullTypeGradError, pullback
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import special

from pmprofile._graph.lowering import Lowering, leaves, scalars
from pmprofile._graph.scalars import Algebra, Scalar, Term, in_order, literal

_MOST_ITEMS, _MOST_TERMS = 60, 4000
_NUMPY = {name: getattr(np, name) for name in "exp expm1 log log1p log10 log2 sqrt sin cos tanh".split()}  # noqa: SIM905
_SCOPE = {
    "np": np,
    "math": SimpleNamespace(**_NUMPY, erf=special.erf, erfc=special.erfc, lgamma=special.gammaln),
    "truth": np.float64,
    "select": lambda flag, yes, no: np.float64(yes if flag else no),
    "trigamma": lambda x: special.polygamma(1, x),
}


def _as_python(algebra: Algebra, outputs: Sequence[Scalar]) -> Callable[[Any], Any]:
    names: dict[Scalar, str] = {}
    lines = ["def evaluate(given):"]
    for term in in_order(outputs):
        texts = [names[a] if isinstance(a, Term) else literal(a) for a in term.arguments]
        names[term] = f"v{len(names)}"
        lines.append(
            f"{names[term]} = "
            + (term.template.format(*texts) if texts else f"given[{term.template.split()[1]}]")
        )
    lines.append(f"return [{', '.join(names[v] if isinstance(v, Term) else literal(v) for v in outputs)}]")
    scope: dict[str, Any] = _SCOPE | {f"borrowed{i}": node.op.impl for i, node in enumerate(algebra.borrowed)}
    exec("\n    ".join(lines), scope)
    return scope["evaluate"]


def unrolled(
    inputs: Mapping[Variable, tuple[int, ...]],
    outputs: Sequence[Any],
    lengths: Mapping[Variable, Any],
    wrt: Variable | None = None,
) -> Callable[..., list[Any]] | None:
    """A function of `inputs`, whose shapes are given, or None if the graph is too large or unusual.

    `lengths` are the only shared variables allowed, and count as constants. With `wrt`,
    the Jacobian of the last output, a vector, is one more result.
    """
    shared = {v for v in ancestors(outputs, blockers=inputs) if isinstance(v, SharedVariable)}
    sizes = [int(np.prod(shape)) for shape in inputs.values()]
    if shared - lengths.keys() or max(sizes, default=0) > _MOST_ITEMS:
        return None
    algebra, starts = Algebra(_MOST_TERMS), np.cumsum([0, *sizes])
    given = {
        v: leaves("given", start, shape, algebra)
        for (v, shape), start in zip(inputs.items(), starts, strict=False)
    }
    lower = Lowering(algebra, {**given, **lengths})
    try:
        values = lower(outputs)
        if wrt is not None:
            seed, size = outputs[-1].type(), np.size(values[-1])
            if size > 4 * _MOST_ITEMS:
                return None
            row: Any = pullback(outputs[-1], wrt, seed, disconnected_inputs="ignore")
            rows = [scalars(own) for (own,) in lower.sweep([row], seed, list(np.eye(size)))]
            values.append(np.array(rows, dtype=object).reshape(size, *inputs[wrt]))
    except (NotImplementedError, NullTypeGradError):
        return None
    function = _as_python(algebra, [item for value in values for item in scalars(value)])
    ends = np.cumsum([np.size(value) for value in values]).tolist()
    dtypes = [*(output.dtype for output in outputs), "float64"]
    parts = [
        (end - np.size(v), end, np.shape(v), dtype)
        for end, v, dtype in zip(ends, values, dtypes, strict=False)
    ]

    def evaluate(*arrays: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            flat = np.array(function(np.concatenate([np.ravel(a) for a in arrays], dtype=float)), dtype=float)
        return [flat[start:end].reshape(shape).astype(dtype) for start, end, shape, dtype in parts]

    return evaluate
