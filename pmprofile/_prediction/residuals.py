"""Each datum's own predictive distribution: its mean, its quantiles, and where the datum lies in it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, ndtri_exp

from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.simulation import inputs_at, observed_series
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.laws import Law
from pmprofile._model.problem.rows import Rows, Series
from pmprofile._types import Floats, Ints

#: States that are random are integrated over at these numbers of standard deviations, with these weights.
_NODES = np.linspace(-5, 5, 61)
_LOG_WEIGHTS = -(_NODES**2) / 2 - logsumexp(-(_NODES**2) / 2)
#: Slopes in the states are read over this share of their standard deviations.
_STEP = 1e-5
#: A quantile is bracketed by doubling, and then found to a billionth of its bracket.
_MOST_DOUBLINGS, _HALVINGS = 200, 30
#: A distribution for which PyMC has no CDF is stood in for by this many draws.
_DRAWS = 1000
#: Rows are taken this many at a time, which bounds the memory.
_BATCH = 2000


@dataclass(frozen=True, eq=False)
class Predictive:
    """For some rows, a mixture of one law. `inputs` are by part and row, and `weights` are their logs."""

    law: Law
    inputs: Floats
    weights: Floats

    def mean(self) -> Floats:
        weights = np.exp(self.weights)
        return np.where(weights > 0, weights * self.law.mean(self.inputs), 0).sum(axis=0) + 0 * weights[0]

    def _logcdf(self, y: Floats) -> Floats:
        parts = np.where(self.weights > -np.inf, self.law.logcdf(self.inputs, y), 0)
        return np.minimum(logsumexp(self.weights + parts, axis=0), 0)

    def _draws(self) -> Floats:
        levels, edges = (np.arange(_DRAWS) + 0.5) / _DRAWS, np.cumsum(np.exp(self.weights[:-1]), axis=0)
        parts = (levels[:, None, None] > edges).sum(axis=1)
        return self.law.draw(self.inputs[parts, np.arange(parts.shape[1])], np.random.default_rng(0))

    def residuals(self, y: Floats, uniforms: Floats) -> Floats:
        """Where the distribution has a step at y, the `uniforms` say where in that step it is taken."""
        if not self.law.has_cdf:
            draws = self._draws()
            return ndtri(((draws < y).sum(axis=0) + uniforms * (1 + (draws == y).sum(axis=0))) / (_DRAWS + 1))
        below = self._logcdf(y - 1 if self.law.is_discrete else np.nextafter(y, -np.inf))
        above = self._logcdf(y)
        share = (1 - uniforms) * np.expm1(np.minimum(np.nan_to_num(below - above), 0))
        return ndtri_exp(above + np.log1p(share))

    def quantile(self, level: float, near: Floats) -> Floats:
        if not self.law.has_cdf:
            return np.quantile(self._draws(), level, axis=0)
        width = np.abs(near) + np.abs(near).mean() + (not near.any())
        low, high, goal = near - width, near + width, np.log(level)
        for _ in range(_MOST_DOUBLINGS):
            too_high, too_low = self._logcdf(low) >= goal, self._logcdf(high) < goal
            if not (too_high | too_low).any():
                break
            low, high = low - too_high * (high - low), high + too_low * (high - low)
        for _ in range(_HALVINGS):
            above = self._logcdf(middle := (low + high) / 2) >= goal
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return (np.floor(high) if self.law.is_discrete else high) + 0 * self._logcdf(high)


@dataclass(frozen=True, eq=False)
class _Normal(Predictive):
    """A normal or log-normal law. Its mean is itself normal, and so has been taken into its scale."""

    def residuals(self, y: Floats, uniforms: Floats) -> Floats:
        centre, scale = self.inputs[0, :, self.law.location], self.inputs[0, :, self.law.scale]
        return ((np.log(y) if self.law.is_log_normal else y) - centre) / scale

    def quantile(self, level: float, near: Floats) -> Floats:
        value = self.inputs[0, :, self.law.location] + ndtri(level) * self.inputs[0, :, self.law.scale]
        return np.exp(value) if self.law.is_log_normal else value


def _predictive(own: Arguments, series: Series, law: Law, x: Floats, spread: Floats | None) -> Predictive:
    """From the states' mean and covariance at the series' rows."""

    def inputs(states: Floats) -> Floats:
        return inputs_at(own.problem, series, law, states, own.rows, own.theta)

    plain, ones = inputs(x[None]), np.zeros((1, len(x)))
    if spread is None:
        return (_Normal if law.is_normal else Predictive)(law, plain, ones)
    # The states count only along the direction in which they move the law's first argument.
    steps = _STEP * np.sqrt(np.abs(np.einsum("nii->in", spread)))
    changes = inputs(x + steps[..., None] * np.eye(x.shape[1])[:, None]) - plain
    first = law.location if law.is_normal else int(np.argmax(np.nan_to_num(changes).any(axis=(0, 1))))
    slopes = (changes[..., first] / np.where(steps > 0, steps, 1)).T
    along = np.einsum("nij,nj->ni", spread, slopes)
    size = np.sqrt(np.abs((along * slopes).sum(axis=1)))
    if law.is_normal:
        plain[0, :, law.scale] = np.hypot(plain[0, :, law.scale], size)
        return _Normal(law, plain, ones)
    parts = inputs(x + _NODES[:, None, None] * along / np.where(size > 0, size, 1)[:, None])
    valid = ~np.isnan(parts).any(axis=-1)
    if law.has_cdf:  # PyMC gives -inf for arguments that are out of range
        valid &= law.logcdf(parts, np.array(np.finfo(np.float32).max)) > -np.inf
    weights = np.where(valid, _LOG_WEIGHTS[:, None], -np.inf)
    return Predictive(law, parts, weights - logsumexp(weights, axis=0))


def _in_batches(stage: Likelihood, own: Arguments) -> Iterator[tuple[Ints, Predictive]]:
    means, spreads = stage.forecasts(own)
    for series, law in observed_series(own.problem):
        for rows in np.array_split(series.positions, 1 + series.positions.size // _BATCH):
            if law.has_cdf or law.can_draw:
                spread = None if spreads is None else spreads[rows]
                yield rows, _predictive(own, replace(series, positions=rows), law, means[rows], spread)


def _uniforms(count: int) -> Floats:
    return np.random.default_rng(0).uniform(ndtr(-_NODES[-1]), 1, count)


def quantile_residuals(stage: Likelihood, own: Arguments) -> Floats:
    """By row (Dunn and Smyth 1996). Those of counts and censored data are randomised, with a fixed seed."""
    y, result = own.rows[:, own.problem.rows.y_column], np.full(len(own.rows), np.nan)
    uniforms = _uniforms(y.size)
    with np.errstate(all="ignore"):
        for rows, predictive in _in_batches(stage, own):
            result[rows] = predictive.residuals(y[rows], uniforms[rows])
    return result


def predicted(stage: Likelihood, own: Arguments, levels: tuple[float, ...] = ()) -> Floats:
    """The mean and then each of these quantiles, by row. A `Loss` gets NaN."""
    y, result = own.rows[:, own.problem.rows.y_column], np.full((1 + len(levels), len(own.rows)), np.nan)
    with np.errstate(all="ignore"):
        for rows, predictive in _in_batches(stage, own):
            result[:, rows] = [predictive.mean(), *(predictive.quantile(level, y[rows]) for level in levels)]
    return result


def npde(layout: Rows, y: Floats, simulated: Floats) -> Floats:
    """Normalised prediction distribution errors (Brendel and others 2006), from data by draw and row.

    Each subject's data, real and simulated, are made uncorrelated in the order of time, and then ranked.
    """
    result, uniforms = np.full(y.size, np.nan), _uniforms(y.size)
    for first, end in pairwise(layout.row_bounds):
        rows = first + np.argsort(layout.times[first:end], kind="stable")
        rows = rows[~np.isnan(simulated[:, rows]).all(axis=0)]
        draws = simulated[:, rows][np.isfinite(simulated[:, rows]).all(axis=1)]
        if rows.size and len(draws) > rows.size:
            both = (np.vstack([y[rows], draws]) - draws.mean(axis=0)) / np.where(
                draws.std(axis=0), draws.std(axis=0), 1
            )
            # A datum that is censored in every draw has no variance.
            root = np.linalg.cholesky(both[1:].T @ both[1:] / len(draws) + _STEP**2 * np.eye(rows.size))
            real, *others = np.linalg.solve(root, both.T).T
            ties = np.isclose(others, real, rtol=0, atol=_STEP**2)
            ranks = ((np.array(others) < real) & ~ties).sum(axis=0) + uniforms[rows] * (1 + ties.sum(axis=0))
            result[rows] = ndtri(ranks / (len(draws) + 1))
    return result
