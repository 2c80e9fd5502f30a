"""Each subject's table of each Input: as numbers, as rows of the march's table, and as a graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmprofile._model.declared.forcing import Input
from pmprofile._model.problem.parameters import Parameters
from pmprofile._model.reading.columns import find_subjects
from pmprofile._model.reading.labels import subjects_in_index
from pmprofile._model.reading.schedule import JUST_AFTER, Schedule, snapped
from pmprofile._numerics import plan
from pmprofile._numerics.spline.mesh import BEND, KINK
from pmprofile._types import Floats, Ints

#: A time after all others.
_NEVER = 1e300


@dataclass(frozen=True, eq=False)
class Table:
    """One subject's input. If it is estimated, its values are in theta from the column `start` on."""

    times: Floats
    values: Floats
    step: bool
    start: int | None = None

    def weights(self, times: Floats) -> tuple[Ints, Ints, Floats]:
        """The rows around each time, and the later one's share."""
        before = np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)
        after = before if self.step else np.minimum(before + 1, self.times.size - 1)
        width = self.times[after] - self.times[before]
        return (
            before,
            after,
            np.where(width > 0, np.clip(times - self.times[before], 0, width), 0) / (width + (width == 0)),
        )

    def __call__(self, times: Floats) -> Floats:
        before, after, share = self.weights(times)
        return self.values[before] + share * (self.values[after] - self.values[before])

    @property
    def turning(self) -> Any:
        """The rows at which the input jumps or bends."""
        if self.start is not None:
            return np.ones(self.times.size, bool)
        if self.step:
            return np.r_[False, np.diff(self.values) != 0]
        slopes = np.r_[0, np.diff(self.values) / np.diff(self.times), 0]
        return np.abs(np.diff(slopes)) > 1e-9 * np.abs(slopes[1:])

    def corners(self) -> tuple[Floats, int]:
        """The times of those rows, and what the solution does there."""
        return self.times[self.turning], KINK if self.step else BEND

    def events(self, cell: int) -> Floats:
        """The CORNER rows that keep the cells from `cell` on up to date."""
        kept = np.union1d([0], np.flatnonzero(self.turning))
        following, rows = np.r_[kept[1:], kept[-1]], plan.blank_events(kept.size)
        rows[:, plan.KIND], rows[:, plan.TARGET] = plan.CORNER, cell
        rows[:, plan.TIME] = np.r_[-np.inf, self.times[kept[1:]]]
        rows[:, plan.NEXT_TIME] = self.times[following]
        rows[:, plan.WIDTH] = 0 if self.step else self.times[following] - self.times[kept]
        if self.start is None:
            rows[:, plan.AMOUNT], rows[:, plan.NEXT] = self.values[kept], self.values[following]
        else:
            rows[:, plan.AMOUNT_AT], rows[:, plan.NEXT_AT] = self.start + kept, self.start + following
        return rows


def _rows_of(name: str, source: Input, owners: Ints | None, schedule: Schedule) -> list[tuple[Floats, Ints]]:
    """For each subject, the distinct times in order, and their rows in the user's table."""
    times = schedule.clock.numbers(source._times, f"Input {name!r}")
    result = []
    for subject, (start, end) in enumerate(zip(schedule.starts, schedule.ends, strict=True)):
        where = f"Input {name!r}{schedule.describe(subject)}"
        rows = np.arange(times.size) if owners is None else np.flatnonzero(owners == subject)
        rows = rows[np.argsort(times[rows])]
        known = snapped(times[rows], np.r_[start, end])
        last = end - 2 * JUST_AFTER * abs(end)  # a row with `after_events` ends the interval a little late
        if not rows.size or known[0] > start or (known[-1] < last and not source._step):
            raise ValueError(
                f"{where} does not cover the interval from {start:g} to {end:g}. Add rows for its ends."
            )
        repeated = np.diff(known) == 0
        if (repeated & (source._estimated or np.diff(source._values[rows]) != 0)).any():
            raise ValueError(
                f"{where} has two values at one time. Keep one; for a jump use `interpolation='step'`."
            )
        result.append((known[np.r_[True, ~repeated]], rows[np.r_[True, ~repeated]]))
    return result


def read_input(
    name: str, source: Input, schedule: Schedule, parameters: Parameters, t: Any
) -> tuple[list[Table], Any]:
    """Each subject's table, and for an estimated input its value at the time `t`, as a graph."""
    labels = source._labels
    if labels is None:
        labels = subjects_in_index(source._given_times, schedule.subjects, f"Input {name!r}, `times`")
    owners = find_subjects(labels, schedule.subjects, f"Input {name!r}")
    own, where = _rows_of(name, source, owners, schedule), f"Input {name!r}, `values`"
    if not source._estimated:
        return [Table(times, source._values[rows], source._step) for times, rows in own], None
    tensor = parameters.tensor(source._values, where)
    axis, n = parameters.subject_axis(tensor), source._times.size
    if axis is not None and tensor.ndim == 2:
        tensor = tensor.T if axis else tensor
    elif axis is not None and owners is not None:
        tensor = parameters.same_shape(tensor, where)[owners]
    width = max(rows.size for _, rows in own)
    shape = parameters.guess(tensor, where).shape
    if shape not in ((n,), (schedule.count, n)):
        raise ValueError(f"{where} has shape {shape}, but there are {n} times. Give one for each time.")
    index = np.array([np.pad(rows, (0, width - rows.size), "edge") for _, rows in own])
    index += n * np.arange(schedule.count)[:, None] * (len(shape) == 2)
    values = parameters.add(
        parameters.same_shape(tensor, where, shape).ravel()[index], where, per_subject=True, varies=True
    )
    edges = np.array([np.pad(times, (0, width + 1 - times.size), constant_values=_NEVER) for times, _ in own])
    knots = parameters.add(pt.constant(edges), where, per_subject=True).placeholder
    level, low, high = values.placeholder, knots[:-1], knots[1:]
    inside = ((t >= low) | (np.arange(width) == 0)) & (t < high)
    if not source._step:
        rise = level[np.minimum(np.arange(width) + 1, width - 1)] - level
        level = level + rise * pt.maximum(t - low, 0) / (high - low)
    tables = [
        Table(times, guess[: times.size], source._step, values.source.start)
        for (times, _), guess in zip(own, values.guess, strict=True)
    ]
    return tables, pt.switch(inside, level, 0).sum()
