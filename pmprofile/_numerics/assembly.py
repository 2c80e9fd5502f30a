"""One subject's objective F = alpha sum(g) + integral(w r^2) / 2, r = x' - f, and its derivatives.

With alpha = 1 / (2 n lambda) this is the inner problem up to a factor, and alpha = 0 is its limit
at infinite lambda.
"""

from typing import Any, NamedTuple

import numpy as np

from pmprofile._numerics.lanes import LANES, gather, get, put, scatter, splat, total
from pmprofile._numerics.layout import Form, Subject, take
from pmprofile._numerics.native import Floats, call, fill, kernel, pointer
from pmprofile._numerics.structure import CURVATURE, LOSS, PARAMETERS, RHS, SCORE


class Work(NamedTuple):
    """Scratch arrays. Those by block and node keep the values of the last `evaluate`."""

    x: Floats
    pull: Floats  # w r
    rhs: Floats
    curvature: Floats
    parameters: Floats
    direct: Floats  # w_k df_k/dx_l
    square: Floats  # what multiplies two basis values in the Hessian
    on_value: Floats
    on_slope: Floats
    row_x: Floats
    row_loss: Floats
    row_score: Floats
    c: Floats
    gradient: Floats
    step: Floats
    base: Floats
    best: Floats
    tied: Floats
    theta: Floats
    rest: Any


@kernel
def carve(form: Form, subject: Subject, cursor: Any) -> Work:
    blocks, q, d, m = len(subject.basis), form.order, form.d, form.n_used
    rows, padded = subject.row_first.size, subject.size + form.stride
    x, cursor = take(cursor, (blocks, q, d, LANES))
    pull, cursor = take(cursor, (blocks, q, d, LANES))
    rhs, cursor = take(cursor, (blocks, q, d + len(form.jacobian), LANES))
    curvature, cursor = take(cursor, (blocks, q, len(form.curvature), LANES))
    parameters, cursor = take(cursor, (blocks, q, len(form.forcing) + len(form.mixed), LANES))
    direct, cursor = take(cursor, (d, d, q, LANES))
    square, cursor = take(cursor, (d, d, q, LANES))
    on_value, cursor = take(cursor, (d, q, LANES))
    on_slope, cursor = take(cursor, (d, q, LANES))
    row_x, cursor = take(cursor, (rows, m))
    row_loss, cursor = take(cursor, (rows, 1 + m + m * m))
    row_score, cursor = take(cursor, (rows, form.n_varied * (1 + m)))
    c, cursor = take(cursor, (padded,))
    gradient, cursor = take(cursor, (padded,))
    step, cursor = take(cursor, (padded,))
    base, cursor = take(cursor, (padded,))
    best, cursor = take(cursor, (padded,))
    tied, cursor = take(cursor, (len(subject.ties), 2 * form.width))
    theta, cursor = take(cursor, (form.n_theta,))
    return Work(
        x, pull, rhs, curvature, parameters, direct, square, on_value, on_slope,
        row_x, row_loss, row_score, c, gradient, step, base, best, tied, theta, cursor,
    )  # fmt: skip


@kernel
def _spread(
    subject: Subject, block: int, on_value: Floats, on_slope: Floats, k: int, d: int, target: Any
) -> None:
    """Add state k's terms, given at the nodes of a block, to a vector over the unknowns."""
    order = subject.basis.shape[1]
    first = pointer(subject.first, block * LANES)
    for a in range(order):
        term = splat(0.0)
        for q in range(order):
            term += get(subject.basis, (block, q, a)) * get(on_value, (k, q))
            term += get(subject.slope, (block, q, a)) * get(on_slope, (k, q))
        scatter(pointer(target, a * d + k), first, term)


