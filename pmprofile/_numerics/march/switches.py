"""Finding where `rhs` switches, and what that does to the derivatives.

Each comparison or rounding of the time or a state is a *switch*, whose position is held in a cell. So
f is smooth during a step. If a switch's argument has crossed by the step's end, the step is cut short
at the crossing, and the switch flips there.

When a jump of f or x happens at a time τ that depends on the parameters, the derivative of the states
gains f dτ just before it and loses f dτ just after. dτ is kept in the vector's cell for the time.
"""

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    Record,
    call,
    copy,
    floats_at,
    ints_at,
    kernel,
    merged,
    pointer,
)
from pmprofile._numerics.march.steps import attempt, diagonal_rates, interpolate, refresh
from pmprofile._numerics.march.tape import HEAD, assign, clock, link, note_time, resolution, routine
from pmprofile._numerics.plan import ABOVE, CURVED, FLOOR, PILED_UP, SLIDING, STRAIGHT

#: A crossing by a state is located to this share of the step, and to the second where rounding hides it.
_PRECISION, _COARSEST = 1e-10, 1e-8
#: This many flips in a row, each within `_QUICK` steps of the last, mean that the path slides.
_MOST_CHATTER, _QUICK = 40, 1e-6
#: An event piles up if it comes sooner this many times in a row, until its gaps are the second share of the
#: first of them, or the third of the interval. The steps would soon miss it.
_HASTENED, _OF_FIRST_GAP, _OF_SPAN = 3, 1e-5, 1e-8
#: Crossings within this share of a step, beyond the time's rounding, are at one moment.
_TOGETHER = 1e-12
#: A step that was cut short is mostly more accurate. With this squared error it has met a pulse.
_WORSE = 100.0
#: A point inside a step that no period divides.
_INSIDE = 0.4370


@merged
def _position(kind: int, argument: float) -> float:
    if kind == FLOOR:
        return np.floor(argument) if argument == argument else 0.0
    return 1.0 if argument > 0 or (argument == 0 and kind != ABOVE) else 0.0


@merged
def _has_crossed(plan: Record, run: Record, j: int, argument: float) -> bool:
    return _position(ints_at(plan.switch_kinds)[2 * j], argument) != floats_at(run.vector)[plan.modes_at + j]


@merged
def _arguments(plan: Record, run: Record, which: int) -> FloatPointer:
    """One of four vectors of arguments: at the start of a bracket, at its end, at a trial, and spare."""
    return pointer(floats_at(run.switching), which * (plan.n_switches + plan.n_triggers))


@kernel
def _evaluate(plan: Record, run: Record, x: FloatPointer, t: float, out: FloatPointer) -> bool:
    """The arguments at a point, and whether any has crossed."""
    call(plan.switches, (x, run.origin + run.pace * t, floats_at(run.values), x, out, out))
    crossed = False
    for j in range(plan.n_switches):
        crossed |= _has_crossed(plan, run, j, out[j])
    return crossed


@kernel
def shift(plan: Record, run: Record, sign: float) -> None:
    """Add sign f dτ to the derivative of the states."""
    if run.keeps:
        refresh(plan, run)
        for k in range(plan.d):
            link(run, k, 1.0, plan.d, sign * floats_at(run.slopes)[k])


@kernel
def follow_disturbance(plan: Record, run: Record) -> None:
    """Go on from the fastest time scale, after a jump at a time that moves.

    The states' fast modes may hardly stir, so that no error shows, while their derivatives start far from
    rest. One long implicit step would leave a hundredth of that.
    """
    if run.implicit:
        run.h = max(min(run.h, 1 / diagonal_rates(plan, run)[1]), 1e3 * resolution(run))


@routine
def apply_rule(plan: Record, run: Record, rule: int) -> None:
    """Set states to the values of an event's formulas."""
    x, values, new = floats_at(run.vector), floats_at(run.values), floats_at(run.scratch)
    first, last = ints_at(plan.rule_starts)[rule], ints_at(plan.rule_starts)[rule + 1]
    bounds = ints_at(plan.rule_bounds)
    targets = ints_at(plan.rule_targets)
    slopes = pointer(new, plan.n_scratch)
    call(plan.rules, (x, clock(run), values, x, new, new))
    call(plan.rule_slopes, (x, clock(run), values, x, slopes, slopes))
    for i in range(first, last):
        link(run, plan.spare_at + i - first, 0.0, -1, 0.0)
        for e in range(bounds[i], bounds[i + 1]):
            link(run, plan.spare_at + i - first, 1.0, ints_at(plan.rule_at)[e], slopes[e])
    for i in range(first, last):
        assign(plan, run, targets[i], new[i])
        link(run, targets[i], 0.0, plan.spare_at + i - first, 1.0)


@kernel
def _note_trigger(run: Record, trigger: int) -> None:
    gap, run.fired = run.t - run.fired if trigger == run.trigger else np.inf, run.t
    run.hastened = run.hastened + 1 if gap < run.gap < np.inf else 0
    run.trigger, run.gap, run.first_gap = trigger, gap, run.first_gap if run.hastened else gap
    if run.hastened >= _HASTENED and gap < max(_OF_FIRST_GAP * run.first_gap, _OF_SPAN * run.span):
        run.status = PILED_UP


