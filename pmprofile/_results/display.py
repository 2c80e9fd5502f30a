"""Showing a result as a title, a table and remarks, in a terminal and in a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np
import pandas as pd

#: The columns of a terminal.
WIDTH = 80
#: A longer table is shown by its first and last rows.
_MOST_ROWS = 40
#: A row has at least the first number of digits, and enough to show its uncertainty to the second.
_DIGITS, _OF_SPREAD, _MOST_DIGITS = 4, 2, 15
#: An estimate that has no standard error, or is within this share of its one end, is on a bound.
_ON_BOUND = 1e-11
_SPREADS = ("se", "sd")


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Each row with enough digits to tell its interval's ends apart."""
    ends = table.reindex(columns=["estimate", "lower", "upper"]).to_numpy(dtype=float)
    with np.errstate(all="ignore"):
        # Where an end is open, the estimate must be told from the other, unless it is on that bound.
        closed = np.isfinite(ends).all(axis=1)
        ends = np.where(np.isfinite(ends), ends, ends[:, :1])
        width = np.ptp(ends, axis=1)
        width *= closed | (
            (width > _ON_BOUND * np.abs(ends[:, 0])) & np.isfinite(np.asarray(table.get("se", 0), float))
        )
        needed = np.log10(np.abs(ends).max(axis=1) / width) + _OF_SPREAD
    digits = np.clip(np.ceil(np.nan_to_num(needed, posinf=0)), _DIGITS, _MOST_DIGITS).astype(int)

    def cell(value: object, count: int) -> object:
        return value if not isinstance(value, float) else "NaN" if np.isnan(value) else f"{value:.{count}g}"

    counts = {name: np.full_like(digits, _DIGITS) if name in _SPREADS else digits for name in table}
    return pd.DataFrame(
        {name: list(map(cell, table[name], own)) for name, own in counts.items()}, table.index
    )


@dataclass(frozen=True, eq=False)
class Display:
    """What a result shows of itself."""

    title: str
    table: pd.DataFrame
    remarks: Sequence[str] = ()

    def text(self) -> str:
        table = _as_text(self.table).to_string(max_rows=_MOST_ROWS, line_width=WIDTH)
        title, *remarks = (fill(own, WIDTH, break_on_hyphens=False) for own in (self.title, *self.remarks))
        return "\n".join([title, table, *remarks])

    def html(self) -> str:
        table = _as_text(self.table).to_html(max_rows=_MOST_ROWS)
        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self.remarks)
        return f"<p><b>{escape(self.title)}</b></p>{table}{remarks}"
