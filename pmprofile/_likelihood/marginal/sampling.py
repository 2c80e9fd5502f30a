"""Each block's integral over its effects, by adaptive importance sampling on fixed nodes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.lattice import REPLICATES, Rule
from pmprofile._likelihood.marginal.modes import Modes
from pmprofile._types import Flags, Floats

#: A failed solve hides the other blocks' values, so it is repeated without that block, at most this often.
_MOST_RETRIES = 8
#: The old proposal counts as this many nodes for each effect when moments are matched.
_INERTIA = 2.0
#: In fitting how the proposal follows, no node weighs more than the heaviest of this share of the lightest.
_CLIPPED, _RIDGE = 0.8, 1e-9


@dataclass(frozen=True, eq=False)
class Proposal:
    """By block, a normal guess at the effects' conditional distribution at the population's values `shared`.

    `follow` and `stretch` are the derivatives in those values of the centre and of each effect's log spread.
    Nodes that move so keep their weights, which makes the integral smooth and its gradient accurate.
    """

    shared: Floats
    centre: Floats
    axes: Floats
    follow: Floats
    stretch: Floats

    @classmethod
    def at_modes(cls, modes: Modes) -> "Proposal":
        return cls(modes.shared, modes.effects, modes.axes, modes.follow, np.zeros_like(modes.follow))

    def at(self, shared: Floats) -> "Proposal":
        step = shared - self.shared
        axes = np.exp(self.stretch @ step)[..., None] * self.axes
        return replace(self, shared=shared, centre=self.centre + self.follow @ step, axes=axes)


@dataclass(frozen=True, eq=False)
class Sample:
    """By node and block: the log of its term in the integral, and the local gradient of `Joint` there."""

    proposal: Proposal
    rule: Rule
    logs: Floats
    gradients: Floats
    cause: str  # why some solve failed

    @classmethod
    def of(cls, joint: Joint, proposal: Proposal, rule: Rule) -> "Sample":
        """A node whose solve fails has no weight."""
        effects, cause = proposal.centre + np.einsum("bij,kbj->kbi", proposal.axes, rule.nodes), ""
        values, gradients = np.empty(rule.logs.shape), np.empty((*rule.logs.shape, joint.blocks.n_local))
        for node, own in enumerate(effects):
            here, failed = joint(own), np.zeros(len(own), bool)
            for _ in range(_MOST_RETRIES):
                failed, cause = failed | np.isinf(here.value), cause or here.cause
                if not np.isnan(here.value).any():
                    break
                here = joint(np.where(failed[:, None], proposal.centre, own))
            failed |= ~np.isfinite(here.value)
            values[node], gradients[node] = np.where(failed, np.inf, here.value), here.gradient
            gradients[node, failed] = 0
        return cls(proposal, rule, rule.logs - values + np.linalg.slogdet(proposal.axes)[1], gradients, cause)

    def where(self, chosen: Flags, other: "Sample") -> "Sample":
        """This sample in the chosen blocks, and the other elsewhere."""
        parts = {
            name: np.where(chosen.reshape(-1, *[1] * (own.ndim - 1)), own, vars(other.proposal)[name])
            for name, own in vars(self.proposal).items()
            if name != "shared"
        }
        gradients = np.where(chosen[:, None], self.gradients, other.gradients)
        logs = np.where(chosen, self.logs, other.logs)
        return replace(self, proposal=replace(self.proposal, **parts), logs=logs, gradients=gradients)

    @cached_property
    def value(self) -> Floats:
        """Minus the log of each integral."""
        return -logsumexp(self.logs, axis=0)

    @cached_property
    def weights(self) -> Floats:
        return np.exp(self.logs + self.value)

    @property
    def mismatch(self) -> Floats:
        """How far each block's weights are from those of a normal density, from 0 to 1."""
        return np.nan_to_num(np.abs(self.weights - self.rule.weights).sum(axis=0) / 2, nan=1.0)

    @cached_property
    def _controls(self) -> Floats:
        """The derivatives of minus a node's log in the centre and in each log spread. Their means are zero."""
        pulls = self.gradients[..., self.proposal.shared.size :]
        return np.dstack([pulls, pulls * np.einsum("bij,kbj->kbi", self.proposal.axes, self.rule.nodes) - 1])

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
        """The proposal with the sample's mean and covariance, as far as its effective size tells them."""
        nodes, weights, own = self.rule.nodes, self.weights, self.proposal
        width, size = nodes.shape[2], 1 / (weights**2).sum(axis=0)
        share, mean = size / (size + _INERTIA * width), np.einsum("kb,kbi->bi", weights, nodes)
        away = nodes - share[:, None] * mean
        spread = np.einsum("kb,kbi,kbj->bij", weights, away, away) - np.eye(width)
        root = np.linalg.cholesky(np.eye(width) + np.nan_to_num(share[:, None, None] * spread))
        move = np.einsum("bij,bj->bi", own.axes, np.nan_to_num(share[:, None] * mean))
        return replace(own, centre=own.centre + move, axes=own.axes @ root)
