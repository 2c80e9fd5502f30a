"""Data as a table with a column for each item of a vector, which becomes one row for each cell."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pmprofile._model.reading.columns import known_values, read_numbers
from pmprofile._types import Floats


def _frame(values: Any, dim: str | None) -> pd.DataFrame | None:
    """A table with labelled columns, if that is what `values` is. `dim` is that of the columns."""
    if isinstance(values, xr.DataArray) and values.ndim == 2:
        return (values.T if values.dims[0] == dim else values).to_pandas()
    if hasattr(values, "to_pandas") and len(getattr(values, "shape", ())) == 2:  # Arrow and Polars
        return values.to_pandas()
    return values if isinstance(values, pd.DataFrame) else None


def is_table(values: Any) -> bool:
    if isinstance(values, Variable):
        return getattr(values, "ndim", 0) == 2
    shape = (
        np.shape(np.array(values, dtype=object))
        if isinstance(values, list | tuple)
        else getattr(values, "shape", ())
    )
    return len(shape) == 2 and shape[1] > 1


@dataclass(frozen=True, eq=False)
class Grid:
    """The shape of a table, and its columns' labels in the order of the items, if it has any."""

    shape: tuple[int, int]
    labels: list[Any] | None
    dims: tuple[str | None, str | None]

    @classmethod
    def of(cls, values: Any, dims: Any, coords: Mapping[str, Any], where: str) -> "Grid":
        """`dims` names the dimension of the columns, or those of the rows and the columns."""
        names = [dims] if isinstance(dims, str) or dims is None else list(dims)
        if not 1 <= len(names) <= 2 or not all(name is None or isinstance(name, str) for name in names):
            raise ValueError(
                f"{where}: `dims` must name the table's columns, or its rows and columns, not {dims!r}."
            )
        if dims is None and isinstance(values, xr.DataArray) and values.dims[1] in coords:
            names = [values.dims[1]]
        frame = _frame(values, names[-1])
        shape = np.shape(
            known_values(values, where)
            if isinstance(values, Variable)
            else values
            if frame is None
            else frame
        )
        labels = None if frame is None or isinstance(frame.columns, pd.RangeIndex) else list(frame.columns)
        if names[-1] is not None and (wanted := coords.get(names[-1])) is not None:
            if len(wanted) != shape[1] or (labels is not None and set(labels) != set(wanted)):
                raise ValueError(
                    f"{where} has {shape[1]} columns{f' {labels[:5]}' if labels else ''}, but the dimension "
                    f"{names[-1]!r} has the labels {list(wanted[:5])}. Name the columns after them, or pass "
                    "`.to_numpy()` to use them in the order that they have."
                )
            labels = list(wanted)
        return cls((shape[0], shape[1]), labels, (names[0] if len(names) == 2 else None, names[-1]))

    def cells(self, values: Any, where: str, *, infinite: bool = False) -> Floats:
        """A table's numbers, row after row."""
        if (frame := _frame(values, self.dims[1])) is not None:
            if self.labels is not None and not isinstance(frame.columns, pd.RangeIndex):
                if set(frame.columns) != set(self.labels):
                    raise ValueError(
                        f"{where} has the columns {list(frame.columns[:5])}, not {self.labels[:5]}."
                    )
                frame = frame[self.labels]
            columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
        else:
            values = known_values(values, where) if isinstance(values, Variable) else values
            columns = list((np.array(values, dtype=object) if isinstance(values, list | tuple) else values).T)
        names = self.labels or range(len(columns))
        parts = [
            read_numbers(own, f"{where}, column {name!r}", infinite=infinite)
            for name, own in zip(names, columns, strict=True)
        ]
        return np.stack(parts, axis=1).ravel()

    def _by_column(self, value: pd.Series, where: str) -> pd.Series:
        labels = self.labels
        if labels is None or isinstance(value.index, pd.RangeIndex):
            return value
        if set(value.index) != set(labels):
            raise ValueError(
                f"{where} has the labels {list(value.index[:5])}, but the columns are {labels[:5]}. To use "
                "its values in the order that they have, pass `.to_numpy()`."
            )
        return value.loc[labels]

    def spread(self, value: Any, shape: tuple[int, ...], where: str) -> Any:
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
        if isinstance(value, xr.DataArray | pd.DataFrame) and shape == (1, m):
            value, shape = value.squeeze(), (m,)
        if isinstance(value, xr.DataArray) and shape == (m,):
            value = value.to_pandas()
        if isinstance(value, pd.Series) and shape == (m,):
            value = self._by_column(value, where)
        index = np.arange(np.prod(shape)).reshape((n, 1) if shape == (n,) and n != m else shape)
        flat = (
            pt.as_tensor(value).ravel()
            if isinstance(value, Variable)
            else read_numbers(np.ravel(value), where, infinite=True)
        )
        return flat[np.broadcast_to(index, self.shape).ravel()]
