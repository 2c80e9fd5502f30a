"""One step of either method, with its error, and the choice between them."""

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    Record,
    call,
    floats_at,
    ints_at,
    kernel,
    merged,
    pointer,
)
from pmprofile._numerics.march.sparse import divide, factorise, linearise
from pmprofile._numerics.march.tableaux import (
    DENSE,
    EXPLICIT,
    EXPLICIT_ERROR,
    EXPLICIT_TIMES,
    GAMMA,
    IMPLICIT,
    IMPLICIT_ERROR,
    IMPLICIT_TIMES,
    STAGES,
)
from pmprofile._numerics.march.tape import HEAD, clock, hot_routine, routine
from pmprofile._numerics.plan import SUNK

#: A state that has always been tiny has an absolute error, at this share of the largest state's floor.
SHARED_FLOOR = 1e-3
#: The next step is this share of the longest that would pass, and within these multiples of the last.
GROWTH = 0.87, 0.1, 8.0
#: Newton's method ends when its remaining error is this share of the step's tolerance.
_NEWTON_ERROR, _NEWTON_STEPS = 3e-3, 7
#: The explicit method is stable while h times the fastest rate is below about 3.3, so above the first
#: of these that holds it back. At tight tolerances a fast mode that has died out does so from the
#: second, but so may a mode that is alive. Each comes with the implicit steps' worth of work that must
#: still lie ahead for a change to pay.
HELD_BACK, SLOWED = (2.5, 30), (0.7, 500)
#: The steps that must favour the other method before it takes over.
PATIENCE = 8
#: A state rests if at its present slope it would change by less than this share over the whole interval.
AT_REST = 1e-8
#: h times a mode's rate at which a step follows that mode to about six digits.
_RESOLVED = 0.4
#: A state has *sunk* if the error that is allowed in it is over this share of it. The march gives up on this
#: floor once the sunk states have grown by themselves by that many factors of e.
SUNK_ERROR, _REGROWN = 1e-3, 3.0


@merged
def _stage(plan: Record, run: Record, i: int, stages: FloatPointer, h: float, t: float) -> None:
    d, x, slopes = plan.d, stages, floats_at(run.slopes)
    own = pointer(stages, i * d)
    for k in range(d):
        change = 0.0
        for j in range(i):
            change += EXPLICIT[i, j] * slopes[j * d + k]
        own[k] = x[k] + h * change
    out = pointer(slopes, i * d)
    call(plan.rhs, (own, t + run.pace * h * EXPLICIT_TIMES[i], floats_at(run.values), own, out, out))


@merged
def _explicit(plan: Record, run: Record, stages: FloatPointer, h: float) -> None:
    d, t, slopes = plan.d, clock(run), floats_at(run.slopes)
    _stage(plan, run, 1, stages, h, t)  # written out, so that each has its weights as constants
    _stage(plan, run, 2, stages, h, t)
    _stage(plan, run, 3, stages, h, t)
    _stage(plan, run, 4, stages, h, t)
    _stage(plan, run, 5, stages, h, t)
    _stage(plan, run, 6, stages, h, t)
    for k in range(d):
        change = 0.0
        for j in range(STAGES):
            change += EXPLICIT_ERROR[j] * slopes[j * d + k]
        stages[STAGES * d + k] = h * change


@merged
def _least(run: Record, peak: float, largest: float) -> float:
    """The size below which a state's error is absolute."""
    return run.floor * (peak + SHARED_FLOOR * largest) + 1e-290


@kernel
def _solve_stage(plan: Record, run: Record, x: FloatPointer, base: FloatPointer, c: float, t: float) -> bool:
    """Solve x = base + c f(x) from the guess in x, with the factor at hand."""
    d, change, peak, last = plan.d, floats_at(run.second), floats_at(run.peak), 0.0
    for iteration in range(_NEWTON_STEPS):
        call(plan.rhs, (x, t, floats_at(run.values), x, change, change))
        for k in range(d):
            change[k] = base[k] + c * change[k] - x[k]
        divide(plan, run, change)
        size = 0.0
        for k in range(d):
            x[k] += change[k]
            size += (change[k] / (abs(x[k]) + _least(run, peak[k], run.largest))) ** 2
        size = np.sqrt(size) / run.tolerance
        # Rounding can stall the iteration at an error that is harmless.
        if size < _NEWTON_ERROR or (iteration and size * size < _NEWTON_ERROR * (last - size)):
            return True
        if iteration > 1 and not size < last:
            return size < 0.3
        last = size
    return False


