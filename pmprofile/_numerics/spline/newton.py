"""Safeguarded Newton's method for one subject's spline coefficients."""

from typing import Any

import numpy as np

from pmprofile._native.kernels import copy, kernel, pointer
from pmprofile._numerics.spline.assembly import (
    Work,
    data_hessian,
    evaluate_data,
    evaluate_penalty,
    penalty_hessian,
)
from pmprofile._numerics.spline.banded import dot, factorise, substitute
from pmprofile._numerics.spline.layout import Form, Subject
from pmprofile._numerics.spline.ties import fold_hessian, fold_vector, impose, unfold
from pmprofile._types import Floats

SOLVED, NOT_FINITE, NO_CONVERGENCE, SINGULAR, OUTSIDE_DOMAIN, BLOW_UP = range(6)


@kernel
def _relative_size(form: Form, subject: Subject, work: Work, change: Floats) -> float:
    """The largest entry of the step, relative to the local size or the range of its state."""
    c, step, floor = pointer(work.c, 0), pointer(change, 0), pointer(subject.floor, 0)
    largest = 0.0
    for k in range(form.d):
        low = high = c[k]
        for i in range(k, subject.size, form.d):
            low, high = min(low, c[i]), max(high, c[i])
        peak = max(high, -low)
        spread = high - low + 1e-4 * peak
        for i in range(k, subject.size, form.d):
            scale = min(abs(c[i]) + floor[i] * peak, spread) + 1e-290
            if abs(step[i]) > largest * scale:
                largest = abs(step[i]) / scale
    return largest


@kernel
def _direction(form: Form, subject: Subject, work: Work, factor: Floats, change: Floats) -> float:
    """Write the step for the present gradient into `change`. Returns its relative size."""
    step, gradient = pointer(change, 0), pointer(work.gradient, 0)
    for i in range(subject.size):
        step[i] = -gradient[i]
    fold_vector(subject.ties, step, step, False)
    substitute(factor, subject.size, form.width, change)
    unfold(subject.ties, step, -1)
    return _relative_size(form, subject, work, change)


@kernel
def _rounding_level(form: Form, subject: Subject, work: Work, factor: Floats) -> float:
    """The decrease of F below which a step is rounding noise, as in a state that stays at zero."""
    energy = 0.0
    for i in range(subject.size):
        if factor[i, 0] != 1.0:
            energy += work.c[i] ** 2 / factor[i, 0]
    return 1e-29 * energy


@kernel
def minimise(
    form: Form, subject: Subject, work: Work, theta: Any, rows: Any, factor: Floats,
    alpha: float, tolerance: float, dynamics: bool, exact_end: bool, limit: int,
) -> tuple[int, float, float, int]:  # fmt: skip
    """Minimise F from `work.c`. Returns the status, the penalty, sum(g) and the iterations.

    Early steps are Gauss-Newton's. Each has its own factor: at a large lambda, a step with the last
    one's adds as much error as it removes. With `exact_end` the last step has the exact Hessian, which
    must be positive definite. On success `work.step` is that step, not yet taken, and `factor` and
    `work` belong to `work.c`.
    """
    size, ties = subject.size, subject.ties
    c, step, base = pointer(work.c, 0), pointer(work.step, 0), pointer(work.base, 0)
    gradient = pointer(work.gradient, 0)
    impose(ties, theta, c)
    value = decrease = last = np.inf
    earlier = -np.inf  # a step may rise to the value before last, which helps along curved valleys
    length, damping, impossible, exact = 1.0, 0.0, 0, False
    penalty = loss = 0.0
    for iteration in range(limit):
        penalty = evaluate_penalty(form, subject, work, theta, dynamics)
        loss, count = evaluate_data(form, subject, work, theta, rows, alpha) if alpha else (0.0, 0)
        trial = 0.5 * penalty + alpha * loss
        if iteration == 0:
            if not np.isfinite(trial):
                return NOT_FINITE, penalty, loss, iteration
        elif length > 0.0:
            slack = 1e-13 * (penalty + alpha * abs(loss))
            # Rounding in a stiff f can hide from F what a very short step gains.
            short = last * length < (1e-5 if length == 1.0 and not damping else 1e-7)
            better = short or trial <= max(value, earlier) - 1e-4 * length * decrease + slack
            if not better and not exact and iteration < 60 and trial < np.inf:
                # In a narrow curved valley, as of a stiff system, F rises on the way to its
                # minimum. Deuflhard's test asks instead whether the next step would be shorter.
                better = 0 < _direction(form, subject, work, factor, work.spare) < (1 - 0.6 * length) * last
            if not (np.isfinite(trial) and (count < impossible or (count == impossible and better))):
                if length * min(last, 1e6) > 1e-6 and length > 1e-8:
                    length *= 0.3
                else:  # go back, and take a new or a more cautious direction
                    damping = damping if exact else max(100 * damping, 1e-8)
                    length, exact = 0.0, False
                for i in range(size):
                    c[i] = base[i] + length * step[i]
                continue
            damping = 0.0 if damping < 1e-9 else damping * (0.03 if length == 1.0 else 1.0)
            exact = exact and length > 0.05
        earlier = value if 0 < iteration < 15 else trial
        value, impossible = trial, count

        wanted = exact
        while True:
            penalty_hessian(form, subject, work, theta, exact and dynamics, factor)
            if alpha:
                data_hessian(form, subject, work, alpha, exact, factor)
            fold_hessian(ties, factor, size, form.width, work.tied)
            if damping and not exact:
                for i in range(size):
                    factor[i, 0] += damping * abs(factor[i, 0])
            if factorise(factor, size, form.width):
                break
            if exact:
                exact = False
            elif damping > 1e6:
                return SINGULAR, penalty, loss, iteration
            else:
                damping = max(100 * damping, 1e-14)
        relative = _direction(form, subject, work, factor, work.step)
        decrease = -dot(gradient, step, size)
        if not np.isfinite(decrease):
            return NOT_FINITE, penalty, loss, iteration
        rate = relative / last if iteration and length == 1.0 and last > 0.0 else 1.0

        if wanted or not exact_end:
            stalled = exact and relative < 1e-5 and rate > 0.5
            if relative > tolerance and decrease < _rounding_level(form, subject, work, factor):
                stalled = True
            if (relative <= tolerance or stalled) and (exact or damping < 1e-7):
                status = SOLVED if exact or not exact_end else SINGULAR
                return status, penalty, loss, iteration + 1
        # Guess the size of the next step, and have the final Hessian ready if that will do.
        ending = relative * relative < tolerance
        exact = dynamics and (ending or (iteration > 0 and relative < 3e-3) or iteration > 15)
        exact = exact or (ending and exact_end)
        last, length = relative, 1.0
        copy(base, c, size)
        for i in range(size):
            c[i] += step[i]
    return NO_CONVERGENCE, penalty, loss, limit
