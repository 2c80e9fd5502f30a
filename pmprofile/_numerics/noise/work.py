"""A `WORK` record's memory, and its parts."""

from pmprofile._native.kernels import (
    Address,
    FloatPointer,
    Record,
    copy,
    fill,
    floats_at,
    ints_at,
    kernel,
    location,
    merged,
    pointer,
    record_at,
    release,
    resize,
)
from pmprofile._numerics.noise.layout import (
    BOUNDS,
    END_ROW,
    FIRST_ROW,
    GUESSES,
    HANDLE,
    NODE,
    NODES,
    ORDER,
    PER_ENTRY,
    PER_SERIES,
    START,
    VECTORS,
    WORK,
    WORK_WORDS,
)
from pmprofile._numerics.registry import find

#: The parts of the scratch. The first are for kernels that call no other, and the rest are each caller's own.
PIVOTS, A, B, C, OUT, SEED, ZEROS, PEAKS, ON_THETA, OWN = range(10)
_N_PARTS, _N_VECTORS = OWN + 8, len(VECTORS)


@merged
def table(work: Record, field: int) -> FloatPointer:
    setting = floats_at(work.setting)
    return pointer(setting, int(setting[field]))


@merged
def part(work: Record, which: int) -> FloatPointer:
    return pointer(floats_at(work.scratch), which * work.scratch_size)


@merged
def cell_at(work: Record, n: int) -> FloatPointer:
    return pointer(floats_at(work.cells), n * work.cell_size)


@merged
def block_at(work: Record, vector: Address, n: int) -> FloatPointer:
    return pointer(floats_at(vector), n * work.width)


@merged
def entry_at(work: Record, n: int) -> FloatPointer:
    return pointer(floats_at(work.mesh), n * PER_ENTRY)


@merged
def node_at(work: Record, index: int) -> FloatPointer:
    return pointer(table(work, NODES), index * work.node_size)


@merged
def guesses(work: Record) -> FloatPointer:
    return pointer(table(work, GUESSES), 2 * work.d * work.subject)


@merged
def data_at(work: Record, entry: FloatPointer) -> tuple[int, int]:
    """The range of ORDER that has the data at an interval's start."""
    node = node_at(work, int(entry[NODE]))
    return int(node[FIRST_ROW]), int(node[END_ROW] if entry[START] == 0.0 else node[FIRST_ROW])


@merged
def datum(work: Record, position: int, task: int) -> tuple[Address, int]:
    """A generated function for an item of ORDER, and its row."""
    order = pointer(table(work, ORDER), 2 * position)
    return ints_at(work.series)[int(order[1]) * PER_SERIES + task], int(order[0])


@merged
def row_at(work: Record, row: int) -> FloatPointer:
    return pointer(floats_at(work.rows), row * work.n_row)


@kernel
def opened(setting: FloatPointer, rows: FloatPointer) -> Address:
    """A new record for the setting's model, with its scratch, or 0."""
    model = record_at(find(int(setting[HANDLE])), WORK)
    address = resize(0, WORK_WORDS + _N_PARTS * model.scratch_size)
    if address:
        copy(ints_at(address), ints_at(location(model)), WORK_WORDS)
        work = record_at(address, WORK)
        work.setting, work.rows, work.scratch = location(setting), location(rows), address + 8 * WORK_WORDS
        fill(floats_at(work.scratch), _N_PARTS * work.scratch_size, 0.0)
    return address


@kernel
def close(address: Address) -> None:
    if address:
        work = record_at(address, WORK)
        release(work.mesh)
        release(work.path)
        release(work.cells)
        release(address)


@kernel
def turn_to(work: Record, theta: FloatPointer, subject: int) -> None:
    work.subject, work.theta = subject, location(pointer(theta, subject * work.n_theta))
    work.first, work.last = int(table(work, BOUNDS)[subject]), int(table(work, BOUNDS)[subject + 1]) - 1


@kernel
def reserve(work: Record, count: int) -> bool:
    """Make room in the mesh and the path for this many intervals, and keep what they hold."""
    if count >= work.capacity:
        capacity = max(count + 1, 2 * work.capacity)
        mesh, path = resize(work.mesh, capacity * PER_ENTRY), resize(work.path, capacity * work.width)
        work.mesh, work.path = mesh or work.mesh, path or work.path
        work.capacity = capacity if mesh and path else work.capacity
    return count < work.capacity


@kernel
def furnish(work: Record, count: int) -> bool:
    """Make new cells and vectors for this many intervals."""
    release(work.cells)
    length = (count + 1) * work.width
    work.cells = resize(0, (count + 1) * work.cell_size + _N_VECTORS * length)
    start, size = work.cells + 8 * (count + 1) * work.cell_size, 8 * length
    work.right, work.step, work.residual = start, start + size, start + 2 * size
    work.direction, work.image = work.residual + size, work.residual + 2 * size
    work.bent, work.spare = work.image + size, work.image + 2 * size
    return work.cells != 0
