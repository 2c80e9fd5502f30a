"""The usual checks of a population model: predictions against the data, and the visual predictive check."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_with_seeds
from pytensor.graph.replace import graph_replace

from pmprofile._graph.quick import COMPILING, quick_mode
from pmprofile._intervals.estimates import normal_quantile
from pmprofile._likelihood.simulation import simulator
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._model.problem.problem import Problem
from pmprofile._numerics.machine import Accuracy
from pmprofile._reports.panels import legend, panels
from pmprofile._results.population import PopulationFit
from pmprofile._results.result import Fit, pick
from pmprofile._types import Floats, Ints
from pmprofile._warnings import warn

#: A prediction is the mean of this many simulated data, which is within 3% of the noise's sd.
_MEAN_OF = 1000
#: The percentiles that a visual predictive check compares.
_LEVELS = (5, 50, 95)
#: By default it has a bin for about this many data, and at most this many bins.
_PER_BIN, _MOST_BINS = 10, 15


def _read(fit: Any, ode: str | None) -> tuple[PopulationFit, Coordinates, int, Problem]:
    if not getattr(fit, "_integrated", ()):
        raise TypeError("This plot needs the result of `pmp.fit(marginalize=[...])`.")
    fit._require_estimate()
    coordinates = fit._coordinates()
    return fit, coordinates, *pick({p.name: (i, p) for i, p in enumerate(coordinates.problems)}, ode)


def _series(problem: Problem) -> dict[str, Ints]:
    """The rows of each series. The items of a vector are numbered."""
    names = [own.name for own in problem.rows.series]
    return {
        own.name + f"[{names[:i].count(own.name)}]" * (names.count(own.name) > 1): own.rows
        for i, own in enumerate(problem.rows.series)
        if own.rows.size
    }


def _states(coordinates: Coordinates, point: Mapping[str, Any]) -> list[Floats] | None:
    passed = coordinates.passed_at(*(point[v.name] for v in coordinates.frozen.free))[0]
    accuracy = Accuracy(floor=1e-6, allowed=np.inf)
    paths = [own.problem.machine.at_data(own.theta, None, accuracy) for own in coordinates.unpacked(passed)]
    return None if any(path.status for path in paths) else [path.states for path in paths]


def plot_predictions(fit: Fit, *, ode: str | None = None) -> Any:
    """The data against the population's predictions, and against each subject's own. Returns the figure.

    A prediction is the mean of a datum, with the random effects at their typical values or at the
    subject's conditional modes. `fit` is from `pmp.fit(marginalize=...)`.
    """
    fit, coordinates, position, problem = _read(fit, ode)
    points = {"population": coordinates.report.point(fit._typical(), solved=False), "individual": fit.point}
    replicate, means = simulator(coordinates, 0), {}
    for kind, point in points.items():
        if (states := _states(coordinates, point)) is None:
            raise ValueError(f"The ODE has no solution at the {kind} values, so there are no predictions.")
        means[kind] = reduce(np.add, (replicate(point, states)[position] for _ in range(_MEAN_OF))) / _MEAN_OF
    data, series = coordinates.frozen.rows[position][:, problem.rows.y_column], _series(problem)
    pairs = [(name, kind) for name in series for kind in means]
    figure, axes = panels([f"{name}: {kind}" for name, kind in pairs], "prediction")
    figure.set_figheight(figure.get_figheight() * 1.15)
    for axis, (name, kind) in zip(axes, pairs, strict=True):
        rows = series[name]
        both = np.concatenate([data[rows], *(own[rows] for own in means.values())])
        axis.plot(means[kind][rows], data[rows], ".", markersize=5 if rows.size < 300 else 2, alpha=0.7)
        axis.plot(*[[np.nanmin(both), np.nanmax(both)]] * 2, color="grey", linewidth=0.8)
        axis.set_ylabel("observed")
    return figure


def _populations(fit: PopulationFit, draws: int, rng: np.random.Generator) -> Iterator[list[Floats]]:
    """The study repeated with new subjects: for each draw that can be solved, each ODE's data."""
    coordinates = fit._coordinates()
    frozen = coordinates.frozen
    effects = [variable for variable in frozen.free if variable.name in fit.marginalized]
    given = {variable: variable.type() for variable in frozen.free if variable not in effects}
    with COMPILING:
        draw = compile_with_seeds(
            list(given.values()), frozen.fixed(graph_replace(effects, given, strict=False)),
            mode=quick_mode(), on_unused_input="ignore", random_seed=int(rng.integers(2**30)),
        )  # fmt: skip
    replicate = simulator(coordinates, rng)
    for _ in range(draws):
        values = draw(*(fit.point[variable.name] for variable in given))
        point = fit.point | {variable.name: own for variable, own in zip(effects, values, strict=True)}
        if (states := _states(coordinates, point)) is not None:
            yield replicate(point, states)


