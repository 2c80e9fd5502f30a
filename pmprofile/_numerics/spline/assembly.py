"""One subject's objective F = alpha sum(g) + integral(w r^2) / 2, r = x' - f, and its derivatives.

With alpha = 1 / (2 n lambda) this is the inner problem up to a factor, and alpha = 0 is its limit
at infinite lambda.
"""

from typing import NamedTuple

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    aligned,
    call,
    fill,
    inlined,
    kernel,
    pointer,
    view,
)
from pmprofile._native.lanes import LANES, gather, get, offsets_at, put, registers, scatter, splat, total
from pmprofile._numerics.spline.layout import Form, Subject, take
from pmprofile._numerics.structure import CURVATURE, LOSS, PARAMETERS, RHS, SCORE
from pmprofile._types import Floats, Ints

#: Marks for a state whose equation holds a given parameter, and for one that such an equation reads.
_FORCED, _READ = 2.0, 1.0


class Work(NamedTuple):
    """Scratch arrays. Those by block and node keep the values of the last `evaluate`."""

    x: Floats
    pull: Floats  # w r
    expected: Floats  # the pull as the second derivatives take it: see `newton.minimise`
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
    spare: Floats
    tied: Floats
    theta: Floats
    rest: FloatPointer


@kernel
def carve(form: Form, subject: Subject, cursor: FloatPointer) -> Work:
    blocks, q, d, m = len(subject.basis), len(form.nodes), form.d, form.n_used
    rows, padded = subject.row_first.size, subject.size + form.stride
    x, cursor = take(aligned(cursor), (blocks, q, d, LANES))
    pull, cursor = take(cursor, (blocks, q, d, LANES))
    expected, cursor = take(cursor, (blocks, q, d, LANES))
    rhs, cursor = take(cursor, (blocks, q, d + len(form.jacobian), LANES))
    curvature, cursor = take(cursor, (blocks, q, len(form.curvature), LANES))
    parameters, cursor = take(cursor, (blocks, q, len(form.forcing) + len(form.mixed), LANES))
    direct, cursor = take(cursor, (d * d, q, LANES))
    square, cursor = take(cursor, (d * d, q, LANES))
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
    spare, cursor = take(cursor, (padded,))
    tied, cursor = take(cursor, (len(subject.ties), 2 * form.width))
    theta, cursor = take(cursor, (form.n_theta,))
    return Work(
        x, pull, expected, rhs, curvature, parameters, direct, square, on_value, on_slope,
        row_x, row_loss, row_score, c, gradient, step, base, best, spare, tied, theta, cursor,
    )  # fmt: skip


@kernel
def _tables(form: Form, subject: Subject, block: int) -> tuple[Floats, Floats]:
    """A block's basis values and slopes, by node and coefficient, with a shape that is a constant."""
    order = len(form.nodes)
    start, shape = block * order * order * LANES, (order, order, LANES)
    return view(pointer(subject.basis, start), shape), view(pointer(subject.slope, start), shape)


@inlined
def _by_node(form: Form, array: Floats, rows: int) -> Floats:
    """Scratch space by row and node, with a row length that is a constant."""
    return view(pointer(array, 0), (rows, len(form.nodes), LANES))


@inlined
def _spread(
    form: Form, subject: Subject, block: int, on_value: Floats, on_slope: Floats, k: int, target: FloatPointer
) -> None:
    """Add state k's terms, given at the nodes of a block, to a vector over the unknowns."""
    basis, slope = _tables(form, subject, block)
    first = offsets_at(subject.first, block * LANES)
    by_value = registers(form.nodes)
    by_slope = registers(form.nodes)
    for q in range(len(form.nodes)):
        put(by_value, q * LANES, get(on_value, (k, q)))
        put(by_slope, q * LANES, get(on_slope, (k, q)))
    for a in range(len(form.nodes)):
        term, more = splat(0.0), splat(0.0)
        for q in range(len(form.nodes)):
            term += get(basis, (q, a)) * get(by_value, q * LANES)
            more += get(slope, (q, a)) * get(by_slope, q * LANES)
        scatter(pointer(target, a * form.d + k), first, term + more)


