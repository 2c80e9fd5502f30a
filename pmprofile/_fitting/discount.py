"""Ending a search that took the discount off a noisy likelihood. See `_model.problem.first_data`."""

from dataclasses import replace

import numpy as np

from pmprofile._fitting.climb import CLOSELY, Climb
from pmprofile._fitting.finish import Outcome
from pmprofile._fitting.search import Found, Optimum
from pmprofile._types import Floats

#: The measurement noise is vanishing if it raises a datum's log density by this much. A proper maximum that
#: the discount has moved lies within 0.35 of it.
_VANISHING = 3.0
#: The climb is looked at after so many evaluations, since the path is slow to find as the noise vanishes.
_STEPS, _MOST_LOOKS = 4, 20
_NOTE = (
    "The likelihood has no maximum, since an initial value meets its datum at t0 exactly as the measurement "
    "noise vanishes. So the data at t0 were given no say in the size of that noise, as if the initial values "
    "were integrated out. The estimates and intervals stand, but `loglik` and the AIC flatter the fit if "
    "that noise is near zero."
)


def _discounts(climb: Climb) -> Floats:
    pairs = zip(climb.point.stages, climb.point.arguments, strict=True)
    return np.concatenate([stage.discounts(own) for stage, own in pairs])


def _proper_maximum(climb: Climb) -> Climb | None:
    before = _discounts(climb)
    climb = replace(climb, objective=replace(climb.objective, discounted=False))
    for _ in range(_MOST_LOOKS):
        climb = climb.on_top_rung(CLOSELY, _STEPS)
        if not climb.point.finite or (_discounts(climb) - before).max() > _VANISHING:
            break
        if climb.converged:
            return climb
    return None


def undiscounted(outcome: Outcome, found: Found) -> tuple[Outcome, Found]:
    """At the likelihood's own maximum nearby. If there is none the discount stays, with a note.

    The other optima keep their distances below the best.
    """
    climb = outcome.climb
    if not (climb.point.finite and any(stage.setting.discounted for stage in climb.point.stages)):
        return outcome, found
    if (proper := _proper_maximum(climb)) is None:
        return replace(outcome, notes=(*outcome.notes, _NOTE)), found
    shift = proper.point.value - climb.point.value
    optima = [
        Optimum(tuple(replace(end, value=end.value + shift) for end in own.ends)) for own in found.optima
    ]
    return replace(outcome, climb=proper), replace(found, optima=optima)
