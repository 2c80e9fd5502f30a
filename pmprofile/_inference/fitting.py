"""`fit`: the search, the ladder, and the checks of what they found."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pmprofile._inference.conclusion import conclude
from pmprofile._inference.coordinates import LIKELIHOOD, POSTERIOR, Coordinates
from pmprofile._inference.forecast import forecast_errors
from pmprofile._inference.ladder import Ladder
from pmprofile._inference.objective import Objective
from pmprofile._inference.progress import progress
from pmprofile._inference.result import Fit
from pmprofile._inference.search import search, shortfall
from pmprofile._inference.start import Smooth
from pmprofile._model.options import read_lam
from pmprofile._warnings import warn

#: A user's lambda or knots are too small if better ones move the answer by this (see `Ladder.gap`).
#: With this reach, that is also a change of 5% in a standard error.
_TOO_SMALL, _REACH = 0.1, 2**0.5


@contextmanager
def restored_on_error(coordinates: Coordinates) -> Iterator[None]:
    """An error or Ctrl-C leaves the model with the settings that it had."""
    before = [problem.setting for problem in coordinates.problems]
    try:
        yield
    except BaseException:
        for problem, setting in zip(coordinates.problems, before, strict=True):
            if problem.setting is not setting:
                problem.publish(setting)
        raise


def read_caps(coordinates: Coordinates, lam: Any) -> list[float | None]:
    """Each ODE's lambda, or None where it is to be chosen."""
    return [
        p.options.lam if lam is None else read_lam(lam, bool(p.roles.free.any()))
        for p in coordinates.problems
    ]


def _moves(gap: float) -> str:
    if np.isinf(gap):
        return "the spline fit fails"
    return f"the log-likelihood nearby, or the estimate in standard errors, moves by {gap:.2g}"


def _mesh_faults(ladder: Ladder) -> list[str]:
    stages = ladder.point.stages
    given = [i for i, stage in enumerate(stages) if stage.problem.options.knots is not None]
    remedy = "Give more `knots`, or leave them to be chosen."
    if ladder.strength < 10:  # the spline has corners at the data, which no mesh resolves
        rough = [
            i
            for i in given
            if sum(own.sum() for own in stages[i].roughness()) > 0.03 * stages[i].problem.count
        ]
        return [f"The knots are too few to follow the ODE. {remedy}"] * bool(rough)
    if not ladder.refine() and ladder.point.finite and (gap := ladder.mesh_gap(None, _REACH)) > _TOO_SMALL:
        intervals = sum(stage.setting.n_intervals for stage in ladder.point.stages)
        return [
            f"Knot refinement stopped at its limit, with {intervals} intervals; on twice as many, "
            f"{_moves(gap)}. Name any jumps of `rhs` in `breakpoints`, raise `order`, or fit a shorter "
            "stretch of time."
        ]
    if given and (gap := ladder.mesh_gap(given, _REACH)) > _TOO_SMALL:
        return [f"The knots are too few: on twice as many, {_moves(gap)}. {remedy}"]
    return []


def finish(
    ladder: Ladder, smooths: Sequence[Smooth], lam0: float = 0.0, alpha: float = 0.05
) -> tuple[list[str], list[str]]:
    """Take the best climb to its end. Returns what makes it unusable, and what else to say."""
    cause = ladder.settle(lam0, alpha)
    faults = _mesh_faults(ladder) if ladder.point.finite and not cause else []
    if cause := ladder.point.cause or cause:
        return [
            f"The fit did not converge: {cause}. Check the model and the data, or try other `initvals`."
        ], []
    notes = []
    given = {i: cap for i, cap in enumerate(ladder.caps) if cap is not None and cap < np.inf}
    if given and (gap := ladder.lam_gap(list(given), _REACH)) > _TOO_SMALL:
        notes.append(
            f"λ = {min(given.values()):g} is too small for the spline to solve the ODE: at a larger one, "
            f"{_moves(gap)}. The estimate is not maximum likelihood and its intervals are not to be "
            "trusted. Raise `lam`, or leave it to be chosen."
        )
    share, significance = shortfall(smooths, ladder.point)
    if share > 0.3 and significance > 4:
        faults.append(
            f"The fitted ODE misses {share:.0%} of the pattern that a plain smooth finds in the data, from "
            "every start that was tried. Either this is a local optimum (give better `initvals`) or the "
            "ODE misfits (see `pmp.compare`, and `residuals` at a small `lam`)."
        )
    return faults, notes


