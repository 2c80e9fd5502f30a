"""Data as a table with a column for each item of a vector, which becomes one row for each cell."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pmprofile._model.reading.columns import as_array, known_values, read_numbers
from pmprofile._model.reading.labels import Coords
from pmprofile._types import Floats, Tensor, Value

#: The `dims` of a series: one name, or for a table those of its rows and columns.
type Dims = str | tuple[str | None, ...] | list[str | None] | None


def _frame(values: Value, dim: str | None) -> pd.DataFrame | None:
    """A table with labelled columns, if that is what `values` is. `dim` is that of the columns."""
    if isinstance(values, xr.DataArray) and values.ndim == 2:
        return (values.T if values.dims[0] == dim else values).to_pandas()
    if hasattr(values, "to_pandas") and len(getattr(values, "shape", ())) == 2:  # Arrow and Polars
        return values.to_pandas()
    return values if isinstance(values, pd.DataFrame) else None


def is_table(values: Value) -> bool:
    if isinstance(values, Variable):
        return getattr(values, "ndim", 0) == 2
    shape: tuple[int, ...] = getattr(as_array(values), "shape", ())
    return len(shape) == 2 and shape[1] > 1


def _array(values: Value, where: str) -> np.ndarray:
    return known_values(values, where) if isinstance(values, Variable) else np.asanyarray(as_array(values))


def _names(dims: Dims, where: str) -> tuple[str | None, str | None]:
    names = list(dims) if isinstance(dims, list | tuple) else [dims]
    if not 1 <= len(names) <= 2 or not all(name is None or isinstance(name, str) for name in names):
        raise ValueError(
            f"{where}: `dims` must name the table's columns, or its rows and columns, not {dims!r}."
        )
    return names[0] if len(names) == 2 else None, names[-1]


def _column_labels(frame: pd.DataFrame | None) -> list[object] | None:
    return None if frame is None or isinstance(frame.columns, pd.RangeIndex) else list(frame.columns)


@dataclass(frozen=True, eq=False)
class Grid:
    """The shape of a table, and its columns' labels in the order of the items, if it has any."""

    shape: tuple[int, int]
    labels: list[object] | None
    dims: tuple[str | None, str | None]

    @classmethod
    def of(cls, values: Value, dims: Dims, coords: Coords, where: str) -> "Grid":
        """`dims` names the dimension of the columns, or those of the rows and the columns."""
        if dims is None and isinstance(values, xr.DataArray) and values.dims[1] in coords:
            dims = str(values.dims[1])
        names = _names(dims, where)
        frame = _frame(values, names[1])
        (n, m), labels = (_array(values, where) if frame is None else frame).shape, _column_labels(frame)
        if (wanted := coords.get(names[1] or "")) is None:
            return cls((n, m), labels, names)
        if len(wanted) != m or set(labels or wanted) != set(wanted):
            raise ValueError(
                f"{where} has {m} columns{f' {labels[:5]}' if labels else ''}, but the dimension "
                f"{names[1]!r} has the labels {list(wanted[:5])}. Name the columns after them, or pass "
                "`.to_numpy()` to use them in the order that they have."
            )
        return cls((n, m), list(wanted), names)

    def cells(self, values: Value, where: str, *, infinite: bool = False) -> Floats:
        """A table's numbers, row after row."""
        if (frame := _frame(values, self.dims[1])) is None:
            columns = list(_array(values, where).T)
        else:
            if self.labels is not None and (own := _column_labels(frame)):
                if set(own) != set(self.labels):
                    raise ValueError(f"{where} has the columns {own[:5]}, not {self.labels[:5]}.")
                frame = frame[self.labels]
            columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
        names = self.labels or range(len(columns))
        parts = [
            read_numbers(own, f"{where}, column {name!r}", infinite=infinite)
            for name, own in zip(names, columns, strict=True)
        ]
        return np.stack(parts, axis=1).ravel()

    def _by_column(self, value: Value, where: str) -> Value:
        """A value for each column, in the order of the items."""
        labels = self.labels
        if isinstance(value, xr.DataArray | pd.DataFrame):
            value = value.squeeze()
            value = value.to_pandas() if isinstance(value, xr.DataArray) else value
        if labels is None or not isinstance(value, pd.Series) or isinstance(value.index, pd.RangeIndex):
            return value
        if set(value.index) != set(labels):
            raise ValueError(
                f"{where} has the labels {list(value.index[:5])}, but the columns are {labels[:5]}. To use "
                "its values in the order that they have, pass `.to_numpy()`."
            )
        return value.loc[labels]

    def spread(self, value: Value, shape: tuple[int, ...], where: str) -> Floats | Tensor:
        """A value by column, by row or by cell, as one for each cell. A vector goes by column if it can."""
        n, m = self.shape
        if isinstance(value, xr.DataArray) and value.dims[0] == self.dims[1]:
            shape = shape[::-1]
        if shape not in ((m,), (n,), (n, 1), (1, m), (n, m)):
            raise ValueError(
                f"{where} has shape {shape}, but the table has {self.shape}. Give a value for each "
                "column, row or cell."
            )
        if shape == (n, m) and not isinstance(value, Variable):
            return self.cells(value, where, infinite=True)
        if shape in ((m,), (1, m)):
            value = self._by_column(value, where)
        index = np.arange(np.prod(shape)).reshape((n, 1) if shape == (n,) and n != m else shape)
        flat = (
            pt.as_tensor(value).ravel()
            if isinstance(value, Variable)
            else read_numbers(np.asanyarray(value).ravel(), where, infinite=True)
        )
        return flat[np.broadcast_to(index, self.shape).ravel()]
