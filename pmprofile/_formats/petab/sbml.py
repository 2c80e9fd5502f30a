"""An SBML model as differential equations, rules, initial values and events."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from pmprofile._formats.petab.files import refuse_size, suggestion
from pmprofile._formats.petab.formulas import (
    TIME,
    Call,
    Formula,
    FormulaError,
    call,
    names_in,
    replaced,
    resolver,
    substituted,
)
from pmprofile._formats.petab.mathml import MathReader, read_document
from pmprofile._warnings import warn

#: The time to generate and compile the code grows faster than the number of states.
MOST_STATES = 500


@dataclass(frozen=True, eq=False)
class Trigger:
    """An SBML event, or several that have one condition."""

    condition: Formula
    #: The new values of states, all in terms of the values before.
    changes: dict[str, Formula]
    #: Whether it also fires if the condition holds from the start.
    at_start: bool


@dataclass(eq=False)
class System:
    """Each name means what it does in the model's formulas: for most species, a concentration."""

    path: Path
    #: The value at the start of all that has no rule, or None if the model gives none.
    initial: dict[str, Formula | None] = field(default_factory=dict)
    #: What assignment rules define, and the rates of reactions.
    rules: dict[str, Formula] = field(default_factory=dict)
    #: The derivative of each state.
    rates: dict[str, Formula] = field(default_factory=dict)
    triggers: list[Trigger] = field(default_factory=list)
    #: The compartment of each species that is a concentration, and None for the other species.
    species: dict[str, str | None] = field(default_factory=dict)
    #: Where a rule changes a compartment's size, the state that holds each of its species' amount.
    amounts: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._resolve = resolver(self.rules.get)

    def written_out(self, formula: Formula) -> Formula:
        """The formula with no name that has a rule."""
        return substituted(formula, self._resolve)

    def of_states(self, changes: Mapping[str, Formula], *, dilute: bool) -> dict[str, Formula]:
        """Simultaneous changes, as those of what the solver holds.

        If a compartment's size changes, an SBML event keeps the amounts in it and so will `dilute`,
        but a PEtab condition keeps the concentrations.
        """
        result = {name: value for name, value in changes.items() if name not in self.amounts}
        for name, compartment in self.species.items():
            if compartment is None or (name in self.rules and name not in self.amounts):
                continue
            old = self.written_out(compartment)
            new, value = replaced(old, changes), changes.get(name, name)
            if name in self.amounts and (name in changes or (new != old and not dilute)):
                result[self.amounts[name]] = call("multiply", value, old if dilute else new)
            elif name not in self.amounts and new != old and dilute:
                result[name] = call("divide", call("multiply", value, old), new)
        return {name: self.written_out(value) for name, value in result.items()}


def _crossing(condition: Formula) -> Formula:
    """`time == 5` turns true when `time >= 5` does, and a solver can find the latter."""
    if isinstance(condition, Call) and condition.operation in ("and", "or"):
        return call(condition.operation, *map(_crossing, condition.arguments))
    if isinstance(condition, Call) and condition.operation == "eq" and TIME in condition.arguments:
        return call("geq" if condition.arguments[0] == TIME else "leq", *condition.arguments)
    return condition


