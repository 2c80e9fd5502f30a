"""Fitting the terms of a chart, which take the curve, funnel and skew out of a posterior.

In a perfect chart the log density of v is -|v|^2 / 2 plus a constant. The terms are fitted to that by
least squares at fixed points. A chart never changes the posterior, only how fast it is sampled; but a
poor one is slower than a linear one, so any doubt leads to None.
"""

from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from pmprofile._fitting.smooth import noise_items
from pmprofile._likelihood.objective import Objective
from pmprofile._numerics.native import Flags, Floats
from pmprofile._numerics.transport import MOST_SKEW
from pmprofile._posterior.chart import Chart
from pmprofile._posterior.density import density_of

#: There are about size^3 / 6 terms. Beyond this size, fitting them costs more than they save.
_MOST_ITEMS = 12
#: The points' sd, for fitting and for testing. Above 1, so that the tails count.
_FITTED_SD, _TESTED_SD = 1.2, 1.3
#: Root mean square errors of the log density: enough to stop at, and the most that is used, at the
#: fitted points and at new ones.
_GOOD, _FAIR, _FAIR_TESTED = 0.1, 0.16, 0.5
#: Tolerances of the inner solve. The loosest is used that keeps the log density and its gradient in v
#: this close at every tested point.
_TOLERANCES, _VALUE_ERROR, _GRADIENT_ERROR = (1e-4, 1e-5, 1e-6, 1e-7), 1e-3, 0.5


def _ordered(factor: Floats, noise: Flags) -> Floats:
    """A square root of the same covariance, with the axes that shape the others first.

    Those are the noise scales, and then the ridges from the longest down.
    """
    scale = np.linalg.norm(factor, axis=1)
    unit, result, count = factor / scale[:, None], np.zeros(factor.shape), noise.sum()
    covariance = unit @ unit.T
    result[:, :count] = np.linalg.solve(
        np.linalg.cholesky(covariance[np.ix_(noise, noise)]), covariance[noise]
    ).T
    precision = np.linalg.inv(covariance)[np.ix_(~noise, ~noise)]
    size = np.sqrt(np.diag(precision))
    values, vectors = np.linalg.eigh(precision / np.outer(size, size))
    result[~noise, count:] = vectors / np.sqrt(values) / size[:, None]
    return scale[:, None] * result


def _fitted(linear: Chart, rng: np.random.Generator, pool: Executor) -> tuple[Floats, float]:
    """The terms, and their error. The first unknown is the constant."""
    size = linear.centre.size
    k, i, j = np.indices((size, size + 1, size + 1))
    used = (j <= i) & (i <= k + 1)
    skew = (j > k)[used]
    v = rng.normal(0, _FITTED_SD, (max(120, 5 * skew.size // 2), size))
    wanted, jacobian = linear.at(np.zeros((1, size)))[0] - (v**2).sum(axis=1) / 2, np.empty(0)

    def terms(x: Floats) -> Floats:
        result = np.zeros(used.shape)
        result[used] = np.where(skew, MOST_SKEW * np.tanh(x[1:] / MOST_SKEW), x[1:])
        return result

    def errors(x: Floats) -> Floats:
        """Through asinh, as a point off a ridge can be wrong by thousands."""
        nonlocal jacobian
        values, _, on_terms = replace(linear, terms=terms(x)).at(v, pool)
        error, slopes = values + x[0] - wanted, np.where(skew, np.cosh(x[1:] / MOST_SKEW) ** -2, 1)
        jacobian = np.c_[np.ones(len(v)), on_terms[:, used] * slopes] / np.hypot(1, error)[:, None]
        return np.nan_to_num(np.arcsinh(error), nan=-10)

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.cost < len(v) * _GOOD**2 / 2:
            raise StopIteration

    # A sparse matrix keeps the work from BLAS, whose idle threads would spin on the sampler's cores,
    # and whose rounding, and with it the draws, would depend on their number.
    found = least_squares(
        errors, np.zeros(1 + skew.size), lambda x: csr_array(np.nan_to_num(jacobian)),
        ftol=0.1, max_nfev=10, callback=stop, tr_options={"atol": 1e-3, "btol": 1e-3},
    )  # fmt: skip
    return terms(found.x), np.sqrt(2 * found.cost / len(v))


def straightened(linear: Chart, objective: Objective, threads: int) -> Chart | None:
    """A chart in which the posterior is nearly normal, with the loosest solves that serve there."""
    if linear.factor.ndim == 1 or linear.centre.size > _MOST_ITEMS:
        return None
    rng, densities = np.random.default_rng(0), {t: density_of(objective.coordinates, t) for t in _TOLERANCES}
    with np.errstate(all="ignore"), ThreadPoolExecutor(threads) as pool:
        try:
            chart = replace(linear, factor=_ordered(linear.factor, noise_items(objective, linear.centre)))
            terms, error = _fitted(replace(chart, density=densities[1e-5]), rng, pool)
        except np.linalg.LinAlgError:
            return None
        if not error < _FAIR:
            return None
        chart, v = replace(chart, terms=terms), rng.normal(0, _TESTED_SD, (100, linear.centre.size))
        values, gradients, _ = chart.at(v, pool)
        if not np.std(values + (v**2).sum(axis=1) / 2) < _FAIR_TESTED:
            return None
        for density in densities.values():
            near, slopes, _ = replace(chart, density=density).at(v, pool)
            if abs(near - values).max() < _VALUE_ERROR and abs(slopes - gradients).max() < _GRADIENT_ERROR:
                return replace(chart, density=density)
    return chart
