"""One ODE's inner problem as a fit changes it: its weights, its mesh and its held values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmprofile._likelihood.arguments import Arguments
from pmprofile._likelihood.exact import ExactStage, States
from pmprofile._model.problem.problem import Exact, Problem, Setting
from pmprofile._model.problem.weights import (
    Weights,
)
from pmprofile._numerics.spline import newton, solver
from pmprofile._numerics.spline.inner import CAUSES, Controls, InnerProblem, Reference, Solution
from pmprofile._numerics.spline.mesh import Mesh
from pmprofile._types import Flags, Floats

#: From this strength the ODE, and not the data, shapes the spline, so that a finer mesh only adds accuracy.
FIRM = 10.0
#: The work in Python for each solve, with its share of adapting the weights and the mesh (see `Meter`).
_AROUND_SOLVE = 1500.0


def interval_work(problem: Problem) -> float:
    """The work of one Newton step on one interval of a spline, in the units of a `Meter`."""
    d = len(problem.labels)
    return (0.08 + 0.01 * d**2 + 7e-4 * d**3) * (problem.options.order / 4) ** 2


@dataclass(frozen=True, eq=False)
class Stage:
    """A setting, ready to solve.

    `natural` is the default weights, whether or not the setting uses them, and `kappa` their common
    factor. `moving` marks the columns of theta that the inner problem follows.
    """

    problem: Problem
    setting: Setting
    inner: InnerProblem
    natural: Weights
    kappa: float
    moving: Flags
    tolerance: float = 1e-7  # of `states`

    @classmethod
    def of(cls, problem: Problem, setting: Setting) -> "Stage":
        inner = problem.inner(setting.meshes, setting.weights)
        return cls(problem, setting, inner, setting.weights, 1.0, ~problem.roles.held)

    @property
    def gain(self) -> float:
        """What lambda must be multiplied by to compare with one for the default weights."""
        return self.setting.weights.typical() / self.natural.typical()

    @property
    def strength(self) -> float:
        """Lambda on the scale of the default weights, where at 1 the data and the ODE pull about equally."""
        return self.setting.lam * self.gain

    @property
    def firm(self) -> bool:
        return self.strength >= FIRM

    @property
    def can_halve(self) -> bool:
        return 2 * self.setting.n_intervals <= self.problem.options.max_intervals

    @property
    def coefs(self) -> list[Floats]:
        return self.inner.split(self.setting.reference.coefs)

    def with_setting(self, **changes: Any) -> "Stage":
        """For changes that leave the meshes and weights alone."""
        return replace(self, setting=replace(self.setting, **changes))

    def solve(self, theta: Floats, rows: Floats, **controls: Any) -> Solution:
        setting = self.setting
        rows = self.problem.held_rows(rows, setting.rows)
        options = Controls(**{"lam": setting.lam, **controls})
        if not self.problem.code.settles:
            return self.inner.solve(theta, rows, options, setting.reference, self.moving)
        theta, chain = self.problem.settled(theta, slopes=options.extras)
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
        values = np.ascontiguousarray(solution.fitted.T[problem.stop_rows])
        return States(self.with_setting(reference=solution.reference), work, values, cause, solution=solution)

    def states(self, own: Arguments, level: int) -> States:
        found = self.states_of(self.solve(own.theta, own.rows, extras=True, tolerance=self.tolerance))
        if found.failed:
            return found
        (index, values), rows, slopes = self.inner.row_basis, self.problem.stop_rows, found.solution.slopes
        by_stop = values[rows, None] @ slopes.transpose(1, 2, 0).reshape(slopes.shape[1], -1)[index[rows]]
        by_slot = by_stop.reshape(*found.values.shape, len(slopes))
        if not level:
            return replace(found, by_slot=by_slot)
        local, jacobian = own.local(self.moving)
        if len(jacobian) > 1:
            moves = by_slot @ jacobian[self.problem.stop_owners]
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

    def holding(self, theta: Floats, rows: Floats, moving: Flags) -> "Stage":
        """The stage with all that it does not follow held at these values."""
        reference = self.setting.reference
        held = np.where(self.moving & moving, reference.theta, self.problem.for_inner(theta))
        slopes = reference.slopes
        if slopes is not None:
            slopes = slopes * moving[self.inner.structure.active, None, None]
        changed = self.with_setting(
            reference=Reference(held, reference.coefs, slopes, reference.trusted), rows=rows
        )
        return replace(changed, moving=moving)

    def on(
        self, meshes: Sequence[Mesh], weights: Weights | None = None, free: Flags | None = None
    ) -> "Stage":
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
        return replace(self, setting=setting, inner=self.problem.inner(meshes, weights, free))

    def halved(self) -> "Stage":
        return self.on([mesh.halved() for mesh in self.setting.meshes])

    def stiffer(self) -> "Stage":
        """The stage at infinite lambda, or with free initial values at ten times its own.

        Those have no limit: a huge lambda would choose them to suit the mesh, and not the data.
        """
        return self.with_setting(lam=10 * self.setting.lam if self.problem.roles.free.any() else np.inf)

    def fitted(self) -> Floats:
        index, values = self.inner.row_basis
        return np.einsum("na,nad->dn", values, self.setting.reference.coefs[index])


def stage_of(problem: Problem, setting: Setting | Exact) -> Stage | ExactStage:
    return ExactStage(problem, setting) if isinstance(setting, Exact) else Stage.of(problem, setting)
