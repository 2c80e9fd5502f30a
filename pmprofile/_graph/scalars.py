"""Scalar expressions, with constants folded and repeats shared.

Folding shows which derivatives are identically zero, and straight-line code on scalars compiles and
runs several times faster than a tensor graph, whose every node allocates. `code` writes it out.
"""

import math
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply


class Term:
    """A value known only at run time: an operation on its arguments, or a *leaf*, "array item"."""

    __slots__ = ("arguments", "operation")

    def __init__(self, operation: str, *arguments: Any) -> None:
        self.operation, self.arguments = operation, arguments


type Scalar = Term | float


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix whose products stay loops: numbers, or the items of theta at `start` + `strides`."""

    entries: Any
    start: int | None = None
    strides: tuple[int, int] = (0, 0)


#: Operations that `code` knows by these names. The rest of that kind have the name of C's function.
_OPERATIONS: dict[type, str] = {
    ps.LT: "lt", ps.GT: "gt", ps.LE: "le", ps.GE: "ge", ps.EQ: "eq", ps.NEQ: "ne",
    ps.Abs: "fabs", ps.GammaLn: "lgamma", ps.Pow: "pow", ps.TriGamma: "trigamma",
    ps.RoundHalfToEven: "rint", ps.RoundHalfAwayFromZero: "round",
    **{
        getattr(ps, name): name.lower().replace("arc", "a")
        for name in [
            "Exp", "Exp2", "Expm1", "Log", "Log1p", "Log10", "Log2", "Sqrt", "Sin", "Cos", "Tan", "Sinh",
            "Cosh", "Tanh", "ArcSin", "ArcCos", "ArcTan", "ArcTan2", "ArcSinh", "ArcCosh", "ArcTanh",
            "Erf", "Erfc", "Floor", "Ceil", "Trunc",
        ]
    },
}  # fmt: skip


class Algebra:
    """Builds terms. Every value is a float; truth is 0 or 1."""

    def __init__(self, most_terms: float = math.inf) -> None:
        self._most_terms = most_terms
        self._terms: dict[tuple[Any, ...], Term] = {}
        #: Scalar nodes with no operation here, which PyTensor's numba backend implements.
        self.borrowed: list[Apply] = []

    def term(self, operation: str, *arguments: Any) -> Term:
        key = (operation, *arguments)
        if (found := self._terms.get(key)) is None:
            if len(self._terms) >= self._most_terms:
                raise NotImplementedError("The graph is too large to write out.")
            found = self._terms[key] = Term(operation, *arguments)
        return found

    def add(self, *values: Scalar) -> Scalar:
        terms = [value for value in values if isinstance(value, Term)]
        constant = sum((value for value in values if not isinstance(value, Term)), 0.0)
        parts: list[Scalar] = [*terms, constant] if constant or not terms else [*terms]
        return reduce(lambda a, b: self.term("add", a, b), parts)

    def _scaled(self, operation: str, a: Scalar, b: Scalar, depth: int = 3) -> Scalar:
        """a * b or a / b. A branch that is not taken stays zero, even if b is infinite or NaN there."""
        if depth and isinstance(a, Term) and _is_masked(a):
            condition, *branches = a.arguments
            return self.choose(
                condition, *(own and self._scaled(operation, own, b, depth - 1) for own in branches)
            )
        if operation == "mul" and depth and _is_masked(b):
            return self._scaled(operation, b, a, depth)
        if not isinstance(a, Term) and not isinstance(b, Term):
            with np.errstate(all="ignore"):
                return float(np.float64(a) * b if operation == "mul" else np.float64(a) / b)
        return b if operation == "mul" and a == 1.0 else self.term(operation, a, b)

    def multiply(self, *values: Scalar) -> Scalar:
        terms = [value for value in values if isinstance(value, Term)]
        constant = math.prod((value for value in values if not isinstance(value, Term)), start=1.0)
        if not terms or 0.0 in values:
            return 0.0 if 0.0 in values else constant
        parts: list[Scalar] = [*terms] if constant == 1.0 else [*terms, constant]
        return reduce(lambda a, b: self._scaled("mul", a, b), parts)

    def divide(self, a: Scalar, b: Scalar) -> Scalar:
        return a if a == 0.0 or b == 1.0 else self._scaled("div", a, b)

    def subtract(self, a: Scalar, b: Scalar) -> Scalar:
        return self.add(a, self.multiply(b, -1.0))

    def choose(self, condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
        if not isinstance(condition, Term):
            return yes if condition else no
        return yes if yes == no else self.term("select", condition, yes, no)

    def product(self, matrix: Matrix, vector: Sequence[Scalar]) -> list[Scalar]:
        whole = self.term("product", matrix, *vector)
        return [self.term("item", whole, row) for row in range(len(matrix.entries))]

    def _composed(self, kind: type, a: Sequence[Scalar]) -> Scalar | None:
        """Functions that are written with the others."""
        term, x = self.term, a[0]
        match kind:
            case ps.Neg:
                return self.multiply(x, -1.0)
            case ps.Sqr:
                return self.multiply(x, x)
            case ps.Reciprocal:
                return self.divide(1.0, x)
            case ps.IsNan:
                return term("ne", x, x)
            case ps.IsInf:
                return term("eq", term("fabs", x), math.inf)
            case ps.Sign:
                return self.subtract(term("gt", x, 0.0), term("lt", x, 0.0))
            case ps.Sigmoid:
                return self.divide(1.0, self.add(term("exp", self.multiply(x, -1.0)), 1.0))
            case ps.Softplus:
                return self.add(
                    term("max", x, 0.0), term("log1p", term("exp", self.multiply(term("fabs", x), -1.0)))
                )
            case ps.Log1mexp:
                far = term("log1p", self.multiply(term("exp", x), -1.0))
                return self.choose(
                    term("lt", x, -math.log(2)), far, term("log", self.multiply(term("expm1", x), -1.0))
                )
            case ps.Maximum | ps.Minimum:
                return reduce(lambda p, q: term(kind.__name__[:3].lower(), p, q), a)
            case ps.Clip:
                return self.choose(term("lt", x, a[1]), a[1], self.choose(term("gt", x, a[2]), a[2], x))
            case ps.Pow if not isinstance(a[1], Term) and a[1] in range(-4, 5):
                power = self.multiply(*[x] * abs(int(a[1])))
                return self.divide(1.0, power) if a[1] < 0 else power
            case ps.PolyGamma if x == 1.0:
                return term("trigamma", a[1])
        return term(_OPERATIONS[kind], *a) if kind in _OPERATIONS else None

    def _simplified(self, node: Apply, a: Sequence[Scalar]) -> Scalar | None:
        kind, logical = type(node.op), node.outputs[0].dtype == "bool"
        if kind is ps.Add:
            return self.add(*a)
        if kind is ps.Mul or (kind is ps.AND and logical):
            return self.multiply(*a)
        if kind is ps.Switch:
            return self.choose(*a)
        if kind in (ps.Sub, ps.TrueDiv):
            return self.subtract(*a) if kind is ps.Sub else self.divide(*a)
        if kind in (ps.Second, ps.Identity) or (kind is ps.Cast and "float" in node.outputs[0].dtype):
            return a[-1]
        if not any(isinstance(value, Term) for value in a):
            return None
        if kind is ps.Cast:
            return self.term("ne", a[0], 0.0) if logical else self.term("trunc", a[0])
        if logical and kind in (ps.OR, ps.XOR, ps.Invert):
            pair = {ps.OR: (self.add(*a), 0.0), ps.XOR: a, ps.Invert: (a[0], 1.0)}[kind]
            return self.term("ne", *pair)
        return self._composed(kind, a)

    def apply(self, node: Apply, arguments: Sequence[Scalar]) -> list[Scalar]:
        """The outputs of a PyTensor scalar node for these arguments."""
        if (simple := self._simplified(node, arguments)) is not None:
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
        whole = self.term("borrowed", [*same, True].index(True), node.nout, *arguments)
        return [self.term("item", whole, index) for index in range(node.nout)]

    def _rebuilt(self, operation: str, arguments: Sequence[Any]) -> Scalar:
        folding: dict[str, Any] = {
            "add": self.add,
            "mul": self.multiply,
            "div": self.divide,
            "select": self.choose,
        }
        return folding[operation](*arguments) if operation in folding else self.term(operation, *arguments)

    def coefficients(self, outputs: Sequence[Scalar], array: str) -> list[dict[int, Scalar]]:
        """For outputs that are linear in the leaves of an array, the nonzero factor of each leaf.

        PyTensor gives seed . Jacobian. This reads all of the Jacobian off that in one pass.
        """
        forms: dict[Any, Any] = {}
        for term in in_order(outputs):
            operation, arguments = term.operation, term.arguments
            linear = [forms[own] for own in arguments if isinstance(own, Term) and own in forms]
            if not arguments and operation.startswith(f"{array} "):
                forms[term] = {int(operation.split()[1]): 1.0}
            elif linear and operation == "product":
                forms[term] = [self._row(row, arguments[1:], forms) for row in arguments[0].entries]
            elif linear and operation == "item":
                forms[term] = linear[0][arguments[1]]
            elif len(linear) == 2 and operation == "add":
                both = {i: self.add(linear[0][i], linear[1][i]) for i in linear[0].keys() & linear[1].keys()}
                forms[term] = linear[0] | linear[1] | both
            elif linear:
                forms[term] = {
                    i: self._rebuilt(
                        operation, [forms[a].get(i, 0.0) if a in forms else a for a in arguments]
                    )
                    for i in sorted(set().union(*linear))
                }
        return [{i: own for i, own in forms.get(output, {}).items() if own != 0.0} for output in outputs]

    def _row(self, row: Any, vector: Sequence[Scalar], forms: dict[Any, Any]) -> dict[int, Scalar]:
        result: dict[int, Scalar] = {}
        for entry, item in zip(row.tolist(), vector, strict=True):
            for i, factor in forms.get(item, {}).items():
                result[i] = self.add(result.get(i, 0.0), self.multiply(factor, entry))
        return result


def _is_masked(value: Scalar) -> bool:
    return isinstance(value, Term) and value.operation == "select" and 0.0 in value.arguments[1:]


def in_order(outputs: Iterable[Scalar], known: Container[Term] = ()) -> list[Term]:
    """The terms behind `outputs`, each after its arguments, down to those that are `known`."""
    done: dict[Term, None] = {}
    stack = [value for value in outputs if isinstance(value, Term)][::-1]
    while stack:
        if stack[-1] in done or stack[-1] in known:
            stack.pop()
        elif waiting := [
            a for a in stack[-1].arguments if isinstance(a, Term) and a not in done and a not in known
        ]:
            stack.extend(waiting[::-1])
        else:
            done[stack.pop()] = None
    return list(done)


def items_read(outputs: Iterable[Scalar], array: str) -> list[int]:
    """The items of an array whose leaves are behind `outputs`, in order."""
    found: set[int] = set()
    for term in in_order(outputs):
        if not term.arguments and term.operation.startswith(f"{array} "):
            found.add(int(term.operation.split()[1]))
        elif term.operation == "product" and term.arguments[0].start is not None:
            found.update(items_read(term.arguments[0].entries.flat, array))
    return sorted(found)
