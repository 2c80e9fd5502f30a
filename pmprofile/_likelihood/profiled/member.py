"""The profiled likelihood as a fit changes it: its weights, its mesh and its held values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pmprofile._likelihood.profiled.adapting import adapted_meshes, roughness
from pmprofile._likelihood.profiled.deviation import deviation, lam_deviation
from pmprofile._likelihood.profiled.leaveout import leave_out
from pmprofile._likelihood.profiled.paths import states_at
from pmprofile._likelihood.profiled.starting import bends_at, fitted_setting
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.sums import States
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.settings import ExactSetting, Setting, SplineSetting
from pmprofile._model.problem.weights import (
    Weights,
)
from pmprofile._numerics.spline import newton, solver
from pmprofile._numerics.spline.inner import CAUSES, Controls, InnerProblem, Reference, Solution
from pmprofile._numerics.spline.mesh import Mesh
from pmprofile._types import Flags, Floats

#: The work in Python for each solve, with its share of adapting the weights and the mesh (see `Meter`).
_AROUND_SOLVE = 1500.0


#: On the last Newton step of a solve whose gradient is to be differenced.
_PRECISE = 1e-9
#: The most intervals that refinement gives a subject, and how near its limit a mesh counts as there.
_MOST_PER_SUBJECT, _NEARLY = 20_000, 1.05


def interval_work(problem: Problem) -> float:
    """The work of one Newton step on one interval of a spline, in the units of a `Meter`."""
    d = len(problem.labels)
    return (0.08 + 0.01 * d**2 + 7e-4 * d**3) * (problem.options.order / 4) ** 2


@dataclass(frozen=True, eq=False)
class Profiled(Likelihood):
    """A spline's setting, ready to solve.

    `natural` is the default weights, whether or not the setting uses them, and `kappa` their common
    factor. `moving` marks the columns of theta that the inner problem follows.
    """

    problem: Problem
    setting: SplineSetting
    inner: InnerProblem
    natural: Weights
    kappa: float
    moving: Flags
    tolerance: float = 1e-7  # of `states`

    is_top = False

    @classmethod
    def of(cls, problem: Problem, setting: SplineSetting) -> Self:
        inner = problem.splines.inner(setting.meshes, setting.weights)
        return cls(problem, setting, inner, setting.weights, 1.0, ~problem.roles.held)

    @property
    def gain(self) -> float:
        return self.setting.weights.typical() / self.natural.typical()

    @property
    def coefs(self) -> list[Floats]:
        return self.inner.split(self.setting.reference.coefs)

    def with_setting(self, **changes: Any) -> Self:
        """For changes that leave the meshes and weights alone."""
        return replace(self, setting=replace(self.setting, **changes))

    def solve(self, theta: Floats, rows: Floats, **controls: Any) -> Solution:
        setting = self.setting
        rows = self.problem.rows.held_rows(rows, setting.rows)
        options = Controls(**{"lam": setting.lam, **controls})
        if not self.problem.code.settles:
            return self.inner.solve(theta, rows, options, setting.reference, self.moving)
        theta, chain = self.problem.splines.settled(theta, slopes=options.extras)
        solution = self.inner.solve(theta, rows, options, setting.reference, self.moving)
        if solution.slopes is None:
            return solution
        # The chain rule, for the steady states that the spline starts from.
        owners = np.repeat(np.arange(len(theta)), np.diff(self.inner.offsets))
        joint = solution.joint @ chain
        joint[:, :-1] = chain.transpose(0, 2, 1) @ joint[:, :-1]
        return replace(
            solution, slopes=np.einsum("scd,csk->kcd", solution.slopes, chain[owners], order="C"), joint=joint
        )

    def states_of(self, solution: Solution) -> States:
        problem, statuses = self.problem, solution.report[:, solver.STATUS]
        steps = solution.report[:, solver.ITERATIONS] + problem.active.size / 4
        work = _AROUND_SOLVE + interval_work(problem) * float(
            steps @ [len(mesh) for mesh in self.setting.meshes]
        )
        cause = CAUSES.get(solution.status, "")
        if ((statuses != newton.SOLVED) & (statuses != newton.OUTSIDE_DOMAIN)).any():
            return States(self, work, cause=cause)
        values = np.ascontiguousarray(solution.fitted.T[problem.rows.stop_rows])
        return States(self.with_setting(reference=solution.reference), work, values, cause, solution=solution)

    def states(self, own: Arguments, level: int) -> States:
        found = self.states_of(self.solve(own.theta, own.rows, extras=True, tolerance=self.tolerance))
        if found.failed:
            return found
        (index, values), rows, slopes = (
            self.inner.row_basis,
            self.problem.rows.stop_rows,
            found.solution.slopes,
        )
        by_stop = values[rows, None] @ slopes.transpose(1, 2, 0).reshape(slopes.shape[1], -1)[index[rows]]
        by_slot = by_stop.reshape(*found.values.shape, len(slopes))
        if not level:
            return replace(found, by_slot=by_slot)
        local, jacobian = own.local(self.moving)
        if len(jacobian) > 1:
            moves = by_slot @ jacobian[self.problem.rows.stop_owners]
        else:
            moves = by_slot.reshape(found.values.size, len(slopes)) @ jacobian[0]
        return replace(found, by_slot=by_slot, moves=moves, local=local)

    def with_starts(self, theta: Floats) -> Floats:
        """Theta with the initial values, also those that were left free, from where the splines start."""
        theta = theta.copy()
        theta[:, self.problem.roles.initial] = [coefs[0] for coefs in self.coefs]
        return theta

    def solve_anywhere(self, theta: Floats, rows: Floats) -> Solution:
        """Solve as the Op does, for a theta that may be far from the reference."""
        start = solver.COLD if self.setting.reference.slopes is None else solver.GUARDED
        return self.solve(theta, rows, start=start, tolerance=1e-7)

    def holding(self, theta: Floats, rows: Floats, moving: Flags) -> Self:
        """The stage with all that it does not follow held at these values."""
        reference = self.setting.reference
        held = np.where(self.moving & moving, reference.theta, self.problem.splines.for_inner(theta))
        slopes = reference.slopes
        if slopes is not None:
            slopes = slopes * moving[self.inner.structure.active, None, None]
        changed = self.with_setting(
            reference=Reference(held, reference.coefs, slopes, reference.trusted), rows=rows
        )
        return replace(changed, moving=moving)

    def on(self, meshes: Sequence[Mesh], weights: Weights | None = None, free: Flags | None = None) -> Self:
        """The stage on other meshes or weights, with its spline carried over."""
        setting, reference = self.setting, self.setting.reference
        weights = weights or setting.weights
        if meshes is not setting.meshes:
            d = reference.coefs.shape[1]
            stacked = np.hstack([reference.coefs, *([] if reference.slopes is None else reference.slopes)])
            triples = zip(meshes, setting.meshes, self.inner.split(stacked), strict=True)
            moved = np.vstack([new.approximate(old, own) for new, old, own in triples])
            slopes = (
                None
                if reference.slopes is None
                else moved[:, d:].reshape(len(moved), -1, d).transpose(1, 0, 2)
            )
            reference = Reference(reference.theta, moved[:, :d], slopes, reference.trusted)
        setting = replace(setting, meshes=meshes, weights=weights, reference=reference)
        return replace(self, setting=setting, inner=self.problem.splines.inner(meshes, weights, free))

    def finer(self) -> Self:
        return self.on([mesh.halved() for mesh in self.setting.meshes])

    def stiffer(self) -> Self:
        """The stage at infinite lambda, or with free initial values at ten times its own.

        Those have no limit: a huge lambda would choose them to suit the mesh, and not the data.
        """
        return self.with_setting(lam=10 * self.setting.lam if self.problem.roles.free.any() else np.inf)

    def fitted(self) -> Floats:
        index, values = self.inner.row_basis
        return np.einsum("na,nad->dn", values, self.setting.reference.coefs[index])

    def at_stops(self, draws: Sequence[Arguments], rng: np.random.Generator, *, given: bool) -> Floats:
        solved = {id(own): own for own in draws}  # a bootstrap repeats one
        fitted = {key: self.solve_anywhere(own.theta, own.rows).fitted.T for key, own in solved.items()}
        return np.array([fitted[id(own)][self.problem.rows.stop_rows] for own in draws])

    @property
    def solves_ode(self) -> bool:
        return self.firm

    def lean(self) -> Self:
        return replace(self, inner=InnerProblem(self.inner.structure, self.inner.plan, self.inner.parts))

    def restarted(self, own: Arguments) -> Self | None:
        solution = self.solve(own.theta, own.rows, start=solver.COLD, tolerance=1e-4, exact=False)
        return None if solution.status else self.with_setting(reference=solution.reference)

    def paths(self, draws: Sequence[Arguments], times: Floats, rng: np.random.Generator) -> Floats:
        splines = []
        for own in draws:
            solution = self.solve_anywhere(own.theta, own.rows)
            coefs = solution.coefs * (np.nan if solution.status else 1.0)
            splines.append(states_at(self.problem, self.setting, own.theta, coefs, times))
        return np.array(splines)

    def left_out(self, own: Arguments, found: States) -> Floats:
        return leave_out(self, found.solution, own.theta, own.rows).fitted

    def held_out(self, own: Arguments) -> Floats:
        solution, losses = self.solve_anywhere(own.theta, own.rows), self.problem.splines.losses
        if solution.status:
            raise RuntimeError(
                "The spline fit fails at a posterior draw. Was the model changed after sampling?"
            )
        with np.errstate(all="ignore"):
            left = leave_out(self, solution, own.theta, own.rows)
            seen, unseen = (
                losses(fitted, own.rows, own.theta)[0] for fitted in (solution.fitted, left.fitted)
            )
        return np.array([seen - left.others, -np.nan_to_num(unseen, nan=np.inf, posinf=np.inf)])

    def precise(self) -> Self:
        return replace(self, tolerance=_PRECISE)

    def judge(self) -> Setting:
        """The top rung. Initial values of None leave none, and get a larger lambda on twice the knots."""
        if not self.problem.roles.free.any():
            return ExactSetting(self.setting.rows)
        can_halve = 2 * self.setting.n_intervals <= self.problem.options.max_intervals
        return (self.finer() if can_halve else self).stiffer().setting

    @property
    def remedy(self) -> str:
        if self.problem.roles.free.any():
            return "Raise `lam` or `knots`, or estimate the initial values that are None as variables."
        return "Leave `lam` and `knots` to `pmp.sample`, which turns to the exact solution where it must."

    def deviation(self) -> Floats:
        return deviation(self)

    def lam_deviation(self) -> Floats:
        return lam_deviation(self.lean())  # a fit keeps every rung, so its tables must not stay

    @property
    def refinable(self) -> bool:
        return self.problem.options.knots is None

    @property
    def most_intervals(self) -> int:
        return min(_MOST_PER_SUBJECT * self.problem.count, self.problem.options.max_intervals // 2)

    @property
    def is_finest(self) -> bool:
        return _NEARLY * self.setting.n_intervals > self.most_intervals

    def roughness(self) -> float:
        return max(own.sum() for own in roughness(self))

    def adapted(self, roughness: float) -> Self:
        return self.on(adapted_meshes(self, roughness, True, self.most_intervals))

    def handed_over(self, own: Arguments, found: States, logged: Flags, *, exact: bool) -> Setting:
        setting = fitted_setting(self, own, found.solution, exact)
        bends = bends_at(self, own.rows, found.solution, logged)
        return replace(setting, reference=replace(setting.reference, bends=bends))
