"""Turning events into columns of theta, and rows of the march's table (see `_numerics.plan`)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmprofile._graph.terms.builder import Source
from pmprofile._graph.tracing import unknown
from pmprofile._model.declared.forcing import Event
from pmprofile._model.problem.forcing.occurrences import Occurrences, Values
from pmprofile._model.problem.parameters import Parameters, Piece
from pmprofile._model.reading.schedule import Schedule
from pmprofile._numerics import plan
from pmprofile._types import Flags, Floats, Ints, Tensor

#: A reset or addition at a known time. Its value is the item `item` of all the events' vectors, joined.
_JUMP = np.dtype(
    [("owner", "i8"), ("time", "f8"), ("state", "i8"), ("item", "i8"), ("adds", "?"), ("estimated", "?")]
)


@dataclass(frozen=True, eq=False)
class EventTable:
    """All subjects' events. Cells in `rows` are columns of theta, and FLOW is a state, until `timetable`."""

    owners: Ints
    rows: Floats
    #: For each subject, the times of its jumps and rows (state, keeps, column), which the spline has too.
    jumps: list[tuple[Floats, Ints]]
    #: The rows that are infusions at known times, as (subject, start, end, state, column of the amount).
    infusions: Floats
    #: Why the spline cannot serve, if so.
    obstacle: str

    def steady_times(self) -> list[Floats]:
        """For each subject, the known times of its steady doses."""
        heads = (self.rows[:, plan.KIND] == plan.STEADY) & (self.rows[:, plan.TIME_AT] < 0)
        return by_owner(self.rows[heads, plan.TIME], self.owners[heads], len(self.jumps))


def by_owner(rows: np.ndarray, owners: np.ndarray, count: int) -> list[np.ndarray]:
    """Each of `count` subjects' rows, in the order that they have."""
    order = np.argsort(owners, kind="stable")
    return np.split(rows[order], np.searchsorted(owners[order], np.arange(1, count)))


class _Change(NamedTuple):
    state: Source
    values: Values
    adds: bool


class _Timed:
    """An Event with times. Its occurrences are *jumps* if they act at once, at known times, by plain values.

    With `cancels`, a steady dose or a restart may cancel what was given before it, so a lag must stay apart
    from the time. Otherwise a known one is added to it.
    """

    def __init__(self, own: Occurrences, states: Mapping[str, Source], cancels: bool) -> None:
        self.own, self.changes, lag = own, list[_Change](), own.lag.known
        self.lagged = bool(lag is None or (cancels and lag.any()))
        self.times = own.times if self.lagged else own.arrivals()
        self.jumps = np.zeros(own.times.size, bool)
        if own.event._has_formulas:
            return
        if own.moving is None and not self.lagged and own.duration.known is not None:
            self.jumps = (own.duration.known == 0) & (own.periods == 0)
        for name, value, adds in own.event._changes:
            if name not in states:
                raise unknown(name, "state", list(states), "Event")
            values = own.values(value, f"The event's value for {name!r}", states[name])
            self.changes.append(_Change(states[name], values, adds))

    def jumps_of(self, change: _Change, offset: int) -> np.ndarray:
        items = change.values.items[self.jumps]
        jumps = np.empty(items.shape, _JUMP)
        jumps["owner"], jumps["time"] = self.own.owners[self.jumps, None], self.times[self.jumps, None]
        jumps["state"], jumps["item"], jumps["adds"] = change.state.items, offset + items, change.adds
        jumps["estimated"] = change.values.estimated
        return jumps.ravel()

    def _timing(self, chosen: Flags) -> Floats:
        """Rows with only their timing filled in."""
        own, rows = self.own, plan.blank_events(int(chosen.sum()))
        rows[:, plan.TIME], rows[:, plan.WIDTH] = self.times[chosen], own.periods[chosen]
        rows[:, plan.NEXT] = own.superposed[chosen]
        flows = own.duration.known is None or own.duration.known[chosen].any()
        cells = {
            plan.TIME_AT: own.moving,
            plan.LAG_AT: own.lag if self.lagged else None,
            plan.DURATION_AT: own.duration if flows else None,
        }
        for field, values in cells.items():
            if values is not None:
                rows[:, field] = own.columns(values, chosen)[:, 0]
        return rows

    def rows(self, rule: int, infusions: list[Floats]) -> Iterator[tuple[Ints, Floats]]:
        """The subjects and rows of all but the jumps. Those that the spline needs join `infusions`."""
        own, chosen = self.own, ~self.jumps
        if own.event._restarts:
            rows = _acting(self._timing(np.ones_like(chosen)), plan.RESTART, -1)
            rows[:, [plan.DURATION_AT, plan.FLOW]] = -1
            yield own.owners, rows
        if not chosen.any():
            return
        timing, owners, starts = self._timing(chosen), own.owners[chosen], self.times[chosen]
        if own.event._has_formulas:
            yield owners, _acting(timing, plan.RULE, rule)
        for state, values, adds in self.changes:
            for target, columns in zip(state.items, own.columns(values, chosen).T, strict=True):
                yield owners, _acting(timing, plan.ADD if adds else plan.RESET, target, columns)
                if own.duration.known is not None:
                    ends = starts + own.duration.known[chosen]
                    infusions.append(
                        np.column_stack([owners, starts, ends, np.full(owners.size, target), columns])
                    )

    @property
    def obstacle(self) -> str:
        if self.own.moving is not None or self.own.lag.known is None or self.own.duration.known is None:
            return (
                "an Event's time, lag or duration is a model variable, and a mesh cannot follow a moving time"
            )
        return "an Event has `steady` doses" if self.own.periods.any() else ""


