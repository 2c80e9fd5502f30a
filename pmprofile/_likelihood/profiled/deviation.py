"""How far the spline is from the ODE's solution (the paper's section 4).

As lambda grows the spline tends to the minimiser of the penalty, and as the mesh is refined that
tends to the solution. The two steps give the two parts.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pmprofile._numerics.spline import solver
from pmprofile._numerics.spline.inner import Reference
from pmprofile._types import Floats

if TYPE_CHECKING:
    from pmprofile._likelihood.profiled.member import Profiled


def _limit(stage: Profiled, start: int, tolerance: float) -> Profiled | None:
    """The minimiser of the penalty, with initial values that were left free fixed where the spline starts."""
    free, reference = stage.problem.roles.free, stage.setting.reference
    theta = stage.with_starts(reference.theta)
    stage = stage.with_setting(lam=np.inf, reference=Reference(theta, reference.coefs, trusted=0.0))
    stage = stage.on(stage.setting.meshes, free=np.zeros_like(free)) if free.any() else stage
    solution = stage.solve(theta, stage.setting.rows, start=start, tolerance=tolerance)
    return (
        None
        if solution.status
        else replace(stage, setting=replace(stage.setting, reference=solution.reference))
    )


def _path(stage: Profiled | None) -> Floats | float:
    """The spline at each subject's quadrature nodes and end, by time and state."""
    if stage is None:
        return np.nan
    pairs = zip(stage.setting.meshes, stage.coefs, strict=True)
    return np.vstack([np.vstack([*mesh.at_nodes(coefs)[0], coefs[-1]]) for mesh, coefs in pairs])


def _distance(one: Any, other: Any) -> Floats:
    return np.nan_to_num(np.abs(one - other), nan=np.inf, posinf=np.inf).max(axis=0)


def lam_deviation(stage: Profiled) -> Floats:
    """By state, the part that is due to a finite lambda."""
    return _distance(
        _path(stage), _path(_limit(stage, solver.WARM if stage.strength >= 0.1 else solver.COLD, 1e-4))
    )


def deviation(stage: Profiled) -> Floats:
    """By state: the whole distance, and its parts from lambda and from the mesh; inf where there is none."""
    problem = stage.problem
    times = [np.r_[mesh.nodes.ravel(), mesh.breaks[-1]] for mesh in stage.setting.meshes]
    theta, bounds = stage.with_starts(stage.setting.reference.theta), np.cumsum([0, *map(len, times)])
    exact = problem.machine.follow(theta, np.arange(problem.count), bounds, np.concatenate(times)).states
    spline, limit = _path(stage), _path(_limit(stage, solver.GUARDED, 1e-8))
    return np.c_[_distance(spline, exact), _distance(spline, limit), _distance(limit, exact)]
