"""Minus the joint log density of each subject's data and effects, for all subjects at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmprofile._likelihood.exact import Exact
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.objective import impossible
from pmprofile._likelihood.sums import States, Sums
from pmprofile._model.problem.settings import ExactSetting
from pmprofile._numerics.machine import CAUSES, Accuracy
from pmprofile._types import Flags, Floats

HALF_LOG_TAU = np.log(2 * np.pi) / 2


@dataclass(frozen=True, eq=False)
class Values:
    """By block: the effects, the value there, and its local gradient (see `Blocks`).

    The value is inf where there is none, for the reason `cause`. One failed march ends them all, so the
    other blocks then have NaN.
    """

    effects: Floats
    value: Floats
    gradient: Floats
    prior: Floats  # the gradient without the ODEs' data
    cause: str = ""
    accuracies: Sequence[Accuracy] = ()  # by ODE, as they were tightened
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
            effects, value, gradient, prior, cause, other.accuracies, (self if chosen.any() else other).error
        )


@dataclass(frozen=True, eq=False)
class Joint:
    """A function of the effects at the population's values `shared`.

    There is an accuracy for each ODE. With none, the ODEs' data are left out.
    """

    blocks: Blocks
    shared: Floats
    accuracies: Sequence[Accuracy] = ()

    def __call__(self, effects: Floats) -> Values:
        blocks, count, n_passed = self.blocks, self.blocks.count, self.blocks.n_passed
        outputs, slopes = blocks.outputs(self.shared, effects)
        # A spare slot holds a standard normal effect that moves nothing, whose integral is 1.
        value = np.bincount(blocks.owners[n_passed:], outputs[n_passed:], count)
        value += (blocks.spare * (effects**2 / 2 + HALF_LOG_TAU)).sum(axis=1)
        weights, used, error, cause, start = np.ones(outputs.size), list[Accuracy](), 0.0, "", 0
        weights[:n_passed] = 0
        prior = blocks.summed(weights, slopes)
        prior[:, self.shared.size :] += blocks.spare * effects
        weights[n_passed:] = 0
        arguments = blocks.coordinates.unpacked(outputs[:n_passed]) if self.accuracies else []
        for index, (own, accuracy) in enumerate(zip(arguments, self.accuracies, strict=True)):
            problem = own.problem
            path = problem.machine.at_data(own.theta, own.rows, accuracy)
            if path.status or (path.error == np.inf and accuracy.allowed == np.inf):
                statuses = problem.machine.at_data(own.theta, None, path.accuracy).statuses
                if statuses.any():
                    subject, value = int(np.argmax(statuses > 0)), np.full(count, np.nan)
                    value[blocks.subject_owners[index][statuses > 0]] = np.inf
                    cause = CAUSES[statuses[subject]] + problem.schedule.describe(subject)
                    return Values(effects, value, prior * np.nan, prior, cause)
            sums = Sums.of(
                own,
                States(Exact(problem, ExactSetting(own.rows)), 0.0, path.states, gradient=path.gradient),
                0,
            )
            value += np.bincount(blocks.row_owners[index], sums.losses, count)
            weights[start : (start := start + sums.on_passed.size)] = sums.on_passed
            used, error = [*used, path.accuracy], error + path.error
            if not np.isfinite(sums.losses).all():
                cause = impossible(problem, sums.losses)
        gradient = prior + blocks.summed(weights, slopes) if self.accuracies else prior
        if (failed := ~np.isfinite(value + gradient.sum(axis=1))).any():
            value[failed], cause = np.inf, cause or "the log density or its derivatives are not finite"
        return Values(effects, value, gradient, prior, cause, used, error)
