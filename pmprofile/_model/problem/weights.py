"""The default weights of the penalty, which make lambda independent of all units.

    w_k(t) = kappa tau(t) / (S s_k(t)^2)

s_k is the range of state k, or ten times its local size where that is smaller, so that a state
which spans orders of magnitude is held to its ODE at each. tau is the length of the interval, or
its local equivalent if the times are uneven. S counts subjects. kappa is the mean curvature of g
in units of s, so that at lambda = 1 the data and the penalty pull about equally hard. The equations
of fast states are then relieved (see `stiffness_relief`).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmprofile._types import Floats


def interpolate(times: Floats, known: Floats, values: Floats) -> Floats:
    """Interpolate each column of `values` linearly."""
    return np.stack([np.interp(times, known, column) for column in values.T], axis=-1)


@dataclass(frozen=True, eq=False)
class Weights:
    """For each subject, log w by time and state."""

    times: Sequence[Floats]
    logs: Sequence[Floats]

    @classmethod
    def constant(cls, values: Floats, count: int) -> "Weights":
        return cls([np.zeros(1)] * count, [np.log(values)[None]] * count)

    def at(self, subject: int, times: Floats) -> Floats:
        return np.exp(interpolate(times, self.times[subject], self.logs[subject]))

    def relative_size(self, subject: int, times: Floats) -> Floats:
        """The size of each state that the weights imply, relative to its largest."""
        return np.sqrt(np.exp(self.logs[subject].min(axis=0)) / self.at(subject, times))

    def typical(self) -> float:
        return float(np.exp(np.mean([logs.mean() for logs in self.logs])))


@dataclass(frozen=True, eq=False)
class Pace:
    """A warp of time on which one subject's observations are roughly even."""

    times: Floats
    n_distinct: int

    @classmethod
    def of(cls, start: float, end: float, times: Floats) -> "Pace":
        distinct = np.unique(np.r_[start, times, end])
        distinct = distinct[np.isfinite(distinct)]  # data at the steady state set no pace
        blocks = int(np.clip(distinct.size // 3, 1, 12))
        edges = np.quantile(distinct, np.linspace(0, 1, blocks + 1))
        even = np.ptp(np.log(np.diff(edges))) < np.log(3)
        return cls(edges[[0, -1]] if even else edges, distinct.size)

    def breaks(self, intervals: int) -> Floats:
        return np.interp(np.linspace(0, 1, intervals + 1), np.linspace(0, 1, self.times.size), self.times)

    def tau(self, times: Floats) -> Floats:
        widths = np.diff(self.times)
        return np.exp(np.interp(times, self.times[:-1] + widths / 2, np.log(widths * widths.size)))


def ranges(values: Floats) -> Floats:
    """A positive scale for each state, from its values along the first axis."""
    peak, spread = np.abs(values).max(axis=0), np.ptp(values, axis=0)
    scale = np.where(spread > 1e-6 * peak, np.clip(spread, 1e-3 * peak, peak), peak)
    known = scale > 1e-30 * scale.max()
    return np.where(known, scale, np.exp(np.log(scale[known]).mean()) if known.any() else 1.0)


def nearby_largest(times: Floats, values: Floats, tau: Floats) -> Floats:
    """The largest values within tau / 50, so that the weights stay fit when features move a little."""
    low, high = np.searchsorted(times, times - tau / 50), np.searchsorted(times, times + tau / 50, "right")
    inside = np.maximum.reduceat(np.vstack([values, values[-1:]]), np.c_[low, high].ravel())[::2]
    return np.maximum.reduce(
        [inside, *(interpolate(times + side * tau / 50, times, values) for side in (-1, 1))]
    )


def local_sizes(
    times: Floats, values: Floats, tau: Floats, scale: Floats, depth: float, finest: Floats
) -> Floats:
    """s by time and state, and no less than `depth` times the state's scale.

    A state that has died away for good is followed only as far as `finest`, the smallest size at
    which the data still see it.
    """
    size = nearby_largest(times, np.abs(values), tau)
    gone = np.maximum.accumulate(size[::-1])[::-1] < 1e-2 * size.max(axis=0) + depth * scale
    floor = np.maximum(depth * scale, np.where(gone, np.minimum(0.1 * scale, finest), 0))
    return np.clip(10 * size, floor, scale)


def stiffness_relief(times: Floats, jacobians: Floats, sizes: Floats, tau: Floats) -> Floats:
    """By time and state, a factor of at most 1 on the weight.

    A residual in a fast equation moves the states far less than its size suggests. Weighting it in
    full would swamp the slow equations, so it is weighted by the move that it causes over tau / 50.
    """
    scaled = np.nan_to_num(jacobians * sizes[:, None, :] / sizes[:, :, None] * (tau / 50)[:, None, None])
    if np.abs(np.einsum("tii->ti", scaled)).max() < 4:
        return np.ones_like(sizes)
    try:
        response = np.linalg.inv(np.eye(sizes.shape[1]) - scaled)
    except np.linalg.LinAlgError:
        return np.ones_like(sizes)
    relief = np.clip(np.nan_to_num(25 * (response**2).sum(axis=1), nan=1.0), 1e-30, 1)
    return nearby_largest(times, relief, tau / 2)


def mean_curvature(curvatures: Floats, sizes: Floats) -> float:
    """kappa, from each row's curvature of g and size of each state. A few extremes do not count."""
    terms = (curvatures * sizes**2).sum(axis=1)
    terms = terms[np.isfinite(terms)]
    if not (terms > 0).any():
        return 1.0
    return float(np.minimum(terms, 10 * np.quantile(terms[terms > 0], 0.9)).mean())
