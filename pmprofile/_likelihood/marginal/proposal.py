"""Where each block's nodes go: a mixture of normal distributions that stands for the effects given the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from pmprofile._likelihood.marginal.joint import HALF_LOG_TAU
from pmprofile._likelihood.marginal.lattice import Rule, rule_of
from pmprofile._likelihood.marginal.modes import Modes
from pmprofile._types import Floats, Ints

#: If some block has several modes, all have this many parts.
PARTS = 4
#: Modes are distinct if they are this many sds apart, and count if they have this share of the integral. It is
#: small, since a mode gains weight as the population's values move to allow for it.
_APART, _LEAST_SHARE = 2.0, 0.001
#: A part that repeats a mode is this much wider, so that it finds what lies around that mode.
_WIDER = 1.3
#: A part that is made at a mode counts as this many nodes for each effect. What later rounds have added to
#: that fades by the second factor, as the population's values move on.
_FIRST_EVIDENCE, _FADING = 2.0, 0.7


def _distinct(found: Sequence[Modes]) -> tuple[Floats, Floats, Floats, Ints]:
    """By block, the highest first: the effects, the axes, the share by Laplace's method, and which descent it is.

    A repeat has no share.
    """
    means, roots, peaks = (
        np.stack([vars(own)[k] for own in found], axis=1) for k in ("effects", "axes", "peak")
    )
    masses, blocks = (
        np.nan_to_num(np.linalg.slogdet(roots)[1] - peaks, nan=-np.inf),
        np.arange(len(means))[:, None],
    )
    order = np.argsort(np.nan_to_num(peaks, nan=np.inf), axis=1, kind="stable")
    means, roots, masses = means[blocks, order], roots[blocks, order], masses[blocks, order]
    gaps = np.linalg.norm(np.linalg.solve(roots, (means[:, None] - means[:, :, None]).mT), axis=2)
    repeats = np.triu(np.minimum(gaps, gaps.mT) < _APART, 1).any(axis=1)
    return means, roots, softmax(np.where(repeats, -np.inf, masses), axis=1), order


def count_modes(found: Sequence[Modes]) -> int:
    """How many modes that count these have, beyond one for each block."""
    return int((_distinct(found)[2] > _LEAST_SHARE).sum()) - len(found[0].peak)


def ranked_modes(found: Sequence[Modes]) -> list[Modes]:
    """Each block's highest mode, and then as many others as count in some block. One with fewer repeats them."""
    shares, order = _distinct(found)[2:]
    counting = (shares > _LEAST_SHARE) | (np.arange(len(found)) == 0)
    counts, blocks = counting.sum(axis=1), np.arange(len(shares))
    order = np.take_along_axis(order, np.argsort(~counting, axis=1, kind="stable"), axis=1)
    arrays = [np.array([vars(own)[name] for own in found]) for name in ("effects", "axes", "follow", "peak")]
    chosen = [order[blocks, rank % counts] for rank in range(min(counts.max(), PARTS))]
    return [Modes(found[0].shared, *(array[own, blocks] for array in arrays)) for own in chosen]


