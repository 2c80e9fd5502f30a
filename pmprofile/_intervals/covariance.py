"""The covariance of z, and the directions in which it has none."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.signal import fftconvolve

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.optimiser import Space, minimise
from pmprofile._likelihood.curvature import correlation
from pmprofile._likelihood.objective import Failure, Point, Stages
from pmprofile._types import Flags, Floats, Ints

KINDS = ("information", "sandwich", "newey-west")
#: Where times move, a curvature this many times the Gauss-Newton one is that of a corner.
_CORNER = 4.0
#: The most values to finish without derivatives, which takes a hundred evaluations for each.
_MOST_CRAWLED = 20
#: The most values whose Hessian takes central differences.
_MOST_CENTRAL = 50
#: The last step may be this many times as long as the objective's `closest`.
_NEAR = 7.0
#: The Hessian is measured at most this often, with so many evaluations between.
_MOST_MEASUREMENTS, _BETWEEN = 12, 8
#: It is steady if the last step changes its diagonal by less than this share. Where it is too dear to measure
#: that, the step must change no log by more than the second number.
_STEADY, _STEADY_LOG = 0.005, 0.015
#: A saddle is left by this many standard errors, and rounding may raise the value by the second number.
_OFF_SADDLE, _ROUNDING = 0.5, 1e-6
#: Where Newton's method does not settle, a point is a maximum if neither its steps nor probes this many
#: standard errors along each axis gain this much.
_PROBES, _NO_GAIN = (0.03, -0.03, 0.3, -0.3), 0.05
_RIDGE = (
    "The estimate lies on a sharply curved ridge of the likelihood, so its standard errors are rough. "
    "`pmp.profile` gives better intervals."
)


@dataclass(frozen=True, eq=False)
class Geometry:
    """How the data constrain z near the estimate."""

    determined: Floats  # columns: directions of about one standard error, which span all that is known
    flat: Floats  # columns: orthonormal directions, in units of `scale`, that the data leave open
    scale: Floats
    edge: Flags  # items that have run to a bound or to infinity
    unused: Flags  # items that never reach the likelihood
    heading: Floats  # the sign of the way to the edge


def geometry(climb: Climb, precision: Floats) -> Geometry:
    """`precision` is the Hessian of all terms other than the ODEs' series."""
    point, free, transformed = climb.point, climb.free, climb.objective.coordinates.transformed
    own = np.abs(np.diag(point.hessian))
    unused = ~free | ((own == 0) & (point.gradient == 0))
    losses = any(series.is_loss for stage in point.stages for series in stage.problem.rows.series)
    faint = own < 1e-3 * point.unit
    # With exact data a noise scale comes to rest on the solver's error, so its gradient points nowhere.
    heading = np.sign(point.z - climb.origin if point.unit > 1 and not losses else -point.gradient)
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
    # Nor is a direction determined if one standard error along it is wider than the bounds allow.
    widths = np.where(climb.space.boxed, 1 / (2 + 2 * np.cosh(np.clip(point.z, -99, 99))), 0.0)
    flat |= (np.abs(directions) * widths[:, None]).max(axis=0, initial=0) > np.sqrt(
        np.abs(values) / point.unit
    )
    determined = directions[:, ~flat] * np.sqrt(point.unit / np.abs(values[~flat]))
    return Geometry(determined, vectors[:, flat], scale, edge, unused, heading)


