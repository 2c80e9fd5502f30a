"""One interval: its equations at the Gauss points, their linearisation, and a step across it."""

import math

from pmprofile._native.kernels import Address, FloatPointer, Record, call, floats_at, kernel, merged, pointer
from pmprofile._numerics.noise.dense import add, add_times, assign, clear, dot, invert
from pmprofile._numerics.noise.layout import (
    INPUTS,
    JUMP,
    JUMPS,
    LENGTH,
    NODE,
    PARTS,
    PER_INPUT,
    POINTS,
    START,
    TIME,
    WEIGHTS,
    WIDTH,
)
from pmprofile._numerics.noise.work import OUT, PIVOTS, A, B, C, node_at, part, table

#: Newton's method for a step ends after a change of this share of the slopes, which leaves about its square.
_CLOSE, _MOST_ITERATIONS = 1e-4, 10
#: A change below this share of the largest state may be only rounding.
ROUNDING = 1e-13


@kernel
def place(work: Record, cell: FloatPointer, entry: FloatPointer) -> None:
    """Write the columns at the Gauss points."""
    node, count = node_at(work, int(entry[NODE])), work.n_columns
    for j in range(3):
        out, share = pointer(cell, work.columns + j * (count + 2)), entry[START] + entry[LENGTH] * POINTS[j]
        out[0], out[count] = node[TIME] + node[WIDTH] * share, node[WIDTH] * entry[LENGTH]
        out[count + 1] = math.sqrt(out[count] / WEIGHTS[j])
        for i in range(1, count):
            cubic = pointer(node, INPUTS + PER_INPUT * (i - 1))
            out[i] = cubic[0] + share * (cubic[1] + share * (cubic[2] + share * cubic[3]))


@merged
def is_jump(work: Record, cell: FloatPointer) -> bool:
    return cell[work.columns + work.n_columns] == 0.0


@merged
def jump_of(work: Record, entry: FloatPointer, state: int) -> tuple[float, int]:
    """Whether a state is kept over an interval, and the column of theta that is added to it, or -1."""
    index = int(node_at(work, int(entry[NODE]))[JUMP])
    if index < 0:
        return 1.0, -1
    own = pointer(table(work, JUMPS), 2 * (index * work.d + state))
    return own[0], int(own[1])


@merged
def write_stages(out: FloatPointer, block: FloatPointer, d: int) -> None:
    for j in range(3):
        for i in range(d):
            rise = (
                PARTS[j, 0] * block[d + i] + PARTS[j, 1] * block[2 * d + i] + PARTS[j, 2] * block[3 * d + i]
            )
            out[j * d + i] = block[i] + rise


@merged
def rise(block: FloatPointer, d: int, i: int) -> float:
    return WEIGHTS[0] * block[d + i] + WEIGHTS[1] * block[2 * d + i] + WEIGHTS[2] * block[3 * d + i]


@merged
def end_of(work: Record, entry: FloatPointer, block: FloatPointer, i: int) -> float:
    keeps, column = jump_of(work, entry, i)
    return keeps * block[i] + rise(block, work.d, i) + (floats_at(work.theta)[column] if column >= 0 else 0.0)


@kernel
def evaluate(work: Record, cell: FloatPointer, block: FloatPointer) -> None:
    """Write the stages, and the rates there with their derivatives."""
    stages, rates = pointer(cell, work.stages), pointer(cell, work.rates)
    write_stages(stages, block, work.d)
    if is_jump(work, cell):
        clear(rates, work.inverse - work.rates)
        return
    inputs = 3, stages, pointer(block, work.noise), pointer(cell, work.columns), floats_at(work.theta)
    call(work.flow, (*inputs, rates, pointer(cell, work.jacobian), pointer(cell, work.gain)))


@kernel
def undefined(work: Record, cell: FloatPointer, block: FloatPointer) -> tuple[bool, bool]:
    """Whether f, and whether G, takes a root, power or log of a negative value at some stage."""
    out, on_noise = part(work, OUT), part(work, A)
    inputs = 3, pointer(cell, work.stages), block, pointer(cell, work.columns), floats_at(work.theta)
    call(work.domain, (*inputs, out, on_noise, part(work, B)))
    return out[0] + out[1] + out[2] > 0, on_noise[0] + on_noise[1] + on_noise[2] > 0


