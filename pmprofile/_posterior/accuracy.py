"""Whether the likelihood that was sampled is the exact one, at a posterior's draws."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from pmprofile._likelihood.choice import has_top, likelihood_of
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._posterior.density import logliks
from pmprofile._posterior.draws import BAD_K, LEAST_SMOOTHED, passed_by, spread_out
from pmprofile._types import Floats

#: Reweighting the draws moves no mean by more than about the gap's sd, in posterior sds. Above the first
#: of these, sampling moves to the top rung if it may. Above the second, the user is warned.
NOTICEABLE, _SERIOUS = 0.05, 0.2
#: The user is also warned if a solve fails at more than this share of the draws, or if the Pareto k is bad
#: and the log weights span more than `_WIDE_SPAN`. A large k says little if the weights hardly differ.
_MOST_FAILED, _WIDE_SPAN = 0.01, 2.0
#: The top rung promises the log-likelihood to 0.01 either way. Gaps that span less have no tail to fit.
_SOLVER_SPAN = 0.02
#: All draws are tested unless that takes over this share of the sampler's own solves. Some always are, and
#: so are as many as have `_FREE_SIZE` rows and steps in all, which take about a second.
_SHARE_OF_RUN, _LEAST_TESTED, _FREE_SIZE = 0.1, 200, 1e7
#: Guesses for those counts: the solver's steps for each state, and the solves for a draw if none are stored.
_STEPS_PER_STATE, _SOLVES_PER_DRAW = 20, 10.0


def _affordable(coordinates: Coordinates, tree: Any) -> int:
    """How many draws can be tested, at two solves each."""
    stats = tree.children.get("sample_stats", {})
    total = tree["posterior"].sizes["chain"] * tree["posterior"].sizes["draw"]
    solves = float(stats["n_steps"].sum()) if "n_steps" in stats else _SOLVES_PER_DRAW * total
    size = sum(p.rows.times.size + _STEPS_PER_STATE * len(p.labels) * p.count for p in coordinates.problems)
    return int(max(_SHARE_OF_RUN * solves / 2, _FREE_SIZE / size, _LEAST_TESTED))


def _pareto_k(gap: Floats) -> float:
    """The tail index of the weights exp(gap), or inf if it cannot be found."""
    if gap.size > 1 and np.ptp(gap) < _SOLVER_SPAN:
        return 0.0
    if gap.size >= LEAST_SMOOTHED:
        with np.errstate(all="ignore"), suppress(ValueError):  # the largest may be one repeated draw
            return float(array_stats.psislw(-gap)[1])
    return np.inf


def accuracy(
    coordinates: Coordinates, tree: xr.DataTree, count: int | None = None, cores: int = 1
) -> tuple[xr.Dataset, str]:
    """The `profiling` group, and a warning's text if the posterior would change."""
    settings = [problem.setting for problem in coordinates.problems]
    chosen = spread_out(tree, count or _affordable(coordinates, tree))
    stages = list(map(likelihood_of, coordinates.problems, settings))
    passed, judges = passed_by(coordinates, tree, chosen), [stage.judge() for stage in stages]
    with np.errstate(all="ignore"):
        gap = logliks(coordinates, judges, passed, cores) - logliks(coordinates, settings, passed, cores)
    valid = gap[np.isfinite(gap)]
    spread, k = float(valid.std()) if valid.size > 1 else np.inf, _pareto_k(valid)
    attrs = {"lam": max(own.lam for own in settings), "intervals": sum(own.n_intervals for own in settings)}
    attrs["exact"] = int(all(own.exact for own in settings))
    group = xr.Dataset({"gap": ("sample", gap), "gap_sd": spread, "pareto_k": k}, {"sample": chosen}, attrs)
    n_failed = gap.size - valid.size
    if (
        spread < _SERIOUS
        and n_failed <= _MOST_FAILED * gap.size
        and not (k > BAD_K and np.ptp(valid) > _WIDE_SPAN)
    ):
        return group, ""
    failed = f", and the solve fails at {n_failed} of {gap.size} draws" if n_failed else ""
    roughest = min(stages, key=lambda stage: (has_top([stage.problem]), stage.is_top))
    return group, (
        f"The posterior would change with the ODE's exact solution: the log-likelihood moves with sd "
        f"{spread:.2g} over the draws (Pareto k {k:.2f}){failed}. {roughest.remedy}"
    )
