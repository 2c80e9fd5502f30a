"""Turning events into columns of theta, and rows of the march's table (see `_numerics.plan`)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmprofile._graph.builder import Source
from pmprofile._graph.tracing import unknown
from pmprofile._model.declared.forcing import Event
from pmprofile._model.problem.parameters import Parameters, Piece
from pmprofile._model.reading.occurrences import Occurrences, Values
from pmprofile._model.reading.schedule import Schedule, snapped
from pmprofile._numerics import plan
from pmprofile._types import Floats, Ints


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


def _timed_rows(own: Occurrences, chosen: Any, times: Floats, lagged: bool) -> Floats:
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


def _obstacle(events: Sequence[Event], every: Sequence[Occurrences]) -> str:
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
    every = [Occurrences(event, schedule, parameters, params) for event in events if event._when is None]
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
