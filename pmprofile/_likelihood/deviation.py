"""How far the spline is from the ODE's solution, found without solving the ODE (the paper's section 4).

As lambda grows the spline tends to the minimiser of the penalty, and as the mesh is refined that
tends to the solution. The two steps give the two parts.
"""

from dataclasses import replace

import numpy as np

from pmprofile._likelihood.stage import Stage
from pmprofile._numerics.native import Floats
from pmprofile._numerics.spline import solver
from pmprofile._numerics.spline.inner import Reference


def _pinned(stage: Stage) -> Stage:
    """The stage with initial values that were left free fixed where the spline starts."""
    roles, reference = stage.problem.roles, stage.setting.reference
    theta = reference.theta.copy()
    theta[:, roles.initial] = [coefs[0] for coefs in stage.coefs]
    stage = stage.with_setting(reference=Reference(theta, reference.coefs))
    return stage.on(stage.setting.meshes, free=np.zeros_like(roles.free)) if roles.free.any() else stage


def _limit(stage: Stage, start: int = solver.GUARDED, tolerance: float = 1e-8) -> Stage | None:
    """The minimiser of the penalty: by default the better of two, from the spline and from a march."""
    reference = stage.setting.reference
    stage = stage.with_setting(lam=np.inf, reference=replace(reference, trusted=0.0))
    solution = stage.solve(reference.theta, stage.setting.rows, start=start, tolerance=tolerance)
    return None if solution.status else stage.with_setting(reference=solution.reference)


def _distance(one: Stage, other: Stage) -> Floats:
    """The largest difference in each state, at the quadrature nodes and end of `other`, the finer."""
    gaps = []
    for a, b, first, second in zip(
        one.setting.meshes, other.setting.meshes, one.coefs, other.coefs, strict=True
    ):
        if a is b:
            gaps += [b.at_nodes(first - second)[0].reshape(-1, first.shape[1]), first[-1:] - second[-1:]]
        else:
            values = b.at_nodes(second)[0].reshape(-1, first.shape[1])
            gaps += [a.evaluate(first, b.nodes.ravel()) - values, first[-1:] - second[-1:]]
    return np.abs(np.vstack(gaps)).max(axis=0)


def _escape(fine: Stage) -> Floats:
    """By state, the distance at the data from a solver's path, where the penalty is not the mesh's.

    An unstable ODE lets a spline leave its solution at a tiny cost, which halving does not lower.
    """
    problem, reference = fine.problem, fine.setting.reference
    penalty = fine.solve(reference.theta, fine.setting.rows).penalty * problem.count / fine.kappa
    excess = penalty / [10 * own.sum() + 1e-14 for own in fine.roughness()]
    result = np.zeros(len(problem.labels))
    for subject in np.argsort(-excess)[: min(5, int((excess > 1).sum()))]:
        mesh, coefs, times = fine.setting.meshes[subject], fine.coefs[subject], problem.own_times(subject)
        path = problem.follow(subject, reference.theta[subject], mesh.breaks[0], coefs[0], times)[:, 0]
        gaps = np.nan_to_num(np.abs(path - mesh.evaluate(coefs, times)), nan=np.inf)
        result = np.maximum(result, gaps.max(axis=0, initial=0))
    return result


def lam_deviation(stage: Stage) -> Floats:
    """By state, the part that is due to a finite lambda."""
    limit = _limit(_pinned(stage), solver.WARM if stage.strength >= 0.1 else solver.COLD, 1e-4)
    return np.full(len(stage.problem.labels), np.inf) if limit is None else _distance(stage, limit)


def deviation(stage: Stage) -> Floats:
    """By state: the whole distance, and its parts from lambda and from the mesh; inf if there is no limit."""
    nothing = np.zeros_like(stage.problem.roles.free)
    limit = fine = _limit(_pinned(stage))
    mesh = change = np.full(nothing.size, np.inf)
    for halving in range(7):
        if limit is None or fine is None or not fine.can_halve:
            break
        halves = [own.halved() for own in fine.setting.meshes]
        finer = _limit(fine.on(halves, stage.natural, nothing))
        if finer is not None:
            change, mesh = _distance(fine, finer), _distance(limit, finer)
        fine = finer
        # One halving is enough if the mesh is already in the range where the error falls fast.
        size = np.abs(stage.setting.reference.coefs).max(axis=0)
        if (change <= np.maximum(0.3 * mesh if halving else 0, 1e-3 * size)).all():
            break
    if limit is None or fine is None or fine is limit:
        return np.full((nothing.size, 3), np.inf)
    escape = _escape(fine)
    return np.c_[
        np.maximum(_distance(stage, fine), escape), _distance(stage, limit), np.maximum(mesh, escape)
    ]
