"""Each subject's interval, data times, inputs and events, as numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmprofile._model.clock import Clock
from pmprofile._model.columns import find_subjects, read_times, refuse_rows
from pmprofile._model.forcing import Input
from pmprofile._model.labels import by_subject
from pmprofile._model.observations import Observations
from pmprofile._numerics.native import Floats, Ints
from pmprofile._numerics.spline.mesh import BEND, KINK


@dataclass(frozen=True, eq=False)
class Tables:
    """One subject's inputs. Called with times, it gives the columns that `rhs` reads."""

    tables: list[tuple[Floats, Floats, bool]]

    def __call__(self, times: Floats) -> Floats:
        columns = [
            values[np.maximum(np.searchsorted(known, times, "right") - 1, 0)]
            if step
            else np.interp(times, known, values)
            for known, values, step in self.tables
        ]
        return np.stack([times, *columns], axis=-1)

    def corners(self) -> list[tuple[Floats, int]]:
        """The times at which an input jumps or bends, and what the solution does there."""
        found = []
        for known, values, step in self.tables:
            if step:
                found.append((known[1:][np.diff(values) != 0], KINK))
            else:
                slopes = np.r_[0, np.diff(values) / np.diff(known), 0]
                found.append((known[np.abs(np.diff(slopes)) > 1e-9 * np.abs(slopes[1:])], BEND))
        return found


def snapped(times: Floats, targets: Floats) -> Floats:
    """Move times that miss a target by rounding onto it, so that they fall on a definite side."""
    targets = np.unique(targets)
    nearest = targets[np.searchsorted((targets[1:] + targets[:-1]) / 2, times)]
    return np.where(np.abs(times - nearest) <= 1e-14 * np.abs(nearest), nearest, times)


class Schedule:
    """The subjects, the clock, and where each subject's interval starts and ends."""

    def __init__(
        self,
        observations: Sequence[Observations],
        subjects: pd.Index | None,
        t0: Any,
        time_unit: str | None,
        event_times: Sequence[Any],
    ) -> None:
        self.subjects, self.count = subjects, 1 if subjects is None else len(subjects)
        given = None if t0 is None else read_times(by_subject(t0, subjects, "`t0`")[0], "`t0`")
        self.clock = Clock.of({series._where: series._times for series in observations}, given, time_unit)
        every = [self.clock.numbers(series._times, series._where) for series in observations]
        if given is None:
            # A row with a missing value still tells when the experiment was under way.
            self.starts = np.full(self.count, min(times.min() for times in every))
        elif given.size in (1, self.count):
            self.starts = np.broadcast_to(self.clock.numbers(given, "`t0`"), self.count).copy()
        else:
            raise ValueError("`t0` must be one time, or one for each subject.")
        targets = np.concatenate([self.starts, *(self.clock.numbers(t, "Event") for t in event_times)])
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
            np.maximum.at(self.ends, self.owners[-1], self.times[-1])
        span = (self.ends - self.starts).max()
        if span == 0:
            raise ValueError(
                "All observations are at t0, so the interval has zero length. Add data at later "
                "times, or give an earlier `t0`."
            )
        self.ends = np.where(self.ends > self.starts, self.ends, self.starts + span)

    def describe(self, subject: int) -> str:
        return "" if self.subjects is None else f" for subject {self.subjects[subject]}"

    def tables(self, inputs: Mapping[str, Input]) -> list[Tables]:
        result = [Tables([]) for _ in range(self.count)]
        for name, table in inputs.items():
            times = self.clock.numbers(table._times, f"Input {name!r}")
            owners = find_subjects(table._labels, self.subjects, f"Input {name!r}")
            for subject, own in enumerate(result):
                where = f"Input {name!r}{self.describe(subject)}"
                rows = np.arange(times.size) if owners is None else np.flatnonzero(owners == subject)
                rows = rows[np.argsort(times[rows])]
                start, end = self.starts[subject], self.ends[subject]
                known, values = snapped(times[rows], np.r_[start, end]), table._values[rows]
                if not rows.size or known[0] > start or (known[-1] < end and not table._step):
                    raise ValueError(
                        f"{where} does not cover the interval from {start:g} to {end:g}. "
                        "Add rows for its ends."
                    )
                repeated = np.diff(known) == 0
                if (repeated & (np.diff(values) != 0)).any():
                    raise ValueError(
                        f"{where} has two values at one time. Keep one; for a jump use "
                        "`interpolation='step'`."
                    )
                unique = np.r_[True, ~repeated]
                own.tables.append((known[unique], values[unique], table._step))
        return result
