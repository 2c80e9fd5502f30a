"""One ODE with its data, apart from the graph of its parameters, and the settings it is solved at."""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor

from pmprofile._graph.dynamics import Dynamics
from pmprofile._graph.forward import NO_NOTICE
from pmprofile._graph.measuring import Measures
from pmprofile._graph.program import Program
from pmprofile._graph.quick import COMPILING
from pmprofile._model.declared.options import Options
from pmprofile._model.problem.formulas import Formulas
from pmprofile._model.problem.timetable import Timeline
from pmprofile._model.problem.weights import Pace, Weights
from pmprofile._model.reading.inputs import Table
from pmprofile._model.reading.schedule import Schedule, snapped
from pmprofile._native.kernels import Struct
from pmprofile._numerics import states
from pmprofile._numerics.machine import Accuracy, Machine
from pmprofile._numerics.rows import STATE
from pmprofile._numerics.spline import solver
from pmprofile._numerics.spline.inner import Controls, InnerProblem, Reference
from pmprofile._numerics.spline.layout import N_SAVED, Part
from pmprofile._numerics.spline.mesh import JUMP, KINK, Mesh
from pmprofile._types import Flags, Floats, Ints

#: On the Op's last Newton step. The Hessian is from just before that step, and in an oscillator the
#: gradient's error is up to a thousand times its size.
TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Exact:
    """The setting of the top rung: the ODE's own solution. `accuracy` is where the march starts from."""

    rows: Floats
    accuracy: Accuracy = field(default_factory=Accuracy)

    lam: ClassVar[float] = np.inf
    exact: ClassVar[bool] = True
    notice: ClassVar[int] = NO_NOTICE
    n_intervals: ClassVar[int] = 0


@dataclass(frozen=True, eq=False)
class Setting:
    """All that is chosen about the inner problem.

    `reference` is where Newton's method starts. Its theta, and `rows`, also give the values at
    which the inner problem holds the variables that it does not follow. It is `exact` if a fit chose it to
    stand for the exact ODE. Predictions then come from the march, as does the likelihood where the
    spline fails or the data have changed.
    """

    lam: float
    meshes: Sequence[Mesh]
    weights: Weights
    reference: Reference
    rows: Floats
    notice: int = NO_NOTICE
    exact: bool = False

    @property
    def n_intervals(self) -> int:
        return sum(map(len, self.meshes))


@dataclass(frozen=True, eq=False)
class Series:
    """Where one series' kept rows are among all rows, which are ordered by subject and series.

    A variable of the model that observes a vector has one series for each item.
    """

    name: str
    is_loss: bool
    positions: Ints  # in the user's order
    rows: Ints  # sorted
    bounds: Ints  # splits `rows` by subject
    labels: Ints  # the rows' positions in the user's table


@dataclass(frozen=True, eq=False)
class Roles:
    """What the columns of theta are for."""

    initial: slice
    free: Flags  # by state: whether its initial value is left to the inner problem
    held: Flags  # the inner problem keeps these at the reference
    dispersion: Flags  # these set the spread or shape of the noise, and nothing else
    fixed: Floats  # what the inner problem uses whatever theta holds; NaN elsewhere
    estimated: Flags  # these hold free variables
    varying: Flags  # these have derivatives
    driving: Flags  # and these of them move the states


@dataclass(frozen=True, eq=False)
class Code:
    """A model's generated code. The spline's needs second derivatives, so it is made only when asked for."""

    dynamics: Dynamics
    measures: Measures
    #: The fields of a `PLAN` for the events.
    timetable: dict[str, Any]
    spline: Callable[[], Program]
    #: Why there can be no spline, if so.
    obstacle: str
    #: Whether the initial values are only a guess at a steady state.
    settles: bool
    formulas: Formulas


