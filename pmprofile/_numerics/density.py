"""A model's log density and its gradient in z, straight from the solver and the pointwise code.

It takes the place of a compiled PyTensor graph, so it is the same for all models. Its `table` of
integers and addresses is written by `_posterior.density`.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import types

from pmprofile._numerics.native import (
    FLOATS,
    INTS,
    aligned,
    at_address,
    call,
    copy,
    export_function,
    fill,
    kernel,
    pointer,
)
from pmprofile._numerics.spline.layout import (
    N_ROWS,
    N_SAVED,
    N_SUBJECTS,
    N_UNKNOWNS,
    N_WORK,
    read_form,
    read_subject,
    take,
)
from pmprofile._numerics.spline.solver import N_REPORT, STATUS
from pmprofile._numerics.structure import LOSS, SCORE

#: (table, z, gradient, value). The value is -inf or NaN where there is none.
DENSITY = types.void(INTS, FLOATS, FLOATS, FLOATS)
#: The table's head. REST and PASSING are pointwise code that reads z as its theta. The first writes
#: minus the rest of the log density, then its gradient. The second writes what is passed to the ODEs,
#: then the entries (item, item of z) at PATTERN of its Jacobian. SPACE counts floats of scratch.
SIZE, REST, PASSING, N_PASSED, N_ENTRIES, PATTERN, SPACE, N_ODES, HEAD = range(9)
#: Then for each ODE. HELD is the rows of the inner problem, and ROWS those of the likelihood, whose
#: random items lie at PLACES.
SOLVE, PULL_BACK, POINTWISE, LAYOUT, FLOAT_LAYOUT, GUIDE, HELD, ROWS, N_PLACES, PLACES, PER_ODE = range(11)


@kernel
def _losses(
    ode: Any, theta: Any, rows: Any, fitted: Any, on_theta: Any, on_rows: Any, on_fitted: Any, x: Any
) -> float:
    """The sum of g, whose gradients are added to the `on_` arrays. `x` is scratch."""
    ints, floats = at_address(ode[LAYOUT], np.int64), at_address(ode[FLOAT_LAYOUT], np.float64)
    form, n_rows, value = read_form(ode[POINTWISE], (0,), ints), ints[N_ROWS], 0.0
    out = pointer(x, n_rows * form.n_used)
    for index in range(ints[N_SUBJECTS]):
        subject, own_theta = read_subject(ints, floats, index), pointer(theta, index * form.n_theta)
        for s in range(len(form.series)):
            m, n_slots, k = form.series[s, 0], form.series[s, 1], form.series[s, 1] + form.series[s, 2]
            start, count = subject.row + subject.bounds[s], subject.bounds[s + 1] - subject.bounds[s]
            own_rows = pointer(rows, start * form.n_row)
            for u in range(m):
                for i in range(count):
                    x[i * m + u] = fitted[form.series[s, 3 + u] * n_rows + start + i]
            call(form.function, (LOSS + 2 * s, count, x, own_rows, own_theta, x, out))
            for i in range(count):
                value += out[i * (1 + m + m * m)]
            for u in range(m):
                for i in range(count):
                    on_fitted[form.series[s, 3 + u] * n_rows + start + i] = out[i * (1 + m + m * m) + 1 + u]
            call(form.function, (SCORE + 2 * s, count if k else 0, x, own_rows, own_theta, x, out))
            for e in range(n_slots):
                change = 0.0
                for i in range(count):
                    change += out[i * k * (1 + m) + e]
                on_theta[index * form.n_theta + form.active[form.series[s, 3 + m + e]]] += change
            for e in range(n_slots, k):
                for i in range(count):
                    on_rows[(start + i) * form.n_row + form.series[s, 3 + m + e]] = out[i * k * (1 + m) + e]
    return value


@kernel
def _one_ode(ode: Any, passed: Any, on_passed: Any, cursor: Any) -> tuple[float, int]:
    """Minus one ODE's log-likelihood, and how many items of `passed` are its own."""
    ints, floats = at_address(ode[LAYOUT], np.int64), at_address(ode[FLOAT_LAYOUT], np.float64)
    form, places = read_form(0, (0,), ints), at_address(ode[PLACES], np.int64)
    n_theta, n_items = ints[N_SUBJECTS] * form.n_theta, ints[N_ROWS] * form.n_row
    saved, cursor = take(aligned(cursor), (ints[N_SAVED],))
    coefs, cursor = take(cursor, (ints[N_UNKNOWNS],))
    fitted, cursor = take(cursor, (form.d * ints[N_ROWS],))
    on_fitted, cursor = take(cursor, (form.d * ints[N_ROWS],))
    reports, cursor = take(cursor, (ints[N_SUBJECTS], N_REPORT))
    live, cursor = take(cursor, (n_items if ode[N_PLACES] else 0,))
    on_rows, work = take(cursor, (live.size,))
    guide, held = at_address(ode[GUIDE], np.float64), at_address(ode[HELD], np.float64)
    call(
        ode[SOLVE],
        (ode[POINTWISE], ints, floats, guide, passed, held, coefs, fitted, reports, saved, work, work),
    )
    for subject in range(len(reports)):
        if reports[subject, STATUS]:
            return np.inf, n_theta + ode[N_PLACES]
    rows = at_address(ode[ROWS], np.float64)
    if ode[N_PLACES]:
        copy(live, rows, n_items)
        fill(on_rows, n_items, 0.0)
        rows = pointer(live, 0)
        for i in range(ode[N_PLACES]):
            rows[places[i]] = passed[n_theta + i]
    fill(on_fitted, on_fitted.size, 0.0)
    value = _losses(ode, passed, rows, fitted, on_passed, on_rows, on_fitted, work)
    for i in range(ode[N_PLACES]):
        on_passed[n_theta + i] = on_rows[places[i]]
    fill(coefs, coefs.size, 0.0)
    call(ode[PULL_BACK], (ints, floats, saved, coefs, on_fitted, on_passed, work))
    return value, n_theta + ode[N_PLACES]