@inlined
def _at_nodes(
    form: Form, subject: Subject, coefs: Floats, block: int, values: FloatPointer, rates: FloatPointer
) -> None:
    """Write a spline and its slope at a block's nodes, by node and state."""
    d, order = form.d, len(form.nodes)
    first, rises = offsets_at(subject.first, block * LANES), registers(form.nodes)
    basis, slope = _tables(form, subject, block)
    for k in range(d):
        # Slopes of the basis sum to zero, so differences lose fewer digits than values.
        origin = gather(pointer(coefs, k), first)
        for a in range(1, order):
            put(rises, a * LANES, gather(pointer(coefs, a * d + k), first) - origin)
        for q in range(order):
            value, rate = origin, splat(0.0)
            for a in range(1, order):
                value += get(basis, (q, a)) * get(rises, a * LANES)
                rate += get(slope, (q, a)) * get(rises, a * LANES)
            put(values, (q * d + k) * LANES, value)
            put(rates, (q * d + k) * LANES, rate)


@kernel
def expect_pull(form: Form, subject: Subject, work: Work) -> None:
    """Write into `work.expected` what the pull will be after `work.step`, to first order."""
    d, order, pattern, moves = form.d, len(form.nodes), pointer(form.jacobian, 0), pointer(work.on_value, 0)
    for block in range(len(subject.basis)):
        own = pointer(work.expected, block * order * d * LANES)
        _at_nodes(form, subject, work.step, block, moves, own)
        for q in range(order):
            for e in range(len(form.jacobian)):
                at, term = (q * d + pattern[2 * e]) * LANES, get(moves, (q * d + pattern[2 * e + 1]) * LANES)
                put(own, at, get(own, at) - get(work.rhs, (block, q, d + e)) * term)
            for k in range(d):
                change = get(subject.weight, (block, q, k)) * get(work.expected, (block, q, k))
                put(work.expected, (block, q, k), get(work.pull, (block, q, k)) + change)


@kernel
def evaluate_penalty(form: Form, subject: Subject, work: Work, theta: FloatPointer, dynamics: bool) -> float:
    """The penalty at `work.c`, with its gradient in `work.gradient`. Without dynamics, f is 0."""
    d, order, blocks = form.d, len(form.nodes), len(subject.basis)
    on_value, on_slope = _by_node(form, work.on_value, d), _by_node(form, work.on_slope, d)
    for block in range(blocks):
        start = block * order * d * LANES
        _at_nodes(form, subject, work.c, block, pointer(work.x, start), pointer(work.pull, start))
    if dynamics:
        points = blocks * order * LANES
        call(form.function, (RHS, points, work.x, subject.columns, theta, work.pull, work.rhs))
    else:
        fill(pointer(work.rhs, 0), work.rhs.size, 0.0)

    fill(pointer(work.gradient, 0), work.gradient.size, 0.0)
    penalty, pattern = splat(0.0), pointer(form.jacobian, 0)
    for block in range(blocks):
        for k in range(d):
            for q in range(order):
                residual = get(work.pull, (block, q, k)) - get(work.rhs, (block, q, k))
                pull = get(subject.weight, (block, q, k)) * residual
                penalty += pull * residual
                put(work.pull, (block, q, k), pull)
                put(on_slope, (k, q), pull)
                put(on_value, (k, q), splat(0.0))
        for e in range(len(form.jacobian)):
            j, k = pattern[2 * e], pattern[2 * e + 1]
            for q in range(order):
                term = get(work.rhs, (block, q, d + e)) * get(on_slope, (j, q))
                put(on_value, (k, q), get(on_value, (k, q)) - term)
        for k in range(d):
            _spread(form, subject, block, on_value, on_slope, k, pointer(work.gradient, 0))
    return total(penalty)