@merged
def _invert(work: Record, cell: FloatPointer, d: int) -> None:
    inverse, jacobian = pointer(cell, work.inverse), pointer(cell, work.jacobian)
    for j in range(3):
        for row in range(j * d, (j + 1) * d):
            for other in range(3):
                assign(
                    pointer(inverse, (3 * row + other) * d), pointer(jacobian, row * d), -PARTS[j, other], d
                )
            inverse[row * (3 * d + 1)] += 1.0
    invert(inverse, 3 * d, part(work, PIVOTS))


@merged
def write_gains(out: FloatPointer, work: Record, cell: FloatPointer, d: int) -> None:
    """Γ, the next state's derivative in u."""
    m = work.m
    for i in range(d):
        for j in range(3):
            onward, gain = pointer(cell, work.onward + (3 * i + j) * d), pointer(cell, work.gain + j * d * m)
            for source in range(m):
                total = 0.0
                for k in range(d):
                    total += onward[k] * gain[k * m + source]
                out[(3 * i + j) * m + source] = total


@merged
def _condense(work: Record, cell: FloatPointer, entry: FloatPointer, d: int) -> None:
    inverse, onward, gains = pointer(cell, work.inverse), pointer(cell, work.onward), part(work, A)
    for k in range(3 * d * d):
        onward[k] = WEIGHTS[0] * inverse[k] + WEIGHTS[1] * inverse[3 * d * d + k]
        onward[k] += WEIGHTS[2] * inverse[2 * 3 * d * d + k]
    write_gains(gains, work, cell, d)
    for i in range(d):
        for j in range(d):
            total = jump_of(work, entry, i)[0] if i == j else 0.0
            for k in range(3 * d):
                total += onward[3 * i * d + k] * cell[work.jacobian + k * d + j]
            cell[work.transition + i * d + j] = total
            own, other = pointer(gains, 3 * i * work.m), pointer(gains, 3 * j * work.m)
            cell[work.spread + i * d + j] = dot(own, other, 3 * work.m)


@kernel
def linearise(work: Record, cell: FloatPointer, entry: FloatPointer) -> None:
    """From an evaluated cell to its inverse, Φ and Q."""
    _invert(work, cell, work.d)
    _condense(work, cell, entry, work.d)


@merged
def _is_close(block: FloatPointer, change: FloatPointer, d: int) -> bool:
    largest, close = 0.0, True
    for k in range(4 * d):
        largest = max(largest, abs(block[k]))
    for i in range(d):
        size = abs(block[d + i]) + abs(block[2 * d + i]) + abs(block[3 * d + i])
        moved = abs(change[i]) + abs(change[d + i]) + abs(change[2 * d + i])
        close &= moved <= _CLOSE * size + ROUNDING * largest < math.inf
    return close


@kernel
def cross(work: Record, cell: FloatPointer, entry: FloatPointer, block: FloatPointer) -> bool:
    """Solve for a block's slopes, from those that it has. Tells if that worked."""
    d, defects, change = work.d, part(work, B), part(work, C)
    place(work, cell, entry)
    for _ in range(_MOST_ITERATIONS):
        work.effort += 2
        evaluate(work, cell, block)
        linearise(work, cell, entry)
        assign(defects, pointer(cell, work.rates), 1.0, 3 * d)
        add(defects, pointer(block, d), -1.0, 3 * d)
        clear(change, 3 * d)
        add_times(change, pointer(cell, work.inverse), defects, 3 * d, 3 * d)
        add(pointer(block, d), change, 1.0, 3 * d)
        if _is_close(block, change, d):
            return True
    return False


@kernel
def pull_back(
    work: Record, function: Address, cell: FloatPointer, block: FloatPointer, seed: FloatPointer,
    move: FloatPointer, plain: FloatPointer, out: FloatPointer, on_theta: FloatPointer,
) -> None:  # fmt: skip
    """Add to `out` the gradient of plain · rates + seed · (the rates' derivative along the block `move`)."""
    if is_jump(work, cell):
        return
    d, moved, on_stages, on_noise = work.d, part(work, A), part(work, B), part(work, C)
    write_stages(moved, move, d)
    inputs = 3, pointer(cell, work.stages), pointer(block, work.noise), pointer(cell, work.columns)
    seeds = seed, moved, pointer(move, work.noise), plain
    call(function, (*inputs, floats_at(work.theta), *seeds, on_stages, on_noise, on_theta))
    for j in range(3):
        for i in range(d):
            own = on_stages[j * d + i]
            out[i] += own
            for other in range(3):
                out[(1 + other) * d + i] += PARTS[j, other] * own
    add(pointer(out, work.noise), on_noise, 1.0, 3 * work.m)
