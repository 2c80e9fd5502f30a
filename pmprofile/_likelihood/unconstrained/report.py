"""The free variables and Deterministics that a fit reports, as functions of z."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pmprofile._graph.derivatives import Differentiated, evaluator, uses_solution
from pmprofile._graph.unrolled import Unrolled
from pmprofile._likelihood.unconstrained.vector import Vector, joined
from pmprofile._types import Floats


@dataclass(frozen=True, eq=False)
class Report:
    vector: Vector

    @cached_property
    def solved(self) -> list[Any]:
        """The reported variables that read a solution."""
        return [
            v for v in self.vector.frozen.deterministics if uses_solution(v, blockers=self.vector.frozen.free)
        ]

    @cached_property
    def plain(self) -> list[Any]:
        return [
            v for v in [*self.vector.frozen.free, *self.vector.frozen.deterministics] if v not in self.solved
        ]

    def _reporters(self, solved: bool, make: Callable[[list[Any]], Any]) -> list[tuple[list[Any], Any]]:
        """Each group of reported variables, with what `make` gives for it, made once."""
        groups = [(self.plain, self.vector.for_settings if self.vector.nested else self.vector.once)]
        groups += [(self.solved, self.vector.for_settings)] * bool(solved and self.solved)
        return [(own, keep((make.__name__, i), partial(make, own))) for i, (own, keep) in enumerate(groups)]

    def _values_of(self, variables: list[Any]) -> Callable[..., list[Any]]:
        return evaluator({self.vector.z: (self.vector.size,)}, self.vector.in_z(variables))

    def _slopes_of(self, variables: list[Any]) -> Differentiated:
        return self.vector.derivatives.first(*self.vector.in_z([joined(variables)]))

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

    def with_slopes(self, z: Floats, *, solved: bool = True) -> tuple[Floats, Floats]:
        """`point` as one vector, and its derivative in z."""
        parts = [function(z) for _, function in self._reporters(solved, self._slopes_of)]
        jacobians = [entries.dense(value.size, self.vector.size) for value, entries in parts]
        return np.concatenate([value for value, _ in parts]), np.vstack(jacobians)
