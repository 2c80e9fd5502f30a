"""Whether the chains have converged, and what to tell the user if not."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from pymc.stats.convergence import log_warnings, run_convergence_checks

#: PyMC logs a remark above this R-hat, or below this effective sample size for each chain.
_PYMC_R_HAT, _PYMC_ESS = 1.01, 100
#: Above this R-hat, or below this effective sample size in all, a posterior is unusable.
_WORST_R_HAT, _LEAST_ESS = 1.05, 100


def diagnostics(tree: xr.DataTree, model: Any, chains: slice = slice(None)) -> dict[str, Any]:
    """The worst R-hat and bulk ESS over the free variables in these chains, and all the divergences.

    `slowest` is the variable with that ESS.
    """
    stats: Any = tree.children.get("sample_stats", {})
    arrays = [tree["posterior"][v.name].transpose(..., "chain", "draw").to_numpy() for v in model.free_RVs]
    items = np.concatenate([array.reshape(-1, *array.shape[-2:]) for array in arrays])[:, chains]
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(items) if items.shape[1] > 1 else np.nan
        ess = array_stats.ess(items)
    names = np.repeat([v.name for v in model.free_RVs], [array[..., 0, 0].size for array in arrays])
    return {
        "slowest": names[np.argmin(np.nan_to_num(ess, nan=np.inf))],
        "r_hat": float(np.fmax.reduce(r_hat, axis=None)),
        "ess_bulk": float(np.fmin.reduce(ess)),
        "divergences": int(stats["diverging"].sum()) if "diverging" in stats else 0,
    }


def _unconverged(found: dict[str, Any]) -> str:
    if found["r_hat"] > _WORST_R_HAT or not found["ess_bulk"] >= _LEAST_ESS:
        return (
            f"The chains have not converged: R-hat is up to {found['r_hat']:.2f} and the effective sample "
            f"size as low as {found['ess_bulk']:.0f}, for {found['slowest']}. Use more `draws` and `tune`, "
            "and check that the data or priors determine each variable."
        )
    return ""


def _several_modes(shares: Sequence[float], chains: int) -> str:
    started = (
        f"Chain i was started in mode i % {len(shares)}"
        if chains >= len(shares)
        else f"There were `chains` for only the first {chains}"
    )
    return (
        f"The posterior has {len(shares)} separate modes, and their weights are not sampled: pooled draws "
        f"weigh each by its number of chains. {started}. A normal approximation gives them the shares "
        f"{', '.join(f'{share:.0%}' for share in shares)}. Summarise each mode's chains apart, or rule "
        "modes out with bounds or priors."
    )


def sampler_doubts(
    tree: xr.DataTree, model: Any, shares: Sequence[float], *, checked: bool, quiet: bool
) -> list[str]:
    """What makes the posterior unusable. PyMC's own checks go to its log, as usual.

    The chains were dealt in turn to modes with these `shares`. Those are warned of even if the user asked
    that convergence not be `checked`, unless the chains have mixed between them.
    """
    if not checked and len(shares) == 1:
        return []
    found, chains, doubts = diagnostics(tree, model), tree["posterior"].sizes["chain"], []
    fine = found["r_hat"] <= _PYMC_R_HAT and found["ess_bulk"] >= _PYMC_ESS * chains
    if checked and not quiet and (found["divergences"] or not fine):
        log_warnings(run_convergence_checks(tree, model))
    if count := found["divergences"]:
        seen = "There was a divergence" if count == 1 else f"There were {count} divergences"
        doubts.append(
            f"{seen}, so the posterior may be biased. Raise "
            "`target_accept`, tighten the priors, or write any random effects in non-centred form."
        )
    if len(shares) == 1 or (chains >= len(shares) and not _unconverged(found)):
        return [*doubts, _unconverged(found)] * checked
    groups = [slice(mode, None, len(shares)) for mode in range(min(chains, len(shares)))]
    within = next(filter(None, (_unconverged(diagnostics(tree, model, own)) for own in groups)), "")
    return [_several_modes(shares, chains), *[*doubts, within] * checked]
