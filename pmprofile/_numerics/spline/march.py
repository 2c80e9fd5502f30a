"""A start for Newton's method that follows the ODE, for when no earlier spline is near.

It runs inside the compiled Op, where SciPy's solvers cannot be called. The scheme is the L-stable
Rosenbrock method ROS2, which keeps its order with an inexact Jacobian.
"""

from typing import Any

import numpy as np

from pmprofile._numerics.lanes import LANES
from pmprofile._numerics.native import Floats, call, kernel
from pmprofile._numerics.spline.layout import Form, Subject, take
from pmprofile._numerics.structure import RHS

_GAMMA = 1 - 0.5**0.5
_TOLERANCE = 2e-3


@kernel
def _decompose(matrix: Floats, pivots: Floats) -> None:
    d = len(matrix)
    for k in range(d):
        best = k
        for i in range(k + 1, d):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivots[k] = best
        for j in range(k, d):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for i in range(k + 1, d):
            matrix[i, k] /= matrix[k, k]
            for j in range(k + 1, d):
                matrix[i, j] -= matrix[i, k] * matrix[k, j]


@kernel
def _divide(matrix: Floats, pivots: Floats, vector: Floats) -> None:
    d = len(matrix)
    for k in range(d):
        best = int(pivots[k])
        vector[k], vector[best] = vector[best], vector[k]
        for i in range(k + 1, d):
            vector[i] -= matrix[i, k] * vector[k]
    for k in range(d - 1, -1, -1):
        for j in range(k + 1, d):
            vector[k] -= matrix[k, j] * vector[j]
        vector[k] /= matrix[k, k]


@kernel
def _rhs(
    form: Form, subject: Subject, theta: Any, interval: int, t: float,
    x: Floats, columns: Floats, out: Floats,
) -> None:  # fmt: skip
    """f at a time just inside an interval, on which the inputs are linear."""
    left, right = subject.breaks[interval], subject.breaks[interval + 1]
    t = min(max(t, left + 1e-6 * (right - left)), right - 1e-6 * (right - left))
    block, lane, last = interval // LANES, interval % LANES, len(form.nodes) - 1
    known = subject.columns
    fraction = (t - known[block, 0, 0, lane]) / (known[block, last, 0, lane] - known[block, 0, 0, lane])
    for j in range(len(columns)):
        start = known[block, 0, j, lane]
        columns[j, 0] = start + fraction * (known[block, last, j, lane] - start)
    call(form.function, (RHS, 1, x, columns, theta, x, out))


@kernel
def march(form: Form, subject: Subject, theta: Any, c: Floats, cursor: Any) -> bool:
    """Set each coefficient to the solution at its site, from `c[:d]`. False if it blows up."""
    d, ties = form.d, subject.ties
    x, cursor = take(cursor, (d, LANES))
    columns, cursor = take(cursor, (subject.columns.shape[2], LANES))
    out, cursor = take(cursor, (d + len(form.jacobian), LANES))
    matrix, cursor = take(cursor, (d, d))
    pivots, cursor = take(cursor, (d,))
    k1, cursor = take(cursor, (d,))
    k2, cursor = take(cursor, (d,))
    error, cursor = take(cursor, (d,))
    peak, cursor = take(cursor, (d,))
    for k in range(d):
        peak[k] = 0.0
    t, interval, tie = subject.breaks[0], 0, 0
    h = 1e-3 * (subject.breaks[1] - t)
    budget = 20_000 + 200 * subject.sites.size
    for j in range(1, subject.sites.size):
        y = j * d
        for k in range(d):
            c[y + k] = c[y - d + k]
        while tie < len(ties) and ties[tie, 0] < y + d:
            i, left, column = ties[tie, 0], ties[tie, 1], ties[tie, 2]
            c[i] = (c[left] if left >= 0 else 0.0) + (theta[column] if column >= 0 else 0.0)
            tie += 1
        while t < subject.sites[j]:
            while subject.breaks[interval + 1] <= t:
                interval += 1
            stop = min(subject.sites[j], subject.breaks[interval + 1])
            step = min(h, stop - t)
            budget -= 1
            if budget < 0 or not t + h > t:
                return False
            for k in range(d):
                x[k, 0] = c[y + k]
                for n in range(d):
                    matrix[k, n] = 1.0 if k == n else 0.0
            _rhs(form, subject, theta, interval, t, x, columns, out)
            for e in range(len(form.jacobian)):
                if np.isfinite(out[d + e, 0]):
                    matrix[form.jacobian[e, 0], form.jacobian[e, 1]] -= _GAMMA * step * out[d + e, 0]
            _decompose(matrix, pivots)
            for k in range(d):
                k1[k] = out[k, 0]
            _divide(matrix, pivots, k1)
            for k in range(d):
                x[k, 0] += step * k1[k]
            _rhs(form, subject, theta, interval, t + step, x, columns, out)
            for k in range(d):
                k2[k] = out[k, 0] - 2 * k1[k]
            _divide(matrix, pivots, k2)
            for k in range(d):
                error[k] = 0.5 * step * (k1[k] + k2[k])
                x[k, 0] += error[k]
            _divide(matrix, pivots, error)
            worst = 1e-2
            for k in range(d):
                if not abs(x[k, 0]) < 1e150:
                    worst = 1e4
                elif c[y + k] != 0.0:
                    scale = abs(c[y + k]) + abs(x[k, 0]) + 1e-4 * peak[k]
                    worst = max(worst, abs(error[k]) / (_TOLERANCE * scale))
            if worst <= 1.0:
                t = stop if step == stop - t else t + step
                for k in range(d):
                    c[y + k] = x[k, 0]
                    peak[k] = max(peak[k], abs(x[k, 0]))
            if worst > 1.0 or step == h:
                h = step * max(0.1, 0.8 / np.sqrt(worst))
    return True
