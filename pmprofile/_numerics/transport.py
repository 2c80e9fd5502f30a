"""The sampler's coordinates v, and the log density in them.

With s = (1, a softly clipped copy of v), so that s[k + 1] stands for v[k],

    u[k] = v[k] exp(sum_{j <= k + 1} terms[k, k + 1, j] s[j]) + sum_{j <= i <= k} terms[k, i, j] s[i] s[j],
    z = centre + factor u.

That can straighten a curved ridge, a funnel and a skew. Each u[k] rises with v[k] and otherwise reads
only the items before it, so the map is one-to-one and its Jacobian is the product of a diagonal.
Whatever the terms are, the posterior of z is the same. Far out, the map is linear again.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import types

from pmprofile._numerics.native import (
    FLOATS,
    INTS,
    at_address,
    call,
    copy,
    export_function,
    fill,
    inlined,
    kernel,
    pointer,
    view,
)

#: The clipped v is v / (1 + (v / REACH)^4)^(1/4).
REACH = 5.0
#: v ds/dv is at most 0.535 REACH, so u[k] rises with v[k] while |terms[k, k + 1, k + 1]| is under 0.37.
MOST_SKEW = 0.25
#: The table: a `density.DENSITY` and its own table, and the map. Without DENSE, the factor is a
#: diagonal. TERMS is 0 for a linear map.
FUNCTION, TABLE, SIZE, CENTRE, FACTOR, DENSE, TERMS = range(7)
_U, _ON_U, _Z, _ON_Z, _S, _ON_S, _SLOPE, _BEND, _GAIN, _N_VECTORS = range(10)


@inlined
def _terms(table: Any) -> Any:
    n = table[SIZE]
    return view(at_address(table[TERMS], np.float64), (n if table[TERMS] else 0, n + 1, n + 1))


@kernel
def _forward(table: Any, v: Any, work: Any) -> float:
    """Write z. Returns the log Jacobian, up to a constant."""
    n, terms, u, s, log_jacobian = table[SIZE], _terms(table), work[_U], work[_S], 0.0
    copy(u, v, n)
    s[0] = 1.0
    for k in range(len(terms)):
        spread = 1 + (v[k] / REACH) ** 4
        shrink = 1 / np.sqrt(np.sqrt(spread))
        s[k + 1], work[_SLOPE, k] = v[k] * shrink, shrink / spread
        work[_BEND, k] = -5 * v[k] ** 3 / REACH**4 * shrink / spread**2
        power = shift = 0.0
        for i in range(k + 2):
            power += terms[k, k + 1, i] * s[i]
            for j in range(i + 1 if i <= k else 0):
                shift += terms[k, i, j] * s[i] * s[j]
        work[_GAIN, k] = np.exp(power)
        u[k] = v[k] * work[_GAIN, k] + shift
        log_jacobian += power + np.log1p(terms[k, k + 1, k + 1] * v[k] * work[_SLOPE, k])
    centre, factor = at_address(table[CENTRE], np.float64), at_address(table[FACTOR], np.float64)
    for i in range(n):
        change = 0.0 if table[DENSE] else factor[i] * u[i]
        for j in range(n * table[DENSE]):
            change += factor[i * n + j] * u[j]
        work[_Z, i] = centre[i] + change
    return log_jacobian


@kernel
def _evaluate(table: Any, v: Any, work: Any, on_v: Any, value: Any, on_terms: Any) -> None:
    """The log density of v and its gradient; and its gradient in the terms, if `on_terms` has room."""
    n, terms, factor = table[SIZE], _terms(table), at_address(table[FACTOR], np.float64)
    on_u, on_z, on_s, s = work[_ON_U], work[_ON_Z], work[_ON_S], work[_S]
    log_jacobian = _forward(table, v, work)
    call(table[FUNCTION], (table[TABLE], pointer(work[_Z], 0), pointer(on_z, 0), value))
    value[0] += log_jacobian
    for j in range(n):
        on_u[j] = 0.0 if table[DENSE] else factor[j] * on_z[j]
        for i in range(n * table[DENSE]):
            on_u[j] += factor[i * n + j] * on_z[i]
        on_v[j] = on_u[j]
    fill(on_s, n + 1, 0.0)
    for k in range(len(terms) - 1, -1, -1):
        on_power = on_u[k] * v[k] * work[_GAIN, k] + 1
        skew, slope = terms[k, k + 1, k + 1], work[_SLOPE, k]
        on_stretch = 1 / (1 + skew * v[k] * slope)
        for i in range(k + 2):
            on_s[i] += terms[k, k + 1, i] * on_power
            if len(on_terms):
                on_terms[k, k + 1, i] = s[i] * on_power + (on_stretch * v[k] * slope if i > k else 0.0)
            for j in range(i + 1 if i <= k else 0):
                on_s[i] += terms[k, i, j] * s[j] * on_u[k]
                on_s[j] += terms[k, i, j] * s[i] * on_u[k]
                if len(on_terms):
                    on_terms[k, i, j] = s[i] * s[j] * on_u[k]
        on_v[k] = on_u[k] * work[_GAIN, k] + on_s[k + 1] * slope
        on_v[k] += on_stretch * skew * (slope + v[k] * work[_BEND, k])


def log_density(size: int, v: Any, on_v: Any, value: Any, table: Any) -> int:
    """As nutpie calls it. 4 is its code for a point without a density, which ends a trajectory."""
    _evaluate(table, v, np.empty((_N_VECTORS, table[SIZE] + 1)), on_v, value, view(v, (0, 0, 0)))
    check = value[0]
    for j in range(table[SIZE]):
        check += on_v[j]
    return 0 if np.isfinite(check) else 4


def position(size: int, expanded: int, v: Any, z: Any, table: Any) -> int:
    """Write z and then the log Jacobian, as what nutpie stores of a draw."""
    work = np.empty((_N_VECTORS, table[SIZE] + 1))
    z[table[SIZE]] = _forward(table, v, work)
    copy(z, work[_Z], table[SIZE])
    return 0


def probe(table: Any, count: int, v: Any, values: Any, on_v: Any, on_terms: Any) -> None:
    """`_evaluate` at each of `count` points."""
    n, terms = table[SIZE], _terms(table)
    work = np.empty((_N_VECTORS, n + 1))
    for i in range(count):
        own = view(pointer(on_terms, i * terms.size), terms.shape)
        _evaluate(table, pointer(v, i * n), work, pointer(on_v, i * n), pointer(values, i), own)


@cache
def compiled_log_density() -> Any:
    return export_function(log_density, types.int64(types.uint64, FLOATS, FLOATS, FLOATS, INTS))


@cache
def compiled_position() -> Any:
    return export_function(position, types.int64(types.uint64, types.uint64, FLOATS, FLOATS, INTS))


@cache
def compiled_probe() -> Any:
    return export_function(probe, types.void(INTS, types.int64, FLOATS, FLOATS, FLOATS, FLOATS))
