"""The log density in the sampler's coordinates v, which map to the model's unconstrained values z:

    w = centre + factor v,        z[k] = w[k] / sqrt(1 + information[k] exp(2 w[scales[k]])).

The first step is the mass matrix. The second partly centres random effects (see `_posterior.centring`),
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
#: is a diagonal.
FUNCTION, TABLE, SIZE, CENTRE, FACTOR, TRANSPOSE, DENSE, SCALES, INFORMATION = range(9)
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
def _evaluate(table: IntPointer, v: FloatPointer, on_v: FloatPointer, value: FloatPointer) -> None:
    n, scales, information = table[SIZE], ints_at(table[SCALES]), floats_at(table[INFORMATION])
    value[0], block = np.nan, resize(0, 3 * n)
    if not block:
        return
    z, gradient, stretch = floats_at(block), pointer(floats_at(block), n), pointer(floats_at(block), 2 * n)
    copy(z, floats_at(table[CENTRE]), n)
    _add_product(table, floats_at(table[TRANSPOSE]), v, z)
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


def position(size: int, expanded: int, v: FloatPointer, stored: FloatPointer, table: IntPointer) -> int:
    """Write what nutpie is to store of a draw, which is v itself."""
    copy(stored, v, table[SIZE])
    return 0


@cache
def compiled_log_density() -> Compiled:
    return export_function(log_density, types.int64(types.uint64, FLOATS, FLOATS, FLOATS, INTS))


@cache
def compiled_position() -> Compiled:
    return export_function(position, types.int64(types.uint64, types.uint64, FLOATS, FLOATS, INTS))
