"""Formulas as plain trees, which are quick to substitute into and become PyTensor graphs.

The libraries' readers give SymPy expressions. These are copied at once, because SymPy rearranges
whatever it substitutes into: exp(t - 2000.0) becomes 1e-869 exp(t), which is 0 times infinity.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
import sympy as sp
from scipy import special

#: The name of the time. No id can be spelt like it.
TIME = "<time>"
#: Formulas that use each other can double in length at each step. Published ones stay below 1,000.
MOST_TERMS = 100_000

_SAME = "exp log sqrt sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh floor ceil"
#: Each operation on numbers and on tensors.
_OPERATIONS: dict[str, tuple[Any, Any]] = {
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
    "if": (np.where, pt.switch),
}
_LOGIC = ("and", "or", "xor", "not")
_COMPARISONS = ("lt", "leq", "gt", "geq", "eq", "neq")
#: Operations on any number of arguments, with their value for none.
_CHAINS = {"add": 0.0, "multiply": 1.0, "and": 1.0, "or": 0.0, "xor": 0.0, "min": np.inf, "max": -np.inf}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_FROM_SYMPY = {
    "Add": "add", "Mul": "multiply", "Pow": "power", "Abs": "abs", "Min": "min", "Max": "max",
    "ceiling": "ceil", "And": "and", "Or": "or", "Xor": "xor", "Not": "not", "ITE": "if",
    "StrictLessThan": "lt", "LessThan": "leq", "StrictGreaterThan": "gt", "GreaterThan": "geq",
    "Equality": "eq", "Unequality": "neq",
    **{f"a{name}": f"arc{name}" for pair in _RECIPROCALS.items() for name in pair},
}  # fmt: skip


class FormulaError(ValueError):
    """A fault of a formula. Whoever knows where the formula stands adds that."""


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


def _apply(function: Any, operation: str, arguments: Iterable[Any]) -> Any:
    return reduce(function, arguments) if operation in _CHAINS else function(*arguments)


def call(operation: str, *arguments: Formula) -> Formula:
    """The operation, worked out as far as the numbers among its arguments allow."""
    if operation in _CHAINS:
        if operation in ("multiply", "and") and 0.0 in arguments:
            return 0.0
        arguments = tuple(a for a in arguments if a != _CHAINS[operation]) or (_CHAINS[operation],)
        if len(arguments) == 1:
            return call("neq", arguments[0], 0.0) if operation in _LOGIC else arguments[0]
    if all(isinstance(argument, float) for argument in arguments):
        with np.errstate(all="ignore"):
            return float(_apply(_OPERATIONS[operation][0], operation, arguments))
    first = arguments[0]
    if operation == "if" and (isinstance(first, float) or arguments[1] == arguments[2]):
        return arguments[1] if first else arguments[2]
    if operation in ("divide", "power") and arguments[1] == 1.0:
        return first
    return Call(operation, arguments)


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


def uses(formula: Formula, operations: Iterable[str], name: str) -> bool:
    """Whether `name` is inside one of the operations."""
    if not isinstance(formula, Call) or name not in formula.names:
        return False
    return formula.operation in operations or any(uses(a, operations, name) for a in formula.arguments)


def as_number(value: Any) -> Any:
    return value.astype("float64") if value.dtype == "bool" else value


def as_truth(value: Any) -> Any:
    return value if value.dtype == "bool" else pt.neq(value, 0)


def tensors(value_of: Callable[[str], Any]) -> Callable[[Formula], Any]:
    """From the tensor or the formula that each name stands for, to the tensor of any formula."""
    done: dict[Formula, Any] = {}

    def build(formula: Formula) -> Any:
        if isinstance(formula, float):
            return pt.constant(np.float64(formula))
        if isinstance(formula, str):
            value = value_of(formula)
            return tensor(value) if isinstance(value, float | str | Call) else value
        operation, values = formula.operation, map(tensor, formula.arguments)
        truths = len(formula.arguments) if operation in _LOGIC else operation == "if"
        arguments = [as_truth(v) if i < truths else as_number(v) for i, v in enumerate(values)]
        return _apply(_OPERATIONS[operation][1], operation, arguments)

    def tensor(formula: Formula) -> Any:
        if formula not in done:
            done[formula] = build(formula)
        return done[formula]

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


_COMPOSED: dict[str, Callable[..., Formula]] = {
    "piecewise": _piecewise,
    "quotient": _quotient,
    "rem": lambda a, b: call("add", a, call("multiply", -1.0, b, _quotient(a, b))),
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
    if operation in _COMPARISONS and len(arguments) != 2:
        return call("and", *(call(operation, a, b) for a, b in pairwise(arguments)))
    if operation == "log" and len(arguments) == 2:
        return call("divide", call("log", arguments[0]), call("log", arguments[1]))
    if operation == "power" and arguments[1] == 0.5:
        return call("sqrt", arguments[0])
    if operation not in _OPERATIONS:
        raise FormulaError(f"the function {operation!r} is not supported")
    return call(operation, *arguments)


def _operands(expression: Any) -> list[Any]:
    """The terms of a sum or the factors of a product, which the readers nest two at a time."""
    found, waiting = [], [expression]
    while waiting:
        if (own := waiting.pop()).func is expression.func:
            waiting += own.args[::-1]
        else:
            found.append(own)
    return found


def from_sympy(
    expression: Any, symbol: Callable[[Any], Formula], function: Callable[..., Formula] = named
) -> Formula:
    """A copy. `symbol` translates a symbol, and `function` a call of a name that SymPy does not know."""

    def copy(own: Any) -> Formula:
        if own.is_Symbol:
            return symbol(own)
        if not own.args and not own.is_Function:
            try:
                return float(bool(own)) if own.is_Boolean else float(own)
            except TypeError:
                raise FormulaError("it has a part that is not a real number") from None
        if own.is_Add:
            return call("add", *map(copy, _operands(own)))
        if own.is_Mul:
            factors = _operands(own)
            above = [copy(f) for f in factors if not (f.is_Pow and f.exp == -1)]
            below = [copy(f.base) for f in factors if f.is_Pow and f.exp == -1]
            return call("divide", call("multiply", *above), call("multiply", *below))
        if own.is_Piecewise:
            return _piecewise(*(copy(part) for pair in own.args for part in pair.args))
        name, arguments = type(own).__name__, map(copy, own.args)
        if isinstance(own, sp.core.function.AppliedUndef):
            return function(name, *arguments)
        return named(_FROM_SYMPY.get(name, name), *arguments)

    return copy(expression)
