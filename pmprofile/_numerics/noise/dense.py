"""Small dense matrices, stored by row. At these sizes a call of BLAS would take longer than its work."""

import math

from pmprofile._native.kernels import FloatPointer, kernel, merged


@merged
def add_times(out: FloatPointer, matrix: FloatPointer, vector: FloatPointer, rows: int, columns: int) -> None:
    for i in range(rows):
        total = out[i]
        for j in range(columns):
            total += matrix[i * columns + j] * vector[j]
        out[i] = total


@merged
def add_transposed(
    out: FloatPointer, matrix: FloatPointer, vector: FloatPointer, rows: int, columns: int
) -> None:
    for j in range(columns):
        total = out[j]
        for i in range(rows):
            total += matrix[i * columns + j] * vector[i]
        out[j] = total


@merged
def multiply(out: FloatPointer, a: FloatPointer, b: FloatPointer, d: int, flip_a: bool, flip_b: bool) -> None:
    """The product of two square matrices, either of which may be transposed."""
    a_row, a_step = (1, d) if flip_a else (d, 1)
    b_step, b_column = (1, d) if flip_b else (d, 1)
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(d):
                total += a[i * a_row + k * a_step] * b[k * b_step + j * b_column]
            out[i * d + j] = total


@merged
def add(out: FloatPointer, values: FloatPointer, factor: float, count: int) -> None:
    for i in range(count):
        out[i] += factor * values[i]


@merged
def assign(out: FloatPointer, values: FloatPointer, factor: float, count: int) -> None:
    for i in range(count):
        out[i] = factor * values[i]


@merged
def clear(out: FloatPointer, count: int) -> None:
    for i in range(count):
        out[i] = 0.0


@merged
def dot(a: FloatPointer, b: FloatPointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@merged
def symmetrise(matrix: FloatPointer, d: int) -> None:
    """Where two mirrored entries differ by rounding, the one in the row with the smaller diagonal is kept."""
    for i in range(d):
        for j in range(i):
            kept = matrix[i * d + j] if matrix[i * d + i] < matrix[j * d + j] else matrix[j * d + i]
            matrix[i * d + j] = matrix[j * d + i] = kept


@merged
def _swap(matrix: FloatPointer, a: int, b: int, step: int, count: int) -> None:
    for k in range(count if a != b else 0):
        matrix[a + k * step], matrix[b + k * step] = matrix[b + k * step], matrix[a + k * step]


@merged
def invert(matrix: FloatPointer, n: int, pivots: FloatPointer) -> float:
    """Invert in place by Gauss-Jordan with pivoting, and return the determinant."""
    determinant = 1.0
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if abs(matrix[i * n + k]) > abs(matrix[best * n + k]) else best
        pivots[k] = best
        _swap(matrix, k * n, best * n, 1, n)
        pivot, matrix[k * n + k] = matrix[k * n + k], 1.0
        determinant *= pivot if best == k else -pivot
        for j in range(n):
            matrix[k * n + j] /= pivot
        for i in range(n):
            factor = matrix[i * n + k]
            if i != k and factor != 0.0:
                matrix[i * n + k] = 0.0
                for j in range(n):
                    matrix[i * n + j] -= factor * matrix[k * n + j]
    for k in range(n - 1, -1, -1):
        _swap(matrix, k, int(pivots[k]), n, n)
    return determinant


@merged
def damping(out: FloatPointer, a: FloatPointer, b: FloatPointer, d: int, pivots: FloatPointer) -> float:
    """Write inv(I + a b), and return the log determinant of I + a b, which is NaN if that is negative."""
    multiply(out, a, b, d, False, False)
    for i in range(d):
        out[i * d + i] += 1.0
    return math.log(invert(out, d, pivots))


@kernel
def cholesky(matrix: FloatPointer, d: int) -> None:
    """The lower factor, in place, of a matrix that may be singular."""
    for j in range(d):
        for i in range(j, d):
            total = matrix[i * d + j]
            for k in range(j):
                total -= matrix[i * d + k] * matrix[j * d + k]
            matrix[j * d + i] = 0.0
            if i == j:
                matrix[i * d + j] = math.sqrt(max(total, 0.0))
            else:
                matrix[i * d + j] = total / matrix[j * d + j] if matrix[j * d + j] else 0.0