@kernel
def _implicit(plan: Record, run: Record, stages: FloatPointer, h: float) -> bool:
    d, t, slopes, base, c = plan.d, clock(run), floats_at(run.slopes), floats_at(run.first), GAMMA * h
    linearise(plan, run, stages, t)
    factorise(plan, run, c)
    for i in range(1, STAGES):
        own = pointer(stages, i * d)
        # The guess continues the line from the step's start through an earlier stage.
        known = 1 if i == 3 else 2 if i == 4 else i - 1
        reach = IMPLICIT_TIMES[i] / IMPLICIT_TIMES[known] if known else 0.0
        for k in range(d):
            change = 0.0
            for j in range(i):
                change += IMPLICIT[i, j] * slopes[j * d + k]
            base[k] = stages[k] + h * change
            own[k] = stages[k] + reach * (stages[known * d + k] - stages[k])
        if not _solve_stage(plan, run, own, base, c, t + run.pace * h * IMPLICIT_TIMES[i]):
            return False
        for k in range(d):
            slopes[i * d + k] = (own[k] - base[k]) / c
    error = pointer(stages, STAGES * d)
    for k in range(d):
        change = 0.0
        for j in range(STAGES):
            change += IMPLICIT_ERROR[j] * slopes[j * d + k]
        error[k] = h * change
    divide(plan, run, error)  # the estimate alone overstates the error in modes that die at once
    return True


@merged
def refresh(plan: Record, run: Record) -> None:
    """Make `run.slopes` start with f at the present point, or with zeros while the states rest."""
    x, slopes = floats_at(run.vector), floats_at(run.slopes)
    if not run.running or run.resting:
        for k in range(plan.d):
            slopes[k] = 0.0
    elif not run.fresh:
        call(plan.rhs, (x, clock(run), floats_at(run.values), x, slopes, slopes))
        run.fresh = True


@hot_routine
def attempt(plan: Record, run: Record, record: FloatPointer, h: float) -> float:
    """Write a step into a record. Returns its squared error in units of the tolerance, or NaN."""
    d, x, stages, slopes = plan.d, floats_at(run.vector), pointer(record, HEAD), floats_at(run.slopes)
    end, error, peak = pointer(stages, 6 * d), pointer(stages, STAGES * d), floats_at(run.peak)
    for k in range(d):
        stages[k] = x[k]
    if run.resting:  # only the switches are of interest
        for k in range(d):
            end[k], slopes[6 * d + k] = x[k], 0.0
        return 0.0
    if not run.implicit:
        _explicit(plan, run, stages, h)
    elif not _implicit(plan, run, stages, h):
        return np.nan
    largest = run.largest
    for k in range(d):
        largest = max(largest, abs(end[k]))
    total = pull = gap = 0.0
    for k in range(d):
        least = _least(run, peak[k], largest)
        weight = 1.0 / (max(abs(x[k]), abs(end[k])) + least)
        error[d + k] = least * weight
        total += (error[k] * weight) ** 2 + 0.0 * end[k]
        # The explicit method's last two stages are at one time, so they show the fastest rate.
        pull += ((slopes[6 * d + k] - slopes[5 * d + k]) * weight) ** 2
        gap += ((end[k] - stages[5 * d + k]) * weight) ** 2
    run.rate = pull / (gap + 1e-300)
    return total / run.tolerance**2


@merged
def growth(squared_error: float) -> float:
    """The factor for the next step: about error^(-1/5), read off the bits, as `pow` is slow."""
    bits = np.float64(squared_error + 1e-12).view(np.int64)
    root = np.int64(1.1 * 0x3FF0000000000000 - 0.1 * bits).view(np.float64)
    return min(max(GROWTH[0] * root, GROWTH[1]), GROWTH[2])


@merged
def dense_weight(stage: int, s: float) -> float:
    return s * (DENSE[stage, 0] + s * (DENSE[stage, 1] + s * (DENSE[stage, 2] + s * DENSE[stage, 3])))


@merged
def interpolate(
    plan: Record, run: Record, stages: FloatPointer, h: float, s: float, out: FloatPointer
) -> None:
    """The states at a share s of the step. For the implicit method this is only a straight line."""
    d, slopes = plan.d, floats_at(run.slopes)
    if run.implicit or run.resting:
        for k in range(d):
            out[k] = stages[k] + s * (stages[6 * d + k] - stages[k])
        return
    w0, w2, w3 = dense_weight(0, s), dense_weight(2, s), dense_weight(3, s)
    w4, w5, w6 = dense_weight(4, s), dense_weight(5, s), dense_weight(6, s)
    for k in range(d):
        early = w0 * slopes[k] + w2 * slopes[2 * d + k] + w3 * slopes[3 * d + k]
        out[k] = stages[k] + h * (
            early + w4 * slopes[4 * d + k] + w5 * slopes[5 * d + k] + w6 * slopes[6 * d + k]
        )


