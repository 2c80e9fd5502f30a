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
    call,
    copy,
    export_function,
    fill,
    floats_at,
    ints_at,
    kernel,
    layout,
    location,
    merged,
    pointer,
    record_at,
    release,
    resize,
)
from pmprofile._native.lanes import LANES, get, larger, magnitude, put, splat
from pmprofile._numerics.march.advance import (
    adapt,
    advance,
    longest_step,
    outside_domain,
    shortened,
    step_end,
)
from pmprofile._numerics.march.steps import (
    AT_REST,
    SHARED_FLOOR,
    SUNK_ERROR,
    any_rests,
    any_surfaces,
    choose_method,
    dense_weight,
    refresh,
    surfacing_limit,
)
from pmprofile._numerics.march.subject import begin, finish, next_goal, pull_of_data, take_action
from pmprofile._numerics.march.sweeps import pull_back
from pmprofile._numerics.march.tableaux import EXPLICIT, EXPLICIT_ERROR, EXPLICIT_TIMES, STAGES
from pmprofile._numerics.march.tape import RUN, SHORT, carve, clock, report, reserve, resolution, step_size
from pmprofile._numerics.plan import JOB, LIKELIHOOD, OUTSIDE_DOMAIN, PATH, PLAN, TOO_MANY_STEPS

#: So many subjects are marched, and then pulled back, at a time. More would leave fewer lanes idle, but
#: their tape would not stay in the processor's cache.
_BATCH = 64
#: A step in a lane costs about this share of one alone, so the stiff method must gain that much more.
_COST = 0.25

GROUP = layout(
    # By item and lane: the march's vector and its adjoint, the states' peaks, and two arrays by stage.
    "vector adjoint peak slopes stages "
    # By lane, the fields below.
    "lanes "
    # The batch's `RUN`s and the bytes of each; the next subject and the batch's end; the lanes in use.
    "runs stride next last busy"
)
#: The address of the lane's `RUN`, or 0; its goal; where this step ends, and whether it was not cut short;
#: the time of a stage; as in a `RUN`; and a number that is not negative if some state rests,
#: or has sunk and is not falling.
MEMBER, GOAL, REACHED, WHOLE, TIME, SPAN, LARGEST, ERROR, RATE, DRIFT, SPREAD, BURIED, REST, _FIELDS = range(
    0, 14 * LANES, LANES
)
#: A record ends with its kind. The short ones start with (lane, address of the `RUN`, its tape's length).
_ENTER, _LEAVE, _STEP = range(3)
#: A step has these by lane, and then, as for one subject, its stages, errors and their shares.
_CLOCK, _LENGTH, _FIRST_STOP, _LAST_STOP, _HEAD = range(0, 5 * LANES, LANES)
_GROUP_WORDS = GROUP.itemsize // 8


@merged
def _step_size(d: int) -> int:
    return _HEAD + ((STAGES + 2) * d + 1) * LANES


@kernel
def _into_lane(target: int, lane: int, source: FloatPointer, count: int) -> None:
    for k in range(count):
        floats_at(target)[k * LANES + lane] = source[k]


@kernel
def _out_of_lane(target: FloatPointer, source: int, lane: int, count: int) -> None:
    for k in range(count):
        target[k] = floats_at(source)[k * LANES + lane]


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
            _into_lane(group.vector, lane, floats_at(run.vector), plan.modes_at)
            _into_lane(group.peak, lane, floats_at(run.peak), plan.d)
            _into_lane(group.slopes, lane, floats_at(run.slopes), plan.d)
            ints_at(location(own))[MEMBER], own[GOAL] = location(run), goal
            own[SPAN], own[LARGEST], own[REST] = run.span, run.largest, 0.0
            _note(shared, np.int64(_ENTER), lane, run)
            return True
        advance(plan, run, goal)
        take_action(plan, run)
        goal = next_goal(plan, run)
    finish(plan, run)
    shared.status |= run.status
    return False


@kernel
def _show(plan: Record, group: Record, lane: int, run: Record) -> None:
    """Bring a subject's `RUN` up to date with its lane."""
    _out_of_lane(floats_at(run.vector), group.vector, lane, plan.d)
    _out_of_lane(floats_at(run.peak), group.peak, lane, plan.d)
    _out_of_lane(floats_at(run.slopes), group.slopes, lane, plan.d)
    run.largest = floats_at(group.lanes)[LARGEST + lane]


