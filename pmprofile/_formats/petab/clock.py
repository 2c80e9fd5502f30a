"""The time during a pre-equilibration, which the solver holds still.

In format 2 the time runs from 0 until the system is at rest, and is then put back. So a state counts it.
Format 1 leaves the matter open, and the equations are held at a late time, by which tools that let the time
run have given any dose.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from pmprofile._formats.formulas import (
    COMPARISONS,
    TIME,
    Formula,
    call,
    calls_in,
    names_in,
    replaced,
    uses,
)
from pmprofile._formats.sbml.system import Trigger

#: A constant that is 1 during a pre-equilibration in which the time matters, and otherwise 0.
SETTLING = "<settling>"
_CLOCK = "time of pre-equilibration"
#: Whatever depends on the time is taken to be over by then.
_LATE = 1e10
#: The state counts in this unit, to be too small to sway the solver's tolerance on the others.
_UNIT = 2.0**100
#: A system that has the time inside one of these need never settle.
_PERIODIC = ("sin", "cos", "tan", "floor", "ceil")


def is_periodic(formula: Formula) -> bool:
    return uses(formula, _PERIODIC, TIME)


def held_late(rates: Mapping[str, Formula]) -> dict[str, Formula]:
    later = {TIME: call("add", TIME, call("multiply", _LATE, SETTLING))}
    return {name: replaced(rate, later) for name, rate in rates.items()}


def _last_time(formulas: Sequence[Formula], states: Collection[str]) -> Formula:
    """A time after which the formulas no longer depend on it. No system is at rest while a clock runs."""
    thresholds: dict[Formula, None] = {}
    for own in (own for formula in formulas for own in calls_in(formula) if TIME in own.arguments):
        other = own.arguments[own.arguments[0] == TIME] if own.operation in COMPARISONS else TIME
        if not names_in(other).isdisjoint([TIME, *states]):
            return _LATE
        thresholds[other] = None
    twice = call("multiply", 2.0, call("max", 1.0, *thresholds))
    return _LATE if TIME in formulas else call("min", twice, _LATE)


def running(
    rates: Mapping[str, Formula], triggers: Sequence[Trigger]
) -> tuple[dict[str, Formula], list[Trigger]]:
    """The rates and the triggers with a state for the time."""
    clock, settling = call("multiply", _CLOCK, _UNIT), call("neq", SETTLING, 0.0)
    end = _last_time([*rates.values(), *(own.condition for own in triggers)], rates)
    pace = call("if", call("and", settling, call("lt", clock, end)), 1 / _UNIT, 0.0)
    now = {TIME: call("if", settling, clock, TIME)}

    def timed(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
        return {name: replaced(formula, now) for name, formula in formulas.items()}

    return timed(rates) | {_CLOCK: pace}, [
        replace(own, condition=replaced(own.condition, now), changes=timed(own.changes)) for own in triggers
    ]