@kernel
def at_rows(
    form: Form, subject: Subject, start: int, count: int, coefs: FloatPointer, out: FloatPointer, step: int
) -> None:
    """Set `out[i * step]` to the spline at row `start + i`. The state's first coefficient is `coefs[0]`."""
    order, first = len(form.nodes), pointer(subject.row_first, start)
    for i in range(count):
        basis, local = pointer(subject.row_basis, (start + i) * order), pointer(coefs, first[i])
        value = 0.0
        for a in range(order):
            value += basis[a] * local[a * form.d]
        out[i * step] = value


@kernel
def add_at_rows(
    form: Form, subject: Subject, start: int, count: int, target: FloatPointer, amounts: FloatPointer,
    step: int, scale: float,
) -> None:  # fmt: skip
    """The transpose of `at_rows`, times `scale`."""
    order, first = len(form.nodes), pointer(subject.row_first, start)
    for i in range(count):
        amount = scale * amounts[i * step]
        if amount:
            basis, local = pointer(subject.row_basis, (start + i) * order), pointer(target, first[i])
            for a in range(order):
                local[a * form.d] += amount * basis[a]


@kernel
def evaluate_data(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, rows: FloatPointer, alpha: float
) -> tuple[float, int]:
    """Add the data's gradient. Returns sum(g), and the count of data left out as impossible."""
    value, impossible = 0.0, 0
    for s in range(len(form.series)):
        m, start = form.series[s, 0], subject.bounds[s]
        count, width = subject.bounds[s + 1] - start, 1 + m + m * m
        x = pointer(work.row_x, start * work.row_x.shape[1])
        out = pointer(work.row_loss, start * work.row_loss.shape[1])
        for u in range(m):
            at_rows(form, subject, start, count, pointer(work.c, form.series[s, 3 + u]), pointer(x, u), m)
        call(form.function, (LOSS + 2 * s, count, x, pointer(rows, start * form.n_row), theta, x, out))
        for i in range(count):
            own = pointer(out, i * width)
            if abs(own[0] + own[min(m, 1)] + own[m] + own[width - 1]) < np.inf:
                value += own[0]
            else:
                impossible += 1
                fill(own, width, 0.0)
        for u in range(m):
            target = pointer(work.gradient, form.series[s, 3 + u])
            add_at_rows(form, subject, start, count, target, pointer(out, 1 + u), width, alpha)
    return value, impossible


@inlined
def _factors_at_nodes(form: Form, subject: Subject, work: Work, block: int, n_curvature: int) -> None:
    """Write a block's `work.direct` and `work.square`."""
    d, order = form.d, len(form.nodes)
    direct, square = _by_node(form, work.direct, d * d), _by_node(form, work.square, d * d)
    jacobian, curvature, pairs = (
        pointer(form.jacobian, 0),
        pointer(form.curvature, 0),
        pointer(form.blocks, 0),
    )
    for e in range(len(form.blocks)):
        for q in range(order):
            put(square, (pairs[2 * e] * d + pairs[2 * e + 1], q), splat(0.0))
    for e in range(len(form.jacobian)):
        j, k = jacobian[2 * e], jacobian[2 * e + 1]
        for q in range(order):
            put(direct, (j * d + k, q), get(subject.weight, (block, q, j)) * get(work.rhs, (block, q, d + e)))
        other = e  # the pattern is sorted, so the row's earlier entries come just before
        while other >= 0 and jacobian[2 * other] == j:
            pair = k * d + jacobian[2 * other + 1]
            for q in range(order):
                term = get(direct, (j * d + k, q)) * get(work.rhs, (block, q, d + other))
                put(square, (pair, q), get(square, (pair, q)) + term)
            other -= 1
    for e in range(n_curvature):
        pair = curvature[2 * e] * d + curvature[2 * e + 1]
        for q in range(order):
            put(square, (pair, q), get(square, (pair, q)) - get(work.curvature, (block, q, e)))


