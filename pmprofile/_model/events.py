"""Turning events into columns of theta, and rows of the march's table (see `_numerics.plan`)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pmprofile._graph.builder import Source
from pmprofile._graph.tracing import unknown
from pmprofile._model.columns import find_subjects, read_labels, read_numbers, refuse_rows
from pmprofile._model.forcing import Event, is_symbolic
from pmprofile._model.labels import Scaled
from pmprofile._model.parameters import Parameters, Piece
from pmprofile._model.schedule import Schedule, snapped
from pmprofile._numerics import plan
from pmprofile._numerics.native import Floats, Ints

_SCALAR = Source("x", 0)


@dataclass(frozen=True, eq=False)
class Values:
    """A value for each occurrence of an event, and each item of a state: `vector[items]`."""

    vector: Any
    items: Ints

    @property
    def known(self) -> Floats | None:
        return (
            np.asarray(self.vector.data, float)[self.items[:, 0]]
            if isinstance(self.vector, Constant)
            else None
        )


@dataclass(frozen=True, eq=False)
class EventTable:
    """All subjects' events. Cells in `rows` are columns of theta, and FLOW is a state, until `timetable`."""

    owners: Ints
    rows: Floats
    #: For each subject, the plain events' times and rows (state, keeps, column), which the spline has too.
    jumps: list[tuple[Floats, Ints]]
    #: The rows that are infusions at known times, as (subject, start, end, state, column of the amount).
    infusions: Floats
    #: Why the spline cannot serve, if so.
    obstacle: str