@kernel
def _refill(plan: Record, job: Record, group: Record, shared: Record, lane: int) -> None:
    """Take the lane's subject to its goal and past its event. It then comes back, or the next one enters."""
    members, bounds = pointer(ints_at(group.lanes), MEMBER), ints_at(job.bounds)
    if members[lane]:
        run = record_at(members[lane], RUN)
        _show(plan, group, lane, run)
        _note(shared, np.int64(_LEAVE), lane, run)
        advance(plan, run, floats_at(group.lanes)[GOAL + lane])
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
    members[lane], group.busy = 0, group.busy - 1


@kernel
def _choose_steps(plan: Record, group: Record, record: FloatPointer) -> None:
    for lane in range(LANES):
        own, step = pointer(floats_at(group.lanes), lane), pointer(record, lane)
        step[_CLOCK] = step[_LENGTH] = step[_FIRST_STOP] = step[_LAST_STOP] = 0.0
        member = ints_at(location(own))[MEMBER]
        if member:
            run = record_at(member, RUN)
            if own[REST] >= 0 or plan.outside:
                _show(plan, group, lane, run)
                if plan.outside and outside_domain(plan, run):
                    run.status = OUTSIDE_DOMAIN
            h = longest_step(plan, run, own[REST] >= 0 and any_rests(plan, run))
            h = surfacing_limit(plan, run, h) if own[REST] >= 0 and any_surfaces(plan, run) else h
            own[REACHED] = step_end(run, h, own[GOAL])
            own[WHOLE] = h == run.h and own[REACHED] < own[GOAL]
            step[_CLOCK], step[_LENGTH] = clock(run), own[REACHED] - run.t


@kernel
def _attempt(plan: Record, group: Record, shared: Record, record: FloatPointer) -> None:
    """`steps.attempt` in each lane."""
    n, lanes, stages = plan.d * LANES, floats_at(group.lanes), pointer(record, _HEAD)
    x, slopes, peak = floats_at(group.vector), floats_at(group.slopes), floats_at(group.peak)
    h, zero = get(record, _LENGTH), splat(0.0)
    for k in range(0, n, LANES):
        put(stages, k, get(x, k))
    for i in range(1, STAGES):
        for k in range(0, n, LANES):
            change = zero
            for j in range(i):
                change += splat(EXPLICIT[i, j]) * get(slopes, j * n + k)
            put(stages, i * n + k, get(x, k) + h * change)
        put(lanes, TIME, get(record, _CLOCK) + h * splat(EXPLICIT_TIMES[i]))
        own, out = pointer(stages, i * n), pointer(slopes, i * n)
        call(plan.rhs_in_lanes, (own, pointer(lanes, TIME), pointer(x, n + LANES), own, out, out))
    largest, total, pull, gap = get(lanes, LARGEST), zero, zero, splat(1e-300)
    for k in range(0, n, LANES):
        largest = larger(largest, magnitude(get(stages, 6 * n + k)))
    for k in range(0, n, LANES):
        error, end = zero, get(stages, 6 * n + k)
        for j in range(STAGES):
            error += splat(EXPLICIT_ERROR[j]) * get(slopes, j * n + k)
        least = splat(shared.floor) * (get(peak, k) + splat(SHARED_FLOOR) * largest) + splat(1e-290)
        weight = splat(1.0) / (larger(magnitude(get(x, k)), magnitude(end)) + least)
        put(stages, STAGES * n + k, h * error)
        put(stages, (STAGES + 1) * n + k, least * weight)
        error = h * error * weight
        turn = (get(slopes, 6 * n + k) - get(slopes, 5 * n + k)) * weight
        move = (end - get(stages, 5 * n + k)) * weight
        total, pull, gap = total + error * error + zero * end, pull + turn * turn, gap + move * move
    put(lanes, ERROR, total * splat(1 / shared.tolerance**2))
    put(lanes, RATE, pull / gap)


