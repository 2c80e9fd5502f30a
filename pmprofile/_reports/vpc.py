"""The visual predictive check."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._intervals.estimates import normal_quantile
from pmprofile._likelihood.simulation import inputs_at, observed_series
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.timetable import dose_times
from pmprofile._model.reading.clock import Clock
from pmprofile._reports.panels import dot_size, label_dates, legend, panels, series_rows
from pmprofile._results.result import Fit
from pmprofile._types import Column, Flags, Floats, Ints
from pmprofile._warnings import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The percentiles that are compared.
_LEVELS = (5, 50, 95)
#: By default there is a bin for about this many data, and at most this many bins.
_PER_BIN, _MOST_BINS = 10, 15
#: A bin with fewer data has no percentiles to speak of. Bins whose centres are closer than this share of
#: an even spacing hold one planned time.
_FEWEST, _SAME_TIME = 5, 0.25
#: The strongest root that is taken of the times.
_LEAST_POWER = 0.2
#: A number with more distinct values than this is split into that many strata of like size. Labels may
#: make at most the third number of strata.
_MOST_VALUES, _GROUPS, _MOST_STRATA = 8, 3, 12

type Strata = str | Column | Mapping[object, object]


def _evened(times: Floats) -> Floats:
    """Times from 0 to 1, to the power that centres their median, since sampling often thins out."""
    shares = (times - times.min()) / (np.ptp(times) or 1)
    middle = np.clip(np.median(shares), 0.5 ** (1 / _LEAST_POWER), 0.5)
    return shares ** (np.log(0.5) / np.log(middle))


def _binned(times: Floats, count: int | None) -> list[Ints]:
    """The positions in each of at most `count` bins. Neighbours are joined by Ward's rule."""
    count, evened = count or int(np.clip(times.size // _PER_BIN, 2, _MOST_BINS)), _evened(times)
    cells = np.unique(np.round(evened * 4 * count / _SAME_TIME), return_inverse=True)[1]
    while cells.any():
        sizes = np.bincount(cells)
        gaps = np.diff(np.bincount(cells, evened) / sizes)
        due = (
            (gaps < _SAME_TIME / count) | (np.minimum(sizes[1:], sizes[:-1]) < _FEWEST) | (sizes.size > count)
        )
        if not due.any():
            break
        costs = gaps**2 / (1 / sizes[1:] + 1 / sizes[:-1])
        cells -= cells > np.argmin(np.where(due, costs, np.inf))
    return [np.flatnonzero(cells == own) for own in range(cells.max() + 1)]


def _named(fit: Fit, own: Arguments, name: str) -> Floats:
    """By subject, an entry of `params` or a variable of the model."""
    origins, model = own.problem.code.formulas.origins, fit._coordinates().model
    if (entry := f"params[{name!r}]") in origins:
        return own.theta[:, origins.index(entry)]
    if name in fit.point:
        return fit.point[name]
    if name in model.named_vars and model[name] in model.data_vars:
        return model[name].get_value()
    raise ValueError(f"`by={name!r}` is no entry of `params` and no variable. Give its values instead.")


def _by_row(problem: Problem, values: pd.Series) -> pd.Series:
    """`values` are for the subjects, or for the rows of the table that the series came from."""
    subjects, rows = problem.schedule.subjects, problem.rows
    if subjects is not None and len(values) == len(subjects):
        labelled = values.index.is_unique and subjects.isin(values.index).all()
        return (values[subjects] if labelled else values).iloc[rows.owners].reset_index(drop=True)
    if values.index.is_unique and all(own.listed.index.isin(values.index).all() for own in rows.variables):
        parts = [values[own.listed.index].set_axis(own.positions) for own in rows.variables]
        return pd.concat(parts).sort_index()
    raise ValueError(
        f"`by` has {len(values)} values. Give one for each of the {problem.count} subjects, or a column of "
        "the table that the data came from."
    )


def _strata(fit: Fit, own: Arguments, by: Strata | None) -> dict[str, Flags]:
    """Each stratum's rows, by the end of its title."""
    if by is None:
        return {"": np.ones(len(own.rows), bool)}
    name = by if isinstance(by, str) else getattr(by, "name", None)
    if isinstance(by, str):
        by = pd.Series(_named(fit, own, by), own.problem.schedule.subjects)
    values = _by_row(own.problem, by.to_series() if isinstance(by, xr.DataArray) else pd.Series(by))
    if values.dtype.kind == "f" and values.nunique() > _MOST_VALUES:
        values = pd.qcut(values, _GROUPS, duplicates="drop")
    if values.nunique() > _MOST_STRATA:
        raise ValueError(f"`by` makes {values.nunique()} strata. Group them into at most {_MOST_STRATA}.")
    groups = values.groupby(values, observed=True, dropna=False).indices
    prefix = f", {name} " if name else ", "
    return {
        prefix + (f"{key:g}" if isinstance(key, float) else str(key)): np.isin(values.index, rows)
        for key, rows in groups.items()
    }


def _since_dose(own: Arguments) -> Floats:
    """By row. A sample at the time of a dose comes before it. One before any dose counts from the start."""
    problem, result = own.problem, np.empty(len(own.rows))
    doses = [dose_times(problem.code.timetable, subject, theta) for subject, theta in enumerate(own.theta)]
    if not any(map(len, doses)):
        raise ValueError("`after_dose` needs doses, but this ODE has no `Event` that adds to a state.")
    for subject, (times, start) in enumerate(zip(doses, problem.schedule.starts, strict=True)):
        rows, times = slice(*problem.rows.row_bounds[subject : subject + 2]), np.r_[start, times]
        last = np.maximum(np.searchsorted(times, problem.rows.times[rows]) - 1, 0)
        result[rows] = problem.rows.times[rows] - times[last]
    return np.round(result, 9 - int(np.log10(problem.schedule.span)))  # so that rounding makes no bins


def _limits(own: Arguments, states: Floats) -> Floats:
    """The lower and upper limit of censoring, by row."""
    problem, result = own.problem, np.tile([[-np.inf], [np.inf]], len(own.rows))
    for series, law in observed_series(problem):
        rows = series.positions
        result[:, rows] = law.limits(inputs_at(problem, series, law, states[rows], own.rows, own.theta))
    return result


@dataclass(frozen=True, eq=False)
class _Panel:
    """By row. The first of the `sets` is the data, and the others are simulated."""

    times: Floats
    sets: Floats
    censored: Flags
    bins: list[Ints]
    clock: Clock
    ci_prob: float

    def corrected(self, typical: Floats) -> "_Panel":
        """Each value is scaled to its bin's median prediction (Bergstrand and others 2011)."""
        factors = np.ones(typical.size)
        for rows in self.bins:
            known = rows[typical[rows] > 0]
            factors[known] = np.median(typical[known]) / typical[known] if known.size else 1.0
        return replace(self, sets=self.sets * factors)

    def _compare(self, axis: "Axes", values: Floats, colour: str, line: str, label: str, band: bool) -> None:
        """`values` are by bin and set."""
        when = self.clock.labels(np.array([np.median(self.times[own]) for own in self.bins]))
        ends = np.quantile(values[:, 1:], [(1 - self.ci_prob) / 2, (1 + self.ci_prob) / 2], axis=1)
        text = f"simulated, {self.ci_prob:.0%}" if band else None
        axis.fill_between(when, *ends, color=colour, alpha=0.25, linewidth=0, label=text)
        axis.plot(when, values[:, 0], line, color=colour, label=label)

    def percentiles(self, axis: "Axes") -> None:
        for level in _LEVELS:
            values = np.array([np.percentile(self.sets[:, own], level, axis=1) for own in self.bins])
            style = ("C1", "-", "median") if level == 50 else ("C0", "--", "5th, 95th percentile")
            self._compare(axis, values, *style, band=level == 50)

    def spread(self, axis: "Axes") -> None:
        """The simulated data at each time."""
        order, levels = np.argsort(self.times), [0.5, (1 - self.ci_prob) / 2, (1 + self.ci_prob) / 2]
        when = self.clock.labels(self.times[order])
        median, *ends = np.quantile(self.sets[1:, order], levels, axis=0)
        axis.fill_between(when, *ends, alpha=0.25, linewidth=0, label=f"simulated, {self.ci_prob:.0%}")
        axis.plot(when, median, color="C0", label="simulated median")

    def draw(self, axis: "Axes", *, binned: bool, log: bool) -> None:
        times, y, hidden = self.clock.labels(self.times), self.sets[0], self.censored[0]
        colour = "0.6" if binned else "black"
        axis.plot(times[~hidden], y[~hidden], ".", color=colour, markersize=dot_size(y.size), label="data")
        (self.percentiles if binned else self.spread)(axis)
        if hidden.any():
            axis.plot(times[hidden], y[hidden], "x", color="C3", markersize=3, label="censored")
        if log:
            axis.set(yscale="log", ylim=(y[y > 0].min() / 2, 2 * y.max()) if (y > 0).any() else None)

    def share_censored(self, axis: "Axes") -> None:
        values = np.array([self.censored[:, own].mean(axis=1) for own in self.bins])
        self._compare(axis, values, "C3", "-", "share censored", band=False)
        axis.set_ylim(-0.03, 1.03)


def _simulated(fit: Fit, ode: str | None, draws: int, rng: np.random.Generator) -> Floats:
    simulated = fit._repeats(ode, draws, rng)
    rows = ~np.isnan(simulated).all(axis=0)
    solved = ~np.isnan(simulated[:, rows]).any(axis=1) & rows.any()
    if failed := draws - int(solved.sum()):
        message = f"The ODE has no solution for some subject in {failed} of {draws} simulations"
        if failed == draws:
            raise ValueError(f"{message}. Give the random effects a distribution that keeps them in range.")
        warn(f"{message}, which are left out.")
    return simulated[solved]


def plot_vpc(
    fit: Fit,
    draws: int = 200,
    *,
    bins: int | None = None,
    ci_prob: float = 0.95,
    ode: str | None = None,
    random_seed: int | np.random.Generator | None = None,
    by: Strata | None = None,
    after_dose: bool = False,
    corrected: bool = False,
    log: bool = False,
) -> "Figure":
    """A visual predictive check, with a panel for each series and stratum. Returns the figure.

    The study is simulated `draws` times, with new random effects and noise, and the same doses, times and
    covariates. Lines are the 5th, 50th and 95th percentiles of the data in `bins` stretches of time. They
    should mostly lie in the bands, which hold `ci_prob` of the same percentiles of the simulations. Censored
    values count at their limit, and get a second panel with their share.

    One subject has no percentiles at a time. Without `bins`, `corrected` or `after_dose`, its data are
    drawn on a band that holds `ci_prob` of the simulated ones.

    Parameters
    ----------
    by : str, dict or array-like, optional
        The strata: a value for each subject, a column of the data's table, or the name of an entry of
        `params` or of a `pm.Data`. A number with more than eight distinct values is split into thirds.
    after_dose : bool
        Use the time since the last dose.
    corrected : bool
        Scale each value by its bin's median population prediction over its own, so that subjects with
        different doses or covariates can share a panel.
    log : bool
        Use a log axis.
    """
    normal_quantile(ci_prob)
    for name, value in {"draws": draws, "bins": 2 if bins is None else bins}.items():
        if not isinstance(value, int | np.integer) or value < 2:
            raise ValueError(f"`{name}` must be a whole number of at least 2, not {value!r}.")
    if not isinstance(fit, Fit):
        raise TypeError("`plot_vpc` needs the result of `pmp.fit`.")
    stage, own = fit._at_estimate(ode)
    problem, strata = own.problem, _strata(fit, own, by)
    times, clock = (_since_dose(own), Clock()) if after_dose else (problem.rows.times, problem.schedule.clock)
    sets = np.vstack(
        [own.rows[:, problem.rows.y_column], _simulated(fit, ode, draws, np.random.default_rng(random_seed))]
    )
    lower, upper = _limits(own, stage.forecasts(own)[0])
    censored, usable = (sets <= lower) | (sets >= upper), np.isfinite(times + sets[1])
    typical, shown = fit._typical_means(ode) if corrected else None, {}
    for name, every in series_rows(problem).items():
        for title, chosen in strata.items():
            if (rows := every[(usable & chosen)[every]]).size:
                panel = _Panel(
                    times[rows], sets[:, rows], censored[:, rows], _binned(times[rows], bins), clock, ci_prob
                )
                shown[name + title, False] = panel if typical is None else panel.corrected(typical[rows])
                shown |= {(f"{name}{title}: share censored", True): panel} if censored[0, every].any() else {}
    figure, axes = panels(
        [title for title, _ in shown], "time after dose" if after_dose else "time", wide=True
    )
    figure.set_figheight(figure.get_figheight() + 1)
    for axis, ((_, is_share), panel) in zip(axes, shown.items(), strict=True):
        if is_share:
            panel.share_censored(axis)
        else:
            panel.draw(axis, binned=problem.count > 1 or bins is not None or corrected or after_dose, log=log)
            axis.set_ylabel("prediction-corrected" * corrected)
    label_dates(axes, clock)
    legend(figure)
    return figure
