"""A frozen model as functions of one unconstrained vector z.

They are small, and are written out as straight-line code, so a fit never compiles the model's graph.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace
from scipy.sparse import csc_array

from pmprofile._graph.derivatives import Differentiated, Entries, evaluator
from pmprofile._graph.tracing import unknown
from pmprofile._graph.unrolled import Unrolled
from pmprofile._likelihood.unconstrained.arguments import Arguments, unpack
from pmprofile._likelihood.unconstrained.frozen import Frozen
from pmprofile._likelihood.unconstrained.report import Report
from pmprofile._likelihood.unconstrained.rest import LIKELIHOOD, Rest
from pmprofile._likelihood.unconstrained.vector import Vector, joined
from pmprofile._types import Flags, Floats, Model

_NO_ENTRIES = Entries(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class _Latest(list[Any]):
    """Holds a model's newest `Coordinates`, which a pickled or copied model leaves behind."""

    def __reduce__(self) -> Any:
        return _Latest, ()


class Coordinates(Vector):
    """Use `Coordinates.of`, which keeps one for each model until that or its data change."""

    def __init__(self, frozen: Frozen) -> None:
        super().__init__(frozen)
        self.rest, self.report = Rest(self), Report(self)

    def __reduce__(self) -> Any:
        return Coordinates, (self.frozen,)

    @classmethod
    def of(cls, model: Model | None, *, to_fit: bool = True) -> "Coordinates":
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
        if to_fit:
            latest[0].frozen.check_for_fit()
        return latest[0]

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
            shape = self.free_shapes[variable]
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
    def free_shapes(self) -> dict[Any, tuple[int, ...]]:
        point = self.report.point(np.zeros(self.size), solved=False)
        return {variable: point[variable.name].shape for variable in self.frozen.free}

    @property
    def passing(self) -> Differentiated:
        """z -> each ODE's theta and random row items as one vector, and its Jacobian."""
        remember = self.for_settings if self.nested else self.once
        return remember("passing", lambda: self.derivatives.first(*self.in_z([joined(self.passed)])))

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
                {plain[v]: shape for v, shape in self.free_shapes.items()}, self.frozen.fixed([graph])
            )

        return self.for_settings("passed", make)

    def _colours(self, function: Unrolled) -> Any:
        """Groups of the items of z, outside boxes, of which no two move one passed value."""
        rows, columns = function.pattern.T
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
        colours = self.once("colours", partial(self._colours, function))
        if not len(colours):
            return result
        rows, columns = function.pattern.T
        steps = 1e-6 * np.where(self.transformed | (z == 0), 1.0, np.abs(z))
        changes = (function.at_each(z + steps * colours)[-1] - entries) * colours[:, columns]
        return result + np.nan_to_num(
            np.bincount(columns, on_passed[rows] * changes.sum(axis=0), self.size) / steps
        )

    def is_compiled(self, target: int) -> bool:
        """Whether the objective needs no PyTensor function, of which each serves one thread at a time."""
        functions = [self.passing] + (
            [self.rest.function(target)] if target != LIKELIHOOD or self.frozen.others else []
        )
        return all(isinstance(own.function, Unrolled) for own in functions)
