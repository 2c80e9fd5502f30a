"""A spline at any times. Past the end of its mesh the ODE is solved onwards."""

import numpy as np

from pmprofile._likelihood.curve import exact_states
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.settings import SplineSetting
from pmprofile._types import Floats


def ends_of(setting: SplineSetting) -> Floats:
    return np.array([mesh.breaks[-1] for mesh in setting.meshes])


def from_ends(problem: Problem, setting: SplineSetting, theta: Floats, splines: Floats) -> Floats:
    """Theta by subject, column and item, with the splines' last values as the initial ones."""
    theta, last = theta.copy(), np.cumsum([mesh.size for mesh in setting.meshes]) - 1
    theta[:, problem.roles.initial] = splines[last].transpose(0, 2, 1)
    return theta


def overlaid(result: Floats, setting: SplineSetting, splines: Floats, times: Floats) -> Floats:
    """`result`, with the splines where their meshes reach. `splines` is by coefficient, item and state."""
    parts = np.split(splines, np.cumsum([mesh.size for mesh in setting.meshes])[:-1])
    for subject, (mesh, own) in enumerate(zip(setting.meshes, parts, strict=True)):
        inside = (times >= mesh.breaks[0]) & (times <= mesh.breaks[-1])
        result[subject, inside] = mesh.evaluate(own, times[inside])
    return result


def states_at(
    problem: Problem, setting: SplineSetting, theta: Floats, coefs: Floats, times: Floats
) -> Floats:
    """A spline by subject, time and state. Past the end of its mesh the ODE is solved onwards."""
    result = np.full((len(theta), times.size, 1, coefs.shape[1]), np.nan)
    if (times > ends_of(setting).min()).any():
        theta = from_ends(problem, setting, theta[..., None], coefs[:, None])[..., 0]
        result = exact_states(problem, theta, times, None, ends_of(setting))
    return overlaid(result, setting, coefs[:, None], times)[:, :, 0]
