"""From a model and a guess to the finished optimum: the search, or where lambda is small, one ladder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmprofile._fitting.climb import CLOSELY, Climb
from pmprofile._fitting.discount import undiscounted
from pmprofile._fitting.finish import Outcome, checked, finished, on_ladder
from pmprofile._fitting.forecast import forecast_errors, on_best_rung
from pmprofile._fitting.ladder import CLOSE, HONEST, from_smooth, from_solution, walked
from pmprofile._fitting.meshing import refined
from pmprofile._fitting.search import Effort, Found, search
from pmprofile._fitting.smooth import Smooth, smooth_start
from pmprofile._likelihood.choice import why_spline
from pmprofile._likelihood.marginal.hierarchy import hierarchy
from pmprofile._likelihood.objective import Objective, Point
from pmprofile._likelihood.unconstrained.rest import LIKELIHOOD, POSTERIOR
from pmprofile._types import Flags, Floats

#: A scale of random effects has collapsed if its log falls by this much and goes on falling.
_COLLAPSE = 7.0


@dataclass(frozen=True)
class Stopping:
    """The user's say in where the ladder ends. See `fit`."""

    caps: Sequence[float | None]
    lam0: float = 0.0
    alpha: float = 0.05
    forecast: bool = False
    horizon: float | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    outcome: Outcome
    found: Found
    forecast_errors: dict[float, float]


def _release_scales(outcome: Outcome) -> Outcome:
    """Let the scales of random effects go, and take them back if they collapse. Neither estimates them."""
    climb, coordinates = outcome.climb, outcome.climb.objective.coordinates
    if climb.objective.target != POSTERIOR or not climb.point.finite:
        return outcome
    effects = hierarchy(coordinates)
    fault = (
        f"This is the joint mode of the random effects {', '.join(effects.names)} and their spread, "
        "which is no estimate of that spread." * bool(effects.names)
    )
    if climb.held.any():
        freed = replace(climb, held=np.zeros_like(climb.held)).maximised(climb.point.stages, CLOSELY, 80)
        if freed.converged or (freed.point.z - climb.point.z)[climb.held].min() > -_COLLAPSE:
            climb = refined(freed)[0]
        else:
            names = [v.name for v in coordinates.frozen.free if (coordinates.flags([v]) & climb.held).any()]
            fault = (
                "The posterior has no mode: its density grows without limit as a scale of random effects "
                f"goes to zero, so {', '.join(names)} stay at their starting values. The joint mode is no "
                "estimate of such a scale."
            )
    return replace(outcome, climb=climb, mode_faults=(f"{fault} {effects.remedy}",) * bool(fault))


def _one_ladder(base: Climb, given: Flags, effort: Effort) -> Found:
    z, smooths = smooth_start(base.objective, base.point.z, given)
    climb = from_smooth(
        replace(base, origin=z, point=replace(base.point, z=z)), smooths, CLOSE, effort.lam_start
    )
    return Found(climb, climb, smooths, [], [])


def _errors(climb: Climb, smooths: Sequence[Smooth], horizon: float | None) -> dict[float, float]:
    """Each rung's mean error of forecasts."""
    return {
        rung.lam: float(forecast_errors(rung.point, smooths, horizon).mean()) if rung.point.finite else np.inf
        for rung in climb.rungs
    }


def _at_best_forecast(found: Found, stopping: Stopping) -> Estimate:
    climb, errors = on_best_rung(found.climb, found.smooths, stopping.horizon)
    outcome = on_ladder(climb, stopping.lam0, stopping.alpha)
    errors = _errors(outcome.climb, found.smooths, stopping.horizon) | errors
    if not np.isfinite(errors[outcome.climb.lam]) and np.isfinite(list(errors.values())).any():
        outcome = on_ladder(
            on_best_rung(outcome.climb, found.smooths, stopping.horizon)[0], stopping.lam0, stopping.alpha
        )
    if outcome.notes:
        note = (
            f"The ODE predicts best from a spline that does not solve it (λ = {outcome.climb.lam:g}), so it "
            "may misfit the data. The Wald intervals are not to be trusted at such a λ. For honest ones, run "
            "`pmp.fit(pmp.add_noise(model))`."
        )
        outcome = replace(outcome, notes=(note,))
    return Estimate(checked(_release_scales(outcome), found), found, errors)


def _by_forecast(base: Climb, given: Flags, stopping: Stopping, effort: Effort, exact: Estimate) -> Estimate:
    """A small lambda, on the ladder from the guess or from the best optimum, if the `exact` fit is rejected.

    Forecasts alone cannot tell that: they overlap, and a loose spline has seen the data just ahead.
    """
    outcome, found = exact.outcome, exact.found
    errors = _errors(outcome.climb, found.smooths, stopping.horizon)
    if not (outcome.misfit or outcome.faults):
        return replace(exact, forecast_errors=errors)
    ladders = [_one_ladder(base, given, effort)]
    if found.ladder is None:
        ladders.append(
            _one_ladder(replace(base, point=replace(base.point, z=found.climb.point.z)), given, effort)
        )
    best = min(ladders, key=lambda own: min(_errors(own.climb, own.smooths, stopping.horizon).values()))
    loose = _at_best_forecast(best, stopping)
    return replace(exact, forecast_errors=errors) if loose.outcome.exact and not outcome.faults else loose


def estimate(
    objective: Objective, guess: Floats, given: Flags, stopping: Stopping, effort: Effort
) -> Estimate:
    """The user has `given` some items of the guess."""
    coordinates, caps = objective.coordinates, stopping.caps
    # Scales of random effects would collapse while the data say little, as far from the optimum.
    held = ~coordinates.reaching & (coordinates.transformed | (objective.target == LIKELIHOOD))
    objective = replace(objective, discounted=True)
    base = Climb(objective, guess, held, caps, Point(guess, objective.top()))
    needs_spline = stopping.forecast or bool(why_spline(coordinates.problems, caps))

    def concluded(found: Found) -> Estimate:
        outcome = finished(found, stopping.lam0, stopping.alpha, needs_spline=needs_spline)
        outcome, found = undiscounted(outcome, found)
        return Estimate(checked(_release_scales(outcome), found), found, {})

    found = None
    if needs_spline and all(cap is not None and cap < np.inf for cap in caps):
        found = _one_ladder(base, given, effort)
    # At a small lambda the exact likelihood is no judge, and the surface has few optima.
    if found is None or not found.climb.point.finite or found.climb.strength >= HONEST:
        found = search(base, given, effort, needs_spline=needs_spline, thorough=False)
    result = concluded(found)
    # The ladder is for finding the right basin. One optimum that passes all checks leaves it nothing to find.
    if found.postponed and (len(found.optima) != 1 or result.outcome.faults or result.outcome.misfit):
        result = concluded(search(base, given, effort, needs_spline=False, thorough=True))
    return _by_forecast(base, given, stopping, effort, result) if stopping.forecast else result


def at_lam(climb: Climb, lam: float) -> Climb:
    """The optimum at another lambda, from a finished climb."""
    objective = climb.objective
    if not why_spline(objective.coordinates.problems, [lam] * len(climb.caps)):
        return climb.on_top_rung()
    if climb.at_top:
        smooths = smooth_start(objective, climb.point.z, np.ones_like(climb.held))[1]
        climb = refined(from_solution(climb, smooths))[0]
    return walked(climb, lam)