@kernel
def evaluate_penalty(
    form: Form, subject: Subject, work: Work, theta: Any, dynamics: bool
) -> float:
    """The penalty at `work.c`, with its gradient in `work.gradient`. Without dynamics, f is 0."""
    d, order, blocks = form.d, form.order, len(subject.basis)
    on_value, on_slope = work.on_value, work.on_slope
    for block in range(blocks):
        first = pointer(subject.first, block * LANES)
        for k in range(d):
            for a in range(order):
                put(on_value, (0, a), gather(pointer(work.c, a * d + k), first))
            # Slopes of the basis sum to zero, so differences lose fewer digits than values.
            origin = get(on_value, (0, 0))
            for q in range(order):
                value, slope = origin, splat(0.0)
                for a in range(1, order):
                    change = get(on_value, (0, a)) - origin
                    value += get(subject.basis, (block, q, a)) * change
                    slope += get(subject.slope, (block, q, a)) * change
                put(work.x, (block, q, k), value)
                put(work.pull, (block, q, k), slope)
    if dynamics:
        points = blocks * order * LANES
        call(form.function, (RHS, points, work.x, subject.columns, theta, work.pull, work.rhs))
    else:
        fill(pointer(work.rhs, 0), work.rhs.size, 0.0)

    fill(pointer(work.gradient, 0), work.gradient.size, 0.0)
    penalty = splat(0.0)
    for block in range(blocks):
        for q in range(order):
            for k in range(d):
                residual = get(work.pull, (block, q, k)) - get(work.rhs, (block, q, k))
                pull = get(subject.weight, (block, q, k)) * residual
                penalty += pull * residual
                put(work.pull, (block, q, k), pull)
                put(on_slope, (k, q), pull)
                put(on_value, (k, q), splat(0.0))
            for e in range(len(form.jacobian)):
                j, k = form.jacobian[e, 0], form.jacobian[e, 1]
                term = get(work.rhs, (block, q, d + e)) * get(on_slope, (j, q))
                put(on_value, (k, q), get(on_value, (k, q)) - term)
        for k in range(d):
            _spread(subject, block, on_value, on_slope, k, d, pointer(work.gradient, 0))
    return total(penalty)


@kernel
def at_row(subject: Subject, row: int, coefs: Any, d: int) -> float:
    """The spline at a datum's time, for the state whose coefficients start at `coefs`."""
    order = subject.row_basis.shape[1]
    basis = pointer(subject.row_basis, row * order)
    local = pointer(coefs, pointer(subject.row_first, 0)[row])
    value = 0.0
    for a in range(order):
        value += basis[a] * local[a * d]
    return value


@kernel
def add_at_row(subject: Subject, row: int, target: Any, d: int, amount: float) -> None:
    """The transpose of `at_row`."""
    order = subject.row_basis.shape[1]
    basis = pointer(subject.row_basis, row * order)
    local = pointer(target, pointer(subject.row_first, 0)[row])
    for a in range(order):
        local[a * d] += amount * basis[a]


@kernel
def evaluate_data(
    form: Form, subject: Subject, work: Work, theta: Any, rows: Any, alpha: float
) -> tuple[float, int]:
    """Add the data's gradient. Returns sum(g), and the count of data left out as impossible."""
    value, impossible = 0.0, 0
    for s in range(len(form.series)):
        m, start = form.series[s, 0], subject.bounds[s]
        count, width = subject.bounds[s + 1] - start, 1 + m + m * m
        x = pointer(work.row_x, start * work.row_x.shape[1])
        out = pointer(work.row_loss, start * work.row_loss.shape[1])
        for u in range(m):
            coefs = pointer(work.c, form.series[s, 3 + u])
            for i in range(count):
                x[i * m + u] = at_row(subject, start + i, coefs, form.d)
        own = pointer(rows, start * form.n_row)
        call(form.function, (LOSS + 2 * s, count, x, own, theta, x, out))
        for i in range(count):
            check = 0.0
            for e in range(width):
                check += out[i * width + e]
            if np.isfinite(check):
                value += out[i * width]
            else:
                impossible += 1
                fill(pointer(out, i * width), width, 0.0)
        for u in range(m):
            target = pointer(work.gradient, form.series[s, 3 + u])
            for i in range(count):
                add_at_row(subject, start + i, target, form.d, alpha * out[i * width + 1 + u])
    return value, impossible


