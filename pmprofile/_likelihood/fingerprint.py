"""Telling whether a model is the one that a saved fit is of.

A hash of the graph or the code would change with each release of PyTensor or of this package. So a saved fit
keeps some points, and the numbers that its model gave at them. Another model must give the same.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmprofile._likelihood.curve import Curve, Frame, exact_states
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._likelihood.unconstrained.rest import LIKELIHOOD
from pmprofile._model.problem.problem import Problem
from pmprofile._types import Flags, Floats, Ints

#: Numbers agree if they differ by less than this share. It is above the rounding of single precision.
_ROUNDING = 1e-6
#: The same for numbers that come from a solver, as a share of the state's peak.
_SOLVER = 1e-4
#: How many points the equations are evaluated at, and how many times the solution is.
_POINTS = 24


@dataclass(frozen=True, eq=False)
class Marks:
    """What one ODE gave. The names of the fields are part of the stored format."""

    params: list[str]
    owners: Ints  # by row
    #: Theta and the rows' random items, at the fingerprint's z.
    theta: Floats
    random: Floats
    #: The `Formulas` at some subjects, times and states, with that theta.
    subjects: Ints
    times: Floats
    x: Floats
    formulas: Floats
    #: The solution at the estimate, by subject, time and state, and how far another solver's may be from it.
    path_times: Floats
    path: Floats
    leeway: Floats
    #: The fitted states by stop, and g by row at them.
    states: Floats
    losses: Floats


@dataclass(frozen=True, eq=False)
class Fingerprint:
    z: Floats  # near the estimate, where a parameter that is zero or one would hide its terms
    rest: Floats  # the log density of all but the series there, without the priors and as it was fitted
    odes: dict[str, Marks]


@contextmanager
def as_fitted(coordinates: Coordinates, curves: Mapping[str, Curve]) -> Iterator[None]:
    """A graph that reads a solution must read the fit's."""
    before = [(problem, problem.setting) for problem in coordinates.problems if coordinates.nested]
    try:
        for problem, _ in before:
            problem.published.set(curves[problem.name].stage(problem).setting)
        with np.errstate(all="ignore"):
            yield
    finally:
        for problem, setting in before:
            problem.published.set(setting)


def _formulas(problem: Problem, theta: Floats, subjects: Ints, times: Floats, x: Floats) -> Floats:
    columns = np.vstack([problem.timelines[s].columns(times[i : i + 1]) for i, s in enumerate(subjects)])
    return problem.code.formulas.at(x, columns, theta[subjects])