def _binned(times: Floats, count: int | None) -> list[Ints]:
    """The positions in each bin. Bins hold like numbers of data, and end at the widest gap nearby."""
    count, ordered = count or int(np.clip(times.size // _PER_BIN, 2, _MOST_BINS)), np.sort(times)
    edges, gaps = np.unique(times), np.diff(ordered)
    if edges.size > count:
        windows = np.split(
            np.arange(gaps.size), np.round((np.arange(count) + 0.5) * gaps.size / count).astype(int)
        )
        edges = ordered[[own[np.argmax(gaps[own])] for own in windows[1:-1] if own.size]]
    bins = np.searchsorted(edges, times)
    return [np.flatnonzero(bins == own) for own in np.unique(bins)]


def plot_vpc(
    fit: Fit,
    draws: int = 200,
    *,
    bins: int | None = None,
    ci_prob: float = 0.95,
    ode: str | None = None,
    random_seed: Any = None,
) -> Any:
    """A visual predictive check. Returns the figure.

    The study is simulated `draws` times, with new random effects and the same doses, times and covariates.
    Lines are the 5th, 50th and 95th percentiles of the data in `bins` stretches of time. They should mostly
    lie in the bands, which hold `ci_prob` of the same percentiles of the simulations.
    """
    normal_quantile(ci_prob)
    for name, value in {"draws": draws, "bins": 2 if bins is None else bins}.items():
        if not isinstance(value, int | np.integer) or value < 2:
            raise ValueError(f"`{name}` must be a whole number of at least 2, not {value!r}.")
    fit, coordinates, position, problem = _read(fit, ode)
    simulated = np.array(
        [own[position] for own in _populations(fit, draws, np.random.default_rng(random_seed))]
    )
    if failed := draws - len(simulated):
        message = f"The ODE has no solution for some subject in {failed} of {draws} simulations"
        if failed == draws:
            raise ValueError(f"{message}. Give the random effects a distribution that keeps them in range.")
        warn(f"{message}, which are left out.")
    data, series = coordinates.frozen.rows[position][:, problem.rows.y_column], _series(problem)
    series = {name: rows[np.isfinite(problem.rows.times[rows])] for name, rows in series.items()}
    series = {name: rows for name, rows in series.items() if rows.size}
    figure, axes = panels(list(series), "time", wide=True)
    figure.set_figheight(figure.get_figheight() + 1)
    for axis, rows in zip(axes, series.values(), strict=True):
        groups, clock = [rows[own] for own in _binned(problem.rows.times[rows], bins)], problem.schedule.clock
        when = clock.labels(np.array([np.median(problem.rows.times[own]) for own in groups]))
        axis.plot(
            clock.labels(problem.rows.times[rows]), data[rows], ".", color="0.6", markersize=3, label="data"
        )
        for level in _LEVELS:
            spread = np.array([np.percentile(simulated[:, own], level, axis=1) for own in groups])
            colour, line, label = (
                ("C1", "-", "median") if level == 50 else ("C0", "--", "5th, 95th percentile")
            )
            ends = np.quantile(spread, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=1)
            axis.fill_between(
                when,
                *ends,
                color=colour,
                alpha=0.25,
                linewidth=0,
                label=f"simulated, {ci_prob:.0%}" if level == 50 else None,
            )
            axis.plot(
                when, [np.percentile(data[own], level) for own in groups], line, color=colour, label=label
            )
    legend(figure)
    return figure
