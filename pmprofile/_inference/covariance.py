"""The covariance of z, and the directions in which it has none."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.signal import fftconvolve

from pmprofile._inference.climb import correlation
from pmprofile._inference.ladder import Ladder
from pmprofile._numerics.native import Flags, Floats, Ints

KINDS = ("information", "sandwich", "newey-west")
_CREST = 1e-3


@dataclass(frozen=True, eq=False)
class Geometry:
    """How the data constrain z near the estimate."""

    determined: Floats  # columns: directions of about one standard error, which span all that is known
    flat: Floats  # columns: orthonormal directions, in units of `scale`, that the data leave open
    scale: Floats
    edge: Flags  # items that have run to a bound or to infinity
    unused: Flags  # items that never reach the likelihood
    heading: Floats  # the sign of the way to the edge


def geometry(ladder: Ladder, precision: Floats) -> Geometry:
    """`precision` is the Hessian of all terms other than the ODEs' series; the point has scores."""
    point, free, transformed = ladder.point, ladder.free, ladder.objective.coordinates.transformed
    own = np.abs(np.diag(point.hessian))
    unused = ~free | ((own == 0) & (point.gradient == 0))
    losses = any(series.is_loss for stage in point.stages for series in stage.problem.series)
    faint = own < 1e-3 * point.unit
    # With exact data a noise scale comes to rest on the solver's error, so its gradient points nowhere.
    heading = np.sign(point.z - ladder.origin if point.unit > 1 and not losses else -point.gradient)
    edge = ~unused & ((np.abs(point.bend) > 10 * own) | ((transformed | (point.bend != 0)) & faint))
    inside = ~unused & ~edge
    matrix, scale = correlation(point.hessian)
    values, reduced = np.linalg.eigh(matrix[np.ix_(inside, inside)])
    vectors = np.zeros((inside.size, values.size))
    vectors[inside] = reduced
    # Each datum's score is exactly blind to a direction that changes nothing, whereas the Hessian
    # has small errors there. But n scores span at most n - 1 directions, so both must agree.
    scores, directions = np.vstack(point.scores), vectors * scale[:, None]
    seen = ((scores @ directions) ** 2).sum(axis=0) / point.unit + np.abs(
        np.einsum("ik,ij,jk->k", directions, precision, directions, optimize=True)
    )
    flat = (np.abs(values) < 1e-9) | ((np.abs(values) < 1e-4) & (seen < 3e-8 * seen.max(initial=0)))
    determined = directions[:, ~flat] * np.sqrt(point.unit / np.abs(values[~flat]))
    return Geometry(determined, vectors[:, flat], scale, edge, unused, heading)


def _information(ladder: Ladder, directions: Floats) -> Floats:
    """The exact Hessian along `directions`, from differences of the exact gradient."""
    point, objective = ladder.point, replace(ladder.objective, tolerance=1e-9)
    curved = objective.coordinates.transformed | (point.bend != 0)
    centre = objective(point.z, point.stages, 0) if directions.shape[1] > 50 else None
    columns = []
    for direction in directions.T:
        step = min(
            0.02 if centre is None else 2e-3, 1e-3 / (np.abs(direction[curved]).max(initial=0) or 1e-9)
        )
        ahead = objective(point.z + step * direction, point.stages, 0)
        behind = centre or objective(point.z - step * direction, point.stages, 0)
        if not (ahead.finite and behind.finite):
            return np.full((directions.shape[1],) * 2, np.nan)
        columns.append(directions.T @ (ahead.gradient - behind.gradient) / (step if centre else 2 * step))
    return np.reshape(columns, (len(columns), len(columns))) / point.unit


def _crawl(ladder: Ladder, directions: Floats) -> None:
    """Finish without derivatives, which stall at the corners of a piecewise linear g."""
    point, size = ladder.point, directions.shape[1]
    found = minimize(
        lambda u: ladder.objective(point.z + directions @ u, point.stages, 0).value / point.unit,
        np.zeros(size),
        method="Nelder-Mead",
        options={"initial_simplex": np.vstack([np.zeros(size), np.eye(size)]), "xatol": 0.01, "fatol": 1e-3},
    )
    ladder.point = ladder.objective(point.z + directions @ found.x, point.stages, 2)


