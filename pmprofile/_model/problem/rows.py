"""Where each datum of an ODE is: its row, its series, its subject and its stop."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmprofile._model.declared.observations import Listed
from pmprofile._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Series:
    """Where one series' kept rows are among all rows, which are ordered by subject and series.

    A variable of the model that observes a vector has one series for each item.
    """

    name: str
    is_loss: bool
    positions: Ints  # in the user's order
    rows: Ints  # sorted
    bounds: Ints  # splits `rows` by subject
    labels: Ints  # the rows' positions in the user's table
    has_data: bool
    listed: Listed


@dataclass(frozen=True, eq=False)
class Rows:
    """The layout of the data. Their values are an array by row and item, which `pm.set_data` can change."""

    series: list[Series]
    variables: list[Series]  # the rows of each `Observed` or `Loss`
    times: Floats  # by row
    owners: Ints  # by row
    items: Ints  # by row: which item of a vector it observes, or 0
    n_subjects: int
    n_row: int  # the items in a row: the time, the inputs, the datum and its own values
    y_column: int
    #: The row items that are random variables: for each, the variable's index and the column.
    random_rows: list[tuple[int, int]]

    @cached_property
    def _stops(self) -> tuple[Floats, Ints]:
        return np.unique(np.c_[self.owners, self.times], axis=0, return_inverse=True)

    @property
    def row_stops(self) -> Ints:
        """Each row's *stop*, which is a distinct time of one subject."""
        return self._stops[1]

    @property
    def stop_times(self) -> Floats:
        return self._stops[0][:, 1]

    @cached_property
    def stop_owners(self) -> Ints:
        return self._stops[0][:, 0].astype(np.int64)

    @cached_property
    def stop_rows(self) -> Ints:
        """A row at each stop."""
        return np.unique(self.row_stops, return_index=True)[1]

    @cached_property
    def random_places(self) -> Ints:
        """Where the items of `random_rows` are in the flattened rows."""
        places = [self.variables[index].positions * self.n_row + column for index, column in self.random_rows]
        return np.concatenate([np.empty(0, np.int64), *places])

    @cached_property
    def row_bounds(self) -> Ints:
        return np.searchsorted(self.owners, np.arange(self.n_subjects + 1))

    def own_times(self, subject: int) -> Floats:
        return self.times[self.row_bounds[subject] : self.row_bounds[subject + 1]]

    def held_rows(self, rows: Floats, reference: Floats) -> Floats:
        """`rows`, with the items that are random variables at their reference values."""
        if self.random_rows:
            rows = rows.copy()
            rows.flat[self.random_places] = reference.flat[self.random_places]
        return rows

    def fields(self) -> dict[str, int | Floats | Ints]:
        """Those of a `PLAN`."""
        counts = np.array([np.diff(series.bounds) for series in self.series]).T
        return {
            "n_rows": self.times.size, "n_row": self.n_row, "row_stops": self.row_stops,
            "stop_times": self.stop_times, "row_bounds": np.r_[0, np.cumsum(counts)],
            "stop_bounds": np.searchsorted(self.stop_owners, np.arange(self.n_subjects + 1)),
        }  # fmt: skip
