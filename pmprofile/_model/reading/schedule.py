"""Each subject's interval, and data times, as numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmprofile._model.declared.observations import Observations
from pmprofile._model.reading.clock import Clock
from pmprofile._model.reading.columns import find_subjects, read_times, refuse_rows
from pmprofile._model.reading.labels import by_subject
from pmprofile._types import Floats, Ints

#: A row that sees the events at its time is placed this share of that time later.
JUST_AFTER = 2e-14


def snapped(times: Floats, targets: Floats, share: float = 1e-14) -> Floats:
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
        t0: Any,
        time_unit: str | None,
        event_times: Sequence[Any],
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
        if given is None:
            # A row with a missing value still tells when the experiment was under way.
            first = np.concatenate(every + events * onset).min()
            self.starts = np.full(self.count, first if first < np.inf else 0.0)
        elif given.size in (1, self.count):
            self.starts = np.broadcast_to(self.clock.numbers(given, "`t0`"), self.count).copy()
        else:
            raise ValueError("`t0` must be one time, or one for each subject.")
        targets = np.concatenate([self.starts, *events])
        #: For each series, the time and subject of each row that is kept.
        self.times: list[Floats] = []
        self.owners: list[Ints] = []
        self.ends = self.starts.copy()
        for series, times in zip(observations, every, strict=True):
            owners = find_subjects(series._labels, subjects, series._where)
            if owners is None and subjects is not None:
                raise ValueError(f"{series._where} needs `subject=`, each row's label on {subjects.name!r}.")
            owners = np.zeros(times.size, np.int64) if owners is None else owners
            times = snapped(times, targets)
            early = (times < self.starts[owners]) & ~np.isnan(series._values)
            refuse_rows(
                early, series._where, "a time before t0", "Drop the row or lower `t0`.", series._times
            )
            self.times.append(times[series._kept])
            self.owners.append(owners[series._kept])
            np.maximum.at(
                self.ends, self.owners[-1], np.where(self.times[-1] < np.inf, self.times[-1], -np.inf)
            )
        span = (self.ends - self.starts).max()
        later = any(series._after is not None and series._after.any() for series in observations)
        if span == 0 and (rests or onset or later or any(np.isinf(times).any() for times in self.times)):
            span = 1.0
        if span == 0:
            raise ValueError(
                "All observations are at t0, so the interval has zero length. Add data at later "
                "times, or give an earlier `t0`."
            )
        self.ends = np.where(self.ends > self.starts, self.ends, self.starts + span)
        for series, times, owners in zip(observations, self.times, self.owners, strict=True):
            if series._after is not None:
                after = series._after[series._kept] & (times < np.inf)
                times[after] += JUST_AFTER * np.abs(times[after]) + 1e-27 * span
                np.maximum.at(self.ends, owners[after], times[after])

    def describe(self, subject: int) -> str:
        return "" if self.subjects is None else f" for subject {self.subjects[subject]}"