def polish(ladder: Ladder) -> tuple[Geometry, Floats, str]:
    """Finish with exact Newton steps. Returns the inverse information, and a doubt if there is one.

    Beside a curved ridge the Hessian changes fast: 0.01 standard errors off its crest, by some
    percent. So it is taken at `_CREST`, unless the gradient is too rough to get there.
    """
    objective, near = ladder.objective, False
    ladder.move(ladder.point.stages, _CREST, 3)
    for _ in range(12):
        point = ladder.point = objective(ladder.point.z, ladder.point.stages, 2)
        precision = objective.coordinates.rest(point.z, objective.target)[2]
        shape = geometry(ladder, precision)
        directions = shape.determined
        if any(
            stage.problem.piecewise_linear(own)
            for stage, own in zip(point.stages, point.solutions, strict=True)
        ):
            _crawl(ladder, directions)
            return shape, directions @ directions.T / point.unit, ""
        information = _information(ladder, directions)
        if not np.isfinite(information).all():
            return shape, np.full_like(point.hessian, np.nan), "the likelihood fails close to the estimate"
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        axes = directions @ vectors / np.sqrt(np.abs(values) + 1e-12)
        pull = axes.T @ point.gradient / point.unit
        inverse, size = axes @ axes.T / point.unit, np.linalg.norm(pull)
        if values.min(initial=1) <= 0:  # leave a saddle along the way down
            pull[0] += np.copysign(0.5, pull[0])
        moved = None
        for length in 0.25 ** np.arange(6 if size > 0.02 or values.min(initial=1) <= 0 else 1) / max(1, size):
            trial = objective(point.z - length * axes @ pull, point.stages, 2)
            if trial.value <= point.value:
                moved = ladder.point = trial
                break
        if size < 0.02 and values.min(initial=1) > 0:
            if size < _CREST or near or moved is None:
                return shape, inverse, ""
            near = True
        if moved is None:
            break
    if values.min(initial=1) <= 0:
        return shape, np.full_like(inverse, np.nan), "the estimate is not a maximum in every direction"
    return shape, inverse, "the optimiser did not converge"


def _bandwidth(sums: list[Floats]) -> float:
    """Andrews' (1991) choice for the Bartlett kernel, from a first-order autoregression."""
    now, before = np.vstack([own[1:] for own in sums]), np.vstack([own[:-1] for own in sums])
    size = (before**2).sum(axis=0)
    rho = np.clip((now * before).sum(axis=0)[size > 0] / size[size > 0], -0.97, 0.97)
    weights = ((1 + rho) / (1 - rho)) ** 2
    alpha = (weights * 4 * rho**2 / (1 - rho**2) ** 2).sum() / weights.sum() if rho.size else 0.0
    return max(1.0, 1.1447 * (alpha * len(now)) ** (1 / 3))


@dataclass(frozen=True, eq=False)
class Covariances:
    """What each kind of covariance is made from."""

    inverse: Floats  # of the observed information
    precision: Floats  # of the priors and any other terms of the model
    scores: Floats  # by row and z
    times: Floats
    groups: Ints  # rows of different subjects or ODEs are independent
    default: str
    flat: Floats  # with `scale`, as in `Geometry`
    scale: Floats

    def _long_run(self, lags: int | None) -> Floats:
        sums = []
        for group in np.unique(self.groups):
            own = self.groups == group
            distinct, index = np.unique(self.times[own], return_inverse=True)
            sums.append(np.zeros((distinct.size, self.scores.shape[1])))
            np.add.at(sums[-1], index, self.scores[own])
        width = _bandwidth(sums) if lags is None else lags + 1
        reach = min(int(np.ceil(width)) - 1, max(map(len, sums)))
        kernel = 1 - np.abs(np.arange(-reach, reach + 1))[:, None] / width
        smoothed = [fftconvolve(own, kernel, axes=0)[reach : reach + len(own)] for own in sums]
        meat = np.vstack(sums).T @ np.vstack(smoothed)
        return (meat + meat.T) / 2

    def matrix(self, kind: str | None = None, lags: int | None = None) -> Floats:
        kind = self.default if kind is None else kind
        if kind not in KINDS:
            raise ValueError(f"`cov` must be one of {KINDS}, not {kind!r}.")
        if lags is not None and (kind != "newey-west" or not isinstance(lags, int | np.integer) or lags < 0):
            raise ValueError("`lags` must be a whole number from 0 up, and goes with cov='newey-west'.")
        if kind == "information":
            return self.inverse
        meat = self.scores.T @ self.scores if kind == "sandwich" else self._long_run(lags)
        return self.inverse @ (meat + self.precision) @ self.inverse
