"""Stepping from one event to the next, or on to the steady state."""

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    Record,
    call,
    floats_at,
    kernel,
    location,
    merged,
    pointer,
)
from pmprofile._numerics.march.steps import (
    any_rests,
    any_surfaces,
    attempt,
    choose_method,
    diagonal_rates,
    growth,
    interpolate,
    refresh,
    resting_limit,
    surfacing_limit,
)
from pmprofile._numerics.march.switches import flip, shift, up_to_crossing
from pmprofile._numerics.march.tape import (
    BEGIN,
    CLOCK,
    EXPLICIT_STEP,
    FIRST_STOP,
    HEAD,
    IMPLICIT_STEP,
    LAST_STOP,
    LENGTH,
    PACE,
    clock,
    link,
    report,
    reserve,
    resolution,
    routine,
    step_size,
)
from pmprofile._numerics.plan import BLOW_UP, NO_REST, OUTSIDE_DOMAIN, TOO_MANY_STEPS, UNDEFINED

#: If f reads the time, a step is at most this share of the interval, so that a smooth pulse is seen.
LONGEST_TIMED = 0.01
#: A step may be this much longer if it then ends at an event.
STRETCH = 1.05
#: An implicit step counts as this many explicit ones against the limit.
IMPLICIT_WEIGHT = 5
#: In a stiff system, an explicit step that moves the states by this share of their size is in a front.
_FRONT = 1e-3
#: For this many of the time's resolutions after a jump, steps may be shorter than one.
_LAYER = 1e4
#: States that all leave zero as a power of the time have the same relative error in any first step. One of
#: this share of the interval is taken if that error is below the second number.
_OFF_ZERO, _ROUGH = 1e-12, 0.5
#: A state beyond this has blown up.
_HUGE = 1e150
#: A path is at rest once a step of this many of its fastest and slowest time scales leaves it alone.
#: The last number is as far as rounding allows, in the fastest.
_FAST_SCALES, _SLOW_SCALES, _MOST_SCALES = 1e7, 1e3, 1e13


@kernel
def outside_domain(plan: Record, run: Record) -> bool:
    """Whether f is undefined here, by more than an error that takes a state just below zero explains."""
    x, flag, peak = floats_at(run.first), floats_at(run.second), floats_at(run.peak)
    for share in (0.0, 1e-3, -1e-3):
        for k in range(plan.d):
            x[k] = floats_at(run.vector)[k] + share * (peak[k] + 1e-6 * run.largest + 1e-200)
        call(plan.outside, (x, clock(run) + share * 1e-9 * run.span, floats_at(run.values), x, flag, flag))
        if not flag[0]:
            return False
    return True


@routine
def restart(plan: Record, run: Record) -> None:
    """After a jump of the states, note their size and choose a first step."""
    refresh(plan, run)
    x, slopes, peak, pace = floats_at(run.vector), floats_at(run.slopes), floats_at(run.peak), 1 / run.span
    for k in range(plan.d):
        peak[k] = max(peak[k], abs(x[k]))
        run.largest = max(run.largest, peak[k])
    for k in range(plan.d):
        if abs(x[k]) > 1e-3 * peak[k]:
            pace = max(pace, abs(slopes[k] / x[k]))
    run.h, run.jumped = max(min(run.h, 0.1 / pace), 1e3 * resolution(run)), run.t


@merged
def _commit(plan: Record, run: Record, record: FloatPointer, h: float, end: float) -> None:
    """Take the step in a record, and report at the stops inside it."""
    d, x, slopes, peak = plan.d, floats_at(run.vector), floats_at(run.slopes), floats_at(run.peak)
    stages, times, size = pointer(record, HEAD), floats_at(run.times), step_size(plan.d)
    record[0] = record[size - 1] = IMPLICIT_STEP if run.implicit else EXPLICIT_STEP
    record[CLOCK], record[PACE], record[BEGIN], record[LENGTH] = clock(run), run.pace, run.t, h
    record[FIRST_STOP] = run.stop
    while run.stop < run.due and times[run.stop] < end:
        out = pointer(floats_at(run.states), run.stop * d)
        interpolate(plan, run, stages, h, (times[run.stop] - run.t) / h, out)
        run.stop += 1
    record[LAST_STOP], largest = run.stop, run.largest
    for k in range(d):
        x[k], slopes[k] = stages[6 * d + k], slopes[6 * d + k]
        peak[k] = max(peak[k], abs(x[k]))
        largest = max(largest, peak[k])
    run.t, run.largest, run.used = end, largest, run.used + size * run.keeps
    if largest > _HUGE:
        run.status = BLOW_UP


@kernel
def _take_out_phase(plan: Record, run: Record, h: float) -> bool:
    """Record that the part of the derivative along f, a shift in time, bypasses the next step.

    A sharp front that moves has derivatives many times larger than before and after it, so the steps'
    errors would swamp what is left. But if f does not read the time, a shift stays exactly a shift.
    """
    slopes, peak, total = floats_at(run.slopes), floats_at(run.peak), 0.0
    for k in range(plan.d):
        total += (slopes[k] / (peak[k] + 1e-290)) ** 2
    if not h * np.sqrt(total) > _FRONT:
        return False
    for k in range(plan.d):
        link(run, plan.d, 1.0, k, slopes[k] / (peak[k] + 1e-290) / (peak[k] + 1e-290) / total)
    shift(plan, run, -1.0)
    return True


