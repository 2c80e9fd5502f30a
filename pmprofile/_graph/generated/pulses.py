"""Finding where f may have a smooth pulse that is too narrow for any step to notice.

A step that ends on a pulse sees it, and is then shortened by the usual error control. So the march watches
expressions that cross zero on each pulse. Which those are is read from the form of the graph.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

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
_STEPS, _PEAKS = (ps.Sigmoid, ps.Tanh, ps.Erf, ps.Erfc, ps.ArcTan, ps.Softplus), (ps.Cosh,)
#: Functions that cut a value off, and those that only shift and scale one that moves.
_CUTS, _AFFINE = (ps.Maximum, ps.Minimum, ps.Clip), (ps.Add, ps.Sub, ps.Mul, ps.TrueDiv)
#: A power that is lower than this makes no narrow pulse of its base.
_HIGH_POWER = 8


def _bare(variable: Variable) -> Variable:
    """Seen through changes of sign, axes and type."""
    while scalar_kind(variable) in (ps.Neg, ps.Cast) or isinstance(variable.owner_op, DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


def _moving_inputs(variable: Variable, moving: set[Variable]) -> list[Variable]:
    return [own for own in map(_bare, variable.owner.inputs if variable.owner else ()) if own in moving]


def _power(variable: Variable) -> float:
    """The exponent of a power, or of a product with a factor twice. One that is not known may be high."""
    if scalar_kind(variable) is ps.Mul:
        return 2 * (len({*map(_bare, variable.owner.inputs)}) < len(variable.owner.inputs))
    if scalar_kind(variable) is not ps.Pow:
        return 2 * (scalar_kind(variable) is ps.Sqr)
    exponent = variable.owner.inputs[1]
    return max(exponent.eval(mode="FAST_COMPILE").flat, key=abs) if is_constant(exponent) else _HIGH_POWER


def _magnified(variable: Variable) -> list[Variable]:
    """The inputs whose extremes this turns into peaks: an exponent, a divisor, or a high power's base."""
    kind, power = scalar_kind(variable), _power(variable)
    if kind in (ps.Exp, ps.Exp2, ps.Reciprocal) or power >= _HIGH_POWER or power < 0:
        return variable.owner.inputs
    return variable.owner.inputs[1:] if kind is ps.TrueDiv else []


def _in_time(variables: Sequence[Variable], t: Tensor, timed: set[Variable]) -> Iterator[Tensor]:
    """Every step in the time, every extreme of what is magnified, and the rise of t exp(-kt) and its like."""
    joined = set(ancestors([own for own in timed if len(_moving_inputs(own, timed)) > 1]))
    for variable in (own for own in variables if own in timed):
        if scalar_kind(variable) in _STEPS + _PEAKS:
            yield variable.owner.inputs[0]
        for inner in (own for own in _magnified(variable) if own in timed):
            with suppress(*NO_DERIVATIVE):
                yield pushforward_through_pullback([inner], [t], [pt.ones_like(t)], "ignore")[0]
            if scalar_kind(variable) is ps.Exp and variable in joined:
                yield inner + 1


def _core(variable: Variable, moving: set[Variable], through: Sequence[type] = _AFFINE) -> Variable:
    """What a variable only shifts and scales."""
    while scalar_kind(variable) in through and len(inputs := _moving_inputs(variable, moving)) == 1:
        variable = inputs[0]
    return variable


def _is_offset(variable: Variable, moving: set[Variable]) -> bool:
    """Whether it is a difference, perhaps scaled. The base of a Hill function, such as x / K, is not."""
    return scalar_kind(_core(variable, moving, (ps.Mul, ps.TrueDiv))) in (ps.Add, ps.Sub)


def _edges(parts: Sequence[Variable], moving: set[Variable]) -> list[Tensor]:
    """Where those parts of a sum or a product step, or are cut off, that may make a box together."""
    cores = [_core(own, moving) for own in parts]
    steps = [own.owner.inputs[0] for own in cores if scalar_kind(own) in _STEPS]
    cuts = [own for own in cores if scalar_kind(own) in _CUTS and len(_moving_inputs(own, moving)) == 1]
    # Two cuts of different things, as in max(S, 0) max(I, 0), are only guards.
    reads = [_core(_moving_inputs(own, moving)[0], moving) for own in cuts]
    cuts = [own for own, read in zip(cuts, reads, strict=True) if reads.count(read) > 1]
    corners = [own.owner.inputs[0] - level for own in cuts for level in own.owner.inputs[1:]]
    return steps * (len(steps) > 1) + corners


def _in_states(variables: Sequence[Variable], moving: set[Variable]) -> Iterator[Tensor]:
    """The centre of every bell, and the edges of every box. A lone step of a state cannot be missed."""
    shaping = [own for own in moving if scalar_kind(own) in _STEPS + _CUTS]
    magnified = set(ancestors([*shaping, *(inner for own in moving for inner in _magnified(own))]))
    exponents = set(ancestors([own.owner.inputs[0] for own in moving if scalar_kind(own) is ps.Exp]))
    for variable in (own for own in variables if own in moving and _moving_inputs(own, moving)):
        kind, inputs = scalar_kind(variable), _moving_inputs(variable, moving)
        base = max(inputs, key=inputs.count)
        even = kind is ps.Abs or (_power(variable) > 0 and _power(variable) % 2 == 0)
        bell = (even and variable in magnified) or (kind is ps.Exp and variable in exponents)
        if kind in _PEAKS or (bell and _is_offset(base, moving)):
            yield base
        elif even and scalar_kind(base) in _STEPS:
            yield base.owner.inputs[0]
        elif kind in (ps.Mul, ps.Add, ps.Sub) and len(inputs) > 1:
            yield from _edges(inputs, moving)


def pulse_centres(f: Tensor, t: Tensor, states: Sequence[Variable]) -> list[Tensor]:
    """Expressions that cross zero on each pulse of f. Those that never change are for the caller to drop."""
    variables, moving = list(ancestors([f])), dependents([f], states)
    return [*_in_time(variables, t, dependents([f], [t]) - moving), *_in_states(variables, moving)]
