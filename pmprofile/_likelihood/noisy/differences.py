"""Second derivatives of the integral over paths, by differences of its exact gradient.

Subjects are independent, so one solve moves an item of z for each of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._types import Floats

#: A step changes no value that is passed to the ODE by more than this share, unless it is then too faint.
_SHARE = 1e-5
#: A step is faint if it is below the root of this in standard errors: the gradient's own error would show.
#: That happens for a value near zero. The step is then tried again, this many times longer.
_FAINT, _LONGER, _MOST_TRIES = 1e-10, 100.0, 4


def relative_steps(values: Floats, slopes: Floats) -> Floats:
    """The step in z that changes each value by `_SHARE` of itself. It is inf where the slope is zero."""
    with np.errstate(divide="ignore"):
        return _SHARE * np.where(values == 0, 1.0, np.abs(values)) / np.abs(slopes)


@dataclass(frozen=True, eq=False)
class Differences:
    """`setting` is packed, and starts each solve on one mesh. `gradient` is that of the loss at `own`."""

    own: Arguments
    setting: Floats
    gradient: Floats
    #: What is added to the loss: its terms by row, and their sum's gradient.
    added: Callable[[Arguments], tuple[Floats, Floats]]

    def _change(self, move: Floats) -> Floats:
        moved = self.own.moved(move)
        on_theta, on_rows = self.own.problem.noise.solver.slope(self.setting, moved.theta, moved.rows)
        return self.added(moved)[1] - self.own.as_passed(on_theta, on_rows) - self.gradient

    def _steps(self, rank: int) -> tuple[Floats, Floats, Floats]:
        """Along each subject's item of this rank: its step, the move that it makes, and the change."""
        own, direction = self.own, self.own.direction(rank)
        steps = np.full(own.problem.count, np.inf)
        np.minimum.at(steps, own.owners, relative_steps(own.passed, direction))
        steps[np.isinf(steps)] = 1.0
        change = self._change(steps[own.owners] * direction)
        moving = np.bincount(own.owners, direction != 0, steps.size) > 0
        for _ in range(_MOST_TRIES):
            signal = steps * np.bincount(own.owners, change * direction, steps.size)
            if not (faint := moving & (np.abs(signal) < _FAINT)).any():
                break
            longer = np.where(faint, _LONGER * steps, steps)
            if not np.isfinite(further := self._change(longer[own.owners] * direction)).all():
                break
            steps, change = longer, further
        return steps, steps[own.owners] * direction, change

    def _scores(self, move: Floats) -> Floats:
        """How each row's loss changes, given the rows before it."""
        solver = self.own.problem.noise.solver
        ahead, behind = (
            solver.forecasts(self.setting, own.theta, own.rows)[0] - self.added(own)[0]
            for own in map(self.own.moved, (move, -move))
        )
        return np.nan_to_num(behind - ahead, posinf=0, neginf=0) / 2

    def curvature(self, *, precise: bool) -> tuple[Floats, Floats]:
        """The Hessian in z, less the curvature of theta(z), and the gradient by row, if `precise`."""
        own, entries, rows = self.own, self.own.entries, self.own.problem.rows
        hessian, scores = np.zeros((own.size, own.size)), np.zeros((rows.times.size, own.size))
        subjects = own.owners[entries.rows]
        for rank, items in enumerate(own.items.T):
            steps, move, change = self._steps(rank)
            if precise:
                change = (change - self._change(-move)) / 2
                scores[np.arange(len(scores)), items[rows.owners]] += self._scores(move) / steps[rows.owners]
            np.add.at(
                hessian,
                (items[subjects], entries.columns),
                np.where(
                    own.counts[subjects] > rank, entries.values * change[entries.rows] / steps[subjects], 0
                ),
            )
        return hessian, scores
