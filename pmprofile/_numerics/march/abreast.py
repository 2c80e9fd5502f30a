"""One explicit step of eight subjects, each in a lane with its own time and step length, and its adjoint.

This is `advance` and `sweeps` on vectors. What few lanes need, such as a stop or a rejection, is done for
those alone: a *mask* has a bit for each of them.

A model's `step_in_lanes` takes the states, (time, h), the values, and f at the start. It writes a row of d
vectors for each stage, the error, a spare row, the coefficients of s to s⁴ in the states at a share s of the
step, and f at the last two stages. `back_in_lanes` takes the stages, and as its seed the adjoints of the
step's end, of its start from the stops, and of those coefficients.
"""

from pmprofile._native.kernels import (
    FloatPointer,
    Record,
    call,
    floats_at,
    ints_at,
    kernel,
    layout,
    merged,
    pointer,
    record_at,
)
from pmprofile._native.lanes import (
    LANES,
    Lanes,
    below,
    first_lane,
    get,
    inverse_tenth_root,
    larger,
    magnitude,
    put,
    splat,
    where,
)
from pmprofile._numerics.march.advance import (
    LONGEST_TIMED,
    STRETCH,
    longest_step,
    outside_domain,
    shortened,
)
from pmprofile._numerics.march.steps import (
    AT_REST,
    GROWTH,
    HELD_BACK,
    PATIENCE,
    SHARED_FLOOR,
    SLOWED,
    SUNK_ERROR,
    any_rests,
    any_surfaces,
    surfacing_limit,
)
from pmprofile._numerics.march.tableaux import STAGES
from pmprofile._numerics.march.tape import RUN, resolution
from pmprofile._numerics.plan import OUTSIDE_DOMAIN

GROUP = layout(
    # By item and lane: the march's vector and its adjoint, the states' peaks and slopes, and the seed.
    "vector adjoint peak slopes seed "
    # By lane: the fields below, and the address of its subject's `RUN`. Then the mask of the lanes in use.
    "lanes members busy "
    # The batch's `RUN`s and the bytes of each, the next subject, and the batch's end.
    "runs stride next last"
)
#: As in a `RUN`, with H for the next step.
TIME, H, SPAN, JUMPED, LARGEST, EVIDENCE, BUDGET, DRIFT, SPREAD, BURIED = range(0, 10 * LANES, LANES)
#: The time of the next event, and of the next stop before it; a number that is not negative if some state
#: rests, or has sunk and is not falling; and of the step in hand, its limit, its end and its squared error.
GOAL, NEXT_STOP, REST, LIMIT, REACHED, ERROR, FIELDS = range(10 * LANES, 17 * LANES, LANES)
#: A step's record has these by lane, then the mask of the lanes with stops, and then its rows.
CLOCK, LENGTH, FIRST_STOP, LAST_STOP, STOPPING, HEAD = range(0, 6 * LANES, LANES)
#: The rows after the stages. Those from POWERS on lie beyond the record, where the next one overwrites them.
ERRORS, SHARES, POWERS, LAST_SLOPES, ROWS = STAGES, STAGES + 1, STAGES + 2, STAGES + 6, STAGES + 8
SEED_ROWS = 6

#: A step in a lane costs about this share of one alone, so the stiff method must gain that much more.
_COST = 0.15


@merged
def step_size(d: int) -> int:
    return HEAD + (POWERS * d + 1) * LANES


@merged
def into_lane(target: int, lane: int, source: FloatPointer, count: int) -> None:
    for k in range(count):
        floats_at(target)[k * LANES + lane] = source[k]


@merged
def out_of_lane(target: FloatPointer, source: int, lane: int, count: int) -> None:
    for k in range(count):
        target[k] = floats_at(source)[k * LANES + lane]


@merged
def member(group: Record, lane: int) -> Record:
    return record_at(ints_at(group.members)[lane], RUN)


@kernel
def show(plan: Record, group: Record, lane: int) -> None:
    """Bring a subject's `RUN` up to date with its lane."""
    run, own = member(group, lane), pointer(floats_at(group.lanes), lane)
    for k in range(plan.d):
        floats_at(run.vector)[k] = floats_at(group.vector)[k * LANES + lane]
        floats_at(run.peak)[k] = floats_at(group.peak)[k * LANES + lane]
        floats_at(run.slopes)[k] = floats_at(group.slopes)[k * LANES + lane]
    run.t, run.h, run.largest = own[TIME], own[H], own[LARGEST]


@kernel
def _limit(plan: Record, group: Record, lane: int) -> bool:
    """Limit a step as `advance` does for states that rest or have sunk. False if the subject has failed."""
    show(plan, group, lane)
    run = member(group, lane)
    if plan.outside and outside_domain(plan, run):
        run.status = OUTSIDE_DOMAIN
    h = longest_step(plan, run, any_rests(plan, run))
    floats_at(group.lanes)[LIMIT + lane] = surfacing_limit(plan, run, h) if any_surfaces(plan, run) else h
    return not run.status


