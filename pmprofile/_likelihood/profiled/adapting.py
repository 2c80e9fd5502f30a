"""The weights and the mesh that suit a stage's spline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pmprofile._model.problem.weights import (
    Weights,
    interpolate,
    local_sizes,
    mean_curvature,
    ranges,
    stiffness_relief,
)
from pmprofile._numerics.spline.mesh import Mesh, gauss
from pmprofile._types import Floats

if TYPE_CHECKING:
    from pmprofile._likelihood.profiled.member import Profiled

#: In one round an interval is split into at most the second number of pieces, or merged down to the first.
_FEWEST_PIECES, _MOST_PIECES = 0.34, 6
_FEWEST_INTERVALS = 6


def reweighed(stage: Profiled, depth: float) -> Profiled:
    """New `natural` weights from the spline, reaching down to `depth` times each state's range."""
    problem, setting = stage.problem, stage.setting
    paths = [mesh.at_nodes(own)[0] for mesh, own in zip(setting.meshes, stage.coefs, strict=True)]
    paths = [path[:, [0, -1]].reshape(-1, path.shape[-1]) for path in paths]
    scale = ranges(np.vstack(paths))
    curvatures = problem.splines.curvatures(stage.fitted(), setting.rows, setting.reference.theta)
    with np.errstate(divide="ignore"):
        finest = 10 / np.sqrt(curvatures.max(axis=0))
    grids, sizes, at_rows = [], [], []
    for subject, (mesh, path) in enumerate(zip(setting.meshes, paths, strict=True)):
        grids.append(mesh.nodes[:, [0, -1]].ravel())
        tau = problem.splines.paces[subject].tau(grids[-1])
        size = local_sizes(grids[-1], path, tau, scale, depth, finest)
        columns = problem.timelines[subject].columns(grids[-1])
        jacobians = np.zeros((*path.shape, path.shape[1]))
        jacobians[:, *problem.splines.program.structure.jacobian.T] = problem.splines.program.compiled.rhs(
            path, columns, setting.reference.theta[subject]
        )[1]
        with np.errstate(all="ignore"):
            sizes.append(size / np.sqrt(tau[:, None] * stiffness_relief(grids[-1], jacobians, size, tau)))
        at_rows.append(interpolate(problem.rows.own_times(subject), grids[-1], size))
    kappa = mean_curvature(curvatures, np.vstack(at_rows))
    logs = [np.log(kappa / problem.count) - 2 * np.log(size) for size in sizes]
    return replace(stage, natural=Weights(grids, logs), kappa=kappa)


def chosen_weights(stage: Profiled) -> Weights:
    given = stage.problem.options.weights
    return stage.natural if given is None else Weights.constant(given, stage.problem.count)


def roughness(stage: Profiled) -> list[Floats]:
    """By subject and interval, the penalty that no spline on this mesh could remove.

    That is the part of f(x-hat) of the one degree that x-hat' lacks, so the data's pull does not
    show in it. It has no units.
    """
    problem, theta = stage.problem, stage.setting.reference.theta
    order = problem.options.order
    nodes, shares = gauss(order)
    top = np.polynomial.Legendre.basis(order - 1, [0, 1])(nodes) * shares * np.sqrt(2 * order - 1)
    result = []
    for subject, (mesh, coefs) in enumerate(zip(stage.setting.meshes, stage.coefs, strict=True)):
        x = mesh.at_nodes(coefs)[0]
        columns = problem.timelines[subject].columns(mesh.nodes.ravel())
        f = problem.splines.program.compiled.rhs(x.reshape(len(columns), -1), columns, theta[subject])[0]
        weights = stage.natural.at(subject, mesh.nodes.mean(axis=1)) * problem.count / stage.kappa
        energy = ((top @ f.reshape(x.shape)) ** 2 * weights).sum(axis=1) * mesh.widths
        result.append(np.nan_to_num(energy, posinf=0.0))
    return result


def adapted_meshes(stage: Profiled, tolerance: float, coarsen: bool, most: int) -> Sequence[Mesh]:
    """Meshes on which `roughness` sums to about `tolerance`, shared evenly among intervals."""
    setting, options = stage.setting, stage.problem.options
    if options.knots is not None:
        return setting.meshes
    rough, power = roughness(stage), 2 * options.order - 1
    if not coarsen and max(own.sum() for own in rough) < 3 * tolerance:
        return setting.meshes
    wanted = []
    for mesh, own in zip(setting.meshes, rough, strict=True):
        # Neighbours share their need, since features move as the parameters do.
        density = np.pad(own ** (1 / power) / mesh.widths, 1, mode="edge")
        near = np.maximum(density[:-2], density[2:])
        need = (
            np.maximum(density[1:-1], np.minimum(0.8 * near, own.max() ** (1 / power) / mesh.widths))
            * mesh.widths
        )
        pieces = need * (need.sum() / tolerance) ** (1 / (power - 1))
        fewest = max(_FEWEST_PIECES, _FEWEST_INTERVALS / len(mesh)) if coarsen else 1.0
        wanted.append(np.clip(pieces, fewest, max(fewest, _MOST_PIECES)))
    room = min(most, options.max_intervals // 2)  # half, as every mesh is checked against its double
    shrink = min(1.0, room / sum(pieces.sum() for pieces in wanted))
    return [mesh.redistributed(shrink * pieces) for mesh, pieces in zip(setting.meshes, wanted, strict=True)]
