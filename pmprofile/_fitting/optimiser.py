"""Minimising an objective with SciPy's reflective trust-region method, in scales that need no tuning."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, logit

from pmprofile._likelihood.curvature import correlation
from pmprofile._likelihood.objective import Point, Stages
from pmprofile._types import Flags, Floats
from pmprofile._warnings import ignoring

type Function = Callable[[Floats, Stages], Point]

#: Scales are chosen anew, and progress is judged, after this many evaluations.
ROUND = 20
#: A box is this many steps of the usual length wide, and is searched to within this share of its ends.
_BOX_WIDTH, _BOX_MARGIN = 8.0, 1e-9
#: A value is far out towards its bound if its z has moved this far from the guess.
_FAR = 5.0
#: Eigenvalues of a correlation matrix below this are lost in the errors of the sensitivities.
_FLAT = 1e-9
#: A correction has this many times the damping of the step before, so it goes on by at most a quarter of it.
_DAMPING = 4.0


@dataclass(frozen=True, eq=False)
class Space:
    """Where an optimiser may go. `origin` is the first guess, and the flags mark items of z."""

    origin: Floats
    free: Flags
    transformed: Flags  # these have no unit
    boxed: Flags  # these are logits, and are searched between their bounds


def model_hessian(point: Point, origin: Floats) -> Floats:
    """The Hessian to step by.

    The curvature of a transform is added where it slows a variable that heads for its bound, so that
    the search ends. It is left out where the variable heads back, so that one which was driven to
    its bound at a small lambda does not seem to have converged there.
    """
    away = point.z - origin
    outward = np.abs(point.bend) * (point.gradient * away < 0)
    return point.hessian + np.diag(np.where(np.abs(away) > _FAR, outward, np.maximum(point.bend, 0)))


def distance(point: Point, space: Space) -> float:
    """The length of the Newton step in standard errors. Flat directions count for little."""
    matrix, scale = correlation(model_hessian(point, space.origin)[np.ix_(space.free, space.free)])
    values, vectors = np.linalg.eigh(matrix)
    pull = vectors.T @ (point.gradient[space.free] * scale)
    return float(np.sqrt((pull**2 / (np.abs(values) + _FLAT)).sum() / point.unit))


class _Round:
    """The objective around one point, as a least-squares problem in a step u.

    SciPy's method for bounds takes residuals. It uses only their sum of squares, its gradient and the
    Gauss-Newton matrix. So one large residual carries the value and the gradient, and residuals of
    zero carry a square root of the Hessian.
    """

    def __init__(self, function: Function, start: Point, space: Space) -> None:
        self.function, self.start, self.space = function, start.lean(), space
        self.best = self.latest = start
        self.used, self.last_step, self.offset = 0, 1.0, 1e3 * (abs(start.value) / start.unit + 100)
        with np.errstate(divide="ignore", over="ignore"):
            natural = 3 * np.sqrt(start.unit / np.abs(np.diag(start.hessian)))
        size = np.maximum.reduce([np.abs(start.z), 0.3 * np.abs(space.origin), np.minimum(natural, 1.0)])
        self.scale = np.where(space.transformed, 1.0, np.where(start.bend != 0, np.minimum(size, 1), size))[
            space.free
        ]
        self.boxed, self.share = space.boxed[space.free], expit(start.z[space.free])
        room = np.maximum(np.array([self.share, 1 - self.share]) - _BOX_MARGIN, _BOX_MARGIN / 10) * _BOX_WIDTH
        self.bounds = np.where(self.boxed, room * [[-1], [1]], [[-np.inf], [np.inf]])
        self._u = self._best_u = self._shift = np.zeros(self.scale.size)

    def _evaluate(self, u: Floats) -> Point:
        z = self.start.z.copy()
        share = np.clip(self.share + u / _BOX_WIDTH, _BOX_MARGIN / 2, 1 - _BOX_MARGIN / 2)
        z[self.space.free] = np.where(self.boxed, logit(share), z[self.space.free] + self.scale * u)
        point = self.function(z, self.best.stages)
        self.used += 1 if point.finite else 2  # a failed solve is a slow one
        return point

    def _correction(self, point: Point, u: Floats) -> Floats | None:
        """The way back to the floor of a curved valley, from a step that left it, if that promises a gain.

        It is a second step with more damping than the first, so that it moves only in the steep directions.
        """
        step, (slope, curvature) = u - self._best_u, self._parabola(self.best)
        inside = np.abs(self.bounds - u).min(axis=0) > np.abs(step) + _BOX_MARGIN**0.5
        damping = _DAMPING * np.linalg.norm((slope + curvature @ step)[inside]) / np.linalg.norm(step)
        (slope, curvature), move = self._parabola(point), np.zeros(u.size)
        matrix = curvature[np.ix_(inside, inside)] + (damping + _FLAT) * np.eye(inside.sum())
        move[inside] = -np.linalg.solve(matrix, slope[inside])
        move = np.clip(move, *(self.bounds - u) / 2)
        gain = -(slope @ move + move @ curvature @ move / 2) * self.start.unit
        is_short = np.linalg.norm(move) < np.linalg.norm(step)
        return move if is_short and point.value - gain < self.best.value else None

    def at(self, u: Floats) -> Point:
        """SciPy does not see the corrections: u goes on from wherever they lead."""
        if not np.array_equal(u, self._u):
            self._u, shift, self.latest = u.copy(), self._shift, self._evaluate(u + self._shift)
            is_worse = self.best.value <= self.latest.value < np.inf
            if is_worse and (move := self._correction(self.latest, u)) is not None:
                shift = shift + move
                self.latest = self._evaluate(u + shift)
            if self.latest.value < self.best.value:
                self.best, self.last_step = self.latest, float(np.linalg.norm(u - self._best_u))
                self._best_u, self._shift = self._u, shift
            self.latest = self.latest.lean()
        return self.latest

    def _root(self, point: Point) -> float:
        return float(np.sqrt(max(self.offset + 2 * (point.value - self.start.value) / self.start.unit, 1.0)))

    def residuals(self, u: Floats) -> Floats:
        return np.r_[self._root(self.at(u)), np.zeros(u.size)]

    def _parabola(self, point: Point) -> tuple[Floats, Floats]:
        """The gradient and the Hessian in u."""
        free = self.space.free
        z, gradient = point.z[free], point.gradient[free]
        hessian = model_hessian(point, self.space.origin)[np.ix_(free, free)]
        # In a box the logit's curvature is taken out again, also from the priors' part.
        straight = np.diag(point.hessian)[free] + point.bend[free] + gradient * np.tanh(z / 2)
        np.fill_diagonal(hessian, np.where(self.boxed, straight, np.diag(hessian)))
        slope = np.where(self.boxed, (2 + 2 * np.cosh(np.where(self.boxed, z, 0))) / _BOX_WIDTH, self.scale)
        return gradient * slope / self.start.unit, hessian * np.outer(slope, slope) / self.start.unit

    def jacobian(self, u: Floats) -> Floats:
        gradient, hessian = self._parabola(point := self.at(u))
        matrix, scale = correlation(hessian)
        values, vectors = np.linalg.eigh(matrix)
        root = np.sqrt(np.abs(values) + _FLAT / 100)[:, None] * vectors.T / scale
        return np.vstack([gradient / self._root(point), root * (np.diag(matrix) != 0)])


def minimise(
    function: Function, point: Point, space: Space, tolerance: float, limit: int,
    hopeless: Callable[[Point, Point], bool] = lambda before, after: False,
) -> tuple[Point, bool]:  # fmt: skip
    """Move the free items of z until the next step is under `tolerance` standard errors.

    Returns the best point, and whether it converged within `limit` evaluations. It gives up when
    `hopeless` says so of the points before and after a round.
    """
    used, radius = 0, 0.7
    while point.finite and space.free.any() and distance(point, space) >= tolerance:
        own = _Round(function, point, space)

        def stop(intermediate_result: object, own: _Round = own) -> None:
            if own._root(own.best) ** 2 < 0.9 * own.offset or distance(own.best, space) < tolerance:
                raise StopIteration

        overflow = suppress(ValueError, OverflowError, np.linalg.LinAlgError)  # in SciPy's subproblem
        with np.errstate(all="ignore"), ignoring(RuntimeWarning), overflow:
            least_squares(
                own.residuals, np.zeros(own.scale.size), own.jacobian, own.bounds, x_scale=radius,
                ftol=None, gtol=None, xtol=1e-13, max_nfev=1 + min(ROUND, limit - used), callback=stop,
            )  # fmt: skip
        before, point, used = own.start, own.best, used + own.used
        own.best = own.latest = (
            before  # SciPy's cycles of references keep the round until the next collection
        )
        radius = min(max(2 * own.last_step, 1e-3), 3.0)
        if (
            used >= limit
            or before.value - point.value <= tolerance**2 * point.unit
            or hopeless(before, point)
        ):
            return point, distance(point, space) < tolerance
    return point, point.finite
