"""Steady doses: the states to which a period of dosing returns, by Newton's method on its map Φ."""

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    Record,
    copy,
    fill,
    floats_at,
    kernel,
    pointer,
    release,
    resize,
)
from pmprofile._numerics.march.advance import advance, restart
from pmprofile._numerics.march.events import (
    ACTION,
    act,
    cell_of,
    change_flow,
    duration_of,
    given_time,
    go_home,
    insert_action,
    row_of,
)
from pmprofile._numerics.march.sweeps import push_forward
from pmprofile._numerics.march.switches import set_switches, shift
from pmprofile._numerics.march.tape import assign, link, move, routine
from pmprofile._numerics.plan import (
    ADD,
    DURATION_AT,
    KIND,
    LAG_AT,
    NEXT,
    NO_CYCLE,
    TIME_AT,
    TOO_MANY_STEPS,
    WIDTH,
)

#: The most periods that are marched to find a cycle.
_MOST_CYCLES = 300
#: Added to the diagonal of I - dΦ/dx, which a conserved total makes singular.
_DAMPING = 1e-7
#: A cycle repels if a disturbance grows within 2 to this power of periods.
_DOUBLINGS = 12


@kernel
def _invert(matrix: FloatPointer, d: int) -> None:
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
def _repels(plan: Record, run: Record, slopes: FloatPointer, space: FloatPointer) -> bool:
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
def _newton_step(plan: Record, run: Record, start: int, space: FloatPointer) -> float:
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
def _superpose(plan: Record, run: Record, adds: bool) -> None:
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
def find_cycle(plan: Record, run: Record, head: FloatPointer, first: int, last: int) -> None:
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
    go_home(plan, run)
    for index in range(first, last):
        row = row_of(plan, index)
        if row[KIND] == ADD and row[WIDTH] and given_time(run, row) == now and row[NEXT] == head[NEXT]:
            lag, duration = cell_of(run, row[LAG_AT]), cell_of(run, row[DURATION_AT])
            starts, ends = int(lag / period), int((lag + duration) / period)
            count = insert_action(plan, actions, count, now - period + (lag - starts * period), index, 1.0)
            if duration_of(run, row):
                count = insert_action(
                    plan, actions, count, now - period + (lag + duration - ends * period), index, -1.0
                )
                change_flow(plan, run, row, float(ends - starts))
    size = np.inf
    for cycle in range(_MOST_CYCLES + 1):
        for k in range(d):
            move(plan, run, plan.spare_at + d + k, k)
        start, run.t = run.used, now - period
        set_switches(plan, run, False)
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
    set_switches(plan, run, False)
    if head[TIME_AT] >= 0:  # the whole history moves with the row's time
        link(run, d, 0.0, int(head[TIME_AT]), 1.0)
        shift(plan, run, -1.0)
        link(run, d, 0.0, -1, 0.0)
    restart(plan, run)
