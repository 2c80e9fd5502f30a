"""The bootstrap: parametric, or for a population by subject."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pymc.pytensorf import compile as compile_with_seeds
from pytensor.graph.replace import graph_replace

from pmprofile._fitting.meshing import refined
from pmprofile._graph.quick import COMPILING, quick_mode
from pmprofile._intervals.estimates import flattened, normal_quantile
from pmprofile._likelihood.coordinates import Coordinates
from pmprofile._likelihood.handover import publish
from pmprofile._results.display import Display
from pmprofile._results.jobs import Failure, run_jobs
from pmprofile._results.population import PopulationFit
from pmprofile._results.result import Fit
from pmprofile._types import Floats
from pmprofile._warnings import warn


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    table : pandas.DataFrame
        ``estimate``, the replicates' standard deviation ``se``, and percentiles ``lower`` and ``upper``.
    samples : pandas.DataFrame
        The estimates from each replicate that converged.
    ci_prob : float
    failures : dict
        The reason for each replicate that did not.
    """

    table: pd.DataFrame
    samples: pd.DataFrame
    ci_prob: float
    failures: dict[int, str]

    def _display(self) -> Display:
        title = f"{100 * self.ci_prob:g}% bootstrap intervals from {len(self.samples)} replicates"
        remarks = [f"Another {len(self.failures)} failed and are left out. See `failures`."]
        return Display(title, self.table, remarks if self.failures else [])

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()


def simulator(
    coordinates: Coordinates, random_seed: Any
) -> Callable[[Mapping[str, Any], Sequence[Floats]], list[Floats]]:
    """From a point and each ODE's states to a column of data drawn around them; NaN for a `Loss`."""
    frozen = coordinates.frozen
    terms = {key: variable for key, variable in frozen.terms.items() if variable in frozen.observed}
    inputs = {
        variable: variable.type() for variable in [*frozen.free, *(site.states for site in frozen.sites)]
    }
    with COMPILING:
        draw = compile_with_seeds(
            list(inputs.values()), frozen.fixed(graph_replace(list(terms.values()), inputs, strict=False)),
            mode=quick_mode(), on_unused_input="ignore",
            random_seed=int(np.random.default_rng(random_seed).integers(2**30)),
        )  # fmt: skip

    def replicate(point: Mapping[str, Any], states: Sequence[Floats]) -> list[Floats]:
        columns = {problem: np.full(problem.times.size, np.nan) for problem in coordinates.problems}
        values = draw(*(point[variable.name] for variable in frozen.free), *states)
        for (problem, index), y in zip(terms, values, strict=True):
            columns[problem][problem.variables[index].positions] = y.ravel()
        return list(columns.values())

    return replicate


def simulate(
    coordinates: Coordinates, point: Mapping[str, Any], states: Sequence[Floats], draws: int, random_seed: Any
) -> list[list[Floats]]:
    replicate = simulator(coordinates, random_seed)
    return [replicate(point, states) for _ in range(draws)]


def _refit(fit: Fit, columns: list[Floats]) -> Floats:
    climb = fit._climb(top=True)
    coordinates, data = climb.objective.coordinates, [rows.copy() for rows in climb.objective.data]
    for problem, rows, y in zip(coordinates.problems, data, columns, strict=True):
        rows[:, problem.y_column] = y
    climb = replace(climb, objective=replace(climb.objective, data=data)).maximised(
        climb.point.stages, 0.003, 200
    )
    climb = refined(climb)[0] if climb.firm else climb
    if not climb.converged:
        raise RuntimeError(climb.point.cause or "the optimiser did not converge")
    if coordinates.report.solved:
        publish(climb.objective, climb.point, exact=fit._exact)
    return flattened(coordinates.report.point(climb.point.z))


def _refit_subjects(fit: PopulationFit, counts: Floats) -> Floats:
    """A subject that is drawn several times has that weight."""
    climb = fit._maximised()
    objective: Any = climb.objective
    climb = replace(climb, objective=replace(objective, weights=counts)).maximised(
        climb.point.stages, 0.02, 200
    )
    if not climb.converged:
        raise RuntimeError(climb.point.cause or "the optimiser did not converge")
    return flattened(climb.objective.coordinates.report.point(climb.point.z))


def _drawn_subjects(fit: PopulationFit, draws: int, random_seed: Any) -> list[Floats]:
    """How often each block is in each replicate. Only subjects with data are drawn."""
    blocks = fit._blocks()
    seen = np.isin(np.arange(blocks.count), np.concatenate(blocks.row_owners))
    return list(np.random.default_rng(random_seed).multinomial(seen.sum(), seen / seen.sum(), draws) + ~seen)


def _drawn_data(fit: Fit, draws: int, random_seed: Any) -> list[list[Floats]]:
    climb = fit._climb(top=True)
    coordinates = climb.objective.coordinates
    if set(coordinates.frozen.terms.values()) != set(coordinates.frozen.observed):
        raise ValueError(
            "The parametric bootstrap needs all data to be `pmp.Observed` series, from whose "
            "distributions it draws. Use `summary(cov='sandwich')` or `pmp.profile` instead."
        )
    return simulate(coordinates, fit.point, [own.values for own in climb.point.states], draws, random_seed)


def bootstrap(
    fit: Fit,
    draws: int = 200,
    *,
    ci_prob: float = 0.95,
    random_seed: Any = None,
    executor: Any = None,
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
    fit._require_estimate()
    steps: Any = (
        (_drawn_subjects, _refit_subjects) if isinstance(fit, PopulationFit) else (_drawn_data, _refit)
    )
    refit, data = steps[1], steps[0](fit, draws, random_seed)
    results = run_jobs(refit, fit, data, executor, "Bootstrap" if progressbar else None)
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
