"""What each event does: doses, infusions, resets, inputs and steady states."""

from typing import Any

import numpy as np

from pmprofile._native.kernels import copy, fill, floats_at, ints_at, kernel, merged, pointer, release, resize
from pmprofile._numerics.march.advance import advance, restart
from pmprofile._numerics.march.sweeps import push_forward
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
    NO_CYCLE,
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
#: The most periods that a steady dose's lag and duration may span, and that are marched to find its cycle.
_MOST_PERIODS, _MOST_CYCLES = 1000, 300
#: Added to the diagonal of I - dΦ/dx, which a conserved total makes singular.
_DAMPING = 1e-7
#: Times that differ by this share differ only by rounding.
_ROUNDING = 1e-15
#: A cycle repels if a disturbance grows within 2 to this power of periods.
_DOUBLINGS = 12


@merged
def cell_of(run: Any, position: float) -> float:
    return floats_at(run.vector)[int(position)] if position >= 0 else 0.0


@merged
def row_of(plan: Any, index: float) -> Any:
    return pointer(floats_at(plan.events), int(index) * EVENT_COLUMNS)


@merged
def given_time(run: Any, row: Any) -> float:
    return row[TIME] + cell_of(run, row[TIME_AT])


@merged
def is_replaced(run: Any, row: Any) -> bool:
    """Whether a row is a dose that is still to arrive from a history which has been replaced."""
    return row[LAG_AT] + row[DURATION_AT] > -2 and row[KIND] != CORNER and given_time(run, row) < run.cutoff


@merged
def _insert(plan: Any, actions: Any, count: int, time: float, index: int, sign: float) -> int:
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
def _snapped(run: Any, time: float) -> float:
    """A time that misses a stop only by the rounding of a sum, such as 0.7 + 0.1, is that stop's."""
    times, low, high, margin = floats_at(run.times), run.stop, run.end, _ROUNDING * abs(time)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times[middle] < time - margin else (low, middle)
    return times[low] if low < run.end and times[low] <= time + margin else time


@kernel
def _known_start(plan: Any, first: int, last: int) -> float:
    """The subject's t0, less rounding, or -inf if that is estimated."""
    for index in range(first, last):
        row = row_of(plan, index)
        if row[KIND] == START and row[TIME_AT] < 0:
            return row[TIME] - _ROUNDING * abs(row[TIME])
    return -np.inf


@merged
def _make_room(run: Any, count: int) -> bool:
    """For so many actions. The list is kept from one subject to the next."""
    if count > run.room:
        grown = resize(run.actions, 2 * ACTION * count)
        if not grown:
            run.status = TOO_MANY_STEPS
            return False
        run.actions, run.room = grown, 2 * count
    return True


@kernel
def _list_timed(plan: Any, run: Any, index: int, start: float, count: int) -> int:
    """Add the actions of a row with a variable time, a lag or a duration. Returns the new count."""
    row = row_of(plan, index)
    given, lag, duration = given_time(run, row), cell_of(run, row[LAG_AT]), cell_of(run, row[DURATION_AT])
    period = row[WIDTH] if row[KIND] == ADD else 0.0
    early = row[KIND] != CORNER and max(row[TIME_AT], row[LAG_AT]) >= 0 and given + lag < start
    too_long = period != 0 and not 0 <= lag <= _MOST_PERIODS * period - duration
    if early or too_long or not (lag + duration + given < np.inf and duration >= 0):
        run.status = BAD_EVENT
        return count
    for side in range(2 if duration else 1):
        delay = lag + side * duration
        for earlier in range(int(delay / period) + 1 if period else 1):
            time = given + (delay - earlier * period)
            time = _snapped(run, time) if lag and not duration else time
            if _make_room(run, count + 1):
                count = _insert(plan, floats_at(run.actions), count, time, index, 1.0 - 2 * side)
    return count


@kernel
def list_actions(plan: Any, run: Any, first: int, last: int) -> None:
    """Write the actions of rows. A steady dose also has those of earlier doses that are still to come."""
    count, start = 0, _known_start(plan, first, last)
    for index in range(first, last):
        row = row_of(plan, index)
        if max(row[TIME_AT], row[LAG_AT], row[DURATION_AT]) >= 0 or not row[TIME] < np.inf:
            count = _list_timed(plan, run, index, start, count)
        elif _make_room(run, count + 1):
            count = _insert(plan, floats_at(run.actions), count, row[TIME], index, 1.0)
    run.n_actions = 0 if run.status else count


@kernel
def change_flow(plan: Any, run: Any, row: Any, factor: float) -> None:
    """Start `factor` infusions of a row, or end them if it is negative."""
    cell, duration = int(row[FLOW]), cell_of(run, row[DURATION_AT])
    change = factor * (row[AMOUNT] + cell_of(run, row[AMOUNT_AT])) / duration
    rate = floats_at(run.vector)[cell] + change
    assign(plan, run, cell, rate if abs(rate) > 1e-13 * abs(change) else 0.0)
    link(run, cell, 1.0, int(row[AMOUNT_AT]), factor / duration)
    link(run, cell, 1.0, int(row[DURATION_AT]), -change / duration)


