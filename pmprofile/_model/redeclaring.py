"""A model built again from its own variables, with other noise in one ODE's dynamics."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from pmprofile._graph.ops.forward import Choice
from pmprofile._model.declared.description import Sources
from pmprofile._model.problem.problem import Problem
from pmprofile._types import Model, Tensor


@dataclass(frozen=True, eq=False)
class Declaration:
    """What `ProfiledODE` was called with, in the model whose name is `prefix`, and what came of it."""

    make: Callable[..., object]
    prefix: str
    arguments: Mapping[str, Any]
    problem: Problem
    #: The variables that the ODE's likelihood reads, other than through its noise.
    reads: set[Tensor]


class _Declarations(list[Declaration]):
    """They hold the user's functions and variables, so a pickled or copied model leaves them behind."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Declarations, ()


def declarations(model: Model) -> list[Declaration]:
    return vars(model.root).setdefault("_pmprofile_declarations", _Declarations())


def declaration_of(model: Model, problem: Problem, caller: str) -> Declaration:
    for own in declarations(model):
        if own.problem is problem:
            return own
    raise ValueError(
        f"`{caller}` needs the model in which the ODE was declared, and not a copy such as one from `pm.do`. "
        "Give `noise=` to `pmp.ProfiledODE` instead."
    )


def _reads(variable: Tensor, problem: Problem) -> bool:
    return any(
        isinstance(v.owner_op, Choice) and v.owner_op.problem is problem for v in ancestors([variable])
    )


def _shared_with(model: Model, kept: Sequence[Tensor]) -> Model:
    """A new model with these of a model's variables. They are the very same, and so are its `pm.Data`."""
    new = pm.Model(model=None, check_bounds=model.check_bounds)
    for dim, labels in model.coords.items():
        new.add_coord(dim, labels, length=model.dim_lengths[dim])
    for variable in kept:
        dims = model.named_vars_to_dims.get(variable.name)
        if variable in model.free_RVs:
            new.register_rv(
                variable, variable.name, dims=dims, initval=model.rvs_to_initial_values[variable],
                default_transform=None, transform=model.rvs_to_transforms[variable],
            )  # fmt: skip
        elif variable in model.observed_RVs:
            new.register_rv(variable, variable.name, dims=dims, observed=model.rvs_to_values[variable])
        else:
            for group in ("potentials", "deterministics", "data_vars"):
                getattr(new, group).extend([variable] * (variable in getattr(model, group)))
            new.add_named_variable(variable, dims)
    return new


def redeclared(
    model: Model, old: Declaration, noise: Callable[[], Sources | None]
) -> tuple[Model, list[str]]:
    """The new model, and the Deterministics that it lacks since they read the old solution.

    `noise` is called inside the new model. Variables that only sized the old noise are left out.
    """
    model, problem = model.root, old.problem
    series = {f"{old.prefix}::{own.name}".removeprefix("::") for own in problem.rows.variables}
    readers = [v for v in model.named_vars.values() if v.name not in series and _reads(v, problem)]
    if blocking := [v.name for v in readers if v not in model.deterministics]:
        raise ValueError(
            f"{blocking} read the solution of the ODE {problem.name!r}, which noise makes random. Give those "
            "data as `pmp.Observed` series."
        )
    others = [v for v in [*model.observed_RVs, *model.potentials] if v.name not in series]
    sizing = set(ancestors([model[name] for name in series])) - set(ancestors([*old.reads, *others]))
    sizing &= set(model.free_RVs)
    kept = [
        v
        for v in model.named_vars.values()
        if v.name not in series and v not in readers and sizing.isdisjoint(ancestors([v]))
    ]
    new = _shared_with(model, kept)
    declarations(new).extend(own for own in declarations(model) if own is not old)
    with new, pm.Model(old.prefix):
        old.make(**{**old.arguments, "noise": noise()})
    return new, [v.name for v in readers]
