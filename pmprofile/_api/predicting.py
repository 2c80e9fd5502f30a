"""`predict`."""

from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from pmprofile._likelihood.choice import as_predicted
from pmprofile._likelihood.curve import Frame
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.simulation import observed_series
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.rows import Series
from pmprofile._prediction.series import Simulator, is_defined, is_timeless, items_of
from pmprofile._prediction.values import Draws, arguments_of, labels_in, matched, with_subjects
from pmprofile._results.result import Fit
from pmprofile._types import Column, Flags, Floats, Model
from pmprofile._warnings import warn

#: The most numbers that a result and the draws behind it may hold, which is 2 GB.
_MOST_NUMBERS = 250_000_000


def _from_fit(fit: Fit, own: Coordinates, target: Coordinates, count: int, rng: np.random.Generator) -> Draws:
    """Draws of the target's variables, with NaN for new subjects. `own` is the model that was fitted."""
    names = [variable.name for variable in own.frozen.free]
    if absent := [name for name in names if name not in target.model.named_vars]:
        extra = [variable.name for variable in target.frozen.free if variable.name not in names]
        raise ValueError(
            f"The model lacks the fit's variables {absent}"
            + f", and has {extra} instead" * bool(extra)
            + ". Give both the same names. To fix one at a value, make it `pm.Data` or use `pm.do`."
        )
    if fit._covariances.flat.size or not fit.converged:
        warn(
            "The fit did not converge, or the data leave some of its values open, so these draws are too "
            "narrow or wrong. See `fit.notes`, or predict from `pmp.sample`."
        )
    points = own.report.points(fit._drawn(own, count, rng), solved=False)
    draws = {name: points[name] for name in names}
    labels = with_subjects(labels_in(own.model, draws), own, fit._position.z)
    draws = matched(target, draws, labels)
    if fixed := [name for name in draws if name not in fit._integrated and np.isnan(draws[name][0]).any()]:
        warn(
            f"The model has items of {fixed} that the fit lacks, so these are drawn from their priors. If "
            "they are new subjects, learn their population first: fit with `marginalize`, or use "
            "`pmp.sample`."
        )
    return draws


def _from_posterior(tree: xr.DataTree, target: Coordinates, count: int, rng: np.random.Generator) -> Draws:
    """Each draw is used once before any is used again. An axis with no `dims` has made-up labels."""
    posterior = tree["posterior"].to_dataset().transpose("chain", "draw", ...)
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    chosen, draws, labels = np.resize(rng.permutation(total), count), {}, {}
    for name, own in posterior.data_vars.items():
        draws[str(name)] = own.to_numpy().reshape(total, *own.shape[2:])[chosen]
        labels[str(name)] = [
            None if str(dim).startswith(f"{name}_dim_") else own.get_index(dim) for dim in own.dims[2:]
        ]
    return matched(target, draws, labels)


def _refuse_size(target: Coordinates, grids: list[Floats | None], draws: int) -> None:
    size = target.size + sum(
        p.count * p.roles.held.size
        + (p.rows.times.size if own is None else p.count * own.size * len(p.rows.series))
        for p, own in zip(target.problems, grids, strict=True)
    )
    if size * draws > _MOST_NUMBERS:
        raise ValueError(
            f"These predictions would take {8e-9 * size * draws:.3g} GB, and the limit is "
            f"{8e-9 * _MOST_NUMBERS:g}. Ask for at most {_MOST_NUMBERS // size} `draws`, or for fewer times "
            "or subjects."
        )


def _by_row(problem: Problem, series: Series, values: Floats) -> xr.DataArray:
    dim, listed, subjects = f"{series.name}_row", series.listed, problem.schedule.subjects
    # Several series have their own rows, so their times and subjects need names of their own.
    prefix = f"{series.name}_" * (len(problem.rows.variables) > 1)
    coords: dict[str, Any] = {dim: series.labels, f"{prefix}time": (dim, listed.times)}
    if subjects is not None:
        coords[f"{prefix}subject"] = dim, subjects[problem.rows.owners[series.positions]].to_numpy()
    if items_of(problem, series).size > 1:
        coords[f"{series.name}_item"] = dim, listed.items
    return xr.DataArray(values[:, series.positions], coords, ("draw", dim))


def _by_time(problem: Problem, series: Series, values: Floats, times: Floats) -> xr.DataArray:
    subjects, item = problem.schedule.subjects, f"{series.name}_item"
    dim = "subject" if subjects is None else str(subjects.name)
    first = np.unique(problem.rows.items[series.positions], return_index=True)[1]
    coords = {"time": problem.schedule.clock.labels(times), item: series.listed.items[first]}
    result = xr.DataArray(values, coords, ("draw", dim, "time", item)).transpose("draw", "time", ...)
    result = result.squeeze(dim, drop=True) if subjects is None else result.assign_coords({dim: subjects})
    return result if first.size > 1 else result.squeeze(item, drop=True)


