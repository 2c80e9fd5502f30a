"""The two ways in: an ODE inside a PyMC model, and the bare profiled likelihood."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pmprofile._graph.forward import Choice, Integrate, Solved, Total
from pmprofile._model.build import Built, Follower, listed
from pmprofile._model.columns import refuse_rows
from pmprofile._model.forcing import Event
from pmprofile._model.observations import Loss, Observations, Observed, single_dim
from pmprofile._model.parameters import Parameters
from pmprofile._model.schedule import Schedule


def _observations(observations: Any) -> list[Observations]:
    series = listed(observations, Observations, "observations", "`pmp.Observed` or `pmp.Loss`")
    if not series:
        raise ValueError("`observations` is empty. Give at least one `pmp.Observed` or `pmp.Loss`.")
    return series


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
    initial : dict
        Each state's value at `t0`. None leaves it to the inner problem.
    observations : list of Observed or Loss
    t0 : number or date, optional
        By default the first observation time. With `dims`, it may have a value for each subject.
    lam : float, optional
        The weight of the ODE penalty, which may be inf. By default `fit` chooses it.
    knots : int or array-like, optional
        A number of equal intervals, or the breakpoints with both ends. By default `fit` chooses.
    order : int
        The order of the splines; 4 is cubic.
    weights : float or dict, optional
        Each state's weight in the penalty. The default makes `lam` independent of all units.
    events : list of Event, optional
    breakpoints : array-like, optional
        Times at which `rhs` jumps or has a corner.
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
        rhs: Callable[..., Mapping[str, Any]],
        *,
        params: Mapping[str, Any],
        initial: Mapping[str, Any],
        observations: Sequence[Observed | Loss],
        t0: Any = None,
        lam: float | None = None,
        knots: Any = None,
        order: int = 4,
        weights: float | Mapping[str, Any] | None = None,
        events: Sequence[Event] = (),
        breakpoints: Any = None,
        dims: str | None = None,
        time_unit: str | None = None,
    ) -> None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("`ProfiledODE` must be made inside a `with pm.Model():` block.")
        if not isinstance(name, str):
            raise TypeError("`ProfiledODE` needs a name as its first argument.")
        series, events = _observations(observations), listed(events, Event, "events", "`pmp.Event`")
        names = [source.name for source in series]
        for source in series:
            if names.count(source.name) > 1 or model.name_for(source.name) in model.named_vars:
                raise ValueError(f"The name {source.name!r} is already in use. Give the series another.")
        dim = single_dim(dims, "`ProfiledODE`")
        schedule = Schedule(series, _subjects(model, dim), t0, time_unit, [e._times for e in events])
        self._built = built = Built(
            model.name_for(name), rhs, params, initial, series, events, breakpoints,
            schedule, Parameters(model, schedule.subjects), (lam, knots, order, weights),
        )  # fmt: skip
        self.name, self.states = built.problem.name, list(built.problem.labels)
        # Nothing is added to the model until every series has been built.
        terms = [self._term(index, source, model) for index, source in enumerate(series)]
        for index, (source, term) in enumerate(zip(series, terms, strict=True)):
            self._register(index, source, term, model)

    def _term(self, index: int, source: Observations, model: pm.Model) -> Any:
        built = self._built
        if not isinstance(source, Observed):
            return Total((built.problem, index))(built.pointwise(index))
        labels = model.coords.get(source._dim)
        if labels is not None and len(labels) != source._times.size:
            raise ValueError(
                f"{source._where} has {source._times.size} rows, but its dimension "
                f"{source._dim!r} has length {len(labels)}."
            )
        arguments = dict(built.traced[index].arguments)
        symbolic = [name for name, value in arguments.items() if isinstance(value, Variable)]
        arguments.update(
            zip(symbolic, built.vectorised(index, [arguments[n] for n in symbolic]), strict=True)
        )
        variable = source._make(**arguments)
        if variable.ndim == 0:
            variable = pm.distributions.shape_utils.change_dist_size(variable, source._kept.size)
        return Solved(variable.owner.op, (built.problem, index))(variable, built.solved)

    def _register(self, index: int, source: Observations, term: Any, model: pm.Model) -> None:
        if not isinstance(source, Observed):
            pm.Potential(source.name, term)
            return
        dim, kept = source._dim, source._kept
        if dim is None or kept.size < source._times.size:
            labels = model.coords.get(dim) if dim else None
            dim = f"{model.name_for(source.name)}_row"
            model.add_coord(dim, kept if labels is None else [labels[row] for row in kept])
        elif dim not in model.coords:
            model.add_coord(dim, kept)
        observed = self._built.observed(index)
        if not isinstance(observed, Variable):
            observed = pytensor.shared(observed.astype(term.dtype))
        model.register_rv(term, source.name, observed=observed, dims=(dim,))

    def __repr__(self) -> str:
        return f"ProfiledODE({self.name!r}, states={self.states})"

    @cached_property
    def criterion(self) -> TensorVariable:
        """H_n: minus the mean of g over all observations. The model's log density holds n H_n."""
        return self._built.criterion()

    def at(self, times: Any) -> TensorVariable:
        """The states at `times`, as a differentiable tensor by (subject,) time and state.

        Past the last observation, and for `times` that are `pm.Data`, the values come from an ODE
        solver, which is much slower than the spline.
        """
        built, problem = self._built, self._built.problem
        schedule, count, d = problem.schedule, problem.count, len(self.states)
        everyone = np.arange(count)
        if isinstance(times, Variable):
            times = pt.atleast_1d(times).astype("float64")
            values = Integrate(Follower(problem, None))(built.theta, built.start, pt.tile(times, count))
            size = times.shape[0]
        else:
            times = schedule.clock.numbers(times, "`times`")
            refuse_rows(times < schedule.starts.max(), "`at`", "a time before t0", "Use later times.", times)
            size, subjects, times = times.size, np.repeat(everyone, times.size), np.tile(times, count)
            values = built.spline(subjects, np.minimum(times, schedule.ends[subjects]))
            if (later := np.flatnonzero(times > schedule.ends[subjects])).size:
                onwards = Integrate(Follower(problem, subjects[later], from_end=True))
                values = values[later].set(
                    onwards(built.theta, built.spline(everyone, schedule.ends), times[later])
                )
            forward = Integrate(Follower(problem, subjects))(built.theta, built.start, times)
            values = Choice()(values, forward, built.theta)
        return values.reshape((size, d) if schedule.subjects is None else (count, size, d))


def profiled_likelihood(
    rhs: Callable[..., Mapping[str, Any]],
    *,
    params: Mapping[str, Any],
    initial: Mapping[str, Any],
    observations: Sequence[Observed | Loss],
    lam: float,
    knots: Any,
    t0: Any = None,
    order: int = 4,
    weights: float | Mapping[str, Any] | None = None,
    events: Sequence[Event] = (),
    breakpoints: Any = None,
    time_unit: str | None = None,
) -> TensorVariable:
    """H_n(x-hat(theta*, lam)) as a scalar tensor, with no model needed. It is -inf if the solve fails.

    The arguments are those of `ProfiledODE`, but `lam` and `knots` must be given, and a symbolic
    argument of an observation must come through `params`.
    """
    if lam is None or knots is None:
        raise ValueError(
            "`profiled_likelihood` needs `lam` and `knots`. `pmp.fit` can choose them for a model."
        )
    series, events = _observations(observations), listed(events, Event, "events", "`pmp.Event`")
    schedule = Schedule(series, None, t0, time_unit, [event._times for event in events])
    return Built(
        "ode", rhs, params, initial, series, events, breakpoints,
        schedule, Parameters(None, None), (lam, knots, order, weights),
    ).criterion()  # fmt: skip
