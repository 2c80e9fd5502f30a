"""One ODE with its noisy path integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pmprofile._graph.ops.noise import N_SEEDS
from pmprofile._likelihood.noisy.differences import Differences
from pmprofile._likelihood.noisy.particles import sampled_error
from pmprofile._likelihood.protocol import Approximation, Likelihood
from pmprofile._likelihood.sums import BySubject, States, Term
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.noise import NoiseSetting
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.settings import Setting
from pmprofile._numerics.noise.solver import ALLOWED, CAUSES, Solution
from pmprofile._types import Flags, Floats

#: A posterior is tested at an error that is this many times smaller.
_TIGHTER = 10
#: A sampler solves on the fit's mesh while a subject's log-likelihood is within this of the fit's.
_REACH = 25.0
#: The largest error of the log-likelihood that is ever allowed. Above it the mesh is no guide to the mode.
_LOOSEST = 0.1
#: A solve from a start nearby passes over its intervals about this many times.
_SWEEPS = 8
#: What is left of a datum's variance without that datum, as a share, is lost in rounding below this.
_ROUNDING = 1e-14


def _interval_work(d: int) -> float:
    """Of one pass over one interval, in the units of a `Meter`."""
    return 0.2 + 0.05 * d**2 + 0.005 * d**3


@dataclass(frozen=True, eq=False)
class Noisy(Likelihood):
    problem: Problem
    setting: NoiseSetting

    @classmethod
    def of(cls, problem: Problem, setting: NoiseSetting) -> Self:
        return cls(problem, setting)

    @classmethod
    def fresh(cls, problem: Problem, rows: Floats, allowed: float = ALLOWED, patience: float = 1.0) -> Self:
        return cls(problem, NoiseSetting(rows, min(allowed, _LOOSEST), patience=patience))

    def _with(self, **changes: object) -> Self:
        return replace(self, setting=replace(self.setting, **changes))  # type: ignore[arg-type]

    def solve(self, own: Arguments, *wanted: str) -> Solution:
        return self.problem.noise.solver.integrate(
            self.setting.packed(self.problem), own.theta, own.rows, *wanted
        )

    def _taken_off(self, own: Arguments) -> tuple[Floats, Floats]:
        """The discounts by row, and their sum's gradient."""
        first_data = self.problem.noise.start.first_data
        if first_data is None or not self.setting.discounted:
            return np.zeros(len(own.rows)), np.zeros(own.owners.size)
        discounts, on_theta, on_rows = first_data.discounts(self.problem, own.theta, own.rows)
        return discounts, own.as_passed(on_theta, on_rows)

    def with_discount(self) -> Self:
        return self._with(discounted=self.problem.noise.start.first_data is not None)

    def discounts(self, own: Arguments) -> Floats:
        return self.with_discount()._taken_off(own)[0]

    def states(self, own: Arguments, level: int) -> States:
        problem, solution, precise = self.problem, self.solve(own), self.setting.reach == np.inf
        each = _interval_work(len(problem.labels))
        work = each * solution.effort
        if solution.status:
            return States(
                self, work, cause=CAUSES[solution.status] + problem.schedule.describe(solution.subject)
            )
        stage, (discounts, slope) = self._with(start=solution.paths), self._taken_off(own)
        gradient = slope - own.as_passed(solution.on_theta, solution.on_rows)
        term = Term(discounts.sum() - solution.loglik, gradient, discount=discounts.sum())
        if level:
            differences = Differences(own, stage.precise().setting.packed(problem), gradient, self._taken_off)
            term = Term(term.value, gradient, *differences.curvature(precise=precise), term.discount)
            work += each * _SWEEPS * solution.paths.counts.sum() * own.items.shape[1]
        return States(stage, work, solution.states[problem.noise.stop_nodes], solution=solution, term=term)

    def by_subject(self, own: Arguments) -> BySubject:
        if (found := self.solve(own)).status:
            return BySubject.failure(
                self, own, np.arange(self.problem.count) == found.subject, CAUSES[found.status]
            )
        return BySubject(self, found.paths.losses, -own.as_passed(found.on_theta, found.on_rows))

    def _random(self, setting: Floats, own: Arguments, rng: np.random.Generator, *, given: bool) -> Floats:
        solver = self.problem.noise.solver
        return solver.simulate(setting, own.theta, own.rows, int(rng.integers(N_SEEDS)), given=given)

    def paths(self, draws: Sequence[Arguments], times: Floats, rng: np.random.Generator) -> Floats:
        """Each is one path that the data allow."""
        problem, noise = self.problem, self.problem.noise
        grid, nodes, known = noise.around(times)
        setting = noise.solver.setting(grid, _LOOSEST)
        paths = np.array([self._random(setting, own, rng, given=problem.has_data)[nodes] for own in draws])
        return np.where(known[..., None], paths, np.nan)

    def at_stops(self, draws: Sequence[Arguments], rng: np.random.Generator, *, given: bool) -> Floats:
        setting, given = self.within(_LOOSEST).setting.packed(self.problem), given and self.problem.has_data
        return np.array([self._random(setting, own, rng, given=given) for own in draws])[
            :, self.problem.noise.stop_nodes
        ]

    @property
    def solves_ode(self) -> bool:
        return False

    def forecasts(self, own: Arguments) -> tuple[Floats, Floats | None]:
        return self.problem.noise.solver.forecasts(self.setting.packed(self.problem), own.theta, own.rows)[1:]

    def held_out(self, own: Arguments) -> Floats:
        """The path's normal distribution, divided by the datum's own part in it, predicts that datum."""
        problem, solution, d = self.problem, self.solve(own, "covariances", "terms"), len(self.problem.labels)
        if solution.status:
            return np.full((2, len(own.rows)), np.nan)
        spread = solution.covariances[problem.noise.stop_nodes[problem.rows.row_stops]]
        g, slope, curvature = np.split(solution.terms, [1, 1 + d], axis=1)
        kept = (1 + _ROUNDING) * np.eye(d) - spread @ curvature.reshape(-1, d, d)
        move = np.linalg.solve(kept, spread @ slope[..., None])[..., 0]
        density = (np.linalg.slogdet(kept)[1] - (slope * move).sum(axis=1)) / 2 - g[:, 0]
        return np.array([-density, density])

    def precise(self) -> Self:
        """On the mesh of its last solve."""
        return self._with(reach=np.inf)

    def within(self, error: float) -> Self:
        return self.fresh(self.problem, self.setting.rows, error)._with(discounted=self.setting.discounted)

    def judge(self) -> Setting:
        return self.within(self.setting.allowed / _TIGHTER).setting

    @property
    def remedy(self) -> str:
        return "The noisy path is hard to follow at some draws. Tighten the priors, above all the noise's."

    def approximation(self, own: Arguments) -> Approximation:
        if self.problem.noise.code.linear:
            return Approximation()
        return sampled_error(own, self.setting.packed(self.problem), self.solve(own, "cells", "covariances"))

    def handed_over(self, own: Arguments, found: States, logged: Flags, *, exact: bool) -> Setting:
        """The mesh is made anew, since a precise one may date from before the last steps."""
        solution = self.within(ALLOWED).solve(own)
        start = self.setting.start if solution.status else solution.paths
        return NoiseSetting(own.rows, ALLOWED, start, _REACH, discounted=self.setting.discounted)
