"""Leaving a fit's settings in the model. A spline is the start of the Op's Newton iterations."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pmprofile._graph.forward import IN_SAMPLE, NO_NOTICE
from pmprofile._likelihood.arguments import Arguments
from pmprofile._likelihood.coordinates import Coordinates
from pmprofile._likelihood.exact import ExactStage
from pmprofile._likelihood.leaveout import leave_out
from pmprofile._likelihood.objective import Objective, Point
from pmprofile._likelihood.stage import Stage
from pmprofile._model.problem.problem import Exact, Setting
from pmprofile._numerics.spline.inner import Bends, Solution
from pmprofile._types import Flags, Floats

#: Beyond these sizes, reading the second derivatives costs more than the iterations that they save.
_MOST_SLOTS, _MOST_NUMBERS = 12, 20_000_000


def _setting(stage: Stage, own: Arguments, solution: Solution, exact: bool) -> Setting:
    # A wrong local optimum leaves a large residual somewhere, which the right one does not.
    trusted = 20 * solution.penalty + 1e-5 * stage.kappa * stage.gain / stage.problem.count
    weak = stage.strength < 100 or stage.problem.roles.free.any()
    in_sample = weak and leave_out(stage, solution, own.theta, own.rows).leverage > 0.2
    reference = replace(solution.reference, trusted=trusted)
    return replace(
        stage.setting, reference=reference, notice=IN_SAMPLE if in_sample else NO_NOTICE, exact=exact
    )


def _logged(below: Floats, at: Floats, above: Floats) -> Flags:
    """Which columns of theta a sampler moves by factors, from their values at three points of a line in z."""
    with np.errstate(all="ignore"):
        return np.abs(np.log(below / at * above / at)) < np.abs((below + above) / at - 2) / 2


def _bends(stage: Stage, rows: Floats, solution: Solution, logged: Flags) -> Bends | None:
    """By differences of the exact first derivatives. On lynx-hare they halve the Op's iterations."""
    active, slopes, coefs = stage.inner.structure.active, solution.slopes, solution.coefs
    if (
        slopes is None
        or stage.problem.code.settles
        or active.size > _MOST_SLOTS
        or active.size * slopes.size > _MOST_NUMBERS
    ):
        return None
    starts, counts = stage.inner.offsets[:-1], np.diff(stage.inner.offsets)
    peak = np.maximum.reduceat(np.abs(coefs), starts)
    size = np.maximum.reduceat(coefs, starts) - np.minimum.reduceat(coefs, starts) + 1e-4 * peak + 1e-300
    second = np.zeros((active.size, *slopes.shape))
    for slot in np.flatnonzero(stage.moving[active]):
        theta = solution.theta.copy()
        value = theta[:, active[slot]].copy()
        with np.errstate(all="ignore"):
            pace = (np.maximum.reduceat(np.abs(slopes[slot]), starts) / size).max(axis=1)
            step = np.copysign(np.nan_to_num(1e-3 / pace, posinf=0.0), value)  # away from zero
            theta[:, active[slot]] += step
            moved = stage.solve(theta, rows, extras=True, tolerance=1e-7)
            if moved.status or moved.slopes is None:
                return None
            second[slot] = (moved.slopes - slopes) / np.repeat(step, counts)[:, None]
            if logged[active[slot]]:
                second[slot, slot] += slopes[slot] / np.repeat(value, counts)[:, None]
    second = np.nan_to_num(second, posinf=0.0, neginf=0.0)
    i, j = np.tril_indices(active.size)
    terms = (second[i, j] + second[j, i]) / np.where(i == j, 4, 2)[:, None, None]
    return Bends(logged[active], terms)


def publish(objective: Objective, point: Point, *, exact: bool) -> list[Setting | Exact]:
    """Leave the point's settings in the model. Those returned lack the bends, which are not stored.

    `exact` says that splines stand for the exact ODE.
    """
    if isinstance(point.stages[0], ExactStage):
        # Starting from the tolerance that is needed here spares each solve a first try.
        point = objective(point.z, objective.top(), 0)
        for stage in point.stages:
            stage.problem.publish(stage.setting)
        return [stage.setting for stage in point.stages]
    line = np.linspace(0.01, 0.02, point.z.size)
    with np.errstate(all="ignore"):
        below, above = (objective.coordinates.arguments(point.z + s * line, objective.data) for s in (-1, 1))
    settings: list[Setting | Exact] = []
    for index, (stage, own) in enumerate(zip(point.stages, point.arguments, strict=True)):
        settings.append(setting := _setting(stage, own, point.solutions[index], exact))
        logged = _logged(below[index].theta, own.theta, above[index].theta).all(axis=0)
        bends = _bends(stage, own.rows, point.solutions[index], logged)
        stage.problem.publish(replace(setting, reference=replace(setting.reference, bends=bends)))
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
                problem.publish(setting)
