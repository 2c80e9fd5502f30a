"""Safeguarded Newton's method for one subject's spline coefficients."""

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    copy,
    inlined,
    kernel,
    pointer,
)
from pmprofile._numerics.spline.assembly import (
    Work,
    data_hessian,
    evaluate_data,
    evaluate_penalty,
    expect_pull,
    penalty_hessian,
)
from pmprofile._numerics.spline.banded import dot, factorise, substitute
from pmprofile._numerics.spline.layout import Form, Subject
from pmprofile._numerics.spline.ties import fold_hessian, fold_vector, impose, unfold
from pmprofile._types import Floats

SOLVED, NOT_FINITE, NO_CONVERGENCE, SINGULAR, OUTSIDE_DOMAIN, BLOW_UP = range(6)

#: A state's range counts as at least this share of its peak, and its size as more than the second.
_LEAST_RANGE, _TINY = 1e-4, 1e-290
#: The share of F, and of c'Hc, that is rounding.
_ROUNDING_OF_VALUE, _ROUNDING_OF_ENERGY = 1e-13, 1e-29
#: Rounding in a stiff f can hide from F what so short a step gains: a full one, and one that was cut.
_SHORT_STEP, _SHORT_CUT = 1e-5, 1e-7
#: A step must gain this share of its predicted decrease (Armijo), or shorten the next by the second.
_ARMIJO, _DEUFLHARD = 1e-4, 0.6
#: For so many iterations F may rise to its value before last, and for the second Deuflhard's test counts.
_EARLY, _PATIENT = 15, 60
#: A rejected step is cut by the first factor, down to the second as its relative size or the third as its
#: length. After a cut to below the fourth, the exact Hessian is no guide.
_CUT, _LEAST_SIZE, _LEAST_LENGTH, _DEEP_CUT = 0.3, 1e-6, 1e-8, 0.05
#: Levenberg's damping starts from the first after a failed step, and the second after a failed factor.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-8, 1e-14
#: It is multiplied by these after a failure and after a full step.
_MORE_DAMPING, _LESS_DAMPING = 100, 0.03
#: It is dropped below the first, leaves a step trustworthy below the second, and is hopeless above the third.
_NO_DAMPING, _SLIGHT_DAMPING, _MOST_DAMPING = 1e-9, 1e-7, 1e6
#: Below this relative size of a step, the exact Hessian converges faster than Gauss-Newton's.
_NEAR = 3e-3
#: Up to this relative size of a step, the pull changes about linearly along it.
_LINEAR = 0.05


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
        spread = high - low + _LEAST_RANGE * peak
        for i in range(k, subject.size, form.d):
            scale = min(abs(c[i]) + floor[i] * peak, spread) + _TINY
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
    return _ROUNDING_OF_ENERGY * energy


@inlined
def _is_progress(
    form: Form, subject: Subject, work: Work, factor: Floats, excess: float, length: float, last: float,
    damping: float, patient: bool,
) -> bool:  # fmt: skip
    """Whether to accept a share `length` of a step of size `last`, which leaves F `excess` above its aim."""
    if excess <= 0 or last * length < (_SHORT_STEP if length == 1.0 and not damping else _SHORT_CUT):
        return True
    # In a narrow curved valley, as of a stiff system, F rises on the way to its minimum. Deuflhard's test
    # asks instead whether the next step would be shorter.
    return (
        patient and 0 < _direction(form, subject, work, factor, work.spare) < (1 - _DEUFLHARD * length) * last
    )


@kernel
def _after_trial(
    accepted: bool, length: float, last: float, damping: float, exact: bool
) -> tuple[float, float, bool]:
    """The next length, damping and kind of Hessian. A length of 0 goes back for a more cautious direction."""
    if accepted:
        damping = 0.0 if damping < _NO_DAMPING else damping * (_LESS_DAMPING if length == 1.0 else 1.0)
        return length, damping, exact and length > _DEEP_CUT
    if length * min(last, 1 / _LEAST_SIZE) > _LEAST_SIZE and length > _LEAST_LENGTH:
        return _CUT * length, damping, exact
    return 0.0, damping if exact else max(_MORE_DAMPING * damping, _FIRST_DAMPING), False


@inlined
def _factorise(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, factor: Floats, alpha: float,
    dynamics: bool, exact: bool, damping: float,
) -> tuple[bool, float]:  # fmt: skip
    """Factorise the first Hessian that is positive definite. Returns its kind, and its damping or inf."""
    while damping < np.inf:
        penalty_hessian(form, subject, work, theta, exact & dynamics, factor)
        if alpha:
            data_hessian(form, subject, work, alpha, exact, factor)
        fold_hessian(subject.ties, factor, subject.size, form.width, work.tied)
        if damping and not exact:
            for i in range(subject.size):
                factor[i, 0] += damping * abs(factor[i, 0])
        if factorise(factor, subject.size, form.width):
            break
        if not exact:
            damping = np.inf if damping > _MOST_DAMPING else max(_MORE_DAMPING * damping, _LEAST_DAMPING)
        exact = False
    return exact, damping


