"""The marginal likelihood, as an objective over the population's values alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from pmprofile._likelihood.curvature import OPEN, correlation
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.memory import Memory, first_size
from pmprofile._likelihood.marginal.modes import CLOSE, Modes, typical
from pmprofile._likelihood.objective import Failure, Objective, Point
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._types import Floats

#: With fewer subjects than this for each value that is estimated, their scores say little of the Hessian.
_ENOUGH_SUBJECTS = 1.5
#: In standard errors: the step of the Hessian's differences, and the range of steps that can test it.
_STEP, _SHORTEST, _LONGEST = 0.05, 0.03, 2.0
#: The Hessian is measured anew if it misses the gradient's change by this share.
_MISS = 0.5


@dataclass(frozen=True, eq=False)
class MarginalStage:
    """One ODE's likelihood for each subject, with the memory of the integral. It answers for that likelihood."""

    inner: Likelihood
    memory: Memory | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def remembering(self, **changes: Any) -> Self:
        return replace(self, memory=self.memory and replace(self.memory, **changes))

    def precise(self) -> Self:
        """On one proposal the integral is smooth, and the subjects' solves need be no more accurate."""
        return self.remembering(frozen=True)

    def within(self, error: float) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class MarginalPoint(Point):
    """The arrays are by block. `errors` are as in `Sample`."""

    by_subject: Floats = field(default_factory=lambda: np.empty(0))
    errors: Floats = field(default_factory=lambda: np.empty(0))
    minus_integral: float = np.inf

    @property
    def scores(self) -> list[Floats]:
        return [self.by_subject]

    @property
    def minus_loglik(self) -> float:
        return self.minus_integral


def memory_of(point: Point) -> Memory:
    return cast(Any, point.stages[0]).memory


def remembering(point: Point, **changes: Any) -> list[Any]:
    """The point's stages, with changes to their `Memory`."""
    return [cast(Any, stage).remembering(**changes) for stage in point.stages]


def joint_at(blocks: Blocks, point: Point) -> Joint:
    return Joint(blocks, point.z, [cast(Any, stage).inner for stage in point.stages])


def modes_at(blocks: Blocks, point: Point) -> Modes:
    """The conditional modes at a point that is finite."""
    found = memory_of(point).at_modes(joint_at(blocks, point), CLOSE)
    return memory_of(point).modes if isinstance(found, Failure) else found[0]


def bend_of(coordinates: Coordinates, z: Floats, gradient: Floats) -> Floats:
    """What transforms add to the Hessian's diagonal, each being taken for a log or a logit."""
    return np.where(coordinates.boxed, -gradient * np.tanh(z / 2), gradient * coordinates.transformed)


