"""Partial centring of random effects that the model writes as a scale times a standard variable.

Where the data fix the product s u, the posterior of (log s, u) is a curved ridge, and NUTS needs short
steps. The sampler therefore moves w = u s^c. The power c is near 1 for an effect that the data fix, and
near 0 for one that they leave to its prior (Papaspiliopoulos, Roberts and Sköld 2007; Gorinova, Moore and
Hoffman 2020).
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from pmprofile._likelihood.coordinates import Coordinates
from pmprofile._numerics.native import Floats, Ints

#: With fewer effects than this, a scale makes no ridge worth removing.
_LEAST_EFFECTS = 3
#: Two derivatives are the same if they agree to this share. Some are found by finite differences.
_SAME = 1e-5


@dataclass(frozen=True, eq=False)
class Centring:
    """For each item of z: the item that is the log of its scale, or -1 if it has none, and its power."""

    scales: Ints
    powers: Floats

    @classmethod
    def none(cls, size: int) -> "Centring":
        return cls(np.full(size, -1), np.zeros(size))

    def suited_to(self, precisions: Floats) -> "Centring":
        """The best powers for these precisions of each item of z, given all the others.

        An effect's prior gives it a precision of 1. Its power is the share that the data add to that.
        """
        return Centring(self.scales, np.where(self.scales < 0, 0.0, 1 - 1 / np.fmax(precisions, 1)))

    def log_stretch(self, z: Floats) -> Floats:
        """log(w / z). A scale is the same in z and w, so either may be given."""
        return self.powers * z[..., self.scales]

    def to_w(self, z: Floats) -> Floats:
        return z * np.exp(self.log_stretch(z))

    def to_z(self, w: Floats) -> Floats:
        return w * np.exp(-self.log_stretch(w))

    def inverse(self) -> "Centring":
        return Centring(self.scales, -self.powers)

    def carry(self, factor: Floats, z: Floats) -> Floats:
        """A square root of w's covariance, to first order at z, from one of z's. It may be a diagonal."""
        stretch = np.exp(self.log_stretch(z))
        if factor.ndim == 1:
            return stretch * factor
        return stretch[:, None] * (factor + (self.powers * z)[:, None] * factor[self.scales])


def find_effects(coordinates: Coordinates, z: Floats) -> Centring:
    """Which items of z are non-centred effects, and of which scale. The powers are left at 0.

    The ODEs' arguments depend on s and u only through s u just if their derivative in log s is the sum of
    u times their derivatives in u. That is tested at a random point near z.
    """
    centring, size = Centring.none(coordinates.size), coordinates.size
    groups = [
        np.arange(size)[own]
        for own in coordinates.slices
        if own.stop - own.start >= _LEAST_EFFECTS and not coordinates.transformed[own].any()
    ]
    if not groups:
        return centring
    z = z + np.random.default_rng(0).normal(0, 0.1, size)
    passed, entries = coordinates.passing(z)
    jacobian = csc_array((entries.values, (entries.rows, entries.columns)), shape=(passed.size, size))
    moves, blocks = abs(jacobian).sum(axis=0) > 0, [jacobian[:, group] for group in groups]
    for scale in np.flatnonzero(coordinates.transformed & moves):
        column = jacobian[:, [scale]].toarray().ravel()
        for group, block in zip(groups, blocks, strict=True):
            inside = moves[group] & ((column == 0) @ abs(block) == 0)
            if inside.sum() >= _LEAST_EFFECTS and np.allclose(block @ (z[group] * inside), column, _SAME, 0):
                centring.scales[group[inside]] = scale
    return centring