@kernel
def _has_settled(plan: Record, run: Record, stages: FloatPointer, h: float) -> bool:
    """Whether the step just taken was long enough for any disturbance to die out, and changed nothing."""
    slowest, fastest = diagonal_rates(plan, run)
    run.span = min(run.span, 1 / fastest)  # from here on the fastest time scale that was seen
    scales = h / run.span
    if scales < _FAST_SCALES or (h * slowest < _SLOW_SCALES and scales < _MOST_SCALES):
        return False
    allowed = max(run.tolerance, min(1e-15 * h * fastest, 1e-3))
    for k in range(plan.d):
        least = run.floor * (floats_at(run.peak)[k] + 1e-3 * run.largest)
        if abs(stages[6 * plan.d + k] - stages[k]) > allowed * (abs(stages[k]) + least):
            return False
    return True


@merged
def longest_step(plan: Record, run: Record, rests: bool) -> float:
    """The next step, within the limits that no error estimate shows. `rests` says if some state does."""
    h = min(run.h, resting_limit(plan, run)) if rests else run.h
    return min(h, LONGEST_TIMED * max(run.span, run.t - run.jumped)) if plan.timed else h


@merged
def step_end(run: Record, h: float, target: float) -> float:
    """A step is stretched a little if that reaches the target."""
    return run.t + h if run.t + STRETCH * h < target else target


@merged
def shortened(h: float, error: float) -> float:
    """The next try after a step that was rejected."""
    return h * (min(growth(error), 0.9) if error < np.inf else 0.25)


@merged
def adapt(run: Record, h: float, error: float, whole: bool) -> None:
    """Choose the step after an accepted one. One that was cut short, and is accurate, says nothing new."""
    run.h = h * growth(error) if whole or error >= 0.2 else max(run.h, h * growth(error))


@merged
def _shortest(run: Record) -> float:
    """A fast mode that a jump has stirred is followed even where the clock is too large for such steps."""
    return 1e-30 * run.span if run.t - run.jumped < _LAYER * resolution(run) else resolution(run)


@routine
def advance(plan: Record, run: Record, end: float) -> None:
    """March to `end`, reporting at the stops that are due. An infinite `end` is the steady state.

    On the way to rest the implicit method's steps grow without limit. A very long one is a Newton step
    for f = 0 that keeps conserved totals, so the derivatives become those of the implicit function.
    """
    settling, times, size = end == np.inf, floats_at(run.times), step_size(plan.d)
    report(plan, run, run.t if run.running else end)
    if not run.running:
        run.t = end
    if settling:
        run.implicit = True
    elif run.leaps and run.t < end and not run.status:
        call(plan.leap, (location(plan), location(run), end))
        report(plan, run, run.t)
    shifted = False
    while run.t < end and not run.status:
        refresh(plan, run)
        run.was_stiff |= run.implicit and not settling
        if run.was_stiff and not (shifted or run.implicit) and run.keeps and plan.autonomous:
            shifted = _take_out_phase(plan, run, run.h)
        if plan.outside and not run.resting and outside_domain(plan, run):
            run.status = OUTSIDE_DOMAIN
        h = run.h if settling or run.resting else longest_step(plan, run, any_rests(plan, run))
        h = min(h, run.horizon)
        h = surfacing_limit(plan, run, h) if any_surfaces(plan, run) else h
        target = min(end, times[run.stop]) if (run.implicit or shifted) and run.stop < run.due else end
        reached = step_end(run, h, target)
        whole = h == run.h and reached < target
        h = reached - run.t if h > resolution(run) or reached == target else h
        record = reserve(run, size)
        error = attempt(plan, run, record, h)
        if not run.largest and h < _OFF_ZERO * run.span and error * run.tolerance**2 < _ROUGH**2:
            error = min(error, 1.0)
        run.budget -= IMPLICIT_WEIGHT if run.implicit else 1
        run.work += int(plan.implicit_cost) if run.implicit else 1
        if run.budget < 0 or reached > _HUGE:
            run.status = NO_REST if settling else TOO_MANY_STEPS
        taken, run.crossed = h, False
        if not error <= 1:
            taken = -shortened(h, error)
        elif plan.n_switches:
            taken = up_to_crossing(plan, run, record, h)
        crossed = run.crossed
        if taken <= 0:
            run.h = -taken
            if run.h < _shortest(run):
                run.status = BLOW_UP if error < np.inf or run.t > run.jumped else UNDEFINED
            continue
        _commit(plan, run, record, taken, reached if taken == h else run.t + taken)
        if shifted:
            shift(plan, run, 1.0)
            link(run, plan.d, 0.0, -1, 0.0)
            shifted = False
        if not crossed:
            adapt(run, h, error, whole)
        if settling and not crossed and _has_settled(plan, run, pointer(record, HEAD), h):
            return
        if not settling and not crossed:
            choose_method(plan, run, h, max(end - run.t, run.span))
        if run.stop < run.due and times[run.stop] <= run.t:
            report(plan, run, run.t)
        if crossed:
            flip(plan, run)
    if run.status == BLOW_UP and settling:
        run.status = NO_REST
