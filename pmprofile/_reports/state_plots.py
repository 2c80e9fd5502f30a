"""Plots of the states: trajectories with the data, deviations and residuals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmprofile._api.bands import bands
from pmprofile._intervals.estimates import select_rows
from pmprofile._likelihood.choice import likelihood_of
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.simulation import simulate
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._model.problem.problem import Problem
from pmprofile._reports.panels import lam_positions, legend, panels
from pmprofile._results.result import Fit, pick
from pmprofile._types import Floats

_MOST_SUBJECTS = 12
#: Fitted means at fewer times are not joined by a line, which would hide what happens between them.
_ENOUGH_FOR_LINE = 30
_COLOURS = (*(f"C{i}" for i in range(10)), "navy", "gold")


def _chosen_states(known: Sequence[str], states: Sequence[str] | str | None) -> list[str]:
    return list(known) if states is None else [known[row] for row in select_rows(known, states, "state")]


def _by_subject(problem: Problem, values: Any, subjects: Any) -> list[tuple[int, Any, dict[str, Any]]]:
    """For each subject shown: its position, its part of `values`, and its line style."""
    known = problem.schedule.subjects
    if known is None:
        return [(0, values, {"color": "C0"})]
    labels = known[:_MOST_SUBJECTS] if subjects is None else np.atleast_1d(subjects)
    return [
        (
            known.get_loc(label),
            values.sel({known.name: label}),
            {"color": _COLOURS[index % len(_COLOURS)], "label": str(label)},
        )
        for index, label in enumerate(labels)
    ]


def _measured_state(problem: Problem, index: int, rows: Floats, theta: Floats) -> str | None:
    """The state on whose scale a series is, if any: the one that fits best when it equals the datum."""
    states, own = problem.states_of(index), problem.rows.series[index].rows
    if states.size != 1:
        return None
    own = own[np.unique(problem.rows.row_stops[own], return_index=True)[1]]
    y, level = rows[own, problem.rows.y_column], np.ones((problem.rows.stop_times.size, len(problem.labels)))
    level[problem.rows.row_stops[own]] = y[:, None]
    below, equal, above = (problem.machine.sums(ratio * level, theta, rows)[own] for ratio in (0.7, 1, 1.3))
    best = (equal <= below) & (equal <= above)
    return problem.labels[states[0]] if y.any() and best[y != 0].mean() > 0.8 else None


def _centre(result: Any, model: Any) -> tuple[Coordinates, Mapping[str, Any], list[Likelihood]]:
    """The model, a typical point, and the stages that go with it."""
    if isinstance(result, Fit):
        coordinates = result._coordinates(model)
        return coordinates, result.point, [result._curves[p.name].stage(p) for p in coordinates.problems]
    coordinates = Coordinates.of(model)
    point = {
        v.name: result["posterior"][v.name].mean(["chain", "draw"]).to_numpy()
        for v in coordinates.frozen.free
    }
    return coordinates, point, [likelihood_of(p, p.setting) for p in coordinates.problems]


def plot_trajectory(
    result: Fit | xr.DataTree,
    times: Any = None,
    *,
    states: Sequence[str] | str | None = None,
    subjects: Any = None,
    ci_prob: float = 0.95,
    ode: str | None = None,
    model: Any = None,
) -> Any:
    """The data with each state's trajectory and band, hidden states included. Returns the figure.

    A series that is not on the scale of one state gets a panel of its own, with its fitted means.
    `result`, `times`, `ci_prob`, `ode` and `model` are as in `bands`. `states` and `subjects` choose
    what to show; the default is all states and estimated inputs, and the first twelve subjects.
    """
    spread = bands(result, times, ci_prob=ci_prob, ode=ode, model=model, inputs=True)
    coordinates, point, stages = _centre(result, model)
    arguments = coordinates.unpacked(
        coordinates.passed_at(*(point[v.name] for v in coordinates.frozen.free))[0]
    )
    position, problem = pick({p.name: (i, p) for i, p in enumerate(coordinates.problems)}, ode)
    rows, shown = arguments[position].rows, _chosen_states(spread["state"].values.tolist(), states)
    homes = [
        _measured_state(problem, i, rows, arguments[position].theta) for i in range(len(problem.rows.series))
    ]
    apart = list(
        dict.fromkeys(own.name for own, home in zip(problem.rows.series, homes, strict=True) if home is None)
    )
    titles = [state if state in homes else f"{state} (not measured directly)" for state in shown]
    figure, axes = panels(titles + apart, "time", wide=True, sharex=True)
    if apart:
        fitted = [stage.states_anywhere(own) for stage, own in zip(stages, arguments, strict=True)]
        means = np.mean([own[position] for own in simulate(coordinates, point, fitted, 1000, 0)], axis=0)

    kind = "delta-method" if isinstance(result, Fit) else "posterior"
    for subject, own, style in _by_subject(problem, spread, subjects):
        single = "label" not in style
        for axis, state in zip(axes, shown, strict=False):
            line = own.sel(state=state)
            axis.plot(line["time"], line["estimate"], linewidth=1.5, **({"label": "trajectory"} | style))
            label = f"{ci_prob:.0%} {kind} band" if single else None
            axis.fill_between(
                line["time"],
                line["lower"],
                line["upper"],
                color=style["color"],
                alpha=0.25 if single else 0.12,
                linewidth=0,
                label=label,
            )
        for series, home in zip(problem.rows.series, homes, strict=True):
            if home is not None and home not in shown:
                continue
            axis = axes[shown.index(home) if home else len(shown) + apart.index(series.name)]
            kept = series.rows[problem.rows.owners[series.rows] == subject]
            kept = kept[np.argsort(problem.rows.times[kept])]
            when = problem.schedule.clock.labels(problem.rows.times[kept])
            dots = {"color": "black", "label": "data"} if single else {"color": style["color"]}
            axis.plot(
                when,
                rows[kept, problem.rows.y_column],
                ".",
                markersize=5 if kept.size < 150 else 2,
                zorder=1.5,
                **dots,
            )
            if home is None:
                marks = "-" if kept.size >= _ENOUGH_FOR_LINE else "_"
                axis.plot(when, means[kept], marks, color=style["color"], linewidth=1.5, markersize=10)
    if problem.schedule.clock.origin is not None:
        for axis in axes:
            axis.tick_params(axis="x", labelrotation=30)
    legend(figure)
    return figure


def plot_deviation(fit: Fit) -> Any:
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
    fit: Fit, *, states: Sequence[str] | str | None = None, subjects: Any = None, ode: str | None = None
) -> Any:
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
    for _, own, style in _by_subject(problem, fit.residuals(ode=ode), subjects):
        for axis, state in zip(axes, shown, strict=True):
            axis.plot(own["time"], own.sel(state=state), **style)
    legend(figure)
    return figure
