"""One ODE with its data, apart from the graph of its parameters, and the settings it is solved at."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pytensor

from pmprofile._graph.forward import NO_NOTICE
from pmprofile._graph.ops import bundle, unbundle
from pmprofile._graph.program import Program
from pmprofile._model.options import Options
from pmprofile._model.schedule import Schedule
from pmprofile._model.weights import Pace, Weights
from pmprofile._numerics.integrate import Timeline, integrate
from pmprofile._numerics.native import Flags, Floats, Ints
from pmprofile._numerics.spline import solver
from pmprofile._numerics.spline.inner import Controls, InnerProblem, Reference, Solution
from pmprofile._numerics.spline.layout import Part
from pmprofile._numerics.spline.mesh import JUMP, Mesh

#: On the Op's last Newton step. The Hessian is from just before that step, and in an oscillator the
#: gradient's error is up to a thousand times its size.
TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Setting:
    """All that is chosen about the inner problem.

    `reference` is where Newton's method starts. Its theta, and `rows`, also give the values at
    which the inner problem holds the variables that it does not follow.
    """

    lam: float
    meshes: Sequence[Mesh]
    weights: Weights
    reference: Reference
    rows: Floats
    notice: int = NO_NOTICE

    @property
    def n_intervals(self) -> int:
        return sum(map(len, self.meshes))


@dataclass(frozen=True, eq=False)
class Series:
    """Where one series' kept rows are among all rows, which are ordered by subject and series."""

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


@dataclass(eq=False)
class Problem:
    name: str
    labels: list[str]  # of the scalar states
    schedule: Schedule
    options: Options
    timelines: list[Timeline]
    program: Program
    roles: Roles
    series: list[Series]
    times: Floats  # by row
    owners: Ints  # by row
    #: The row items that are random variables: for each, the series and column.
    random_rows: list[tuple[int, int]]
    #: The setting as the Op's input, and as it was published.
    shared: Any = field(default_factory=lambda: pytensor.shared(np.empty(0)))
    setting: Setting = field(init=False)
    _views: list[tuple[Ints, Floats, Any, Any]] = field(default_factory=list)

    @property
    def count(self) -> int:
        return self.schedule.count

    @property
    def y_column(self) -> int:
        return self.program.structure.n_columns

    @cached_property
    def row_bounds(self) -> Ints:
        return np.searchsorted(self.owners, np.arange(self.count + 1))

    def own_times(self, subject: int) -> Floats:
        return self.times[self.row_bounds[subject] : self.row_bounds[subject + 1]]

    @cached_property
    def paces(self) -> list[Pace]:
        intervals = zip(self.schedule.starts, self.schedule.ends, strict=True)
        return [Pace.of(start, end, self.own_times(s)) for s, (start, end) in enumerate(intervals)]

    def meshes(self, per_time: float, least: int, most: int) -> list[Mesh]:
        """The user's meshes, or ones with `per_time` intervals for each distinct time of the data."""
        result = []
        for pace, timeline in zip(self.paces, self.timelines, strict=True):
            breaks = self.options.breaks(pace.times[0], pace.times[-1])
            if breaks is None:
                wanted = np.clip(per_time * pace.n_distinct, least, max(most, min(pace.n_distinct / 2, 2000)))
                breaks = pace.breaks(max(1, int(min(wanted, self.options.max_intervals / self.count / 2))))
            result.append(Mesh.build(breaks, timeline.special, timeline.roughness, self.options.order))
        self.options.check_size(sum(map(len, result)))
        return result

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
        return InnerProblem(self.program.compiled, parts)

    def for_inner(self, theta: Floats) -> Floats:
        return np.where(np.isnan(self.roles.fixed), theta, self.roles.fixed)

    def held_rows(self, rows: Floats, reference: Floats) -> Floats:
        """`rows`, with the items that are random variables at their reference values."""
        if self.random_rows:
            rows = rows.copy()
            for index, column in self.random_rows:
                own = self.series[index].rows
                rows[own, column] = reference[own, column]
        return rows

    def states_of(self, index: int) -> Ints:
        return self.program.structure.series[index].states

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

    def piecewise_linear(self, solution: Solution) -> bool:
        """Whether some series' g has no curvature in the states, as for a Laplace distribution."""
        return any(
            self.states_of(index).size
            and not self.loss(index, solution.fitted, self.setting.rows, solution.theta)[2].any()
            for index in range(len(self.series))
        )

    def fits(self, meshes: Sequence[Mesh]) -> bool:
        """Whether meshes, such as stored ones, have this problem's intervals and events."""
        return all(
            np.array_equal(a.breaks[[0, -1]], b.breaks[[0, -1]])
            and np.array_equal(a.breaks[a.roughness == JUMP], b.breaks[b.roughness == JUMP])
            and a.order == b.order
            for a, b in zip(meshes, self.setting.meshes, strict=True)
        )

    def follow(
        self, subject: int, theta: Floats, start: float, state: Floats, times: Floats, slopes: bool = False
    ) -> Floats:
        """`integrate` for one subject."""
        return integrate(
            self.program.compiled, self.timelines[subject], theta, start, state, times, slopes=slopes
        )

    def publish(self, setting: Setting) -> None:
        """Make the model's graph use `setting`."""
        inner = self.inner(setting.meshes, setting.weights)
        start = solver.COLD if setting.reference.slopes is None else solver.GUARDED
        controls = Controls(setting.lam, tolerance=TOLERANCE, start=start, notice=setting.notice)
        guide = inner.guide(controls, setting.reference, ~self.roles.held)
        targets = [self.shared]
        values: list[Any] = [bundle(setting.rows, inner.ints, inner.floats, guide)]
        for subjects, times, *arrays in self._views:
            targets += arrays
            values += inner.basis(subjects, times)
        self.setting = setting
        for target, value in zip(targets, values, strict=True):
            target.set_value(value, borrow=True)

    def bundled(self, tolerance: float) -> Floats:
        """A copy of the Op's setting with another tolerance."""
        ints, floats, guide = unbundle(self.shared.get_value(borrow=True))
        copy = bundle(self.setting.rows, ints, floats, guide)
        unbundle(copy)[2][solver.TOLERANCE] = tolerance
        return copy

    def view(self, subjects: Ints, times: Floats) -> tuple[Any, Any]:
        """Shared variables with the coefficients and basis values at these times, on any mesh."""
        index, values = self.inner(self.setting.meshes, self.setting.weights).basis(subjects, times)
        self._views.append((subjects, times, pytensor.shared(index), pytensor.shared(values)))
        return self._views[-1][2:]
