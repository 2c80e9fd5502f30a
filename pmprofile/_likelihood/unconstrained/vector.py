"""A frozen model's free variables as one unconstrained vector z."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pmprofile._graph.derivatives import Derivatives, uses_solution
from pmprofile._graph.quick import COMPILING
from pmprofile._likelihood.unconstrained.frozen import Frozen
from pmprofile._types import Flags, Tensor


def joined(graphs: Sequence[Any]) -> Any:
    parts = [pt.as_tensor(graph, allow_xtensor_conversion=True).astype("float64").ravel() for graph in graphs]
    return pt.concatenate(parts) if parts else pt.zeros(0)


class Vector:
    """It also keeps what was derived from the model, so that each thing is derived once."""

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
        self.derivatives = Derivatives(self.z, self.transformed)
        self._made: dict[Any, Any] = {}

    def once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` returns, made once for this model."""
        if key not in self._made:
            with COMPILING:
                self._made[key] = make()
        return self._made[key]

    def for_settings[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """`once` for a function that reads a solution, which may be the spline or the march."""
        return self.once((key, *(problem.setting.exact for problem in self.problems)), make)

    def flags(self, variables: Iterable[Tensor]) -> Flags:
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