class _Reader:
    """Fills a `System` from one model."""

    def __init__(self, path: Path, model: Any, aliases: Mapping[str, str]) -> None:
        self.model, self.system, self.math = model, System(path), MathReader(model, aliases)
        #: The place of each formula, to check its names once all of them are known.
        self.places: list[tuple[Any, frozenset[str]]] = []

    def where(self, element: Any) -> str:
        name = f" {element.getId()!r}" if element.getId() else ""
        return f"{self.system.path}, near line {element.getLine()}, {element.getElementName()}{name}"

    def refuse(self, element: Any, what: str) -> NoReturn:
        raise NotImplementedError(f"{self.where(element)}: {what} is not supported.")

    @contextmanager
    def at(self, element: Any) -> Iterator[None]:
        try:
            yield
        except FormulaError as error:
            kind = NotImplementedError if "not supported" in str(error) else ValueError
            raise kind(f"{self.where(element)}: {error}.") from None

    def formula(self, element: Any, local: Mapping[str, Formula] | None = None) -> Formula:
        with self.at(element):
            formula = self.math(element.getMath(), local)
        self.places.append((element, names_in(formula)))
        return formula

    def define(self, element: Any, value: Formula | None, id_: str | None = None) -> str:
        name = self.math.name(id_ or element.getId())
        if name in self.system.initial:
            raise ValueError(f"{self.where(element)}: the id is used twice.")
        self.system.initial[name] = None if isinstance(value, float) and math.isnan(value) else value
        return name

    def target(self, element: Any, id_: str) -> str:
        name, system = self.math.name(id_), self.system
        if name in system.rules and name not in system.amounts:
            raise ValueError(f"{self.where(element)}: {id_!r} already has an assignment rule.")
        if name not in system.initial and name not in system.amounts:
            raise ValueError(
                f"{self.where(element)}: the model has no {id_!r}.{suggestion(name, system.initial)}"
            )
        return name

    def quantities(self) -> None:
        model = self.model
        for own in model.getListOfCompartments():
            self.define(own, own.getSize() if own.isSetSize() else 1.0)
        for own in model.getListOfParameters():
            self.define(own, own.getValue() if own.isSetValue() else None)
        for own in model.getListOfSpecies():
            if (compartment := model.getCompartment(own.getCompartment())) is None:
                raise ValueError(f"{self.where(own)}: there is no compartment {own.getCompartment()!r}.")
            size = self.math.name(compartment.getId())
            is_amount = own.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
            value: Formula | None = None
            if own.isSetInitialAmount():
                value = call("divide", own.getInitialAmount(), 1.0 if is_amount else size)
            elif own.isSetInitialConcentration():
                value = call("multiply", own.getInitialConcentration(), size if is_amount else 1.0)
            self.system.species[self.define(own, value)] = None if is_amount else size

    def stoichiometry(self, reference: Any) -> Formula:
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath())
        value = reference.getStoichiometry() / reference.getDenominator()
        if reference.isSetId() and self.model.getLevel() > 2:
            return self.define(reference, value)
        return 1.0 if math.isnan(value) else value

    def reactions(self) -> dict[str, list[Formula]]:
        """The flows of substance into each species."""
        flows: dict[str, list[Formula]] = {}
        for reaction in self.model.getListOfReactions():
            if reaction.isSetFast() and reaction.getFast():
                self.refuse(reaction, "a fast reaction")
            if (law := reaction.getKineticLaw()) is None:
                self.refuse(reaction, "a reaction with no kinetic law")
            local = {
                p.getId(): self.define(
                    p, p.getValue() if p.isSetValue() else None, f"{reaction.getId()}.{p.getId()}"
                )
                for p in map(law.getParameter, range(law.getNumParameters()))
            }
            rate = self.define(reaction, None)
            del self.system.initial[rate]
            self.system.rules[rate] = self.formula(law, local)
            for sign, side in ((-1.0, reaction.getListOfReactants()), (1.0, reaction.getListOfProducts())):
                for reference in side:
                    if (species := self.model.getSpecies(reference.getSpecies())) is None:
                        raise ValueError(
                            f"{self.where(reaction)}: there is no species {reference.getSpecies()!r}."
                        )
                    factor = self.math.name(species.getConversionFactor() or self.model.getConversionFactor())
                    flow = call("multiply", sign, self.stoichiometry(reference), factor or 1.0, rate)
                    if not (species.getBoundaryCondition() or species.getConstant()):
                        flows.setdefault(self.math.name(species.getId()), []).append(flow)
        return flows

    def rules(self) -> None:
        system = self.system
        for own in self.model.getListOfInitialAssignments():
            if own.isSetMath():
                system.initial[self.target(own, own.getSymbol())] = self.formula(own)
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                self.refuse(rule, "an algebraic rule")
            if not rule.isSetMath():
                continue
            if (name := self.target(rule, rule.getVariable())) in system.rates:
                raise ValueError(f"{self.where(rule)}: {name!r} already has a rate rule.")
            (system.rates if rule.isRate() else system.rules)[name] = self.formula(rule)
            if not rule.isRate():
                del system.initial[name]

    def species(self, flows: Mapping[str, list[Formula]]) -> None:
        """Give the species that have no rule their derivatives."""
        system = self.system
        ruled = {*system.rules, *system.rates}
        for name, compartment in system.species.items():
            flow = call("add", *flows.get(name, ()))
            if name in ruled:
                if name in flows:
                    raise ValueError(
                        f"{system.path}: both a rule and a reaction change {name!r}. "
                        "Make it a boundary species."
                    )
            elif compartment in ruled:
                amount = system.amounts[name] = f"amount of {name}"
                system.initial[amount] = call("multiply", name, compartment)
                system.rules[name], system.rates[amount] = call("divide", amount, compartment), flow
            elif name in flows:
                system.rates[name] = call("divide", flow, compartment or 1.0)

    def priority(self, event: Any) -> float:
        if not (event.isSetPriority() and event.getPriority().isSetMath()):
            return -math.inf
        if not isinstance(priority := self.formula(event.getPriority()), float):
            self.refuse(event, "a priority that is not a number")
        return priority

    def events(self) -> None:
        system = self.system
        events = [e for e in self.model.getListOfEvents() if e.isSetTrigger() and e.getTrigger().isSetMath()]
        merged: dict[tuple[Formula, bool], dict[str, Formula]] = {}
        for event in sorted(events, key=self.priority, reverse=True):
            if event.isSetDelay() and event.getDelay().isSetMath() and self.formula(event.getDelay()) != 0.0:
                self.refuse(event, "an event with a delay")
            trigger, assignments = event.getTrigger(), event.getListOfEventAssignments()
            changes = {self.target(a, a.getVariable()): self.formula(a) for a in assignments if a.isSetMath()}
            with self.at(event):
                condition = _crossing(system.written_out(self.formula(trigger)))
                earlier = merged.setdefault((condition, not trigger.getInitialValue()), {})
                holds = 1.0 if trigger.getPersistent() or not earlier else replaced(condition, earlier)
                seen = {} if event.getUseValuesFromTriggerTime() else dict(earlier)
                for name, value in system.of_states(changes, dilute=True).items():
                    earlier[name] = call("if", holds, replaced(value, seen), earlier.get(name, name))
                    system.rates.setdefault(name, 0.0)
        system.triggers = [Trigger(key[0], changes, key[1]) for key, changes in merged.items() if changes]

    def check_names(self) -> None:
        known = {TIME, *self.system.initial, *self.system.rules}
        for element, names in self.places:
            for name in sorted(names - known):
                raise ValueError(
                    f"{self.where(element)}: the model has no {name!r}.{suggestion(name, known)}"
                )
        with self.at(self.model):
            for name in self.system.rules:
                self.system.written_out(name)


