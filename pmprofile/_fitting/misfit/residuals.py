"""Residuals on one scale for any distribution, and how the states move them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pmprofile._likelihood.simulation import inputs_at
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.laws import Law
from pmprofile._model.problem.rows import Series
from pmprofile._types import Floats

#: How many data to simulate for a series that is not normal, in at least and at most how many sets.
_SIMULATED, _SETS = 50_000, (20, 300)
#: Data that miss their mean by less than this share of its spread may be exact, up to a solver's error.
_EXACT = 1e-3


@dataclass(frozen=True, eq=False)
class Residuals:
    """By row. `values` are independent and alike if the model is right, and NaN where they say nothing.

    `gains` are what a rise of each state would add to them, and `direct` the same for the items of z that
    reach the subject (see `Arguments.items`) other than through the states.
    """

    values: Floats
    gains: Floats
    direct: Floats


@dataclass(frozen=True, eq=False)
class _Reader:
    own: Arguments
    states: Floats

    def pulls(self, rows: Floats, **more: object) -> Floats:
        """-dg, by row and argument."""
        pulls = np.zeros((len(rows), self.own.problem.machine.width))
        self.own.problem.machine.sums(self.states, self.own.theta, rows, pulls=pulls, **more)
        return np.nan_to_num(pulls, posinf=0, neginf=0)

    def ranked(self, series: Series, law: Law, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Each datum's rank among simulated ones as a normal score, and its mean slope in the arguments."""
        own, problem, where = self.own, self.own.problem, series.positions
        inputs = inputs_at(
            problem, series, law, self.states[problem.rows.row_stops[where]], own.rows, own.theta
        )
        count = int(np.clip(_SIMULATED // where.size, *_SETS))
        sets = np.vstack(
            [
                own.rows[where, problem.rows.y_column],
                law.draw(np.broadcast_to(inputs, (count, *inputs.shape)), rng),
            ]
        )
        ranks = np.lexsort((rng.random(sets.size).reshape(sets.shape), sets), axis=0).argsort(axis=0)
        scores, rows, slopes = ndtri((ranks + 0.5) / len(sets)), own.rows.copy(), 0.0
        for y, score in zip(sets[1:], scores[1:], strict=True):
            rows[where, problem.rows.y_column] = y
            slopes += self.pulls(rows)[where] * score[:, None] / count
        return np.where(np.isnan(sets).any(axis=0), np.nan, scores[0]), np.asarray(slopes)


def _by_slope(pulls: Floats, information: Floats, levels: Floats, argument: int) -> tuple[Floats, Floats]:
    """From g's slope in one argument. That is exact for a normal mean, and all that a `Loss` has."""
    curvature, slopes = information[:, argument, argument], np.zeros(pulls.shape)
    slopes[:, argument] = np.sqrt(np.where(curvature > 0, curvature, np.nan))
    values = pulls[:, argument] / slopes[:, argument]
    misses, level = np.nan_to_num(values / slopes[:, argument]), levels[:, argument]
    if np.sqrt(np.mean(misses**2)) <= _EXACT * (level.std() or np.abs(level).max()):
        values = values * np.nan
    return values, slopes


def residuals_of(own: Arguments, states: Floats) -> Residuals:
    problem, reader, rng = own.problem, _Reader(own, states), np.random.default_rng(0)
    (n, width), d, size = (len(own.rows), problem.machine.width), len(problem.labels), own.items.shape[1]
    information, levels, moves = (
        np.zeros((n, width, width)),
        np.zeros((n, width)),
        np.zeros((n, width, d + size)),
    )
    pulls = reader.pulls(
        own.rows, information=information, arguments=levels, moves=moves, n_directions=d + size,
        slot_slopes=np.pad(own.by_rank[:, problem.active], [(0, 0), (0, 0), (d, 0)]),
        n_slots=problem.active.size, state_slopes=np.tile(np.eye(d), (len(states), 1, 1)), n_local=d,
        local=np.tile(np.arange(d), (problem.count, 1)), on_items=np.zeros((n, width, problem.rows.n_row)),
    )  # fmt: skip
    values, slopes = np.full(n, np.nan), np.zeros((n, width))
    laws = {series.name: law for series, law in zip(problem.rows.variables, problem.code.laws, strict=True)}
    ranked = {name: law for name, law in laws.items() if law and not law.is_normal and law.can_draw}
    for series in (series for series in problem.rows.variables if series.name in ranked):
        values[series.positions], slopes[series.positions] = reader.ranked(series, ranked[series.name], rng)
    for series, code in zip(problem.rows.series, problem.code.measures.readers, strict=True):
        if series.name not in ranked and code.location.size and (rows := series.rows).size:
            law = laws[series.name]
            argument = code.law.used.index(law.location) if law and law.is_normal else code.location[0]
            values[rows], slopes[rows] = _by_slope(pulls[rows], information[rows], levels[rows], argument)
            if series.is_loss:  # which has no unit
                unit = np.sqrt(np.mean(np.nan_to_num(values[rows]) ** 2))
                values[rows], slopes[rows] = values[rows] / unit, slopes[rows] / unit
    values[~np.isfinite(values + problem.rows.times)] = np.nan
    both = np.nan_to_num(np.einsum("na,nak->nk", slopes, moves), posinf=0, neginf=0)
    return Residuals(values, both[:, :d], both[:, d:])
