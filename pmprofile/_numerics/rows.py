"""Sums over the data: the loss g, its gradient, and the pieces of a Gauss-Newton matrix.

A datum's g is a *law*, such as the normal density, of a few *arguments*, such as a mean and a scale.
Each series has generated code for its arguments and their derivatives, and shares that of its law.
All take (count, stops, states, theta, rows, arguments, out). The states are given by *stop*, which is
a distinct time of one subject.
"""

from functools import cache

import numpy as np

from pmprofile._native.kernels import (
    Address,
    Compiled,
    FloatPointer,
    Record,
    call,
    export_function,
    floats_at,
    ints_at,
    kernel,
    layout,
    location,
    pointer,
    record_at,
    release,
    resize,
)
from pmprofile._numerics.plan import PLAN, SERIES

#: An entry of a series' derivatives is (argument, one of these, item). SLOT is a position among the
#: columns of theta that vary, and comes with that column as a fourth number.
STATE, SLOT, COLUMN = range(3)
#: Rows are taken this many at a time, so that the scratch stays in the processor's cache.
BATCH = 128

SUMS = layout(
    # The subjects to sum over, the inputs, and scratch of `plan.row_work` floats, or 0.
    "first last states theta rows work "
    # Outputs, each of which may be 0: g by row, and the gradients of minus its sum, which are added to.
    "losses on_states on_theta on_rows "
    # By row and `width`: the arguments themselves, and cotangents to use in place of the law's.
    "width arguments seeds "
    # By row: -dg and the information in the arguments, and the arguments' derivatives in `n_directions`.
    # Those come from the slots' (by subject) and the states' (by stop). The states have theirs in only
    # `n_local` directions, which `local` lists by subject. Those in the row's items are `on_items`.
    "pulls information moves n_directions n_slots slot_slopes n_local local state_slopes on_items",
    "total",
)


@kernel
def _pull(
    plan: Record, sums: Record, series: Record, subject: int, first: int, count: int, a: FloatPointer,
    seed: FloatPointer,
) -> None:  # fmt: skip
    """Add the gradients that the cotangents `seed` of a batch's arguments give."""
    k, n_entries, entries = series.n_arguments, series.n_entries, ints_at(series.entries)
    stops, width, d = pointer(ints_at(plan.row_stops), first), k + n_entries, plan.d
    for e in range(n_entries):
        slope, own = pointer(a, k + e), pointer(seed, entries[4 * e])
        kind, item = entries[4 * e + 1], entries[4 * e + 2]
        if kind == STATE and sums.on_states:
            target = pointer(floats_at(sums.on_states), item)
            for i in range(count):
                target[stops[i] * d] += own[i * k] * slope[i * width]
        elif kind == SLOT and sums.on_theta:
            change = 0.0
            for i in range(count):
                change += own[i * k] * slope[i * width]
            floats_at(sums.on_theta)[subject * plan.n_theta + entries[4 * e + 3]] += change
        elif kind == COLUMN and sums.on_rows:
            for i in range(count):
                floats_at(sums.on_rows)[(first + i) * plan.n_row + item] += own[i * k] * slope[i * width]


@kernel
def _push(
    plan: Record, sums: Record, series: Record, subject: int, first: int, count: int, a: FloatPointer
) -> None:
    """Write the derivatives of a batch's arguments."""
    k, n_entries, n = series.n_arguments, series.n_entries, sums.n_directions
    entries = ints_at(series.entries)
    for i in range(count):
        row = first + i
        for e in range(n_entries):
            slope, kind, item = a[i * (k + n_entries) + k + e], entries[4 * e + 1], entries[4 * e + 2]
            at = row * sums.width + entries[4 * e]
            target = pointer(floats_at(sums.moves), at * n)
            if kind == COLUMN:
                floats_at(sums.on_items)[at * plan.n_row + item] = slope
            elif kind == SLOT:
                source = pointer(floats_at(sums.slot_slopes), (subject * sums.n_slots + item) * n)
                for j in range(n if slope else 0):
                    target[j] += slope * source[j]
            elif slope:
                stop = ints_at(plan.row_stops)[row]
                local = pointer(ints_at(sums.local), subject * sums.n_local)
                source = pointer(floats_at(sums.state_slopes), (stop * plan.d + item) * sums.n_local)
                for j in range(sums.n_local):
                    target[local[j]] += slope * source[j]


@kernel
def _store(
    target: Address, first: int, count: int, stride: int, values: FloatPointer, step: int, k: int
) -> None:
    for i in range(count if target else 0):
        for j in range(k):
            floats_at(target)[(first + i) * stride + j] = values[i * step + j]


@kernel
def _batch(
    plan: Record, sums: Record, series: Record, subject: int, first: int, count: int, work: FloatPointer
) -> None:
    k, width = series.n_arguments, series.n_arguments + series.n_entries
    stops, states = pointer(ints_at(plan.row_stops), first), floats_at(sums.states)
    theta = pointer(floats_at(sums.theta), subject * plan.n_theta)
    rows = pointer(floats_at(sums.rows), first * plan.n_row)
    a, plain, seed = work, pointer(work, BATCH * width), pointer(work, BATCH * (width + k))
    out = pointer(seed, BATCH * k)
    call(series.arguments, (count, stops, states, theta, rows, plain, a))
    _store(sums.arguments, first, count, sums.width, a, width, k)
    if sums.seeds:
        _store(
            location(seed),
            np.int64(0),
            count,
            k,
            pointer(floats_at(sums.seeds), first * sums.width),
            sums.width,
            k,
        )
    elif sums.on_states or sums.pulls:
        call(series.slope, (count, stops, states, theta, rows, plain, seed))
    if sums.losses:
        losses = pointer(floats_at(sums.losses), first)
        call(series.law, (count, stops, states, theta, rows, plain, losses))
        total = 0.0
        for i in range(count):
            total += losses[i]
        sums.total += total
    if sums.on_states:
        _pull(plan, sums, series, subject, first, count, a, seed)
    if sums.pulls:
        _store(sums.pulls, first, count, sums.width, seed, k, k)
    if sums.information:
        call(series.information, (count, stops, states, theta, rows, plain, out))
        for j in range(k):
            target = sums.information + 8 * j * sums.width
            _store(target, first, count, sums.width**2, pointer(out, j * k), k * k, k)
    if sums.moves:
        _push(plan, sums, series, subject, first, count, a)


def row_sums(plan_address: Address, sums_address: Address) -> None:
    """Do what a `SUMS` asks. `pulls` and the gradients are those of minus g, the log-likelihood."""
    plan, sums = record_at(plan_address, PLAN), record_at(sums_address, SUMS)
    work, bounds = sums.work if sums.work else resize(0, plan.row_work), ints_at(plan.row_bounds)
    for subject in range(sums.first, sums.last if work else 0):
        for index in range(plan.n_series):
            series = record_at(ints_at(plan.series)[index], SERIES)
            start, end = bounds[subject * plan.n_series + index], bounds[subject * plan.n_series + index + 1]
            while start < end:
                _batch(plan, sums, series, subject, start, min(BATCH, end - start), floats_at(work))
                start += BATCH
    if not sums.work:
        release(work)


def work_for(n_arguments: int, n_entries: int) -> int:
    return BATCH * (n_entries + 3 * n_arguments + n_arguments**2) + 1


@cache
def compiled_row_sums() -> Compiled:
    return export_function(row_sums, plain=True)
