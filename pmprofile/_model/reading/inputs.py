"""One subject's table of an Input, as a function of the time."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from pmprofile._model.declared.forcing import Interpolation
from pmprofile._model.reading.schedule import moment
from pmprofile._types import Flags, Floats

#: A value that is carried backwards lasts this many moments past its time, so all samples there see it.
_LINGERS = 3
#: At the time zero a moment is a share of the interval, which a table does not know. None is longer.
_LONGEST_SPAN = 1e12
#: A line whose slope changes by less than this share is straight but for rounding.
_STRAIGHT = 1e-9


@dataclass(frozen=True, eq=False)
class Table:
    """The input holds its first and last values outside `times`. Between two of them it is a *piece*.

    With s the time since a piece began, it is a(s) + s² b(s), where a and b are straight lines and only a
    cubic input has b. If `start` is given, theta has `stride` columns for each row from there on: the value,
    and for a cubic input the other ends of those lines. `lag` is the column of a lag that `times` lack.
    """

    times: Floats
    values: Floats
    interpolation: Interpolation
    start: int | None = None
    lag: int | None = None

    @property
    def degree(self) -> int:
        return 3 if self.cubic else int(not self.step)

    @property
    def step(self) -> bool:
        return self.interpolation in ("step", "next")

    @property
    def cubic(self) -> bool:
        return self.interpolation == "cubic"

    @property
    def stride(self) -> int:
        return 4 if self.cubic else 1

    @property
    def edges(self) -> Floats:
        """When each row's piece begins."""
        if self.interpolation != "next":
            return self.times
        return np.r_[-np.inf, self.times[:-1] + _LINGERS * moment(self.times[:-1], _LONGEST_SPAN)]

    def _at(self, times: Floats, values: Floats) -> Floats:
        """`values` is by row and item."""
        if self.cubic:
            return CubicSpline(self.times, values)(np.clip(times, self.times[0], self.times[-1]))
        before = np.maximum(np.searchsorted(self.edges, times, "right") - 1, 0)
        after = before if self.step else np.minimum(before + 1, self.times.size - 1)
        width = self.times[after] - self.times[before]
        share = np.clip(times - self.times[before], 0, width) / (width + (width == 0))
        return values[before] + share[..., None] * (values[after] - values[before])

    def __call__(self, times: Floats) -> Floats:
        return self._at(times, self.values[:, None])[..., 0]

    def along(self, times: Floats, theta: Floats) -> Floats:
        """An estimated input by time and item, from theta by column and item. Its lag is taken as known."""
        times = times if self.lag is None else times - theta[self.lag, 0]
        values = theta[self.start :: self.stride][: self.times.size]
        known = np.isfinite(values).all(axis=0)
        return np.where(known, self._at(times, np.where(known, values, 0)), np.nan)

    def lines(self, knots: Floats, values: Floats) -> Floats:
        """For a cubic input's pieces between `knots`: a and then b at both ends, by knot, end and item."""
        spline, width = CubicSpline(self.times, values), np.diff(knots, append=knots[-1])[:, None]
        level, slope, bend, change = (spline(knots, order) for order in range(4))
        bend = bend / 2 * (width > 0)
        return np.stack([level, level + slope * width, bend, bend + change * width / 6], axis=1)

    @property
    def turning(self) -> Flags:
        """The rows whose piece does not just go on from the last."""
        if self.start is not None or self.cubic:
            return np.ones(self.times.size, bool)
        if self.step:
            return np.r_[False, np.diff(self.values) != 0]
        slopes = np.r_[0, np.diff(self.values) / np.diff(self.times), 0]
        return np.abs(np.diff(slopes)) > _STRAIGHT * np.abs(slopes[1:])

    @property
    def corners(self) -> Floats:
        """The times at which the input jumps or bends."""
        return self.times[:-1][self.turning[1:]] if self.interpolation == "next" else self.times[self.turning]

    def inside(self, times: Floats) -> Floats:
        """Those of `times` at which the input is sloping, and that are no row's own."""
        before = self.times[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]
        later = times > before + moment(before, self.times[-1] - self.times[0])
        return times[later & (times < self.times[-1]) & (not self.step)]
