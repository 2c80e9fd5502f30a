"""What the user wrote, as plain functions of numbers, for telling one model from another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pmprofile._graph.quick import quick_function
from pmprofile._graph.terms.builder import Source
from pmprofile._types import Floats, Tensor


@dataclass(frozen=True, eq=False)
class Formulas:
    """`graphs` are f, the new values and conditions of events with formulas, and any noise."""

    graphs: Sequence[Tensor]
    sources: Mapping[Tensor, Source]
    params: list[str]  # the keys of `params` in order, with the inputs last
    origins: list[str]  # for each column of theta, the argument that it comes from

    def at(self, x: Floats, columns: Floats, theta: Floats) -> Floats:
        """All the graphs' items, for each row of the states, the time and inputs, and theta."""
        arrays = {"x": x, "columns": columns, "theta": theta}
        function = quick_function(
            list(self.sources), [graph.astype("float64").ravel() for graph in self.graphs]
        )
        inputs = [
            arrays[own.array][:, own.items].reshape(len(x), *own.shape) for own in self.sources.values()
        ]
        return np.array([np.concatenate(function(*values)) for values in zip(*inputs, strict=True)])