@merged
def _choose(plan: Record, group: Record, record: FloatPointer) -> int:
    """Write each step's start and length. Returns the mask of the subjects that have failed."""
    lanes, failed = floats_at(group.lanes), 0
    t, h, goal, span = get(lanes, TIME), get(lanes, H), get(lanes, GOAL), get(lanes, SPAN)
    if plan.timed:
        longest = splat(LONGEST_TIMED) * larger(span, t - get(lanes, JUMPED))
        h = where(h, longest, h, longest)
    put(lanes, LIMIT, h)
    mask = group.busy if plan.outside else group.busy & ~below(get(lanes, REST), splat(0.0))
    while mask:
        failed |= (not _limit(plan, group, first_lane(mask))) << first_lane(mask)
        mask &= mask - 1
    h = get(lanes, LIMIT)
    reached = where(t + splat(STRETCH) * h, goal, t + h, goal)
    put(lanes, REACHED, reached)
    put(record, CLOCK, t + splat(1e-30) * span)
    put(record, LENGTH, reached - t)
    return failed


@merged
def _measure(plan: Record, group: Record, shared: Record, rows: FloatPointer) -> tuple[Lanes, Lanes]:
    """The squared error and the squared fastest rate, as in `steps.attempt`."""
    n, zero, peak = plan.d * LANES, splat(0.0), floats_at(group.peak)
    largest, total, pull, gap = get(floats_at(group.lanes), LARGEST), zero, zero, splat(1e-300)
    for k in range(0, n, LANES):
        largest = larger(largest, magnitude(get(rows, 6 * n + k)))
    for k in range(0, n, LANES):
        end = get(rows, 6 * n + k)
        least = splat(shared.floor) * (get(peak, k) + splat(SHARED_FLOOR) * largest) + splat(1e-290)
        weight = splat(1.0) / (larger(magnitude(get(rows, k)), magnitude(end)) + least)
        put(rows, SHARES * n + k, least * weight)
        error, move = get(rows, ERRORS * n + k) * weight, (end - get(rows, 5 * n + k)) * weight
        turn = (get(rows, (LAST_SLOPES + 1) * n + k) - get(rows, LAST_SLOPES * n + k)) * weight
        total, pull, gap = total + error * error + zero * end, pull + turn * turn, gap + move * move
    return total * splat(1 / shared.tolerance**2), pull / gap


@merged
def _adapt(plan: Record, lanes: FloatPointer, h: Lanes, error: Lanes, rate: Lanes) -> int:
    """`advance.adapt` and `steps.choose_method`. Returns the mask of the subjects that have turned stiff."""
    wanted, goal, reached, zero = get(lanes, H), get(lanes, GOAL), get(lanes, REACHED), splat(0.0)
    factor = larger(splat(GROWTH[0]) * inverse_tenth_root(error + splat(1e-12)), splat(GROWTH[1]))
    grown = h * where(factor, splat(GROWTH[2]), factor, splat(GROWTH[2]))
    kept = where(error, splat(0.2), larger(wanted, grown), grown)
    put(lanes, H, where(get(lanes, LIMIT), wanted, kept, where(reached, goal, grown, kept)))
    left, cost = splat(_COST) * larger(goal - reached, get(lanes, SPAN)), splat(plan.implicit_cost) * h
    bound = where(splat(SLOWED[1]) * cost, left, splat(SLOWED[0] ** 2), splat(HELD_BACK[0] ** 2))
    evidence = larger(get(lanes, EVIDENCE) + where(bound, h * h * rate, splat(2.0), splat(-1.0)), zero)
    put(lanes, EVIDENCE, evidence)
    return below(splat(2 * PATIENCE - 1), evidence) & below(splat(HELD_BACK[1]) * cost, left)


@kernel
def _reject(plan: Record, group: Record, record: FloatPointer, lane: int) -> bool:
    """Make a step one of no length. Tells if the subject may try a shorter one in its lane."""
    own, rows, n = pointer(floats_at(group.lanes), lane), pointer(record, HEAD + lane), plan.d * LANES
    run = member(group, lane)
    run.t = own[REACHED] = own[TIME]
    own[H], record[LENGTH + lane] = shortened(record[LENGTH + lane], own[ERROR]), 0.0
    for k in range(0, n, LANES):
        for i in range(1, STAGES):
            rows[i * n + k] = rows[k]
        rows[ERRORS * n + k] = rows[SHARES * n + k] = 0.0
        rows[(LAST_SLOPES + 1) * n + k] = floats_at(group.slopes)[k + lane]
    return own[H] >= resolution(run)


@merged
def _report(plan: Record, group: Record, record: FloatPointer, lane: int) -> None:
    """At the stops inside a step."""
    own, step, run = pointer(floats_at(group.lanes), lane), pointer(record, lane), member(group, lane)
    d, n, times, stop, time = plan.d, plan.d * LANES, floats_at(run.times), run.stop, own[NEXT_STOP]
    step[FIRST_STOP] = stop
    while time < own[REACHED]:
        out, s = pointer(floats_at(run.states), stop * d), (time - own[TIME]) / step[LENGTH]
        for k in range(d):
            c = pointer(step, HEAD + POWERS * n + k * LANES)
            out[k] = step[HEAD + k * LANES] + s * (c[0] + s * (c[n] + s * (c[2 * n] + s * c[3 * n])))
        stop += 1
        time = times[stop] if stop < run.due else own[GOAL]
    step[LAST_STOP], run.stop, own[NEXT_STOP] = stop, stop, time


