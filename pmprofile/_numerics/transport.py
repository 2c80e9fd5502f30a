"""The log density in the sampler's coordinates v, which map to the model's unconstrained values z:

    u[k] = v[k] exp(sum_{j <= k + 1} terms[k, k + 1, j] s[j]) + sum_{j <= i <= k} terms[k, i, j] s[i] s[j],
    w = centre + factor u,
    z[k] = w[k] / sqrt(1 + information[k] exp(2 w[scales[k]])).

The first step is optional, and straightens a curved ridge, a funnel or a skew. In it s is 1 and then a softly
clipped copy of v, so that far out it is linear. Each u[k] rises with v[k] and otherwise reads only the items
before it, so the step is one-to-one and its Jacobian is the product of a diagonal.

The second step is the mass matrix. The third partly centres random effects (see `_posterior.centring`),
and leaves alone each item whose information is 0, as a scale's always is.
Any such map gives the same posterior.
"""

from functools import cache

import numpy as np
from numba import types

from pmprofile._native.kernels import (
    FLOATS,
    INTS,
    Compiled,
    FloatPointer,
    IntPointer,
    call,
    copy,
    export_function,
    fill,
    floats_at,
    ints_at,
    kernel,
    pointer,
    release,
    resize,
)

#: The table holds a `density.DENSITY` and its own table, and then the map. Unless it is DENSE, the factor
#: is a diagonal. TERMS is 0 if u is v.
FUNCTION, TABLE, SIZE, CENTRE, FACTOR, TRANSPOSE, DENSE, SCALES, INFORMATION, TERMS = range(10)
#: The clipped v is v / (1 + (v / REACH)^4)^(1/4).
REACH = 5.0
#: v ds/dv is at most 0.535 REACH, so u[k] rises with v[k] while |terms[k, k + 1, k + 1]| is under 0.37.
MOST_SKEW = 0.25
#: nutpie's code for a point without a density, which ends a trajectory.
_NO_DENSITY = 4


@kernel
def _add_product(table: IntPointer, transpose: FloatPointer, x: FloatPointer, out: FloatPointer) -> None:
    """Add a matrix times x to `out`. Going by the rows of its transpose lets the loop be vectorised."""
    n = table[SIZE]
    for j in range(n):
        if table[DENSE]:
            row, weight = pointer(transpose, j * n), x[j]
            for i in range(n):
                out[i] += weight * row[i]
        else:
            out[j] += transpose[j] * x[j]


@kernel
def _bend(
    terms: FloatPointer, n: int, v: FloatPointer, s: FloatPointer, gain: FloatPointer, u: FloatPointer
) -> None:
    """Write s, the factor of each v[k], and u."""
    s[0] = 1.0
    for k in range(n):
        s[k + 1] = v[k] / np.sqrt(np.sqrt(1 + (v[k] / REACH) ** 4))
        power = shift = 0.0
        for i in range(k + 2):
            power += terms[(k * (n + 1) + k + 1) * (n + 1) + i] * s[i]
            for j in range(i + 1 if i <= k else 0):
                shift += terms[(k * (n + 1) + i) * (n + 1) + j] * s[i] * s[j]
        gain[k] = np.exp(power)
        u[k] = v[k] * gain[k] + shift


@kernel
def _bend_back(
    terms: FloatPointer, n: int, v: FloatPointer, s: FloatPointer, gain: FloatPointer, on_s: FloatPointer,
    on_v: FloatPointer,
) -> float:  # fmt: skip
    """Turn `on_v` from the gradient in u into that in v. Returns the log Jacobian, which that takes in."""
    fill(on_s, n + 1, 0.0)
    log_jacobian = 0.0
    for k in range(n - 1, -1, -1):
        on_u, powers = on_v[k], pointer(terms, (k * (n + 1) + k + 1) * (n + 1))
        for i in range(k + 2):
            on_s[i] += powers[i] * (on_u * v[k] * gain[k] + 1)
            for j in range(i + 1 if i <= k else 0):
                term = terms[(k * (n + 1) + i) * (n + 1) + j] * on_u
                on_s[i] += term * s[j]
                on_s[j] += term * s[i]
        spread = 1 + (v[k] / REACH) ** 4
        slope = 1 / (spread * np.sqrt(np.sqrt(spread)))  # ds/dv
        stretch = 1 + powers[k + 1] * v[k] * slope
        on_v[k] = on_u * gain[k] + slope * (on_s[k + 1] + powers[k + 1] * (5 / spread - 4) / stretch)
        log_jacobian += np.log(gain[k] * stretch)
    return log_jacobian


@kernel
def _evaluate(table: IntPointer, v: FloatPointer, on_v: FloatPointer, value: FloatPointer) -> None:
    n, scales, information = table[SIZE], ints_at(table[SCALES]), floats_at(table[INFORMATION])
    value[0], block = np.nan, resize(0, 6 * n + 2)
    if not block:
        return
    z, gradient, stretch = floats_at(block), pointer(floats_at(block), n), pointer(floats_at(block), 2 * n)
    gain, s, u = pointer(z, 3 * n), pointer(z, 4 * n), pointer(z, 5 * n + 1)
    copy(u, v, n)
    if table[TERMS]:
        _bend(floats_at(table[TERMS]), n, v, s, gain, u)
    copy(z, floats_at(table[CENTRE]), n)
    _add_product(table, floats_at(table[TRANSPOSE]), u, z)
    for k in range(n):
        if information[k]:
            stretch[k] = 1 / np.sqrt(1 + information[k] * np.exp(2 * z[scales[k]]))
            z[k] *= stretch[k]
    call(table[FUNCTION], (table[TABLE], z, gradient, value))
    for k in range(n):  # add the log Jacobian, and pull the gradient back from z to w
        if information[k]:
            value[0] += np.log(stretch[k])
            gradient[scales[k]] -= (1 - stretch[k] ** 2) * (gradient[k] * z[k] + 1)
            gradient[k] *= stretch[k]
    fill(on_v, n, 0.0)
    _add_product(table, floats_at(table[FACTOR]), gradient, on_v)
    if table[TERMS]:
        value[0] += _bend_back(floats_at(table[TERMS]), n, v, s, gain, u, on_v)
    release(block)


def log_density(
    size: int, v: FloatPointer, on_v: FloatPointer, value: FloatPointer, table: IntPointer
) -> int:
    """Write the log density and its gradient. The signature is the one that nutpie calls."""
    _evaluate(table, v, on_v, value)
    total = value[0]
    for j in range(table[SIZE]):
        total += on_v[j]
    return 0 if np.isfinite(total) else _NO_DENSITY


def probe(table: IntPointer, count: int, v: FloatPointer, on_v: FloatPointer, values: FloatPointer) -> None:
    """Write the log density and its gradient at each of `count` points."""
    for i in range(count):
        _evaluate(table, pointer(v, i * table[SIZE]), pointer(on_v, i * table[SIZE]), pointer(values, i))


def position(size: int, expanded: int, v: FloatPointer, stored: FloatPointer, table: IntPointer) -> int:
    """Write what nutpie is to store of a draw, which is v itself."""
    copy(stored, v, table[SIZE])
    return 0


@cache
def compiled_log_density() -> Compiled:
    return export_function(log_density, types.int64(types.uint64, FLOATS, FLOATS, FLOATS, INTS))


@cache
def compiled_probe() -> Compiled:
    return export_function(probe)


@cache
def compiled_position() -> Compiled:
    return export_function(position, types.int64(types.uint64, types.uint64, FLOATS, FLOATS, INTS))