def _derivatives(climb: Climb, directions: Floats) -> tuple[Floats, Floats, Floats] | Failure:
    """In the coordinates of `directions`, from differences of the exact gradient: the gradient, the
    Hessian, and for each of its diagonal entries the gradient. Or else why there are none."""
    point, objective, stages = climb.point, climb.objective, [stage.precise() for stage in climb.point.stages]
    curved, size = objective.coordinates.transformed | (point.bend != 0), directions.shape[1]

    causes: list[str] = []

    def slope(move: Floats) -> Floats:
        there = objective(point.z + move, stages, 0)
        causes.extend([] if there.finite else [there.cause])
        return directions.T @ there.gradient / point.unit if there.finite else np.full(size, np.nan)

    reach = np.abs(directions[curved]).max(axis=0, initial=1e-9)
    steps, longest = (
        np.minimum(2e-3 if size > _MOST_CENTRAL or objective.is_dear else 0.02, 1e-3 / reach),
        np.minimum(0.5, 0.1 / reach),
    )
    # In a very stiff system the gradient is noisy, and only long steps see through that.
    close = [slope(1e-4 * i * directions @ steps) for i in range(1 if objective.is_dear else 4)]
    noise = np.linalg.norm(np.diff(close, 2, axis=0), axis=1).max(initial=0) / 6**0.5
    shortest, swamped = np.minimum(200 * noise, longest), (noise > 0.02 * longest).any()
    centre, hessian, third = close[0], np.zeros((size, size)), np.zeros((size, size))
    for k, direction in enumerate(directions.T):
        step = max(steps[k], shortest[k])
        if size > _MOST_CENTRAL or objective.is_dear:
            hessian[k] = (slope(step * direction) - centre) / step
            continue
        for _ in range(2):  # a straight step leaves a curved ridge, and overstates its curvature
            ahead, behind = slope(step * direction), slope(-step * direction)
            hessian[k], third[k] = (ahead - behind) / (2 * step), (ahead + behind - 2 * centre) / step**2
            turn = step * np.linalg.norm(third[k])
            swamped |= step == shortest[k] and turn > 0.3
            if step == shortest[k] or not turn > 0.05:
                break
            step = max(step * max(0.03 / turn, 0.01), shortest[k])
    if not np.isfinite(hessian).all():
        return Failure(
            "the likelihood fails close to the estimate" + "".join(f", since {c}" for c in causes[:1])
        )
    if swamped:
        return Failure("rounding errors swamp the gradient, as in a very stiff ODE")
    return centre, hessian, third


def _crawl(climb: Climb, directions: Floats) -> Point:
    """Finish by SciPy's Nelder-Mead, since methods with derivatives stall at corners.

    They stopped up to 0.4 standard errors short with Laplace noise, and 0.5 with a lag at a datum's time.
    """
    point, size = climb.point, directions.shape[1]
    found = minimize(
        lambda u: climb.objective(point.z + directions @ u, point.stages, 0).value / point.unit,
        np.zeros(size),
        method="Nelder-Mead",
        options={"initial_simplex": np.vstack([np.zeros(size), np.eye(size)]), "xatol": 0.01, "fatol": 1e-3},
    )
    return climb.objective(point.z + directions @ found.x, point.stages)


@dataclass(frozen=True, eq=False)
class Polished:
    climb: Climb
    geometry: Geometry
    inverse: Floats  # of the observed information
    doubt: str = ""  # why this is no maximum, if so
    note: str = ""


def _has_corners(climb: Climb) -> bool:
    """An estimated time makes one wherever it passes an observation or another event."""
    codes = [stage.problem.code for stage in climb.point.stages]
    return any(code.obstacle or code.dynamics.thresholds for code in codes)


def polish(climb: Climb) -> Polished:
    """The climb at its very top, with the information there.

    At a corner or on a sharp ridge the likelihood is no parabola, and the Gauss-Newton matrix stands in.
    """
    found = _by_newton(climb)
    if not (found.doubt and climb.at_top):
        return found
    directions, cornered, point = found.geometry.determined, _has_corners(climb), found.climb.point
    start = climb.point.value
    if cornered and 0 < directions.shape[1] <= _MOST_CRAWLED:
        point = _crawl(found.climb, directions)
        start = point.value
    probes = [
        climb.objective(point.z + step * own, point.stages, 0).value
        for own in directions.T
        for step in _PROBES
    ]
    if not (np.isfinite(probes).all() and start - min([point.value, *probes]) < _NO_GAIN * point.unit):
        return replace(found, climb=replace(found.climb, point=point))
    inverse = directions @ directions.T / point.unit
    return Polished(
        replace(found.climb, point=point), found.geometry, inverse, note="" if cornered else _RIDGE
    )