@kernel
def penalty_hessian(
    form: Form, subject: Subject, work: Work, theta: Any, exact: bool, band: Floats
) -> None:
    """Write the penalty's Hessian at the last `evaluate`: Gauss-Newton's, or the exact one."""
    d, order, blocks = form.d, form.order, len(subject.basis)
    direct, square, on_value, on_slope = work.direct, work.square, work.on_value, work.on_slope
    n_curvature = len(form.curvature) if exact else 0
    if n_curvature:
        points = blocks * order * LANES
        call(
            form.function,
            (CURVATURE, points, work.x, subject.columns, theta, work.pull, work.curvature),
        )
    fill(pointer(band, 0), band.size, 0.0)
    fill(pointer(direct, 0), direct.size, 0.0)
    for block in range(blocks):
        fill(pointer(square, 0), square.size, 0.0)
        for e in range(len(form.jacobian)):
            j, k = form.jacobian[e, 0], form.jacobian[e, 1]
            for q in range(order):
                weight = get(subject.weight, (block, q, j))
                put(direct, (j, k, q), weight * get(work.rhs, (block, q, d + e)))
            other = e  # the pattern is sorted, so the row's earlier entries come just before
            while other >= 0 and form.jacobian[other, 0] == j:
                n = form.jacobian[other, 1]
                for q in range(order):
                    term = get(direct, (j, k, q)) * get(work.rhs, (block, q, d + other))
                    put(square, (k, n, q), get(square, (k, n, q)) + term)
                other -= 1
        for e in range(n_curvature):
            k, n = form.curvature[e, 0], form.curvature[e, 1]
            for q in range(order):
                put(square, (k, n, q), get(square, (k, n, q)) - get(work.curvature, (block, q, e)))

        first = pointer(subject.first_band, block * LANES)
        for e in range(len(form.blocks)):
            k, n = form.blocks[e, 0], form.blocks[e, 1]
            for a in range(order):
                for q in range(order):
                    value, slope = get(subject.basis, (block, q, a)), get(subject.slope, (block, q, a))
                    put(on_value, (0, q), value * get(square, (k, n, q)) - slope * get(direct, (k, n, q)))
                    own = slope * get(subject.weight, (block, q, k)) if k == n else splat(0.0)
                    put(on_slope, (0, q), own - value * get(direct, (n, k, q)))
                for b in range(a + 1 if k == n else order):
                    term, more = splat(0.0), splat(0.0)
                    for q in range(order):
                        term += get(on_value, (0, q)) * get(subject.basis, (block, q, b))
                        more += get(on_slope, (0, q)) * get(subject.slope, (block, q, b))
                    i, j = a * d + k, b * d + n
                    scatter(pointer(band, min(i, j) * form.stride + abs(i - j)), first, term + more)


@kernel
def data_hessian(
    form: Form, subject: Subject, work: Work, alpha: float, exact: bool, band: Floats
) -> None:
    """Add the data's Hessian. Unless exact, a datum where g is concave counts as convex."""
    d, order, stride = form.d, form.order, form.stride
    for s in range(len(form.series)):
        m, start = form.series[s, 0], subject.bounds[s]
        states = pointer(form.series, s * form.series.shape[1] + 3)
        out = pointer(work.row_loss, start * work.row_loss.shape[1])
        for i in range(subject.bounds[s + 1] - start):
            second = pointer(out, i * (1 + m + m * m) + 1 + m)
            scale = -alpha if m and not exact and second[0] < 0 else alpha
            basis = pointer(subject.row_basis, (start + i) * order)
            corner = pointer(band, subject.row_first[start + i] * stride)
            for u in range(m):
                for v in range(m):
                    shift = states[v] - states[u]
                    for a in range(order):
                        left = scale * second[u * m + v] * basis[a]
                        target = pointer(corner, (a * d + states[u]) * stride + shift - a * d)
                        for b in range(a + (shift < 0), order):
                            target[b * d] += left * basis[b]


