"""The exact gradient of F + log det / 2, at the most likely path.

F is at its minimum, so only its equations' multipliers count. The determinant also moves with the path. If
H is F's Hessian and r the determinant's gradient in the path, let H y = -r. By the implicit function theorem
the path adds the derivative, along y, of F's gradient in theta.
"""

from pmprofile._native.kernels import FloatPointer, Record, call, floats_at, kernel, location, pointer
from pmprofile._numerics.noise.dense import add, add_times, add_transposed, assign, clear, dot, multiply
from pmprofile._numerics.noise.intervals import jump_of, pull_back, write_gains
from pmprofile._numerics.noise.layout import DATUM_BACK, PRECISION
from pmprofile._numerics.noise.system import correct, solve
from pmprofile._numerics.noise.work import (
    ON_THETA,
    OUT,
    OWN,
    SEED,
    ZEROS,
    A,
    B,
    block_at,
    cell_at,
    data_at,
    datum,
    entry_at,
    guesses,
    part,
    row_at,
)

_ON_TRANSITION, _ON_SPREAD, _GAINS, _MOVE, _FORCE = range(OWN + 1, OWN + 6)


@kernel
def _carry(work: Record, cell: FloatPointer) -> None:
    """The next covariance, and the derivatives of log det / 2 in Φ and, twice over, in Q."""
    d, a, b, after = work.d, part(work, A), part(work, B), pointer(cell, work.cell_size + work.covariance)
    transition, own, damped = (
        pointer(cell, work.transition),
        pointer(cell, work.damping),
        pointer(cell, work.damped),
    )
    on_transition, on_spread = part(work, _ON_TRANSITION), part(work, _ON_SPREAD)
    multiply(a, transition, pointer(cell, work.covariance), d, False, False)
    multiply(on_transition, damped, a, d, False, False)
    multiply(b, a, transition, d, False, True)
    multiply(a, own, b, d, True, False)
    add(a, pointer(cell, work.spread), 1.0, d * d)
    multiply(after, a, own, d, False, False)
    multiply(a, on_transition, transition, d, False, True)
    multiply(on_spread, a, damped, d, False, False)
    for k in range(d * d):
        on_spread[k] = damped[k] - on_spread[k]


@kernel
def _through_interval(work: Record, n: int) -> None:
    """Pull those derivatives back to the interval's block in `right`, one row of Φ and Γ at a time."""
    d, m, cell, gains = work.d, work.m, cell_at(work, n), part(work, _GAINS)
    move, force = part(work, _MOVE), part(work, _FORCE)
    write_gains(gains, work, cell, d)
    for i in range(d):
        clear(move, work.duals)
        assign(move, pointer(part(work, _ON_TRANSITION), i * d), 1.0, d)
        add_transposed(pointer(move, work.noise), gains, pointer(part(work, _ON_SPREAD), i * d), d, 3 * m)
        clear(force, 3 * d)
        add_times(force, pointer(cell, work.jacobian), move, 3 * d, d)
        for j in range(3):
            gain = pointer(cell, work.gain + j * d * m)
            add_times(pointer(force, j * d), gain, pointer(move, work.noise + j * m), d, m)
        add_times(pointer(move, d), pointer(cell, work.inverse), force, 3 * d, 3 * d)
        block, seed = block_at(work, work.path, n), pointer(cell, work.onward + 3 * i * d)
        out, on_theta = block_at(work, work.right, n), part(work, ON_THETA)
        pull_back(work, work.back, cell, block, seed, move, part(work, ZEROS), out, on_theta)


@kernel
def _through_data(work: Record, n: int, on_rows: FloatPointer) -> None:
    """Pull back the scratch's SEED: a factor of g, a direction for its gradient, and a matrix for W."""
    d, out, block = work.d, part(work, OUT), block_at(work, work.path, n)
    first, end = data_at(work, entry_at(work, n))
    for position in range(first, end):
        function, row = datum(work, position, DATUM_BACK)
        call(
            function,
            (block, row_at(work, row), floats_at(work.theta), part(work, SEED), out, part(work, ON_THETA)),
        )
        add(block_at(work, work.right, n), out, 1.0, d)
        if location(on_rows):
            add(pointer(on_rows, row * work.n_row), pointer(out, d), -1.0, work.n_row)


@kernel
def _through_determinant(work: Record, on_rows: FloatPointer) -> None:
    d, seed = work.d, part(work, SEED)
    clear(floats_at(work.right), (work.count + 1) * work.width)
    clear(seed, 1 + d)
    for n in range(work.count + 1):
        assign(pointer(seed, 1 + d), pointer(cell_at(work, n), work.covariance), 0.5, d * d)
        _through_data(work, n, on_rows)
        if n < work.count:
            _carry(work, cell_at(work, n))
            _through_interval(work, n)


@kernel
def _through_path(work: Record, on_rows: FloatPointer) -> None:
    """The gradient of F, and its derivative along y, which is in `step`."""
    d, seed, both, on_theta = work.d, part(work, SEED), part(work, _FORCE), part(work, ON_THETA)
    clear(seed, 1 + d + d * d)
    for n in range(work.count + 1):
        block, y = block_at(work, work.path, n), block_at(work, work.step, n)
        seed[0] = 1.0
        assign(pointer(seed, 1), y, 1.0, d)
        _through_data(work, n, on_rows)
        assign(both, pointer(block, work.duals), 1.0, 4 * d)
        add(both, pointer(y, work.duals), 1.0, 4 * d)
        for i in range(d):
            start = -1 if guesses(work)[d + i] else work.initial_at + i
            column = jump_of(work, entry_at(work, n - 1), i)[1] if n else start
            if column >= 0:
                on_theta[column] += both[i]
        if n < work.count:
            own, unused = pointer(block, work.duals + d), block_at(work, work.right, n)
            pull_back(work, work.back, cell_at(work, n), block, own, y, pointer(both, d), unused, on_theta)


@kernel
def differentiate(work: Record, on_theta: FloatPointer, on_rows: FloatPointer) -> bool:
    """Add the log-likelihood's gradient, and write the covariances. Tells if the path is a minimum."""
    clear(part(work, ON_THETA), work.n_theta)
    _through_determinant(work, on_rows)
    solve(work, work.right, work.step)
    gain = -dot(floats_at(work.right), floats_at(work.step), (work.count + 1) * work.width)
    precision = floats_at(work.setting)[PRECISION] ** 2
    is_minimum = correct(work, precision * (abs(gain) + precision), 0.0)
    _through_path(work, on_rows)
    add(pointer(on_theta, work.subject * work.n_theta), part(work, ON_THETA), -1.0, work.n_theta)
    return is_minimum
