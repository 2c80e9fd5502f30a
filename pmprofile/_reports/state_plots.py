"""Plots of the states: trajectories with the data, deviations and residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pmprofile._api.bands import bands
from pmprofile._intervals.estimates import normal_quantile, select_rows
from pmprofile._likelihood.choice import as_predicted
from pmprofile._likelihood.curve import Frame
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.simulation import observed_series
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._model.problem.problem import Problem
from pmprofile._posterior.draws import each_draw, spread_out
from pmprofile._prediction.series import Simulator, inputs_on_grid, is_timeless, items_of
from pmprofile._prediction.values import arguments_of
from pmprofile._reports.panels import dot_size, label_dates, lam_positions, legend, panels, series_rows
from pmprofile._results.result import Fit, pick
from pmprofile._types import Column, Floats, Ints, Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The band of a series' mean comes from this many draws.
_DRAWS = 200
#: A series is on a state's scale if the middle one of these multiples of the datum fits this share best.
_RATIOS, _MOSTLY = (0.9, 1.0, 1.1), 0.8
#: The most subjects that are shown by default, and the most whose bands can be told apart.
_MOST_SUBJECTS, _MOST_BANDS = 12, 4
#: A curve has this many even times, and as many more that crowd where the data and the events do.
_TIMES = 201
#: Fitted means at fewer times are not joined by a line, which would hide what happens between them.
_ENOUGH_FOR_LINE = 30
_COLOURS = (*(f"C{i}" for i in range(10)), "navy", "gold")

#: Keywords of matplotlib's `plot`.
type _Style = Mapping[str, Any]


def _chosen_states(known: Sequence[str], states: Sequence[str] | str | None) -> list[str]:
    return list(known) if states is None else [known[row] for row in select_rows(known, states, "state")]


def _shown_subjects(problem: Problem, subjects: Column | None) -> dict[int, _Style]:
    """The line style of each subject that is shown, by its position."""
    known = problem.schedule.subjects
    if known is None:
        return {0: {"color": "C0"}}
    labels = known[:_MOST_SUBJECTS] if subjects is None else np.asarray(subjects, object).ravel()
    if not len(labels) or any(label not in known for label in labels):
        raise ValueError(f"`subjects` must be labels of {known.name!r}, such as {known[:3].tolist()}.")
    return {
        known.get_loc(label): {"color": _COLOURS[index % len(_COLOURS)], "label": str(label)}
        for index, label in enumerate(labels)
    }


def _grid(problem: Problem, subjects: Ints) -> Floats:
    """Times over these subjects' data. An even grid alone would step over a dose's peak."""
    start, end = problem.schedule.starts[subjects].min(), problem.schedule.ends[subjects].max()
    events = [problem.timelines[subject].special for subject in subjects]
    marks = np.concatenate(
        [problem.rows.times[np.isin(problem.rows.owners, subjects)], [start, end], *events]
    )
    marks = np.unique(marks[(marks >= start) & (marks <= end)])
    between = np.interp(np.linspace(0, marks.size - 1, _TIMES), np.arange(marks.size), marks)
    return np.unique(np.r_[np.linspace(start, end, _TIMES), between, marks[: _TIMES * (marks.size < _TIMES)]])


def _measured_state(own: Arguments, rows: Ints) -> str | None:
    """The state on whose scale some rows are, if any: the one that fits best when it equals the datum."""
    problem, layout = own.problem, own.problem.rows
    states = problem.states_of(next(i for i, series in enumerate(layout.series) if rows[0] in series.rows))
    if states.size != 1:
        return None
    rows = rows[np.unique(layout.row_stops[rows], return_index=True)[1]]
    y, level = own.rows[rows, layout.y_column], np.ones((layout.stop_times.size, len(problem.labels)))
    level[layout.row_stops[rows]] = y[:, None]
    below, equal, above = (
        problem.machine.sums(ratio * level, own.theta, own.rows)[rows] for ratio in _RATIOS
    )
    best = (equal <= below) & (equal <= above)
    return problem.labels[states[0]] if y.any() and best[y != 0].mean() > _MOSTLY else None


def _draws(
    result: Fit | xr.DataTree, model: Model | None, ode: str | None
) -> tuple[Likelihood, list[Arguments]]:
    """What predicts, and its arguments: at a typical point, and then at draws if it has any."""
    rng = np.random.default_rng(0)
    if isinstance(result, Fit):
        fit = replace(result, _frozen=result._coordinates(model))
        coordinates, (stage, centre) = fit._coordinates(), fit._at_estimate(ode)
        if not np.isfinite(fit._covariances.inverse).all():
            return stage, [centre]
        draws = coordinates.report.points(fit._drawn(coordinates, _DRAWS, rng), solved=False)
        return stage, [
            centre,
            *arguments_of(coordinates, draws, _DRAWS, rng)[coordinates.problems.index(centre.problem)],
        ]
    if not isinstance(result, xr.DataTree) or "posterior" not in result.children:
        raise TypeError("`plot_trajectory` needs a `Fit`, or the DataTree from `pmp.sample` or `pm.sample`.")
    coordinates = Coordinates.of(model)
    position, problem = pick({p.name: (i, p) for i, p in enumerate(coordinates.problems)}, ode)
    every = [own[position] for own in each_draw(coordinates, result, spread_out(result, _DRAWS))]
    centre = replace(every[0], theta=np.median([own.theta for own in every], axis=0))
    return as_predicted(problem, problem.setting, centre.rows), [centre, *every]


def _means(
    stage: Likelihood, draws: list[Arguments], paths: Floats, times: Floats, subjects: Ints, ci_prob: float
) -> dict[str, Floats]:
    """For each of `series_rows` that has a curve: its mean along the `paths`, by subject and time.

    If there are draws after the first, the ends of their band follow.
    """
    problem, names, result = stage.problem, series_rows(stage.problem), dict[str, Floats]()
    simulator = Simulator(stage, np.random.default_rng(0), means=True)
    drawn = simulator.at_times(draws[1:], times, subjects) if draws[1:] else {}
    for series, law in observed_series(problem):
        if is_timeless(draws[0], series):
            curves = law.mean(inputs_on_grid(draws[:1], series, law, times, paths[None], subjects))
            if drawn:
                ends = np.quantile(drawn[series.name], [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
                curves = np.concatenate([curves, ends])
            ranks = {name: problem.rows.items[at[0]] for name, at in names.items() if at[0] in series.rows}
            result |= {
                name: curves[..., np.searchsorted(items_of(problem, series), i)] for name, i in ranks.items()
            }
    return result


def _curve(axis: "Axes", when: np.ndarray, curve: Floats, style: _Style, label: str) -> None:
    """A line, and its band if it has one. Only a lone subject's band gets the label."""
    axis.plot(when, curve[0], linewidth=1.5 if len(curve) > 1 else 1, **{"label": "trajectory", **style})
    if len(curve) > 1:
        shade = {"alpha": 0.15} if "label" in style else {"alpha": 0.25, "label": label}
        axis.fill_between(when, *curve[1:], color=style["color"], linewidth=0, **shade)


