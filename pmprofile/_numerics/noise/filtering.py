"""A first mesh and path, from an iterated extended Kalman filter that chooses its steps.

The steps only give the mesh its shape. `integral` then halves them all until the likelihood is accurate.
"""

import math

from pmprofile._native.kernels import Address, FloatPointer, Record, call, floats_at, kernel, pointer
from pmprofile._numerics.noise.dense import add, add_times, assign, clear, damping, dot, multiply, symmetrise
from pmprofile._numerics.noise.intervals import cross, end_of, evaluate, is_jump, place
from pmprofile._numerics.noise.layout import (
    DATUM,
    DONE,
    LENGTH,
    LIMIT,
    NO_MEMORY,
    NO_STEP,
    NODE,
    START,
    TOO_FINE,
)
from pmprofile._numerics.noise.work import (
    OUT,
    OWN,
    PEAKS,
    PIVOTS,
    A,
    B,
    block_at,
    cell_at,
    data_at,
    datum,
    entry_at,
    furnish,
    guesses,
    part,
    reserve,
    row_at,
)

#: The most that a rate times a step may be. The error of Φ is then about 1e-4.
_REACH = 1.5
#: The largest second difference of a step's slopes, as a share of the state; it is about that of `_REACH`.
_ROUGHEST = 0.2
#: Below this share of its peak a state's error counts as absolute.
_FLOOR = 1e-3
#: The shortest step, and the shortest that roughness asks for, as shares of the time between two nodes.
_SHORTEST, _SHORTEST_FOR_ROUGHNESS = 2.0**-45, 2.0**-12
#: An update ends with a step that gains less than this.
_GAIN, _MOST_ITERATIONS, _MOST_HALVINGS = 1e-4, 60, 30
_COVARIANCE, _MEAN, _DUAL, _TARGET, _TRIAL, _DAMPING, _FALLBACK = range(OWN + 1, OWN + 8)


@kernel
def _rates(jacobian: FloatPointer, d: int) -> tuple[float, float]:
    """Estimates, free of the states' units, of the fastest rate and of the fastest growth or oscillation."""
    fastest, lasting = 0.0, 0.0
    for i in range(d):
        lasting = max(lasting, jacobian[i * d + i])
        fastest = max(fastest, abs(jacobian[i * d + i]))
        for j in range(i):  # the eigenvalues of each pair of states
            middle = (jacobian[i * d + i] + jacobian[j * d + j]) / 2
            square = (jacobian[i * d + i] - middle) ** 2 + jacobian[i * d + j] * jacobian[j * d + i]
            root = math.sqrt(abs(square))
            fastest = max(fastest, abs(middle) + root)
            lasting = max(lasting, middle + root if square > 0 else root)
    return fastest, lasting


@kernel
def _is_rough(work: Record, entry: FloatPointer, block: FloatPointer) -> bool:
    d, rough = work.d, False
    for i in range(d):
        size = max(abs(block[i]), abs(end_of(work, entry, block, i))) + _FLOOR * part(work, PEAKS)[i]
        size += math.sqrt(abs(part(work, _COVARIANCE)[i * d + i]) + cell_at(work, 0)[work.spread + i * d + i])
        # A state that leaves zero as a power of the time is as rough over any first step.
        rough |= (
            block[i] != 0.0 and abs(block[d + i] - 2 * block[2 * d + i] + block[3 * d + i]) > _ROUGHEST * size
        )
    return rough and entry[LENGTH] > _SHORTEST_FOR_ROUGHNESS


@kernel
def take_step(work: Record, entry: FloatPointer, block: FloatPointer) -> bool:
    """Shorten the entry's LENGTH by halves to what the ODE allows, and cross it with no noise.

    A mode that decays fast needs short steps only next to the nodes, where it is seen and disturbed.
    """
    cell, start = cell_at(work, 0), entry[START]
    while entry[LENGTH] > 1 - start:
        entry[LENGTH] /= 2
    clear(pointer(block, work.d), work.width - work.d)
    place(work, cell, entry)
    evaluate(work, cell, block)
    fastest, lasting = _rates(pointer(cell, work.jacobian), work.d)
    tried = entry[LENGTH]
    longest = min(max(_REACH * tried / fastest, min(start, (1 - start) / 2)), _REACH * tried / lasting)
    while entry[LENGTH] > _SHORTEST:
        if not entry[LENGTH] > longest:
            clear(pointer(block, work.d), 3 * work.d)
            if cross(work, cell, entry, block) and (is_jump(work, cell) or not _is_rough(work, entry, block)):
                return True
        entry[LENGTH] /= 2
    return False


@kernel
def _loss(work: Record, position: int, x: FloatPointer) -> float:
    """g of a datum. Its gradient and curvature follow it in the scratch."""
    function, row = datum(work, position, DATUM)
    out = part(work, OUT)
    call(function, (x, row_at(work, row), floats_at(work.theta), x, out, out))
    return out[0] if abs(dot(out, out, 1 + work.d)) < math.inf else math.inf


@kernel
def _aim(work: Record, x: FloatPointer) -> float:
    """The minimum of the datum's parabola at x and the prediction, as mean + P target. Returns a log det."""
    d, out, away, pull = work.d, part(work, OUT), part(work, A), part(work, B)
    curvature, own, target = pointer(out, 1 + d), part(work, _DAMPING), part(work, _TARGET)
    volume = damping(own, curvature, part(work, _COVARIANCE), d, part(work, PIVOTS))
    for i in range(d):
        away[i], pull[i], target[i] = x[i] - part(work, _MEAN)[i], -out[1 + i], 0.0
    add_times(pull, curvature, away, d, d)
    add_times(target, own, pull, d, d)
    return volume


