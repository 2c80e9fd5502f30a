"""A PyMC model as functions of one unconstrained vector z.

These functions run in NumPy: they are small, so a fit compiles nothing but the model's pointwise
code.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from pmprofile._graph.derivatives import Derivatives, uses_solution
from pmprofile._graph.forward import Choice, Solved, Total
from pmprofile._graph.kept import kept
from pmprofile._graph.quick import quick_function
from pmprofile._graph.tracing import unknown
from pmprofile._graph.unrolled import Unrolled, unrolled
from pmprofile._model.problem import Problem
from pmprofile._numerics.native import Flags, Floats

#: What is added to the log-likelihood: nothing, the priors, or those and the transforms' Jacobian.
LIKELIHOOD, POSTERIOR, UNCONSTRAINED = range(3)


@dataclass(frozen=True, eq=False)
class Site:
    """One ODE in one model: the graphs of its states at the data, theta, the rows, and their random items."""

    problem: Problem
    fitted: Any
    theta: Any
    rows: Any
    random: Sequence[Any]


@dataclass(frozen=True, eq=False)
class Arguments:
    """One ODE's theta and rows at some z, with their derivatives in z."""

    theta: Floats  # by subject and column
    rows: Floats
    jacobian: Floats  # by subject, slot and z
    row_jacobians: dict[tuple[int, int], Floats]  # by (series, column): by sorted row and z


def _joined(graphs: Sequence[Any]) -> Any:
    parts = [pt.as_tensor(graph, allow_xtensor_conversion=True).astype("float64").ravel() for graph in graphs]
    return pt.concatenate(parts) if parts else pt.zeros(0)


