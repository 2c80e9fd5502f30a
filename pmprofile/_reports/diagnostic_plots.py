"""Checks of a fit against its data: the residuals, and the data against their predictions."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pmprofile._prediction.residuals import predicted
from pmprofile._prediction.tables import row_table
from pmprofile._reports.panels import dot_size, label_dates, panels
from pmprofile._results.result import Fit
from pmprofile._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most lags of the autocorrelation, and the fewest pairs of data that one needs.
_MOST_LAGS, _FEWEST_PAIRS = 20, 5
#: The lines that hold 95% of a standard normal.
_LIMIT = ndtri(0.975)
#: A figure has at most this many series.
_MOST_SERIES = 12


def _check(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise TypeError("This plot needs the result of `pmp.fit`.")


def _by_series(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A `row_table` in parts, with one for each item of a vector."""
    table = table.dropna(subset="mean").reset_index(drop=True)
    names = table["series"]
    if "item" in table:
        several = table.groupby("series")["item"].transform("nunique") > 1
        names = names.mask(several, names + "[" + table["item"].astype(str) + "]")
    return dict(list(table.groupby(names, sort=False))[:_MOST_SERIES])


def _autocorrelation(axis: "Axes", table: pd.DataFrame, column: str) -> None:
    table = table.sort_values("time", kind="stable")
    by_subject, values = table.groupby("subject", observed=True)[column], table[column]
    # Lags of over half a subject's data have few pairs, and would swamp the others with their noise.
    for lag in range(1, min(_MOST_LAGS, max(1, by_subject.size().max() // 2)) + 1):
        if (products := (values * by_subject.shift(lag)).dropna()).size >= _FEWEST_PAIRS:
            axis.bar(lag, products.mean() / (values**2).mean(), 0.5, color="C0")
            axis.bar(lag, 2 * (half := _LIMIT / products.size**0.5), 1, -half, color="0.9", zorder=0)
    axis.set(xlabel="lag, in data", ylabel="autocorrelation", ylim=(-1, 1))
    axis.locator_params(axis="x", integer=True)


def _scatter(axis: "Axes", x: pd.Series | Floats, y: pd.Series | Floats) -> None:
    axis.plot(x, y, ".", markersize=dot_size(len(x)), alpha=0.7)


def plot_diagnostics(fit: Fit, *, ode: str | None = None) -> "Figure":
    """The residuals of `Fit.predictions`, with a row of panels for each series. Returns the figure.

    They are shown against time and against the prediction, as normal quantiles, and by their autocorrelation.
    If the model is right they have no pattern, and 95% lie between the dashed lines or in the grey band. For
    a population they are the NPDE, against the population's prediction.
    """
    _check(fit)
    tables = _by_series(fit.predictions(ode=ode))
    figure, axes = panels([name * (i == 0) for name in tables for i in range(4)], "", columns=4)
    for row, table in enumerate(tables.values()):
        by_time, by_mean, normal, lagged = axes[4 * row : 4 * row + 4]
        column, mean = ("npde", "population") if "npde" in table else ("residual", "mean")
        table = table.dropna(subset=column)
        values, label = table[column], "NPDE" if column == "npde" else column
        for axis, x, name in ((by_time, table["time"], "time"), (by_mean, table[mean], "prediction")):
            _scatter(axis, x, values)
            for level, style in ((0, "-"), (_LIMIT, "--"), (-_LIMIT, "--")):
                axis.axhline(level, color="grey", linewidth=0.8, linestyle=style)
            axis.set(xlabel=name, ylabel=label)
        label_dates([by_time], fit._problem(ode).schedule.clock)
        _scatter(normal, ndtri((np.arange(len(values)) + 0.5) / len(values)), np.sort(values))
        normal.axline((0, 0), slope=1, color="grey", linewidth=0.8)
        normal.set(xlabel="normal quantile", ylabel=label)
        _autocorrelation(lagged, table, column)
    return figure


def plot_predictions(fit: Fit, *, ode: str | None = None) -> "Figure":
    """The data against their predictions. Returns the figure.

    A prediction is the mean of a datum. A population has two: with the random effects at their typical
    values, and at the subject's conditional modes.
    """
    _check(fit)
    stage, own = fit._at_estimate(ode)
    if not any(own.problem.code.laws):
        raise ValueError("A `pmp.Loss` has no distribution to predict from. Use `plot_trajectory`.")
    columns = {"observed": own.rows[:, own.problem.rows.y_column], "mean": predicted(stage, own)[0]}
    kinds = {"mean": ""}
    if fit._integrated:
        columns["population"] = fit._typical_means(ode)
        kinds = {"population": ": population", "mean": ": individual"}
    tables = _by_series(row_table(own.problem, **columns))
    pairs = [(name, column) for name in tables for column in kinds]
    figure, axes = panels([name + kinds[column] for name, column in pairs], "prediction")
    figure.set_figheight(figure.get_figheight() * 1.15)
    for axis, (name, column) in zip(axes, pairs, strict=True):
        both = tables[name][["observed", *kinds]].to_numpy()
        _scatter(axis, tables[name][column].to_numpy(), tables[name]["observed"].to_numpy())
        axis.plot(*[[np.nanmin(both), np.nanmax(both)]] * 2, color="grey", linewidth=0.8)
        axis.set_ylabel("observed")
    return figure
