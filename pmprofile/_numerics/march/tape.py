"""The state of one march, and the tape on which it records what it did.

Derivatives come from replaying the tape (see `sweeps`). Apart from steps, all that happens to the
march's vector is recorded as linear changes of its derivative, so events need no sweeps of their own.
"""

import numpy as np

from pmprofile._native.kernels import (
    FloatPointer,
    Record,
    apart,
    copy,
    fill,
    floats_at,
    kernel,
    layout,
    merged,
    pointer,
    record_at,
    resize,
)
from pmprofile._numerics.march.tableaux import STAGES
from pmprofile._numerics.plan import JOB, PLAN, TOO_MANY_STEPS

RUN = layout(
    # The march's vector, its values, each state's peak so far, and f by stage.
    "vector values peak slopes "
    # Scratch: df/dx, df/dvalues, the factor, vectors of states, the switches' arguments, and the rest.
    "jacobian forcing factor row first second switching scratch stages "
    # The tape, and whether steps stay on it.
    "tape used capacity keeps "
    # The times to report at and where the states go; the next of them, and the end of those now due.
    "times states stop due "
    # Whether the ODE is under way, `slopes` starts with f here, and the implicit method is or was in use.
    "running fresh implicit was_stiff "
    # Whether the subject came to rest before t0, and whether it takes leaps (see `linear`).
    "settled leaps "
    # Steps that favoured the other method; whether this one ends at a flip; flips in quick succession;
    # and the steps left.
    "evidence crossed chatter budget status "
    # The event that was last triggered, and how often in a row it has come sooner than the time before.
    "trigger hastened "
    # The subject; its list of actions, with its room and the next one; and the end of its stops, and of
    # the finite ones.
    "subject actions n_actions room action end finite "
    # As in a `JOB`.
    "flips n_flips resting work",
    # The time is origin + pace * t. The pace is 0 while a subject settles before t0.
    "t origin pace span tolerance floor "
    # The next step, and the longest that the arguments of the switches allow.
    "h horizon "
    # The time of the next timed event. Triggered ones at that time wait until it has acted.
    "pending "
    # When the states start, if not at t0, and when the subject's history was last replaced.
    "start cutoff "
    # When f last jumped, the largest peak, and what the last explicit step showed of df/dx.
    "jumped largest rate "
    # When that event was triggered, how long after the last time, and the same for the first of that row.
    "fired gap first_gap "
    # The log of the growth of states that have sunk under their floor, since they last fell.
    "regrowth "
    # What the errors of the steps do to the result: in all, in size, and for states under their floor.
    "drift spread buried",
)

_RUN_WORDS = RUN.itemsize // 8

#: For the larger kernels. Numba would otherwise optimise each again inside every caller, for minutes.
routine = apart(plan=PLAN, job=JOB, run=RUN, plain=True)
#: For those whose loops over the states take most of a march's time.
hot_routine = apart(plan=PLAN, job=JOB, run=RUN, plain=False)

#: A record starts and ends with its kind. The short ones are (target, keep, source, factor) for
#: d[target] = keep d[target] + factor d[source]; (cell, old, new); and (stop). A leap has its size
#: next to its kind.
LINEAR, VALUE, OUTPUT, EXPLICIT_STEP, IMPLICIT_STEP, LEAP = range(6)
SHORT = 6
#: A step has these, the states at each stage, the error, and each error's share under the floor.
CLOCK, PACE, BEGIN, LENGTH, FIRST_STOP, LAST_STOP, HEAD = range(1, 8)


