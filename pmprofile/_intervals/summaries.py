"""The tables that describe a finished climb: its estimates, its ladder and its optima."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._fitting.climb import Climb, Rung, rough_covariance
from pmprofile._fitting.search import Optimum
from pmprofile._intervals.covariance import Covariances, Geometry
from pmprofile._intervals.estimates import (
    ON_BOUND,
    REGULAR,
    UNIDENTIFIED,
    UNUSED,
    Estimates,
    Link,
    classify,
    find_support,
    flattened,
    row_labels,
)
from pmprofile._likelihood.marginal.hierarchy import hierarchy
from pmprofile._likelihood.objective import Point
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._likelihood.unconstrained.rest import LIKELIHOOD
from pmprofile._types import Floats

_FLAGS = {
    ON_BOUND: "On the bound of its support: {}. It has no standard error or Wald interval, and the others' "
    "take it as fixed there.",
    UNIDENTIFIED: "The data do not determine {}: the likelihood is flat along a combination of these, so "
    "they have no finite standard error.",
    UNUSED: "The likelihood does not depend on {}, so the estimate is only the starting value.",
}

_REMEDIES = {
    ON_BOUND: "`pmp.profile` gives a one-sided interval.",
    UNIDENTIFIED: "Fix one of them, observe more, or add priors and use `priors=True`.",
    UNUSED: "Remove it, or use `pmp.sample` if it is a parameter of a prior.",
}


def loglik_at(coordinates: Coordinates, point: Point) -> float:
    if not point.finite:
        return -np.inf
    return float(-point.minus_loglik - coordinates.rest(point.z, LIKELIHOOD)[0])


def state_labels(coordinates: Coordinates) -> list[str]:
    several = len(coordinates.problems) > 1
    return [f"{p.name}.{label}" if several else label for p in coordinates.problems for label in p.labels]


def path_of(climb: Climb, estimates: Estimates) -> xr.Dataset:
    """Intervals on the way up come from the Gauss-Newton Hessian, as in the stopping rule."""
    coordinates, states = climb.objective.coordinates, state_labels(climb.objective.coordinates)
    rungs: Sequence[Rung] = climb.rungs
    tables, deviations = [], []
    for rung in rungs:
        point = rung.point
        value, jacobian = coordinates.report.with_slopes(point.z, solved=False)
        covariance, status = np.full((point.z.size,) * 2, np.nan), np.full(value.size, REGULAR)
        deviations.append(np.full(len(states), np.nan))
        if point.finite:
            covariance, known = rough_covariance(point, climb.origin, climb.free)
            status[(jacobian[:, ~known] != 0).any(axis=1)] = UNIDENTIFIED
            deviations[-1] = np.concatenate([stage.lam_deviation() for stage in point.stages])
        own = Estimates(estimates.labels[: value.size], value, jacobian, estimates.link[: value.size], status)
        tables.append(own.table(covariance, 0.95))
    return xr.Dataset(
        {
            **{
                name: (("lam", "parameter"), [table[name].to_numpy() for table in tables])
                for name in tables[0]
            },
            "loglik": ("lam", [loglik_at(coordinates, rung.point) for rung in rungs]),
            "converged": ("lam", [rung.converged for rung in rungs]),
            "intervals": ("lam", [sum(s.setting.n_intervals for s in rung.point.stages) for rung in rungs]),
            "deviation": (("lam", "state"), deviations),
        },
        {"lam": [rung.lam for rung in rungs], "parameter": list(tables[0].index), "state": states},
    )


def covariances_of(climb: Climb, inverse: Floats, shape: Geometry | None) -> Covariances:
    coordinates, point = climb.objective.coordinates, climb.point
    problems = coordinates.problems
    offsets = np.cumsum([0, *(problem.count for problem in problems)])
    times = np.concatenate([problem.rows.times for problem in problems])
    return Covariances(
        inverse,
        coordinates.rest(point.z, climb.objective.target)[2],
        np.vstack(point.scores) if point.finite else np.zeros((times.size, point.z.size)),
        times,
        np.concatenate(
            [problem.rows.owners + offset for problem, offset in zip(problems, offsets, strict=False)]
        ),
        "sandwich" if any(series.is_loss for p in problems for series in p.rows.series) else "information",
        np.zeros((point.z.size, 0)) if shape is None else shape.flat,
        np.ones(point.z.size) if shape is None else shape.scale,
    )


def optima_table(climb: Climb, optima: Sequence[Optimum]) -> pd.DataFrame:
    """The first row is the finished fit."""
    coordinates, target, rows = climb.objective.coordinates, climb.objective.target, []
    names = [variable.name for variable in coordinates.frozen.free]
    found = [(climb.point.z, climb.point.value, len(optima[0].ends) if optima else 1)]
    for z, value, count in found + [(own.best.z, own.best.value, len(own.ends)) for own in optima[1:]]:
        point = coordinates.report.point(z, solved=False)
        point = {name: point[name] for name in names}
        priors = coordinates.rest(z, target)[0] - coordinates.rest(z, LIKELIHOOD)[0]
        rows.append([priors - value, count, -value, *flattened(point)])
    table = pd.DataFrame(rows, columns=["loglik", "count", "logp", *row_labels(coordinates.model, point)])
    return table.iloc[:, np.r_[0, 1, 3 - (target != LIKELIHOOD) : table.shape[1]]]


def estimates_of(
    climb: Climb, shape: Geometry | None, covariances: Covariances
) -> tuple[Estimates, list[str]]:
    """The reported values, and notes on those that have no standard error."""
    coordinates, z = climb.objective.coordinates, climb.point.z
    value, jacobian = coordinates.report.with_slopes(z)
    # A constant, such as the diagonal of a correlation matrix, has derivatives that are only rounding.
    jacobian[(np.abs(jacobian) <= 1e-14 * np.abs(value)[:, None]) & coordinates.transformed] = 0
    link = Link(np.full(value.size, -np.inf), np.full(value.size, np.inf))
    status = np.full(value.size, REGULAR)
    if shape is not None:
        link = find_support(coordinates, z, covariances.matrix())
        status = classify(value, jacobian, link, shape, covariances.matrix())
    estimates = Estimates(
        row_labels(coordinates.model, coordinates.report.point(z)), value, jacobian, link, status
    )
    kinds = [kind for kind in _FLAGS if (status == kind).any()]
    if climb.objective.target != LIKELIHOOD and climb.held.any():
        kinds = [kind for kind in kinds if kind != UNUSED]
    # With random effects, priors would give the joint mode.
    remedy = effects.remedy if kinds and (effects := hierarchy(coordinates)).names else ""
    return estimates, [
        f"{_FLAGS[kind].format(estimates.named(kind))} "
        + (remedy if remedy and kind != ON_BOUND else _REMEDIES[kind])
        for kind in kinds
    ]
