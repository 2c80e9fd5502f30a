"""From a finished climb to a `Fit`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._fitting.ladder import Ladder, Rung, rough_covariance
from pmprofile._intervals.covariance import Covariances, Geometry, polish
from pmprofile._intervals.estimates import (
    ON_BOUND,
    REGULAR,
    UNIDENTIFIED,
    UNUSED,
    Estimates,
    Link,
    classify,
    find_support,
    row_labels,
)
from pmprofile._likelihood.coordinates import LIKELIHOOD, Coordinates
from pmprofile._likelihood.curve import Curve, Frame
from pmprofile._likelihood.deviation import deviation, lam_deviation
from pmprofile._likelihood.handover import publish
from pmprofile._likelihood.objective import Point
from pmprofile._numerics.native import Floats
from pmprofile._results.result import Fit, Optimum

_FLAGS = {
    ON_BOUND: "On the bound of its support: {}. It has no standard error or Wald interval, and the others' "
    "take it as fixed there. `pmp.profile` gives a one-sided interval.",
    UNIDENTIFIED: "The data do not determine {}: the likelihood is flat along a combination of these, so "
    "they have no finite standard error. Fix one of them, observe more, or add priors and use `priors=True`.",
    UNUSED: "The likelihood does not depend on {}, so the estimate is only the starting value. Remove it, or "
    "use `priors=True` or `pmp.sample` if it is a parameter of a prior.",
}


def _loglik(coordinates: Coordinates, point: Point) -> float:
    if not point.finite:
        return -np.inf
    return float(-sum(g.sum() for g in point.losses) - coordinates.rest(point.z, LIKELIHOOD)[0])


def _state_labels(coordinates: Coordinates) -> list[str]:
    several = len(coordinates.problems) > 1
    return [f"{p.name}.{label}" if several else label for p in coordinates.problems for label in p.labels]


def _path(ladder: Ladder, estimates: Estimates) -> xr.Dataset:
    """Intervals on the way up come from the Gauss-Newton Hessian, as in the stopping rule."""
    coordinates, states = ladder.objective.coordinates, _state_labels(ladder.objective.coordinates)
    rungs: Sequence[Rung] = ladder.rungs
    tables, deviations = [], []
    for rung in rungs:
        point = rung.point
        value, jacobian = coordinates.reported(point.z, solved=False)
        covariance, status = np.full((point.z.size,) * 2, np.nan), np.full(value.size, REGULAR)
        deviations.append(np.full(len(states), np.nan))
        if point.finite:
            covariance, known = rough_covariance(point, ladder.origin, ladder.free)
            status[(jacobian[:, ~known] != 0).any(axis=1)] = UNIDENTIFIED
            deviations[-1] = np.concatenate([lam_deviation(stage) for stage in point.stages])
        own = Estimates(estimates.labels[: value.size], value, jacobian, estimates.link[: value.size], status)
        tables.append(own.table(covariance, 0.95))
    return xr.Dataset(
        {
            **{
                name: (("lam", "parameter"), [table[name].to_numpy() for table in tables])
                for name in tables[0]
            },
            "loglik": ("lam", [_loglik(coordinates, rung.point) for rung in rungs]),
            "converged": ("lam", [rung.converged for rung in rungs]),
            "intervals": ("lam", [sum(s.setting.n_intervals for s in rung.point.stages) for rung in rungs]),
            "deviation": (("lam", "state"), deviations),
        },
        {"lam": [rung.lam for rung in rungs], "parameter": list(tables[0].index), "state": states},
    )


def _covariances(ladder: Ladder, inverse: Floats, shape: Geometry | None) -> Covariances:
    coordinates, point = ladder.objective.coordinates, ladder.point
    problems = coordinates.problems
    offsets = np.cumsum([0, *(problem.count for problem in problems)])
    times = np.concatenate([problem.times for problem in problems])
    return Covariances(
        inverse,
        coordinates.rest(point.z, ladder.objective.target)[2],
        np.vstack(point.scores) if point.finite else np.zeros((times.size, point.z.size)),
        times,
        np.concatenate([problem.owners + offset for problem, offset in zip(problems, offsets, strict=False)]),
        "sandwich" if any(series.is_loss for p in problems for series in p.series) else "information",
        np.zeros((point.z.size, 0)) if shape is None else shape.flat,
        np.ones(point.z.size) if shape is None else shape.scale,
    )


def _strayed(ladder: Ladder, deviations: Floats) -> list[str]:
    """Errors that the ODE magnifies enough escape the tests of lambda and the mesh, which are local."""
    sizes = np.concatenate([np.abs(s.setting.reference.coefs).max(axis=0) for s in ladder.point.stages])
    far = deviations > 0.3 * sizes + 1e-9 * sizes.max()
    names = np.array(_state_labels(ladder.objective.coordinates))[far]
    return [
        f"The spline is not the ODE's solution: at these estimates a solver would give another path for "
        f"{', '.join(names[:5])} (see `deviation`), since the ODE magnifies small errors. Try other "
        "`initvals`, or fit a shorter stretch of time."
    ] * bool(far.any())


def conclude(ladder: Ladder, faults: list[str], notes: list[str], *, solves: bool = False) -> Fit:
    """`faults` make the fit unusable and `notes` do not. The fit's settings are left in the model.

    `solves` says that lambda is held to be large enough, so that a large deviation is a fault.
    """
    coordinates, faults, notes = ladder.objective.coordinates, list(faults), list(notes)
    size, states = coordinates.size, _state_labels(coordinates)
    inverse, deviations, shape = np.full((size, size), np.nan), np.full((len(states), 3), np.nan), None
    if ladder.point.finite:
        shape, inverse, doubt = polish(ladder)
        if doubt and not faults:
            faults.append(f"The fit did not converge: {doubt}. Try other `initvals`, or simplify the model.")
        ladder.converged = not doubt
        ladder.record(ladder.lam)
        settings = publish(ladder.objective, ladder.point)
        deviations = np.vstack([deviation(stage) for stage in ladder.point.stages])
        if solves and not faults:
            faults += _strayed(ladder, deviations[:, 0])
    else:
        blank = [
            replace(s.setting.reference, coefs=s.setting.reference.coefs * np.nan)
            for s in ladder.point.stages
        ]
        settings = [replace(s.setting, reference=r) for s, r in zip(ladder.point.stages, blank, strict=True)]
    point, covariances = ladder.point, _covariances(ladder, inverse, shape)
    values, (value, jacobian) = coordinates.point(point.z), coordinates.reported(point.z)
    link, status = (
        Link(np.full(value.size, -np.inf), np.full(value.size, np.inf)),
        np.full(value.size, REGULAR),
    )
    if shape is not None:
        link = find_support(coordinates, point.z, covariances.matrix())
        status = classify(value, jacobian, link, shape, covariances.matrix())
    estimates = Estimates(row_labels(coordinates.model, values), value, jacobian, link, status)
    flags = {
        k: v
        for k, v in _FLAGS.items()
        if k != UNUSED or ladder.objective.target == LIKELIHOOD or not ladder.held.any()
    }
    notes += [text.format(estimates.named(kind)) for kind, text in flags.items() if (status == kind).any()]

    curves = {}
    arguments = coordinates.arguments(point.z, ladder.objective.data)
    for stage, setting, own in zip(point.stages, settings, arguments, strict=True):
        setting = replace(setting, rows=stage.problem.held_rows(own.rows, setting.rows))
        curves[stage.problem.name] = Curve(
            Frame.of(stage.problem), setting, stage.natural, stage.kappa, own.theta, own.jacobian
        )
    names = [variable.name for variable in coordinates.model.value_vars]
    return Fit(
        values, _loglik(coordinates, point), ladder.lam, not faults, (*faults, *notes),
        _path(ladder, estimates),
        pd.DataFrame(deviations, pd.Index(states, name="state"), ["total", "lam", "mesh"]),
        estimates, covariances, curves,
        Optimum(point.z, ladder.origin, ladder.held, ladder.objective.target, names), coordinates.model,
    )  # fmt: skip
