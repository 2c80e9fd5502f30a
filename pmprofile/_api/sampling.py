"""`sample` and `check`."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from pmprofile._api.fitting import read_caps, up_to_date
from pmprofile._fitting.estimation import at_lam
from pmprofile._intervals.estimates import row_labels
from pmprofile._likelihood.choice import refuse_spline
from pmprofile._likelihood.handover import settings_restored
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._model.declared.options import read_lam
from pmprofile._posterior.accuracy import accuracy
from pmprofile._posterior.population import population_modes
from pmprofile._posterior.sampling import population_search, posterior_search, sample_from
from pmprofile._results.result import Fit
from pmprofile._types import Floats, Model
from pmprofile._warnings import warn

#: At most this many of a fit's other optima are tried as modes.
_MOST_OPTIMA = 30
#: An optimum on a bound has no z. It is moved this share of the way to the model's initial point.
_INWARD = 1e-6


def other_optima(fit: Fit) -> list[Floats]:
    """The z of each optimum that the fit's search found, but for the fit's own."""
    coordinates, found = fit._coordinates(), []
    labels = {
        v.name: row_labels(coordinates.model, {v.name: fit.point[v.name]}) for v in coordinates.frozen.free
    }
    listed = [name for name, own in labels.items() if set(own) <= set(fit.optima)]
    if not listed:  # a file of format 1 has no optima, so they are searched for again
        with settings_restored(coordinates, always=True):
            return [
                own.best.z
                for own in posterior_search(
                    coordinates, None, read_caps(coordinates, None), False
                ).found.optima
            ]
    # A variable that is named as one of the table's first columns comes after it.
    table = fit.optima.loc[:, ~fit.optima.columns.duplicated(keep="last")]
    for _, row in table.iloc[1 : 1 + _MOST_OPTIMA].iterrows():
        inside = coordinates.report.point(coordinates.start(None)[0], solved=False)
        values = {name: row[labels[name]].to_numpy().reshape(inside[name].shape) for name in listed}
        with suppress(ValueError):
            found.append(coordinates.start({k: v + _INWARD * (inside[k] - v) for k, v in values.items()})[0])
    return found


def sample(
    fit: Fit | None = None, *, model: Model | None = None, lam: float | None = None, **kwargs: Any
) -> xr.DataTree:
    """Sample the posterior, starting from a fit, and check the result.

    The draws are checked against the exact likelihood. If the fit's spline fails that check, it samples
    again from the exact one. If the fit's search found several modes with a real share of the posterior,
    chains start in each. A fit of other data than the model now has is first made again.

    Parameters
    ----------
    fit : Fit, optional
        By default the model is first fitted with its priors, and `initvals` are that fit's guesses.
    model : pymc.Model, optional
        By default the fit's model, or the current one.
    lam : float, optional
        By default the fit's. It stays in the model, for predictive sampling.
    **kwargs
        For `pm.sample`. The defaults are 4 chains, ``target_accept=0.9`` and a short warm-up, as
        the fit's covariance serves as the first mass matrix.

    Returns
    -------
    xarray.DataTree
        Its group ``profiling`` holds the result of `check`. If lambda is so small that the data bend
        the spline, it also has a ``log_likelihood`` that is corrected for `az.loo`.

    Warns
    -----
    ProfilingWarning
        Of a fit or chains that did not converge, of divergences, of separate modes, and if the exact
        likelihood would change the posterior.
    """
    if fit is not None and not isinstance(fit, Fit):
        raise TypeError(
            f"The first argument must be a `Fit`, not a {type(fit).__name__}. Give the others as "
            "keywords, as in `model=model, draws=1000`."
        )
    if kwargs.get("nuts_sampler") == "nutpie":
        del kwargs["nuts_sampler"]
    coordinates = Coordinates.of(model) if fit is None else fit._matched(model)
    with settings_restored(coordinates):
        shown, modes = bool(kwargs.get("progressbar", True)) and not kwargs.get("quiet"), []
        if fit is None:
            modes = population_search(
                coordinates, initvals := kwargs.pop("initvals", None), read_caps(coordinates, lam), shown
            )
        elif (fit := up_to_date(fit, coordinates.model))._integrated and lam is None:
            fit._require_estimate()
            optima = [fit._position.z, *other_optima(fit)]
            modes = population_modes(
                Blocks.of(fit._coordinates(), fit._integrated), fit._position.origin, optima
            )
        if modes:
            climb, faults, exact, optima = modes[0].climb, [], True, []
        elif fit is None:
            best = posterior_search(coordinates, initvals, read_caps(coordinates, lam), shown)
            climb, faults, exact = (
                best.outcome.climb,
                list(best.outcome.faults or best.outcome.misfit),
                best.outcome.exact,
            )
            optima = [own.best.z for own in best.found.optima[1 : 1 + _MOST_OPTIMA]]
        else:
            climb, exact, optima = fit._climb(), fit._exact, other_optima(fit)
            faults = [
                f"The fit that sampling starts from did not converge. {fault}" for fault in fit._faults[:1]
            ]
            if lam is not None:
                refuse_spline(coordinates.problems, "`lam`")
                climb = at_lam(climb, read_lam(lam))
                exact = climb.at_top
        tree, doubts = sample_from(climb, kwargs, exact=exact, optima=optima, modes=modes)
    for message in filter(None, [*faults, *doubts]):
        warn(message)
    return tree


def check(idata: xr.DataTree, *, model: Model | None = None, draws: int | None = None) -> xr.Dataset:
    """Check a posterior from plain `pm.sample` against the exact likelihood.

    Call it before the model is fitted again, since it compares with the model's present settings.

    Parameters
    ----------
    idata : xarray.DataTree
        It gains the result as its group ``profiling``.
    model : pymc.Model, optional
    draws : int, optional
        How many of the draws to solve at. By default all, unless that would take over a tenth of
        the time that sampling took.

    Returns
    -------
    xarray.Dataset
        ``gap``, the change of the log-likelihood at each draw; its standard deviation ``gap_sd``;
        and the ``pareto_k`` of the weights exp(gap).

    Warns
    -----
    ProfilingWarning
        If the posterior would change.
    """
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise TypeError("`check` needs the DataTree from `pm.sample`.")
    if draws is not None and (not isinstance(draws, int | np.integer) or draws < 2):
        raise ValueError(f"`draws` must be a whole number of at least 2, not {draws!r}.")
    group, problem = accuracy(Coordinates.of(model), idata, draws)
    idata["profiling"] = xr.DataTree(group)
    if problem:
        warn(problem)
    return group
