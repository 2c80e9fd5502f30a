"""From a climb to a checked posterior."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.estimation import Estimate, Stopping, estimate
from pmprofile._fitting.ladder import HONEST
from pmprofile._fitting.population.search import marginal_search
from pmprofile._fitting.progress import progress
from pmprofile._fitting.search import Effort
from pmprofile._fitting.smooth import noise_items
from pmprofile._likelihood.choice import has_top, why_spline
from pmprofile._likelihood.handover import publish
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.hierarchy import hierarchy
from pmprofile._likelihood.marginal.member import modes_at
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._likelihood.unconstrained.rest import UNCONSTRAINED
from pmprofile._posterior.accuracy import NOTICEABLE, accuracy
from pmprofile._posterior.chains import NUTPIE_OPTIONS, by_nutpie, by_pymc, cores_of
from pmprofile._posterior.chart import laplace_chart
from pmprofile._posterior.convergence import sampler_doubts
from pmprofile._posterior.density import density_of
from pmprofile._posterior.draws import held_out
from pmprofile._posterior.modes import Mode, at_mode, find_modes
from pmprofile._posterior.population import population_modes
from pmprofile._posterior.warmup import is_nearly_normal
from pmprofile._types import Floats
from pmprofile._warnings import ProfilingWarning, ignoring

#: PyMC's default of 0.8 diverges on the curved ridges of ODE posteriors.
_TARGET_ACCEPT = 0.9
#: The search's starts in a population. It has many optima that differ in a subject or two, so the usual
#: rule would spend the whole budget to reach one of them several times.
_POPULATION_STARTS = 4

_log = logging.getLogger("pymc.pmprofile")


def posterior_search(
    coordinates: Coordinates, initvals: Any, caps: Sequence[float | None], shown: bool
) -> Estimate:
    """The fit of the density that NUTS sees."""
    objective = Objective(coordinates, coordinates.frozen.rows, UNCONSTRAINED)
    starts = None
    if hierarchy(coordinates).by_subject:
        starts = _POPULATION_STARTS
        if not any(caps) and not why_spline(coordinates.problems, caps):
            caps = [np.inf] * len(caps)  # it will be sampled at the top rung, so a mesh would be wasted
    with progress(shown) as report:
        return estimate(
            objective, *coordinates.start(initvals), Stopping(caps), Effort(starts, report=report)
        )


def population_search(
    coordinates: Coordinates, initvals: Any, caps: Sequence[float | None], shown: bool
) -> list[Mode]:
    """The modes, if the model has random effects that can be integrated out."""
    if not (names := hierarchy(coordinates).by_subject) or any(caps):
        return []
    guess = coordinates.start(initvals)[0]
    try:
        blocks = Blocks.of(coordinates, names)
    except ValueError:  # they do not separate by subject
        return []
    with progress(shown) as report:
        climb, optima = marginal_search(blocks, UNCONSTRAINED, guess, Effort(report=report))
    if not climb.point.finite:
        return []
    others = [blocks.joined(own.best.z, blocks.split(guess)[1]) for own in optima[1:]]
    return population_modes(
        blocks, guess, [blocks.joined(climb.point.z, modes_at(blocks, climb.point).effects), *others]
    )


def _run(climb: Climb, modes: Sequence[Mode], options: Mapping[str, Any]) -> xr.DataTree:
    coordinates = climb.objective.coordinates
    with ignoring(ProfilingWarning, "At this small lambda"):
        if options.keys() <= NUTPIE_OPTIONS:
            density = density_of(coordinates)
            charts = [laplace_chart(mode.climb, density) for mode in modes]
            tree = by_nutpie(coordinates, charts, noise_items(climb.objective, climb.point.z), options)
        else:
            tree = by_pymc(coordinates, [mode.climb.point.z for mode in modes], options)
    if "divergence_message" in tree["sample_stats"]:  # None is not a value that a file can hold
        tree["sample_stats"]["divergence_message"] = tree["sample_stats"]["divergence_message"].fillna("")
    return tree


def _suits_spline(climb: Climb) -> bool:
    """Whether the draws will stay near the fit. Far from it the spline is slow, and its mesh too coarse."""
    coordinates = climb.objective.coordinates
    return not coordinates.is_compiled(UNCONSTRAINED) or is_nearly_normal(
        laplace_chart(climb, density_of(coordinates))
    )


def sample_from(
    climb: Climb,
    options: Mapping[str, Any],
    *,
    exact: bool,
    optima: Sequence[Floats] = (),
    modes: Sequence[Mode] = (),
    compared: bool = False,
) -> tuple[xr.DataTree, list[str]]:
    """The posterior at the climb's lambda, and its doubts, the last being that of `accuracy`.

    A spline that is to stand for the `exact` ODE gives way to the top rung if it cannot. `optima` are the z
    of other places where the posterior may have a mode, unless the `modes` are known. A posterior that is
    `compared` with others always gets a held-out log-likelihood.
    """
    coordinates, options = climb.objective.coordinates, dict(options)
    wanted, quiet = options.pop("var_names", None), bool(options.get("quiet"))
    checked = bool(options.pop("compute_convergence_checks", True))
    if "step" not in options and "target_accept" not in options.get("nuts", {}):
        options.setdefault("target_accept", _TARGET_ACCEPT)
    climb = climb if modes else at_mode(climb)
    if not climb.point.finite:
        raise ValueError(
            f"Sampling cannot start: {climb.point.cause}. Check the priors and the model, "
            "or fit with other `initvals`."
        )
    # At a small lambda the surface is smoothed, and the exact likelihood's optima are not its own.
    modes = modes or find_modes(climb, optima if exact or climb.strength >= HONEST else ())
    may_rise = exact and has_top(coordinates.problems)
    climb = modes[0].climb if may_rise else climb
    settings, tree = publish(climb.objective, climb.point, exact=exact), None
    on_trial = may_rise and not climb.at_top
    if not on_trial or _suits_spline(climb):
        tree = _run(climb, modes, options)
        group, inaccurate = accuracy(coordinates, tree, cores=cores_of(options))
        failed = inaccurate or not group["gap"].std(skipna=False) <= NOTICEABLE
        if on_trial and failed and not {"step", "trace"} & options.keys():  # one run uses those up
            tree = None
            if not quiet:
                _log.info("The spline is not accurate at all draws. Sampling again from the exact solution.")
    if tree is None:
        climb = climb.on_top_rung()
        settings = publish(climb.objective, climb.point, exact=True)
        tree = _run(climb, [Mode(climb)], options)
        group, inaccurate = accuracy(coordinates, tree, cores=cores_of(options))
    shares = [mode.share for mode in modes]
    doubts = sampler_doubts(tree, coordinates.model, shares, checked=checked, quiet=quiet)
    tree["profiling"] = xr.DataTree(group.assign(mode_share=("mode", shares)) if modes[1:] else group)
    if compared or any(setting.in_sample for setting in settings):
        tree["log_likelihood"] = xr.DataTree(held_out(coordinates, tree))
    if wanted is not None:
        tree["posterior"] = xr.DataTree(tree["posterior"].to_dataset()[list(wanted)])
    return tree, [*filter(None, doubts), inaccurate]
