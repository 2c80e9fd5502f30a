"""The marginal likelihood, as an objective over the population's values alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from pmprofile._likelihood.curvature import OPEN, correlation
from pmprofile._likelihood.exact import Exact
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.joint import Joint, Values
from pmprofile._likelihood.marginal.modes import Modes, descended, integrated, times, typical
from pmprofile._likelihood.objective import Failure, Objective, Point, Stages
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._model.problem.settings import ExactSetting
from pmprofile._numerics.machine import Accuracy
from pmprofile._types import Floats

#: A predicted mode that is this many conditional sds off may be worse than the old one.
_ASTRAY = 3.0
#: With fewer subjects than this for each value that is estimated, their scores say little of the Hessian.
_ENOUGH_SUBJECTS = 1.5
#: In standard errors: the step of the Hessian's differences, and the range of steps that can test it.
_STEP, _SHORTEST, _LONGEST = 0.05, 0.03, 2.0
#: The Hessian is measured anew if it misses the gradient's change by this share.
_MISS = 0.5


@dataclass(frozen=True, eq=False)
class Memory:
    """What one evaluation hands to the next."""

    modes: Modes
    spread: Floats  # see `descended`
    #: The Hessian where it was last measured, in units of the scores' sizes.
    curvature: Floats | None = None

    def information(self, scores: Floats) -> Floats:
        """Until it is measured, the scores' outer product serves (Berndt, Hall, Hall and Hausman 1974)."""
        sizes = np.linalg.norm(scores, axis=0)
        return scores.T @ scores if self.curvature is None else self.curvature * np.outer(sizes, sizes)


@dataclass(frozen=True, eq=False)
class MarginalStage(Exact):
    memory: Memory | None = None

    def within(self, error: float) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class MarginalPoint(Point):
    by_subject: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def scores(self) -> list[Floats]:
        return [self.by_subject]


def modes_at(point: Point) -> Modes:
    return cast(Any, point.stages[0]).memory.modes


def bend_of(coordinates: Coordinates, z: Floats, gradient: Floats) -> Floats:
    """What transforms add to the Hessian's diagonal, each being taken for a log or a logit."""
    return np.where(coordinates.boxed, -gradient * np.tanh(z / 2), gradient * coordinates.transformed)


def _powers(scores: Floats, bend: Floats) -> Floats:
    """An sd that is close to zero acts through its square, which bends twice as much."""
    return np.where(np.abs(bend) > (scores**2).sum(axis=0), 2.0, 1.0)


def fixed(accuracies: Sequence[Accuracy]) -> list[Accuracy]:
    """Differences need one tolerance at all their points."""
    return [replace(own, allowed=np.inf) for own in accuracies]