@merged
def _commit(plan: Record, group: Record, shared: Record, rows: FloatPointer) -> None:
    n, lanes, peak, zero = plan.d * LANES, floats_at(group.lanes), floats_at(group.peak), splat(0.0)
    largest, rest, depth = get(lanes, LARGEST), splat(-1.0), shared.floor * shared.tolerance / SUNK_ERROR
    for k in range(0, n, LANES):
        x, slope = get(rows, 6 * n + k), get(rows, (LAST_SLOPES + 1) * n + k)
        highest, largest = larger(get(peak, k), magnitude(x)), larger(largest, magnitude(x))
        put(floats_at(group.vector), k, x)
        put(floats_at(group.slopes), k, slope)
        put(peak, k, highest)
        rest = larger(rest, splat(AT_REST) * magnitude(x) - magnitude(slope) * get(lanes, SPAN))
        sunk = (highest + splat(SHARED_FLOOR) * largest) * splat(depth)
        rest = larger(rest, zero - larger(magnitude(x) - sunk, zero - x * slope))
    put(lanes, LARGEST, largest)
    put(lanes, REST, rest)
    put(lanes, TIME, get(lanes, REACHED))
    put(lanes, BUDGET, get(lanes, BUDGET) - splat(1.0))


@kernel
def step(plan: Record, group: Record, shared: Record, record: FloatPointer) -> int:
    """Take a step in each lane. Returns the mask of the subjects that must leave theirs."""
    lanes, x, rows = floats_at(group.lanes), floats_at(group.vector), pointer(record, HEAD)
    leaving = _choose(plan, group, record)
    call(
        plan.step_in_lanes, (x, record, pointer(x, (plan.d + 1) * LANES), floats_at(group.slopes), rows, rows)
    )
    error, rate = _measure(plan, group, shared, rows)
    put(lanes, ERROR, error)
    stiff = _adapt(plan, lanes, get(record, LENGTH), error, rate) & group.busy
    rejected = group.busy & ~below(error, splat(1.0))
    mask = stiff | rejected
    while mask:
        lane = first_lane(mask)
        if not rejected >> lane & 1:
            member(group, lane).implicit, lanes[EVIDENCE + lane] = True, 0.0
        leaving |= (not (rejected >> lane & 1 and _reject(plan, group, record, lane))) << lane
        mask &= mask - 1
    record[STOPPING] = mask = group.busy & below(get(lanes, NEXT_STOP), get(lanes, REACHED))
    while mask:
        _report(plan, group, record, first_lane(mask))
        mask &= mask - 1
    _commit(plan, group, shared, rows)
    staying = below(get(lanes, TIME), get(lanes, GOAL)) & below(splat(0.0), get(lanes, BUDGET))
    return leaving | (group.busy & ~staying)


@kernel
def step_back(plan: Record, job: Record, group: Record, record: FloatPointer) -> None:
    """Carry the adjoints from a step's end to its start, and weigh its errors by them."""
    d, n, lanes, rows = plan.d, plan.d * LANES, floats_at(group.lanes), pointer(record, HEAD)
    adjoint, seed, mask = floats_at(group.adjoint), floats_at(group.seed), int(record[STOPPING])
    effect = buried = splat(0.0)
    for k in range(0, n, LANES):
        put(seed, k, get(adjoint, k))
        for row in range(1, SEED_ROWS):
            put(seed, row * n + k, effect)
    while mask:
        lane, mask = first_lane(mask), mask & (mask - 1)
        for stop in range(int(record[FIRST_STOP + lane]), int(record[LAST_STOP + lane])):
            s = (floats_at(job.times)[stop] - record[CLOCK + lane]) / record[LENGTH + lane]
            for k in range(d):
                given = floats_at(job.cotangent)[stop * d + k]
                if given:
                    for row in range(1, SEED_ROWS):
                        seed[row * n + k * LANES + lane] += given
                        given *= s
    values, on_values = pointer(floats_at(group.vector), n + LANES), pointer(adjoint, n + LANES)
    call(plan.back_in_lanes, (rows, record, values, seed, adjoint, on_values))
    for k in range(0, n, LANES):
        moved = (get(seed, k) + get(seed, n + k)) * get(rows, ERRORS * n + k)
        effect, buried = effect + moved, buried + moved * get(rows, SHARES * n + k)
    put(lanes, DRIFT, get(lanes, DRIFT) + effect)
    put(lanes, SPREAD, get(lanes, SPREAD) + magnitude(effect))
    put(lanes, BURIED, get(lanes, BURIED) + magnitude(buried))
