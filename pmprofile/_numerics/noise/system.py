"""The linear system of a Newton step for a whole path, solved by a Riccati recursion in linear time.

Its unknowns are a vector of blocks: the path's change, and the equations' multipliers. A right-hand side has
a gradient in the first places, and the equations' defects in the others. The recursion takes the
Gauss-Newton matrix, which also gives the determinant. Conjugate gradients add the rest of the Hessian.
"""

import math

from pmprofile._native.kernels import Address, FloatPointer, Record, call, floats_at, kernel, merged, pointer
from pmprofile._numerics.noise.dense import (
    add,
    add_times,
    add_transposed,
    assign,
    clear,
    damping,
    dot,
    invert,
    multiply,
    symmetrise,
)
from pmprofile._numerics.noise.intervals import jump_of, linearise, pull_back, rise
from pmprofile._numerics.noise.layout import DATUM_BEND
from pmprofile._numerics.noise.work import (
    OUT,
    OWN,
    PIVOTS,
    ZEROS,
    A,
    B,
    C,
    block_at,
    cell_at,
    data_at,
    datum,
    entry_at,
    guesses,
    part,
    row_at,
)

#: The initial values that are None are not determined if the correlation matrix of the data's information on
#: them has a smaller determinant than this.
_SINGULAR = 1e-13
_MOST_ITERATIONS = 50


