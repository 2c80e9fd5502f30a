"""Taking the best optimum to its end: on the ladder where that agrees with the top rung, or else there."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.ladder import from_solution, settled
from pmprofile._fitting.meshing import lam_gap, mesh_gap, refined
from pmprofile._fitting.misfit.chaos import magnification
from pmprofile._fitting.misfit.notes import misfit_notes
from pmprofile._fitting.search import BUDGET, Found
from pmprofile._fitting.smooth import missed_patterns
from pmprofile._likelihood.choice import against_spline, has_top, is_affordable
from pmprofile._likelihood.objective import Meter, OutOfWork
from pmprofile._likelihood.profiled.adapting import roughness
from pmprofile._likelihood.protocol import FIRM
from pmprofile._numerics.machine import Accuracy

#: Two likelihoods disagree if they differ by this (see `Climb.gap`). With this reach, that is also a
#: change of 5% in a standard error.
_DISAGREE, _REACH = 0.1, 2**0.5
#: The work that may go into keeping a finite lambda, and how much dearer than planned its mesh may be.
_MOST_WORK, _OVERRUN = BUDGET / 8, 4.0
#: At a small lambda, a user's knots are too few if they leave this much `roughness` for a subject.
_TOO_ROUGH = 0.03


@dataclass(frozen=True, eq=False)
class Outcome:
    """`faults` make the fit unusable, and `notes` do not. It is `exact` if it stands for the exact ODE."""

    climb: Climb
    faults: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    exact: bool = False
    #: Faults of the joint mode of random effects as an estimate. It still serves as a sampler's start.
    mode_faults: tuple[str, ...] = ()
    #: Signs that the data reject the model. They mean little unless the fit converged.
    misfit: tuple[str, ...] = ()


def failure(cause: str) -> str:
    return f"The fit did not converge: {cause}. Check the model and the data, or try other `initvals`."


def _moves(gap: float) -> str:
    if np.isinf(gap):
        return "the solve fails"
    return f"the log-likelihood nearby, or the estimate in standard errors, moves by {gap:.2g}"


def _with_mesh_faults(climb: Climb) -> tuple[Climb, list[str]]:
    stages = climb.splines
    given = [i for i, stage in enumerate(stages) if stage.problem.options.knots is not None]
    remedy = "Give more `knots`, or leave them to be chosen."
    if climb.strength < FIRM:  # the spline has corners at the data, which no mesh resolves
        rough = any(
            sum(own.sum() for own in roughness(stages[i])) > _TOO_ROUGH * stages[i].problem.count
            for i in given
        )
        return climb, [f"The knots are too few to follow the ODE. {remedy}"] * rough
    climb, meshed = refined(climb)
    if not meshed and climb.point.finite and (gap := mesh_gap(climb, None, _REACH)) > _DISAGREE:
        intervals = sum(stage.setting.n_intervals for stage in climb.splines)
        return climb, [
            f"Knot refinement stopped at its limit, with {intervals} intervals; on twice as many, "
            f"{_moves(gap)}. Leave `lam` out to use the exact solution, raise `order`, or fit a shorter "
            "stretch of time."
        ]
    if given and (gap := mesh_gap(climb, given, _REACH)) > _DISAGREE:
        return climb, [f"The knots are too few: on twice as many, {_moves(gap)}. {remedy}"]
    return climb, []


def on_ladder(climb: Climb, lam0: float, alpha: float) -> Outcome:
    """Settle lambda and the mesh, and check the result against the top rung."""
    climb, cause = settled(climb, lam0, alpha)
    climb, faults = _with_mesh_faults(climb) if climb.point.finite and not cause else (climb, [])
    if cause := climb.point.cause or cause:
        return Outcome(climb, (failure(cause),))
    given = {i: cap for i, cap in enumerate(climb.caps) if cap is not None and cap < np.inf}
    if given and (gap := lam_gap(climb, list(given), _REACH)) > _DISAGREE:
        note = (
            f"λ = {min(given.values()):g} is too small for the spline to solve the ODE: at a larger one, "
            f"{_moves(gap)}. The estimate is not maximum likelihood and its intervals are not to be "
            "trusted. Raise `lam`, or leave it to be chosen."
        )
        return Outcome(climb, tuple(faults), (note,))
    if not faults and (gap := _gap_to_top(climb)) > 2 * _DISAGREE:  # the sum of lambda's share and the mesh's
        faults.append(
            f"The spline is not the ODE's solution: on the exact one, {_moves(gap)} (see `deviation`), since "
            "the ODE magnifies small errors. Leave `lam` and `knots` out, or fit a shorter stretch of time."
        )
    return Outcome(climb, tuple(faults), exact=not faults and not any(climb.caps))


def _gap_to_top(climb: Climb) -> float:
    """Initial values that were left to the spline are no parameters, so then only the value is compared."""
    point = climb.point
    if has_top(climb.objective.coordinates.problems):
        return climb.gap(climb.objective.top(), reach=_REACH)
    change = 0.0
    for stage, own, sums in zip(climb.splines, point.arguments, point.sums, strict=True):
        theta, machine = stage.with_starts(own.theta), stage.problem.machine
        states = machine.at_data(theta, own.rows, Accuracy()).states
        change += machine.sums(states, theta, own.rows).sum() - sums.losses.sum()
    return abs(change) / point.unit if np.isfinite(change) else np.inf


def _by_default(found: Found, lam0: float, alpha: float) -> Outcome:
    """Keep a finite lambda if its fit is the top rung's, at a like cost."""
    top = refined(found.climb.on_top_rung())[0]
    if (
        not (found.smooths and top.point.finite)
        or np.inf in top.caps
        or against_spline(top.objective.coordinates.problems)
    ):
        return Outcome(top, exact=True) if top.point.finite else Outcome(top, (failure(top.point.cause),))
    with suppress(OutOfWork):
        metered = replace(top.objective, meter=Meter(_MOST_WORK))
        climb = replace(found.ladder or top, objective=metered)
        outcome = on_ladder(climb if found.ladder else from_solution(climb, found.smooths), lam0, alpha)
        point, problems = outcome.climb.point, top.objective.coordinates.problems
        agrees = (
            outcome.exact
            and outcome.climb.converged
            and abs(point.value - top.point.value) < _DISAGREE * point.unit
        )
        if agrees and is_affordable(
            problems, [s.setting.n_intervals for s in point.stages], top.point.states, _OVERRUN
        ):
            return replace(outcome, climb=replace(outcome.climb, objective=top.objective))
    return Outcome(
        replace(top, rungs=found.ladder.rungs if found.ladder else ()).recorded(np.inf), exact=True
    )


