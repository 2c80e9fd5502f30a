"""A climb: where one maximisation stands. Each step takes one and returns the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pmprofile._fitting.optimiser import Function, Space, minimise, model_hessian
from pmprofile._likelihood.curvature import OPEN, correlation
from pmprofile._likelihood.objective import Objective, Point, Stages
from pmprofile._likelihood.profiled.member import Profiled
from pmprofile._likelihood.unconstrained.rest import UNCONSTRAINED
from pmprofile._types import Flags, Floats

#: How close to the optimum a climb goes, in standard errors: on the way, and at its end.
ROUGHLY, CLOSELY = 0.1, 0.01
#: The `roughness` that meshes are kept under until the estimate can be tested directly.
FIRST_ROUGHNESS = 1e-4


@dataclass(frozen=True, eq=False)
class Rung:
    lam: float
    point: Point
    converged: bool


@dataclass(frozen=True, eq=False)
class Climb:
    """`origin` is the first guess, `held` marks items of z that stay, and `caps` is each ODE's own lambda."""

    objective: Objective
    origin: Floats
    held: Flags
    caps: Sequence[float | None]
    point: Point
    lam: float = np.inf
    converged: bool = False
    rungs: tuple[Rung, ...] = ()
    roughness: float = FIRST_ROUGHNESS

    @property
    def free(self) -> Flags:
        return ~self.held

    @property
    def space(self) -> Space:
        coordinates = self.objective.coordinates
        # With the transforms' Jacobian, no optimum is on a bound.
        boxed = coordinates.boxed & (self.objective.target != UNCONSTRAINED)
        return Space(self.origin, self.free, coordinates.transformed, boxed)

    @property
    def at_top(self) -> bool:
        return self.point.stages[0].is_top

    @property
    def strength(self) -> float:
        """Lambda on the scale of the default weights."""
        return min(stage.strength for stage in self.point.stages)

    @property
    def firm(self) -> bool:
        return all(stage.firm for stage in self.point.stages)

    @property
    def splines(self) -> Sequence[Profiled]:
        """The stages of a climb that is on the ladder."""
        return cast(Sequence[Profiled], self.point.stages)

    def evaluate(self, stages: Stages, objective: Objective | None = None) -> Point:
        """The objective at the present z on other stages, from the ODE if their splines are no start."""
        objective, z = objective or self.objective, self.point.z
        point, restarted = objective(z, stages), []
        if point.finite or not all(stage.setting.n_intervals for stage in stages):
            return point
        for stage, own in zip(stages, objective.coordinates.arguments(z, objective.data), strict=True):
            if (again := stage.restarted(own)) is None:
                return point
            restarted.append(again)
        return objective(z, restarted)

    def maximised(
        self, stages: Stages, tolerance: float, limit: int, objective: Objective | None = None,
        hopeless: Callable[[Point, Point], bool] = lambda before, after: False,
    ) -> "Climb":  # fmt: skip
        """The climb at the optimum on these stages. A failure leaves z and the splines as they were."""
        function: Function = objective or self.objective
        point, converged = minimise(
            function, self.evaluate(stages, objective), self.space, tolerance, limit, hopeless
        )
        return replace(self, point=point, converged=converged)

    def recorded(self, lam: float) -> "Climb":
        """The climb with its point as the rung at `lam`."""
        others = (rung for rung in self.rungs if rung.lam != lam)
        return replace(self, lam=lam, rungs=(*others, Rung(lam, self.point.lean(), self.converged)))

    def on_top_rung(self, tolerance: float = CLOSELY, limit: int = 300) -> "Climb":
        return self.maximised(self.objective.top(), tolerance, limit).recorded(np.inf)

    def gap(self, stages: Stages, base: Stages | None = None, reach: float = 2.0) -> float:
        """How far other stages would move the answer.

        That is the largest change of the log-likelihood, of the estimate in standard errors, or of
        the fall of the log-likelihood over `reach` standard errors, where a sampler will go.
        """
        point, other = self.point if base is None else self.evaluate(base), self.evaluate(stages)
        if not (point.finite and other.finite):
            return np.inf
        pair = np.ix_(self.free, self.free)
        matrix, scale = correlation(model_hessian(point, self.origin)[pair])
        values, vectors = np.linalg.eigh(matrix)
        # A direction that the data leave open has no standard error to measure in.
        axes = scale[:, None] * vectors / np.sqrt(np.abs(values) + OPEN)
        shift = np.linalg.norm(axes.T @ (other.gradient - point.gradient)[self.free]) / point.unit**0.5
        fall = 0.0
        if not any(stage.problem.piecewise_linear for stage in stages):
            axes = scale[:, None] * vectors / np.sqrt(np.abs(values) + 100 * OPEN)
            change = axes.T @ (other.hessian - point.hessian)[pair] @ axes
            fall = reach**2 / 2 * np.abs(np.linalg.eigvalsh(change)).max(initial=0)
        return float(max(shift, fall, abs(other.value - point.value) / point.unit))


def rough_covariance(point: Point, origin: Floats, free: Flags) -> tuple[Floats, Flags]:
    """The inverse Gauss-Newton Hessian, and which items of z it determines."""
    matrix, scale = correlation(model_hessian(point, origin) * np.outer(free, free))
    values, vectors = np.linalg.eigh(matrix)
    flat = np.abs(values) < OPEN
    inverse = (vectors[:, ~flat] / np.abs(values[~flat])) @ vectors[:, ~flat].T
    return inverse * np.outer(scale, scale) * point.unit, (vectors[:, flat] ** 2).sum(axis=1) < 100 * OPEN
