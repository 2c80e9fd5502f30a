"""The compiled entry points: the inner solve for all subjects, and its implicit derivative.

At the solution dF/dc = 0, so with the exact Hessian H = d2F/dc2 and X = d2F/dc dtheta,

    dc/dtheta = -inv(H) X,

once the ties are substituted into both. `solve` saves the factor of H and X; `pull_back` then
turns a gradient in c into one in theta with a single band solve.
"""

from functools import cache
from typing import Any

import numpy as np

from pmprofile._native.kernels import (
    NODES,
    call,
    copy,
    export_kernel,
    fill,
    inlined,
    ints_at,
    kernel,
    location,
    pointer,
    record_at,
    view,
)
from pmprofile._numerics.lanes import LANES, get, splat, total
from pmprofile._numerics.plan import JOB, PLAN
from pmprofile._numerics.spline import assembly
from pmprofile._numerics.spline.assembly import Work, add_at_rows, at_rows
from pmprofile._numerics.spline.banded import dot, substitute
from pmprofile._numerics.spline.layout import (
    N_ROWS,
    N_SUBJECTS,
    N_UNKNOWNS,
    Form,
    Subject,
    read_form,
    read_saved,
    read_subject,
    take,
)
from pmprofile._numerics.spline.newton import BLOW_UP, NO_CONVERGENCE, OUTSIDE_DOMAIN, SOLVED, minimise
from pmprofile._numerics.spline.ties import fold_cross, fold_vector, impose, unfold
from pmprofile._numerics.structure import DOMAIN
from pmprofile._types import Floats

#: The head of the guide array. `inner.Controls` explains each; BENDS says if the guide has them.
ALPHA, TOLERANCE, START, DYNAMICS, EXACT, EXTRAS, BENDS, N_CONTROLS = range(8)
#: Where to start: from the ODE, from the guide's spline, or from the guide unless that ends badly.
#: NEAR fails where GUARDED would start again.
COLD, WARM, GUARDED, NEAR = range(4)
#: Columns of the report, which has a row for each subject.
STATUS, PENALTY, MISFIT, ITERATIONS, N_REPORT = range(5)
_GUIDE, _MARCH, _FLAT, _BEST, _DONE = range(5)
_JOB_WORDS = JOB.itemsize // 8


@kernel
def _outside_domain(form: Form, subject: Subject, work: Work, theta: Any) -> bool:
    """Whether the spline is further outside the domain of f than a dip below zero explains."""
    d, points = form.d, len(subject.basis) * len(form.nodes)
    x, flags = view(pointer(work.x, 0), (points, d, LANES)), pointer(work.pull, 0)
    for shift in (0.02, -0.04, 0.0):
        call(form.function, (DOMAIN, points * LANES, x, subject.columns, theta, x, flags))
        lanes = splat(0.0)
        for point in range(points):
            lanes += get(flags, point * LANES)
        outside = total(lanes)
        if not outside:
            return False
        for k in range(d):
            peak = 0.0
            for i in range(k, subject.size, d):
                peak = max(peak, abs(work.c[i]))
            for point in range(points):
                for lane in range(LANES):
                    x[point, k, lane] += shift * peak
    return True


@kernel
def _add(target: Any, scale: float, source: Any, count: int) -> None:
    for i in range(count if scale else 0):
        target[i] += scale * source[i]


@kernel
def _predict(
    form: Form, subject: Subject, work: Work, origin: Any, slopes: Any, n_unknowns: int, curved: bool
) -> None:
    """Move `work.c` from `origin` to `work.theta` along its Taylor series. See `inner.Bends`."""
    size, n_slots, u = subject.size, form.active.size, work.rest
    first = pointer(work.step, 0)
    second = pointer(work.base, 0)
    logged = pointer(slopes, n_slots * n_unknowns)
    term = pointer(logged, n_slots + subject.start)
    fill(first, size, 0.0)
    fill(second, size, 0.0)
    for i in range(n_slots):
        t, t0 = work.theta[form.active[i]], origin[form.active[i]]
        u[i] = t0 * np.log(t / t0) if curved and logged[i] and 0.1 < t / t0 < 10 else t - t0
        _add(first, u[i], pointer(slopes, i * n_unknowns + subject.start), size)
        for j in range(i + 1 if curved else 0):
            _add(second, u[i] * u[j], term, size)
            term = pointer(term, n_unknowns)
    _add(pointer(work.c, 0), 1.0, first, size)
    if curved and dot(second, second, size) < dot(first, first, size):  # or else the series is no guide
        _add(pointer(work.c, 0), 1.0, second, size)


