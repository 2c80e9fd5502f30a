"""Each subject's interval, and data times, as numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pmprofile._model.declared.observations import Observations
from pmprofile._model.reading.clock import Clock
from pmprofile._model.reading.columns import Times, find_subjects, read_times, refuse_rows
from pmprofile._model.reading.labels import by_subject
from pmprofile._types import Floats, Ints, Value

#: Times that differ by this share of their size differ only by rounding.
ROUNDING = 1e-14
#: A *moment* is the least time that puts one thing definitely after another: this share of the time, and
#: for the time zero the second share of the interval. A row that sees its time's events is a moment late.
_MOMENT, _MOMENT_AT_ZERO = 2 * ROUNDING, 1e-27


def moment(times: Floats, span: float) -> Floats:
    return _MOMENT * np.abs(times) + _MOMENT_AT_ZERO * span


def snapped(times: Floats, targets: Floats, share: float = ROUNDING) -> Floats:
    """Move times that miss a target by rounding onto it, so that they fall on a definite side."""
    targets = np.unique(targets[np.isfinite(targets)])
    if not targets.size:
        return times
    nearest = targets[np.searchsorted((targets[1:] + targets[:-1]) / 2, times)]
    return np.where(np.abs(times - nearest) <= share * np.abs(nearest), nearest, times)


class Schedule:
    """The subjects, the clock, and where each subject's interval starts and ends.

    With an `onset`, t0 is estimated, and the interval starts at the first observation or event.
    `rests` says that the states start from a steady state, so that data at t0 alone are of use.
    """

    def __init__(
        self,
        observations: Sequence[Observations],
        subjects: pd.Index | None,
        t0: Value | None,
        time_unit: str | None,
        event_times: Sequence[Times],
        *,
        onset: bool = False,
        rests: bool = False,
    ) -> None:
        self.onset, t0 = onset, None if onset else t0
        self.subjects, self.count = subjects, 1 if subjects is None else len(subjects)
        given = None if t0 is None else read_times(by_subject(t0, subjects, "`t0`")[0], "`t0`")
        self.clock = Clock.of({series._where: series._times for series in observations}, given, time_unit)
        every = [self.clock.numbers(series._times, series._where, infinite=True) for series in observations]
        events = [self.clock.numbers(times, "Event") for times in event_times]
        # A row with a missing value still tells when the experiment was under way.
        self.starts = self._starts(given, every + events * onset)
        targets = np.concatenate([self.starts, *events])
        #: For each series, the time and subject of each row that is kept.
        self.times: list[Floats] = []
        self.owners: list[Ints] = []
        for series, times in zip(observations, every, strict=True):
            self._place(series, snapped(times, targets))
        self.has_rows = any(series.name for series in observations)
        self.span = self._span(observations, rests or onset)
        ends = self._last_times()
        for series, times in zip(observations, self.times, strict=True):
            after = series._sees_events & (times < np.inf)
            times[after] += moment(times[after], self.span)
        self.ends = np.where(ends > self.starts, self._last_times(), self.starts + self.span)
        #: Whether every series has asked for the state before events, with `after_events=False`.
        self.all_before = all(series._always_before for series in observations)

    def _starts(self, given: Times | None, times: list[Floats]) -> Floats:
        if given is None:
            first = np.concatenate([[np.inf], *times]).min()
            return np.full(self.count, first if first < np.inf else 0.0)
        if given.size not in (1, self.count):
            raise ValueError("`t0` must be one time, or one for each subject.")
        return np.broadcast_to(self.clock.numbers(given, "`t0`"), self.count).copy()

    def _place(self, series: Observations, times: Floats) -> None:
        owners = find_subjects(series._labels, self.subjects, series._where)
        if owners is None and self.subjects is not None:
            raise ValueError(f"{series._where} needs `subject=`, each row's label on {self.subjects.name!r}.")
        owners = np.zeros(times.size, np.int64) if owners is None else owners
        early = (times < self.starts[owners]) & ~np.isnan(series._values)
        refuse_rows(early, series._where, "a time before t0", "Drop the row or lower `t0`.", series._times)
        self.times.append(times[series._kept])
        self.owners.append(owners[series._kept])

    def _last_times(self) -> Floats:
        ends = self.starts.copy()
        for times, owners in zip(self.times, self.owners, strict=True):
            np.maximum.at(ends, owners[times < np.inf], times[times < np.inf])
        return ends

    def _span(self, observations: Sequence[Observations], informative_start: bool) -> float:
        """The longest interval. It is 1 if all rows are at t0, and are of use there."""
        if span := (self._last_times() - self.starts).max():
            return float(span)
        later = any(own._sees_events.any() or not own._has_data for own in observations)
        if not (informative_start or later or np.isinf(np.concatenate(self.times)).any()):
            raise ValueError(
                "All observations are at t0, so the interval has zero length. Add data at later "
                "times, or give an earlier `t0`."
            )
        return 1.0

    def describe(self, subject: int) -> str:
        return "" if self.subjects is None else f" for subject {self.subjects[subject]}"