@kernel
def _go_home(plan: Any, run: Any) -> None:
    """Put the states back to their initial values, and end all infusions."""
    for k in range(plan.d):
        move(plan, run, k, plan.home_at + k)
    for cell in range(plan.flows_at, plan.flows_at + plan.n_flows):
        assign(plan, run, cell, 0.0)
        link(run, cell, 0.0, -1, 0.0)


@routine
def act(plan: Any, run: Any, row: Any, sign: float, in_cycle: bool) -> None:
    """Do what a row says at the present time, with the term for how that time moves."""
    d, kind, target, x = plan.d, row[KIND], int(row[TARGET]), floats_at(run.vector)
    amount, duration = row[AMOUNT] + cell_of(run, row[AMOUNT_AT]), cell_of(run, row[DURATION_AT])
    moves = max(row[TIME_AT], row[LAG_AT], row[DURATION_AT]) >= 0
    if moves:
        link(run, d, 1.0, -1 if in_cycle else int(row[TIME_AT]), 1.0)
        link(run, d, 1.0, int(row[LAG_AT]), 1.0)
        link(run, d, 1.0, int(row[DURATION_AT]), 1.0 if sign < 0 else 0.0 if duration else 0.5)
        shift(plan, run, 1.0)
    if kind == START:
        run.running, run.fresh = True, False
    elif kind == RESTART:
        _go_home(plan, run)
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
        set_switches(plan, run, kind != START or run.settled, False)
    if moves:
        shift(plan, run, -1.0)
        link(run, d, 0.0, -1, 0.0)
    if kind != CORNER:
        restart(plan, run)
    if moves:
        follow_disturbance(plan, run)
    run.jumped = run.t


@kernel
def _exchange(plan: Any, run: Any) -> None:
    swaps = ints_at(plan.swaps)
    for i in range(plan.n_swaps):
        move(plan, run, plan.spare_at, swaps[2 * i])
        move(plan, run, swaps[2 * i], swaps[2 * i + 1])
        move(plan, run, swaps[2 * i + 1], plan.spare_at)


@kernel
def settle(plan: Any, run: Any) -> None:
    """Bring the states to rest with the earlier parameters, while the time stands just before t0."""
    t, span, due, running, flips = run.t, run.span, run.due, run.running, run.flips
    run.flips = 0
    _exchange(plan, run)
    run.origin, run.pace, run.t, run.due, run.running = t - resolution(run), 0.0, 0.0, run.stop, True
    if t == 0:
        run.origin = -1e-200  # `clock` is still positive, where roots and logs of the time are defined
    set_switches(plan, run, False, False)
    restart(plan, run)
    advance(plan, run, np.inf)
    _exchange(plan, run)
    run.origin, run.pace, run.t, run.span, run.due, run.running = 0.0, 1.0, t, span, due, running
    run.implicit, run.fresh, run.evidence, run.flips, run.settled = False, False, 0, flips, True
    for k in range(plan.d if plan.home_at else 0):
        move(plan, run, plan.home_at + k, k)


@kernel
def _invert(matrix: Any, d: int) -> None:
    """Gauss-Jordan elimination of d rows of 2d numbers, with pivoting."""
    for k in range(d):
        best = k
        for i in range(k + 1, d):
            best = i if abs(matrix[i * 2 * d + k]) > abs(matrix[best * 2 * d + k]) else best
        pivot, other = pointer(matrix, k * 2 * d), pointer(matrix, best * 2 * d)
        scale = 1 / other[k]
        for j in range(2 * d):
            value = other[j] * scale
            other[j] = pivot[j]
            pivot[j] = value
        for i in range(d):
            ratio = matrix[i * 2 * d + k]
            for j in range(2 * d if i != k else 0):
                matrix[i * 2 * d + j] -= ratio * pivot[j]


