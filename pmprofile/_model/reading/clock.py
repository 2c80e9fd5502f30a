"""From dates and durations to the numbers that `rhs` sees, and back."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._model.reading.columns import Times, read_times, refuse_rows, shape_of
from pmprofile._types import Floats, Value

_SECOND = 10**9
#: The units of fixed length, in nanoseconds. "M" and "MS" are absent: in pandas they are months.
_UNITS = {
    name: length
    for length, names in {
        1: "ns nano nanos nanosecond nanoseconds",
        10**3: "us µs micro micros microsecond microseconds",
        10**6: "ms milli millis millisecond milliseconds",
        _SECOND: "s S sec secs second seconds",
        60 * _SECOND: "m min mins minute minutes",
        3600 * _SECOND: "h H hr hrs hour hours",
        86400 * _SECOND: "D d day days",
        7 * 86400 * _SECOND: "W w week weeks",
    }.items()
    for name in names.split()
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


def _nanoseconds(times: np.ndarray) -> np.ndarray:
    """Dates since 1970, or durations, as Python's integers: NumPy's overflow after 292 years."""
    seconds = times.astype(f"{times.dtype.kind}8[s]")
    rest = (times - seconds).astype("m8[ns]")
    return seconds.astype(np.int64).astype(object) * _SECOND + rest.astype(np.int64).astype(object)


def _length(unit: str) -> Fraction:
    """A unit such as "D", ".5h" or "1h 30min", in nanoseconds."""
    text = re.sub(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)$", r"\1h \2min \3s", unit.strip())
    text = f"1{text}" if text[:1].isalpha() else text
    term = rf"({_NUMBER})\s*([^\W\d_]+)\s*"
    terms = re.findall(term, text) if re.fullmatch(f"(?:{term})+", text) else []
    terms = [(Fraction(count), name.lower() if len(name) > 2 else name) for count, name in terms]
    if not any(count for count, _ in terms) or any(name not in _UNITS for _, name in terms):
        raise ValueError(
            f"time_unit={unit!r} is not a fixed length of time. Use one like 's', 'h', 'D' or '365.25D'."
        )
    return sum((count * _UNITS[name] for count, name in terms), Fraction())


def _unit_text(unit: object) -> str | None:
    if isinstance(unit, np.timedelta64) and np.datetime_data(unit.dtype)[0] in _UNITS:
        return f"{unit.astype(np.int64)}{np.datetime_data(unit.dtype)[0]}"
    if isinstance(unit, datetime.timedelta):
        return _unit_text(pd.Timedelta(unit).to_timedelta64())
    if unit is None or isinstance(unit, str):
        return unit
    raise ValueError(f"time_unit={unit!r} is not a fixed length of time. Give text such as 'h' or '7D'.")


def _has_zone(times: Times) -> bool:
    return isinstance(times, pd.DatetimeIndex) and times.tz is not None


def _universal(times: Times) -> np.ndarray:
    return times.tz_convert(None).to_numpy() if isinstance(times, pd.DatetimeIndex) else times


@dataclass(frozen=True)
class Clock:
    """Turns dates into the time that `rhs` sees: units since `origin`. Numbers pass unchanged."""

    unit: str | None = None
    origin: str | None = None
    #: Whether the dates have a time zone, and `origin` is in UTC. Older files do not tell.
    zoned: bool | None = None

    @classmethod
    def of(cls, columns: Mapping[str, Times], t0: Times | None, unit: object) -> "Clock":
        """The clock for the observations' times, given by where they come from, and for t0."""
        dated = [where for where, times in columns.items() if times.dtype.kind == "M"]
        if not dated:
            return cls(_unit_text(unit))
        if len(dated) < len(columns) or (t0 is not None and t0.dtype.kind != "M"):
            raise ValueError(f"{dated[0]} has dates as times, so `t0` and every other series need dates too.")
        firsts = [_universal(times).min() for times in (columns.values() if t0 is None else [t0])]
        origin = min(firsts, key=lambda date: _nanoseconds(np.array([date]))[0])
        return cls(_unit_text(unit), str(origin), _has_zone(columns[dated[0]]))

    def numbers(self, times: Value, where: str, *, infinite: bool = False) -> Floats:
        """Times or durations in the clock's unit. `infinite` allows +inf, the time of a steady state."""
        if not (type(times) is np.ndarray and times.dtype == float and times.ndim == 1):
            times = read_times(times, where, infinite=infinite)
        if times.dtype.kind == "f":
            allowed = np.isfinite(times) | (infinite & (times == np.inf))
            refuse_rows(~allowed, where, "a missing or infinite time", "Drop the row.")
            return times
        if self.unit is None:
            raise ValueError(
                f"{where} holds dates or durations, so rates need a unit of time. "
                "Give `ProfiledODE` one, as in `time_unit='D'`."
            )
        elapsed = _nanoseconds(_universal(times))
        if times.dtype.kind == "M":
            self._check_dates(times, where)
            elapsed = elapsed - _nanoseconds(np.array([np.datetime64(self.origin)]))
        step = _length(self.unit)
        return (elapsed * step.denominator / step.numerator).astype(float)

    def lengths(self, value: Value, where: str) -> Value:
        """Durations as numbers in the clock's unit, with their labels and gaps. Anything else is kept."""
        if isinstance(value, Mapping) or (column := pd.Series(np.asarray(value).ravel())).dtype.kind != "m":
            return value
        numbers = np.full(column.size, np.nan)
        numbers[column.notna()] = self.numbers(column.dropna(), where)
        if isinstance(value, xr.DataArray):
            return value.copy(data=numbers.reshape(value.shape))
        if isinstance(value, pd.Series | pd.DataFrame):
            return pd.Series(numbers, value.index)
        return numbers.reshape(shape_of(value))

    def _check_dates(self, times: Times, where: str) -> None:
        if self.origin is None:
            raise ValueError(f"{where} holds dates, but the observations have numbers. Use one kind.")
        if self.zoned is not None and self.zoned != _has_zone(times):
            own, theirs = ("without", "one") if self.zoned else ("with", "none")
            raise ValueError(
                f"{where} holds dates {own} a time zone, but the observations have {theirs}. Give all of "
                "them a zone with `tz_localize`, or none. The dates that label results are in UTC."
            )

    def agrees(self, other: "Clock") -> bool:
        """Whether both turn numbers into the same dates."""
        if (self.origin is None) != (other.origin is None):
            return False
        return np.array_equal(self.labels(np.arange(2.0)), other.labels(np.arange(2.0)))

    def labels(self, times: Floats) -> np.ndarray:
        """The inverse of `numbers`, for the coordinates of results. Dates with a zone come out in UTC."""
        if self.origin is None:
            return times
        origin, step = np.datetime64(self.origin), _length(str(self.unit))
        # Microseconds reach any century, and hide rounding. Only a finer unit needs more.
        tick = "ns" if step < _UNITS["ms"] else "us"
        ticks = np.round(times * float(step / _UNITS[tick]))
        return origin.astype(f"M8[{tick}]") + ticks.astype(f"m8[{tick}]")
