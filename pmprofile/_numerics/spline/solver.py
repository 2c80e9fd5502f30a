"""The compiled entry points: the inner solve for all subjects, and its implicit derivative.

At the solution dF/dc = 0, so with the exact Hessian H = d2F/dc2 and X = d2F/dc dtheta,

    dc/dtheta = -inv(H) X,

once the ties are substituted into both. `solve` saves the factor of H and X; `pull_back` then
turns a gradient in c into one in theta with a single band solve.
"""

from functools import cache

from pmprofile._native.kernels import (
    NODES,
    Address,
    Compiled,
    FloatPointer,
    IntPointer,
    by_reference,
    call,
    copy,
    export_kernel,
    fill,
    inlined,
    kernel,
    pointer,
    view,
)
from pmprofile._native.lanes import LANES, get, splat, total
from pmprofile._numerics.spline import assembly
from pmprofile._numerics.spline.assembly import Work, add_at_rows, at_rows
from pmprofile._numerics.spline.banded import add_scaled, dot, substitute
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
from pmprofile._numerics.spline.newton import OUTSIDE_DOMAIN, SOLVED
from pmprofile._numerics.spline.starts import (
    ALPHA,
    BENDS,
    COLD,
    DYNAMICS,
    EXACT,
    EXTRAS,
    GUARDED,
    ITERATIONS,
    N_CONTROLS,
    N_REPORT,
    NEAR,
    PENALTY,
    START,
    STATUS,
    WARM,
    predict,
    search,
)
from pmprofile._numerics.spline.ties import fold_cross, fold_vector, unfold
from pmprofile._numerics.structure import DOMAIN
from pmprofile._types import Floats

__all__ = [
    "COLD", "GUARDED", "ITERATIONS", "NEAR", "N_REPORT", "PENALTY", "STATUS", "WARM",
    "compiled_pull_back", "compiled_solve",
]  # fmt: skip

#: The spline is moved by these shares of each state's peak in turn, to see if it only dips out of the domain.
_SHIFTS = (0.02, -0.04, 0.0)


@kernel
def _outside_domain(form: Form, subject: Subject, work: Work, theta: FloatPointer) -> bool:
    """Whether the spline is further outside the domain of f than a dip below zero explains."""
    d, points = form.d, len(subject.basis) * len(form.nodes)
    x, flags = view(pointer(work.x, 0), (points, d, LANES)), pointer(work.pull, 0)
    for shift in _SHIFTS:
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


@inlined
def _differentiate(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, rows: FloatPointer, guide: FloatPointer,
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


@inlined
def _write_slopes(
    form: Form, subject: Subject, work: Work, factor: Floats, cross: Floats, joint: Floats,
    slopes: FloatPointer, n_unknowns: int,
) -> None:  # fmt: skip
    """Write dc/dtheta by slot, and if `joint` has room, take the coefficients' moves into its Hessian."""
    size, step = subject.size, pointer(work.step, 0)
    for slot in range(len(cross)):
        for i in range(size):
            step[i] = -cross[slot, i]
        substitute(factor, size, form.width, work.step)
        for other in range(len(joint) - 1):
            joint[slot, other] += dot(pointer(cross, other * cross.shape[1]), step, size)
        unfold(subject.ties, step, slot)
        copy(pointer(slopes, slot * n_unknowns), step, size)


def solve(
    plan: Address, ints: IntPointer, floats: FloatPointer, guide: FloatPointer, thetas: FloatPointer,
    all_rows: FloatPointer, coefs: FloatPointer, fitted: FloatPointer, reports: FloatPointer,
    saved: FloatPointer, extras: FloatPointer, scratch: FloatPointer,
) -> None:  # fmt: skip
    """Solve for every subject. `inner.InnerProblem.solve` describes the arrays."""
    form = by_reference(read_form(plan, NODES, ints))
    d, n_slots, n_unknowns = form.d, form.active.size, ints[N_UNKNOWNS]
    trusted, cursor = take(pointer(guide, N_CONTROLS + form.n_theta), (ints[N_SUBJECTS],))
    known_theta, cursor = take(cursor, (ints[N_SUBJECTS], form.n_theta))
    known, slopes = cursor, pointer(cursor, n_unknowns)
    for index in range(ints[N_SUBJECTS]):
        subject = by_reference(read_subject(ints, floats, index))
        size, work = subject.size, by_reference(assembly.carve(form, subject, scratch))
        theta, rows = pointer(work.theta, 0), pointer(all_rows, subject.row * form.n_row)
        for j in range(form.n_theta):
            theta[j] = thetas[index * form.n_theta + j] if guide[N_CONTROLS + j] else known_theta[index, j]
        factor, cross = read_saved(form, subject, saved)
        report, c = pointer(reports, index * N_REPORT), pointer(work.c, 0)

        copy(c, pointer(known, subject.start), size)
        if guide[START] != COLD:
            origin = pointer(known_theta, index * form.n_theta)
            predict(form, subject, work, origin, slopes, n_unknowns, guide[BENDS] != 0)
        search(form, subject, work, theta, rows, factor, guide, index, trusted[index], report)

        solved = report[STATUS] == SOLVED
        fitting = solved & (guide[DYNAMICS] != 0)
        n_joint = (n_slots + 1) * (guide[EXTRAS] > guide[EXACT])
        joint_at = n_slots * (n_unknowns + index * n_joint) if n_joint else 0
        joint = view(pointer(extras, joint_at), (n_joint, n_slots))
        if fitting:
            _differentiate(form, subject, work, theta, rows, guide, factor, cross, joint)
        add_scaled(c, 1.0 * solved, pointer(work.step, 0), size)
        copy(pointer(coefs, subject.start), c, size)
        if fitting and _outside_domain(form, subject, work, theta):
            report[STATUS] = OUTSIDE_DOMAIN
        for k in range(d):
            out = pointer(fitted, k * ints[N_ROWS] + subject.row)
            at_rows(form, subject, 0, subject.row_first.size, pointer(c, k), out, 1)
        if fitting and guide[EXTRAS]:
            _write_slopes(
                form, subject, work, factor, cross, joint, pointer(extras, subject.start), n_unknowns
            )


def pull_back(
    ints: IntPointer, floats: FloatPointer, saved: FloatPointer, on_coefs: FloatPointer,
    on_fitted: FloatPointer, on_theta: FloatPointer, scratch: FloatPointer,
) -> None:  # fmt: skip
    """Add to `on_theta` the gradient that reaches it through the coefficients and fitted values."""
    form = by_reference(read_form(0, NODES, ints))
    d, n_slots = form.d, form.active.size
    for index in range(ints[N_SUBJECTS]):
        subject = by_reference(read_subject(ints, floats, index))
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
def compiled_solve(order: int) -> Compiled:
    news = "Compiling the spline solver. This takes about 10 seconds, once: it is kept on disk."
    return export_kernel(solve, order, 1, 10, news)


@cache
def compiled_pull_back(order: int) -> Compiled:
    return export_kernel(pull_back, order, 0, 6)