@kernel
def _judge(plan: Record, group: Record, record: FloatPointer, lane: int, run: Record) -> bool:
    """Accept a step and report inside it, or make it one of no length. Tells if the subject may stay."""
    own, step, n = pointer(floats_at(group.lanes), lane), pointer(record, lane), plan.d * LANES
    stages, slopes = pointer(step, _HEAD), pointer(floats_at(group.slopes), lane)
    h, error, times = step[_LENGTH], own[ERROR], floats_at(run.times)
    run.budget, run.work = run.budget - 1, run.work + 1
    if not error <= 1:
        run.h, step[_LENGTH] = shortened(h, error), 0.0
        for k in range(0, n, LANES):
            for i in range(1, STAGES):
                stages[i * n + k] = stages[k]
            slopes[6 * n + k], stages[STAGES * n + k], stages[(STAGES + 1) * n + k] = slopes[k], 0.0, 0.0
        return run.h >= resolution(run) and run.budget > 0
    step[_FIRST_STOP] = run.stop
    while run.stop < run.due and times[run.stop] < own[REACHED]:
        out, share = pointer(floats_at(run.states), run.stop * plan.d), (times[run.stop] - run.t) / h
        for k in range(plan.d):
            change = 0.0
            for i in range(STAGES):
                change += dense_weight(i, share) * slopes[i * n + k * LANES]
            out[k] = stages[k * LANES] + h * change
        run.stop += 1
    step[_LAST_STOP], run.t, run.rate = run.stop, own[REACHED], own[RATE]
    adapt(run, h, error, own[WHOLE] != 0)
    choose_method(plan, run, h, _COST * max(own[GOAL] - run.t, run.span))
    return run.t < own[GOAL] and run.budget > 0 and not (run.implicit or run.status)


@kernel
def _commit(plan: Record, group: Record, shared: Record, record: FloatPointer) -> None:
    n = plan.d * LANES
    lanes = floats_at(group.lanes)
    slopes = floats_at(group.slopes)
    peak = floats_at(group.peak)
    largest, rest = get(lanes, LARGEST), splat(-1.0)
    for k in range(0, n, LANES):
        x, slope = get(record, _HEAD + 6 * n + k), get(slopes, 6 * n + k)
        put(floats_at(group.vector), k, x)
        put(slopes, k, slope)
        put(peak, k, larger(get(peak, k), magnitude(x)))
        largest = larger(largest, magnitude(x))
        rest = larger(rest, splat(AT_REST) * magnitude(x) - magnitude(slope) * get(lanes, SPAN))
        sunk = (get(peak, k) + splat(SHARED_FLOOR) * largest) * splat(
            shared.floor * shared.tolerance / SUNK_ERROR
        )
        rest = larger(rest, splat(0.0) - larger(magnitude(x) - sunk, splat(0.0) - x * slope))
    put(lanes, LARGEST, largest)
    put(lanes, REST, rest)


@kernel
def _forwards(plan: Record, job: Record, group: Record, shared: Record) -> None:
    members, size, leaving = pointer(ints_at(group.lanes), MEMBER), _step_size(plan.d), (1 << LANES) - 1
    shared.used, group.busy = 0, LANES
    while not shared.status:
        for lane in range(LANES if leaving else 0):
            if leaving >> lane & 1:
                _refill(plan, job, group, shared, lane)
        record, leaving = reserve(shared, size), 0
        if not group.busy or shared.status:
            return
        _choose_steps(plan, group, record)
        _attempt(plan, group, shared, record)
        for lane in range(LANES):
            if members[lane] and not _judge(plan, group, record, lane, record_at(members[lane], RUN)):
                leaving |= 1 << lane
        _commit(plan, group, shared, record)
        record[size - 1], shared.used = _STEP, shared.used + size * shared.keeps


