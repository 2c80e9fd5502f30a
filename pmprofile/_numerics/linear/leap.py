"""A *leap*: the path of a linear model through any number of stops and doses, as one record on the tape.

Each mode obeys y' = rate y + inflow, where the inflows are W b. A dose adds a column of W to y, or to the
inflows. Any other event ends the leap and is left to the march, so steady doses are leaps over one period.

Where the modes would lose digits, the leap is *declined*, and the march steps through that subject instead.
"""

import numpy as np

from pmprofile._native.kernels import (
    Address,
    FloatPointer,
    Record,
    call,
    floats_at,
    kernel,
    merged,
    pointer,
    record_at,
)
from pmprofile._native.lanes import LANES, Lanes, get, magnitude, put, registers, splat, total
from pmprofile._numerics.linear.modes import APART, COMPLEX, diagonalise, responses
from pmprofile._numerics.march.events import ACTION, cell_of, change_flow, duration_of, is_replaced, row_of
from pmprofile._numerics.march.tape import LEAP, RUN, reserve
from pmprofile._numerics.plan import ADD, AMOUNT, AMOUNT_AT, KIND, PLAN, TARGET

#: The record has its kind and size, these vectors, V, W, the items, and then its size and kind again.
RATES, STATES, INFLOWS, BASIS = range(LANES, 5 * LANES, LANES)
TAIL = 2
#: An *item* is some time that passes, and then one of these.
STOP, BOLUS, INFUSION, END = range(4)
#: It has that; the stop, or the dose's row; what is added; an infusion's sign and duration; and by mode,
#: the derivatives of y in the y before, in the inflow and in the rate, and y itself before the dose.
WHAT, WHICH, CHANGE, SIGN, DURATION = range(5)
DECAY, GAIN, BY_RATE, MODES, ITEM = range(LANES, 6 * LANES, LANES)

#: A state that is less than this share of the modes that it sums has under seven digits left.
_LEAST_SHARE = 1e-9
#: Beyond this the steps take over, and tell whether the solution blows up.
_HUGE = 1e140
#: The steps that stand in for a leap of real rates are about as accurate as it is.
_TOLERANCE = 1e-9
#: So many items cost as much as one explicit step.
_ITEMS_IN_STEP = 4
_TWO = (0, 1)


@merged
def items_at(d: int) -> int:
    return BASIS + 2 * d * LANES


@merged
def to_modes(d: int, w: FloatPointer, x: FloatPointer) -> Lanes:
    y = splat(0.0)
    for k in range(d):
        y += get(w, k * LANES) * splat(x[k])
    return y


@merged
def _to_states(d: int, v: FloatPointer, y: Lanes, x: FloatPointer) -> bool:
    """Write V y, and tell whether it is accurate."""
    accurate = True
    for k in range(d):
        terms = get(v, k * LANES) * y
        x[k], size = total(terms), total(magnitude(terms))
        accurate &= (_LEAST_SHARE * size <= abs(x[k])) & (size < _HUGE)
    return accurate


@merged
def _next_dose(plan: Record, run: Record, action: int, end: float) -> tuple[float, bool]:
    """The time up to which the leap is free, and whether it goes on through a dose there."""
    if end == end or action == run.n_actions:
        return end if end == end else np.inf, False
    own = pointer(floats_at(run.actions), ACTION * action)
    row = row_of(plan, own[1])
    return own[0], row[KIND] == ADD and not is_replaced(run, row)


@merged
def _describe_dose(plan: Record, run: Record, action: int, item: FloatPointer) -> int:
    """Fill in an item, and return the state that it adds to."""
    own = pointer(floats_at(run.actions), ACTION * action)
    row = row_of(plan, own[1])
    amount, duration = row[AMOUNT] + cell_of(run, row[AMOUNT_AT]), duration_of(run, row)
    item[WHAT], item[WHICH], item[CHANGE], item[SIGN], item[DURATION] = (
        BOLUS,
        own[1],
        amount,
        own[2],
        duration,
    )
    if duration:
        item[WHAT], item[CHANGE] = INFUSION, own[2] * amount / duration
    return int(row[TARGET])


