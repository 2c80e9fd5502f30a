"""Finding where f may have a smooth pulse that is too narrow for any step to notice.

A step that ends on a pulse sees it, and is then shortened by the usual error control. So the march watches
expressions that cross zero on each pulse. Which those are is read from the form of the graph.
"""

from collections.abc import Iterator, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import pushforward_through_pullback
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle

from pmprofile._graph.quick import NO_DERIVATIVE, scalar_kind
from pmprofile._graph.tracing import dependents, is_constant
from pmprofile._types import Tensor

#: Functions that step from one level to another where their argument is zero, and one that peaks there.
_STEPS, _PEAKS = (ps.Sigmoid, ps.Tanh, ps.Erf, ps.Erfc, ps.ArcTan), (ps.Cosh,)
#: A power that is lower than this makes no narrow pulse of its base.
_HIGH_POWER = 8


def _bare(variable: Variable) -> Variable:
    """Seen through changes of sign, axes and type."""
    while scalar_kind(variable) in (ps.Neg, ps.Cast) or isinstance(variable.owner_op, DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


def _power(variable: Variable) -> float:
    """The exponent of a power. One that is not known may be high."""
    if scalar_kind(variable) is not ps.Pow:
        return 2 * (scalar_kind(variable) is ps.Sqr)
    exponent = variable.owner.inputs[1]
    return float(abs(exponent.eval(mode="FAST_COMPILE")).max()) if is_constant(exponent) else _HIGH_POWER


def _magnified(variable: Variable) -> Variable | None:
    """The input whose extremes this turns into peaks: an exponent, a divisor, or a high power's base."""
    kind = scalar_kind(variable)
    if kind in (ps.Exp, ps.Exp2, ps.Reciprocal) or _power(variable) >= _HIGH_POWER:
        return variable.owner.inputs[0]
    return variable.owner.inputs[1] if kind is ps.TrueDiv else None


def _in_time(variables: Sequence[Variable], t: Tensor, timed: set[Variable]) -> Iterator[Tensor]:
    """Every step in the time, and every extreme of what is magnified."""
    for variable in (own for own in variables if own in timed):
        if scalar_kind(variable) in _STEPS + _PEAKS:
            yield variable.owner.inputs[0]
        elif (inner := _magnified(variable)) in timed:
            try:
                yield pushforward_through_pullback([inner], [t], [pt.ones_like(t)], "ignore")[0]
            except NO_DERIVATIVE:
                continue


def _in_states(variables: Sequence[Variable], moving: set[Variable]) -> Iterator[Tensor]:
    """The centre of every bell, and the edges of every box. A lone step of a state cannot be missed."""
    magnified = set(ancestors([own for own in map(_magnified, variables) if own in moving]))
    for variable in (own for own in variables if own in moving and own.owner):
        kind, inputs = (
            scalar_kind(variable),
            [own for own in map(_bare, variable.owner.inputs) if own in moving],
        )
        squared = _power(variable) > 0 and _power(variable) % 2 == 0
        if kind in _PEAKS or (
            (squared or kind is ps.Abs) and variable in magnified and _is_offset(inputs, moving)
        ):
            yield variable.owner.inputs[0]
        elif kind in (ps.Mul, ps.Add, ps.Sub):
            steps = [own.owner.inputs[0] for own in inputs if scalar_kind(own) in _STEPS]
            yield from steps if len(steps) > 1 else ()


def _is_offset(inputs: Sequence[Variable], moving: set[Variable]) -> bool:
    """Whether a base is a difference, perhaps scaled. That of a Hill function, such as x / K, is not."""
    while len(inputs) == 1 and scalar_kind(inputs[0]) in (ps.Mul, ps.TrueDiv):
        inputs = [own for own in map(_bare, inputs[0].owner.inputs) if own in moving]
    return len(inputs) == 1 and scalar_kind(inputs[0]) in (ps.Add, ps.Sub)


def pulse_centres(f: Tensor, t: Tensor, states: Sequence[Variable]) -> list[Tensor]:
    """Expressions that cross zero on each pulse of f. Those that never change are for the caller to drop."""
    variables, moving = list(ancestors([f])), dependents([f], states)
    return [*_in_time(variables, t, dependents([f], [t]) - moving), *_in_states(variables, moving)]
