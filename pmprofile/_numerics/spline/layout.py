"""The inner problem as two flat arrays, so that a new mesh is new data and compiles nothing.

`pack` writes them; `read_form` and `read_subject` give compiled code views of them. Unknowns are
ordered by basis function and then state, which makes the Hessian banded.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmprofile._native.kernels import (
    Address,
    FloatPointer,
    IntPointer,
    kernel,
    pointer,
    record_at,
    view,
)
from pmprofile._native.lanes import LANES
from pmprofile._numerics.plan import JOB, PLAN
from pmprofile._numerics.spline.mesh import JUMP, Mesh, gauss
from pmprofile._numerics.structure import Structure, to_lanes
from pmprofile._types import Floats, Ints

#: Positions, in the integer array, of the sizes that a caller allocates by.
N_SUBJECTS, N_UNKNOWNS, N_ROWS, N_SAVED, N_WORK = range(5)
#: The sizes in a `Form` follow, then the lengths of its arrays, and then `_SUBJECT` numbers for each subject.
_D, _ORDER, _WIDTH, _STRIDE, _N_THETA, _N_ROW, _N_USED, _N_VARIED, _N_COLUMNS = range(5, 14)
_N_ACTIVE, _N_JACOBIAN, _N_CURVATURE, _N_FORCING, _N_MIXED, _N_BLOCKS, _N_SERIES, _HEADER = range(14, 22)
_INTS_AT, _FLOATS_AT, _N_INTERVALS, _SIZE, _N_TIES, _N_DATA, _START, _ROW, _SAVED, _SUBJECT = range(10)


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

    plan: Address
    function: Address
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
    """An upper bound on what `assembly.carve` and `starts._march` take."""
    d, q, m = structure.n_states, part.mesh.order, structure.n_used
    patterns = (structure.jacobian, structure.curvature, structure.forcing, structure.mixed)
    per_node = 4 * d + 1 + sum(map(len, patterns))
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


def _series_table(structure: Structure, n_varied: int) -> Ints:
    """`Form.series`."""
    series = np.zeros((len(structure.series), 3 + structure.n_used + n_varied), dtype=np.int64)
    for row, own in zip(series, structure.series, strict=True):
        groups = own.states, own.slots, own.columns
        entries = np.concatenate([[group.size for group in groups], *groups])
        row[: entries.size] = entries
    return series


def _subject_arrays(part: Part, d: int, stride: int, slots: Ints) -> tuple[Ints, Floats]:
    """The arrays of a `Subject`, end to end. `slots` is by column of theta."""
    mesh = part.mesh
    first = mesh.first[np.minimum(np.arange(_round_up(len(mesh))), len(mesh) - 1)] * d
    row_first, row_basis = mesh.basis(part.times)
    weight = np.zeros((first.size, mesh.order, d))
    weight[: len(mesh)] = part.weights * (mesh.widths[:, None] * gauss(mesh.order)[1])[..., None]
    ints = [first, first * stride, np.c_[part.ties, slots[part.ties[:, 2]]], part.bounds, row_first * d]
    floats = [*map(to_lanes, (*mesh.node_basis, weight, part.columns))]
    floats += [row_basis, part.floor, mesh.breaks, mesh.sites]
    floats.append(np.zeros(-sum(array.size for array in floats) % LANES))
    return np.concatenate(ints, axis=None), np.concatenate(floats, axis=None)


def pack(structure: Structure, parts: Sequence[Part]) -> tuple[Ints, Floats]:
    d, order = structure.n_states, parts[0].mesh.order
    # Tying a coefficient to its left neighbour reaches one basis function further.
    width = d * (order + any((part.mesh.roughness == JUMP).any() for part in parts))
    stride = _round_up(width)
    n_varied = max([1, *(s.slots.size + s.columns.size for s in structure.series)])
    shared = [structure.active, structure.jacobian, structure.curvature, structure.forcing]
    shared += [structure.mixed, structure.blocks, _series_table(structure, n_varied)]
    slots = np.full(structure.n_theta + 1, -1)
    slots[structure.active] = np.arange(structure.active.size)

    ints, floats, table = list(shared), [], []
    n_ints = _HEADER + _SUBJECT * len(parts) + sum(array.size for array in shared)
    n_floats = n_unknowns = n_rows = n_saved = 0
    for part in parts:
        (own_ints, own_floats), size = _subject_arrays(part, d, stride, slots), part.mesh.size * d
        table += [n_ints, n_floats, len(part.mesh), size, len(part.ties), part.times.size]
        table += [n_unknowns, n_rows, n_saved]
        ints.append(own_ints)
        floats.append(own_floats)
        n_ints, n_floats = n_ints + own_ints.size, n_floats + own_floats.size
        n_unknowns, n_rows = n_unknowns + size, n_rows + part.times.size
        n_saved += _round_up((size + stride) * (stride + structure.active.size))
    n_work = max(_work_size(structure, part, stride, n_varied) for part in parts)
    header = [len(parts), n_unknowns, n_rows, n_saved + LANES, n_work, d, order, width, stride]
    header += [structure.n_theta, structure.n_row, structure.n_used, n_varied, structure.n_columns]
    header += [len(array) for array in shared]
    return np.concatenate([header, table, *ints], axis=None).astype(np.int64), np.concatenate(floats)


@kernel
def take(cursor: FloatPointer | IntPointer, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """An array of the cursor's kind of number at `cursor`, and the cursor past it."""
    array = view(cursor, shape)
    return array, pointer(cursor, array.size)


