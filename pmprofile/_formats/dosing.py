"""Tables of dose records in NONMEM's form, as events."""

import numbers
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmprofile._formats.dose_records import (
    BY_DURATION,
    BY_RATE,
    check_codes,
    read_cell,
    read_records,
    refuse,
    refuse_parameter_columns,
)
from pmprofile._model.declared.forcing import Event, Listing, Scaled
from pmprofile._model.reading.schedule import ROUNDING, snapped
from pmprofile._types import Floats, Value
from pmprofile._warnings import warn

#: How many moments late an event is, to follow the samples that are listed before it at its time, but not
#: those after it, which are one moment late; and to follow them all, as a dose from `ADDL` does.
_AFTER_EARLIER, _AFTER_ALL = 0.5, 5.0

type Into = str | Mapping[Hashable, str]


def _listed_after(records: pd.DataFrame) -> pd.Series:
    """Which rows do nothing, and follow a dose or a reset of their subject at their time."""
    return ~records.acts & (records.acts.groupby([records.ID, records.TIME], observed=True).cumsum() > 0)


def after_dose(table: pd.DataFrame) -> pd.Series:
    """For `Observed(..., after_events=...)`: which samples are listed after a dose at the same time.

    In NONMEM such a sample sees the dose, or the reset. The result has the table's index, so take the
    same rows of it as of the table.
    """
    records = read_records(table)
    after = _listed_after(records)
    if (between := after & (records.EVID == 0) & _listed_after(records[::-1])[::-1]).any():
        warn(
            f"The sample in row {between.idxmax()} of the dose table is listed between two doses or resets "
            "at its time. It will see all of them. To see only the first, put the second a moment later."
        )
    return pd.Series(after.to_numpy(), index=table.index, name="after_dose")


def _with_order(records: pd.DataFrame) -> pd.DataFrame:
    """Add what follows from the order of one subject's records at one time."""

    def together(flags: pd.Series) -> "pd.api.typing.SeriesGroupBy":
        return flags.groupby([records.ID, records.TIME], observed=True, dropna=False)

    steady = records.dose & (records.SS > 0)
    # A steady dose that is added to what has just been reset is the whole history.
    replaces = steady & (
        (records.SS != 2) | (together(records.reset).cumsum() > 0) & ~(together(steady).cumsum() > 1)
    )
    # A steady dose acts before the samples at its time, unless it is late.
    late = together(steady & (together(~records.acts).cumsum() > 0)).transform("any")
    return records.assign(
        steady=steady,
        replaces=replaces,
        superposed=(records.index + 1) * (steady & ~replaces),
        delay=_AFTER_EARLIER * late,
        seen=together(_listed_after(records)).transform("any"),
    )


def _constant_infusions(records: pd.DataFrame) -> pd.DataFrame:
    """Give a constant infusion a period, in which it is one steady dose that lasts until the next.

    Any period is right. One on the table's own scale makes the steady state easy to find.
    """
    constant = records.steady & (records.AMT == 0) & ((records.RATE != 0) | (records.II == 0))
    period = records.TIME.groupby(records.ID, observed=True).agg(np.ptp).max()
    return records.assign(constant=constant, II=records.II.mask(constant, period if period > 0 else 1.0))


def _each_dose(records: pd.DataFrame) -> pd.DataFrame:
    """A row for each dose that is given. A reset or a steady-state dose cancels those still to come."""
    ordered = records[records.acts].sort_values("TIME", kind="stable")
    restarts = ordered.TIME.where(ordered.reset | ordered.replaces)
    until = restarts.groupby(ordered.ID, observed=True).shift(-1).groupby(ordered.ID, observed=True).bfill()
    doses = ordered.assign(until=until)[ordered.dose & ((ordered.AMT > 0) | ordered.steady)]
    doses = doses.loc[doses.index.repeat(1 + doses.ADDL.astype(int))]
    turn = doses.groupby(level=0).cumcount()
    listed, times = turn == 0, doses.TIME + turn * doses.II
    doses = doses.assign(
        TIME=times,
        seen=doses.seen & listed,
        period=doses.II.where(listed & doses.steady),
        superposed=doses.superposed * listed,
        delay=np.where(listed, doses.delay, _AFTER_ALL * _at_samples(times, doses.ID, records)),
    )
    return doses[~(doses.until - ROUNDING * doses.until.abs() <= doses.TIME)]


