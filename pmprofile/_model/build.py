"""From the user's description of an ODE to its `Problem` and the graph of its solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.raise_op import CheckAndRaise

from pmprofile._graph.forward import Choice, Integrate, unless_failed
from pmprofile._graph.ops import BUNDLE_HEAD, Solve
from pmprofile._graph.program import Program, build_program
from pmprofile._graph.quick import tidied
from pmprofile._model.columns import refuse_rows
from pmprofile._model.equations import INNER_FLOOR, Equations
from pmprofile._model.events import add_events
from pmprofile._model.forcing import Event
from pmprofile._model.levels import first_setting, impossible_rows
from pmprofile._model.observations import Loss, Observations
from pmprofile._model.options import Options
from pmprofile._model.parameters import Parameters
from pmprofile._model.problem import Problem, Roles, Series
from pmprofile._model.schedule import Schedule, Tables, snapped
from pmprofile._numerics.integrate import Timeline
from pmprofile._numerics.native import Floats, Ints
from pmprofile._numerics.spline.mesh import JUMP, KINK


def listed(items: Any, kind: type, argument: str, example: str) -> list[Any]:
    items = [items] if isinstance(items, kind) else items
    if not isinstance(items, list | tuple) or not all(isinstance(item, kind) for item in items):
        raise TypeError(f"`{argument}` must be a list of {example}.")
    return list(items)


@dataclass(frozen=True, eq=False)
class Follower:
    """The function of `forward.Integrate`: the ODE's solution from each subject's start or end."""

    problem: Problem
    subjects: Ints | None  # by time; None if `times` holds the same times for each subject in turn
    from_end: bool = False

    def __call__(self, theta: Floats, states: Floats, times: Floats, slopes: bool) -> Floats:
        problem, d = self.problem, states.shape[1]
        theta, active = theta.reshape(problem.count, -1), problem.program.structure.active
        origins = problem.schedule.ends if self.from_end else problem.schedule.starts
        subjects = self.subjects
        if subjects is None:
            subjects = np.repeat(np.arange(problem.count), times.size // problem.count)
        result = np.zeros((times.size, d, theta.size + states.size) if slopes else (times.size, d))
        for s in np.unique(subjects):
            own = np.flatnonzero(subjects == s)
            path = problem.follow(s, theta[s], origins[s], states[s], times[own], slopes)
            if slopes:
                columns = np.r_[s * theta.shape[1] + active, theta.size + s * d + np.arange(d)]
                result[np.ix_(own, np.arange(d), columns)] = path[:, 1:].transpose(0, 2, 1)
            else:
                result[own] = path[:, 0]
        return result


def _timeline(tables: Tables, jumps: tuple[Floats, Ints], kinks: Floats) -> Timeline:
    groups = [(jumps[0], JUMP), (kinks, KINK), *tables.corners()]
    special = np.concatenate([times for times, _ in groups])
    if jumps[0].size:
        special = snapped(special, jumps[0])
    roughness = np.concatenate([np.full(times.size, kind) for times, kind in groups])
    return Timeline(special, roughness, tables, *jumps)


def _roles(equations: Equations, program: Program) -> Roles:
    parameters, structure = equations.parameters, program.structure
    floors = parameters.flags(equations.floors)
    dispersion = parameters.flags(equations.dispersion)
    dispersion[structure.active[structure.forcing[:, 1]]] = False
    return Roles(
        slice(equations.initial[0].columns.start, equations.initial[-1].columns.stop),
        np.array(equations.free),
        parameters.flags(equations.held) | floors,
        dispersion | floors,
        np.where(floors, INNER_FLOOR, np.nan),
    )


def _place_rows(observations: Sequence[Observations], schedule: Schedule) -> tuple[list[Series], Ints]:
    """Order all rows by subject, keeping series and rows in order within each."""
    owners = np.concatenate(schedule.owners)
    order = np.argsort(owners, kind="stable")
    positions = np.split(np.argsort(order), np.cumsum([own.size for own in schedule.owners])[:-1])
    series = []
    for source, own in zip(observations, positions, strict=True):
        rows = np.sort(own)
        bounds = np.searchsorted(owners[order][rows], np.arange(schedule.count + 1))
        series.append(Series(source.name, isinstance(source, Loss), own, rows, bounds, source._kept))
    return series, order


def _index(positions: Ints) -> Any:
    consecutive = (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if consecutive else positions


class Built:
    """An ODE's `Problem`, and its tensors: `theta`, `coefs`, `fitted` and each series' terms."""

    def __init__(
        self, name: str, rhs: Callable[..., Any], params: Any, initial: Any,
        observations: Sequence[Observations], events: Sequence[Event], breakpoints: Any,
        schedule: Schedule, parameters: Parameters, choices: tuple[Any, Any, Any, Any],
    ) -> None:  # fmt: skip
        if not callable(rhs):
            raise TypeError("`rhs` must be a function (t, x, p) that returns a dict by state.")
        self.equations = equations = Equations(parameters, params, initial)
        options = Options(*choices, equations.states, any(equations.free), schedule)
        tables = schedule.tables(equations.inputs)
        kinks = np.empty(0) if breakpoints is None else schedule.clock.numbers(breakpoints, "`breakpoints`")
        f = equations.rhs(rhs)
        jumps = add_events(events, schedule, parameters, equations.states, equations.params)
        equations.seal_dynamics()
        self.traced = [equations.series(series) for series in observations]
        n_row = len(equations.columns) + 1 + max(len(traced.rows) for traced in self.traced)
        program = build_program(
            f, [traced.g for traced in self.traced], equations.all_sources(),
            parameters.size, len(equations.columns), n_row,
        )  # fmt: skip
        if not any(own.states.size for own in program.structure.series):
            raise ValueError("No series depends on a state. Name one in an argument, as in mu='V'.")

        series, order = _place_rows(observations, schedule)
        labels = [
            state + (f"[{', '.join(map(str, index))}]" if index else "")
            for state, source in equations.states.items()
            for index in np.ndindex(source.shape)
        ]
        random = [
            (index, equations.sources[placeholder].start, value)
            for index, traced in enumerate(self.traced)
            for placeholder, value in traced.rows.items()
            if equations.sources[placeholder].varies
        ]
        self.problem = problem = Problem(
            name, labels, schedule, options,
            [_timeline(*own, np.r_[kinks, program.switches]) for own in zip(tables, jumps, strict=True)],
            program, _roles(equations, program), series,
            np.concatenate(schedule.times)[order], np.concatenate(schedule.owners)[order],
            [item[:2] for item in random],
        )  # fmt: skip
        guess = np.hstack([piece.guess for piece in parameters.pieces])
        self.rows = self._rows(n_row)
        self._check_support(guess)
        problem.publish(first_setting(problem, self.rows, guess))

        self.theta = parameters.theta()
        rows = self._symbolic_rows()
        fitted, self.coefs, _ = Solve(program, options.order, len(self.rows))(
            self.theta, rows, problem.shared
        )
        self.start = self.theta.reshape((problem.count, -1))[:, problem.roles.initial]
        if problem.roles.free.any():
            self.start = self.spline(np.arange(problem.count), schedule.starts)
        forward = Integrate(Follower(problem, problem.owners))(self.theta, self.start, problem.times).T
        self.fitted = Choice(problem)(fitted, forward, self.theta, rows, *(item[2] for item in random))
        self.solved = ~pt.isnan(self.fitted[0, 0])

    def _rows(self, n_row: int) -> Floats:
        problem, equations = self.problem, self.equations
        rows = np.zeros((problem.times.size, n_row))
        for subject, timeline in enumerate(problem.timelines):
            own = slice(*problem.row_bounds[subject : subject + 2])
            rows[own, : problem.y_column] = timeline.columns(problem.times[own])
        for series, traced in zip(problem.series, self.traced, strict=True):
            rows[series.positions, problem.y_column] = traced.source._values[series.labels]
            for placeholder, value in traced.rows.items():
                if isinstance(value, Variable):
                    value = equations.parameters.guess(value, traced.source._where)
                rows[series.positions, equations.sources[placeholder].start] = value
        return rows

    def _check_support(self, guess: Floats) -> None:
        for index, (series, traced) in enumerate(zip(self.problem.series, self.traced, strict=True)):
            bad = np.zeros(len(self.rows), dtype=bool)
            bad[series.rows] = impossible_rows(self.problem, index, self.rows, guess)
            source, original = traced.source, np.zeros(traced.source._values.size, dtype=bool)
            original[series.labels] = bad[series.positions]
            refuse_rows(
                original, source._where, "a value outside the distribution's support",
                "Check it and the arguments, set it to NaN to leave it out, or use a distribution that "
                "allows it, such as `pm.Censored` for values below a limit.", source._values,
            )  # fmt: skip

    def _symbolic_rows(self) -> Any:
        """The Op's rows, with the columns that `pm.set_data` can change read from the model."""
        problem, sources = self.problem, self.equations.sources
        rows = problem.shared[BUNDLE_HEAD : BUNDLE_HEAD + self.rows.size].reshape(self.rows.shape)
        for series, traced in zip(problem.series, self.traced, strict=True):
            source = traced.source
            columns = {sources[key].start: v for key, v in traced.rows.items() if not sources[key].varies}
            columns[problem.y_column] = source._symbolic_values
            check = CheckAndRaise(
                ValueError,
                f"{source._where}: `pm.set_data` can change its values, but not their times or number. "
                "Build the model again for those; to predict at other times use `ode.at` or `trajectory`.",
            )
            for column, value in columns.items():
                if isinstance(value, Variable):
                    value = check(value, pt.eq(value.shape[0], series.rows.size))
                    rows = rows[_index(series.positions), column].set(value)
            if (times := source._symbolic_times) is not None:
                same = pt.eq(times.shape[0], source._times.size)
                rows = check(rows, pt.allclose(check(times, same), source._times, rtol=1e-7, atol=0))
        return rows

    def spline(self, subjects: Ints, times: Floats) -> Any:
        """x-hat by time and state, each time for its own subject."""
        index, values = self.problem.view(subjects, times)
        return (self.coefs[index] * values[:, :, None]).sum(axis=1)

    def observed(self, index: int) -> Any:
        source = self.traced[index].source
        if source._symbolic_values is not None:
            return source._symbolic_values
        return source._values[source._kept]

    def vectorised(self, index: int, graphs: Sequence[Any]) -> list[Any]:
        """Graphs of one datum of a series, for all its rows."""
        equations, traced, series = self.equations, self.traced[index], self.problem.series[index]
        where, owners = _index(series.positions), self.problem.owners[series.positions]

        def data(values: Any) -> Any:
            """Shared and not constant, so that the compiled code does not depend on it."""
            return values if isinstance(values, Variable) else pytensor.shared(np.array(values))

        values = {key: data(self.rows[series.positions, j]) for j, key in enumerate(equations.columns)}
        values |= {key: data(v).astype("float64") for key, v in traced.rows.items()}
        values[traced.y] = data(self.observed(index)).astype("float64")
        for name, source in equations.states.items():
            if source.shape:
                own = self.fitted[source.items.start : source.items.stop][:, where]
                values[equations.x[name]] = own.T.reshape((series.rows.size, *source.shape))
            else:
                values[equations.x[name]] = self.fitted[source.start, where]
        for piece in equations.parameters.pieces:
            value = piece.value[owners] if piece.per_subject else piece.value
            values[piece.placeholder] = value
        return list(vectorize_graph(list(graphs), values))

    def pointwise(self, index: int) -> Any:
        """-g for each row of a series."""
        (g,) = self.vectorised(index, [tidied(self.traced[index].g)])
        return unless_failed(-g, self.solved)

    def criterion(self) -> Any:
        terms = [self.pointwise(index).sum() for index in range(len(self.traced))]
        return pt.add(0.0, *terms) / len(self.rows)
