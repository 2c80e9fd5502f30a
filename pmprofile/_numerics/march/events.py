"""What each event does: doses, infusions, resets, inputs and steady states."""

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    Record,
    floats_at,
    ints_at,
    kernel,
    merged,
    pointer,
    resize,
)
from pmprofile._numerics.march.advance import advance, restart
from pmprofile._numerics.march.switches import apply_rule, follow_disturbance, set_switches, shift
from pmprofile._numerics.march.tape import assign, link, move, resolution, routine
from pmprofile._numerics.plan import (
    ADD,
    AMOUNT,
    AMOUNT_AT,
    BAD_EVENT,
    CORNER,
    DURATION_AT,
    EVENT_COLUMNS,
    FLOW,
    KIND,
    LAG_AT,
    NEXT,
    NEXT_AT,
    NEXT_TIME,
    PAUSE,
    RESET,
    RESTART,
    RULE,
    START,
    TARGET,
    TIME,
    TIME_AT,
    TOO_MANY_STEPS,
    WIDTH,
)

#: An *action* is (time, row of the table, 1 for its start or -1 for an infusion's end).
ACTION = 3
#: The most periods that a steady dose's lag and duration may span.
_MOST_PERIODS = 1000
#: Times that differ by this share differ only by rounding.
_ROUNDING = 1e-15


@merged
def cell_of(run: Record, position: float) -> float:
    return floats_at(run.vector)[int(position)] if position >= 0 else 0.0


@merged
def row_of(plan: Record, index: float) -> FloatPointer:
    return pointer(floats_at(plan.events), int(index) * EVENT_COLUMNS)


@merged
def given_time(run: Record, row: FloatPointer) -> float:
    return row[TIME] + cell_of(run, row[TIME_AT])


@merged
def duration_of(run: Record, row: FloatPointer) -> float:
    """As the clock shows it, so that rounding does not change the amount. One too short to show is 0."""
    given, lag = given_time(run, row), cell_of(run, row[LAG_AT])
    return (given + (lag + cell_of(run, row[DURATION_AT]))) - (given + lag) if row[DURATION_AT] >= 0 else 0.0


@merged
def is_replaced(run: Record, row: FloatPointer) -> bool:
    """Whether a row is a dose that is still to arrive from a history which has been replaced."""
    return row[LAG_AT] + row[DURATION_AT] > -2 and row[KIND] != CORNER and given_time(run, row) < run.cutoff


@merged
def insert_action(
    plan: Record, actions: FloatPointer, count: int, time: float, index: int, sign: float
) -> int:
    """Add an action in order of time and kind. The table is nearly in order, so this is quick."""
    at, kind = count * ACTION, row_of(plan, index)[KIND]
    while at and (
        actions[at - 3] > time or (actions[at - 3] == time and row_of(plan, actions[at - 2])[KIND] > kind)
    ):
        actions[at], actions[at + 1], actions[at + 2] = actions[at - 3], actions[at - 2], actions[at - 1]
        at -= ACTION
    actions[at], actions[at + 1], actions[at + 2] = time, index, sign
    return count + 1


@kernel
def _snapped(run: Record, time: float) -> float:
    """A time that misses a stop only by the rounding of a sum, such as 0.7 + 0.1, is that stop's."""
    times, low, high, margin = floats_at(run.times), run.stop, run.end, _ROUNDING * abs(time)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times[middle] < time - margin else (low, middle)
    return times[low] if low < run.end and times[low] <= time + margin else time


@kernel
def _known_start(plan: Record, first: int, last: int) -> float:
    """The subject's t0, less rounding, or -inf if that is estimated."""
    for index in range(first, last):
        row = row_of(plan, index)
        if row[KIND] == START and row[TIME_AT] < 0:
            return row[TIME] - _ROUNDING * abs(row[TIME])
    return -np.inf


@merged
def _make_room(run: Record, count: int) -> bool:
    """For so many actions. The list is kept from one subject to the next."""
    if count > run.room:
        grown = resize(run.actions, 2 * ACTION * count)
        if not grown:
            run.status = TOO_MANY_STEPS
            return False
        run.actions, run.room = grown, 2 * count
    return True


@kernel
def _list_timed(plan: Record, run: Record, index: int, start: float, count: int) -> int:
    """Add the actions of a row with a variable time, a lag or a duration. Returns the new count."""
    row = row_of(plan, index)
    given, lag, duration = given_time(run, row), cell_of(run, row[LAG_AT]), cell_of(run, row[DURATION_AT])
    period = row[WIDTH] if row[KIND] == ADD else 0.0
    early = row[KIND] != CORNER and max(row[TIME_AT], row[LAG_AT]) >= 0 and given + lag < start
    too_long = period != 0 and not 0 <= lag <= _MOST_PERIODS * period - duration
    if early or too_long or not (lag + duration + given < np.inf and duration >= 0):
        run.status = BAD_EVENT
        return count
    for side in range(2 if duration_of(run, row) else 1):
        delay = lag + side * duration
        for earlier in range(int(delay / period) + 1 if period else 1):
            time = given + (delay - earlier * period)
            time = _snapped(run, time) if lag and not duration else time
            if _make_room(run, count + 1):
                count = insert_action(plan, floats_at(run.actions), count, time, index, 1.0 - 2 * side)
    return count


