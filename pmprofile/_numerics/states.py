"""The states at the data's times, from the spline or the march, and the gradient through them.

This is the whole of the Ops' work. A *setting* is one array that says which to use and how, so a new
one compiles nothing. It names its model by a *handle*, and not an address, so that it can be pickled.
"""

from functools import cache

import numpy as np

from pmprofile._native.kernels import (
    Address,
    Compiled,
    FloatPointer,
    Kernel,
    Record,
    aligned,
    call,
    copy,
    export_function,
    fill,
    floats_at,
    ints_at,
    kernel,
    location,
    pointer,
    record_at,
    release,
    resize,
)
from pmprofile._native.lanes import LANES
from pmprofile._numerics.plan import JOB, LIKELIHOOD, PATH, PLAN, PULL_BACK, TOO_MANY_STEPS
from pmprofile._numerics.registry import find
from pmprofile._numerics.rows import SUMS
from pmprofile._numerics.spline.layout import N_UNKNOWNS, N_WORK
from pmprofile._numerics.spline.solver import N_REPORT, STATUS
from pmprofile._types import Floats, Ints

#: The head of a setting. The march starts from TOLERANCE and FLOOR, and takes at most LIMIT steps.
#: The others say where the spline's arrays start, or are 0. With FITTED, which is theta as it was
#: fitted, the march takes over where the spline fails or theta's known columns have changed. RESTS is the
#: integers from 0 to the number of subjects, and then their t0, if the spline starts from a steady state.
HANDLE, N_COEFS, N_SAVED, TOLERANCE, FLOOR, LIMIT, PLACES, FITTED, RESTS, INTS, REALS, GUIDE, HEAD = range(13)
#: The head of what `solve` saves. The march's gradient and cotangent follow, and from FACTORS the
#: spline's factors.
FAILED, MARCHED, USED_TOLERANCE, USED_FLOOR, FACTORS, SAVED_HEAD = range(6)
#: The error that is allowed in the log-likelihood. The promise is 0.01, and the estimate may be low.
ALLOWED = 3e-3
#: For a path that no data judge. The second floor is for states that are only rounding noise.
PATH_TOLERANCE, PATH_FLOORS = 1e-9, (1e-20, 1e-5)

#: Two cotangents that differ by this share are the same but for rounding.
_SAME = 1e-9
_JOB_WORDS, _SUMS_WORDS = JOB.itemsize // 8, SUMS.itemsize // 8


