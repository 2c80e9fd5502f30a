"""From the search's rough optimum to that of the integral, with all the modes of each subject's density."""

from dataclasses import replace
from typing import cast

import numpy as np

from pmprofile._fitting.climb import Climb, rough_covariance
from pmprofile._fitting.optimiser import ROUND
from pmprofile._likelihood.marginal.member import Marginal, joint_at, memory_of, modes_at, remembering
from pmprofile._likelihood.marginal.memory import first_size
from pmprofile._likelihood.marginal.modes import Modes, descended, times
from pmprofile._likelihood.marginal.proposal import PARTS, count_modes, ranked_modes
from pmprofile._likelihood.objective import Failure, Point, Stages
from pmprofile._types import Floats

#: How close a climb goes, and within what a proposal serves, in standard errors of each value.
_TOLERANCE, _SERVES = 0.04, 0.4
#: The steps on one proposal, and the most proposals in a round.
_STEPS, _MOST_STRETCHES = 5, 8
#: Modes are sought from draws that are this many times as wide as the population, until this many starts in a
#: row find no new one, or there have been so many. Each descent ends within this many sds of its mode.
_WIDER, _IN_VAIN, _MOST_STARTS, _NEAR = 1.5, 3, 10, 0.3
#: The modes are sought again if the values have moved by this many standard errors, at most so many times.
_MOVED, _MOST_ROUNDS = 0.5, 3
#: The end of a fit takes this many times the search's nodes, unless it has a mixture.
_MORE_NODES = 2
#: Log-likelihoods that are this close are the same.
SAME = 0.01
#: A log with a standard error above the first may be heading for its bound, and is tried this much further.
_VAGUE, _FURTHER = 2.0, 2.0
#: A value with less information than this is at an edge, as in `geometry`.
FAINT = 1e-3


def _descents(objective: Marginal, point: Point, rng: np.random.Generator) -> list[Modes]:
    """Each subject's modes, from those that are known and from new starts."""
    blocks, memory, found = objective.blocks, memory_of(point), [modes_at(objective.blocks, point)]
    if isinstance(prior := objective.memory_at(point.z), Failure):
        return found
    joint, typical, in_vain = joint_at(blocks, point).steady(), prior.modes, 0
    starts = [own.predicted(point.z) for own in memory.others]
    noises = rng.normal(size=(_MOST_STARTS, *typical.effects.shape))
    starts += [typical.effects + _WIDER * times(typical.axes, own) for own in noises]
    for start in starts:
        if (here := joint(start)).cause:  # those that fail start from the mode
            here = joint(np.where(np.isinf(here.value)[:, None], found[0].effects, start))
        known = count_modes(found)
        found += [] if here.cause else [descended(joint, here, found[0].axes, prior.spread, _NEAR)]
        if (in_vain := 0 if count_modes(found) > known else in_vain + 1) >= _IN_VAIN + len(memory.others):
            break
    return found


def thorough_stages(objective: Marginal, point: Point, seed: int = 0) -> Stages:
    """The point's stages, ready to integrate over all the modes."""
    found = _descents(objective, point, np.random.default_rng(seed))
    (best, *others), size = ranked_modes(found), first_size(found[0].effects.shape[1])
    return remembering(
        point,
        modes=best,
        others=others,
        size=size * (PARTS if others else _MORE_NODES),
        thorough=True,
        adapted=None,
    )


def _onto_bounds(climb: Climb) -> Climb:
    """Hold the variances that head for zero. Their logs slow down, so that a climb ends on the way.

    Further on, the likelihood is no lower and hardly depends on them. Along a ridge it still would.
    """
    for item in np.flatnonzero(climb.space.transformed & climb.point.finite):
        point, alone = climb.point, np.arange(climb.origin.size) == item
        information, away = abs(point.hessian[item, item]), point.z[item] - climb.origin[item]
        if information < FAINT:
            climb = replace(climb, held=climb.held | (alone & (abs(away) > _FURTHER)))
        elif rough_covariance(point, climb.origin, climb.free)[0][item, item] > _VAGUE**2:
            further = replace(point, z=point.z + np.copysign(_FURTHER, away) * alone)
            trial = replace(climb, held=climb.held | alone, point=further)
            found = (trial := trial.maximised(point.stages, _TOLERANCE, ROUND)).point
            if found.value < point.value + SAME and abs(found.hessian[item, item]) < information / 10:
                climb = trial
    return climb


def _has_moved(climb: Climb, z: Floats, errors: float) -> bool:
    move = climb.point.z - z
    return climb.point.finite and bool(abs(move @ climb.point.hessian @ move) > errors**2)


def _by_stretches(climb: Climb) -> Climb:
    """A few steps on each proposal, since values on different ones differ by their Monte Carlo errors."""
    scale = np.sqrt(climb.point.z.size)
    for _ in range(_MOST_STRETCHES):
        before = climb.point.z
        climb = climb.maximised(remembering(climb.point, stale=True, frozen=True), _TOLERANCE * scale, _STEPS)
        if not _has_moved(climb, before, _SERVES * scale):
            break
    return climb


def on_integral(climb: Climb) -> Climb:
    """The optimum with proposals that are adapted to each subject."""
    with np.errstate(all="ignore"):
        for seed in range(_MOST_ROUNDS if climb.point.finite else 0):
            before, stages = (
                climb.point.z,
                thorough_stages(cast(Marginal, climb.objective), climb.point, seed),
            )
            climb = _by_stretches(replace(climb, point=replace(climb.point, stages=stages)))
            if not _has_moved(climb, before, _MOVED * np.sqrt(before.size)):
                break
        if not climb.point.finite:
            return climb
        stages = remembering(climb.point, frozen=False)
        return _onto_bounds(replace(climb, point=replace(climb.point, stages=stages)))
