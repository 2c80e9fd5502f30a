"""The measurements as one series for each kind of noise, however many observables there are."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmprofile._formats.formulas import (
    TIME,
    Formula,
    FormulaError,
    as_number,
    call,
    names_in,
    replaced,
    resolver,
    smooth_names,
    substituted,
    templated,
    tensors,
)
from pmprofile._formats.petab.dynamics import Function
from pmprofile._formats.petab.experiments import Phase, Protocol
from pmprofile._formats.petab.problem import Measurement, Part
from pmprofile._formats.petab.values import Variables, column
from pmprofile._model.declared.observations import Observed
from pmprofile._types import Floats, Tensor


def log_laplace(mu: Tensor, b: Tensor) -> Tensor:
    return pt.exp(pm.Laplace.dist(mu, b))


#: A state that stays at zero.
_ZERO = "constant zero"
#: A row that sees the events at its time is read a little later, but its formula must not see that.
_ROW_TIME = "time of the row"
#: By its name, each kind of noise's distribution and what that calls its scale.
_NOISES: dict[str, tuple[Callable[..., Tensor], str]] = {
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


def _written_out(name: str, part: Part, protocol: Protocol) -> list[Formula]:
    """An observable's formula and its noise's, with no rule or other observable in them."""
    observable = part.observables[name]
    placeholders = {own for names in observable.placeholders.values() for own in names}
    others = part.observables.keys() - protocol.names - placeholders
    allowed = others | placeholders

    def define(own: str) -> Formula | None:
        if own in others:
            return protocol.checked(part.observables[own].formula, part.observables[own].row, allowed)
        return None if own in placeholders else protocol.system.rules.get(own)

    resolve, formulas = resolver(define), (observable.formula, observable.noise)
    try:
        return [substituted(protocol.checked(own, observable.row, allowed), resolve) for own in formulas]
    except FormulaError as error:
        raise observable.row.error(f"{error}.") from None


def _with_slots(formula: Formula, kind: str, slots: dict[Formula, str], states: Collection[str]) -> Formula:
    """The formula with slots for its constants, or for itself if it is a number. New ones join `slots`."""
    constants: list[Formula] = [formula] if isinstance(formula, float) else []
    templated(formula, lambda own: isinstance(own, str) and own != TIME and own not in states, constants)
    new = dict.fromkeys(own for own in constants if own not in slots)
    slots |= {own: f"{kind} parameter {index + 1}" for index, own in enumerate(new)}
    return slots[formula] if isinstance(formula, float) else substituted(formula, lambda n: slots.get(n, n))


def _form(name: str, part: Part, protocol: Protocol) -> Form:
    (formula, noise), slots = _written_out(name, part, protocol), dict[Formula, str]()
    location = _with_slots(formula, "observable", slots, protocol.rates)
    scale = _with_slots(noise, "noise", slots, protocol.rates)
    if log_base := part.observables[name].log_base:
        location, scale = call("log", location), call("multiply", scale, log_base)
    return Form(location, scale, {slot: own for own, slot in slots.items()})


def read_forms(part: Part, protocol: Protocol) -> dict[str, Form]:
    """The form of each observable that is measured."""
    names = dict.fromkeys(row.observable for row in part.measurements)
    forms = {name: _form(name, part, protocol) for name in names}
    if all(smooth_names(own.location).isdisjoint(protocol.rates) for own in forms.values()):
        # An ODE's data must vary with a state, but all observables may be of parameters or thresholds.
        protocol.rates[_ZERO] = 0.0
        return {name: replace(own, location=call("add", own.location, _ZERO)) for name, own in forms.items()}
    return forms


def _row_values(row: Measurement, form: Form, phase: Phase, protocol: Protocol) -> dict[str, Formula]:
    overrides = {}
    for name, value in row.overrides:
        value = protocol.system.written_out(protocol.checked(value, row.row))
        if varying := sorted(names_in(value) & {TIME, *protocol.rates} - protocol.problem.rows.keys()):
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


def _argument(formulas: Sequence[Formula], states: Collection[str], time: str) -> Function:
    def function(t: Tensor, x: Mapping[str, Tensor], p: Mapping[str, Tensor]) -> Tensor:
        tensor = tensors(lambda name: t if name == TIME else x[name] if name in states else p[name])
        return pt.stack([as_number(tensor(replaced(formula, {TIME: time}))) for formula in formulas])

    return function


def by_noise(part: Part) -> dict[str, list[Measurement]]:
    groups = defaultdict(list)
    for row in part.measurements:
        observable = part.observables[row.observable]
        groups["log_" * bool(observable.log_base) + observable.distribution].append(row)
    return groups


def _row_params(
    rows: Sequence[Measurement], forms: Mapping[str, Form], protocol: Protocol, variables: Variables
) -> dict[str, Floats | Tensor]:
    known: dict[Hashable, dict[str, Formula]] = {}
    values = []
    for row in rows:
        phase = protocol.experiments[row.experiment].at(row.time)
        if (key := (row.observable, phase, row.overrides)) not in known:
            known[key] = _row_values(row, forms[row.observable], phase, protocol)
        values.append(known[key])
    slots = dict.fromkeys(slot for own in known.values() for slot in own)
    return {slot: column([own.get(slot, 1.0) for own in values], variables) for slot in slots}


def series(
    name: str, noise: str, rows: Sequence[Measurement], forms: Mapping[str, Form], protocol: Protocol,
    variables: Variables, *, dims: str, after_events: bool,
) -> Observed:  # fmt: skip
    items: dict[tuple[Formula, Formula], int] = {}
    used = [forms[row.observable] for row in rows]
    item = [items.setdefault((form.location, form.scale), len(items)) for form in used]
    locations, scales = zip(*items, strict=True)
    params, times = _row_params(rows, forms, protocol, variables), np.array([row.time for row in rows])
    time = TIME
    if after_events and TIME in names_in(*locations, *scales):
        time, params[_ROW_TIME] = _ROW_TIME, np.minimum(times, np.finfo(float).max)
    distribution, scale = _NOISES[noise]
    arguments = {
        "mu": _argument(locations, protocol.rates, time),
        scale: _argument(scales, protocol.rates, time),
    }
    return Observed(
        name,
        distribution,
        times=times,
        observed=np.array([row.value for row in rows]),
        subject=[row.experiment for row in rows],
        after_events=after_events or None,
        dims=dims,
        params=params,
        item=np.array(item),
        **arguments,
    )
