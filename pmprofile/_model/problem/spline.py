"""What a problem's splines are made of: their code, meshes and ties, and g with its curvature."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pmprofile._graph.generated.program import Program
from pmprofile._graph.quick import COMPILING
from pmprofile._model.problem.weights import Pace, Weights
from pmprofile._model.reading.schedule import snapped
from pmprofile._native.kernels import Struct
from pmprofile._numerics.machine import Machine
from pmprofile._numerics.spline import solver
from pmprofile._numerics.spline.inner import InnerProblem
from pmprofile._numerics.spline.layout import Part
from pmprofile._numerics.spline.mesh import JUMP, KINK, Mesh
from pmprofile._types import Flags, Floats, Ints

if TYPE_CHECKING:
    from pmprofile._model.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Splines:
    """Nothing is derived or compiled until it is asked for."""

    problem: "Problem"

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "linked"}

    @cached_property
    def program(self) -> Program:
        if self.problem.code.obstacle:
            raise ValueError(
                f"The ODE {self.problem.name!r} cannot be fitted with a spline, since "
                f"{self.problem.code.obstacle}. "
                "Leave out `lam`, `knots` and initial values of None: the exact solution is then used."
            )
        with COMPILING:
            return self.problem.code.spline()

    @cached_property
    def linked(self) -> Machine:
        """The machine, with the spline's code in it."""
        order, pointwise = self.problem.options.order, self.program.compiled.function
        with COMPILING:
            kernels = {
                "spline": solver.compiled_solve(order),
                "spline_back": solver.compiled_pull_back(order),
            }
        self.problem.machine.plan.set(pointwise=pointwise, **kernels)
        return self.problem.machine

    def _plan(self) -> Struct:
        return self.linked.plan

    @cached_property
    def paces(self) -> list[Pace]:
        intervals = zip(self.problem.schedule.starts, self.problem.schedule.ends, strict=True)
        return [
            Pace.of(start, end, self.problem.rows.own_times(s)) for s, (start, end) in enumerate(intervals)
        ]

    def meshes(self, per_time: float, least: int, most: int, theta: Floats) -> list[Mesh]:
        """The user's meshes, or ones with `per_time` intervals for each distinct time of the data.

        They have a break wherever `rhs` switches at a time that follows from `theta`.
        """
        result = []
        for subject, (pace, timeline) in enumerate(zip(self.paces, self.problem.timelines, strict=True)):
            flips = self.flips(subject, theta[subject])
            special = np.r_[timeline.special, flips]
            roughness = np.r_[timeline.roughness, np.full(flips.size, KINK)]
            breaks = self.problem.options.breaks(pace.times[0], pace.times[-1])
            if breaks is None:
                wanted = np.clip(per_time * pace.n_distinct, least, max(most, min(pace.n_distinct / 2, 2000)))
                breaks = pace.breaks(
                    max(1, int(min(wanted, self.problem.options.max_intervals / self.problem.count / 2)))
                )
            result.append(Mesh.build(breaks, special, roughness.astype(np.int64), self.problem.options.order))
        self.problem.options.check_size(sum(map(len, result)))
        return result

    def flips(self, subject: int, theta: Floats) -> Floats:
        """The times at which `rhs` switches, without the rounding that would leave slivers of intervals."""
        if not self.problem.code.dynamics.fields["n_switches"]:
            return np.empty(0)
        start, end = self.problem.schedule.starts[subject], self.problem.schedule.ends[subject]
        found = self.problem.machine.jump_times(theta, subject, end, resting=True)
        least = 1e-12 * max(abs(start), abs(end))
        found = np.array([float(f"{time:.14g}") for time in found[np.diff(found, prepend=start) > least]])
        return snapped(found[found < end - least], self.problem.timelines[subject].special, 1e-12)

    def _ties(self, subject: int, mesh: Mesh, free: Flags) -> Ints:
        d, timeline = len(self.problem.labels), self.problem.timelines[subject]
        states = np.arange(d)
        start = np.c_[states, np.full(d, -1), self.problem.roles.initial.start + states][~free]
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
            counts = [
                series.bounds[subject + 1] - series.bounds[subject] for series in self.problem.rows.series
            ]
            parts.append(
                Part(
                    mesh,
                    weights.at(subject, mesh.nodes),
                    self.problem.timelines[subject].columns(mesh.nodes),
                    self._ties(subject, mesh, self.problem.roles.free if free is None else free),
                    self.problem.rows.own_times(subject),
                    np.cumsum([0, *counts]),
                    weights.relative_size(subject, mesh.sites),
                )
            )
        return InnerProblem(self.program.structure, self._plan, parts)

    def settled(self, theta: Floats, *, slopes: bool) -> tuple[Floats, Floats]:
        """Theta with steady states as initial values, and if wanted its derivative: by subject and slots."""
        everyone, count, theta = (
            np.arange(self.problem.count + 1),
            self.problem.active.size * slopes,
            theta.copy(),
        )
        chain = np.tile(np.eye(self.problem.active.size, count), (self.problem.count, 1, 1))
        path = self.problem.machine.follow(
            theta, everyone[:-1], everyone, self.problem.schedule.starts, (self.problem.active, chain)
        )
        theta[:, self.problem.roles.initial] = path.states
        chain[:, np.searchsorted(self.problem.active, np.r_[self.problem.roles.initial])] = path.slopes
        return theta, chain

    def for_inner(self, theta: Floats) -> Floats:
        return np.where(np.isnan(self.problem.roles.fixed), theta, self.problem.roles.fixed)

    def loss(self, index: int, fitted: Floats, rows: Floats, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """One series' g and its derivatives in its states, at `fitted` (by state and row)."""
        series = self.problem.rows.series[index]
        x = fitted[self.problem.states_of(index)][:, series.rows].T
        return self.program.compiled.loss(index, x, rows[series.rows], theta, series.bounds)

    def losses(self, fitted: Floats, rows: Floats, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """`loss` for all rows, padded to the largest number of states that a series reads."""
        m = self.program.structure.n_used
        g, slope, curvature = np.empty(len(rows)), np.zeros((len(rows), m)), np.zeros((len(rows), m, m))
        for index, series in enumerate(self.problem.rows.series):
            own, k = series.rows, self.problem.states_of(index).size
            g[own], slope[own, :k], curvature[own, :k, :k] = self.loss(index, fitted, rows, theta)
        return g, slope, curvature

    def curvatures(self, fitted: Floats, rows: Floats, theta: Floats) -> Floats:
        """How sharply each row sees each state: |d2g/dx2|, or (dg/dx)^2 if g is piecewise linear."""
        result = np.zeros(fitted.shape[::-1])
        for index, series in enumerate(self.problem.rows.series):
            _, slope, second = self.loss(index, fitted, rows, theta)
            diagonal = np.abs(np.einsum("nii->ni", second))
            result[np.ix_(series.rows, self.problem.states_of(index))] = (
                diagonal if diagonal.any() else slope**2
            )
        return np.nan_to_num(result, posinf=0.0)

    def fits(self, meshes: Sequence[Mesh]) -> bool:
        """Whether meshes, such as stored ones, have this problem's intervals and events."""
        return all(
            np.array_equal(mesh.breaks[[0, -1]], [start, end])
            and np.array_equal(
                mesh.breaks[mesh.roughness == JUMP], np.unique(own.jump_times[own.jump_times < end])
            )
            and mesh.order == self.problem.options.order
            for mesh, own, start, end in zip(
                meshes,
                self.problem.timelines,
                self.problem.schedule.starts,
                self.problem.schedule.ends,
                strict=True,
            )
        )
