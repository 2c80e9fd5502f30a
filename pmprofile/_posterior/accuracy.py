"""Whether the likelihood that was sampled is the exact one, at a posterior's draws."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from pmprofile._likelihood.coordinates import Coordinates
from pmprofile._likelihood.stage import Stage
from pmprofile._model.problem import Exact, Problem, Setting
from pmprofile._numerics.machine import Accuracy
from pmprofile._posterior.density import logliks
from pmprofile._posterior.draws import passed_by, spread_out
from pmprofile._warnings import warn

#: Reweighting the draws moves no mean by more than about the gap's sd, in posterior sds. Above the first
#: of these, sampling moves to the top rung if it may. Above the second, the user is warned.
NOTICEABLE, _SERIOUS = 0.05, 0.2
#: All draws are tested unless that is over this share of the sampler's own solves, and this many rows
#: and states, which take about a second.
_SHARE_OF_RUN, _FREE_SIZE = 0.1, 1e7


def _judge(problem: Problem) -> Setting | Exact:
    """The top rung, more closely than it is sampled. Initial values that are None have none, so then a
    larger lambda on twice the knots."""
    setting = problem.setting
    if isinstance(setting, Exact):
        return Exact(setting.rows, replace(setting.accuracy, tolerance=setting.accuracy.tolerance / 30))
    if not problem.roles.free.any():
        return Exact(setting.rows, Accuracy())
    stage = Stage.of(problem, setting)
    return (stage.halved() if stage.can_halve else stage).stiffer().setting


def _affordable(coordinates: Coordinates, tree: Any) -> int:
    """How many draws can be tested, at two solves each."""
    stats = tree.children.get("sample_stats", {})
    total = tree["posterior"].sizes["chain"] * tree["posterior"].sizes["draw"]
    solves = float(stats["n_steps"].sum()) if "n_steps" in stats else 10.0 * total
    size = sum(p.times.size + 20 * len(p.labels) * p.count for p in coordinates.problems)
    return int(max(_SHARE_OF_RUN * solves / 2, _FREE_SIZE / size, 200))


def accuracy(coordinates: Coordinates, tree: xr.DataTree, count: int | None = None) -> tuple[xr.Dataset, str]:
    """The `profiling` group, and a warning's text if the posterior would change."""
    settings, chosen = (
        [p.setting for p in coordinates.problems],
        spread_out(tree, count or _affordable(coordinates, tree)),
    )
    passed = passed_by(coordinates, tree, chosen)
    with np.errstate(all="ignore"):
        gap = logliks(coordinates, list(map(_judge, coordinates.problems)), passed) - logliks(
            coordinates, settings, passed
        )
    valid = gap[np.isfinite(gap)]
    spread, k = float(valid.std()) if valid.size > 1 else np.inf, np.inf
    if spread < 1e-8:
        k = 0.0
    elif valid.size >= 25:
        with np.errstate(all="ignore"), suppress(ValueError):  # the largest may be one repeated draw
            k = float(array_stats.psislw(-valid)[1])
    attrs = {"lam": max(own.lam for own in settings), "intervals": sum(own.n_intervals for own in settings)}
    attrs["exact"] = int(all(own.exact for own in settings))
    group = xr.Dataset({"gap": ("sample", gap), "gap_sd": spread, "pareto_k": k}, {"sample": chosen}, attrs)
    # A large k says little if the weights hardly differ.
    if spread < _SERIOUS and valid.size >= 0.99 * gap.size and not (k > 0.7 and np.ptp(valid) > 2):
        return group, ""
    failed = f", and the solve fails at {gap.size - valid.size} of {gap.size} draws" * (valid.size < gap.size)
    return group, (
        f"The posterior would change with the ODE's exact solution: the log-likelihood moves with sd "
        f"{spread:.2g} over the draws (Pareto k {k:.2f}){failed}. Raise `lam` or `knots`, "
        "or leave them to `pmp.sample`. If they were, tighten the priors."
    )


def check(idata: xr.DataTree, *, model: Any = None, draws: int | None = None) -> xr.Dataset:
    """Check a posterior from plain `pm.sample` against the exact likelihood.

    Call it before the model is fitted again, since it compares with the model's present settings.

    Parameters
    ----------
    idata : xarray.DataTree
        It gains the result as its group ``profiling``.
    model : pymc.Model, optional
    draws : int, optional
        How many of the draws to solve at. By default all, unless that would take over a tenth of
        the time that sampling took.

    Returns
    -------
    xarray.Dataset
        ``gap``, the change of the log-likelihood at each draw; its standard deviation ``gap_sd``;
        and the ``pareto_k`` of the weights exp(gap).

    Warns
    -----
    ProfilingWarning
        If the posterior would change.
    """
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise TypeError("`check` needs the DataTree from `pm.sample`.")
    group, problem = accuracy(Coordinates.of(model), idata, draws)
    idata["profiling"] = xr.DataTree(group)
    if problem:
        warn(problem)
    return group
