"""Taking each datum out of the inner fit, by one Newton step from the saved factor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pmprofile._numerics.spline.inner import Solution
from pmprofile._types import Floats

if TYPE_CHECKING:
    from pmprofile._likelihood.profiled.member import Profiled


@dataclass(frozen=True, eq=False)
class LeftOut:
    fitted: Floats  # by state and row: the spline at each datum, had it not seen that datum
    others: Floats  # by row: how much the sum of g over the other rows would then rise
    leverage: float  # the number of parameters that the inner fit takes from the data


def leave_out(stage: Profiled, solution: Solution, theta: Floats, rows: Floats) -> LeftOut:
    """`theta` and `rows` are those of the outer likelihood.

    With B the basis at a datum, H the inner Hessian and V = B inv(H) B', dropping the datum moves
    the coefficients by inv(H) B' a, where a = inv(I - alpha g'' V) alpha g'.
    """
    problem, alpha = stage.problem, stage.inner.alpha(stage.setting.lam)
    held = problem.rows.held_rows(rows, stage.setting.rows)
    inner_slope, inner_curvature = map(
        np.nan_to_num, problem.splines.losses(solution.fitted, held, solution.theta)[1:]
    )
    slope, curvature = map(np.nan_to_num, problem.splines.losses(solution.fitted, rows, theta)[1:])
    spread, echo, response = stage.inner.leverage(solution, slope, curvature)
    hat = alpha * inner_curvature @ spread
    kept = np.eye(hat.shape[1]) * (1 + 1e-12) - hat
    pull = alpha * inner_slope[..., None]
    a = pull / kept if hat.shape[1] == 1 else np.linalg.solve(kept, pull)
    move = spread @ a
    everyone = (a * (response[..., None] + echo @ a / 2)).sum(axis=(1, 2))
    itself = (move * (slope[..., None] + curvature @ move / 2)).sum(axis=(1, 2))
    fitted = solution.fitted.copy()
    for index, series in enumerate(problem.rows.series):
        states = problem.states_of(index)
        fitted[np.ix_(states, series.rows)] += move[series.rows, : states.size, 0].T
    return LeftOut(fitted, everyone - itself, float(np.einsum("nii->", hat)))
