"""What is done to the system from outside: inputs, events, and a start from rest."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeGuard

import numpy as np
from pytensor.graph.basic import Variable

from pmprofile._model.reading.columns import (
    read_labels,
    read_numbers,
    read_times,
    refuse_missing,
    same_length,
)
from pmprofile._model.reading.labels import by_row
from pmprofile._types import Column, Flags, Floats, Tensor, Value

#: A function (t, x, p) of the time, the states and the parameters.
type Formula = Callable[..., Tensor]
type Interpolation = Literal["linear", "step", "next", "cubic"]

_NEEDS_A_CHANGE = "An Event needs `add={state: amount}` or `reset={state: value}`."


@dataclass(frozen=True, eq=False)
class Scaled:
    """For an event: a factor for each row, times and over values that belong to the row's subject.

    Each of those is the name of an entry of `params`, or anything that could be one, by its argument's name.
    """

    factors: Floats
    times: Mapping[str, Value]
    over: Mapping[str, Value]


class Change(NamedTuple):
    """What an Event does to one state: it adds the value, or sets the state to it."""

    state: str
    value: Value | Scaled | Formula
    adds: bool


@dataclass(frozen=True, eq=False)
class Listing:
    """What the order of a table of dose records means for the rows of an Event that was made from it."""

    #: How many moments (see `schedule.moment`) each row is late, so that it follows the samples at its time.
    delays: Floats
    #: For a steady dose that is added to the history, a number that no other has; otherwise 0.
    superposed: Floats
    #: Which rows act at once, and are followed by a sample at their time.
    before_sample: Flags
    #: For each record of the whole table, its time and whether it is no sample.
    table_times: Floats
    no_sample: Flags


def is_symbolic(value: object) -> bool:
    """Whether this is a model variable, or a list that holds one."""
    items = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(item, Variable) for item in items)


def is_formula(value: object) -> TypeGuard[Formula]:
    return callable(value) and not isinstance(value, Variable)


def _is_given(value: object) -> bool:
    return not (value is None or (isinstance(value, int | float) and value == 0))


def _refuse_symbolic_subject(subject: object, where: str) -> None:
    if is_symbolic(subject):
        raise TypeError(
            f"{where}, `subject` is read once, so give plain labels and not `pm.Data` or a variable."
        )


class Input:
    """A value that varies in time. Put it in `params`, and ``p.name`` is its value at the current time.

    Parameters
    ----------
    times, values : array-like
        The table. It must start by `t0`, and a linear one must reach the last observation. No
        value may be missing. Forecasts hold the last value. `values` may hold model variables,
        which are then estimated; with subjects they may be a matrix by subject and time.
    interpolation : {"linear", "step", "next", "cubic"}
        A step holds each value from its time until the next. ``"next"`` holds it from the time before, as
        NONMEM does with covariates. ``"cubic"`` is a smooth not-a-knot spline.
    subject : array-like, optional
        Each row's label on the ODE's `dims`. By default all subjects share the table.
    lag : number, duration or model variable
        A dead time, by which the input arrives late. Until then it has its first value.
    """

    def __init__(
        self,
        times: Column,
        values: Value,
        *,
        interpolation: Interpolation = "linear",
        subject: Column | None = None,
        lag: Value = 0,
    ) -> None:
        if interpolation not in ("linear", "step", "next", "cubic"):
            raise ValueError(
                f"`interpolation` must be 'linear', 'step', 'next' or 'cubic', not {interpolation!r}."
            )
        _refuse_symbolic_subject(subject, "Input")
        if is_symbolic(times):
            raise TypeError(
                "The times of an Input are plain numbers or dates. For a change at an estimated time, use "
                "`pt.switch(t < p.when, p.before, p.after)` in `rhs`."
            )
        self._times = read_times(by_row(times, subject, "Input, `times`"), "Input, `times`")
        self._labels, self._given_times = read_labels(subject, self._times.size, "Input, `subject`"), times
        self._interpolation, self._estimated, self._values = interpolation, is_symbolic(values), values
        self._lag = lag
        self._numbers = np.zeros(self._times.size)
        if not self._estimated:
            where = "Input, `values`"
            self._values = self._numbers = read_numbers(by_row(values, subject, where), where)
            refuse_missing(np.isnan(self._numbers), where)
            same_length(where, self._times.size, self._numbers.size)


class Event:
    """Doses and resets. An observation at the time of one sees the state just before it.

    Parameters
    ----------
    times : number, array-like or model variable
    add, reset : dict, optional
        By state, the amount to add or the value to set. Each is a number or model variable with
        one value or one for each time, the name of an entry of `params`, or a function
        ``(t, x, p)`` of the states just before. At one time resets come first, then additions,
        and then events with functions, in the order listed. ``reset="initial"`` puts all states
        back to their initial values, and ends the infusions and lagged doses given earlier.
    subject : array-like, optional
        Each row's label on the ODE's `dims`. By default the events happen to all subjects.
    lag : number, array-like or model variable
        The event happens this long after its time.
    duration : number, array-like or model variable
        `add` flows in evenly over this time, as an infusion. With 0 it is added at once.
    steady : number or array-like, optional
        The dose has been given with this period for ever, and this one is the last. From the row's
        own time on, that history replaces the subject's. Inputs keep their value at that time.
        NaN in a row means an ordinary dose.
    when : callable, optional
        In place of `times`: the event happens whenever the condition ``when(t, x, p)`` turns true.
        At one time it comes after all events that have `times`.
    """

    def __init__(
        self,
        times: Column | None = None,
        *,
        add: Mapping[str, Value | Formula] | None = None,
        reset: Mapping[str, Value | Formula] | Literal["initial"] | None = None,
        subject: Column | None = None,
        lag: Value = 0,
        duration: Value = 0,
        steady: Value | None = None,
        when: Formula | None = None,
    ) -> None:
        _refuse_symbolic_subject(subject, "Event")
        self._when, self._subject, self._given_times = when, subject, times
        self._restarts = isinstance(reset, str) and reset == "initial"
        self._changes = self._read_changes(None if self._restarts else reset, False) + self._read_changes(
            add, True
        )
        if not (self._changes or self._restarts):
            raise ValueError(_NEEDS_A_CHANGE)
        self._read_times(times)
        self._lag, self._duration, self._steady = (
            by_row(value, subject, f"Event, `{name}`", bare=True)
            for name, value in {"lag": lag, "duration": duration, "steady": steady}.items()
        )
        self._has_formulas = when is not None or any(is_formula(own.value) for own in self._changes)
        #: Set by `dose_events`.
        self._listing: Listing | None = None
        self._check_doses()
        if when is not None and any([_is_given(self._lag), subject is not None, self._restarts]):
            raise ValueError(
                "An Event with `when` takes no `lag`, `subject` or reset='initial'. To have it happen to "
                "some subjects only, read a flag from `params` in the condition."
            )

    def _read_changes(self, values: object, adds: bool) -> list[Change]:
        if not isinstance(values := values or {}, Mapping):
            raise ValueError(_NEEDS_A_CHANGE)
        return [
            Change(state, by_row(value, self._subject, f"The event's value for {state!r}", bare=True), adds)
            for state, value in values.items()
        ]

    def _read_times(self, times: Column | None) -> None:
        """`_times` are the known ones, and `_moving` a variable or the name of an entry of `params`."""
        if (times is None) == (self._when is None) or not (self._when is None or is_formula(self._when)):
            raise ValueError("An Event needs either `times`, or a function `when=lambda t, x, p: x.A > 1`.")
        self._times, self._moving, where = np.empty(0), None, "Event, `times`"
        if is_symbolic(times) or (isinstance(times, str) and times.isidentifier()):
            self._moving = times
        elif times is not None:
            self._times = read_times(by_row(times, self._subject, where), where)
            read_labels(self._subject, self._times.size, "Event, `subject`")

    def _check_doses(self) -> None:
        if is_symbolic(self._steady):
            raise TypeError("`steady` is the period of the doses: give numbers, not a model variable.")
        only_adds = {own.adds for own in self._changes} == {True} and not self._has_formulas
        if (_is_given(self._duration) or _is_given(self._steady)) and not only_adds:
            raise ValueError(
                "`duration` and `steady` go with `add` of known or estimated amounts. Give resets, and "
                "functions of the states, an Event of their own."
            )


class SteadyState:
    """For `initial`: the rest state that the ODE reaches from a guess.

    Parameters
    ----------
    guess : dict
        Each state's value to start from, as in `initial`. It matters where the ODE conserves a total,
        or has several rest states.
    params : dict, optional
        Values that replace those of the ODE's `params` until `t0`, such as a stimulus of zero.
    subjects : list, optional
        The labels of the subjects that start from rest. The others start at `guess`.
    """

    def __init__(
        self,
        guess: Mapping[str, Value],
        *,
        params: Mapping[str, Value] | None = None,
        subjects: Collection[object] | None = None,
    ) -> None:
        if not isinstance(guess, Mapping) or not isinstance(params or {}, Mapping):
            raise TypeError("`SteadyState` takes a dict of guesses by state, and `params` as a dict.")
        self._guess, self._params, self._subjects = dict(guess), dict(params or {}), subjects
        #: Whether the time runs from 0 while the states settle, as in PEtab. Otherwise it stands at t0.
        self._clock_runs = False