@kernel
def list_actions(plan: Record, run: Record, first: int, last: int) -> None:
    """Write the actions of rows. A steady dose also has those of earlier doses that are still to come."""
    count, start = 0, _known_start(plan, first, last)
    for index in range(first, last):
        row = row_of(plan, index)
        if max(row[TIME_AT], row[LAG_AT], row[DURATION_AT]) >= 0 or not row[TIME] < np.inf:
            count = _list_timed(plan, run, index, start, count)
        elif _make_room(run, count + 1):
            count = insert_action(plan, floats_at(run.actions), count, row[TIME], index, 1.0)
    run.n_actions = 0 if run.status else count


@kernel
def change_flow(plan: Record, run: Record, row: FloatPointer, factor: float) -> None:
    """Start `factor` infusions of a row, or end them if it is negative."""
    cell, duration = int(row[FLOW]), duration_of(run, row)
    change = factor * (row[AMOUNT] + cell_of(run, row[AMOUNT_AT])) / duration
    rate = floats_at(run.vector)[cell] + change
    assign(plan, run, cell, rate if abs(rate) > 1e-13 * abs(change) else 0.0)
    link(run, cell, 1.0, int(row[AMOUNT_AT]), factor / duration)
    link(run, cell, 1.0, int(row[DURATION_AT]), -change / duration)


@kernel
def go_home(plan: Record, run: Record) -> None:
    """Put the states back to their initial values, and end all infusions."""
    for k in range(plan.d):
        move(plan, run, k, plan.home_at + k)
    for cell in range(plan.flows_at, plan.flows_at + plan.n_flows):
        assign(plan, run, cell, 0.0)
        link(run, cell, 0.0, -1, 0.0)


@routine
def act(plan: Record, run: Record, row: FloatPointer, sign: float, in_cycle: bool) -> None:
    """Do what a row says at the present time, with the term for how that time moves."""
    d, kind, target, x = plan.d, row[KIND], int(row[TARGET]), floats_at(run.vector)
    amount, duration = row[AMOUNT] + cell_of(run, row[AMOUNT_AT]), duration_of(run, row)
    moves = max(row[TIME_AT], row[LAG_AT], row[DURATION_AT]) >= 0
    if moves:
        link(run, d, 1.0, -1 if in_cycle else int(row[TIME_AT]), 1.0)
        link(run, d, 1.0, int(row[LAG_AT]), 1.0)
        link(run, d, 1.0, int(row[DURATION_AT]), 1.0 if sign < 0 else 0.0 if duration else 0.5)
        shift(plan, run, 1.0)
    if kind == START:
        run.running, run.fresh = True, False
    elif kind == RESTART:
        go_home(plan, run)
    elif kind == CORNER:
        assign(plan, run, target, amount)
        link(run, target, 0.0, int(row[AMOUNT_AT]), 1.0)
        inverse = 1 / row[WIDTH] if row[WIDTH] else 0.0
        assign(plan, run, target + 1, (row[NEXT] + cell_of(run, row[NEXT_AT]) - amount) * inverse)
        link(run, target + 1, 0.0, int(row[NEXT_AT]), inverse)
        link(run, target + 1, 1.0, int(row[AMOUNT_AT]), -inverse)
        assign(plan, run, target + 2, row[NEXT_TIME] - row[WIDTH] + cell_of(run, row[LAG_AT]))
        link(run, target + 2, 0.0, int(row[LAG_AT]), 1.0)
    elif kind == RULE:
        apply_rule(plan, run, target)
    elif kind == PAUSE:
        run.h = 1e-6 * run.span
    elif duration:
        change_flow(plan, run, row, sign)
    else:
        assign(plan, run, target, amount if kind == RESET else x[target] + amount)
        link(run, target, 0.0 if kind == RESET else 1.0, int(row[AMOUNT_AT]), 1.0)
    if run.running:
        # A condition that holds from the start has not turned true, unless the subject settled before.
        set_switches(plan, run, kind != START or run.settled)
    if moves:
        shift(plan, run, -1.0)
        link(run, d, 0.0, -1, 0.0)
    if kind != CORNER:
        restart(plan, run)
    if moves:
        follow_disturbance(plan, run)
    run.jumped = run.t


@kernel
def _exchange(plan: Record, run: Record) -> None:
    swaps = ints_at(plan.swaps)
    for i in range(plan.n_swaps):
        move(plan, run, plan.spare_at, swaps[2 * i])
        move(plan, run, swaps[2 * i], swaps[2 * i + 1])
        move(plan, run, swaps[2 * i + 1], plan.spare_at)


@kernel
def settle(plan: Record, run: Record) -> None:
    """Bring the states to rest with the earlier parameters, while the time stands just before t0."""
    t, span, due, running, flips = run.t, run.span, run.due, run.running, run.flips
    run.flips = 0
    _exchange(plan, run)
    run.origin, run.pace, run.t, run.due, run.running = t - resolution(run), 0.0, 0.0, run.stop, True
    if t == 0:
        run.origin = -1e-200  # `clock` is still positive, where roots and logs of the time are defined
    set_switches(plan, run, False)
    restart(plan, run)
    advance(plan, run, np.inf)
    _exchange(plan, run)
    run.origin, run.pace, run.t, run.span, run.due, run.running = 0.0, 1.0, t, span, due, running
    run.implicit, run.fresh, run.evidence, run.flips, run.settled = False, False, 0, flips, True
    for k in range(plan.d if plan.home_at else 0):
        move(plan, run, plan.home_at + k, k)
