"""Whether the answers at several lambdas agree, and whether the data prefer a small one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._fitting.ladder import overlap
from pmprofile._likelihood.choice import against_spline
from pmprofile._likelihood.curve import Curve
from pmprofile._likelihood.objective import Point
from pmprofile._types import Floats

#: Two lambdas agree if their Wald intervals overlap by this share, their posterior means differ by less than
#: this many sds, and their sds by less than this share. This many Monte Carlo errors are allowed on top.
_SAME_WALD, _SAME_MEAN, _SAME_SD, _MONTE_CARLO = 0.9, 0.2, 0.1, 3.5
#: The data prefer a lambda whose score is higher by this much, and by this many standard errors. Smaller
#: differences in elpd are noise (Sivula, Magnusson, Matamoros and Vehtari 2020).
_LEAST_GAIN, _LEAST_ERRORS = 4.0, 2.0
#: What a model with noise in the dynamics is compared as, and with.
WITH_NOISE, ALONE = "with noise", "ODE alone"


@dataclass(frozen=True, eq=False)
class AtLam:
    """The results at one lambda, or of one of those two models."""

    row: dict[str, Any]
    parameters: pd.DataFrame
    tree: xr.DataTree
    pointwise: dict[str, Floats]  # the terms of the elpd and the holdout score
    aic: float


def side_by_side(
    table: pd.DataFrame, names: Sequence[str], tree: xr.DataTree, ci_prob: float
) -> pd.DataFrame:
    """A fit's summary of the variables with these names, with the posterior's beside it."""
    arrays = [tree["posterior"][name].transpose("chain", "draw", ...).to_numpy() for name in names]
    draws = np.hstack([array.reshape(array.shape[0] * array.shape[1], -1) for array in arrays])
    table["mean"], table["sd"] = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    table["post_lower"], table["post_upper"] = np.quantile(
        draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0
    )
    table["overlap"] = overlap(*table[["lower", "upper", "post_lower", "post_upper"]].to_numpy().T)
    return table


def holdout_terms(curves: Mapping[str, Curve], point: Point, inverse: Floats) -> Floats:
    """Each datum's log density had neither the spline nor the estimate seen it, with the noise of `curves`.

    At a small lambda the noise is estimated too small, which the elpd punishes even where the spline
    predicts better. This score is free of that, so it is the more sensitive to a misfit.
    """
    terms = []
    for stage, own, states, scores in zip(
        point.stages, point.arguments, point.states, point.scores, strict=True
    ):
        problem, curve = stage.problem, curves[stage.problem.name]
        if against_spline([problem]):  # there is no other lambda to compare with
            continue
        theta = np.where(problem.roles.dispersion, curve.theta, own.theta)
        fitted = stage.left_out(own, states)
        shifts = np.take_along_axis(
            scores @ np.nan_to_num(inverse), states.local[problem.rows.owners], axis=1
        )
        moves = np.reshape(states.moves, (*states.values.shape, shifts.shape[1]))
        fitted = fitted + np.einsum("ndk,nk->dn", moves[problem.rows.row_stops], shifts)
        terms.append(
            -problem.splines.losses(fitted, problem.rows.held_rows(own.rows, curve.setting.rows), theta)[0]
        )
    return np.nan_to_num(np.concatenate(terms or [np.zeros(1)]), nan=-np.inf, neginf=-np.inf)


def _alike(one: AtLam, other: AtLam) -> bool:
    """Whether the Wald intervals agree, and the posteriors do up to Monte Carlo error."""
    a, b = one.parameters, other.parameters
    wald = overlap(*a[["lower", "upper"]].to_numpy().T, *b[["lower", "upper"]].to_numpy().T)
    noise = _MONTE_CARLO * np.sqrt(1 / one.row["ess_bulk"] + 1 / other.row["ess_bulk"])
    varies = b["sd"] > 0
    return bool(
        (wald[np.isfinite(b["se"]) & varies] > _SAME_WALD).all()
        and ((a["mean"] - b["mean"]).abs() / b["sd"] < _SAME_MEAN + noise)[varies].all()
        and ((a["sd"] / b["sd"] - 1).abs() < _SAME_SD + noise)[varies].all()
    )


def stability(entries: dict[float, AtLam], table: pd.DataFrame) -> tuple[float, str]:
    """The lambda from which answers are stable, and the verdict."""
    lams = sorted(entries)
    if len(lams) < 2:
        return np.nan, "Stability cannot be judged from fewer than two values of λ."
    stable = len(lams) - 1
    while stable and _alike(entries[lams[stable - 1]], entries[lams[-1]]):
        stable -= 1
    if stable == len(lams) - 1:
        largest = lams[-1] if lams[-1] < np.inf else lams[-2]
        start, sentence = np.nan, f"The answers are not yet stable at λ = {largest:g}; compare larger values."
    else:
        start, sentence = lams[stable], f"The answers are stable from λ = {lams[stable]:g}."
    for score in ("elpd", "holdout"):
        gain, se = table[f"{score}_diff"], table[f"{score}_diff_se"]
        if (better := (gain > _LEAST_GAIN) & (gain > _LEAST_ERRORS * se)).any():
            best = gain[better].idxmax()
            return start, (
                f"{sentence} The data prefer the small λ = {best:g}, by {gain[best]:.1f} ± {se[best]:.1f} in "
                f"{score}, so the ODE misfits them: its residuals at that λ show where."
            )
    return start, sentence


def noise_verdict(entries: Mapping[Any, AtLam]) -> str:
    """Whether the data need the noise, by Akaike's criterion, and what it does to the intervals."""
    if len(entries) < 2:
        return "The model with noise cannot be compared with the ODE alone, since one of them failed."
    noisy, alone = entries[WITH_NOISE], entries[ALONE]
    gain = noisy.row["loglik"] - alone.row["loglik"]
    if noisy.aic > alone.aic:
        return (
            f"Noise in the dynamics changes the log-likelihood by only {gain:.1f}, so the ODE alone will do."
        )
    ratios = (noisy.parameters["se"] / alone.parameters["se"]).replace(np.inf, np.nan).dropna()
    wider = (
        f" Without it, the interval of {ratios.idxmax()} is {ratios.max():.2g} times too short."
        if (ratios > 1).any()
        else ""
    )
    return (
        f"The data prefer noise in the dynamics: it raises the log-likelihood by {gain:.1f}, and lowers the "
        f"AIC by {alone.aic - noisy.aic:.1f}.{wider}"
    )
