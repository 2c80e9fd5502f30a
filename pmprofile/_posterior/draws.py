"""Solving again at a posterior's draws, and the held-out log-likelihood that comes of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from pmprofile._graph.unrolled import Unrolled
from pmprofile._likelihood.choice import as_sampled, likelihood_of
from pmprofile._likelihood.curve import Frame
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._types import Floats, Ints

#: Importance sampling is unreliable above this Pareto k (Vehtari, Simpson, Gelman, Yao and Gabry 2024).
BAD_K = 0.7
#: Pareto smoothing needs this many draws, to have five in the tail.
LEAST_SMOOTHED = 25
#: Log weights that span less than this differ only by rounding.
_ROUNDING = 1e-8


def passed_by(coordinates: Coordinates, tree: Any, chosen: Ints | None = None) -> Floats:
    """What each of the draws, counted chain after chain, passes to the ODEs."""
    names = [variable.name for variable in coordinates.frozen.free]
    if not isinstance(tree, xr.DataTree) or "posterior" not in tree.children:
        raise TypeError("Expected the DataTree from `pm.sample` or `pmp.sample`.")
    if missing := [name for name in names if name not in tree["posterior"]]:
        raise ValueError(f"The posterior lacks {missing}. Sample this model, without `var_names`.")
    arrays = [tree["posterior"][name].transpose("chain", "draw", ...).to_numpy() for name in names]
    arrays = [
        array.reshape(-1, *array.shape[2:])[slice(None) if chosen is None else chosen] for array in arrays
    ]
    if isinstance(function := coordinates.passed_at, Unrolled):
        return function.at_each(np.hstack([array.reshape(len(array), -1) for array in arrays]))[0]
    return np.array([function(*draw)[0] for draw in zip(*arrays, strict=True)])


def each_draw(coordinates: Coordinates, tree: Any, chosen: Ints | None = None) -> Iterator[list[Arguments]]:
    """The ODEs' arguments at the draws."""
    return map(coordinates.unpacked, passed_by(coordinates, tree, chosen))


def spread_out(tree: Any, count: int) -> Ints:
    """The positions of at most `count` evenly spaced draws."""
    total = tree["posterior"].sizes["chain"] * tree["posterior"].sizes["draw"]
    return np.unique(np.linspace(0, total - 1, min(count, total)).round().astype(np.int64))


def held_out(coordinates: Coordinates, tree: xr.DataTree) -> xr.Dataset:
    """A `log_likelihood` group on which ArviZ's plain LOO gives the honest elpd.

    Leaving datum i out changes its own term, to p(y_i | x-hat without i), and through the spline
    every other term. The importance ratios take both in. ArviZ uses one array as both the ratios
    and the predictions, so the array stored is minus the log ratio, shifted for each datum to make
    the estimate come out right. As lambda grows it tends to the ordinary log-likelihood.
    """
    stages = [likelihood_of(problem, problem.setting) for problem in coordinates.problems]
    orders = [
        np.concatenate([series.positions for series in stage.problem.rows.variables]) for stage in stages
    ]
    sizes = tree["posterior"].sizes
    ratios, predictions = np.empty((2, sizes["chain"] * sizes["draw"], sum(map(len, orders))))
    for index, arguments in enumerate(each_draw(coordinates, tree)):
        parts = [
            stage.held_out(own)[:, order] for stage, own, order in zip(stages, arguments, orders, strict=True)
        ]
        ratios[index], predictions[index] = np.hstack(parts)
    every = [series for stage in stages for series in stage.problem.rows.variables]
    name = every[0].name if len(every) == 1 else "observations"
    dim = f"{name}_row" if len(every) == 1 else "observation"
    coords = {"chain": tree["posterior"]["chain"].to_numpy(), "draw": tree["posterior"]["draw"].to_numpy()}
    coords[dim] = every[0].labels if len(every) == 1 else np.arange(ratios.shape[1])
    values = xr.DataArray(-ratios.reshape(sizes["chain"], sizes["draw"], -1), coords, ("chain", "draw", dim))
    weights = np.stack([_smoothed(column) for column in ratios.T], axis=1)
    values += logsumexp(weights + predictions, axis=0) - logsumexp(weights - ratios, axis=0)
    if len(every) > 1:
        values.coords["series"] = (
            dim,
            np.concatenate([[series.name] * series.rows.size for series in every]),
        )
    return xr.Dataset({name: values}, attrs={"pmprofile": "corrected for the inner fit; for LOO only"})


def _smoothed(ratios: Floats) -> Floats:
    """Pareto-smoothed log weights, up to a constant."""
    if np.ptp(ratios) < _ROUNDING or ratios.size < LEAST_SMOOTHED:
        return ratios
    with np.errstate(all="ignore"):  # a tail too heavy to fit shows in the Pareto k
        return np.asarray(array_stats.psislw(-ratios)[0])


def paths_at(
    coordinates: Coordinates, position: int, tree: xr.DataTree, chosen: Ints, times: Floats, *, inputs: bool
) -> Floats:
    """One ODE's states by draw, subject, time and state, and if wanted its estimated `inputs` after them."""
    problem = coordinates.problems[position]
    arguments = [own[position] for own in each_draw(coordinates, tree, chosen)]
    sampled = (
        tree["profiling"].attrs if "profiling" in tree.children and len(coordinates.problems) == 1 else {}
    )
    paths = as_sampled(problem, sampled, arguments[0]).paths(arguments, times, np.random.default_rng(0))
    if inputs:  # the draws take the place of the items
        thetas = np.stack([own.theta for own in arguments], axis=-1)
        paths = np.moveaxis(Frame.of(problem).with_inputs(np.moveaxis(paths, 0, 2), thetas, times), 2, 0)
    return paths
