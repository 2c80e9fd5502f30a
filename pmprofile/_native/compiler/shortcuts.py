"""Sparing numba the work that it would repeat for each line of a kernel. None of it changes the result."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from unittest.mock import patch

from pmprofile._native.releases import relying_on

with relying_on("numba"):
    from numba.core import base, ir, types
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.lowering import Lower
    from numba.core.registry import cpu_target
    from numba.core.typing import Signature

type Resolve = Callable[[object, Sequence[types.Type], Mapping[str, types.Type]], Signature | None]

_ARITHMETIC = {own for own in vars(operator).values() if callable(own)} | {min, max, abs, range}
_lower_binop = Lower.lower_binop
_signatures: dict[object, Signature | None] = {}
_has_loc, _record_text = cache(base._has_loc), cache(types.Record.__repr__)


def _remembered(
    resolve: Resolve, function: object, arguments: Sequence[types.Type], named: Mapping[str, types.Type]
) -> Signature | None:
    """A call's signature. To find that of `+`, numba first tries all the kinds of array."""
    own = getattr(function, "typing_key", function)
    if named or not (isinstance(function, types.Function) or own in _ARITHMETIC):
        return resolve(function, arguments, named)
    if own in _ARITHMETIC and _are_numbers(*arguments):
        arguments = tuple(map(types.unliteral, arguments))
    if (key := (function, *arguments)) not in _signatures:
        _signatures[key] = resolve(function, arguments, named)
    return _signatures[key]


def _are_numbers(*kinds: types.Type) -> bool:
    return all(isinstance(own, types.Number | types.Boolean) for own in kinds)


def _lower_operator(lower: Lower, result: types.Type, expression: ir.Expr, function: object) -> object:
    """Numba looks for special code for each constant operand, in vain but for a power."""
    signature = lower.fndesc.calltypes[expression]
    if function in (operator.pow, operator.ipow) or not _are_numbers(*signature.args):
        return _lower_binop(lower, result, expression, function)
    context, builder, typing = lower.context, lower.builder, lower.context.typing_context
    operands = [
        context.cast(builder, lower.loadvar(own.name), lower.typeof(own.name), kind)
        for own, kind in zip((expression.lhs, expression.rhs), signature.args, strict=True)
    ]
    kind = typing.resolve_value_type(function)
    write = context.get_function(kind, typing.resolve_function_type(kind, signature.args, {}))
    return context.cast(builder, write(builder, operands), signature.return_type, result)


def _variables(statement: object, part: object) -> list[ir.Var]:
    """The variables in a part of a statement."""
    found, waiting = [], [part]
    while waiting:
        kind = type(own := waiting.pop())
        if kind is ir.Var:
            found.append(own)
        elif kind is dict:
            waiting += own.values()  # type: ignore[attr-defined]
        elif kind is list or kind is tuple:
            waiting += own  # type: ignore[arg-type]
        elif ir.Inst in kind.__mro__:
            found += reversed(own.list_vars())  # type: ignore[attr-defined]
    return found[::-1]


@contextmanager
def shortcuts() -> Iterator[None]:
    """They hold only while this thread has numba's compiler to itself."""
    typing = cpu_target.typing_context
    with global_compiler_lock, ExitStack() as stack:
        for owner, name, new in (
            (typing, "resolve_function_type", partial(_remembered, typing.resolve_function_type)),
            (ir.Inst, "_rec_list_vars", _variables),
            (Lower, "lower_binop", _lower_operator),
            (base, "_has_loc", _has_loc),
            (types.Record, "__repr__", _record_text),
        ):
            stack.enter_context(patch.object(owner, name, new))
        yield
