"""The uncertainty of a marginal fit: of each subject's effects, and from Laplace's method."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from pmprofile._fitting.climb import Climb
from pmprofile._intervals.estimates import REGULAR, Estimates, find_support, flattened, row_labels
from pmprofile._likelihood.exact import Exact
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.member import modes_at
from pmprofile._likelihood.marginal.modes import Modes
from pmprofile._likelihood.marginal.quality import sampled
from pmprofile._numerics.machine import Accuracy
from pmprofile._types import Floats

#: Laplace's method is poor if the exact integral would move an estimate by this many standard errors,
#: or the log-likelihood by 1 and by this much for each subject.
_POOR_SHIFT, _POOR_GAIN = 0.5, 0.05
#: The step of differences, in standard errors.
_STEP = 1e-3


def individual(blocks: Blocks, modes: Modes, prior: Modes, covariance: Floats) -> tuple[Estimates, Floats]:
    """All that is reported and depends on the effects, and its shrinkage."""
    coordinates, z = blocks.coordinates, blocks.joined(modes.shared, modes.effects)
    whole, shared = coordinates.report.point(z), {v.name for v in blocks.outer.report.plain}
    point = {name: value for name, value in whole.items() if name not in shared}

    def variance(moves: Sequence[tuple[Floats, Floats]]) -> Floats:
        steps = _STEP * np.array([blocks.joined(*move) for move in moves])
        ahead, behind = (coordinates.report.points(z + sign * steps) for sign in (1, -1))
        changes = np.hstack([(ahead[name] - behind[name]).reshape(len(steps), -1) for name in point])
        return ((changes / (2 * _STEP)) ** 2).sum(axis=0)

    def within(axes: Floats) -> Floats:
        return variance([(0 * modes.shared, axis) for axis in axes.transpose(2, 0, 1)])

    values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
    between = variance([(step, modes.follow @ step) for step in (vectors * np.sqrt(np.abs(values))).T])
    # All blocks move at once, which is right only for a value that depends on one. Signs show the others.
    own, signs = within(modes.axes), np.random.default_rng(0).normal(size=(blocks.count, 1, 1))
    own[~np.isclose(within(modes.axes * np.sign(signs)), own, rtol=1e-3, atol=0)] = np.nan
    se = np.sqrt(own + between + 0 * covariance.sum())
    spread = blocks.joined(np.diag(covariance), (modes.axes**2).sum(axis=2))
    rows = np.concatenate([np.full(v.size, name in point) for name, v in whole.items()])
    labels, link = row_labels(coordinates.model, point), find_support(coordinates, z, spread)[rows]
    return Estimates(labels, flattened(point), se[:, None], link, np.full(se.size, REGULAR)), own / within(
        prior.axes
    )


def shrinkage_of(blocks: Blocks, modes: Modes, prior: Modes) -> pd.Series:
    """Over the subjects with data. A variable with several effects for each subject has a row for each."""
    scaled = (modes.effects - prior.effects) / np.linalg.norm(prior.axes, axis=2)
    seen, result = np.unique(np.concatenate(blocks.row_owners)), {}
    for variable in blocks.effects:
        own = np.r_[blocks.coordinates.flags([variable]), False][blocks.items[seen]]
        ranks = np.cumsum(own, axis=1) * own
        for rank in range(ranks.max()):
            label = variable.name + f"[{rank}]" * bool(ranks.max() > 1)
            result[label] = 1 - np.sqrt(np.mean(scaled[seen][ranks == rank + 1] ** 2))
    return pd.Series(result, name="shrinkage", dtype=float)


def laplace_error_of(climb: Climb, blocks: Blocks, estimates: Estimates, inverse: Floats) -> pd.Series:
    modes, accuracies = (
        modes_at(climb.point),
        [cast(Exact, stage).setting.accuracy for stage in climb.point.stages],
    )
    # The draws need less accuracy than the differences did.
    loose = [Accuracy(min(300 * own.tolerance, 1e-6), own.floor, np.inf) for own in accuracies]
    found = sampled(Joint(blocks, modes.shared, loose), modes)
    shifts = estimates.jacobian @ inverse @ found.slope.sum(axis=0) / estimates.table(inverse, 0.95)["se"]
    return pd.Series(
        [found.gain.sum(), *shifts.where(estimates.status == REGULAR)], ["loglik", *estimates.labels]
    )


def laplace_doubts(error: pd.Series, blocks: Blocks) -> list[str]:
    gain, shifts = error.iloc[0], error.iloc[1:].abs().replace(np.inf, np.nan).fillna(0)
    if abs(gain) <= max(1, _POOR_GAIN * blocks.count) and shifts.max() <= _POOR_SHIFT:
        return []
    return [
        f"Laplace's method is poor here: the exact integral would change the log-likelihood by {gain:.2g}, "
        f"and move {shifts.idxmax()} by about {shifts.max():.2g} standard errors (see `laplace_error`). "
        "`pmp.sample(fit)` makes no such approximation."
    ]


def over_wide_steps(climb: Climb, directions: Floats) -> Floats:
    """The inverse information from the gradient a standard error away on each side, or NaN if there is none.

    Near a mode that is about to split, one subject bends Laplace's formula sharply over a short stretch.
    """
    point = climb.point
    for _ in range(3):
        sides = [climb.objective(point.z + s * own, point.stages, 0) for s in (1, -1) for own in directions.T]
        if not all(side.finite for side in sides):
            return np.full_like(point.hessian, np.nan)
        ahead, behind = np.split(np.array([side.gradient for side in sides]) @ directions, 2)
        values, vectors = np.linalg.eigh((ahead - behind + (ahead - behind).T) / 4)
        if values.min() <= 0:
            return np.full_like(point.hessian, np.nan)
        directions = directions @ vectors / np.sqrt(values)
        if values.min() > 0.5 and values.max() < 2:
            break
    return directions @ directions.T