def _powers(scores: Floats, bend: Floats) -> Floats:
    """An sd that is close to zero acts through its square, which bends twice as much."""
    return np.where(np.abs(bend) > (scores**2).sum(axis=0), 2.0, 1.0)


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
    is_dear: ClassVar[bool] = True

    def replicates(self, point: Point, draws: int, rng: np.random.Generator) -> list[list[Floats]]:
        """How often each block is in each replicate. Only subjects with data are drawn."""
        seen = np.isin(np.arange(self.blocks.count), np.concatenate(self.blocks.row_owners))
        return [[counts] for counts in rng.multinomial(seen.sum(), seen / seen.sum(), draws) + ~seen]

    def on_replicate(self, replicate: Sequence[Floats]) -> Self:
        return replace(self, weights=replicate[0])

    def top(self, **accuracy: float) -> list[Any]:
        return [*self.stages] or list(map(MarginalStage, super().top(**accuracy)))

    def memory_at(self, z: Floats) -> Memory | Failure:
        """A start with every subject at the population's typical values."""
        if isinstance(prior := typical(Joint(self.blocks, z), self.effects), Failure):
            return prior
        return Memory(prior, np.linalg.inv(prior.axes), first_size(self.effects.shape[1]))

    def _evaluate(self, z: Floats, stages: Sequence[Any], level: int) -> Point:
        old, joint = (
            stages[0].memory or self.memory_at(z),
            Joint(self.blocks, z, [own.inner for own in stages]),
        )
        found = old if isinstance(old, Failure) else old.sampled(joint, self.coordinates.transformed)
        if isinstance(found, Failure):
            return Point(z, stages, cause=found.reason)
        (sample, memory, inner), weights = found, np.broadcast_to(self.weights, self.blocks.count)
        rest, gradient, hessian = self.coordinates.rest(z, self.target, level > 0)
        value, slope = weights @ sample.value, weights @ sample.scores
        if not np.isfinite(rest + value + slope.sum() + gradient.sum()):
            return Point(z, stages, cause=sample.cause or "the log density or its derivatives are not finite")
        scores, bend = np.sqrt(weights)[:, None] * sample.scores, bend_of(self.coordinates, z, slope)
        memory = replace(memory, last=(z, sample.scores))
        if level:
            too_few = scores.any(axis=1).sum() < _ENOUGH_SUBJECTS * z.size
            if too_few or self._is_misled(cast(Memory, old), memory, scores, bend):
                memory = self._measured(memory, inner, scores, bend)
            hessian = hessian + memory.information(scores)
        return MarginalPoint(
            z, cast(Any, [MarginalStage(own, memory) for own in inner]), float(rest + value), "", gradient + slope,
            hessian, bend, by_subject=scores, errors=sample.errors, minus_integral=float(value),
        )  # fmt: skip

    def _is_misled(self, old: Memory, new: Memory, scores: Floats, bend: Floats) -> bool:
        """Whether the Hessian foresaw the gradient badly, over a step so short that it should have."""
        if old.last is None or new.last is None or old.others or old.adapted is not new.adapted:
            return False
        step, change = (now - then for now, then in zip(new.last, old.last, strict=True))
        matrix, scale = correlation(old.information(scores) + np.diag(np.abs(bend) * _powers(scores, bend)))
        values, vectors = np.linalg.eigh(matrix)
        root, change = np.sqrt(np.abs(values) + OPEN), np.broadcast_to(self.weights, len(scores)) @ change
        along = vectors.T @ (step / scale)
        length, miss = np.linalg.norm(root * along), (vectors.T @ (change * scale) - values * along) / root
        return bool(
            _SHORTEST < length < max(_LONGEST, np.sqrt(len(scores)) / 3)
            and np.linalg.norm(miss) > _MISS * length
        )

    def _measured(self, memory: Memory, inner: Sequence[Likelihood], scores: Floats, bend: Floats) -> Memory:
        """With `Memory.curvature` by differences, on fewer nodes, unless the likelihood fails."""
        z, sizes = cast(Any, memory.last)[0], np.linalg.norm(scores - scores.mean(axis=0), axis=0)
        steps = _STEP * np.minimum(1 / sizes, np.where(self.coordinates.transformed, 1.0, 1 + np.abs(z)))
        few = replace(memory, frozen=True, size=max(memory.size // 2, first_size(self.effects.shape[1])))
        stages = [MarginalStage(own, few) for own in inner]
        points = [self._evaluate(z + step, stages, 0) for step in np.vstack([0 * z, np.diag(steps)])]
        if not all(point.finite for point in points):
            return memory
        slopes = np.array(
            [np.sqrt(np.broadcast_to(self.weights, len(scores))) @ own.scores[0] for own in points]
        )
        changes = (slopes[1:] - slopes[0]) / steps[:, None]
        # Where a value hardly matters, the differences in it are the ones to believe.
        share = np.nan_to_num(sizes**2 / np.add.outer(sizes**2, sizes**2), nan=0.5)
        matrix = changes.T * (1 - share) + changes * share - np.diag(bend * _powers(scores, bend))
        return replace(memory, curvature=np.nan_to_num(matrix / np.outer(sizes, sizes), posinf=0, neginf=0))
