"""What a fit minimises, with its exact gradient and a Gauss-Newton Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from pmprofile._likelihood.coordinates import LIKELIHOOD, Arguments, Coordinates
from pmprofile._likelihood.stage import Stage
from pmprofile._model.problem import Problem
from pmprofile._numerics.native import Floats
from pmprofile._numerics.spline import newton
from pmprofile._numerics.spline.inner import CAUSES, Solution


@dataclass(frozen=True, eq=False)
class Point:
    """The objective at one z. Its `stages` start from its own splines."""

    z: Floats
    stages: Sequence[Stage]
    value: float = np.inf
    cause: str = ""  # why the value is infinite, or the spline is not to be believed
    gradient: Floats = field(default_factory=lambda: np.empty(0))
    hessian: Floats = field(default_factory=lambda: np.empty(0))
    #: What the curvature of theta(z) adds to the Hessian's diagonal.
    bend: Floats = field(default_factory=lambda: np.empty(0))
    #: The change of `value` that is as significant as 1 is for a log-likelihood.
    unit: float = 1.0
    arguments: Sequence[Arguments] = ()
    solutions: Sequence[Solution] = ()
    losses: Sequence[Floats] = ()  # g, by ODE and row
    scores: Sequence[Floats] = ()  # dg/dz, by ODE, row and z, if asked for

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value))


class _Sums:
    """One ODE's sums over rows, with derivatives in the slots of theta and in z."""

    def __init__(self, problem: Problem, arguments: Arguments, level: int) -> None:
        self.problem, self.arguments, self.level = problem, arguments, level
        count, n_slots, size = arguments.jacobian.shape
        self.g = np.zeros(len(arguments.rows))
        self.slope, self.curvature = np.zeros((count, n_slots)), np.zeros((count, n_slots, n_slots))
        self.row_slopes: dict[tuple[int, int], Floats] = {}
        self.direct = np.zeros((size, size))
        self.scores = np.zeros((self.g.size if level > 1 else 0, size))
        self.units: list[float] = []

    def _local(self, index: int, fitted: Floats, theta: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Each row's gradient and Hessian of g in its (states, slots, columns)."""
        problem, series = self.problem, self.problem.series[index]
        pointwise, own = problem.program.compiled, problem.program.structure.series[index]
        x, rows = fitted[own.states][:, series.rows].T, rows[series.rows]
        self.g[series.rows], by_x, by_xx = pointwise.loss(index, x, rows, theta, series.bounds)
        by_rest, mixed = pointwise.score(index, x, rows, theta, series.bounds)
        first, m = np.hstack([by_x, by_rest]), own.states.size
        if m:
            # Noise-free data would ask for more digits than there are.
            sharpness = np.abs(np.einsum("nii->ni", by_xx))
            noise = (by_x**2).sum() / sharpness.sum() if series.is_loss and sharpness.any() else 1.0
            self.units.append(max(noise, 1e-13 * float((sharpness * x * x).sum())))
        if m and not by_xx.any():  # g is piecewise linear
            return first, first[:, :, None] * first[:, None, :]
        second = np.zeros((*first.shape, first.shape[1]))
        second[:, :m, :m], second[:, m:, :m], second[:, :m, m:] = by_xx, mixed, mixed.transpose(0, 2, 1)
        # By differences, as PyTensor lacks second derivatives in some distributions' shapes.
        for k, column in enumerate(
            [*pointwise.structure.active[own.slots], *own.columns] if self.level else []
        ):
            moved = [theta.copy(), rows.copy() if own.columns.size else rows]
            target = moved[k >= own.slots.size][:, column]
            typical = np.sqrt(np.mean(by_rest[:, k] ** 2)) / (self.units[-1] if m else 1.0) ** 0.5
            step = 1e-6 * (np.abs(target).min() or min(1.0, 1 / (typical or 1.0)))
            target += step
            changed = pointwise.score(index, x, moved[1], moved[0], series.bounds)[0]
            second[:, m:, m + k] = np.nan_to_num((changed - by_rest) / step)
        return first, second

    def add(self, index: int, fitted: Floats, theta: Floats, rows: Floats, moves: Floats | None) -> None:
        """Add one series. `moves` is the derivative of its states, by row, state and slot."""
        series, own = self.problem.series[index], self.problem.program.structure.series[index]
        first, second = self._local(index, fitted, theta, rows)
        m, jacobian = own.states.size, self.arguments.jacobian
        chain = np.zeros((*first.shape, jacobian.shape[1]))
        if moves is not None:
            chain[:, :m] = moves
        chain[:, m + np.arange(own.slots.size), own.slots] = 1
        columns = {m + own.slots.size + k: (index, column) for k, column in enumerate(own.columns)}
        self.row_slopes |= {key: first[:, k] for k, key in columns.items()}
        for subject, (a, b) in enumerate(pairwise(series.bounds.tolist())):
            part = chain[a:b]
            flat = (
                part.reshape(-1, part.shape[-1]) if part.size else np.zeros((first[a:b].size, part.shape[-1]))
            )
            self.slope[subject] += first[a:b].ravel() @ flat
            if self.level and not columns:
                self.curvature[subject] += flat.T @ (second[a:b] @ part).reshape(flat.shape)
            if self.level > 1 or (self.level and columns):
                part = part @ jacobian[subject]
                for k, key in columns.items():
                    part[:, k] = self.arguments.row_jacobians[key][a:b]
                if columns:
                    self.direct += np.tensordot(part, second[a:b] @ part, axes=([0, 1], [0, 1]))
                if self.level > 1:
                    self.scores[series.rows[a:b]] = np.einsum("nk,nkz->nz", first[a:b], part)

    def in_z(self) -> tuple[Floats, Floats, Floats]:
        """The gradient and Hessian in z, and the gradient in what `Coordinates.bend` is about."""
        problem, jacobian = self.problem, self.arguments.jacobian
        flat = jacobian.reshape(-1, jacobian.shape[-1])
        gradient, hessian = self.slope.ravel() @ flat, self.direct
        if self.level:
            hessian = hessian + flat.T @ (self.curvature @ jacobian).reshape(flat.shape)
        by_theta = np.zeros(self.arguments.theta.shape)
        by_theta[:, problem.program.structure.active] = self.slope
        passed = [by_theta.ravel()]
        for key in problem.random_rows:
            positions = problem.series[key[0]].positions
            slopes = self.row_slopes.get(key, np.zeros(positions.size))
            gradient = gradient + slopes @ self.arguments.row_jacobians[key]
            passed.append(slopes[np.argsort(np.argsort(positions))])
        return gradient, hessian, np.concatenate(passed)


@dataclass(frozen=True, eq=False)
class Objective:
    """Minus the profiled log-likelihood, and the priors if `target` says so."""

    coordinates: Coordinates
    data: Sequence[Floats]
    target: int = LIKELIHOOD
    tolerance: float = 1e-7

    def _solve(self, stage: Stage, arguments: Arguments) -> Solution | None:
        return stage.solve(arguments.theta, arguments.rows, extras=True, tolerance=self.tolerance)

    def _sum(self, sums: _Sums, position: int, stage: Stage, solution: Any) -> float:
        index, values = stage.inner.row_basis
        for number, series in enumerate(stage.problem.series):
            slopes = solution.slopes.transpose(1, 2, 0)[:, stage.problem.states_of(number)]
            moves = np.einsum("na,nams->nms", values[series.rows], slopes[index[series.rows]])
            sums.add(number, solution.fitted, sums.arguments.theta, sums.arguments.rows, moves)
        return float(sums.g.sum())

    def _rest(self, z: Floats, level: int) -> tuple[float, Floats, Floats]:
        return self.coordinates.rest(z, self.target, level > 0)

    def __call__(self, z: Floats, stages: Sequence[Stage], level: int = 1) -> Point:
        """At `level` 0 there is no Hessian, and at 2 there are also the rows' scores."""
        with np.errstate(all="ignore"):
            return self._evaluate(z, stages, level)

    def _evaluate(self, z: Floats, stages: Sequence[Stage], level: int) -> Point:
        if self.coordinates.nested:
            for stage in stages:
                if stage.problem.setting is not stage.setting:
                    stage.problem.publish(stage.setting)
        arguments = self.coordinates.arguments(z, self.data)
        value, gradient, hessian = self._rest(z, level)
        cause, solved, solutions, totals, passed = "", [], [], [], []
        for position, (stage, own) in enumerate(zip(stages, arguments, strict=True)):
            solution = self._solve(stage, own)
            if solution is not None:
                cause = CAUSES.get(solution.status, cause)
                if not np.isin(solution.report[:, 0], (newton.SOLVED, newton.OUTSIDE_DOMAIN)).all():
                    return Point(z, stages, cause=cause)
                stage = stage.with_setting(reference=solution.reference)
                solutions.append(solution)
            totals.append(sums := _Sums(stage.problem, own, level))
            value += self._sum(sums, position, stage, solution)
            if not np.isfinite(sums.g).all():
                return Point(z, stages, cause=_impossible(stage.problem, sums.g))
            slope, curvature, by_argument = sums.in_z()
            gradient, hessian = gradient + slope, hessian + curvature
            solved.append(stage)
            passed.append(by_argument)
        if not np.isfinite(value + gradient.sum() + hessian.sum()):
            return Point(z, stages, cause="the log density or its derivatives are not finite")
        bend = np.diag(self.coordinates.bend(z, np.concatenate(passed))) if level else np.zeros(z.size)
        return Point(
            z, solved, value, cause, gradient, (hessian + hessian.T) / 2, bend,
            min(unit for sums in totals for unit in sums.units) or 1e-300,
            arguments, solutions, [sums.g for sums in totals], [sums.scores for sums in totals],
        )  # fmt: skip


def _impossible(problem: Problem, g: Floats) -> str:
    series = next(series for series in problem.series if not np.isfinite(g[series.rows]).all())
    first = int(np.argmin(np.isfinite(g[series.positions])))
    position = series.positions[first]
    at_start = problem.times[position] == problem.schedule.starts[problem.owners[position]]
    hint = ", where the initial values fix the states; drop that row or estimate them" * bool(at_start)
    where = f"row {series.labels[first]} of series {series.name!r}"
    return f"{where} has zero likelihood at time {problem.times[position]:g}{hint}"


@dataclass(frozen=True, eq=False)
class Joint(Objective):
    """The inner problem's own minimum, data and penalty together.

    At a small lambda, minimising it matches parameters and hidden states to a smooth of the data.
    """

    def _solve(self, stage: Stage, arguments: Arguments) -> Solution:
        return stage.solve(arguments.theta, arguments.rows, extras=True, exact=False, tolerance=1e-5)

    def _sum(self, sums: _Sums, position: int, stage: Stage, solution: Any) -> float:
        problem, alpha = stage.problem, stage.inner.alpha(stage.setting.lam)
        rows = problem.held_rows(sums.arguments.rows, stage.setting.rows)
        for number in range(len(problem.series)):
            sums.add(number, solution.fitted, solution.theta, rows, None)
        moving = stage.moving[problem.program.structure.active]
        sums.slope = (sums.slope + solution.joint[:, -1] / alpha) * moving
        sums.curvature = (sums.curvature + solution.joint[:, :-1] / alpha) * np.outer(moving, moving)
        sums.row_slopes, sums.direct = {}, 0 * sums.direct
        sums.g = np.nan_to_num(sums.g, nan=1e6, posinf=1e6)
        return float(sums.g.sum() + solution.penalty.sum() / (2 * alpha))

    def _rest(self, z: Floats, level: int) -> tuple[float, Floats, Floats]:
        if self.coordinates.nested:  # its solves are not part of this criterion
            return 0.0, np.zeros(z.size), np.zeros((z.size, z.size))
        return super()._rest(z, level)


@dataclass(frozen=True, eq=False)
class Fixed(Joint):
    """The objective with the states at given values, by ODE, state and row."""

    fitted: Sequence[Floats] = ()

    def _solve(self, stage: Stage, arguments: Arguments) -> None:  # type: ignore[override]
        return None

    def _sum(self, sums: _Sums, position: int, stage: Stage, solution: Any) -> float:
        for number in range(len(stage.problem.series)):
            sums.add(number, self.fitted[position], sums.arguments.theta, sums.arguments.rows, None)
        return float(sums.g.sum())
