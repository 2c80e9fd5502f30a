"""What each experiment starts from and what changes in it, as formulas of the estimated parameters."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from pmprofile._formats.formulas import TIME, Formula, call, names_in, replaced, resolver, substituted
from pmprofile._formats.local import suggestion
from pmprofile._formats.petab.files import Row
from pmprofile._formats.petab.problem import Part, Period, Problem
from pmprofile._formats.sbml.system import STARTED

#: With this before it, an id of the parameter table means the model's variable. The id alone can be a
#: state, which starts at that value and is changed by events.
ESTIMATE = "<estimate> "
#: PEtab reserves these, in any letter case. SBML does not, so an id of the model goes first.
_WORDS: dict[str, Formula] = {"time": TIME, "true": 1.0, "false": 0.0, "inf": math.inf, "infinity": math.inf}


@dataclass(frozen=True, eq=False)
class Phase:
    """One period of one experiment."""

    time: float  # -inf for a pre-equilibration
    #: The value of each name that is not a state: from `changed` if it is there.
    base: Callable[[str], Formula]
    changed: Mapping[str, Formula]
    #: The states that are set as it begins. These formulas may also use the states just before.
    resets: Mapping[str, Formula]

    def constant(self, name: str) -> Formula:
        return self.changed[name] if name in self.changed else self.base(name)


@dataclass(frozen=True, eq=False)
class Experiment:
    start: float
    initial: dict[str, Formula]
    phases: list[Phase]

    @property
    def settles(self) -> bool:
        return self.phases[0].time == -math.inf

    @property
    def running(self) -> list[Phase]:
        """The phases from the start on."""
        return self.phases[self.settles :]

    def at(self, time: float) -> Phase:
        return next(phase for phase in reversed(self.phases) if phase.time <= time)


class Protocol:
    """The states of one model under its conditions, and its experiments by label."""

    def __init__(self, problem: Problem, part: Part) -> None:
        self.problem, self.system = problem, part.system
        self._check_table()
        periods = [period for own in part.experiments.values() for period in own]
        #: What conditions set only for the observables' sake.
        outputs = part.observed_names().intersection(target for own in periods for target in own.changes)
        self.names = {*self.system.initial, *self.system.rules, *problem.rows, *outputs}
        changes = {label: list(map(self._checked, own)) for label, own in part.experiments.items()}
        self.rates = {name: self.system.written_out(rate) for name, rate in self.system.rates.items()}
        if problem.version == 2:
            self._add_states([later for own in changes.values() for _, later in own[1:]])
        self.experiments = {label: self._experiment(label, own) for label, own in changes.items()}

    def _check_table(self) -> None:
        for name, row in self.problem.rows.items():
            if name in self.system.rules or self.system.rates.get(name, 0.0) != 0.0:
                raise row.error(
                    f"the model changes {name!r} over time, so it cannot be in the parameter table."
                )

    def checked(self, formula: Formula, row: Row, also: Collection[str] = ()) -> Formula:
        """A formula of a table, once each of its names is known to mean something."""
        unknown = names_in(formula) - self.names
        formula = replaced(
            formula,
            {own: _WORDS[own.lower()] for own in unknown if own.lower() in _WORDS and own not in also},
        )
        for name in sorted(names_in(formula)):
            if name not in self.names and name not in also and name != TIME:
                raise row.error(
                    f"{name!r} is neither in the model {self.system.path.name} nor in the parameter table."
                    + suggestion(name, [*self.names, *also])
                )
        return formula

    def _checked(self, period: Period) -> tuple[float, dict[str, Formula]]:
        for target, change in period.changes.items():
            if target not in self.names:
                raise change.row.error(
                    f"the model {self.system.path.name} has no {target!r} to set."
                    + suggestion(target, self.names)
                )
            if target in self.problem.rows:
                raise change.row.error(
                    f"{target!r} is also in the parameter table. Keep it in one of the two."
                )
            if self.system.is_assigned(target):
                raise change.row.error(f"{target!r} has a rule in the model, so a condition cannot set it.")
        return period.time, {name: self.checked(own.value, own.row) for name, own in period.changes.items()}

    def _add_states(self, later: list[dict[str, Formula]]) -> None:
        """A constant that a condition computes from a state has to be a state itself."""
        changes = [item for own in later for item in self.system.of_states(own, dilute=False).items()]
        while found := [
            n for n, v in changes if n not in self.rates and not names_in(v).isdisjoint(self.rates)
        ]:
            self.rates |= dict.fromkeys(found, 0.0)

    def _at_start(self, label: str, time: float, changes: Mapping[str, Formula]) -> Callable[[str], Formula]:
        """The value of every name when the model is initialised with these changes."""

        def define(name: str) -> Formula | None:
            if name == TIME:
                return time
            if name in self.problem.parameters:
                value = self.problem.parameters[name]
                return value if isinstance(value, float) else ESTIMATE + name
            if name.startswith(ESTIMATE):
                return None
            own = self.system.initial.get(name, self.system.rules.get(name))
            if name in changes:
                return changes[name] if own is None else replaced(changes[name], {name: own})
            if own is None:
                raise ValueError(
                    f"{self.system.path}: {name!r} has no value in the experiment {label!r}. Give it one in "
                    "the model, in the parameter table or in a condition."
                )
            return own

        return resolver(define)

    def _with_constants(self, formula: Formula, phase: Phase, time: float) -> Formula:
        return substituted(
            formula, lambda n: n if n in self.rates else time if n == TIME else phase.constant(n)
        )

    def _next(self, label: str, last: Phase, time: float, changes: Mapping[str, Formula]) -> Phase:
        base, changed = last.base, last.changed
        if self.problem.version == 1:
            # A condition of format 1 stands alone. Only the species come from the pre-equilibration.
            fresh, changed = self._at_start(label, time, changes), {}
            kept = self.system.species.keys() - changes.keys()
            changes = {name: fresh(name) for name in changes}

            def base(name: str) -> Formula:
                return last.constant(name) if name in kept else fresh(name)

        values = self.system.of_states(changes, dilute=False)
        values = {name: self._with_constants(value, last, time) for name, value in values.items()}
        resets = {name: value for name, value in values.items() if name in self.rates}
        return Phase(time, base, {**changed, **{n: v for n, v in values.items() if n not in resets}}, resets)

    def _experiment(self, label: str, periods: list[tuple[float, dict[str, Formula]]]) -> Experiment:
        start = next(time for time, _ in periods if time > -math.inf)
        time, changes = periods[0]
        value_of = self._at_start(label, start if time == start else 0.0, changes)
        initial = {name: value_of(name) for name in self.rates}
        opening: dict[str, Formula] = {}
        if STARTED in self.rates and time == start:
            opening[STARTED] = 1.0
        elif STARTED in self.rates:
            # Nothing can be scheduled in a pre-equilibration, so the state leaves zero by itself.
            self.rates[STARTED] = call("leq", STARTED, 0.0)
        phases = [Phase(time, value_of, {}, opening)]
        for time, changes in periods[1:]:
            phases.append(self._next(label, phases[-1], time, changes))
        for name, value in initial.items():
            if isinstance(value, float) and not math.isfinite(value):
                raise ValueError(
                    f"{self.system.path}: {name!r} starts at {value} in the experiment {label!r}."
                )
        return Experiment(start, initial, phases)
