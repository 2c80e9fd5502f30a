"""One subject's spline space: breakpoints, smoothness, basis values and refinement."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import BSpline

from pmprofile._types import Floats, Ints

#: What the solution may do at a breakpoint: the order of its first discontinuous derivative.
JUMP, KINK, BEND, SMOOTH = 0, 1, 2, 99
#: This share of an interval is only rounding.
_SLIVER = 1e-6


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@dataclass(frozen=True, eq=False)
class Mesh:
    """B-splines of one order on `breaks`, continuous from the left.

    `roughness` says what the solution does at each break. A jump at the first break adds a
    leading coefficient, which is the value just before it.
    """

    breaks: Floats
    roughness: Ints
    order: int

    @classmethod
    def build(cls, breaks: Floats, special: Floats, roughness: Ints, order: int) -> "Mesh":
        """A mesh on `breaks` and those `special` times that lie in their range."""
        inside = (special >= breaks[0]) & (special < breaks[-1])
        special, roughness = special[inside], roughness[inside]
        if special.size:
            # A break that misses a special time by rounding would leave a sliver of an interval.
            index = np.clip(np.searchsorted(breaks, special), 1, breaks.size - 1)
            fraction = (special - breaks[index - 1]) / (breaks[index] - breaks[index - 1])
            close = np.r_[index[fraction > 1 - _SLIVER], index[fraction < _SLIVER] - 1]
            breaks = np.delete(breaks, close[(close > 0) & (close < breaks.size - 1)])
        merged = np.union1d(breaks, special)
        kinds = np.full(merged.size, SMOOTH)
        np.minimum.at(kinds, np.searchsorted(merged, special), roughness)
        return cls(merged, kinds, order)

    def __len__(self) -> int:
        return self.breaks.size - 1

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.breaks)

    @cached_property
    def lead(self) -> int:
        return int(self.roughness[0] == JUMP)

    @cached_property
    def _repeats(self) -> Ints:
        repeats = np.maximum(self.order - self.roughness, 1)
        repeats[[0, -1]] = self.order
        return repeats

    @cached_property
    def first(self) -> Ints:
        """The first of the `order` coefficients that act on each interval."""
        return np.cumsum(self._repeats[:-1]) - self.order + self.lead

    @property
    def size(self) -> int:
        """The number of coefficients for each state."""
        return int(self.first[-1]) + self.order

    @cached_property
    def _knots(self) -> Floats:
        return np.repeat(self.breaks - self.breaks[0], self._repeats)

    @cached_property
    def sites(self) -> Floats:
        """The Greville time of each coefficient, where it is close to the spline's value."""
        windows = np.lib.stride_tricks.sliding_window_view(self._knots[1:-1], self.order - 1)
        sites = np.where(windows[:, 0] == windows[:, -1], windows[:, 0], windows.mean(axis=1))
        return np.minimum(np.r_[np.zeros(self.lead), sites] + self.breaks[0], self.breaks[-1])

    @cached_property
    def nodes(self) -> Floats:
        """Quadrature times, by interval and node."""
        return self.breaks[:-1, None] + self.widths[:, None] * gauss(self.order)[0]

    @cached_property
    def _comb(self) -> BSpline:
        """Every `order`-th basis function summed: those of one column never overlap."""
        comb = np.eye(self.order)[np.arange(self.size - self.lead) % self.order]
        return BSpline.construct_fast(self._knots, comb, self.order - 1)

    def _local(self, interval: Ints, offsets: Floats, derivative: int) -> Floats:
        columns = (self.first[interval, None] - self.lead + np.arange(self.order)) % self.order
        # SciPy searches onwards from the last interval, so it is quadratic on unsorted times.
        ranks = np.argsort(offsets, kind="stable")
        values = np.empty((offsets.size, self.order))
        values[ranks] = self._comb(offsets[ranks], derivative)
        return np.take_along_axis(values, columns, axis=1)

    @cached_property
    def node_basis(self) -> tuple[Floats, Floats]:
        """Basis values and slopes, by interval, node and local coefficient."""
        starts = self.breaks[:-1] - self.breaks[0]
        offsets = (starts[:, None] + self.widths[:, None] * gauss(self.order)[0]).ravel()
        interval = np.repeat(np.arange(len(self)), self.order)
        shape = (len(self), self.order, self.order)
        value, slope = (self._local(interval, offsets, n).reshape(shape) for n in (0, 1))
        return value, slope

    def basis(self, times: Floats, derivative: int = 0) -> tuple[Ints, Floats]:
        """For each time, its first coefficient and the `order` basis values from there on."""
        interval = np.clip(np.searchsorted(self.breaks, times) - 1, 0, len(self) - 1)
        offsets = times - self.breaks[0]
        at_break = (times == self.breaks[interval + 1]) & (self.roughness[interval + 1] < BEND)
        values = self._local(interval, np.where(at_break, np.nextafter(offsets, 0), offsets), derivative)
        first = self.first[interval]
        if derivative == 0:
            first = np.where(times == self.breaks[0], 0, first)
        return first, values

    def evaluate(self, coefs: Floats, times: Floats, derivative: int = 0) -> Floats:
        """The spline at `times`. The first axis of `coefs` runs over the basis."""
        first, values = self.basis(times, derivative)
        return np.einsum("ta,ta...->t...", values, coefs[first[:, None] + np.arange(self.order)])

    def at_nodes(self, coefs: Floats) -> tuple[Floats, Floats]:
        """The spline and its slope, by interval, node and state."""
        local = coefs[self.first[:, None] + np.arange(self.order)]
        return self.node_basis[0] @ local, self.node_basis[1] @ local

    def approximate(self, source: "Mesh", coefs: Floats) -> Floats:
        """Coefficients for a spline from another mesh, by local interpolation."""
        values = source.evaluate(coefs, self.nodes.ravel()).reshape(len(self), self.order, -1)
        local = np.linalg.solve(self.node_basis[0], values)
        # Each coefficient comes from the interval on which its basis function is largest.
        index = (self.first[:, None] + np.arange(self.order)).ravel()
        ranks = np.argsort((self.node_basis[0].sum(axis=1) * self.widths[:, None]).ravel())
        result = np.empty((self.size, values.shape[-1]))
        result[index[ranks]] = local.reshape(index.size, -1)[ranks]
        result[0] = coefs[0]
        return result

    def halved(self) -> "Mesh":
        position = np.arange(1, len(self) + 1)
        return replace(
            self,
            breaks=np.insert(self.breaks, position, self.breaks[:-1] + self.widths / 2),
            roughness=np.insert(self.roughness, position, SMOOTH),
        )

    def redistributed(self, pieces: Floats) -> "Mesh":
        """A mesh with about `pieces[i]` intervals where this one has interval i."""
        count = np.r_[0, np.cumsum(pieces)]
        kept = np.union1d(np.flatnonzero(self.roughness != SMOOTH), [0, len(self)])
        spans = np.diff(count[kept])
        whole = np.maximum(np.ceil(spans - _SLIVER), 1).astype(np.int64)
        position = np.r_[0, np.cumsum(whole)]
        targets = np.interp(np.arange(position[-1] + 1), position, count[kept])
        breaks = np.interp(targets, count, self.breaks)
        breaks[position] = self.breaks[kept]
        roughness = np.full(breaks.size, SMOOTH)
        roughness[position] = self.roughness[kept]
        return replace(self, breaks=breaks, roughness=roughness)