def _at_samples(times: pd.Series, subjects: pd.Series, records: pd.DataFrame) -> np.ndarray:
    """Which times are, but for rounding, those of a sample that sees another dose of that subject."""
    samples = records[_listed_after(records)]
    found = snapped(times.to_numpy(), samples.TIME.to_numpy())
    return pd.MultiIndex.from_arrays([subjects, found]).isin(
        pd.MultiIndex.from_frame(samples[["ID", "TIME"]])
    )


def _compartments(records: pd.DataFrame, into: Into) -> pd.Series:
    """For each row, its key in `into`, or with one state that state's name."""
    stated = records.CMT.notna() & ~records.CMT.isin([0])
    dose = records.dose & ((records.AMT > 0) | (records.RATE != 0))
    if isinstance(into, str):
        if len(found := records.CMT[dose & stated].unique()) > 1:
            raise ValueError(
                f"The dose table has doses with the `CMT` {list(found)}. Give the state of each, as in "
                "`into={1: 'gut', 2: 'central'}`."
            )
        return pd.Series(into, index=records.index)
    if not (isinstance(into, Mapping) and into and all(isinstance(state, str) for state in into.values())):
        raise TypeError("`into` must be a state's name, or a dict of names by `CMT`.")
    refuse(dose & ~stated & (len(into) > 1), "a dose with no `CMT`", "Fill it in.")
    keys = {read_cell(key): key for key in into}
    remedy = f"`into` has {list(into)}; add it there."
    refuse(dose & stated & ~records.CMT.isin(keys), "an unknown `CMT`", remedy, records.CMT)
    return pd.Series([keys.get(own, next(iter(into))) for own in records.CMT], dtype=object)


@dataclass(frozen=True, eq=False)
class _Route:
    """How doses enter one compartment: its state, and its own values of `dose_events`' arguments."""

    state: str
    given: Mapping[str, Value]

    @classmethod
    def of(cls, key: Hashable, into: Into, arguments: Mapping[str, Value | None]) -> "_Route":
        given = {}
        for name, value in arguments.items():
            if isinstance(value, Mapping) and isinstance(into, Mapping):
                if wrong := [own for own in value if own not in into]:
                    raise ValueError(f"`{name}` is a dict by `CMT`, but `into` has no {wrong}.")
                value = value.get(key)
            if isinstance(value, numbers.Real) and not 0 <= float(value) < np.inf:
                raise ValueError(f"`{name}` must be zero or more, not {value}.")
            given[name] = value
        return cls(into if isinstance(into, str) else into[key], given)

    def scaled(self, factors: pd.Series, times: str, over: str = "") -> Floats | Scaled:
        """A factor for each row, times one argument and over another. One that is not given is 1."""
        result, symbols = factors.to_numpy(dtype=float), []
        for name, power in ((times, 1), (over, -1)):
            value = self.given.get(name)
            if isinstance(value, numbers.Real):
                result, value = result * float(value) ** power, None
            symbols.append({} if value is None else {name: value})
        return Scaled(result, *symbols) if any(symbols) else result

    def has(self, name: str) -> bool:
        """Whether an argument is given, and is not the number zero."""
        value = self.given[name]
        return value is not None and not (isinstance(value, numbers.Real) and value == 0)

    def duration(self, rows: pd.DataFrame, way: int) -> Floats | Scaled:
        """Bioavailability shortens an infusion that has a rate, and slows one that has a length."""
        if way == BY_RATE:
            return self.scaled(rows.AMT, "bioavailability", "rate")
        if way == BY_DURATION:
            return self.scaled(rows.AMT * 0 + 1, "duration")
        return self.scaled(rows.AMT / rows.RATE, "bioavailability") if way else rows.DUR.to_numpy()


