"""Giving `==`, `!=` and `in` their plain meaning in a user's function.

PyTensor compares variables by identity, so `p.arm == 1` is False whatever the arm, and nothing says so. A
subclass for the placeholders would miss `pt.floor(t) == 1`, which is an ordinary tensor. So what is called is
a copy of the function, in which those operators go through `_Operators`, and which calls such copies of the
user's other functions. Neither the function nor PyTensor is changed.
"""

import operator
import sys
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from bytecode import Bytecode, Compare, Instr
from pytensor.tensor.variable import TensorVariable

#: Code in these packages is called as it is. Some of it relies on comparison by identity.
_LIBRARIES = {
    "pytensor", "pymc", "pymc_extras", "pmprofile", "numba", "numpy", "scipy", "pandas", "xarray", "sympy",
    *sys.stdlib_module_names,
}  # fmt: skip
#: The libraries' functions and methods that look for an argument among other values.
_LOOKUPS = {"get", "setdefault", "pop", "index", "count", "contains", "isin", "array_equal"}
_CALLS = ("CALL", "CALL_KW", "CALL_FUNCTION_EX")


def _constant(value: Any) -> Instr:
    return Instr("LOAD_CONST", value)


class SymbolLookup(TypeError):
    """A symbol was looked for among other values, where it is never found."""


def _has_symbol(value: object) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    return (
        any(map(_has_symbol, value)) if isinstance(value, list | tuple) else isinstance(value, TensorVariable)
    )


def _compared(plain: Callable[..., object], symbolic: Callable[..., object], *pair: object) -> object:
    if any(own is None for own in pair) or not _has_symbol(pair):
        return plain(*pair)
    if not any(isinstance(own, TensorVariable) for own in pair):
        filled = all(isinstance(own, list | tuple) and own for own in pair)
        if filled or any(isinstance(own, np.ndarray) for own in pair):
            raise TypeError("comparing lists of symbols needs the truth of each item's comparison")
        return plain(*pair)
    for text in (own for own in pair if isinstance(own, str)):
        raise TypeError(
            f"States and parameters are numbers, so none equals the text {text!r}. "
            "Code the categories as numbers."
        )
    return symbolic(*pair)


_equal, _unequal = partial(_compared, operator.eq, pt.eq), partial(_compared, operator.ne, pt.neq)


class _Operators:
    """Stands on the right of an operator, which has the two real operands as a tuple on its left."""

    __hash__ = object.__hash__

    def __eq__(self, pair: Any) -> Any:
        return _equal(*pair)

    def __ne__(self, pair: Any) -> Any:
        return _unequal(*pair)

    def __contains__(self, pair: tuple[object, Any]) -> bool:
        if pair[0] is not None and _has_symbol(pair):
            raise SymbolLookup("a symbol cannot be looked up")
        return pair[0] in pair[1]


class _Hook:
    """`items < hook` calls its function. Unlike a call, that is the same instruction in every Python."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function

    def __gt__(self, items: tuple[object, ...]) -> object:
        return self.function(*items)

    def on(self, count: int) -> list[Instr]:
        """Replace this many values on the stack with the function's result."""
        return [Instr("BUILD_TUPLE", count), _constant(self), Instr("COMPARE_OP", Compare.LT)]


class _Found:
    """Has one value for every attribute."""

    def __init__(self, value: object) -> None:
        object.__setattr__(self, "value", value)

    def __getattribute__(self, name: str) -> object:
        return object.__getattribute__(self, "value")


def _is_users(function: object) -> bool:
    if not isinstance(function, FunctionType):
        return False
    return str(function.__globals__.get("__name__")).partition(".")[0] not in _LIBRARIES


def _attribute(name: str, owner: object) -> _Found:
    member = getattr(type(owner), name, None)
    if isinstance(member, property) and _is_users(member.fget):
        return _Found(_translated_function(member.fget)(owner))
    return _Found(getattr(owner, name))


