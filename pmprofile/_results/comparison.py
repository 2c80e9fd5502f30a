"""What `compare` returns."""

from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._results.display import WIDTH

#: The table's columns, in the two parts that it is shown in.
PARTS = {
    "Fit and sampling": ["loglik", "deviation", "r_hat", "ess_bulk", "divergences"],
    "Prediction of held-out data": [
        "elpd", "elpd_se", "elpd_diff", "elpd_diff_se", "pareto_k", "holdout_diff", "holdout_diff_se",
    ],
}  # fmt: skip
_FORMATS = {"loglik": ".2f", "deviation": ".2g", "r_hat": ".3f", "ess_bulk": ".0f", "divergences": ".0f"}

#: A lambda, or the name of a model.
type Key = float | str


def named(key: Key) -> str:
    return key if isinstance(key, str) else f"λ = {key:g}"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. For a fit with noise, "with noise" and "ODE alone" take the place of lambdas.

    Attributes
    ----------
    table : pandas.DataFrame
        By lambda: the log-likelihood; the largest ``deviation`` from the ODE's solution, as a share
        of a state's size; the worst R-hat and ESS; divergences; the leave-one-out ``elpd``, its
        difference from that at the largest lambda, their standard errors and the worst Pareto k;
        the same difference in a ``holdout`` score that keeps the fit's noise; and a ``note``
        of what went wrong.
    parameters : pandas.DataFrame
        By lambda and parameter: ``estimate``, ``se`` and Wald ``lower`` and ``upper``; the
        posterior's ``mean``, ``sd``, ``post_lower`` and ``post_upper``; and the intervals' ``overlap``.
    trees : dict
        The posterior at each lambda that did not fail, ready for `az.summary` and `az.compare`.
    verdict : str
        From which lambda the answers are stable, and whether the ODE misfits.
    stable_from : float
        That lambda, or NaN.
    ci_prob : float
    """

    table: pd.DataFrame
    parameters: pd.DataFrame
    trees: dict[Key, xr.DataTree]
    verdict: str
    stable_from: float
    ci_prob: float

    @property
    def _axis(self) -> str:
        return "λ" if self.table.index.name == "lam" else "model"

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The numbers as text, with each standard error beside its value."""
        tables = {}
        for title, names in PARTS.items():
            columns: dict[str, list[str]] = {}
            for name in names:
                cells = [
                    _cell(value, _FORMATS.get(name, ".2f" if name == "pareto_k" else ".1f"))
                    for value in self.table[name]
                ]
                if (of := name.removesuffix("_se")) != name:
                    cells = [
                        f"{value} ± {se}" if se else value
                        for value, se in zip(columns[of], cells, strict=True)
                    ]
                columns[of] = cells
            tables[title] = pd.DataFrame(
                {name: cells for name, cells in columns.items() if any(cells)},
                [named(key).removeprefix("λ = ") for key in self.table.index],
            ).rename_axis(columns=self._axis)
        return tables

    def _paragraphs(self) -> list[str]:
        return [self.verdict, *(f"{named(key)}: {note}" for key, note in self.table["note"].items() if note)]

    def __repr__(self) -> str:
        tables = [f"{title}\n{table.to_string(line_width=WIDTH)}" for title, table in self._tables().items()]
        return "\n\n".join([*tables, *(fill(text, WIDTH) for text in self._paragraphs())])

    def _repr_html_(self) -> str:
        tables = [f"<p><b>{title}</b></p>{table.to_html()}" for title, table in self._tables().items()]
        return "".join([*tables, *(f"<p>{escape(text)}</p>" for text in self._paragraphs())])


def _cell(value: float, style: str) -> str:
    """A number that its style would make long is rounded to four digits, and a missing one is blank."""
    return "" if np.isnan(value) else min(f"{value:{style}}", f"{value:.3e}", key=len)