def bundle(head: dict[int, float], rows: Floats, *spline: Floats | Ints | None) -> Floats:
    """A setting, with the rows straight after its head. `spline` is the arrays from PLACES to GUIDE.

    nutpie takes over a second to compile each shared variable, in every call of `pm.sample`, hence one
    array. The spline's floats start on a cache line, so that no load of eight of them straddles two.
    """
    parts, size = [np.zeros(HEAD), rows.ravel()], HEAD + rows.size
    parts[0][list(head)] = list(head.values())
    for field, array in zip(range(PLACES, HEAD), spline, strict=False):
        if array is not None:
            parts += [np.zeros(-size % LANES), np.ravel(array).view(np.float64)]
            parts[0][field] = size = size + parts[-2].size
            size += parts[-1].size
    space = np.empty(size + LANES)
    return np.concatenate(parts, out=space[-space.ctypes.data // 8 % LANES :][:size])


def saved_size(n_theta: int, n_states: int, spline: int = 0) -> int:
    return SAVED_HEAD + n_theta + n_states + spline + LANES


@kernel
def find_plan(setting: FloatPointer) -> Record:
    return record_at(find(int(setting[HANDLE])), PLAN)


@kernel
def _run_job(
    plan: Record, block: Address, task: int, setting: FloatPointer, theta: FloatPointer, states: FloatPointer
) -> int:
    """March all subjects, with the rest of the job as the caller set it. Returns the worst status."""
    job, status = record_at(block, JOB), 0
    job.task, job.count, job.theta, job.states = task, plan.n_subjects, location(theta), location(states)
    job.status, job.limit, job.allowed = block + 8 * _JOB_WORDS, int(setting[LIMIT]), ALLOWED
    if not job.times:
        job.bounds, job.times = plan.stop_bounds, plan.stop_times
    call(plan.march, (location(plan), block))
    for subject in range(plan.n_subjects):
        status = max(status, ints_at(job.status)[subject])
    return status


@kernel
def _new_job(plan: Record, more: int) -> int:
    """Memory for a blank job, the subjects' statuses, and `more` floats."""
    block = resize(0, _JOB_WORDS + plan.n_subjects + more)
    if block:
        fill(floats_at(block), _JOB_WORDS, 0.0)
    return block


@kernel
def _at_rest(
    plan: Record, setting: FloatPointer, theta: FloatPointer, block: Address, on_rest: FloatPointer
) -> FloatPointer:
    """A copy of theta whose initial values are the steady states, or if given their cotangent, its gradient.

    `block` is a new job, with room for that copy and the states.
    """
    job, count, d = record_at(block, JOB), plan.n_subjects, plan.d
    result = pointer(floats_at(block), _JOB_WORDS + count)
    rest, task = pointer(result, count * plan.n_theta), np.int64(PULL_BACK if location(on_rest) else PATH)
    job.bounds = location(pointer(setting, int(setting[RESTS])))
    job.times, job.cotangent, job.gradient = job.bounds + 8 * (count + 1), location(on_rest), location(result)
    job.tolerance, job.floor = PATH_TOLERANCE, PATH_FLOORS[1]
    copy(result, theta, count * plan.n_theta)
    _run_job(plan, block, task, setting, theta, rest)
    for subject in range(count if task == PATH else 0):
        copy(pointer(result, subject * plan.n_theta + plan.initial_at - d - 1), pointer(rest, subject * d), d)
    return result


@kernel
def _data_have_changed(plan: Record, setting: FloatPointer, theta: FloatPointer) -> bool:
    """Whether a known column of theta differs from what the spline was fitted with."""
    fitted, changed = pointer(setting, int(setting[FITTED])), False
    for j in range(plan.n_subjects * plan.n_theta if setting[FITTED] else 0):
        changed |= fitted[j] == fitted[j] and fitted[j] != theta[j]
    return changed


@kernel
def _by_spline(
    plan: Record, setting: FloatPointer, theta: FloatPointer, rows: FloatPointer, states: FloatPointer,
    coefs: FloatPointer, saved: FloatPointer,
) -> bool:  # fmt: skip
    if _data_have_changed(plan, setting, theta):
        return False
    ints, d, n = ints_at(location(pointer(setting, int(setting[INTS])))), plan.d, plan.n_rows
    n_items = n * plan.n_row * (setting[PLACES] != 0)
    block = resize(0, d * n + plan.n_subjects * N_REPORT + n_items + ints[N_WORK])
    if not block:
        return False
    by_row, reports = floats_at(block), pointer(floats_at(block), d * n)
    held = pointer(reports, plan.n_subjects * N_REPORT)
    work, places = pointer(held, n_items), ints_at(location(pointer(setting, int(setting[PLACES]))))
    copy(held, rows, n_items)
    for i in range(1, places[0] + 1 if n_items else 0):  # the inner problem holds random items
        held[places[i]] = setting[HEAD + places[i]]
    reals, guide = pointer(setting, int(setting[REALS])), pointer(setting, int(setting[GUIDE]))
    data = held if n_items else pointer(rows, 0)
    resting = _new_job(plan, plan.n_subjects * (plan.n_theta + d)) if setting[RESTS] else 0
    theta = _at_rest(plan, setting, theta, resting, floats_at(0)) if resting else theta
    call(
        plan.spline,
        (location(plan), ints, reals, guide, theta, data, coefs, by_row, reports, saved, work, work),
    )
    solved, stops = True, ints_at(plan.row_stops)
    for subject in range(plan.n_subjects):
        solved &= reports[subject * N_REPORT + STATUS] == 0
    for k in range(d):
        for i in range(n):
            states[stops[i] * d + k] = by_row[k * n + i]
    release(block)
    release(resting)
    return solved


def solve(
    setting: FloatPointer, theta: FloatPointer, rows: FloatPointer, states: FloatPointer, coefs: FloatPointer,
    saved: FloatPointer,
) -> None:  # fmt: skip
    """The states by stop, and the spline's coefficients. All are NaN if any subject's solve fails."""
    plan = find_plan(setting)
    n_theta, n_states = plan.n_subjects * plan.n_theta, ints_at(plan.stop_bounds)[plan.n_subjects] * plan.d
    gradient, cotangent = pointer(saved, SAVED_HEAD), pointer(saved, SAVED_HEAD + n_theta)
    saved[FAILED] = saved[MARCHED] = 0.0
    factors = aligned(pointer(cotangent, n_states))
    saved[FACTORS] = (location(factors) - location(saved)) // 8  # a copy of `saved` may be aligned otherwise
    if setting[INTS] and _by_spline(plan, setting, theta, rows, states, coefs, factors):
        return
    fill(coefs, int(setting[N_COEFS]) * plan.d, np.nan)
    saved[FAILED] = saved[MARCHED] = 1.0
    block = _new_job(plan, np.int64(0)) if (setting[FITTED] or not setting[INTS]) else 0
    if block:
        job = record_at(block, JOB)
        job.tolerance, job.floor, job.rows = setting[TOLERANCE], setting[FLOOR], location(rows)
        job.gradient, job.cotangent = location(gradient), location(cotangent)
        saved[FAILED] = _run_job(plan, block, np.int64(LIKELIHOOD), setting, theta, states)
        saved[USED_TOLERANCE], saved[USED_FLOOR] = job.tolerance, job.floor
        release(block)
    if saved[FAILED]:
        fill(states, n_states, np.nan)


@kernel
def _spline_back(
    plan: Record, setting: FloatPointer, saved: FloatPointer, on_states: FloatPointer, on_coefs: FloatPointer,
    on_theta: FloatPointer,
) -> None:  # fmt: skip
    ints, d, n = ints_at(location(pointer(setting, int(setting[INTS])))), plan.d, plan.n_rows
    block, stops = resize(0, d * n + ints[N_UNKNOWNS] + ints[N_WORK] + n), ints_at(plan.row_stops)
    if not block:
        return
    by_row, zeros = floats_at(block), pointer(floats_at(block), d * n)
    work, taken = pointer(zeros, ints[N_UNKNOWNS]), pointer(zeros, ints[N_UNKNOWNS] + ints[N_WORK])
    fill(by_row, d * n + ints[N_UNKNOWNS], 0.0)
    fill(taken, n, 0.0)
    for i in range(n if location(on_states) else 0):  # the first row at a stop takes its cotangent
        for k in range(0 if taken[stops[i]] else d):
            by_row[k * n + i] = on_states[stops[i] * d + k]
        taken[stops[i]] = 1.0
    given = pointer(on_coefs, 0) if location(on_coefs) else zeros
    reals = pointer(setting, int(setting[REALS]))
    call(plan.spline_back, (ints, reals, saved, given, by_row, on_theta, work))
    release(block)


@kernel
def _through_rest(
    plan: Record, setting: FloatPointer, theta: FloatPointer, on_settled: FloatPointer, on_theta: FloatPointer
) -> None:
    """Add to `on_theta` the gradient `on_settled`, whose initial values are the steady states."""
    count, d, first = plan.n_subjects, plan.d, plan.initial_at - plan.d - 1
    block = _new_job(plan, count * (plan.n_theta + 2 * d))
    if not block:
        return
    on_rest = pointer(floats_at(block), _JOB_WORDS + count * (1 + plan.n_theta + d))
    for subject in range(count):
        copy(pointer(on_rest, subject * d), pointer(on_settled, subject * plan.n_theta + first), d)
        fill(pointer(on_settled, subject * plan.n_theta + first), d, 0.0)
    gradient = _at_rest(plan, setting, theta, block, on_rest)
    for j in range(count * plan.n_theta):
        on_theta[j] += on_settled[j] + gradient[j]
    release(block)


@kernel
def _march_back(
    plan: Record, setting: FloatPointer, theta: FloatPointer, saved: FloatPointer, on_states: FloatPointer,
    on_theta: FloatPointer,
) -> None:  # fmt: skip
    """The march has already pulled back the log-likelihood's cotangent, to estimate its error.

    That is nearly always the one that comes here. For any other it marches again.
    """
    n_theta, n_states = plan.n_subjects * plan.n_theta, ints_at(plan.stop_bounds)[plan.n_subjects] * plan.d
    gradient, cotangent, same = pointer(saved, SAVED_HEAD), pointer(saved, SAVED_HEAD + n_theta), True
    for j in range(n_states):
        same &= abs(on_states[j] - cotangent[j]) <= _SAME * abs(cotangent[j])
    block = _new_job(plan, n_theta + n_states) if not same else 0
    if block:
        job, gradient = record_at(block, JOB), pointer(floats_at(block), _JOB_WORDS + plan.n_subjects)
        job.tolerance, job.floor = saved[USED_TOLERANCE], saved[USED_FLOOR]
        job.gradient, job.cotangent = location(gradient), location(on_states)
        _run_job(plan, block, np.int64(PULL_BACK), setting, theta, pointer(gradient, n_theta))
    for j in range(n_theta):
        on_theta[j] += gradient[j] if same or block else np.nan
    release(block)


def pull_back(
    setting: FloatPointer, theta: FloatPointer, saved: FloatPointer, on_states: FloatPointer,
    on_coefs: FloatPointer, on_theta: FloatPointer,
) -> None:  # fmt: skip
    """Add the gradient in theta. Either cotangent may be null."""
    plan = find_plan(setting)
    n_theta, gradient = plan.n_subjects * plan.n_theta, pointer(saved, SAVED_HEAD)
    if saved[FAILED]:
        return
    if not saved[MARCHED]:
        target = gradient if setting[RESTS] else on_theta  # the march's room is free
        fill(gradient, n_theta, 0.0)
        _spline_back(plan, setting, pointer(saved, int(saved[FACTORS])), on_states, on_coefs, target)
        if setting[RESTS]:
            _through_rest(plan, setting, theta, gradient, on_theta)
    elif location(on_states):
        _march_back(plan, setting, theta, saved, on_states, on_theta)


def predict(
    setting: FloatPointer, theta: FloatPointer, origins: FloatPointer, bounds: FloatPointer,
    times: FloatPointer, states: FloatPointer, on: FloatPointer, out: FloatPointer,
) -> None:  # fmt: skip
    """The path at each subject's sorted times, and if `on` is not null, its pull-back into `out`."""
    plan = find_plan(setting)
    block = _new_job(plan, np.int64(0))
    if not block:
        fill(states, ints_at(location(bounds))[plan.n_subjects] * plan.d, np.nan)
        return
    job = record_at(block, JOB)
    job.origins, job.bounds, job.times = location(origins), location(bounds), location(times)
    job.cotangent, job.gradient, job.tolerance = location(on), location(out), PATH_TOLERANCE
    task = PULL_BACK if location(on) else PATH
    for floor in PATH_FLOORS:
        job.floor = floor
        if _run_job(plan, block, task, setting, theta, states) != TOO_MANY_STEPS:
            break
    release(block)


def measure(
    setting: FloatPointer, theta: FloatPointer, rows: FloatPointer, states: FloatPointer, a: FloatPointer,
    on_theta: FloatPointer, on_rows: FloatPointer, on_states: FloatPointer,
) -> None:  # fmt: skip
    """Write each row's arguments into `a`, or if the last three are given, pull the cotangent `a` back."""
    plan = find_plan(setting)
    block = resize(0, _SUMS_WORDS)
    if block:
        fill(floats_at(block), _SUMS_WORDS, 0.0)
        sums = record_at(block, SUMS)
        sums.last, sums.width = plan.n_subjects, plan.n_arguments
        sums.states, sums.theta, sums.rows = location(states), location(theta), location(rows)
        sums.on_theta, sums.on_rows = location(on_theta), location(on_rows)
        sums.on_states = location(on_states)
        sums.seeds, sums.arguments = (location(a), 0) if sums.on_states else (0, location(a))
        call(plan.row_sums, (location(plan), block))
    release(block)


@cache
def compiled(function: Kernel) -> Compiled:
    """One of `solve`, `pull_back`, `predict` and `measure`."""
    return export_function(function, plain=True)


def compile_for_sampling() -> None:
    compiled(solve)
    compiled(pull_back)


def counted(places: Ints) -> Ints | None:
    return np.r_[places.size, places].astype(np.int64) if places.size else None