def _translated_function(function: Any) -> Any:
    """A copy of a user's function, method or partial. Anything else is returned as it is."""
    if isinstance(function, MethodType) and _is_users(function.__func__):
        return MethodType(_translated_function(function.__func__), function.__self__)
    if type(function) is partial:
        return partial(symbolic(function.func), *function.args, **function.keywords)
    if function is operator.eq or function is operator.ne:
        return _equal if function is operator.eq else _unequal
    if not _is_users(function):
        return function
    code = _translated_code(function.__code__, function.__code__.co_filename)
    copy = FunctionType(code, function.__globals__, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
    return copy


def _constructed(kind: Any, /, *arguments: object, **keywords: object) -> object:
    made = kind.__new__(kind, *arguments, **keywords)
    _translated_function(kind.__init__)(made, *arguments, **keywords)
    return made


def symbolic[T](function: T) -> T:
    """What to call in place of `function`, so that `a == b` in the user's code is `pt.eq(a, b)`."""
    own: Any = function
    if type(own) is type and _is_users(function.__init__):  # type: ignore[misc]
        own = partial(_constructed, own)
    elif _is_users(method := getattr(type(own), "__call__", None)):  # noqa: B004
        own = MethodType(method, own)  # type: ignore[arg-type]
    elif hasattr(type(own), "cache_info") and _is_users(getattr(own, "__wrapped__", None)):
        own = own.__wrapped__
    return _translated_function(own)


def _call(function: object, *arguments: object) -> tuple[object, ...]:
    """What to call and with what, in the reverse order. A library may be handed a user's function."""
    if (own := symbolic(function)) is not function:
        return *arguments[::-1], own
    if (
        (function is eval or function is exec)
        and arguments
        and isinstance(code := arguments[0], str | CodeType)
    ):
        code = compile(code.lstrip(" \t"), "<string>", function.__name__) if isinstance(code, str) else code
        arguments = _translated_code(code, code.co_filename), *arguments[1:]
    elif getattr(function, "__name__", None) not in _LOOKUPS:
        arguments = tuple(map(_translated_function, arguments))
    elif _has_symbol(arguments[: 1 if hasattr(function, "__self__") else 2]):
        raise SymbolLookup("a symbol cannot be looked up")
    return *arguments[::-1], function


def _before_call(instruction: Instr) -> list[Instr]:
    """A call has the function and its arguments on the stack, and a slot that may be null and must stay."""
    count = -instruction.stack_effect()
    swap = list[Instr]()
    if sys.version_info >= (3, 13):  # the slot is above the function, and not below it
        depths = (count + 1, count, count + 1) if count > 1 else (2,)
        swap = [Instr("SWAP", depth) for depth in depths]
    return [*swap, *_Hook(_call).on(count), Instr("UNPACK_SEQUENCE", count), *swap]


def _replacement(own: Instr) -> list[Instr]:
    argument: Any = own.arg
    if own.name == "CONTAINS_OP" or (own.name == "COMPARE_OP" and argument.name[:2] in ("EQ", "NE")):
        return [Instr("BUILD_TUPLE", 2), _constant(_Operators()), own]
    if own.name == "LOAD_ATTR":
        return [*_Hook(partial(_attribute, argument[1])).on(1), own]
    if own.name == "LOAD_SUPER_ATTR":
        plain = Instr(own.name, (False, argument[1], argument[2]))
        return [plain, *_Hook(_Found).on(1), Instr("LOAD_ATTR", (argument[0], argument[2]))]
    if own.name == "LOAD_CONST" and isinstance(argument, CodeType):
        return [_constant(_translated_code(argument, argument.co_filename))]
    return [*_before_call(own), own] if own.name in _CALLS else [own]


def _instructions(code: Bytecode) -> Iterator[Any]:
    names: list[Instr] = []  # Python 3.12 has the keywords' names in an instruction just before the call
    for own in code:
        if not isinstance(own, Instr):
            yield own
        elif own.name == "KW_NAMES":
            names = [own]
        else:
            *first, last = _replacement(own)
            for new in (*first, *names, last):
                new.location = own.location
                yield new
            names = []


@lru_cache(maxsize=1000)
def _translated_code(code: CodeType, file: str) -> CodeType:
    """Equal code from another `file` is kept apart, for the tracebacks' sake."""
    if any(isinstance(own, _Hook | _Operators) for own in code.co_consts):
        return code
    listing = Bytecode.from_code(code)
    listing[:] = list(_instructions(listing))
    return listing.to_code()
