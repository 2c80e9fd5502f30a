"""A frozen model as functions of one unconstrained vector z.

They are small, and are written out as straight-line code, so a fit never compiles the model's graph.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.sparse import csc_array

from pmprofile._graph.derivatives import Derivatives, Differentiated, Entries, evaluator, uses_solution
from pmprofile._graph.kept import kept
from pmprofile._graph.quick import COMPILING, quick_function
from pmprofile._graph.tracing import unknown
from pmprofile._graph.unrolled import Unrolled
from pmprofile._likelihood.arguments import Arguments, unpack
from pmprofile._likelihood.frozen import Frozen
from pmprofile._numerics.native import Flags, Floats

#: What is added to the log-likelihood: nothing, the priors, or those and the transforms' Jacobian.
LIKELIHOOD, POSTERIOR, UNCONSTRAINED = range(3)
_NO_ENTRIES = Entries(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def joined(graphs: Sequence[Any]) -> Any:
    parts = [pt.as_tensor(graph, allow_xtensor_conversion=True).astype("float64").ravel() for graph in graphs]
    return pt.concatenate(parts) if parts else pt.zeros(0)


class _Latest(list[Any]):
    """Holds a model's newest `Coordinates`, which a pickled or copied model leaves behind."""

    def __reduce__(self) -> Any:
        return _Latest, ()