@kernel
def _march(form: Form, subject: Subject, index: int, theta: Any, c: Floats, cursor: Any) -> bool:
    """Set each coefficient to a rough solution at its site, from `c[:d]`. False if there is none."""
    plan, words = record_at(form.plan, PLAN), _JOB_WORDS
    fill(cursor, words, 0.0)
    job, numbers = record_at(location(cursor), JOB), ints_at(location(pointer(cursor, words)))
    numbers[0], numbers[1], numbers[2] = index, 0, subject.sites.size
    copy(pointer(theta, plan.initial_at - form.d - 1), c, form.d)  # for those that are left free
    job.count = 1
    job.subjects = location(numbers)
    job.bounds = location(numbers) + 8
    job.status = location(numbers) + 24
    job.theta, job.times, job.states = location(theta), location(subject.sites), location(c)
    job.tolerance, job.floor, job.limit = 1e-4, 1e-6, 30_000
    call(plan.march, (form.plan, location(cursor)))
    return numbers[3] == 0


@inlined
def _search(
    form: Form, subject: Subject, work: Work, theta: Any, rows: Any, factor: Floats,
    guide: Any, index: int, trusted: float, report: Any,
) -> None:  # fmt: skip
    """Try the starts in turn and keep the best minimum. `work.c` comes as the guide's spline."""
    alpha, start, size, d = guide[ALPHA], int(guide[START]), subject.size, form.d
    c, best = pointer(work.c, 0), pointer(work.best, 0)
    origin = pointer(work.rest, 0)
    impose(subject.ties, theta, c)
    copy(origin, c, d)
    attempt, lowest, blew_up = (_MARCH if start == COLD else _GUIDE), np.inf, False
    report[ITERATIONS] = 0
    while attempt != _DONE:
        if attempt == _BEST:
            copy(c, best, size)
        elif attempt != _GUIDE:
            copy(c, origin, d)
            if attempt == _MARCH and not _march(form, subject, index, theta, work.c, pointer(origin, d)):
                blew_up, attempt = True, _FLAT
            if attempt == _FLAT:
                for i in range(d, size):
                    c[i] = c[i - d]
        marched = -np.inf
        if attempt == _MARCH and start == COLD and alpha and guide[EXACT]:
            marched = assembly.evaluate_data(form, subject, work, theta, rows, alpha)[0]
        status, penalty, loss, iterations = minimise(
            form, subject, work, theta, rows, factor, alpha, guide[TOLERANCE],
            guide[DYNAMICS] != 0, guide[EXACT] != 0,
            40 if attempt == _GUIDE and start >= GUARDED else 300,
        )  # fmt: skip
        report[STATUS], report[PENALTY], report[MISFIT] = status, penalty, loss
        report[ITERATIONS] += iterations
        value = 0.5 * penalty + alpha * loss if status == SOLVED else np.inf
        if attempt == _BEST or start == WARM:
            break
        if attempt == _GUIDE:
            if status == SOLVED and penalty <= trusted:
                break
            if start == NEAR:
                report[STATUS] = NO_CONVERGENCE
                break
            attempt = _MARCH
        elif marched - loss > 0.1 * min(subject.row_first.size, abs(loss)):
            attempt = _FLAT  # the data pull hard, so the best spline may be far from the ODE's solution
        elif value < lowest:
            break
        elif attempt == _MARCH and status != SOLVED:
            attempt = _FLAT
        else:
            attempt = _BEST if lowest < np.inf else _DONE
        if value < lowest:
            lowest = value
            copy(best, c, size)
    # Where the ODE has no solution, a spline still exists. It only means something if the data,
    # and not the penalty, hold it in place.
    hold = 100 * alpha * (subject.row_first.size + abs(report[MISFIT]))
    if blew_up and (report[STATUS] != SOLVED or report[PENALTY] > hold):
        report[STATUS] = BLOW_UP


@inlined
def _differentiate(
    form: Form, subject: Subject, work: Work, theta: Any, rows: Any, guide: Any,
    factor: Floats, cross: Floats, joint: Floats,
) -> None:  # fmt: skip
    """Write X with the ties substituted, and the derivatives of F in theta if `joint` has room."""
    alpha, exact, ties = guide[ALPHA], guide[EXACT] != 0, subject.ties
    assembly.penalty_cross(form, subject, work, theta, exact, cross)
    if alpha:
        assembly.data_cross(form, subject, work, theta, rows, alpha, pointer(guide, N_CONTROLS), cross)
    if len(joint):
        assembly.penalty_in_theta(form, subject, work, joint)
        gradient = pointer(joint, (len(joint) - 1) * len(cross))
        fold_vector(ties, pointer(work.gradient, 0), gradient, True)
    fold_cross(ties, work.tied, subject.size, form.width, cross, joint)


