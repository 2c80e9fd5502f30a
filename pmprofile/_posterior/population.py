"""The sampler's start and mass matrix for a population, from its marginal posterior and its blocks.

The joint density of a hierarchy may have no mode, or one far from where its mass is.
"""

from collections.abc import Sequence

import numpy as np

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.population.search import resumed
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.member import modes_at
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.rest import UNCONSTRAINED
from pmprofile._posterior.chart import MOST_DENSE, Factored, laplace_factor
from pmprofile._posterior.modes import SAME_PLACE, Mode, distance, shares_of
from pmprofile._types import Floats

#: A start for NUTS need only be this near the mode, in standard errors, and gets this many evaluations.
_TOLERANCE, _MOST_STEPS = 0.2, 60


def _whole(blocks: Blocks, climb: Climb, guess: Floats) -> Climb:
    """A climb over all of z. The effects follow the population's values, and vary along their axes."""
    modes, shared, size = modes_at(blocks, climb.point), laplace_factor(climb), blocks.coordinates.size
    shared = np.diag(shared) if shared.ndim == 1 else shared
    following = modes.follow @ shared
    if size > MOST_DENSE:
        factor = np.sqrt(
            blocks.joined((shared**2).sum(axis=1), (following**2).sum(axis=2) + (modes.axes**2).sum(axis=2))
        )
    else:
        # Spare slots write to a last row and column, which are dropped.
        factor = np.zeros((size + 1, size + 1))
        factor[np.ix_(blocks.shared, blocks.shared)] = shared
        factor[blocks.items[:, :, None], blocks.shared] = following
        factor[blocks.items[:, :, None], blocks.items[:, None]] = modes.axes
        factor = factor[:size, :size].copy()
    precisions = blocks.joined(np.diag(climb.point.hessian), (np.linalg.inv(modes.axes) ** 2).sum(axis=1))
    objective = Objective(blocks.coordinates, blocks.coordinates.frozen.rows)
    point = Factored(
        blocks.joined(modes.shared, modes.effects),
        objective.top(),
        climb.point.value,
        factor=factor,
        precisions=precisions,
    )
    return Climb(objective, guess, np.zeros(size, dtype=bool), climb.caps, point)


def population_modes(blocks: Blocks, guess: Floats, optima: Sequence[Floats]) -> list[Mode]:
    """The modes of the population's values that matter, largest first, from the whole z of some optima."""
    found: list[tuple[Climb, Floats]] = []
    for z in optima:
        climb = resumed(blocks, UNCONSTRAINED, guess, z, thorough=False)
        climb = climb.maximised(climb.point.stages, _TOLERANCE, _MOST_STEPS) if climb.point.finite else climb
        if climb.point.finite and all(
            distance(climb.point.z - other.point.z, factor, climb.free) > SAME_PLACE
            for other, factor in found
        ):
            found.append((climb, laplace_factor(climb)))
    return [Mode(_whole(blocks, found[i][0], guess), share) for i, share in shares_of(found)] if found else []
