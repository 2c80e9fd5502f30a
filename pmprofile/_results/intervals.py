"""What `profile` and `bootstrap` return."""

from dataclasses import dataclass

import pandas as pd

from pmprofile._results.display import Display


@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """The result of `profile`.

    Attributes
    ----------
    table : pandas.DataFrame
        ``estimate``, ``lower`` and ``upper``. An end that the curve never reaches is the bound of
        the support, and one that could not be found is NaN.
    curves : dict of pandas.DataFrame
        For each row, the ``value`` tried, the best ``loglik`` there, and the ``deviance``, which is
        compared with the chi-squared quantile.
    ci_prob : float
    failures : dict
        The reason for each profile that failed.
    """

    table: pd.DataFrame
    curves: dict[str, pd.DataFrame]
    ci_prob: float
    failures: dict[str, str]

    def _display(self) -> Display:
        remarks = [f"The profile of {label} failed: {reason}." for label, reason in self.failures.items()]
        return Display(f"{100 * self.ci_prob:g}% profile-likelihood intervals", self.table, remarks)

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    table : pandas.DataFrame
        ``estimate``, the replicates' standard deviation ``se``, and percentiles ``lower`` and ``upper``.
    samples : pandas.DataFrame
        The estimates from each replicate that converged.
    ci_prob : float
    failures : dict
        The reason for each replicate that did not.
    """

    table: pd.DataFrame
    samples: pd.DataFrame
    ci_prob: float
    failures: dict[int, str]

    def _display(self) -> Display:
        title = f"{100 * self.ci_prob:g}% bootstrap intervals from {len(self.samples)} replicates"
        remarks = [f"Another {len(self.failures)} failed and are left out. See `failures`."]
        return Display(title, self.table, remarks if self.failures else [])

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()
