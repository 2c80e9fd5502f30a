"""`fit`: reading its options, and reporting what the search found."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pmprofile._fitting.estimation import Stopping, estimate
from pmprofile._fitting.misfit.notes import misfit_notes
from pmprofile._fitting.population.search import marginal_search
from pmprofile._fitting.progress import progress
from pmprofile._fitting.search import Effort, Found
from pmprofile._fitting.workers import check_executor
from pmprofile._likelihood.choice import has_top, refuse_spline
from pmprofile._likelihood.handover import settings_restored
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._likelihood.unconstrained.rest import LIKELIHOOD, POSTERIOR
from pmprofile._model.declared.options import read_lam
from pmprofile._results.conclusion import conclude
from pmprofile._results.marginal import conclude_marginal
from pmprofile._results.population import PopulationFit
from pmprofile._results.result import Fit
from pmprofile._types import Model, Seed, Value
from pmprofile._warnings import warn

#: Another optimum this close in log-likelihood is one that the data hardly tell from the best.
RIVAL = 3.0


def read_caps(coordinates: Coordinates, lam: float | str | None) -> list[float | None]:
    """Each ODE's lambda, or None where it is to be chosen."""
    if lam is not None:
        refuse_spline(coordinates.problems, "`lam`")
    return [p.options.lam if lam is None else read_lam(lam, not has_top([p])) for p in coordinates.problems]


def _search_notes(found: Found) -> list[str]:
    optima, notes = found.optima, list[str]()
    if not optima:
        return notes
    best = optima[0].best
    others = [own.best for own in optima[1:] if not optima[0].covers(own.best)]
    if rivals := [own for own in others if own.value - best.value < RIVAL * best.unit]:
        notes.append(
            f"The search found {len(rivals)} other optim{'a' if rivals[1:] else 'um'} with nearly the same "
            f"likelihood, the closest {max(rivals[0].value - best.value, 0):.2g} lower in its log. The "
            "intervals describe only this one. See `fit.optima`, and use bounds or priors to choose."
        )
    if len(optima[0].ends) == 1 and found.n_starts > 1:
        notes.append(
            f"The best optimum was reached by only one of {len(found.ends)} climbs, so there may be a better "
            "one. See `fit.optima`, and try more `starts`."
        )
    return notes


def _positive(value: float | None, name: str) -> None:
    if value is not None and not (isinstance(value, int | float) and 0 < value < np.inf):
        raise ValueError(f"`{name}` must be a positive number, not {value!r}.")


def _read_effects(
    marginalize: Sequence[str] | str | None, lam: float | str | None, *ladder: float | None
) -> list[str]:
    listed = (
        isinstance(marginalize, Iterable)
        and not isinstance(marginalize, str)
        and not hasattr(marginalize, "owner")
    )
    given = [] if marginalize is None else list(marginalize) if listed else [marginalize]
    names = [getattr(own, "name", own) for own in given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"`marginalize` must list the names of random effects, not {marginalize!r}.")
    if names and (lam not in (None, np.inf) or any(ladder)):
        raise ValueError(
            "`marginalize` uses the ODE's exact solution. Leave out `lam`, `lam_start` and `lam0`."
        )
    return list(map(str, names))


