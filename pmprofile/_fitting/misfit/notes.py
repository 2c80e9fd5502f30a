"""The tests of misfit together, and what to tell the user."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pmprofile._fitting.misfit.kicks import likelihood_ratios
from pmprofile._fitting.misfit.residuals import residuals_of
from pmprofile._fitting.misfit.surprise import beyond_noise
from pmprofile._likelihood.objective import Point
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.noise import MOST_STATES, against_noise
from pmprofile._model.problem.problem import Problem
from pmprofile._types import Floats

#: The chances of a false alarm, from the test for noise and from that of neighbouring residuals. The second
#: sees noise that is forgotten before the next kick. Each is shared among the states or the series.
_FOR_NOISE, _FOR_NEIGHBOURS = 0.01, 0.002
#: A state is named if noise in it gains at least this share of what it does in the best.
_AS_GOOD = 0.5
#: Noise in proportion to a state differs from plain noise only if the state changes by about the first
#: factor. If it changes by the second, plain noise would drive it below zero in its troughs.
_CHANGING, _WIDE = 2.0, 10.0


@dataclass(frozen=True)
class _Pattern:
    """`ratios` are as in `likelihood_ratios`, and `correlations` are by series, where they are clear."""

    ratios: Floats
    correlations: dict[str, float]

    @property
    def by_noise(self) -> bool:
        return bool(self.ratios.max() > ndtri(_FOR_NOISE / self.ratios.size) ** 2)


def _correlations(problem: Problem, values: Floats) -> dict[str, float]:
    result: dict[str, float] = {}
    for series in problem.rows.series:
        rows = series.rows[np.argsort(problem.rows.row_stops[series.rows], kind="stable")]
        rows = rows[~np.isnan(values[rows])]
        neighbours = np.diff(problem.rows.owners[rows]) == 0
        earlier, later = values[rows[:-1]][neighbours], values[rows[1:]][neighbours]
        if earlier @ later > -ndtri(_FOR_NEIGHBOURS / len(problem.rows.series)) * np.linalg.norm(
            earlier * later
        ):
            correlation = earlier @ later / np.sqrt((earlier @ earlier) * (later @ later))
            result[series.name] = max(correlation, result.get(series.name, 0.0))
    return result


def _remedy(problem: Problem, states: Floats, pattern: _Pattern, several: bool) -> str:
    if reason := against_noise(problem):
        return f"Noise in the dynamics cannot mend that here, since {reason}. Else use cov='newey-west'."
    # Noise in proportion to a state suits one that is positive, and keeps it so.
    positive, folds = (states > 0).all(axis=0), states.max(axis=0) / states.min(axis=0)
    favour = positive * (folds > _CHANGING) * np.where(folds > _WIDE, 1 / _AS_GOOD, 1)
    relative = bool((favour * pattern.ratios[1]).max() > pattern.ratios[0].max())
    ratios = pattern.ratios[1] * positive if relative else pattern.ratios[0]
    chosen = [
        problem.labels[i] for i in np.argsort(-ratios, kind="stable") if ratios[i] >= _AS_GOOD * ratios.max()
    ]
    names = list(
        dict.fromkeys(label if label in problem.code.states else label.rpartition("[")[0] for label in chosen)
    )
    options = ", relative=True" * relative + f", ode={problem.name!r}" * several
    return (
        f"Noise in the dynamics of {', '.join(map(repr, names))} explains it best. To allow for that, run "
        f"`pmp.fit(pmp.add_noise(model, {names}{options}))`."
    )


def _pattern_notes(own: Arguments, states: Floats, missed: float, several: bool) -> list[str]:
    problem, found = own.problem, residuals_of(own, states)
    tested = len(problem.labels) <= MOST_STATES
    ratios = likelihood_ratios(own, states, found) if tested else np.zeros((2, len(problem.labels)))
    pattern = _Pattern(ratios, _correlations(problem, found.values))
    signs = ["the data stray from its solution for whole stretches of time"] * pattern.by_noise
    if pattern.correlations:
        signs = [
            f"the residuals of series {', '.join(map(repr, pattern.correlations))} have a pattern in time, "
            f"with neighbours that correlate by {max(pattern.correlations.values()):.2f}"
        ]
    signs += [f"it misses {missed:.0%} of the pattern that a plain smooth finds in the data"] * bool(missed)
    if not signs:
        return []
    return [
        f"The ODE{f' {problem.name!r}' * several} misfits: {', and '.join(signs)}. So the intervals are too "
        f"short. {_remedy(problem, states, pattern, several)} If the trajectory is far from the data, this "
        "may be a local optimum: give other `initvals`."
    ]


def _forecast_notes(stage: Likelihood, own: Arguments) -> list[str]:
    """With the right noise, each datum's error from the data before it is independent of theirs."""
    problem = own.problem
    values = residuals_of(own, np.ascontiguousarray(stage.forecasts(own)[0][problem.rows.stop_rows])).values
    for series in problem.rows.series:  # the path's most likely value need not be its median
        values[series.rows] -= np.ma.masked_invalid(values[series.rows]).mean()
    if not (correlations := _correlations(problem, values)):
        return []
    return [
        f"The ODE misfits even with this noise: in series {', '.join(map(repr, correlations))} the errors of "
        f"predicting each datum from those before correlate by {max(correlations.values()):.2f}. So the "
        "intervals may be too short. Give other states noise too, or add a state for an error that lasts."
    ]


def misfit_notes(point: Point, missed: Sequence[float] = ()) -> list[str]:
    """`missed` is, by ODE, the share of a smooth's pattern that the fit clearly misses.

    A spline that the data have bent, as at a small lambda, leaves no residuals to test.
    """
    notes: list[str] = []
    with np.errstate(all="ignore"):
        for position, (own, found) in enumerate(zip(point.arguments, point.states, strict=True)):
            if found.stage.solves_ode:
                notes += beyond_noise(own, found.values)
                notes += _pattern_notes(
                    own, found.values, missed[position] if missed else 0.0, len(point.states) > 1
                )
            elif own.problem.code.noise:
                notes += _forecast_notes(found.stage, own)
    return notes