@kernel
def _integrate_start(work: Record, information: FloatPointer) -> float:
    """Write the covariance of the initial values, and return their part of the log determinant, or NaN."""
    d, spreads, covariance = (
        work.d,
        pointer(guesses(work), work.d),
        pointer(cell_at(work, 0), work.covariance),
    )
    scales, logs = part(work, A), 0.0
    for i in range(d):
        scales[i] = 1 / math.sqrt(information[i * d + i]) if spreads[i] else 0.0
        logs += math.log(information[i * d + i] / math.tau) if spreads[i] else 0.0
    for i in range(d):
        for j in range(d):
            covariance[i * d + j] = 1.0 if i == j else information[i * d + j] * scales[i] * scales[j]
    determinant = invert(covariance, d, part(work, PIVOTS))
    for k in range(d * d):
        covariance[k] *= scales[k // d] * scales[k % d]
    return logs + math.log(determinant) if determinant > _SINGULAR else math.nan


@merged
def _factorise(work: Record, d: int) -> float:
    information, product, total = part(work, OWN), part(work, OWN + 1), 0.0
    assign(information, pointer(cell_at(work, work.count), work.curvature), 1.0, d * d)
    for n in range(work.count - 1, -1, -1):
        cell = cell_at(work, n)
        linearise(work, cell, entry_at(work, n))
        transition, damped = pointer(cell, work.transition), pointer(cell, work.damped)
        own = pointer(cell, work.damping)
        total += damping(own, information, pointer(cell, work.spread), d, part(work, PIVOTS))
        multiply(damped, own, information, d, False, False)
        symmetrise(damped, d)
        multiply(product, damped, transition, d, False, False)
        multiply(information, transition, product, d, True, False)
        add(information, pointer(cell, work.curvature), 1.0, d * d)
    return total


@kernel
def factorise(work: Record) -> bool:
    """From evaluated cells to their matrices and `volume`. Tells if the matrix is positive."""
    total, work.effort = _factorise(work, work.d), work.effort + 2 * work.count
    work.volume = (total + _integrate_start(work, part(work, OWN))) / 2
    return abs(work.volume) < math.inf


@merged
def _sweep_back(work: Record, right: Address, out: Address, d: int) -> None:
    """Leave in the multipliers of `out` what they would be if the interval's first state did not move."""
    m, duals, force, shift, pull = work.m, work.duals, part(work, A), part(work, B), part(work, C)
    assign(pull, block_at(work, right, work.count), 1.0, d)
    for n in range(work.count - 1, -1, -1):
        cell, given, own = cell_at(work, n), block_at(work, right, n), block_at(work, out, n)
        onward, multipliers = pointer(own, work.width + duals), pointer(own, duals + d)
        clear(multipliers, 3 * d)
        add_transposed(multipliers, pointer(cell, work.inverse), pointer(given, d), 3 * d, 3 * d)
        assign(force, pointer(given, duals + d), -1.0, 3 * d)
        for j in range(3):
            gain = pointer(cell, work.gain + j * d * m)
            assign(shift, pointer(given, work.noise + j * m), 1.0, m)
            add_transposed(shift, gain, pointer(multipliers, j * d), d, m)
            add_times(pointer(force, j * d), gain, shift, d, m)
        for i in range(d):
            shift[i] = given[work.width + duals + i] - dot(
                pointer(cell, work.onward + 3 * i * d), force, 3 * d
            )
        clear(onward, d)
        add_times(onward, pointer(cell, work.damped), shift, d, d)
        add_times(onward, pointer(cell, work.damping), pull, d, d)
        assign(pull, given, 1.0, d)
        add_transposed(pull, pointer(cell, work.jacobian), multipliers, 3 * d, d)
        add_transposed(pull, pointer(cell, work.transition), onward, d, d)
    assign(pointer(floats_at(out), duals), pull, 1.0, d)


@merged
def _sweep_on(work: Record, right: Address, out: Address, d: int) -> None:
    m, duals, force, moved = work.m, work.duals, part(work, A), part(work, B)
    for n in range(work.count):
        cell, given, own = cell_at(work, n), block_at(work, right, n), block_at(work, out, n)
        onward, multipliers = pointer(own, work.width + duals), pointer(own, duals + d)
        clear(moved, d)
        add_times(moved, pointer(cell, work.transition), own, d, d)
        add_times(onward, pointer(cell, work.damped), moved, d, d)
        add_transposed(multipliers, pointer(cell, work.onward), onward, d, 3 * d)
        assign(force, pointer(given, duals + d), 1.0, 3 * d)
        add_times(force, pointer(cell, work.jacobian), own, 3 * d, d)
        for j in range(3):
            gain, noise = pointer(cell, work.gain + j * d * m), pointer(own, work.noise + j * m)
            assign(moved, pointer(given, work.noise + j * m), 1.0, m)
            add_transposed(moved, gain, pointer(multipliers, j * d), d, m)
            assign(noise, moved, -1.0, m)
            add_times(pointer(force, j * d), gain, noise, d, m)
        clear(pointer(own, d), 3 * d)
        add_times(pointer(own, d), pointer(cell, work.inverse), force, 3 * d, 3 * d)
        for i in range(d):
            kept = jump_of(work, entry_at(work, n), i)[0] * own[i]
            own[work.width + i] = kept + rise(own, d, i) + given[work.width + duals + i]


@merged
def _solve(work: Record, right: Address, out: Address, d: int) -> None:
    information, first, last = part(work, OWN), floats_at(out), block_at(work, out, work.count)
    defects, multipliers, move = (
        pointer(floats_at(right), work.duals),
        pointer(first, work.duals),
        part(work, A),
    )
    clear(last, work.width)
    _sweep_back(work, right, out, d)
    add_times(multipliers, information, defects, d, d)
    clear(move, d)
    add_times(move, pointer(cell_at(work, 0), work.covariance), multipliers, d, d)
    for i in range(d):
        first[i] = defects[i] - move[i]
        multipliers[i] -= dot(pointer(information, i * d), move, d)
    _sweep_on(work, right, out, d)


@kernel
def solve(work: Record, right: Address, out: Address) -> None:
    """The Gauss-Newton step. `factorise` has left the information on the initial values in the scratch."""
    _solve(work, right, out, work.d)
    work.effort += work.count


@kernel
def bend(work: Record, move: Address, out: Address) -> None:
    """What the Gauss-Newton matrix leaves out of the Hessian, times a vector."""
    d, zeros, theta, result = work.d, part(work, ZEROS), floats_at(work.theta), part(work, OUT)
    clear(floats_at(out), (work.count + 1) * work.width)
    for n in range(work.count + 1):
        block, along, own = block_at(work, work.path, n), block_at(work, move, n), block_at(work, out, n)
        if n < work.count:
            seed = pointer(block, work.duals + d)
            pull_back(work, work.bend, cell_at(work, n), block, seed, along, zeros, own, zeros)
        first, end = data_at(work, entry_at(work, n))
        for position in range(first, end):
            function, row = datum(work, position, DATUM_BEND)
            call(function, (block, row_at(work, row), theta, along, result, zeros))
            add(own, result, 1.0, d)


@kernel
def correct(work: Record, enough: float, flattest: float) -> bool:
    """Turn the Gauss-Newton `step` into Newton's, until what is left would gain less than `enough`.

    It stops, and returns False, at a direction whose curvature is below that share of the Gauss-Newton one.
    """
    length, step, residual = (work.count + 1) * work.width, floats_at(work.step), floats_at(work.residual)
    direction, image = floats_at(work.direction), floats_at(work.image)
    solved, before = floats_at(work.bent), math.inf
    bend(work, work.step, work.residual)
    clear(direction, 2 * length)  # and `image`, which is the direction times the Gauss-Newton matrix
    for _ in range(_MOST_ITERATIONS):
        solve(work, work.residual, work.bent)
        gain = -dot(residual, solved, length)
        if not gain > enough:
            add(step, solved, 1.0, length)
            return True
        for k in range(length):
            direction[k] = solved[k] + gain / before * direction[k]
            image[k] = gain / before * image[k] - residual[k]
        bend(work, work.direction, work.bent)
        plain = dot(direction, image, length)
        curvature, before = plain + dot(direction, solved, length), gain
        if not curvature > flattest * plain:
            return False
        for k in range(length):
            step[k] += gain / curvature * direction[k]
            residual[k] += gain / curvature * (image[k] + solved[k])
    return True