@kernel
def _follow(plan: Record, run: Record, record: FloatPointer, end: float) -> int:
    """Write the items and report at the stops. Returns the record's size, or 0 with the run as it was."""
    d, times, t, stop, action = plan.d, floats_at(run.times), run.t, run.stop, run.action
    v, w, b = pointer(record, BASIS), pointer(record, BASIS + d * LANES), registers(_TWO)
    put(b, 0, get(record, INFLOWS))
    rates, y, inflow = get(record, RATES), to_modes(d, w, pointer(record, STATES)), to_modes(d, w, b)
    inverses, x, size, stride = splat(1.0) / rates, pointer(b, LANES), items_at(d), ITEM * run.keeps
    last, accurate = run.due if end == end else run.finite, True
    free, doses = _next_dose(plan, run, action, end)
    while True:
        item, over = pointer(record, size), end != end and stop == run.end
        stops = stop < last and (times[stop] < free or (doses and times[stop] == free))
        reached = times[stop] if stops else t if over or free == np.inf else free
        decay, gain, by_rate = responses(rates, inverses, reached - t)
        put(item, DECAY, decay)
        put(item, GAIN, gain)
        put(item, BY_RATE, splat(reached - t) * decay * y + by_rate * inflow)
        y, t, size = decay * y + gain * inflow, reached, size + stride
        put(item, MODES, y)
        if stops:
            item[WHAT], item[WHICH], out = STOP, stop, pointer(floats_at(run.states), stop * d)
            accurate &= _to_states(d, v, y, out) or t == run.t
            for k in range(d if t == run.t else 0):  # a state that starts at zero is exactly that
                out[k] = record[STATES + k]
            stop += 1
        elif doses and not over:
            k = _describe_dose(plan, run, action, item)
            if item[WHAT] == BOLUS:
                y += get(w, k * LANES) * splat(item[CHANGE])
            else:
                b[k] = b[k] + item[CHANGE] if abs(b[k] + item[CHANGE]) > 1e-13 * abs(item[CHANGE]) else 0.0
                inflow = to_modes(d, w, b)
            action += 1
            free, doses = _next_dose(plan, run, action, end)
        else:
            item[WHAT] = END
            break
    if not (_to_states(d, v, y, x) and accurate):
        return 0
    run.work += 1 + d + (stop - run.stop + action - run.action) // _ITEMS_IN_STEP
    for k in range(d):
        floats_at(run.vector)[k] = x[k]
        floats_at(run.peak)[k] = max(floats_at(run.peak)[k], abs(x[k]))
        run.largest = max(run.largest, abs(x[k]))
    run.t, run.stop, run.due, run.action, run.fresh = t, stop, max(run.due, stop), action, False
    return size + TAIL


def leap(plan_address: Address, run_address: Address, end: float) -> None:
    """Go to `end`, or if that is NaN, through the subject's doses to its next other event or last stop."""
    plan, run = record_at(plan_address, PLAN), record_at(run_address, RUN)
    d, first = plan.d, run.action
    if end != end and (first > run.n_actions or run.stop == run.end):
        return
    free, doses = _next_dose(plan, run, first, end)
    if not doses and (free <= run.t or (free == np.inf and run.stop == run.finite)):
        return
    most = run.finite - run.stop + (run.n_actions - first if end != end else 0)
    record = reserve(run, items_at(d) + ITEM * (1 + most * run.keeps) + TAIL)
    if run.status:
        return
    x, b, entries = pointer(record, STATES), pointer(record, INFLOWS), floats_at(run.jacobian)
    put(x, 0, splat(0.0))
    put(b, 0, splat(0.0))
    call(plan.rhs, (x, 0.0, floats_at(run.values), x, b, b))
    call(plan.jacobian, (x, 0.0, floats_at(run.values), x, entries, entries))
    for k in range(d):
        x[k] = floats_at(run.vector)[k]
    v = pointer(record, BASIS)
    found = diagonalise(plan, run, pointer(record, RATES), v, pointer(v, d * LANES))
    size = _follow(plan, run, record, end) if found == APART else 0
    if not size:
        run.leaps, run.tolerance = (
            False,
            run.tolerance if found == COMPLEX else min(run.tolerance, _TOLERANCE),
        )
    elif run.keeps:
        record[0] = record[size - 1] = LEAP
        record[1] = record[size - 2] = size
        run.used += size
    for action in range(first, run.action if plan.n_flows else 0):  # the march holds the infusions' rates too
        own = pointer(floats_at(run.actions), ACTION * action)
        if duration_of(run, row_of(plan, own[1])):
            change_flow(plan, run, row_of(plan, own[1]), own[2])
