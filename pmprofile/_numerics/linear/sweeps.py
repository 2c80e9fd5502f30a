"""The derivatives of a leap, forwards and backwards.

The items are arithmetic on each mode alone, with the rates, V and W as inputs. With M = W dA V, those move by

    d rate_i = M_ii,    dV = V K,    dW = -K W,    where K_ij = M_ij / (rate_j - rate_i) and K_ii = 0.

The model's `linear_back` and `linear_forcing` are those of A x + s b, with s in the time's place. They give
column j of dA V at (column j of V, 0), and db at (0, 1).

A dose that comes later by dτ changes y by dτ times the jump that it makes in -y'.
"""

from functools import cache

from pmprofile._native.kernels import (
    Address,
    Compiled,
    FloatPointer,
    Record,
    call,
    export_function,
    floats_at,
    ints_at,
    kernel,
    merged,
    pointer,
    record_at,
)
from pmprofile._native.lanes import LANES, get, put, registers, splat, total
from pmprofile._numerics.linear.leap import (
    BASIS,
    BOLUS,
    BY_RATE,
    CHANGE,
    DECAY,
    DURATION,
    END,
    GAIN,
    INFLOWS,
    ITEM,
    MODES,
    RATES,
    SIGN,
    STATES,
    STOP,
    TAIL,
    WHAT,
    WHICH,
    items_at,
    leap,
    to_modes,
)
from pmprofile._numerics.linear.modes import SQUARE, inverse_gaps
from pmprofile._numerics.march.events import row_of
from pmprofile._numerics.march.tape import RUN
from pmprofile._numerics.plan import AMOUNT_AT, DURATION_AT, LAG_AT, PLAN, TARGET, TIME_AT

_FOUR = tuple(range(4))


@merged
def _factors(item: FloatPointer) -> tuple[float, float, float]:
    """The derivatives of a dose's change in its amount and its duration, and of its time in the duration."""
    if item[WHAT] == BOLUS:
        return 1.0, 0.0, 0.5
    return item[SIGN] / item[DURATION], -item[CHANGE] / item[DURATION], 1.0 if item[SIGN] < 0 else 0.0


@merged
def _add(adjoint: FloatPointer, cell: float, change: float) -> None:
    if cell >= 0:
        adjoint[int(cell)] += change


@merged
def _move(moves: FloatPointer, cell: float, n: int) -> float:
    return moves[int(cell) * n] if cell >= 0 else 0.0


@merged
def _probe(d: int, v: FloatPointer, j: int, x: FloatPointer) -> float:
    """Write the x that gives column j of A V, or for j = d gives b, and return its s."""
    for k in range(d):
        x[k] = v[k * LANES + j] if j < d else 0.0
    return 0.0 if j < d else 1.0


def leap_back(
    plan_address: Address, run_address: Address, record: FloatPointer, adjoint: FloatPointer,
    cotangent: FloatPointer,
) -> None:  # fmt: skip
    """As `march.sweeps.pull_back`, for one record."""
    plan, run = record_at(plan_address, PLAN), record_at(run_address, RUN)
    d, rates, v = plan.d, pointer(record, RATES), pointer(record, BASIS)
    w, on_v, on_w = pointer(v, d * LANES), registers(SQUARE), registers(SQUARE)
    on_y = on_inflow = on_rates = splat(0.0)
    for k in range(0, d * LANES, LANES):
        put(on_v, k, on_y)
        put(on_w, k, on_y)
    for at in range(int(record[1]) - TAIL - ITEM, items_at(d) - 1, -ITEM):
        item = pointer(record, at)
        if item[WHAT] == STOP or item[WHAT] == END:
            given = pointer(cotangent, int(item[WHICH]) * d) if item[WHAT] == STOP else pointer(adjoint, 0)
            for k in range(d):
                on_y += get(v, k * LANES) * splat(given[k])
                put(on_v, k * LANES, get(on_v, k * LANES) + get(item, MODES) * splat(given[k]))
        else:
            row, change = row_of(plan, item[WHICH]), splat(item[CHANGE])
            k, on_target = int(row[TARGET]) * LANES, on_y if item[WHAT] == BOLUS else on_inflow
            put(on_w, k, get(on_w, k) + on_target * change)
            by_amount, by_duration, delay = _factors(item)
            on_change = total(on_target * get(w, k))
            _add(adjoint, row[AMOUNT_AT], by_amount * on_change)
            if max(row[TIME_AT], row[LAG_AT], row[DURATION_AT]) >= 0:
                jump = get(w, k) * (change * get(rates, 0) if item[WHAT] == BOLUS else change)
                on_time = -total(on_y * jump)
                _add(adjoint, row[TIME_AT], on_time)
                _add(adjoint, row[LAG_AT], on_time)
                _add(adjoint, row[DURATION_AT], by_duration * on_change + delay * on_time)
        on_rates += on_y * get(item, BY_RATE)
        on_inflow += on_y * get(item, GAIN)
        on_y = on_y * get(item, DECAY)
    for k in range(d):
        start = on_y * splat(record[STATES + k]) + on_inflow * splat(record[INFLOWS + k])
        put(on_w, k * LANES, get(on_w, k * LANES) + start)
        adjoint[k] = total(on_y * get(w, k * LANES))
    x = registers(_FOUR)
    seed, own = pointer(x, LANES), pointer(x, 2 * LANES)
    put(own, 0, on_rates)
    for j in range(d + 1):
        column = on_inflow if j == d else splat(0.0)
        for k in range(0, d * LANES if j < d else 0, LANES):
            column += get(v, k) * splat(on_v[k + j]) - get(on_w, k) * splat(w[k + j])
        column = column * inverse_gaps(rates, j) if j < d else column
        for k in range(d):
            seed[k] = total(column * get(w, k * LANES)) + (own[j] * w[k * LANES + j] if j < d else 0.0)
        s = _probe(d, v, j, x)
        call(plan.linear_back, (x, s, floats_at(run.values), seed, own, pointer(adjoint, d + 1)))