def _series(
    simulator: Simulator, draws: list[Arguments], times: Floats | None
) -> tuple[dict[str, xr.DataArray], Flags]:
    """One ODE's series, and which draws lack a value that they should have."""
    problem, chosen = simulator.stage.problem, [series for series, _ in observed_series(draws[0].problem)]
    failed = np.zeros(len(draws), bool)
    if times is None:
        values = simulator.at_rows(draws, given=True)
        for series in chosen:
            failed |= np.isnan(values[:, series.positions]).any(axis=1)
        return {series.name: _by_row(problem, series, values) for series in chosen}, failed
    if varying := [series.name for series in chosen if not is_timeless(draws[0], series)]:
        raise ValueError(
            f"The series {varying} have an argument that changes from row to row, so it is unknown at other "
            "times. Leave `times` out, or give a `model` that has those rows, with `observed=None`."
        )
    found = simulator.at_times(draws, times, np.arange(problem.count))
    for series in chosen:
        failed |= (np.isnan(found[series.name]) & is_defined(draws[0], series, times)).any(axis=(1, 2, 3))
    return {series.name: _by_time(problem, series, found[series.name], times) for series in chosen}, failed


def _stage(result: Fit | xr.DataTree, own: Arguments, is_fitted: bool) -> Likelihood:
    problem = own.problem
    setting = (
        result._curves[problem.name].setting if isinstance(result, Fit) and is_fitted else problem.setting
    )
    return as_predicted(problem, setting, own.rows)


def _check(result: object, draws: object, kind: object) -> None:
    if kind not in ("data", "mean"):
        raise ValueError(f"`kind` must be 'data' or 'mean', not {kind!r}.")
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise ValueError(f"`draws` must be a whole number of at least 1, not {draws!r}.")
    if not (isinstance(result, Fit) or (isinstance(result, xr.DataTree) and "posterior" in result.children)):
        raise TypeError("`predict` needs a `Fit`, or the DataTree from `pmp.sample` or `pm.sample`.")


def predict(
    result: Fit | xr.DataTree,
    times: Column | None = None,
    *,
    model: Model | None = None,
    draws: int = 1000,
    kind: Literal["data", "mean"] = "data",
    random_seed: int | np.random.Generator | None = None,
) -> xr.Dataset:
    """Draws of each series, with the uncertainty of the parameters, the random effects and all noise.

    With noise in the dynamics, the paths pass through the model's data, and spread out after them.

    Parameters
    ----------
    result : Fit or xarray.DataTree
        A fit's parameters are drawn from the normal distribution behind its intervals.
    times : array-like, optional
        By default, each series' own rows.
    model : pymc.Model, optional
        Another model with the same names of variables, such as one with a new regimen and no data. A subject
        that `result` knows keeps its effects, and a new one is drawn from the population. The default is the
        fit's model, or for a posterior the current one.
    draws : int
    kind : {"data", "mean"}
        ``"mean"`` leaves out the measurement noise, and any censoring.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        A variable for each series, over ``draw``, ``time`` and any subjects, or over ``draw`` and its rows.
        Where a solve fails it is NaN. The attribute ``failed`` counts such draws, and a warning tells of
        them.
    """
    _check(result, draws, kind)
    rng = np.random.default_rng(random_seed)
    fitted = result._coordinates(pm.Model.get_context(False) or model) if isinstance(result, Fit) else None
    target = fitted if fitted and model is None else Coordinates.of(model, to_fit=False)
    grids = [None if times is None else Frame.of(own).times(times) for own in target.problems]
    if any(grid is not None and not grid.size for grid in grids):
        raise ValueError("`times` is empty. Leave it out to predict each series' own rows.")
    _refuse_size(target, grids, draws)
    if isinstance(result, Fit):
        assert fitted is not None
        values = _from_fit(result, fitted, target, draws, rng)
    else:
        values = _from_posterior(result, target, draws, rng)
    variables, failed = dict[str, xr.DataArray](), np.zeros(draws, bool)
    for own, grid in zip(arguments_of(target, values, draws, rng), grids, strict=True):
        simulator = Simulator(_stage(result, own[0], target is fitted), rng, kind == "mean")
        series, lacking = _series(simulator, own, grid)
        variables, failed = variables | series, failed | lacking
    if not variables:
        raise ValueError(
            "The model has no `pmp.Observed` series to predict. For the states, use `pmp.bands`."
        )
    if taken := sorted(
        variables.keys() & {name for own in variables.values() for name in ("draw", *own.coords)}
    ):
        raise ValueError(f"The series {taken} are named as coordinates of the predictions. Rename them.")
    if count := int(failed.sum()):
        warn(
            f"In {count} of {draws} draws the ODE has no solution, or a series no distribution, somewhere. "
            "They are NaN there. Use earlier times, or keep the variables and the noise in range."
        )
    return xr.Dataset(variables, {"draw": np.arange(draws)}, {"failed": count})
