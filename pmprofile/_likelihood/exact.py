"""One ODE at the top rung, where the states are its exact solution. `stage` has the spline's counterpart."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pmprofile._likelihood.arguments import Arguments
from pmprofile._model.problem.problem import Exact, Problem
from pmprofile._numerics.machine import CAUSES, Accuracy
from pmprofile._types import Floats


@dataclass(frozen=True, eq=False)
class States:
    """One ODE's states at its data, from either kind of stage."""

    stage: Any  # ready for a solve nearby
    work: float  # see `Meter`
    values: Floats = field(default_factory=lambda: np.empty(0))  # by stop and state
    cause: str = ""  # why it failed, or is not to be believed
    #: The states' derivatives by stop, state and direction, and those directions (see `Arguments.local`).
    moves: Any = None
    local: Any = None
    #: The log-likelihood's gradient through the states, by subject and column; or else the states'
    #: derivatives, by stop, state and slot.
    gradient: Floats | None = None
    by_slot: Floats | None = None
    solution: Any = None  # the spline's, or the march's `Path`

    @property
    def failed(self) -> bool:
        return self.values.ndim < 2


def step_work(problem: Problem) -> float:
    """The work of one explicit step and its adjoint, in the units of a `Meter`."""
    return 0.1 + 0.02 * len(problem.labels) + 0.003 * problem.code.dynamics.n_terms


@dataclass(frozen=True, eq=False)
class ExactStage:
    problem: Problem
    setting: Exact

    strength, gain, firm = np.inf, 1.0, True

    @classmethod
    def of(cls, problem: Problem, rows: Floats, **accuracy: float) -> "ExactStage":
        return cls(problem, Exact(rows, Accuracy(**accuracy)))

    def precise(self) -> "ExactStage":
        """The stage at a fixed tolerance that is well below the one that it needed."""
        own = self.setting.accuracy
        if own.allowed < np.inf:
            own = Accuracy(max(own.tolerance / 300, 1e-13), own.floor / 10, np.inf)
        return replace(self, setting=replace(self.setting, accuracy=own))

    def states(self, own: Arguments, level: int) -> States:
        problem, seeds, local = self.problem, None, np.empty((0, 0), np.int64)
        if level:
            driving = problem.roles.driving[problem.active]
            local, jacobian = own.local(problem.roles.driving)
            seeds = problem.active[driving], jacobian[:, driving]
        path = problem.machine.at_data(own.theta, own.rows, self.setting.accuracy, seeds)
        work = path.work * step_work(problem) * (1 + bool(level) * (1 + 0.12 * local.shape[1]))
        if path.status:
            subject = int(np.argmax(path.statuses > 0))
            return States(
                self, work, cause=CAUSES[path.statuses[subject]] + problem.schedule.describe(subject)
            )
        # The next solve starts where this one ended, or looser if this was needlessly accurate.
        used, usual = path.accuracy, Accuracy()
        if path.error < used.allowed / 100 < np.inf and used.tolerance < usual.tolerance / 2:
            used = replace(used, tolerance=10 * used.tolerance)
        stage = replace(self, setting=replace(self.setting, accuracy=used))
        return States(
            stage, work, path.states, moves=path.slopes, local=local, gradient=path.gradient, solution=path
        )