class _Occurrences:
    """Each time that one Event happens to one subject."""

    def __init__(self, event: Event, schedule: Schedule, parameters: Parameters, params: Mapping[str, Piece]):
        self.event, self.schedule, self.parameters, self.params = event, schedule, parameters, params
        moving, self.n_rows = event._moving, event._times.size
        if moving is not None:
            own = isinstance(moving, str) or parameters.for_each_subject(moving, 1, "Event") is not None
            size = 1 if own else parameters.guess(parameters.tensor(moving, "Event"), "Event").size
            self.n_rows = size if np.ndim(event._subject) == 0 else len(event._subject)
        labels = read_labels(event._subject, self.n_rows, "Event, `subject`")
        self.rows, owners = np.arange(self.n_rows), find_subjects(labels, schedule.subjects, "Event")
        times = np.zeros(self.n_rows)
        if moving is None:
            times = snapped(schedule.clock.numbers(event._times, "Event"), schedule.starts)
            first = schedule.starts.max() if owners is None else schedule.starts[owners]
            refuse_rows(
                times < first, "Event", "a time before t0", "Give a `t0` at or before it.", event._times
            )
        if owners is None:
            owners, self.rows = np.divmod(np.arange(schedule.count * self.n_rows), max(self.n_rows, 1))
        self.owners, self.times = owners, times[self.rows]
        self.moving = None if moving is None else self.values(moving, "Event, `times`")
        self.lag, self.duration = self._span(event._lag, "lag"), self._span(event._duration, "duration")
        self.periods = self._periods()

    def values(self, value: Any, where: str, state: Source = _SCALAR) -> Values:
        parameters, index = self.parameters, None
        shape: tuple[int, ...]
        if isinstance(value, Scaled):
            tensor = parameters.scaled(value, self.params, self.rows, self.owners)
            shape = ()
            index = np.arange(self.rows.size)
        elif isinstance(value, str):
            if value not in self.params:
                raise unknown(value, "parameter", list(self.params), where)
            piece = self.params[value]
            shape = piece.source.shape
            tensor, index = piece.value, self.owners if piece.per_subject else None
        elif (tensor := parameters.for_each_subject(value, self.n_rows, where)) is not None:
            shape, index = parameters.guess(tensor, where).shape[1:], self.owners
        else:
            tensor = parameters.tensor(value, where)
            shape = parameters.guess(tensor, where).shape
            if len(shape) > len(state.shape):
                by_subject = is_symbolic(value) and shape[0] == self.schedule.count
                if shape[0] != self.n_rows and not by_subject:
                    raise ValueError(
                        f"{where} has length {shape[0]}, but there are {self.n_rows} times. Give one for "
                        "each time; for one for each subject, put it in `params` and give its name."
                    )
                shape, index = shape[1:], self.rows if shape[0] == self.n_rows else self.owners
        if shape not in ((), state.shape):
            raise ValueError(f"{where} has shape {shape}, but must have shape {state.shape}.")
        size = int(np.prod(shape))
        starts = np.zeros_like(self.rows) if index is None else index * size
        vector = parameters.folded(parameters.same_shape(tensor, where).ravel(), where)
        return Values(vector, starts[:, None] + np.arange(len(state.items)) % size)

    def _in_clock_units(self, value: Any, where: str) -> Any:
        if is_symbolic(value) or isinstance(value, str | Scaled | Mapping):
            return value
        column = pd.Series(np.ravel(value))
        if column.dtype.kind != "m":
            return value
        numbers = np.full(column.size, np.nan)
        numbers[column.notna()] = self.schedule.clock.numbers(column.dropna(), where)
        return numbers.reshape(np.shape(value))

    def _span(self, value: Any, name: str) -> Values:
        where = f"Event, `{name}`"
        values = self.values(self._in_clock_units(value, where), where)
        if values.known is not None:
            negative = np.isin(np.arange(self.n_rows), self.rows[values.known < 0])
            refuse_rows(negative, where, "a negative value", "Give 0 or more.")
        return values

    def _periods(self) -> Floats:
        if self.event._steady is None:
            return np.zeros(self.rows.size)
        where = "Event, `steady`"
        periods = read_numbers(self._in_clock_units(self.event._steady, where), where)
        if periods.size not in (1, self.n_rows):
            raise ValueError(f"{where} has length {periods.size}, but there are {self.n_rows} times.")
        refuse_rows(
            periods <= 0, where, "a period that is not positive", "Use NaN for an ordinary dose.", periods
        )
        return np.broadcast_to(np.nan_to_num(periods), self.n_rows)[self.rows]

    def columns(self, values: Values, chosen: Any) -> Ints:
        """Columns of theta that hold the chosen occurrences' values. A subject has each value once."""
        items = values.items[chosen]
        if not items.size:
            return items
        pairs = np.c_[np.repeat(self.owners[chosen], items.shape[1]), items.ravel()]
        pairs, index = np.unique(pairs, axis=0, return_inverse=True)
        places = np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0])
        table = np.full((self.schedule.count, places.max() + 1), pairs[0, 1])
        table[pairs[:, 0], places] = pairs[:, 1]
        piece = self.parameters.add(
            self.parameters.folded(values.vector[table], "Event"), "Event", per_subject=True
        )
        return piece.source.start + places[index].reshape(items.shape)


