"""Finishing a marginal fit on enough nodes, and what Monte Carlo error that leaves."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.optimiser import ROUND
from pmprofile._intervals.covariance import Polished, polish
from pmprofile._intervals.estimates import REGULAR, Estimates
from pmprofile._likelihood.marginal.member import MarginalPoint, memory_of, remembering
from pmprofile._likelihood.objective import Point
from pmprofile._types import Floats

#: The Monte Carlo error that is aimed at: of the log-likelihood, or of each subject's, and in standard
#: errors.
_IN_TOTAL, _FOR_SUBJECT, _IN_ESTIMATES = 0.04, 0.005, 0.03
#: The error matters if it is this many times as large.
_MATTERS = 10
#: A round multiplies the nodes by a factor within these limits. After the first, a study has at most so many.
_LEAST_MORE, _MOST_MORE, _MOST_ROUNDS, _MOST_IN_ALL = 2.0, 4.0, 4, 300_000
#: Two samples whose values are more than this many of their standard errors apart have understated them.
_DISAGREE = 2.0
#: Newton's step on the last sample is believed within this many standard errors. If it is longer, the optimum
#: is sought again on that sample, at most so many times.
_TRUSTED, _MOST_FINISHES = 0.75, 3


def _errors(point: Point, fewer: Point, inverse: Floats) -> tuple[float, float]:
    """The Monte Carlo error of the value, and the largest of all errors as a multiple of what is aimed at.

    A sample with `fewer` nodes, at the same z, tests that error.
    """
    sample, other, variances = memory_of(point).sample, memory_of(fewer).sample, np.diag(inverse)
    usual = np.hypot(sample.error, other.error) + np.finfo(float).eps
    error = sample.error * max(abs(point.value - fewer.value) / (_DISAGREE * usual), 1)
    shifts = np.linalg.norm(sample.errors[:, 1:] @ inverse, axis=0)[variances > 0] / np.sqrt(
        variances[variances > 0]
    )
    allowed = max(_IN_TOTAL, _FOR_SUBJECT * sample.value.size**0.5)
    return error, max(error / allowed, shifts.max(initial=0) / _IN_ESTIMATES)


def _on_more_nodes(climb: Climb, inverse: Floats) -> tuple[Point, float, float]:
    """The climb's point on enough nodes, and its `_errors`."""
    point = climb.point
    (error, excess), most = _errors(point, point, inverse), _MOST_IN_ALL / len(point.scores[0])
    for count in range(_MOST_ROUNDS):
        size = memory_of(point).size
        if count and (excess < 1 or _LEAST_MORE * size > most):
            break
        size = max(min(size * min(excess**2, _MOST_MORE), most), _LEAST_MORE * size if size < most else size)
        stages = remembering(point, size=size, frozen=True, stale=True, precise=False)
        if not (found := climb.objective(point.z, stages, 0)).finite:
            break
        point, (error, excess) = found, _errors(found, point, inverse)
    return replace(point, hessian=climb.point.hessian), error, excess


def finished(climb: Climb) -> tuple[Polished, float, list[str]]:
    """The optimum on enough nodes, its Monte Carlo error, and a note if that matters.

    The Hessian needs less accuracy, so it is measured on fewer. Newton's step then leads to the optimum.
    """
    objective = climb.objective
    for remaining in reversed(range(_MOST_FINISHES)):
        climb, inverse = (found := polish(climb)).climb, np.nan_to_num(found.inverse)
        point, error, excess = _on_more_nodes(climb, inverse)
        step = -inverse @ point.gradient
        if (length := np.sqrt(abs(step @ point.gradient))) < _TRUSTED:
            z, value = point.z + step, point.value - length**2 / 2
            rest = objective.coordinates.rest(z, objective.target, False)[0]
            point = replace(cast(MarginalPoint, point), z=z, value=value, minus_integral=value - rest)
            break
        if not remaining:
            found = replace(
                found, doubt=found.doubt or "each new sample of the random effects moves the optimum"
            )
        elif (
            again := climb.maximised(remembering(point, frozen=False), objective.closest, ROUND)
        ).point.finite:
            climb = again
    note = (
        "The integral over the random effects is inaccurate: the log-likelihood has a Monte Carlo error of "
        f"{error:.2g} (see also `laplace_error`). Some subjects' effects are far from normal. Use "
        "`pmp.sample(fit)`."
    )
    return replace(found, climb=replace(climb, point=point)), error, [note] * bool(excess > _MATTERS)


def remaining_error(climb: Climb, estimates: Estimates, inverse: Floats) -> pd.Series:
    """What half of the nodes alone would add to the log-likelihood, and to each estimate in its se.

    That is distributed as the error of the whole sample is.
    """
    error = memory_of(climb.point).sample.errors.sum(axis=0)
    shifts = estimates.jacobian @ inverse @ -error[1:] / estimates.table(inverse, 0.95)["se"]
    return pd.Series([-error[0], *shifts.where(estimates.status == REGULAR)], ["loglik", *estimates.labels])
