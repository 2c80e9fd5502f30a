"""The criterion that the ladder begins with, which fits parameters and splines together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmprofile._likelihood.objective import Fixed
from pmprofile._likelihood.sums import States, Sums, Term
from pmprofile._likelihood.unconstrained.arguments import Arguments


@dataclass(frozen=True, eq=False)
class Penalised(Fixed):
    """The inner problem's own minimum, data and penalty together.

    At a small lambda, minimising it matches parameters and hidden states to a smooth of the data.
    """

    def _part(self, position: int, stage: Any, own: Arguments, level: int) -> tuple[States, Sums | None]:
        problem, alpha = stage.problem, stage.inner.alpha(stage.setting.lam)
        states = stage.states_of(stage.solve(own.theta, own.rows, extras=True, exact=False, tolerance=1e-5))
        if states.failed:
            return states, None
        solution, entries = states.solution, own.entries
        follows = np.r_[np.tile(stage.moving, problem.count), np.zeros(problem.rows.random_places.size)]
        held = replace(
            own, theta=solution.theta, rows=problem.rows.held_rows(own.rows, stage.setting.rows),
            entries=replace(entries, values=entries.values * follows[entries.rows]),
        )  # fmt: skip
        sums, jacobian = Sums.of(held, states, level), held.jacobian
        on_passed = sums.on_passed.copy()
        on_passed[: own.theta.size].reshape(own.theta.shape)[:, problem.active] += (
            solution.joint[:, -1] / alpha
        )
        flat = jacobian.reshape(-1, own.size)
        curvature = flat.T @ (solution.joint[:, :-1] @ jacobian).reshape(flat.shape) / alpha
        losses = np.nan_to_num(sums.losses, nan=1e6, posinf=1e6) + solution.penalty.sum() / (
            2 * alpha * len(own.rows)
        )
        pulls, information, moves, levels = (
            np.nan_to_num(part, posinf=0, neginf=0)
            for part in (sums.pulls, sums.information, sums.moves, sums.levels)
        )
        sums = Sums(losses, np.nan_to_num(on_passed * follows), pulls, information, moves, levels)
        return states, replace(sums, term=Term(sums.total, sums.on_passed, sums.hessian + curvature))