def _dots(axis: "Axes", problem: Problem, rows: Ints, values: Floats, marker: str, **style: Any) -> None:
    rows = rows[np.argsort(problem.rows.times[rows])]
    when = problem.schedule.clock.labels(problem.rows.times[rows])
    axis.plot(
        when,
        values[rows],
        marker,
        **{"markersize": dot_size(rows.size), "zorder": 1.5 if rows.size > _TIMES else 3, **style},
    )


def plot_trajectory(
    result: Fit | xr.DataTree,
    times: Column | None = None,
    *,
    states: Sequence[str] | str | None = None,
    subjects: Column | None = None,
    ci_prob: float = 0.95,
    ode: str | None = None,
    model: Model | None = None,
) -> "Figure":
    """The data with each state's trajectory and band, hidden states included. Returns the figure.

    A series that is not on the scale of one state gets a panel of its own, with the curve of its mean.
    `result`, `times`, `ci_prob`, `ode` and `model` are as in `bands`. `states` and `subjects` choose
    what to show; the default is all states and estimated inputs, and the first twelve subjects. More than
    four subjects get no bands.
    """
    normal_quantile(ci_prob)
    stage, draws = _draws(result, model, ode)
    problem, series, centre = stage.problem, series_rows(stage.problem), draws[0]
    styles, clock = _shown_subjects(problem, subjects), problem.schedule.clock
    chosen, banded = np.array(list(styles)), len(styles) <= _MOST_BANDS
    grid = _grid(problem, chosen) if times is None else Frame.of(problem).times(times)
    spread = bands(result, grid, ci_prob=ci_prob, ode=ode, model=model, inputs=True)
    known = spread["state"].values.tolist()
    ends = spread[["estimate", "lower", "upper"][: 3 if banded else 1]].to_dataarray().to_numpy()
    paths = ends.reshape(len(ends), problem.count, grid.size, -1)[:, chosen]

    shown, homes = _chosen_states(known, states), {k: _measured_state(centre, at) for k, at in series.items()}
    apart = [name for name, home in homes.items() if home is None]
    titles = [state if state in homes.values() else f"{state} (not measured directly)" for state in shown]
    figure, axes = panels(titles + apart, "time", wide=True, sharex=True)
    places = {name: axes[shown.index(home)] for name, home in homes.items() if home in shown}
    places |= dict(zip(apart, axes[len(shown) :], strict=True))
    curves = {axis: paths[..., known.index(state)] for axis, state in zip(axes, shown, strict=False)}
    if apart:
        own = paths[0, ..., : len(problem.labels)]
        means = _means(stage, draws if banded else [centre], own, grid, chosen, ci_prob)
        curves |= {places[name]: means[name] for name in apart if name in means}
    # A series with an argument that changes from row to row has a mean only at its rows.
    marked = [name for name in apart if places[name] not in curves]
    simulator = Simulator(stage, np.random.default_rng(0), means=True)
    at_rows = simulator.at_rows([centre], given=True)[0] if marked else np.empty(0)

    when = clock.labels(grid)
    label = f"{ci_prob:.0%} {'delta-method' if isinstance(result, Fit) else 'posterior'} band"
    for index, (subject, style) in enumerate(styles.items()):
        for axis in axes[: len(shown)]:
            _curve(axis, when, curves[axis][:, index], style, label)
        for name, axis in places.items():
            rows, colour = series[name][problem.rows.owners[series[name]] == subject], style["color"]
            dots = {"color": colour} if "label" in style else {"color": "black", "label": "data"}
            _dots(axis, problem, rows, centre.rows[:, problem.rows.y_column], ".", **dots)
            if name in marked:
                marker = "-" if rows.size >= _ENOUGH_FOR_LINE else "_"
                _dots(axis, problem, rows, at_rows, marker, markersize=10, color=colour)
            elif name in apart:
                _curve(axis, when, curves[axis][:, index], style, label)
    label_dates(axes, clock)
    legend(figure)
    return figure


