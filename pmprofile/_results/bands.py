"""Trajectories with their uncertainty, from a fit or a posterior."""

from typing import Any

import numpy as np
import xarray as xr

from pmprofile._intervals.estimates import normal_quantile
from pmprofile._likelihood.coordinates import Coordinates
from pmprofile._likelihood.curve import Frame, exact_states, states_at
from pmprofile._likelihood.stage import Stage
from pmprofile._model.problem.levels import first_spline
from pmprofile._model.problem.problem import Exact
from pmprofile._posterior.draws import each_draw, spread_out
from pmprofile._results.result import Fit, pick
from pmprofile._warnings import warn


def _delta(
    fit: Fit, times: Any, ci_prob: float, ode: str | None, cov: str | None, inputs: bool
) -> xr.Dataset:
    curve, covariances = pick(fit._curves, ode), fit._of_curves()
    items, times = curve.directions, curve.frame.times(times)
    states = fit._path(ode, times, slopes=True, inputs=inputs)
    value, moves = states[:, :, 0], states[:, :, 1:]

    def variance(matrix: Any) -> Any:
        own = matrix[items[:, :, None], items[:, None]]
        return np.maximum(np.einsum("stad,sab,stbd->std", moves, own, moves, optimize=True), 0)

    se = np.sqrt(variance(covariances.matrix(cov)))
    # A state that moves along a direction which the data leave open is not known at all.
    flat, scale = covariances.flat, covariances.scale
    open_ = flat * scale[:, None]
    se[variance(open_ @ open_.T) > 1e-5 * variance(np.diag(scale**2 * flat.any(axis=1)))] = np.inf
    half = normal_quantile(ci_prob) * se
    fields = {"estimate": value, "se": se, "lower": value - half, "upper": value + half}
    return xr.Dataset({name: curve.frame.labelled(values, times) for name, values in fields.items()})


def _posterior(
    tree: xr.DataTree, times: Any, ci_prob: float, ode: str | None, model: Any, draws: int, inputs: bool
) -> xr.Dataset:
    coordinates = Coordinates.of(model)
    position, problem = pick({p.name: (i, p) for i, p in enumerate(coordinates.problems)}, ode)
    frame, chosen, setting = Frame.of(problem), spread_out(tree, draws), problem.setting
    times, arguments = frame.times(times), [own[position] for own in each_draw(coordinates, tree, chosen)]
    sampled = (
        tree["profiling"].attrs if "profiling" in tree.children and len(coordinates.problems) == 1 else {}
    )
    if sampled.get("exact", setting.exact) and not problem.roles.free.any():
        paths = exact_states(problem, np.vstack([own.theta for own in arguments]), times)[:, :, 0]
        paths = paths.reshape(chosen.size, problem.count, *paths.shape[1:])
    else:
        setting = (
            first_spline(problem, arguments[0].rows, arguments[0].theta)
            if isinstance(setting, Exact)
            else setting
        )
        stage = Stage.of(problem, setting).with_setting(lam=float(sampled.get("lam", setting.lam)))
        splines = []
        for own in arguments:
            solution = stage.solve_anywhere(own.theta, own.rows)
            coefs = solution.coefs * (np.nan if solution.status else 1.0)
            splines.append(states_at(problem, stage.setting, own.theta, coefs, times))
        paths = np.array(splines)
    if inputs:  # the draws take the place of the items
        thetas = np.stack([own.theta for own in arguments], axis=-1)
        paths = np.moveaxis(frame.with_inputs(np.moveaxis(paths, 0, 2), thetas, times), 2, 0)
    values = frame.labelled(paths, times, ("sample",)).assign_coords(sample=chosen)
    failed = values.isnull() & ~values.isnull().all("sample")
    if count := int(failed.any([dim for dim in values.dims if dim != "sample"]).sum()):
        warn(
            f"The ODE has no solution at some of these times for {count} of {chosen.size} draws, "
            "where the bands are NaN."
        )
    ends = np.quantile(paths, [0.5, (1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
    fields = {"estimate": ends[0], "se": np.std(paths, axis=0), "lower": ends[1], "upper": ends[2]}
    return xr.Dataset({name: frame.labelled(own, times) for name, own in fields.items()} | {"draws": values})


def bands(
    result: Fit | xr.DataTree,
    times: Any = None,
    *,
    ci_prob: float = 0.95,
    ode: str | None = None,
    cov: str | None = None,
    model: Any = None,
    draws: int = 400,
    inputs: bool = False,
) -> xr.Dataset:
    """All states with pointwise intervals, at any times from t0 on, past the last observation too.

    Parameters
    ----------
    result : Fit or xarray.DataTree
        A fit gives delta-method bands. A posterior gives its median and equal-tailed bands.
    times : array-like, optional
        By default, an even grid over the data's interval.
    ci_prob : float
    ode : str, optional
        The ODE's name, if the model has several.
    cov : str, optional
        For a fit, as in `Fit.summary`.
    model : pymc.Model, optional
        For a posterior; by default the current model.
    draws : int
        For a posterior, how many of its draws to use.
    inputs : bool
        Add each `Input` whose values are estimated, after the states.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``se``, ``lower`` and ``upper`` by (subject,) time and state, and for a
        posterior the trajectories ``draws``.
    """
    normal_quantile(ci_prob)
    if isinstance(result, Fit):
        if model is not None and not result._is_of(model):
            warn(
                "These are the bands of the model that was fitted, since a fit does not use `model`. For "
                "another model's, such as one from `pm.do`, pass the draws of `pmp.sample(fit)`."
            )
        return _delta(result, times, ci_prob, ode, cov, inputs)
    if not isinstance(result, xr.DataTree) or "posterior" not in result.children:
        raise TypeError("`bands` needs a `Fit`, or the DataTree from `pmp.sample` or `pm.sample`.")
    return _posterior(result, times, ci_prob, ode, model, draws, inputs)
