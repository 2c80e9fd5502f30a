"""The warnings for a steady dose whose period `rhs` or an input does not share."""

from collections.abc import Callable

import numpy as np
from pytensor.graph.traversal import ancestors

from pmprofile._graph.quick import quick_function
from pmprofile._model.problem.equations import Equations
from pmprofile._model.problem.parameters import Piece
from pmprofile._model.reading.events import EventTable
from pmprofile._numerics import plan
from pmprofile._types import Floats, Tensor
from pmprofile._warnings import warn

#: How many times of the last period are compared with those of the one before.
_TRIALS = 8
#: Values of f that differ by these shares of their own and of the largest one differ only by rounding.
_RELATIVE, _ABSOLUTE = 1e-6, 1e-12
#: States and inputs are tried between this and 1, and an estimate that is guessed as zero at this.
_SMALL = 0.1


def _tried(piece: Piece, subject: int) -> Floats:
    """An amplitude may well be guessed as zero."""
    own = piece.guess[subject]
    return np.where(piece.estimated & (own == 0), _SMALL, own).reshape(piece.source.shape)


def _warn_of_sloping_inputs(equations: Equations, events: EventTable) -> None:
    """Only a known table can be held at a time between its rows."""
    steady = events.steady_times()
    for name, tables in equations.tables.items():
        if tables[0].start is not None and any(
            table.inside(times).size for table, times in zip(tables, steady, strict=True)
        ):
            warn(
                f"Input {name!r} reads variables or `pm.Data`, and slopes at the time of a steady dose. The "
                "steady state follows that slope in each period. To hold the value, give it a row there."
            )


def _repeats(equations: Equations, f: Tensor) -> Callable[[int, float, float], bool]:
    """A test of whether f is the same in a subject's last two periods before a time."""
    rng, read = np.random.default_rng(0), set(ancestors([f]))
    others = [v for v in equations.sources if v in read and v is not equations.t]
    pieces = [piece for piece in equations.parameters.pieces if piece.placeholder in read]
    function = quick_function([equations.t, *others, *(piece.placeholder for piece in pieces)], [f])
    points = [rng.uniform(_SMALL, 1, v.type.shape) for v in others]

    def test(subject: int, time: float, period: float) -> bool:
        values = points + [_tried(piece, subject) for piece in pieces]
        times = time - period * rng.random(_TRIALS)
        last, before = np.split(np.array([function(t, *values)[0] for t in np.r_[times, times - period]]), 2)
        return np.allclose(last, before, rtol=_RELATIVE, atol=_ABSOLUTE * np.abs(last).max())

    return test


def warn_if_not_periodic(equations: Equations, f: Tensor, events: EventTable) -> None:
    """A steady dose repeats its last period for ever, so f must be the same in the period before that."""
    if not (steady := np.flatnonzero(events.rows[:, plan.KIND] == plan.STEADY)).size:
        return
    _warn_of_sloping_inputs(equations, events)
    if equations.t not in set(ancestors([f])):
        return
    repeats = _repeats(equations, f)
    distinct = np.unique(events.rows[steady][:, [plan.TIME, plan.WIDTH]], axis=0, return_index=True)[1]
    for row in steady[distinct]:
        time, period = events.rows[row, [plan.TIME, plan.WIDTH]]
        if not repeats(events.owners[row], time, period):
            warn(
                f"`rhs` changes with `t` before the steady dose at time {time:g}, and does not repeat every "
                f"{period:g}. The steady state takes it to have always been as in the last period. For a "
                "longer rhythm, give `steady` its length, and each dose within it a `lag` of its own."
            )
            return
