"""The warning for a steady dose whose period `rhs` does not share."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pmprofile._graph.quick import quick_function
from pmprofile._model.problem.equations import Equations
from pmprofile._model.reading.events import EventTable
from pmprofile._numerics import plan
from pmprofile._warnings import warn


def warn_if_not_periodic(equations: Equations, f: Any, events: EventTable) -> None:
    """A steady dose repeats its last period for ever, so f must be the same in the period before that."""
    steady, read = np.flatnonzero(events.rows[:, plan.KIND] == plan.STEADY), set(ancestors([f]))
    if not steady.size or equations.t not in read:
        return
    rng = np.random.default_rng(0)
    others = [v for v in equations.sources if v in read and v is not equations.t]
    pieces = [piece for piece in equations.parameters.pieces if piece.placeholder in read]
    function = quick_function([equations.t, *others, *(piece.placeholder for piece in pieces)], [f])
    distinct = np.unique(events.rows[steady][:, [plan.TIME, plan.WIDTH]], axis=0, return_index=True)[1]
    for row in steady[distinct]:
        time, period = events.rows[row, [plan.TIME, plan.WIDTH]]
        values = [rng.uniform(0.1, 1, v.type.shape) for v in others] + [
            # An amplitude may well be guessed as zero.
            np.where(piece.estimated & (own == 0), 0.1, own).reshape(piece.source.shape)
            for piece in pieces
            for own in [piece.guess[events.owners[row]]]
        ]
        times = time - period * rng.random(8)
        with np.errstate(all="ignore"):
            last, before = (
                np.array([function(t, *values)[0] for t in own]) for own in (times, times - period)
            )
        if not np.allclose(last, before, rtol=1e-6, atol=1e-12 * np.abs(last).max()):
            warn(
                f"`rhs` changes with `t` before the steady dose at time {time:g}, and does not repeat every "
                f"{period:g}. The steady state takes it to have always been as in the last period. For a "
                "longer rhythm, give `steady` its length, and each dose within it a `lag` of its own."
            )
            return
