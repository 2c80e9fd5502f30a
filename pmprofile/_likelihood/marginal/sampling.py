"""Each block's integral over its effects, by importance sampling on fixed nodes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.motion import Motion
from pmprofile._likelihood.marginal.proposal import Proposal
from pmprofile._types import Floats

#: Keeps the regression that tells how a proposal follows solvable where few nodes have weight.
_RIDGE = 1e-7
#: A sample may not show how hard its block is. So each counts as harder by this share of the mean.
_DOUBT = 0.3
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Sample:
    """`value` is minus the log of each block's integral.

    By tile and node, `weights` are the shares of that integral, and `gradients` the local ones of `Joint`.
    """

    proposal: Proposal
    value: Floats
    weights: Floats
    gradients: Floats

    @classmethod
    def of(cls, joint: Joint, proposal: Proposal) -> "Sample":
        """A node whose solve fails has no weight."""
        rule = (proposal := proposal.at(joint.shared)).rule
        values, gradients = joint(
            np.repeat(rule.owners, rule.logs.shape[1]), rule.nodes.reshape(rule.logs.size, -1)
        )
        logs = rule.logs - values.reshape(rule.logs.shape)
        tops = np.maximum.reduceat(logs.max(axis=1), rule.starts)
        weights = np.nan_to_num(np.exp(logs - tops[rule.owners, None]))
        totals = rule.summed(weights.sum(axis=1)) + _TINY
        weights /= totals[rule.owners, None]
        return cls(proposal, -tops - np.log(totals), weights, gradients.reshape(*logs.shape, -1))

    @cached_property
    def mismatch(self) -> Floats:
        """How far each block's weights are from those that the proposal expects, from 0 to 1."""
        rule = self.proposal.rule
        return 1 - rule.summed(np.minimum(self.weights, rule.expected).sum(axis=1))

    def sizes(self, mean: float) -> Floats:
        """For each block, the nodes that give the least error in all: they go as the sd of its weights."""
        rule = self.proposal.rule
        spreads = np.sqrt(
            np.bincount(rule.owners) * rule.summed(((self.weights - rule.expected) ** 2).sum(axis=1))
        )
        return mean * (spreads / (spreads.mean() + _TINY) + _DOUBT) / (1 + _DOUBT)

    @cached_property
    def _pulls_and_offsets(self) -> tuple[Floats, Floats]:
        """By node: the gradient in the effects, and the way from the block's centre."""
        own = self.proposal
        return self.gradients[..., own.shared.size :], own.rule.nodes - own.mixture.centre[
            own.rule.owners, None
        ]

    @cached_property
    def _by_tile(self) -> Floats:
        """Each tile's part of `scores`: the derivative of its nodes' logs as they move."""
        own, (pulls, offsets), size = self.proposal, self._pulls_and_offsets, self.proposal.shared.size
        sums, products = (
            (self.weights[:, None] @ self.gradients)[:, 0],
            (self.weights[..., None] * pulls).mT @ offsets,
        )
        stretches = np.diagonal(products, axis1=1, axis2=2) - self.weights.sum(axis=1, keepdims=True)
        moved = np.einsum(
            "ti,tiz->tz", np.hstack([sums[:, size:], stretches]), own.motion.moves[own.rule.owners]
        )
        return sums[:, :size] + moved + np.einsum("tij,tzij->tz", products, own.motion.shear[own.rule.owners])

    @cached_property
    def scores(self) -> Floats:
        """The gradient of `value`."""
        return self.proposal.rule.summed(self._by_tile)

    @property
    def between(self) -> Floats:
        """By part: how its nodes' mean gradient differs from its block's, times the root of its share."""
        rule, owners = self.proposal.rule, self.proposal.mixture.owners
        shares = np.bincount(rule.parts, self.weights.sum(axis=1))[:, None] + _TINY
        sums = np.add.reduceat(self._by_tile, np.searchsorted(rule.parts, np.arange(owners.size)))
        return (sums - shares * self.scores[owners]) / np.sqrt(shares)

    @cached_property
    def errors(self) -> Floats:
        """By block, a draw of the error of `value`, and then of `scores`: half the lattices' difference."""
        rule, shares = self.proposal.rule, self.weights.sum(axis=1, keepdims=True)
        both = np.hstack([-shares, self._by_tile - shares * self.scores[rule.owners]])
        return rule.summed(rule.signs[:, None] * both)

    @property
    def error(self) -> float:
        """The standard error of the sum of `value`."""
        return float(np.linalg.norm(self.errors[:, 0]))

    def following(self) -> "Sample":
        """With the motion that leaves the scores the least variance, by regression.

        The shear has too many numbers for that, so it is only combined from those that the values have. The
        regression uses the roots of the weights, so that it does not rest on a few heavy nodes.
        """
        own, rule, weights = self.proposal, self.proposal.rule, np.sqrt(self.weights)
        (pulls, offsets), size = self._pulls_and_offsets, own.shared.size
        weights = weights / (rule.summed(weights.sum(axis=1)) + _TINY)[rule.owners, None]
        shears = [
            np.einsum("tki,tki->tk", pulls @ own.motion.shear[rule.owners, j], offsets) for j in range(size)
        ]
        controls, (moves, shear) = np.dstack([pulls, pulls * offsets, *shears]), vars(own.motion).values()
        controls -= rule.summed(weights[:, None] @ controls)[rule.owners]
        weighted = (weights[..., None] * controls).mT
        matrix = np.nan_to_num(rule.summed(weighted @ controls))
        old = np.hstack([moves, np.tile(np.eye(size), (len(moves), 1, 1))])
        left = rule.summed(weighted @ self.gradients[..., :size]) + matrix @ old
        scale = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))[..., None]
        scale += _RIDGE * scale.max(axis=1, keepdims=True) + _TINY**0.25
        matrix = matrix / scale / scale.mT + _RIDGE * np.eye(matrix.shape[1])
        new = old - np.nan_to_num(np.linalg.solve(matrix, left / scale) / scale)
        motion = Motion(new[:, :-size], np.einsum("bkz,bkij->bzij", new[:, -size:], shear))
        return replace(self, proposal=replace(own, motion=motion))

    def adapted(self, size: float, seed: int, joint: Joint | None = None) -> Proposal:
        """A better proposal, with about `size` nodes for a block. Given the `joint`, it may grow."""
        own = self.following().proposal
        mixture = own.mixture.grown(own.rule, self.weights, joint) if joint else own.mixture
        return own.on(mixture.matched(own.rule, self.weights), self.sizes(size), seed)
