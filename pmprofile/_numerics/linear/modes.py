"""A = V diag(rates) W with W V = I, and how each *mode*, an item of y = W x, moves in time.

There is one mode in each lane. Row k of V and column k of W are each `LANES` numbers, padded with zeros.
"""

import math

import numpy as np

from pmprofile._native.kernels import FloatPointer, Record, floats_at, ints_at, kernel, merged, pointer
from pmprofile._native.lanes import LANES, Lanes, get, magnitude, power_of_two, put, registers, splat, where

#: What `diagonalise` finds: real rates that are far enough apart, ones that are not, or complex ones.
APART, CLOSE, COMPLEX = range(3)
#: For `registers`: a matrix.
SQUARE = tuple(range(LANES))

#: The sweeps converge quadratically, so a matrix that needs more has no real eigenvalues.
_MOST_SWEEPS = 30
#: An entry that would change an item of V by this share is dropped.
_NEGLIGIBLE = 1e-15
#: Rounding may be magnified this much in the derivatives, which leaves them seven digits. The values keep
#: more. Two rates pass if they differ by a thousandth.
_MOST_MAGNIFIED = 1e9
#: Stands for a rate of zero, so that (exp(rate h) - 1) / rate is h.
_ZERO = -1e-100
#: exp is 0 below the first, and inf above the second.
_LOWEST, _HIGHEST = -709.1, 709.8
#: Adding this rounds to a whole number, which then stands in the last bits.
_ROUNDER = 1.5 * 2**52
#: log 2 in two parts, of which the first has so few bits that its multiples are exact.
_LOG_2, _LOG_2_REST = 0.693147180369123816490, 1.90821492927058770002e-10
#: The series of (exp(r) - 1 - r) / r², to rounding for |r| up to half of log 2.
_SERIES = np.array([1 / math.factorial(power + 2) for power in range(12)])


@merged
def _mix(items: FloatPointer, i: int, j: int, into_i: float, into_j: float, scale: float) -> None:
    first, second = items[i], items[j]
    items[i], items[j] = scale * (first + into_i * second), scale * (second + into_j * first)


@kernel
def _separate(d: int, a: FloatPointer, v: FloatPointer, w: FloatPointer, i: int, j: int) -> bool:
    """Make the block of rows and columns i and j diagonal. False if its eigenvalues are complex."""
    upper, lower = a[i * LANES + j], a[j * LANES + i]
    first, second = a[i * LANES + i], a[j * LANES + j]
    half = (first - second) / 2
    square = half * half + upper * lower
    inverse = 1 / (half + math.copysign(math.sqrt(abs(square)), half))
    p, q = lower * inverse, -upper * inverse
    scale = 1 / (1 - p * q)
    for k in range(d):
        _mix(pointer(a, k * LANES), i, j, p, q, 1.0)
        _mix(pointer(v, k * LANES), i, j, p, q, 1.0)
        _mix(pointer(w, k * LANES), i, j, -q, -p, scale)
    for k in range(d):
        _mix(pointer(a, k), i * LANES, j * LANES, -q, -p, scale)
    a[i * LANES + i], a[j * LANES + j] = first + upper * p, second - upper * p
    a[i * LANES + j] = a[j * LANES + i] = 0.0
    return not square < 0


@kernel
def _sweep(d: int, a: FloatPointer, v: FloatPointer, w: FloatPointer, two_way: bool) -> int:
    """Separate each pair that is coupled, or only those coupled both ways. Their number, or -1 if complex."""
    count = 0
    for i in range(d):
        for j in range(i + 1, d):
            upper, lower = abs(a[i * LANES + j]), abs(a[j * LANES + i])
            least = _NEGLIGIBLE * abs(a[i * LANES + i] - a[j * LANES + j])
            matters = (upper > least * abs(v[i * LANES + j])) | (lower > least * abs(v[j * LANES + i]))
            if not matters:
                a[i * LANES + j] = a[j * LANES + i] = 0.0
            elif not two_way or min(upper, lower) > 0:
                if not _separate(d, a, v, w, i, j):
                    return -1
                count += 1
    return count


