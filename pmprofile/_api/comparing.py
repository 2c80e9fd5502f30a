"""`compare`: the estimate and the posterior at several lambdas."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import chain
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd

from pmprofile._api.fitting import refitted, up_to_date
from pmprofile._api.jobs import run_jobs
from pmprofile._api.sampling import other_optima
from pmprofile._fitting.estimation import at_lam
from pmprofile._fitting.finish import Outcome
from pmprofile._fitting.smooth import noise_items
from pmprofile._intervals.estimates import normal_quantile
from pmprofile._likelihood.choice import against_spline, has_top, refuse_spline
from pmprofile._likelihood.handover import settings_restored
from pmprofile._likelihood.objective import Failure
from pmprofile._model.declared.options import read_lam
from pmprofile._model.redeclaring import declaration_of, redeclared
from pmprofile._posterior.convergence import diagnostics
from pmprofile._posterior.draws import BAD_K
from pmprofile._posterior.modes import at_mode, find_modes
from pmprofile._posterior.sampling import sample_from
from pmprofile._posterior.stability import (
    ALONE,
    WITH_NOISE,
    AtLam,
    holdout_terms,
    noise_verdict,
    side_by_side,
    stability,
)
from pmprofile._results.comparison import PARTS, Comparison, Key, named
from pmprofile._results.conclusion import conclude
from pmprofile._results.result import Fit
from pmprofile._warnings import ProfilingWarning, ignoring, warn

#: The default lambdas, as powers of ten on the default weights: small ones at which the data bend the
#: spline, and a large one that stands in for the fit's own if that is inf.
_SMALL_POWERS, _LARGE_POWER = (-4, -2, 0), 3


def _at_lam(fit: Fit, job: tuple[Key, float, Mapping[str, Any]]) -> AtLam:
    lam, ci_prob, options = job
    climb = at_lam(fit._climb(), float(lam))
    if not climb.point.finite:
        raise RuntimeError(climb.point.cause)
    own = conclude(Outcome(climb, exact=climb.at_top))
    entry = _entry(own, ci_prob, options)
    holdout = holdout_terms(fit._curves, own._climb().point, own._covariances.inverse)
    return replace(entry, pointwise=entry.pointwise | {"holdout": holdout})


def _with_or_without_noise(fit: Fit, job: tuple[Key, float, Mapping[str, Any]]) -> AtLam:
    key, ci_prob, options = job
    if key == ALONE:
        model = fit._coordinates().model
        for problem in (own for own in fit._coordinates().problems if own.code.noise):
            with ignoring(ProfilingWarning):
                model = redeclared(model, declaration_of(model, problem, "compare"), problem.noise.silenced)[
                    0
                ]
        fit = refitted(fit, model)
    return _entry(fit, ci_prob, options)


def _entry(own: Fit, ci_prob: float, options: Mapping[str, Any]) -> AtLam:
    climb = own._climb()
    sizes = np.concatenate([np.abs(states.values).max(axis=0) for states in climb.point.states])
    tree, (*doubts, _) = sample_from(climb, options, exact=own._exact, compared=True)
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
    return AtLam(
        row,
        side_by_side(own.summary(ci_prob), list(own.point), tree, ci_prob),
        tree,
        {"elpd": loo.elpd_i.to_numpy()},
        own.aic,
    )


def _has_other_modes(fit: Fit) -> bool:
    with settings_restored(fit._coordinates(), always=True):
        if not (optima := other_optima(fit)):
            return False
        own = at_mode(fit._climb())
        return own.point.finite and [mode.climb for mode in find_modes(own, optima)] != [own]


def _default_lams(fit: Fit) -> list[float]:
    """From a lambda at which the data bend the spline freely to the exact solution."""
    if against_spline(fit._coordinates().problems):
        return [np.inf]
    shift = -round(np.log10(min(stage.gain for stage in fit._climb().point.stages)))  # for a user's weights
    own = fit.lam if fit.lam < np.inf else float(f"1e{shift + _LARGE_POWER}")
    # With an initial value that is left to the spline, there is no limit to end at.
    last = np.inf if has_top(fit._coordinates().problems) else float(f"{10 * own:.12g}")
    return sorted({own, last, *(float(f"1e{shift + power}") for power in _SMALL_POWERS)})


def _read_lams(lams: Sequence[float]) -> list[float]:
    if not (found := sorted({read_lam(lam) for lam in np.atleast_1d(np.array(lams, dtype=object))})):
        raise ValueError("`lams` is empty. Give at least one, or leave it out.")
    return found


def _tables(
    keys: pd.Index, results: Sequence[AtLam | Failure], entries: Mapping[Key, AtLam]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Scores are compared with the last entry's, which is the nearest to the ODE itself."""
    rows = [{"note": f"Failed: {own.reason}"} if isinstance(own, Failure) else own.row for own in results]
    table = pd.DataFrame(rows, keys, [*chain(*PARTS.values()), "note"])
    for key in keys.difference(list(entries)):
        warn(f"{named(key)} is left out of the comparison. {table.loc[key, 'note']}")
    if not entries:
        return table, pd.DataFrame()
    last = entries[next(reversed(list(entries)))]
    for key, entry in entries.items():
        for score, terms in entry.pointwise.items():
            with np.errstate(invalid="ignore"):
                gain = terms - last.pointwise[score]
                table.loc[key, [f"{score}_diff", f"{score}_diff_se"]] = (
                    gain.sum(),
                    gain.std() * gain.size**0.5,
                )
    return table, pd.concat(
        {key: own.parameters for key, own in entries.items()}, names=[keys.name, "parameter"]
    )


