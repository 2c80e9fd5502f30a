"""Minus the joint log density of each subject's data and effects, for all subjects at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._types import Flags, Floats

HALF_LOG_TAU = np.log(2 * np.pi) / 2


@dataclass(frozen=True, eq=False)
class Values:
    """By block: the effects, the value there, and its local gradient (see `Blocks`).

    The value is inf where there is none, for the reason `cause`. One failed solve ends them all, so the
    other blocks then have NaN.
    """

    effects: Floats
    value: Floats
    gradient: Floats
    prior: Floats  # the gradient without the ODEs' data
    cause: str = ""
    stages: Sequence[Likelihood] = ()  # as they were tightened
    error: float = 0.0  # of the total

    @property
    def pull(self) -> Floats:
        """The gradient in the effects."""
        return self.gradient[:, -self.effects.shape[1] :]

    def where(self, chosen: Flags, other: "Values") -> "Values":
        """These values in the chosen blocks, and the others elsewhere."""
        value = np.where(chosen, self.value, other.value)
        effects, gradient, prior = (
            np.where(chosen[:, None], getattr(self, name), getattr(other, name))
            for name in ("effects", "gradient", "prior")
        )
        cause = "" if np.isfinite(value).all() else other.cause
        return Values(
            effects, value, gradient, prior, cause, other.stages, (self if chosen.any() else other).error
        )


@dataclass(frozen=True, eq=False)
class Joint:
    """A function of the effects at the population's values `shared`.

    There is a stage for each ODE. With none, the ODEs' data are left out.
    """

    blocks: Blocks
    shared: Floats
    stages: Sequence[Likelihood] = ()

    def steady(self) -> "Joint":
        return Joint(self.blocks, self.shared, [stage.steady() for stage in self.stages])

    def __call__(self, effects: Floats) -> Values:
        blocks, count, n_passed = self.blocks, self.blocks.count, self.blocks.n_passed
        outputs, slopes = blocks.outputs(self.shared, effects)
        # A spare slot holds a standard normal effect that moves nothing, whose integral is 1.
        value = np.bincount(blocks.owners[n_passed:], outputs[n_passed:], count)
        value += (blocks.spare * (effects**2 / 2 + HALF_LOG_TAU)).sum(axis=1)
        prior = blocks.term_sums @ slopes[n_passed:]
        prior[:, self.shared.size :] += blocks.spare * effects
        arguments = blocks.coordinates.unpacked(outputs[:n_passed]) if self.stages else []
        parts = [stage.by_subject(own) for stage, own in zip(self.stages, arguments, strict=True)]
        for part, owners in zip(parts, blocks.subject_owners, strict=False):
            value[owners] += part.losses
        gradient, cause = prior, next((part.cause for part in parts if part.cause), "")
        if parts:
            weights = np.concatenate([part.on_passed for part in parts])
            gradient = prior + blocks.passed_sums @ (weights[:, None] * slopes[:n_passed])
        if (
            not any(part.ended for part in parts)
            and (failed := ~np.isfinite(value + gradient.sum(axis=1))).any()
        ):
            where = blocks.describe(int(np.argmax(failed)))
            value[failed], cause = (
                np.inf,
                cause or f"the log density or its derivatives are not finite{where}",
            )
        stages, error = [part.stage for part in parts], sum(part.error for part in parts)
        return Values(effects, value, gradient, prior, cause, stages, error)
