"""Derivatives of a march, from its tape: forwards along many directions, or backwards from one result.

Both differentiate the steps as they were taken. Stage i of a step of length h solves

    X_i = B_i + h γ k_i,    B_i = x + h Σ_j a_ij k_j,    k_i = f(X_i, values),

with γ = 0 for the explicit method and the first stage. So, with J and F the derivatives of f there,

    (I - h γ J) dX_i = dB_i + h γ F dvalues,

and the backward sweep is the transpose of that. Its cost does not depend on the number of parameters.
"""

from pmprofile._native.kernels import (
    FloatPointer,
    Record,
    call,
    copy,
    fill,
    floats_at,
    ints_at,
    kernel,
    location,
    merged,
    pointer,
)
from pmprofile._numerics.march.sparse import divide_many, divide_transposed, factorise, linearise
from pmprofile._numerics.march.steps import dense_weight
from pmprofile._numerics.march.tableaux import (
    EXPLICIT,
    EXPLICIT_TIMES,
    GAMMA,
    IMPLICIT,
    IMPLICIT_TIMES,
    STAGES,
)
from pmprofile._numerics.march.tape import (
    BEGIN,
    CLOCK,
    EXPLICIT_STEP,
    FIRST_STOP,
    HEAD,
    IMPLICIT_STEP,
    LAST_STOP,
    LEAP,
    LENGTH,
    LINEAR,
    OUTPUT,
    PACE,
    VALUE,
    hot_routine,
    record_size,
)
from pmprofile._numerics.spline.banded import add_scaled


@kernel
def _push_step(
    plan: Record,
    run: Record,
    record: FloatPointer,
    moves: FloatPointer,
    n: int,
    outputs: FloatPointer,
    work: FloatPointer,
) -> None:
    d, h, implicit, size = plan.d, record[LENGTH], record[0] == IMPLICIT_STEP, plan.d * n
    jacobian, forcing = floats_at(run.jacobian), floats_at(run.forcing)
    jacobian_at, forcing_at = ints_at(plan.jacobian_at), ints_at(plan.forcing_at)
    base, first, last = pointer(work, STAGES * size), int(record[FIRST_STOP]), int(record[LAST_STOP])
    for i in range(STAGES):
        copy(base, moves, size)
        for j in range(i):
            add_scaled(
                base, h * (IMPLICIT[i, j] if implicit else EXPLICIT[i, j]), pointer(work, j * size), size
            )
        if i == 6 and not implicit and first == last:
            break
        x, slope = pointer(record, HEAD + i * d), pointer(work, i * size)
        t = record[CLOCK] + record[PACE] * h * (IMPLICIT_TIMES[i] if implicit else EXPLICIT_TIMES[i])
        linearise(plan, run, x, t)
        call(plan.forcing, (x, t, floats_at(run.values), x, forcing, forcing))
        fill(slope, size, 0.0)
        for e in range(plan.n_forcing):
            add_scaled(
                pointer(slope, forcing_at[2 * e] * n),
                forcing[e],
                pointer(moves, forcing_at[2 * e + 1] * n),
                n,
            )
        if implicit and i:
            c = h * GAMMA
            for k in range(size):
                slope[k] = base[k] + c * slope[k]
            factorise(plan, run, c)
            divide_many(plan, run, slope, n)
            for k in range(size):
                slope[k], base[k] = (slope[k] - base[k]) / c, slope[k]
        else:
            for e in range(plan.n_jacobian):
                source = pointer(base, jacobian_at[4 * e + 1] * n)
                add_scaled(pointer(slope, jacobian_at[4 * e] * n), jacobian[e], source, n)
    for stop in range(first, last):
        out, s = pointer(outputs, stop * size), (floats_at(run.times)[stop] - record[BEGIN]) / h
        copy(out, moves, size)
        for i in range(STAGES):
            add_scaled(out, h * dense_weight(i, s), pointer(work, i * size), size)
    copy(moves, base, size)


@hot_routine
def push_forward(
    plan: Record,
    run: Record,
    start: int,
    moves: FloatPointer,
    n: int,
    outputs: FloatPointer,
    work: FloatPointer,
) -> None:
    """Carry `moves`, the vector's derivatives in n directions, from `start` on the tape to its end.

    Those of the stops go to `outputs`. `work` has room for eight times the states' derivatives.
    """
    tape, vector, position, size = floats_at(run.tape), floats_at(run.vector), run.used, plan.d * n
    while position > start:  # go back to the values of that time
        kind = tape[position - 1]
        position -= record_size(plan.d, pointer(tape, position - 1), -1)
        if kind == VALUE:
            vector[int(tape[position + 1])] = tape[position + 2]
    while position < run.used:
        record = pointer(tape, position)
        position += record_size(plan.d, record, 1)
        if record[0] == LINEAR:
            target, source = pointer(moves, int(record[1]) * n), pointer(moves, int(record[3]) * n)
            for j in range(n):
                target[j] = (record[2] * target[j] if record[2] else 0.0) + record[4] * source[j]
        elif record[0] == VALUE:
            vector[int(record[1])] = record[3]
        elif record[0] == OUTPUT:
            copy(pointer(outputs, int(record[1]) * size), moves, size)
        elif record[0] == LEAP:
            call(plan.leap_forward, (location(plan), location(run), record, moves, n, outputs))
        else:
            _push_step(plan, run, record, moves, n, outputs, work)