@routine
def _set_switches(plan: Record, run: Record, fires: bool, waiting: bool) -> None:
    """Put the switches where the present point has them, and with `fires`, run the events that triggers.

    With `waiting`, those that are marked in the spare arguments stay as they are.
    """
    x, now, marks = floats_at(run.vector), _arguments(plan, run, 0), _arguments(plan, run, 3)
    for _ in range(_MOST_CHATTER + plan.n_switches + 2 * plan.n_triggers):
        changed = False
        _evaluate(plan, run, x, run.t, now)
        for j in range(plan.n_switches):  # one switch may read another, hence the rounds
            if _has_crossed(plan, run, j, now[j]) and not (waiting and marks[j]):
                assign(plan, run, plan.modes_at + j, _position(ints_at(plan.switch_kinds)[2 * j], now[j]))
                changed = True
        waits = changed or (waiting and not fires) or (fires and run.pace != 0 and run.t == run.pending)
        for j in range(plan.n_switches, plan.n_switches + (0 if waits else plan.n_triggers)):
            if now[j] != x[plan.modes_at + j]:
                assign(plan, run, plan.modes_at + j, now[j])
                if now[j] and fires and not run.resting:
                    apply_rule(plan, run, ints_at(plan.trigger_rules)[j - plan.n_switches])
                    _note_trigger(run, j)
                    changed = True
        if not changed:
            return
    run.status = SLIDING


@merged
def set_switches(plan: Record, run: Record, fires: bool) -> None:
    """This module's routines are compiled only for a model that has switches or rules."""
    if plan.n_switches + plan.n_triggers:
        _set_switches(plan, run, fires, False)


@kernel
def _hidden_crossing(plan: Record, run: Record, record: FloatPointer, h: float) -> float:
    """A shorter step to try if an argument may cross and return within this one, or else h."""
    start, end, inside = _arguments(plan, run, 0), _arguments(plan, run, 1), _arguments(plan, run, 2)
    x, kinds, shortest, horizon = floats_at(run.first), ints_at(plan.switch_kinds), h, 2 * h
    interpolate(plan, run, pointer(record, HEAD), h, _INSIDE, x)
    _evaluate(plan, run, x, run.t + _INSIDE * h, inside)
    for j in range(plan.n_switches):
        # The parabola through the three values is start + (end - start) s + bulge s (1 - s).
        rise = end[j] - start[j]
        bulge = (inside[j] - start[j] - _INSIDE * rise) / (_INSIDE * (1 - _INSIDE))
        room = abs(start[j]) + abs(end[j])
        if kinds[2 * j] == FLOOR:
            mode = floats_at(run.vector)[plan.modes_at + j]
            room = max(1 - abs(start[j] + end[j] - 2 * mode - 1), abs(rise))
        # No error control follows a curve of the argument, so the steps must keep its bulge small.
        bent = abs(bulge) / (room + 1e-300) if kinds[2 * j + 1] >= CURVED else 0.0
        if bent > 0.05:
            horizon = min(horizon, h * np.sqrt(0.2 / bent))
        if bent > 0.5:
            shortest = min(shortest, _INSIDE * h)
        elif abs(bulge) > abs(rise) and not _has_crossed(plan, run, j, end[j]):
            top = 0.5 + 0.5 * rise / bulge
            if _has_crossed(plan, run, j, start[j] + top * rise + 2 * bulge * top * (1 - top)):
                shortest = min(shortest, max(0.1, min(top, 0.9)) * h)
    least = 1e-9 * run.span + 1e3 * resolution(run)
    if plan.curved and (horizon < 2 * h or horizon > run.horizon):
        run.horizon = max(horizon, least)
    return shortest if shortest > least else h


@kernel
def _earliest(plan: Record, run: Record, low_weight: float, high_weight: float) -> tuple[float, bool]:
    """By straight lines, the first crossing's share of the bracket, and whether it reads the time."""
    low, high, kinds = _arguments(plan, run, 0), _arguments(plan, run, 1), ints_at(plan.switch_kinds)
    first, timed = 1.0, False
    for j in range(plan.n_switches):
        if _has_crossed(plan, run, j, high[j]):
            mode = floats_at(run.vector)[plan.modes_at + j]
            level = mode + (high[j] > mode) if kinds[2 * j] == FLOOR else 0.0
            before, after = low_weight * (level - low[j]), high_weight * (high[j] - level)
            share = before / (before + after)
            share = share if 0 <= share <= 1 else 0.5
            if share <= first:
                first, timed = share, STRAIGHT <= kinds[2 * j + 1] <= CURVED
    return first, timed


