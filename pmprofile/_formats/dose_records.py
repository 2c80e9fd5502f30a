"""Reading a table of NONMEM records, and refusing what NONMEM would take to mean something else.

The meanings are those in the help pages of NONMEM 7 on each data item.
"""

import numbers
import re

import numpy as np
import pandas as pd

from pmprofile._model.reading.columns import read_numbers, refuse_rows
from pmprofile._types import Value

#: The codes in `RATE` for a rate, and for a duration, that the model gives.
BY_RATE, BY_DURATION = -1, -2

_NUMBERS = ("TIME", "AMT", "RATE", "DUR", "EVID", "II", "ADDL", "SS")
_DATES = ("DATE", "DAT1", "DAT2", "DAT3")
#: By column: the value with which it changes nothing, what it does otherwise, and the remedy.
_UNSUPPORTED = {
    "CONT": (0, "continues a record in the next", "Give each record one row."),
    "REPL_": (1, "repeats a subject", "Write the copies out, each with its own `ID`."),
    "TINF": (0, "is the length of an infusion to Monolix", "Name the column `DUR`."),
    "ADM": (1, "is the route of a dose to Monolix", "Name the column `CMT`."),
    **{f"XVID{n}": (0, "stands for further events", "Give each event its own row.") for n in range(1, 6)},
}
#: `ADDL` is written out dose by dose, so a slip in it must not fill the memory.
_MOST_DOSES = 1_000_000
#: Tables round their rates, so `RATE` times `DUR` need only be this close to `AMT`.
_ROUNDED = 0.01
#: From this `MDV` on, NONMEM skips the whole record while it estimates.
_SKIPPED = 100
_HOURS_IN_A_DAY = 24


def refuse(bad: pd.Series, problem: str, remedy: str, values: pd.Series | None = None) -> None:
    refuse_rows(np.asarray(bad, dtype=bool), "The dose table", problem, remedy, values)


def read_cell(value: object) -> object:
    """Text as the number that it spells, or None if it marks an empty cell."""
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        return None if value.strip() in ("", ".") else value.strip()


