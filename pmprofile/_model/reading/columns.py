"""Reading users' columns of numbers, times and labels, and refusing what cannot be used."""

import datetime
import decimal
import numbers
from contextlib import suppress
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.random.type import RandomType

from pmprofile._graph.quick import quick_function
from pmprofile._types import Flags, Floats, Ints, Value

#: Floats, dates or durations; dates with a time zone are an index.
type Times = np.ndarray | pd.DatetimeIndex


def refuse_rows(bad: Flags, where: str, problem: str, remedy: str, values: Value | None = None) -> None:
    """Raise if any row is bad, naming the first by its position."""
    if bad.any():
        row = int(np.argmax(bad))
        shown = "" if values is None else f" ({_shown(values, row)})"
        more = f", as in {bad.sum() - 1} more rows" if bad.sum() > 1 else ""
        raise ValueError(f"{where}: {problem} in row {row}{shown}{more}. {remedy}")


def _shown(values: Value, row: int) -> str:
    if isinstance(values, np.ndarray | pd.Index) and values.dtype.kind in "mM":
        return str(values[row])
    return repr(np.asarray(values, dtype=object)[row])


def refuse_missing(missing: Flags, where: str, what: str = "value") -> None:
    refuse_rows(missing, where, f"a missing {what}", "Fill it in or drop the row.")


def as_array(values: Value) -> Value:
    """A list as an array of objects, which may have gaps. Anything else is returned as it is."""
    return np.array(values, dtype=object) if isinstance(values, list | tuple) else values


def shape_of(values: object) -> tuple[int, ...]:
    """That of a number, a label, a list or an array of any library. A tensor's lengths may be None."""
    return values.type.shape if isinstance(values, Variable) else np.shape(cast(np.ndarray, values))


def only_column(values: Value) -> Value:
    """A table of one column as that column. Anything else is returned as it is."""
    if isinstance(values, Variable) or tuple(getattr(values, "shape", ()))[1:] != (1,):
        return values
    if isinstance(values, pd.DataFrame):
        return values.iloc[:, 0]
    if hasattr(values, "column_names") and hasattr(values, "column"):  # Arrow
        return values.column(0)
    return cast(np.ndarray, values)[:, 0]


def _series(values: Value, where: str) -> pd.Series:
    """Any kind of column as a pandas one, with a NumPy type where it can have one."""
    column = _in_pandas(values, where).reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    elif isinstance(column.dtype, pd.ArrowDtype | pd.Float32Dtype):
        column = column.astype(column.dtype.numpy_dtype if column.dtype.kind == "f" else object)
    if column.dtype == object:
        column = pd.Series([_plain(value) for value in column], dtype=object).infer_objects()
    return column


def _in_pandas(values: Value, where: str) -> pd.Series:
    if isinstance(values, Variable):
        if (known := known_values(values, where)).ndim > 1:
            raise ValueError(f"{where} must be one column, but has shape {known.shape}.")
        values = known
    values = only_column(as_array(values))
    if isinstance(values, xr.DataArray) and isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.variable.to_index_variable().to_index()  # NumPy would drop a time zone
    if isinstance(values, np.ma.MaskedArray) and values.ndim <= 1:
        return _series(values.data, where).mask(np.atleast_1d(np.ma.getmaskarray(values)))
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values.to_flat_index() if isinstance(values, pd.MultiIndex) else values)
    return _foreign(values, where)


def known_values(variable: Variable, where: str) -> np.ndarray:
    """The present value of data. A random variable has none, though evaluating it gives a draw."""
    if not any(isinstance(v.type, RandomType) for v in ancestors([variable])):
        with suppress(MissingInputError):
            return quick_function([], [variable])()[0]
    name = f" {variable.name!r}" if variable.name else ""
    raise TypeError(
        f"{where} must be known data, not the symbolic variable{name}. Give numbers or `pm.Data`."
    )


def data_among(where: str, **arguments: Value | None) -> dict[str, Variable]:
    """The arguments that are tensors, by where each was given."""
    return {f"{where}, `{name}`": value for name, value in arguments.items() if isinstance(value, Variable)}


def _foreign(values: Value, where: str) -> pd.Series:
    array = np.atleast_1d(np.asarray(values))
    if array.ndim > 1:
        raise ValueError(
            f"{where} must be one column, but has shape {array.shape}. "
            "Give each column its own series, or use a long table with `subject=`."
        )
    # Arrow and Polars hand NumPy their dates in UTC, and keep the zone in their own type.
    arrow, polars = getattr(values, "type", None), getattr(values, "dtype", None)
    zoned = getattr(arrow, "tz", None) or getattr(polars, "time_zone", None)
    column = pd.Series(array)
    return column.dt.tz_localize("UTC") if zoned and array.dtype.kind == "M" else column


def _plain(value: object) -> object:
    if value is np.ma.masked or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, np.ndarray | xr.DataArray) and not value.ndim:
        value = np.asarray(value)[()]
    if isinstance(value, decimal.Decimal):
        return float(value)
    return pd.Timestamp(value) if isinstance(value, datetime.date | np.datetime64) else value


