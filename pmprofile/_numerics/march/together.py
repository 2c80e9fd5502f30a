"""Marching subjects side by side, one in each lane of the processor's vectors.

Only plain explicit steps are taken so. Each subject keeps its own time and step length, and leaves its lane
for an event, or for anything unusual, which the ordinary march then does. A lane that is free takes the next
subject. So a subject's path is the one that it would have alone.

The lanes have a tape of their own. It holds their steps, and says when each subject entered and left.
"""

from functools import cache

import numpy as np
from numba import types

from pmprofile._native.kernels import (
    FLOATS,
    Compiled,
    FloatPointer,
    Record,
    aligned,
    copy,
    export_function,
    fill,
    floats_at,
    ints_at,
    kernel,
    location,
    merged,
    pointer,
    record_at,
    release,
    resize,
)
from pmprofile._native.lanes import LANES, first_lane
from pmprofile._numerics.march.abreast import (
    BUDGET,
    BURIED,
    DRIFT,
    EVIDENCE,
    FIELDS,
    GOAL,
    GROUP,
    JUMPED,
    LARGEST,
    NEXT_STOP,
    POWERS,
    REST,
    ROWS,
    SEED_ROWS,
    SPAN,
    SPREAD,
    TIME,
    H,
    into_lane,
    member,
    out_of_lane,
    show,
    step,
    step_back,
    step_size,
)
from pmprofile._numerics.march.advance import (
    advance,
)
from pmprofile._numerics.march.steps import (
    refresh,
)
from pmprofile._numerics.march.subject import begin, finish, next_goal, pull_of_data, take_action
from pmprofile._numerics.march.sweeps import pull_back
from pmprofile._numerics.march.tape import RUN, SHORT, carve, report, reserve
from pmprofile._numerics.plan import JOB, LIKELIHOOD, PATH, PLAN, TOO_MANY_STEPS

#: So many subjects are marched, and then pulled back, at a time. More would leave fewer lanes idle, but
#: their tape would not stay in the processor's cache.
_BATCH = 32
#: A subject's own tape starts with room for so many short records.
_FIRST_RECORDS = 16
#: A record ends with its kind. The short ones start with (lane, address of the `RUN`, its tape's length).
_ENTER, _LEAVE, _STEP = range(3)
_GROUP_WORDS = GROUP.itemsize // 8


@merged
def _adjoint(plan: Record, group: Record, run: Record) -> FloatPointer:
    return floats_at(location(run) + group.stride - 8 * plan.size)


@kernel
def _note(shared: Record, kind: int, lane: int, run: Record) -> None:
    if shared.keeps:
        record = reserve(shared, SHORT)
        ints_at(location(record))[0], ints_at(location(record))[1] = lane, location(run)
        record[2], record[SHORT - 1] = run.used, kind
        shared.used += SHORT


@kernel
def _enter(plan: Record, group: Record, shared: Record, lane: int, run: Record) -> bool:
    """March a subject alone until plain steps lie ahead, and put it in the lane. False if it ends first."""
    own = pointer(floats_at(group.lanes), lane)
    goal = next_goal(plan, run)
    while not np.isnan(goal):
        if run.running and run.t < goal and not (run.implicit or run.was_stiff):
            report(plan, run, run.t)
            refresh(plan, run)
            into_lane(group.vector, lane, floats_at(run.vector), plan.modes_at)
            into_lane(group.peak, lane, floats_at(run.peak), plan.d)
            into_lane(group.slopes, lane, floats_at(run.slopes), plan.d)
            ints_at(group.members)[lane], group.busy = location(run), group.busy | 1 << lane
            own[TIME], own[H], own[SPAN], own[JUMPED] = run.t, run.h, run.span, run.jumped
            own[LARGEST], own[EVIDENCE], own[BUDGET] = run.largest, run.evidence, run.budget
            own[NEXT_STOP] = floats_at(run.times)[run.stop] if run.stop < run.due else goal
            own[GOAL], own[REST] = goal, 0.0
            _note(shared, np.int64(_ENTER), lane, run)
            return True
        advance(plan, run, goal)
        take_action(plan, run)
        goal = next_goal(plan, run)
    finish(plan, run)
    shared.status |= run.status
    return False


@kernel
def _refill(plan: Record, job: Record, group: Record, shared: Record, lane: int) -> None:
    """Take the lane's subject to its goal and past its event. It then comes back, or the next one enters."""
    own, bounds = pointer(floats_at(group.lanes), lane), ints_at(job.bounds)
    if group.busy >> lane & 1:
        run, group.busy = member(group, lane), group.busy ^ 1 << lane
        show(plan, group, lane)
        run.work += run.budget - int(own[BUDGET])
        run.budget, run.evidence, run.fresh = int(own[BUDGET]), int(own[EVIDENCE]), not run.implicit
        _note(shared, np.int64(_LEAVE), lane, run)
        advance(plan, run, own[GOAL])
        take_action(plan, run)
        if _enter(plan, group, shared, lane, run):
            return
    while group.next < group.last and not shared.status:
        subject, run = group.next, record_at(group.runs + group.next % _BATCH * group.stride, RUN)
        # The batch's tapes together may be as long as one subject's alone.
        run.stop, run.budget, group.next = bounds[subject], job.limit // _BATCH, subject + 1
        theta = pointer(floats_at(job.theta), subject * plan.n_theta)
        begin(plan, run, subject, theta, bounds[subject + 1], np.nan)
        if _enter(plan, group, shared, lane, run):
            return
    own[GOAL] = own[TIME]  # the lane idles with steps of no length


