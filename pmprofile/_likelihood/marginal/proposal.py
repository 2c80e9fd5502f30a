"""Where each block's nodes go: a mixture of normal distributions that stands for the effects given the data.

Blocks differ in their numbers of nodes. So nodes are kept in *tiles* of one size, each of one block.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmprofile._likelihood.marginal.joint import HALF_LOG_TAU, Joint
from pmprofile._likelihood.marginal.lattice import least_size, normal_rules
from pmprofile._likelihood.marginal.modes import LEAST_SHARE, MOST_MODES, Descent, Modes, ranks_of, times
from pmprofile._likelihood.marginal.motion import Motion
from pmprofile._types import Floats, Ints

#: A part has this many lattices, whose difference shows their error.
REPLICATES = 2
_MOST_PARTS = MOST_MODES + 4
#: The parts share a place as Student's t with these degrees of freedom do, which is about how their nodes
#: lie.
_FREEDOM = 5
#: A node gets a part of its own, with this share, if its weight is so many times what the mixture expects,
#: and exceeds that by so much.
_NEW_SHARE, _SURPRISE, _EXCESS = 0.1, 4.0, 0.02
#: What earlier samples have told of a part's moments fades by this factor, as the population's values move
#: on.
_FADING = 0.7
#: The latest sample's weight in a part's share.
_NEW = 0.75
#: A part's nodes grow with this power of its share, since a small part is known less well.
_FAIRNESS = 0.75
#: A block has at most this many times the mean number of nodes, since all blocks' outputs are found at once.
#: That leeway shrinks to none at the second number of blocks, where one of them matters little.
_MOST_UNEVEN, _MANY = 8.0, 2000


@dataclass(frozen=True, eq=False)
class Rule:
    """By tile and node. A block's integral of f is its sum of f(nodes) exp(logs)."""

    owners: Ints  # by tile
    parts: Ints  # by tile
    signs: Floats  # by tile: 1 in the first lattice of its part, and -1 in the second
    nodes: Floats
    logs: Floats
    expected: Floats  # each node's share of the integral, if f is the mixture

    @cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(ranks_of(self.owners) == 0)

    def summed(self, by_tile: Floats) -> Floats:
        """By block."""
        return np.add.reduceat(by_tile, self.starts)


