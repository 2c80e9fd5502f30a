"""Partial centring of random effects that the model writes as a scale times a standard variable.

Where the data fix the product s u, the posterior of (log s, u) is a curved ridge, and NUTS needs short
steps. If the data give s u the precision I, then u has the sd 1 / sqrt(1 + I s^2). The sampler therefore
moves w = u sqrt(1 + I s^2), whose spread does not depend on s. That is the centred form where s is large,
and the non-centred one where it is small (Papaspiliopoulos, Roberts and Sköld 2007).
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._types import Floats, Ints

#: With fewer effects than this, a scale makes no ridge worth removing.
_LEAST_EFFECTS = 3
#: Two derivatives are the same if they agree to this share. Some are found by finite differences.
_SAME = 1e-5


@dataclass(frozen=True, eq=False)
class Centring:
    """For each item of z: the item that is the log of its scale, or -1 if it has none, and its I."""

    scales: Ints
    information: Floats

    @classmethod
    def none(cls, size: int) -> "Centring":
        return cls(np.full(size, -1), np.zeros(size))

    def suited_to(self, precisions: Floats, z: Floats) -> "Centring":
        """The centring for these precisions of each item at z, given all the others. A prior gives 1."""
        information, scaled = np.zeros(z.size), self.scales >= 0
        information[scaled] = np.fmax(precisions[scaled] - 1, 0) * np.exp(-2 * z[self.scales[scaled]])
        return Centring(self.scales, information)

    def log_stretch(self, z: Floats) -> Floats:
        """log(w / z). A scale is the same in z and w, so either may be given."""
        with np.errstate(divide="ignore"):
            return np.logaddexp(0, np.log(self.information) + 2 * z[..., self.scales]) / 2

    def to_w(self, z: Floats) -> Floats:
        return z * np.exp(self.log_stretch(z))

    def to_z(self, w: Floats) -> Floats:
        return w * np.exp(-self.log_stretch(w))

    def carry(self, factor: Floats, z: Floats, *, back: bool = False) -> Floats:
        """A square root of w's covariance, to first order at z, from one of z's. It may be a diagonal.

        With `back`, z and w change places.
        """
        logs, sign = self.log_stretch(z), -1 if back else 1
        stretch, slope = np.exp(sign * logs), -sign * np.expm1(-2 * logs)
        if factor.ndim == 1:
            return stretch * factor
        return stretch[:, None] * (factor + (slope * z)[:, None] * factor[self.scales])


def find_effects(coordinates: Coordinates, z: Floats) -> Centring:
    """Which items of z are non-centred effects, and of which scale. Their I is left at 0.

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
