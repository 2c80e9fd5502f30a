"""Showing a result as a title, a table and remarks, in a terminal and in a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import pandas as pd

#: The columns of a terminal.
WIDTH = 80
#: A longer table is shown by its first and last rows.
_MOST_ROWS = 40
_NUMBER = "{:.4g}".format


@dataclass(frozen=True, eq=False)
class Display:
    """What a result shows of itself."""

    title: str
    table: pd.DataFrame
    remarks: Sequence[str] = ()

    def text(self) -> str:
        table = self.table.to_string(float_format=_NUMBER, max_rows=_MOST_ROWS, line_width=WIDTH)
        title, *remarks = (fill(own, WIDTH, break_on_hyphens=False) for own in (self.title, *self.remarks))
        return "\n".join([title, table, *remarks])

    def html(self) -> str:
        table = self.table.to_html(float_format=_NUMBER, max_rows=_MOST_ROWS)
        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self.remarks)
        return f"<p><b>{escape(self.title)}</b></p>{table}{remarks}"