def _acting(timing: Floats, kind: int | Ints, target: int | Ints, columns: int | Ints = -1) -> Floats:
    rows = timing.copy()
    rows[:, plan.KIND], rows[:, plan.TARGET], rows[:, plan.AMOUNT_AT] = kind, target, columns
    rows[:, plan.FLOW] = np.where(rows[:, plan.DURATION_AT] >= 0, target, -1)
    return rows


def _summed(keys: np.ndarray, terms: np.ndarray, items: Ints, vector: Tensor, parameters: Parameters) -> Ints:
    """Give each of the sorted `keys` a column of theta, with the sum of the `items` whose term it is."""
    places = np.arange(len(keys)) - np.searchsorted(keys["owner"], keys["owner"])
    shape, first = (parameters.count, int(places.max()) + 1), parameters.size
    table = pt.zeros(shape)[keys["owner"][terms], places[terms]].inc(vector[items])
    parameters.add(
        parameters.folded(pt.specify_shape(table, shape), "Event"), "An event's value", per_subject=True
    )
    return first + places


def _jump_rows(
    every: Sequence[_Timed], states: Mapping[str, Source], parameters: Parameters
) -> tuple[Ints, Floats]:
    """The rows of all jumps, with their subjects. Those of one state at one time are summed in one."""
    changes = [(timed, change) for timed in every for change in timed.changes]
    offsets = np.cumsum([0, *(change.values.size for _, change in changes)])
    jumps = [
        timed.jumps_of(change, offset) for (timed, change), offset in zip(changes, offsets, strict=False)
    ]
    joined = np.concatenate([np.empty(0, _JUMP), *jumps])
    keys, terms = np.unique(joined[["owner", "time", "state"]], return_inverse=True)
    resets = np.bincount(terms, ~joined["adds"], len(keys))
    _refuse_double_resets(keys[resets > 1], states)
    estimated, columns = np.bincount(terms, joined["estimated"], len(keys)) > 0, np.empty(len(keys), np.int64)
    # Known amounts get columns of their own, which need no derivatives.
    for group, known in ((estimated, False), (~estimated, True)):
        if group.any():
            vector, own = Values.joined([change.values for _, change in changes], known), group[terms]
            places = np.cumsum(group)[terms[own]] - 1
            columns[group] = _summed(keys[group], places, joined["item"][own], vector, parameters)
    rows, order = plan.blank_events(len(keys)), np.argsort(columns, kind="stable")
    rows[:, plan.TIME] = keys["time"]
    return keys["owner"][order], _acting(
        rows, np.where(resets, plan.RESET, plan.ADD), keys["state"], columns
    )[order]


