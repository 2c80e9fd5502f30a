"""`sample`: NUTS from the fit, and the checks afterwards."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.estimation import Stopping, at_lam, estimate
from pmprofile._fitting.meshing import refined
from pmprofile._fitting.progress import progress
from pmprofile._fitting.search import Effort
from pmprofile._graph.forward import IN_SAMPLE, NO_JAX
from pmprofile._likelihood.coordinates import UNCONSTRAINED, Coordinates
from pmprofile._likelihood.handover import publish
from pmprofile._likelihood.objective import Objective
from pmprofile._model.options import read_lam
from pmprofile._posterior.accuracy import NOTICEABLE, accuracy
from pmprofile._posterior.chart import whitened
from pmprofile._posterior.draws import held_out
from pmprofile._posterior.nuts import NUTS_OPTIONS, run_nuts
from pmprofile._posterior.straightening import straightened
from pmprofile._results.fitting import read_caps, up_to_date
from pmprofile._results.jobs import settings_restored
from pmprofile._results.result import Fit
from pmprofile._warnings import ProfilingWarning, ignoring, warn

#: A value whose z is this far from the guess has run to its bound.
_AT_BOUND = 15
_log = logging.getLogger("pymc.pmprofile")


def _recentred(climb: Climb) -> Climb:
    """The climb at the mode of the density that NUTS sees, which unlike the fit is never on a bound."""
    coordinates, point = climb.objective.coordinates, climb.point
    held = ~coordinates.reaching & coordinates.transformed
    climb = replace(climb, objective=replace(climb.objective, target=UNCONSTRAINED), held=held)
    # The scale of a random effect may have no mode, and what has run to an edge is slow to return.
    strayed = held | (np.abs(point.z - climb.origin) > _AT_BOUND) & coordinates.transformed
    back, here = (
        climb.objective(np.where(strayed, climb.origin, point.z), point.stages),
        climb.evaluate(point.stages),
    )
    point = back if back.value < here.value or ((strayed == held).all() and back.finite) else here
    climb = replace(climb, point=point).maximised(point.stages, 0.05, 100)
    climb = refined(climb)[0] if climb.firm else climb
    if not climb.point.finite:
        raise ValueError(
            f"Sampling cannot start: {climb.point.cause}. Check the priors and the model, "
            "or fit with other `initvals`."
        )
    return climb


def diagnostics(tree: xr.DataTree, model: Any) -> dict[str, float]:
    """The worst R-hat and bulk ESS over the free variables, and the number of divergences."""
    stats: Any = tree.children.get("sample_stats", {})
    arrays = [tree["posterior"][v.name].transpose(..., "chain", "draw").to_numpy() for v in model.free_RVs]
    items = np.concatenate([array.reshape(-1, *array.shape[-2:]) for array in arrays])
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(items) if items.shape[1] > 1 else np.nan
        ess = array_stats.ess(items)
    return {
        "r_hat": float(np.fmax.reduce(r_hat, axis=None)),
        "ess_bulk": float(np.fmin.reduce(ess)),
        "divergences": int(stats["diverging"].sum()) if "diverging" in stats else 0,
    }


def _sampler_doubts(tree: xr.DataTree, model: Any, quiet: bool) -> list[str]:
    """PyMC's checks go to its log, as usual; what makes a posterior unusable is also returned."""
    found = diagnostics(tree, model)
    fine = found["r_hat"] <= 1.01 and found["ess_bulk"] >= 100 * tree["posterior"].sizes["chain"]
    if not quiet and not (fine and not found["divergences"]):
        log_warnings(run_convergence_checks(tree, model))
    doubts = []
    if count := found["divergences"]:
        seen = "There was a divergence" if count == 1 else f"There were {count} divergences"
        doubts.append(
            f"{seen}, so the posterior may be biased. Raise "
            "`target_accept`, tighten the priors, or write random effects in non-centred form."
        )
    if found["r_hat"] > 1.05 or not found["ess_bulk"] >= 100:
        doubts.append(
            f"The chains have not converged: R-hat is up to {found['r_hat']:.2f} and the effective sample "
            f"size as low as {found['ess_bulk']:.0f}. Use more `draws` and `tune`, and check that the data "
            "or priors determine each variable."
        )
    return doubts


def _run_nutpie(climb: Climb, options: dict[str, Any]) -> xr.DataTree:
    coordinates, linear = climb.objective.coordinates, whitened(climb)
    threads = min(options.get("cores") or options.get("chains") or 4, os.cpu_count() or 1)
    if chart := straightened(linear, climb.objective, max(1, threads)):
        tree = run_nuts(coordinates, chart, options)
        if not tree["sample_stats"]["diverging"].any():
            return tree
        # The posterior may reach further than the chart was fitted, and bend another way there.
        if not options.get("quiet"):
            _log.info("Some of the long steps diverged. Sampling again with shorter ones.")
    return run_nuts(coordinates, linear, options)


def _run(climb: Climb, options: dict[str, Any]) -> xr.DataTree:
    coordinates = climb.objective.coordinates
    with ignoring(ProfilingWarning, "At this small lambda"):
        if options.keys() <= NUTS_OPTIONS:
            tree = _run_nutpie(climb, options)
        else:
            point = coordinates.point(climb.point.z, solved=False)
            start = {variable.name: point[variable.name] for variable in coordinates.model.free_RVs}
            tree = _run_pymc(coordinates.model, start, options)
    if "divergence_message" in tree["sample_stats"]:  # None is not a value that a file can hold
        tree["sample_stats"]["divergence_message"] = tree["sample_stats"]["divergence_message"].fillna("")
    return tree


