"""Reading columns of numbers and times from each library, and the clock that turns dates into numbers."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr

from pmprofile._model.reading.clock import Clock
from pmprofile._model.reading.columns import read_array, read_labels, read_numbers, read_times

GAPPED = [1.0, None, 3.0]
MASKED = np.ma.masked_equal([1, -99, 3], -99)
NUMBERS = {
    "masked": MASKED,
    "masked table": MASKED[:, None],
    "masked item": list(MASKED),
    "nested list": [[value] for value in GAPPED],
    "decimal": [decimal.Decimal(1), pd.NA, xr.DataArray(3.0)],
    "nullable": pd.array([1, None, 3], "Int64"),
    "category": pd.Categorical(GAPPED),
    "table": pd.DataFrame({"a": GAPPED}),
    "xarray table": xr.DataArray([[1], [np.nan], [3]]),
    "pandas arrow": pd.Series([1, None, 3], dtype="int64[pyarrow]"),
    "pandas arrow single": pd.Series(GAPPED, dtype="float32[pyarrow]"),
    "arrow": pa.array([1, None, 3]),
    "arrow chunks": pa.chunked_array([[1.0], [None, 3.0]]),
    "arrow table": pa.table({"a": GAPPED}),
    "polars": pl.Series([1, None, 3]),
    "polars decimal": pl.Series([1, None, 3]).cast(pl.Decimal(5, 2)),
    "polars table": pl.DataFrame({"a": GAPPED}),
}


@pytest.mark.parametrize("form", NUMBERS)
def test_a_gap_is_nan_in_data_and_refused_by_row_elsewhere(form):
    np.testing.assert_array_equal(read_numbers(NUMBERS[form], "y"), [1, np.nan, 3])
    with pytest.raises(ValueError, match=r"dose: a missing or infinite value in row 1\."):
        read_array(NUMBERS[form], "dose")
    with pytest.raises(ValueError, match="missing time in row 1"):
        read_times(NUMBERS[form], "times")
    with pytest.raises(ValueError, match="missing subject in row 1"):
        read_labels(NUMBERS[form], 3, "subject")


@pytest.mark.parametrize("value", [None, pd.NA, np.nan, np.ma.masked, np.ma.array(1.0, mask=True)], ids=repr)
def test_one_missing_value_is_refused(value):
    with pytest.raises(ValueError, match="dose is missing"):
        read_array(value, "dose")


@pytest.mark.parametrize(
    "value", ["1.5", 1j, np.datetime64("2024"), np.timedelta64(2, "h"), pd.to_timedelta([1], "h"), [1, [2]]]
)
def test_what_is_no_number_is_not_made_one(value):
    with pytest.raises(TypeError, match="must be a number"):
        read_array(value, "dose")


def test_a_random_variable_is_never_replaced_by_a_draw():
    with pm.Model():
        np.testing.assert_array_equal(read_times(2 * pm.Data("t", [1, 2]), "times"), [2, 4])
        with pytest.raises(TypeError, match=r"known data.*'onset'"):
            read_times(pm.Normal("onset"), "times")


def date_forms(year):
    days = [datetime.date(year, 2, 1) + datetime.timedelta(n) for n in (0, 1, 10)]
    array = np.array(days, "M8[D]")
    return days, [
        array,
        list(array),
        array.astype("M8[ms]")[:, None],
        pd.Series(days, dtype="category"),
        pd.Series(days, dtype=pd.ArrowDtype(pa.date32())),
        pd.Series(array.astype("M8[s]"), dtype=pd.ArrowDtype(pa.timestamp("s"))),
        pd.PeriodIndex(array.astype("M8[s]"), freq="D"),
        xr.DataArray(array.astype("M8[s]")),
        pa.array(days),
        pa.table({"day": days}),
        pl.Series(days),
        pl.DataFrame({"day": days}).cast(pl.Datetime),
    ]


@pytest.mark.parametrize("year", [541, 1666, 2024, 2500])
def test_dates_of_any_century_and_library_go_in_and_come_out(year):
    days, forms = date_forms(year)
    for form in forms:
        clock = Clock.of({"y": read_times(form, "y")}, None, "12h")
        for other in days, form:
            np.testing.assert_array_equal(clock.numbers(other, "y"), [0, 2, 20])
        np.testing.assert_array_equal(clock.labels(np.array([0.0, 2, 20])), np.array(days, "M8[D]"))


def test_dates_centuries_apart_in_nanoseconds():
    old, new = np.array(["1666-09-02"], "M8[D]"), np.array(["2024-01-01"], "M8[ns]")
    days = (datetime.date(2024, 1, 1) - datetime.date(1666, 9, 2)).days
    clock = Clock.of({"a": read_times(new, "a"), "b": read_times(old, "b")}, None, "D")
    np.testing.assert_array_equal(clock.numbers([old[0], new[0]], "y"), [0, days])
    assert clock.numbers(new, "y") == days
    assert clock.labels(np.array([float(days)])) == new


#: The clocks go forward in this night, so the day has 23 hours.
ZONED = pd.date_range("2024-03-09 12:00", periods=2, freq="D", tz="America/New_York")
ZONED_FORMS = {
    "index": ZONED,
    "list": list(ZONED.to_pydatetime()),
    "two zones": [ZONED[0], ZONED[1].tz_convert("Asia/Tokyo")],
    "xarray": xr.DataArray([0, 1], {"time": ZONED}).time,
    "pandas arrow": pd.Series(ZONED).convert_dtypes(dtype_backend="pyarrow"),
    "arrow": pa.array(ZONED),
    "arrow table": pa.table({"time": ZONED}),
    "polars": pl.Series(list(ZONED.to_pydatetime())),
}


@pytest.mark.parametrize("form", ZONED_FORMS)
def test_zones_are_kept_and_never_mixed_with_none(form):
    zoned, naive = ZONED_FORMS[form], ZONED.tz_localize(None)
    clock = Clock.of({"y": read_times(zoned, "y")}, None, "h")
    np.testing.assert_array_equal(clock.numbers(zoned, "y"), [0, 23])
    np.testing.assert_array_equal(clock.numbers(ZONED.tz_convert("Europe/Paris"), "y"), [0, 23])
    assert clock.labels(np.zeros(1)) == np.datetime64("2024-03-09T17:00")
    with pytest.raises(ValueError, match="Event holds dates without a time zone"):
        clock.numbers(naive, "Event")
    with pytest.raises(ValueError, match="Event holds dates with a time zone"):
        Clock.of({"y": read_times(naive, "y")}, None, "h").numbers(zoned, "Event")


def test_zones_mixed_in_one_column():
    with pytest.raises(ValueError, match="with and without a time zone in row 1"):
        read_times([ZONED[0], ZONED[1].tz_localize(None)], "y")


HOURS = {
    ".5D": 12, "0.5 days": 12, "D": 24, " d": 24, "Hour": 1, "1h30min": 1.5, "1:30:00": 1.5, "m": 1 / 60,
    "2W": 336, "weeks": 168, "365.25D": 8766, "365250D": 8766e3, "3.6e3s": 1, "0.5ns": 0.5 / 3.6e12,
    datetime.timedelta(hours=6): 6, pd.Timedelta("2h"): 2, np.timedelta64(3, "D"): 72,
}  # fmt: skip


@pytest.mark.parametrize(("unit", "hours"), HOURS.items(), ids=str)
def test_units_of_time(unit, hours):
    hour = datetime.timedelta(hours=1)
    for form in [hour], pl.Series([hour]), pa.array([hour]), pd.Series([hour], dtype="duration[s][pyarrow]"):
        assert Clock.of({}, None, unit).numbers(form, "y") * hours == pytest.approx(1, rel=1e-14)


@pytest.mark.parametrize(
    "unit", ["M", "MS", "Y", "B", "", "12", "0D", "-1D", "1,5h", "1 5h", "1.5.5h", 24, np.timedelta64(1, "M")]
)
def test_other_units_are_refused(unit):
    with pytest.raises(ValueError, match="time_unit"):
        Clock.of({}, None, unit).numbers([datetime.timedelta(1)], "y")
