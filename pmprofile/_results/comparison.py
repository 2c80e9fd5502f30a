"""`compare`: the estimate and the posterior at several lambdas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import chain
from textwrap import fill
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._fitting.estimation import at_lam
from pmprofile._fitting.finish import Outcome
from pmprofile._fitting.ladder import overlap
from pmprofile._intervals.estimates import normal_quantile
from pmprofile._likelihood.exact import ExactStage
from pmprofile._likelihood.leaveout import leave_out
from pmprofile._likelihood.objective import Point
from pmprofile._model.declared.options import read_lam
from pmprofile._posterior.convergence import diagnostics
from pmprofile._posterior.draws import BAD_K
from pmprofile._posterior.modes import at_mode, find_modes
from pmprofile._results.conclusion import conclude
from pmprofile._results.display import WIDTH
from pmprofile._results.fitting import up_to_date
from pmprofile._results.jobs import Failure, run_jobs, settings_restored
from pmprofile._results.population import PopulationFit
from pmprofile._results.result import Fit
from pmprofile._results.sampling import other_optima, sample_from
from pmprofile._types import Floats
from pmprofile._warnings import ignoring, warn

#: The table's columns, in the two parts that it is shown in.
_PARTS = {
    "Fit and sampling": ["loglik", "deviation", "r_hat", "ess_bulk", "divergences"],
    "Prediction of held-out data": [
        "elpd", "elpd_se", "elpd_diff", "elpd_diff_se", "pareto_k", "holdout_diff", "holdout_diff_se",
    ],
}  # fmt: skip
_FORMATS = {"loglik": ".2f", "deviation": ".2g", "r_hat": ".3f", "ess_bulk": ".0f", "divergences": ".0f"}
#: Two lambdas agree if their Wald intervals overlap by this share, their posterior means differ by less than
#: this many sds, and their sds by less than this share. This many Monte Carlo errors are allowed on top.
_SAME_WALD, _SAME_MEAN, _SAME_SD, _MONTE_CARLO = 0.9, 0.2, 0.1, 3.5
#: The data prefer a lambda whose score is higher by this much, and by this many standard errors. Smaller
#: differences in elpd are noise (Sivula, Magnusson, Matamoros and Vehtari 2020).
_LEAST_GAIN, _LEAST_ERRORS = 4.0, 2.0
#: The default lambdas, as powers of ten on the default weights: small ones at which the data bend the
#: spline, and a large one that stands in for the fit's own if that is inf.
_SMALL_POWERS, _LARGE_POWER = (-4, -2, 0), 3


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        By lambda: the log-likelihood; the largest ``deviation`` from the ODE's solution, as a share
        of a state's size; the worst R-hat and ESS; divergences; the leave-one-out ``elpd``, its
        difference from that at the largest lambda, their standard errors and the worst Pareto k;
        the same difference in a ``holdout`` score that keeps the fit's noise; and a ``note``
        of what went wrong.
    parameters : pandas.DataFrame
        By lambda and parameter: ``estimate``, ``se`` and Wald ``lower`` and ``upper``; the
        posterior's ``mean``, ``sd``, ``post_lower`` and ``post_upper``; and the intervals' ``overlap``.
    trees : dict
        The posterior at each lambda that did not fail, ready for `az.summary` and `az.compare`.
    verdict : str
        From which lambda the answers are stable, and whether the ODE misfits.
    stable_from : float
        That lambda, or NaN.
    ci_prob : float
    """

    table: pd.DataFrame
    parameters: pd.DataFrame
    trees: dict[float, xr.DataTree]
    verdict: str
    stable_from: float
    ci_prob: float

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The numbers as text, with each standard error beside its value."""
        tables = {}
        for title, names in _PARTS.items():
            columns: dict[str, list[str]] = {}
            for name in names:
                cells = [
                    _cell(value, _FORMATS.get(name, ".2f" if name == "pareto_k" else ".1f"))
                    for value in self.table[name]
                ]
                if (of := name.removesuffix("_se")) != name:
                    cells = [
                        f"{value} ± {se}" if se else value
                        for value, se in zip(columns[of], cells, strict=True)
                    ]
                columns[of] = cells
            tables[title] = pd.DataFrame(columns, [f"{lam:g}" for lam in self.table.index]).rename_axis(
                columns="λ"
            )
        return tables

    def _paragraphs(self) -> list[str]:
        return [self.verdict, *(f"λ = {lam:g}: {note}" for lam, note in self.table["note"].items() if note)]

    def __repr__(self) -> str:
        tables = [f"{title}\n{table.to_string(line_width=WIDTH)}" for title, table in self._tables().items()]
        return "\n\n".join([*tables, *(fill(text, WIDTH) for text in self._paragraphs())])

    def _repr_html_(self) -> str:
        tables = [f"<p><b>{title}</b></p>{table.to_html()}" for title, table in self._tables().items()]
        return "".join([*tables, *(f"<p>{escape(text)}</p>" for text in self._paragraphs())])


def _cell(value: float, style: str) -> str:
    """A number that its style would make long is rounded to four digits, and a missing one is blank."""
    return "" if np.isnan(value) else min(f"{value:{style}}", f"{value:.3e}", key=len)


@dataclass(frozen=True, eq=False)
class _Entry:
    """The results at one lambda."""

    row: dict[str, Any]
    parameters: pd.DataFrame
    tree: xr.DataTree
    pointwise: dict[str, Floats]  # the terms of the elpd and the holdout score


def _side_by_side(fit: Fit, tree: xr.DataTree, ci_prob: float) -> pd.DataFrame:
    table = fit.summary(ci_prob)
    arrays = [tree["posterior"][name].transpose("chain", "draw", ...).to_numpy() for name in fit.point]
    draws = np.hstack([array.reshape(array.shape[0] * array.shape[1], -1) for array in arrays])
    table["mean"], table["sd"] = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    table["post_lower"], table["post_upper"] = np.quantile(
        draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0
    )
    table["overlap"] = overlap(*table[["lower", "upper", "post_lower", "post_upper"]].to_numpy().T)
    return table


def _holdout(fit: Fit, point: Point, inverse: Floats) -> Floats:
    """Each datum's log density had neither the spline nor the estimate seen it, with the noise of `fit`.

    At a small lambda the noise is estimated too small, which the elpd punishes even where the spline
    predicts better. This score is free of that, so it is the more sensitive to a misfit.
    """
    terms = []
    for stage, own, states, scores in zip(
        point.stages, point.arguments, point.states, point.scores, strict=True
    ):
        problem, curve = stage.problem, fit._curves[stage.problem.name]
        if problem.code.obstacle:  # there is no other lambda to compare with
            continue
        theta = np.where(problem.roles.dispersion, curve.theta, own.theta)
        fitted = states.values[problem.row_stops].T
        if not isinstance(stage, ExactStage):
            fitted = leave_out(stage, states.solution, own.theta, own.rows).fitted
        shifts = np.take_along_axis(scores @ np.nan_to_num(inverse), states.local[problem.owners], axis=1)
        moves = np.reshape(states.moves, (*states.values.shape, shifts.shape[1]))
        fitted = fitted + np.einsum("ndk,nk->dn", moves[problem.row_stops], shifts)
        terms.append(-problem.losses(fitted, problem.held_rows(own.rows, curve.setting.rows), theta)[0])
    return np.nan_to_num(np.concatenate(terms or [[0.0]]), nan=-np.inf, neginf=-np.inf)


def _at_lam(fit: Fit, job: tuple[float, float, Mapping[str, Any]]) -> _Entry:
    lam, ci_prob, options = job
    climb = at_lam(fit._climb(), lam)
    if not climb.point.finite:
        raise RuntimeError(climb.point.cause)
    own = conclude(Outcome(climb, exact=climb.at_top))
    climb = own._climb()
    holdout = _holdout(fit, climb.point, own._covariances.inverse)
    sizes = np.concatenate([np.abs(states.values).max(axis=0) for states in climb.point.states])
    tree, (*doubts, _) = sample_from(climb, options, exact=climb.at_top, compared=True)
    with ignoring(UserWarning), np.errstate(all="ignore"):  # its Pareto k is reported below
        loo = arviz_stats.loo(tree, pointwise=True)
    notes = [*([] if own.converged else own.notes[:1]), *doubts]
    if bad := int((loo.pareto_k > BAD_K).sum()):
        notes.append(
            f"Importance sampling fails for {bad} of {loo.n_data_points} data (Pareto k > {BAD_K}), "
            "so the elpd is unreliable."
        )
    row = {
        "loglik": own.loglik,
        "deviation": (own.deviation["total"].to_numpy() / (sizes + np.finfo(float).tiny)).max(),
        **diagnostics(tree, climb.objective.coordinates.model),
        "elpd": loo.elpd,
        "elpd_se": loo.se,
        "pareto_k": float(loo.pareto_k.max()),
        "note": " ".join(notes),
    }
    return _Entry(
        row, _side_by_side(own, tree, ci_prob), tree, {"elpd": loo.elpd_i.to_numpy(), "holdout": holdout}
    )


def _alike(one: _Entry, other: _Entry) -> bool:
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


def _judge(entries: dict[float, _Entry], table: pd.DataFrame) -> tuple[float, str]:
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


def _obstacle(fit: Fit) -> str:
    """Why the model can have no spline, if so."""
    return next(filter(None, (problem.code.obstacle for problem in fit._coordinates().problems)), "")


def _has_other_modes(fit: Fit) -> bool:
    with settings_restored(fit._coordinates(), always=True):
        if not (optima := other_optima(fit)):
            return False
        own = at_mode(fit._climb())
        return own.point.finite and [mode.climb for mode in find_modes(own, optima)] != [own]


def _default_lams(fit: Fit) -> list[float]:
    """From a lambda at which the data bend the spline freely to the exact solution."""
    if _obstacle(fit):
        return [np.inf]
    shift = -round(np.log10(min(stage.gain for stage in fit._climb().point.stages)))  # for a user's weights
    own = fit.lam if fit.lam < np.inf else float(f"1e{shift + _LARGE_POWER}")
    # With an initial value that is left to the spline, there is no limit to end at.
    free = any(problem.roles.free.any() for problem in fit._coordinates().problems)
    last = float(f"{10 * own:.12g}") if free else np.inf
    return sorted({own, last, *(float(f"1e{shift + power}") for power in _SMALL_POWERS)})


def compare(
    fit: Fit,
    lams: Sequence[float] | None = None,
    *,
    ci_prob: float = 0.95,
    executor: Any = None,
    **kwargs: Any,
) -> Comparison:
    """Fit and sample at several lambdas, on the fit's knots and weights. The model is left as it was.

    Parameters
    ----------
    fit : Fit
    lams : list of float, optional
        By default three small ones, the fit's, and inf, which is the exact solution. A model that can
        have no spline, such as one with an estimated lag, has only inf.
    ci_prob : float
        For both kinds of interval; the posterior's is equal-tailed.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the lambdas side by side. The result does not depend on it.
    **kwargs
        For `sample`, such as `draws`, `random_seed` and `progressbar`.

    Warns
    -----
    ProfilingWarning
        For a lambda that failed, and if the posterior has other modes than the fit's, which is the one
        that is compared. All else is in the report's `verdict` and notes.
    """
    if not isinstance(fit, Fit):
        raise TypeError("`compare` needs the result of `pmp.fit` as its first argument.")
    if isinstance(fit, PopulationFit):
        raise ValueError(
            "A fit with `marginalize` uses the exact solution, so it has no other λ to compare. Use "
            "`pmp.sample(fit)` for its posterior, and `pmp.plot_vpc` to look for a misfit."
        )
    normal_quantile(ci_prob)
    if "var_names" in kwargs:
        raise ValueError(
            "`compare` keeps all variables; select rows of its `parameters` instead of giving `var_names`."
        )
    fit = up_to_date(fit)
    lams = (
        _default_lams(fit)
        if lams is None
        else sorted({read_lam(lam) for lam in np.atleast_1d(np.array(lams, dtype=object))})
    )
    if not lams:
        raise ValueError("`lams` is empty. Give at least one, or leave it out.")
    fit._climb()  # a fit that failed, or is of another model, is an error and not a failed job
    shown = kwargs.pop("progressbar", True) and not kwargs.get("quiet")
    seed = int(np.random.default_rng(kwargs.pop("random_seed", None)).integers(2**30))
    options = {**kwargs, "progressbar": False, "quiet": True, "random_seed": seed}
    results = run_jobs(
        _at_lam, fit, [(lam, ci_prob, options) for lam in lams], executor, "Comparing" if shown else None
    )

    entries = {
        lam: result for lam, result in zip(lams, results, strict=True) if not isinstance(result, Failure)
    }
    rows = [{"note": f"Failed: {r.reason}"} if isinstance(r, Failure) else r.row for r in results]
    table = pd.DataFrame(rows, pd.Index(lams, name="lam"), [*chain(*_PARTS.values()), "note"])
    for lam, entry in entries.items():
        for score, terms in entry.pointwise.items():
            with np.errstate(invalid="ignore"):
                gain = terms - entries[max(entries)].pointwise[score]
                table.loc[lam, [f"{score}_diff", f"{score}_diff_se"]] = (
                    gain.sum(),
                    gain.std() * gain.size**0.5,
                )
    for lam in (lam for lam in lams if lam not in entries):
        warn(f"λ = {lam:g} is left out of the comparison. {table.loc[lam, 'note']}")
    parameters = pd.DataFrame()
    if entries:
        parameters = pd.concat(
            {lam: entry.parameters for lam, entry in entries.items()}, names=["lam", "parameter"]
        )
    stable, verdict = _judge(entries, table)
    if obstacle := _obstacle(fit):
        verdict = f"This model has only its exact solution, and no spline to compare, since {obstacle}."
    if _has_other_modes(fit):
        text = (
            "The posterior has other modes than the fit's, and these draws leave them out. See `pmp.sample`."
        )
        verdict = f"{verdict} {text}"
        warn(text)
    trees = {lam: entry.tree for lam, entry in entries.items()}
    return Comparison(table, parameters, trees, verdict, stable, ci_prob)
