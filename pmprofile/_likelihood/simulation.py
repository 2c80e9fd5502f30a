"""Drawing new data from a fitted model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_with_seeds
from pytensor.graph.replace import graph_replace

from pmprofile._graph.quick import COMPILING, quick_mode
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._types import Floats


def simulator(
    coordinates: Coordinates, random_seed: Any
) -> Callable[[Mapping[str, Any], Sequence[Floats]], list[Floats]]:
    """From a point and each ODE's states to a column of data drawn around them; NaN for a `Loss`."""
    frozen = coordinates.frozen
    terms = {key: variable for key, variable in frozen.terms.items() if variable in frozen.observed}
    inputs = {
        variable: variable.type() for variable in [*frozen.free, *(site.states for site in frozen.sites)]
    }
    with COMPILING:
        draw = compile_with_seeds(
            list(inputs.values()), frozen.fixed(graph_replace(list(terms.values()), inputs, strict=False)),
            mode=quick_mode(), on_unused_input="ignore",
            random_seed=int(np.random.default_rng(random_seed).integers(2**30)),
        )  # fmt: skip

    def replicate(point: Mapping[str, Any], states: Sequence[Floats]) -> list[Floats]:
        columns = {problem: np.full(problem.rows.times.size, np.nan) for problem in coordinates.problems}
        values = draw(*(point[variable.name] for variable in frozen.free), *states)
        for (problem, index), y in zip(terms, values, strict=True):
            columns[problem][problem.rows.variables[index].positions] = y.ravel()
        return list(columns.values())

    return replicate


def simulate(
    coordinates: Coordinates, point: Mapping[str, Any], states: Sequence[Floats], draws: int, random_seed: Any
) -> list[list[Floats]]:
    replicate = simulator(coordinates, random_seed)
    return [replicate(point, states) for _ in range(draws)]