class _Plain:
    """Resets and additions at known times. Those of one state at one time are summed in one column."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters, self.vectors, self.offset = parameters, list[Any](), 0
        #: By (subject, time, state): the items of `vectors` to sum.
        self.sums: dict[tuple[int, float, int], list[int]] = {}
        self.resets, self.estimated = set[Any](), set[Any]()

    def add(self, owners: Ints, times: Floats, name: str, state: Source, values: Values, keeps: bool) -> None:
        varies = bool(self.parameters.unknowns(values.vector))
        for (occurrence, component), item in np.ndenumerate(values.items):
            key = int(owners[occurrence]), float(times[occurrence]), state.start + component
            self.sums.setdefault(key, []).append(self.offset + int(item))
            if not keeps and key in self.resets:
                raise ValueError(f"Events reset {name!r} twice at time {key[1]:g}. Keep one of them.")
            if not keeps:
                self.resets.add(key)
            if varies:
                self.estimated.add(key)
        self.vectors.append(values.vector)
        self.offset += self.parameters.guess(values.vector, "Event").size

    def jumps(self) -> list[tuple[Floats, Ints]]:
        parameters, count = self.parameters, self.parameters.count
        jumps: list[list[tuple[float, int, bool, int]]] = [[] for _ in range(count)]
        # Known amounts get columns of their own, which need no derivatives.
        for keys in (sorted(self.estimated), sorted(self.sums.keys() - self.estimated)):
            used, places = np.zeros(count, np.int64), []
            for key in keys:
                subject, time, state = key
                jumps[subject].append((time, state, key not in self.resets, parameters.size + used[subject]))
                places += [(subject, used[subject], item) for item in self.sums[key]]
                used[subject] += 1
            if places:
                subjects, columns, items = np.array(places).T
                shape = (count, int(used.max()))
                vectors = self.vectors
                if keys[0] not in self.estimated:
                    vectors = [
                        np.zeros(parameters.guess(v, "Event").size) if parameters.unknowns(v) else v
                        for v in vectors
                    ]
                table = pt.zeros(shape)[subjects, columns].inc(pt.concatenate(vectors)[items])
                table = parameters.folded(pt.specify_shape(table, shape), "Event")
                parameters.add(table, "An event's value", per_subject=True)
        tables = [np.array(own, dtype=float).reshape(-1, 4) for own in jumps]
        return [(table[:, 0], table[:, 1:].astype(np.int64)) for table in tables]


def _timed_rows(own: _Occurrences, chosen: Any, times: Floats, lagged: bool) -> Floats:
    """Rows with only their timing filled in."""
    rows = plan.blank_events(int(chosen.sum()))
    rows[:, plan.TIME], rows[:, plan.WIDTH] = times[chosen], own.periods[chosen]
    flows = own.duration.known is None or own.duration.known[chosen].any()
    cells = {
        plan.TIME_AT: own.moving,
        plan.LAG_AT: own.lag if lagged else None,
        plan.DURATION_AT: own.duration if flows else None,
    }
    for field, values in cells.items():
        if values is not None:
            rows[:, field] = own.columns(values, chosen)[:, 0]
    return rows


def _steady_heads(owners: Ints, rows: Floats) -> tuple[Ints, Floats]:
    """A STEADY row for each time at which a subject has steady doses."""
    steady = (rows[:, plan.KIND] == plan.ADD) & (rows[:, plan.WIDTH] > 0)
    keys = np.unique(np.c_[owners, rows[:, [plan.TIME, plan.TIME_AT, plan.WIDTH]]][steady], axis=0)
    if len(np.unique(keys[:, :3], axis=0)) < len(keys):
        raise ValueError("Steady doses at one time have different periods. Give them their common period.")
    heads = plan.blank_events(len(keys))
    heads[:, plan.KIND], heads[:, [plan.TIME, plan.TIME_AT, plan.WIDTH]] = plan.STEADY, keys[:, 1:]
    return keys[:, 0].astype(np.int64), heads


def _needless_restarts(owners: Ints, rows: Floats, head_owners: Ints, heads: Floats) -> Any:
    """The restarts at the time of a steady dose, whose history replaces the subject's anyway."""
    timing = [plan.TIME, plan.TIME_AT, plan.LAG_AT]
    steady = set(map(tuple, np.c_[head_owners, heads[:, timing]]))
    needless = rows[:, plan.KIND] == plan.RESTART
    needless[needless] = [tuple(key) in steady for key in np.c_[owners, rows[:, timing]][needless]]
    return needless


def _obstacle(events: Sequence[Event], every: Sequence[_Occurrences]) -> str:
    if any(event._has_formulas or event._restarts for event in events):
        return "an Event has `when`, a function of the states, or reset='initial'"
    if any(own.moving is not None or own.lag.known is None or own.duration.known is None for own in every):
        return "an Event's time, lag or duration is a model variable, and a mesh cannot follow a moving time"
    return "an Event has `steady` doses" if any(own.periods.any() for own in every) else ""


