"""Scalar expressions, with constants folded and repeats shared, and their source code.

Folding shows which derivatives are identically zero, and straight-line code on scalars compiles and
runs several times faster than a tensor graph, whose every node allocates.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.scalar as ps
from numba import njit, types
from numba.extending import intrinsic
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key


class Term:
    """A value known only at run time: `template`, formatted with its arguments."""

    __slots__ = ("arguments", "template")

    def __init__(self, template: str, *arguments: "Scalar") -> None:
        self.template, self.arguments = template, arguments


type Scalar = Term | float

_COMPARISONS = {ps.LT: "<", ps.GT: ">", ps.LE: "<=", ps.GE: ">=", ps.EQ: "==", ps.NEQ: "!="}
_LOGIC = {ps.OR: "truth({0} + {1} != 0.0)", ps.XOR: "truth({0} != {1})", ps.Invert: "1.0 - {0}"}
_TEMPLATES: dict[type, str] = {
    **{kind: f"truth({{0}} {sign} {{1}})" for kind, sign in _COMPARISONS.items()},
    **{
        kind: f"math.{kind.__name__.lower()}({{0}})"
        for kind in (ps.Exp, ps.Expm1, ps.Log, ps.Log1p, ps.Log10, ps.Log2, ps.Sqrt, ps.Sin, ps.Cos)
    },
    ps.Tanh: "math.tanh({0})",
    ps.Erf: "math.erf({0})",
    ps.Erfc: "math.erfc({0})",
    ps.GammaLn: "math.lgamma({0})",
    ps.Abs: "abs({0})",
    ps.Neg: "-{0}",
    ps.Sqr: "{0} * {0}",
    ps.Reciprocal: "1.0 / {0}",
    ps.Sub: "{0} - {1}",
    ps.TrueDiv: "{0} / {1}",
    ps.Pow: "{0} ** {1}",
    ps.Sigmoid: "1.0 / (1.0 + math.exp(-{0}))",
    ps.IsNan: "truth({0} != {0})",
    ps.TriGamma: "trigamma({0})",
}


# Numba's compile time grows with the square of a function's branches, so the code has none.
@intrinsic
def truth(typingctx: Any, flag: Any) -> Any:
    return types.float64(types.boolean), lambda context, builder, _, args: builder.uitofp(
        args[0], context.get_value_type(types.float64)
    )


@intrinsic
def select(typingctx: Any, flag: Any, yes: Any, no: Any) -> Any:
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda context, builder, _, args: builder.select(*args)


@njit(error_model="numpy")
def trigamma(x: float) -> float:
    """For x > 0. Numba can call neither SciPy's nor PyTensor's."""
    shifted = 0.0
    while 0 < x < 12:
        shifted, x = shifted + 1 / (x * x), x + 1
    r = 1 / (x * x)
    series = 1 / 6 - r * (1 / 30 - r * (1 / 42 - r * (1 / 30 - r * 5 / 66)))
    return shifted + 1 / x + r / 2 + r / x * series


class Algebra:
    """Builds terms. Every value is a float; truth is 0 or 1."""

    def __init__(self, most_terms: float = math.inf) -> None:
        self._most_terms = most_terms
        self._terms: dict[tuple[Any, ...], Term] = {}
        #: Scalar nodes with no template here, which PyTensor's numba backend implements.
        self.borrowed: list[Apply] = []

    def term(self, template: str, *arguments: Scalar) -> Term:
        key = (template, *arguments)
        if key not in self._terms:
            if len(self._terms) >= self._most_terms:
                raise NotImplementedError("The graph is too large to write out.")
            self._terms[key] = Term(template, *arguments)
        return self._terms[key]

    def _combine(
        self, sign: str, function: Callable[[float, float], float], unit: float, values: Iterable[Scalar]
    ) -> Scalar:
        constant, result = unit, None
        for value in values:
            if isinstance(value, Term):
                result = value if result is None else self.term(f"{{0}} {sign} {{1}}", result, value)
            else:
                constant = function(constant, value)
        if result is None or (unit and not constant):
            return constant
        return result if constant == unit else self.term(f"{{0}} {sign} {{1}}", result, constant)

    def add(self, *values: Scalar) -> Scalar:
        return self._combine("+", operator.add, 0.0, values)

    def multiply(self, *values: Scalar) -> Scalar:
        return 0.0 if 0.0 in values else self._combine("*", operator.mul, 1.0, values)

    def choose(self, condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
        if not isinstance(condition, Term):
            return yes if condition else no
        return yes if yes == no else self.term("select({0} != 0.0, {1}, {2})", condition, yes, no)

    def _simplified(self, op: Any, node: Apply, a: Sequence[Scalar]) -> Scalar | None:
        kind = type(op)
        if kind is ps.Add:
            return self.add(*a)
        if kind is ps.Mul or (kind is ps.AND and node.outputs[0].dtype == "bool"):
            return self.multiply(*a)
        if kind is ps.Switch:
            return self.choose(*a)
        if kind in (ps.Second, ps.Identity):
            return a[-1]
        if kind is ps.Cast and op.o_type.dtype.startswith("float"):
            return a[0]
        if kind is ps.TrueDiv and (a[0] == 0.0 or a[1] == 1.0):
            return a[0]
        if kind is ps.Sub and a[1] == 0.0:
            return a[0]
        if not any(isinstance(value, Term) for value in a):
            return None
        if kind is ps.Pow and a[1] in (0.0, 1.0, 2.0, 3.0, 4.0):
            return self.multiply(*[a[0]] * int(a[1]))
        if node.outputs[0].dtype == "bool" and kind in _LOGIC:
            return self.term(_LOGIC[kind], *a)
        if kind in (ps.Maximum, ps.Minimum) and len(a) == 2:
            return self.term(f"np.{kind.__name__.lower()}({{0}}, {{1}})", *a)
        if kind is ps.PolyGamma and a[0] == 1.0:
            return self.term(_TEMPLATES[ps.TriGamma], a[1])
        return self.term(_TEMPLATES[kind], *a) if kind in _TEMPLATES else None

    def apply(self, node: Apply, arguments: Sequence[Scalar]) -> list[Scalar]:
        """The outputs of a PyTensor scalar node for these arguments."""
        if (simple := self._simplified(node.op, node, arguments)) is not None:
            return [simple]
        dtypes = [variable.dtype for variable in node.inputs]
        if not any(isinstance(value, Term) for value in arguments):
            typed = [
                np.dtype("float64" if "float" in dtype else dtype).type(value)
                for dtype, value in zip(dtypes, arguments, strict=True)
            ]
            with np.errstate(all="ignore"):
                return [float(value) for value in np.atleast_1d(node.op.impl(*typed))]
        same = [n.op == node.op and [v.dtype for v in n.inputs] == dtypes for n in self.borrowed]
        if not any(same):
            self.borrowed.append(node)
        casts = ", ".join(
            f"{{{i}}}" if "float" in dtype else f"np.{dtype.replace('bool', 'bool_')}({{{i}}})"
            for i, dtype in enumerate(dtypes)
        )
        text = f"borrowed{[*same, True].index(True)}({casts})"
        if node.nout == 1:
            return [self.term(f"np.float64({text})", *arguments)]
        outputs = self.term(text, *arguments)
        return [self.term(f"np.float64({{0}}[{i}])", outputs) for i in range(node.nout)]


def scope(borrowed: Sequence[Apply]) -> tuple[dict[str, Any], str]:
    """The names that generated code uses, and a cache key for them."""
    names: dict[str, Any] = {"math": math, "np": np, "trigamma": trigamma, "truth": truth, "select": select}
    keys = [Path(__file__).read_text(encoding="utf-8")]
    for index, node in enumerate(borrowed):
        names[f"borrowed{index}"], key = numba_funcify_and_cache_key(node.op, node=node)
        keys.append(f"{node.op}{key}")
    return names, "".join(keys)


def in_order(outputs: Iterable[Scalar]) -> list[Term]:
    """The terms behind `outputs`, each after its arguments."""
    done: dict[Term, None] = {}
    stack = [value for value in outputs if isinstance(value, Term)][::-1]
    while stack:
        waiting = [a for a in stack[-1].arguments if isinstance(a, Term) and a not in done]
        if waiting:
            stack.extend(waiting[::-1])
        else:
            done[stack.pop()] = None
    return list(done)


def literal(value: float) -> str:
    return f"({float(value)!r})".replace("inf", "np.inf").replace("nan", "np.nan")


def loop_source(name: str, outputs: Sequence[Scalar], widths: dict[str, int], lanes: int) -> str:
    """A function that writes `outputs` for `n` points.

    Arrays hold `widths[array]` items for each point, with `lanes` points side by side. A leaf's
    template is `array item`, and `theta` is the same at all points.
    """
    names: dict[Term, str] = {}
    varying: set[Term] = set()
    before: list[str] = []
    inside: list[str] = []

    def text(value: Scalar) -> str:
        return names[value] if isinstance(value, Term) else literal(value)

    for term in in_order(outputs):
        names[term] = f"v{len(names)}"
        if term.arguments:
            code = term.template.format(*map(text, term.arguments))
            varies = any(argument in varying for argument in term.arguments)
        else:
            array, item = term.template.split()
            varies = array != "theta"
            code = f"{array}[{array}_at + {int(item) * lanes}]" if varies else f"theta[{item}]"
        if varies:
            varying.add(term)
        (inside if varies else before).append(f"{names[term]} = {code}")
    starts = [
        f"{array}_at = (i >> {lanes.bit_length() - 1}) * {width * lanes} + (i & {lanes - 1})"
        for array, width in {**widths, "out": len(outputs)}.items()
    ]
    stores = [f"out[out_at + {j * lanes}] = {text(value)}" for j, value in enumerate(outputs)]
    lines = [*before, "for i in range(n):", *(f"    {line}" for line in starts + inside + stores)]
    return f"if task == {name}:\n" + "".join(f"    {line}\n" for line in [*lines, "return"])
