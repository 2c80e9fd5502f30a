"""The measurements as one series for each kind of noise, however many observables there are."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmprofile._formats.petab.experiments import Phase, Protocol
from pmprofile._formats.petab.formulas import (
    TIME,
    Formula,
    FormulaError,
    as_number,
    call,
    names_in,
    replaced,
    resolver,
    substituted,
    templated,
    tensors,
)
from pmprofile._formats.petab.problem import Measurement, Part
from pmprofile._formats.petab.values import column
from pmprofile._model.declared.observations import Observed


def log_laplace(mu: Any, b: Any) -> Any:
    return pt.exp(pm.Laplace.dist(mu, b))


#: A state that stays at zero.
_ZERO = "constant zero"
#: By its name, each kind of noise's distribution and what that calls its scale.
_NOISES: dict[str, tuple[Any, str]] = {
    "normal": (pm.Normal, "sigma"),
    "log_normal": (pm.LogNormal, "sigma"),
    "laplace": (pm.Laplace, "b"),
    "log_laplace": (log_laplace, "b"),
}


@dataclass(frozen=True, eq=False)
class Form:
    """An observable with its constants moved to the rows, so that many observables share a form."""

    location: Formula
    scale: Formula
    #: What each of the rows' parameters stands for: a number, a placeholder or a constant's name.
    slots: dict[str, Formula]


def _form(name: str, part: Part, protocol: Protocol) -> Form:
    observable = part.observables[name]
    placeholders = {own for names in observable.placeholders.values() for own in names}
    others = part.observables.keys() - protocol.names - placeholders
    allowed = others | placeholders

    def define(own: str) -> Formula | None:
        if own in others:
            return protocol.checked(part.observables[own].formula, part.observables[own].row, allowed)
        return None if own in placeholders else protocol.system.rules.get(own)

    def is_constant(own: Formula) -> bool:
        return isinstance(own, str) and own != TIME and own not in protocol.rates

    resolve, slots = resolver(define), dict[Formula, str]()
    formulas = []
    for kind, formula in (("observable", observable.formula), ("noise", observable.noise)):
        try:
            formula = substituted(protocol.checked(formula, observable.row, allowed), resolve)
        except FormulaError as error:
            raise observable.row.error(f"{error}.") from None
        constants: list[Formula] = [formula] if isinstance(formula, float) else []
        templated(formula, is_constant, constants)
        new = dict.fromkeys(own for own in constants if own not in slots)
        slots |= {own: f"{kind} parameter {index + 1}" for index, own in enumerate(new)}
        named = {own: slot for own, slot in slots.items() if isinstance(own, str)}
        formulas.append(slots[formula] if isinstance(formula, float) else replaced(formula, named))
    location, scale = formulas
    if observable.log_base:
        location, scale = call("log", location), call("multiply", scale, observable.log_base)
    return Form(location, scale, {slot: own for own, slot in slots.items()})


def read_forms(part: Part, protocol: Protocol) -> dict[str, Form]:
    """The form of each observable that is measured."""
    names = dict.fromkeys(row.observable for row in part.measurements)
    forms = {name: _form(name, part, protocol) for name in names}
    if all(names_in(own.location, own.scale).isdisjoint(protocol.rates) for own in forms.values()):
        # A series of an ODE must read a state, but PEtab lets all observables be of parameters alone.
        protocol.rates[_ZERO] = 0.0
        return {name: replace(own, location=call("add", own.location, _ZERO)) for name, own in forms.items()}
    return forms


def _row_values(row: Measurement, form: Form, phase: Phase, protocol: Protocol) -> dict[str, Formula]:
    overrides = {}
    for name, value in row.overrides:
        value = protocol.system.written_out(protocol.checked(value, row.row))
        if varying := sorted(names_in(value) & {TIME, *protocol.rates}):
            raise row.row.error(
                f"a placeholder takes a number or a parameter, but {varying[0]!r} changes over time."
            )
        overrides[name] = substituted(value, phase.constant)
    values = {
        slot: substituted(own, lambda name: overrides[name] if name in overrides else phase.constant(name))
        for slot, own in form.slots.items()
    }
    if isinstance(scale := replaced(form.scale, values), float) and not 0 < scale < np.inf:
        raise row.row.error(
            f"the noise of {row.observable!r} has the scale {scale:g}, but it must be above zero."
        )
    return values


def _argument(formulas: Sequence[Formula], states: set[str]) -> Callable[..., Any]:
    def function(t: Any, x: Any, p: Any) -> Any:
        tensor = tensors(lambda name: t if name == TIME else x[name] if name in states else p[name])
        return pt.stack([as_number(tensor(formula)) for formula in formulas])

    return function


def by_noise(part: Part) -> dict[str, list[Measurement]]:
    groups = defaultdict(list)
    for row in part.measurements:
        observable = part.observables[row.observable]
        groups["log_" * bool(observable.log_base) + observable.distribution].append(row)
    return groups


def series(
    name: str, noise: str, rows: Sequence[Measurement], forms: Mapping[str, Form], protocol: Protocol,
    variables: Mapping[str, Any], **options: Any,
) -> Observed:  # fmt: skip
    forms = {row.observable: forms[row.observable] for row in rows}
    items: dict[tuple[Formula, Formula], int] = {}
    item_of = {own: items.setdefault((form.location, form.scale), len(items)) for own, form in forms.items()}
    known: dict[Any, dict[str, Formula]] = {}
    values = []
    for row in rows:
        phase = protocol.experiments[row.experiment].at(row.time)
        if (key := (row.observable, phase, row.overrides)) not in known:
            known[key] = _row_values(row, forms[row.observable], phase, protocol)
        values.append(known[key])
    slots = dict.fromkeys(slot for form in forms.values() for slot in form.slots)
    distribution, scale = _NOISES[noise]
    options[scale] = _argument([spread for _, spread in items], set(protocol.rates))
    return Observed(
        name,
        distribution,
        times=np.array([row.time for row in rows]),
        observed=np.array([row.value for row in rows]),
        subject=[row.experiment for row in rows],
        params={slot: column([own.get(slot, 1.0) for own in values], variables) for slot in slots},
        item=np.array([item_of[row.observable] for row in rows]),
        mu=_argument([location for location, _ in items], set(protocol.rates)),
        **options,
    )
