"""Minus the joint log density of each subject's data and effects, for all subjects at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._types import Flags, Floats

HALF_LOG_TAU = np.log(2 * np.pi) / 2
#: Nodes are taken in batches with about this many derivatives, which stay in the processor's cache.
_BATCH = 100_000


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
        return Values(effects, value, gradient, prior, cause, other.stages)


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

    def _own_terms(self, effects: Floats, outputs: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """By node and block: the value and the gradient without the ODEs' data."""
        blocks, terms = self.blocks, slice(self.blocks.places.size, None)
        # A spare slot holds a standard normal effect that moves nothing, whose integral is 1.
        value = blocks.summed(outputs[:, terms], terms) + (
            blocks.spare * (effects**2 / 2 + HALF_LOG_TAU)
        ).sum(axis=2)
        gradient = blocks.summed(slopes[..., terms], terms).mT
        gradient[..., self.shared.size :] += blocks.spare * effects
        return value, gradient

    def batch(self, effects: Floats) -> Values:
        """Its arrays have a leading axis, as the effects do."""
        blocks, passing = self.blocks, slice(self.blocks.places.size)
        outputs, slopes = blocks.outputs(self.shared, effects)
        (value, prior), weights = (
            self._own_terms(effects, outputs, slopes),
            np.zeros(outputs[:, passing].shape),
        )
        ended, cause, parts = np.zeros((len(effects), 1), bool), "", []
        for node, own in enumerate(outputs if self.stages else ()):
            arguments = blocks.arguments(own)
            parts = [stage.by_subject(given) for stage, given in zip(self.stages, arguments, strict=True)]
            for part, owners in zip(parts, blocks.subject_owners, strict=True):
                value[node, owners] += part.losses
                ended[node], cause = ended[node] | part.ended, cause or part.cause
            weights[node] = np.concatenate([part.on_passed for part in parts])[blocks.places]
        gradient = (
            prior + blocks.summed(weights[:, None] * slopes[..., passing], passing).mT if parts else prior
        )
        if (failed := ~ended & ~np.isfinite(value + gradient.sum(axis=2))).any():
            where = blocks.describe(int(np.argmax(failed.any(axis=0))))
            value[failed], cause = (
                np.inf,
                cause or f"the log density or its derivatives are not finite{where}",
            )
        return Values(effects, value, gradient, prior, cause, [part.stage for part in parts])

    def __call__(self, effects: Floats) -> Values:
        own = self.batch(effects[None])
        return Values(effects, own.value[0], own.gradient[0], own.prior[0], own.cause, own.stages)

    def at_each(self, effects: Floats) -> tuple[Floats, Floats, str]:
        """The values and gradients by node, and the cause of any failure."""
        step = max(1, _BATCH // (self.blocks.owners.size * self.blocks.n_local))
        parts = [self.batch(effects[start : start + step]) for start in range(0, len(effects), step)]
        values, gradients = (
            np.concatenate([vars(own)[name] for own in parts]) for name in ("value", "gradient")
        )
        return values, gradients, next((own.cause for own in parts if own.cause), "")