def plot_deviation(fit: Fit) -> "Figure":
    """Each state's deviation from the ODE's solution against lambda. Returns the figure.

    Solid lines are the part due to finite lambda, on each rung. Dashed ones are the final mesh's part.
    """
    figure, (axis,) = panels(["Distance of the spline from the ODE's solution"], "λ", wide=True)
    figure.set_figheight(4)
    positions = lam_positions(axis, fit.path["lam"])
    for index, state in enumerate(fit.deviation.index):
        values = fit.path["deviation"].sel(state=state).to_numpy()
        axis.plot(positions, np.where(values > 0, values, np.nan), "o-", color=f"C{index % 10}", label=state)
        axis.axhline(fit.deviation.loc[state, "mesh"], color=f"C{index % 10}", linestyle="--", linewidth=1)
    axis.plot([], [], "k--", linewidth=1, label="from the mesh")
    axis.set(yscale="log", ylabel="largest deviation")
    legend(figure)
    return figure


def plot_residuals(
    fit: Fit,
    *,
    states: Sequence[str] | str | None = None,
    subjects: Column | None = None,
    ode: str | None = None,
) -> "Figure":
    """The ODE's residual x-hat' - f(x-hat) over time. Returns the figure.

    Use a fit at a small lambda. At a large one the residual is only the mesh's ripple.
    """
    problem = fit._problem(ode)
    shown = _chosen_states(problem.labels, states)
    figure, axes = panels(
        [f"Residual of {state}' at λ = {fit.lam:g}" for state in shown], "time", wide=True, sharex=True
    )
    for axis in axes:
        axis.axhline(0, color="grey", linewidth=0.8)
    residuals = fit.residuals(ode=ode)
    for subject, style in _shown_subjects(problem, subjects).items():
        own = residuals if problem.schedule.subjects is None else residuals[subject]
        for axis, state in zip(axes, shown, strict=True):
            axis.plot(own["time"], own.sel(state=state), **style)
    label_dates(axes, problem.schedule.clock)
    legend(figure)
    return figure