@kernel
def _approach(work: Record, position: int, x: FloatPointer, merit: float) -> float:
    """Move x towards the aim, and return minus its log density. That is inf while it is not mean + P dual."""
    d, dual, target, trial = work.d, part(work, _DUAL), part(work, _TARGET), part(work, _TRIAL)
    mean, end, share = part(work, _MEAN), part(work, A), 1.0
    assign(end, mean, 1.0, d)
    add_times(end, part(work, _COVARIANCE), target, d, d)
    for _ in range(_MOST_HALVINGS):
        prior = 0.0
        for i in range(d):
            trial[i] = x[i] + share * (end[i] - x[i])
            prior += (dual[i] + share * (target[i] - dual[i])) * (trial[i] - mean[i]) / 2
        found = _loss(work, position, trial) + prior
        if found < merit + _GAIN:
            for i in range(d):
                x[i], dual[i] = trial[i], dual[i] + share * (target[i] - dual[i])
            return found if share == 1.0 or merit < math.inf else math.inf
        share /= 2
    _loss(work, position, x)
    return merit


@kernel
def _update(work: Record, position: int, x: FloatPointer) -> float:
    """Take one datum into x and its covariance. Returns its log density given the earlier ones."""
    d, covariance = work.d, part(work, _COVARIANCE)
    assign(part(work, _MEAN), x, 1.0, d)
    clear(part(work, _DUAL), d)
    merit = _loss(work, position, x)
    if merit == math.inf:  # as for a negative prediction of a positive datum
        assign(x, part(work, _FALLBACK), 1.0, d)
        _loss(work, position, x)
    for _ in range(_MOST_ITERATIONS):
        _aim(work, x)
        before, merit = merit, _approach(work, position, x, merit)
        if before - merit < _GAIN:
            break
    volume = _aim(work, x)
    if abs(volume) < math.inf:
        multiply(part(work, A), covariance, part(work, _DAMPING), d, False, False)
        assign(covariance, part(work, A), 1.0, d * d)
        symmetrise(covariance, d)
    return -merit - volume / 2


@kernel
def _observe(work: Record, index: int, forecasts: Address) -> None:
    """End the mesh at a node, and take its data in."""
    d, entry, x = work.d, entry_at(work, work.count), block_at(work, work.path, work.count)
    entry[NODE], entry[START], entry[LENGTH] = index, 0.0, 1.0
    clear(pointer(x, d), work.width - d)
    first, end = data_at(work, entry)
    for position in range(first, end):
        out, start = floats_at(forecasts), datum(work, position, DATUM)[1] * (1 + d + d * d)
        if forecasts:
            assign(pointer(out, start + 1), x, 1.0, d)
            assign(pointer(out, start + 1 + d), part(work, _COVARIANCE), 1.0, d * d)
        density = _update(work, position, x)
        if forecasts:
            out[start] = density
    assign(part(work, _FALLBACK), x, 1.0, d)


@kernel
def note_peaks(work: Record, x: FloatPointer) -> None:
    for i in range(work.d):
        part(work, PEAKS)[i] = max(part(work, PEAKS)[i], abs(x[i]))


@kernel
def _predict(work: Record) -> int:
    """Extend the mesh and the path from one node to the next."""
    d, cell, covariance, product = work.d, cell_at(work, 0), part(work, _COVARIANCE), part(work, OWN)
    while entry_at(work, work.count)[START] < 1.0:
        if work.count >= floats_at(work.setting)[LIMIT] / 2:
            return TOO_FINE
        if not reserve(work, work.count + 1):
            return NO_MEMORY
        entry, block = entry_at(work, work.count), block_at(work, work.path, work.count)
        note_peaks(work, block)
        if not take_step(work, entry, block):
            return NO_STEP
        multiply(product, pointer(cell, work.transition), covariance, d, False, False)
        multiply(covariance, product, pointer(cell, work.transition), d, False, True)
        add(covariance, pointer(cell, work.spread), 1.0, d * d)
        for i in range(d):
            block[work.width + i] = end_of(work, entry, block, i)
        work.count += 1
        after = entry_at(work, work.count)
        after[NODE], after[START], after[LENGTH] = (
            entry[NODE],
            entry[START] + entry[LENGTH],
            2 * entry[LENGTH],
        )
    return DONE


@kernel
def begin(work: Record) -> bool:
    """Start a path at the initial values, with room for one interval."""
    work.count = 0
    if not (reserve(work, 1) and furnish(work, 0)):
        return False
    d, x, guess = work.d, floats_at(work.path), guesses(work)
    clear(part(work, _COVARIANCE), d * d)
    clear(part(work, PEAKS), d)
    for i in range(d):
        x[i] = guess[i] if guess[d + i] else floats_at(work.theta)[work.initial_at + i]
    return True


@kernel
def run_filter(work: Record, forecasts: Address) -> int:
    if not begin(work):
        return NO_MEMORY
    for i in range(work.d):
        part(work, _COVARIANCE)[i * work.d + i] = guesses(work)[work.d + i] ** 2
    assign(part(work, _FALLBACK), floats_at(work.path), 1.0, work.d)
    for index in range(work.first, work.last):
        _observe(work, index, forecasts)
        status = _predict(work)
        if status:
            return status
    _observe(work, work.last, forecasts)
    return DONE