def _cells(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biuf":
        return column
    return pd.Series(list(map(read_cell, column)), dtype=object)


def _name(label: object) -> str:
    """NONMEM skips a header that begins with # or @, so many files have "#ID"."""
    return str(label).lstrip("#@ \ufeff").strip().upper()


def _columns(table: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns under their names in capitals."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"The dose table must be a pandas DataFrame, not a {type(table).__name__}.")
    found: dict[str, pd.Series] = {}
    for label, column in table.reset_index(drop=True).items():
        if (name := _name(label)) in found and name in (*_NUMBERS, "ID", "CMT", "MDV"):
            raise ValueError(f"The dose table has two columns for {name}. Drop or rename one.")
        found[name] = column
    for level in table.index.names:
        if (name := _name(level)) in ("ID", "TIME"):
            found.setdefault(name, pd.Series(table.index.get_level_values(level)))
    if missing := [name for name in ("TIME", "AMT") if name not in found]:
        hint = " Read the file with its own `sep`, and `skiprows` for any title." * (len(missing) > 1)
        raise ValueError(f"The dose table needs the columns {missing}, but has {list(table.columns)}.{hint}")
    return found


def _refuse_comments(columns: dict[str, pd.Series]) -> None:
    """Whether NONMEM skips a marked record depends on its control stream, and a series would still fit it."""
    first = next(iter(columns))
    for name in {first, "C"} & columns.keys():
        cells = _cells(columns[name])
        text = cells.map(lambda cell: isinstance(cell, str))
        # A column of names has no numbers or gaps, and there only a sign marks a comment.
        marks = "." if name == "C" else r"[#@]|C\b" if text.all() else "[#@Cc]"
        marked = text & cells.astype(str).str.match(marks if name != "ID" or not text.all() else "[#@]")
        remedy = "NONMEM skips it if told to, with `IGNORE`. Drop such rows, or else the marks."
        refuse(marked, f"a record that `{name}` marks as a comment", remedy, cells)


def _refuse_other_columns(columns: dict[str, pd.Series], records: pd.DataFrame) -> None:
    for name in columns.keys() & _UNSUPPORTED.keys():
        neutral, meaning, remedy = _UNSUPPORTED[name]
        cells = _cells(columns[name])
        counts = cells.notna() & (records.dose & records.CMT.isna() if name == "ADM" else True)
        refuse(counts & ~cells.isin([neutral]), f"a `{name}`, which {meaning},", remedy, cells)
    if "L1" in columns:
        pairs = pd.DataFrame({"ID": records.ID, "L1": columns["L1"]})
        other = ~pairs.duplicated() & (pairs.ID.duplicated() | pairs.L1.duplicated())
        refuse(
            other, "an `L1`, which NONMEM takes for the subject in place of `ID`,", "Name that column `ID`."
        )
    subjects = records.TIME.groupby(records.ID, observed=True)
    # With a date, `TIME` is the time of day. One that runs on past a day is the elapsed time already.
    if records.TIME.max() <= _HOURS_IN_A_DAY or (subjects.cummax() > records.TIME).any():
        for name in columns.keys() & _DATES:
            dates = (
                columns[name]
                .astype(object)
                .where(_cells(columns[name]).notna())
                .groupby(records.ID, observed=True)
            )
            refuse(
                dates.ffill().notna() & (dates.ffill() != dates.transform("first")),
                f"a change of `{name}`, which NONMEM adds to `TIME`,",
                f"Make `TIME` the time since the subject's start, and drop the column `{name}`.",
            )


def read_records(table: pd.DataFrame) -> pd.DataFrame:
    """The table with every column, zero where a number is empty, and the kind of each row."""
    columns, empty = _columns(table), pd.Series(np.full(len(table), np.nan))
    _refuse_comments(columns)
    records = pd.DataFrame(
        {
            name: read_numbers(_cells(columns.get(name, empty)), f"The dose table, `{name}`")
            for name in _NUMBERS
        }
    )
    records = records.fillna({name: 0.0 for name in _NUMBERS if name not in ("TIME", "EVID")})
    records["CMT"], records["ID"] = _cells(columns.get("CMT", empty)).astype(object), columns.get("ID", 0)
    records["MDV"] = pd.to_numeric(_cells(columns.get("MDV", empty)), errors="coerce").astype(float).fillna(0)
    unclear = records.EVID.isna() & (records.SS != 0) & (records[["AMT", "RATE", "II"]] == 0).all(axis=1)
    refuse(
        unclear,
        "an `SS` with no `AMT`, `RATE` or `EVID`",
        "Give it `EVID` 0 for a sample, or 1 for a steady state.",
    )
    implied = (records.AMT != 0) | ((records.SS != 0) & (records.RATE != 0))
    code = records["EVID"] = records.EVID.fillna(implied.astype(float))
    refuse(~code.isin([0, 1, 2, 3, 4]), "an `EVID` that is not supported", "Use 0 to 4.", code)
    records["dose"], records["reset"] = code.isin([1, 4]), code.isin([3, 4])
    event = records.dose | records.reset
    records["acts"] = records.reset | (records.dose & ((records.AMT > 0) | (records.SS > 0)))
    refuse(event & records.TIME.isna(), "an empty `TIME`", "Fill it in.")
    refuse(event & (records.ID.isna() | records.ID.isin(["."])), "an empty `ID`", "Fill it in.")
    refuse(
        event & (records.MDV >= _SKIPPED),
        "an `MDV` that has NONMEM skip a dose or reset",
        "Drop the row, or use 1.",
    )
    _refuse_other_columns(columns, records)
    records.attrs["has_subjects"] = "ID" in columns
    return records


def _check_subjects(records: pd.DataFrame) -> None:
    """To NONMEM each run of rows with one `ID` is a subject, and its time starts anew after a reset."""
    subjects = records.groupby("ID", observed=True)
    refuse(
        subjects.reset.transform("any").fillna(False).astype(bool) & (subjects.TIME.cummax() > records.TIME),
        "a `TIME` that goes back, for a subject with a reset,",
        "Let the time run on through a reset, or give each occasion its own `ID`.",
        records.TIME,
    )
    known = records[records.ID.notna() & records.TIME.notna()]
    run = (known.ID.shift() != known.ID).cumsum()
    # A subject plainly goes on if its doses and its samples are two blocks, or all rows go by time.
    again = run > run.groupby([known.ID, known.acts], observed=True).transform("first")
    if known.TIME.is_monotonic_increasing:
        again &= known.acts & known.duplicated(["ID", "TIME", "CMT", "acts"])
    refuse(
        again.reindex(records.index, fill_value=False),
        "an `ID` that comes back after another",
        "NONMEM takes it for a new subject. Give it an `ID` of its own, "
        "or if it is the same subject, sort the table by `ID` and `TIME`.",
        records.ID,
    )


def check_codes(records: pd.DataFrame) -> None:
    amount, rate, duration, dose = records.AMT, records.RATE, records.DUR, records.dose
    refuse(~dose & (amount != 0), "an `AMT` that its `EVID` makes no dose", "Use 1 or 4 for a dose.", amount)
    switched_off = records.CMT.map(lambda own: isinstance(own, numbers.Real) and own < 0)
    refuse(
        switched_off,
        "a negative `CMT`, which is not supported,",
        "Use an `Event` with `reset=`.",
        records.CMT,
    )
    for name in ("AMT", "DUR", "II", "ADDL"):
        refuse(dose & (records[name] < 0), f"a negative `{name}`", "Correct it.", records[name])
    refuse(
        dose & (rate < 0) & ~rate.isin([BY_RATE, BY_DURATION]),
        "a negative `RATE` that is no code",
        "Use -1 or -2.",
        rate,
    )
    disagree = (rate > 0) & (duration > 0) & (abs(rate * duration - amount) > _ROUNDED * amount)
    disagree |= (rate == BY_RATE) & (duration > 0)
    refuse(dose & disagree, "a `RATE` and a `DUR` that do not give the `AMT`", "Leave one of them empty.")
    refuse(
        dose & ~records.SS.isin([0, 1, 2, 3]),
        "an `SS` that is not supported",
        "Use 0, 1, 2 or 3.",
        records.SS,
    )
    constant = (records.SS > 0) & (records.II == 0) & (records.ADDL == 0) & (rate != BY_DURATION)
    refuse(
        dose & (amount == 0) & ((rate > 0) | ((rate < 0) & (records.SS > 0))) & ~constant,
        "an infusion with no `AMT`",
        "A constant one at steady state has an `SS`, a `RATE` that is positive or -1, and no `II` or `ADDL`.",
    )
    refuse(
        dose & (records.ADDL % 1 != 0), "an `ADDL` that is not a whole number", "Correct it.", records.ADDL
    )
    repeated = dose & ((records.ADDL > 0) | ((records.SS > 0) & (amount > 0)))
    refuse(repeated & (records.II == 0), "`ADDL` or `SS` with no `II`", "Give the dosing interval.")
    total = (dose * (1 + records.ADDL)).cumsum()
    refuse(
        total > _MOST_DOSES, f"more than the limit of {_MOST_DOSES:,} doses", "Use `SS` for a long course."
    )
    _check_subjects(records)


def refuse_parameter_columns(
    table: pd.DataFrame, records: pd.DataFrame, lag: Value, bioavailability: Value
) -> None:
    """NONMEM takes a column such as ALAG1 or F1 for that compartment's lag or bioavailability."""
    arguments = {"ALAG": ("lag", lag, 0), "F": ("bioavailability", bioavailability, 1)}
    for name, column in _columns(table).items():
        if match := re.fullmatch(r"(ALAG|F)(\d+)", name):
            argument, value, neutral = arguments[match[1]]
            cells, own = (
                _cells(column),
                records.CMT.where(records.CMT.notna() & (records.CMT != 0), 1) == int(match[2]),
            )
            left_out = isinstance(value, numbers.Real) and value == neutral
            refuse(
                records.dose & own & cells.notna() & ~cells.isin([neutral]) & left_out,
                f"a `{name}`, which NONMEM takes for the dose's {argument},",
                f"Give it as `{argument}=`, with a value for each subject, or drop the column.",
            )
