"""`profile` and `bootstrap`: intervals that take a fit for each point or replicate."""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from pmprofile._api.jobs import run_jobs
from pmprofile._intervals.bootstrap import refitted_to
from pmprofile._intervals.estimates import normal_quantile, select_rows
from pmprofile._intervals.profiles import Tracer
from pmprofile._likelihood.objective import Failure
from pmprofile._results.intervals import Bootstrap, Profiles
from pmprofile._results.result import Fit
from pmprofile._types import Floats, Seed
from pmprofile._warnings import warn


def _profile_one(fit: Fit, job: tuple[int, float]) -> tuple[pd.DataFrame, float, float]:
    row, quantile = job
    return Tracer(fit._maximised(), fit._estimates, fit._covariances, row).traced(quantile, fit.loglik)


def _refit(fit: Fit, replicate: Sequence[Floats]) -> Floats:
    return refitted_to(fit._maximised(), replicate, exact=fit._exact)


def profile(
    fit: Fit,
    var_names: str | Sequence[str] | None = None,
    *,
    ci_prob: float = 0.95,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Profiles:
    """Profile-likelihood intervals and their curves.

    Parameters
    ----------
    fit : Fit
    var_names : str or list of str, optional
        Variables, Deterministics, or rows of `fit.summary()`. By default all free variables.
    ci_prob : float
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the profiles side by side.
    progressbar : bool
    """
    labels, quantile = fit._estimates.labels, normal_quantile(ci_prob)
    if var_names is None:
        var_names = fit._estimated()
    rows = select_rows(labels, var_names)
    results = run_jobs(
        _profile_one, fit, [(row, quantile) for row in rows], executor, "Profiling" if progressbar else None
    )
    table = pd.DataFrame(
        {"estimate": fit._estimates.value[rows], "lower": np.nan, "upper": np.nan},
        [labels[row] for row in rows],
    )
    curves, failures = {}, {}
    for label, result in zip(table.index, results, strict=True):
        if isinstance(result, Failure):
            failures[label] = result.reason
            continue
        curves[label], table.loc[label, "lower"], table.loc[label, "upper"] = result
        if np.isnan(result[1:]).any():
            failures[label] = "the likelihood could not be maximised all the way to an end of the interval"
        if result[0]["deviance"].min() < -0.2:
            warn(
                f"The profile of {label} found a higher likelihood than the fit, which is a local optimum. "
                "Fit again from there."
            )
    for label, reason in failures.items():
        warn(f"The profile of {label} failed: {reason}.")
    return Profiles(table, curves, ci_prob, failures)


def bootstrap(
    fit: Fit,
    draws: int = 200,
    *,
    ci_prob: float = 0.95,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Bootstrap:
    """Parametric bootstrap intervals: draw data from the fit, and fit each at its lambda.

    For a fit with `marginalize`, whole subjects are drawn with replacement instead.

    Parameters
    ----------
    fit : Fit
    draws : int
        The number of replicates.
    ci_prob : float
    random_seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the replicates side by side. The result does not depend on it.
    progressbar : bool
    """
    normal_quantile(ci_prob)
    if not isinstance(draws, int | np.integer) or draws < 2:
        raise ValueError(f"`draws` must be a whole number of at least 2, not {draws!r}.")
    climb = fit._maximised()
    data = climb.objective.replicates(climb.point, draws, np.random.default_rng(random_seed))
    results = run_jobs(_refit, fit, data, executor, "Bootstrap" if progressbar else None)
    failures = {index: result.reason for index, result in enumerate(results) if isinstance(result, Failure)}
    kept = [index for index in range(draws) if index not in failures]
    estimates = fit._estimates
    samples = pd.DataFrame([results[index] for index in kept], kept, estimates.labels, dtype=float)
    ends = samples.quantile([(1 - ci_prob) / 2, (1 + ci_prob) / 2]).to_numpy()
    table = pd.DataFrame(
        {"estimate": estimates.value, "se": samples.std(), "lower": ends[0], "upper": ends[1]}
    )
    # Replicates start at the estimate and stay there in a flat direction, which would look precise.
    open_ = np.isinf(fit.summary()["se"].to_numpy())
    table.loc[open_] = fit.summary().loc[open_]
    if failures:
        warn(
            f"{len(failures)} of {draws} bootstrap replicates failed and are left out; "
            f"the first with {next(iter(failures.values()))}."
        )
    return Bootstrap(table, samples, ci_prob, failures)
