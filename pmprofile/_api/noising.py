"""`add_noise`."""

from collections.abc import Sequence

import numpy as np
import pymc as pm

from pmprofile._graph.tracing import unknown
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._model.declared.description import Size
from pmprofile._model.problem.levels import state_scales
from pmprofile._model.problem.noise import refuse_joined
from pmprofile._model.problem.problem import Problem
from pmprofile._model.redeclaring import declaration_of, redeclared
from pmprofile._results.result import pick
from pmprofile._types import Model, Tensor
from pmprofile._warnings import ProfilingWarning, ignoring, warn

#: The prior's degrees of freedom. Its tail is heavy, since the scale of a hidden state is only a guess.
_FREEDOM = 3
#: At the prior's scale the noise moves a state by this share of its range. A fit starts there, since much
#: noise lets the path follow the data from any guess.
_SHARE = 0.5


def _chosen(problem: Problem, states: Sequence[str] | str | None) -> list[str]:
    known = list(problem.code.states)
    names = known if states is None else [states] if isinstance(states, str) else list(dict.fromkeys(states))
    if not names:
        raise ValueError("`states` is empty. Name at least one, or leave it out for all.")
    for name in names:
        if name not in known:
            raise unknown(name, "state", known, "`states`")
    return names


def _memory(problem: Problem) -> float:
    """A time between the data's spacing and their span: the geometric mean of the two."""
    return problem.schedule.span / np.sqrt(problem.rows.stop_times.size / problem.count)


def _in_proportion(name: str, size: Tensor) -> Size:
    return lambda t, x, p: size * x[name]


def add_noise(
    model: Model | None = None,
    states: Sequence[str] | str | None = None,
    *,
    relative: bool = False,
    ode: str | None = None,
) -> Model:
    """A new model in which some states have noise in their dynamics. The old one is left as it was.

    The noise of a state is sized by a new variable ``noise_<state>``, which is an sd per root of time. Its
    prior is a half Student's t, at whose scale the noise would move the state by half its range in the
    geometric mean of the data's spacing and span. The two models share their other variables and `pm.Data`.

    Parameters
    ----------
    model : pymc.Model, optional
    states : list of str, optional
        By default all. The items of a vector state have independent noise of one size.
    relative : bool
        Make the noise proportional to the state, which keeps a positive state positive.
    ode : str, optional
        The ODE's name, if the model has several.
    """
    coordinates = Coordinates.of(model)
    position, problem = pick({p.name: (i, p) for i, p in enumerate(coordinates.problems)}, ode)
    if problem.code.noise:
        raise ValueError(f"The ODE {problem.name!r} has noise already. Change its `noise=` instead.")
    refuse_joined(problem)
    names, old = _chosen(problem, states), declaration_of(coordinates.model, problem, "add_noise")
    own = coordinates.arguments(coordinates.start(None)[0], coordinates.frozen.rows)[position]
    scales = np.ones(len(problem.labels)) if relative else state_scales(problem, own.rows, own.theta)
    suffix = f"_{old.arguments['name']}" * (len(coordinates.problems) > 1)

    def noise() -> dict[str, Size]:
        sizes: dict[str, Size] = {}
        for name in names:
            scale = _SHARE * scales[problem.code.states[name]].mean() / np.sqrt(_memory(problem))
            label = f"noise_{name}".replace("/", "_")  # which PyMC forbids
            label += suffix * (label in coordinates.model.named_vars)
            size = pm.HalfStudentT(label, _FREEDOM, scale)
            sizes[name] = _in_proportion(name, size) if relative else size
        return sizes

    with ignoring(ProfilingWarning):  # the user has seen those about the declaration
        new, lacking = redeclared(coordinates.model, old, noise)
    if lacking:
        warn(f"The new model lacks {lacking}, since with noise the solution is random. Use `pmp.bands`.")
    return new
