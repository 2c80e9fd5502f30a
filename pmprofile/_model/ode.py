"""The two ways in: an ODE inside a PyMC model, and the bare profiled likelihood."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pmprofile._graph.ops.forward import Total
from pmprofile._model.declared.description import Description, Initial, Params, Rhs, Sources
from pmprofile._model.declared.forcing import Event, is_symbolic
from pmprofile._model.declared.observations import Loss, Observations, Observed, single_dim
from pmprofile._model.problem.build import Built, listed
from pmprofile._model.problem.parameters import Parameters
from pmprofile._model.reading.labels import by_subject
from pmprofile._model.redeclaring import Declaration, declarations
from pmprofile._types import Column, Tensor, Value


def _observations(observations: object) -> list[Observations]:
    return listed(observations, Observations, "observations", "`pmp.Observed` or `pmp.Loss`")


def _stand_in(t0: Value | None, subjects: pd.Index | None) -> Observed:
    """The compiled code needs a row for each subject. An ODE with no series gets one that nothing reads."""
    if t0 is None or is_symbolic(t0):
        raise ValueError(
            "`observations` is empty, so `t0` must say when the ODE starts, as a number or date."
        )
    times = np.broadcast_to(
        np.asarray(by_subject(t0, subjects, "`t0`")[0]), 1 if subjects is None else len(subjects)
    )
    return Observed(
        "",
        pm.Normal,
        mu=lambda t, x, p: x[next(iter(x))].sum(),
        sigma=1,
        times=times,
        observed=None,
        subject=subjects,
    )


def _subjects(model: pm.Model, dim: str | None) -> pd.Index | None:
    if dim is None:
        return None
    if dim not in model.coords:
        raise ValueError(f"The model has no dimension {dim!r}. Add it with `pm.Model(coords=...)`.")
    labels = model.coords[dim]
    subjects = pd.Index(
        range(int(model.dim_lengths[dim].eval())) if labels is None else list(labels), name=dim
    )
    if not subjects.is_unique:
        raise ValueError(f"The coordinate {dim!r} repeats labels. Give each subject once, with `.unique()`.")
    return subjects


class ProfiledODE:
    """An ODE and its data, added to the current PyMC model through the profiled likelihood.

    Parameters
    ----------
    name : str
    rhs : callable
        ``rhs(t, x, p)`` returns a dict with the derivative of each state. It is written for one
        time and one subject, in PyTensor operations. `x` and `p` allow ``x.V`` and ``x["V"]``.
    params : dict
        Numbers, arrays, model variables or `Input` tables, by name.
    initial : dict or SteadyState
        Each state's value at `t0`. None leaves it to the inner problem.
    observations : list of Observed or Loss
        It may be empty, for a model that is only simulated with `at`.
    noise : dict or list of dict, optional
        Noise in the dynamics: dx = rhs dt + noise dW, in Itô's sense. A dict gives the named states' sd per
        root of time, as a number, a variable or a function ``(t, x, p)``. Each has its own source. A list has
        a dict for each source that states share. The path is integrated out, as are initial values of None.
    t0 : number, date or model variable, optional
        By default the first observation time. With `dims`, it may have a value for each subject.
        A variable is an estimated onset, before which the states rest at `initial`.
    lam : float, optional
        The weight of the ODE penalty, by default chosen by `fit`. With no `knots`, inf is the ODE's
        exact solution.
    knots : int or array-like, optional
        A number of equal intervals, or the breakpoints with both ends. By default `fit` chooses.
    order : int
        The order of the splines; 4 is cubic.
    weights : float or dict, optional
        Each state's weight in the penalty. The default makes `lam` independent of all units.
    events : list of Event, optional
    breakpoints : array-like, optional
        Times at which `rhs` changes sharply. Its comparisons and roundings are found without them.
    dims : str, optional
        The model dimension of the subjects or experiments. An entry of `params` or `initial`
        whose first axis has that length has a value for each, unless its own dims say otherwise.
    time_unit : str, optional
        The unit of time, such as ``"D"`` or ``"h"``, if times are dates or durations. With dates,
        `rhs` sees the time since `t0`.

    Attributes
    ----------
    name : str
    states : list of str
        The labels of the last axis of `at`. A vector state has one for each item.
    """

    def __init__(
        self,
        name: str,
        rhs: Rhs,
        *,
        params: Params,
        initial: Initial,
        observations: Sequence[Observed | Loss],
        noise: Sources | None = None,
        t0: Value | None = None,
        lam: float | None = None,
        knots: Column | None = None,
        order: int = 4,
        weights: float | Mapping[str, Value] | None = None,
        events: Sequence[Event] = (),
        breakpoints: Column | None = None,
        dims: str | None = None,
        time_unit: str | None = None,
    ) -> None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("`ProfiledODE` must be made inside a `with pm.Model():` block.")
        if not isinstance(name, str):
            raise TypeError("`ProfiledODE` needs a name as its first argument.")
        series, events = _observations(observations), listed(events, Event, "events", "`pmp.Event`")
        arguments = {
            "name": name, "rhs": rhs, "params": copy(params), "initial": copy(initial), "events": events,
            "observations": series, "t0": t0, "lam": lam, "knots": knots, "order": order, "weights": weights,
            "breakpoints": breakpoints, "dims": dims, "time_unit": time_unit,
        }  # fmt: skip
        names = [source.name for source in series]
        for source in series:
            if names.count(source.name) > 1 or model.name_for(source.name) in model.named_vars:
                raise ValueError(f"The name {source.name!r} is already in use. Give the series another.")
        dim = single_dim(dims, "`ProfiledODE`")
        series, subjects = [source._in_model(model.coords) for source in series], _subjects(model, dim)
        given = Description(
            model.name_for(name), rhs, params, initial, series or [_stand_in(t0, subjects)], events,
            breakpoints, t0, time_unit, lam, knots, order, weights, noise,
        )  # fmt: skip
        self._built = built = Built(given, Parameters(model, subjects))
        self.name, self.states = built.problem.name, list(built.problem.labels)
        # Nothing is added to the model until every series has been built.
        terms = {index: self._term(index, source, model) for index, source in enumerate(series)}
        terms |= built.with_density(
            {i: terms[i] for i, own in enumerate(series) if isinstance(own, Observed)}
        )
        for index, source in enumerate(series):
            self._register(index, source, terms[index], model)
        declarations(model).append(Declaration(type(self), model.name, arguments, built.problem, built.reads))

    def _term(self, index: int, source: Observations, model: pm.Model) -> Any:
        built = self._built
        if not isinstance(source, Observed):
            return Total((built.problem, index))(built.pointwise(index))
        rows = source._table.shape[0] if source._table else source._times.size
        dim = source._table.dims[0] if source._table else source._dim
        if (labels := model.coords.get(dim)) is not None and len(labels) != rows:
            raise ValueError(
                f"{source._where} has {rows} rows, but its dimension {dim!r} has length {len(labels)}."
            )
        variable, shape = source._make(**built.arguments(index)), built.observed(index).shape
        if variable.ndim == 0:
            variable = pm.distributions.shape_utils.change_dist_size(variable, shape)
        return variable

    def _register(self, index: int, source: Observations, term: Tensor, model: pm.Model) -> None:
        if not isinstance(source, Observed):
            pm.Potential(source.name, term)
            return
        name, kept, table = model.name_for(source.name), source._kept, source._table
        if kept.size < source._times.size:
            labels = model.coords.get(source._dim) if source._dim else None
            coords = {f"{name}_row": kept if labels is None else [labels[row] for row in kept]}
        elif table is None:
            coords = {source._dim or f"{name}_row": kept}
        else:
            rows, columns = map(np.arange, table.shape)
            coords = {
                table.dims[0] or f"{name}_row": rows,
                table.dims[1] or f"{name}_item": table.labels or columns,
            }
        for dim, labels in coords.items():
            if dim not in model.coords:
                model.add_coord(dim, labels)
        if not source._has_data:
            model.register_rv(term, source.name, dims=tuple(coords), default_transform=None)
            return
        observed = self._built.observed(index)
        if not isinstance(observed, Variable):
            observed = pytensor.shared(observed.astype(term.dtype))
        model.register_rv(term, source.name, observed=observed, dims=tuple(coords))

    def __repr__(self) -> str:
        return f"ProfiledODE({self.name!r}, states={self.states})"

    @cached_property
    def criterion(self) -> TensorVariable:
        """H_n: minus the mean of g over all observations. The model's log density holds n H_n."""
        return self._built.criterion()

    def at(self, times: Column) -> TensorVariable:
        """The states at `times`, as a differentiable tensor by (subject,) time and state.

        They are the ODE's exact solution, unless the user chose lambda. Then they are the spline's
        within the data's interval. `times` may be `pm.Data`, and ``np.inf`` is the steady state.
        """
        return self._built.at(times)