def _refuse_packages(path: Path, document: Any) -> None:
    """A package that is marked as required changes what the model means."""
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        unused = name == "comp" and not document.getModel().getPlugin(name).getNumSubmodels()
        if name != "l3v2extendedmath" and document.getPackageRequired(name) and not unused:
            raise NotImplementedError(f"{path}: the SBML package {name!r} is not supported.")


def read_system(path: Path, aliases: Mapping[str, str]) -> System:
    """`aliases` gives the name that PEtab's tables have for an id of the model."""
    document = read_document(path)
    if document.getLevel() > 2:
        _refuse_packages(path, document)
    model = document.getModel()
    changing = sum(not (s.getConstant() or s.getBoundaryCondition()) for s in model.getListOfSpecies())
    refuse_size(changing + sum(rule.isRate() for rule in model.getListOfRules()), MOST_STATES, "states", path)
    if model.getNumConstraints():
        warn(f"{path} has SBML constraints. They do not change the equations, and are not checked.")
    reader = _Reader(path, model, aliases)
    reader.quantities()
    flows = reader.reactions()
    reader.rules()
    reader.species(flows)
    reader.events()
    reader.check_names()
    system = reader.system
    system.rates = {
        name: system.rates[name] for name in [*system.species, *system.rates] if name in system.rates
    }
    return system
