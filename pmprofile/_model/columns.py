"""Reading users' columns of numbers, times and labels, and refusing what cannot be used."""

import datetime
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pmprofile._graph.quick import quick_function
from pmprofile._numerics.native import Flags, Floats, Ints


def refuse_rows(bad: Flags, where: str, problem: str, remedy: str, values: Any = None) -> None:
    """Raise if any row is bad, naming the first by its position."""
    if bad.any():
        row = int(np.argmax(bad))
        shown = "" if values is None else f" ({np.asarray(values, dtype=object)[row]!r})"
        more = f", as in {bad.sum() - 1} more rows" if bad.sum() > 1 else ""
        raise ValueError(f"{where}: {problem} in row {row}{shown}{more}. {remedy}")


def _series(values: Any, where: str) -> pd.Series:
    if isinstance(values, Variable):
        try:
            (values,) = quick_function([], [values])()
        except Exception as error:
            raise TypeError(f"{where} must be known data, not a symbolic variable.") from error
    if np.ma.isMaskedArray(values) and values.ndim == 1:
        return pd.Series(values.data).mask(np.ma.getmaskarray(values))
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.array(values, dtype=object) if isinstance(values, list | tuple) else np.asarray(values)
        if values.ndim > 1:
            raise ValueError(
                f"{where} must be one column, but has shape {values.shape}. "
                "Give each column its own series, or use a long table with `subject=`."
            )
        values = np.atleast_1d(values)
    column = pd.Series(values).reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype == object:
        column = column.map(_plain, na_action="ignore").infer_objects()
    return column


def _plain(value: Any) -> Any:
    if value is np.ma.masked:
        return None
    return pd.Timestamp(value) if isinstance(value, datetime.date) else value


def read_numbers(values: Any, where: str) -> Floats:
    """A column as floats, with NaN for what is missing."""
    column = _series(values, where)
    if column.dtype.kind not in "biuf":
        valid = column.isna() | column.map(lambda v: isinstance(v, numbers.Real | np.bool_)).astype(bool)
        text = ~valid.to_numpy(dtype=bool)
        unreadable = text & pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
        remedy = "Convert it with `pd.to_numeric`, and use NaN where a value is missing."
        refuse_rows(unreadable if unreadable.any() else text, where, "text, not a number,", remedy, column)
        column = column.astype(object).where(column.notna(), np.nan)
    result = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    refuse_rows(np.isinf(result), where, "an infinite value", "Correct it, or use NaN to leave it out.")
    return result


def read_times(values: Any, where: str) -> Any:
    """A column of times as floats, dates or durations."""
    column = _series(values, where)
    refuse_rows(column.isna().to_numpy(), where, "a missing time", "Fill it in or drop the row.")
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if column.dtype.kind in "mM":
        return column.to_numpy()
    if column.dtype == np.float32:  # so that 0.1 is the same time in single and double precision
        column = column.astype(str).astype(float)
    if column.dtype.kind not in "biuf":
        remedy = "Convert it with `pd.to_numeric`, or with `pd.to_datetime` and give `time_unit`."
        text = column.map(lambda value: isinstance(value, str)).to_numpy(dtype=bool)
        refuse_rows(text, where, "text, not a time,", remedy, column)
    return read_numbers(column, where)


def read_labels(values: Any, count: int, where: str) -> Any:
    """Each row's subject, or None. One label stands for all rows."""
    if values is None:
        return None
    column = _series([values] * count if np.ndim(values) == 0 else values, where)
    refuse_rows(column.isna().to_numpy(), where, "a missing subject", "Fill it in or drop the row.")
    same_length(where, count, len(column))
    return column.to_numpy()


def same_length(where: str, n_times: int, n_values: int) -> None:
    if n_times != n_values:
        raise ValueError(
            f"{where} has length {n_values}, but there are {n_times} times. Give one for each time."
        )


def find_subjects(labels: Any, subjects: pd.Index | None, where: str) -> Ints | None:
    """The position of each label on the subject dimension; None for rows that all subjects share."""
    if labels is None:
        return None
    if subjects is None:
        raise ValueError(f"{where} has `subject=`, so `ProfiledODE` needs `dims=` to name that dimension.")
    found = subjects.get_indexer(labels)
    remedy = f"The model's coordinate {subjects.name!r} has {list(subjects[:5])}; add it there."
    refuse_rows(found < 0, where, "an unknown subject", remedy, labels)
    return found.astype(np.int64)


@dataclass(frozen=True)
class Clock:
    """Turns dates into the time that `rhs` sees: units since `origin`. Numbers pass unchanged."""

    unit: str | None = None
    origin: str | None = None

    @property
    def step(self) -> pd.Timedelta:
        unit = str(self.unit)
        try:
            return pd.Timedelta(unit if unit[0].isdigit() else f"1{unit}")
        except ValueError as error:
            raise ValueError(
                f"time_unit={unit!r} is not a fixed length of time. Use one like 's', 'h', 'D' or '365.25D'."
            ) from error

    def numbers(self, times: Any, where: str) -> Floats:
        times = (
            times
            if isinstance(times, np.ndarray) and times.dtype == float and times.ndim == 1
            else read_times(times, where)
        )
        if times.dtype.kind == "f":
            refuse_rows(~np.isfinite(times), where, "a missing or infinite time", "Drop the row.")
            return times
        if self.unit is None:
            raise ValueError(
                f"{where} holds dates or durations, so rates need a unit of time. "
                "Give `ProfiledODE` one, as in `time_unit='D'`."
            )
        if times.dtype.kind == "M":
            if self.origin is None:
                raise ValueError(f"{where} holds dates, but the observations have numbers. Use one kind.")
            times = times - np.datetime64(self.origin)
        return np.asarray(times / self.step.to_timedelta64(), dtype=float)

    def labels(self, times: Floats) -> Any:
        """The inverse of `numbers`, for the coordinates of results."""
        if self.origin is None:
            return times
        return (pd.Timestamp(self.origin) + pd.to_timedelta(times * self.step.value).round("us")).to_numpy()
