"""Paths of the noisy equation: whole ones from random noise, and single steps of a particle filter."""

import math
from functools import cache

import numpy as np

from pmprofile._native.kernels import (
    Compiled,
    FloatPointer,
    Record,
    call,
    export_function,
    floats_at,
    kernel,
    location,
    pointer,
    record_at,
    release,
    resize,
)
from pmprofile._numerics.noise.dense import assign, clear, dot
from pmprofile._numerics.noise.filtering import begin, note_peaks, take_step
from pmprofile._numerics.noise.intervals import cross, end_of, evaluate, is_jump, undefined, write_gains
from pmprofile._numerics.noise.layout import (
    DATUM,
    END_ROW,
    END_SUBJECT,
    FIRST_ROW,
    FIRST_SUBJECT,
    LENGTH,
    LIMIT,
    NODE,
    REPORT,
    REPORT_WORDS,
    START,
    WORK,
)
from pmprofile._numerics.noise.work import (
    OUT,
    block_at,
    cell_at,
    close,
    data_at,
    datum,
    entry_at,
    guesses,
    node_at,
    opened,
    part,
    row_at,
    turn_to,
)

#: Noise takes a path where the ODE alone would not go, so its steps are this many times shorter.
_PIECES = 4
#: Noise that grows with a state may change it by about this share in a step, in at most so many pieces.
_MOST_CHANGE, _MOST_PIECES = 0.5, 256
#: A step that cannot be solved is drawn again at half the length, down to this share.
_SHORTEST = 2.0**-12


@kernel
def _finish(work: Record, entry: FloatPointer, block: FloatPointer, out: FloatPointer) -> bool:
    """Write the state after a step, and tell if it is in the equation's domain.

    Where only the noise is undefined, as for the root of a count, a state that has crossed zero stops there.
    """
    d, cell, stages = work.d, cell_at(work, 0), pointer(cell_at(work, 0), work.stages)
    for i in range(d):
        stages[i] = stages[d + i] = stages[2 * d + i] = out[i] = end_of(work, entry, block, i)
    by_drift, by_noise = undefined(work, cell, block)
    for i in range(d if by_noise else 0):
        out[i] = 0.0 if out[i] < 0.0 <= block[i] else out[i]
    return by_noise or not by_drift


@kernel
def _pieces(work: Record, block: FloatPointer) -> int:
    """How many random steps to make of one that the ODE allows."""
    d, cell, before, change = work.d, cell_at(work, 0), part(work, OUT), 0.0
    for i in range(d):
        before[i] = cell[work.jacobian + i * d + i]
    for source in range(work.m):
        block[work.noise + source] = 1.0
        evaluate(work, cell, block)
        block[work.noise + source] = 0.0
        for i in range(d):
            change = max(change, abs(cell[work.jacobian + i * d + i] - before[i]))
    pieces = _PIECES
    while pieces < min((change / _MOST_CHANGE) ** 2, _MOST_PIECES):
        pieces *= 2
    return 1 if is_jump(work, cell) else pieces


@kernel
def _wander(work: Record, entry: FloatPointer, block: FloatPointer) -> bool:
    """Cross an entry with random noise. Its START and the block's state are moved to its end."""
    end, longest = entry[START] + entry[LENGTH], entry[LENGTH] / _pieces(work, block)
    entry[LENGTH], after = longest, block_at(work, work.path, 1)
    while entry[START] < end:
        entry[LENGTH] = min(entry[LENGTH], end - entry[START])
        clear(pointer(block, work.d), 3 * work.d)
        for k in range(3 * work.m):
            block[work.noise + k] = np.random.standard_normal()  # noqa: NPY002
        if cross(work, cell_at(work, 0), entry, block):
            if not _finish(work, entry, block, after):
                return False
            assign(block, after, 1.0, work.d)
            entry[START], entry[LENGTH] = entry[START] + entry[LENGTH], min(2 * entry[LENGTH], longest)
        elif entry[LENGTH] < _SHORTEST * longest:
            return False
        else:
            entry[LENGTH] /= 2
    return True