def sample_from(
    climb: Climb, options: Mapping[str, Any], *, exact: bool, compared: bool = False
) -> tuple[xr.DataTree, list[str]]:
    """The posterior at the climb's lambda, and its doubts, the last being that of `accuracy`.

    A spline that is to stand for the `exact` ODE, and fails to at the draws, gives way to the top rung.
    A posterior that is `compared` with others always gets a held-out log-likelihood.
    """
    coordinates = climb.objective.coordinates
    model, options = coordinates.model, dict(options)
    climb = _recentred(climb)
    wanted, quiet = options.pop("var_names", None), bool(options.get("quiet"))
    checked = options.pop("compute_convergence_checks", True)
    if "step" not in options and "target_accept" not in options.get("nuts", {}):
        options.setdefault("target_accept", 0.9)  # 0.8 diverges on the curved ridges of ODE posteriors
    # A user's own step or trace is used up by one run.
    may_repeat = (
        exact
        and not {"step", "trace"} & options.keys()
        and not any(p.roles.free.any() for p in coordinates.problems)
    )
    while True:
        settings = publish(climb.objective, climb.point, exact=exact)
        tree = _run(climb, dict(options))
        group, inaccurate = accuracy(coordinates, tree)
        if climb.at_top or not may_repeat or not (inaccurate or group["gap_sd"] > NOTICEABLE):
            break
        climb = climb.on_top_rung()
        if not quiet:
            _log.info("The spline is not accurate at all draws. Sampling again from the exact solution.")
    doubts = _sampler_doubts(tree, model, quiet) if checked else []
    tree["profiling"] = xr.DataTree(group)
    if compared or any(setting.notice == IN_SAMPLE for setting in settings):
        tree["log_likelihood"] = xr.DataTree(held_out(coordinates, tree))
    if wanted is not None:
        tree["posterior"] = xr.DataTree(tree["posterior"].to_dataset()[list(wanted)])
    return tree, [*doubts, inaccurate]


def _run_pymc(model: Any, start: Mapping[str, Any], options: dict[str, Any]) -> xr.DataTree:
    """`pm.sample` from the mode, without the jitter of U(-1, 1) that could leave its basin."""
    own_sampler = options.get("nuts_sampler") == "pymc" or {"init", "trace", "callback"} & options.keys()
    if own_sampler and "step" not in options:
        options.setdefault("init", "adapt_diag")
    elif "step" not in options and options.get("backend", "numba") == "numba":
        options["compile_kwargs"] = {"jitter_rvs": set(), **options.get("compile_kwargs", {})}
    # Just off the mode, because nutpie refuses a start at which a gradient is exactly zero.
    given = options.pop("initvals", None)
    nudged = {
        name: value * (1 - 1e-9) + 1e-300 if np.ndim(value) == 0 else value for name, value in start.items()
    }
    initvals = {**nudged, **(given or {})} if given is None or isinstance(given, Mapping) else given
    return pm.sample(model=model, initvals=initvals, compute_convergence_checks=False, **options)


def sample(
    fit: Fit | None = None, *, model: Any = None, lam: float | None = None, **kwargs: Any
) -> xr.DataTree:
    """Sample the posterior, starting from a fit, and check the result.

    The draws are checked against the exact likelihood. If the fit's spline fails that check, it samples
    again from the exact one. A fit of other data than the model now has is first made again.

    Parameters
    ----------
    fit : Fit, optional
        By default the model is first fitted with its priors, and `initvals` are that fit's guesses.
    model : pymc.Model, optional
        By default the fit's model, or the current one.
    lam : float, optional
        By default the fit's. It stays in the model, for predictive sampling.
    **kwargs
        For `pm.sample`. The defaults are 4 chains, ``target_accept=0.9`` and a short warm-up, as
        the fit's covariance serves as the first mass matrix.

    Returns
    -------
    xarray.DataTree
        Its group ``profiling`` holds the result of `check`. If lambda is so small that the data bend
        the spline, it also has a ``log_likelihood`` that is corrected for `az.loo`.

    Warns
    -----
    ProfilingWarning
        Of a fit or chains that did not converge, of divergences, and if a larger lambda or a finer
        mesh would change the posterior.
    """
    if fit is not None and not isinstance(fit, Fit):
        raise TypeError(
            f"The first argument must be a `Fit`, not a {type(fit).__name__}. Give the others as "
            "keywords, as in `model=model, draws=1000`."
        )
    if kwargs.get("nuts_sampler") in ("numpyro", "blackjax") or kwargs.get("backend") == "jax":
        raise NotImplementedError(NO_JAX)
    if kwargs.get("nuts_sampler") == "nutpie":
        del kwargs["nuts_sampler"]
    coordinates = Coordinates.of(model) if fit is None else fit._matched(model)
    with settings_restored(coordinates):
        if fit is None:
            objective = Objective(coordinates, coordinates.frozen.rows, UNCONSTRAINED)
            guess, stopping = (
                coordinates.start(kwargs.pop("initvals", None)),
                Stopping(read_caps(coordinates, lam)),
            )
            with progress(bool(kwargs.get("progressbar", True)) and not kwargs.get("quiet")) as report:
                outcome = estimate(objective, *guess, stopping, Effort(report=report)).outcome
            climb, faults, exact = outcome.climb, list(outcome.faults), outcome.exact
        else:
            fit = up_to_date(fit, coordinates.model)
            climb, exact = fit._climb(), fit._exact
            faults = (
                []
                if fit.converged
                else [f"The fit that sampling starts from did not converge. {fit.notes[0]}"]
            )
            if lam is not None:
                climb = at_lam(climb, read_lam(lam))
                exact = climb.at_top
        faults = [fault for fault in faults if "joint mode" not in fault]
        tree, doubts = sample_from(climb, kwargs, exact=exact)
    for message in filter(None, [*faults, *doubts]):
        warn(message)
    return tree