class Coordinates:
    """Use `Coordinates.of`, which keeps one for each model until that changes."""

    def __init__(self, model: Any) -> None:
        self.model, self._signature = model, self._describe(model)
        nodes = toposort([*model.observed_RVs, *model.potentials])
        found = {n.op.owner: n for n in nodes if isinstance(n.op, Choice) and n.op.owner}
        self.sites = [
            Site(problem, n.out, n.inputs[2], n.inputs[3], n.inputs[4:]) for problem, n in found.items()
        ]
        self.sites.sort(key=lambda site: site.problem.name)
        if not self.sites:
            raise ValueError("The model has no `pmp.ProfiledODE`. Add one inside the `with` block.")
        if not model.free_RVs:
            raise ValueError(
                "The model has nothing to estimate. Make a parameter a variable such as `pm.Flat`."
            )
        if discrete := model.discrete_value_vars:
            raise ValueError(
                f"pmprofile needs continuous variables, but {discrete} are discrete. Fix or marginalise them."
            )
        #: The model's variable for each series, by (problem, index).
        self.terms = {
            v.owner.op.series: v
            for v in [*model.observed_RVs, *model.potentials]
            if v.owner and isinstance(v.owner.op, Solved | Total)
        }
        if len(self.terms) != sum(len(site.problem.series) for site in self.sites):
            raise ValueError(
                "A series of the ODE is no longer observed in this model. Build it without that series."
            )
        self.others = [v for v in [*model.observed_RVs, *model.potentials] if v not in self.terms.values()]
        lengths = model.dim_lengths.values()
        self._lengths = {v: v.get_value() for v in lengths if isinstance(v, SharedVariable)}
        self._default_start = self._start_function({})
        start = self._default_start()
        self.shapes = [np.shape(value) for value in start]
        ends = np.cumsum([np.size(value) for value in start])
        self.slices = [
            slice(end - np.size(value), end) for end, value in zip(ends.tolist(), start, strict=True)
        ]
        self.size = int(ends[-1])
        self.z = pt.tensor("z", dtype="float64", shape=(self.size,))
        self.transformed = self.flags([v for v in model.free_RVs if model.rvs_to_transforms[v] is not None])
        self._derivatives = Derivatives(self.z, self._lengths, self.transformed)
        self._rest: dict[tuple[int, bool], Any] = {}
        self._starts: dict[frozenset[Variable], Any] = {}
        #: For other modules' functions that are compiled once for the model.
        self.cache: dict[Any, Any] = {}

    @staticmethod
    def _describe(model: Any) -> Any:
        variables = [*model.basic_RVs, *model.potentials, *model.deterministics]
        starts = [id(value) for value in model.rvs_to_initial_values.values()]
        lengths = [int(v.get_value()) for v in model.dim_lengths.values() if isinstance(v, SharedVariable)]
        return [id(v) for v in variables], starts, lengths

    @classmethod
    def of(cls, model: Any) -> "Coordinates":
        model = pm.Model.get_context(error_if_none=False) if model is None else model
        if not isinstance(model, pm.Model):
            found = "There is no current model" if model is None else f"`model` is a {type(model).__name__}"
            raise TypeError(f"{found}. Pass the PyMC model as `model=`, or call this inside `with model:`.")
        model = model.root
        known = getattr(model, "_pmprofile", None)
        if not isinstance(known, cls) or known.model is not model or known._signature != cls._describe(model):
            model._pmprofile = known = cls(model)
        return known

    def __reduce__(self) -> Any:
        return tuple, ()  # a pickled model leaves its compiled functions behind

    @property
    def problems(self) -> list[Problem]:
        return [site.problem for site in self.sites]

    def flags(self, variables: Any) -> Flags:
        """Which items of z belong to these free variables."""
        flags = np.zeros(self.size, dtype=bool)
        for variable, own in zip(self.model.free_RVs, self.slices, strict=True):
            flags[own] = variable in variables
        return flags

    @cached_property
    def reaching(self) -> Flags:
        """Which items of z are in the graph of the likelihood, other than through priors."""
        free = set(self.model.free_RVs)
        graphs = [v for site in self.sites for v in (site.theta, *site.random)] + self.others
        return self.flags(free.intersection(ancestors(graphs, blockers=free)))

    def _start_function(self, given: Mapping[Variable, Any]) -> Callable[..., list[Any]]:
        values = make_initial_point_expression(
            free_rvs=self.model.free_RVs,
            rvs_to_transforms=self.model.rvs_to_transforms,
            initval_strategies={**self.model.rvs_to_initial_values, **given},
            return_transformed=True,
        )
        return quick_function(list(given.values()), values)

    def start(self, initvals: Mapping[Any, Any] | None) -> tuple[Floats, Flags]:
        """The initial z, and which items the user gave a value for."""
        free = {variable.name: variable for variable in self.model.free_RVs}
        given = {}
        for key, value in (initvals or {}).items():
            name = getattr(key, "name", key)
            if name in free:
                given[free[name]] = value
            elif name not in [variable.name for variable in self.model.deterministics]:
                raise unknown(name, "variable", list(free), "`initvals`")
        variables = [variable for variable in self.model.free_RVs if variable in given]
        values = []
        for variable, shape in zip(variables, self._shapes_of(variables), strict=True):
            try:
                values.append(np.broadcast_to(np.array(given[variable], dtype=float), shape))
            except (TypeError, ValueError) as error:
                raise ValueError(f"initvals[{variable.name!r}] must be numbers of shape {shape}.") from error
        if (key := frozenset(variables)) not in self._starts:
            self._starts[key] = (
                self._start_function({v: v.type() for v in variables}) if key else self._default_start
            )
        z = np.concatenate([np.ravel(value) for value in self._starts[key](*values)]).astype(float)
        for name, own in zip(free, self.slices, strict=True):
            if not np.isfinite(z[own]).all():
                raise ValueError(
                    f"The starting value of {name!r} is outside its support, or on its edge. "
                    "Change it in `initvals`."
                )
        chosen = [v for v, value in self.model.rvs_to_initial_values.items() if value is not None]
        return z, self.flags([*variables, *chosen])

    def _shapes_of(self, variables: Sequence[Variable]) -> list[tuple[int, ...]]:
        point = self.point(np.zeros(self.size), solved=False) if variables else {}
        return [point[variable.name].shape for variable in variables]

    def in_z(self, graphs: Sequence[Any], z: Any = None, *, valued: bool = False) -> list[Any]:
        """Graphs of the model's variables, or with `valued` of their values, as graphs of z."""
        z = self.z if z is None else z
        replacements = {
            value: value.type.filter_variable(
                z[own].reshape(shape) if shape else z[own.start], allow_convert=True
            )
            for value, own, shape in zip(self.model.value_vars, self.slices, self.shapes, strict=True)
        }
        graphs = list(graphs) if valued else self.model.replace_rvs_by_values(graphs)
        return list(graph_replace(graphs, replacements, strict=False))

    def _function(
        self, inputs: Mapping[Variable, tuple[int, ...]], outputs: Sequence[Any]
    ) -> Callable[..., list[Any]]:
        return unrolled(inputs, outputs, self._lengths) or quick_function(list(inputs), outputs)

    @cached_property
    def _passed(self) -> Any:
        return self.in_z([_joined([v for site in self.sites for v in (site.theta, *site.random)])])[0]

    @cached_property
    def passing(self) -> Callable[..., list[Any]]:
        """z -> each ODE's theta and random row items as one vector, and its Jacobian."""
        return self._derivatives.first(self._passed)

    @cached_property
    def _bend(self) -> Callable[..., list[Any]]:
        return self._derivatives.weighted(self._passed, self.passing(np.zeros(self.size))[0].size)

    def bend(self, z: Floats, gradient: Floats) -> Floats:
        """The Hessian in z of gradient . (theta, random rows), with the gradient held."""
        return np.nan_to_num(self._bend(z, gradient)[1])

    @cached_property
    def _data(self) -> Callable[..., list[Any]]:
        observed = [self.model.rvs_to_values.get(v, pt.zeros(0)) for v in self.terms.values()]
        return quick_function([], [*(site.rows for site in self.sites), *observed])

    def data(self) -> list[Floats]:
        """Each ODE's rows, with the values that the model holds now."""
        values = self._data()
        rows = {problem: own.copy() for problem, own in zip(self.problems, values, strict=False)}
        for (problem, index), y in zip(self.terms, values[len(rows) :], strict=True):
            if y.size:
                rows[problem][problem.series[index].positions, problem.y_column] = y
        return list(rows.values())

    def unpack(self, values: Floats, jacobian: Floats, data: Sequence[Floats]) -> list[Arguments]:
        result, start = [], 0
        for problem, rows in zip(self.problems, data, strict=True):
            structure = problem.program.structure
            own = slice(start, start := start + problem.count * structure.n_theta)
            theta = values[own].reshape(problem.count, -1)
            slopes = jacobian[own].reshape(*theta.shape, -1)[:, structure.active]
            rows, row_jacobians = rows.copy() if problem.random_rows else rows, {}
            for index, column in problem.random_rows:
                positions = problem.series[index].positions
                own = slice(start, start := start + positions.size)
                rows[positions, column] = values[own]
                row_jacobians[index, column] = jacobian[own][np.argsort(positions)]
            result.append(Arguments(theta, rows, slopes, row_jacobians))
        return result

    def arguments(self, z: Floats, data: Sequence[Floats]) -> list[Arguments]:
        values, jacobian = self.passing(z)
        return self.unpack(values, jacobian, data)

    @cached_property
    def _from_draw(self) -> Callable[..., list[Any]]:
        passed = _joined([v for site in self.sites for v in (site.theta, *site.random)])
        return self._function(
            dict(zip(self.model.free_RVs, self._shapes_of(self.model.free_RVs), strict=True)), [passed]
        )

    def arguments_at(self, draw: Sequence[Any], data: Sequence[Floats]) -> list[Arguments]:
        """The arguments at values of the free variables, with no derivatives."""
        (values,) = self._from_draw(*draw)
        return self.unpack(values, np.empty((values.size, 1)), data)

    @cached_property
    def nested(self) -> bool:
        """Whether the likelihood reads a solution through the graph, and not only through series."""
        graphs = [v for site in self.sites for v in (site.theta, *site.random)]
        return uses_solution(*graphs, *self.others, *self.model.free_RVs)

    def rest_function(self, target: int, curved: bool = True) -> Callable[..., list[Any]]:
        """z -> minus the log density of all but the ODEs' series, its gradient, and if `curved` Hessian."""
        if (target, curved) not in self._rest:
            derive = cache(partial(self._derive_rest, target, curved))
            small = self._kept_priors(target, derive) if curved and not self.others else None
            self._rest[target, curved] = small or derive()
        return self._rest[target, curved]

    def _derive_rest(self, target: int, curved: bool) -> Callable[..., list[Any]]:
        variables = self.others + (self.model.free_RVs if target != LIKELIHOOD else [])
        (value,) = self.in_z([-self.model.logp(variables, jacobian=target == UNCONSTRAINED)], valued=True)
        if curved:
            return self._derivatives.second(value)
        return quick_function([self.z], [value, self._derivatives.gradient(value)])

    def _kept_priors(self, target: int, derive: Callable[[], Any]) -> Unrolled | None:
        """Under a hash of the variables themselves, which spares PyMC deriving their log density."""
        free = self.model.free_RVs
        return kept(
            f"priors {target}", free, self._lengths,
            lambda: found if isinstance(found := derive(), Unrolled) else None,
            (self.shapes, [self.model.rvs_to_transforms[v] for v in free]),
        )  # fmt: skip

    def rest(self, z: Floats, target: int, curved: bool = True) -> tuple[float, Floats, Floats]:
        """The values of `rest_function`. Unless `curved`, a large model's Hessian is left at zero."""
        zeros = np.zeros((self.size, self.size))
        if target == LIKELIHOOD and not self.others:
            return 0.0, zeros[0], zeros
        value, slope, *hessian = self.rest_function(target, curved or self.size <= 50)(z)
        return float(value), slope, np.nan_to_num(hessian[0] + hessian[0].T) / 2 if hessian else zeros

    @cached_property
    def plain(self) -> list[Variable]:
        """The reported variables that do not read a solution."""
        return [v for v in [*self.model.free_RVs, *self.model.deterministics] if v not in self.solved]

    @cached_property
    def solved(self) -> list[Variable]:
        return [v for v in self.model.deterministics if uses_solution(v, blockers=self.model.free_RVs)]

    @cached_property
    def _points(self) -> list[Callable[..., list[Any]]]:
        return [
            self._function({self.z: (self.size,)}, self.in_z(group) if group else [])
            for group in (self.plain, self.solved)
        ]

    def point(self, z: Floats, *, solved: bool = True) -> dict[str, Any]:
        """Every free variable and Deterministic, by name."""
        variables, values = self.plain, self._points[0](z)
        if solved and self.solved:
            variables, values = variables + self.solved, values + self._points[1](z)
        return {v.name: np.array(value) for v, value in zip(variables, values, strict=True)}

    def points(self, z: Floats) -> dict[str, Any]:
        """`point` for each row of z."""
        result: dict[str, Any] = {}
        for variables, function in zip((self.plain, self.solved), self._points, strict=True):
            if isinstance(function, Unrolled):
                arrays = function.at_each(z)
            else:
                arrays = [np.array(own) for own in zip(*map(function, z), strict=True)] if variables else []
            result |= {variable.name: own for variable, own in zip(variables, arrays, strict=True)}
        return result

    def reported(self, z: Floats, *, solved: bool = True) -> tuple[Floats, Floats]:
        """`point` as one vector, and its derivative in z."""
        parts = []
        for name in ("plain", "solved") if solved and self.solved else ("plain",):
            if name not in self.cache:
                self.cache[name] = self._derivatives.first(self.in_z([_joined(getattr(self, name))])[0])
            parts.append(self.cache[name](z))
        return np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])
