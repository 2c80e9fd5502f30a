"""Minimising an objective with SciPy's trust-region method, in scales that need no tuning."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize

from pmprofile._likelihood.objective import Point
from pmprofile._likelihood.stage import Stage
from pmprofile._numerics.native import Flags, Floats
from pmprofile._warnings import ignoring

type Function = Callable[[Floats, Sequence[Stage]], Point]


def correlation(hessian: Floats) -> tuple[Floats, Floats]:
    """The matrix with a unit diagonal, and the scales that give it. Zero rows stay zero."""
    size = np.sqrt(np.abs(np.diag(hessian)))
    scale = 1 / np.where(size > 1e-150, size, 1.0)
    return hessian * np.outer(scale, scale), scale


def distance(gradient: Floats, hessian: Floats) -> float:
    """The length of the Newton step in standard errors. Flat directions count for little."""
    matrix, scale = correlation(hessian)
    values, vectors = np.linalg.eigh(matrix)
    return float(np.sqrt(((vectors.T @ (gradient * scale)) ** 2 / (np.abs(values) + 1e-9)).sum()))


def model_hessian(point: Point, origin: Floats) -> Floats:
    """The Hessian to step by.

    The curvature of a transform is added where it slows a variable that heads for its bound, so that
    the search ends. It is left out where the variable heads back, so that one which was driven to
    its bound at a small lambda does not seem to have converged there.
    """
    away = point.z - origin
    outward = np.abs(point.bend) * (point.gradient * away < 0)
    return point.hessian + np.diag(np.where(np.abs(away) > 5, outward, np.maximum(point.bend, 0)))


def climb(
    function: Function, point: Point, free: Flags, origin: Floats, transformed: Flags,
    tolerance: float, limit: int,
) -> tuple[Point, bool]:  # fmt: skip
    """Move the `free` items of z until the next step is under `tolerance` standard errors.

    `origin` is the first guess. Returns the best point and whether it converged within `limit`
    evaluations.
    """
    best, pair, used = point, np.ix_(free, free), 0
    if not point.finite:
        return point, False

    def done() -> bool:
        return distance(best.gradient[free], model_hessian(best, origin)[pair]) < tolerance * best.unit**0.5

    while free.any() and not done():
        start = latest = checked = best
        with np.errstate(divide="ignore"):
            natural = 3 * np.sqrt(start.unit / np.abs(np.diag(start.hessian)))
        size = np.maximum.reduce([np.abs(start.z), 0.3 * np.abs(origin), np.minimum(natural, 1.0)])
        scale = np.where(
            transformed | (start.bend != 0), np.minimum(1.0, np.where(transformed, 1.0, size)), size
        )[free]

        def at(step: Floats, start: Point = start, scale: Floats = scale) -> Point:
            nonlocal best, latest, used
            z = start.z.copy()
            z[free] += scale * step
            if not np.array_equal(z, latest.z):
                latest = best if np.array_equal(z, best.z) else function(z, best.stages)
                used += (latest is not best) + 2 * (not latest.finite)  # a failed solve is a slow one
                best = latest if latest.value < best.value else best
            return latest

        def value(
            step: Floats, start: Point = start, scale: Floats = scale, at: Any = at
        ) -> tuple[float, Floats]:
            here = at(step)
            if not here.finite:
                return np.inf, np.zeros(step.size)
            return (here.value - start.value) / start.unit, here.gradient[free] * scale / start.unit

        def hessian(step: Floats, start: Point = start, scale: Floats = scale, at: Any = at) -> Floats:
            here = at(step)
            if not here.finite:
                return np.eye(step.size)
            matrix = model_hessian(here, origin)[pair] * np.outer(scale, scale) / start.unit
            diagonal = np.abs(np.diag(matrix))
            return matrix + np.diag(1e-11 * diagonal + 1e-12 * (diagonal == 0))

        def stop(intermediate_result: Any) -> None:
            nonlocal checked
            if used >= limit or (best is not checked and done()):
                raise StopIteration
            checked = best

        options = {
            "initial_trust_radius": 0.7,
            "max_trust_radius": 3 * max(1, free.sum() / 10) ** 0.5,
            "gtol": 0,
            "maxiter": 20,
        }
        overflow = suppress(ValueError, np.linalg.LinAlgError)  # in SciPy's subproblem
        with np.errstate(all="ignore"), ignoring(RuntimeWarning), overflow:
            minimize(
                value, np.zeros(scale.size), jac=True, hess=hessian, method="trust-exact",
                callback=stop, options=options,
            )  # fmt: skip
        if used >= limit or start.value - best.value <= 1e-2 * tolerance**2 * best.unit:
            return best, done()
    return best, True
