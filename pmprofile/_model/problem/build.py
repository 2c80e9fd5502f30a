"""From the user's description of an ODE to its `Problem`, and the tensors of its solution."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.raise_op import CheckAndRaise

from pmprofile._graph.ops.forward import Choice, Known, Solved, unless_failed
from pmprofile._graph.ops.noise import Integrate, Joint, simulated
from pmprofile._graph.ops.solving import Measure, Predict, Solve
from pmprofile._graph.quick import tidied
from pmprofile._model.declared.description import Description
from pmprofile._model.problem.assembly import assemble
from pmprofile._model.problem.levels import first_setting, impossible_rows, noise_start
from pmprofile._model.problem.parameters import Parameters
from pmprofile._model.problem.problem import Problem
from pmprofile._model.reading.columns import refuse_rows
from pmprofile._numerics.states import HEAD
from pmprofile._types import Column, Floats, Ints, Tensor


def listed(items: object, kind: type, argument: str, example: str) -> list[Any]:
    items = [items] if isinstance(items, kind) else items
    if not isinstance(items, list | tuple) or not all(isinstance(item, kind) for item in items):
        raise TypeError(f"`{argument}` must be a list of {example}.")
    return list(items)


def _index(positions: Ints) -> slice | Ints:
    consecutive = (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if consecutive else positions


def _data(values: Tensor | Floats) -> Tensor:
    """Shared and not constant, so that the compiled code does not depend on it."""
    return values if isinstance(values, Variable) else pytensor.shared(np.array(values))


def _unchanged(value: Tensor, variable: Tensor, known: Floats, message: str) -> Tensor:
    """`value`, with an error if `pm.set_data` has changed a variable from what was read of it."""
    check = CheckAndRaise(ValueError, message)
    same_size = check(variable.ravel(), pt.eq(variable.size, known.size))
    return check(value, pt.allclose(same_size, known, rtol=1e-7, atol=0))


def refuse_without_data(problem: Problem) -> None:
    if (
        problem.roles.free.any()
        or problem.options.knots is not None
        or problem.options.lam not in (None, np.inf)
    ):
        raise ValueError(
            f"The ODE {problem.name!r} has no data for a spline or an initial value to be fitted to. Give "
            "every initial value, and leave out `lam` and `knots`."
        )


class Built:
    """An ODE's `Problem`, and its tensors: `theta`, `coefs`, `states` and each series' terms."""

    def __init__(self, given: Description, parameters: Parameters) -> None:
        self.problem, self.equations, self.traced = assemble(given, parameters)
        self.rows, guess = self._rows(), np.hstack([piece.guess for piece in parameters.pieces])
        self._check_support(guess)
        if not self.problem.has_data:
            refuse_without_data(self.problem)
        if given.noise is not None:
            start = noise_start(self.problem, self.rows, guess)
            self.problem = replace(self.problem, noise_start=start)
        problem = self.problem
        problem.published.set(first_setting(problem, self.rows, guess))
        self.theta, self.live_rows = parameters.theta(), self._symbolic_rows()
        self._guard(given, parameters)
        states, exact = self._solutions() if given.noise is None else (self._noisy_path(guess),) * 2
        random = [
            value.astype("float64") for own in self.traced for k, value in own.rows.items() if self._varies(k)
        ]
        self.states = Choice(problem, at_data=True)(states, exact, self.theta, self.live_rows, *random)
        #: What the likelihood reads, other than through the noise.
        self.reads = {*random, *(own.value for own in parameters.pieces if "noise[" not in own.where)}
        self.solved = ~pt.isnan(self.states[0, 0])

    def _guard(self, given: Description, parameters: Parameters) -> None:
        """Make theta raise an error if `pm.set_data` changes what is read only now."""
        read_once = {"`t0`": given.t0} | {
            k: v for own in given.observations for k, v in own._read_once.items()
        }
        for where, variable in read_once.items():
            if isinstance(variable, Variable) and not parameters.unknowns(variable):
                message = f"{where} has changed since the ODE was built. Build the model again."
                self.theta = _unchanged(
                    self.theta, variable, parameters.guess(variable, where).ravel(), message
                )

    def _solutions(self) -> tuple[Any, Any]:
        """The states at the stops under the published setting, and those of the exact solution."""
        problem = self.problem
        states, self.coefs, _ = Solve(problem)(problem.published.bundle, self.theta, self.live_rows)
        self.begun = self.theta
        if problem.roles.free.any():
            self.begun = self._starting_from(self.spline(np.arange(problem.count), problem.schedule.starts))
        return states, self._marched(self.begun, np.nan, problem.machine.stop_bounds, problem.rows.stop_times)

    def _noisy_path(self, guess: Floats) -> Tensor:
        """A random path at the stops. The grid has the times at which `rhs` switches, so those must stay."""
        problem, timing = self.problem, self.problem.code.dynamics.timing
        if timing.size:
            message = "A time at which `rhs` switches has changed. With `noise`, build the model again."
            times = self.theta.reshape(guess.shape)[:, timing]
            self.theta = _unchanged(self.theta, times, guess[:, timing].ravel(), message)
        path = simulated(problem, *self._noise_inputs(), len(problem.noise.grid.nodes))
        return path[problem.noise.stop_nodes]

    def _noise_inputs(self) -> tuple[Any, Any, Any]:
        return self.problem.published.bundle[HEAD + self.rows.size :], self.theta, self.live_rows

    def with_density(self, variables: dict[int, Any]) -> dict[int, Any]:
        """The series' variables by index, with the log density that the ODE gives them."""
        problem = self.problem
        if problem.code.noise and variables:
            joint = Joint(problem, variables[0].owner.op)
            return dict(enumerate(joint(*variables.values(), *self._noise_inputs(), return_list=True)))
        return {
            index: Solved(own.owner.op, (problem, index))(own, self.solved)
            for index, own in variables.items()
        }

    def _varies(self, placeholder: Tensor) -> bool:
        return self.equations.sources[placeholder].varies

    def _rows(self) -> Floats:
        problem, equations = self.problem, self.equations
        rows = np.zeros((problem.rows.times.size, problem.rows.n_row))
        for subject, timeline in enumerate(problem.timelines):
            own = slice(*problem.rows.row_bounds[subject : subject + 2])
            rows[own, : problem.rows.y_column] = timeline.columns(problem.rows.times[own])
        for variable, traced in zip(problem.rows.variables, self.traced, strict=True):
            rows[variable.positions, problem.rows.y_column] = traced.source._values[variable.labels]
            for placeholder, value in traced.rows.items():
                if isinstance(value, Variable):
                    value = equations.parameters.guess(value, traced.source._where)
                rows[variable.positions, equations.sources[placeholder].start] = value
        return rows

    def _check_support(self, guess: Floats) -> None:
        bad = impossible_rows(self.problem, self.rows, guess)
        for variable, traced in zip(self.problem.rows.variables, self.traced, strict=True):
            source, original = traced.source, np.zeros(traced.source._values.size, dtype=bool)
            original[variable.labels] = bad[variable.positions] & source._has_data
            columns = original.reshape(source._table.shape if source._table else (-1, 1)).T
            for column, own in enumerate(columns):
                refuse_rows(
                    own,
                    source._where + f", column {column}" * bool(source._table),
                    "a value outside the distribution's support",
                    "Check it and the arguments, set it to NaN to leave it out, or use a distribution that "
                    "allows it, such as `pm.Censored` for values below a limit.",
                    source._values[column :: len(columns)],
                )

    def _symbolic_rows(self) -> Tensor:
        """The Ops' rows, with the columns that hold variables or `pm.Data` read from the model."""
        problem, sources = self.problem, self.equations.sources
        rows = problem.published.bundle[HEAD : HEAD + self.rows.size].reshape(self.rows.shape)
        for variable, traced in zip(problem.rows.variables, self.traced, strict=True):
            source = traced.source
            message = (
                f"{source._where}: `pm.set_data` can change its values, but not their times or number. "
                "Build the model again for those; to predict at other times use `ode.at` or `trajectory`."
            )
            columns = {sources[key].start: (value, self._varies(key)) for key, value in traced.rows.items()}
            for column, (value, varies) in (
                columns | {problem.rows.y_column: (source._symbolic_values, False)}
            ).items():
                if isinstance(value, Variable):
                    value = CheckAndRaise(ValueError, message)(
                        value.ravel(), pt.eq(value.size, variable.rows.size)
                    )
                    value = value if varies else Known(f"{source._where}, a value for each row,")(value)
                    rows = rows[_index(variable.positions), column].set(value)
            if source._symbolic_times is not None:
                known = source._times[:: source._table.shape[1] if source._table else 1]
                rows = _unchanged(rows, source._symbolic_times, known, message)
        return rows

    def _starting_from(self, states: Tensor) -> Tensor:
        """Theta with these initial values, by subject."""
        return self.theta.reshape((self.problem.count, -1))[:, self.problem.roles.initial].set(states).ravel()

    def _marched(
        self, theta: Tensor, origins: Floats | float, bounds: Tensor | Ints, times: Column
    ) -> Tensor:
        origins = np.broadcast_to(origins, self.problem.count).astype(float)
        return Predict(self.problem)(
            self.problem.published.bundle, theta, origins, bounds, times, np.zeros((0, 0))
        )[0]

    def spline(self, subjects: Ints, times: Floats) -> Tensor:
        """x-hat by time and state, each time for its own subject."""
        index, values = self.problem.published.view(subjects, times)
        return (self.coefs[index] * values[:, :, None]).sum(axis=1)

    def at(self, times: Column) -> Tensor:
        """See `ProfiledODE.at`."""
        problem, schedule = self.problem, self.problem.schedule
        if problem.code.noise:
            raise ValueError(
                "With `noise` the states are random, so there is no `ode.at`. Use `pmp.bands` or "
                "`pmp.predict` on the fit or the posterior, and give further data as `pmp.Observed` series."
            )
        everyone = np.arange(problem.count)
        d = len(problem.labels)
        first = -np.inf if schedule.onset else schedule.starts.max()
        if isinstance(times, Variable):
            times = pt.atleast_1d(times).astype("float64")
            size, order, ranks = times.shape[0], pt.argsort(times), pt.argsort(pt.argsort(times))
            ordered = pt.tile(times[order], problem.count)
        else:
            times = schedule.clock.numbers(times, "`times`", infinite=True)
            refuse_rows(times < first, "`at`", "a time before t0", "Use later times.", times)
            size = times.size
            ranks = np.argsort(np.argsort(times))
            ordered = np.tile(np.sort(times), problem.count)
        bounds, shape = size * np.arange(problem.count + 1), (problem.count, size, d)
        values = self._marched(self.begun, np.nan, bounds, ordered).reshape(shape)
        if isinstance(times, Variable):
            values = pt.switch((times[order] >= first)[:, None], values, np.nan)
        elif not problem.code.obstacle:
            subjects = np.repeat(everyone, size)
            spline = self.spline(subjects, np.minimum(ordered, schedule.ends[subjects]))
            if (later := np.flatnonzero(ordered > schedule.ends[subjects])).size:
                ending = self._starting_from(self.spline(everyone, schedule.ends))
                shares = np.searchsorted(subjects[later], np.arange(problem.count + 1))
                spline = spline[later].set(self._marched(ending, schedule.ends, shares, ordered[later]))
            values = Choice(problem)(spline.reshape(shape), values, self.theta)
        return values[0, ranks] if schedule.subjects is None else values[:, ranks]

    def observed(self, index: int) -> Tensor:
        """A variable's data, as a table if it is one with no value missing."""
        source = self.traced[index].source
        if source._symbolic_values is not None:
            return source._symbolic_values
        whole = source._kept.size == source._values.size
        return source._values[source._kept].reshape(source._table.shape if source._table and whole else -1)

    def _inputs(self, index: int) -> dict[Any, Any]:
        """For each of the inputs of a variable's law, its value in all rows."""
        problem, equations, traced = self.problem, self.equations, self.traced[index]
        inputs, positions = traced.measurement.inputs, problem.rows.variables[index].positions
        if traced.measurement.items is not None:  # the generated code finds each row's own item
            table = Measure(problem)(problem.published.bundle, self.theta, self.live_rows, self.states)
            shape, where = self.observed(index).shape, _index(positions)
            return {placeholder: table[where, j].reshape(shape) for j, placeholder in enumerate(inputs)}
        stops, owners = _index(problem.rows.row_stops[positions]), problem.rows.owners[positions]
        values = {key: _data(self.rows[positions, j]) for j, key in enumerate(equations.columns)}
        values |= {key: _data(value).astype("float64") for key, value in traced.rows.items()}
        for name, source in equations.states.items():
            own = (
                self.states[:, source.items.start : source.items.stop][stops]
                if source.shape
                else self.states[stops, source.start]
            )
            values[equations.x[name]] = (
                own.reshape((positions.size, *source.shape)) if len(source.shape) > 1 else own
            )
        for piece in equations.parameters.pieces:
            values[piece.placeholder] = piece.value[owners] if piece.per_subject else piece.value
        return dict(zip(inputs, vectorize_graph(list(inputs.values()), values), strict=True))

    def arguments(self, index: int) -> dict[str, Any]:
        """The arguments of a variable's distribution, for all its rows."""
        arguments = self.traced[index].arguments
        symbolic = {name: value for name, value in arguments.items() if isinstance(value, Variable)}
        return arguments | dict(
            zip(symbolic, vectorize_graph(list(symbolic.values()), self._inputs(index)), strict=True)
        )

    def pointwise(self, index: int) -> Tensor:
        """-g for each row of a variable."""
        own = self.traced[index].measurement
        values = self._inputs(index) | {own.y: _data(self.observed(index)).astype("float64")}
        return unless_failed(-vectorize_graph(tidied(own.g), values), self.solved)

    def criterion(self) -> Tensor:
        if self.problem.code.noise:
            return Integrate(self.problem)(*self._noise_inputs())[0][0] / len(self.rows)
        terms = [self.pointwise(index).sum() for index in range(len(self.traced))]
        return pt.add(0.0, *terms) / len(self.rows)
