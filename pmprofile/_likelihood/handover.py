"""Leaving a fit's settings in the model."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pmprofile._likelihood.objective import Objective, Point
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._model.problem.settings import Setting
from pmprofile._types import Flags, Floats


def _logged(below: Floats, at: Floats, above: Floats) -> Flags:
    """Which columns of theta a sampler moves by factors, from their values at three points of a line in z."""
    with np.errstate(all="ignore"):
        return np.abs(np.log(below / at * above / at)) < np.abs((below + above) / at - 2) / 2


def publish(objective: Objective, point: Point, *, exact: bool) -> list[Setting]:
    """Leave the point's settings in the model. `exact` says that splines stand for the exact ODE."""
    point = point if point.states else objective(point.z, point.stages, 0)
    settings, line = [stage.setting for stage in point.stages], np.linspace(0.01, 0.02, point.z.size)
    with np.errstate(all="ignore"):
        below, above = (objective.coordinates.arguments(point.z + s * line, objective.data) for s in (-1, 1))
        for index, (own, found) in enumerate(zip(point.arguments, point.states, strict=True)):
            logged = _logged(below[index].theta, own.theta, above[index].theta).all(axis=0)
            settings[index] = point.stages[index].handed_over(own, found, logged, exact=exact)
    for stage, setting in zip(point.stages, settings, strict=True):
        stage.problem.published.set(setting)
    return settings


@contextmanager
def settings_restored(coordinates: Coordinates, *, always: bool = False) -> Iterator[None]:
    """An error or Ctrl-C, or `always` any end, leaves the model with the settings that it had."""
    before, restore = [problem.setting for problem in coordinates.problems], True
    try:
        yield
        restore = always
    finally:
        for problem, setting in zip(coordinates.problems, before, strict=True):
            if restore and problem.setting is not setting:
                problem.published.set(setting)
