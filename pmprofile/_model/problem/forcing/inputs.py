"""From an Input to each subject's table, to rows of the march's table of events, and to a graph."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pmprofile._model.declared.forcing import Input, is_symbolic
from pmprofile._model.problem.parameters import Parameters
from pmprofile._model.reading.columns import find_subjects, read_array
from pmprofile._model.reading.inputs import Table
from pmprofile._model.reading.labels import by_subject, subjects_in_index
from pmprofile._model.reading.schedule import Schedule, moment, snapped
from pmprofile._numerics import plan
from pmprofile._types import Floats, Ints, Tensor

#: A time after all others.
_NEVER = 1e300
#: A cubic curve through variables is a dense linear map of them. This many entries take 32 MB.
_MOST_ENTRIES = 4_000_000


class InputReader:
    """`tables` has one for each subject. `graph` is the value at the time `t`, if that reads theta."""

    def __init__(
        self, name: str, source: Input, schedule: Schedule, parameters: Parameters, t: Tensor
    ) -> None:
        self.where, self.source, self.schedule, self.parameters = (
            f"Input {name!r}",
            source,
            schedule,
            parameters,
        )
        labels = source._labels
        if labels is None:
            labels = subjects_in_index(source._given_times, schedule.subjects, f"{self.where}, `times`")
        self.owners = find_subjects(labels, schedule.subjects, self.where)
        self.times = schedule.clock.numbers(source._times, self.where)
        self.samples = np.unique(np.concatenate(schedule.times))
        lags, lag_column = self._lags()
        read = [self._table(*own) for own in zip(range(schedule.count), self._rows(), lags, strict=True)]
        self.tables, self.rows = [table for table, _ in read], [rows for _, rows in read]
        self.graph: Tensor | None = None
        if lag_column is not None:
            t = t - parameters.pieces[-1].placeholder
        if source._estimated or lag_column is not None:
            self.graph = self._in_theta(t, lag_column)

    def _lags(self) -> tuple[Floats, int | None]:
        """Each subject's known lag, and the column of theta for one that is a variable."""
        lag, where, count = self.source._lag, f"{self.where}, `lag`", self.schedule.count
        lag, labelled = by_subject(lag, self.schedule.subjects, where)
        if is_symbolic(lag):
            piece = self.parameters.add(self.parameters.tensor(lag, where), where, per_subject=labelled)
            if piece.source.shape:
                raise ValueError(f"{where} must be one value, or one for each subject.")
            return np.zeros(count), piece.source.start
        lags = read_array(self.schedule.clock.lengths(lag, where), where)
        if lags.shape not in ((), (count,)) or (lags < 0).any():
            raise ValueError(f"{where} must be zero or more, and one value or one for each subject.")
        return np.broadcast_to(lags, count), None

    def _rows(self) -> list[Ints]:
        """For each subject, its rows of the user's table in order of time."""
        if self.owners is None:
            return [np.argsort(self.times)] * self.schedule.count
        order = np.lexsort((self.times, self.owners))
        return np.split(order, np.searchsorted(self.owners[order], np.arange(1, self.schedule.count)))

    def _table(self, subject: int, rows: Ints, lag: float) -> tuple[Table, Ints]:
        """A subject's table, and the rows that it has once repeats are dropped."""
        source, where = self.source, self.where + self.schedule.describe(subject)
        interval = np.array([self.schedule.starts[subject], self.schedule.ends[subject]])
        times = snapped(self.times[rows], interval)
        self._check_cover(times, lag, interval, where)
        values = source._numbers[rows]
        new = np.r_[True, np.diff(times) > 0]
        if (~new[1:] & (source._estimated or np.diff(values) != 0)).any():
            raise ValueError(
                f"{where} has two values at one time. Keep one; for a jump use `interpolation='step'`."
            )
        times = snapped(times + lag, self.samples) if lag else times
        interpolation = source._interpolation
        if interpolation == "cubic" and new.sum() < 2:
            raise ValueError(f"{where} has one row, but a cubic curve needs at least two.")
        return Table(times[new], values[new], interpolation), rows[new]

    def _check_cover(self, times: Floats, lag: float, interval: Floats, where: str) -> None:
        """A step goes on after its last row, and a value that is carried backwards before its first."""
        start, end = interval
        last = end - 2 * moment(end, self.schedule.span)  # a row with `after_events` is a moment late
        interpolation = self.source._interpolation
        if (
            not times.size
            or (times[0] > start and interpolation != "next")
            or (times[-1] + lag < last and interpolation != "step" and self.schedule.has_rows)
        ):
            raise ValueError(
                f"{where} does not cover the interval from {start:g} to {end:g}. Add rows for its ends."
            )

    def _values(self, where: str) -> Tensor:
        """The values by subject and row, with the last repeated up to the longest table's length."""
        parameters, count, n = self.parameters, self.schedule.count, self.times.size
        tensor = parameters.tensor(self.source._values, where)
        axis = parameters.subject_axis(tensor)
        if axis is not None and tensor.ndim == 2:
            tensor = tensor.T if axis else tensor
        elif axis is not None and self.owners is not None:
            tensor = parameters.same_shape(tensor, where)[self.owners]
        shape = parameters.guess(tensor, where).shape
        if shape not in ((n,), (count, n)):
            raise ValueError(f"{where} has shape {shape}, but there are {n} times. Give one for each time.")
        width = max(rows.size for rows in self.rows)
        index = np.array([rows[np.minimum(np.arange(width), rows.size - 1)] for rows in self.rows])
        index += n * np.arange(count)[:, None] * (len(shape) == 2)
        if self.tables[0].cubic:
            return self._lines(parameters.same_shape(tensor, where, shape).ravel(), index, where)
        return parameters.same_shape(tensor, where, shape).ravel()[index]

    def _lines(self, vector: Tensor, index: Ints, where: str) -> Tensor:
        """`Table.lines` of `vector[index]`, by subject. What all subjects share is computed once."""
        count, width = index.shape
        tables = self.tables[:1] if self.owners is None else self.tables
        index = index[:1] if self.owners is None and (index == index[0]).all() else index
        if not self.source._estimated:
            lines, values = np.zeros((count, width, 4)), self.parameters.guess(vector, where)
            for own, table, rows in zip(lines, self.tables, self.rows, strict=True):
                own[: rows.size] = table.lines(table.times, values[rows, None])[..., 0]
            return pt.constant(lines.reshape(count, -1))
        if len(index) * 4 * width**2 > _MOST_ENTRIES:
            raise ValueError(
                f"{where} has too many rows for a cubic curve through variables or data: the limit is "
                f"{int((_MOST_ENTRIES / 4 / len(index)) ** 0.5):,}. Give numbers, or use straight lines."
            )
        maps = np.zeros((len(tables), width, 4, width))
        for own, table in zip(maps, tables, strict=True):
            own[: table.times.size, :, : table.times.size] = table.lines(
                table.times, np.eye(table.times.size)
            )
        lines = (maps.reshape(len(tables), -1, width) * vector[index][:, None, :]).sum(axis=-1)
        return lines if len(index) == count else lines[np.zeros(count, np.int64)]

    def _in_theta(self, t: Tensor, lag: int | None) -> Tensor:
        """Put the tables in theta, and return their value at `t`."""
        parameters, where, first = self.parameters, f"{self.where}, `values`", self.tables[0]
        values = parameters.add(
            parameters.folded(self._values(where), where),
            where,
            per_subject=True,
            varies=self.source._estimated,
        )
        width = values.source.shape[0] // first.stride
        edges = np.full((len(self.tables), width + 1), _NEVER)
        for subject, (table, guess) in enumerate(zip(self.tables, values.guess, strict=True)):
            edges[subject, : table.times.size] = np.maximum(table.edges, -_NEVER)
            own = guess[:: table.stride][: table.times.size]
            self.tables[subject] = replace(table, values=own, start=values.source.start, lag=lag)
        knots = parameters.add(pt.constant(edges), where, per_subject=True).placeholder
        low, high, level = knots[:-1], knots[1:], values.placeholder[:: first.stride]
        since = pt.maximum(t - low, 0)
        share = since / pt.maximum(high - low, 1 / _NEVER)
        if first.cubic:
            reached, bend, last_bend = (values.placeholder[end::4] for end in (1, 2, 3))
            level = level + (reached - level) * share + since**2 * (bend + (last_bend - bend) * share)
        elif not first.step:
            level = level + (level[np.minimum(np.arange(width) + 1, width - 1)] - level) * share
        return pt.switch(((t >= low) | (np.arange(width) == 0)) & (t < high), level, 0).sum()