def profiled_likelihood(
    rhs: Rhs,
    *,
    params: Params,
    initial: Initial,
    observations: Sequence[Observed | Loss],
    lam: float,
    knots: Column | None,
    t0: Value | None = None,
    order: int = 4,
    weights: float | Mapping[str, Value] | None = None,
    events: Sequence[Event] = (),
    breakpoints: Column | None = None,
    time_unit: str | None = None,
) -> TensorVariable:
    """H_n(x-hat(theta*, lam)) as a scalar tensor, with no model needed. It is -inf if the solve fails.

    The arguments are those of `ProfiledODE`, but `lam` must be given, and `knots` too unless it is
    inf. A symbolic argument of an observation must come through `params`.
    """
    if lam is None or (knots is None and lam != np.inf):
        raise ValueError(
            "`profiled_likelihood` needs `lam` and `knots`. `pmp.fit` can choose them for a model."
        )
    series, events = _observations(observations), listed(events, Event, "events", "`pmp.Event`")
    if not series or not all(own._has_data for own in series):
        raise ValueError("`observations` is empty, or has no data. Give at least one series with data.")
    given = Description(
        "ode", rhs, params, initial, series, events, breakpoints, t0, time_unit, lam, knots, order, weights
    )
    return Built(given, Parameters(None, None)).criterion()
