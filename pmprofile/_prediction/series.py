"""Draws of an ODE's series, at their own rows or at any times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.simulation import inputs_at, observed_series
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.laws import Law
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.rows import Series
from pmprofile._types import Flags, Floats, Ints

#: Draws are taken in batches of about this many states, so that only the result needs much memory.
_BATCH = 2_000_000


def _batches(draws: Sequence[Arguments], size: int) -> list[Sequence[Arguments]]:
    step = max(1, _BATCH // max(1, size))
    return [draws[start : start + step] for start in range(0, len(draws), step)]


def _stacked(draws: Sequence[Arguments]) -> tuple[Floats, Floats]:
    """The rows and theta by draw. Rows that are the same in all have an axis of length 1."""
    rows = [own.rows for own in (draws if draws[0].problem.rows.random_rows else draws[:1])]
    return np.array(rows), np.array([own.theta for own in draws])


def items_of(problem: Problem, series: Series) -> Ints:
    return np.unique(problem.rows.items[series.positions])


def _own_values(problem: Problem, series: Series, rows: Floats) -> tuple[Floats, bool]:
    """By draw, subject and item, a row of the series. Also tells if its own values are the same in all."""
    where, items, first = series.positions, items_of(problem, series), problem.rows.y_column + 1
    owners, ranks = problem.rows.owners[where], np.searchsorted(items, problem.rows.items[where])
    result = np.full((len(rows), problem.count, items.size, rows.shape[-1]), np.nan)
    if (rows[:, where, first:] == rows[:, where[:1], first:]).all():
        result[:] = rows[:, where[0], None, None]
    result[:, owners, ranks] = rows[:, where]
    return result, bool((result[:, owners, ranks, first:] == rows[:, where, first:]).all())


def is_timeless(own: Arguments, series: Series) -> bool:
    """Whether a series can be predicted at any time, as it has no argument that changes from row to row."""
    return _own_values(own.problem, series, own.rows[None])[1]


def is_defined(own: Arguments, series: Series, times: Floats) -> Flags:
    """By subject, time and item: whether the subject has started, and the series' arguments are known."""
    schedule, first = own.problem.schedule, own.problem.rows.y_column + 1
    known = ~np.isnan(_own_values(own.problem, series, own.rows[None])[0][0, ..., first:]).any(axis=-1)
    return ((times >= schedule.starts[:, None]) | schedule.onset)[..., None] & known[:, None]


def inputs_on_grid(
    draws: Sequence[Arguments], series: Series, law: Law, times: Floats, paths: Floats, subjects: Ints
) -> Floats:
    """By draw, subject, time and item, for some subjects, from their paths by draw, subject and time."""
    problem, (rows, theta) = draws[0].problem, _stacked(draws)
    rows = np.repeat(_own_values(problem, series, rows)[0][:, subjects, None], times.size, axis=2)
    columns = np.array([problem.timelines[subject].columns(times) for subject in subjects])
    rows[..., : problem.rows.y_column] = columns[:, :, None]
    return law.inputs(paths[..., None, :], rows, theta[:, subjects, None, None], items_of(problem, series))


@dataclass(frozen=True, eq=False)
class Simulator:
    """With `means`, the measurement noise is left out. A draw is NaN where its solve fails."""

    stage: Likelihood
    rng: np.random.Generator
    means: bool = False

    def _values(self, law: Law, inputs: Floats) -> Floats:
        try:
            return law.mean(inputs) if self.means else law.draw(inputs, self.rng)
        except NotImplementedError as error:
            raise ValueError(
                "A series has a distribution that cannot be drawn from. Give its `pm.CustomDist` a `dist` or "
                "`random`, or use `pmp.bands` for the states."
            ) from error

    def at_rows(self, draws: Sequence[Arguments], *, given: bool) -> Floats:
        """By draw and row. For `given`, see `Likelihood.at_stops`."""
        problem, parts = self.stage.problem, []
        for batch in _batches(draws, problem.rows.times.size * len(problem.labels)):
            states, (rows, theta) = self.stage.at_stops(batch, self.rng, given=given), _stacked(batch)
            parts.append(np.full((len(batch), problem.rows.times.size), np.nan))
            for series, law in observed_series(problem):
                x = states[:, problem.rows.row_stops[series.positions]]
                parts[-1][:, series.positions] = self._values(
                    law, inputs_at(problem, series, law, x, rows, theta)
                )
        return np.concatenate(parts)

    def at_times(self, draws: Sequence[Arguments], times: Floats, subjects: Ints) -> dict[str, Floats]:
        """For each series that `is_timeless`: by draw, one of these subjects, time and item."""
        problem = self.stage.problem
        chosen = [pair for pair in observed_series(problem) if is_timeless(draws[0], pair[0])]
        parts: dict[str, list[Floats]] = {series.name: [] for series, _ in chosen}
        for batch in _batches(draws, problem.count * times.size * len(problem.labels)):
            paths = self.stage.paths(batch, times, self.rng)[:, subjects]
            for series, law in chosen:
                inputs = inputs_on_grid(batch, series, law, times, paths, subjects)
                parts[series.name].append(self._values(law, inputs))
        return {name: np.concatenate(own) for name, own in parts.items()}