def _refuse_double_resets(keys: np.ndarray, states: Mapping[str, Source]) -> None:
    if keys.size:
        name = next(name for name, source in states.items() if keys[0]["state"] in source.items)
        raise ValueError(f"Events reset {name!r} twice at time {keys[0]['time']:g}. Keep one of them.")


def _with_steady_heads(owners: Ints, rows: Floats) -> tuple[Ints, Floats]:
    """Add a STEADY row for the steady doses of each time. Its history replaces the subject's, so a restart at
    that time is dropped. A dose that is superposed has a row of its own."""
    fields = [plan.TIME, plan.TIME_AT, plan.NEXT, plan.WIDTH]
    steady = (rows[:, plan.KIND] == plan.ADD) & (rows[:, plan.WIDTH] > 0)
    keys = np.unique(np.c_[owners, rows[:, fields]][steady], axis=0)
    if len(np.unique(keys[:, :-1], axis=0)) < len(keys):
        raise ValueError("Steady doses at one time have different periods. Give them their common period.")
    heads = plan.blank_events(len(keys))
    heads[:, plan.KIND], heads[:, fields] = plan.STEADY, keys[:, 1:]
    timing, head_owners = [plan.TIME, plan.TIME_AT, plan.LAG_AT], keys[:, 0].astype(np.int64)
    replacing = set(map(tuple, np.c_[head_owners, heads[:, timing]][heads[:, plan.NEXT] == 0]))
    needless = rows[:, plan.KIND] == plan.RESTART
    needless[needless] = [tuple(key) in replacing for key in np.c_[owners, rows[:, timing]][needless]]
    return np.r_[owners[~needless], head_owners], np.vstack([rows[~needless], heads])


def _for_spline(owners: Ints, rows: Floats, count: int) -> list[tuple[Floats, Ints]]:
    fields = np.c_[rows[:, plan.TARGET], rows[:, plan.KIND] == plan.ADD, rows[:, plan.AMOUNT_AT]].astype(
        np.int64
    )
    return list(
        zip(by_owner(rows[:, plan.TIME], owners, count), by_owner(fields, owners, count), strict=True)
    )


def _obstacle(events: Sequence[Event], every: Sequence[_Timed]) -> str:
    if any(event._has_formulas or event._restarts for event in events):
        return "an Event has `when`, a function of the states, or reset='initial'"
    return next(filter(None, (timed.obstacle for timed in every)), "")


def read_events(
    events: Sequence[Event], schedule: Schedule, parameters: Parameters,
    states: Mapping[str, Source], params: Mapping[str, Piece],
) -> EventTable:  # fmt: skip
    """The events with formulas are numbered in order, as their rules must be."""
    rules = dict(zip(events, np.cumsum([event._has_formulas for event in events]) - 1, strict=True))
    occurrences = [
        Occurrences(event, schedule, parameters, params) for event in events if event._when is None
    ]
    cancels = any(own.periods.any() or own.event._restarts for own in occurrences)
    every = [_Timed(own, states, cancels) for own in occurrences]
    jumps, infusions = _jump_rows(every, states, parameters), [np.empty((0, 5))]
    parts = [jumps, *(part for timed in every for part in timed.rows(rules[timed.own.event], infusions))]
    return EventTable(
        *_with_steady_heads(*map(np.concatenate, zip(*parts, strict=True))),
        _for_spline(*jumps, schedule.count),
        np.vstack(infusions),
        _obstacle(events, every),
    )
