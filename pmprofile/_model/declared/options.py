"""The user's choices of lambda, knots, order and weights, checked."""

import numbers
from collections.abc import Mapping

import numpy as np
from pytensor.graph.basic import Variable

from pmprofile._graph.terms.builder import Source
from pmprofile._graph.tracing import unknown
from pmprofile._model.reading.columns import shape_of
from pmprofile._model.reading.schedule import Schedule, snapped
from pmprofile._numerics.spline import inner
from pmprofile._types import Column, Floats, Value

#: Higher orders gain nothing, and their bases are badly conditioned.
_HIGHEST_ORDER = 10


def read_lam(lam: object, free: bool = False) -> float:
    """`free` tells whether some initial value is left to the inner problem."""
    if isinstance(lam, bool) or not isinstance(lam, numbers.Real) or not float(lam) > 0:
        raise ValueError(
            f"`lam` must be a positive number or inf, not {lam!r}. Leave it out to have it chosen; "
            "for a lambda for each state, give `weights` a dict."
        )
    if free and lam == np.inf:
        raise ValueError(
            "At lam=inf the spline ignores the data, so they cannot set an initial value of None. "
            "Use a finite `lam`, or make that value a `pm.Flat` variable."
        )
    return float(lam)


def _read_weights(weights: Value, states: Mapping[str, Source]) -> Floats:
    if isinstance(weights, Mapping):
        for name in weights:
            if name not in states:
                raise unknown(name, "state", list(states), "`weights`")
        if missing := [name for name in states if name not in weights]:
            raise ValueError(f"`weights` has no entry for {missing}. Give one for each state.")
    else:
        weights = dict.fromkeys(states, weights)
    try:
        values = np.concatenate(
            [np.broadcast_to(np.array(weights[name], float), s.shape).ravel() for name, s in states.items()]
        )
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError("`weights` must be a positive number, or a dict with one for each state.")
    return values


class Options:
    """None means that the choice is left to the fit."""

    def __init__(
        self, lam: float | None, knots: Column | None, order: int, weights: Value | None,
        states: Mapping[str, Source], free: bool, schedule: Schedule,
    ) -> None:  # fmt: skip
        if not isinstance(order, numbers.Integral) or not 2 <= int(order) <= _HIGHEST_ORDER:
            raise ValueError(
                f"`order` must be a whole number from 2 to {_HIGHEST_ORDER} (4 is cubic), not {order!r}."
            )
        self.order: int = int(order)
        self.n_states: int = sum(len(source.items) for source in states.values())
        self.lam: float | None = None if lam is None else read_lam(lam, free)
        self.weights: Floats | None = None if weights is None else _read_weights(weights, states)
        self.knots: int | Floats | None = None if knots is None else self._read_knots(knots, schedule)

    def _read_knots(self, knots: Column, schedule: Schedule) -> int | Floats:
        if isinstance(knots, Variable):
            raise TypeError("`knots` is read once, so give plain numbers and not `pm.Data` or a variable.")
        if shape := shape_of(knots):
            self.check_size(shape[0] - 1)
            return self._read_breaks(schedule.clock.numbers(knots, "`knots`"), schedule)
        if isinstance(knots, bool) or not isinstance(knots, numbers.Integral) or int(knots) < 1:
            raise ValueError(
                f"`knots` must be a positive whole number of intervals, or the breakpoints, not {knots!r}."
            )
        self.check_size(int(knots) * schedule.count)
        return int(knots)

    @staticmethod
    def _read_breaks(breaks: Floats, schedule: Schedule) -> Floats:
        start, end = schedule.starts.min(), schedule.ends.max()
        breaks = snapped(breaks, np.r_[start, end])
        if breaks.size < 2 or (np.diff(breaks) <= 0).any():
            raise ValueError("`knots` must be strictly increasing, with at least both ends. Try `np.unique`.")
        if breaks[0] != start or breaks[-1] < end:
            raise ValueError(
                f"`knots` run from {breaks[0]:g} to {breaks[-1]:g}, but must start at t0 = {start:g} "
                f"and reach the last observation, at {end:g}."
            )
        if schedule.subjects is None:
            schedule.ends[:] = breaks[-1]
        return breaks

    @property
    def max_intervals(self) -> int:
        return inner.max_intervals(self.n_states, self.order)

    def check_size(self, intervals: int) -> None:
        if intervals > self.max_intervals:
            raise ValueError(
                f"The inner problem is too large: {intervals:,} intervals between knots, where the limit "
                f"for {self.n_states} states and order {self.order} is {self.max_intervals:,}. Use fewer "
                "knots, subjects or rows of inputs, or a lower order."
            )

    def breaks(self, start: float, end: float) -> Floats | None:
        if self.knots is None:
            return None
        if isinstance(self.knots, int):
            return np.linspace(start, end, self.knots + 1)
        return np.r_[start, self.knots[(self.knots > start) & (self.knots < end)], end]
