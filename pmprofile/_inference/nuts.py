"""nutpie's NUTS in coordinates that the fit's covariance has whitened, compiled once for each model.

The sampler then starts inside the posterior with a good dense mass matrix, whatever the units.
The C entry points that nutpie calls are made here and kept on disk: those of
`nutpie.compile_pymc_model` are compiled anew in every call, which took 25 s for lynx-hare.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from arviz_base import dict_to_dataset
from numba import types
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.backends.arviz import coords_and_dims_for_inferencedata, patch_nutpie_idata
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

from pmprofile._graph.quick import COMPILING
from pmprofile._inference.coordinates import Coordinates
from pmprofile._numerics.native import FLOATS, INTS, Floats, at_address, export, view

#: The arguments of `pm.sample` that `run_whitened` takes. With any other, `pm.sample` itself runs.
WHITENED_OPTIONS = {
    "draws", "tune", "chains", "cores", "random_seed", "progressbar", "quiet", "target_accept", "nuts",
}  # fmt: skip

# `given` holds the address and then the shape of each array, the centre and factor first.
_LOGP = """
def entry(size, u, on_u, logp, given):
    centre, factor = at_address(given[0], np.float64), at_address(given[2], np.float64)
    n, dense = given[1], given[3] > given[1]
    try:
        z = np.empty(n)
        for i in range(n):
            z[i] = centre[i] if dense else centre[i] + factor[i] * u[i]
            for j in range(n * dense):
                z[i] += factor[i * n + j] * u[j]
        value, on_z = graph(z, {arrays})
        total = logp[0] = value.item()
        for j in range(n):
            on_u[j] = 0.0 if dense else factor[j] * on_z[j]
            for i in range(n * dense):
                on_u[j] += factor[i * n + j] * on_z[i]
            total += on_u[j]
    except Exception:
        return 1
    return 0 if np.isfinite(total) else 4
"""
_EXPAND = """
def entry(size, expanded, u, out, given):
    for i in range(size):
        out[i] = u[i]
    return 0
"""


@dataclass(frozen=True, eq=False)
class _Compiled:
    logp: Any
    expand: Any
    shared: list[Any]


def _compile(coordinates: Coordinates) -> _Compiled:
    model = coordinates.model
    (logp,) = coordinates.in_z([model.logp()], valued=True)
    logp = rewrite_graph(logp, include=["canonicalize", "stabilize"], clone=True)
    with model:
        function = pm.compile([coordinates.z], [logp, pt.grad(logp, coordinates.z)], mode="NUMBA")
    shared, graph = function.get_shared(), function.vm.jit_fn
    arrays, position = [], 4
    for variable in shared:
        shape = "".join(f"given[{position + 1 + axis}], " for axis in range(variable.ndim))
        arrays.append(
            f"view(at_address(given[{position}], np.{variable.dtype.replace('bool', 'bool_')}), ({shape}))"
        )
        position += 1 + variable.ndim
    scope = {"np": np, "graph": graph, "view": view, "at_address": at_address}
    key = CACHED_SRC_FUNCTIONS.get(graph.py_func)
    entry = export(
        "logp",
        _LOGP.format(arrays=", ".join(arrays)),
        types.int64(types.uint64, FLOATS, FLOATS, FLOATS, INTS),
        scope,
        key=key and f"{key}{pytensor.__version__}",
        news="Compiling the model's log density for the sampler.",
    )
    expand = export("expand", _EXPAND, types.int64(types.uint64, types.uint64, FLOATS, FLOATS, INTS), {})
    return _Compiled(entry, expand, shared)


def _for_nutpie(coordinates: Coordinates, centre: Floats, factor: Floats) -> CompiledPyMCModel:
    with COMPILING:
        if "sampler" not in coordinates.cache:
            # With fast math, code that was just compiled rounds unlike the same code read from disk.
            with pytensor.config.change_flags(numba__fastmath=False):
                coordinates.cache["sampler"] = _compile(coordinates)
    compiled, size = coordinates.cache["sampler"], coordinates.size
    values = [centre, factor.ravel(), *(variable.get_value(borrow=True) for variable in compiled.shared)]
    arrays = [np.asarray(value, order="C") for value in values]
    return CompiledPyMCModel(
        compiled_logp_func=compiled.logp,
        compiled_expand_func=compiled.expand,
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
        shared_data=dict(enumerate(arrays)),  # keeps them alive
        shared_var_keys={},
        user_data=np.array([item for a in arrays for item in (a.ctypes.data, *a.shape)], dtype=np.int64),
        n_expanded=size,
        shape_info=(["u"], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        dims={},
        reparameterized_names=[],
        _n_dim=size,
        _shapes={"u": (size,)},
        _coords={"unconstrained_parameter": [str(i) for i in range(size)]},
    )


def _posterior(coordinates: Coordinates, z: Floats) -> xr.Dataset:
    """All variables, from z by chain and draw."""
    points = [coordinates.point(own) for own in z.reshape(-1, z.shape[-1])]
    arrays = {
        name: np.reshape([point[name] for point in points], (*z.shape[:2], *value.shape))
        for name, value in points[0].items()
    }
    coords, dims = coords_and_dims_for_inferencedata(coordinates.model)
    return dict_to_dataset(
        arrays, coords=coords, dims=dims, sample_dims=["chain", "draw"], check_conventions=False
    )


def run_whitened(
    coordinates: Coordinates, centre: Floats, factor: Floats, options: Mapping[str, Any], tune: int
) -> xr.DataTree:
    """Sample z = centre + factor u, for a matrix or a diagonal. `tune` is the default warm-up."""
    compiled, settings = _for_nutpie(coordinates, centre, factor), dict(options.get("nuts", {}))
    if "target_accept" in options:
        settings["target_accept"] = options["target_accept"]
    if "max_treedepth" in settings:
        settings["maxdepth"] = settings.pop("max_treedepth")
    started, draws = time.time(), options.get("draws", 1000)
    sampler = nutpie.sample(
        compiled,
        draws=draws,
        tune=tune if options.get("tune") is None else max(1, options["tune"]),
        chains=options.get("chains") or 4,
        cores=options.get("cores"),
        seed=int(np.random.default_rng(options.get("random_seed")).integers(2**30)),
        save_warmup=False,
        progress_bar=bool(options.get("progressbar", True)) and not options.get("quiet"),
        blocking=False,
        **settings,
    )
    try:
        tree = sampler.wait()
    except BaseException:  # nutpie would return ragged chains after Ctrl-C
        sampler.cancel()
        raise
    elapsed, u = time.time() - started, tree["posterior"]["u"].to_numpy()
    tree["posterior"] = xr.DataTree(
        _posterior(coordinates, centre + (u @ factor.T if factor.ndim == 2 else u * factor))
    )
    patch_nutpie_idata(tree, coordinates.model, sampling_time=elapsed)
    return tree
