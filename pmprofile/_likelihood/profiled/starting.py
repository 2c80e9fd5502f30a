"""What a fitted spline leaves in the model: the start of the Op's Newton iterations."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pmprofile._graph.ops.forward import IN_SAMPLE, NO_NOTICE
from pmprofile._likelihood.profiled.leaveout import leave_out
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.settings import SplineSetting
from pmprofile._numerics.spline.inner import Bends, Solution
from pmprofile._types import Flags, Floats

if TYPE_CHECKING:
    from pmprofile._likelihood.profiled.member import Profiled

#: Beyond these sizes, reading the second derivatives costs more than the iterations that they save.
_MOST_SLOTS, _MOST_NUMBERS = 12, 20_000_000


def fitted_setting(stage: Profiled, own: Arguments, solution: Solution, exact: bool) -> SplineSetting:
    # A wrong local optimum leaves a large residual somewhere, which the right one does not.
    trusted = 20 * solution.penalty + 1e-5 * stage.kappa * stage.gain / stage.problem.count
    weak = stage.strength < 100 or stage.problem.roles.free.any()
    in_sample = weak and leave_out(stage, solution, own.theta, own.rows).leverage > 0.2
    reference = replace(solution.reference, trusted=trusted)
    return replace(
        stage.setting, reference=reference, notice=IN_SAMPLE if in_sample else NO_NOTICE, exact=exact
    )


def bends_at(stage: Profiled, rows: Floats, solution: Solution, logged: Flags) -> Bends | None:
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