def fit(
    model: Model | None = None,
    *,
    initvals: Mapping[Any, Any] | None = None,
    lam: float | Literal["forecast"] | None = None,
    priors: bool = False,
    marginalize: Sequence[str] | str | None = None,
    progressbar: bool = True,
    lam_start: float | None = None,
    lam0: float | None = None,
    alpha: float = 0.05,
    horizon: float | None = None,
    starts: int | None = None,
    executor: Executor | None = None,
    random_seed: Seed = None,
) -> Fit:
    """Search for the maximum of the likelihood, choosing lambda and the knots, which stay in the model.

    Parameters
    ----------
    model : pymc.Model, optional
    initvals : dict, optional
        Rough guesses by variable. Noise scales and observed initial values need none.
    lam : float or "forecast", optional
        Overrides the ODE's own. By default lambda rises tenfold until the answer is that of the
        exact ODE. Where the spline cannot get there, or is much dearer, it is inf: the exact solution.
        If the data reject the exact ODE, ``"forecast"`` takes the rung that predicts them best a short
        way ahead. For intervals that hold then, use `add_noise` instead.
    priors : bool
        Maximise the posterior density instead.
    marginalize : list of str, optional
        Random effects to integrate out, subject by subject, by adaptive importance sampling on fixed nodes.
        `loglik` is then marginal, `summary` has the population's values, and `point` also holds the
        effects' conditional modes. The result has `effects()`, `shrinkage` and `laplace_error` too.
    progressbar : bool
    lam_start : float, optional
        The first rung. By default it is chosen by cross-validating a smooth of the data.
    lam0 : float, optional
        The ladder does not stop below this. It never stops while a larger lambda moves the answer.
    alpha : float
        The ladder stops when consecutive rungs' intervals overlap by more than 1 - `alpha`.
    horizon : float, optional
        How far ahead ``"forecast"`` predicts. The default is a tenth of the interval.
    starts : int, optional
        How many starts to climb from, the guess being the first. By default the search goes on until
        several climbs have reached the best optimum, or its budget is spent.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the starts side by side. The result does not depend on it.
    random_seed : int or numpy.random.Generator, optional
        For the starts. Without one a fixed seed is used, so that a second call gives the same answer.

    Warns
    -----
    ProfilingWarning
        For each of the result's `notes`.
    """
    coordinates = Coordinates.of(model)
    for name, value in {"lam_start": lam_start, "lam0": lam0, "alpha": alpha, "horizon": horizon}.items():
        _positive(value, name)
    forecast = isinstance(lam, str) and lam == "forecast"
    if alpha >= 1 or (horizon is not None and not forecast):
        raise ValueError("`alpha` must be below 1, and `horizon` goes with lam='forecast'.")
    if starts is not None and (
        isinstance(starts, bool) or not isinstance(starts, numbers.Integral) or int(starts) < 1
    ):
        raise ValueError(f"`starts` must be a whole number of at least 1, not {starts!r}.")
    check_executor(executor)
    effects = _read_effects(marginalize, lam, lam_start, lam0)
    if forecast or lam_start or lam0:
        refuse_spline(coordinates.problems, "`lam`, `lam_start` or `lam0`")
    caps = [None] * len(coordinates.problems) if forecast else read_caps(coordinates, lam)
    seed = 0 if random_seed is None else int(np.random.default_rng(random_seed).integers(2**30))
    with progress(progressbar) as report:
        stopping = Stopping(caps, lam0 or 0.0, alpha, forecast, horizon)
        effort = Effort(starts, seed, executor, lam_start, report)
        target = POSTERIOR if priors else LIKELIHOOD
        if effects:
            result: Fit = _marginal(coordinates, effects, initvals, target, effort)
        else:
            result = _fitted(coordinates, initvals, target, stopping, effort)
    for note in result.notes:
        warn(note)
    return result


def _marginal(
    coordinates: Coordinates,
    effects: Sequence[str],
    initvals: Mapping[Any, Value] | None,
    target: int,
    effort: Effort,
) -> PopulationFit:
    with settings_restored(coordinates):
        guess, blocks = coordinates.start(initvals)[0], Blocks.of(coordinates, effects)
        climb, optima = marginal_search(blocks, target, guess, effort)
        effort.report("Finishing")
        result = conclude_marginal(climb, optima, blocks, guess)
    notes = _search_notes(Found(climb, None, [], [], optima))
    if result.converged:
        joint = Objective(coordinates, coordinates.frozen.rows)
        notes += misfit_notes(joint(result._position.z, joint.top(), 0))
    return replace(result, notes=(*result.notes, *notes))


def _fitted(
    coordinates: Coordinates,
    initvals: Mapping[Any, Value] | None,
    target: int,
    stopping: Stopping,
    effort: Effort,
) -> Fit:
    with settings_restored(coordinates):
        objective = Objective(coordinates, coordinates.frozen.rows, target)
        best = estimate(objective, *coordinates.start(initvals), stopping, effort)
        result = conclude(best.outcome, best.found.optima)
    path = result.path.sortby("lam")
    if stopping.forecast:
        path["forecast_error"] = (
            "lam",
            [best.forecast_errors.get(float(rung), np.inf) for rung in path["lam"]],
        )
    misfit = () if result._faults else best.outcome.misfit
    return replace(result, path=path, notes=(*result.notes, *misfit, *_search_notes(best.found)))


def up_to_date(old: Fit, model: Model | None = None) -> Fit:
    """The fit, or if the model or its data have changed since, a new one like it."""
    coordinates = old._matched(model)
    if old._frozen is coordinates or (old._frozen is None and not old._difference(coordinates)):
        return replace(old, _frozen=coordinates)
    return refitted(old, coordinates.model)


def refitted(old: Fit, model: Model | None) -> Fit:
    """A fit like the old one, and from its estimate, of a model that has no other variables."""
    coordinates = Coordinates.of(model)
    guess = {variable.name: old.point[variable.name] for variable in coordinates.frozen.free}
    try:
        coordinates.start(guess)
    except ValueError:  # the estimate is on a bound, or outside the new support
        guess = {}
    if old._integrated:
        guess = {name: value for name, value in guess.items() if name not in old._integrated}
        return _marginal(coordinates, old._integrated, guess, old._position.target, Effort())
    caps = [None if old._exact else old._curves[problem.name].setting.lam for problem in coordinates.problems]
    return _fitted(coordinates, guess, old._position.target, Stopping(caps), Effort())
