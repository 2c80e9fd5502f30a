"""Running the chains: by nutpie in a chart, or by `pm.sample` for the options that only it has."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from arviz_base import dict_to_dataset
from pymc.backends.arviz import coords_and_dims_for_inferencedata, patch_nutpie_idata

from pmprofile._fitting.progress import progress
from pmprofile._fitting.workers import usable_cores
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._posterior.chart import Chart
from pmprofile._posterior.nuts import run_nuts
from pmprofile._posterior.straightening import straightened
from pmprofile._posterior.warmup import LEAST_TUNE, is_nearly_normal, starts_near_mode, warmed_up
from pmprofile._types import Flags, Floats

#: The arguments of `pm.sample` that `by_nutpie` takes.
NUTPIE_OPTIONS = {
    "draws", "tune", "chains", "cores", "random_seed", "progressbar", "quiet", "target_accept", "nuts",
}  # fmt: skip
#: The defaults. A nearly normal posterior's mass matrix is known, so it needs a shorter warm-up.
_CHAINS, _DRAWS, _TUNE, _TUNE_IF_NORMAL = 4, 1000, 500, 250
#: `pm.sample` starts this share off the mode, as nutpie refuses a start at which a gradient is exactly zero.
_NUDGE = 1e-9
#: For a straightened chart: steps that are exact for a normal density, so that three make a draw. Left to
#: itself their size would grow to half a turn, v -> -v, where the means look perfect and the spread hardly
#: mixes.
_ALL_BUT_NORMAL = {"exact_normal_trajectory": True, "max_step_size": 1.1}
#: Such a chart saves about four solves for each draw. The search for one may take this many.
_SOLVES_PER_DRAW = 1


def cores_of(options: Mapping[str, Any]) -> int:
    """How many threads the work around the chains may take."""
    return max(1, min(options.get("cores") or _CHAINS, usable_cores()))


def _final_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    settings = dict(options.get("nuts", {}))
    if "target_accept" in options:
        settings["target_accept"] = options["target_accept"]
    if "max_treedepth" in settings:
        settings["maxdepth"] = settings.pop("max_treedepth")
    return settings | {"draws": options.get("draws", _DRAWS), "save_warmup": False}


def _draws(chart: Chart, tree: xr.DataTree) -> tuple[Floats, xr.Dataset]:
    v, stats = tree["posterior"]["v"].to_numpy(), tree["sample_stats"].to_dataset()
    stats["logp"] = stats["logp"] - chart.log_jacobian(v)  # the model's, not the chart's
    return chart.to_z(v), stats


def _in_one_mode(
    chart: Chart, noise: Flags, chains: int, rng: np.random.Generator, options: Mapping[str, Any]
) -> tuple[Floats, xr.Dataset]:
    """z by chain and draw, and the sampler's statistics."""
    shown = bool(options.get("progressbar", True)) and not options.get("quiet")
    normal, starts, tune = is_nearly_normal(chart), starts_near_mode(chart), options.get("tune")
    tune = (_TUNE_IF_NORMAL if normal else _TUNE) if tune is None else max(1, tune)
    workers = {"chains": chains, "cores": options.get("cores")}
    settings = {"progress_bar": shown, **workers, **_final_settings(options)}
    solves = _SOLVES_PER_DRAW * chains * (settings["draws"] + tune)
    plain = options.get("nuts", {}).keys() <= {"target_accept", "max_treedepth"}
    if normal and plain and (straight := straightened(chart, noise, solves, cores_of(options))):
        tree = run_nuts(straight, starts_near_mode(straight), rng, tune=tune, **settings, **_ALL_BUT_NORMAL)
        # If these long steps diverge, the posterior bends another way beyond where the chart was fitted.
        if not tree["sample_stats"]["diverging"].any():
            return _draws(straight, tree)
    if not normal and tune >= LEAST_TUNE:
        with progress(shown) as report:
            chart, starts, tune = warmed_up(chart, starts, tune, rng, report, **workers)
    return _draws(chart, run_nuts(chart, starts, rng, tune=tune, **settings))


def _posterior(coordinates: Coordinates, z: Floats) -> xr.Dataset:
    """All variables, from z by chain and draw."""
    points = coordinates.report.points(z.reshape(-1, z.shape[-1]))
    arrays = {name: values.reshape(*z.shape[:2], *values.shape[1:]) for name, values in points.items()}
    coords, dims = coords_and_dims_for_inferencedata(coordinates.model)
    return dict_to_dataset(
        arrays, coords=coords, dims=dims, sample_dims=["chain", "draw"], check_conventions=False
    )


def by_nutpie(
    coordinates: Coordinates, charts: Sequence[Chart], noise: Flags, options: Mapping[str, Any]
) -> xr.DataTree:
    """There is a chart for each mode, and the chains are dealt to them in turn.

    `noise` marks the items of z that scale the data's noise.
    """
    rng, started = np.random.default_rng(options.get("random_seed")), time.time()
    chains = np.arange(options.get("chains") or max(_CHAINS, len(charts)))
    groups = [chains[mode :: len(charts)] for mode in range(min(chains.size, len(charts)))]
    runs = [
        _in_one_mode(chart, noise, own.size, rng, options) for chart, own in zip(charts, groups, strict=False)
    ]
    order, elapsed = np.argsort(np.concatenate(groups)), time.time() - started
    z, stats = np.concatenate([z for z, _ in runs])[order], xr.concat([stats for _, stats in runs], "chain")
    stats = stats.isel(chain=order).assign_coords(chain=chains)
    tree = xr.DataTree.from_dict({"posterior": _posterior(coordinates, z), "sample_stats": stats})
    patch_nutpie_idata(tree, coordinates.model, sampling_time=elapsed)
    return tree


def _start(coordinates: Coordinates, z: Floats) -> dict[str, Any]:
    point = coordinates.report.point(z, solved=False)
    values = {variable.name: point[variable.name] for variable in coordinates.frozen.free}
    # An item of a vector is left alone, since it may have to meet a constraint such as a sum.
    return {name: v if v.ndim else v * (1 - _NUDGE) + np.finfo(float).tiny for name, v in values.items()}


def by_pymc(coordinates: Coordinates, modes: Sequence[Floats], options: Mapping[str, Any]) -> xr.DataTree:
    """`pm.sample` from the z of each mode, without the jitter of U(-1, 1) that could leave its basin."""
    options = dict(options)
    given = options.pop("initvals", None)
    if given is not None and not isinstance(given, Mapping):
        initvals = given
    elif len(modes) == 1:
        initvals = _start(coordinates, modes[0]) | dict(given or {})
    else:
        chains = options["chains"] = options.get("chains") or max(_CHAINS, len(modes))
        initvals = [_start(coordinates, modes[i % len(modes)]) | dict(given or {}) for i in range(chains)]
        options["nuts_sampler"] = "pymc"  # nutpie takes one start for all chains
    own_sampler = options.get("nuts_sampler") == "pymc" or {"init", "trace", "callback"} & options.keys()
    if own_sampler and "step" not in options:
        options.setdefault("init", "adapt_diag")
    elif "step" not in options and options.get("backend", "numba") == "numba":
        options["compile_kwargs"] = {"jitter_rvs": set(), **options.get("compile_kwargs", {})}
    return pm.sample(model=coordinates.model, initvals=initvals, compute_convergence_checks=False, **options)
