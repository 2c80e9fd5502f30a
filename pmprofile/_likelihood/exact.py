"""One ODE at the top rung, where the states are its exact solution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from pmprofile._likelihood.curve import Curve, exact_states
from pmprofile._likelihood.groups import group_of
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.sums import BySubject, States, Sums, impossible
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.settings import ExactSetting, Setting
from pmprofile._numerics.machine import CAUSES, Accuracy
from pmprofile._numerics.states import ALLOWED
from pmprofile._types import Flags, Floats

#: A posterior from the top rung is tested at a tolerance that is this many times smaller.
_TIGHTER = 30
#: With an error below this share of what is allowed, ten times the tolerance will do throughout a posterior.
_AMPLE = 1 / 30


def step_work(problem: Problem) -> float:
    """The work of one explicit step and its adjoint, in the units of a `Meter`."""
    return 0.1 + 0.02 * len(problem.labels) + 0.003 * problem.code.dynamics.n_terms


@dataclass(frozen=True, eq=False)
class Exact(Likelihood):
    problem: Problem
    setting: ExactSetting

    @classmethod
    def of(cls, problem: Problem, setting: ExactSetting) -> Self:
        return cls(problem, setting)

    @classmethod
    def fresh(cls, problem: Problem, rows: Floats, **accuracy: float) -> Self:
        return cls(problem, ExactSetting(rows, Accuracy(**accuracy)))

    def precise(self) -> Self:
        """At a fixed tolerance that is well below the one that it needed."""
        own = self.setting.accuracy
        if own.allowed < np.inf:
            own = Accuracy(max(own.tolerance / 300, 1e-13), own.floor / 10, np.inf)
        return self._with(own)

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
        return States(
            self._with(used),
            work,
            path.states,
            moves=path.slopes,
            local=local,
            gradient=path.gradient,
            solution=path,
            error=path.error,
        )

    def steady(self) -> Self:
        return self._with(replace(self.setting.accuracy, allowed=np.inf))

    def _with(self, accuracy: Accuracy) -> Self:
        return type(self)(self.problem, ExactSetting(self.setting.rows, accuracy))

    def by_subject(self, own: Arguments) -> BySubject:
        problem, accuracy = self.problem, self.setting.accuracy
        path = problem.machine.at_data(own.theta, own.rows, accuracy)
        if path.status or (path.error == np.inf and accuracy.allowed == np.inf):
            statuses = problem.machine.at_data(own.theta, None, path.accuracy).statuses  # of all that fail
            if statuses.any():
                return BySubject.failure(self, own, statuses > 0, CAUSES[statuses[np.argmax(statuses > 0)]])
        sums = Sums.of(own, States(self, 0.0, path.states, gradient=path.gradient), 0)
        losses = np.bincount(problem.rows.owners, sums.losses, problem.count)
        cause = "" if np.isfinite(losses).all() else impossible(problem, sums.losses)
        return BySubject(self._with(path.accuracy), losses, sums.on_passed, cause)

    def paths(self, draws: Sequence[Arguments], times: Floats, rng: np.random.Generator) -> Floats:
        paths = exact_states(self.problem, np.vstack([own.theta for own in draws]), times)[:, :, 0]
        return paths.reshape(len(draws), self.problem.count, *paths.shape[1:])

    def at_stops(self, draws: Sequence[Arguments], rng: np.random.Generator, *, given: bool) -> Floats:
        machine, count = self.problem.machine, len(draws)
        bounds = np.r_[0, np.cumsum(np.tile(np.diff(machine.stop_bounds), count))]
        theta, subjects = np.vstack([own.theta for own in draws]), np.tile(np.arange(machine.count), count)
        path = machine.follow(theta, subjects, bounds, np.tile(machine.stop_times, count))
        return path.states.reshape(count, machine.stop_times.size, -1)

    def held_out(self, own: Arguments) -> Floats:
        machine = self.problem.machine
        g = machine.sums(
            machine.at_data(own.theta, own.rows, self.setting.accuracy).states, own.theta, own.rows
        )
        return np.array([g, -g])

    def within(self, error: float) -> Self:
        return self.fresh(self.problem, self.setting.rows, allowed=error)

    def judge(self) -> Setting:
        accuracy = self.setting.accuracy
        return replace(self.setting, accuracy=replace(accuracy, tolerance=accuracy.tolerance / _TIGHTER))

    @property
    def remedy(self) -> str:
        return "The ODE magnifies small errors there. Tighten the priors, or fit a shorter stretch of time."

    def handed_over(self, own: Arguments, found: States, logged: Flags, *, exact: bool) -> Setting:
        """Starting from the tolerance that is needed here spares each solve a first try, or idle steps."""
        usual = self.fresh(self.problem, self.setting.rows).states(own, 0)
        if not (0 < usual.error < _AMPLE * ALLOWED and usual.solution.accuracy == Accuracy()):
            return usual.stage.setting
        return ExactSetting(self.setting.rows, Accuracy(10 * Accuracy().tolerance))


@dataclass(frozen=True, eq=False)
class ExactCurve(Curve):
    setting: ExactSetting

    def stage(self, problem: Problem) -> Exact:
        return Exact(problem, self.setting)

    def stored(self) -> dict[str, xr.Dataset]:
        accuracy = self.setting.accuracy
        return {"": group_of({"tolerance": accuracy.tolerance, "floor": accuracy.floor})}

    @classmethod
    def read(cls, node: xr.DataTree, own: Mapping[str, Any], **fields: Any) -> Self:
        return cls(setting=ExactSetting(own["rows"], Accuracy(own["tolerance"], own["floor"])), **fields)

    def headline(self, lam: float, intervals: int) -> tuple[str, str]:
        return "Fit", "λ = ∞, the exact solution"