def _pieces(table: Table, steady: Floats) -> Floats:
    """A CORNER row for each piece and each of its lines, by line. A piece begins at each of `steady` too."""
    rows = np.union1d([0], np.flatnonzero(table.turning))
    knots = table.times[rows]
    if table.start is None:
        knots = np.union1d(knots, table.inside(steady))
    following = np.r_[knots[1:], knots[-1]]
    lines = plan.blank_events((1 + table.cubic) * knots.size).reshape(-1, knots.size, plan.EVENT_COLUMNS)
    lines[..., plan.KIND], lines[..., plan.NEXT_TIME] = plan.CORNER, following
    lines[..., plan.TIME] = table.edges[rows] if table.step else knots
    lines[..., plan.WIDTH] = 0 if table.step else following - knots
    if table.start is not None:
        first = table.start + table.stride * rows + 2 * np.arange(len(lines))[:, None]
        lines[..., plan.AMOUNT_AT], lines[..., plan.NEXT_AT] = (
            first,
            first + (table.cubic or following > knots),
        )
    elif table.cubic:
        ends = table.lines(knots, table.values[:, None])[..., 0].T
        lines[..., plan.AMOUNT], lines[..., plan.NEXT] = ends[::2], ends[1::2]
    else:
        lines[..., plan.AMOUNT], lines[..., plan.NEXT] = table(knots), table(following)
    return lines


def corner_rows(table: Table, cell: int, steady: Floats) -> Floats:
    """The rows that keep an input's cells, from `cell` on, up to date.

    `steady` are the times of the subject's steady doses. A piece that begins at such a time comes before the
    dose, whose history then has the input at that time's value.
    """
    lines = _pieces(table, steady)
    lines[..., plan.TARGET] = cell + 3 * np.arange(len(lines))[:, None]
    if table.lag is not None:  # the first value holds until the first piece arrives
        lines = lines[:, [0] * (not table.step) + list(range(lines.shape[1]))]
        lines[:, 1:, plan.LAG_AT], lines[:, 0, plan.WIDTH] = table.lag, 0
    lines[:, 0, plan.TIME] = -np.inf
    rows = lines.reshape(-1, plan.EVENT_COLUMNS)
    if steady.size:
        early = np.isin(rows[:, plan.TIME], steady)
        rows[early, plan.TIME] = np.nextafter(rows[early, plan.TIME], -np.inf)
    return rows
