"""Each block's integral over its effects, by adaptive importance sampling on fixed nodes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.lattice import REPLICATES, Rule
from pmprofile._likelihood.marginal.proposal import Proposal
from pmprofile._types import Floats

#: A failed solve hides the other blocks' values, so it is repeated without that block, at most this often.
_MOST_RETRIES = 8
#: In fitting how the proposal follows, no node weighs more than the heaviest of this share of the lightest.
_CLIPPED, _RIDGE = 0.8, 1e-9


@dataclass(frozen=True, eq=False)
class Sample:
    """By node and block: the log of its term in the integral, and the local gradient of `Joint` there."""

    proposal: Proposal
    rule: Rule
    logs: Floats
    gradients: Floats
    cause: str  # why some solve failed

    @classmethod
    def of(cls, joint: Joint, proposal: Proposal, size: int, seed: int = 0) -> "Sample":
        """A node whose solve fails has no weight."""
        rule = proposal.rule(size, seed)
        values, gradients, cause = joint.at_each(rule.nodes)
        for _ in range(_MOST_RETRIES):
            if not (hidden := np.isnan(values).any(axis=1)).any():
                break
            failed = np.isinf(values[hidden])
            again = np.where(failed[..., None], proposal.means[:, 0], rule.nodes[hidden])
            found, gradients[hidden], _ = joint.at_each(again)
            values[hidden] = np.where(failed, np.inf, found)
        gradients[failed := ~np.isfinite(values)] = 0
        return cls(proposal, rule, np.where(failed, -np.inf, rule.logs - values), gradients, cause)

    @cached_property
    def value(self) -> Floats:
        """Minus the log of each integral."""
        return -logsumexp(self.logs, axis=0)

    @cached_property
    def weights(self) -> Floats:
        return np.exp(self.logs + self.value)

    @property
    def mismatch(self) -> Floats:
        """How far each block's weights are from those that the proposal expects, from 0 to 1."""
        return np.nan_to_num(np.abs(self.weights - self.rule.weights).sum(axis=0) / 2, nan=1.0)

    @cached_property
    def _controls(self) -> Floats:
        """The derivatives of minus a node's log in the centre and in each log spread. Their means are zero."""
        pulls = self.gradients[..., self.proposal.shared.size :]
        return np.dstack([pulls, pulls * (self.rule.nodes - self.proposal.centre) - 1])

    @cached_property
    def _slopes(self) -> Floats:
        """The derivatives of minus a node's log in the population's values."""
        moves = np.concatenate([self.proposal.follow, self.proposal.stretch], axis=1)
        return self.gradients[..., : moves.shape[2]] + (self._controls.swapaxes(0, 1) @ moves).swapaxes(0, 1)

    @cached_property
    def scores(self) -> Floats:
        """The gradient of `value`."""
        return np.einsum("kb,kbz->bz", self.weights, self._slopes)

    @cached_property
    def errors(self) -> Floats:
        """By block, a draw of the error of `value`, and then of `scores`: half of what the lattices differ by."""
        both = np.dstack([np.ones_like(self.weights), self._slopes - self.scores]) * self.weights[..., None]
        first, second = both.reshape(REPLICATES, -1, *both.shape[1:]).sum(axis=1)
        return first - second

    @property
    def error(self) -> float:
        """The standard error of the sum of `value`."""
        return float(np.linalg.norm(self.errors[:, 0]))

    def following(self) -> "Sample":
        """With the `follow` and `stretch` that leave the scores the least variance, by regression."""
        weights = np.minimum(self.weights, np.quantile(self.weights, _CLIPPED, axis=0)).T[..., None]
        weights = weights / (weights.sum(axis=1, keepdims=True) + np.finfo(float).tiny)
        x, y = (own.swapaxes(0, 1) for own in (self._controls, self._slopes))
        x = x - (weights * x).sum(axis=1, keepdims=True)
        scale = np.sqrt((weights * x**2).sum(axis=1, keepdims=True)) + np.finfo(float).tiny
        x, ridge = x / scale, _RIDGE * np.eye(x.shape[2])
        change = np.nan_to_num(np.linalg.solve(x.mT @ (weights * x) + ridge, (weights * x).mT @ y) / scale.mT)
        follow, stretch = np.split(change, 2, axis=1)
        own = self.proposal
        return replace(self, proposal=replace(own, follow=own.follow - follow, stretch=own.stretch - stretch))

    def matched(self) -> Proposal:
        return self.proposal.matched(self.rule.nodes, self.weights)
