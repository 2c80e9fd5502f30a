"""What is done to the system from outside: measured inputs, and events at known times."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pytensor.graph.basic import Variable

from pmprofile._model.columns import read_labels, read_numbers, read_times, refuse_rows, same_length
from pmprofile._model.labels import by_row


class Input:
    """A measured input. Put it in `params`, and ``p.name`` is its value at the current time.

    Parameters
    ----------
    times, values : array-like
        The table. It must start by `t0`, and a linear one must reach the last observation. No
        value may be missing. Forecasts hold the last value.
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
        if isinstance(times, Variable) or isinstance(values, Variable):
            raise TypeError(
                "An Input is a table of plain numbers. For levels that are estimated, use "
                "`pt.switch(t < 10, p.before, p.after)` in `rhs`."
            )
        self._times = read_times(by_row(times, subject, "Input, `times`"), "Input, `times`")
        self._values = read_numbers(by_row(values, subject, "Input, `values`"), "Input, `values`")
        refuse_rows(
            np.isnan(self._values), "Input, `values`", "a missing value", "Fill it in or drop the row."
        )
        same_length("Input, `values`", self._times.size, self._values.size)
        self._labels = read_labels(subject, self._times.size, "Input, `subject`")
        self._step = interpolation == "step"


class Event:
    """Doses or resets at known times. An observation at such a time sees the state just before.

    Parameters
    ----------
    times : number or array-like
    add, reset : dict, optional
        By state, the amount to add or the value to set. Each is a number or model variable with
        one value or one for each time, or the name of an entry of `params`. At one time, a reset
        comes first and additions are summed.
    subject : array-like, optional
        Each row's label on the ODE's `dims`. By default the events happen to all subjects.
    """

    def __init__(
        self,
        times: Any,
        *,
        add: Mapping[str, Any] | None = None,
        reset: Mapping[str, Any] | None = None,
        subject: Any = None,
    ) -> None:
        if isinstance(times, Variable):
            raise TypeError("Event times must be known: give numbers or dates, not a model variable.")
        if not (isinstance(add or reset, Mapping) and isinstance(reset or {}, Mapping)):
            raise ValueError("An Event needs `add={state: amount}` or `reset={state: value}`.")
        self._times = read_times(by_row(times, subject, "Event, `times`"), "Event, `times`")
        self._labels = read_labels(subject, self._times.size, "Event, `subject`")
        self._changes = [
            (state, by_row(value, subject, f"The event's value for {state!r}", bare=True), keeps)
            for keeps, changes in ((False, reset), (True, add))
            for state, value in (changes or {}).items()
        ]