@kernel
def _repels(plan: Any, run: Any, slopes: Any, space: Any) -> bool:
    """Whether dΦ/dx has an eigenvalue beyond 1, by the traces of its powers, which no units change.

    A state that is zero stays so, and does not count.
    """
    d, x, power, square = plan.d, floats_at(run.vector), pointer(space, 0), pointer(space, plan.d * plan.d)
    for i in range(d * d):
        power[i] = slopes[i] if x[i // d] and x[i % d] else 0.0
    for _ in range(_DOUBLINGS + 1):
        trace = total = 0.0
        fill(square, d * d, 0.0)
        for i in range(d):
            trace += power[i * d + i]
            for k in range(d):
                total += abs(power[i * d + k])
                for j in range(d):
                    square[i * d + j] += power[i * d + k] * power[k * d + j]
        if total < 1 or abs(trace) > 2 * d:
            return total >= 1
        copy(power, square, d * d)
    return False


@routine
def _newton_step(plan: Any, run: Any, start: int, space: Any) -> float:
    """Having marched one period from the spare cells x to Φ(x), go to where Φ(x) = x by its tangent.

    Returns the relative size of that move. It is on the tape, so the derivatives converge with it.
    Where Φ repels, the tangent would lead to a cycle that is never reached, so the plain period stands.
    """
    d, x, moves = plan.d, floats_at(run.vector), pointer(space, 2 * plan.d * plan.d)
    fill(moves, plan.size * d, 0.0)
    for k in range(d):
        moves[k * d + k] = 1.0
    push_forward(plan, run, start, moves, d, space, pointer(moves, plan.size * d))
    if _repels(plan, run, moves, space):
        return np.inf
    for i in range(d):
        for j in range(d):
            space[i * 2 * d + j] = (1 + _DAMPING) * (i == j) - moves[i * d + j]
            space[i * 2 * d + d + j] = i == j
    _invert(space, d)
    before, change, size, safe = pointer(x, plan.spare_at + d), floats_at(run.first), 0.0, True
    for i in range(d):
        change[i] = 0.0
        for j in range(d):
            change[i] += space[i * 2 * d + d + j] * (x[j] - before[j])
        least = run.floor * (floats_at(run.peak)[i] + 1e-3 * run.largest) + 1e-290
        size += abs(change[i]) / (abs(x[i]) + least)
        safe &= abs(change[i]) < np.inf and not (x[i] > 0 and before[i] + change[i] < -least)
    if safe:  # otherwise the plain period stands
        for j in range(d):
            link(run, j, 1.0, plan.spare_at + d + j, -1.0)
            link(run, plan.spare_at + j, 0.0, j, 1.0)
        for i in range(d):
            assign(plan, run, i, before[i] + change[i])
            link(run, i, 0.0, plan.spare_at + d + i, 1.0)
            for j in range(d):
                link(run, i, 1.0, plan.spare_at + j, space[i * 2 * d + d + j])
    return size


@kernel
def _superpose(plan: Any, run: Any, adds: bool) -> None:
    """Set the states and the infusions' rates aside, or add what was set aside to them."""
    x = floats_at(run.vector)
    for k in range(plan.d + plan.n_flows):
        cell, aside = k if k < plan.d else plan.flows_at + k - plan.d, plan.home_at + plan.d + k
        if adds:
            assign(plan, run, cell, x[cell] + x[aside])
            link(run, cell, 1.0, aside, 1.0)
        else:
            move(plan, run, aside, cell)


@routine
def find_cycle(plan: Any, run: Any, head: Any, first: int, last: int) -> None:
    """Replace the states by those just before a dose that has been given in every period for ever."""
    d, now, period, due, keeps = plan.d, run.t, head[WIDTH], run.due, run.keeps
    block = resize(0, 2 * ACTION * (last - first) + d * (plan.size + 10 * d))
    if not block:
        run.status = TOO_MANY_STEPS
        return
    actions, space, count = floats_at(block), pointer(floats_at(block), 2 * ACTION * (last - first)), 0
    run.due, run.keeps = run.stop, True
    if head[NEXT]:
        _superpose(plan, run, False)
    _go_home(plan, run)
    for index in range(first, last):
        row = row_of(plan, index)
        if row[KIND] == ADD and row[WIDTH] and given_time(run, row) == now and row[NEXT] == head[NEXT]:
            lag, duration = cell_of(run, row[LAG_AT]), cell_of(run, row[DURATION_AT])
            starts, ends = int(lag / period), int((lag + duration) / period)
            count = _insert(plan, actions, count, now - period + (lag - starts * period), index, 1.0)
            if duration:
                count = _insert(
                    plan, actions, count, now - period + (lag + duration - ends * period), index, -1.0
                )
                change_flow(plan, run, row, float(ends - starts))
    size = np.inf
    for cycle in range(_MOST_CYCLES + 1):
        for k in range(d):
            move(plan, run, plan.spare_at + d + k, k)
        start, run.t = run.used, now - period
        set_switches(plan, run, False, False)
        restart(plan, run)
        for at in range(0, count * ACTION, ACTION):
            advance(plan, run, actions[at])
            act(plan, run, row_of(plan, actions[at + 1]), actions[at + 2], True)
        advance(plan, run, now)
        if cycle == _MOST_CYCLES and not run.status:
            run.status = NO_CYCLE
        if run.status:
            break
        previous, size = size, _newton_step(plan, run, start, space)
        # Errors of the steps, which the period's memory magnifies, can keep the moves from shrinking.
        # Leaps are exact, so they take a period more, which removes the damping from the derivatives.
        if cycle > run.leaps and (size < 10 * run.tolerance or 0.5 * previous < size < 1e3 * run.tolerance):
            break
    release(block)
    run.due, run.keeps, run.used, run.fresh = due, keeps, run.used if keeps else 0, False
    if head[NEXT]:
        _superpose(plan, run, True)
    set_switches(plan, run, False, False)
    if head[TIME_AT] >= 0:  # the whole history moves with the row's time
        link(run, d, 0.0, int(head[TIME_AT]), 1.0)
        shift(plan, run, -1.0)
        link(run, d, 0.0, -1, 0.0)
    restart(plan, run)
