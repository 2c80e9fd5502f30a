"""The marginal likelihood, as an objective over the population's values alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.curvature import bend_of, rough_hessian, without_flat
from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.memory import Memory, first_size
from pmprofile._likelihood.marginal.modes import CLOSE, Modes, typical
from pmprofile._likelihood.objective import Failure, Objective, Point
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._types import Floats


@dataclass(frozen=True, eq=False)
class MarginalStage:
    """One ODE's likelihood for each subject, which it answers for, with the memory of the integral."""

    inner: Likelihood
    memory: Memory | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def precise(self) -> Self:
        """On one proposal the integral is smooth, and the subjects' solves need be no more accurate."""
        return replace(self, memory=self.memory and replace(self.memory, precise=True))

    def within(self, error: float) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class MarginalPoint(Point):
    """`by_subject` has the blocks' scores."""

    by_subject: Floats = field(default_factory=lambda: np.empty(0))
    minus_integral: float = np.inf

    @property
    def scores(self) -> list[Floats]:
        return [self.by_subject]

    @property
    def minus_loglik(self) -> float:
        return self.minus_integral


def memory_of(point: Point) -> Memory:
    return cast(Any, point.stages[0]).memory


def with_memory(point: Point, memory: Memory) -> list[Any]:
    return [replace(cast(Any, stage), memory=memory) for stage in point.stages]


def remembering(point: Point, **changes: Any) -> list[Any]:
    """The point's stages, with changes to their `Memory`."""
    return with_memory(point, replace(memory_of(point), **changes))


def joint_at(blocks: Blocks, point: Point) -> Joint:
    usual = memory_of(point).modes.highest.effects
    return Joint(blocks, point.z, usual, [cast(Any, stage).inner for stage in point.stages])


def all_modes_at(blocks: Blocks, point: Point) -> Modes:
    """The conditional modes that are known, at a point that is finite."""
    with np.errstate(all="ignore"):
        found = memory_of(point).at_modes(joint_at(blocks, point), CLOSE)
    return memory_of(point).modes if isinstance(found, Failure) else found[0]


def modes_at(blocks: Blocks, point: Point) -> Modes:
    """Each block's highest."""
    return all_modes_at(blocks, point).highest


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
        if isinstance(prior := typical(self.blocks, z, self.effects), Failure):
            return prior
        return Memory(prior, np.linalg.inv(prior.axes), first_size(self.effects.shape[1]))

    def _sampled(self, z: Floats, stages: Sequence[MarginalStage]) -> tuple[Memory, Joint] | Failure:
        if isinstance(old := stages[0].memory or self.memory_at(z), Failure):
            return old
        joint = Joint(self.blocks, z, old.modes.highest.effects, [own.inner for own in stages])
        if isinstance(found := old.sampled(joint, self.coordinates.transformed), Failure):
            return found
        if not np.isfinite(value := found[0].sample.value).all():
            return joint.failure(int(np.argmin(np.isfinite(value))))
        return found

    def _evaluate(self, z: Floats, stages: Sequence[Any], level: int) -> Point:
        if isinstance(found := self._sampled(z, stages), Failure):
            return Point(z, stages, cause=found.reason)
        memory, inner, weights = found[0], found[1].stages, np.broadcast_to(self.weights, self.blocks.count)
        sample = memory.sample
        rest, gradient, hessian = self.coordinates.rest(z, self.target, level > 0)
        value, slope = weights @ sample.value, weights @ sample.scores
        if not np.isfinite(rest + value + slope.sum() + gradient.sum()):
            return Point(z, stages, cause="the log density or its derivatives are not finite")
        scores, bend = np.sqrt(weights)[:, None] * sample.scores, bend_of(self.coordinates, z, slope)
        if level:
            matrix = rough_hessian(found[1].steady(), sample, weights)
            kept = without_flat(matrix, scores, sample.errors[:, 1:]) if memory.thorough else np.eye(z.size)
            hessian, scores = hessian + kept.T @ matrix @ kept, scores @ kept
            slope = slope @ kept
        stages = [MarginalStage(own, memory) for own in inner]
        return MarginalPoint(
            z, stages, float(rest + value), "", gradient + slope, hessian, bend, by_subject=scores,
            minus_integral=float(value),
        )  # fmt: skip