@dataclass(frozen=True, eq=False)
class _Maker:
    """Makes the Events of one table."""

    has_subjects: bool
    times: Floats
    no_sample: np.ndarray

    def event(self, rows: pd.DataFrame, at_once: pd.Series | bool, **options: Any) -> Event:
        made = Event(
            rows.TIME.to_numpy(), subject=rows.ID.to_numpy() if self.has_subjects else None, **options
        )
        # Only a steady dose that is late changes the states at its own time whatever its lag and duration.
        sudden = rows.seen & (at_once | (rows.steady & (rows.delay == _AFTER_EARLIER)))
        order = rows.delay.to_numpy(float), rows.superposed.to_numpy(float), sudden.to_numpy(bool)
        made._listing = Listing(*order, self.times, self.no_sample)
        return made

    def doses(self, rows: pd.DataFrame, way: int, route: _Route) -> Event:
        lag, known_lag = route.has("lag"), isinstance(route.given["lag"], numbers.Real)
        return self.event(
            rows,
            (rows.DUR == 0) & (not way and not (lag and known_lag)),
            add={route.state: route.scaled(rows.AMT, "bioavailability")},
            lag=route.scaled(rows.AMT * 0 + 1, "lag") if lag else 0,
            duration=route.duration(rows, way),
            steady=rows.period.to_numpy() if rows.period.notna().any() else None,
        )

    def constant(self, rows: pd.DataFrame, way: int, route: _Route) -> Iterator[Event]:
        """A constant infusion ends at its record's time. So the steady dose of that time is taken back."""
        for sign, steady in ((1, rows.II.to_numpy()), (-1, None)):
            amount = (
                route.scaled(sign * rows.II, "rate")
                if way == BY_RATE
                else (sign * rows.II * rows.RATE).to_numpy()
            )
            yield self.event(
                rows, False, add={route.state: amount}, duration=rows.II.to_numpy(), steady=steady
            )


def _ways(records: pd.DataFrame) -> pd.Series:
    """What tells each dose's duration: 0 its `DUR`, 1 its `RATE`, or the code of a modelled `RATE`."""
    return records.RATE.mask(records.RATE > 0, 1).mask((records.RATE == BY_DURATION) & (records.DUR > 0), 0)


def _check_modelled(records: pd.DataFrame, routes: Mapping[Hashable, _Route]) -> None:
    for way, name in ((BY_RATE, "rate"), (BY_DURATION, "duration")):
        given = records.key.map({key: route.has(name) for key, route in routes.items()}).astype(bool)
        remedy = f"Give `dose_events` the `{name}` that it stands for: a positive number or a model variable."
        refuse(records.dose & (records.way == way) & ~given, "a modelled `RATE`", remedy, records.RATE)
    unused = not (records.dose & (records.way < 0)).any()
    if unused and any(route.has("rate") or route.has("duration") for route in routes.values()):
        warn("`rate` and `duration` change nothing, since no dose in the table has a `RATE` of -1 or -2.")


def dose_events(
    table: pd.DataFrame, *, into: Into, lag: Value = 0, bioavailability: Value = 1,
    rate: Value | None = None, duration: Value | None = None,
) -> list[Event]:  # fmt: skip
    """The doses and resets in a table of NONMEM records, for a `ProfiledODE`'s `events`.

    Parameters
    ----------
    table : pandas.DataFrame
        With the columns `TIME` and `AMT`, and any of `ID`, `RATE`, `DUR`, `EVID`, `CMT`, `II`,
        `ADDL` and `SS`, in any letter case. ``"."`` and NaN are empty. Other columns that would change
        the records' meaning to NONMEM are refused, as are records that are commented out.
        `ID` is the label on the ODE's `dims`; without it, every subject gets every dose.
    into : str or dict
        The state that doses go into, or a dict of states by `CMT`.
    lag, bioavailability : optional
        Each is a number or a model variable, one for each subject, or the name of an entry of
        `params`. If `into` is a dict, each may be a dict of those by `CMT`. As in NONMEM,
        bioavailability shortens an infusion that has a rate, and slows one that has a duration;
        and a sample sees a lagged dose that arrives at its time.
    rate, duration : optional
        What a `RATE` of -1 and of -2 stand for, in the same forms.

    See Also
    --------
    after_dose : Which samples see a dose that is given at their time.
    """
    records = read_records(table)
    check_codes(records)
    maker = _Maker(
        records.attrs["has_subjects"],
        records.TIME.to_numpy(),
        ((records.EVID != 0) | (records.MDV > 0)).to_numpy(),
    )
    records = _constant_infusions(
        _with_order(records.assign(key=_compartments(records, into), way=_ways(records)))
    )
    arguments = {"lag": lag, "bioavailability": bioavailability, "rate": rate, "duration": duration}
    routes = {key: _Route.of(key, into, arguments) for key in records.key.unique()}
    _check_modelled(records, routes)
    refuse_parameter_columns(table, records, lag, bioavailability)
    events = []
    if len(resets := records[records.reset].drop_duplicates(["ID", "TIME"])):
        events.append(maker.event(resets, True, reset="initial"))
    for (key, way, constant), rows in _each_dose(records).groupby(["key", "way", "constant"], sort=False):
        events += (
            maker.constant(rows, way, routes[key]) if constant else [maker.doses(rows, way, routes[key])]
        )
    if not events:
        raise ValueError("The dose table has no doses: no row has an `AMT` above zero.")
    return events