@dataclass(frozen=True, eq=False)
class Proposal:
    """By block and part, at the population's values `shared`. A part's `roots` are like a mode's axes.

    By block, `follow` and `stretch` are the derivatives in those values of the centre and of each effect's log
    spread. Nodes that move so keep their weights, which makes the integral smooth and its gradient accurate.
    """

    shared: Floats
    means: Floats
    roots: Floats
    shares: Floats
    follow: Floats
    stretch: Floats
    #: How many nodes each part's moments rest on, beyond those that its mode counts for.
    evidence: Floats
    #: Whether it is one normal distribution at the mode, for which the rule is calibrated.
    is_plain: bool = False

    @classmethod
    def at_modes(cls, found: Sequence[Modes], parts: int = 1) -> "Proposal":
        """From the ends of several descents. The first tells how the proposal follows."""
        (means, roots, shares, _), first = _distinct(found), found[0]
        counts = np.clip((shares > _LEAST_SHARE).sum(axis=1, keepdims=True), 1, parts)
        chosen = np.take_along_axis(
            np.argsort(-shares, axis=1, kind="stable"), np.arange(parts) % counts, axis=1
        )
        blocks, again = np.arange(len(means))[:, None], np.arange(parts) >= counts
        shares = shares[blocks, chosen] / (chosen[:, None] == chosen[:, :, None]).sum(axis=2)
        roots = roots[blocks, chosen] * np.where(again, _WIDER, 1)[..., None, None]
        shares /= shares.sum(axis=1, keepdims=True)
        return cls(
            first.shared,
            means[blocks, chosen],
            roots,
            shares,
            first.follow,
            np.zeros_like(first.follow),
            0 * shares,
            parts == 1,
        )

    @property
    def centre(self) -> Floats:
        return np.einsum("bc,bci->bi", self.shares, self.means)

    def at(self, shared: Floats) -> "Proposal":
        step, centre = shared - self.shared, self.centre[:, None]
        factors = np.exp(self.stretch @ step)[:, None]
        means = centre + (self.follow @ step)[:, None] + factors * (self.means - centre)
        return replace(self, shared=shared, means=means, roots=factors[..., None] * self.roots)

    def rule(self, size: int, seed: int) -> Rule:
        """Each part integrates its own share of the density, on a like number of the nodes."""
        count, parts, width = self.means.shape
        plain, volumes = (
            rule_of(size // parts, count * parts, width, seed, self.is_plain),
            np.linalg.slogdet(self.roots)[1],
        )
        nodes = plain.nodes.reshape(-1, count, parts, width).transpose(1, 2, 0, 3) @ self.roots.mT
        nodes = (nodes + self.means[:, :, None]).swapaxes(1, 2).reshape(count, size, width)
        away = (nodes[:, None] - self.means[:, :, None]) @ np.linalg.inv(self.roots).mT
        densities = (np.log(self.shares) - volumes)[..., None] - (away**2 / 2 + HALF_LOG_TAU).sum(axis=3)
        own = np.take_along_axis(densities, np.arange(size)[None, None] % parts, axis=1)[:, 0]
        logs = (plain.logs.reshape(-1, count, parts) + volumes).swapaxes(0, 1).reshape(count, size) + own
        return Rule(nodes.swapaxes(0, 1), (logs - logsumexp(densities, axis=1)).T, softmax(logs, axis=1).T)

    def matched(self, nodes: Floats, weights: Floats) -> "Proposal":
        """Each part with the moments of its own weighted nodes, as far as their effective number tells them."""
        count, parts, width = self.means.shape
        nodes = nodes.reshape(-1, parts, count, width).transpose(2, 1, 0, 3)
        weights = np.nan_to_num(weights).reshape(-1, parts, count).T + np.finfo(float).tiny
        shares = weights.sum(axis=2)
        weights = (weights / shares[..., None])[..., None]
        size = 1 / (weights**2).sum(axis=(2, 3))
        trust = (size / (size + self.evidence + _FIRST_EVIDENCE * width))[..., None, None]
        nodes = (nodes - self.means[:, :, None]) @ np.linalg.inv(self.roots).mT
        move = trust * (weights * nodes).sum(axis=2, keepdims=True)
        spread = trust * ((nodes - move).mT @ (weights * (nodes - move))) + (1 - trust) * np.eye(width)
        shares = np.maximum((shares + self.shares) / 2, _LEAST_SHARE)
        return replace(
            self, means=self.means + (move @ self.roots.mT)[:, :, 0], roots=self.roots @ np.linalg.cholesky(spread),
            shares=shares / shares.sum(axis=1, keepdims=True), is_plain=False,
            evidence=_FADING * (self.evidence + size),
        )  # fmt: skip
