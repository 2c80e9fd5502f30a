"""Results in the form of a PEtab problem's own tables."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pmprofile._graph.quick import quick_function
from pmprofile._graph.tracing import unknown
from pmprofile._results.result import Fit
from pmprofile._types import Floats
from pmprofile._warnings import warn


@dataclass(frozen=True, eq=False)
class Source:
    """What a model keeps of the problem that it was read from. The tables hold text."""

    parameters: pd.DataFrame
    measurements: pd.DataFrame
    #: The start and the bounds of each estimated parameter.
    estimated: dict[str, tuple[float, float, float]]
    #: For each series, whether its location is the logarithm of the observable.
    logged: dict[str, bool]


def _with_numbers(table: pd.DataFrame, *columns: str) -> pd.DataFrame:
    def number(text: str) -> float:
        try:
            return float(text)
        except ValueError:  # an empty cell, or the bound of a parameter that is not estimated
            return np.nan

    return table.assign(**{name: table[name].map(number) for name in columns if name in table})


def _simulated(model: pm.Model, source: Source, point: Mapping[str, float]) -> Floats:
    """The observables as a prediction has them: to a tolerance on each state, and not on the likelihood."""
    locations = []
    for name in source.logged:
        noise = next(
            v.owner for v in ancestors([model[name]]) if v.owner and isinstance(v.owner.op, RandomVariable)
        )
        locations.append(noise.op.dist_params(noise)[0])
    inputs = {model[name]: model[name].type() for name in point}
    # A function is taken for a prediction if it makes a random draw.
    outputs = [*graph_replace(locations, inputs, strict=False), pm.Normal.dist()]
    results = quick_function(list(inputs.values()), outputs)(*point.values())
    simulated = np.empty(len(source.measurements))
    for (name, logged), values in zip(source.logged.items(), results, strict=False):
        rows = list(model.coords[model.named_vars_to_dims[name][0]])
        simulated[rows] = np.exp(values) if logged else values
    return simulated


def _warn_of_nan(simulations: pd.DataFrame) -> None:
    if (failed := np.flatnonzero(simulations["simulation"].isna())).size:
        row = simulations.iloc[failed[0]]
        labels = [row.get(column) for column in ("simulationConditionId", "experimentId")]
        warn(
            f"{failed.size} of the {len(simulations)} simulations are NaN, first that of "
            f"{row['observableId']!r}{''.join(f' in {own!r}' for own in labels if own)} at time "
            f"{row['time']:g}. Either the ODE cannot be solved that far with these parameters (it blows up, "
            "reaches no steady state, or an event with a delay is triggered too often while it waits), or "
            "the observable is undefined there, as a negative one is on a log scale. Check the values."
        )


def _source(result: Fit | Mapping[str, float] | None, model: pm.Model | None) -> tuple[pm.Model, Source]:
    fitted = result._frozen if isinstance(result, Fit) else None
    model = model or (fitted and fitted.model) or pm.Model.get_context(error_if_none=False)
    if model is None or not isinstance(source := getattr(model, "_petab", None), Source):
        raise TypeError(
            "`petab_tables` needs the very model that `from_petab` returned. Pass it as `model=`."
        )
    return model, source


def _given(result: Fit | Mapping[str, float] | None, source: Source) -> dict[str, float]:
    if isinstance(result, Fit):
        # A fit's value can be past its bound by rounding, which would make the table invalid.
        names = source.estimated.keys() & result.point.keys()
        return {name: float(np.clip(result.point[name], *source.estimated[name][1:])) for name in names}
    for name in (given := result or {}):
        if name not in source.estimated:
            raise unknown(name, "estimated parameter", list(source.estimated), "`result`")
    return {name: float(value) for name, value in given.items()}


def petab_tables(
    result: Fit | Mapping[str, float] | None = None, *, model: pm.Model | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    r"""The parameter table and the simulation table of a model from `from_petab`.

    Save either with ``table.to_csv(path, sep="\t", index=False)``.

    Parameters
    ----------
    result : Fit or dict, optional
        A fit, or values by `parameterId` on the linear scale. Other parameters are at their nominal values.
    model : pymc.Model, optional
        By default the fit's own model, or the current one.

    Returns
    -------
    parameters : pandas.DataFrame
        The problem's parameter table, with the estimates as `nominalValue`.
    simulations : pandas.DataFrame
        Its measurement table in the same order, with `simulation` in place of `measurement`. Where
        a simulation fails it is NaN, with a warning.
    """
    if not isinstance(result, Fit | Mapping | None):
        raise TypeError("`result` must be a fit or a dict of values. Pass a model as `model=`.")
    model, source = _source(result, model)
    given = _given(result, source)
    point = {name: given.get(name, start) for name, (start, _, _) in source.estimated.items()}
    parameters = _with_numbers(source.parameters, "lowerBound", "upperBound", "nominalValue")
    for name, value in given.items():
        parameters.loc[parameters["parameterId"] == name, "nominalValue"] = value
    simulations = _with_numbers(source.measurements, "time").drop(columns="simulation", errors="ignore")
    simulations = simulations.assign(measurement=_simulated(model, source, point))
    simulations = simulations.rename(columns={"measurement": "simulation"})
    _warn_of_nan(simulations)
    return parameters, simulations
