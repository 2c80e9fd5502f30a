"""Eliminating the coefficients that initial values and events fix.

A tie is `c[i] = c[left] + theta[column]`, where an index of -1 leaves its term out. Folding
substitutes it into a derivative, which leaves row i trivial; unfolding restores c[i] in a step.
"""

from pmprofile._native.kernels import FloatPointer, kernel
from pmprofile._numerics.spline.banded import entry
from pmprofile._types import Floats, Ints


@kernel
def impose(ties: Ints, theta: FloatPointer, c: FloatPointer) -> None:
    for n in range(len(ties)):
        i, left, column = ties[n, 0], ties[n, 1], ties[n, 2]
        c[i] = (c[left] if left >= 0 else 0.0) + (theta[column] if column >= 0 else 0.0)


@kernel
def fold_vector(ties: Ints, vector: FloatPointer, by_slot: FloatPointer, keep: bool) -> None:
    """Fold a gradient. With `keep`, add to `by_slot` what reaches theta through the ties."""
    for n in range(len(ties) - 1, -1, -1):
        i, left, slot = ties[n, 0], ties[n, 1], ties[n, 3]
        if left >= 0:
            vector[left] += vector[i]
        if keep and slot >= 0:
            by_slot[slot] += vector[i]
        vector[i] = 0.0


@kernel
def unfold(ties: Ints, vector: FloatPointer, moved: int) -> None:
    """Complete a change of the unknowns that goes with a unit change of slot `moved`, if any."""
    for n in range(len(ties)):
        i, left, slot = ties[n, 0], ties[n, 1], ties[n, 3]
        vector[i] = (vector[left] if left >= 0 else 0.0) + (slot >= 0 and slot == moved)


@kernel
def fold_hessian(ties: Ints, band: Floats, size: int, width: int, tied: Floats) -> None:
    """Fold the Hessian in c. `tied[n, width + m]` keeps its entry (i, i + m) for `fold_cross`."""
    for n in range(len(ties) - 1, -1, -1):
        i, left = ties[n, 0], ties[n, 1]
        if left >= 0:
            band[left, 0] += band[i, 0] + entry(band, i, left)
        for j in range(max(i - width + 1, 0), min(i + width, size)):
            tied[n, width + j - i] = entry(band, i, j)
            if left >= 0 and j != i and abs(j - left) < width:
                band[min(j, left), abs(j - left)] += entry(band, i, j)
            band[min(i, j), abs(i - j)] = 0.0
        band[i, 0] = 1.0


@kernel
def fold_cross(ties: Ints, tied: Floats, size: int, width: int, cross: Floats, joint: Floats) -> None:
    """Fold d2F/dtheta dc, and d2F/dtheta2 unless `joint` is empty."""
    for n in range(len(ties) - 1, -1, -1):
        i, left, slot = ties[n, 0], ties[n, 1], ties[n, 3]
        if slot >= 0:
            if len(joint):
                for other in range(len(cross)):
                    joint[slot, other] += cross[other, i]
                    joint[other, slot] += cross[other, i]
                joint[slot, slot] += tied[n, width]
            for j in range(max(i - width + 1, 0), min(i + width, size)):
                cross[slot, j] += tied[n, width + j - i]
        for other in range(len(cross)):
            if left >= 0:
                cross[other, left] += cross[other, i]
            cross[other, i] = 0.0
