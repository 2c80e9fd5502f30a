"""One Event's times and values, for each time that it happens to a subject."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import zero_grad
from pytensor.graph.basic import Constant

from pmprofile._graph.terms.builder import Source
from pmprofile._graph.tracing import is_constant, unknown
from pmprofile._model.declared.forcing import Event, Scaled, is_symbolic
from pmprofile._model.problem.parameters import Parameters, Piece, joined
from pmprofile._model.reading.columns import find_subjects, read_labels, read_numbers, refuse_rows, shape_of
from pmprofile._model.reading.labels import by_subject, names_subjects, subjects_in_index
from pmprofile._model.reading.schedule import Schedule, moment, snapped
from pmprofile._types import Flags, Floats, Ints, Tensor, Value

_SCALAR = Source("x", 0)
#: The significant digits that a float32 holds, and a number that stands in for zero under a logarithm.
_FLOAT32_DIGITS, _TINY = 7, 1e-30
#: A lagged dose from a table of records is this many moments early, so that it precedes a sample at its time.
_EARLY = 5


@dataclass(frozen=True, eq=False)
class Values:
    """A value for each occurrence of an event, and each item of a state: `vector[items]`."""

    vector: Tensor
    items: Ints
    size: int  # of the vector
    estimated: bool

    @cached_property
    def known(self) -> Floats | None:
        return (
            np.asarray(self.vector.data, float)[self.items[:, 0]]
            if isinstance(self.vector, Constant)
            else None
        )

    @staticmethod
    def joined(parts: Sequence["Values"], known: bool) -> Tensor:
        """All their vectors as one. With `known`, those that are estimated are zero."""
        return joined(
            [pt.constant(np.zeros(own.size)) if known and own.estimated else own.vector for own in parts]
        )


class Occurrences:
    """Each time that one Event happens to one subject: its row in the Event, its subject and its timing."""

    def __init__(self, event: Event, schedule: Schedule, parameters: Parameters, params: Mapping[str, Piece]):
        self.event, self.schedule, self.parameters, self.params = event, schedule, parameters, params
        self.n_rows = self._count_rows()
        labels = read_labels(event._subject, self.n_rows, "Event, `subject`")
        if labels is None:
            labels = subjects_in_index(event._given_times, schedule.subjects, "Event, `times`")
        self.rows, owners = np.arange(self.n_rows), find_subjects(labels, schedule.subjects, "Event")
        if owners is None:
            owners, self.rows = np.divmod(np.arange(schedule.count * self.n_rows), max(self.n_rows, 1))
        self.owners, self.times, self.moving = owners, np.zeros(owners.size), None
        if event._moving is None:
            self.times = snapped(schedule.clock.numbers(event._times, "Event"), schedule.starts)[self.rows]
        else:
            self.moving = self._timing(event._moving, "Event, `times`")
        self.lag, self.duration = self._span(event._lag, "lag"), self._span(event._duration, "duration")
        self.periods, self.superposed = self._periods(), np.zeros(owners.size)
        self._refuse_early()
        if (listing := event._listing) is not None:
            self.superposed = listing.superposed[self.rows]
            self.times = self.times + listing.delays[self.rows] * moment(self.times, schedule.span)
            self.lag = self.lag if schedule.all_before else self._lag_before_samples()

    def _count_rows(self) -> int:
        event, parameters = self.event, self.parameters
        if event._moving is None:
            return event._times.size
        if shape := shape_of(event._subject):
            return shape[0]
        if (
            isinstance(event._moving, str)
            or parameters.for_each_subject(event._moving, 1, "Event") is not None
        ):
            return 1
        return parameters.guess(parameters.tensor(event._moving, "Event"), "Event").size

    def _refuse(self, bad: Flags, where: str, problem: str, remedy: str, values: Value | None = None) -> None:
        """`refuse_rows`, for occurrences."""
        refuse_rows(np.bincount(self.rows, bad, self.n_rows) > 0, where, problem, remedy, values)

    def _refuse_early(self) -> None:
        """Times and data that put the event before t0. An estimated time there has the log density -inf."""
        starts, fault = self.schedule.starts, ("Event", "a time before t0", "Give a `t0` at or before it.")
        if self.moving is None:
            self._refuse(self.times < starts[self.owners], *fault, self.event._times)
        parts = [own for own in (self.moving, self.lag) if own is not None]
        if not (self.schedule.onset or any(own.estimated for own in parts)):
            times = self.times + sum(
                self.parameters.guess(own.vector, "Event")[own.items[:, 0]] for own in parts
            )
            self._refuse(snapped(times, starts) < starts[self.owners], *fault)

    def arrivals(self) -> Floats:
        """The times with a known lag added."""
        if self.lag.known is None or not self.lag.known.any():
            return self.times
        return snapped(self.times + self.lag.known, np.concatenate(self.schedule.times))

    def _lag_before_samples(self) -> Values:
        """In NONMEM a sample sees a lagged dose that arrives at its time, so that lag is cut short."""
        schedule, lag = self.schedule, self.lag.known
        at_once = np.ones(self.rows.size, bool) if self.duration.known is None else self.duration.known == 0
        if lag is None:
            lag = self.lag.vector[self.lag.items[:, 0]]
            guess = self.parameters.guess(lag, "Event")
            early = _EARLY * moment(np.abs(self.times) + np.abs(guess), schedule.span) * at_once
            vector = pt.switch(lag > early, lag - early, lag)
        else:
            samples = np.concatenate(schedule.owners) + 1j * np.concatenate(schedule.times).clip(
                max=np.finfo(float).max
            )
            meets = at_once & (lag > 0) & np.isin(self.owners + 1j * self.arrivals(), samples)
            if not meets.any():
                return self.lag
            vector = pt.constant(lag - _EARLY * moment(np.abs(self.times) + lag, schedule.span) * meets)
        return replace(self.lag, vector=vector, items=np.arange(self.rows.size)[:, None], size=self.rows.size)

    def _indexed(self, value: Value | Scaled, where: str, ndim: int) -> tuple[Tensor, Ints | None]:
        """The value as a tensor, and each occurrence's place on its first axis, unless they all share it."""
        parameters = self.parameters
        if isinstance(value, Scaled):
            return parameters.scaled(value, self.params, self.rows, self.owners), np.arange(self.rows.size)
        if isinstance(value, str):
            if value not in self.params:
                raise unknown(value, "parameter", list(self.params), where)
            return self.params[value].value, self.owners if self.params[value].per_subject else None
        if (tensor := parameters.for_each_subject(value, self.n_rows, where)) is not None:
            return tensor, self.owners
        tensor = parameters.tensor(value, where)
        if tensor.ndim <= ndim:
            return tensor, None
        if (length := len(parameters.guess(tensor, where))) == self.n_rows:
            return tensor, self.rows
        if is_symbolic(value) and length == self.schedule.count:
            return tensor, self.owners
        raise ValueError(
            f"{where} has length {length}, but there are {self.n_rows} times. Give one for "
            "each time; for one for each subject, put it in `params` and give its name."
        )

    def values(self, value: Value | Scaled, where: str, state: Source = _SCALAR) -> Values:
        parameters = self.parameters
        tensor, index = self._indexed(value, where, len(state.shape))
        guess = parameters.guess(tensor, where)
        if (shape := guess.shape[index is not None :]) not in ((), state.shape):
            raise ValueError(f"{where} has shape {shape}, but must have shape {state.shape}.")
        size = int(np.prod(shape))
        items = (np.zeros_like(self.rows) if index is None else index * size)[:, None] + np.arange(
            len(state.items)
        ) % size
        if is_constant(tensor):
            return Values(pt.constant(guess.ravel()), items, guess.size, False)
        vector = parameters.same_shape(tensor, where, guess.shape).ravel()
        return Values(vector, items, guess.size, bool(parameters.unknowns(tensor)))

    def _in_clock_units(self, value: Value | Scaled, where: str) -> Value | Scaled:
        if is_symbolic(value) or isinstance(value, str | Scaled | float | int):
            return value
        return self.schedule.clock.lengths(value, where)

    def _timing(self, value: Value | Scaled, where: str) -> Values:
        """Data in float32 become the decimals that they stand for, which the samples' times are too."""
        values = self.values(self._in_clock_units(value, where), where)
        if values.vector.dtype != "float32" or values.estimated:
            return values
        given = values.vector.astype("float64")
        unit = 10 ** (_FLOAT32_DIGITS - pt.ceil(pt.log10(abs(given) + _TINY)))
        return replace(values, vector=given + zero_grad(pt.round(given * unit) / unit - given))

    def _span(self, value: Value | Scaled, name: str) -> Values:
        where = f"Event, `{name}`"
        values = self._timing(value, where)
        if values.known is not None:
            self._refuse(values.known < 0, where, "a negative value", "Give 0 or more.")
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

    def columns(self, values: Values, chosen: Flags) -> Ints:
        """Columns of theta that hold the chosen occurrences' values. A subject has each value once."""
        items = values.items[chosen]
        if not items.size:
            return items
        pairs, index = np.unique(self.owners[chosen, None] * values.size + items, return_inverse=True)
        owners, own = np.divmod(pairs, values.size)
        places = np.arange(pairs.size) - np.searchsorted(owners, owners)
        table = np.full((self.schedule.count, places.max() + 1), own[0])
        table[owners, places] = own
        vector = values.vector
        taken = pt.constant(vector.data[table]) if isinstance(vector, Constant) else vector[table]
        if values.estimated and pairs.size < table.size:
            # A spare column must not hold another subject's random effect.
            used = np.arange(table.shape[1]) < np.bincount(owners, minlength=len(table))[:, None]
            taken = pt.where(used, taken, self.parameters.guess(vector, "Event")[own[0]])
        return self.parameters.add(taken, "Event", per_subject=True).source.start + places[index].reshape(
            items.shape
        )
