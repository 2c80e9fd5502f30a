"""Finding all the modes of each subject's density.

Half of the subjects in a study with three compartments have several, and the largest may be reached from only
one start in ten. A mode that is missed biases the integral, and no sample around the others shows it.
"""

import numpy as np

from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.modes import APART, Descent, Modes, ranks_of, times
from pmprofile._types import Flags, Floats, Ints

#: Starts are drawn this many times as wide as the population. Each descent ends within so many sds of a mode.
_WIDER, _NEAR = 1.5, 0.1
#: A round has about this many starts in all, and a number for each subject that is within these limits.
_IN_ROUND, _LEAST, _MOST = 1000, 3, 32
#: The search ends with a round that adds less than this to the log-likelihood, or after so many.
_NOTHING, _MOST_ROUNDS = 0.05, 4
#: An end whose log density is this far below the block's best is too low to count, however wide it is.
_TOO_LOW = 15.0


def _further(joint: Joint, known: Modes, prior: Modes, count: int, rng: np.random.Generator) -> Modes:
    """With the modes that this many starts for each block lead to."""
    highest, spread, ranks = known.highest, np.linalg.inv(prior.axes), ranks_of(known.owners)
    inverse, slots = np.linalg.inv(known.axes), np.tile(np.flatnonzero(ranks == 0), (int(ranks.max()) + 1, 1))
    slots[ranks, known.owners] = np.arange(ranks.size)

    def is_known(owners: Ints, effects: Floats) -> Flags:
        gaps = [times(inverse[own], effects - known.effects[own]) for own in slots[:, owners]]
        return np.linalg.norm(gaps, axis=2).min(axis=0) < APART

    owners = np.repeat(prior.owners, count)
    starts = prior.effects[owners] + _WIDER * times(
        prior.axes[owners], rng.normal(size=prior.effects[owners].shape)
    )
    descent = Descent.of(joint, owners, starts, highest.axes[owners])
    descent.descend(spread, _NEAR, is_known)
    new = ~is_known(owners, descent.effects) & (descent.value < highest.peak[owners] + _TOO_LOW)
    return Modes.joined([known, descent[new].finished(spread, _NEAR)]).distinct() if new.any() else known


def added(known: Modes, found: Modes) -> tuple[Flags, float]:
    """Which of the modes that were `found` are new, and about what they add to the log-likelihood."""
    new = ~np.isin(found.peak, known.peak)
    old = np.bincount(found.owners, found.shares * ~new)
    # A block may have lost its old modes, as too low to count.
    rise = known.highest.peak - found.highest.peak
    return new, float(np.where(old > 0, -np.log(old + (old == 0)), rise).sum())


def explored(
    joint: Joint, known: Modes, prior: Modes, rng: np.random.Generator, rounds: int = _MOST_ROUNDS
) -> Modes:
    """The `known` modes, and those that descents from draws of the population, the `prior`, find."""
    count = int(np.clip(_IN_ROUND // prior.owners.size, _LEAST, _MOST))
    for _ in range(rounds):
        before, known = known, _further(joint, known, prior, count, rng)
        if added(before, known)[1] < _NOTHING:
            break
    return known
