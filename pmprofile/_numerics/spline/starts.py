"""Where Newton's method starts for one subject, and which of its minima is kept."""

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    call,
    copy,
    fill,
    inlined,
    ints_at,
    kernel,
    location,
    pointer,
    record_at,
)
from pmprofile._numerics.plan import JOB, PLAN
from pmprofile._numerics.spline import assembly
from pmprofile._numerics.spline.assembly import Work
from pmprofile._numerics.spline.banded import add_scaled, dot
from pmprofile._numerics.spline.layout import (
    Form,
    Subject,
)
from pmprofile._numerics.spline.newton import BLOW_UP, NO_CONVERGENCE, SOLVED, minimise
from pmprofile._numerics.spline.ties import impose
from pmprofile._types import Floats

#: The head of the guide array. `inner.Controls` explains each; BENDS says if the guide has them.
ALPHA, TOLERANCE, START, DYNAMICS, EXACT, EXTRAS, BENDS, N_CONTROLS = range(8)
#: Where to start: from the ODE, from the guide's spline, or from the guide unless that ends badly.
#: NEAR fails where GUARDED would start again.
COLD, WARM, GUARDED, NEAR = range(4)
#: Columns of the report, which has a row for each subject.
STATUS, PENALTY, MISFIT, ITERATIONS, N_REPORT = range(5)
_JOB_WORDS = JOB.itemsize // 8
#: The tolerance, floor and most steps of a march that only gives a start.
_ROUGH_MARCH = 1e-4, 1e-6, 30_000
#: The most iterations from a start that has a fallback, and from any other.
_FEW_ITERATIONS, _MANY_ITERATIONS = 40, 300
#: A parameter that has changed by more than this factor is not followed on the log scale.
_FAR = 10
#: The data pull hard if the spline fits them better than the march by this much, for each or of their loss.
_HARD_PULL = 0.1
#: The data no longer hold a spline in place if its penalty is this many times their part of F.
_UNHELD = 100


@kernel
def predict(
    form: Form, subject: Subject, work: Work, origin: FloatPointer, slopes: FloatPointer, n_unknowns: int,
    curved: bool,
) -> None:  # fmt: skip
    """Move `work.c` from `origin` to `work.theta` along its Taylor series. See `inner.Bends`."""
    size, n_slots, u = subject.size, form.active.size, work.rest
    first, second = pointer(work.step, 0), pointer(work.base, 0)
    logged = pointer(slopes, n_slots * n_unknowns)
    term = n_slots + subject.start
    fill(first, size, 0.0)
    fill(second, size, 0.0)
    for i in range(n_slots):
        t, t0 = work.theta[form.active[i]], origin[form.active[i]]
        u[i] = t0 * np.log(t / t0) if curved and logged[i] and 1 / _FAR < t / t0 < _FAR else t - t0
        add_scaled(first, u[i], pointer(slopes, i * n_unknowns + subject.start), size)
        for j in range(i + 1 if curved else 0):
            add_scaled(second, u[i] * u[j], pointer(logged, term), size)
            term += n_unknowns
    add_scaled(pointer(work.c, 0), 1.0, first, size)
    if curved and dot(second, second, size) < dot(first, first, size):  # or else the series is no guide
        add_scaled(pointer(work.c, 0), 1.0, second, size)


@kernel
def _march(
    form: Form, subject: Subject, index: int, theta: FloatPointer, c: Floats, cursor: FloatPointer
) -> bool:
    """Set each coefficient to a rough solution at its site, from `c[:d]`. False if there is none."""
    plan, words = record_at(form.plan, PLAN), _JOB_WORDS
    fill(cursor, words, 0.0)
    job, numbers = record_at(location(cursor), JOB), ints_at(location(pointer(cursor, words)))
    numbers[0], numbers[1], numbers[2] = index, 0, subject.sites.size
    copy(pointer(theta, plan.initial_at - form.d - 1), c, form.d)  # for those that are left free
    job.count, job.subjects = 1, location(numbers)
    job.bounds, job.status = location(pointer(numbers, 1)), location(pointer(numbers, 3))
    job.theta, job.times, job.states = location(theta), location(subject.sites), location(c)
    job.tolerance, job.floor, job.limit = _ROUGH_MARCH
    call(plan.march, (form.plan, location(cursor)))
    return numbers[3] == 0


