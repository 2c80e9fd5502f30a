"""Trajectories with their uncertainty, from a fit or a posterior."""

import numpy as np
import xarray as xr

from pmprofile._intervals.bands import path_errors
from pmprofile._intervals.estimates import normal_quantile
from pmprofile._likelihood.curve import Frame
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._posterior.draws import paths_at, spread_out
from pmprofile._results.result import Fit, pick
from pmprofile._types import Column, Model
from pmprofile._warnings import warn


def _delta(
    fit: Fit, times: Column | None, ci_prob: float, ode: str | None, cov: str | None, inputs: bool
) -> xr.Dataset:
    curve, covariances = pick(fit._curves, ode), fit._of_curves()
    items, times = curve.directions, curve.frame.times(times)
    states = fit._path(ode, times, slopes=True, inputs=inputs)
    value, moves = states[:, :, 0], states[:, :, 1:]

    se, d = path_errors(moves, items, covariances, cov), len(curve.frame.states)
    se[..., :d] = np.hypot(se[..., :d], curve.spread(times, fit._solver(ode, times)))
    half = normal_quantile(ci_prob) * se
    fields = {"estimate": value, "se": se, "lower": value - half, "upper": value + half}
    return xr.Dataset({name: curve.frame.labelled(values, times) for name, values in fields.items()})


def _posterior(
    tree: xr.DataTree,
    times: Column | None,
    ci_prob: float,
    ode: str | None,
    model: Model | None,
    draws: int,
    inputs: bool,
) -> xr.Dataset:
    coordinates = Coordinates.of(model)
    position, problem = pick({p.name: (i, p) for i, p in enumerate(coordinates.problems)}, ode)
    frame, chosen = Frame.of(problem), spread_out(tree, draws)
    times = frame.times(times)
    paths = paths_at(coordinates, position, tree, chosen, times, inputs=inputs)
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
    times: Column | None = None,
    *,
    ci_prob: float = 0.95,
    ode: str | None = None,
    cov: str | None = None,
    model: Model | None = None,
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
