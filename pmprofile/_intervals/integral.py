"""Finishing a marginal fit on enough nodes, and what Monte Carlo error that leaves."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from pmprofile._fitting.climb import Climb
from pmprofile._intervals.estimates import REGULAR, Estimates
from pmprofile._likelihood.marginal.member import MarginalPoint, memory_of, remembering
from pmprofile._likelihood.objective import Point
from pmprofile._types import Floats

#: The Monte Carlo error that is aimed at: of the log-likelihood, or of each subject's, and in standard errors.
_IN_TOTAL, _FOR_SUBJECT, _IN_ESTIMATES = 0.03, 0.004, 0.03
#: The error matters if it is this many times as large.
_MATTERS = 15
#: The most nodes for a subject, and the most for all subjects together. Each round has this many times more.
_MOST_NODES, _MOST_IN_ALL, _MORE = 4096, 300_000, 4


def monte_carlo_error(point: Point) -> float:
    return float(np.linalg.norm(cast(MarginalPoint, point).errors[:, 0]))


def _excess(point: Point, inverse: Floats) -> float:
    """The Monte Carlo error as a multiple of what is aimed at."""
    errors, variances = cast(MarginalPoint, point).errors, np.diag(inverse)
    shifts = np.linalg.norm(errors[:, 1:] @ inverse, axis=0)[variances > 0] / np.sqrt(
        variances[variances > 0]
    )
    allowed = max(_IN_TOTAL, _FOR_SUBJECT * len(errors) ** 0.5)
    return max(monte_carlo_error(point) / allowed, shifts.max(initial=0) / _IN_ESTIMATES)


def on_more_nodes(climb: Climb, inverse: Floats) -> Climb:
    """The optimum with a small Monte Carlo error. The Hessian needs less accuracy, so its `inverse` is kept."""
    point, size, inverse = climb.point, memory_of(climb.point).size, np.nan_to_num(inverse)
    most = min(_MOST_NODES, _MOST_IN_ALL // len(point.scores[0]))
    while _excess(point, inverse) > 1 and 2 * size <= most:
        size *= _MORE if _MORE * size <= most else 2
        if not (found := climb.objective(point.z, remembering(point, size=size, frozen=True), 0)).finite:
            break
        point = found
    if point is climb.point:
        return climb
    moved = climb.objective(point.z - inverse @ point.gradient, point.stages, 0)
    return replace(
        climb, point=replace(min(moved, point, key=lambda own: own.value), hessian=climb.point.hessian)
    )


def checked(climb: Climb, estimates: Estimates, inverse: Floats) -> tuple[pd.Series, list[str]]:
    """What another sample would add to the log-likelihood and to each estimate, and a note if that matters."""
    point, other = (
        climb.point,
        climb.objective(climb.point.z, remembering(climb.point, seed=1, frozen=True), 0),
    )
    change = inverse @ (point.gradient - other.gradient) if other.finite else np.full(point.z.size, np.nan)
    shifts = (estimates.jacobian @ change / estimates.table(inverse, 0.95)["se"]).where(
        estimates.status == REGULAR
    )
    error = pd.Series([point.value - other.value, *shifts], ["loglik", *estimates.labels])
    if not _excess(point, np.nan_to_num(inverse)) > _MATTERS:
        return error, []
    return error, [
        f"The integral over the random effects is inaccurate: the log-likelihood has a Monte Carlo error of "
        f"{monte_carlo_error(point):.2g}, and another sample moves an estimate by {shifts.abs().max():.2g} standard "
        "errors (see `laplace_error`). Some subjects' effects are far from normal. Use `pmp.sample(fit)`."
    ]
