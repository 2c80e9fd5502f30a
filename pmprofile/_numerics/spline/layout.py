"""The inner problem as two flat arrays, so that a new mesh is new data and compiles nothing.

`pack` writes them; `read_form` and `read_subject` give compiled code views of them. Unknowns are
ordered by basis function and then state, which makes the Hessian banded.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmprofile._native.kernels import kernel, pointer, record_at, view
from pmprofile._numerics.lanes import LANES
from pmprofile._numerics.plan import JOB, PLAN
from pmprofile._numerics.spline.mesh import JUMP, Mesh, gauss
from pmprofile._numerics.structure import Structure, to_lanes
from pmprofile._types import Floats, Ints

#: Positions, in the integer array, of the sizes that a caller allocates by.
N_SUBJECTS, N_UNKNOWNS, N_ROWS, N_SAVED, N_WORK = range(5)
_HEADER, _SUBJECT = 21, 9


@dataclass(frozen=True, eq=False)
class Part:
    """One subject's share of the problem.

    A row (unknown, left, column) of `ties` fixes `c[unknown] = c[left] + theta[column]`, where
    -1 leaves a term out. That covers initial values, doses and resets.
    """

    mesh: Mesh
    weights: Floats  # by interval, node and state
    columns: Floats  # time and inputs, by interval, node and column
    ties: Ints
    times: Floats  # of the data, series after series
    bounds: Ints  # where each series starts in `times`
    floor: Floats  # by coefficient and state: the size that counts as small, relative to the peak


class Form(NamedTuple):
    """What all subjects share."""

    plan: int
    function: int
    d: int
    #: Its length is the order. As part of the type, that is a constant, so loops over it unroll.
    nodes: tuple[int, ...]
    width: int
    stride: int
    n_theta: int
    n_row: int
    n_used: int
    n_varied: int
    active: Ints
    jacobian: Ints
    curvature: Ints
    forcing: Ints
    mixed: Ints
    blocks: Ints
    series: Ints  # by series: the counts of its states, slots and columns, then each of those


class Subject(NamedTuple):
    size: int
    start: int  # of its unknowns, among all
    row: int  # of its data, among all
    saved: int  # of its factor and cross derivatives
    first: Ints
    first_band: Ints
    ties: Ints  # unknown, left, column, slot
    bounds: Ints
    row_first: Ints
    basis: Floats
    slope: Floats
    weight: Floats
    columns: Floats
    row_basis: Floats
    floor: Floats
    breaks: Floats
    sites: Floats


def _round_up(count: int) -> int:
    return -(-count // LANES) * LANES


def _work_size(structure: Structure, part: Part, stride: int, n_varied: int) -> int:
    """An upper bound on what `assembly.carve` and `solver._march` take."""
    d, q, m = structure.n_states, part.mesh.order, structure.n_used
    patterns = (structure.jacobian, structure.curvature, structure.forcing, structure.mixed)
    per_node = 3 * d + 1 + sum(map(len, patterns))
    size = (
        _round_up(len(part.mesh)) * q * per_node
        + LANES * (2 * q * d * d + 4 * q * d + 2 * q + 2 * per_node + structure.n_columns)
        + part.times.size * (m + 1 + m + m * m + n_varied * (1 + m))
        + 6 * (part.mesh.size * d + stride)
        + 2 * stride * len(part.ties)
        + d
        + JOB.itemsize // 8
        + 4
        + 2 * structure.n_theta
    )
    return size + 32 * LANES


def pack(structure: Structure, parts: Sequence[Part]) -> tuple[Ints, Floats]:
    d, order = structure.n_states, parts[0].mesh.order
    # Tying a coefficient to its left neighbour reaches one basis function further.
    width = d * (order + any((part.mesh.roughness == JUMP).any() for part in parts))
    stride = _round_up(width)
    n_varied = max([1, *(s.slots.size + s.columns.size for s in structure.series)])
    series = np.zeros((len(structure.series), 3 + structure.n_used + n_varied), dtype=np.int64)
    for row, own in zip(series, structure.series, strict=True):
        groups = own.states, own.slots, own.columns
        entries = np.concatenate([[group.size for group in groups], *groups])
        row[: entries.size] = entries
    shared = [structure.active, structure.jacobian, structure.curvature, structure.forcing]
    shared += [structure.mixed, structure.blocks, series]
    slot = np.full(structure.n_theta + 1, -1)
    slot[structure.active] = np.arange(structure.active.size)

    ints: list[Ints] = list(shared)
    floats: list[Floats] = []
    table = []
    n_ints = _HEADER + _SUBJECT * len(parts) + sum(array.size for array in shared)
    n_floats = n_unknowns = n_rows = n_saved = 0
    for part in parts:
        mesh, size = part.mesh, part.mesh.size * d
        first = mesh.first[np.minimum(np.arange(_round_up(len(mesh))), len(mesh) - 1)] * d
        row_first, row_basis = mesh.basis(part.times)
        weight = np.zeros((first.size, order, d))
        weight[: len(mesh)] = part.weights * (mesh.widths[:, None] * gauss(order)[1])[..., None]
        ties = np.c_[part.ties, slot[part.ties[:, 2]]]
        own_ints = [first, first * stride, ties, part.bounds, row_first * d]
        own_floats = [to_lanes(array) for array in (*mesh.node_basis, weight, part.columns)]
        own_floats += [row_basis, part.floor, mesh.breaks, mesh.sites]
        own_floats.append(np.zeros(-sum(array.size for array in own_floats) % LANES))
        table += [n_ints, n_floats, len(mesh), size, len(ties), part.times.size]
        table += [n_unknowns, n_rows, n_saved]
        ints += own_ints
        floats += own_floats
        n_ints += sum(array.size for array in own_ints)
        n_floats += sum(array.size for array in own_floats)
        n_unknowns += size
        n_rows += part.times.size
        n_saved += _round_up((size + stride) * (stride + structure.active.size))
    n_work = max(_work_size(structure, part, stride, n_varied) for part in parts)
    header = [len(parts), n_unknowns, n_rows, n_saved + LANES, n_work, d, order, width, stride]
    header += [structure.n_theta, structure.n_row, structure.n_used, n_varied, structure.n_columns]
    header += [len(array) for array in shared]
    return (
        np.concatenate([header, table, *(array.ravel() for array in ints)]).astype(np.int64),
        np.concatenate([array.ravel() for array in floats]),
    )


@kernel
def take(cursor: Any, shape: Any) -> Any:
    """An array at `cursor`, and the cursor past it."""
    array = view(cursor, shape)
    return array, pointer(cursor, array.size)


@kernel
def read_form(plan: int, nodes: tuple[int, ...], ints: Any) -> Form:
    at = pointer(ints, _HEADER + _SUBJECT * ints[N_SUBJECTS])
    active, at = take(at, (ints[14],))
    jacobian, at = take(at, (ints[15], 2))
    curvature, at = take(at, (ints[16], 2))
    forcing, at = take(at, (ints[17], 2))
    mixed, at = take(at, (ints[18], 2))
    blocks, at = take(at, (ints[19], 2))
    series, at = take(at, (ints[20], 3 + ints[11] + ints[12]))
    function = record_at(plan, PLAN).pointwise if plan else 0
    return Form(
        plan, function, ints[5], nodes, ints[7], ints[8], ints[9], ints[10], ints[11], ints[12],
        active, jacobian, curvature, forcing, mixed, blocks, series,
    )  # fmt: skip


@kernel
def read_subject(ints: Any, floats: Any, index: int) -> Subject:
    d, order, n_columns, n_series = ints[5], ints[6], ints[13], ints[20]
    own = pointer(ints, _HEADER + _SUBJECT * index)
    intervals, size, n_ties, n_rows = own[2], own[3], own[4], own[5]
    blocks = (intervals + LANES - 1) // LANES
    at = pointer(ints, own[0])
    first, at = take(at, (blocks * LANES,))
    first_band, at = take(at, (blocks * LANES,))
    ties, at = take(at, (n_ties, 4))
    bounds, at = take(at, (n_series + 1,))
    row_first, at = take(at, (n_rows,))
    cursor = pointer(floats, own[1])
    basis, cursor = take(cursor, (blocks, order, order, LANES))
    slope, cursor = take(cursor, (blocks, order, order, LANES))
    weight, cursor = take(cursor, (blocks, order, d, LANES))
    columns, cursor = take(cursor, (blocks, order, n_columns, LANES))
    row_basis, cursor = take(cursor, (n_rows, order))
    floor, cursor = take(cursor, (size,))
    breaks, cursor = take(cursor, (intervals + 1,))
    sites, cursor = take(cursor, (size // d,))
    return Subject(
        size, own[6], own[7], own[8], first, first_band, ties, bounds, row_first,
        basis, slope, weight, columns, row_basis, floor, breaks, sites,
    )  # fmt: skip


@kernel
def read_saved(form: Form, subject: Subject, saved: Any) -> tuple[Floats, Floats]:
    """A subject's factor of the Hessian, and d2F/dtheta dc by slot."""
    padded = subject.size + form.stride
    factor, cursor = take(pointer(saved, subject.saved), (padded, form.stride))
    return factor, view(cursor, (form.active.size, padded))
