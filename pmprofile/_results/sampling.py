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

from pmprofile._fitting.ladder import Ladder
from pmprofile._fitting.progress import progress
from pmprofile._fitting.search import search
from pmprofile._graph.forward import IN_SAMPLE, NO_JAX
from pmprofile._likelihood.coordinates import UNCONSTRAINED, Coordinates
from pmprofile._likelihood.handover import publish
from pmprofile._likelihood.objective import Objective
from pmprofile._model.options import read_lam
from pmprofile._posterior.accuracy import accuracy, refined_for
from pmprofile._posterior.chart import whitened
from pmprofile._posterior.draws import held_out
from pmprofile._posterior.nuts import NUTS_OPTIONS, run_nuts
from pmprofile._posterior.straightening import straightened
from pmprofile._results.fitting import read_caps, restored_on_error
from pmprofile._results.result import Fit
from pmprofile._warnings import ProfilingWarning, ignoring, warn

_CHECKED_DRAWS = 200
_MOST_RUNS = 3
#: A finer mesh is tried well before a warning is due, since the checked draws are few in a long tail.
_GAP_SD = 0.05
_log = logging.getLogger("pymc.pmprofile")


def _recentre(ladder: Ladder) -> None:
    """Move to the mode of the density that NUTS sees, which unlike the fit is never on a bound."""
    coordinates = ladder.objective.coordinates
    ladder.objective = replace(ladder.objective, target=UNCONSTRAINED)
    ladder.held = ~coordinates.reaching & coordinates.transformed
    # The scale of a random effect may have no mode, and what has run to an edge is slow to return.
    strayed = ladder.held | (np.abs(ladder.point.z - ladder.origin) > 15) & coordinates.transformed
    back = ladder.objective(np.where(strayed, ladder.origin, ladder.point.z), ladder.point.stages)
    here = ladder.evaluate(ladder.point.stages)
    ladder.point = (
        back if back.value < here.value or ((strayed == ladder.held).all() and back.finite) else here
    )
    ladder.move(ladder.point.stages, 0.05, 100)
    if ladder.firm:
        ladder.refine()
    if not ladder.point.finite:
        raise ValueError(
            f"Sampling cannot start: {ladder.point.cause}. Check the priors and the model, "
            "or fit with other `initvals`."
        )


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


def _run_nutpie(ladder: Ladder, options: dict[str, Any]) -> xr.DataTree:
    coordinates, linear = ladder.objective.coordinates, whitened(ladder)
    threads = min(options.get("cores") or options.get("chains") or 4, os.cpu_count() or 1)
    if chart := straightened(linear, ladder.objective, max(1, threads)):
        tree = run_nuts(coordinates, chart, options)
        if not tree["sample_stats"]["diverging"].any():
            return tree
        # The posterior may reach further than the chart was fitted, and bend another way there.
        if not options.get("quiet"):
            _log.info("Some of the long steps diverged. Sampling again with shorter ones.")
    return run_nuts(coordinates, linear, options)


def _run(ladder: Ladder, options: dict[str, Any]) -> xr.DataTree:
    coordinates = ladder.objective.coordinates
    with ignoring(ProfilingWarning, "At this small lambda"):
        if options.keys() <= NUTS_OPTIONS:
            tree = _run_nutpie(ladder, options)
        else:
            point = coordinates.point(ladder.point.z, solved=False)
            start = {variable.name: point[variable.name] for variable in coordinates.model.free_RVs}
            tree = _run_pymc(coordinates.model, start, options)
    if "divergence_message" in tree["sample_stats"]:  # None is not a value that a file can hold
        tree["sample_stats"]["divergence_message"] = tree["sample_stats"]["divergence_message"].fillna("")
    return tree


def sample_from(
    ladder: Ladder, options: Mapping[str, Any], *, compared: bool = False
) -> tuple[xr.DataTree, list[str]]:
    """The posterior at the ladder's lambda, and its doubts, the last being that of `accuracy`.

    One that is `compared` with others keeps its mesh, and always gets a held-out log-likelihood.
    """
    coordinates = ladder.objective.coordinates
    model, options = coordinates.model, dict(options)
    _recentre(ladder)
    wanted, quiet = options.pop("var_names", None), bool(options.get("quiet"))
    checked = options.pop("compute_convergence_checks", True)
    if "step" not in options and "target_accept" not in options.get("nuts", {}):
        options.setdefault("target_accept", 0.9)  # 0.8 diverges on the curved ridges of ODE posteriors
    # A user's own step or trace is used up by one run.
    runs = 1 if compared or {"step", "trace"} & options.keys() else _MOST_RUNS
    for run in range(1, runs + 1):
        settings = publish(ladder.objective, ladder.point)
        tree = _run(ladder, dict(options))
        group, inaccurate = accuracy(coordinates, tree, _CHECKED_DRAWS)
        if run == runs or not (inaccurate or group["gap_sd"] > _GAP_SD):
            break
        finer = refined_for(ladder.point.stages, coordinates, tree, group)
        if finer is None or not (point := ladder.evaluate(finer)).finite:
            break
        ladder.point = point
        if not quiet:
            _log.info("Some draws need a finer mesh than the fit did. Sampling again on one.")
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

    If some draws need a finer mesh than the fit chose, it adds knots for them and samples again.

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
    coordinates = Coordinates.of(model) if fit is None else fit._coordinates(model)
    with restored_on_error(coordinates):
        if fit is None:
            guess, given = coordinates.start(kwargs.pop("initvals", None))
            objective = Objective(coordinates, coordinates.data(), UNCONSTRAINED)
            with progress(bool(kwargs.get("progressbar", True)) and not kwargs.get("quiet")) as report:
                ladder, faults, _ = search(objective, guess, given, read_caps(coordinates, lam), None, report)
            ladder.report = lambda text: None
        else:
            ladder = fit._ladder(coordinates.model, fresh_data=True)
            faults = (
                []
                if fit.converged
                else [f"The fit that sampling starts from did not converge. {fit.notes[0]}"]
            )
            faults = [fault for fault in faults if "has no mode" not in fault]
            if lam is not None:
                ladder.walk(read_lam(lam))
        tree, doubts = sample_from(ladder, kwargs)
    for message in filter(None, [*faults, *doubts]):
        warn(message)
    return tree