def read_array(values: Value, where: str) -> Floats:
    """A number or an array of any shape as floats. What is missing or infinite is refused by row."""
    try:
        array = np.ma.array(values, dtype=object if isinstance(values, list | tuple) else None)
        flat = array.ravel()
        dated = flat.dtype.kind in "mM"
        if dated or flat.dtype.kind not in "biuf":
            flat = _series(flat, where)
            if not (flat.isna() | flat.map(_is_number).astype(bool)).all():
                raise TypeError("not numbers")
            flat = flat.astype(object).where(flat.notna(), np.nan).to_numpy()
        result = np.ma.filled(flat.astype(float), np.nan).reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{where} must be a number, an array or a model variable, not {values!r}.") from error
    remedy = "Give a number or a model variable."
    if not result.ndim and not np.isfinite(result):
        raise ValueError(f"{where} is missing or infinite. {remedy}")
    if result.ndim:
        bad = ~np.isfinite(result).all(axis=tuple(range(1, result.ndim)))
        refuse_rows(bad, where, "a missing or infinite value", remedy)
    return result


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | np.bool_) and not isinstance(value, np.timedelta64)


def read_numbers(values: Value, where: str, *, infinite: bool = False) -> Floats:
    """A column as floats, with NaN for what is missing. `infinite` allows infinite values."""
    column = _series(values, where)
    if column.dtype.kind not in "biuf":
        valid = column.isna() | column.map(_is_number).astype(bool)
        text = ~valid.to_numpy(dtype=bool)
        unreadable = text & pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
        remedy = "Convert it with `pd.to_numeric`, and use NaN where a value is missing."
        refuse_rows(unreadable if unreadable.any() else text, where, "text, not a number,", remedy, column)
        column = column.astype(object).where(column.notna(), np.nan)
    result = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    if not infinite:
        refuse_rows(np.isinf(result), where, "an infinite value", "Correct it, or use NaN to leave it out.")
    return result


def _common_dates(column: pd.Series, where: str) -> pd.Series:
    """Dates of several zones or precisions, which pandas leaves as objects, in one type."""
    zoned = np.array([date.tz is not None for date in column])
    remedy = "Give all of them a zone with `tz_localize`, or none."
    refuse_rows(zoned != zoned[0], where, "a mix of dates with and without a time zone", remedy, column)
    dates = pd.Series(np.array([date.as_unit("us").to_datetime64() for date in column]))
    return dates.dt.tz_localize("UTC") if zoned[0] else dates


def read_times(values: Value, where: str, *, infinite: bool = False) -> Times:
    """A column of times as an array of floats, dates or durations, or an index of dates with a zone."""
    column = _series(values, where)
    refuse_missing(column.isna().to_numpy(), where, "time")
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype == object and len(column) and all(isinstance(v, pd.Timestamp) for v in column):
        column = _common_dates(column, where)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(column)
    if column.dtype.kind in "mM":
        return column.to_numpy()
    if column.dtype == np.float32:  # so that 0.1 is the same time in single and double precision
        column = column.astype(str).astype(float)
    if column.dtype.kind not in "biuf":
        remedy = "Convert it with `pd.to_numeric`, or with `pd.to_datetime` and give `time_unit`."
        text = column.map(lambda value: isinstance(value, str)).to_numpy(dtype=bool)
        refuse_rows(text, where, "text, not a time,", remedy, column)
    return read_numbers(column, where, infinite=infinite)


def read_labels(values: Value | None, count: int, where: str) -> np.ndarray | None:
    """Each row's subject, or None. One label stands for all rows."""
    return None if values is None else each_label(values, count, where)


def each_label(values: Value, count: int, where: str) -> np.ndarray:
    single = not isinstance(values, list | tuple) and not shape_of(values)
    column = _series([values] * count if single else values, where)
    refuse_missing(column.isna().to_numpy(), where, "subject")
    same_length(where, count, len(column))
    return column.to_numpy()


def read_complete(values: Value, count: int, where: str) -> Floats:
    """A number for each of `count` times, with none missing. One number stands for all."""
    column = read_numbers(values, where)
    refuse_missing(np.isnan(column), where)
    if shape_of(as_array(values)):
        same_length(where, count, column.size)
    return np.broadcast_to(column, count)


def same_length(where: str, n_times: int, n_values: int) -> None:
    if n_times != n_values:
        raise ValueError(
            f"{where} has length {n_values}, but there are {n_times} times. Give one for each time."
        )


def find_subjects(labels: np.ndarray | None, subjects: pd.Index | None, where: str) -> Ints | None:
    """The position of each label on the subject dimension; None for rows that all subjects share."""
    if labels is None:
        return None
    if subjects is None:
        raise ValueError(f"{where} has `subject=`, so `ProfiledODE` needs `dims=` to name that dimension.")
    found = subjects.get_indexer(labels)
    remedy = f"The model's coordinate {subjects.name!r} has {list(subjects[:5])}; add it there."
    refuse_rows(found < 0, where, "an unknown subject", remedy, labels)
    return found.astype(np.int64)