@kernel
def _pull_step(plan: Record, job: Record, group: Record, record: FloatPointer) -> None:
    """`sweeps._pull_explicit` in each lane. The last stage of `on_k` holds what the stops give the start."""
    n, lanes, stages = plan.d * LANES, floats_at(group.lanes), pointer(record, _HEAD)
    adjoint, on_k, on_base = floats_at(group.adjoint), floats_at(group.slopes), floats_at(group.stages)
    h, zero = get(record, _LENGTH), splat(0.0)
    for k in range(0, (STAGES + 1) * n, LANES):
        put(on_k, k, zero)
    for lane in range(LANES):
        step = pointer(record, lane)
        for stop in range(int(step[_FIRST_STOP]), int(step[_LAST_STOP])):
            share = (floats_at(job.times)[stop] - step[_CLOCK]) / step[_LENGTH]
            for k in range(plan.d):
                given, own = floats_at(job.cotangent)[stop * plan.d + k], pointer(on_k, k * LANES + lane)
                own[STAGES * n] += given
                for i in range(STAGES):
                    own[i * n] += step[_LENGTH] * dense_weight(i, share) * given
    effect = buried = zero
    for k in range(0, n, LANES):
        moved = (get(adjoint, k) + get(on_k, STAGES * n + k)) * get(stages, STAGES * n + k)
        effect, buried = effect + moved, buried + moved * get(stages, (STAGES + 1) * n + k)
    put(lanes, DRIFT, get(lanes, DRIFT) + effect)
    put(lanes, SPREAD, get(lanes, SPREAD) + magnitude(effect))
    put(lanes, BURIED, get(lanes, BURIED) + magnitude(buried))
    values, on_values = pointer(floats_at(group.vector), n + LANES), pointer(adjoint, n + LANES)
    for i in range(STAGES - 1, -1, -1):
        for k in range(0, n, LANES):
            change = zero
            for j in range(STAGES - 1, i, -1):
                change += splat(EXPLICIT[j, i]) * get(on_base, j * n + k)
            put(on_k, i * n + k, get(on_k, i * n + k) + h * change)
        put(lanes, TIME, get(record, _CLOCK) + h * splat(EXPLICIT_TIMES[i]))
        x, seed, out = pointer(stages, i * n), pointer(on_k, i * n), pointer(on_base, i * n)
        call(plan.back_in_lanes, (x, pointer(lanes, TIME), values, seed, out, on_values))
        for k in range(0, n if i == 6 else 0, LANES):
            put(out, k, get(out, k) + get(adjoint, k))
    for k in range(0, n, LANES):
        total = get(on_k, STAGES * n + k)
        for i in range(STAGES):
            total += get(on_base, i * n + k)
        put(adjoint, k, total)


@kernel
def _backwards(plan: Record, job: Record, group: Record, shared: Record) -> None:
    """Each subject's own tape is pulled back in stretches, between the times that it was in a lane."""
    tape, position = floats_at(shared.tape), shared.used
    while position > 0:
        kind = tape[position - 1]
        position -= _step_size(plan.d) if kind == _STEP else SHORT
        record = pointer(tape, position)
        if kind == _STEP:
            _pull_step(plan, job, group, record)
            continue
        lane, run = ints_at(location(record))[0], record_at(ints_at(location(record))[1], RUN)
        own, adjoint = pointer(floats_at(group.lanes), lane), _adjoint(plan, group, run)
        if kind == _LEAVE:
            pull_back(plan, run, int(record[2]), adjoint, floats_at(job.cotangent))
            _into_lane(group.adjoint, lane, adjoint, plan.modes_at)
            _into_lane(group.vector, lane, floats_at(run.vector), plan.modes_at)
            own[DRIFT], own[SPREAD], own[BURIED] = run.drift, run.spread, run.buried
        else:
            _out_of_lane(adjoint, group.adjoint, lane, plan.modes_at)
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
    head = 8 * (_GROUP_WORDS + _FIELDS) + 2 * cells + (2 * STAGES + 2) * n
    block = resize(0, (head + count * stride) // 8)
    shared.drift = shared.spread = shared.buried = 0.0
    shared.keeps, shared.status = job.task != PATH, 0 if block else TOO_MANY_STEPS
    if not block:
        return
    fill(floats_at(block), head // 8, 0.0)
    group = record_at(block, GROUP)
    group.lanes, group.runs, group.stride = block + 8 * _GROUP_WORDS, block + head, stride
    group.vector = group.lanes + 8 * _FIELDS
    group.adjoint, group.peak = group.vector + cells, group.vector + 2 * cells
    group.stages, group.slopes = group.peak + n, group.peak + (1 + STAGES) * n
    for address in range(group.runs, group.runs + count * stride, stride):
        carve(plan, job, address)
        run = record_at(address, RUN)
        run.tolerance, run.floor, run.keeps = job.tolerance, job.floor, shared.keeps
        run.capacity = 2 * step_size(plan.d)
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
