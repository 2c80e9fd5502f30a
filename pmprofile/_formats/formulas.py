"""Formulas as plain trees, which are quick to substitute into and become PyTensor graphs.

SymPy would not serve, because it rearranges whatever it substitutes into: exp(t - 2000.0) becomes
1e-869 exp(t), which is 0 times infinity.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache, reduce
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pmprofile._types import Tensor

#: The name of the time. No id can be spelt like it.
TIME = "<time>"
#: Formulas that use each other can double in length at each step. Published ones stay below 1,000.
MOST_TERMS = 100_000

_SAME = "exp log sqrt sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh floor ceil"
#: Each operation on numbers and on tensors.
_OPERATIONS: dict[str, tuple[Callable[..., float], Callable[..., Tensor]]] = {
    **{name: (getattr(np, name), getattr(pt, name)) for name in _SAME.split()},
    "abs": (np.abs, pt.abs),
    "sign": (np.sign, pt.sign),
    "gamma": (special.gamma, pt.gamma),
    "add": (np.add, pt.add),
    "multiply": (np.multiply, pt.mul),
    "divide": (np.divide, pt.true_div),
    "power": (np.power, pt.pow),
    "min": (np.minimum, pt.minimum),
    "max": (np.maximum, pt.maximum),
    "lt": (np.less, pt.lt),
    "leq": (np.less_equal, pt.le),
    "gt": (np.greater, pt.gt),
    "geq": (np.greater_equal, pt.ge),
    "eq": (np.equal, pt.eq),
    "neq": (np.not_equal, pt.neq),
    "and": (np.logical_and, pt.and_),
    "or": (np.logical_or, pt.or_),
    "xor": (np.logical_xor, pt.xor),
    "not": (np.logical_not, pt.invert),
    "if": (lambda test, yes, no: yes if test else no, pt.switch),
}
LOGIC = ("and", "or", "xor", "not")
COMPARISONS = ("lt", "leq", "gt", "geq", "eq", "neq")
#: Operations whose derivative is zero wherever it exists.
_STEPS = (*LOGIC, *COMPARISONS, "floor", "ceil", "sign")
#: Operations on any number of arguments, with their value for none.
_CHAINS = {"add": 0.0, "multiply": 1.0, "and": 1.0, "or": 0.0, "xor": 0.0, "min": np.inf, "max": -np.inf}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


class FormulaError(ValueError):
    """A fault of a formula. Whoever knows where the formula stands adds that."""


class UnsupportedError(FormulaError):
    """A formula that may be right, but has something that cannot be computed here."""


class Call:
    """An operation and its arguments. Make it with `call`."""

    __slots__ = ("_hash", "arguments", "names", "operation", "size")

    def __init__(self, operation: str, arguments: tuple["Formula", ...]) -> None:
        self.operation, self.arguments = operation, arguments
        self.size: int = 1 + sum(a.size if isinstance(a, Call) else 1 for a in arguments)
        if self.size > MOST_TERMS:
            raise FormulaError(f"written out, it has more than the limit of {MOST_TERMS:,} terms")
        self.names: frozenset[str] = names_in(*arguments)
        self._hash = hash((operation, arguments))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Call) and (self.operation, self.arguments) == (
            other.operation,
            other.arguments,
        )


#: A number, a name or a call. True is 1 and false is 0.
type Formula = float | str | Call


def names_in(*formulas: Formula) -> frozenset[str]:
    own = (f.names if isinstance(f, Call) else (f,) for f in formulas if not isinstance(f, float))
    return frozenset().union(*own)


def _apply[T](function: Callable[..., T], operation: str, arguments: Iterable[T]) -> T:
    return reduce(function, arguments) if operation in _CHAINS else function(*arguments)


def _chain(operation: str, arguments: tuple[Formula, ...]) -> tuple[Formula, ...]:
    """The arguments that matter, of which there is at least one."""
    if operation in ("multiply", "and") and 0.0 in arguments:
        return (0.0,)
    return tuple(a for a in arguments if a != _CHAINS[operation]) or (_CHAINS[operation],)


def _unchanged(operation: str, arguments: tuple[Formula, ...]) -> Formula | None:
    """The argument that is also the result, if there is one."""
    first = arguments[0]
    if operation == "if" and (isinstance(first, float) or arguments[1] == arguments[2]):
        return arguments[1] if first else arguments[2]
    return first if operation in ("divide", "power") and arguments[1] == 1.0 else None


def call(operation: str, *arguments: Formula) -> Formula:
    """The operation, worked out as far as the numbers among its arguments allow."""
    if operation in _CHAINS and len(arguments := _chain(operation, arguments)) == 1:
        return call("neq", arguments[0], 0.0) if operation in LOGIC else arguments[0]
    if len(numbers := [a for a in arguments if isinstance(a, float)]) == len(arguments):
        with np.errstate(all="ignore"):
            return float(_apply(_OPERATIONS[operation][0], operation, numbers))
    same = _unchanged(operation, arguments)
    return Call(operation, arguments) if same is None else same


def substituted(formula: Formula, value_of: Callable[[str], Formula]) -> Formula:
    """The formula with each name replaced."""
    if isinstance(formula, Call):
        return call(formula.operation, *(substituted(a, value_of) for a in formula.arguments))
    return value_of(formula) if isinstance(formula, str) else formula


def replaced(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    """The formula with some names replaced."""
    if names_in(formula).isdisjoint(values):
        return formula
    return substituted(formula, lambda name: values.get(name, name))


def resolver(define: Callable[[str], Formula | None]) -> Callable[[str], Formula]:
    """From the definition of each name, or None if it stands for itself, to its formula written out."""
    done: dict[str, Formula] = {}
    open_names: list[str] = []

    def resolve(name: str) -> Formula:
        if name not in done:
            if name in open_names:
                circle = " -> ".join([*open_names[open_names.index(name) :], name])
                raise FormulaError(f"definitions go in a circle, {circle}")
            open_names.append(name)
            formula = define(name)
            done[name] = name if formula is None else substituted(formula, resolve)
            open_names.pop()
        return done[name]

    return resolve


def templated(formula: Formula, is_slot: Callable[[Formula], bool], slots: list[Formula]) -> Formula:
    """The formula with its largest parts that are `is_slot` moved to `slots`, and named by position.

    Formulas that differ only in those parts have one template, and so share their code.
    """
    if is_slot(formula):
        slots.append(formula)
        return slot_name(len(slots) - 1)
    if isinstance(formula, Call):
        return Call(formula.operation, tuple(templated(a, is_slot, slots) for a in formula.arguments))
    return formula


def slot_name(position: int) -> str:
    return f"<{position}>"


def calls_in(formula: Formula) -> Iterator[Call]:
    if isinstance(formula, Call):
        yield formula
        for argument in formula.arguments:
            yield from calls_in(argument)


def uses(formula: Formula, operations: Collection[str], name: str) -> bool:
    """Whether `name` is inside one of the operations."""
    return any(own.operation in operations and name in own.names for own in calls_in(formula))


def conditions_of(formula: Call) -> tuple[Formula, ...]:
    """The first arguments, as far as they are read as true or false."""
    return formula.arguments if formula.operation in LOGIC else formula.arguments[: formula.operation == "if"]


def smooth_names(formula: Formula) -> frozenset[str]:
    """The names in which the formula has a derivative that can be other than zero."""
    if not isinstance(formula, Call):
        return names_in(formula)
    values = () if formula.operation in _STEPS else formula.arguments[len(conditions_of(formula)) :]
    return frozenset().union(*map(smooth_names, values))


def as_number(value: Tensor) -> Tensor:
    return value.astype("float64") if value.dtype == "bool" else value


def as_truth(value: Tensor) -> Tensor:
    return value if value.dtype == "bool" else pt.neq(value, 0)


def tensors(value_of: Callable[[str], Tensor | Formula]) -> Callable[[Formula], Tensor]:
    """From the tensor or the formula that each name stands for, to the tensor of any formula."""

    @cache
    def tensor(formula: Formula) -> Tensor:
        if isinstance(formula, float):
            return pt.constant(np.float64(formula))
        if isinstance(formula, str):
            value = value_of(formula)
            return tensor(value) if isinstance(value, float | str | Call) else value
        values, truths = map(tensor, formula.arguments), len(conditions_of(formula))
        arguments = [as_truth(v) if i < truths else as_number(v) for i, v in enumerate(values)]
        return _apply(_OPERATIONS[formula.operation][1], formula.operation, arguments)

    return tensor


def _piecewise(*arguments: Formula) -> Formula:
    """Values and their conditions in turn, and last the value for all other cases."""
    result = arguments[-1] if len(arguments) % 2 else math.nan
    for value, condition in reversed(list(zip(arguments[::2], arguments[1::2], strict=False))):
        result = call("if", condition, value, result)
    return result


def _quotient(a: Formula, b: Formula) -> Formula:
    """Rounded towards zero."""
    ratio = call("divide", a, b)
    return call("if", call("lt", ratio, 0.0), call("ceil", ratio), call("floor", ratio))


def minus(a: Formula, b: Formula | None = None) -> Formula:
    return call("multiply", -1.0, a) if b is None else call("add", a, minus(b))


def _power(a: Formula, b: Formula) -> Formula:
    return call("sqrt", a) if b == 0.5 else call("power", a, b)


_COMPOSED: dict[str, Callable[..., Formula]] = {
    "piecewise": _piecewise,
    "quotient": _quotient,
    "minus": minus,
    "power": _power,
    "root": lambda degree, a: _power(a, call("divide", 1.0, degree)),
    "logarithm": lambda base, a: call("divide", call("log", a), call("log", base)),
    "rem": lambda a, b: minus(a, call("multiply", b, _quotient(a, b))),
    "implies": lambda a, b: call("or", call("not", a), b),
    "factorial": lambda a: call("gamma", call("add", a, 1.0)),
}


def named(operation: str, *arguments: Formula) -> Formula:
    """Any operation of MathML or of PEtab, in terms of those that `call` knows."""
    if operation in _COMPOSED:
        return _COMPOSED[operation](*arguments)
    if operation in _RECIPROCALS:
        return call("divide", 1.0, call(_RECIPROCALS[operation], *arguments))
    if (plain := operation.removeprefix("arc")) in _RECIPROCALS:
        return call(f"arc{_RECIPROCALS[plain]}", call("divide", 1.0, *arguments))
    if operation in COMPARISONS and len(arguments) != 2:
        return call("and", *(call(operation, a, b) for a, b in pairwise(arguments)))
    if operation not in _OPERATIONS:
        raise UnsupportedError(f"the function {operation!r} is not supported")
    return call(operation, *arguments)
