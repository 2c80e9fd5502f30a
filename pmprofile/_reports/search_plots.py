"""The plot of a fit's search."""

from typing import Any

import numpy as np

from pmprofile._reports.panels import legend, panels
from pmprofile._results.result import Fit


def plot_optima(fit: Fit) -> Any:
    """A waterfall plot: each climb that reached an optimum, by how far it ended below the best.

    A long first step means that the search found the best optimum many times. Returns the figure.
    """
    if not isinstance(fit, Fit):
        raise TypeError("`plot_optima` needs the result of `pmp.fit`.")
    # By position, since a variable may have the name of a column.
    with_priors = list(fit.optima.columns[2:3]) == ["logp"]
    heights, counts = (fit.optima.iloc[:, column].to_numpy() for column in (2 * with_priors, 1))
    gaps, best = np.repeat(heights.max() - heights, counts), counts[0]
    ranks = np.arange(1, gaps.size + 1)
    figure, (axis,) = panels(["Where the climbs ended"], "climb, from the best to the worst", wide=True)
    figure.set_figheight(3.5)
    axis.plot(ranks, gaps, color="grey", linewidth=0.8, drawstyle="steps-mid")
    axis.plot(ranks[:best], gaps[:best], "o", label="the fit")
    axis.plot(
        ranks[best:], gaps[best:], "o", markersize=4, label="other optima" if gaps.size > best else None
    )
    axis.set_yscale("symlog", linthresh=1)
    axis.set(
        ylim=(-0.2, 2 * gaps.max() + 1),
        ylabel=f"{'log density' if with_priors else 'log-likelihood'} below the best",
    )
    axis.locator_params(axis="x", integer=True)
    legend(figure)
    return figure
