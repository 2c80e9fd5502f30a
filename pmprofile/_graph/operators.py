"""Giving `==`, `!=` and `in` their plain meaning while a user's function is traced.

PyTensor compares variables by identity, so `p.arm == 1` is False whatever the arm, and nothing
says so. A subclass for the placeholders would miss `pt.floor(t) == 1`, which is an ordinary
tensor. So the tensor class itself has other methods for the length of the call. They differ from
PyTensor's only on the tracing thread, and only when the user's own code calls them.
"""

import dis
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

#: Code in these packages relies on comparison by identity.
_LIBRARIES = {"pytensor", "pymc", "pymc_extras", "pmprofile", "numba", *sys.stdlib_module_names}
_LOCK = threading.RLock()


class SymbolLookup(TypeError):
    """A symbol was looked for in a set or among the keys of a dict, where it is never found."""


def _user_frame(thread: int) -> FrameType | None:
    """The frame that used the operator which calls this, if it is the traced code."""
    frame = sys._getframe(2)
    if threading.get_ident() != thread:
        return None
    return None if str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES else frame


def _comparison(symbolic: Callable[..., Any], thread: int) -> Callable[..., Any]:
    def compare(self: Any, other: Any) -> Any:
        if other is None or _user_frame(thread) is None:
            return NotImplemented  # Python then compares by identity
        if isinstance(other, str):
            raise TypeError(
                f"States and parameters are numbers, so none equals the text {other!r}. "
                "Code the categories as numbers."
            )
        return symbolic(self, other)

    return compare


def _hash(thread: int) -> Callable[..., int]:
    def checked(self: Any) -> int:
        if (frame := _user_frame(thread)) is not None:
            operation = dis.opname[frame.f_code.co_code[frame.f_lasti]]
            if "CONTAINS" in operation or "CALL" in operation:  # as in `v in {1, 2}` and `table.get(v)`
                raise SymbolLookup("a symbol cannot be looked up")
        return object.__hash__(self)

    return checked


@contextmanager
def symbolic_equality() -> Iterator[None]:
    """Inside this block the user's `a == b` is `pt.eq(a, b)`, and `a != b` is `pt.neq(a, b)`."""
    thread = threading.get_ident()
    methods = {
        "__eq__": _comparison(pt.eq, thread),
        "__ne__": _comparison(pt.neq, thread),
        "__hash__": _hash(thread),
    }
    with _LOCK:
        before = {name: vars(TensorVariable).get(name) for name in methods}
        try:
            for name, method in methods.items():
                setattr(TensorVariable, name, method)
            yield
        finally:
            for name, method in before.items():
                if method is None:
                    delattr(TensorVariable, name)
                else:
                    setattr(TensorVariable, name, method)
