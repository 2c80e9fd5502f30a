"""One Event's times and values, for each time that it happens to a subject."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.gradient import zero_grad
from pytensor.graph.basic import Constant

from pmprofile._graph.builder import Source
from pmprofile._graph.tracing import unknown
from pmprofile._model.declared.forcing import Event, is_symbolic
from pmprofile._model.problem.parameters import Parameters, Piece
from pmprofile._model.reading.columns import find_subjects, read_labels, read_numbers, refuse_rows
from pmprofile._model.reading.labels import Scaled, by_subject, names_subjects, subjects_in_index
from pmprofile._model.reading.schedule import Schedule, snapped
from pmprofile._types import Floats, Ints

_SCALAR = Source("x", 0)
#: The significant digits that a float32 holds.
_FLOAT32_DIGITS = 7


@dataclass(frozen=True, eq=False)
class Values:
    """A value for each occurrence of an event, and each item of a state: `vector[items]`."""

    vector: Any
    items: Ints

    @property
    def known(self) -> Floats | None:
        return (
            np.asarray(self.vector.data, float)[self.items[:, 0]]
            if isinstance(self.vector, Constant)
            else None
        )


class Occurrences:
    """Each time that one Event happens to one subject."""

    def __init__(self, event: Event, schedule: Schedule, parameters: Parameters, params: Mapping[str, Piece]):
        self.event, self.schedule, self.parameters, self.params = event, schedule, parameters, params
        moving, self.n_rows = event._moving, event._times.size
        if moving is not None:
            own = isinstance(moving, str) or parameters.for_each_subject(moving, 1, "Event") is not None
            size = 1 if own else parameters.guess(parameters.tensor(moving, "Event"), "Event").size
            self.n_rows = size if np.ndim(event._subject) == 0 else len(event._subject)
        labels = read_labels(event._subject, self.n_rows, "Event, `subject`")
        if labels is None:
            labels = subjects_in_index(event._given_times, schedule.subjects, "Event, `times`")
        self.rows, owners = np.arange(self.n_rows), find_subjects(labels, schedule.subjects, "Event")
        times = np.zeros(self.n_rows)
        if moving is None:
            times = snapped(schedule.clock.numbers(event._times, "Event"), schedule.starts)
            first = schedule.starts.max() if owners is None else schedule.starts[owners]
            refuse_rows(
                times < first, "Event", "a time before t0", "Give a `t0` at or before it.", event._times
            )
        if owners is None:
            owners, self.rows = np.divmod(np.arange(schedule.count * self.n_rows), max(self.n_rows, 1))
        self.owners, self.times = owners, times[self.rows]
        self.moving = None if moving is None else self._timing(moving, "Event, `times`")
        self.lag, self.duration = self._span(event._lag, "lag"), self._span(event._duration, "duration")
        self.periods = self._periods()
        self._refuse_early()

    def _refuse_early(self) -> None:
        """Data that put the event before t0. An estimated time there has the log density -inf."""
        parts, parameters = [own for own in (self.moving, self.lag) if own is not None], self.parameters
        if self.schedule.onset or any(parameters.unknowns(own.vector) for own in parts):
            return
        times = self.times + sum(parameters.guess(own.vector, "Event")[own.items[:, 0]] for own in parts)
        early = snapped(times, self.schedule.starts) < self.schedule.starts[self.owners]
        rows = np.isin(np.arange(self.n_rows), self.rows[early])
        refuse_rows(rows, "Event", "a time before t0", "Give a `t0` at or before it.")

    def values(self, value: Any, where: str, state: Source = _SCALAR) -> Values:
        parameters, index = self.parameters, None
        shape: tuple[int, ...]
        if isinstance(value, Scaled):
            tensor = parameters.scaled(value, self.params, self.rows, self.owners)
            shape = ()
            index = np.arange(self.rows.size)
        elif isinstance(value, str):
            if value not in self.params:
                raise unknown(value, "parameter", list(self.params), where)
            piece = self.params[value]
            shape = piece.source.shape
            tensor, index = piece.value, self.owners if piece.per_subject else None
        elif (tensor := parameters.for_each_subject(value, self.n_rows, where)) is not None:
            shape, index = parameters.guess(tensor, where).shape[1:], self.owners
        else:
            tensor = parameters.tensor(value, where)
            shape = parameters.guess(tensor, where).shape
            if len(shape) > len(state.shape):
                fits_subjects = is_symbolic(value) and shape[0] == self.schedule.count
                if shape[0] != self.n_rows and not fits_subjects:
                    raise ValueError(
                        f"{where} has length {shape[0]}, but there are {self.n_rows} times. Give one for "
                        "each time; for one for each subject, put it in `params` and give its name."
                    )
                shape, index = shape[1:], self.rows if shape[0] == self.n_rows else self.owners
        if shape not in ((), state.shape):
            raise ValueError(f"{where} has shape {shape}, but must have shape {state.shape}.")
        size = int(np.prod(shape))
        starts = np.zeros_like(self.rows) if index is None else index * size
        vector = parameters.folded(parameters.same_shape(tensor, where).ravel(), where)
        return Values(vector, starts[:, None] + np.arange(len(state.items)) % size)

    def _in_clock_units(self, value: Any, where: str) -> Any:
        if is_symbolic(value) or isinstance(value, str | Scaled | Mapping):
            return value
        column = pd.Series(np.ravel(value))
        if column.dtype.kind != "m":
            return value
        numbers = np.full(column.size, np.nan)
        numbers[column.notna()] = self.schedule.clock.numbers(column.dropna(), where)
        if isinstance(value, xr.DataArray):
            return value.copy(data=numbers.reshape(value.shape))
        if isinstance(value, pd.Series | pd.DataFrame):
            return pd.Series(numbers, value.index)
        return numbers.reshape(np.shape(value))

    def _timing(self, value: Any, where: str) -> Values:
        """Data in float32 become the decimals that they stand for, which the samples' times are too."""
        values = self.values(self._in_clock_units(value, where), where)
        if values.vector.dtype != "float32" or self.parameters.unknowns(values.vector):
            return values
        given = values.vector.astype("float64")
        unit = 10 ** (_FLOAT32_DIGITS - pt.ceil(pt.log10(abs(given) + 1e-30)))
        return Values(given + zero_grad(pt.round(given * unit) / unit - given), values.items)

    def _span(self, value: Any, name: str) -> Values:
        where = f"Event, `{name}`"
        values = self._timing(value, where)
        if values.known is not None:
            negative = np.isin(np.arange(self.n_rows), self.rows[values.known < 0])
            refuse_rows(negative, where, "a negative value", "Give 0 or more.")
        return values

    def _periods(self) -> Floats:
        if self.event._steady is None:
            return np.zeros(self.rows.size)
        where = "Event, `steady`"
        given, labelled = self._in_clock_units(self.event._steady, where), None
        if names_subjects(given, self.schedule.subjects, self.n_rows, where):
            given, labelled = by_subject(given, self.schedule.subjects, where)
        periods = read_numbers(given, where)
        if not labelled and periods.size not in (1, self.n_rows):
            raise ValueError(f"{where} has length {periods.size}, but there are {self.n_rows} times.")
        refuse_rows(
            periods <= 0, where, "a period that is not positive", "Use NaN for an ordinary dose.", periods
        )
        periods = np.nan_to_num(periods)
        return periods[self.owners] if labelled else np.broadcast_to(periods, self.n_rows)[self.rows]

    def columns(self, values: Values, chosen: Any) -> Ints:
        """Columns of theta that hold the chosen occurrences' values. A subject has each value once."""
        items = values.items[chosen]
        if not items.size:
            return items
        pairs = np.c_[np.repeat(self.owners[chosen], items.shape[1]), items.ravel()]
        pairs, index = np.unique(pairs, axis=0, return_inverse=True)
        places = np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0])
        table = np.full((self.schedule.count, places.max() + 1), pairs[0, 1])
        table[pairs[:, 0], places] = pairs[:, 1]
        piece = self.parameters.add(
            self.parameters.folded(values.vector[table], "Event"), "Event", per_subject=True
        )
        return piece.source.start + places[index].reshape(items.shape)
