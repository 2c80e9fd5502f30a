"""Tables of dose records in NONMEM's form, as events."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmprofile._model.declared.forcing import Event
from pmprofile._model.reading.columns import read_numbers, refuse_rows
from pmprofile._model.reading.labels import Scaled
from pmprofile._warnings import warn

_NUMBERS = ("TIME", "AMT", "RATE", "DUR", "EVID", "II", "ADDL", "SS")
#: `ADDL` is written out dose by dose, so a slip in it must not fill the memory.
_MOST_DOSES = 1_000_000
#: Tables round their rates, so `RATE` times `DUR` need only be this close to `AMT`.
_ROUNDING = 0.01
#: A dose from `ADDL` comes this share of its time after a sample that sees another dose at that time.
_LATER = 1e-13
#: The `RATE` which says that the duration is given instead.
_BY_DURATION = -2


def _refuse(bad: Any, problem: str, remedy: str, values: Any = None) -> None:
    refuse_rows(np.asarray(bad, dtype=bool), "The dose table", problem, remedy, values)


def _cell(value: Any) -> Any:
    """Text as the number that it spells, or None if it marks an empty cell."""
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        return None if value.strip() in ("", ".") else value.strip()


def _columns(table: Any) -> dict[str, pd.Series]:
    """The columns that have a meaning, under their names in capitals."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"The dose table must be a pandas DataFrame, not a {type(table).__name__}.")
    found: dict[str, pd.Series] = {}
    for label, column in table.reset_index(drop=True).items():
        # NONMEM skips a header that begins with # or @, so many files have "#ID".
        if (name := str(label).strip("#@ \ufeff").upper()) in found:
            raise ValueError(f"The dose table has two columns for {name}. Drop or rename one.")
        if name in (*_NUMBERS, "ID", "CMT", "MDV"):
            found[name] = column
    for level in table.index.names:
        if (name := str(level).upper()) in ("ID", "TIME") and name not in found:
            found[name] = pd.Series(table.index.get_level_values(level))
    if missing := [name for name in ("TIME", "AMT") if name not in found]:
        raise ValueError(f"The dose table needs the columns {missing}, but has {list(table.columns)}.")
    return found


def _records(table: Any) -> pd.DataFrame:
    """The table with every column, zero where a number is empty, and the kind of each row."""
    columns = _columns(table)
    records = pd.DataFrame(index=range(len(table)))
    for name in _NUMBERS:
        cells = [_cell(value) for value in columns[name]] if name in columns else [None] * len(table)
        records[name] = read_numbers(cells, f"The dose table, `{name}`")
    records = records.fillna({name: 0.0 for name in _NUMBERS if name not in ("TIME", "EVID")})
    records["CMT"] = pd.Series(
        [_cell(value) for value in columns.get("CMT", [None] * len(table))], dtype=object
    )
    records["ID"] = columns.get("ID", 0)
    records["MDV"] = [
        _cell(value) == 1 for value in columns.get("MDV", pd.Series([0] * len(table))).astype(str)
    ]
    implied = (records.AMT != 0) | ((records.SS != 0) & (records.RATE != 0))
    code = records["EVID"] = records.EVID.fillna(implied.astype(float))
    _refuse(~code.isin(range(5)), "an `EVID` that is not supported", "Use 0 to 4.", code)
    records["dose"], records["reset"] = code.isin([1, 4]), code.isin([3, 4])
    acts = records.dose | records.reset
    _refuse(acts & records.TIME.isna(), "an empty `TIME`", "Fill it in.")
    _refuse(acts & (records.ID.isna() | records.ID.isin(["."])), "an empty `ID`", "Fill it in.")
    records.attrs["has_subjects"] = "ID" in columns
    return records


