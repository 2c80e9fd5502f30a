"""A path and its derivatives as piecewise polynomials, which stand in for the ODE in a saved fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from pmprofile._types import Flags, Floats

#: The nodes lie inside each piece, so that none is at a jump.
_NODES = chebpts1(12)
_TO_COEFS = np.linalg.inv(chebvander(_NODES, _NODES.size - 1))
#: How large a piece's last coefficients may be, as a share of its values: well above the march's error.
_FOR_STATES, _FOR_SLOPES = 1e-6, 1e-4
#: Below this share of a state's peak, errors count as absolute.
_FLOOR = 1e-6
#: A piece that has been halved this often holds a corner or a pole, and is too short to matter.
_MOST_HALVINGS = 30


@dataclass(frozen=True, eq=False)
class Interpolant:
    """One subject's path. Values are by item and state: the path first, and then its derivatives."""

    breaks: Floats
    #: At a jump the value may be the limit from neither side, as when a steady dose replaces the history.
    at_breaks: Floats
    coefs: Floats  # by piece and Chebyshev polynomial
    resolved: Flags  # by piece

    @classmethod
    def of(cls, path: Callable[[Floats], Floats], breaks: Floats, most: int) -> "Interpolant":
        """Halve the pieces between `breaks` until they follow `path`, or would hold over `most` numbers.

        `path` takes sorted times, and is NaN where there is no solution.
        """
        at_ends = path(breaks)
        low, high, peak = breaks[:-1], breaks[1:], _largest(at_ends, 0)
        room = most // (_NODES.size * peak.size)
        starts, pieces, flags = [low[:0]], [np.empty((0, _NODES.size, *peak.shape))], [np.empty(0, bool)]
        for remaining in range(_MOST_HALVINGS, -1, -1):
            if not low.size:
                break
            middle = (low + high) / 2
            times = middle[:, None] + (high - low)[:, None] / 2 * _NODES
            values = path(np.sort(times.ravel())).reshape(*times.shape, *peak.shape)
            coefs = np.einsum("kn,pn...->pk...", _TO_COEFS, values)
            peak = np.maximum(peak, _largest(values, (0, 1)))
            allowed = np.broadcast_to(_FOR_SLOPES * (peak + _FLOOR * peak[0]), coefs[:, 0].shape).copy()
            allowed[:, 0] = _FOR_STATES * (_largest(values[:, :, 0], 1) + _FLOOR * peak[0])
            missing = np.isnan(values[:, :, 0]).any(axis=2)
            rough = (_largest(coefs[:, -2:], 1) > allowed).any(axis=(1, 2))
            rough |= missing.any(axis=1) & ~missing.all(axis=1)
            rough &= (remaining > 0) & (low < middle) & (middle < high)
            room -= int((~rough).sum())
            halve = rough & (2 * rough.sum() <= room)
            starts.append(low[~halve])
            pieces.append(coefs[~halve])
            flags.append(~rough[~halve])
            low, high = np.sort(np.r_[low[halve], middle[halve]]), np.sort(np.r_[middle[halve], high[halve]])
        order = np.argsort(np.concatenate(starts))
        breaks = np.r_[np.concatenate(starts)[order], breaks[-1]]
        return cls(breaks, path(breaks), np.concatenate(pieces)[order], np.concatenate(flags)[order])

    @classmethod
    def cubic(cls, path: Callable[[Floats], Floats], breaks: Floats) -> "Interpolant":
        """For a path that is known to be about cubic between the breaks. It is called once."""
        nodes = chebpts1(4)
        inside = (breaks[:-1] + breaks[1:])[:, None] / 2 + np.diff(breaks)[:, None] / 2 * nodes
        values = path(np.r_[np.c_[breaks[:-1], inside].ravel(), breaks[-1]])
        pieces = values[:-1].reshape(len(inside), 1 + nodes.size, *values.shape[1:])[:, 1:]
        coefs = np.einsum("kn,pn...->pk...", np.linalg.inv(chebvander(nodes, nodes.size - 1)), pieces)
        return cls(breaks, values[:: 1 + nodes.size], coefs, np.ones(len(inside), bool))

    def _pieces(self, times: Floats) -> tuple[Flags, np.ndarray]:
        """Which times lie strictly inside a piece, and in which."""
        inside = (times > self.breaks[0]) & (times < self.breaks[-1]) & ~np.isin(times, self.breaks)
        return inside, np.searchsorted(self.breaks, times[inside]) - 1

    def covers(self, times: Floats) -> bool:
        """Whether it knows the path at all of these times that are not before its start."""
        return bool((times <= self.breaks[-1]).all() and self.resolved[self._pieces(times)[1]].all())

    def __call__(self, times: Floats) -> Floats:
        """NaN outside the breaks."""
        result = np.full((times.size, *self.at_breaks.shape[1:]), np.nan)
        (inside, piece), on_break = self._pieces(times), np.isin(times, self.breaks)
        position = 2 * (times[inside] - self.breaks[piece]) / np.diff(self.breaks)[piece] - 1
        basis = chebvander(position, self.coefs.shape[1] - 1)
        result[inside] = np.einsum("tk,tk...->t...", basis, self.coefs[piece])
        result[on_break] = self.at_breaks[np.searchsorted(self.breaks, times[on_break])]
        return result


def _largest(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    return np.abs(values).max(axis=axis, where=np.isfinite(values), initial=0.0)
