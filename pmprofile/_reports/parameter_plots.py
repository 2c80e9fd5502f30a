"""Plots of the parameters: against lambda, against their asymptotic normal, and profiles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm

from pmprofile._intervals.estimates import normal_quantile, select_rows
from pmprofile._reports.panels import lam_positions, legend, panels
from pmprofile._results.comparison import Comparison
from pmprofile._results.intervals import Profiles
from pmprofile._results.result import Fit
from pmprofile._types import Floats

#: More panels than this would be too small to read.
_MOST_PANELS = 24
#: A panel reaches at most this many widths of the largest lambda's intervals beyond them, so that the far
#: wider ones of a small lambda do not flatten the rest. This share of its range is added as a margin.
_MOST_WIDTHS, _MARGIN = 2.0, 0.08
#: The two kinds of interval stand this many decades to either side of their lambda.
_SHIFT = 0.17
#: The asymptotic normal is drawn over this many standard errors to either side, at this many points.
_REACH, _N_POINTS = 3.5, 141
#: A profile whose values span more than this factor gets a log axis.
_WIDE_SPAN = 100


def _limits(table: pd.DataFrame) -> tuple[float, float] | None:
    """The range to show of one parameter's intervals, by lambda. None if the last has no width."""
    ends = table[["lower", "upper", "post_lower", "post_upper"]].replace([-np.inf, np.inf], np.nan)
    low, high = ends["post_lower"].iloc[-1], ends["post_upper"].iloc[-1]
    if not (width := high - low) > 0:
        return None
    low = max(ends.min(axis=None), low - _MOST_WIDTHS * width)
    high = min(ends.max(axis=None), high + _MOST_WIDTHS * width)
    return low - _MARGIN * (high - low), high + _MARGIN * (high - low)


def _intervals(axis: Any, x: Floats, table: pd.DataFrame, colour: str) -> None:
    """Draw rows (centre, lower, upper). An arrow ends a line that is cut off, and a centre that is out of
    sight is written beside it."""
    (low, high), (centres, lower, upper) = axis.get_ylim(), table.to_numpy(float).T
    axis.vlines(x, np.clip(lower, low, high), np.clip(upper, low, high), color=colour)
    for edge, cut, marker, hidden in (
        (low, np.fmin(lower, centres) < low, "v", centres < low),
        (high, np.fmax(upper, centres) > high, "^", centres > high),
    ):
        axis.scatter(x[cut], np.full(cut.sum(), edge), 20, colour, marker=marker, clip_on=False, zorder=3)
        for position, centre in zip(x[hidden], centres[hidden], strict=True):
            side, align = (1, "bottom") if edge == low else (-1, "top")
            axis.annotate(
                f"{centre:.3g}", (position, edge), (0, 5 * side), textcoords="offset points", color=colour,
                fontsize="x-small", rotation=90, ha="center", va=align, bbox={"color": "white", "pad": 0.5},
            )  # fmt: skip


def _named_positions(axis: Any, report: Comparison, table: Any) -> Floats:
    """A parameter that one model lacks leaves a gap there."""
    axis.set_xticks(range(len(report.table)), list(report.table.index))
    return report.table.index.get_indexer(table.index)


def plot_comparison(report: Comparison, *, var_names: Sequence[str] | str | None = None) -> Any:
    """Estimates with Wald intervals, and posterior means with theirs, against lambda. Returns the figure.

    By default it shows the first 24 rows of `report.parameters`. Each panel is scaled to the largest lambda.
    An arrow ends an interval that runs out of it, and an estimate that lies outside is written at the edge.
    """
    if not report.trees:
        raise ValueError("Every λ of this comparison failed, so there is nothing to plot. See its notes.")
    labels = list(report.parameters.index.unique("parameter"))
    labels = (
        labels[:_MOST_PANELS]
        if var_names is None
        else [labels[row] for row in select_rows(labels, var_names)]
    )
    figure, axes = panels(labels, report._axis)
    kinds = [
        (-_SHIFT, "estimate", "lower", "upper", "o", f"estimate, {report.ci_prob:.0%} Wald"),
        (_SHIFT, "mean", "post_lower", "post_upper", "s", f"posterior mean, {report.ci_prob:.0%}"),
    ]
    for axis, label in zip(axes, labels, strict=True):
        table = report.parameters.xs(label, level="parameter")
        positions = (
            lam_positions(axis, table.index) if report._axis == "λ" else _named_positions(axis, report, table)
        )
        for index, (shift, centre, _, _, marker, text) in enumerate(kinds):
            axis.plot(positions + shift, table[centre], marker, color=f"C{index}", markersize=4, label=text)
        axis.set_ylim(_limits(table) or axis.get_ylim())
        for index, (shift, *columns, _, _) in enumerate(kinds):
            _intervals(axis, positions + shift, table[columns], f"C{index}")
        axis.set_xlim(positions.min() - 3 * _SHIFT, positions.max() + 3 * _SHIFT)
    legend(figure)
    return figure


