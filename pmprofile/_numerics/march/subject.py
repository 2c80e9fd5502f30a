"""One subject's march, from one of its events to the next.

After `begin`, it advances to each `next_goal` and calls `take_action` there, and at last `finish`.
"""

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    Record,
    call,
    copy,
    fill,
    floats_at,
    ints_at,
    kernel,
    location,
    pointer,
    record_at,
)
from pmprofile._numerics.march.advance import IMPLICIT_WEIGHT, advance, restart
from pmprofile._numerics.march.cycles import find_cycle
from pmprofile._numerics.march.events import (
    ACTION,
    act,
    cell_of,
    is_replaced,
    list_actions,
    row_of,
    settle,
)
from pmprofile._numerics.march.switches import set_switches
from pmprofile._numerics.march.tape import move, note_time, report, routine
from pmprofile._numerics.plan import (
    CORNER,
    DURATION_AT,
    KIND,
    NEXT,
    RESTART,
    SETTLE,
    START,
    STEADY,
)
from pmprofile._numerics.rows import SUMS

_SUMS_WORDS = SUMS.itemsize // 8
#: The steps that each event adds to a march's limit.
_STEPS_PER_EVENT = 50 * IMPLICIT_WEIGHT


@routine
def begin(plan: Record, run: Record, subject: int, theta: FloatPointer, end: int, start: float) -> None:
    """It will report at the stops from `run.stop` to `end`. Unless `start` is NaN, the states start there."""
    d, x, times = plan.d, floats_at(run.vector), floats_at(run.times)
    first, last = ints_at(plan.event_bounds)[subject], ints_at(plan.event_bounds)[subject + 1]
    fill(x, plan.size, 0.0)
    fill(floats_at(run.peak), d, 0.0)
    copy(pointer(x, d + 1), theta, plan.n_theta)
    run.used = run.status = run.evidence = run.chatter = run.action = run.hastened = 0
    run.running = run.fresh = run.implicit = run.was_stiff = run.settled = False
    run.t = run.origin = run.largest = run.drift = run.spread = run.buried = run.regrowth = 0.0
    run.trigger, run.leaps = -1, plan.leap != 0 and not (run.resting or run.flips)
    run.pace, run.h, run.pending, run.cutoff = 1.0, np.inf, np.inf, -np.inf
    run.subject, run.due, run.end, run.finite, run.start = subject, run.stop, end, end, start
    run.span = floats_at(plan.spans)[subject]
    run.horizon = 1e-6 * run.span if plan.curved else np.inf
    for k in range(d):
        move(plan, run, k, plan.initial_at + k)
        if plan.home_at:
            move(plan, run, plan.home_at + k, k)
    list_actions(plan, run, first, last)
    run.budget += _STEPS_PER_EVENT * (run.n_actions + 1) + IMPLICIT_WEIGHT * (end - run.stop)
    while run.finite > run.stop and times[run.finite - 1] == np.inf:
        run.finite -= 1


@kernel
def _due_by(run: Record, end: int, time: float, inclusive: bool) -> None:
    times = floats_at(run.times)
    while run.due < end and (times[run.due] < time or (inclusive and times[run.due] == time)):
        run.due += 1


@routine
def next_goal(plan: Record, run: Record) -> float:
    """The time of the next event or of the last stop, or NaN once there is neither.

    A linear model first leaps as far as it can.
    """
    if run.leaps and run.running and not run.status:
        call(plan.leap, (location(plan), location(run), np.nan))
    if run.status or run.action > run.n_actions:
        return np.nan
    action, over = pointer(floats_at(run.actions), ACTION * run.action), run.action == run.n_actions
    time, kind = (np.inf, np.inf) if over else (action[0], row_of(plan, action[1])[KIND])
    if not run.running and time >= run.start and (kind != CORNER or time > run.start):
        _due_by(run, run.end, run.start, True)
        advance(plan, run, run.start)
        run.running = True
        set_switches(plan, run, False)
        restart(plan, run)
    if run.running and plan.n_triggers and run.t < time:  # the last row at that time may not have acted
        set_switches(plan, run, True)
    run.pending = time
    _due_by(run, run.finite, time, kind > STEADY)
    if not over and (run.due < run.finite or run.finite < run.end):
        return time
    run.action = run.n_actions + 1  # no later event matters
    return floats_at(run.times)[run.finite - 1] if run.finite > run.stop else np.nan


@routine
def take_action(plan: Record, run: Record) -> None:
    """Do the event at the goal that was reached, if there is one."""
    if run.status or run.action > run.n_actions:
        return
    action = pointer(floats_at(run.actions), ACTION * run.action)
    time, row = action[0], row_of(plan, action[1])
    kind, bounds = row[KIND], pointer(ints_at(plan.event_bounds), run.subject)
    run.action += 1
    run.pending = action[ACTION] if run.action < run.n_actions else np.inf
    if kind == RESTART or (kind == STEADY and not row[NEXT]):
        run.cutoff = time
    if is_replaced(run, row):
        return
    if kind <= START and run.start == run.start:
        return
    if time < run.start and kind != CORNER and not cell_of(run, row[DURATION_AT]):
        return
    if kind != SETTLE and kind != STEADY:
        act(plan, run, row, action[2], False)
    elif kind == SETTLE and not run.resting:
        settle(plan, run)
    elif not run.resting:
        find_cycle(plan, run, row, bounds[0], bounds[1])
    note_time(run)


@routine
def finish(plan: Record, run: Record) -> None:
    """Report at the steady state, if some stops are there."""
    if run.finite < run.end and not run.status:
        advance(plan, run, np.inf)
        run.due = run.end
        report(plan, run, np.inf)


@routine
def pull_of_data(plan: Record, job: Record, first: int, last: int, space: FloatPointer) -> None:
    """Write the log-likelihood's cotangent for some subjects. `space` has room for a `SUMS` and its work."""
    fill(space, _SUMS_WORDS, 0.0)
    sums, bounds = record_at(location(space), SUMS), ints_at(job.bounds)
    sums.first, sums.last, sums.states, sums.theta, sums.rows = first, last, job.states, job.theta, job.rows
    sums.on_states, sums.work = job.cotangent, location(pointer(space, _SUMS_WORDS))
    cotangent = pointer(floats_at(job.cotangent), bounds[first] * plan.d)
    fill(cotangent, (bounds[last] - bounds[first]) * plan.d, 0.0)
    call(plan.row_sums, (location(plan), location(sums)))