@inlined
def _has_converged(
    form: Form, subject: Subject, work: Work, factor: Floats, relative: float, tolerance: float,
    decrease: float, slowly: bool, trusted: bool,
) -> bool:  # fmt: skip
    """Whether the next step is `trusted`, and is within the tolerance or kept from shrinking by rounding."""
    short = relative <= tolerance or (slowly and relative < _SHORT_STEP)
    return trusted and (short or decrease < _rounding_level(form, subject, work, factor))


@kernel
def _wants_exact(relative: float, tolerance: float, iteration: int, dynamics: bool, exact_end: bool) -> bool:
    """Guess the size of the next step, and have the final Hessian ready if that will do."""
    if relative * relative < tolerance:
        return dynamics or exact_end
    return dynamics and ((iteration > 0 and relative < _NEAR) or iteration > _EARLY)


@kernel
def _move(c: FloatPointer, base: FloatPointer, length: float, step: FloatPointer, size: int) -> None:
    for i in range(size):
        c[i] = base[i] + length * step[i]


@inlined
def _objective(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, rows: FloatPointer, alpha: float,
    dynamics: bool,
) -> tuple[float, float, int]:  # fmt: skip
    """The penalty, sum(g), and the count of impossible data."""
    penalty = evaluate_penalty(form, subject, work, theta, dynamics)
    loss, count = evaluate_data(form, subject, work, theta, rows, alpha) if alpha else (0.0, 0)
    return penalty, loss, count


@kernel
def minimise(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, rows: FloatPointer, factor: Floats,
    alpha: float, tolerance: float, dynamics: bool, exact_end: bool, limit: int,
) -> tuple[int, float, float, int]:  # fmt: skip
    """Minimise F from `work.c`. Returns the status, the penalty, sum(g) and the iterations.

    Early steps are Gauss-Newton's. Each has its own factor: at a large lambda, a step with the last
    one's adds as much error as it removes. With `exact_end` the last step has the exact Hessian, which
    must be positive definite. On success `work.step` is that step, not yet taken, and `factor` and
    `work` belong to `work.c`.

    The exact Hessian has the pull w r times the curvature of f. A step leaves an error in r that a large
    lambda magnifies, so near the end the Hessian takes the pull that the step expected, as primal-dual
    methods do. Both agree at the minimum.
    """
    size, c, step, base = subject.size, pointer(work.c, 0), pointer(work.step, 0), pointer(work.base, 0)
    impose(subject.ties, theta, c)
    value = earlier = decrease = last = np.inf
    length, damping, impossible, exact, penalty, loss = 0.0, 0.0, 0, False, 0.0, 0.0
    expected = False
    for iteration in range(limit):
        penalty, loss, count = _objective(form, subject, work, theta, rows, alpha, dynamics)
        trial = 0.5 * penalty + alpha * loss
        accepted = np.isfinite(trial)
        if length:
            aim = max(value, earlier) - _ARMIJO * length * decrease
            excess = trial - aim - _ROUNDING_OF_VALUE * (penalty + alpha * abs(loss))
            patient = (not exact) & (iteration < _PATIENT)
            if accepted & (count == impossible):
                accepted = _is_progress(form, subject, work, factor, excess, length, last, damping, patient)
            accepted &= count <= impossible
            length, damping, exact = _after_trial(accepted, length, last, damping, exact)
            if not accepted:
                _move(c, base, length, step, size)
                continue
        elif not accepted:
            return NOT_FINITE, penalty, loss, iteration
        # A step may rise to the value before last, which helps along curved valleys.
        earlier = value if 0 < iteration < _EARLY else trial
        value, impossible, may_end = trial, count, exact | (not exact_end)
        copy(
            pointer(work.expected, 0),
            pointer(work.pull, 0),
            0 if expected & (length == 1) else work.pull.size,
        )
        exact, damping = _factorise(form, subject, work, theta, factor, alpha, dynamics, exact, damping)
        if damping == np.inf:
            return SINGULAR, penalty, loss, iteration
        relative = _direction(form, subject, work, factor, work.step)
        decrease = -dot(pointer(work.gradient, 0), step, size)
        if not np.isfinite(decrease):
            return NOT_FINITE, penalty, loss, iteration
        slowly = (length < 1.0) | (2 * relative > last)
        trusted = may_end & (exact | (damping < _SLIGHT_DAMPING))
        if _has_converged(
            form, subject, work, factor, relative, tolerance, decrease, exact & slowly, trusted
        ):
            return SOLVED if exact >= exact_end else SINGULAR, penalty, loss, iteration + 1
        exact, last, length = _wants_exact(relative, tolerance, iteration, dynamics, exact_end), relative, 1.0
        expected = exact & dynamics & exact_end & (relative < _LINEAR)
        if expected:
            expect_pull(form, subject, work)
        copy(base, c, size)
        _move(c, base, length, step, size)
    return NO_CONVERGENCE, penalty, loss, limit
