"""`fit`: the search, the ladder, and the checks of what they found."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pmprofile._fitting.forecast import forecast_errors
from pmprofile._fitting.ladder import Ladder
from pmprofile._fitting.progress import progress
from pmprofile._fitting.search import search
from pmprofile._fitting.start import Smooth
from pmprofile._fitting.verdict import finish
from pmprofile._likelihood.coordinates import LIKELIHOOD, POSTERIOR, Coordinates
from pmprofile._likelihood.objective import Objective
from pmprofile._model.options import read_lam
from pmprofile._results.conclusion import conclude
from pmprofile._results.result import Fit
from pmprofile._warnings import warn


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
    errors: dict[float, float] = {}

    def end(ladder: Ladder, smooths: Sequence[Smooth]) -> tuple[list[str], list[str]]:
        if forecast:
            errors.update(_by_forecast(ladder, smooths, horizon))
        return finish(ladder, smooths, lam0 or 0.0, alpha)

    with restored_on_error(coordinates), progress(progressbar) as report:
        ladder, faults, notes = search(objective, guess, given, caps, lam_start, report, end, not forecast)
        faults += _release_scales(ladder)
        if forecast and notes:
            notes = [
                f"The ODE predicts best from a spline that does not solve it (λ = {ladder.lam:g}), so it "
                "may misfit the data. The Wald intervals are not to be trusted at such a λ."
            ]
        result = conclude(ladder, faults, notes, solves=not notes)
    path = result.path.sortby("lam")
    if forecast:
        path["forecast_error"] = ("lam", [errors.get(float(rung), np.nan) for rung in path["lam"]])
    for note in result.notes:
        warn(note)
    return replace(result, path=path)