@dataclass(frozen=True, eq=False)
class Mixture:
    """By part, sorted by their blocks, the `owners`. A part's `roots` are like a mode's axes."""

    owners: Ints
    means: Floats
    roots: Floats
    shares: Floats
    #: How many nodes each part's moments rest on.
    evidence: Floats

    @classmethod
    def at_modes(cls, modes: Modes) -> "Mixture":
        return cls(modes.owners, modes.effects, modes.axes, modes.shares, np.zeros(modes.owners.size))

    def _arranged(self, kept: Ints) -> "Mixture":
        owners, means, roots, shares, evidence = (
            vars(self)[name][kept] for name in self.__dataclass_fields__
        )
        return Mixture(owners, means, roots, shares / np.bincount(owners, shares)[owners], evidence)

    @cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(ranks_of(self.owners) == 0)

    @cached_property
    def centre(self) -> Floats:
        """By block."""
        return np.add.reduceat(self.shares[:, None] * self.means, self.starts)

    def _responsibilities(self, owners: Ints, nodes: Floats) -> tuple[Ints, Ints, Floats]:
        """By pair of a tile and a part of its block: those two, and the part's log share of each node."""
        counts = np.bincount(self.owners)[owners]
        tiles = np.repeat(np.arange(owners.size), counts)
        parts, logs = self.starts[owners[tiles]] + ranks_of(tiles), np.zeros((tiles.size, nodes.shape[1]))
        if (mixed := counts[tiles] > 1).any():
            own, sizes = parts[mixed], counts[counts > 1]
            away = (nodes[tiles[mixed]] - self.means[own, None]) @ np.linalg.inv(self.roots).mT[own]
            heights = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
            found, firsts = (
                heights[own, None]
                - (_FREEDOM + nodes.shape[2])
                / 2
                * np.log1p(np.einsum("tki,tki->tk", away, away) / (_FREEDOM - 1)),
                np.cumsum(sizes) - sizes,
            )
            found -= np.repeat(np.maximum.reduceat(found, firsts), sizes, axis=0)
            logs[mixed] = found - np.repeat(np.log(np.add.reduceat(np.exp(found), firsts)), sizes, axis=0)
        return tiles, parts, logs

    def _tiles(self, sizes: Floats) -> Ints:
        """By part, the tiles of one lattice, so that each block has about these `sizes`."""
        claims = self.shares**_FAIRNESS
        sizes = np.minimum(sizes, np.clip(_MANY / sizes.size, 1, _MOST_UNEVEN) * sizes.mean()) / np.bincount(
            self.owners, claims
        )
        tiles = sizes[self.owners] * claims / (REPLICATES * least_size(self.means.shape[1]))
        return 2 ** np.round(np.log2(np.maximum(tiles, 1))).astype(int)

    def rule(self, sizes: Floats, seed: int, *, calibrated: bool = False) -> Rule:
        """Each part integrates its own share of the density."""
        (count, width), tiles, length = self.means.shape, self._tiles(sizes), least_size(self.means.shape[1])
        lattices = np.repeat(np.arange(count * REPLICATES), np.repeat(tiles, REPLICATES))
        parts, ranks = lattices // REPLICATES, ranks_of(self.owners)
        # A block's shifts do not depend on how many parts the others have.
        shifts = np.random.default_rng(seed).random((ranks.max() + 1, len(sizes), REPLICATES, width))[
            ranks, self.owners
        ]
        standard, masses = np.empty((parts.size, length, width)), np.empty((parts.size, length))
        for size in np.unique(tiles).tolist():
            own, found = (
                tiles[parts] == size,
                normal_rules(size * length, shifts[tiles == size].reshape(-1, width), calibrated=calibrated),
            )
            standard[own], masses[own] = found[0].reshape(-1, length, width), found[1].reshape(-1, length)
        nodes, owners = self.means[parts, None] + standard @ self.roots.mT[parts], self.owners[parts]
        tile, part, shares = self._responsibilities(owners, nodes)
        # Each of a block's lattices is scaled to integrate the mixture exactly.
        replicates = REPLICATES * owners + lattices % REPLICATES
        totals = np.bincount(replicates, np.exp(masses).sum(axis=1) * self.shares[parts])
        masses -= np.log(REPLICATES * totals[replicates, None])
        volumes = np.linalg.slogdet(self.roots)[1][parts, None] + width * HALF_LOG_TAU
        logs = masses + np.einsum("tki,tki->tk", standard, standard) / 2 + volumes
        signs, expected = 1.0 - 2 * (lattices % REPLICATES), np.exp(masses) * self.shares[parts, None]
        return Rule(owners, parts, signs, nodes, logs + shares[part == parts[tile]], expected)

    def grown(self, rule: Rule, weights: Floats, joint: Joint) -> "Mixture":
        """With a new part at each block's most surprising node, as on a curved ridge or in a long tail."""
        excess = np.where(weights > _SURPRISE * rule.expected, weights - rule.expected, 0)
        tiles = np.lexsort([-excess.max(axis=1), rule.owners])[rule.starts]
        tiles = tiles[(excess[tiles].max(axis=1) > _EXCESS) & (np.bincount(self.owners) < _MOST_PARTS)]
        if not tiles.size:
            return self
        owners, means = rule.owners[tiles], rule.nodes[tiles, excess[tiles].argmax(axis=1)]
        roots = Descent.of(joint, owners, means, self.roots[rule.parts[tiles]]).measured()[0].axes
        return self.joined(owners, means, roots, np.full(tiles.size, _NEW_SHARE))

    def joined(self, owners: Ints, means: Floats, roots: Floats, shares: Floats) -> "Mixture":
        """With these new parts."""
        old, new = (
            (vars(self)[name] for name in self.__dataclass_fields__),
            (owners, means, roots, shares, 0 * shares),
        )
        both = Mixture(*(np.r_[pair] for pair in zip(old, new, strict=True)))
        return both._arranged(np.argsort(both.owners, kind="stable"))

    def matched(self, rule: Rule, weights: Floats) -> "Mixture":
        """One step of the EM algorithm on weighted nodes, as far as their effective number allows."""
        (tiles, parts, logs), width = self._responsibilities(rule.owners, rule.nodes), self.means.shape[1]
        # One heavy node would undo what the others tell (Ionides 2008).
        weights = np.minimum(
            weights, (np.bincount(rule.owners)[rule.owners, None] * weights.shape[1]) ** -0.5
        )
        order = np.argsort(parts, kind="stable")
        tiles, parts, firsts = tiles[order], parts[order], np.flatnonzero(ranks_of(parts[order]) == 0)
        weights = weights[tiles] * np.exp(logs[order]) + np.finfo(float).tiny
        shares = np.bincount(parts, weights.sum(axis=1))
        weights /= shares[parts, None]
        size = 1 / np.bincount(parts, (weights**2).sum(axis=1))
        away = (rule.nodes[tiles] - self.means[parts, None]) @ np.linalg.inv(self.roots).mT[parts]
        mean = np.add.reduceat(weights[:, None] @ away, firsts)
        second = np.add.reduceat((weights[..., None] * away).mT @ away, firsts)
        # The old moments count as one node for each of their numbers.
        in_mean, in_spread = (
            (size / (size + self.evidence + n))[:, None, None] for n in (width, width * (width + 3) / 2)
        )
        spread = in_spread * (second - in_mean * mean.mT @ mean) + (1 - in_spread) * np.eye(width)
        means = self.means + (in_mean * mean @ self.roots.mT)[:, 0]
        shares = _NEW * shares / np.bincount(self.owners, shares)[self.owners] + (1 - _NEW) * self.shares
        roots, evidence = self.roots @ np.linalg.cholesky(spread), _FADING * (self.evidence + size)
        own = Mixture(self.owners, means, roots, shares, evidence)
        return own._arranged(np.flatnonzero(own.shares > (1 - _NEW) * LEAST_SHARE))


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture and its rule at the population's values `shared`, and how they move with those."""

    shared: Floats
    mixture: Mixture
    rule: Rule
    motion: Motion

    def at(self, shared: Floats) -> "Proposal":
        if np.array_equal(shared, self.shared):
            return self
        (shift, matrices, motion), old, rule = (
            self.motion.after(shared - self.shared),
            self.mixture,
            self.rule,
        )
        shift = shift + old.centre - times(matrices, old.centre)
        means, roots = (
            shift[old.owners] + times(matrices[old.owners], old.means),
            matrices[old.owners] @ old.roots,
        )
        nodes = shift[rule.owners, None] + rule.nodes @ matrices.mT[rule.owners]
        volumes = np.log(np.diagonal(matrices, axis1=1, axis2=2)).sum(axis=1)
        rule = replace(rule, nodes=nodes, logs=rule.logs + volumes[rule.owners, None])
        return Proposal(shared, replace(old, means=means, roots=roots), rule, motion)

    def on(self, mixture: Mixture, sizes: Floats, seed: int) -> "Proposal":
        """With another mixture. A `seed` that it has been fitted to would bias the integral."""
        motion = self.motion.about(mixture.centre - self.mixture.centre)
        return Proposal(self.shared, mixture, mixture.rule(sizes, seed), motion)
