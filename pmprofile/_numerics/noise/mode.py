"""The most likely path on a mesh, by Newton's method on the path and its equations together.

The states at all breaks are unknowns, so an unstable or chaotic ODE does no harm.
"""

import math

from pmprofile._native.kernels import Record, call, floats_at, kernel, pointer
from pmprofile._numerics.noise.dense import add, add_times, assign, clear, dot
from pmprofile._numerics.noise.intervals import ROUNDING, end_of, evaluate, place, undefined
from pmprofile._numerics.noise.layout import (
    DATUM,
    DONE,
    IMPOSSIBLE,
    NO_MEMORY,
    NO_MODE,
    OUTSIDE_DOMAIN,
    UNDETERMINED,
)
from pmprofile._numerics.noise.system import correct, factorise, solve
from pmprofile._numerics.noise.work import (
    OUT,
    PEAKS,
    A,
    block_at,
    cell_at,
    data_at,
    datum,
    entry_at,
    furnish,
    guesses,
    part,
    row_at,
)

#: Sizes of a step, as the square of its length in standard deviations. Below the first it is not taken. After
#: one below the second, only its square is left. One below the third is taken whatever the merit says.
_NEGLIGIBLE, _LAST, _SHORT = 1e-18, 1e-8, 1e-2
#: Where the Hessian has less than this share of the Gauss-Newton curvature, its step is too long to trust.
_FLATTEST = 0.05
#: A state whose peak is below this share of the largest may be only rounding.
_FAINT = 1e-7
_MOST_ITERATIONS, _MOST_HALVINGS = 100, 20


@kernel
def _evaluate(work: Record) -> float:
    """F at the path. Its gradient and the defects go in `right`."""
    d, duals, out, theta, total = work.d, work.duals, part(work, OUT), floats_at(work.theta), 0.0
    clear(floats_at(work.right), (work.count + 1) * work.width)
    for i in range(d):
        given = theta[work.initial_at + i] - floats_at(work.path)[i]
        floats_at(work.right)[duals + i] = 0.0 if guesses(work)[d + i] else given
    for n in range(work.count + 1):
        cell, entry = cell_at(work, n), entry_at(work, n)
        block, right = block_at(work, work.path, n), block_at(work, work.right, n)
        clear(pointer(cell, work.curvature), d * d)
        first, end = data_at(work, entry)
        for position in range(first, end):
            function, row = datum(work, position, DATUM)
            call(function, (block, row_at(work, row), theta, block, out, out))
            total += out[0]
            add(right, pointer(out, 1), 1.0, d)
            add(pointer(cell, work.curvature), pointer(out, 1 + d), 1.0, d * d)
        if n < work.count:
            evaluate(work, cell, block)
            noise = pointer(block, work.noise)
            total += dot(noise, noise, 3 * work.m) / 2
            assign(pointer(right, work.noise), noise, 1.0, 3 * work.m)
            for k in range(3 * d):
                right[duals + d + k] = cell[work.rates + k] - block[d + k]
            for i in range(d):
                right[work.width + duals + i] = end_of(work, entry, block, i) - block[work.width + i]
    return total


@kernel
def _penalty(work: Record) -> float:
    """The defects, each weighed by the multiplier that the step gives it."""
    total = 0.0
    for n in range(work.count + 1):
        right, step = block_at(work, work.right, n), block_at(work, work.step, n)
        for k in range(work.duals, work.width):
            total += abs(right[k] * step[k])
    return total


@kernel
def _size(work: Record) -> float:
    """Of the step, less what rounding explains. States that no datum sees count by their relative change."""
    d, peaks, weighed, total, largest = work.d, part(work, PEAKS), part(work, A), _penalty(work), 0.0
    clear(peaks, d)
    for n in range(work.count + 1):
        for i in range(d):
            peaks[i] = max(peaks[i], abs(block_at(work, work.path, n)[i]))
            largest = max(largest, peaks[i])
    rounding = 0.0
    for n in range(work.count + 1):
        step, block, cell = block_at(work, work.step, n), block_at(work, work.path, n), cell_at(work, n)
        clear(weighed, d)
        add_times(weighed, pointer(cell, work.curvature), step, d, d)
        total += dot(weighed, step, d) + dot(pointer(step, work.noise), pointer(step, work.noise), 3 * work.m)
        for i in range(d):
            total += (step[i] / (peaks[i] + _FAINT * largest)) ** 2 if largest else 0.0
            rounding += abs(step[work.duals + i] * block[i])
    return total / (1 + ROUNDING * rounding / _LAST)


@kernel
def _move(work: Record, share: float) -> None:
    """From the path in `spare`, by a share of the step."""
    for n in range(work.count + 1):
        block, old = block_at(work, work.path, n), block_at(work, work.spare, n)
        step = block_at(work, work.step, n)
        for k in range(work.width):
            block[k] = old[k] + share * (step[k] - (old[k] if k >= work.duals else 0.0))


@kernel
def _search(work: Record, size: float) -> float:
    """Move as far along the step as lowers F plus twice the `_penalty`. Returns that share, or 0."""
    merit, share = work.misfit + 2 * _penalty(work), 1.0
    assign(floats_at(work.spare), floats_at(work.path), 1.0, (work.count + 1) * work.width)
    for _ in range(_MOST_HALVINGS):
        _move(work, share)
        work.effort += work.count // 2
        work.misfit = _evaluate(work)
        if work.misfit + 2 * _penalty(work) < merit + (1.0 if size < _SHORT else 0.0):
            return share
        share /= 2
    return 0.0


@kernel
def _in_domain(work: Record) -> int:
    for n in range(work.count):
        by_drift, by_noise = undefined(work, cell_at(work, n), block_at(work, work.path, n))
        if by_drift or by_noise:
            return OUTSIDE_DOMAIN
    return DONE


@kernel
def _iterate(work: Record, close: bool) -> int:
    size = math.inf
    for iteration in range(_MOST_ITERATIONS):
        if not factorise(work):
            return NO_MODE if iteration else UNDETERMINED
        if close and size < _LAST:
            return DONE
        solve(work, work.right, work.step)
        size = _size(work)
        if size < _NEGLIGIBLE and iteration:
            return DONE
        exact = close and correct(work, min(size, _SHORT) * size, _FLATTEST)
        share = _search(work, size)
        if not share:
            return NO_MODE
        close, size = share == 1.0, size if exact or size < _LAST**2 else math.inf
    return NO_MODE


@kernel
def find_mode(work: Record, close: bool) -> int:
    """From the record's mesh and path. If that is `close`, its multipliers are used at once."""
    if not furnish(work, work.count):
        return NO_MEMORY
    for n in range(work.count):
        place(work, cell_at(work, n), entry_at(work, n))
    work.misfit = _evaluate(work)
    if not abs(work.misfit) < math.inf:
        return IMPOSSIBLE
    status = _iterate(work, close)
    return _in_domain(work) or status
