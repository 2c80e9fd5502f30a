"""Results in the form of a PEtab problem's own tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pmprofile._graph.quick import quick_function
from pmprofile._graph.tracing import unknown
from pmprofile._results.result import Fit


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


def _simulated(model: pm.Model, source: Source, point: Mapping[str, float]) -> Any:
    locations = []
    for name in source.logged:
        noise = next(
            v.owner for v in ancestors([model[name]]) if v.owner and isinstance(v.owner.op, RandomVariable)
        )
        locations.append(noise.op.dist_params(noise)[0])
    inputs = {model[name]: model[name].type() for name in point}
    function = quick_function(list(inputs.values()), graph_replace(locations, inputs, strict=False))
    simulated = np.empty(len(source.measurements))
    for (name, logged), values in zip(source.logged.items(), function(*point.values()), strict=True):
        simulated[list(model.coords[model.named_vars_to_dims[name][0]])] = (
            np.exp(values) if logged else values
        )
    return simulated


def petab_tables(
    result: Fit | Mapping[str, Any] | None = None, *, model: pm.Model | None = None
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
        Its measurement table in the same order, with `simulation` in place of `measurement`.
    """
    if not isinstance(result, Fit | Mapping | None):
        raise TypeError("`result` must be a fit or a dict of values. Pass a model as `model=`.")
    fitted = result._frozen if isinstance(result, Fit) else None
    model = model or (fitted and fitted.model) or pm.Model.get_context(error_if_none=False)
    if not isinstance(source := getattr(model, "_petab", None), Source):
        raise TypeError(
            "`petab_tables` needs the very model that `from_petab` returned. Pass it as `model=`."
        )
    assert model is not None
    given = result.point if isinstance(result, Fit) else result or {}
    for name in given:
        if name not in source.estimated and not isinstance(result, Fit):
            raise unknown(name, "estimated parameter", list(source.estimated), "`result`")
    point = {name: float(given.get(name, start)) for name, (start, _, _) in source.estimated.items()}
    parameters = _with_numbers(source.parameters, "lowerBound", "upperBound", "nominalValue")
    for name in given.keys() & point.keys():
        # A fit's value can be past its bound by rounding, which would make the table invalid.
        value = np.clip(point[name], *source.estimated[name][1:]) if isinstance(result, Fit) else point[name]
        parameters.loc[parameters["parameterId"] == name, "nominalValue"] = value
    simulations = _with_numbers(source.measurements, "time").assign(
        measurement=_simulated(model, source, point)
    )
    return parameters, simulations.rename(columns={"measurement": "simulation"})
