"""The most likely path of a noisy ODE, given all its data, and how uncertain that is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from pmprofile._likelihood.curve import Curve
from pmprofile._likelihood.groups import group_of
from pmprofile._likelihood.noisy.differences import relative_steps
from pmprofile._likelihood.noisy.member import Noisy
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.noise import NoiseSetting
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.settings import Setting
from pmprofile._numerics.interpolant import Interpolant
from pmprofile._numerics.noise.layout import LENGTH, NODE, START, TIME, WIDTH
from pmprofile._numerics.noise.solver import CAUSES, Paths
from pmprofile._types import Floats

#: A path's slope is read over this share of its interval, just before each time.
_NUDGE = 1e-7


@dataclass(frozen=True, eq=False)
class NoisyCurve(Curve):
    """Its interpolants have the path's variance as a last item."""

    setting: NoiseSetting
    #: Each subject's mesh.
    breaks: tuple[Floats, ...] = ()

    @classmethod
    def of(cls, stage: Likelihood, own: Arguments, setting: Setting | None) -> Self:
        curve = super().of(stage, own, setting)
        if (paths := curve.setting.start) is None:
            return curve
        nodes = stage.problem.noise.grid.nodes[paths.meshes[:, NODE].astype(int)]
        times = nodes[:, TIME] + nodes[:, WIDTH] * paths.meshes[:, START]
        return replace(curve, breaks=tuple(map(np.unique, np.split(times, paths.bounds[1:-1]))))

    def stage(self, problem: Problem) -> Noisy:
        return Noisy(problem, self.setting)

    def stored(self) -> dict[str, xr.Dataset]:
        own, sizes = self.setting, [own.size for own in self.breaks]
        arrays = {} if own.start is None else vars(own.start) | {"times": np.concatenate(self.breaks)}
        arrays.pop("bounds", None)
        facts = {"allowed": own.allowed, "reach": own.reach, "discounted": own.discounted, "sizes": sizes}
        return {"": group_of(facts, **arrays)}

    @classmethod
    def read(cls, node: xr.DataTree, own: Mapping[str, Any], **fields: Any) -> Self:
        if "times" not in own:  # a fit that failed
            return cls(setting=NoiseSetting(own["rows"]), **fields)
        start = Paths(*(own[name] for name in ("counts", "losses", "meshes", "blocks")))
        breaks = tuple(np.split(own["times"], np.cumsum(own["sizes"])[:-1]))
        setting = NoiseSetting(own["rows"], own["allowed"], start, own["reach"], discounted=own["discounted"])
        return cls(setting=setting, breaks=breaks, **fields)

    def headline(self, lam: float, intervals: int) -> tuple[str, str]:
        return "Fit", "with noise in the dynamics"

    def suits(self, problem: Problem) -> bool:
        """The stored mesh names the grid's nodes, and has a block for each state and source."""
        if (paths := self.setting.start) is None or not problem.code.noise:
            return paths is None
        named, nodes = paths.meshes[:, NODE].astype(int), problem.noise.grid.nodes
        return bool(
            paths.blocks.shape[1] == problem.noise.solver.sizes["width"]
            and np.array_equal(np.unique(named), np.arange(len(nodes)))
            and np.isin(nodes[:, TIME], np.concatenate(self.breaks)).all()
            and (paths.meshes[:, LENGTH] <= 1).all()
        )

    def knots(self) -> list[Floats]:
        return list(self.breaks) or super().knots()

    def _one(self, problem: Problem, subject: int, times: Floats, slopes: bool) -> tuple[Floats, int]:
        """One subject's path, slopes and variance by time, item and state, and the solve's status."""
        noise, moves = problem.noise, self._theta(problem, slopes)[subject, :, 1:]
        known = (times >= problem.schedule.starts[subject]) & np.isfinite(times)
        grid, rows = noise.grid_with({subject: times[known]}), self.setting.rows
        found = noise.solver.integrate(noise.solver.setting(grid), self.theta, rows, "covariances")
        result = np.full((times.size, 2 + moves.shape[1], len(problem.labels)), np.nan)
        if found.status:
            within = times <= problem.schedule.ends[subject]
            if not within.all():  # the forecast may be what failed
                result[within] = self._one(problem, subject, times[within], slopes)[0]
            return result, found.status
        nodes, setting = grid.find(subject, times[known]), noise.solver.setting(grid, start=found.paths)
        result[known, 0], result[known, -1] = (
            found.states[nodes],
            np.einsum("nii->ni", found.covariances[nodes]),
        )
        for item, move in enumerate(moves.T, 1):
            step, theta = min(relative_steps(self.theta[subject], move).min(), 1.0), self.theta.copy()
            theta[subject] += step * move
            moved = noise.solver.integrate(setting, theta, rows)
            if not moved.status:
                result[known, item] = (moved.states - found.states)[nodes] / step
        return result, 0

    def _all(self, problem: Problem, times: Floats, slopes: bool) -> Floats:
        return np.array([self._one(problem, subject, times, slopes)[0] for subject in range(problem.count)])

    def _states(self, times: Floats, problem: Problem | None, slopes: bool, fitted: bool) -> Floats:
        if problem is None:
            return super()._states(times, problem, slopes, fitted)
        return self._all(problem, times, slopes)[:, :, :-1]

    def spread(self, times: Floats, problem: Problem | None) -> Floats:
        both = (
            self._all(problem, times, False)
            if problem
            else np.array([own(times) for own in self.interpolants])
        )
        return np.sqrt(np.maximum(both[:, :, -1], 0))

    def breakdown(self, path: Floats, times: Floats, problem: Problem | None) -> str:
        if problem is None:
            return ""
        missing = np.isnan(path[:, :, 0]).any(axis=-1) & (times >= problem.schedule.starts[:, None])
        if not missing.any():
            return ""
        subject = int(np.argmax(missing.any(axis=1)))
        cause = CAUSES.get(
            self._one(problem, subject, times, False)[1], "a noisy equation has no steady state"
        )
        time = self.frame.clock.labels(times[missing[subject]].min(keepdims=True))[0]
        where = problem.schedule.describe(subject)
        return f"The trajectory is NaN from time {time} on, since {cause}{where}. Use earlier times."

    def residuals(self, problem: Problem, times: Floats) -> Floats:
        """The most likely noise: the path's slope, less that of the ODE's solution from the same state."""
        result, program = super().residuals(problem, times), problem.splines.program.compiled
        for subject, (start, end) in enumerate(
            zip(problem.schedule.starts, problem.schedule.ends, strict=True)
        ):
            inside, nudge = (times >= start) & (times <= end), _NUDGE * (end - start)
            later = np.maximum(times[inside], start + 2 * nudge)
            both = self._one(problem, subject, np.r_[later - nudge, later], False)[0][:, 0]
            before, after = np.split(both, 2)
            columns = problem.timelines[subject].columns(later - nudge / 2)
            rates = program.rhs((before + after) / 2, columns, self.theta[subject])[0]
            result[subject, inside] = (after - before) / nudge - rates
        return result

    def interpolated(self, problem: Problem) -> Self:
        def one(subject: int, breaks: Floats) -> Interpolant:
            end, special = self.frame.interval[1], problem.timelines[subject].special
            later = np.r_[np.linspace(breaks[-1], end, breaks.size), special[special < end]]
            whole = np.unique(np.r_[breaks, later[later > breaks[-1]]])
            return Interpolant.cubic(lambda times: self._one(problem, subject, times, True)[0], whole)

        return replace(self, interpolants=[one(*pair) for pair in enumerate(self.breaks)])
