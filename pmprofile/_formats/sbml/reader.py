"""Reading the elements of an SBML model into a `System`."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import libsbml

from pmprofile._formats.formulas import (
    TIME,
    Call,
    Formula,
    FormulaError,
    UnsupportedError,
    call,
    minus,
    names_in,
)
from pmprofile._formats.local import refuse_size, suggestion
from pmprofile._formats.sbml.document import read_document
from pmprofile._formats.sbml.events import Event, add_events
from pmprofile._formats.sbml.mathml import MathReader
from pmprofile._formats.sbml.system import System
from pmprofile._warnings import warn

#: The time to generate and compile the code grows faster than the number of states.
MOST_STATES = 500


def _crossing(condition: Formula) -> Formula:
    """`time == 5` turns true when `time >= 5` does, and a solver can find the latter."""
    if isinstance(condition, Call) and condition.operation in ("and", "or"):
        return call(condition.operation, *map(_crossing, condition.arguments))
    if isinstance(condition, Call) and condition.operation == "eq" and TIME in condition.arguments:
        return call("geq" if condition.arguments[0] == TIME else "leq", *condition.arguments)
    return condition


def _has_math(element: libsbml.SBase | None) -> bool:
    """An element without a formula has no effect."""
    return element is not None and element.isSetMath()


def _value(parameter: libsbml.Parameter) -> float | None:
    return parameter.getValue() if parameter.isSetValue() else None


class _Reader:
    """Fills a `System` from one model."""

    def __init__(self, path: Path, model: libsbml.Model, aliases: Mapping[str, str]) -> None:
        self.model, self.system, self.math = model, System(path), MathReader(model, aliases)
        #: The place of each formula, to check its names once all of them are known.
        self.places: list[tuple[libsbml.SBase, frozenset[str]]] = []
        #: The flows of substance into each species.
        self.flows: dict[str, list[Formula]] = defaultdict(list)

    def where(self, element: libsbml.SBase) -> str:
        name = f" {element.getId()!r}" if element.getId() else ""
        return f"{self.system.path}, near line {element.getLine()}, {element.getElementName()}{name}"

    def refuse(self, element: libsbml.SBase, what: str) -> NoReturn:
        raise NotImplementedError(f"{self.where(element)}: {what} is not supported.")

    @contextmanager
    def at(self, element: libsbml.SBase) -> Iterator[None]:
        try:
            yield
        except FormulaError as error:
            kind = NotImplementedError if isinstance(error, UnsupportedError) else ValueError
            raise kind(f"{self.where(element)}: {error}.") from None

    def formula(self, element: libsbml.SBase, local: Mapping[str, Formula] | None = None) -> Formula:
        with self.at(element):
            formula = self.math(element.getMath(), local or {})
        self.places.append((element, names_in(formula)))
        return formula

    def define(self, element: libsbml.SBase, value: Formula | None, id_: str | None = None) -> str:
        name = self.math.name(id_ or element.getId())
        if name in self.system.initial:
            raise ValueError(f"{self.where(element)}: the id is used twice.")
        self.system.initial[name] = None if isinstance(value, float) and math.isnan(value) else value
        return name

    def target(self, element: libsbml.SBase, id_: str) -> str:
        name, system = self.math.name(id_), self.system
        if system.is_assigned(name):
            raise ValueError(f"{self.where(element)}: {id_!r} already has an assignment rule.")
        if name not in system.initial:
            raise ValueError(
                f"{self.where(element)}: the model has no {id_!r}.{suggestion(name, system.initial)}"
            )
        return name

    def quantities(self) -> None:
        for own in self.model.getListOfCompartments():
            self.define(own, own.getSize() if own.isSetSize() else 1.0)
        for own in self.model.getListOfParameters():
            self.define(own, _value(own))
        for own in self.model.getListOfSpecies():
            self.species(own)

    def species(self, own: libsbml.Species) -> None:
        if (compartment := self.model.getCompartment(own.getCompartment())) is None:
            raise ValueError(f"{self.where(own)}: there is no compartment {own.getCompartment()!r}.")
        size = self.math.name(compartment.getId())
        is_amount = own.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        value: Formula | None = None
        if own.isSetInitialAmount():
            value = call("divide", own.getInitialAmount(), 1.0 if is_amount else size)
        elif own.isSetInitialConcentration():
            value = call("multiply", own.getInitialConcentration(), size if is_amount else 1.0)
        self.system.species[self.define(own, value)] = None if is_amount else size

    def stoichiometry(self, reference: libsbml.SpeciesReference) -> Formula:
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath())
        value = reference.getStoichiometry() / reference.getDenominator()
        if reference.isSetId() and self.model.getLevel() > 2:
            return self.define(reference, value)
        return 1.0 if math.isnan(value) else value

    def flow(self, reference: libsbml.SpeciesReference, rate: Formula) -> None:
        if (species := self.model.getSpecies(reference.getSpecies())) is None:
            raise ValueError(f"{self.where(reference)}: there is no species {reference.getSpecies()!r}.")
        factor = self.math.name(species.getConversionFactor() or self.model.getConversionFactor())
        flow = call("multiply", self.stoichiometry(reference), factor or 1.0, rate)
        if not (species.getBoundaryCondition() or species.getConstant()):
            self.flows[self.math.name(species.getId())].append(flow)

    def reaction(self, reaction: libsbml.Reaction) -> None:
        if reaction.isSetFast() and reaction.getFast():
            self.refuse(reaction, "a fast reaction")
        if not _has_math(law := reaction.getKineticLaw()):
            self.refuse(reaction, "a reaction with no kinetic law")
        local = {
            own.getId(): self.define(own, _value(own), f"{reaction.getId()}.{own.getId()}")
            for own in map(law.getParameter, range(law.getNumParameters()))
        }
        rate = self.define(reaction, None)
        del self.system.initial[rate]
        self.system.rules[rate] = self.formula(law, local)
        for reference in reaction.getListOfReactants():
            self.flow(reference, minus(rate))
        for reference in reaction.getListOfProducts():
            self.flow(reference, rate)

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

    def balances(self) -> None:
        """Give the species that have no rule their derivatives."""
        system, flows = self.system, self.flows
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

    def optional(self, element: libsbml.SBase | None, default: float) -> Formula:
        return self.formula(element) if _has_math(element) else default

    def event(self, event: libsbml.Event, name: str) -> Event:
        trigger, assignments = event.getTrigger(), filter(_has_math, event.getListOfEventAssignments())
        return Event(
            name,
            self.formula(trigger),
            {self.target(own, own.getVariable()): self.formula(own) for own in assignments},
            self.optional(event.getDelay(), 0.0),
            self.optional(event.getPriority(), -math.inf),
            at_start=not trigger.getInitialValue(),
            persistent=trigger.getPersistent(),
            early_values=event.getUseValuesFromTriggerTime(),
        )

    def events(self) -> list[Event]:
        """Those that do something. One with no id goes by its number."""
        events = [
            self.event(own, own.getId() or str(number))
            for number, own in enumerate(self.model.getListOfEvents(), 1)
            if _has_math(own.getTrigger())
        ]
        return [event for event in events if event.values]

    def derivative(self, name: str) -> Formula:
        """What `rateOf` gives."""
        system = self.system
        if name in system.amounts:
            size = system.species[name]
            assert size is not None
            dilution = call("multiply", name, self.derivative(size))
            return call("divide", minus(system.rates[system.amounts[name]], dilution), size)
        if name in system.rules:
            raise UnsupportedError(f"`rateOf` of {name!r}, which has an assignment rule, is not supported")
        if name not in system.initial:
            raise FormulaError(f"it has no {name!r}, which `rateOf` names")
        return system.rates.get(name, 0.0)

    def check_names(self) -> None:
        known = {TIME, *self.system.initial, *self.system.rules}
        for element, names in self.places:
            for name in sorted(names - known):
                raise ValueError(
                    f"{self.where(element)}: the model has no {name!r}.{suggestion(name, known)}"
                )

    def written_out(self, event: Event) -> Event:
        out = self.system.written_out
        values = {name: out(value) for name, value in event.values.items()}
        condition, delay, priority = _crossing(out(event.condition)), out(event.delay), out(event.priority)
        return replace(event, condition=condition, values=values, delay=delay, priority=priority)

    def read(self) -> System:
        system = self.system
        self.quantities()
        for reaction in self.model.getListOfReactions():
            self.reaction(reaction)
        self.rules()
        self.balances()
        events = self.events()
        with self.at(self.model):
            system.rules |= {symbol: self.derivative(name) for name, symbol in self.math.derivatives.items()}
            self.check_names()
            for name in system.rules:
                system.written_out(name)  # which finds those that go in a circle
            add_events(system, [self.written_out(event) for event in events])
        order = [name for name in system.species if name in system.rates]
        system.rates = {name: system.rates[name] for name in [*order, *system.rates]}
        return system


def read_system(path: Path, aliases: Mapping[str, str]) -> System:
    """`aliases` gives the name that PEtab's tables have for an id of the model."""
    document = read_document(path)  # it owns the model, so it must be kept
    model = document.getModel()
    changing = sum(not (s.getConstant() or s.getBoundaryCondition()) for s in model.getListOfSpecies())
    refuse_size(changing + sum(rule.isRate() for rule in model.getListOfRules()), MOST_STATES, "states", path)
    if model.getNumConstraints():
        warn(f"{path} has SBML constraints. They do not change the equations, and are not checked.")
    return _Reader(path, model, aliases).read()
