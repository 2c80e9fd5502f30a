"""Whether the data are far beyond the noise that a fit allows them.

A datum's *surprise* is how far its log-likelihood is below that of the most likely value. For normal noise
it is half the squared residual in standard deviations, and it has a meaning for any distribution.
"""

from dataclasses import dataclass

import numpy as np

from pmprofile._likelihood.simulation import inputs_at, observed_series
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.laws import Law
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.rows import Series
from pmprofile._types import Floats

#: Data are far beyond the noise if their log-likelihood is lower than expected by this much for each datum,
#: or by that much for one. For normal noise those are residuals of 2 standard deviations, and one of 20.
_FAR_FOR_EACH, _FAR_FOR_ONE = 1.5, 200.0
#: And chance must give that less often than exp(-this), by a bound that is cautious by a factor of about 100.
_RARE = 10.0
#: How many data to simulate, in at least and at most how many sets.
_SIMULATED, _SETS = 20_000, (10, 200)
#: The mean and variance of a Cauchy datum's surprise, for a distribution that cannot be drawn from.
_HEAVY_TAILS = np.log(4), np.pi**2 / 3
#: The most likely value is looked for at these multiples of the datum, and at its distribution's arguments.
_MULTIPLES = 1 + np.outer(3.0 ** -np.arange(5), [1, -0.9]).ravel()


@dataclass(frozen=True, eq=False)
class _Rows:
    """One ODE's data at the fit."""

    arguments: Arguments
    states: Floats
    losses: Floats
    surprises: Floats

    @classmethod
    def of(cls, own: Arguments, states: Floats) -> "_Rows":
        problem, y = own.problem, own.rows[:, own.problem.rows.y_column]
        levels, counts = np.zeros((y.size, problem.machine.width)), np.zeros(y.size, bool)
        losses = problem.machine.sums(states, own.theta, own.rows, arguments=levels)
        for series in problem.rows.variables:
            counts[series.rows] = not (y[series.rows] % 1).any()
        lowest = losses
        for values in (*levels.T, *np.exp(levels.T), levels[:, :2].prod(axis=1), *np.outer(_MULTIPLES, y)):
            values = np.where(counts, np.round(values), values)
            found = _losses(own, states, values)
            lowest = np.where(np.isfinite(found) & (found < lowest), found, lowest)
        return cls(own, states, losses, losses - lowest)


def _losses(own: Arguments, states: Floats, y: Floats) -> Floats:
    rows = own.rows.copy()
    rows[:, own.problem.rows.y_column] = y
    return own.problem.machine.sums(states, own.theta, rows)


def _is_far(excess: Floats) -> bool:
    return bool(excess.sum() > _RARE and (excess.mean() > _FAR_FOR_EACH or excess.max() > _FAR_FOR_ONE))


def _excess(rows: _Rows, series: Series, law: Law) -> tuple[Floats, Floats]:
    """By how much each datum's loss exceeds that of simulated data, and their variance."""
    own, where, problem = rows.arguments, series.positions, rows.arguments.problem
    if not law.can_draw:
        return rows.surprises[where] - _HEAVY_TAILS[0], np.full(where.size, _HEAVY_TAILS[1])
    inputs = inputs_at(problem, series, law, rows.states[problem.rows.row_stops[where]], own.rows, own.theta)
    sets = np.tile(own.rows[:, problem.rows.y_column], (int(np.clip(_SIMULATED // len(own.rows), *_SETS)), 1))
    sets[:, where] = law.draw(np.broadcast_to(inputs, (len(sets), *inputs.shape)), np.random.default_rng(0))
    losses = np.ma.masked_invalid([_losses(own, rows.states, y)[where] for y in sets])
    return (rows.losses[where] - losses.mean(axis=0)).filled(0), losses.var(axis=0).filled(0)


def _note(problem: Problem, series: Series, excess: Floats, variance: Floats) -> list[str]:
    # Bernstein's bound for a sum of terms with exponential tails, which a log-likelihood has.
    chance = np.sqrt(2 * _RARE * variance.sum()) + _RARE * max(1.0, np.sqrt(np.median(variance)))
    if excess.sum() < chance or not _is_far(excess):
        return []
    worst = int(np.argmax(excess))
    time = problem.rows.times[series.positions[worst]]
    return [
        f"The data of series {series.name!r} are far beyond its noise: they are as unlikely as normal "
        f"residuals of {np.sqrt(1 + 2 * excess.mean()):.3g} standard deviations, and the worst, at time "
        f"{time:g}, as one of {np.sqrt(1 + 2 * excess[worst]):.3g}. So the "
        "intervals are too narrow. Check the data and the noise's scale, estimate that scale, or use a wider "
        "distribution. Otherwise this is a local optimum (give other `initvals`) or the ODE misfits."
    ]


def beyond_noise(own: Arguments, states: Floats) -> list[str]:
    """A note for each series whose data are far beyond its noise."""
    problem, rows = own.problem, _Rows.of(own, states)
    # A surprise is at least the excess over what is expected, so most fits need no simulation.
    return [
        note
        for series, law in observed_series(problem)
        if _is_far(rows.surprises[series.rows])
        for note in _note(problem, series, *_excess(rows, series, law))
    ]
