"""Each subject's integral over paths, on a mesh that halving no longer changes."""

import math
from functools import cache

import numpy as np

from pmprofile._native.kernels import (
    Address,
    Compiled,
    FloatPointer,
    Record,
    call,
    export_function,
    floats_at,
    ints_at,
    kernel,
    location,
    pointer,
    record_at,
)
from pmprofile._numerics.noise.dense import add, add_times, assign, cholesky, clear, dot
from pmprofile._numerics.noise.filtering import run_filter
from pmprofile._numerics.noise.gradient import differentiate
from pmprofile._numerics.noise.intervals import is_jump, rise
from pmprofile._numerics.noise.layout import (
    ALLOWED,
    DATUM,
    DONE,
    END_SUBJECT,
    FIRST_SUBJECT,
    FITTED,
    HALVES,
    LENGTH,
    LIMIT,
    MESHES,
    NO_MEMORY,
    NO_MODE,
    NODE,
    PATHS,
    PER_ENTRY,
    PER_FIT,
    REPORT,
    START,
    TOO_FINE,
    WEIGHTS,
    WORK,
)
from pmprofile._numerics.noise.mode import find_mode
from pmprofile._numerics.noise.system import solve
from pmprofile._numerics.noise.work import (
    A,
    B,
    block_at,
    cell_at,
    close,
    data_at,
    datum,
    entry_at,
    opened,
    part,
    reserve,
    row_at,
    table,
    turn_to,
)

#: Far from any fit, the error that is allowed grows by this share of F.
_RELATIVE = 1e-6
#: The error falls 64-fold with each halving, so a mesh that these many do not settle never will.
_MOST_HALVINGS = 9


@kernel
def _write_half(work: Record, old: FloatPointer, new: FloatPointer, half: int) -> None:
    """One half's slopes, noise and their multipliers, from the polynomials through the whole interval's."""
    d, m, multipliers = work.d, work.m, work.duals + work.d
    clear(pointer(new, d), work.width - d)
    for j in range(3):
        for k in range(3):
            share, ratio = HALVES[3 * half + j, k], WEIGHTS[j] / WEIGHTS[k]
            for i in range(d):
                new[(1 + j) * d + i] += share / 2 * old[(1 + k) * d + i]
                new[multipliers + j * d + i] += share * ratio * old[multipliers + k * d + i]
            for i in range(m):
                new[work.noise + j * m + i] += share * math.sqrt(ratio / 2) * old[work.noise + k * m + i]


@kernel
def _halve(coarse: Record, fine: Record) -> bool:
    """Put the coarse path on a mesh with twice the intervals."""
    if not reserve(fine, 2 * coarse.count):
        return False
    fine.count, d = -1, coarse.d
    for n in range(coarse.count + 1):
        entry, old = entry_at(coarse, n), block_at(coarse, coarse.path, n)
        pieces = 1 if n == coarse.count or is_jump(coarse, cell_at(coarse, n)) else 2
        for half in range(pieces):
            fine.count += 1
            own, new = entry_at(fine, fine.count), block_at(fine, fine.path, fine.count)
            own[NODE], own[LENGTH] = entry[NODE], entry[LENGTH] / pieces
            own[START] = entry[START] + half * own[LENGTH]
            assign(new, old, 1.0, fine.width)
            for i in range(d * half):
                new[i] += rise(pointer(new, -fine.width), d, i)
            if pieces == 2:
                _write_half(fine, old, new, half)
    return True


@kernel
def _change(coarse: Record, fine: Record) -> float:
    """What halving has changed: F, the determinant, and the states at the data. These cannot cancel."""
    d, apart, weighed, other, moved = coarse.d, part(fine, A), part(fine, B), 0, 0.0
    for n in range(coarse.count + 1):
        for i in range(d):
            apart[i] = block_at(coarse, coarse.path, n)[i] - block_at(fine, fine.path, other)[i]
        clear(weighed, d)
        add_times(weighed, pointer(cell_at(coarse, n), coarse.curvature), apart, d, d)
        moved += dot(weighed, apart, d)
        other += 1 if n == coarse.count or is_jump(coarse, cell_at(coarse, n)) else 2
    return abs(coarse.misfit - fine.misfit) + abs(coarse.volume - fine.volume) + moved


@kernel
def _from_fit(work: Record) -> bool:
    """Take the fit's mesh and path. Tells if there was memory for them."""
    own = pointer(table(work, FITTED), PER_FIT * work.subject)
    first, work.count = int(own[0]), int(own[1])
    if not reserve(work, work.count):
        return False
    assign(
        floats_at(work.mesh),
        pointer(table(work, MESHES), first * PER_ENTRY),
        1.0,
        (work.count + 1) * PER_ENTRY,
    )
    assign(
        floats_at(work.path),
        pointer(table(work, PATHS), first * work.width),
        1.0,
        (work.count + 1) * work.width,
    )
    return True