@kernel
def penalty_cross(
    form: Form, subject: Subject, work: Work, theta: Any, exact: bool, cross: Floats
) -> None:
    """Write the penalty's d2F/dtheta dc, by slot."""
    d, order, blocks = form.d, form.order, len(subject.basis)
    on_value, on_slope = work.on_value, work.on_slope
    n_forcing, points = len(form.forcing), blocks * order * LANES
    call(
        form.function,
        (PARAMETERS, points, work.x, subject.columns, theta, work.pull, work.parameters),
    )
    fill(pointer(cross, 0), cross.size, 0.0)
    touched = work.rest
    # Both patterns are sorted by slot, and each slot of `mixed` is in `forcing`.
    e_stop = m_stop = 0
    while e_stop < n_forcing:
        slot, e_start, m_start = form.forcing[e_stop, 1], e_stop, m_stop
        while e_stop < n_forcing and form.forcing[e_stop, 1] == slot:
            e_stop += 1
        while m_stop < len(form.mixed) and form.mixed[m_stop, 1] == slot:
            m_stop += 1
        for block in range(blocks):
            fill(pointer(on_value, 0), on_value.size, 0.0)
            fill(pointer(on_slope, 0), on_slope.size, 0.0)
            fill(touched, d, 0.0)
            for e in range(e_start, e_stop):
                j = form.forcing[e, 0]
                touched[j] = 2.0
                for q in range(order):
                    term = get(subject.weight, (block, q, j)) * get(work.parameters, (block, q, e))
                    put(on_slope, (j, q), splat(0.0) - term)
            for e in range(len(form.jacobian)):
                j, k = form.jacobian[e, 0], form.jacobian[e, 1]
                if touched[j] == 2.0:
                    touched[k] = max(touched[k], 1.0)
                    for q in range(order):
                        term = get(work.rhs, (block, q, d + e)) * get(on_slope, (j, q))
                        put(on_value, (k, q), get(on_value, (k, q)) - term)
            for e in range(m_start, m_stop if exact else m_start):
                k = form.mixed[e, 0]
                touched[k] = max(touched[k], 1.0)
                for q in range(order):
                    term = get(work.parameters, (block, q, n_forcing + e))
                    put(on_value, (k, q), get(on_value, (k, q)) - term)
            for k in range(d):
                if touched[k]:
                    target = pointer(cross, slot * cross.shape[1])
                    _spread(subject, block, on_value, on_slope, k, d, target)


@kernel
def data_cross(
    form: Form, subject: Subject, work: Work, theta: Any, rows: Any, alpha: float, moving: Any,
    cross: Floats,
) -> None:  # fmt: skip
    """Add the data's d2F/dtheta dc, for the columns of theta that `moving` marks."""
    for s in range(len(form.series)):
        m, n_slots, start = form.series[s, 0], form.series[s, 1], subject.bounds[s]
        k, count = n_slots + form.series[s, 2], subject.bounds[s + 1] - start
        x, out = pointer(work.row_x, start * work.row_x.shape[1]), pointer(work.row_score, 0)
        ready = False
        for e in range(n_slots):
            slot = form.series[s, 3 + m + e]
            if not moving[form.active[slot]]:
                continue
            if not ready:
                own = pointer(rows, start * form.n_row)
                call(form.function, (SCORE + 2 * s, count, x, own, theta, x, out))
                ready = True
            for u in range(m):
                target = pointer(cross, slot * cross.shape[1] + form.series[s, 3 + u])
                for i in range(count):
                    mixed = out[i * k * (1 + m) + k + e * m + u]
                    if np.isfinite(mixed):
                        add_at_row(subject, start + i, target, form.d, alpha * mixed)


@kernel
def penalty_in_theta(form: Form, subject: Subject, work: Work, joint: Floats) -> None:
    """After `penalty_cross`, write the Gauss-Newton d2F/dtheta2, then dF/dtheta as a last row."""
    fill(pointer(joint, 0), joint.size, 0.0)
    for e in range(len(form.forcing)):
        j, slot = form.forcing[e, 0], form.forcing[e, 1]
        for other in range(-1, len(form.forcing)):
            if other >= 0 and form.forcing[other, 0] != j:
                continue
            result = splat(0.0)
            for block in range(len(subject.basis)):
                for q in range(form.order):
                    own = get(work.parameters, (block, q, e))
                    if other < 0:
                        result -= own * get(work.pull, (block, q, j))
                    else:
                        weight = get(subject.weight, (block, q, j))
                        result += own * weight * get(work.parameters, (block, q, other))
            joint[form.forcing[other, 1] if other >= 0 else len(joint) - 1, slot] += total(result)
