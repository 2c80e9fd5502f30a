"""From a finished climb to a `Fit`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pmprofile._fitting.finish import Outcome
from pmprofile._fitting.search import Optimum
from pmprofile._intervals.covariance import polish
from pmprofile._intervals.summaries import (
    covariances_of,
    estimates_of,
    loglik_at,
    optima_table,
    path_of,
    state_labels,
)
from pmprofile._likelihood.choice import curve_of
from pmprofile._likelihood.handover import publish
from pmprofile._likelihood.protocol import Approximation
from pmprofile._model.problem.settings import Setting
from pmprofile._results.result import Fit, Position


def conclude(outcome: Outcome, optima: Sequence[Optimum] = ()) -> Fit:
    """The fit's settings are left in the model."""
    climb, faults, notes = outcome.climb, [*outcome.faults, *outcome.mode_faults], list(outcome.notes)
    coordinates = climb.objective.coordinates
    size, states = coordinates.size, state_labels(coordinates)
    inverse, deviations, shape = np.full((size, size), np.nan), np.full((len(states), 3), np.nan), None
    approximation = Approximation()
    settings: Sequence[Setting | None] = [None] * len(coordinates.problems)
    if climb.point.finite:
        polished = polish(climb)
        shape, inverse = polished.geometry, polished.inverse
        notes += [polished.note] * bool(polished.note)
        if polished.doubt and not faults:
            faults.append(
                f"The fit did not converge: {polished.doubt}. Try other `initvals`, or simplify the model."
            )
        climb = replace(polished.climb, converged=not polished.doubt).recorded(climb.lam)
        settings = publish(climb.objective, climb.point, exact=outcome.exact)
        deviations = np.vstack([stage.deviation() for stage in climb.point.stages])
        parts = [
            stage.approximation(own)
            for stage, own in zip(climb.point.stages, climb.point.arguments, strict=True)
        ]
        approximation = Approximation(
            sum(own.gain for own in parts), float(np.linalg.norm([own.error for own in parts]))
        )
        notes += approximation.doubts()
    point, covariances = climb.point, covariances_of(climb, inverse, shape)
    values = coordinates.report.point(point.z)
    estimates, irregular = estimates_of(climb, shape, covariances)
    notes += irregular
    arguments = coordinates.arguments(point.z, climb.objective.data)
    curves = {
        stage.problem.name: curve_of(stage, own, setting)
        for stage, own, setting in zip(point.stages, arguments, settings, strict=True)
    }
    names = [variable.name for variable in coordinates.frozen.values]
    table = optima_table(climb, optima)
    table.iloc[:, 0] += point.discount
    return Fit(
        values,
        loglik_at(coordinates, point),
        climb.lam,
        not faults,
        (*faults, *notes),
        path_of(climb, estimates),
        pd.DataFrame(deviations, pd.Index(states, name="state"), ["total", "lam", "mesh"]),
        table,
        estimates,
        covariances,
        curves,
        Position(point.z, climb.origin, climb.held, climb.objective.target, names),
        coordinates,
        _faults=tuple(fault for fault in faults if fault not in outcome.mode_faults),
        _n_inner=sum(own.n_left_to_spline for own in coordinates.problems),
        laplace_error=pd.Series({"loglik": approximation.gain}),
        monte_carlo_error=approximation.error,
    )