@kernel
def _follow(work: Record, first: int, states: FloatPointer) -> None:
    """From the path's first block, which is at the node `first`. States that it cannot reach are NaN."""
    entry, block, steps, alive = entry_at(work, 0), floats_at(work.path), floats_at(work.setting)[LIMIT], True
    for index in range(first, work.last + 1):
        assign(pointer(states, index * work.d), block, 1.0 if alive else math.nan, work.d)
        entry[NODE], entry[START], length = index, 0.0, 1.0
        while alive and index < work.last and entry[START] < 1.0:
            note_peaks(work, block)
            entry[LENGTH], steps = min(2 * length, 1.0), steps - 1
            alive = steps > 0 and take_step(work, entry, block)
            length = entry[LENGTH]
            alive = alive and _wander(work, entry, block)


@kernel
def _draw_given_data(work: Record, theta: FloatPointer, states: FloatPointer) -> bool:
    size = int(floats_at(work.setting)[END_SUBJECT]) * work.n_theta
    address = resize(0, REPORT_WORDS + 1 + size)
    if not address:
        return False
    clear(floats_at(address), REPORT_WORDS + 1 + size)
    report, value = record_at(address, REPORT), pointer(floats_at(address), REPORT_WORDS)
    report.states, report.drawn, report.seed = location(states), 1, np.random.randint(0, 2**31)  # noqa: NPY002
    call(work.integrate, (work.setting, theta, work.rows, value, pointer(value, 1), 0, 0, address))
    solved = value[0] > -math.inf
    release(address)
    return solved


@kernel
def _last_seen(work: Record) -> int:
    index = work.last
    while index > work.first and node_at(work, index)[END_ROW] == node_at(work, index)[FIRST_ROW]:
        index -= 1
    return index


def simulate(
    setting: FloatPointer,
    theta: FloatPointer,
    rows: FloatPointer,
    request: FloatPointer,
    states: FloatPointer,
) -> None:
    """Write one path by node, into an array of NaN. `request` is a seed, and whether the data are given.

    If so, the path passes through them. Initial values that are None are drawn given the data in any case.
    """
    address, seed, given = opened(setting, rows), int(request[0]), int(request[1])
    if not address:
        return
    work = record_at(address, WORK)
    np.random.seed(seed)  # noqa: NPY002
    turn_to(work, theta, int(setting[FIRST_SUBJECT]))
    spreads = pointer(guesses(work), work.d)
    drawn = given != 0 or dot(spreads, spreads, work.d) > 0
    solved = not drawn or _draw_given_data(work, theta, states)
    for subject in range(int(setting[FIRST_SUBJECT]), int(setting[END_SUBJECT])):
        turn_to(work, theta, subject)
        first = _last_seen(work) if given else work.first
        if solved and begin(work):
            assign(floats_at(work.path), pointer(states, first * work.d), 1.0, work.d if drawn else 0)
            _follow(work, first, states)
    close(address)


def advance(
    setting: FloatPointer, theta: FloatPointer, rows: FloatPointer, subject: int, entry: FloatPointer,
    count: int, blocks: FloatPointer, out: FloatPointer,
) -> None:  # fmt: skip
    """By block: g at its state, the state after the entry with its noise, and Γ. `out` starts as NaN."""
    address = opened(setting, rows)
    work = record_at(address, WORK)
    if address:
        turn_to(work, theta, subject)
    for particle in range(count if address and begin(work) else 0):
        block, own = (
            pointer(blocks, particle * work.width),
            pointer(out, particle * (1 + work.d * (1 + 3 * work.m))),
        )
        (first, end), result, own[0] = data_at(work, entry), part(work, OUT), 0.0
        for position in range(first, end):
            function, row = datum(work, position, DATUM)
            call(function, (block, row_at(work, row), floats_at(work.theta), block, result, result))
            own[0] += result[0]
        if int(entry[NODE]) < work.last and cross(work, cell_at(work, 0), entry, block):
            write_gains(pointer(own, 1 + work.d), work, cell_at(work, 0), work.d)
            if not _finish(work, entry, block, pointer(own, 1)):
                own[1] = math.nan
    close(address)


@cache
def compiled_simulate() -> Compiled:
    return export_function(
        simulate, news="Compiling the simulation of noise, once: it is kept on disk.", plain=True
    )


@cache
def compiled_advance() -> Compiled:
    return export_function(advance, plain=True)
