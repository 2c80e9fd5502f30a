"""Whether lambda and the mesh are enough at a posterior's draws, and finer meshes where they are not."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from pmprofile._likelihood.coordinates import Arguments, Coordinates
from pmprofile._likelihood.stage import Stage
from pmprofile._numerics.spline.inner import Solution
from pmprofile._posterior.draws import each_draw, spread_out
from pmprofile._warnings import warn

#: How far halving the mesh may move the log-likelihood at a draw that it was refined for.
_DRAW_GAP = 0.03


def _solved(stage: Stage, own: Arguments) -> tuple[Solution, float]:
    """The spline at these arguments, and its log-likelihood."""
    solution = stage.solve_anywhere(own.theta, own.rows)
    if solution.status:
        return solution, -np.inf
    return solution, -stage.problem.losses(solution.fitted, own.rows, own.theta)[0].sum()


def _loglik(stages: Sequence[Stage], arguments: Sequence[Arguments]) -> float:
    return sum(_solved(stage, own)[1] for stage, own in zip(stages, arguments, strict=True))


def _stricter(stage: Stage) -> Stage:
    """Twice the knots, and the limit in lambda if there is one."""
    return (stage.halved() if stage.can_halve else stage).stiffer()


def accuracy(coordinates: Coordinates, tree: xr.DataTree, count: int) -> tuple[xr.Dataset, str]:
    """The `profiling` group, and a warning's text if the posterior would change."""
    stages = [Stage.of(problem, problem.setting) for problem in coordinates.problems]
    stricter, chosen = [_stricter(stage) for stage in stages], spread_out(tree, count)
    with np.errstate(all="ignore"):
        gap = np.array(
            [_loglik(stricter, own) - _loglik(stages, own) for own in each_draw(coordinates, tree, chosen)]
        )
    valid = gap[np.isfinite(gap)]
    spread, k = float(valid.std()) if valid.size > 1 else np.inf, np.inf
    if spread < 1e-8:
        k = 0.0
    elif valid.size >= 25:
        with np.errstate(all="ignore"):
            k = float(array_stats.psislw(-valid)[1])
    group = xr.Dataset(
        {"gap": ("sample", gap), "gap_sd": spread, "pareto_k": k},
        {"sample": chosen},
        {
            "lam": max(stage.setting.lam for stage in stages),
            "intervals": sum(s.setting.n_intervals for s in stages),
        },
    )
    # Reweighting by exp(gap) moves no mean by more than about sd(gap) posterior sds.
    if spread < 0.2 and valid.size >= 0.99 * gap.size and not (k > 0.7 and np.ptp(valid) > 2):
        return group, ""
    failed = f", and the solve fails at {gap.size - valid.size} of {gap.size} draws" * (valid.size < gap.size)
    return group, (
        f"The posterior would change with a larger λ and a finer mesh: the log-likelihood moves with sd "
        f"{spread:.2g} over the draws (Pareto k {k:.2f}){failed}. Raise `lam` or `knots`, "
        "or leave them to `pmp.sample`. If they were, tighten the priors."
    )


def check(idata: xr.DataTree, *, model: Any = None, draws: int = 200) -> xr.Dataset:
    """Check a posterior from plain `pm.sample` against a larger lambda and a finer mesh.

    Call it before the model is fitted again, since it compares with the model's present settings.

    Parameters
    ----------
    idata : xarray.DataTree
        It gains the result as its group ``profiling``.
    model : pymc.Model, optional
    draws : int
        How many of the draws to solve at.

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


def _refined_at(stage: Stage, own: Arguments) -> Stage:
    """The stage with knots added until it is accurate at these arguments too."""
    options = stage.problem.options
    most = min(8 * stage.setting.n_intervals, options.max_intervals // 2)
    for _ in range(8):
        if options.knots is not None or 1.05 * stage.setting.n_intervals > most:
            break
        solution, loglik = _solved(stage, own)
        if solution.status or abs(_solved(stage.halved(), own)[1] - loglik) < _DRAW_GAP:
            break
        there = stage.with_setting(reference=solution.reference)
        present = max(part.sum() for part in there.roughness())
        stage = stage.on(there.adapted_meshes(present / 30 + 1e-300, False, most))
    return stage


def refined_for(
    stages: Sequence[Stage], coordinates: Coordinates, tree: xr.DataTree, group: xr.Dataset
) -> list[Stage] | None:
    """Stages whose meshes suit the draws with the largest gaps, or None if knots of ours cannot help.

    A mesh is chosen around the mode, and a posterior's long tail can hold much faster solutions.
    """
    gap, finer = np.abs(group["gap"].to_numpy()), list(stages)
    worst = group["sample"].to_numpy()[np.argsort(-np.nan_to_num(gap, nan=np.inf))[:8]]
    with np.errstate(all="ignore"):
        draws = list(each_draw(coordinates, tree, worst))
        for arguments in draws:
            finer = [_refined_at(stage, own) for stage, own in zip(finer, arguments, strict=True)]
        if all(new is old for new, old in zip(finer, stages, strict=True)):
            return None
        stiffer = [stage.stiffer() for stage in finer]
        left = [_loglik(stiffer, own) - _loglik(finer, own) for own in draws]
    return finer if np.abs(left).mean() < 0.2 else None  # otherwise it is lambda that falls short
