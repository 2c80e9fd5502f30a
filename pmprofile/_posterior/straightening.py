"""Fitting the quadratic terms of a chart, which take the curve, funnel and skew out of a small posterior.

In a perfect chart the log density of v is -|v|^2 / 2 plus a constant. The terms are fitted to that by least
squares at fixed points. A chart never changes the posterior, only how fast it is sampled. But a poor one is
slower than a linear one, so any doubt leads to None.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult, least_squares
from scipy.sparse import csr_array

from pmprofile._numerics.transport import MOST_SKEW
from pmprofile._posterior.bending import Bent
from pmprofile._posterior.chart import Chart
from pmprofile._types import Flags, Floats

#: There are about size^3 / 6 terms. Beyond this size, the algebra of fitting them costs more than they save.
_MOST_ITEMS = 12
#: The fewest points to fit at, how many for each term, and how many new ones test the result.
_FEWEST_POINTS, _POINTS_PER_TERM, _TESTED_POINTS = 120, 2.5, 100
#: The fit takes between these numbers of rounds, each of which solves at all points.
_FEWEST_ROUNDS, _MOST_ROUNDS = 5, 10
#: The points' sd, for fitting and for testing. Above 1, so that the tails count.
_FITTED_SD, _TESTED_SD = 1.2, 1.3
#: Root mean square errors of the log density: enough to stop at, and the most that is used, at the fitted
#: points and at new ones.
_GOOD, _FAIR, _FAIR_TESTED = 0.1, 0.16, 0.5
#: The error of a point that has no density, as its asinh.
_NO_DENSITY = -10.0


def _ordered(factor: Floats, noise: Flags) -> Floats:
    """A square root of the same covariance, with the axes that shape the others first.

    Those are the noise scales, and then the ridges from the longest down.
    """
    scale = np.linalg.norm(factor, axis=1)
    unit, result, count = factor / scale[:, None], np.zeros(factor.shape), noise.sum()
    covariance = unit @ unit.T
    root = np.linalg.cholesky(covariance[np.ix_(noise, noise)])
    result[:, :count] = np.linalg.solve(root, covariance[noise]).T
    precision = np.linalg.inv(covariance)[np.ix_(~noise, ~noise)]
    size = np.sqrt(np.diag(precision))
    values, vectors = np.linalg.eigh(precision / np.outer(size, size))
    result[~noise, count:] = vectors / np.sqrt(values) / size[:, None]
    return scale[:, None] * result


def _used(size: int) -> Flags:
    k, i, j = np.indices((size, size + 1, size + 1))
    return (j <= i) & (i <= k + 1)


def _fitted(linear: Chart, v: Floats, rounds: int, cores: int) -> tuple[Floats, float]:
    """The terms, and their error at the points v. The first unknown is the constant."""
    used = _used(v.shape[1])
    k, i, j = np.nonzero(used)
    skew, wanted, jacobian = j > k, linear.at(0 * v[:1])[0] - (v**2).sum(axis=1) / 2, np.empty(0)

    def terms(x: Floats) -> Floats:
        result = np.zeros(used.shape)
        result[used] = np.where(skew, MOST_SKEW * np.tanh(x[1:] / MOST_SKEW), x[1:])
        return result

    def errors(x: Floats) -> Floats:
        """Through asinh, as a point off a ridge can be wrong by thousands."""
        nonlocal jacobian
        values, on_u = linear.at((bent := Bent.of(terms(x), v)).u, cores)
        error = values + bent.log_jacobian + x[0] - wanted
        slopes = bent.on_terms(on_u, k, i, j) * np.where(skew, np.cosh(x[1:] / MOST_SKEW) ** -2, 1)
        jacobian = np.c_[np.ones(len(v)), slopes] / np.hypot(1, error)[:, None]
        return np.nan_to_num(np.arcsinh(error), nan=_NO_DENSITY)

    def stop(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.cost < len(v) * _GOOD**2 / 2:
            raise StopIteration

    # A sparse matrix keeps the work from BLAS, whose idle threads would spin on the sampler's cores, and
    # whose rounding, and with it the draws, would depend on their number.
    found = least_squares(
        errors, np.zeros(1 + skew.size), lambda x: csr_array(np.nan_to_num(jacobian)),
        ftol=0.1, max_nfev=rounds, callback=stop, tr_options={"atol": 1e-3, "btol": 1e-3},
    )  # fmt: skip
    return terms(found.x), np.sqrt(2 * found.cost / len(v))


def straightened(linear: Chart, noise: Flags, solves: int, cores: int) -> Chart | None:
    """A chart in which the posterior is all but normal, if that many `solves` find one.

    `noise` marks the items of z that scale the data's noise.
    """
    size, rng = linear.centre.size, np.random.default_rng(0)
    if size > _MOST_ITEMS or linear.factor.ndim == 1:
        return None
    count = max(_FEWEST_POINTS, int(_POINTS_PER_TERM * _used(size).sum()))
    if (rounds := min(solves // count, _MOST_ROUNDS)) < _FEWEST_ROUNDS:
        return None
    with np.errstate(all="ignore"):
        try:
            chart = replace(linear, factor=_ordered(linear.factor, noise))
            terms, error = _fitted(chart, rng.normal(0, _FITTED_SD, (count, size)), rounds, cores)
        except (np.linalg.LinAlgError, ValueError):
            return None
        if not error < _FAIR:
            return None
        chart, v = replace(chart, terms=terms), rng.normal(0, _TESTED_SD, (_TESTED_POINTS, size))
        return chart if np.std(chart.at(v, cores)[0] + (v**2).sum(axis=1) / 2) < _FAIR_TESTED else None
