"""A model's log density and its gradient in z, straight from the solvers and the generated code.

It takes the place of a compiled PyTensor graph, so it is the same for all models. Its `table` of
integers and addresses is written by `_posterior.density`.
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
    location,
    pointer,
    record_at,
    release,
    resize,
)
from pmprofile._numerics.rows import SUMS
from pmprofile._numerics.states import FAILED, N_COEFS, N_SAVED, find_plan

#: (table, z, gradient, value). The value is -inf or NaN where there is none.
DENSITY = types.void(INTS, FLOATS, FLOATS, FLOATS)
#: The table's head. REST and PASSING are tables of functions of z. The first gives minus the rest of the
#: log density, then its gradient. The second gives what is passed to the ODEs, then the entries
#: (item, item of z) at PATTERN of its Jacobian. SOLVE and PULL_BACK are those of `states`.
SIZE, REST, PASSING, N_PASSED, N_ENTRIES, PATTERN, SOLVE, PULL_BACK, N_ODES, HEAD = range(10)
#: The table of a function, as in `_graph.unrolled.Unrolled`.
FUNCTION, N_VARYING, N_CONSTANTS, CONSTANTS, N_OUTPUTS, INDEX = range(6)
#: Then for each ODE: its setting, and its rows, whose random items lie at PLACES. With noise in the
#: dynamics, INTEGRAL is the kernel that gives the whole likelihood, from the setting's part at INTEGRAL_AT.
SETTING, ROWS, N_PLACES, PLACES, INTEGRAL, INTEGRAL_AT, PER_ODE = range(7)
_SUMS_WORDS = SUMS.itemsize // 8


@kernel
def _one_ode(
    table: IntPointer, ode: IntPointer, passed: FloatPointer, on_passed: FloatPointer
) -> tuple[float, int]:
    """Minus one ODE's log-likelihood, and how many items of `passed` are its own."""
    setting, places = floats_at(ode[SETTING]), ints_at(ode[PLACES])
    plan = find_plan(setting)
    n_theta, n_states = plan.n_subjects * plan.n_theta, ints_at(plan.stop_bounds)[plan.n_subjects] * plan.d
    n_items, n_coefs = plan.n_rows * plan.n_row if ode[N_PLACES] else 0, int(setting[N_COEFS]) * plan.d
    # One block holds the sums' record and two gradients, which start at zero, and then the solver's arrays.
    zeroed = _SUMS_WORDS + n_states + n_items
    block = resize(0, zeroed + n_states + n_items + plan.n_rows + n_coefs + int(setting[N_SAVED]))
    if not block:
        return np.nan, n_theta + ode[N_PLACES]
    fill(floats_at(block), zeroed, 0.0)
    on_states, states = pointer(floats_at(block), _SUMS_WORDS), pointer(floats_at(block), zeroed)
    on_rows = pointer(on_states, n_states)
    live = pointer(states, n_states)
    losses = pointer(states, n_states + n_items)
    coefs, saved = pointer(losses, plan.n_rows), pointer(losses, plan.n_rows + n_coefs)
    copy(live, floats_at(ode[ROWS]), n_items)
    for i in range(ode[N_PLACES]):
        live[places[i]] = passed[n_theta + i]
    rows, value = live if n_items else floats_at(ode[ROWS]), np.inf
    if ode[INTEGRAL]:
        own, pulls = pointer(setting, ode[INTEGRAL_AT]), location(on_rows) if n_items else 0
        call(ode[INTEGRAL], (own, passed, rows, losses, on_passed, pulls, 0, 0))
        value = -losses[0]
    else:
        call(table[SOLVE], (setting, passed, rows, states, coefs, saved))
    if not (ode[INTEGRAL] or saved[FAILED]):
        sums = record_at(block, SUMS)
        sums.last, sums.losses = plan.n_subjects, location(losses)
        sums.states, sums.theta, sums.rows = location(states), location(passed), location(rows)
        sums.on_states, sums.on_theta = location(on_states), location(on_passed)
        sums.on_rows = location(on_rows) if n_items else 0
        call(plan.row_sums, (location(plan), block))
        call(table[PULL_BACK], (setting, passed, saved, on_states, floats_at(0), on_passed))
        value = sums.total
    for i in range(ode[N_PLACES]):
        on_passed[n_theta + i] = on_rows[places[i]]
    release(block)
    return value, n_theta + ode[N_PLACES]


@kernel
def _evaluate(function: IntPointer, z: FloatPointer, out: FloatPointer, scratch: FloatPointer) -> None:
    """Write the outputs of a piece of straight-line code, from its table."""
    call(function[FUNCTION], (1, z, scratch))
    copy(pointer(scratch, function[N_VARYING]), floats_at(function[CONSTANTS]), function[N_CONSTANTS])
    for i in range(function[N_OUTPUTS]):
        out[i] = scratch[ints_at(function[INDEX])[i]]


def density(table: IntPointer, z: FloatPointer, on_z: FloatPointer, value: FloatPointer) -> None:
    """The `DENSITY`: the priors and each ODE's log-likelihood, with the gradient by the chain rule."""
    size, n_passed, pattern = table[SIZE], table[N_PASSED], ints_at(table[PATTERN])
    value[0] = np.nan  # if there is no memory
    used = 1 + size + 2 * n_passed + table[N_ENTRIES]
    scratch = ints_at(table[REST])[N_VARYING] + ints_at(table[REST])[N_CONSTANTS]
    block = resize(0, 2 * used + scratch)
    if not block:
        return
    rest, on_passed = floats_at(block), pointer(floats_at(block), 1 + size)
    passed = pointer(on_passed, n_passed)
    _evaluate(ints_at(table[REST]), z, rest, pointer(rest, used))
    _evaluate(ints_at(table[PASSING]), z, passed, pointer(rest, used))
    fill(on_passed, n_passed, 0.0)
    total, start = rest[0], 0
    for index in range(table[N_ODES]):
        if abs(total) < np.inf:
            ode = pointer(table, HEAD + index * PER_ODE)
            loss, count = _one_ode(table, ode, pointer(passed, start), pointer(on_passed, start))
            total, start = total + loss, start + count
    for j in range(size):
        on_z[j] = -rest[1 + j]
    for e in range(table[N_ENTRIES]):
        on_z[pattern[2 * e + 1]] += on_passed[pattern[2 * e]] * passed[n_passed + e]
    value[0] = -total
    release(block)


def losses(
    table: IntPointer, count: int, passed: FloatPointer, scratch: FloatPointer, values: FloatPointer
) -> None:
    """Write minus the ODEs' log-likelihood for each row of `passed`. `scratch` is as long as one row."""
    n_passed = table[N_PASSED]
    for i in range(count):
        values[i], start, own = 0.0, 0, pointer(passed, i * n_passed)
        for index in range(table[N_ODES]):
            ode = pointer(table, HEAD + index * PER_ODE)
            loss, used = _one_ode(table, ode, pointer(own, start), pointer(scratch, start))
            values[i], start = values[i] + loss, start + used


@cache
def compiled_losses() -> Compiled:
    return export_function(losses, plain=True)


@cache
def compiled_density() -> Compiled:
    return export_function(density, DENSITY, "Compiling the sampler, once: it is kept on disk.", plain=True)