def _release_scales(ladder: Ladder) -> list[str]:
    """Let the scales of random effects go, and take them back if they collapse."""
    held, point = ladder.held, ladder.point
    if ladder.objective.target == LIKELIHOOD or not held.any() or not point.finite:
        return []
    ladder.held = np.zeros_like(held)
    ladder.move(point.stages, 0.01, 80)
    if ladder.converged or (ladder.point.z - point.z)[held].min() > -7:
        ladder.refine()
        return []
    names = [
        v.name
        for v in ladder.objective.coordinates.model.free_RVs
        if (ladder.objective.coordinates.flags([v]) & held).any()
    ]
    ladder.held, ladder.point = held, point
    return [
        "The posterior has no mode: its density grows without limit as a scale of random effects goes to "
        f"zero, so {', '.join(names)} stay at their starting values. Use `pmp.sample` for a hierarchical "
        "model."
    ]


def _by_forecast(ladder: Ladder, smooths: Sequence[Smooth], horizon: float | None) -> dict[float, float]:
    """Go back to the rung that predicts best. Returns each rung's error.

    A loose spline has seen the data just ahead, so the top rung stays unless it is clearly worse.
    """
    terms = {r.lam: forecast_errors(r.point, smooths, horizon) for r in ladder.rungs if r.point.finite}
    errors = {rung.lam: float(np.mean(terms.get(rung.lam, np.inf))) for rung in ladder.rungs}
    best = min(reversed(ladder.rungs), key=lambda rung: errors[rung.lam])
    if np.isfinite(errors[ladder.lam]):
        excess = terms[ladder.lam] - terms[best.lam]
        best = best if excess.mean() * excess.size**0.5 > 3 * excess.std() else ladder.rungs[-1]
    if best is not ladder.rungs[-1]:
        ladder.point, ladder.caps = best.point, [best.lam] * len(ladder.caps)
        ladder.step(best.lam, last=True, tolerance=0.01, limit=100)
    return errors


def _positive(value: Any, name: str) -> None:
    if value is not None and not (isinstance(value, int | float) and 0 < value < np.inf):
        raise ValueError(f"`{name}` must be a positive number, not {value!r}.")


def fit(
    model: Any = None,
    *,
    initvals: Mapping[Any, Any] | None = None,
    lam: float | Literal["forecast"] | None = None,
    priors: bool = False,
    progressbar: bool = True,
    lam_start: float | None = None,
    lam0: float | None = None,
    alpha: float = 0.05,
    horizon: float | None = None,
) -> Fit:
    """Maximise the profiled likelihood, choosing lambda and the knots, which stay in the model.

    Parameters
    ----------
    model : pymc.Model, optional
    initvals : dict, optional
        Rough guesses by variable. Noise scales and observed initial values need none.
    lam : float or "forecast", optional
        Overrides the ODE's own. By default lambda rises tenfold until the answer stands.
        ``"forecast"`` takes the rung that predicts the data best a short way ahead, which suits an
        ODE that is known to be only roughly right.
    priors : bool
        Maximise the posterior density instead.
    progressbar : bool
    lam_start : float, optional
        The first rung. By default it is chosen by cross-validating a smooth of the data.
    lam0 : float, optional
        The ladder does not stop below this. It never stops while a larger lambda moves the answer.
    alpha : float
        The ladder stops when consecutive rungs' intervals overlap by more than 1 - `alpha`.
    horizon : float, optional
        How far ahead ``"forecast"`` predicts. The default is a tenth of the interval.

    Warns
    -----
    ProfilingWarning
        For each of the result's `notes`.
    """
    coordinates = Coordinates.of(model)
    for name, value in {"lam_start": lam_start, "lam0": lam0, "alpha": alpha, "horizon": horizon}.items():
        _positive(value, name)
    forecast = isinstance(lam, str) and lam == "forecast"
    if alpha >= 1 or (horizon is not None and not forecast):
        raise ValueError("`alpha` must be below 1, and `horizon` goes with lam='forecast'.")
    caps = [None] * len(coordinates.sites) if forecast else read_caps(coordinates, lam)
    guess, given = coordinates.start(initvals)
    objective = Objective(coordinates, coordinates.data(), POSTERIOR if priors else LIKELIHOOD)
    with restored_on_error(coordinates), progress(progressbar) as report:
        ladder, smooths = search(objective, guess, given, caps, lam_start, report, retry=not forecast)
        errors = _by_forecast(ladder, smooths, horizon) if forecast else {}
        faults, notes = finish(ladder, smooths, lam0 or 0.0, alpha)
        faults += _release_scales(ladder)
        if forecast and notes:
            notes = [
                f"The ODE predicts best from a spline that does not solve it (λ = {ladder.lam:g}), so it "
                "may misfit the data. The Wald intervals are not to be trusted at such a λ."
            ]
        result = conclude(ladder, faults, notes)
    path = result.path.sortby("lam")
    if forecast:
        path["forecast_error"] = ("lam", [errors.get(float(rung), np.nan) for rung in path["lam"]])
    for note in result.notes:
        warn(note)
    return replace(result, path=path)
