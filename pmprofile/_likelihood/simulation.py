"""Drawing new data around given states."""

from collections.abc import Iterator

import numpy as np

from pmprofile._model.problem.laws import Law
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.rows import Series
from pmprofile._types import Floats


def observed_series(problem: Problem) -> Iterator[tuple[Series, Law]]:
    """Those that have a distribution, which a `Loss` has not."""
    for series, law in zip(problem.rows.variables, problem.code.laws, strict=True):
        if law is not None:
            yield series, law


def inputs_at(problem: Problem, series: Series, law: Law, x: Floats, rows: Floats, theta: Floats) -> Floats:
    """A law's inputs for the series' rows, in the user's order. `x` is by those rows.

    `rows` and `theta` are the problem's. All three may have leading axes.
    """
    own, layout = series.positions, problem.rows
    return law.inputs(x, rows[..., own, :], theta[..., layout.owners[own], :], layout.items[own])


def simulated_data(
    problem: Problem, states: Floats, rows: Floats, theta: Floats, rng: np.random.Generator
) -> Floats:
    """By row, from states by stop. Those may have leading axes. A `Loss` gets NaN."""
    result = np.full((*states.shape[:-2], problem.rows.times.size), np.nan)
    for series, law in observed_series(problem):
        x = states[..., problem.rows.row_stops[series.positions], :]
        result[..., series.positions] = law.draw(inputs_at(problem, series, law, x, rows, theta), rng)
    return result
