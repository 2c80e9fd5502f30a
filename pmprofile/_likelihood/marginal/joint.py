"""Minus the joint log density of a subject's data and effects, at any number of values for each subject."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.solving import Layers, solve_layers
from pmprofile._likelihood.objective import Failure
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._types import Floats, Ints

HALF_LOG_TAU = np.log(2 * np.pi) / 2
#: Values are taken in batches with about this many outputs, data and events, which stay in the processor's
#: cache.
_BATCH = 60_000


@dataclass(frozen=True, eq=False)
class Joint:
    """A function of the effects at the population's values `shared`.

    `usual` are effects for each block at which it is likely to have a value. There is a stage for each ODE.
    With none, the ODEs' data are left out.
    """

    blocks: Blocks
    shared: Floats
    usual: Floats
    stages: Sequence[Likelihood] = ()

    def __call__(self, owners: Ints, effects: Floats) -> tuple[Floats, Floats]:
        """For rows of effects of the sorted blocks `owners`: the values, and their local gradients.

        Where there is no value it is inf, and the gradient is 0.
        """
        blocks, layers = self.blocks, np.arange(owners.size) - np.searchsorted(owners, owners)
        sizes = (
            own.problem.rows.times.size + len(own.problem.code.timetable["events"]) for own in self.stages
        )
        step = max(1, _BATCH // (blocks.owners.size + sum(sizes)))
        batches, layers = np.divmod(layers, step)
        order = np.argsort(batches, kind="stable")
        value, gradient = np.empty(owners.size), np.empty((owners.size, blocks.n_local))
        for own in np.split(order, np.cumsum(np.bincount(batches))[:-1]) if owners.size else ():
            value[own], gradient[own] = self._batch(layers[own], owners[own], effects[own])
        if blocks.spare.any():  # a spare slot holds a standard normal effect that moves nothing
            spare = blocks.spare[owners]
            value += (spare * (effects**2 / 2 + HALF_LOG_TAU)).sum(axis=1)
            gradient[:, self.shared.size :] += spare * effects
        failed = ~np.isfinite(value + gradient @ np.ones(blocks.n_local))
        value[failed], gradient[failed] = np.inf, 0
        return value, gradient

    @cached_property
    def _safe(self) -> list[Arguments]:
        return self.blocks.arguments(self.blocks.outputs(self.shared, self.usual[None])[0][0])

    def _safe_of(self, index: int) -> Arguments:
        return self._safe[index]

    def _batch(self, layers: Ints, owners: Ints, effects: Floats) -> tuple[Floats, Floats]:
        """A layer has one value for each block."""
        blocks, count, everyone = (
            self.blocks,
            self.blocks.places.size,
            np.tile(self.usual, (int(layers.max()) + 1, 1, 1)),
        )
        wanted = np.zeros(everyone.shape[:2], bool)
        everyone[layers, owners], wanted[layers, owners] = effects, True
        outputs, slopes = blocks.outputs(self.shared, everyone)
        value, weights = blocks.terms_by_block(outputs), np.ones(outputs.shape)
        weights[:, :count] = 0
        if self.stages:
            passed, parts, first = blocks.whole(outputs), [], 0
            for index, own in enumerate(blocks.coordinates.unpacked(passed[0])):
                homes, size = (
                    blocks.subject_owners[index],
                    own.theta.size + own.problem.rows.random_places.size,
                )
                given = Layers(
                    own, passed[:, first : first + size], wanted[:, homes], partial(self._safe_of, index)
                )
                losses, gradients = solve_layers(self.stages[index], given)
                value[:, homes] += losses
                parts.append(gradients)
                first += size
            weights[:, :count] = np.hstack(parts)[:, blocks.places]
        return value[layers, owners], blocks.gradients(weights, slopes)[owners, :, layers]

    def steady(self) -> "Joint":
        return replace(self, stages=[stage.steady() for stage in self.stages])

    def checked(self, effects: Floats) -> "Joint | Failure":
        """With its stages as accurate as these effects of each block need, or why some block has no value."""
        blocks = self.blocks
        arguments = blocks.arguments(blocks.outputs(self.shared, effects[None])[0][0])
        parts = [stage.by_subject(own) for stage, own in zip(self.stages, arguments, strict=False)]
        if cause := next((part.cause for part in parts if part.cause), ""):
            return Failure(cause)
        return replace(self, usual=effects, stages=[part.stage for part in parts])

    def failure(self, block: int) -> Failure:
        """For a block that has no value, though `checked` found no fault."""
        return Failure(f"the log density or its derivatives are not finite{self.blocks.describe(block)}")