@kernel
def diagonal_rates(plan: Record, run: Record) -> tuple[float, float]:
    """The slowest and the fastest nonzero rate on the diagonal of `run.jacobian`."""
    entries, at, slowest, fastest = floats_at(run.jacobian), ints_at(plan.jacobian_at), np.inf, 0.0
    for e in range(plan.n_jacobian):
        if at[4 * e + 3] == e and entries[e]:
            slowest, fastest = min(slowest, abs(entries[e])), max(fastest, abs(entries[e]))
    return slowest, fastest


@merged
def _rests(run: Record, k: int) -> bool:
    return abs(floats_at(run.slopes)[k]) * run.span <= AT_REST * abs(floats_at(run.vector)[k])


@merged
def _sunk_below(run: Record, k: int) -> float:
    return _least(run, floats_at(run.peak)[k], run.largest) * run.tolerance / SUNK_ERROR


@merged
def any_rests(plan: Record, run: Record) -> bool:
    found = False
    for k in range(plan.d):
        found |= _rests(run, k)
    return found


@merged
def any_surfaces(plan: Record, run: Record) -> bool:
    """Whether a state that has sunk is growing."""
    found, x, slopes = False, floats_at(run.vector), floats_at(run.slopes)
    for k in range(plan.d):
        found |= (abs(x[k]) < _sunk_below(run, k)) & (np.sign(x[k]) * slopes[k] > 0)
    return found


@routine
def surfacing_limit(plan: Record, run: Record, h: float) -> float:
    """A step of at most h that sees whether the sunk states grow by themselves, as in a second epidemic wave.

    Their size then decides when they come back, though no error shows. The job must take a lower floor.
    """
    x, slopes, without, fed = (
        floats_at(run.vector),
        floats_at(run.slopes),
        floats_at(run.first),
        floats_at(run.second),
    )
    largest = 0.0
    for k in range(plan.d):
        without[k] = 0.0 if abs(x[k]) < _sunk_below(run, k) else x[k]
        largest = max(largest, abs(x[k] - without[k]) / _sunk_below(run, k))
    call(plan.rhs, (without, clock(run), floats_at(run.values), without, fed, fed))
    rise = size = 0.0
    for k in range(plan.d):
        if x[k] != without[k] or not x[k]:
            share = x[k] / _sunk_below(run, k) / largest
            rise, size = rise + share * (slopes[k] - fed[k]) / _sunk_below(run, k) / largest, size + share**2
            rise = np.nan if abs(fed[k]) * run.span > _sunk_below(run, k) else rise  # other states lift it
    h = min(h, size / rise) if rise > 0 else h
    run.regrowth = run.regrowth + h * rise / size if rise > 0 else 0.0
    if run.regrowth > _REGROWN:
        run.status = SUNK
    return h


@routine
def resting_limit(plan: Record, run: Record) -> float:
    """The longest step that is right for the derivatives of states that are at rest.

    Such states show no error, whatever the step. A disturbance of them must still be followed: one
    that decays for as long as it may have lasted, and one that grows or turns throughout.
    """
    at, entries = ints_at(plan.jacobian_at), floats_at(run.jacobian)
    linearise(plan, run, floats_at(run.vector), clock(run))
    decay = lasting = 0.0
    diagonal = floats_at(run.row)
    for k in range(plan.d):
        diagonal[k] = 0.0
    for e in range(plan.n_jacobian):
        if at[4 * e + 3] == e:
            diagonal[at[4 * e]] = entries[e]
    for e in range(plan.n_jacobian):
        i, j, opposite = at[4 * e], at[4 * e + 1], at[4 * e + 3]
        if opposite >= 0 and _rests(run, i) and _rests(run, j):
            # The rates of these two states on their own, or of this one.
            mean = (diagonal[i] + diagonal[j]) / 2
            square = 0.0 if i == j else (diagonal[i] - mean) ** 2 + entries[e] * entries[opposite]
            root = np.sqrt(abs(square))
            decay = max(decay, root - mean)
            lasting = max(lasting, root + mean - 1e-9 * root)
    limit = min(_RESOLVED * (run.t - run.jumped + 1 / decay), _RESOLVED / lasting)
    if not run.implicit and limit * decay > HELD_BACK[0]:
        run.evidence += 3
        return HELD_BACK[0] / decay
    return limit


@merged
def choose_method(plan: Record, run: Record, h: float, remaining: float) -> None:
    """After a step of length h, change to the method that would be cheaper."""
    ahead = remaining / (plan.implicit_cost * h)
    if run.implicit:
        favours_other = h * diagonal_rates(plan, run)[1] < HELD_BACK[0]
    else:
        favours_other = h * h * run.rate > (SLOWED[0] if ahead > SLOWED[1] else HELD_BACK[0]) ** 2
    run.evidence = run.evidence + 2 if favours_other else max(run.evidence - 1, 0)
    if run.evidence >= 2 * PATIENCE and (run.implicit or ahead > HELD_BACK[1]):
        run.implicit, run.evidence, run.fresh = not run.implicit, 0, False