@kernel
def read_form(plan: Address, nodes: tuple[int, ...], ints: IntPointer) -> Form:
    at = pointer(ints, _HEADER + _SUBJECT * ints[N_SUBJECTS])
    active, at = take(at, (ints[_N_ACTIVE],))
    jacobian, at = take(at, (ints[_N_JACOBIAN], 2))
    curvature, at = take(at, (ints[_N_CURVATURE], 2))
    forcing, at = take(at, (ints[_N_FORCING], 2))
    mixed, at = take(at, (ints[_N_MIXED], 2))
    blocks, at = take(at, (ints[_N_BLOCKS], 2))
    series, at = take(at, (ints[_N_SERIES], 3 + ints[_N_USED] + ints[_N_VARIED]))
    function = record_at(plan, PLAN).pointwise if plan else 0
    return Form(
        plan, function, ints[_D], nodes, ints[_WIDTH], ints[_STRIDE], ints[_N_THETA], ints[_N_ROW],
        ints[_N_USED], ints[_N_VARIED], active, jacobian, curvature, forcing, mixed, blocks, series,
    )  # fmt: skip


@kernel
def read_subject(ints: IntPointer, floats: FloatPointer, index: int) -> Subject:
    d, order, n_columns, n_series = ints[_D], ints[_ORDER], ints[_N_COLUMNS], ints[_N_SERIES]
    own = pointer(ints, _HEADER + _SUBJECT * index)
    intervals, size, n_ties, n_rows = own[_N_INTERVALS], own[_SIZE], own[_N_TIES], own[_N_DATA]
    blocks = (intervals + LANES - 1) // LANES
    at = pointer(ints, own[_INTS_AT])
    first, at = take(at, (blocks * LANES,))
    first_band, at = take(at, (blocks * LANES,))
    ties, at = take(at, (n_ties, 4))
    bounds, at = take(at, (n_series + 1,))
    row_first, at = take(at, (n_rows,))
    cursor = pointer(floats, own[_FLOATS_AT])
    basis, cursor = take(cursor, (blocks, order, order, LANES))
    slope, cursor = take(cursor, (blocks, order, order, LANES))
    weight, cursor = take(cursor, (blocks, order, d, LANES))
    columns, cursor = take(cursor, (blocks, order, n_columns, LANES))
    row_basis, cursor = take(cursor, (n_rows, order))
    floor, cursor = take(cursor, (size,))
    breaks, cursor = take(cursor, (intervals + 1,))
    sites, cursor = take(cursor, (size // d,))
    return Subject(
        size, own[_START], own[_ROW], own[_SAVED], first, first_band, ties, bounds, row_first,
        basis, slope, weight, columns, row_basis, floor, breaks, sites,
    )  # fmt: skip


@kernel
def read_saved(form: Form, subject: Subject, saved: FloatPointer) -> tuple[Floats, Floats]:
    """A subject's factor of the Hessian, and d2F/dtheta dc by slot."""
    padded = subject.size + form.stride
    factor, cursor = take(pointer(saved, subject.saved), (padded, form.stride))
    return factor, view(cursor, (form.active.size, padded))
