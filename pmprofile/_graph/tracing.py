"""Calling the user's functions on placeholders, and finding what they close over."""

import difflib
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.type import TensorType
from pytensor.tensor.variable import TensorVariable

from pmprofile._graph.operators import SymbolLookup, symbolic
from pmprofile._graph.quick import quick_function
from pmprofile._types import Tensor

_TINY = 1e-100
ROOTS_AND_LOGS = (ps.Pow, ps.Sqrt, ps.Log, ps.Log10, ps.Log2)


class UnknownName(KeyError, AttributeError, ValueError):
    """A misspelt name, however it was looked up."""

    def __str__(self) -> str:
        return str(self.args[0])


def unknown(name: object, kind: str, known: Sequence[str], where: str) -> UnknownName:
    close = difflib.get_close_matches(str(name), known, 1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    source = {"state": "`initial`", "parameter": "`params`"}.get(kind, "The model")
    return UnknownName(f"{where}: there is no {kind} {name!r}. {hint}{source} has {list(known)}.")


class Namespace:
    """States or parameters by name, as `x.V` or `x["V"]`. Iterating gives the names."""

    def __init__(self, kind: str, values: Mapping[str, Tensor], where: str) -> None:
        self.__kind, self.__values, self.__where = kind, values, where

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.__values:
            raise unknown(name, self.__kind, list(self.__values), self.__where)
        return self.__values[name]

    def __getattr__(self, name: str) -> Tensor:
        # Notebooks and `copy` look for special methods, even before there are any values.
        if name.startswith("_") and name not in vars(self).get("_Namespace__values", ()):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.__values)

    def __len__(self) -> int:
        return len(self.__values)


def _remedy(error: Exception) -> str | None:
    """The spelling to use, if the error comes from treating a symbol as a number."""
    text = str(error)
    if isinstance(error, AttributeError):
        frames = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
        in_numpy = frames[-1].startswith(("numpy.", "scipy."))
        return (
            "NumPy needs numbers: use `pytensor.tensor`, as in `pt.mean(pt.stack([a, b]))`" * in_numpy or None
        )
    missing_key = isinstance(error, KeyError) and any(isinstance(key, Variable) for key in error.args)
    if isinstance(error, KeyError) and not missing_key:
        return None
    if missing_key or isinstance(error, SymbolLookup) or "Python integer" in text:
        return (
            "One cannot index a list, be a key, or be looked for with `in`: write `(a == 1) | (a == 2)`, "
            "`pt.switch(pt.eq(a, 1), b, c)` or `pt.stack(items)[a.astype(int)]`; for `int` use `pt.floor`"
        )
    if "bool" in text.lower() or "truth" in text:
        return (
            "Python cannot branch on one. For `if` use `pt.switch(condition, a, b)`; for `min` and `max`, "
            "`pt.minimum` and `pt.maximum`; for `and`, `or` and `not`, `&`, `|` and `~` with each "
            "comparison in brackets; for `a < t < b`, `(a < t) & (t < b)`; for `a in (1, 2)`, "
            "`pt.eq(a, 1) | pt.eq(a, 2)`"
        )
    if any(word in text for word in ("real number", "float()", "ufunc", "sequence", "convert", "__round__")):
        return (
            "`math` and most of NumPy need numbers: use `pytensor.tensor`, as in `pt.exp`, `pt.switch` "
            "for `np.where`, and `pt.eq(a, values).any()` for `a in values`"
        )
    return None


def trace[T](function: Callable[..., T], where: str, *arguments: object) -> T:
    """Call `function`, and explain the errors of treating a symbol as a number."""
    try:
        return symbolic(function)(*arguments)
    except (TypeError, ValueError, KeyError, AttributeError) as error:
        if isinstance(error, UnknownName) or (remedy := _remedy(error)) is None:
            raise
        raise TypeError(f"{where} is called with symbolic values. {remedy}. ({error})") from error


def dependents(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> set[Variable]:
    """`inputs`, and the variables behind `outputs` that depend on them."""
    found = set(inputs)
    for node in toposort(outputs):
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def is_constant(variable: Variable) -> bool:
    return all(isinstance(v, Constant) for v in ancestors([variable]) if v.owner is None)


def closure(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> list[TensorVariable]:
    """The largest parts of the graph that can change, but not with `inputs`."""
    inside = dependents(outputs, inputs)
    read = [v for node in toposort(outputs) if node.outputs[0] in inside for v in node.inputs]
    outside = dict.fromkeys(v for v in [*read, *outputs] if v not in inside)
    return [v for v in outside if isinstance(v.type, TensorType) and not is_constant(v)]


def rebuilt(
    outputs: Sequence[Variable], change: Callable[[Apply, list[Tensor]], Tensor | None]
) -> list[Tensor]:
    """The graph with each node passed through `change`, with its inputs as already changed.

    That may alter the list of inputs, or return a new output.
    """
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        if (output := change(node, inputs)) is not None:
            new[node.outputs[0]] = output
        elif any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            new.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return [new.get(variable, variable) for variable in outputs]


def protected(
    outputs: Sequence[Variable], states: Sequence[Variable], kinds: tuple[type, ...]
) -> list[Tensor]:
    """The graph with tiny positive values for negative ones under roots, powers and logs.

    A spline dips below zero where a positive state is close to it.
    """
    inside = dependents(outputs, states)

    def protect(node: Apply, inputs: list[Tensor]) -> None:
        scalar = node.op.scalar_op if isinstance(node.op, Elemwise) else None
        if not isinstance(scalar, kinds) or node.inputs[0] not in inside:
            return
        negative = inputs[0] < _TINY
        if isinstance(scalar, ps.Pow):
            if is_constant(inputs[1]) and np.all(quick_function([], [inputs[1]])()[0] % 1 == 0):
                return
            whole = pt.eq(inputs[1], pt.floor(inputs[1]))
            negative = negative & (~whole | pt.eq(inputs[0], 0))
        inputs[0] = pt.switch(negative, _TINY, inputs[0])

    return rebuilt(outputs, protect)


def floored(value: Tensor, floor: Tensor) -> TensorVariable:
    """`value` above `floor`, and below it a twice differentiable curve that stays positive."""
    u = pt.minimum(value / floor - 1, 0)
    return pt.switch(value < floor, floor / (1 - u + u * u), value)