@kernel
def _forwards(plan: Record, job: Record, group: Record, shared: Record) -> None:
    size, leaving = step_size(plan.d), (1 << LANES) - 1
    shared.used = group.busy = 0
    while not shared.status:
        while leaving:
            _refill(plan, job, group, shared, first_lane(leaving))
            leaving &= leaving - 1
        record = reserve(shared, size + (ROWS - POWERS) * plan.d * LANES)
        if not group.busy or shared.status:
            return
        leaving = step(plan, group, shared, record)
        record[size - 1], shared.used = _STEP, shared.used + size * shared.keeps


@kernel
def _backwards(plan: Record, job: Record, group: Record, shared: Record) -> None:
    """Each subject's own tape is pulled back in stretches, between the times that it was in a lane."""
    tape, position = floats_at(shared.tape), shared.used
    while position > 0:
        kind = tape[position - 1]
        position -= step_size(plan.d) if kind == _STEP else SHORT
        record = pointer(tape, position)
        if kind == _STEP:
            step_back(plan, job, group, record)
            continue
        lane, run = ints_at(location(record))[0], record_at(ints_at(location(record))[1], RUN)
        own, adjoint = pointer(floats_at(group.lanes), lane), _adjoint(plan, group, run)
        if kind == _LEAVE:
            pull_back(plan, run, int(record[2]), adjoint, floats_at(job.cotangent))
            into_lane(group.adjoint, lane, adjoint, plan.modes_at)
            into_lane(group.vector, lane, floats_at(run.vector), plan.modes_at)
            own[DRIFT], own[SPREAD], own[BURIED] = run.drift, run.spread, run.buried
        else:
            out_of_lane(adjoint, group.adjoint, lane, plan.modes_at)
            run.drift, run.spread, run.buried = own[DRIFT], own[SPREAD], own[BURIED]


@kernel
def _batch(plan: Record, job: Record, group: Record, shared: Record, first: int, space: FloatPointer) -> None:
    group.next, group.last = first, min(first + _BATCH, job.count)
    _forwards(plan, job, group, shared)
    if shared.status or job.task == PATH:
        return
    if job.task == LIKELIHOOD:
        pull_of_data(plan, job, first, group.last, space)
    for subject in range(first, group.last):
        fill(
            _adjoint(plan, group, record_at(group.runs + (subject - first) * group.stride, RUN)),
            plan.size,
            0.0,
        )
    _backwards(plan, job, group, shared)
    for subject in range(first, group.last):
        run = record_at(group.runs + (subject - first) * group.stride, RUN)
        adjoint = _adjoint(plan, group, run)
        gradient = pointer(floats_at(job.gradient), subject * plan.n_theta)
        pull_back(plan, run, np.int64(0), adjoint, floats_at(job.cotangent))
        copy(gradient, pointer(adjoint, plan.d + 1), plan.n_theta)
        shared.drift += run.drift
        shared.spread += run.spread**2
        shared.buried += run.buried**2
    if not shared.spread < np.inf:
        shared.status = TOO_MANY_STEPS


def together(plan_address: int, job_address: int, run_address: int, space: FloatPointer) -> None:
    """March all subjects of a job. The `RUN` lends its tape, and gets the sums of the errors and squares.

    It gets a status if any subject fails. The job must then be done one by one, which tells why.
    """
    plan = record_at(plan_address, PLAN)
    job = record_at(job_address, JOB)
    shared = record_at(run_address, RUN)
    count, stride = min(job.count, _BATCH), carve(plan, job, np.int64(0)) + 8 * plan.size
    n, cells = 8 * LANES * plan.d, 8 * LANES * plan.modes_at  # in bytes
    head = 8 * (_GROUP_WORDS + 2 * LANES + FIELDS) + 2 * cells + (2 + SEED_ROWS) * n
    block = resize(0, (head + count * stride) // 8)
    shared.drift = shared.spread = shared.buried = 0.0
    shared.keeps, shared.status = job.task != PATH, 0 if block else TOO_MANY_STEPS
    if not block:
        return
    fill(floats_at(block), head // 8, 0.0)
    group = record_at(block, GROUP)
    group.members = location(aligned(pointer(floats_at(block), _GROUP_WORDS)))
    group.lanes, group.runs, group.stride = group.members + 8 * LANES, block + head, stride
    group.vector = group.lanes + 8 * FIELDS
    group.adjoint, group.peak = group.vector + cells, group.vector + 2 * cells
    group.slopes, group.seed = group.peak + n, group.peak + 2 * n
    for address in range(group.runs, group.runs + count * stride, stride):
        carve(plan, job, address)
        run = record_at(address, RUN)
        run.tolerance, run.floor, run.keeps = job.tolerance, job.floor, shared.keeps
        run.capacity = _FIRST_RECORDS * SHORT
        run.tape = resize(0, run.capacity)
        shared.status |= 0 if run.tape else TOO_MANY_STEPS
    for first in range(0, job.count, _BATCH):
        if not shared.status:
            _batch(plan, job, group, shared, first, space)
    for address in range(group.runs, group.runs + count * stride, stride):
        run = record_at(address, RUN)
        job.work += run.work
        release(run.tape)
        release(run.actions)
    release(block)
    for subject in range(job.count):
        ints_at(job.status)[subject] = 0


@cache
def compiled_together() -> Compiled:
    signature = types.void(types.int64, types.int64, types.int64, FLOATS)
    return export_function(together, signature, "Compiling the solver for many subjects, once.")