@kernel
def carve(plan: Record, job: Record, block: int) -> int:
    """Lay a `RUN` and its arrays out at `block`, or with 0 only count. Returns the address past them."""
    d, entries = 8 * plan.d, 8 * (plan.n_scratch + 1)
    vector = block + 8 * _RUN_WORDS
    peak = vector + 8 * plan.size
    jacobian = peak + (4 + 2 * STAGES) * d
    forcing = jacobian + 8 * plan.n_jacobian
    factor = forcing + 8 * plan.n_forcing * (plan.d + 1 if plan.leap else 1)
    switching = factor + 8 * plan.n_factor
    scratch = switching + 32 * (plan.n_switches + plan.n_triggers)
    if block:
        fill(floats_at(block), _RUN_WORDS, 0.0)
        run = record_at(block, RUN)
        run.vector, run.values, run.peak, run.row = vector, vector + d + 8, peak, peak + d
        run.first, run.second, run.slopes = peak + 2 * d, peak + 3 * d, peak + 4 * d
        run.stages, run.jacobian, run.forcing = peak + (4 + STAGES) * d, jacobian, forcing
        run.factor, run.switching, run.scratch = factor, switching, scratch
        run.times, run.states, run.flips, run.n_flips = job.times, job.states, job.flips, job.n_flips
        run.resting = job.resting
    return scratch + 2 * entries


@merged
def step_size(d: int) -> int:
    return HEAD + (STAGES + 2) * d + 1


@merged
def record_size(d: int, end: FloatPointer, inwards: int) -> int:
    """From a record's first number with `inwards` 1, or from its last with -1."""
    return SHORT if end[0] < EXPLICIT_STEP else int(end[inwards]) if end[0] == LEAP else step_size(d)


@merged
def resolution(run: Record) -> float:
    """The shortest time that can be told from none."""
    return 2e-15 * abs(run.t) + 1e-30 * run.span


@merged
def clock(run: Record) -> float:
    """The time that f sees. It is just past `run.t`, since f may be singular at the start."""
    return run.origin + run.pace * run.t + 1e-30 * run.span


@kernel
def reserve(run: Record, count: int) -> FloatPointer:
    """Room for a record at the tape's end. Without memory the march fails, and reuses the tape."""
    if run.used + count > run.capacity:
        grown = resize(run.tape, 2 * run.capacity + count)
        if grown:
            run.tape, run.capacity = grown, 2 * run.capacity + count
        else:
            run.used, run.status = 0, TOO_MANY_STEPS
    return pointer(floats_at(run.tape), run.used)


@kernel
def _write(run: Record, kind: int, a: float, b: float, c: float, d: float) -> None:
    if run.keeps:
        record = reserve(run, SHORT)
        record[0], record[1], record[2], record[3], record[4], record[5] = kind, a, b, c, d, kind
        run.used += SHORT


@routine
def link(run: Record, target: int, keep: float, source: int, factor: float) -> None:
    """Record d[target] = keep d[target] + factor d[source]. A source of -1 is a constant."""
    if source < 0 or not factor:
        source, factor = target, 0.0
    if factor or keep != 1.0:
        _write(run, np.int64(LINEAR), float(target), keep, float(source), factor)


@routine
def assign(plan: Record, run: Record, cell: int, value: float) -> None:
    """Set a cell of the vector, and leave its derivative alone."""
    vector = floats_at(run.vector)
    if cell > plan.d:
        _write(run, np.int64(VALUE), float(cell), vector[cell], value, 0.0)
    vector[cell], run.fresh = value, False


@kernel
def move(plan: Record, run: Record, target: int, source: int) -> None:
    assign(plan, run, target, floats_at(run.vector)[source])
    link(run, target, 0.0, source, 1.0)


@kernel
def report(plan: Record, run: Record, until: float) -> None:
    """Give the present states to the stops that are due, up to a time."""
    while run.stop < run.due and floats_at(run.times)[run.stop] <= until:
        copy(pointer(floats_at(run.states), run.stop * plan.d), floats_at(run.vector), plan.d)
        _write(run, np.int64(OUTPUT), float(run.stop), 0.0, 0.0, 0.0)
        run.stop += 1


@kernel
def note_time(run: Record) -> None:
    """Add the present time to the job's list of flips and events, if it wants one."""
    if run.flips and floats_at(run.flips)[0] + 1 < run.n_flips:
        floats_at(run.flips)[0] += 1
        floats_at(run.flips)[int(floats_at(run.flips)[0])] = run.t