@merged
def _pull_stage(plan: Record, run: Record, i: int, record: FloatPointer, adjoint: FloatPointer) -> None:
    """`run.slopes` holds the cotangents of k from the stops, and `run.stages` those of the later B."""
    d = plan.d
    h = record[LENGTH]
    on_k = pointer(floats_at(run.slopes), i * plan.d)
    on_base = floats_at(run.stages)
    for k in range(d):
        total = on_k[k]
        for j in range(STAGES - 1, i, -1):
            total += h * EXPLICIT[j, i] * on_base[j * d + k]
        on_k[k] = total
    t, x = record[CLOCK] + record[PACE] * h * EXPLICIT_TIMES[i], pointer(record, HEAD + i * d)
    call(plan.back, (x, t, floats_at(run.values), on_k, pointer(on_base, i * d), pointer(adjoint, d + 1)))


@merged
def _pull_explicit(
    plan: Record, run: Record, record: FloatPointer, adjoint: FloatPointer, cotangent: FloatPointer
) -> None:
    d, h, on_k, on_base = plan.d, record[LENGTH], floats_at(run.slopes), floats_at(run.stages)
    first, last = int(record[FIRST_STOP]), int(record[LAST_STOP])
    for k in range(STAGES * d):
        on_k[k] = 0.0
    for k in range(d):
        on_base[6 * d + k] = adjoint[k]
    for stop in range(first, last):
        s, given = (floats_at(run.times)[stop] - record[BEGIN]) / h, pointer(cotangent, stop * d)
        w0, w2, w3 = h * dense_weight(0, s), h * dense_weight(2, s), h * dense_weight(3, s)
        w4, w5, w6 = h * dense_weight(4, s), h * dense_weight(5, s), h * dense_weight(6, s)
        for k in range(d):
            own = given[k]
            adjoint[k] += own
            on_k[k] += w0 * own
            on_k[2 * d + k] += w2 * own
            on_k[3 * d + k] += w3 * own
            on_k[4 * d + k] += w4 * own
            on_k[5 * d + k] += w5 * own
            on_k[6 * d + k] += w6 * own
    _weigh_error(plan, run, record, adjoint)
    if last > first:
        t, x = record[CLOCK] + record[PACE] * h, pointer(record, HEAD + 6 * d)
        call(plan.back, (x, t, floats_at(run.values), pointer(on_k, 6 * d), on_base, pointer(adjoint, d + 1)))
        for k in range(d):
            on_base[6 * d + k] += on_base[k]
            adjoint[k] += on_base[k]
    _pull_stage(plan, run, 5, record, adjoint)
    _pull_stage(plan, run, 4, record, adjoint)
    _pull_stage(plan, run, 3, record, adjoint)
    _pull_stage(plan, run, 2, record, adjoint)
    _pull_stage(plan, run, 1, record, adjoint)
    _pull_stage(plan, run, 0, record, adjoint)
    for k in range(d):
        total = adjoint[k]
        for i in range(5, -1, -1):
            total += on_base[i * d + k]
        adjoint[k] = total


@kernel
def _pull_implicit(plan: Record, run: Record, record: FloatPointer, adjoint: FloatPointer) -> None:
    d, h, on_base, on_k = plan.d, record[LENGTH], floats_at(run.stages), floats_at(run.first)
    c, seed, values = h * GAMMA, floats_at(run.second), floats_at(run.values)
    _weigh_error(plan, run, record, adjoint)
    for i in range(STAGES - 1, -1, -1):
        x, own = pointer(record, HEAD + i * d), pointer(on_base, i * d)
        t = record[CLOCK] + record[PACE] * h * IMPLICIT_TIMES[i]
        for k in range(d):
            total = 0.0
            for j in range(i + 1, STAGES):
                total += h * IMPLICIT[j, i] * on_base[j * d + k]
            on_k[k] = total
        if i:
            for k in range(d):
                seed[k] = on_k[k] + (c * adjoint[k] if i == 6 else 0.0)
            linearise(plan, run, x, t)
            factorise(plan, run, c)
            divide_transposed(plan, run, seed)
        call(plan.back, (x, t, values, seed if i else on_k, own, pointer(adjoint, d + 1)))
        for k in range(d if i else 0):
            own[k] = (seed[k] - on_k[k]) / c  # equal to what `back` gave, but without its rounding
    for k in range(d):
        total = 0.0
        for i in range(STAGES):
            total += on_base[i * d + k]
        adjoint[k] = total


@merged
def _weigh_error(plan: Record, run: Record, record: FloatPointer, adjoint: FloatPointer) -> None:
    """The adjoint tells how far a step's error moves the result."""
    error, effect, buried = pointer(record, HEAD + STAGES * plan.d), 0.0, 0.0
    for k in range(plan.d):
        effect += adjoint[k] * error[k]
        buried += adjoint[k] * error[k] * error[plan.d + k]
    run.drift += effect
    run.spread += abs(effect)
    run.buried += abs(buried)


@hot_routine
def pull_back(plan: Record, run: Record, start: int, adjoint: FloatPointer, cotangent: FloatPointer) -> None:
    """Carry `adjoint`, the gradient of cotangent . states in the vector, back to `start` on the tape."""
    tape, position, d = floats_at(run.tape), run.used, plan.d
    run.used = start
    while position > start:
        kind = tape[position - 1]
        position -= record_size(d, pointer(tape, position - 1), -1)
        record = pointer(tape, position)
        if kind == EXPLICIT_STEP:
            _pull_explicit(plan, run, record, adjoint, cotangent)
        elif kind == IMPLICIT_STEP:
            _pull_implicit(plan, run, record, adjoint)
        elif kind == LEAP:
            call(plan.leap_back, (location(plan), location(run), record, adjoint, cotangent))
        elif kind == LINEAR:
            own = adjoint[int(record[1])]
            adjoint[int(record[1])] = record[2] * own if record[2] else 0.0
            adjoint[int(record[3])] += record[4] * own
        elif kind == VALUE:
            floats_at(run.vector)[int(record[1])] = record[2]
        else:
            add_scaled(adjoint, 1.0, pointer(cotangent, int(record[1]) * d), d)
