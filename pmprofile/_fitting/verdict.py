"""Taking a climb to its end, and saying what is wrong with the result."""

from collections.abc import Sequence

import numpy as np

from pmprofile._fitting.ladder import Ladder
from pmprofile._fitting.start import Smooth, shortfall

#: A user's lambda or knots are too small if better ones move the answer by this (see `Ladder.gap`).
#: With this reach, that is also a change of 5% in a standard error.
_TOO_SMALL, _REACH = 0.1, 2**0.5


def _moves(gap: float) -> str:
    if np.isinf(gap):
        return "the spline fit fails"
    return f"the log-likelihood nearby, or the estimate in standard errors, moves by {gap:.2g}"


def _mesh_faults(ladder: Ladder) -> list[str]:
    stages = ladder.point.stages
    given = [i for i, stage in enumerate(stages) if stage.problem.options.knots is not None]
    remedy = "Give more `knots`, or leave them to be chosen."
    if ladder.strength < 10:  # the spline has corners at the data, which no mesh resolves
        rough = [
            i
            for i in given
            if sum(own.sum() for own in stages[i].roughness()) > 0.03 * stages[i].problem.count
        ]
        return [f"The knots are too few to follow the ODE. {remedy}"] * bool(rough)
    if not ladder.refine() and ladder.point.finite and (gap := ladder.mesh_gap(None, _REACH)) > _TOO_SMALL:
        intervals = sum(stage.setting.n_intervals for stage in ladder.point.stages)
        return [
            f"Knot refinement stopped at its limit, with {intervals} intervals; on twice as many, "
            f"{_moves(gap)}. Name any jumps of `rhs` in `breakpoints`, raise `order`, or fit a shorter "
            "stretch of time."
        ]
    if given and (gap := ladder.mesh_gap(given, _REACH)) > _TOO_SMALL:
        return [f"The knots are too few: on twice as many, {_moves(gap)}. {remedy}"]
    return []


def finish(
    ladder: Ladder, smooths: Sequence[Smooth], lam0: float = 0.0, alpha: float = 0.05
) -> tuple[list[str], list[str]]:
    """Take a climb to its end. Returns what makes it unusable, and what else to say."""
    cause = ladder.settle(lam0, alpha)
    faults = _mesh_faults(ladder) if ladder.point.finite and not cause else []
    if cause := ladder.point.cause or cause:
        return [
            f"The fit did not converge: {cause}. Check the model and the data, or try other `initvals`."
        ], []
    notes = []
    given = {i: cap for i, cap in enumerate(ladder.caps) if cap is not None and cap < np.inf}
    if given and (gap := ladder.lam_gap(list(given), _REACH)) > _TOO_SMALL:
        notes.append(
            f"λ = {min(given.values()):g} is too small for the spline to solve the ODE: at a larger one, "
            f"{_moves(gap)}. The estimate is not maximum likelihood and its intervals are not to be "
            "trusted. Raise `lam`, or leave it to be chosen."
        )
    share, significance = shortfall(smooths, ladder.point)
    if share > 0.3 and significance > 4:
        faults.append(
            f"The fitted ODE misses {share:.0%} of the pattern that a plain smooth finds in the data, from "
            "every start that was tried. Either this is a local optimum (give better `initvals`) or the "
            "ODE misfits (see `pmp.compare`, and `residuals` at a small `lam`)."
        )
    return faults, notes