@kernel
def _attempt(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, rows: FloatPointer, factor: Floats,
    guide: FloatPointer, report: FloatPointer, limit: int,
) -> float:  # fmt: skip
    """Minimise from `work.c`, and report. Returns F, or inf if that fails."""
    status, penalty, loss, iterations = minimise(
        form, subject, work, theta, rows, factor, guide[ALPHA], guide[TOLERANCE],
        guide[DYNAMICS] != 0, guide[EXACT] != 0, limit,
    )  # fmt: skip
    report[STATUS], report[PENALTY], report[MISFIT] = status, penalty, loss
    report[ITERATIONS] += iterations
    return 0.5 * penalty + guide[ALPHA] * loss if status == SOLVED else np.inf


@inlined
def _afresh(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, rows: FloatPointer, factor: Floats,
    guide: FloatPointer, index: int, report: FloatPointer, lowest: float,
) -> bool:  # fmt: skip
    """Start from the march, and if need be from constants. Returns whether the march got through.

    `lowest` is F at `work.best`. The first values of the states are in `work.rest`.
    """
    size, d, c, origin = subject.size, form.d, pointer(work.c, 0), work.rest
    value, marched, limit = np.inf, -np.inf, np.int64(_MANY_ITERATIONS)
    copy(c, origin, d)
    exists = _march(form, subject, index, theta, work.c, pointer(origin, d))
    if exists:
        if guide[START] == COLD and guide[ALPHA] * guide[EXACT]:
            marched = assembly.evaluate_data(form, subject, work, theta, rows, guide[ALPHA])[0]
        value = _attempt(form, subject, work, theta, rows, factor, guide, report, limit)
    # If the data pull hard, the best spline may be far from the ODE's solution.
    gain, size_of_loss = marched - report[MISFIT], min(subject.row_first.size, abs(report[MISFIT]))
    if value == np.inf or gain > _HARD_PULL * size_of_loss:
        if value < lowest:
            lowest = value
            copy(pointer(work.best, 0), c, size)
        for i in range(size):
            c[i] = origin[i % d]
        value = _attempt(form, subject, work, theta, rows, factor, guide, report, limit)
    if lowest <= value and lowest < np.inf:
        copy(c, pointer(work.best, 0), size)
        _attempt(form, subject, work, theta, rows, factor, guide, report, limit)
    return exists


@inlined
def search(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, rows: FloatPointer, factor: Floats,
    guide: FloatPointer, index: int, trusted: float, report: FloatPointer,
) -> None:  # fmt: skip
    """Try the starts in turn and keep the best minimum. `work.c` comes as the guide's spline."""
    start, c, lowest = guide[START], pointer(work.c, 0), np.inf
    impose(subject.ties, theta, c)
    copy(work.rest, c, form.d)
    report[ITERATIONS] = report[MISFIT] = 0.0
    if start != COLD:
        limit = _MANY_ITERATIONS if start == WARM else _FEW_ITERATIONS
        lowest = _attempt(form, subject, work, theta, rows, factor, guide, report, limit)
        if start == WARM or (lowest < np.inf and report[PENALTY] <= trusted):
            return
        if start == NEAR:
            report[STATUS] = NO_CONVERGENCE
            return
        copy(pointer(work.best, 0), c, subject.size)
    if not _afresh(form, subject, work, theta, rows, factor, guide, index, report, lowest):
        # Where the ODE has no solution, a spline still exists. It only means something if the data,
        # and not the penalty, hold it in place.
        hold = _UNHELD * guide[ALPHA] * (subject.row_first.size + abs(report[MISFIT]))
        if report[STATUS] != SOLVED or report[PENALTY] > hold:
            report[STATUS] = BLOW_UP
