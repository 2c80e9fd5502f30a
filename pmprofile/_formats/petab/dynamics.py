"""The arguments of one `ProfiledODE` whose subjects are the experiments."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from pmprofile._formats.formulas import (
    TIME,
    Call,
    Formula,
    as_number,
    as_truth,
    names_in,
    replaced,
    slot_name,
    templated,
    tensors,
)
from pmprofile._formats.petab import clock
from pmprofile._formats.petab.experiments import Experiment, Protocol
from pmprofile._formats.petab.values import Variables, column, shared_or_column, table
from pmprofile._model.declared.forcing import Event, Input, SteadyState
from pmprofile._types import Floats, Tensor

#: A function (t, x, p), as `ProfiledODE` takes it.
type Function = Callable[[Tensor, Mapping[str, Tensor], Mapping[str, Tensor]], Tensor]
#: The new value of each state that is reset.
type _Form = tuple[tuple[str, Formula], ...]


class Dynamics:
    """Puts each constant where it costs least: in the code, in a table by experiment, or in an `Input`."""

    def __init__(self, protocol: Protocol, variables: Variables) -> None:
        self._protocol, self._variables = protocol, variables
        self._labels, self._experiments = list(protocol.experiments), list(protocol.experiments.values())
        self.rates, self._triggers = protocol.rates, protocol.system.triggers
        self.params: dict[str, Floats | Tensor | Input] = {}
        self._settling: dict[str, Floats | Tensor] = {}
        self._numbers: dict[str, Formula] = {}
        #: For each name that goes in a table, its value by experiment, while settling and after.
        self._columns: dict[str, tuple[list[Formula], list[Formula]]] = {}
        self._places: dict[str, tuple[str, int]] = {}
        for name in sorted(names_in(*self._formulas()) - {TIME, *self.rates}):
            self._add_constant(name)
        self._add_clock()
        self.events = self._resets() + [
            Event(when=self._function(own.condition, as_truth), reset=self._functions(own.changes))
            for own in self._triggers
        ]
        self._make_tables()

    def _formulas(self) -> list[Formula]:
        of_events = (f for own in self._triggers for f in (own.condition, *own.changes.values()))
        return [*self.rates.values(), *of_events]

    def _add_constant(self, name: str) -> None:
        values = [[phase.constant(name) for phase in own.running] for own in self._experiments]
        before = [own.phases[0].constant(name) for own in self._experiments]
        distinct = set(before).union(*values)
        if any(value != value for value in distinct):
            raise ValueError(f"{self._protocol.system.path}: the value of {name!r} works out as NaN.")
        if len(distinct) == 1 and isinstance(before[0], float):
            self._numbers[name] = before[0]
        elif max(map(len, map(set, values))) == 1:
            self._columns[name] = before, [own[0] for own in values]
        else:
            self.params[name], self._settling[name] = self._steps(values), column(before, self._variables)

    def _steps(self, values: Sequence[Sequence[Formula]]) -> Input:
        """From a value for each experiment and each of its periods."""
        return Input(
            [phase.time for own in self._experiments for phase in own.running],
            column([value for own in values for value in own], self._variables),
            interpolation="step",
            subject=[label for label, own in zip(self._labels, values, strict=True) for _ in own],
        )

    def _settles_in_time(self, label: str, experiment: Experiment, timed: Sequence[Formula]) -> bool:
        """Whether some of these formulas depend on the time during a pre-equilibration."""
        if not experiment.settles:
            return False
        names = names_in(*timed) - {TIME, *self.rates}
        constants = {name: experiment.phases[0].constant(name) for name in names}
        timed = [replaced(formula, constants) for formula in timed]
        if any(map(clock.is_periodic, timed)):
            raise NotImplementedError(
                f"{self._protocol.system.path}: the model is periodic in time while {label!r} "
                "pre-equilibrates, which is not supported. Switch that input off in the condition."
            )
        return TIME in names_in(*timed)

    def _add_clock(self) -> None:
        runs = self._protocol.problem.version == 2 or self._protocol.system.has_delays
        timed = [own for own in (self._formulas() if runs else self.rates.values()) if TIME in names_in(own)]
        flags: list[Formula] = [
            float(self._settles_in_time(*own, timed)) for own in self._protocol.experiments.items()
        ]
        if not any(flags):
            return
        self._columns[clock.SETTLING] = flags, [0.0] * len(flags)
        if runs:
            self.rates, self._triggers = clock.running(self.rates, self._triggers)
        else:
            self.rates = clock.held_late(self.rates)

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

    def _reader(
        self, t: Tensor, x: Mapping[str, Tensor], p: Mapping[str, Tensor]
    ) -> Callable[[Formula], Tensor]:
        def value_of(name: str) -> Tensor:
            if name in self._places:
                group, index = self._places[name]
                return p[group][index]
            return t if name == TIME else x[name] if name in self.rates else p[name]

        tensor = tensors(value_of)
        return lambda formula: tensor(replaced(formula, self._numbers))

    def _function(self, formula: Formula, cast: Callable[[Tensor], Tensor] = as_number) -> Function:
        return lambda t, x, p: cast(self._reader(t, x, p)(formula))

    def _functions(self, changes: Mapping[str, Formula]) -> dict[str, Function]:
        return {name: self._function(value) for name, value in changes.items()}

    def rhs(self, t: Tensor, x: Mapping[str, Tensor], p: Mapping[str, Tensor]) -> dict[str, Tensor]:
        read = self._reader(t, x, p)
        return {name: as_number(read(rate)) for name, rate in self.rates.items()}

    def _resets(self) -> list[Event]:
        """The changes of states as periods begin. Those that differ only in their values are one event."""
        plain: dict[str, list[tuple[float, str, Formula]]] = defaultdict(list)
        alike: dict[tuple[_Form, int], list[tuple[float, str, list[Formula]]]] = defaultdict(list)
        for label, experiment in zip(self._labels, self._experiments, strict=True):
            seen: dict[_Form, dict[tuple[Formula, ...], int]] = defaultdict(dict)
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

    def initial(self) -> Mapping[str, float | Floats | Tensor] | SteadyState:
        values = {
            name: shared_or_column([own.initial.get(name, 0.0) for own in self._experiments], self._variables)
            for name in self.rates
        }
        settling = [label for label, own in zip(self._labels, self._experiments, strict=True) if own.settles]
        return SteadyState(values, params=self._settling, subjects=settling) if settling else values