def _verdict(fit: Fit, entries: dict[Key, AtLam], table: pd.DataFrame) -> tuple[float, str]:
    stable, verdict = stability({float(lam): own for lam, own in entries.items()}, table)
    if obstacle := against_spline(fit._coordinates().problems):
        verdict = f"This model has only its exact solution, and no spline to compare, since {obstacle}."
    return stable, verdict


def _noise_verdict(fit: Fit, entries: Mapping[Key, AtLam]) -> tuple[float, str]:
    """The measurement noise means something else in the two models, so its intervals are not compared."""
    climb, estimates = fit._climb(), fit._estimates
    scales = estimates.jacobian[:, noise_items(climb.objective, climb.point.z)].any(axis=1)
    others = {
        key: replace(own, parameters=own.parameters.drop(np.array(estimates.labels)[scales], errors="ignore"))
        for key, own in entries.items()
    }
    return np.nan, noise_verdict(others)


def compare(
    fit: Fit,
    lams: Sequence[float] | None = None,
    *,
    ci_prob: float = 0.95,
    executor: Executor | None = None,
    **kwargs: Any,
) -> Comparison:
    """Fit and sample at several lambdas, on the fit's knots and weights. The model is left as it was.

    A fit with noise in the dynamics is set beside that of the ODE alone instead.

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
    if fit._integrated:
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
    fit._climb()  # a fit that failed, or is of another model, is an error and not a failed job
    label = "Comparing" if kwargs.pop("progressbar", True) and not kwargs.get("quiet") else None
    seed = int(np.random.default_rng(kwargs.pop("random_seed", None)).integers(2**30))
    options = {**kwargs, "progressbar": False, "quiet": True, "random_seed": seed}
    problems = fit._coordinates().problems
    if any(problem.code.noise for problem in problems):
        if lams is not None:
            refuse_spline(problems, "`lams`")
        if executor is not None:
            raise ValueError("With `noise` there are only two models to compare, so leave `executor` out.")
        keys, job = pd.Index([WITH_NOISE, ALONE], name="model"), _with_or_without_noise
    else:
        keys, job = pd.Index(_default_lams(fit) if lams is None else _read_lams(lams), name="lam"), _at_lam
    results = run_jobs(job, fit, [(key, ci_prob, options) for key in keys], executor, label)
    entries = {key: own for key, own in zip(keys, results, strict=True) if not isinstance(own, Failure)}
    table, parameters = _tables(keys, results, entries)
    stable, verdict = _noise_verdict(fit, entries) if keys.name == "model" else _verdict(fit, entries, table)
    if _has_other_modes(fit):
        text = (
            "The posterior has other modes than the fit's, and these draws leave them out. See `pmp.sample`."
        )
        verdict = f"{verdict} {text}"
        warn(text)
    trees = {key: entry.tree for key, entry in entries.items()}
    return Comparison(table, parameters, trees, verdict, stable, ci_prob)