def _peak(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    return np.abs(values).max(axis=axis, where=np.isfinite(values), initial=0.0, keepdims=True)


def _solution(problem: Problem, curve: Curve, times: Floats) -> tuple[Floats, Floats]:
    """The path, and its leeway. A rough solve shows where the ODE magnifies errors, as under chaos."""
    theta, count = curve.started(problem), problem.count
    path, bounds = exact_states(problem, theta, times)[:, :, 0], times.size * np.arange(count + 1)
    rough = problem.machine.roughly(theta, bounds, np.tile(times, count)).reshape(path.shape)
    error = np.maximum.accumulate(np.where(np.isnan(path), 0, np.abs(rough - path)), axis=1)
    return path, 3 * error + _SOLVER * _peak(path, 1) + _ROUNDING**2 * _peak(path, (1, 2))


def _marks(curve: Curve, fitted: Arguments, moved: Arguments, rng: np.random.Generator) -> Marks:
    problem, (start, end) = fitted.problem, curve.frame.interval
    # Forecasts depend on what happens after the data, so the times go past them, and past the last event.
    last = max(own.special[np.isfinite(own.special)].max(initial=end) for own in problem.timelines)
    within, later = rng.uniform(start, end, _POINTS), rng.uniform(end, last + end - start, _POINTS // 2)
    path_times = np.sort(np.r_[within, later, last + (end - start) / 100])
    found = curve.stage(problem).states(fitted, 0)
    states = np.ones((problem.rows.stop_times.size, len(problem.labels))) if found.failed else found.values
    stops, times = rng.integers(len(states), size=_POINTS), rng.choice(path_times, _POINTS, replace=False)
    factors = rng.uniform(0.6, 1.0, (2, _POINTS, states.shape[1]))
    x, subjects = (
        factors[0] * states[stops] + factors[1] * _peak(states, 0) / 20,
        problem.rows.stop_owners[stops],
    )
    return Marks(
        problem.code.formulas.params, problem.rows.owners, moved.theta,
        moved.rows.flat[problem.rows.random_places],
        subjects, times, x, _formulas(problem, moved.theta, subjects, times, x),
        path_times, *_solution(problem, curve, path_times),
        states, problem.machine.sums(states, curve.theta, fitted.rows),
    )  # fmt: skip


def _rest(coordinates: Coordinates, z: Floats, target: int) -> Floats:
    return np.array([coordinates.rest(z, own, False)[0] for own in (LIKELIHOOD, target)])


def fingerprint(coordinates: Coordinates, curves: Mapping[str, Curve], z: Floats, target: int) -> Fingerprint:
    """Of the model that gave these curves at the estimate z."""
    rng, rows = np.random.default_rng(0), coordinates.frozen.rows
    near = z + rng.uniform(0.02, 0.1, z.size) * np.where(coordinates.transformed | (z == 0), 1.0, np.abs(z))
    with as_fitted(coordinates, curves):
        pairs = zip(coordinates.arguments(z, rows), coordinates.arguments(near, rows), strict=True)
        odes = {own.problem.name: _marks(curves[own.problem.name], own, moved, rng) for own, moved in pairs}
        return Fingerprint(near, _rest(coordinates, near, target), odes)


def other_layout(problem: Problem, curve: Curve, params: list[str] | None) -> str:
    """How an ODE's labels, sizes or times differ from a curve's. `params` are the fit's, if known."""
    frame, now, setting = curve.frame, Frame.of(problem), curve.setting
    if frame.states != now.states:
        return f"the model's states are {now.states}, not {frame.states}"
    if params is not None and params != problem.code.formulas.params:
        return f"the model's `params` are {problem.code.formulas.params}, not {params} in that order"
    subjects = [None if own.subjects is None else list(map(str, own.subjects)) for own in (frame, now)]
    if subjects[0] != subjects[1]:
        return "the model has other subjects, or has them in another order"
    if not np.array_equal(setting.rows[:, 0], problem.rows.times) or not frame.clock.agrees(now.clock):
        return "the model has other times, or other missing values"
    if curve.theta.shape[1] != problem.roles.held.size or setting.rows.shape[1] != problem.rows.n_row:
        return "the model has other parameters, inputs, events or arguments of its series"
    if frame.onset != now.onset or frame.interval != now.interval:
        return "the model has another `t0`"
    if not curve.suits(problem):
        return "the model has other times of events, or another `t0` or `order`"
    return ""


def _apart(now: Any, then: Any, share: float = _ROUNDING, least: Any = 0.0) -> Flags:
    return ~np.isclose(now, then, rtol=share, atol=least, equal_nan=True)


def _named(names: Sequence[str], flags: Flags) -> str:
    chosen = list(dict.fromkeys(name for name, flag in zip(names, flags, strict=True) if flag))
    return ", ".join(chosen[:5]) + ", and others" * (len(chosen) > 5)


def _series(problem: Problem, by_row: Flags) -> str:
    flags = np.array([by_row[own.rows].any() for own in problem.rows.variables])
    return _named([repr(own.name) for own in problem.rows.variables], flags)


def _in_arguments(curve: Curve, own: Arguments, share: float) -> Iterator[str]:
    """What every format can tell, since the curve holds theta and the rows."""
    problem = own.problem
    rows = _apart(problem.rows.held_rows(own.rows, curve.setting.rows), curve.setting.rows)
    if series := _series(problem, rows[:, problem.rows.y_column]):
        yield f"the data of {series} differ"
    if series := _series(problem, rows[:, problem.rows.y_column + 1 :].any(axis=1)):
        yield f"the arguments of {series} differ"
    known = np.array([tables[0].start is None for tables in problem.inputs.values()], bool)
    inputs = rows[:, 1 : problem.rows.y_column].any(axis=0) & known
    if names := _named([f"params[{name!r}]" for name in problem.inputs], inputs):
        yield f"the table of {names} differs"
    if names := _named(problem.code.formulas.origins, _apart(own.theta, curve.theta, share).any(axis=0)):
        yield f"the value of {names} differs"


def _in_marks(curve: Curve, marks: Marks, fitted: Arguments, moved: Arguments, share: float) -> Iterator[str]:
    problem, d = fitted.problem, len(fitted.problem.labels)
    if not np.array_equal(problem.rows.owners, marks.owners):
        yield "the rows belong to other subjects"
    if names := _named(problem.code.formulas.origins, _apart(moved.theta, marks.theta, share).any(axis=0)):
        yield f"the formula for {names} differs"
    formulas = _formulas(problem, marks.theta, marks.subjects, marks.times, marks.x)
    apart = _apart(
        formulas[:, :d], marks.formulas[:, :d], least=_ROUNDING**2 * _peak(marks.formulas[:, :d], 0)
    ).any(axis=0)
    if names := _named([repr(label) for label in problem.labels], apart):
        yield f"the equation of {names} differs"
    if formulas.shape != marks.formulas.shape or _apart(formulas[:, d:], marks.formulas[:, d:]).any():
        yield "an event's function or the noise differs"
    losses = problem.machine.sums(np.ascontiguousarray(marks.states), curve.theta, fitted.rows)
    if series := _series(problem, _apart(losses, marks.losses, share, share)):
        yield f"the distribution or loss of {series} differs"
    random = moved.rows.flat[problem.rows.random_places]
    if random.shape != marks.random.shape or _apart(random, marks.random, share).any():
        yield "the formula for an argument of a series differs"
    path = exact_states(problem, curve.started(problem), marks.path_times)[:, :, 0]
    known = np.isfinite(marks.path + marks.leeway)
    if (apart := known & ~(np.abs(path - marks.path) <= marks.leeway)).any():
        time = marks.path_times[apart.any(axis=(0, 2))][0]
        yield f"the solution differs by the time {time:g}: compare the events, the inputs, `t0` and `rhs`"


def differences(
    coordinates: Coordinates, curves: Mapping[str, Curve], z: Floats, target: int, known: Fingerprint | None
) -> Iterator[str]:
    """How a model differs from a fit's, although it has the same shapes.

    Take only the first: each check relies on those before it.
    """
    share, rows = _SOLVER if coordinates.nested else _ROUNDING, coordinates.frozen.rows
    with as_fitted(coordinates, curves):
        fitted = coordinates.arguments(z, rows)
        moved = fitted if known is None else coordinates.arguments(known.z, rows)
        rest = None if known is None else _rest(coordinates, known.z, target)
    for own, other in zip(fitted, moved, strict=True):
        name = own.problem.name
        found = [_in_arguments(curves[name], own, share)]
        if known is not None:
            found.append(_in_marks(curves[name], known.odes[name], own, other, share))
        yield from (f"in the ODE {name!r}, {text}" for texts in found for text in texts)
    if known is not None:
        texts = "a Potential, or an observed variable outside the ODE, differs", "a prior differs"
        yield from (
            text for text, flag in zip(texts, _apart(rest, known.rest, share, share), strict=True) if flag
        )
