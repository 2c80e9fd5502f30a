"""From the search's rough optimum to that of the integral, with all the modes of each subject's density."""

from dataclasses import replace
from typing import cast

import numpy as np

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.optimiser import ROUND
from pmprofile._likelihood.marginal.exploring import added, explored
from pmprofile._likelihood.marginal.member import (
    Marginal,
    all_modes_at,
    joint_at,
    memory_of,
    remembering,
    with_memory,
)
from pmprofile._likelihood.marginal.memory import Memory
from pmprofile._likelihood.objective import Failure, Point, Stages
from pmprofile._types import Floats

#: How close a climb goes, and within what a proposal serves, in standard errors of each value.
_TOLERANCE, _SERVES = 0.04, 0.4
#: The steps on one proposal, and the most proposals in a round.
_STEPS, _MOST_STRETCHES = 5, 8
#: The modes are sought again if the values have moved by this many standard errors, at most so many times.
_MOVED, _MOST_ROUNDS = 1.0, 3
#: Log-likelihoods that are this close are the same.
SAME = 0.01
#: A log with a standard error above the first may be heading for its bound, and is tried this much further.
_VAGUE, _FURTHER = 2.0, 2.0
#: It is held there if that loses no more than this many Monte Carlo errors, and its information falls so
#: much.
_ERRORS, _FADED = 1.0, 10.0
#: A value with less information than this is at an edge, as in `geometry`.
FAINT = 1e-3


def looked_further(objective: Marginal, point: Point, seed: int, **limits: int) -> tuple[Memory, float]:
    """The point's memory with any further modes of the subjects' densities, and what those add."""
    joint, known = joint_at(objective.blocks, point).steady(), all_modes_at(objective.blocks, point)
    if isinstance(prior := objective.memory_at(point.z), Failure):
        return memory_of(point), 0.0
    new, gain = added(
        known, found := explored(joint, known, prior.modes, np.random.default_rng(seed), **limits)
    )
    return replace(memory_of(point), spread=prior.spread).with_modes(joint, found, new), gain


def thorough_stages(objective: Marginal, point: Point, seed: int = 0) -> Stages:
    """The point's stages, ready to integrate over all the modes."""
    return with_memory(point, replace(looked_further(objective, point, seed)[0], thorough=True))


def _onto_bounds(climb: Climb) -> Climb:
    """Hold the variances that head for zero. Their logs slow down, so that a climb ends on the way.

    Further on, the likelihood is no lower and hardly depends on them. Along a ridge it still would.
    """
    for item in np.flatnonzero(climb.space.transformed & climb.point.finite):
        point, alone = climb.point, np.arange(climb.origin.size) == item
        information, away = _information(point)[item], point.z[item] - climb.origin[item]
        if abs(point.hessian[item, item]) < FAINT:
            climb = replace(climb, held=climb.held | (alone & (abs(away) > _FURTHER)))
        elif information < _VAGUE**-2:
            further = replace(point, z=point.z + np.copysign(_FURTHER, away) * alone)
            trial = replace(climb, held=climb.held | alone, point=further)
            found = (trial := trial.maximised(point.stages, _TOLERANCE, ROUND)).point
            slack = SAME + _ERRORS * memory_of(point).sample.error
            if found.value < point.value + slack and _information(found)[item] < information / _FADED:
                climb = trial
    return climb


def _information(point: Point) -> Floats:
    """In each value alone, from the subjects' scores."""
    return (point.scores[0] ** 2).sum(axis=0)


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
