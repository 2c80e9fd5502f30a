"""The arguments of one `ProfiledODE` whose subjects are the experiments."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pmprofile._formats.petab.experiments import Protocol
from pmprofile._formats.petab.formulas import (
    TIME,
    Call,
    Formula,
    as_number,
    as_truth,
    call,
    names_in,
    replaced,
    slot_name,
    templated,
    tensors,
    uses,
)
from pmprofile._formats.petab.values import column, shared_or_column, table
from pmprofile._model.declared.forcing import Event, Input, SteadyState

#: Other tools let the time run during a pre-equilibration, so that a dose at any time has been given
#: by its end. Here the equations are held at a time this much later.
_LATE = 1e10
_DELAY = "<delay>"
#: A system that has the time inside one of these need never settle.
_PERIODIC = ("sin", "cos", "tan", "floor", "ceil")


class Dynamics:
    """Puts each constant where it costs least: in the code, in a table by experiment, or in an `Input`."""

    def __init__(self, protocol: Protocol, variables: Mapping[str, Any]) -> None:
        self._protocol, self._variables = protocol, variables
        self._labels, self._experiments = list(protocol.experiments), list(protocol.experiments.values())
        self.rates = protocol.rates
        self.params: dict[str, Any] = {}
        self._settling: dict[str, Any] = {}
        self._numbers: dict[str, Formula] = {}
        #: For each name that goes in a table, its value by experiment, while settling and after.
        self._columns: dict[str, tuple[list[Formula], list[Formula]]] = {}
        self._places: dict[str, tuple[str, int]] = {}
        triggers = protocol.system.triggers
        formulas = [
            *self.rates.values(),
            *(f for own in triggers for f in (own.condition, *own.changes.values())),
        ]
        for name in sorted(names_in(*formulas) - {TIME, *self.rates}):
            self._add_constant(name)
        self._hold_time_late()
        self.events = self._resets() + [
            Event(when=self._function(own.condition, as_truth), reset=self._functions(own.changes))
            for own in triggers
        ]
        self._make_tables()

    def _add_constant(self, name: str) -> None:
        values = [[phase.constant(name) for phase in own.running] for own in self._experiments]
        before = [own.phases[0].constant(name) for own in self._experiments]
        distinct = set(before).union(*values)
        if any(isinstance(value, float) and np.isnan(value) for value in distinct):
            raise ValueError(f"{self._protocol.system.path}: the value of {name!r} works out as NaN.")
        if len(distinct) == 1 and isinstance(before[0], float):
            self._numbers[name] = before[0]
        elif all(len(set(own)) == 1 for own in values):
            self._columns[name] = before, [own[0] for own in values]
        else:
            self.params[name] = Input(
                [phase.time for own in self._experiments for phase in own.running],
                column([value for own in values for value in own], self._variables),
                interpolation="step",
                subject=[label for label, own in zip(self._labels, values, strict=True) for _ in own],
            )
            self._settling[name] = column(before, self._variables)

    def _hold_time_late(self) -> None:
        timed = [rate for rate in self.rates.values() if TIME in names_in(rate)]
        delays: list[Formula] = []
        for label, own in zip(self._labels, self._experiments, strict=True):
            names = {n for rate in timed * own.settles for n in names_in(rate)} - {TIME, *self.rates}
            constants = {name: own.phases[0].constant(name) for name in names}
            rates = [replaced(rate, constants) for rate in timed * own.settles]
            if any(uses(rate, _PERIODIC, TIME) for rate in rates):
                raise NotImplementedError(
                    f"{self._protocol.system.path}: the equations are periodic in time while {label!r} "
                    "pre-equilibrates, which is not supported. Switch that input off in the condition."
                )
            delays.append(_LATE * (TIME in names_in(*rates)))
        if any(delays):
            self._columns[_DELAY] = delays, [0.0] * len(delays)
            later = {TIME: call("add", TIME, _DELAY)}
            self.rates = {name: replaced(rate, later) for name, rate in self.rates.items()}

    def _make_tables(self) -> None:
        """Known values get a table of their own, which needs no derivatives."""
        groups: dict[str, list[tuple[list[Formula], list[Formula]]]] = defaultdict(list)
        for name, (before, after) in self._columns.items():
            known = all(isinstance(value, float) for value in (*before, *after))
            group = "known values" if known else "estimated values"
            self._places[name] = group, len(groups[group])
            groups[group].append((before, after))
        for group, columns in groups.items():
            self.params[group] = table([after for _, after in columns], self._variables)
            if any(before != after for before, after in columns):
                self._settling[group] = table([before for before, _ in columns], self._variables)

    def _reader(self, t: Any, x: Any, p: Any) -> Callable[[Formula], Any]:
        def value_of(name: str) -> Any:
            if name in self._places:
                group, index = self._places[name]
                return p[group][index]
            return t if name == TIME else x[name] if name in self.rates else p[name]

        tensor = tensors(value_of)
        return lambda formula: tensor(replaced(formula, self._numbers))

    def _function(self, formula: Formula, cast: Callable[[Any], Any] = as_number) -> Callable[..., Any]:
        return lambda t, x, p: cast(self._reader(t, x, p)(formula))

    def _functions(self, changes: Mapping[str, Formula]) -> dict[str, Any]:
        return {name: self._function(value) for name, value in changes.items()}

    def rhs(self, t: Any, x: Any, p: Any) -> dict[str, Any]:
        read = self._reader(t, x, p)
        return {name: as_number(read(rate)) for name, rate in self.rates.items()}

    def _resets(self) -> list[Event]:
        """The changes of states as periods begin. Those that differ only in their values are one event."""
        plain: dict[str, list[tuple[float, str, Formula]]] = defaultdict(list)
        alike: dict[Any, list[tuple[float, str, list[Formula]]]] = defaultdict(list)
        for label, experiment in zip(self._labels, self._experiments, strict=True):
            seen: dict[Any, dict[tuple[Formula, ...], int]] = defaultdict(dict)
            for phase in experiment.running:
                if names_in(*phase.resets.values()).isdisjoint(self.rates):
                    for name, value in phase.resets.items():
                        plain[name].append((phase.time, label, value))
                    continue
                slots: list[Formula] = []
                form = tuple((n, templated(v, self._is_constant, slots)) for n, v in phase.resets.items())
                # A slot has one value in an experiment, so other values there need another event.
                turn = seen[form].setdefault(tuple(slots), len(seen[form]))
                alike[form, turn].append((phase.time, label, slots))
        events = []
        for name, rows in plain.items():
            times, labels, values = zip(*rows, strict=True)
            events.append(Event(times, reset={name: column(values, self._variables)}, subject=labels))
        return events + [self._computed_reset(dict(form), own) for (form, _), own in alike.items()]

    def _is_constant(self, formula: Formula) -> bool:
        return (
            formula.names.isdisjoint(self.rates) if isinstance(formula, Call) else formula not in self.rates
        )

    def _computed_reset(
        self, form: dict[str, Formula], rows: Sequence[tuple[float, str, list[Formula]]]
    ) -> Event:
        times, labels, slots = zip(*rows, strict=True)
        by_label, names = dict(zip(labels, slots, strict=True)), dict[str, Formula]()
        for index in range(len(slots[0])):
            values = [by_label.get(label, slots[0])[index] for label in self._labels]
            if len(set(values)) == 1 and isinstance(values[0], float):
                names[slot_name(index)] = values[0]
            else:
                names[slot_name(index)] = name = f"<column {len(self._columns)}>"
                self._columns[name] = values, values
        reset = self._functions({state: replaced(value, names) for state, value in form.items()})
        return Event(times, reset=reset, subject=labels)

    def initial(self) -> Any:
        values = {
            name: shared_or_column([own.initial.get(name, 0.0) for own in self._experiments], self._variables)
            for name in self.rates
        }
        settling = [label for label, own in zip(self._labels, self._experiments, strict=True) if own.settles]
        return SteadyState(values, params=self._settling, subjects=settling) if settling else values