def plot_asymptotic(
    idata: xr.DataTree, fit: Fit, *, var_names: Sequence[str] | str | None = None, **kwargs: Any
) -> Any:
    """The posterior density over the fit's asymptotic normal (dashed). Returns ArviZ's PlotCollection.

    The normal is on the scale of the Wald intervals, so it is log-normal for a positive variable.
    `kwargs` go to `az.plot_dist`.
    """
    import arviz_plots

    estimates, se = fit._estimates, fit.summary()["se"].to_numpy()
    names = (
        list(fit.point)
        if var_names is None
        else [var_names]
        if isinstance(var_names, str)
        else list(var_names)
    )
    select_rows(list(fit.point), names)
    centre, slope = estimates.link.forward(estimates.value)
    grid = np.linspace(-_REACH, _REACH, _N_POINTS)[:, None]
    with np.errstate(all="ignore"):
        width = np.where(np.isfinite(se) & (se > 0), se * slope, np.nan)
        values = estimates.link.backward(centre + grid * width)
        density = norm.pdf(grid) / width * estimates.link.forward(values)[1]
    curves, start = {}, 0
    for name, value in fit.point.items():
        own = slice(start, start := start + np.size(value))
        if name in names:
            template = idata["posterior"][name].isel(chain=0, draw=0, drop=True)
            both = np.stack([values[:, own], density[:, own]]).reshape(2, grid.size, *template.shape)
            coords = {"plot_axis": ["x", "y"], **template.coords}
            curves[name] = xr.DataArray(both, coords, ("plot_axis", "grid", *template.dims))
    hidden = {"credible_interval": False, "point_estimate": False, "point_estimate_text": False}
    kwargs["visuals"] = hidden | kwargs.get("visuals", {})
    count = sum(np.size(fit.point[name]) for name in names)
    size = {"figsize": (3.0 * max(2, min(count, 4)), 2.2 * -(-count // 4) + 0.6), "layout": "constrained"}
    if kwargs.setdefault("backend", "matplotlib") == "matplotlib":
        kwargs.setdefault("figure_kwargs", size)
    collection = arviz_plots.plot_dist(idata, var_names=names, **kwargs)
    collection.map(
        arviz_plots.visuals.line_xy, "asymptotic", data=xr.Dataset(curves), color="B1", linestyle="C1"
    )
    collection.add_title("Posterior (solid) and asymptotic normal (dashed)")
    return collection


def plot_profile(profiles: Profiles) -> Any:
    """The profile curves, with the threshold and the interval. Returns the figure."""
    if not profiles.curves:
        raise ValueError("Every profile failed, so there is nothing to plot. See `failures`.")
    figure, axes = panels(list(profiles.curves), "value")
    threshold = normal_quantile(profiles.ci_prob) ** 2
    for axis, (label, curve) in zip(axes, profiles.curves.items(), strict=True):
        axis.plot(curve["value"], curve["deviance"], ".-", label="profile deviance")
        axis.axhline(
            threshold, color="grey", linestyle="--", linewidth=1, label=f"{profiles.ci_prob:.0%} threshold"
        )
        ends = np.clip(
            profiles.table.loc[label, ["lower", "upper"]], curve["value"].min(), curve["value"].max()
        )
        axis.axvspan(*ends, alpha=0.12, linewidth=0, label="interval")
        if curve["value"].min() > 0 and curve["value"].max() > _WIDE_SPAN * curve["value"].min():
            axis.set_xscale("log")
    legend(figure)
    return figure