@dataclass(eq=False)
class Problem:
    name: str
    labels: list[str]  # of the scalar states
    schedule: Schedule
    options: Options
    timelines: list[Timeline]
    inputs: dict[str, list[Table]]
    code: Code
    roles: Roles
    series: list[Series]
    variables: list[Series]  # the rows of each `Observed` or `Loss`
    times: Floats  # by row
    owners: Ints  # by row
    n_row: int  # the items in a row: the time, the inputs, the datum and its own values
    #: The row items that are random variables: for each, the variable's index and the column.
    random_rows: list[tuple[int, int]]
    #: The setting as the Ops' input, and as it was published.
    shared: Any = field(default_factory=lambda: pytensor.shared(np.empty(0)))
    setting: Setting | Exact = field(init=False)
    _views: list[tuple[Ints, Floats, Any, Any]] = field(default_factory=list)
    _handle: int = field(default_factory=lambda: 1 + secrets.randbits(52))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("machine", "linked")}

    @property
    def count(self) -> int:
        return self.schedule.count

    @property
    def y_column(self) -> int:
        return 1 + len(self.inputs)

    @cached_property
    def active(self) -> Ints:
        """The columns of theta that have derivatives. A *slot* is a position in this list."""
        return np.flatnonzero(self.roles.varying)

    @cached_property
    def _stops(self) -> tuple[Floats, Ints]:
        return np.unique(np.c_[self.owners, self.times], axis=0, return_inverse=True)

    @property
    def row_stops(self) -> Ints:
        """Each row's *stop*, which is a distinct time of one subject."""
        return self._stops[1]

    @property
    def stop_times(self) -> Floats:
        return self._stops[0][:, 1]

    @cached_property
    def stop_owners(self) -> Ints:
        return self._stops[0][:, 0].astype(np.int64)

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        width = max(len(reader.law.used) for reader in self.code.measures.readers)
        return len(self.labels), self.stop_times.size, self.times.size, width

    @cached_property
    def located(self) -> tuple[Ints, Ints, Ints]:
        """Each argument of a row that varies with the states: (row, argument, series)."""
        triples = [
            np.c_[series.rows, np.full((series.rows.size, 2), (argument, index))]
            for index, (series, reader) in enumerate(
                zip(self.series, self.code.measures.readers, strict=True)
            )
            for argument in reader.location
        ]
        return tuple(np.vstack(triples).T)

    @cached_property
    def stop_rows(self) -> Ints:
        """A row at each stop."""
        return np.unique(self.row_stops, return_index=True)[1]

    @property
    def settings_in_graph(self) -> list[Any]:
        """The shared variables that `publish` sets."""
        return [self.shared, *(variable for view in self._views for variable in view[2:])]

    @cached_property
    def random_places(self) -> Ints:
        """Where the items of `random_rows` are in the flattened rows."""
        places = [self.variables[index].positions * self.n_row + column for index, column in self.random_rows]
        return np.concatenate([np.empty(0, np.int64), *places])

    @cached_property
    def machine(self) -> Machine:
        def fields() -> dict[str, Any]:
            counts = np.array([np.diff(series.bounds) for series in self.series]).T
            data = {
                "n_rows": self.times.size, "n_row": self.n_row, "row_stops": self.row_stops,
                "stop_times": self.stop_times, "row_bounds": np.r_[0, np.cumsum(counts)],
                "stop_bounds": np.searchsorted(self.stop_owners, np.arange(self.count + 1)),
            }  # fmt: skip
            code = self.code
            return (
                code.dynamics.fields
                | code.dynamics.functions()
                | code.measures.fields()
                | code.timetable
                | data
            )

        with COMPILING:
            return Machine.find(self._handle, fields)

    def needs_spline(self, lam: float | None) -> bool:
        """Whether this lambda, or with None the default, means a spline even if that is dear."""
        on_knots = lam == np.inf and self.options.knots is not None
        return bool(on_knots or (lam is not None and lam < np.inf) or self.roles.free.any())

    @cached_property
    def program(self) -> Program:
        if self.code.obstacle:
            raise ValueError(
                f"The ODE {self.name!r} cannot be fitted with a spline, since {self.code.obstacle}. "
                "Leave out `lam`, `knots` and initial values of None: the exact solution is then used."
            )
        with COMPILING:
            return self.code.spline()

    @cached_property
    def linked(self) -> Machine:
        """The machine, with the spline's code in it."""
        order, pointwise = self.options.order, self.program.compiled.function
        with COMPILING:
            kernels = {
                "spline": solver.compiled_solve(order),
                "spline_back": solver.compiled_pull_back(order),
            }
        self.machine.plan.set(pointwise=pointwise, **kernels)
        return self.machine

    def _plan(self) -> Struct:
        return self.linked.plan

    def ready(self) -> Machine:
        """The machine, with all the code that the present setting needs."""
        return self.machine if isinstance(self.setting, Exact) else self.linked

    @property
    def piecewise_linear(self) -> bool:
        """Whether some series' g has no curvature in the states, as for a Laplace distribution."""
        return any(reader.law.linear for reader in self.code.measures.readers)

    @cached_property
    def row_bounds(self) -> Ints:
        return np.searchsorted(self.owners, np.arange(self.count + 1))

    def own_times(self, subject: int) -> Floats:
        return self.times[self.row_bounds[subject] : self.row_bounds[subject + 1]]

    @cached_property
    def paces(self) -> list[Pace]:
        intervals = zip(self.schedule.starts, self.schedule.ends, strict=True)
        return [Pace.of(start, end, self.own_times(s)) for s, (start, end) in enumerate(intervals)]

    def meshes(self, per_time: float, least: int, most: int, theta: Floats) -> list[Mesh]:
        """The user's meshes, or ones with `per_time` intervals for each distinct time of the data.

        They have a break wherever `rhs` switches at a time that follows from `theta`.
        """
        result = []
        for subject, (pace, timeline) in enumerate(zip(self.paces, self.timelines, strict=True)):
            flips = self._flips(subject, theta[subject])
            special = np.r_[timeline.special, flips]
            roughness = np.r_[timeline.roughness, np.full(flips.size, KINK)]
            breaks = self.options.breaks(pace.times[0], pace.times[-1])
            if breaks is None:
                wanted = np.clip(per_time * pace.n_distinct, least, max(most, min(pace.n_distinct / 2, 2000)))
                breaks = pace.breaks(max(1, int(min(wanted, self.options.max_intervals / self.count / 2))))
            result.append(Mesh.build(breaks, special, roughness.astype(np.int64), self.options.order))
        self.options.check_size(sum(map(len, result)))
        return result

    def _flips(self, subject: int, theta: Floats) -> Floats:
        """The times at which `rhs` switches, without the rounding that would leave slivers of intervals."""
        if not self.code.dynamics.fields["n_switches"]:
            return np.empty(0)
        start, end = self.schedule.starts[subject], self.schedule.ends[subject]
        found = self.machine.jump_times(theta, subject, end, resting=True)
        least = 1e-12 * max(abs(start), abs(end))
        found = np.array([float(f"{time:.14g}") for time in found[np.diff(found, prepend=start) > least]])
        return snapped(found[found < end - least], self.timelines[subject].special, 1e-12)

    def _ties(self, subject: int, mesh: Mesh, free: Flags) -> Ints:
        d, timeline = len(self.labels), self.timelines[subject]
        states = np.arange(d)
        start = np.c_[states, np.full(d, -1), self.roles.initial.start + states][~free]
        jumps = np.flatnonzero(mesh.roughness[:-1] == JUMP)
        if not jumps.size:
            return start
        right = mesh.first[jumps, None] * d + states
        ties = np.stack([right, right - d, np.full_like(right, -1)], axis=-1)
        inside = timeline.jump_times < mesh.breaks[-1]
        which = np.searchsorted(mesh.breaks[jumps], timeline.jump_times[inside])
        state, keeps, column = timeline.jumps[inside].T
        ties[which, state, 2] = column
        ties[which, state, 1] = np.where(keeps, ties[which, state, 1], -1)
        return np.vstack([start, ties.reshape(-1, 3)])

    def inner(self, meshes: Sequence[Mesh], weights: Weights, free: Flags | None = None) -> InnerProblem:
        parts = []
        for subject, mesh in enumerate(meshes):
            counts = [series.bounds[subject + 1] - series.bounds[subject] for series in self.series]
            parts.append(
                Part(
                    mesh,
                    weights.at(subject, mesh.nodes),
                    self.timelines[subject].columns(mesh.nodes),
                    self._ties(subject, mesh, self.roles.free if free is None else free),
                    self.own_times(subject),
                    np.cumsum([0, *counts]),
                    weights.relative_size(subject, mesh.sites),
                )
            )
        return InnerProblem(self.program.structure, self._plan, parts)

    def settled(self, theta: Floats, *, slopes: bool) -> tuple[Floats, Floats]:
        """Theta with steady states as initial values, and if wanted its derivative: by subject and slots."""
        everyone, count, theta = np.arange(self.count + 1), self.active.size * slopes, theta.copy()
        chain = np.tile(np.eye(self.active.size, count), (self.count, 1, 1))
        path = self.machine.follow(theta, everyone[:-1], everyone, self.schedule.starts, (self.active, chain))
        theta[:, self.roles.initial] = path.states
        chain[:, np.searchsorted(self.active, np.r_[self.roles.initial])] = path.slopes
        return theta, chain

    def for_inner(self, theta: Floats) -> Floats:
        return np.where(np.isnan(self.roles.fixed), theta, self.roles.fixed)

    def held_rows(self, rows: Floats, reference: Floats) -> Floats:
        """`rows`, with the items that are random variables at their reference values."""
        if self.random_rows:
            rows = rows.copy()
            rows.flat[self.random_places] = reference.flat[self.random_places]
        return rows

    def states_of(self, index: int) -> Ints:
        return self.code.measures.readers[index].reads(STATE)

    def loss(self, index: int, fitted: Floats, rows: Floats, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """One series' g and its derivatives in its states, at `fitted` (by state and row)."""
        series = self.series[index]
        x = fitted[self.states_of(index)][:, series.rows].T
        return self.program.compiled.loss(index, x, rows[series.rows], theta, series.bounds)

    def losses(self, fitted: Floats, rows: Floats, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """`loss` for all rows, padded to the largest number of states that a series reads."""
        m = self.program.structure.n_used
        g, slope, curvature = np.empty(len(rows)), np.zeros((len(rows), m)), np.zeros((len(rows), m, m))
        for index, series in enumerate(self.series):
            own, k = series.rows, self.states_of(index).size
            g[own], slope[own, :k], curvature[own, :k, :k] = self.loss(index, fitted, rows, theta)
        return g, slope, curvature

    def curvatures(self, fitted: Floats, rows: Floats, theta: Floats) -> Floats:
        """How sharply each row sees each state: |d2g/dx2|, or (dg/dx)^2 if g is piecewise linear."""
        result = np.zeros(fitted.shape[::-1])
        for index, series in enumerate(self.series):
            _, slope, second = self.loss(index, fitted, rows, theta)
            diagonal = np.abs(np.einsum("nii->ni", second))
            result[np.ix_(series.rows, self.states_of(index))] = diagonal if diagonal.any() else slope**2
        return np.nan_to_num(result, posinf=0.0)

    def fits(self, meshes: Sequence[Mesh]) -> bool:
        """Whether meshes, such as stored ones, have this problem's intervals and events."""
        return all(
            np.array_equal(mesh.breaks[[0, -1]], [start, end])
            and np.array_equal(
                mesh.breaks[mesh.roughness == JUMP], np.unique(own.jump_times[own.jump_times < end])
            )
            and mesh.order == self.options.order
            for mesh, own, start, end in zip(
                meshes, self.timelines, self.schedule.starts, self.schedule.ends, strict=True
            )
        )

    def bundle(self, setting: Setting | Exact, tolerance: float = TOLERANCE) -> Floats:
        """A setting as the Ops take it. `tolerance` is that of the spline's Newton steps."""
        accuracy = setting.accuracy if isinstance(setting, Exact) else Accuracy()
        sizes = self.count * self.roles.held.size, self.stop_times.size * len(self.labels)
        head = {
            states.HANDLE: self._handle,
            states.LIMIT: self.machine.limit,
            states.N_SAVED: states.saved_size(*sizes),
            states.TOLERANCE: accuracy.tolerance,
            states.FLOOR: accuracy.floor,
        }
        if isinstance(setting, Exact):
            return states.bundle(head, setting.rows)
        self._plan()  # a function that was compiled before must find the spline's code too
        inner, reference = self.inner(setting.meshes, setting.weights), setting.reference
        head |= {
            states.N_COEFS: len(reference.coefs),
            states.N_SAVED: states.saved_size(*sizes, inner.ints[N_SAVED]),
        }
        start, fitted = solver.COLD if reference.slopes is None else solver.GUARDED, None
        if setting.exact and not self.roles.free.any():
            start = solver.NEAR
            fitted = np.where(self.roles.estimated | self.roles.held, np.nan, reference.theta)
        guide = inner.guide(Controls(setting.lam, tolerance, start), reference, ~self.roles.held)
        places, rests = states.counted(self.random_places), None
        if self.code.settles:
            rests = np.r_[np.arange(self.count + 1), self.schedule.starts.view(np.int64)]
        return states.bundle(head, setting.rows, places, fitted, rests, inner.ints, inner.floats, guide)

    def publish(self, setting: Setting | Exact) -> None:
        """Make the model's graph use `setting`."""
        values: dict[Any, Any] = {self.shared: self.bundle(setting)}
        if isinstance(setting, Setting) and self._views:
            inner = self.inner(setting.meshes, setting.weights)
            for subjects, times, index, basis in self._views:
                values[index], values[basis] = inner.basis(subjects, times)
        self.setting = setting
        for target, value in values.items():
            target.set_value(value, borrow=True)

    def view(self, subjects: Ints, times: Floats) -> tuple[Any, Any]:
        """Shared variables with the coefficients and basis values at these times, on any mesh."""
        shape = times.size, self.options.order
        index, values = np.zeros(shape, np.int64), np.zeros(shape)
        if isinstance(self.setting, Setting):
            index, values = self.inner(self.setting.meshes, self.setting.weights).basis(subjects, times)
        self._views.append((subjects, times, pytensor.shared(index), pytensor.shared(values)))
        return self._views[-1][2:]
