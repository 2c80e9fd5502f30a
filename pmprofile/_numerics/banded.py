"""Symmetric band matrices: `band[j, m]` is the entry in row j + m and column j.

Rows are padded with zeros to a multiple of LANES, and matrices and vectors end in `width` spare
rows, so no loop has an edge case. LAPACK's dpbtrf makes BLAS calls for each column, which dominate
at the widths met here.
"""

from pmprofile._numerics.lanes import LANES, get, head, put, splat
from pmprofile._numerics.native import Floats, kernel, pointer


@kernel
def factorise(band: Floats, size: int, width: int) -> bool:
    """Overwrite the matrix with L and 1/D of L D L'. False if it is not positive definite."""
    stride = band.shape[1]
    for j in range(size):
        column = pointer(band, j * stride)
        if not 0.0 < column[0] < 1e300:
            return False
        inverse = 1.0 / column[0]
        for m in range(1, width):
            factor = splat(column[m] * inverse)
            target = pointer(column, m * stride)
            for n in range(0, width - m, LANES):
                below = head(get(column, m + n), width - m - n)
                put(target, n, get(target, n) - factor * below)
        for n in range(0, width, LANES):
            put(column, n, get(column, n) * splat(inverse))
        column[0] = inverse
    return True


@kernel
def substitute(factor: Floats, size: int, width: int, vector: Floats) -> None:
    """Overwrite `vector` with the solution of the factorised system."""
    stride = factor.shape[1]
    for j in range(size, size + width):
        vector[j] = 0.0
    for j in range(size):
        column, x = pointer(factor, j * stride), pointer(vector, j)
        value = x[0]
        for m in range(1, width):
            x[m] -= column[m] * value
        x[0] = value * column[0]
    for j in range(size - 1, -1, -1):
        column, x = pointer(factor, j * stride), pointer(vector, j)
        value = x[0]
        for m in range(width - 1, 0, -1):
            value -= column[m] * x[m]
        x[0] = value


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
