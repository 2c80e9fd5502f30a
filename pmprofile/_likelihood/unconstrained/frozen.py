"""A PyMC model as it stood at one moment: its variables, its ODEs, and the values of its data."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.type import TensorType

from pmprofile._graph.derivatives import uses_solution
from pmprofile._graph.ops.forward import Choice, Known, Solved, Total
from pmprofile._graph.ops.noise import Joint
from pmprofile._graph.quick import quick_function
from pmprofile._model.problem.parameters import refuse_foreign
from pmprofile._model.problem.problem import Problem
from pmprofile._types import Floats, Model, Tensor


@dataclass(frozen=True, eq=False)
class Site:
    """One ODE in one model: the graphs of its states at the data, theta, the rows, and their random items."""

    problem: Problem
    states: Tensor
    theta: Tensor
    rows: Tensor
    random: Sequence[Any]


def _members(model: Model) -> list[Any]:
    return [*model.basic_RVs, *model.potentials, *model.deterministics]


class Frozen:
    """Later calls of `pm.set_data`, and variables that are added to the model, do not change it."""

    def __init__(self, model: Model) -> None:
        #: The series that have no data.
        self.unseen = [v for v in model.free_RVs if isinstance(v.owner.op, Solved | Joint)]
        self.model, self.free = model, [v for v in model.free_RVs if v not in self.unseen]
        self.values = [model.rvs_to_values[v] for v in self.free]
        self.deterministics, self.starts = list(model.deterministics), dict(model.rvs_to_initial_values)
        self.observed, likelihood = (
            list(model.observed_RVs),
            [*model.observed_RVs, *model.potentials, *self.unseen],
        )
        nodes = [node for node in toposort(likelihood) if isinstance(node.op, Choice) and node.op.at_data]
        found = {
            n.op.problem: Site(n.op.problem, n.out, n.inputs[2], n.inputs[3], n.inputs[4:]) for n in nodes
        }
        self.sites = sorted(found.values(), key=lambda site: site.problem.name)
        self.problems = [site.problem for site in self.sites]
        #: The model's variable for each `Observed` and `Loss`, by (problem, index).
        self.terms = {
            v.owner.op.series_of(v): v
            for v in likelihood
            if v.owner and isinstance(v.owner.op, Solved | Total | Joint)
        }
        self.others = [v for v in likelihood if v not in self.terms.values()]
        self._check()
        self._members = _members(model)
        settings = {variable for problem in self.problems for variable in problem.published.variables}
        graphs = [*self._members, *(model.rvs_to_values[v] for v in self.observed)]
        #: The value of each `pm.Data`, and of every other shared variable but the ODEs' settings.
        self.data_values = {
            v: np.array(v.get_value())
            for v in ancestors(graphs)
            if isinstance(v, SharedVariable) and isinstance(v.type, TensorType) and v not in settings
        }
        #: Each ODE's rows.
        self.rows = self._read_rows()

    def check_for_fit(self) -> None:
        if self.unseen:
            raise ValueError(
                f"The series {[v.name for v in self.unseen]} have no data, so the model is only to simulate. "
                "Give them `observed`, or put them in a second model for `pmp.predict`."
            )
        if not self.free:
            raise ValueError(
                "The model has nothing to estimate. Make a parameter a variable such as `pm.Flat`."
            )

    def _check(self) -> None:
        if not self.sites:
            raise ValueError(
                "The model has no `pmp.ProfiledODE` with a series. Add one inside the `with` block."
            )
        refuse_foreign(self.model, _members(self.model), "A prior, Potential or Deterministic")
        if discrete := [v for v in self.model.discrete_value_vars if v in self.values]:
            raise ValueError(
                f"pmprofile needs continuous variables, but {discrete} are discrete. Fix or marginalise them."
            )
        for subjects in (problem.schedule.subjects for problem in self.problems):
            if subjects is not None and list(self.model.coords.get(subjects.name) or subjects) != list(
                subjects
            ):
                raise ValueError(
                    f"The coordinate {subjects.name!r} has changed since the ODE was built, so its data "
                    "would go to the wrong subjects. Keep the subjects and their order, or build it again."
                )
        passed, free = [graph for site in self.sites for graph in (site.theta, site.rows)], set(self.free)
        for node in toposort(passed, blockers=free):
            if isinstance(node.op, Known) and not free.isdisjoint(ancestors(node.inputs, blockers=free)):
                raise node.op.refusal()
        if len(self.terms) != sum(len(problem.rows.variables) for problem in self.problems):
            raise ValueError(
                "A series of the ODE is no longer observed in this model. Build it without that series."
            )

    @cached_property
    def _reader(self) -> Any:
        """Evaluating the rows, and theta, raises the errors for data that have changed their shape."""
        observed = [
            self.model.rvs_to_values[v] if v in self.observed else pt.zeros(0) for v in self.terms.values()
        ]
        thetas = [
            own.theta for own in self.sites if self._has_data(own.theta) and not uses_solution(own.theta)
        ]
        graphs = self.model.replace_rvs_by_values([site.rows for site in self.sites] + thetas)
        return quick_function(self.values, [*observed, *graphs])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_reader"}

    def _read_rows(self) -> list[Floats]:
        values = self._reader(*self.start)
        rows = dict(zip(self.problems, map(np.array, values[len(self.terms) :]), strict=False))
        for (problem, index), y in zip(self.terms, values, strict=False):
            if y.size:
                rows[problem][problem.rows.variables[index].positions, problem.rows.y_column] = y.ravel()
        return list(rows.values())

    def _has_data(self, graph: Tensor) -> bool:
        return any(v.name and v in self.data_values for v in ancestors([graph], blockers=self.free))

    def start_function(self, given: dict[Any, Any]) -> Any:
        """From the values of the placeholders in `given`, by variable, to all unconstrained values."""
        values = make_initial_point_expression(
            free_rvs=self.free,
            rvs_to_transforms=self.model.rvs_to_transforms,
            initval_strategies=self.starts | given,
            return_transformed=True,
        )
        return quick_function(list(given.values()), self.fixed(values))

    @cached_property
    def start(self) -> list[Any]:
        """The unconstrained value of each free variable at the model's initial point."""
        return self.start_function({})()

    def fixed(self, graphs: Sequence[Any]) -> list[Any]:
        """The graphs with the data as constants."""
        read = set(ancestors(graphs))
        constants = {
            v: pt.constant(value).astype(v.dtype) for v, value in self.data_values.items() if v in read
        }
        constants = {v: v.type.filter_variable(own, allow_convert=True) for v, own in constants.items()}
        return list(graph_replace(list(graphs), constants, strict=False)) if constants else list(graphs)

    def changes(self) -> list[Any] | None:
        """The data whose values have changed since, or None if the model itself has."""
        members, starts = _members(self.model), self.model.rvs_to_initial_values
        if list(map(id, members)) != list(map(id, self._members)) or any(
            starts.get(variable) is not value for variable, value in self.starts.items()
        ):
            return None
        return [
            variable
            for variable, value in self.data_values.items()
            if not np.array_equal(variable.get_value(borrow=True), value, equal_nan=value.dtype.kind == "f")
        ]

    def with_new_rows(self, changes: Sequence[Any]) -> "Frozen | None":
        """A copy with these changes, if they are in the rows alone, so that all derived code still holds."""
        passed = [graph for site in self.sites for graph in (site.theta, *site.random)]
        others = [*self.others, *(self.model.rvs_to_values[v] for v in self.others if v in self.observed)]
        if not set(changes).isdisjoint(ancestors([*passed, *others, *self.free, *self.deterministics])):
            return None
        own = copy.copy(self)
        vars(own).update(_reader=self._reader)
        own.data_values = self.data_values | {
            variable: np.array(variable.get_value()) for variable in changes
        }
        own.rows = own._read_rows()
        return own
