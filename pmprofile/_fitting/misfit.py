"""Whether the data reject a fit: residuals far beyond the noise, or with a strong pattern in time.

A datum's *surprise* is how far its log-likelihood is below that of the most likely value. For normal noise
it is half the squared residual in standard deviations, and it has a meaning for any distribution.
"""

from dataclasses import dataclass

import numpy as np

from pmprofile._likelihood.objective import Point
from pmprofile._likelihood.simulation import simulate
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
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
#: A strong pattern: the correlation of neighbouring residuals, and how many standard errors that is.
_CORRELATED, _CLEARLY = 0.7, 4.0
#: Residuals below this share of the data, or this share of the noise, may be a solver's error on exact data.
_SHARE_OF_DATA, _SHARE_OF_NOISE = 1e-3, 0.5
#: The most likely value is looked for at these multiples of the datum, and at its distribution's arguments.
_MULTIPLES = 1 + np.outer(3.0 ** -np.arange(5), [1, -0.9]).ravel()


@dataclass(frozen=True, eq=False)
class _Rows:
    """One ODE's data at the fit. `misses` is each datum less the most likely value that was found."""

    arguments: Arguments
    states: Floats
    losses: Floats
    surprises: Floats
    misses: Floats

    @classmethod
    def of(cls, own: Arguments, states: Floats) -> "_Rows":
        problem, y = own.problem, own.rows[:, own.problem.rows.y_column]
        levels, counts = np.zeros((y.size, problem.machine.width)), np.zeros(y.size, bool)
        losses = problem.machine.sums(states, own.theta, own.rows, arguments=levels)
        for series in problem.rows.variables:
            counts[series.rows] = not (y[series.rows] % 1).any()
        lowest, best = losses, y
        for values in (*levels.T, *np.exp(levels.T), levels[:, :2].prod(axis=1), *np.outer(_MULTIPLES, y)):
            values = np.where(counts, np.round(values), values)
            found = _losses(own, states, values)
            better = np.isfinite(found) & (found < lowest)
            lowest, best = np.where(better, found, lowest), np.where(better, values, best)
        return cls(own, states, losses, losses - lowest, y - best)


def _losses(own: Arguments, states: Floats, y: Floats) -> Floats:
    rows = own.rows.copy()
    rows[:, own.problem.rows.y_column] = y
    return own.problem.machine.sums(states, own.theta, rows)


def _is_far(excess: Floats) -> bool:
    return bool(excess.sum() > _RARE and (excess.mean() > _FAR_FOR_EACH or excess.max() > _FAR_FOR_ONE))


def _excesses(coordinates: Coordinates, z: Floats, every: list[_Rows]) -> list[tuple[Floats, Floats]]:
    """For each ODE: by how much each datum's loss exceeds that of simulated data, and their variance."""
    sets = int(np.clip(_SIMULATED // sum(own.losses.size for own in every), *_SETS))
    try:
        drawn = simulate(
            coordinates, coordinates.report.point(z, solved=False), [own.states for own in every], sets, 0
        )
    except (NotImplementedError, ValueError):  # it has no `random`, or NumPy refuses its arguments
        mean, variance = _HEAVY_TAILS
        return [(own.surprises - mean, np.full(own.losses.size, variance)) for own in every]
    result = []
    for position, own in enumerate(every):
        losses = np.ma.masked_invalid([_losses(own.arguments, own.states, y[position]) for y in drawn])
        result.append(((own.losses - losses.mean(axis=0)).filled(0), losses.var(axis=0).filled(0)))
    return result


def _beyond_noise(problem: Problem, series: Series, excess: Floats, variance: Floats) -> list[str]:
    excess, variance = excess[series.positions], variance[series.positions]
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


def _residuals(own: _Rows, series: Series, index: int) -> tuple[Floats, Floats]:
    """One series' residuals, in units of its noise and of its data. A `Loss` has only its slope to go by."""
    if not series.is_loss:
        return np.sign(own.misses) * np.sqrt(2 * own.surprises), own.misses
    problem, (n, width) = own.arguments.problem, (own.losses.size, own.arguments.problem.machine.width)
    pulls, information = np.zeros((n, width)), np.zeros((n, width, width))
    problem.machine.sums(
        own.states, own.arguments.theta, own.arguments.rows, pulls=pulls, information=information
    )
    first = problem.code.measures.readers[index].location[:1].sum()
    curvature = np.where(information[:, first, first] > 0, information[:, first, first], np.inf)
    return pulls[:, first] / np.sqrt(curvature), pulls[:, first] / curvature


def _patterns(own: _Rows) -> list[str]:
    problem, found = own.arguments.problem, dict[str, float]()
    for index, series in enumerate(problem.rows.series):
        rows = series.rows[np.argsort(problem.rows.row_stops[series.rows], kind="stable")]
        scaled, plain = (values[rows] for values in _residuals(own, series, index))
        if np.linalg.norm(plain) < _SHARE_OF_DATA * np.linalg.norm(
            own.arguments.rows[rows, problem.rows.y_column]
        ):
            continue
        if not series.is_loss and np.mean(scaled**2) < _SHARE_OF_NOISE**2:
            continue
        scaled, neighbours = scaled - scaled.mean(), np.diff(problem.rows.owners[rows]) == 0
        earlier, later = scaled[:-1][neighbours], scaled[1:][neighbours]
        correlation = earlier @ later / np.sqrt((earlier @ earlier) * (later @ later))
        if correlation > _CORRELATED and earlier @ later > _CLEARLY * np.linalg.norm(earlier * later):
            found[series.name] = max(correlation, found.get(series.name, 0.0))
    if not found:
        return []
    return [
        f"The residuals of series {', '.join(map(repr, found))} have a strong pattern in time: neighbours "
        f"correlate by {max(found.values()):.2f}. Plot the trajectory. Either this is a local optimum (give "
        "other `initvals`), the ODE misfits, or the noise is correlated (use cov='newey-west')."
    ]


def misfit_notes(coordinates: Coordinates, point: Point, *, patterns: bool) -> list[str]:
    """Look for `patterns` only where there is no smooth of the data, which is the better yardstick."""
    if not point.finite:
        return []
    with np.errstate(all="ignore"):
        every = [
            _Rows.of(own, states.values) for own, states in zip(point.arguments, point.states, strict=True)
        ]
        # A surprise is at least the excess over what is expected, so most fits need no simulation.
        suspects = [
            (position, series)
            for position, own in enumerate(every)
            for series in own.arguments.problem.rows.variables
            if not series.is_loss and _is_far(own.surprises[series.rows])
        ]
        excesses = _excesses(coordinates, point.z, every) if suspects else []
        notes = [
            note
            for position, series in suspects
            for note in _beyond_noise(coordinates.problems[position], series, *excesses[position])
        ]
        return notes or [note for own in every if patterns for note in _patterns(own)]