def solve(
    plan: int, ints: Any, floats: Any, guide: Any, thetas: Any, all_rows: Any,
    coefs: Any, fitted: Any, reports: Any, saved: Any, extras: Any, scratch: Any,
) -> None:  # fmt: skip
    """Solve for every subject. `inner.InnerProblem.solve` describes the arrays."""
    form = read_form(plan, NODES, ints)
    d, n_slots, n_unknowns = form.d, form.active.size, ints[N_UNKNOWNS]
    trusted, cursor = take(pointer(guide, N_CONTROLS + form.n_theta), (ints[N_SUBJECTS],))
    known_theta, cursor = take(cursor, (ints[N_SUBJECTS], form.n_theta))
    known, slopes = cursor, pointer(cursor, n_unknowns)
    for index in range(ints[N_SUBJECTS]):
        subject = read_subject(ints, floats, index)
        size, work = subject.size, assembly.carve(form, subject, scratch)
        theta, rows = pointer(work.theta, 0), pointer(all_rows, subject.row * form.n_row)
        for j in range(form.n_theta):
            theta[j] = thetas[index * form.n_theta + j] if guide[N_CONTROLS + j] else known_theta[index, j]
        factor, cross = read_saved(form, subject, saved)
        report, c = pointer(reports, index * N_REPORT), pointer(work.c, 0)

        copy(c, pointer(known, subject.start), size)
        if guide[START] != COLD:
            origin = pointer(known_theta, index * form.n_theta)
            _predict(form, subject, work, origin, slopes, n_unknowns, guide[BENDS] != 0)
        _search(form, subject, work, theta, rows, factor, guide, index, trusted[index], report)

        if report[STATUS] == SOLVED:
            if guide[DYNAMICS]:
                n_joint = n_slots + 1 if guide[EXTRAS] and not guide[EXACT] else 0
                start = n_slots * (n_unknowns + index * (n_slots + 1))
                joint = view(pointer(extras, start), (n_joint, n_slots))
                _differentiate(form, subject, work, theta, rows, guide, factor, cross, joint)
            for i in range(size):
                c[i] += work.step[i]
        copy(pointer(coefs, subject.start), c, size)
        if report[STATUS] == SOLVED and guide[DYNAMICS] and _outside_domain(form, subject, work, theta):
            report[STATUS] = OUTSIDE_DOMAIN
        for k in range(d):
            out = pointer(fitted, k * ints[N_ROWS] + subject.row)
            at_rows(form, subject, 0, subject.row_first.size, pointer(c, k), out, 1)

        if guide[EXTRAS] and guide[DYNAMICS] and report[STATUS] in (SOLVED, OUTSIDE_DOMAIN):
            step = pointer(work.step, 0)
            for slot in range(n_slots):
                for i in range(size):
                    step[i] = -cross[slot, i]
                substitute(factor, size, form.width, work.step)
                if not guide[EXACT]:
                    joint = pointer(extras, n_slots * (n_unknowns + index * (n_slots + 1) + slot))
                    for other in range(n_slots):
                        joint[other] += dot(pointer(cross, other * cross.shape[1]), step, size)
                unfold(subject.ties, step, slot)
                copy(pointer(extras, slot * n_unknowns + subject.start), step, size)


def pull_back(
    ints: Any, floats: Any, saved: Any, on_coefs: Any, on_fitted: Any, on_theta: Any, scratch: Any
) -> None:
    """Add to `on_theta` the gradient that reaches it through the coefficients and fitted values."""
    form = read_form(0, NODES, ints)
    d, n_slots = form.d, form.active.size
    for index in range(ints[N_SUBJECTS]):
        subject = read_subject(ints, floats, index)
        factor, cross = read_saved(form, subject, saved)
        vector, by_slot = take(scratch, (subject.size + form.stride,))
        adjoint = pointer(vector, 0)
        copy(adjoint, pointer(on_coefs, subject.start), subject.size)
        for k in range(d):
            given = pointer(on_fitted, k * ints[N_ROWS] + subject.row)
            add_at_rows(form, subject, 0, subject.row_first.size, pointer(adjoint, k), given, 1, 1.0)
        fill(by_slot, n_slots, 0.0)
        fold_vector(subject.ties, adjoint, by_slot, True)
        substitute(factor, subject.size, form.width, vector)
        for slot in range(n_slots):
            change = dot(pointer(cross, slot * cross.shape[1]), adjoint, subject.size)
            on_theta[index * form.n_theta + form.active[slot]] += by_slot[slot] - change


@cache
def compiled_solve(order: int) -> Any:
    news = "Compiling the spline solver. This takes up to a minute, once: it is kept on disk."
    return export_kernel(solve, order, 1, 10, news)


@cache
def compiled_pull_back(order: int) -> Any:
    return export_kernel(pull_back, order, 0, 6)
