"""SBML's events in terms of the solver's, which act at once and in a fixed order.

An event that has no delay, and cannot disturb another, is one trigger. The others go through queues, which
are held in extra states: one queue for each group of events that can disturb each other. When such an event's
condition turns true, it takes a place in the queue, and notes when it is due and the values that it will
assign. Among the places that are due, one with the highest priority is chosen, and its event is executed.
That may add to the queue or cancel from it, so the next is chosen only afterwards.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmprofile._formats.formulas import TIME, Call, Formula, call, minus, names_in
from pmprofile._formats.sbml.system import STARTED, System, Trigger

#: The places of an event that can be triggered again while it waits. Each costs two states or more.
MOST_PENDING = 8
#: A state that holds the last ticket that was drawn.
_DRAWN = "events: drawn"
#: Marsaglia's multiplier 69069, on odd multiples of 2⁻³². Floats hold it exactly, and its period is 2³⁰.
_MULTIPLIER, _FIRST_DRAW = 69069.0, 2654435769 / 2**32
#: The solver finds the time of a trigger to well within this share of it.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Event:
    """Its formulas have their rules written out."""

    name: str
    condition: Formula
    values: dict[str, Formula]
    delay: Formula
    priority: Formula  # -inf if it has none
    #: Whether it fires if the condition holds from the start, stays in the queue if the condition turns
    #: false, and assigns the values of the moment when it was triggered.
    at_start: bool
    persistent: bool
    early_values: bool

    @property
    def threshold(self) -> Formula | None:
        """The c of a condition `time >= c`."""
        if not isinstance(self.condition, Call) or self.condition.operation not in ("gt", "geq", "lt", "leq"):
            return None
        above, below = self.condition.arguments[:: 1 if self.condition.operation in ("gt", "geq") else -1]
        return below if above == TIME and TIME not in names_in(below) else None


@dataclass(frozen=True)
class _Place:
    """The names of the states that hold one pending execution."""

    event: Event
    number: int
    #: The queue's own state: the ticket of the place whose turn it is.
    chosen: str

    def state(self, what: str) -> str:
        return f"event {self.event.name}: {what} {self.number}"

    @property
    def ticket(self) -> str:
        """Zero while the place is free. Among equal priorities, the highest ticket goes first."""
        return self.state("ticket")

    @property
    def is_taken(self) -> Formula:
        return call("neq", self.ticket, 0.0)

    @property
    def is_due(self) -> Formula:
        waited = 1.0 if self.event.delay == 0.0 else call("geq", TIME, self.state("due time"))
        return call("and", self.is_taken, waited)

    @property
    def is_chosen(self) -> Formula:
        return call("and", self.is_taken, call("eq", self.chosen, self.ticket))

    def notes(self) -> dict[str, Formula]:
        """What is written down, beside the ticket, as the event is triggered."""
        event = self.event
        notes = {self.state(f"value of {name}"): event.values[name] for name in _noted(event)}
        if event.delay != 0.0:
            notes[self.state("due time")] = call("add", _trigger_time(event), event.delay)
        return notes


def _noted(event: Event) -> list[str]:
    return [name for name, value in event.values.items() if event.early_values and names_in(value)]


def _trigger_time(event: Event) -> Formula:
    """The time, without the solver's rounding, so that a delay can end exactly on a measurement."""
    if (exact := event.threshold) is None:
        return TIME
    close = call("leq", minus(TIME, exact), call("multiply", _ROUNDING, call("abs", exact)))
    return call("if", close, exact, TIME)


def _never_together(a: Event, b: Event) -> bool:
    times = a.threshold, b.threshold
    return all(isinstance(time, float) for time in times) and times[0] != times[1] and a.delay == b.delay


def _groups(events: Sequence[Event], changes: dict[Event, dict[str, Formula]]) -> list[list[Event]]:
    """The events in groups, within which the order can matter and between which it cannot."""
    touched = [
        names_in(own.condition, own.delay, own.priority, *changes[own], *changes[own].values())
        for own in events
    ]
    disturbs = [
        [
            not (read.isdisjoint(changes[a]) or _never_together(a, b))
            for b, read in zip(events, touched, strict=True)
        ]
        for a in events
    ]
    count, labels = connected_components(np.reshape(disturbs, (len(events),) * 2), directed=False)
    return [list(compress(events, labels == label)) for label in range(count)]


def _places(event: Event, system: System, set_by_others: set[str], chosen: str) -> list[_Place]:
    if event.delay == 0.0:
        returns = not set_by_others.isdisjoint(names_in(event.condition))
    else:
        returns = event.threshold is None or not names_in(event.threshold).isdisjoint(system.rates)
    return [_Place(event, i + 1, chosen) for i in range(MOST_PENDING if returns and event.persistent else 1)]


