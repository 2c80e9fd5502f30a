"""The data at t0, which can make the likelihood of a noisy ODE unbounded, and what bounds it again.

No noise has acted by t0, so an initial value can meet its datum exactly. That datum's density then grows
without limit as the measurement noise vanishes, while the noise in the dynamics explains all later data.
The *discount* is log(1 + range * peak), for the series' range and the peak of the datum's density. Taking it
off is about the same as integrating the initial value out, with a prior that is flat over that range.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.special import expit

from pmprofile._types import Flags, Floats

if TYPE_CHECKING:
    from pmprofile._model.problem.problem import Problem

#: A datum is at t0 if it is within this share of the data's span, as one just after a dose there is.
_MOMENT = 1e-9


def at_risk(problem: "Problem") -> Flags:
    """The rows at t0, if some measurement noise is estimated. An initial value of None is safe already."""
    rows, roles = problem.rows, problem.roles
    chosen = rows.times <= problem.schedule.starts[rows.owners] + _MOMENT * problem.schedule.span
    for index, series in enumerate(rows.series):
        chosen[series.rows] &= series.has_data and not roles.free[problem.states_of(index)].any()
    return chosen & bool((roles.dispersion & roles.estimated).any() or rows.random_rows)


@dataclass(frozen=True, eq=False)
class FirstData:
    """The peaks are those at constant `states`, with `rows` whose data are the most likely ones there."""

    chosen: Flags
    states: Floats
    theta: Floats
    rows: Floats

    @classmethod
    def of(cls, problem: "Problem", level: Floats, rows: Floats, theta: Floats) -> Self:
        states, machine = np.tile(level, (problem.rows.stop_times.size, 1)), problem.machine
        arguments, rows, y = np.zeros((len(rows), machine.width)), rows.copy(), problem.rows.y_column
        lowest = np.nan_to_num(machine.sums(states, theta, rows, arguments=arguments), nan=np.inf)
        with np.errstate(all="ignore"):  # a density peaks near its location, or its shape over its rate
            for values in (*arguments.T, *np.exp(arguments.T), arguments[:, 0] / arguments[:, -1]):
                trial = np.where(np.arange(rows.shape[1]) == y, values[:, None], rows)
                better = (losses := machine.sums(states, theta, trial)) < lowest
                rows[better], lowest[better] = trial[better], losses[better]
        return cls(at_risk(problem), states, theta, rows)

    def discounts(self, problem: "Problem", theta: Floats, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """By row, and the gradients of their sum in theta and in the rows."""
        machine, ranges, dispersion = problem.machine, np.zeros(len(rows)), problem.roles.dispersion
        for series in problem.rows.series:
            ranges[series.rows] = np.ptp(rows[series.rows, problem.rows.y_column]) if series.rows.size else 0
        given = self.states, np.where(dispersion, theta, self.theta), problem.rows.held_rows(self.rows, rows)
        pulls, on_theta, on_rows = np.zeros((len(rows), machine.width)), 0 * theta, np.zeros(rows.shape)
        with np.errstate(all="ignore"):
            logs = np.log(ranges) - machine.sums(*given, pulls=pulls)
        logs[~self.chosen | np.isnan(logs)] = -np.inf
        seeds = np.nan_to_num(pulls) * expit(logs)[:, None]
        machine.sums(*given, seeds=seeds, on_states=0 * self.states, on_theta=on_theta, on_rows=on_rows)
        return np.logaddexp(0, logs), np.where(dispersion, on_theta, 0), on_rows