class Coordinates:
    """Use `Coordinates.of`, which keeps one for each model until that or its data change."""

    def __init__(self, frozen: Frozen) -> None:
        self.frozen, self.model, self.problems = frozen, frozen.model, frozen.problems
        self.shapes = [np.shape(value) for value in frozen.start]
        ends = np.cumsum([0, *map(np.size, frozen.start)]).tolist()
        self.slices, self.size = list(map(slice, ends[:-1], ends[1:])), ends[-1]
        self.z = pt.tensor("z", dtype="float64", shape=(self.size,))
        transforms = {v: self.model.rvs_to_transforms[v] for v in frozen.free}
        self.transformed = self.flags([v for v, transform in transforms.items() if transform is not None])
        #: The items that are logits of a position between two bounds, all of which are to be searched.
        self.boxed = self.flags(
            [v for v, transform in transforms.items() if getattr(transform, "box", False)]
        )
        self._derivatives = Derivatives(self.z, self.transformed)
        self._made: dict[Any, Any] = {}

    def __reduce__(self) -> Any:
        return Coordinates, (self.frozen,)

    @classmethod
    def of(cls, model: Any) -> "Coordinates":
        model = pm.Model.get_context(error_if_none=False) if model is None else model
        if not isinstance(model, pm.model.core.BaseModel):
            found = "There is no current model" if model is None else f"`model` is a {type(model).__name__}"
            raise TypeError(f"{found}. Pass the PyMC model as `model=`, or call this inside `with model:`.")
        model = model.root
        latest = vars(model).setdefault("_pmprofile", _Latest())
        changes = latest[0].frozen.changes() if latest and latest[0].model is model else None
        if changes and (frozen := latest[0].frozen.with_new_rows(changes)):
            known, latest[0] = vars(latest[0]), object.__new__(cls)
            vars(latest[0]).update(known, frozen=frozen)
        elif changes != []:
            latest[:] = [cls(Frozen(model))]
        return latest[0]

    def once[T](self, key: Any, make: Callable[[], T]) -> T:
        """What `make` returns, made once for this model."""
        if key not in self._made:
            with COMPILING:
                self._made[key] = make()
        return self._made[key]

    def _for_settings[T](self, key: Any, make: Callable[[], T]) -> T:
        """`once` for a function that reads a solution, which may be the spline or the march."""
        return self.once((key, *(problem.setting.exact for problem in self.problems)), make)

    def flags(self, variables: Any) -> Flags:
        """Which items of z belong to these free variables."""
        flags, variables = np.zeros(self.size, dtype=bool), set(variables)
        for variable, own in zip(self.frozen.free, self.slices, strict=True):
            flags[own] = variable in variables
        return flags

    @cached_property
    def passed(self) -> list[Any]:
        return [v for site in self.frozen.sites for v in (site.theta, *site.random)]

    @cached_property
    def reaching(self) -> Flags:
        """Which items of z are in the graph of the likelihood, other than through priors."""
        return self.flags(ancestors(self.passed + self.frozen.others, blockers=self.frozen.free))

    @cached_property
    def nested(self) -> bool:
        """Whether the likelihood reads a solution through the graph, and not only through series."""
        return uses_solution(*self.passed, *self.frozen.others, *self.frozen.free)

    def start(self, initvals: Mapping[Any, Any] | None) -> tuple[Floats, Flags]:
        """The initial z, and which items the user gave a value for."""
        frozen, given = self.frozen, {}
        free = {variable.name: variable for variable in frozen.free}
        for key, value in (initvals or {}).items():
            name = getattr(key, "name", key)
            if name in free:
                given[free[name]] = value
            elif name not in [variable.name for variable in frozen.deterministics]:
                raise unknown(name, "variable", list(free), "`initvals`")
        variables, values, start = [v for v in frozen.free if v in given], [], frozen.start
        for variable in variables:
            shape = self._free_shapes[variable]
            try:
                values.append(np.broadcast_to(np.array(given[variable], dtype=float), shape))
            except (TypeError, ValueError) as error:
                raise ValueError(f"initvals[{variable.name!r}] must be numbers of shape {shape}.") from error
        if variables:
            start = self.once(
                tuple(variables), lambda: frozen.start_function({v: v.type() for v in variables})
            )(*values)
        z = np.concatenate([np.ravel(value) for value in start]).astype(float)
        for name, own in zip(free, self.slices, strict=True):
            if not np.isfinite(z[own]).all():
                raise ValueError(
                    f"The starting value of {name!r} is outside its support, or on its edge. "
                    "Change it in `initvals`."
                )
        # A PEtab parameter's nominal value is a guess of the user's too, though it is no initval.
        nominal = [v for v in frozen.free if getattr(v.owner.op, "has_guess", False)]
        chosen = [v for v, value in frozen.starts.items() if value is not None]
        return z, self.flags([*variables, *chosen, *nominal])

    @cached_property
    def _free_shapes(self) -> dict[Any, tuple[int, ...]]:
        point = self.point(np.zeros(self.size), solved=False)
        return {variable: point[variable.name].shape for variable in self.frozen.free}

    def in_z(self, graphs: Sequence[Any], *, valued: bool = False) -> list[Any]:
        """Graphs of the model's variables, or with `valued` of their values, as graphs of z alone."""
        replacements = {
            value: value.type.filter_variable(
                (self.z[own].reshape(shape) if shape else self.z[own.start]).astype(value.dtype),
                allow_convert=True,
            )
            for value, own, shape in zip(self.frozen.values, self.slices, self.shapes, strict=True)
        }
        graphs = list(graphs) if valued else self.model.replace_rvs_by_values(graphs)
        return self.frozen.fixed(graph_replace(graphs, replacements, strict=False))

    @property
    def passing(self) -> Differentiated:
        """z -> each ODE's theta and random row items as one vector, and its Jacobian."""
        remember = self._for_settings if self.nested else self.once
        return remember("passing", lambda: self._derivatives.first(*self.in_z([joined(self.passed)])))

    def arguments(self, z: Floats, data: Sequence[Floats]) -> list[Arguments]:
        values, entries = self.passing(z)
        return unpack(self.problems, values, entries, data, self.size)

    def unpacked(self, passed: Floats) -> list[Arguments]:
        """The arguments, with no derivatives, from the vector that `passed_at` gives."""
        return unpack(self.problems, passed, _NO_ENTRIES, self.frozen.rows, 1)

    @property
    def passed_at(self) -> Callable[..., list[Any]]:
        """The free variables' values -> the vector of `passing`."""

        def make() -> Callable[..., list[Any]]:
            plain = {v: v.type() for v in self.frozen.free}
            observed = {
                v: v.type.filter_variable(self.model.rvs_to_values[v], allow_convert=True)
                for v in self.frozen.observed
                if v in self.frozen.others
            }
            graph = graph_replace(joined(self.passed), plain | observed, strict=False)
            return evaluator(
                {plain[v]: shape for v, shape in self._free_shapes.items()}, self.frozen.fixed([graph])
            )

        return self._for_settings("passed", make)

    @cached_property
    def _colours(self) -> Any:
        """Groups of the items of z, outside boxes, of which no two move one passed value."""
        rows, columns = self.passing.function.pattern.T  # type: ignore[union-attr]
        pattern = csc_array((np.ones(rows.size), (rows, columns)), shape=(rows.max(initial=0) + 1, self.size))
        shared, colours = (pattern.T @ pattern).tocsr(), np.full(self.size, -1)
        for i in np.flatnonzero(~self.boxed):
            taken = set(colours[shared.indices[shared.indptr[i] : shared.indptr[i + 1]]].tolist())
            colours[i] = next(colour for colour in range(self.size + 1) if colour not in taken)
        return colours == np.arange(colours.max() + 1)[:, None]

    def bend(self, z: Floats, entries: Floats, on_passed: Floats, gradient: Floats) -> Floats:
        """What the curvature of `passing` adds to the Hessian's diagonal, by differences of its `entries`.

        `on_passed` and `gradient` are the likelihood's gradients in what is passed and in z.
        """
        function, result = self.passing.function, np.where(self.boxed, -gradient * np.tanh(z / 2), 0.0)
        if not isinstance(function, Unrolled):  # take each transform for a log
            return np.where(self.transformed & ~self.boxed, gradient, result)
        if not len(self._colours):
            return result
        (rows, columns), steps = (
            function.pattern.T,
            1e-6 * np.where(self.transformed | (z == 0), 1.0, np.abs(z)),
        )
        changes = (function.at_each(z + steps * self._colours)[-1] - entries) * self._colours[:, columns]
        return result + np.nan_to_num(
            np.bincount(columns, on_passed[rows] * changes.sum(axis=0), self.size) / steps
        )

    def _rest_graph(self, target: int) -> Any:
        variables = self.frozen.others + (self.frozen.free if target != LIKELIHOOD else [])
        return self.in_z([-self.model.logp(variables, jacobian=target == UNCONSTRAINED)], valued=True)[0]

    def rest_function(self, target: int) -> Differentiated:
        """z -> minus the log density of all but the ODEs' series, its gradient, and its Hessian."""

        def make() -> Differentiated:
            derive, free = cache(lambda: self._derivatives.second(self._rest_graph(target))), self.frozen.free
            if self.frozen.others or self.nested:
                return derive()
            # Under a hash of the variables themselves, which spares PyMC deriving their log density.
            small = kept(
                f"priors {target}", self.frozen.fixed(free), {},
                lambda: derive() if isinstance(derive().function, Unrolled) else None,
                (self.shapes, [self.model.rvs_to_transforms[v] for v in free]),
            )  # fmt: skip
            return small or derive()

        return (self._for_settings if self.nested else self.once)(("rest", target), make)

    def is_compiled(self, target: int) -> bool:
        """Whether the objective needs no PyTensor function, of which each serves one thread at a time."""
        functions = [self.passing] + (
            [self.rest_function(target)] if target != LIKELIHOOD or self.frozen.others else []
        )
        return all(isinstance(own.function, Unrolled) for own in functions)

    def _rest_slope(self, target: int) -> Callable[..., list[Any]]:
        value = self._rest_graph(target)
        return quick_function([self.z], [value, self._derivatives.gradient(value)])

    def rest(self, z: Floats, target: int, curved: bool = True) -> tuple[float, Floats, Floats]:
        """The values of `rest_function`. Unless `curved`, a Hessian that is slow to find is left at zero."""
        if target == LIKELIHOOD and not self.frozen.others:
            return 0.0, np.zeros(self.size), np.zeros((self.size, self.size))
        function = self.rest_function(target)
        if not curved and not isinstance(function.function, Unrolled):
            value, slope = self._for_settings(("slope", target), partial(self._rest_slope, target))(z)
            return float(value), slope, np.zeros((self.size, self.size))
        value, slope, entries = function(z)
        hessian = entries.dense(self.size, self.size)
        return float(value), slope, np.nan_to_num(hessian + hessian.T) / 2

    @cached_property
    def solved(self) -> list[Any]:
        """The reported variables that read a solution."""
        return [v for v in self.frozen.deterministics if uses_solution(v, blockers=self.frozen.free)]

    @cached_property
    def plain(self) -> list[Any]:
        return [v for v in [*self.frozen.free, *self.frozen.deterministics] if v not in self.solved]

    def _reporters(self, solved: bool, make: Callable[[list[Any]], Any]) -> list[tuple[list[Any], Any]]:
        """Each group of reported variables, with what `make` gives for it, made once."""
        groups = [(self.plain, self._for_settings if self.nested else self.once)]
        groups += [(self.solved, self._for_settings)] * bool(solved and self.solved)
        return [(own, keep((make.__name__, i), partial(make, own))) for i, (own, keep) in enumerate(groups)]

    def _values_of(self, variables: list[Any]) -> Callable[..., list[Any]]:
        return evaluator({self.z: (self.size,)}, self.in_z(variables))

    def _slopes_of(self, variables: list[Any]) -> Differentiated:
        return self._derivatives.first(*self.in_z([joined(variables)]))

    def points(self, z: Floats, *, solved: bool = True) -> dict[str, Any]:
        """Every free variable and Deterministic by name, for each row of z."""
        result: dict[str, Any] = {}
        for variables, function in self._reporters(solved, self._values_of):
            if isinstance(function, Unrolled):
                arrays = function.at_each(z)
            else:
                arrays = [np.array(own) for own in zip(*map(function, z), strict=True)]
            result |= {variable.name: own for variable, own in zip(variables, arrays, strict=False)}
        return result

    def point(self, z: Floats, *, solved: bool = True) -> dict[str, Any]:
        return {name: np.array(own[0]) for name, own in self.points(z[None], solved=solved).items()}

    def reported(self, z: Floats, *, solved: bool = True) -> tuple[Floats, Floats]:
        """`point` as one vector, and its derivative in z."""
        parts = [function(z) for _, function in self._reporters(solved, self._slopes_of)]
        jacobians = [entries.dense(value.size, self.size) for value, entries in parts]
        return np.concatenate([value for value, _ in parts]), np.vstack(jacobians)
