"""All that happens to each subject, in the march's form and in the spline's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmprofile._graph.generated.dynamics import Cells, Dynamics
from pmprofile._model.problem.forcing.inputs import corner_rows
from pmprofile._model.reading.events import EventTable, by_owner
from pmprofile._model.reading.inputs import Table
from pmprofile._model.reading.schedule import Schedule, snapped
from pmprofile._numerics import plan
from pmprofile._numerics.spline.mesh import BEND, JUMP, KINK
from pmprofile._types import Flags, Floats, Ints

#: When a subject with an estimated t0 settles: before any datum.
_LONG_AGO = -1e100
_CELL_FIELDS = [plan.TIME_AT, plan.LAG_AT, plan.DURATION_AT, plan.AMOUNT_AT, plan.NEXT_AT]


@dataclass(frozen=True, eq=False)
class Timeline:
    """What the spline must know of one subject. The inputs are linear between `special` times.

    A row (state, keeps, column) of `jumps` sets the state to `keeps * state + theta[column]`.
    """

    special: Floats
    roughness: Ints
    tables: Sequence[Table]
    jump_times: Floats
    jumps: Ints

    def columns(self, times: Floats) -> Floats:
        """The time and the inputs."""
        return np.stack([times, *(table(times) for table in self.tables)], axis=-1)


def timelines(events: EventTable, inputs: Sequence[Sequence[Table]], kinks: Floats) -> list[Timeline]:
    result, infusions = [], by_owner(events.infusions[:, 1:3], events.infusions[:, 0], len(events.jumps))
    for subject, (times, jumps) in enumerate(events.jumps):
        tables = [own[subject] for own in inputs]
        groups = [(times, JUMP), (kinks, KINK), (infusions[subject].ravel(), KINK)]
        groups += [(table.corners, KINK if table.step else BEND) for table in tables]
        special = np.concatenate([own for own, _ in groups])
        special = snapped(special, times) if times.size else special
        roughness = np.concatenate([np.full(own.size, kind) for own, kind in groups])
        result.append(Timeline(special, roughness, tables, times, jumps))
    return result


@dataclass(frozen=True, eq=False)
class Beginning:
    """How the subjects start. Cells are positions among the march's values."""

    initial: int  # the first column of the initial values
    onset: int  # the column of an estimated t0, or -1
    settling: Flags  # by subject
    swaps: Ints  # pairs of cells to exchange while it settles; -1 is a cell that holds zero
    clock_runs: bool = False  # whether the time runs from 0 meanwhile


def march_fields(
    events: EventTable, inputs: Sequence[Sequence[Table]], beginning: Beginning, kinks: Floats,
    schedule: Schedule, cells: Cells, dynamics: Dynamics, d: int,
) -> dict[str, int | np.ndarray]:  # fmt: skip
    """The fields of a `PLAN` for the events, and the layout of the march's vector."""
    offset, everyone, rows = d + 1, np.arange(schedule.count), events.rows.copy()
    flowing = rows[:, plan.FLOW] >= 0
    rows[flowing, plan.FLOW] = offset + cells.flows + np.searchsorted(cells.infused, rows[flowing, plan.FLOW])
    starts = plan.blank_events(schedule.count)
    starts[:, plan.KIND], starts[:, plan.TIME_AT] = plan.START, beginning.onset
    starts[:, plan.TIME] = schedule.starts if beginning.onset < 0 else 0
    settles = starts[beginning.settling]
    settles[:, plan.KIND], settles[:, plan.AMOUNT] = plan.SETTLE, beginning.clock_runs
    if beginning.onset >= 0:  # the data before the onset see the rest state too
        settles[:, plan.TIME], settles[:, plan.TIME_AT] = _LONG_AGO, -1
    steady = events.steady_times()
    corners = [
        corner_rows(table, offset + cells.of_input(i), times)
        for i, own in enumerate(inputs)
        for table, times in zip(own, steady, strict=True)
    ]
    pauses = plan.blank_events(kinks.size)
    pauses[:, plan.KIND], pauses[:, plan.TIME] = plan.PAUSE, kinks
    corners += [pauses] * schedule.count
    whose = np.repeat(np.tile(everyone, len(inputs) + 1), [len(own) for own in corners]).astype(np.int64)
    owners = np.r_[everyone[beginning.settling], everyone, events.owners, whose]
    rows = np.vstack([settles, starts, rows, *corners])
    rows[:, _CELL_FIELDS] += offset * (rows[:, _CELL_FIELDS] >= 0)
    order = np.lexsort((rows[:, plan.KIND], rows[:, plan.TIME], owners))
    fields = dynamics.fields
    home = offset + cells.modes + fields["n_switches"] + fields["n_triggers"]
    goes_home = np.isin(rows[:, plan.KIND], (plan.STEADY, plan.RESTART)).any()
    # After the initial values there is room for the states and flows to which a steady dose is added.
    superposes = rows[rows[:, plan.KIND] == plan.STEADY, plan.NEXT].any()
    spare = home + d * goes_home + (d + len(cells.infused)) * superposes
    size = spare + max(2 * d, fields["rule_targets"].size) + len(beginning.swaps)
    swaps = np.where(
        beginning.swaps < 0, size - 1 - np.arange(len(beginning.swaps))[:, None], beginning.swaps + offset
    )
    return {
        "d": d,
        "n_theta": cells.n_theta,
        "size": size,
        "initial_at": offset + beginning.initial,
        "flows_at": offset + cells.flows,
        "n_flows": len(cells.infused),
        "modes_at": offset + cells.modes,
        "home_at": home * goes_home,
        "spare_at": spare,
        "n_swaps": len(swaps),
        "swaps": swaps.astype(np.int64),
        "events": rows[order],
        "event_bounds": np.searchsorted(owners[order], np.arange(schedule.count + 1)),
        "spans": schedule.ends - schedule.starts,
        "n_subjects": schedule.count,
    }


def dose_times(fields: Mapping[str, Any], subject: int, theta: Floats) -> Floats:
    """When a subject is given its doses, before any lag. `fields` are the `march_fields`."""
    rows = fields["events"][slice(*fields["event_bounds"][subject : subject + 2])]
    rows = rows[rows[:, plan.KIND] == plan.ADD]
    cells = np.maximum(rows[:, plan.TIME_AT].astype(int) - fields["d"] - 1, -1)
    return np.unique(rows[:, plan.TIME] + np.r_[theta, 0.0][cells])