@kernel
def _density(table: Any, z: Any, on_z: Any, space: Any) -> float:
    size, n_passed = table[SIZE], table[N_PASSED]
    rest, cursor = take(pointer(space, 0), (1 + size,))
    passed, cursor = take(cursor, (n_passed + table[N_ENTRIES],))
    on_passed, cursor = take(cursor, (n_passed,))
    call(table[REST], (0, 1, z, z, z, z, rest))
    call(table[PASSING], (0, 1, z, z, z, z, passed))
    fill(on_passed, n_passed, 0.0)
    value, start, pattern = rest[0], 0, at_address(table[PATTERN], np.int64)
    for index in range(table[N_ODES]):
        if abs(value) < np.inf:
            ode = pointer(table, HEAD + index * PER_ODE)
            loss, count = _one_ode(ode, pointer(passed, start), pointer(on_passed, start), cursor)
            value, start = value + loss, start + count
    for j in range(size):
        on_z[j] = -rest[1 + j]
    for e in range(table[N_ENTRIES]):
        on_z[pattern[2 * e + 1]] -= on_passed[pattern[2 * e]] * passed[n_passed + e]
    return -value


def density(table: Any, z: Any, on_z: Any, value: Any) -> None:
    value[0] = np.nan  # if there is no memory
    value[0] = _density(table, z, on_z, np.empty(table[SPACE]))


def space_for(ints: Any, structure: Any) -> int:
    """An upper bound on the floats of scratch that one ODE takes."""
    m, k = structure.n_used, max(own.slots.size + own.columns.size for own in structure.series)
    by_row = 2 * (structure.n_states + structure.n_row) + m + (1 + m + k) * (1 + m)
    return int(
        ints[[N_SAVED, N_UNKNOWNS, N_WORK]].sum() + ints[N_ROWS] * by_row + ints[N_SUBJECTS] * N_REPORT + 8
    )


@cache
def compiled_density() -> Any:
    return export_function(density, DENSITY, "Compiling the sampler, once: it is kept on disk.")
