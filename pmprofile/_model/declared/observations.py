"""What was observed: a series with a distribution, or with a general loss."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pmprofile._graph.operators import symbolic
from pmprofile._model.reading.columns import (
    Times,
    data_among,
    only_column,
    read_complete,
    read_labels,
    read_numbers,
    read_times,
    refuse_rows,
    same_length,
)
from pmprofile._model.reading.labels import Coords, by_row
from pmprofile._model.reading.tables import Dims, Grid, is_table
from pmprofile._types import Column, Flags, Ints, Tensor, Value

#: A distribution's argument: a state's name, a function (t, x, p), or a number or variable.
type Argument = str | Callable[..., Tensor] | Value | None


@dataclass(frozen=True, eq=False)
class Listed:
    """Some rows as the user listed them: their index, their times, and the label of each one's item."""

    index: pd.Index
    times: Times
    items: np.ndarray


class Observations:
    """Data with their times, one row for each datum. Rows whose value is missing are left out."""

    def __init__(
        self, name: str, times: Column, observed: Value | None, subject: Column | None, dims: Dims = None,
        after_events: Column | None = None, params: Mapping[str, Value] | None = None,
        item: Column | None = None,
    ) -> None:  # fmt: skip
        if not isinstance(name, str):
            raise TypeError(f"A series needs a name as its first argument, not {name!r}.")
        self.name = name
        self._where = where = f"Series {name!r}"
        times, observed = by_row(times, subject, where), by_row(observed, subject, where)
        indexes = (own.index for own in (observed, times) if isinstance(own, pd.Series | pd.DataFrame))
        self._times = read_times(times, f"{where}, `times`", infinite=True)
        count = self._times.size
        self._index = next((own for own in indexes if len(own) == count), pd.RangeIndex(count))
        self._labels = read_labels(subject, count, f"{where}, `subject`")
        self._only_subject = subject if np.isscalar(subject) else None
        self._symbolic_values = observed if isinstance(observed, Variable) else None
        self._symbolic_times = times if isinstance(times, Variable) else None
        #: The data that were read once, and that `pm.set_data` must not change.
        self._read_once = data_among(where, subject=subject, after_events=after_events, item=item)
        self._after = (
            None
            if after_events is None
            else read_complete(after_events, count, f"{where}, `after_events`") != 0
        )
        self._always_before = after_events is False
        self._items = None if item is None else _read_items(item, count, f"{where}, `item`")
        self._params = self._by_row(params or {}, subject)
        self._has_data = observed is not None or not isinstance(self, Observed)
        self._read_values(observed if self._has_data else np.ones(count), dims)

    def _by_row(self, values: Mapping[str, Argument], subject: Column | None) -> dict[str, Argument]:
        if not isinstance(values, Mapping):
            raise TypeError(f"{self._where}: `params` must be a dict whose keys are names.")
        return {k: only_column(by_row(v, subject, f"{self._where}, `{k}`")) for k, v in values.items()}

    def _read_values(self, observed: Value, dims: Dims) -> None:
        self._table: Grid | None = None
        self._dim, self._given, where = None, (observed, dims), f"{self._where}, `observed`"
        if isinstance(self, Observed) and is_table(observed):
            self._read_table({})
        else:
            self._values, self._dim = read_numbers(observed, where), single_dim(dims, self._where)
            same_length(where, self._times.size, self._values.size)
        self._kept = np.flatnonzero(~np.isnan(self._values))
        if not self._kept.size:
            raise ValueError(f"{self._where} has no values: it is empty or all are missing. Leave it out.")

    @property
    def _sees_events(self) -> Flags:
        """For each row that is kept, whether it sees the events at its time."""
        return np.zeros(self._kept.size, bool) if self._after is None else self._after[self._kept]

    @property
    def _kept_items(self) -> Ints:
        return np.zeros(self._kept.size, np.int64) if self._items is None else self._items[self._kept]

    def _listed(self, rows: Ints) -> Listed:
        items = np.zeros(rows.size, np.int64) if self._items is None else self._items[rows]
        labels = self._table.labels if self._table else None
        index = self._index[rows // (self._table.shape[1] if self._table else 1)]
        return Listed(index, self._times[rows], np.array(labels)[items] if labels else items)

    def _read_table(self, coords: Coords) -> None:
        """Make a row of each cell, with the columns in the order of their coordinate."""
        where, first = f"{self._where}, `observed`", self._table is None
        self._table = Grid.of(*self._given, coords, where)
        n, m = self._table.shape
        self._values = self._table.cells(self._given[0], where)
        self._kept = np.flatnonzero(~np.isnan(self._values))
        if first:
            if self._items is not None:
                raise ValueError(f"{self._where} has a column for each item, so leave `item` out.")
            same_length(where, self._times.size, n)
            self._times, self._items = self._times.repeat(m), np.tile(np.arange(m), n)
            self._labels, self._after = (
                own if own is None else own.repeat(m) for own in (self._labels, self._after)
            )

    def _in_model(self, coords: Coords) -> "Observations":
        """The series with a table's columns matched to the model's labels."""
        if self._table is None:
            return self
        own = copy.copy(self)
        own._read_table(coords)
        return own


def _read_items(values: Column, count: int, where: str) -> Ints:
    items = read_complete(values, count, where)
    refuse_rows(
        (items < 0) | (items % 1 > 0), where, "a value that is no index", "Count the items from 0.", items
    )
    return items.astype(np.int64)


def single_dim(dims: Dims, where: str) -> str | None:
    if isinstance(dims, tuple | list) and len(dims) == 1:
        dims = dims[0]
    if dims is not None and not isinstance(dims, str):
        raise ValueError(f"{where}: `dims` must name one dimension, not {dims!r}.")
    return dims


class Observed(Observations):
    """A series with a distribution. It becomes an observed variable of the model.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    distribution : type or callable
        A univariate PyMC distribution such as ``pm.Normal``, or a function of the `arguments`
        that returns one made with ``.dist``.
    times : array-like
        Numbers, dates or durations, in any order and with repeats. ``np.inf`` is the steady state.
    observed : array-like, pm.Data or None
        None makes a series with no data, to simulate. NaN, ``pd.NA`` and masked values are left out.
        For a vector state or mean, a table with a column for each item.
    subject : array-like, optional
        Each row's label on the ODE's `dims`.
    dims : str, optional
        The model dimension of the rows. The default is ``f"{name}_row"``, which is also used if
        rows are left out; its coordinate tells which were kept. For a table, the dimension of its
        columns, which are matched to it by label, or the dimensions of its rows and columns.
    after_events : bool or array-like of bool, optional
        Whether a row at the time of an event sees the state after it. By default it sees that before.
    params : dict, optional
        Numbers or model variables with a value for each row, which this series' functions read from `p`.
    item : array-like of int, optional
        For a vector state or mean in a long table: the item that each row observes.
    **arguments
        The distribution's arguments. Each is a state's name, a function ``(t, x, p)`` written for
        one time, or a number or model variable with one value or one for each row.
    """

    def __init__(
        self,
        name: str,
        distribution: Callable[..., Tensor],
        *,
        times: Column,
        observed: Value | None,
        subject: Column | None = None,
        dims: str | tuple[str, str] | None = None,
        after_events: Column | None = None,
        params: Mapping[str, Value] | None = None,
        item: Column | None = None,
        **arguments: Argument,
    ) -> None:
        # A user's own function may have arguments with the names of these options.
        options: dict[str, Any] = {"after_events": after_events, "params": params, "item": item}
        if inspect.isfunction(distribution):
            taken = options.keys() & inspect.signature(distribution).parameters.keys()
            arguments |= {key: value for key in taken if (value := options.pop(key)) is not None}
        super().__init__(name, times, observed, subject, dims, **options)
        if isinstance(distribution, Variable) or not callable(distribution):
            raise TypeError(
                f"{self._where}: `distribution` must be a class such as `pm.Normal`, with its "
                "arguments given as keywords."
            )
        self._distribution = getattr(distribution, "dist", distribution)
        self._arguments = self._by_row(arguments, subject)
        if self._distribution is not distribution:
            self._refuse_unknown_arguments(distribution.__name__)

    def _refuse_unknown_arguments(self, family: str) -> None:
        """PyMC would ignore a misspelt one."""
        own = inspect.signature(self._distribution).parameters.values()
        known = [p.name for p in own if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        if wrong := [name for name in self._arguments if name not in known]:
            raise TypeError(f"{self._where}: {family} takes {known}, not {wrong}.")

    def _make(self, **arguments: Argument) -> Tensor:
        return symbolic(self._distribution)(**arguments)


class Loss(Observations):
    """A series with a criterion that need not be a density. It becomes a Potential of the model.

    Parameters
    ----------
    name : str
        The name of the Potential.
    g : callable
        ``g(y, t, x, p)``, the loss of one datum, in PyTensor operations. Smaller is better.
    times, observed, subject, after_events
        As for `Observed`.
    """

    def __init__(
        self, name: str, g: Callable[..., Tensor], *, times: Column, observed: Column,
        subject: Column | None = None, after_events: Column | None = None,
    ) -> None:  # fmt: skip
        super().__init__(name, times, observed, subject, after_events=after_events)
        if not callable(g):
            raise TypeError(f"{self._where}: `g` must be a function (y, t, x, p).")
        self._g = g
