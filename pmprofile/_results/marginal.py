"""From the maximum of a marginal likelihood to a `PopulationFit`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.search import Optimum
from pmprofile._intervals.covariance import Covariances
from pmprofile._intervals.effects import individual, shrinkage_of
from pmprofile._intervals.integral import finished, remaining_error
from pmprofile._intervals.summaries import estimates_of, loglik_at, optima_table, path_of
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.curves import subject_curves
from pmprofile._likelihood.marginal.hierarchy import hierarchy
from pmprofile._likelihood.marginal.member import Marginal, modes_at
from pmprofile._likelihood.marginal.modes import Modes
from pmprofile._likelihood.objective import Failure
from pmprofile._results.population import PopulationFit
from pmprofile._results.result import Position
from pmprofile._types import Floats


def _unknown(blocks: Blocks, z: Floats) -> Modes:
    """Stands in for the modes of a fit that failed."""
    (shared, effects), nothing = blocks.split(z), np.full(blocks.count, np.nan)
    axes, follow = (np.full((*effects.shape, size), np.nan) for size in (effects.shape[1], shared.size))
    return Modes(shared, np.arange(blocks.count), effects, axes, follow, nothing)


def conclude_marginal(
    climb: Climb, optima: Sequence[Optimum], blocks: Blocks, guess: Floats
) -> PopulationFit:
    """`guess` is the whole z that the search began with."""
    outer, target, size = blocks.outer, climb.objective.target, blocks.shared.size
    inverse, shape, doubt = np.full((size, size), np.nan), None, ""
    sampling_error, doubts = 0.0, list[str]()
    if climb.point.finite:
        polished, sampling_error, doubts = finished(climb)
        climb, shape, inverse, doubt = polished.climb, polished.geometry, polished.inverse, polished.doubt
        # What is held has run to an edge.
        heading = np.where(climb.held, np.sign(climb.point.z - climb.origin), shape.heading)
        shape = replace(
            shape, edge=shape.edge | climb.held, unused=shape.unused & ~climb.held, heading=heading
        )
    point, faults = climb.point, []
    if doubt := point.cause or doubt:
        faults.append(f"The fit did not converge: {doubt}. Try other `initvals`, or fewer random effects.")
    if left := [name for name in hierarchy(blocks.coordinates).by_subject if name not in blocks.names]:
        faults.append(
            f"The random effects {', '.join(left)} were maximised over, which gives no estimate of their "
            "spread. Name them in `marginalize` too."
        )
    modes = prior = _unknown(blocks, guess)
    if point.finite:
        modes, found = modes_at(blocks, point), cast(Marginal, climb.objective).memory_at(point.z)
        prior = prior if isinstance(found, Failure) else found.modes
    scores = point.scores[0] if point.finite else modes.follow[:, 0]
    covariances = Covariances(
        inverse, outer.rest(point.z, target)[2], scores, np.zeros(blocks.count),
        np.arange(blocks.count), "information",
        np.zeros((size, 0)) if shape is None else shape.flat, np.ones(size) if shape is None else shape.scale,
    )  # fmt: skip
    estimates, notes = estimates_of(climb, shape, covariances)
    error, z = pd.Series(np.nan, ["loglik", *estimates.labels]), blocks.joined(modes.shared, modes.effects)
    with np.errstate(all="ignore"):
        curves = subject_curves(blocks, modes)
        effects, shrinkages = individual(blocks, modes, prior, inverse)
        if point.finite:
            error = remaining_error(climb, estimates, inverse)
    path = path_of(replace(climb, converged=not faults).recorded(np.inf), estimates)
    position = Position(
        z, guess, np.zeros(z.size, dtype=bool), target, [v.name for v in blocks.coordinates.frozen.values]
    )
    return PopulationFit(
        blocks.coordinates.report.point(z), loglik_at(outer, point), np.inf, not faults,
        (*faults, *doubts, *notes), path,
        pd.DataFrame(0.0, path["state"].to_index(), ["total", "lam", "mesh"]), optima_table(climb, optima),
        estimates, covariances, curves, position, blocks.coordinates, _faults=tuple(faults),
        marginalized=tuple(v.name for v in blocks.effects), shrinkage=shrinkage_of(blocks, modes, prior),
        laplace_error=error, _effects=effects, _shrinkages=shrinkages,
        monte_carlo_error=sampling_error,
    )  # fmt: skip