def _joining(places: Sequence[_Place], first_ticket: float) -> dict[str, Formula]:
    """The first free place is taken. If there is none, NaN makes the simulation fail.

    SBML breaks ties of priority at random. Events that have none go in the order of the file.
    """
    product = call("multiply", _MULTIPLIER, _DRAWN)
    draw, by_lot = minus(product, call("floor", product)), places[0].event.priority != -math.inf
    changes: dict[str, Formula] = {_DRAWN: draw} if by_lot else {}
    full: Formula = 1.0
    for index, place in enumerate(places):
        takes = call("and", full, call("not", place.is_taken))
        notes = {place.ticket: draw if by_lot else first_ticket - index / MOST_PENDING, **place.notes()}
        changes |= {name: call("if", takes, value, name) for name, value in notes.items()}
        full = call("and", full, place.is_taken)
    return changes | {places[0].chosen: call("if", full, math.nan, places[0].chosen)}


def _watching(places: Sequence[_Place], system: System, first_ticket: float) -> Iterator[Trigger]:
    """The triggers for the condition turning true and false."""
    event, started = places[0].event, call("gt", STARTED, 0.0)
    holds = f"event {event.name}: condition"
    system.initial[holds] = float(not event.at_start)
    yield Trigger(
        call("and", started, event.condition, call("eq", holds, 0.0)),
        {holds: 1.0, **_joining(places, first_ticket)},
    )
    yield Trigger(
        call("and", started, call("not", event.condition), call("neq", holds, 0.0)),
        {holds: 0.0, **{place.ticket: 0.0 for place in places if not event.persistent}},
    )


def _choosing(places: Sequence[_Place]) -> Trigger:
    def yields(other: _Place, to: _Place) -> Formula:
        priorities = to.event.priority, other.event.priority
        if priorities[0] == priorities[1] or (at_least := call("geq", *priorities)) == 1.0:
            return 1.0
        return call("or", call("not", other.is_due), at_least)

    tickets = [
        call("if", call("and", own.is_due, *(yields(other, own) for other in places)), own.ticket, 0.0)
        for own in places
    ]
    waiting, chosen = call("or", *(own.is_due for own in places)), places[0].chosen
    return Trigger(call("and", call("eq", chosen, 0.0), waiting), {chosen: call("max", *tickets)})


def _executing(places: Sequence[_Place], system: System) -> Trigger:
    values = dict(places[0].event.values)
    for name in _noted(places[0].event):
        values[name] = places[0].state(f"value of {name}")
        for place in places[1:]:
            values[name] = call("if", place.is_chosen, place.state(f"value of {name}"), values[name])
    freed = {place.ticket: call("if", place.is_chosen, 0.0, place.ticket) for place in places}
    return Trigger(
        call("or", *(place.is_chosen for place in places)),
        {**system.of_states(values, dilute=True), **freed, places[0].chosen: 0.0},
    )


def _queue(
    events: Sequence[Event], changes: dict[Event, dict[str, Formula]], system: System
) -> list[Trigger]:
    chosen = f"queue of event {events[0].name}: chosen"
    places = [
        _places(own, system, set().union(*(changes[other] for other in events if other is not own)), chosen)
        for own in events
    ]
    triggers: list[Trigger] = []
    for index, own in enumerate(places):
        triggers += _watching(own, system, float(len(events) - index))
    triggers.append(_choosing([place for own in places for place in own]))
    return triggers + [_executing(own, system) for own in places]


def _add_states(system: System, triggers: Sequence[Trigger]) -> None:
    for trigger in triggers:
        for name in [*trigger.changes, *names_in(trigger.condition) & {STARTED}]:
            system.rates.setdefault(name, 0.0)
            system.initial.setdefault(name, _FIRST_DRAW if name == _DRAWN else 0.0)
    system.triggers += triggers


def add_events(system: System, events: Sequence[Event]) -> None:
    """Give the system its triggers, and the states that those set."""
    changes = {own: system.of_states(own.values, dilute=True) for own in events}
    system.rates |= {name: 0.0 for own in events for name in changes[own] if name not in system.rates}
    for first, *others in _groups(events, changes) if events else ():
        if others or first.delay != 0.0:
            _add_states(system, _queue([first, *others], changes, system))
        else:
            started = call("gt", STARTED, 0.0) if first.at_start else 1.0
            _add_states(system, [Trigger(call("and", started, first.condition), changes[first])])
    system.has_delays = any(own.delay != 0.0 for own in events)