def finished(found: Found, lam0: float, alpha: float, *, needs_spline: bool) -> Outcome:
    if needs_spline:
        return on_ladder(found.ladder or from_solution(found.climb, found.smooths), lam0, alpha)
    return _by_default(found, lam0, alpha)


def _chaos(outcome: Outcome, found: Found) -> float:
    """See `magnification`. A fit of chaos ends anywhere, so rungs that still follow the data count too."""
    objective = outcome.climb.objective
    with np.errstate(all="ignore"):
        return max(
            magnification(own)
            for z in [outcome.climb.point.z, *found.on_rungs]
            for own in objective.coordinates.arguments(z, objective.data)
        )


def checked(outcome: Outcome, found: Found) -> Outcome:
    """The outcome, with what speaks against it: an inaccurate march, a misfit, and chaos as their cause."""
    point = outcome.climb.point
    if not point.finite:
        return outcome
    misfit = tuple(misfit_notes(point, missed_patterns(found.smooths, point)))
    solved = all(stage.solves_ode for stage in point.stages)
    remedy = (
        "Allow for noise in the dynamics, with `pmp.fit(pmp.add_noise(model))`. If the ODE is exact, give "
        "it a small fixed `noise` instead. Or fit a shorter stretch of time."
    )
    if sum(own.error for own in point.states) > _DISAGREE * point.unit:
        fault = "The ODE magnifies small errors so much that no solution is accurate, as in chaos."
    elif misfit and solved and (growth := _chaos(outcome, found)):
        fault = (
            f"The ODE shows chaos: near the data a small change of its states grows {growth:.0e} times. So "
            "the search cannot find a solution that follows them throughout."
        )
    else:
        return replace(outcome, misfit=misfit)
    return replace(outcome, faults=(*outcome.faults, f"{fault} {remedy}"))