@kernel
def _are_apart(plan: Record, rates: FloatPointer, span: float) -> bool:
    """Whether the modes can be told apart within the span.

    A mode is as many times larger than the states as its rate is close to each other one. A derivative
    has two such factors, and divides by one more gap. Two states that nothing reads never meet in one.
    """
    apart, slowest = True, 1 / span
    for i in range(plan.d):
        product = worst = 1.0
        for j in range(plan.d):
            if i != j and not (plan.unread >> i) & (plan.unread >> j) & 1:
                closeness = max(abs(rates[i]), abs(rates[j]), slowest) / abs(rates[i] - rates[j])
                product, worst = product * closeness, max(worst, closeness)
        apart &= product * product * worst < _MOST_MAGNIFIED
        apart &= abs(rates[i]) * span < _MOST_MAGNIFIED  # its rounding is an error in the slow rates
    return apart


@kernel
def diagonalise(plan: Record, run: Record, rates: FloatPointer, v: FloatPointer, w: FloatPointer) -> int:
    """Decompose `run.jacobian` by Jacobi's method, with each pair's own eigenvectors in place of a rotation.

    Compartments that exchange both ways are symmetric but for their units, so on them this is the usual
    method. They go first: the flows that go one way then meet the true rates, and need one step each.
    """
    d, a, at = plan.d, registers(SQUARE), ints_at(plan.jacobian_at)
    put(rates, 0, splat(_ZERO))
    for k in range(0, d * LANES, LANES):
        put(a, k, splat(0.0))
        put(v, k, splat(0.0))
        put(w, k, splat(0.0))
    for k in range(d):
        v[k * LANES + k] = w[k * LANES + k] = 1.0
    for e in range(plan.n_jacobian):
        a[at[4 * e] * LANES + at[4 * e + 1]] = floats_at(run.jacobian)[e]
    two_way, count = True, 0
    for _ in range(_MOST_SWEEPS if d > 1 else 0):
        count = _sweep(d, a, v, w, two_way)
        if count < 0 or not (count or two_way):
            break
        two_way &= count > 0
    for k in range(d):
        rates[k] = a[k * LANES + k] if a[k * LANES + k] else _ZERO
    return COMPLEX if count else APART if _are_apart(plan, rates, run.span) else CLOSE


@merged
def inverse_gaps(rates: FloatPointer, j: int) -> Lanes:
    """1 / (rate j - each rate), or 0 where they are equal."""
    gaps, zero = splat(rates[j]) - get(rates, 0), splat(0.0)
    return where(zero, magnitude(gaps), splat(1.0) / gaps, zero)


@merged
def responses(rates: Lanes, inverses: Lanes, h: float) -> tuple[Lanes, Lanes, Lanes]:
    """exp(rate h), its integral over h, and that integral's derivative in the rate, all to rounding."""
    one, step, z = splat(1.0), splat(h), rates * splat(h)
    z = where(z, splat(_LOWEST), splat(_LOWEST), where(splat(_HIGHEST), z, splat(_HIGHEST), z))
    rounded = z * splat(1 / math.log(2)) + splat(_ROUNDER)
    whole, scale = rounded - splat(_ROUNDER), power_of_two(rounded)
    r = z - whole * splat(_LOG_2) - whole * splat(_LOG_2_REST)
    square, even, odd = r * r, splat(_SERIES[10]), splat(_SERIES[11])
    for power in range(8, -1, -2):
        even, odd = even * square + splat(_SERIES[power]), odd * square + splat(_SERIES[power + 1])
    series = even + odd * r
    rise = scale * (r + square * series)
    decay, gain = scale + rise, (scale - one + rise) * inverses
    near = step * (gain - step * series)
    return decay, gain, where(magnitude(whole), one, near, (step * decay - gain) * inverses)