def _check_codes(records: pd.DataFrame) -> None:
    amount, rate, duration, dose = records.AMT, records.RATE, records.DUR, records.dose
    _refuse(~dose & (amount != 0), "an `AMT` that its `EVID` makes no dose", "Use 1 or 4 for a dose.", amount)
    switched_off = records.CMT.map(lambda own: isinstance(own, numbers.Real) and own < 0)
    _refuse(
        switched_off,
        "a negative `CMT`, which is not supported,",
        "Use an `Event` with `reset=`.",
        records.CMT,
    )
    for name in ("AMT", "DUR", "II", "ADDL"):
        _refuse(dose & (records[name] < 0), f"a negative `{name}`", "Correct it.", records[name])
    _refuse(
        dose & (rate < 0) & ~((rate == _BY_DURATION) & (duration > 0)),
        "a modelled `RATE`, which is not supported,",
        "Give a rate or a `DUR`. To estimate a duration, use an `Event` with `duration=`.",
        rate,
    )
    disagree = (rate > 0) & (duration > 0) & (abs(rate * duration - amount) > _ROUNDING * amount)
    _refuse(dose & disagree, "a `RATE` and a `DUR` that do not give the `AMT`", "Leave one of them empty.")
    _refuse(dose & ~records.SS.isin([0, 1]), "an `SS` that is not supported", "Use 0 or 1.", records.SS)
    _refuse(
        dose & (amount == 0) & (rate > 0),
        "an infusion with no `AMT`, which is not supported,",
        "For a constant one at steady state, give `AMT` and `II` so that each lasts until the next.",
    )
    _refuse(
        dose & (records.ADDL % 1 != 0), "an `ADDL` that is not a whole number", "Correct it.", records.ADDL
    )
    repeated = dose & ((records.ADDL > 0) | (records.SS == 1))
    _refuse(repeated & (records.II == 0), "`ADDL` or `SS` with no `II`", "Give the dosing interval.")
    total = (dose * (1 + records.ADDL)).cumsum()
    _refuse(
        total > _MOST_DOSES, f"more than the limit of {_MOST_DOSES:,} doses", "Use `SS` for a long course."
    )
    subjects = records.groupby("ID", observed=True)
    _refuse(
        subjects.reset.transform("any").fillna(False).astype(bool) & (subjects.TIME.cummax() > records.TIME),
        "a `TIME` that goes back, for a subject with a reset,",
        "Let the time run on through a reset, or give each occasion its own `ID`.",
        records.TIME,
    )


def _each_dose(records: pd.DataFrame) -> pd.DataFrame:
    """A row for each dose that is given. A reset or a steady-state dose cancels those still to come."""
    ordered = records[records.dose | records.reset].sort_values("TIME", kind="stable")
    restarts = ordered.TIME.where(ordered.reset | (ordered.SS == 1))
    until = restarts.groupby(ordered.ID, observed=True).shift(-1).groupby(ordered.ID, observed=True).bfill()
    doses = ordered.assign(until=until)[ordered.dose & ((ordered.AMT > 0) | (ordered.SS == 1))]
    doses = doses.loc[doses.index.repeat(1 + doses.ADDL.astype(int))]
    turn = doses.groupby(level=0).cumcount()
    doses = doses.assign(
        TIME=doses.TIME + turn * doses.II, listed=turn == 0, steady=doses.II.where(turn == 0)
    )
    doses["steady"] = doses.steady.where(doses.SS == 1)
    return doses[~(doses.until - 1e-12 * doses.until.abs() <= doses.TIME)]


def _compartments(records: pd.DataFrame, into: Any) -> pd.Series:
    """For each row, its key in `into`, or with one state that state's name."""
    stated, dose = records.CMT.notna() & ~records.CMT.isin([0]), records.dose & (records.AMT > 0)
    if isinstance(into, str):
        if len(found := records.CMT[dose & stated].unique()) > 1:
            raise ValueError(
                f"The dose table has doses with the `CMT` {list(found)}. Give the state of each, as in "
                "`into={1: 'gut', 2: 'central'}`."
            )
        return pd.Series(into, index=records.index)
    if not (isinstance(into, Mapping) and into and all(isinstance(state, str) for state in into.values())):
        raise TypeError("`into` must be a state's name, or a dict of names by `CMT`.")
    _refuse(dose & ~stated & (len(into) > 1), "a dose with no `CMT`", "Fill it in.")
    keys = {_cell(key): key for key in into}
    remedy = f"`into` has {list(into)}; add it there."
    _refuse(dose & stated & ~records.CMT.isin(keys), "an unknown `CMT`", remedy, records.CMT)
    return pd.Series([keys.get(own, next(iter(into))) for own in records.CMT], dtype=object)


def _for_compartment(value: Any, key: Any, into: Any, name: str, default: float) -> Any:
    if isinstance(value, Mapping) and isinstance(into, Mapping):
        if wrong := [own for own in value if own not in into]:
            raise ValueError(f"`{name}` is a dict by `CMT`, but `into` has no {wrong}.")
        value = value.get(key, default)
    if isinstance(value, numbers.Real) and not 0 <= float(value) < np.inf:
        raise ValueError(f"`{name}` must be zero or more, not {value}.")
    return value


def _times(value: Any, factors: Any, name: str) -> Any:
    """A subject's value times a factor for each row."""
    factors = np.asarray(factors, dtype=float)
    return float(value) * factors if isinstance(value, numbers.Real) else Scaled(value, factors, f"`{name}`")


