"""Solving with I - c J, where J is a model's sparse Jacobian.

The pivots are on the diagonal, in an order that is fixed for the model, as is usual in chemical
kinetics. A poor pivot makes Newton's method fail, and the shorter step that follows brings the matrix
closer to I. The factor is stored by rows in that order, each with L's entries, 1 / pivot, then U's.
"""

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    Record,
    call,
    floats_at,
    ints_at,
    kernel,
    pointer,
)
from pmprofile._numerics.spline.banded import add_scaled
from pmprofile._types import Ints


def analyse(d: int, jacobian: Ints) -> tuple[dict[str, Ints | int], int]:
    """The fields of a `PLAN` for Jacobian entries at (row, column), and the products in a factorisation."""
    filled, left, order, products = np.eye(d, dtype=bool), np.ones(d, dtype=bool), [], 0
    filled[*jacobian.T] = True
    in_row, in_column = filled.sum(axis=1), filled.sum(axis=0)
    for _ in range(d):  # Markowitz's rule: take the pivot that can fill the fewest entries
        order.append(k := int(np.argmin(np.where(left, (in_row - 1) * (in_column - 1), d * d))))
        left[k] = False
        rows, columns = np.flatnonzero(filled[:, k] & left), np.flatnonzero(filled[k] & left)
        new = ~filled[np.ix_(rows, columns)]
        filled[np.ix_(rows, columns)] = True
        in_row[rows] += new.sum(axis=1) - 1
        in_column[columns] += new.sum(axis=0) - 1
        products += new.size
    rows, columns = (np.array(order)[own] for own in np.nonzero(filled[np.ix_(order, order)]))
    places, entries = np.zeros((d, d), np.int64), np.full((d, d), -1)
    places[rows, columns], entries[*jacobian.T] = np.arange(rows.size), np.arange(len(jacobian))
    starts = np.empty((d, 2), np.int64)
    starts[order, 1] = np.cumsum(filled.sum(axis=1)[order])
    starts[:, 0] = starts[:, 1] - filled.sum(axis=1)
    return {
        "n_jacobian": len(jacobian),
        "jacobian_at": np.c_[jacobian, places[*jacobian.T], entries.T[*jacobian.T]].astype(np.int64),
        "n_factor": rows.size,
        "order": np.array(order, np.int64),
        "row_starts": starts,
        "diagonals": np.diag(places).copy(),
        "columns": columns.astype(np.int64),
    }, products


@kernel
def linearise(plan: Record, run: Record, x: FloatPointer, t: float) -> None:
    """Write df/dx into `run.jacobian`."""
    entries = floats_at(run.jacobian)
    call(plan.jacobian, (x, t, floats_at(run.values), x, entries, entries))


@kernel
def factorise(plan: Record, run: Record, c: float) -> None:
    """Factorise I - c J into `run.factor`."""
    lu, entries, at = floats_at(run.factor), floats_at(run.jacobian), ints_at(plan.jacobian_at)
    starts, diagonals, columns = ints_at(plan.row_starts), ints_at(plan.diagonals), ints_at(plan.columns)
    row = floats_at(run.row)
    for e in range(plan.n_factor):
        lu[e] = 0.0
    for e in range(plan.n_jacobian):
        lu[at[4 * e + 2]] = -c * entries[e]
    for position in range(plan.d):
        i = ints_at(plan.order)[position]
        lu[diagonals[i]] += 1.0
        if starts[2 * i] < diagonals[i]:
            for e in range(starts[2 * i], starts[2 * i + 1]):
                row[columns[e]] = lu[e]
            for e in range(starts[2 * i], diagonals[i]):
                k = columns[e]
                row[k] = ratio = row[k] * lu[diagonals[k]]
                for other in range(diagonals[k] + 1, starts[2 * k + 1]):
                    row[columns[other]] -= ratio * lu[other]
            for e in range(starts[2 * i], starts[2 * i + 1]):
                lu[e] = row[columns[e]]
        lu[diagonals[i]] = 1.0 / lu[diagonals[i]]


@kernel
def divide(plan: Record, run: Record, b: FloatPointer) -> None:
    """Overwrite b with the solution."""
    lu, order = floats_at(run.factor), ints_at(plan.order)
    starts, diagonals, columns = ints_at(plan.row_starts), ints_at(plan.diagonals), ints_at(plan.columns)
    for position in range(plan.d):
        i = order[position]
        value = b[i]
        for e in range(starts[2 * i], diagonals[i]):
            value -= lu[e] * b[columns[e]]
        b[i] = value
    for position in range(plan.d - 1, -1, -1):
        i = order[position]
        value = b[i]
        for e in range(diagonals[i] + 1, starts[2 * i + 1]):
            value -= lu[e] * b[columns[e]]
        b[i] = value * lu[diagonals[i]]


@kernel
def divide_transposed(plan: Record, run: Record, b: FloatPointer) -> None:
    lu, order = floats_at(run.factor), ints_at(plan.order)
    starts, diagonals, columns = ints_at(plan.row_starts), ints_at(plan.diagonals), ints_at(plan.columns)
    for position in range(plan.d):
        i = order[position]
        b[i] = value = b[i] * lu[diagonals[i]]
        for e in range(diagonals[i] + 1, starts[2 * i + 1]):
            b[columns[e]] -= lu[e] * value
    for position in range(plan.d - 1, -1, -1):
        i = order[position]
        value = b[i]
        for e in range(starts[2 * i], diagonals[i]):
            b[columns[e]] -= lu[e] * value


@kernel
def divide_many(plan: Record, run: Record, b: FloatPointer, n: int) -> None:
    """`divide` for n right-hand sides, stored by state."""
    lu, order = floats_at(run.factor), ints_at(plan.order)
    starts, diagonals, columns = ints_at(plan.row_starts), ints_at(plan.diagonals), ints_at(plan.columns)
    for position in range(plan.d):
        i = order[position]
        for e in range(starts[2 * i], diagonals[i]):
            add_scaled(pointer(b, i * n), -lu[e], pointer(b, columns[e] * n), n)
    for position in range(plan.d - 1, -1, -1):
        i = order[position]
        own, inverse = pointer(b, i * n), lu[diagonals[i]]
        for e in range(diagonals[i] + 1, starts[2 * i + 1]):
            add_scaled(own, -lu[e], pointer(b, columns[e] * n), n)
        for j in range(n):
            own[j] *= inverse
