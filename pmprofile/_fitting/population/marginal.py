"""The marginal likelihood, as an objective over the population's values alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pmprofile._fitting.population.blocks import Blocks
from pmprofile._fitting.population.joint import Joint, Values
from pmprofile._fitting.population.modes import Modes, descended, integrated, times, typical
from pmprofile._likelihood.coordinates import Coordinates
from pmprofile._likelihood.exact import ExactStage
from pmprofile._likelihood.objective import Objective, Point, Stages
from pmprofile._model.problem import Exact
from pmprofile._numerics.machine import Accuracy
from pmprofile._numerics.native import Floats

#: A predicted mode that is this many conditional sds off may be worse than the old one.
_ASTRAY = 3.0
#: With fewer subjects than this for each of the population's values, their scores say too little of the Hessian.
_ENOUGH_SUBJECTS = 2
#: A step between two points teaches the Hessian if it is shorter than this many standard errors.
_NEARBY = 6.0


@dataclass(frozen=True, eq=False)
class Memory:
    """What one evaluation hands to the next."""

    modes: Modes
    spread: Floats  # see `descended`
    #: The latest steps, and the changes of the gradient over them.
    secants: tuple[tuple[Floats, Floats], ...] = ()


@dataclass(frozen=True, eq=False)
class MarginalStage(ExactStage):
    memory: Memory | None = None


@dataclass(frozen=True, eq=False)
class MarginalPoint(Point):
    by_subject: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def scores(self) -> list[Floats]:
        return [self.by_subject]


def modes_at(point: Point) -> Modes:
    return point.stages[0].memory.modes


def bend_of(coordinates: Coordinates, z: Floats, gradient: Floats) -> Floats:
    """What transforms add to the Hessian's diagonal, each being taken for a log or a logit."""
    return np.where(coordinates.boxed, -gradient * np.tanh(z / 2), gradient * coordinates.transformed)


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

    def top(self, **accuracy: float) -> list[ExactStage]:
        pairs = zip(self.coordinates.problems, self.data, strict=True)
        return [*self.stages] or [MarginalStage(p, Exact(rows, Accuracy(**accuracy))) for p, rows in pairs]

    def memory_at(self, z: Floats) -> Memory | str:
        """A start with every subject at the population's typical values."""
        prior = typical(Joint(self.blocks, z), self.effects)
        return prior if isinstance(prior, str) else Memory(prior, np.linalg.inv(prior.axes))

    def _start(self, joint: Joint, old: Modes) -> Values:
        here = joint(old.predicted(joint.shared))
        if (old.shared != joint.shared).any() and not np.abs(times(old.axes.mT, here.pull)).max() < _ASTRAY:
            other = joint(old.effects)
            here = other.where(
                (other.value < here.value) | (np.isnan(here.value) & ~np.isnan(other.value)), here
            )
        return here

    def _modes(self, z: Floats, stages: Stages, memory: Memory) -> tuple[Modes | str, Sequence[Accuracy]]:
        """The accuracies are tightened if the solution, or a failure, shows that they must be."""
        accuracies = [stage.setting.accuracy for stage in stages]  # type: ignore[union-attr]
        joint, axes = Joint(self.blocks, z, fixed(accuracies)), memory.modes.axes
        here = self._start(joint, memory.modes)
        if not here.cause:
            here, axes = descended(joint, here, axes, memory.spread)
        if here.cause or here.error > min(own.allowed for own in accuracies):
            if (here := replace(joint, accuracies=accuracies)(here.effects)).cause:
                return here.cause, accuracies
            accuracies = list(here.accuracies)
            joint = replace(joint, accuracies=fixed(accuracies))
            here, axes = descended(joint, here, axes, memory.spread)
        return integrated(joint, here, axes), accuracies

    def _evaluate(self, z: Floats, stages: Stages, level: int) -> Point:
        memory = stages[0].memory or self.memory_at(z)  # type: ignore[union-attr]
        if isinstance(memory, str):
            return Point(z, stages, cause=memory)
        modes, accuracies = self._modes(z, stages, memory)
        if isinstance(modes, str):
            return Point(z, stages, cause=modes)
        weights = np.broadcast_to(self.weights, modes.value.shape)
        value, gradient, hessian = self.coordinates.rest(z, self.target, level > 0)
        value, slope = value + weights @ modes.value, weights @ modes.scores
        if not np.isfinite(value + slope.sum() + gradient.sum()):
            return Point(z, stages, cause="the log density or its derivatives are not finite")
        secants, step = memory.secants, z - memory.modes.shared
        if stages[0].memory and step.any():  # type: ignore[union-attr]
            secants = (*secants[-z.size :], (step, slope - weights @ memory.modes.scores))
        memory = Memory(modes, memory.spread, secants)
        ready = [
            MarginalStage(stage.problem, Exact(stage.setting.rows, accuracy), memory)
            for stage, accuracy in zip(stages, accuracies, strict=True)
        ]
        scores, bend = np.sqrt(weights)[:, None] * modes.scores, bend_of(self.coordinates, z, slope)
        if level:
            hessian = hessian + self._information(z, ready, scores, slope, bend)
        cause = "" if modes.found else "the conditional mode of some subject's effects was not found"
        return MarginalPoint(
            z, ready, float(value), cause, gradient + slope, hessian, bend, by_subject=scores
        )

    def _information(
        self, z: Floats, stages: list[MarginalStage], scores: Floats, slope: Floats, bend: Floats
    ) -> Floats:
        """The scores' outer product (Berndt, Hall, Hall and Hausman 1974), with BFGS updates from the latest
        steps. With few subjects, differences of the gradient instead."""
        matrix, memory = scores.T @ scores, stages[0].memory
        if scores.any(axis=1).sum() < _ENOUGH_SUBJECTS * z.size:
            sizes = np.where(self.coordinates.transformed, 1.0, 1 + np.abs(z))
            steps = 0.01 * np.minimum(np.diag(matrix) ** -0.5, sizes)
            points = [self._evaluate(z + step, stages, 0) for step in np.diag(steps)]
            if all(point.finite for point in points):
                weights = np.broadcast_to(self.weights, len(scores))
                changes = (
                    np.array([weights @ modes_at(point).scores - slope for point in points]) / steps[:, None]
                )
                return (changes + changes.T) / 2 - np.diag(bend)
        for step, change in memory.secants:  # type: ignore[union-attr]
            change, expected = change - np.maximum(bend, 0) * step, matrix @ step
            if 0 < 0.05 * step @ expected < step @ change < _NEARBY**2:
                matrix = matrix + np.outer(change, change) / (step @ change)
                matrix -= np.outer(expected, expected) / (step @ expected)
        return matrix