@kernel
def _push_items(
    plan: Record, record: FloatPointer, moved: FloatPointer, start: FloatPointer, moves: FloatPointer, n: int,
    outputs: FloatPointer,
) -> None:  # fmt: skip
    """In one direction. `moved` is dV and dW, and `start` is the derivatives of the rates, x and b."""
    d, v = plan.d, pointer(record, BASIS)
    w, dv, dw = pointer(v, d * LANES), moved, pointer(moved, LANES * LANES)
    y = to_modes(d, w, pointer(start, LANES)) + to_modes(d, dw, pointer(record, STATES))
    inflow = to_modes(d, w, pointer(start, 2 * LANES)) + to_modes(d, dw, pointer(record, INFLOWS))
    for at in range(items_at(d), int(record[1]) - TAIL, ITEM):
        item = pointer(record, at)
        y = get(item, DECAY) * y + (get(item, GAIN) * inflow + get(item, BY_RATE) * get(start, 0))
        if item[WHAT] == STOP or item[WHAT] == END:
            out = pointer(outputs, int(item[WHICH]) * d * n) if item[WHAT] == STOP else pointer(moves, 0)
            for k in range(d):
                out[k * n] = total(get(v, k * LANES) * y + get(dv, k * LANES) * get(item, MODES))
            continue
        row, change = row_of(plan, item[WHICH]), splat(item[CHANGE])
        by_amount, by_duration, delay = _factors(item)
        k, longer = int(row[TARGET]) * LANES, _move(moves, row[DURATION_AT], n)
        later = splat(_move(moves, row[TIME_AT], n) + _move(moves, row[LAG_AT], n) + delay * longer)
        more = splat(by_amount * _move(moves, row[AMOUNT_AT], n) + by_duration * longer)
        added, jump = get(dw, k) * change + get(w, k) * more, get(w, k) * change * later
        if item[WHAT] == BOLUS:
            y += added - jump * get(record, RATES)
        else:
            y, inflow = y - jump, inflow + added


_TWO_SQUARES = tuple(range(2 * LANES))


def leap_forward(
    plan_address: Address, run_address: Address, record: FloatPointer, moves: FloatPointer, n: int,
    outputs: FloatPointer,
) -> None:  # fmt: skip
    """As `march.sweeps.push_forward`, for one record."""
    plan, run = record_at(plan_address, PLAN), record_at(run_address, RUN)
    d, rates, v, at = plan.d, pointer(record, RATES), pointer(record, BASIS), ints_at(plan.forcing_at)
    w, forcing, count = pointer(v, d * LANES), floats_at(run.forcing), plan.n_forcing
    moved, start = registers(_TWO_SQUARES), registers(_FOUR)
    x = pointer(start, LANES)
    for j in range(d + 1):
        s, out = _probe(d, v, j, x), pointer(forcing, j * count)
        call(plan.linear_forcing, (x, s, floats_at(run.values), x, out, out))
    for direction in range(n):
        own, column = pointer(moves, direction), pointer(start, 3 * LANES)
        put(start, 0, splat(0.0))
        for k in range(d):
            x[k], start[2 * LANES + k] = own[k * n], 0.0
            put(moved, k * LANES, splat(0.0))
            put(moved, (LANES + k) * LANES, splat(0.0))
        for e in range(count):
            start[2 * LANES + at[2 * e]] += forcing[d * count + e] * own[at[2 * e + 1] * n]
        for j in range(d):  # column j of M, and then of K
            m = splat(0.0)
            for e in range(count):
                m += get(w, at[2 * e] * LANES) * splat(forcing[j * count + e] * own[at[2 * e + 1] * n])
            put(column, 0, m)
            start[j], m = column[j], m * inverse_gaps(rates, j)
            for k in range(0, d * LANES, LANES):
                moved[k + j] = total(get(v, k) * m)
                put(moved, LANES * LANES + k, get(moved, LANES * LANES + k) - m * splat(w[k + j]))
        _push_items(plan, record, moved, start, own, n, pointer(outputs, direction))


@cache
def compiled_leaps() -> dict[str, Compiled]:
    """The fields of a `PLAN`."""
    return {own.__name__: export_function(own) for own in (leap, leap_back, leap_forward)}
