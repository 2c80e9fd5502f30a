"""Small graphs as straight-line code, which is ready and runs ten times sooner than a PyTensor function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import pullback
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from scipy import special

from pmprofile._graph.lowering import Lowering, leaves, scalars
from pmprofile._graph.quick import NO_DERIVATIVE, tidied
from pmprofile._graph.scalars import Algebra, Scalar, Term, in_order, literal
from pmprofile._numerics.native import Floats

_MOST_ITEMS, _MOST_TERMS = 60, 4000
_NUMPY = {name: getattr(np, name) for name in "exp expm1 log log1p log10 log2 sqrt sin cos tanh".split()}  # noqa: SIM905
_SCOPE = {
    "np": np,
    "math": SimpleNamespace(**_NUMPY, erf=special.erf, erfc=special.erfc, lgamma=special.gammaln),
    "truth": np.float64,
    "select": lambda flag, yes, no: np.float64(yes if flag else no),
    "trigamma": lambda x: special.polygamma(1, x),
}


@dataclass(frozen=True, eq=False)
class Unrolled:
    """Arrays of scalar terms, whose leaves are the items of `theta`: all inputs, flattened."""

    terms: list[Term]  # each after its arguments, so that pickle does not recurse
    outputs: list[Any]
    dtypes: list[str]
    borrowed: list[Apply]

    @cached_property
    def _code(self) -> Any:
        names = {term: f"v{index}" for index, term in enumerate(self.terms)}

        def text(value: Scalar) -> str:
            return names[value] if isinstance(value, Term) else literal(value)

        lines = ["def evaluate(theta):"]
        for term, name in names.items():
            leaf = not term.arguments and f"theta[{term.template.split()[1]}]"
            lines.append(f"{name} = {leaf or term.template.format(*map(text, term.arguments))}")
        lines.append(f"return [{', '.join(text(item) for own in self.outputs for item in scalars(own))}]")
        return compile("\n    ".join(lines), "<pmprofile>", "exec")

    def _function(self, wrap: Callable[[Any], Any], **names: Any) -> Callable[[Floats], list[Any]]:
        scope = _SCOPE | names | {f"borrowed{i}": wrap(node) for i, node in enumerate(self.borrowed)}
        exec(self._code, scope)
        return scope["evaluate"]  # type: ignore[return-value]

    @cached_property
    def _at_one(self) -> Callable[[Floats], list[Any]]:
        return self._function(lambda node: node.op.impl)

    def _split(self, flat: Floats) -> list[Any]:
        result, start = [], 0
        for own, dtype in zip(self.outputs, self.dtypes, strict=True):
            part = flat[..., start : (start := start + own.size)]
            result.append(part.reshape(flat.shape[:-1] + own.shape).astype(dtype))
        return result

    def __call__(self, *arrays: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            flat = self._at_one(np.concatenate([np.ravel(a) for a in arrays], dtype=float))
            return self._split(np.array(flat, dtype=float))

    def at_each(self, points: Floats) -> list[Any]:
        """The outputs by point, for flattened inputs by point."""
        function = self._function(
            lambda node: np.vectorize(node.op.impl, otypes=[float] * node.nout), select=np.where
        )
        with np.errstate(all="ignore"):
            items = [np.broadcast_to(item, len(points)) for item in function(points.T.copy())]
            return self._split(np.array(items, dtype=float).reshape(-1, len(points)).T)


def is_small(
    inputs: Mapping[Variable, tuple[int, ...]], outputs: Sequence[Any], lengths: Mapping[Variable, Any]
) -> bool:
    """Whether `unrolled` may succeed. `lengths` are the only shared variables allowed."""
    shared = {v for v in ancestors(outputs, blockers=inputs) if isinstance(v, SharedVariable)}
    return shared <= lengths.keys() and all(np.prod(shape) <= _MOST_ITEMS for shape in inputs.values())


def unrolled(
    inputs: Mapping[Variable, tuple[int, ...]],
    outputs: Sequence[Any],
    lengths: Mapping[Variable, Any],
    wrt: Variable | None = None,
    *,
    tidy: bool = False,
) -> Unrolled | None:
    """A function of `inputs`, whose shapes are given, or None if the graph is too large or unusual.

    `lengths` count as constants. With `wrt`, the Jacobian of the last output, a vector, is one more
    result, which with `tidy` is `tidied`.
    """
    if not is_small(inputs, outputs, lengths):
        return None
    algebra, starts = Algebra(_MOST_TERMS), np.cumsum([0, *(int(np.prod(own)) for own in inputs.values())])
    given = {
        v: leaves("theta", start, shape, algebra)
        for (v, shape), start in zip(inputs.items(), starts, strict=False)
    }
    lower = Lowering(algebra, {**given, **lengths})
    try:
        values = [np.asarray(value) for value in lower(outputs)]
        if wrt is not None:
            seed, size = outputs[-1].type(), values[-1].size
            if size > 4 * _MOST_ITEMS:
                return None
            row: Any = pullback(outputs[-1], wrt, seed, disconnected_inputs="ignore")
            found = lower.sweep([tidied(row) if tidy else row], seed, list(np.eye(size)))
            values.append(np.array([scalars(own) for (own,) in found], object).reshape(size, *inputs[wrt]))
    except NO_DERIVATIVE:
        return None
    terms = in_order(item for value in values for item in scalars(value))
    dtypes = [output.dtype for output in outputs] + ["float64"] * (wrt is not None)
    return Unrolled(terms, values, dtypes, algebra.borrowed)