@inlined
def _add_to_band(form: Form, subject: Subject, work: Work, block: int, band: Floats) -> None:
    """Integrate those factors against each pair of a block's basis functions."""
    d, order, pairs = form.d, len(form.nodes), pointer(form.blocks, 0)
    direct, square = _by_node(form, work.direct, d * d), _by_node(form, work.square, d * d)
    by_value, by_slope = registers(form.nodes), registers(form.nodes)
    basis, slope = _tables(form, subject, block)
    first = offsets_at(subject.first_band, block * LANES)
    for e in range(len(form.blocks)):
        k, n = pairs[2 * e], pairs[2 * e + 1]
        own, pair = splat(1.0 if k == n else 0.0), k * d + n
        for a in range(order):
            for q in range(order):
                value, rate = get(basis, (q, a)), get(slope, (q, a))
                weight = own * get(subject.weight, (block, q, k))
                put(by_value, q * LANES, value * get(square, (pair, q)) - rate * get(direct, (pair, q)))
                put(by_slope, q * LANES, rate * weight - value * get(direct, (n * d + k, q)))
            for b in range(a + 1 if k == n else order):
                term, more = splat(0.0), splat(0.0)
                for q in range(order):
                    term += get(by_value, q * LANES) * get(basis, (q, b))
                    more += get(by_slope, q * LANES) * get(slope, (q, b))
                i, j = a * d + k, b * d + n
                scatter(pointer(band, min(i, j) * form.stride + abs(i - j)), first, term + more)


@kernel
def penalty_hessian(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, exact: bool, band: Floats
) -> None:
    """Write the penalty's Hessian at the last `evaluate`: Gauss-Newton's, or the exact one."""
    n_curvature, points = len(form.curvature) if exact else 0, len(subject.basis) * len(form.nodes) * LANES
    if n_curvature:
        call(
            form.function, (CURVATURE, points, work.x, subject.columns, theta, work.expected, work.curvature)
        )
    fill(pointer(band, 0), band.size, 0.0)
    fill(pointer(work.direct, 0), work.direct.size, 0.0)
    for block in range(len(subject.basis)):
        _factors_at_nodes(form, subject, work, block, n_curvature)
        _add_to_band(form, subject, work, block, band)


