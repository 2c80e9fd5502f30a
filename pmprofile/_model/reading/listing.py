"""Warnings for data that would be read otherwise than a table of dose records means them."""

from collections.abc import Mapping, Sequence

import numpy as np

from pmprofile._graph.terms.builder import Source
from pmprofile._model.declared.forcing import Event
from pmprofile._model.declared.observations import Observations
from pmprofile._types import Flags, Ints
from pmprofile._warnings import warn


def warn_of_false_samples(events: Sequence[Event], observations: Sequence[Observations]) -> None:
    """Such tables often hold a zero in the rows that are no samples."""
    tables = {id(own.table_times): own for event in events if (own := event._listing)}
    for table in tables.values():
        for series in observations:
            whole = series._has_data and np.array_equal(table.table_times, series._times)
            if whole and (rows := np.flatnonzero(table.no_sample & ~np.isnan(series._values))).size:
                warn(
                    f"{series._where} has values in {rows.size} rows (the first is row {rows[0]}) that the "
                    "dose table marks as no samples, by `AMT`, `EVID` or `MDV`. NONMEM leaves those out, but "
                    "here they are fitted. Set them to NaN, or give the series only the rows of samples."
                )


def _at_doses(event: Event, chosen: Flags, series: Observations, rows: Ints) -> Ints:
    """Those of a series' rows that are at the time of a chosen row of the event, and are its subject's."""
    if event._subject is None or series._labels is None:
        return rows[np.isin(series._times[rows], event._times[chosen])]
    doses = set(zip(np.asarray(event._subject)[chosen], event._times[chosen], strict=True))
    return rows[[(series._labels[row], series._times[row]) in doses for row in rows]]


def _changed(event: Event, states: Mapping[str, Source]) -> list[int]:
    """The items of the state that an event changes at once."""
    names = states if event._restarts or event._steady is not None else [own.state for own in event._changes]
    return [item for name in names for item in states[name].items]


def warn_of_missed_doses(
    events: Sequence[Event], states: Mapping[str, Source],
    reading: Sequence[tuple[Observations, Ints, Ints]],
) -> None:  # fmt: skip
    """`reading` has a series, some of its rows, and the items of the state that those rows read."""
    for event in events:
        if event._listing is None or not event._listing.before_sample.any():
            continue
        for series, rows, read in reading:
            if series._after is not None or not np.isin(read, _changed(event, states)).any():
                continue
            if (missed := _at_doses(event, event._listing.before_sample, series, rows)).size:
                warn(
                    f"{series._where} has a row at time {series._times[missed[0]]:g} (row {missed[0]}), "
                    "where the dose table lists a sample after a dose. In NONMEM that sample sees the dose, "
                    "but here a row sees the state before it. For NONMEM's meaning give the series "
                    "`after_events=pmp.after_dose(table)`, with the same rows of it as of the table. "
                    "To keep the present meaning, give it `after_events=False`."
                )
                return
