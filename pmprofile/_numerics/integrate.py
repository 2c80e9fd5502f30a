"""The ODE's own solution, by SciPy's LSODA, for what a spline on the data's interval cannot give:
forecasts, prior draws and forward prediction errors."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from pmprofile._numerics.lanes import LANES
from pmprofile._numerics.native import Floats, Ints, run
from pmprofile._numerics.structure import PARAMETERS, RHS, Pointwise
from pmprofile._warnings import ignoring


@dataclass(frozen=True, eq=False)
class Timeline:
    """What happens to one subject at known times.

    `columns(times)` gives the time and inputs, which are linear between `special` times. A row
    (state, keeps, column) of `jumps` sets the state to `keeps * state + theta[column]`.
    """

    special: Floats
    roughness: Ints
    columns: Callable[[Floats], Floats]
    jump_times: Floats
    jumps: Ints


class _Field:
    """f and the variational equations on one stretch, through buffers that are set up once."""

    def __init__(self, pointwise: Pointwise, theta: Floats) -> None:
        self.structure = s = pointwise.structure
        self.function = pointwise.function
        self.x, self.columns = np.zeros((s.n_states, LANES)), np.zeros((s.n_columns, LANES))
        self.out = np.zeros((s.n_states + len(s.jacobian) + len(s.forcing) + len(s.mixed), LANES))
        self.theta = np.ascontiguousarray(theta)
        self.pointers = [a.ctypes.data for a in (self.x, self.columns, self.theta, self.x, self.out)]
        self.jacobian = np.zeros((s.n_states, s.n_states))

    def restrict(self, timeline: Timeline, start: float, stop: float) -> None:
        self.low, self.high = start + 1e-9 * (stop - start), stop - 1e-9 * (stop - start)
        self.middle = (start + stop) / 2
        known = timeline.columns(np.array([0.75 * start + 0.25 * stop, 0.25 * start + 0.75 * stop]))
        self.level, self.slope = known.mean(axis=0), (known[1] - known[0]) * 2 / (stop - start)

    def __call__(self, y: Floats, t: float) -> Floats:
        s, d = self.structure, self.structure.n_states
        t = min(max(t, self.low), self.high)
        if s.n_columns > 1:
            self.columns[:, 0] = self.level + self.slope * (t - self.middle)
        self.columns[0, 0] = t
        self.x[:, 0] = y[:d]
        run(self.function, RHS, 1, *self.pointers)
        f = self.out[:d, 0].copy()
        if y.size == d:
            return f
        self.jacobian[s.jacobian[:, 0], s.jacobian[:, 1]] = self.out[d : d + len(s.jacobian), 0]
        change = y[d:].reshape(-1, d) @ self.jacobian.T
        run(self.function, PARAMETERS, 1, *self.pointers)
        change[s.forcing[:, 1], s.forcing[:, 0]] += self.out[: len(s.forcing), 0]
        return np.r_[f, change.ravel()]


def integrate(
    pointwise: Pointwise, timeline: Timeline, theta: Floats, start: float, state: Floats,
    times: Floats, *, slopes: bool = False,
) -> Floats:  # fmt: skip
    """The solution from `state`, the value just before `start`, at `times`; NaN after a failure.

    The result is by time, then item, then state. Item 0 is the solution. With `slopes`, its
    derivatives in each slot of theta and then in each starting value follow.
    """
    structure = pointwise.structure
    d, active = structure.n_states, structure.active
    y = np.vstack([state, np.zeros((active.size, d)), np.eye(d)]) if slopes else np.array([state])
    result = np.full((times.size, *y.shape), np.nan)
    result[times == start] = y
    end = times.max(initial=start)
    special = timeline.special[(timeline.special > start) & (timeline.special < end)]
    field = _Field(pointwise, theta)
    for left, right in pairwise(np.unique(np.r_[start, special, end])):
        for k, keeps, column in timeline.jumps[timeline.jump_times == left]:
            y[:, k] *= keeps
            y[0, k] += theta[column]
            if slopes:
                y[1 : 1 + active.size, k] += active == column
        if not np.isfinite(y).all():
            break
        size = np.abs(y[0])
        size = np.where(size > 0, size, 1e-6 * (size.max() or 1e-6))
        sources = np.r_[1e4, np.where(theta[active] == 0, 1, np.abs(theta[active])), size][: len(y)]
        own = (times > left) & (times <= right)
        stops, index = np.unique(np.r_[left, times[own], right], return_inverse=True)
        field.restrict(timeline, left, right)
        with ignoring(ODEintWarning), np.errstate(all="ignore"):
            path, report = odeint(
                field, y.ravel(), stops, rtol=1e-9, atol=(1e-9 * size / sources[:, None]).ravel(),
                tcrit=[right], mxstep=50_000, full_output=True,
            )  # fmt: skip
        if "successful" not in report["message"]:
            reached = np.logical_and.accumulate(report["tcur"] >= stops[1:])
            path[1:][~reached] = path[-1] = np.nan
        path[np.logical_or.accumulate(~(np.abs(path[:, :d]) < 1e100).all(axis=1))] = np.nan
        path = path.reshape(stops.size, *y.shape)
        result[own], y = path[index[1:-1]], path[-1].copy()
    return result
