"""The modes of the density that NUTS sees, and which of them hold a real share of the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.meshing import refined
from pmprofile._likelihood.choice import has_top
from pmprofile._likelihood.marginal.hierarchy import hierarchy
from pmprofile._likelihood.objective import Point
from pmprofile._likelihood.unconstrained.rest import UNCONSTRAINED
from pmprofile._posterior.chart import laplace_factor
from pmprofile._types import Flags, Floats

#: A log or a logit that is this far from the guess has run to its bound.
_AT_BOUND = 15
#: A start for NUTS need only be this near the mode, in standard errors, and gets this many evaluations.
_TOLERANCE, _MOST_STEPS = 0.05, 100
#: An optimum is looked into if its log-likelihood or log posterior is within this of the fit's. One that is
#: lower would need e^15 times the volume to matter. Only so many are tried, the highest first.
_WITHIN, _MOST_RIVALS = 20.0, 8
#: Two modes are one if they are within this many standard errors of each other.
SAME_PLACE = 2.0
#: A mode gets chains if the normal approximation gives it this share. That is rough, so the bar is low.
_REAL_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class Mode:
    """`share` is its part of the posterior by the normal approximation at each mode."""

    climb: Climb
    share: float = 1.0


def at_mode(climb: Climb) -> Climb:
    """The climb at the nearby mode in z, which unlike a fit's estimate is never on a bound."""
    coordinates, point = climb.objective.coordinates, climb.point
    # The scale of a centred random effect may have no mode, so it is held at its guess.
    held = ~coordinates.reaching & coordinates.transformed
    climb = replace(climb, objective=replace(climb.objective, target=UNCONSTRAINED), held=held)
    # A value that has run to its bound is slow to return, so its guess is tried as well.
    strayed = held | (np.abs(point.z - climb.origin) > _AT_BOUND) & coordinates.transformed
    back = climb.objective(np.where(strayed, climb.origin, point.z), point.stages)
    here = climb.evaluate(point.stages)
    point = back if back.value < here.value or ((strayed == held).all() and back.finite) else here
    climb = replace(climb, point=point).maximised(point.stages, _TOLERANCE, _MOST_STEPS)
    return refined(climb)[0] if climb.firm else climb


def _rivals(climb: Climb, optima: Sequence[Floats]) -> list[Climb]:
    """A climb at each of the optima that is high enough to be looked into."""
    here = climb.evaluate(climb.point.stages)
    climbs = [replace(climb, point=Point(z, climb.point.stages)) for z in optima]
    climbs = [replace(own, point=own.evaluate(own.point.stages)) for own in climbs]
    high = [
        own
        for own in climbs
        if own.point.finite
        and min(own.point.value - here.value, own.point.minus_loglik - here.minus_loglik) < _WITHIN
    ]
    return sorted(high, key=lambda own: own.point.value)[:_MOST_RIVALS]


def distance(move: Floats, factor: Floats, items: Flags) -> float:
    """The length of some items of a move, in the standard errors that a `laplace_factor` gives them."""
    if factor.ndim == 1:
        return float(np.linalg.norm((move / factor)[items]))
    return float(np.linalg.norm(np.linalg.lstsq(factor[items], move[items])[0]))


def shares_of(found: Sequence[tuple[Climb, Floats]]) -> list[tuple[int, float]]:
    """The position and share of each mode that matters, largest first, from its climb and its factor."""
    volumes = [np.log(f).sum() if f.ndim == 1 else np.linalg.slogdet(f)[1] for _, f in found]
    shares = softmax(np.array(volumes) - [mode.point.value for mode, _ in found])
    return [(i, shares[i]) for i in np.argsort(-shares) if shares[i] >= _REAL_SHARE]


def find_modes(climb: Climb, optima: Sequence[Floats]) -> list[Mode]:
    """The modes that matter, largest first, from a climb `at_mode` and the z of the search's other optima.

    If only the climb's own mode matters, that very climb is returned. Otherwise all are on the top rung,
    if the model has one, since a spline suits only the place where it was fitted.
    """
    if not optima:
        return [Mode(climb)]
    coordinates, own = climb.objective.coordinates, climb
    if has_top(coordinates.problems):
        own = replace(climb, point=climb.evaluate(climb.objective.top()), lam=np.inf)
    if not own.point.finite or not (rivals := _rivals(own, optima)):
        return [Mode(climb)]
    # A population has many optima that differ in a subject or two. Only its shared values tell modes apart.
    by_subject = hierarchy(coordinates).by_subject
    shared = ~coordinates.flags(v for v in coordinates.frozen.free if v.name in by_subject)
    found = [(own, laplace_factor(own))]
    for rival in map(at_mode, rivals):
        if rival.point.finite and all(
            distance(rival.point.z - other.point.z, factor, shared) > SAME_PLACE for other, factor in found
        ):
            found.append((rival, laplace_factor(rival)))
    modes = [Mode(found[i][0], share) for i, share in shares_of(found)]
    return [Mode(climb)] if [mode.climb for mode in modes] == [own] else modes