@routine
def up_to_crossing(plan: Record, run: Record, record: FloatPointer, h: float) -> float:
    """Cut the step in a record short, just past any crossing, and set `run.crossed`. Returns its length.

    A negative length asks for a new attempt of that size. The search is false position on real steps,
    with the Illinois rule.
    """
    end, count = pointer(record, HEAD + 6 * plan.d), plan.n_switches
    at_low, at_high, at_trial = _arguments(plan, run, 0), _arguments(plan, run, 1), _arguments(plan, run, 2)
    _evaluate(plan, run, floats_at(run.vector), run.t, at_low)
    crossed = _evaluate(plan, run, end, run.t + h, at_high)
    shorter = _hidden_crossing(plan, run, record, h)
    if shorter < h:
        return -shorter
    if not crossed:
        return h
    low, high, taken, low_weight, high_weight, side, misses = 0.0, h, h, 1.0, 1.0, 0, 1.0
    for _ in range(100):
        share, timed = _earliest(plan, run, 1.0, 1.0)
        least = max(resolution(run) + 2e-15 * high, 0.0 if timed else _PRECISION * h)
        if (1 - share) * (high - low) <= 2 * min(misses * least, 4 * least + _COARSEST * h):
            break
        margin = min(misses * least, (high - low) / 2)
        share = _earliest(plan, run, low_weight, high_weight)[0]
        taken = (run.t + min(low + share * (high - low) + margin, high - margin)) - run.t
        if not attempt(plan, run, record, taken) <= _WORSE:
            return -0.3 * taken
        if _evaluate(plan, run, end, run.t + taken, at_trial):
            high, high_weight, low_weight = taken, 1.0, low_weight * (0.5 if side > 0 else 1.0)
            copy(at_high, at_trial, count)
            side = 1
        else:
            misses *= 4.0 if taken - low < 3 * margin else 1.0  # rounding hides so short a move
            low, low_weight, high_weight = taken, 1.0, high_weight * (0.5 if side < 0 else 1.0)
            copy(at_low, at_trial, count)
            side = -1
    if plan.n_triggers > 1:  # so that conditions which differ only by rounding turn true together
        beyond = min(high + _TOGETHER * h + 2 * resolution(run), h)
        stop, times = run.stop, floats_at(run.times)
        while stop < run.due and times[stop] - run.t < high:
            stop += 1
        # But a stop that comes after the crossing must see the events.
        high = max(high, min(beyond, times[stop] - run.t - resolution(run))) if stop < run.due else beyond
    if taken != high and not attempt(plan, run, record, high) <= _WORSE:
        return -0.3 * high
    run.crossed = True
    return high


@merged
def _reads_more_than_time(plan: Record, j: int) -> bool:
    first, last = ints_at(plan.switch_bounds)[j], ints_at(plan.switch_bounds)[j + 1]
    return last - first > 1 or (last > first and ints_at(plan.switch_at)[first] != plan.d)


@kernel
def _time_of_flip(plan: Record, run: Record, j: int) -> bool:
    """Record dτ for switch j, from du = 0 along the path. False if τ does not move."""
    d, x, slopes, at = plan.d, floats_at(run.vector), floats_at(run.scratch), ints_at(plan.switch_at)
    first, last = ints_at(plan.switch_bounds)[j], ints_at(plan.switch_bounds)[j + 1]
    if not _reads_more_than_time(plan, j):
        return False
    refresh(plan, run)
    call(plan.switch_slopes, (x, clock(run), floats_at(run.values), x, slopes, slopes))
    speed = 0.0
    for e in range(first, last):
        speed += slopes[e] * (floats_at(run.slopes)[at[e]] if at[e] < d else run.pace if at[e] == d else 0.0)
    if not 0 < abs(speed) < np.inf:
        return False
    for e in range(first, last):
        if at[e] != d:
            link(run, d, 1.0, at[e], -slopes[e] / speed)
    return True


@routine
def flip(plan: Record, run: Record) -> None:
    """Flip the switches that have crossed, one at a time, since each may move with other parameters.

    Events are triggered with the last, so that those of one moment act in the order listed.
    """
    x, now, marks = floats_at(run.vector), _arguments(plan, run, 0), _arguments(plan, run, 3)
    run.chatter = run.chatter + 1 if run.t - run.jumped < _QUICK * min(run.h, run.span) else 0
    _evaluate(plan, run, x, run.t, now)
    last = 0
    for j in range(plan.n_switches):
        marks[j] = _has_crossed(plan, run, j, now[j])
        last = j if marks[j] and (_reads_more_than_time(plan, j) or not marks[last]) else last
    for turn in range(plan.n_switches):
        j = (last + 1 + turn) % plan.n_switches
        if marks[j]:
            marks[j] = False
            moves = _time_of_flip(plan, run, j)
            if moves:
                shift(plan, run, 1.0)
            _set_switches(plan, run, j == last, True)
            if moves:
                shift(plan, run, -1.0)
                link(run, plan.d, 0.0, -1, 0.0)
                follow_disturbance(plan, run)
    set_switches(plan, run, True)
    run.jumped = run.t
    if run.chatter > _MOST_CHATTER + 2 * plan.n_switches:
        run.status = SLIDING
    note_time(run)
