"""Warnings for data that would be read otherwise than a table of dose records means them."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from pmprofile._graph.builder import Source
from pmprofile._model.declared.forcing import Event
from pmprofile._model.declared.observations import Observations
from pmprofile._types import Ints
from pmprofile._warnings import warn


def warn_of_false_samples(events: Sequence[Event], observations: Sequence[Observations]) -> None:
    """Such tables often hold a zero in the rows that are no samples."""
    for (times, others), series in product((event._table for event in events), observations):
        whole = times.shape == series._values.shape and np.array_equal(times, series._times)
        if whole and (rows := np.flatnonzero(others & ~np.isnan(series._values))).size:
            warn(
                f"{series._where} has values in {rows.size} rows (the first is row {rows[0]}) that the dose "
                "table marks as no samples, by `AMT`, `EVID` or `MDV`. NONMEM leaves those out, but here "
                "they are fitted. Set them to NaN, or give the series only the rows that are samples."
            )


def warn_of_missed_doses(
    events: Sequence[Event], states: Mapping[str, Source],
    reading: Sequence[tuple[Observations, Ints, Ints]],
) -> None:  # fmt: skip
    """`reading` has a series, some of its rows, and the items of the state that those rows read."""
    for event in events:
        if not np.any(listed := event._listed_before_sample):
            continue
        changed = [item for name, *_ in event._changes for item in states[name].items]
        whose = [None] * listed.size if event._subject is None else event._subject
        for series, rows, read in reading:
            if series._after is not None or not (
                read.size and (event._restarts or np.isin(read, changed).any())
            ):
                continue
            doses = set(zip(np.asarray(whose)[listed], event._times[listed], strict=True))
            labels = None if event._subject is None else series._labels
            for row in rows:
                if (None if labels is None else labels[row], series._times[row]) in doses:
                    warn(
                        f"{series._where} has a row at time {series._times[row]:g} (row {row}), where the "
                        "dose table lists a sample after a dose. In NONMEM that sample sees the dose, but "
                        "here a row sees the state before it. For NONMEM's meaning give the series "
                        "`after_events=pmp.after_dose(table)`, with the same rows of it as of the table. "
                        "To keep the present meaning, give it `after_events=False`."
                    )
                    return
