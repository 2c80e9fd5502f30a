"""The compiled entry point: a `JOB` of marches, at a tolerance that suits the likelihood."""

from functools import cache

import numpy as np

from pmprofile._native.kernels import (
    Compiled,
    FloatPointer,
    Record,
    call,
    compile_apart,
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
from pmprofile._numerics.march import advance as stepping
from pmprofile._numerics.march import cycles, events, steps, sweeps, switches
from pmprofile._numerics.march import subject as subjects
from pmprofile._numerics.march import tape as taping
from pmprofile._numerics.march.advance import advance
from pmprofile._numerics.march.subject import begin, finish, next_goal, pull_of_data, take_action
from pmprofile._numerics.march.sweeps import pull_back, push_forward
from pmprofile._numerics.march.tape import RUN, carve, step_size
from pmprofile._numerics.plan import (
    BLOW_UP,
    JOB,
    LIKELIHOOD,
    OUTSIDE_DOMAIN,
    PATH,
    PLAN,
    SUNK,
    TOO_MANY_STEPS,
)
from pmprofile._numerics.rows import SUMS

#: Rounding stops a tighter tolerance from helping, and a lower floor follows states that have underflowed.
_TIGHTEST, _LOWEST_FLOOR = 1e-13, 1e-200
#: The steps' own estimates are those of a method of lower order, which overstate their errors.
_OVERSTATED = 0.25
_MOST_ROUNDS = 6
#: A model that fits has a loss below this for each row. The error may be this share of what is above.
_MOST_PER_ROW, _SHARE_OF_MISFIT = 25.0, 3e-5
#: A job that asks for the promised accuracy gets it at any misfit, if that takes only this many steps.
_PROMISED, _FEW_STEPS = 0.01, 2000
_SUMS_WORDS = SUMS.itemsize // 8


@kernel
def _one(plan: Record, job: Record, run: Record, index: int, space: FloatPointer) -> None:
    """One march, and the derivatives that the job wants of it."""
    d, n, bounds = plan.d, job.n_directions, ints_at(job.bounds)
    subject = ints_at(job.subjects)[index] if job.subjects else index
    run.stop, run.budget, run.keeps = bounds[index], job.limit, job.task != PATH or n > 0
    run.tolerance = job.tolerance
    origin = floats_at(job.origins)[index] if job.origins else np.nan
    theta = pointer(floats_at(job.theta), index * plan.n_theta)
    begin(plan, run, subject, theta, bounds[index + 1], origin)
    goal = next_goal(plan, run)
    while not np.isnan(goal):
        advance(plan, run, goal)
        take_action(plan, run)
        goal = next_goal(plan, run)
    finish(plan, run)
    job.work, run.work = job.work + run.work, 0
    ints_at(job.status)[index] = run.status
    if run.status:
        fill(pointer(floats_at(job.states), run.stop * d), (bounds[index + 1] - run.stop) * d, np.nan)
        return
    if n:
        fill(space, plan.size * n, 0.0)
        for i in range(job.n_seeded):
            seed = pointer(floats_at(job.seeds), (index * job.n_seeded + i) * n)
            copy(pointer(space, (d + 1 + ints_at(job.seeded)[i]) * n), seed, n)
        push_forward(plan, run, 0, space, n, floats_at(job.slopes), pointer(space, plan.size * n))
    if job.task == LIKELIHOOD:
        pull_of_data(plan, job, index, index + 1, space)
    if job.task != PATH:
        fill(space, plan.size, 0.0)
        pull_back(plan, run, np.int64(0), space, floats_at(job.cotangent))
        copy(pointer(floats_at(job.gradient), index * plan.n_theta), pointer(space, d + 1), plan.n_theta)


@kernel
def _has_sunk(plan: Record, job: Record, run: Record, index: int) -> bool:
    """Whether a state has been reported or has ended so far below its floor that its sign is in doubt."""
    d, bounds, sunk = plan.d, ints_at(job.bounds), False
    for k in range(d):
        least = 100 * run.tolerance * run.floor * (floats_at(run.peak)[k] + 1e-3 * run.largest)
        sunk |= 0 < abs(floats_at(run.vector)[k]) < least
        for stop in range(bounds[index], run.stop):
            sunk |= 0 < abs(floats_at(job.states)[stop * d + k]) < least
    return sunk or run.status == BLOW_UP or run.status == OUTSIDE_DOMAIN


@kernel
def _all(plan: Record, job: Record, run: Record, space: FloatPointer) -> tuple[float, float]:
    """All marches. Returns the log-likelihood's error from the tolerance, and from the floor.

    The errors of different subjects mostly cancel, so they count by their sum and their squares.
    The second error is -inf if only the lowest floor will do.
    """
    run.tolerance, run.floor = job.tolerance, job.floor
    drift = spread = buried = 0.0
    side_by_side = plan.together and not (job.subjects or job.origins or job.n_directions)
    if side_by_side:
        call(plan.together, (location(plan), location(job), location(run), space))
        side_by_side = not run.status
    if side_by_side:
        drift, spread, buried = run.drift, run.spread, run.buried
    for index in range(0 if side_by_side else job.count):
        _one(plan, job, run, index, space)
        if run.status == SUNK and job.floor > _LOWEST_FLOOR:
            return 0.0, -np.inf
        if job.task != LIKELIHOOD:
            continue
        if run.status or not run.spread < np.inf:
            if _has_sunk(plan, job, run, index):
                return 0.0, np.inf
            if run.status:
                return 0.0, 0.0
        else:
            drift, spread, buried = drift + run.drift, spread + run.spread**2, buried + run.buried**2
    error = _OVERSTATED * max(abs(drift), np.sqrt(spread))
    share = min(np.sqrt(buried / (spread + 1e-300)), 1.0)
    return error * (1 - share), error * share


@kernel
def _allowed(plan: Record, job: Record) -> float:
    """The error that is allowed, which grows with the misfit once that is beyond any noise."""
    if job.allowed < _PROMISED and job.work * (job.error / job.allowed) ** (1 / 5) < _FEW_STEPS:
        return job.allowed
    block = resize(0, _SUMS_WORDS + plan.n_rows)
    if not block:
        return job.allowed
    fill(floats_at(block), _SUMS_WORDS, 0.0)
    sums = record_at(block, SUMS)
    sums.last, sums.states, sums.theta, sums.rows = job.count, job.states, job.theta, job.rows
    sums.losses = block + 8 * _SUMS_WORDS
    call(plan.row_sums, (location(plan), block))
    misfit = sums.total - _MOST_PER_ROW * plan.n_rows
    release(block)
    return job.allowed + (_SHARE_OF_MISFIT * misfit if 0 < misfit < np.inf else 0.0)


def march(plan_address: int, job_address: int) -> None:
    """Do a job. For the likelihood, tighten its tolerance and floor until the error is as allowed."""
    plan, job = record_at(plan_address, PLAN), record_at(job_address, JOB)
    fixed, capacity = carve(plan, job, np.int64(0)) // 8, 100 * step_size(plan.d)
    n_space = max(plan.size + (plan.size + 8 * plan.d) * job.n_directions, _SUMS_WORDS + plan.row_work)
    block, tape = resize(0, fixed + n_space), resize(0, capacity)
    for index in range(job.count):
        ints_at(job.status)[index] = 0 if block and tape else TOO_MANY_STEPS
    if block and tape:
        space, run = floats_at(carve(plan, job, block)), record_at(block, RUN)
        run.tape, run.capacity = tape, capacity
        for remaining in range(_MOST_ROUNDS - 1, -1, -1):
            relative, absolute = _all(plan, job, run, space)
            if absolute == -np.inf:
                job.floor = _LOWEST_FLOOR
                relative, absolute = _all(plan, job, run, space)
            job.error, tolerance, floor = relative + absolute, job.tolerance, job.floor
            allowed = _allowed(plan, job) if job.allowed < job.error < np.inf else job.allowed
            # By whole decades, so that nearby parameters mostly get the same steps.
            if relative > allowed / 2:
                tolerance *= 10.0 ** -np.ceil(np.log10(3 * relative / allowed))
            if absolute > allowed / 2:
                floor *= min(10.0 ** -np.ceil(np.log10(30 * min(absolute / allowed, 1e9))), floor)
            tolerance, floor = max(tolerance, _TIGHTEST), max(floor, _LOWEST_FLOOR)
            if not remaining or job.error <= allowed or (tolerance == job.tolerance and floor == job.floor):
                break
            if absolute == np.inf and job.floor < 1e-20:
                break
            job.tolerance, job.floor = tolerance, floor
        tape = run.tape
        release(run.actions)
    release(block)
    release(tape)


@cache
def compiled_march() -> Compiled:
    """Without what only some models need: see `compile_events`."""
    news = "Compiling the ODE solver. This takes about 15 seconds, once: it is kept on disk."
    compile_apart([taping, steps, stepping, sweeps, events, subjects], news)
    return export_function(march, plain=True)


def compile_events(*, switching: bool, steady: bool) -> None:
    """The parts of the march for switches or events with formulas, and for steady doses."""
    compile_apart([switches] * switching + [cycles] * steady)