@kernel
def data_hessian(form: Form, subject: Subject, work: Work, alpha: float, exact: bool, band: Floats) -> None:
    """Add the data's Hessian. Unless exact, a datum where g is concave counts as convex."""
    d, order, stride = form.d, len(form.nodes), form.stride
    for s in range(len(form.series)):
        m, start = form.series[s, 0], subject.bounds[s]
        states, first = pointer(form.series, s * form.series.shape[1] + 3), pointer(subject.row_first, start)
        out = pointer(work.row_loss, start * work.row_loss.shape[1] + 1 + m)
        for pair in range(m * m):
            shift = states[pair % m] - states[pair // m]
            corner = pointer(band, states[pair // m] * stride + shift)
            for i in range(subject.bounds[s + 1] - start):
                second = pointer(out, i * (1 + m + m * m))
                scale = (-alpha if not exact and second[0] < 0 else alpha) * second[pair]
                basis = pointer(subject.row_basis, (start + i) * order)
                for a in range(order):
                    left, target = scale * basis[a], pointer(corner, (first[i] + a * d) * stride)
                    if shift >= 0:
                        target[0] += left * basis[a]
                    for b in range(1, order):
                        if a + b < order:
                            target[b * d] += left * basis[a + b]


@kernel
def _mark_slot(pattern: Ints, start: int, slot: int, touched: FloatPointer, mark: float) -> int:
    """Mark the states of a slot's entries in a pattern, which begin at `start`. Returns their end."""
    while start < len(pattern) and pattern[start, 1] == slot:
        touched[pattern[start, 0]] = mark
        start += 1
    return start


@inlined
def _cross_at_nodes(
    form: Form, subject: Subject, work: Work, block: int, forcing: tuple[int, int], mixed: tuple[int, int]
) -> None:
    """Write a block's `work.on_value` and `work.on_slope` for one slot, given the ranges of its entries."""
    d, order, touched, jacobian = form.d, len(form.nodes), work.rest, pointer(form.jacobian, 0)
    on_value, on_slope = _by_node(form, work.on_value, d), _by_node(form, work.on_slope, d)
    for k in range(d):
        for q in range(order):
            put(on_value, (k, q), splat(0.0))
    for e in range(forcing[0], forcing[1]):
        j = pointer(form.forcing, 0)[2 * e]
        for q in range(order):
            term = get(subject.weight, (block, q, j)) * get(work.parameters, (block, q, e))
            put(on_slope, (j, q), splat(0.0) - term)
    for e in range(len(form.jacobian)):
        j, k = jacobian[2 * e], jacobian[2 * e + 1]
        if touched[j] == _FORCED:
            for q in range(order):
                term = get(work.rhs, (block, q, d + e)) * get(on_slope, (j, q))
                put(on_value, (k, q), get(on_value, (k, q)) - term)
    for e in range(mixed[0], mixed[1]):
        k = pointer(form.mixed, 0)[2 * e]
        for q in range(order):
            term = get(work.parameters, (block, q, len(form.forcing) + e))
            put(on_value, (k, q), get(on_value, (k, q)) - term)


@kernel
def penalty_cross(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, exact: bool, cross: Floats
) -> None:
    """Write the penalty's d2F/dtheta dc, by slot."""
    d, blocks, jacobian, touched = form.d, len(subject.basis), pointer(form.jacobian, 0), work.rest
    on_value, on_slope = _by_node(form, work.on_value, d), _by_node(form, work.on_slope, d)
    points = blocks * len(form.nodes) * LANES
    call(form.function, (PARAMETERS, points, work.x, subject.columns, theta, work.expected, work.parameters))
    fill(pointer(cross, 0), cross.size, 0.0)
    # Both patterns are sorted by slot, and each slot of `mixed` is in `forcing`.
    e_stop = m_stop = np.int64(0)
    while e_stop < len(form.forcing):
        slot, e_start, m_start = form.forcing[e_stop, 1], e_stop, m_stop
        fill(touched, d, 0.0)
        m_stop = _mark_slot(form.mixed, m_start, slot, touched, _READ)
        e_stop = _mark_slot(form.forcing, e_start, slot, touched, _FORCED)
        for e in range(len(form.jacobian)):
            if touched[jacobian[2 * e]] == _FORCED:
                touched[jacobian[2 * e + 1]] = max(touched[jacobian[2 * e + 1]], _READ)
        fill(pointer(on_slope, 0), on_slope.size, 0.0)
        target, mixed = pointer(cross, slot * cross.shape[1]), (m_start, m_stop if exact else m_start)
        for block in range(blocks):
            _cross_at_nodes(form, subject, work, block, (e_start, e_stop), mixed)
            for k in range(d):
                if touched[k]:
                    _spread(form, subject, block, on_value, on_slope, k, target)


@kernel
def data_cross(
    form: Form, subject: Subject, work: Work, theta: FloatPointer, rows: FloatPointer, alpha: float,
    moving: FloatPointer, cross: Floats,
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
                for i in range(count * k * (1 + m)):
                    out[i] = out[i] if np.isfinite(out[i]) else 0.0
            for u in range(m):
                target = pointer(cross, slot * cross.shape[1] + form.series[s, 3 + u])
                add_at_rows(
                    form, subject, start, count, target, pointer(out, k + e * m + u), k * (1 + m), alpha
                )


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
                for q in range(len(form.nodes)):
                    own = get(work.parameters, (block, q, e))
                    if other < 0:
                        result -= own * get(work.pull, (block, q, j))
                    else:
                        weight = get(subject.weight, (block, q, j))
                        result += own * weight * get(work.parameters, (block, q, other))
            joint[form.forcing[other, 1] if other >= 0 else len(joint) - 1, slot] += total(result)
