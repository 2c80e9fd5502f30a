"""What one evaluation of the marginal likelihood hands to the next, and how its proposal is adapted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmprofile._likelihood.marginal.joint import Joint, Values
from pmprofile._likelihood.marginal.lattice import Rule, rule_of
from pmprofile._likelihood.marginal.modes import Modes, descended, times
from pmprofile._likelihood.marginal.sampling import Proposal, Sample
from pmprofile._likelihood.objective import Failure
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._types import Flags, Floats

#: A predicted mode that is this many conditional sds off may be worse than the old one.
_ASTRAY = 3.0
#: How close to its mode a proposal is put, in conditional sds.
_NEAR = 0.05
#: A proposal serves within this many standard errors of where it was made, and this change of a log.
_REACH, _LOG_REACH = 1.0, 0.5
#: It is also made anew once some block's `Sample.mismatch` has grown by this much.
_WORSE = 0.25
#: The search's rule has at least this many nodes, and this many for each effect.
_FEWEST, _FOR_EACH = 32, 8
#: Rounds of matching moments. A block whose mismatch is below the second number is normal already.
_ROUNDS, _NORMAL = 2, 1e-3


def first_size(width: int) -> int:
    return max(_FEWEST, 2 ** int(np.ceil(np.log2(_FOR_EACH * width))))


@dataclass(frozen=True, eq=False)
class Adapted:
    """A proposal, with the scores and the mismatch that it had where it was made."""

    proposal: Proposal
    scores: Floats
    mismatch: Floats

    def reaches(self, shared: Floats, transformed: Flags) -> bool:
        step = shared - self.proposal.shared
        return bool(
            np.linalg.norm(self.scores @ step) < _REACH and (np.abs(step[transformed]) < _LOG_REACH).all()
        )


@dataclass(frozen=True, eq=False)
class Memory:
    """The integral takes `size` nodes. A search puts them around the modes, and a `thorough` fit adapts them."""

    modes: Modes
    spread: Floats  # see `descended`
    size: int
    thorough: bool = False
    adapted: Adapted | None = None
    #: Whether the proposal must be kept, as for differences, or must be made anew.
    frozen: bool = False
    stale: bool = False
    seed: int = 0
    #: The last evaluation's z and scores, and the Hessian where it was last measured, in the scores' sizes.
    last: tuple[Floats, Floats] | None = None
    curvature: Floats | None = None

    @property
    def rule(self) -> Rule:
        return rule_of(self.size, *self.modes.effects.shape, self.seed)

    def information(self, scores: Floats) -> Floats:
        """Until it is measured, the scores' outer product serves (Berndt, Hall, Hall and Hausman 1974)."""
        sizes = np.linalg.norm(scores, axis=0)
        return scores.T @ scores if self.curvature is None else self.curvature * np.outer(sizes, sizes)

    def _start(self, joint: Joint) -> Values:
        old, here = self.modes, joint(self.modes.predicted(joint.shared))
        if (old.shared != joint.shared).any() and not np.abs(times(old.axes.mT, here.pull)).max() < _ASTRAY:
            other = joint(old.effects)
            here = other.where(
                (other.value < here.value) | (np.isnan(here.value) & ~np.isnan(other.value)), here
            )
        return here

    def at_modes(self, joint: Joint, close: float = _NEAR) -> tuple[Modes, Sequence[Likelihood]] | Failure:
        """The stages are tightened if the solution, or a failure, shows that they must be."""
        steady, effects, axes = joint.steady(), self.modes.effects, self.modes.axes
        if not (here := self._start(steady)).cause:
            modes = descended(steady, here, axes, self.spread, close)
            effects, axes = modes.effects, modes.axes
        if (checked := joint(here.effects if here.cause else effects)).cause:
            return Failure(checked.cause)
        if here.cause:
            modes = descended(
                replace(joint, stages=checked.stages).steady(), checked, axes, self.spread, close
            )
        return modes, checked.stages

    def _thoroughly(self, joint: Joint, sample: Sample) -> Sample:
        if self.adapted is not None and sample.mismatch.max() > _NORMAL:
            old = Sample.of(joint, self.adapted.proposal.at(joint.shared), self.rule)
            sample = old.where(old.mismatch < sample.mismatch, sample)
        for _ in range(_ROUNDS if sample.mismatch.max() > _NORMAL else 0):
            sample = Sample.of(joint, sample.matched(), self.rule)
        return sample

    def sampled(
        self, joint: Joint, transformed: Flags
    ) -> tuple[Sample, "Memory", Sequence[Likelihood]] | Failure:
        """The integral, on the old proposal for as long as that serves."""
        old = self.adapted
        if old is not None and (self.frozen or (not self.stale and old.reaches(joint.shared, transformed))):
            sample = Sample.of(joint.steady(), old.proposal.at(joint.shared), self.rule)
            if self.frozen or (sample.mismatch < old.mismatch + _WORSE).all():
                return sample, self, joint.stages
        if isinstance(found := self.at_modes(joint), Failure):
            return found
        modes, stages = found
        joint = replace(joint, stages=stages).steady()
        sample = Sample.of(joint, Proposal.at_modes(modes), self.rule)
        sample = (self._thoroughly(joint, sample) if self.thorough else sample).following()
        adapted = Adapted(sample.proposal, sample.scores, sample.mismatch)
        return sample, replace(self, modes=modes, adapted=adapted, stale=False), stages
