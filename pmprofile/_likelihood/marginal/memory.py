"""What one evaluation of the marginal likelihood hands to the next, and how its proposal is adapted."""

from dataclasses import dataclass, replace

import numpy as np

from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.lattice import least_size
from pmprofile._likelihood.marginal.modes import Descent, Modes
from pmprofile._likelihood.marginal.motion import Motion
from pmprofile._likelihood.marginal.proposal import REPLICATES, Mixture, Proposal
from pmprofile._likelihood.marginal.sampling import Sample
from pmprofile._likelihood.objective import Failure
from pmprofile._types import Flags, Floats

#: How close to its mode a proposal is put, in conditional sds.
_NEAR = 0.05
#: A proposal serves within this change of a log, and until some block's `Sample.mismatch` has grown by so
#: much.
_LOG_REACH, _WORSE = 0.5, 0.25
#: See `Memory.sampled`.
_EARLY = 0.6
#: That of a search is cheap to make, and serves only within this many standard errors.
_REACH = 1.0
#: A new proposal is adapted in this many rounds. All blocks are normal if their mismatches are below the
#: second number, and then the rule is calibrated to be exact.
_ROUNDS, _NORMAL = 3, 1e-3
#: They have this many times the search's nodes, or that again if a block's usual error is above the second
#: number.
_MORE, _ENOUGH = 2, 0.03


def first_size(width: int) -> int:
    return REPLICATES * least_size(width)


@dataclass(frozen=True, eq=False)
class Memory:
    """A search puts the nodes at the `modes`. A `thorough` fit adapts them, about `size` for a block."""

    modes: Modes
    spread: Floats  # see `Descent.descend`
    size: float
    thorough: bool = False
    #: The sample with which the proposal was made, and the latest one on that proposal.
    first: Sample | None = None
    latest: Sample | None = None
    #: Whether the proposal must be kept, and whether it must first be adapted again.
    frozen: bool = False
    stale: bool = False
    #: Whether each sample refits its motion, without which differences of the gradient have much more noise.
    precise: bool = False
    seed: int = 0
    is_normal: bool = False

    def _start(self, joint: Joint) -> Descent:
        """For each mode, the better of where it was and where it is expected."""
        old = self.modes
        both = np.stack([old.predicted(joint.shared), old.effects], axis=1).reshape(-1, old.effects.shape[1])
        descent = Descent.of(joint.steady(), np.repeat(old.owners, 2), both, np.repeat(old.axes, 2, axis=0))
        return descent[np.arange(0, len(both), 2) + descent.value.reshape(-1, 2).argmin(axis=1)]

    def at_modes(self, joint: Joint, close: float = _NEAR) -> tuple[Modes, Joint] | Failure:
        """The stages are tightened if the solution, or a failure, shows that they must be."""
        for is_last in (False, True):
            modes = self._start(joint).finished(self.spread, close)
            if isinstance(checked := joint.checked(modes.highest.effects), Failure):
                return checked
            if np.isfinite(modes.highest.peak).all():
                return modes.distinct(), checked
            joint = joint if is_last else checked
        return joint.failure(int(np.argmax(modes.highest.peak)))

    def _adapted(self, joint: Joint, sample: Sample, size: float, *, grow: bool) -> "Memory":
        """With the next sample, unless that has lost sight of some block's effects."""
        found = Sample.of(
            joint.steady(), sample.adapted(size, self.seed + 1, joint.steady() if grow else None)
        )
        sample = found if np.isfinite(found.value).all() else sample
        return replace(self, first=sample, latest=sample, seed=self.seed + 1, stale=False)

    def _afresh(self, joint: Joint) -> "tuple[Memory, Joint] | Failure":
        if isinstance(found := self.at_modes(joint), Failure):
            return found
        (modes, joint), size = found, first_size(self.spread.shape[1])
        mixture, motion, count = (
            Mixture.at_modes(modes),
            Motion.of(joint.steady(), modes.highest),
            len(self.spread),
        )

        def around(*, calibrated: bool) -> Sample:
            rule = mixture.rule(np.full(count, size * _MORE**self.thorough), 0, calibrated=calibrated)
            return Sample.of(joint.steady(), Proposal(joint.shared, mixture, rule, motion))

        sample = around(calibrated=False)
        is_normal = bool(sample.mismatch.max() < _NORMAL and modes.owners.size == count)
        sample = (around(calibrated=True) if is_normal else sample).following()
        memory = replace(self, modes=modes, first=sample, latest=sample, stale=False, is_normal=is_normal)
        is_ready = is_normal or not self.thorough or not np.isfinite(sample.value).all()
        return memory if is_ready else memory._trained(joint), joint

    def _trained(self, joint: Joint) -> "Memory":
        """After rounds of adapting, on as many nodes as the blocks need."""
        memory, least, count = self, _MORE * first_size(self.spread.shape[1]), len(self.spread)
        for remaining in reversed(range(_ROUNDS)):
            excess = memory.sample.error**2 / (count * _ENOUGH**2)
            size = float(
                np.clip(excess * memory.sample.weights.size / count, least, max(_MORE * least, self.size))
            )
            is_last = not remaining or (excess < 1 and memory is not self)
            memory = replace(memory._adapted(joint, memory.sample, size, grow=bool(remaining)), size=size)
            if is_last:
                break
        return memory

    def with_modes(self, joint: Joint, modes: Modes, new: Flags) -> "Memory":
        """At the latest sample's values, with a part at each of the modes that is `new`."""
        if not new.any() or not self.thorough or self.is_normal:
            return replace(self, modes=modes, first=self.first if self.thorough and not new.any() else None)
        own, sample = self.sample.proposal, self.sample
        mixture = own.mixture.joined(
            modes.owners[new], modes.effects[new], modes.axes[new], modes.shares[new]
        )
        sample = Sample.of(joint.steady(), own.on(mixture, sample.sizes(self.size), self.seed + 1))
        return replace(self, modes=modes, first=sample, latest=sample, seed=self.seed + 1)

    @property
    def sample(self) -> Sample:
        assert self.latest is not None
        return self.latest

    def _reaches(self, first: Sample, shared: Floats, transformed: Flags, share: float) -> bool:
        step = (shared - first.proposal.shared) / share
        is_near = self.thorough or np.linalg.norm(first.scores @ step) < _REACH
        return bool(is_near and (np.abs(step[transformed]) < _LOG_REACH).all())

    def sampled(self, joint: Joint, transformed: Flags) -> "tuple[Memory, Joint] | Failure":
        """With the `sample` at the joint's values, on the old proposal for as long as that serves.

        A new one changes the value by its Monte Carlo error, which stops an optimiser that is near its end.
        So a second evaluation at the same values, with which a climb begins, renews the proposal early.
        """
        if (first := self.first) is None:
            return self._afresh(joint)
        sample = self.sample
        share = _EARLY if (is_repeat := np.array_equal(sample.proposal.shared, joint.shared)) else 1.0
        if not (self.frozen or self._reaches(first, joint.shared, transformed, share)) or (
            self.stale and self.is_normal
        ):
            return self._afresh(joint)
        if not is_repeat:
            sample = Sample.of(joint.steady(), (sample if self.precise else first).proposal)
        if self.stale and np.isfinite(sample.value).all():
            return self._adapted(joint, sample, self.size, grow=True), joint
        if self.frozen or (sample.mismatch < first.mismatch + share * _WORSE).all():
            return replace(self, latest=sample.following() if self.precise else sample), joint
        return self._afresh(joint)