def read_events(
    events: Sequence[Event], schedule: Schedule, parameters: Parameters,
    states: Mapping[str, Source], params: Mapping[str, Piece],
) -> EventTable:  # fmt: skip
    """The events with formulas are numbered in order, as their rules must be."""
    rules = {event: index for index, event in enumerate(e for e in events if e._has_formulas)}
    every = [_Occurrences(event, schedule, parameters, params) for event in events if event._when is None]
    plain, others, infusions = _Plain(parameters), [], [np.empty((0, 5))]
    # A steady dose or a restart cancels what was given before it, so then a lag must stay apart.
    cancels = any(own.periods.any() or own.event._restarts for own in every)
    for own in every:
        lag, duration = own.lag.known, own.duration.known
        lagged = bool(lag is None or (cancels and lag.any()))
        times = (
            own.times
            if lagged or lag is None or not lag.any()
            else snapped(own.times + lag, np.concatenate(schedule.times))
        )
        simple = np.zeros(times.size, bool)
        if own.moving is None and not lagged and duration is not None and own.event not in rules:
            simple = (duration == 0) & (own.periods == 0)
        changes = []
        for name, value, keeps in [] if own.event in rules else own.event._changes:
            if name not in states:
                raise unknown(name, "state", list(states), "Event")
            values = own.values(value, f"The event's value for {name!r}", states[name])
            plain.add(
                own.owners[simple],
                times[simple],
                name,
                states[name],
                Values(values.vector, values.items[simple]),
                keeps,
            )
            changes.append((states[name], values, keeps))
        others.append((own, times, lagged, ~simple, changes))
    jumps = plain.jumps()
    owners, tables = [np.repeat(np.arange(schedule.count), [times.size for times, _ in jumps])], []
    rows = plan.blank_events(owners[0].size)
    rows[:, plan.TIME] = np.concatenate([times for times, _ in jumps])
    rows[:, plan.TARGET], keeps, rows[:, plan.AMOUNT_AT] = np.vstack([own for _, own in jumps]).T
    rows[:, plan.KIND] = np.where(keeps, plan.ADD, plan.RESET)
    tables.append(rows)

    def add(whose: Ints, timing: Floats, kind: int, target: int, columns: Any = -1) -> None:
        rows = timing.copy()
        rows[:, plan.KIND], rows[:, plan.TARGET], rows[:, plan.AMOUNT_AT] = kind, target, columns
        rows[:, plan.FLOW] = np.where(rows[:, plan.DURATION_AT] >= 0, target, -1)
        owners.append(whose)
        tables.append(rows)

    for own, times, lagged, chosen, changes in others:
        if own.event._restarts:
            add(own.owners, _timed_rows(own, np.ones_like(chosen), times, lagged), plan.RESTART, -1)
            tables[-1][:, [plan.DURATION_AT, plan.FLOW]] = -1
        timing, whose = _timed_rows(own, chosen, times, lagged), own.owners[chosen]
        if own.event in rules:
            add(whose, timing, plan.RULE, rules[own.event])
        for state, values, keeps in changes if chosen.any() else []:
            for target, columns in zip(state.items, own.columns(values, chosen).T, strict=True):
                add(whose, timing, plan.ADD if keeps else plan.RESET, target, columns)
                if own.duration.known is not None:
                    ends = times[chosen] + own.duration.known[chosen]
                    infusions.append(np.c_[whose, times[chosen], ends, np.full(whose.size, target), columns])
    whose, rows = np.concatenate(owners), np.vstack(tables)
    heads = _steady_heads(whose, rows)
    kept = ~_needless_restarts(whose, rows, *heads)
    return EventTable(
        np.concatenate([whose[kept], heads[0]]),
        np.vstack([rows[kept], heads[1]]),
        jumps,
        np.vstack(infusions),
        _obstacle(events, every),
    )