@kernel
def _solve(coarse: Record, fine: Record) -> tuple[int, Address]:
    """The status, and the record that has the solution."""
    setting = floats_at(coarse.setting)
    if setting[FITTED] and _from_fit(coarse) and find_mode(coarse, True) == DONE:
        own = pointer(table(coarse, FITTED), PER_FIT * coarse.subject)
        if own[2] <= coarse.misfit + coarse.volume <= own[3]:
            return DONE, location(coarse)
    status = run_filter(coarse, 0)
    if status:
        return status, location(coarse)
    status = find_mode(coarse, False)
    for _ in range(0 if status else _MOST_HALVINGS):
        if 2 * coarse.count > setting[LIMIT]:
            break
        status = find_mode(fine, True) if _halve(coarse, fine) else NO_MEMORY
        if status or _change(coarse, fine) < setting[ALLOWED] + _RELATIVE * abs(coarse.misfit):
            return status, location(coarse)
        coarse, fine = fine, coarse
    return status or TOO_FINE, location(coarse)


@kernel
def _report_terms(work: Record, terms: FloatPointer) -> None:
    for n in range(work.count + 1):
        first, end = data_at(work, entry_at(work, n))
        for position in range(first, end):
            (function, row), x = datum(work, position, DATUM), block_at(work, work.path, n)
            out = pointer(terms, row * (1 + work.d + work.d**2))
            call(function, (x, row_at(work, row), floats_at(work.theta), x, out, out))


@kernel
def _draw(work: Record) -> None:
    """Leave in `step` a draw of the path's deviation: the step for a gradient with covariance H."""
    d, root, normal = work.d, part(work, A), part(work, B)
    clear(floats_at(work.right), (work.count + 1) * work.width)
    for n in range(work.count + 1):
        right = block_at(work, work.right, n)
        for k in range(3 * work.m):
            right[work.noise + k] = np.random.standard_normal()  # noqa: NPY002
        for i in range(d):
            normal[i] = np.random.standard_normal()  # noqa: NPY002
        assign(root, pointer(cell_at(work, n), work.curvature), 1.0, d * d)
        cholesky(root, d)
        add_times(right, root, normal, d, d)
    solve(work, work.right, work.step)


@kernel
def _report_nodes(work: Record, report: Record) -> None:
    d = work.d
    if report.drawn:
        _draw(work)
    for n in range(work.count + 1):
        index = int(entry_at(work, n)[NODE])
        if entry_at(work, n)[START] == 0.0:
            out = pointer(floats_at(report.states), index * d)
            assign(out, block_at(work, work.path, n), 1.0, d)
            add(out, block_at(work, work.step, n), 1.0, d if report.drawn else 0)
            if report.covariances:
                own = pointer(cell_at(work, n), work.covariance)
                assign(pointer(floats_at(report.covariances), index * d * d), own, 1.0, d * d)


@kernel
def _report(work: Record, report: Record) -> None:
    subject, size = work.subject, work.count + 1
    if report.losses:
        floats_at(report.losses)[subject], ints_at(report.counts)[subject] = (
            work.misfit + work.volume,
            work.count,
        )
    if report.states:
        _report_nodes(work, report)
    if report.terms:
        _report_terms(work, floats_at(report.terms))
    first, report.used = report.used, report.used + size
    if report.used <= report.room:
        assign(
            pointer(floats_at(report.meshes), first * PER_ENTRY), floats_at(work.mesh), 1.0, size * PER_ENTRY
        )
        assign(
            pointer(floats_at(report.paths), first * work.width), floats_at(work.path), 1.0, size * work.width
        )
        if report.cells:
            out = pointer(floats_at(report.cells), first * work.cell_size)
            assign(out, floats_at(work.cells), 1.0, size * work.cell_size)


@kernel
def _one_subject(
    coarse: Record, fine: Record, on_theta: FloatPointer, on_rows: FloatPointer, to: Address
) -> float:
    report = record_at(to, REPORT)
    status, address = _solve(coarse, fine)
    work = record_at(address, WORK)
    if not status and not differentiate(work, on_theta, on_rows):
        status = NO_MODE
    if to and report.statuses:
        ints_at(report.statuses)[work.subject], report.effort = status, coarse.effort + fine.effort
    if to and not status:
        _report(work, report)
    return -math.inf if status else -work.misfit - work.volume


def integrate(
    setting: FloatPointer, theta: FloatPointer, rows: FloatPointer, value: FloatPointer,
    on_theta: FloatPointer, on_rows: FloatPointer, forecasts: FloatPointer, wanted: FloatPointer,
) -> None:  # fmt: skip
    """Write the log-likelihood, or -inf, and add its gradients. The last three may be null.

    `wanted` is a `REPORT`. With `forecasts` only the filter is run. It writes by row the log density given
    the rows before it, and the mean and covariance of the states then.
    """
    first, second, report = opened(setting, rows), opened(setting, rows), location(wanted)
    value[0] = 0.0 if first and second else -math.inf
    if report and record_at(report, REPORT).drawn:
        np.random.seed(record_at(report, REPORT).seed)  # noqa: NPY002
    for subject in range(int(setting[FIRST_SUBJECT]), int(setting[END_SUBJECT])):
        if value[0] > -math.inf:
            coarse, fine = record_at(first, WORK), record_at(second, WORK)
            turn_to(coarse, theta, subject)
            turn_to(fine, theta, subject)
            if location(forecasts):
                run_filter(coarse, location(forecasts))
            else:
                value[0] += _one_subject(coarse, fine, on_theta, on_rows, report)
    close(first)
    close(second)


@cache
def compiled_integrate() -> Compiled:
    return export_function(
        integrate, news="Compiling the integral over paths, once: it is kept on disk.", plain=True
    )
