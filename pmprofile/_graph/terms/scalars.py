"""Scalar expressions, with constants folded and repeats shared.

Folding shows which derivatives are identically zero, and straight-line code on scalars compiles and
runs several times faster than a tensor graph, whose every node allocates. `code` writes it out.
"""

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply


class Term:
    """A value known only at run time: an operation on its arguments, or a *leaf*, "array item"."""

    __slots__ = ("arguments", "operation")

    def __init__(self, operation: str, *arguments: "Argument") -> None:
        self.operation = operation
        self.arguments: tuple[Any, ...] = arguments  # their kinds follow from the operation

    def item_in(self, array: str) -> int | None:
        """Its item, if it is a leaf of this array."""
        name, _, item = self.operation.partition(" ")
        return int(item) if name == array and item else None


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix whose products stay loops: numbers, or the items of theta at `start` + `strides`."""

    entries: np.ndarray
    start: int | None = None
    strides: tuple[int, int] = (0, 0)


type Scalar = Term | float
type Argument = Scalar | Matrix
#: A linear function of an array: the factor of each item that it reads.
type Form = dict[int, Scalar]


class Step(NamedTuple):
    """The result of an earlier step of a `Formula`."""

    number: int


@dataclass(frozen=True, eq=False)
class Formula:
    """Terms apart from their `Algebra`, as a flat list of operations, which can be pickled at any depth."""

    steps: list[tuple[str, list[Step | Argument]]]
    outputs: list[Step | Argument]
    borrowed: list[Apply]


#: Functions that are infinite at quite ordinary arguments.
_OVERFLOWING = {"exp", "exp2", "expm1", "sinh", "cosh", "pow", "log", "log2", "log10", "log1p"}
#: A factor goes through this many nested choices. Each level may double the terms.
_DEPTH = 3


class Algebra:
    """Builds terms. Every value is a float; truth is 0 or 1."""

    def __init__(self, most_terms: float = math.inf) -> None:
        self._most_terms = most_terms
        self._terms: dict[tuple[object, ...], Term] = {}
        self._unbounded: set[Argument] = set()
        #: Scalar nodes with no operation here, which PyTensor's numba backend implements.
        self.borrowed: list[Apply] = []

    def term(self, operation: str, *arguments: Argument) -> Term:
        key = (operation, *arguments)
        if (found := self._terms.get(key)) is None:
            if len(self._terms) >= self._most_terms:
                raise NotImplementedError("The graph is too large to write out.")
            found = self._terms[key] = Term(operation, *arguments)
            passed_on = operation in ("add", "mul") and not self._unbounded.isdisjoint(arguments)
            if passed_on or operation in _OVERFLOWING:
                self._unbounded.add(found)
        return found

    def add(self, *values: Scalar) -> Scalar:
        terms, numbers = _split(values)
        constant = sum(numbers, 0.0)
        return reduce(partial(self.term, "add"), [*terms, constant] if constant or not terms else terms)

    def _scaled(self, operation: str, a: Scalar, b: Scalar, depth: int = _DEPTH) -> Scalar:
        """a * b or a / b. A branch that is not taken stays zero, even if b is infinite or NaN there."""
        if depth and (masked := _mask(a)):
            branches = (own and self._scaled(operation, own, b, depth - 1) for own in masked[1:])
            return self.choose(masked[0], *branches)
        if operation == "div":
            return self.term(operation, a, b) if _split((a, b))[0] else _quotient(a, b)
        return self._scaled(operation, b, a, depth) if depth and _mask(b) else self._times(operation, a, b)

    def _times(self, operation: str, a: Scalar, b: Scalar) -> Scalar:
        if not isinstance(a, Term):
            return a * b if not isinstance(b, Term) else b if a == 1.0 else self.term("mul", b, a)
        guarded = isinstance(b, Term) and not self._unbounded.isdisjoint((a, b))
        return self.term(operation if guarded else "mul", a, b)

    def multiply(self, *values: Scalar, operation: str = "mul") -> Scalar:
        terms, numbers = _split(values)
        constant = 0.0 if 0.0 in numbers else math.prod(numbers, start=1.0)
        if not terms or 0.0 in numbers:
            return constant
        return reduce(partial(self._scaled, operation), terms if constant == 1.0 else [*terms, constant])

    def chain(self, *values: Scalar) -> Scalar:
        """A product of the chain rule, in which zero times an overflow is zero.

        Where exp(u) overflows, 1 / (2 + exp(u)) is flat, but its slope comes as 0 times infinity.
        """
        return self.multiply(*values, operation="times")

    def divide(self, a: Scalar, b: Scalar) -> Scalar:
        return a if a == 0.0 or b == 1.0 else self._scaled("div", a, b)

    def negate(self, a: Scalar) -> Scalar:
        return self.multiply(a, -1.0)

    def subtract(self, a: Scalar, b: Scalar) -> Scalar:
        return self.add(a, self.negate(b))

    def dot(self, a: Iterable[Scalar], b: Iterable[Scalar]) -> Scalar:
        return self.add(*map(self.multiply, a, b))

    def choose(self, condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
        if not isinstance(condition, Term):
            return yes if condition else no
        return yes if yes == no else self.term("select", condition, yes, no)

    def product(self, matrix: Matrix, vector: Iterable[Scalar]) -> list[Scalar]:
        whole = self.term("product", matrix, *vector)
        return [self.term("item", whole, row) for row in range(len(matrix.entries))]

    def _position(self, node: Apply) -> int:
        keys = [(own.op, [v.dtype for v in own.inputs]) for own in (*self.borrowed, node)]
        if (index := keys.index(keys[-1])) == len(self.borrowed):
            self.borrowed.append(node)
        return index

    def borrow(self, node: Apply, arguments: Sequence[Scalar]) -> list[Scalar]:
        """The outputs of a scalar node, from a call of PyTensor's own code."""
        whole = self.term("borrowed", self._position(node), node.nout, *arguments)
        return [self.term("item", whole, item) for item in range(node.nout)]

    def _rebuilt(self, operation: str, arguments: Sequence[Scalar]) -> Scalar:
        folding: dict[str, Callable[..., Scalar]] = {
            "add": self.add, "mul": self.multiply, "times": self.chain, "div": self.divide,
            "select": self.choose,
        }  # fmt: skip
        return folding.get(operation, partial(self.term, operation))(*arguments)

    def formula(self, outputs: Sequence[Scalar]) -> Formula:
        terms = in_order(outputs)
        steps = {term: Step(index) for index, term in enumerate(terms)}

        def flat(values: Sequence[Argument]) -> list[Step | Argument]:
            return [steps[own] if isinstance(own, Term) else own for own in values]

        return Formula([(own.operation, flat(own.arguments)) for own in terms], flat(outputs), self.borrowed)

    def substitute(self, formula: Formula, leaves: Mapping[str, Scalar]) -> list[Scalar]:
        """A formula's outputs, with some of its leaves replaced."""
        values: list[Scalar] = []

        def found(arguments: Sequence[Step | Argument]) -> list[Any]:
            return [values[own.number] if isinstance(own, Step) else own for own in arguments]

        for operation, steps in formula.steps:
            arguments = found(steps)
            if operation == "borrowed":
                arguments[0] = self._position(formula.borrowed[arguments[0]])
            values.append(leaves[operation] if operation in leaves else self._rebuilt(operation, arguments))
        return found(formula.outputs)

    def coefficients(self, outputs: Sequence[Scalar], array: str) -> list[Form]:
        """For outputs that are linear in the leaves of an array, the nonzero factor of each leaf.

        PyTensor gives seed . Jacobian. This reads all of the Jacobian off that in one pass.
        """
        forms: dict[Argument, Form] = {}
        for term in in_order(outputs):
            if (item := term.item_in(array)) is not None:
                forms[term] = {item: 1.0}
            elif not forms.keys().isdisjoint(term.arguments):
                forms[term] = self._form(term, forms)
        return [{i: own for i, own in forms.get(output, {}).items() if own != 0.0} for output in outputs]

    def _form(self, term: Term, forms: dict[Argument, Form]) -> Form:
        if term.operation == "product":  # only its items have forms
            return {}
        if term.operation == "item":
            return self._form_of_row(term.arguments[0], term.arguments[1], forms)
        linear = [forms[own] for own in term.arguments if own in forms]
        if term.operation == "add" and len(linear) == 2:
            first, second = linear
            return first | second | {i: self.add(first[i], second[i]) for i in first.keys() & second.keys()}
        return {i: self._at_unit(term, i, forms) for i in sorted(set[int]().union(*linear))}

    def _at_unit(self, term: Term, item: int, forms: dict[Argument, Form]) -> Scalar:
        arguments = [forms[own].get(item, 0.0) if own in forms else own for own in term.arguments]
        return self._rebuilt(term.operation, arguments)

    def _form_of_row(self, product: Term, row: int, forms: dict[Argument, Form]) -> Form:
        (matrix, *vector), result = product.arguments, dict[int, Scalar]()
        for entry, item in zip(matrix.entries[row].tolist(), vector, strict=True):
            for i, factor in forms.get(item, {}).items():
                result[i] = self.add(result.get(i, 0.0), self.multiply(factor, entry))
        return result


def _split(values: Sequence[Scalar]) -> tuple[list[Scalar], list[float]]:
    return [v for v in values if isinstance(v, Term)], [v for v in values if not isinstance(v, Term)]


def _quotient(a: Scalar, b: Scalar) -> float:
    with np.errstate(all="ignore"):
        above, below = _split((a, b))[1]
        return float(np.divide(above, below))


def _mask(value: Scalar) -> tuple[Scalar, ...]:
    """The condition and the two branches, if it is a choice of which one branch is zero."""
    masked = isinstance(value, Term) and value.operation == "select" and 0.0 in value.arguments[1:]
    return value.arguments if isinstance(value, Term) and masked else ()


def in_order(outputs: Iterable[Argument], known: Container[Term] = ()) -> list[Term]:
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
        if (item := term.item_in(array)) is not None:
            found.add(item)
        elif term.operation == "product" and term.arguments[0].start is not None:
            found.update(items_read(term.arguments[0].entries.flat, array))
    return sorted(found)
