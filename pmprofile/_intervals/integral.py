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
_IN_TOTAL, _FOR_SUBJECT, _IN_ESTIMATES = 0.05, 0.007, 0.04
#: The error matters if it is this many times as large.
_MATTERS = 15
#: Each round has this many times the nodes. After the first, all subjects together have at most so many.
_MORE, _MOST_ROUNDS, _MOST_IN_ALL = 4, 3, 100_000
#: Below this share of the aim, the subjects' densities are normal and the rule is exact.
_EXACT = 0.01


def _errors(point: Point, fewer: Point, inverse: Floats) -> tuple[float, float]:
    """The Monte Carlo error of the value, and the largest of all errors as a multiple of what is aimed at.

    What the value has changed since `fewer` nodes shows a bias, which falls as fast as their number grows.
    """
    errors, variances = cast(MarginalPoint, point).errors, np.diag(inverse)
    bias = (point.value - fewer.value) / max(memory_of(point).size / memory_of(fewer).size - 1, 1)
    error = float(np.hypot(np.linalg.norm(errors[:, 0]), bias))
    shifts = np.linalg.norm(errors[:, 1:] @ inverse, axis=0)[variances > 0] / np.sqrt(
        variances[variances > 0]
    )
    allowed = max(_IN_TOTAL, _FOR_SUBJECT * len(errors) ** 0.5)
    return error, max(error / allowed, shifts.max(initial=0) / _IN_ESTIMATES)


def on_more_nodes(climb: Climb, inverse: Floats) -> tuple[Climb, float, list[str]]:
    """The optimum on enough nodes, its Monte Carlo error, and a note if that matters.

    The Hessian needs less accuracy, so its `inverse` is kept.
    """
    point, inverse = climb.point, np.nan_to_num(inverse)
    (error, excess), most = _errors(point, point, inverse), _MOST_IN_ALL // len(point.scores[0])
    for count in range(_MOST_ROUNDS):
        size = _MORE * memory_of(point).size
        if (count and (excess < 1 or size > most)) or excess < _EXACT:
            break
        stages = remembering(point, size=size, frozen=True, stale=bool(memory_of(point).others))
        if not (found := climb.objective(point.z, stages, 0)).finite:
            break
        point, (error, excess) = found, _errors(found, point, inverse)
    moved = climb.objective(point.z - inverse @ point.gradient, point.stages, 0)
    point = replace(min(moved, point, key=lambda own: own.value), hessian=climb.point.hessian)
    note = (
        f"The integral over the random effects is inaccurate: the log-likelihood has a Monte Carlo error of "
        f"{error:.2g} (see also `laplace_error`). Some subjects' effects are far from normal. Use `pmp.sample(fit)`."
    )
    return replace(climb, point=point), error, [note] * bool(excess > _MATTERS)


def second_sample(climb: Climb, estimates: Estimates, inverse: Floats) -> pd.Series:
    """What another sample would add to the log-likelihood, and to each estimate in its standard errors."""
    point, other = (
        climb.point,
        climb.objective(climb.point.z, remembering(climb.point, seed=1, frozen=True), 0),
    )
    change = inverse @ (point.gradient - other.gradient) if other.finite else np.full(point.z.size, np.nan)
    shifts = (estimates.jacobian @ change / estimates.table(inverse, 0.95)["se"]).where(
        estimates.status == REGULAR
    )
    return pd.Series([point.value - other.value, *shifts], ["loglik", *estimates.labels])
