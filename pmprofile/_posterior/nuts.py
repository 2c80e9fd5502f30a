"""nutpie's NUTS in a `Chart`."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from arviz_base import dict_to_dataset
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.backends.arviz import coords_and_dims_for_inferencedata, patch_nutpie_idata

from pmprofile._likelihood.coordinates import Coordinates
from pmprofile._numerics.native import Floats
from pmprofile._numerics.transport import compiled_log_density, compiled_position
from pmprofile._posterior.chart import Chart

#: The arguments of `pm.sample` that `run_nuts` takes. With any other, `pm.sample` itself runs.
NUTS_OPTIONS = {
    "draws", "tune", "chains", "cores", "random_seed", "progressbar", "quiet", "target_accept", "nuts",
}  # fmt: skip
#: For a nearly normal density: steps that are exact for a normal one, so that three make a draw. Left
#: to itself their size would grow to half a turn, v -> -v, where the means look perfect and the spread
#: hardly mixes.
_NEARLY_NORMAL = {"exact_normal_trajectory": True, "max_step_size": 1.1}


def _for_nutpie(chart: Chart) -> CompiledPyMCModel:
    size = chart.centre.size
    return CompiledPyMCModel(
        compiled_logp_func=compiled_log_density(),
        compiled_expand_func=compiled_position(),
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
        shared_data={0: chart},  # keeps its arrays alive
        shared_var_keys={},
        user_data=chart.table.ints,
        n_expanded=size + 1,
        shape_info=(["position"], [slice(0, size + 1)], [(size + 1,)]),
        logp_func=None,
        expand_func=None,
        dims={},
        reparameterized_names=[],
        _n_dim=size,
        _shapes={"position": (size + 1,)},
        _coords={"unconstrained_parameter": [str(i) for i in range(size)]},
    )


def _settings(chart: Chart, options: Mapping[str, Any]) -> dict[str, Any]:
    settings = dict(options.get("nuts", {}))
    if "target_accept" in options:
        settings["target_accept"] = options["target_accept"]
    if "max_treedepth" in settings:
        settings["maxdepth"] = settings.pop("max_treedepth")
    if chart.terms is not None and settings.keys() <= {"target_accept", "maxdepth"}:
        settings |= _NEARLY_NORMAL
    tune = options.get("tune")
    return settings | {"tune": (250 if chart.factor.ndim == 2 else 500) if tune is None else max(1, tune)}


def _posterior(coordinates: Coordinates, z: Floats) -> xr.Dataset:
    """All variables, from z by chain and draw."""
    points = coordinates.points(z.reshape(-1, z.shape[-1]))
    arrays = {name: values.reshape(*z.shape[:2], *values.shape[1:]) for name, values in points.items()}
    coords, dims = coords_and_dims_for_inferencedata(coordinates.model)
    return dict_to_dataset(
        arrays, coords=coords, dims=dims, sample_dims=["chain", "draw"], check_conventions=False
    )


def run_nuts(coordinates: Coordinates, chart: Chart, options: Mapping[str, Any]) -> xr.DataTree:
    compiled, started = _for_nutpie(chart), time.time()
    sampler = nutpie.sample(
        compiled,
        draws=options.get("draws", 1000),
        chains=options.get("chains") or 4,
        cores=options.get("cores"),
        seed=int(np.random.default_rng(options.get("random_seed")).integers(2**30)),
        save_warmup=False,
        progress_bar=bool(options.get("progressbar", True)) and not options.get("quiet"),
        blocking=False,
        **_settings(chart, options),
    )
    try:
        tree = sampler.wait()
    except BaseException:  # nutpie would return ragged chains after Ctrl-C
        sampler.cancel()
        raise
    elapsed, positions = time.time() - started, tree["posterior"]["position"].to_numpy()
    tree["posterior"] = xr.DataTree(_posterior(coordinates, positions[..., :-1]))
    tree["sample_stats"]["logp"].values -= positions[..., -1]  # the model's, without the chart's Jacobian
    patch_nutpie_idata(tree, coordinates.model, sampling_time=elapsed)
    return tree
