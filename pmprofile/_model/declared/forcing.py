"""What is done to the system from outside: inputs, events, and a start from rest."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from pytensor.graph.basic import Variable

from pmprofile._model.reading.columns import read_labels, read_numbers, read_times, refuse_rows, same_length
from pmprofile._model.reading.labels import by_row


def is_symbolic(value: Any) -> bool:
    """Whether this is a model variable, or a list that holds one."""
    items = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(item, Variable) for item in items)


def is_formula(value: Any) -> bool:
    return callable(value) and not isinstance(value, Variable)


def _refuse_symbolic_subject(subject: Any, where: str) -> None:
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
    interpolation : {"linear", "step"}
        A step holds each value from its time until the next.
    subject : array-like, optional
        Each row's label on the ODE's `dims`. By default all subjects share the table.
    """

    def __init__(
        self,
        times: Any,
        values: Any,
        *,
        interpolation: Literal["linear", "step"] = "linear",
        subject: Any = None,
    ) -> None:
        if interpolation not in ("linear", "step"):
            raise ValueError(f"`interpolation` must be 'linear' or 'step', not {interpolation!r}.")
        _refuse_symbolic_subject(subject, "Input")
        if is_symbolic(times):
            raise TypeError(
                "The times of an Input are plain numbers or dates. For a change at an estimated time, use "
                "`pt.switch(t < p.when, p.before, p.after)` in `rhs`."
            )
        self._times = read_times(by_row(times, subject, "Input, `times`"), "Input, `times`")
        self._labels, self._given_times = read_labels(subject, self._times.size, "Input, `subject`"), times
        self._step, self._estimated, self._values = interpolation == "step", is_symbolic(values), values
        if not self._estimated:
            where = "Input, `values`"
            self._values = read_numbers(by_row(values, subject, where), where)
            refuse_rows(np.isnan(self._values), where, "a missing value", "Fill it in or drop the row.")
            same_length(where, self._times.size, self._values.size)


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
        own time on, that history replaces the subject's. NaN in a row means an ordinary dose.
    when : callable, optional
        In place of `times`: the event happens whenever the condition ``when(t, x, p)`` turns true.
        At one time it comes after all events that have `times`.
    """

    def __init__(
        self,
        times: Any = None,
        *,
        add: Mapping[str, Any] | None = None,
        reset: Mapping[str, Any] | Literal["initial"] | None = None,
        subject: Any = None,
        lag: Any = 0,
        duration: Any = 0,
        steady: Any = None,
        when: Callable[..., Any] | None = None,
    ) -> None:
        self._restarts = isinstance(reset, str) and reset == "initial"
        changes: list[Any] = [{} if self._restarts else reset or {}, add or {}]
        if not all(isinstance(own, Mapping) for own in changes) or not (any(changes) or self._restarts):
            raise ValueError("An Event needs `add={state: amount}` or `reset={state: value}`.")
        if (times is None) == (when is None) or not (when is None or is_formula(when)):
            raise ValueError("An Event needs either `times`, or a function `when=lambda t, x, p: x.A > 1`.")
        _refuse_symbolic_subject(subject, "Event")
        self._when, self._subject, self._given_times = when, subject, times
        self._moving = (
            times if is_symbolic(times) or (isinstance(times, str) and times.isidentifier()) else None
        )
        known = when is None and self._moving is None
        self._times = (
            read_times(by_row(times, subject, "Event, `times`"), "Event, `times`") if known else np.empty(0)
        )
        if known:
            read_labels(subject, self._times.size, "Event, `subject`")
        self._changes = [
            (state, by_row(value, subject, f"The event's value for {state!r}", bare=True), keeps)
            for keeps, own in zip((False, True), changes, strict=True)
            for state, value in own.items()
        ]
        self._lag, self._duration, self._steady = (
            by_row(value, subject, f"Event, `{name}`", bare=True)
            for name, value in {"lag": lag, "duration": duration, "steady": steady}.items()
        )
        self._has_formulas = when is not None or any(is_formula(value) for _, value, _ in self._changes)
        #: Set by `dose_events`: which rows act at once, and are followed by a sample at their time.
        self._listed_before_sample = np.zeros(0, dtype=bool)
        #: And for the whole table, each row's time and whether NONMEM takes it for no sample.
        self._table = np.empty(0), np.zeros(0, dtype=bool)
        self._check_combination()

    def _check_combination(self) -> None:
        def given(value: Any) -> bool:
            return not (value is None or (isinstance(value, int | float) and value == 0))

        if is_symbolic(self._steady):
            raise TypeError("`steady` is the period of the doses: give numbers, not a model variable.")
        only_adds = all(keeps for *_, keeps in self._changes) and self._changes and not self._has_formulas
        if (given(self._duration) or given(self._steady)) and not only_adds:
            raise ValueError(
                "`duration` and `steady` go with `add` of known or estimated amounts. Give resets, and "
                "functions of the states, an Event of their own."
            )
        if self._when is not None and (given(self._lag) or self._subject is not None or self._restarts):
            raise ValueError(
                "An Event with `when` takes no `lag`, `subject` or reset='initial'. To have it happen to "
                "some subjects only, read a flag from `params` in the condition."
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
        self, guess: Mapping[str, Any], *, params: Mapping[str, Any] | None = None, subjects: Any = None
    ) -> None:
        if not isinstance(guess, Mapping) or not isinstance(params or {}, Mapping):
            raise TypeError("`SteadyState` takes a dict of guesses by state, and `params` as a dict.")
        self._guess, self._params, self._subjects = dict(guess), dict(params or {}), subjects