def _listed_after(records: pd.DataFrame) -> pd.Series:
    """Which rows are samples that follow a dose or a reset of their subject at their time."""
    acts = (records.dose & (records.AMT > 0)) | records.reset
    return ~acts & (acts.groupby([records.ID, records.TIME], observed=True).cumsum() > 0)


def after_dose(table: pd.DataFrame) -> pd.Series:
    """For `Observed(..., after_events=...)`: which samples are listed after a dose at the same time.

    In NONMEM such a sample sees the dose, or the reset. The result has the table's index, so take the
    same rows of it as of the table.
    """
    records = _records(table)
    after = _listed_after(records)
    if (between := after & (records.EVID == 0) & _listed_after(records[::-1])[::-1]).any():
        warn(
            f"The sample in row {between.idxmax()} of the dose table is listed between two doses or resets "
            "at its time. It will see all of them. To see only the first, put the second a moment later."
        )
    return pd.Series(after.to_numpy(), index=table.index, name="after_dose")


def dose_events(
    table: pd.DataFrame, *, into: str | Mapping[Any, str], lag: Any = 0, bioavailability: Any = 1
) -> list[Event]:
    """The doses and resets in a table of NONMEM records, for a `ProfiledODE`'s `events`.

    Parameters
    ----------
    table : pandas.DataFrame
        With the columns `TIME` and `AMT`, and any of `ID`, `RATE`, `DUR`, `EVID`, `CMT`, `II`,
        `ADDL` and `SS`, in any letter case. ``"."`` and NaN are empty. Other columns are ignored,
        but for a warning if a series fits rows with an `MDV` of 1.
        `ID` is the label on the ODE's `dims`; without it, every subject gets every dose.
    into : str or dict
        The state that doses go into, or a dict of states by `CMT`.
    lag, bioavailability : optional
        Each is a number or a model variable, one for each subject, or the name of an entry of
        `params`. If `into` is a dict, each may be a dict of those by `CMT`. As in NONMEM,
        bioavailability shortens an infusion that has a `RATE`, and slows one that has a `DUR`.

    See Also
    --------
    after_dose : Which samples see a dose that is given at their time.
    """
    records = _records(table)
    _check_codes(records)
    records["key"] = _compartments(records, into)
    has_subjects = records.attrs["has_subjects"]
    samples = set(records.loc[_listed_after(records), ["ID", "TIME"]].itertuples(index=False, name=None))

    def event(rows: pd.DataFrame, at_once: Any, **options: Any) -> Event:
        made = Event(rows.TIME.to_numpy(), subject=rows.ID.to_numpy() if has_subjects else None, **options)
        made._listed_before_sample = at_once & np.array(
            [own in samples for own in zip(rows.ID, rows.TIME, strict=True)]
        )
        return made

    events = []
    if len(resets := records[records.reset].drop_duplicates(["ID", "TIME"])):
        events.append(event(resets, True, reset="initial"))
    doses, seeing = _each_dose(records), {(who, f"{time:.12g}") for who, time in samples}
    seen = np.array(
        [(who, f"{time:.12g}") in seeing for who, time in zip(doses.ID, doses.TIME, strict=True)], bool
    )
    doses["TIME"] += _LATER * doses.TIME.abs().to_numpy() * (seen & ~doses.listed.to_numpy())
    for (key, by_rate), rows in doses.groupby([doses.key, doses.RATE > 0], sort=False):
        delay = _for_compartment(lag, key, into, "lag", 0.0)
        share = _for_compartment(bioavailability, key, into, "bioavailability", 1.0)
        options = {
            "add": {key if isinstance(into, str) else into[key]: _times(share, rows.AMT, "bioavailability")}
        }
        if not (isinstance(delay, numbers.Real) and delay == 0):
            options["lag"] = _times(delay, np.ones(len(rows)), "lag")
        if by_rate:
            options["duration"] = _times(share, rows.AMT / rows.RATE, "bioavailability")
        elif rows.DUR.any():
            options["duration"] = rows.DUR.to_numpy()
        if rows.steady.notna().any():
            options["steady"] = rows.steady.to_numpy()
        later = by_rate or (isinstance(delay, numbers.Real) and delay != 0)
        events.append(event(rows, (rows.listed & (rows.DUR == 0) & (not later)).to_numpy(), **options))
    if not events:
        raise ValueError("The dose table has no doses: no row has an `AMT` above zero.")
    events[0]._table = records.TIME.to_numpy(), ((records.EVID != 0) | records.MDV).to_numpy()
    return events