def _uphill(climb: Climb, axes: Floats, start: Floats) -> Point:
    """Go on along `axes`, in which the measured Hessian is the identity, from a `start` in them."""
    top, size = climb.point, axes.shape[1]

    def along(u: Floats, stages: Stages) -> Point:
        found = climb.objective(top.z + axes @ u, stages, 0)
        gradient = axes.T @ found.gradient if found.finite else found.gradient
        return Point(
            u, found.stages, found.value, "", gradient, top.unit * np.eye(size), np.zeros(size), top.unit
        )

    space = Space(np.zeros(size), np.ones(size, bool), np.ones(size, bool), np.zeros(size, bool))
    first = min(
        (along(own, top.stages) for own in np.unique([0 * start, start / 8, start], axis=0)),
        key=lambda own: own.value,
    )
    end = minimise(along, first, space, climb.objective.closest, _BETWEEN)[0]
    found = climb.objective(top.z + axes @ end.z, end.stages) if end.value < top.value else top
    return found if found.finite else top


def _corrected(climb: Climb, step: Floats) -> Point:
    """After Newton's last step, unless that loses."""
    point = climb.point
    found = climb.objective(point.z + step, point.stages)
    return found if found.value <= point.value + _ROUNDING * point.unit else point


def _by_newton(climb: Climb) -> Polished:
    """Finish with the exact Hessian.

    That of a curved ridge changes by a tenth within 1e-3 standard errors of its crest, so it is measured
    until Newton's step would leave it alone.
    """
    objective, unknown = climb.objective, np.full_like(climb.point.hessian, np.nan)
    if climb.at_top:
        precise = climb.evaluate([stage.precise() for stage in climb.point.stages])
        climb = replace(climb, point=precise) if precise.finite else climb
    for _ in range(_MOST_MEASUREMENTS):
        point = climb.point
        shape = geometry(climb, objective.coordinates.rest(point.z, objective.target)[2])
        directions = shape.determined
        if any(stage.problem.piecewise_linear for stage in point.stages):
            return Polished(
                replace(climb, point=_crawl(climb, directions)), shape, directions @ directions.T / point.unit
            )
        if isinstance(found := _derivatives(climb, directions), Failure):
            return Polished(climb, shape, unknown, found.reason)
        gradient, information, third = found
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        if climb.at_top and _has_corners(climb) and values.max(initial=0) > _CORNER:
            return Polished(climb, shape, unknown, "it stopped at a corner of the likelihood")
        axes = vectors / np.sqrt(np.abs(values) + 1e-12)
        pull, inverse = axes.T @ gradient, directions @ axes @ (directions @ axes).T / point.unit
        convex = values.min(initial=1) > 0
        if convex and np.linalg.norm(pull) < _NEAR * objective.closest:
            climb = replace(climb, point=_corrected(climb, -directions @ axes @ pull))
            logs = np.abs(climb.point.z - point.z)[objective.coordinates.transformed & objective.is_dear]
            steady = (np.abs(third @ axes @ pull) <= _STEADY * np.abs(np.diag(information))).all()
            if climb.point is point or (steady and (logs < _STEADY_LOG).all()):
                return Polished(climb, shape, inverse)
            continue
        start = -np.copysign(_OFF_SADDLE, pull) * (np.arange(pull.size) == 0) * (not convex)
        climb = replace(climb, point=_uphill(climb, directions @ axes, start))
        if climb.point is point:
            break
    if not convex:
        return Polished(climb, shape, unknown, "the estimate is not a maximum in every direction")
    return Polished(climb, shape, inverse, "the optimiser did not converge")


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

    def moves(self, transformed: Flags, count: int, rng: np.random.Generator) -> Floats:
        """Normal draws of z less its estimate.

        The normal says little of a log that is hardly determined, as of a noise near zero. So beyond a
        factor of e, a `transformed` item's variable grows only in proportion to the draw.
        """
        if not np.isfinite(matrix := self.matrix()).all():
            raise ValueError(
                "The fit has no standard errors to draw from: see its `notes`. Use `pmp.sample`."
            )
        matrix, scale = correlation(matrix)
        moves = rng.multivariate_normal(0 * scale, matrix, count, check_valid="ignore", method="eigh") / scale
        tamed = np.sign(moves) * (1 + np.log(np.maximum(np.abs(moves), 1)))
        return np.where(transformed & (np.abs(moves) > 1), tamed, moves)
