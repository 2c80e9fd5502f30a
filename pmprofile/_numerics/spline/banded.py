"""Symmetric band matrices: `band[j, m]` is the entry in row j + m and column j.

Rows are padded with zeros to a multiple of LANES, and matrices and vectors end in a row's
length of spare rows, so no loop has an edge case. LAPACK's dpbtrf makes BLAS calls for each column,
which dominate at the widths met here.
"""

from pmprofile._native.kernels import FloatPointer, inlined, kernel, pointer
from pmprofile._native.lanes import LANES, get, head, item_of, put, splat, tail, total
from pmprofile._types import Floats

#: The inverse of a larger one would underflow.
_LARGEST_PIVOT = 1e300


@kernel
def dot(a: FloatPointer, b: FloatPointer, count: int) -> float:
    """Of two pointers, which must be readable up to the next multiple of LANES."""
    result = splat(0.0)
    for n in range(0, count, LANES):
        result += head(get(a, n) * get(b, n), count - n)
    return total(result)


@kernel
def add_scaled(target: FloatPointer, scale: float, source: FloatPointer, count: int) -> None:
    for i in range(count if scale else 0):
        target[i] += scale * source[i]


@inlined
def _factorise_narrow(band: FloatPointer, size: int) -> bool:
    """With the rows that a column changes in registers, and the pivot, which all wait for, as a scalar."""
    a, b, c, d = get(band, 0), get(band, LANES), get(band, 2 * LANES), get(band, 3 * LANES)
    e, f, g, h = get(band, 4 * LANES), get(band, 5 * LANES), get(band, 6 * LANES), get(band, 7 * LANES)
    pivot = band[0]
    for j in range(size):
        if not 0.0 < pivot < _LARGEST_PIVOT:
            return False
        inverse = 1.0 / pivot
        pivot, own = item_of(b, 0) - item_of(a, 1) * inverse * item_of(a, 1), a * splat(inverse)
        put(band, j * LANES, own)
        band[j * LANES] = inverse
        a, b, c, d, e, f, g, h = (
            b - splat(item_of(a, 1)) * splat(inverse) * tail(a, 1), c - splat(item_of(own, 2)) * tail(a, 2),
            d - splat(item_of(own, 3)) * tail(a, 3), e - splat(item_of(own, 4)) * tail(a, 4),
            f - splat(item_of(own, 5)) * tail(a, 5), g - splat(item_of(own, 6)) * tail(a, 6),
            h - splat(item_of(own, 7)) * tail(a, 7), get(band, (j + LANES) * LANES),
        )  # fmt: skip
    return True


@kernel
def factorise(band: Floats, size: int, width: int) -> bool:
    """Overwrite the matrix with L and 1/D of L D L'. False if it is not positive definite."""
    stride = band.shape[1]
    if stride == LANES:
        return _factorise_narrow(pointer(band, 0), size)
    for j in range(size):
        column = pointer(band, j * stride)
        if not 0.0 < column[0] < _LARGEST_PIVOT:
            return False
        inverse = 1.0 / column[0]
        for m in range(1, width):
            factors, target = splat(column[m] * inverse), pointer(column, m * stride)
            for n in range(0, width - m, LANES):
                put(target, n, get(target, n) - factors * head(get(column, m + n), width - m - n))
        for n in range(0, width, LANES):
            put(column, n, get(column, n) * splat(inverse))
        column[0] = inverse
    return True


@inlined
def _substitute_narrow(factor: FloatPointer, size: int, x: FloatPointer) -> None:
    """With the window in registers, as each row waits for the one before."""
    a, b, c, d, e, f, g = x[0], x[1], x[2], x[3], x[4], x[5], x[6]
    for j in range(size):
        own = pointer(factor, j * LANES)
        x[j] = a * own[0]
        a, b, c, d, e, f, g = (
            b - own[1] * a, c - own[2] * a, d - own[3] * a, e - own[4] * a,
            f - own[5] * a, g - own[6] * a, x[j + 7] - own[7] * a,
        )  # fmt: skip
    a = b = c = d = e = f = g = 0.0
    for j in range(size - 1, -1, -1):
        own = pointer(factor, j * LANES)
        x[j] = value = (
            x[j] - own[7] * g - own[6] * f - own[5] * e - own[4] * d - own[3] * c - own[2] * b - own[1] * a
        )
        a, b, c, d, e, f, g = value, a, b, c, d, e, f


@kernel
def substitute(factor: Floats, size: int, width: int, vector: Floats) -> None:
    """Overwrite `vector` with the solution of the factorised system."""
    stride = factor.shape[1]
    for j in range(size, size + stride):
        vector[j] = 0.0
    if stride == LANES:
        _substitute_narrow(pointer(factor, 0), size, pointer(vector, 0))
        return
    for j in range(size):
        column, x = pointer(factor, j * stride), pointer(vector, j)
        value = x[0]
        for m in range(1, width, LANES):
            put(x, m, get(x, m) - head(get(column, m), width - m) * splat(value))
        x[0] = value * column[0]
    for j in range(size - 1, -1, -1):
        vector[j] -= dot(pointer(factor, j * stride + 1), pointer(vector, j + 1), width - 1)


@kernel
def entry(band: Floats, i: int, j: int) -> float:
    return band[min(i, j), abs(i - j)]


@kernel
def invert(factor: Floats, size: int, width: int, inverse: Floats) -> None:
    """The entries of the inverse that lie inside the band, by Takahashi's recurrence."""
    for j in range(size - 1, -1, -1):
        reach = min(width, size - j)
        for m in range(reach - 1, -1, -1):
            value = factor[j, 0] if m == 0 else 0.0
            for n in range(1, reach):
                value -= factor[j, n] * entry(inverse, j + n, j + m)
            inverse[j, m] = value


@kernel
def multiply_out(factor: Floats, size: int, width: int, band: Floats) -> None:
    """Add to `band` the matrix whose factor is given."""
    for j in range(size):
        for m in range(width):
            left = (factor[j, m] if m else 1.0) / factor[j, 0]
            for n in range(m, width):
                band[j + m, n - m] += left * (factor[j, n] if n else 1.0)