@dataclass(frozen=True, eq=False, kw_only=True)
class Marginal(Objective):
    """Minus the marginal log-likelihood, and the population's priors if `target` says so.

    `coordinates` are the `outer` ones of the blocks. `effects` is any start for the effects, each block
    counts `weights` times, and `stages` are those of a finished fit.
    """

    blocks: Blocks
    effects: Floats
    weights: Any = 1.0
    stages: Sequence[MarginalStage] = ()

    closest: ClassVar[float] = 0.02

    def replicates(self, point: Point, draws: int, rng: np.random.Generator) -> list[list[Floats]]:
        """How often each block is in each replicate. Only subjects with data are drawn."""
        seen = np.isin(np.arange(self.blocks.count), np.concatenate(self.blocks.row_owners))
        return [[counts] for counts in rng.multinomial(seen.sum(), seen / seen.sum(), draws) + ~seen]

    def on_replicate(self, replicate: Sequence[Floats]) -> Self:
        return replace(self, weights=replicate[0])

    def top(self, **accuracy: float) -> list[Any]:
        pairs = zip(self.coordinates.problems, self.data, strict=True)
        return [*self.stages] or [
            MarginalStage(p, ExactSetting(rows, Accuracy(**accuracy))) for p, rows in pairs
        ]

    def memory_at(self, z: Floats) -> Memory | Failure:
        """A start with every subject at the population's typical values."""
        prior = typical(Joint(self.blocks, z), self.effects)
        return prior if isinstance(prior, Failure) else Memory(prior, np.linalg.inv(prior.axes))

    def _start(self, joint: Joint, old: Modes) -> Values:
        here = joint(old.predicted(joint.shared))
        if (old.shared != joint.shared).any() and not np.abs(times(old.axes.mT, here.pull)).max() < _ASTRAY:
            other = joint(old.effects)
            here = other.where(
                (other.value < here.value) | (np.isnan(here.value) & ~np.isnan(other.value)), here
            )
        return here

    def _modes(
        self, z: Floats, stages: Sequence[Any], memory: Memory
    ) -> tuple[Modes | Failure, Sequence[Accuracy]]:
        """The accuracies are tightened if the solution, or a failure, shows that they must be."""
        accuracies = [stage.setting.accuracy for stage in stages]
        joint, axes = Joint(self.blocks, z, fixed(accuracies)), memory.modes.axes
        here = self._start(joint, memory.modes)
        if not here.cause:
            here, axes = descended(joint, here, axes, memory.spread)
        if here.cause or here.error > min(own.allowed for own in accuracies):
            if (here := replace(joint, accuracies=accuracies)(here.effects)).cause:
                return Failure(here.cause), accuracies
            accuracies = list(here.accuracies)
            joint = replace(joint, accuracies=fixed(accuracies))
            here, axes = descended(joint, here, axes, memory.spread)
        return integrated(joint, here, axes), accuracies

    def _evaluate(self, z: Floats, stages: Sequence[Any], level: int) -> Point:
        memory = stages[0].memory or self.memory_at(z)
        if isinstance(memory, Failure):
            return Point(z, stages, cause=memory.reason)
        modes, accuracies = self._modes(z, stages, memory)
        if isinstance(modes, Failure):
            return Point(z, stages, cause=modes.reason)
        weights = np.broadcast_to(self.weights, modes.value.shape)
        value, gradient, hessian = self.coordinates.rest(z, self.target, level > 0)
        value, slope = value + weights @ modes.value, weights @ modes.scores
        if not np.isfinite(value + slope.sum() + gradient.sum()):
            return Point(z, stages, cause="the log density or its derivatives are not finite")
        scores, bend = np.sqrt(weights)[:, None] * modes.scores, bend_of(self.coordinates, z, slope)
        new = replace(memory, modes=modes)
        ready = [
            MarginalStage(stage.problem, ExactSetting(stage.setting.rows, accuracy), new)
            for stage, accuracy in zip(stages, accuracies, strict=True)
        ]
        if level:
            too_few = scores.any(axis=1).sum() < _ENOUGH_SUBJECTS * z.size
            is_due = too_few or self._is_misled(memory, modes, scores, bend)
            if is_due and (curvature := self._curvature(ready, modes, scores, bend)) is not None:
                new = replace(new, curvature=curvature)
            ready = [replace(stage, memory=new) for stage in ready]
            hessian = hessian + new.information(scores)
        cause = "" if modes.found else "the conditional mode of some subject's effects was not found"
        return MarginalPoint(
            z, ready, float(value), cause, gradient + slope, hessian, bend, by_subject=scores
        )

    def _is_misled(self, old: Memory, modes: Modes, scores: Floats, bend: Floats) -> bool:
        """Whether the Hessian foresaw the gradient badly, over a step so short that it should have."""
        weights, step = np.broadcast_to(self.weights, len(scores)), modes.shared - old.modes.shared
        matrix, scale = correlation(old.information(scores) + np.diag(np.abs(bend) * _powers(scores, bend)))
        values, vectors = np.linalg.eigh(matrix)
        root, change = np.sqrt(np.abs(values) + OPEN), weights @ (modes.scores - old.modes.scores)
        along = vectors.T @ (step / scale)
        length, miss = np.linalg.norm(root * along), (vectors.T @ (change * scale) - values * along) / root
        return bool(
            _SHORTEST < length < max(_LONGEST, np.sqrt(len(scores)) / 3)
            and np.linalg.norm(miss) > _MISS * length
        )

    def _curvature(self, stages: Stages, modes: Modes, scores: Floats, bend: Floats) -> Floats | None:
        """`Memory.curvature` by differences, or None if the likelihood fails nearby."""
        z, sizes = modes.shared, np.linalg.norm(scores, axis=0)
        steps = _STEP * np.minimum(1 / sizes, np.where(self.coordinates.transformed, 1.0, 1 + np.abs(z)))
        points = [self._evaluate(z + step, stages, 0) for step in np.diag(steps)]
        if not all(point.finite for point in points):
            return None
        weights = np.broadcast_to(self.weights, len(scores))
        changes = (
            np.array([weights @ (modes_at(own).scores - modes.scores) for own in points]) / steps[:, None]
        )
        # Where a value hardly matters, the differences in it are the ones to believe.
        share = np.nan_to_num(sizes**2 / np.add.outer(sizes**2, sizes**2), nan=0.5)
        matrix = changes.T * (1 - share) + changes * share - np.diag(bend * _powers(scores, bend))
        return np.nan_to_num(matrix / np.outer(sizes, sizes), posinf=0, neginf=0)
