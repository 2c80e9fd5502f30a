"""Choosing lambda by forward prediction: how well the ODE, started on the spline, predicts just ahead."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from pmprofile._fitting.climb import CLOSELY, Climb
from pmprofile._fitting.ladder import on_rung
from pmprofile._fitting.smooth import Smooth
from pmprofile._likelihood.objective import Point
from pmprofile._likelihood.profiled.member import Profiled
from pmprofile._types import Floats

_MOST_STARTS = 40
#: A loose spline has seen the data just ahead, so it must beat the top rung by this many standard errors.
_CLEARLY = 3


def forecast_errors(point: Point, smooths: Sequence[Smooth], horizon: float | None) -> Floats:
    """g for each prediction, under one noise model for all lambdas. One that fails is inf.

    Predictions start at observation times and reach `horizon` ahead: by default a tenth of the
    interval, and at least to the next observation.
    """
    terms = []
    for stage, own, smooth in zip(
        cast(Sequence[Profiled], point.stages), point.arguments, smooths, strict=True
    ):
        problem, machine = stage.problem, stage.problem.machine
        theta = np.where(problem.roles.dispersion, smooth.arguments.theta, own.theta)
        rows = problem.rows.held_rows(own.rows, smooth.arguments.rows)
        per_subject = max(3, _MOST_STARTS // problem.count)
        states = np.zeros((per_subject, problem.rows.stop_times.size, len(problem.labels)))
        predicted = np.zeros(states.shape[:2], dtype=bool)
        for subject, (mesh, coefs) in enumerate(zip(stage.setting.meshes, stage.coefs, strict=True)):
            first, last = machine.stop_bounds[subject : subject + 2]
            times = problem.rows.stop_times[first:last]
            chosen = np.unique(np.linspace(0, times.size - 2, per_subject).round().astype(int))
            for window, index in enumerate(chosen if times.size > 1 else []):
                end = max(times[index] + (horizon or np.ptp(mesh.breaks) / 10), times[index + 1])
                ahead = slice(
                    first + index + 1, first + np.searchsorted(times, end + 1e-12 * abs(end), "right")
                )
                start = own.theta[[subject]]
                start[0, problem.roles.initial] = mesh.evaluate(coefs, times[[index]])[0]
                bounds = np.array([0, ahead.stop - ahead.start])
                path = machine.follow(
                    start, np.array([subject]), bounds, problem.rows.stop_times[ahead], origins=times[[index]]
                )
                states[window, ahead], predicted[window, ahead] = path.states, True
        terms += [
            machine.sums(own, theta, rows)[used[problem.rows.row_stops]]
            for own, used in zip(states, predicted, strict=True)
        ]
    return np.nan_to_num(np.concatenate(terms), nan=np.inf, posinf=np.inf)


def on_best_rung(
    climb: Climb, smooths: Sequence[Smooth], horizon: float | None
) -> tuple[Climb, dict[float, float]]:
    """Go back to the rung that predicts best, if the last is clearly worse. Also gives each rung's error."""
    terms = {r.lam: forecast_errors(r.point, smooths, horizon) for r in climb.rungs if r.point.finite}
    errors = {rung.lam: float(np.mean(terms.get(rung.lam, np.inf))) for rung in climb.rungs}
    best = min(reversed(climb.rungs), key=lambda rung: errors[rung.lam])
    if np.isfinite(errors[climb.lam]):
        excess = terms[climb.lam] - terms[best.lam]
        best = best if excess.mean() * excess.size**0.5 > _CLEARLY * excess.std() else climb.rungs[-1]
    if best is not climb.rungs[-1]:
        climb = on_rung(
            replace(climb, point=best.point, caps=[best.lam] * len(climb.caps)), best.lam, CLOSELY, 100
        )
    return climb, errors
