"""From a problem that has been read to a PyMC model, and what the model keeps of its tables."""

import os

import numpy as np
import pandas as pd
import pymc as pm

from pmprofile._formats.formulas import FormulaError
from pmprofile._formats.petab import fusing  # noqa: F401  (it registers its rewrite)
from pmprofile._formats.petab.dynamics import Dynamics
from pmprofile._formats.petab.experiments import ESTIMATE, Protocol
from pmprofile._formats.petab.files import find_yaml
from pmprofile._formats.petab.observables import by_noise, read_forms, series
from pmprofile._formats.petab.parameters import Estimated
from pmprofile._formats.petab.problem import Part, Problem, read_problem
from pmprofile._formats.petab.tables import Source
from pmprofile._formats.petab.values import Variables
from pmprofile._model.ode import ProfiledODE


def _unused(name: str, problem: Problem) -> str:
    """A name for a dimension or a series that no parameter has."""
    while name in problem.parameters:
        name += "_"
    return name


def _add_part(model: pm.Model, problem: Problem, part: Part, variables: Variables) -> dict[str, bool]:
    """Add one model's ODE. The result tells of each new series whether its noise is on the log scale."""
    suffix = f"_{part.name}" if len(problem.parts) > 1 else ""
    protocol = Protocol(problem, part)
    forms = read_forms(part, protocol)
    dynamics = Dynamics(protocol, variables)
    dim = _unused(f"experiment{suffix}", problem)
    model.add_coord(dim, list(protocol.experiments))
    # Rows that are all at the start need this too, or the ODE's interval would be empty.
    at_start = all(row.time == protocol.experiments[row.experiment].start for row in part.measurements)
    after = bool(dynamics.events) or at_start
    observations, logged = [], {}
    for noise, rows in by_noise(part).items():
        name = _unused(f"{noise}_measurements{suffix}", problem)
        model.add_coord(row_dim := _unused(f"{name}_row", problem), [row.position for row in rows])
        observations.append(
            series(name, noise, rows, forms, protocol, variables, dims=row_dim, after_events=after)
        )
        logged[name] = noise.startswith("log")
    ProfiledODE(
        part.name if suffix else "petab",
        dynamics.rhs,
        params=dynamics.params,
        initial=dynamics.initial(),
        observations=observations,
        events=dynamics.events,
        t0=np.array([own.start for own in protocol.experiments.values()]),
        dims=dim,
    )
    return logged


def _model(problem: Problem) -> pm.Model:
    estimated = {name: own for name, own in problem.parameters.items() if isinstance(own, Estimated)}
    logged: dict[str, bool] = {}
    with pm.Model(model=None) as model:
        variables = {ESTIMATE + name: own.add_to(model, name) for name, own in estimated.items()}
        for part in problem.parts:
            logged |= _add_part(model, problem, part, variables)
    rows = sorted((row for part in problem.parts for row in part.measurements), key=lambda row: row.position)
    model._petab = Source(
        pd.DataFrame([row.cells for row in problem.rows.values()], dtype=object).fillna(""),
        pd.DataFrame([row.row.cells for row in rows], dtype=object).fillna(""),
        {name: (own.start, own.prior.lower, own.prior.upper) for name, own in estimated.items()},
        logged,
    )
    return model


def build(path: str | os.PathLike[str]) -> pm.Model:
    path = find_yaml(path)
    try:
        return _model(read_problem(path))
    except FormulaError as error:
        raise ValueError(
            f"{path}: a formula of the model or of a condition cannot be used: {error}."
        ) from None
    except RecursionError:
        raise ValueError(f"{path}: formulas or definitions are nested too deeply to be read.") from None
