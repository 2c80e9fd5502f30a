"""Turning events into columns of theta and each subject's list of jumps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmprofile._graph.program import Source
from pmprofile._graph.tracing import unknown
from pmprofile._model.columns import find_subjects, refuse_rows
from pmprofile._model.forcing import Event
from pmprofile._model.parameters import Parameters, Piece
from pmprofile._model.schedule import Schedule, snapped
from pmprofile._numerics.native import Floats, Ints


def _amounts(
    value: Any, where: str, rows: Ints, owners: Ints, n_rows: int, state: Source,
    parameters: Parameters, params: Mapping[str, Piece],
) -> tuple[Any, Ints]:  # fmt: skip
    """A vector, and the item of it that each occurrence adds to each component of the state."""
    if isinstance(value, str):
        if value not in params:
            raise unknown(value, "parameter", list(params), where)
        piece = params[value]
        tensor, shape = piece.value, piece.source.shape
        index = owners if piece.per_subject else None
    elif (tensor := parameters.for_each_subject(value, n_rows, where)) is not None:
        shape, index = parameters.guess(tensor, where).shape[1:], owners
    else:
        tensor = parameters.tensor(value, where)
        shape, index = parameters.guess(tensor, where).shape, None
        if len(shape) > len(state.shape):
            if shape[0] != n_rows:
                raise ValueError(
                    f"{where} has length {shape[0]}, but there are {n_rows} times. Give one for each "
                    "time; for one for each subject, put it in `params` and give its name."
                )
            shape, index = shape[1:], rows
    if shape not in ((), state.shape):
        raise ValueError(f"{where} has shape {shape}, but the state has shape {state.shape}.")
    size = int(np.prod(shape))
    starts = np.zeros_like(rows) if index is None else index * size
    return tensor.ravel(), starts[:, None] + np.arange(len(state.items)) % size


def add_events(
    events: Sequence[Event], schedule: Schedule, parameters: Parameters,
    states: Mapping[str, Source], params: Mapping[str, Piece],
) -> list[tuple[Floats, Ints]]:  # fmt: skip
    """For each subject, the times and rows (state, keeps, column) of `integrate.Timeline`."""
    vectors: list[Any] = []
    offset = 0
    # By (subject, time, state): the items of `vectors` to sum.
    sums: dict[tuple[int, float, int], list[int]] = {}
    resets, estimated = set(), set()
    for event in events:
        times = snapped(schedule.clock.numbers(event._times, "Event"), schedule.starts)
        rows, owners = np.arange(times.size), find_subjects(event._labels, schedule.subjects, "Event")
        first = schedule.starts.max() if owners is None else schedule.starts[owners]
        refuse_rows(times < first, "Event", "a time before t0", "Give a `t0` at or before it.", event._times)
        if owners is None:
            owners, rows = np.divmod(np.arange(schedule.count * times.size), times.size)
        for name, value, keeps in event._changes:
            if name not in states:
                raise unknown(name, "state", list(states), "Event")
            where = f"The event's value for {name!r}"
            vector, items = _amounts(value, where, rows, owners, times.size, states[name], parameters, params)
            varies = bool(parameters.unknowns(vector))
            for (occurrence, component), item in np.ndenumerate(items):
                key = (
                    int(owners[occurrence]),
                    float(times[rows[occurrence]]),
                    states[name].start + component,
                )
                sums.setdefault(key, []).append(offset + int(item))
                if not keeps and key in resets:
                    raise ValueError(f"Events reset {name!r} twice at time {key[1]:g}. Keep one of them.")
                if not keeps:
                    resets.add(key)
                if varies:
                    estimated.add(key)
            vectors.append(vector)
            offset += parameters.guess(vector, where).size

    jumps: list[list[tuple[float, int, bool, int]]] = [[] for _ in range(schedule.count)]
    # Known amounts get columns of their own, which need no derivatives.
    for varies, keys in ((True, sorted(estimated)), (False, sorted(sums.keys() - estimated))):
        used, places = np.zeros(schedule.count, np.int64), []
        for key in keys:
            subject, time, state = key
            jumps[subject].append((time, state, key not in resets, parameters.size + used[subject]))
            places += [(subject, used[subject], item) for item in sums[key]]
            used[subject] += 1
        if places:
            subjects, columns, items = np.array(places).T
            shape = (schedule.count, int(used.max()))
            table = pt.zeros(shape)[subjects, columns].inc(pt.concatenate(vectors)[items])
            parameters.add(
                pt.specify_shape(table, shape), "An event's value", per_subject=True, varies=varies
            )
    tables = [np.array(own, dtype=float).reshape(-1, 4) for own in jumps]
    return [(table[:, 0], table[:, 1:].astype(np.int64)) for table in tables]
