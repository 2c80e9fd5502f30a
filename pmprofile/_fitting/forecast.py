"""Forward prediction error: how well the ODE, started on the spline, predicts the data just ahead."""

from collections.abc import Sequence

import numpy as np

from pmprofile._fitting.start import Smooth
from pmprofile._likelihood.objective import Point
from pmprofile._numerics.native import Floats

_MOST_STARTS = 40


def forecast_errors(point: Point, smooths: Sequence[Smooth], horizon: float | None) -> Floats:
    """g for each prediction, under one noise model for all lambdas.

    Predictions start at observation times and reach `horizon` ahead: by default a tenth of the
    interval, and at least to the next observation.
    """
    terms = []
    for stage, own, smooth in zip(point.stages, point.arguments, smooths, strict=True):
        problem = stage.problem
        theta = np.where(problem.roles.dispersion, smooth.arguments.theta, own.theta)
        rows = problem.held_rows(own.rows, smooth.arguments.rows)
        per_subject = max(3, _MOST_STARTS // problem.count)
        fitted = np.zeros((per_subject, len(problem.labels), len(rows)))
        predicted = np.zeros((per_subject, len(rows)), dtype=bool)
        for subject, (mesh, coefs) in enumerate(zip(stage.setting.meshes, stage.coefs, strict=True)):
            times, first = problem.own_times(subject), problem.row_bounds[subject]
            distinct = np.unique(times)
            chosen = np.unique(np.linspace(0, distinct.size - 2, per_subject).round().astype(int))
            for window, index in enumerate(chosen if distinct.size > 1 else []):
                start = distinct[index]
                stop = max(start + (horizon or np.ptp(mesh.breaks) / 10), distinct[index + 1])
                ahead = np.flatnonzero((times > start) & (times <= stop * (1 + 1e-12 * np.sign(stop))))
                state = mesh.evaluate(coefs, np.array([start]))[0]
                path = problem.follow(subject, own.theta[subject], start, state, times[ahead])
                fitted[window][:, first + ahead] = path[:, 0].T
                predicted[window, first + ahead] = True
        terms += [
            problem.losses(values, rows, theta)[0][used]
            for values, used in zip(fitted, predicted, strict=True)
        ]
    return np.nan_to_num(np.concatenate(terms), nan=np.inf, posinf=np.inf)
