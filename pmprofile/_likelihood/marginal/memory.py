"""What one evaluation of the marginal likelihood hands to the next, and how its proposal is adapted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmprofile._likelihood.marginal.joint import Joint, Values
from pmprofile._likelihood.marginal.modes import Modes, descended, times
from pmprofile._likelihood.marginal.proposal import PARTS, Proposal
from pmprofile._likelihood.marginal.sampling import Sample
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
#: Lower seeds are those of the integral, and of its check.
_FIRST_SEED = 2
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
    #: If some block has several modes, the ends of further descents.
    others: Sequence[Modes] = ()
    adapted: Adapted | None = None
    #: Whether the proposal must be kept, as for differences, and whether it must first be made anew.
    frozen: bool = False
    stale: bool = False
    seed: int = 0
    #: The last evaluation's z and scores, and the Hessian where it was last measured, in the scores' sizes.
    last: tuple[Floats, Floats] | None = None
    curvature: Floats | None = None

    def information(self, scores: Floats) -> Floats:
        """Until it is measured, the scores' outer product serves (Berndt, Hall, Hall and Hausman 1974)."""
        scores = scores - scores.mean(axis=0)  # far from the optimum their mean would overstate it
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

    def _sample(self, joint: Joint, proposal: Proposal) -> Sample:
        return Sample.of(joint.steady(), proposal, self.size, self.seed)

    def _matched(self, joint: Joint, proposal: Proposal, rounds: int) -> Sample | None:
        """After rounds of matching moments, or None if some block's effects have been lost sight of.

        Each round has nodes of its own. A proposal that had seen the integral's nodes would bias it.
        """
        for _ in range(rounds):
            sample = Sample.of(
                joint.steady(), proposal, self.size, _FIRST_SEED + int(proposal.evidence.sum())
            )
            if not np.isfinite(sample.value).all():
                return None
            proposal = sample.following().matched()
        return self._sample(joint, proposal)

    def _afresh(self, joint: Joint) -> tuple[Sample, "Memory", Sequence[Likelihood]] | Failure:
        """From the modes, and from the `others` where they have gone."""
        if isinstance(found := self.at_modes(joint), Failure):
            return found
        (modes, stages), others = found, []
        steady = replace(joint, stages=stages).steady()
        for own in self.others:
            if not (here := steady(own.predicted(joint.shared))).cause:
                others.append(descended(steady, here, own.axes, self.spread, _NEAR))
        proposal = Proposal.at_modes([modes, *others], PARTS if self.others else 1)
        sample = self._matched(steady, proposal, _ROUNDS) if self.others else None
        if sample is None:
            sample = self._sample(steady, proposal).following()
            if self.thorough and sample.mismatch.max() > _NORMAL:
                sample = self._matched(steady, sample.proposal, _ROUNDS) or sample
        return sample, replace(self, modes=modes), stages

    def sampled(
        self, joint: Joint, transformed: Flags
    ) -> tuple[Sample, "Memory", Sequence[Likelihood]] | Failure:
        """The integral, on the old proposal for as long as that serves."""
        old, memory, stages, sample = self.adapted, self, joint.stages, None
        if old is not None and not self.stale and (self.frozen or old.reaches(joint.shared, transformed)):
            sample = self._sample(joint, old.proposal.at(joint.shared))
            if self.frozen or (sample.mismatch < old.mismatch + _WORSE).all():
                return sample, self, stages
        # A mixture takes many rounds to make, so it is kept. One normal distribution is soon made anew.
        if (
            sample := self._matched(joint, old.proposal.at(joint.shared), 1) if old and self.others else None
        ) is None:
            if isinstance(found := self._afresh(joint), Failure):
                return found
            sample, memory, stages = found
        return (
            sample,
            replace(memory, adapted=Adapted(sample.proposal, sample.scores, sample.mismatch), stale=False),
            stages,
        )
