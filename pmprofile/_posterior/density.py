"""A model's log density in z as a C function, for the sampler.

A small model needs no compiled graph: `_numerics.density` joins its pointwise code to code for its
priors and parameters. Any other has its graph compiled once, and kept on disk. nutpie's own way,
`compile_pymc_model`, compiles anew in every call, which took 25 s for lynx-hare.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

from pmprofile._graph.lowering import scalars
from pmprofile._graph.ops import unbundle
from pmprofile._graph.program import compile_pointwise
from pmprofile._graph.quick import COMPILING
from pmprofile._graph.scalars import Scalar, loop_source
from pmprofile._graph.unrolled import Unrolled
from pmprofile._likelihood.coordinates import UNCONSTRAINED, Coordinates
from pmprofile._numerics.density import DENSITY, compiled_density, space_for
from pmprofile._numerics.native import Floats, Ints, Table, at_address, export, view
from pmprofile._numerics.spline import solver

# The table holds the address and then the shape of each shared variable.
_GRAPH = """
def entry(table, z, on_z, value):
    value[0] = np.nan
    try:
        logp, gradient = graph(view(z, ({size},)).copy(), {arrays})
    except Exception:
        return
    value[0] = logp.item()
    for j in range({size}):
        on_z[j] = gradient[j]
"""


@dataclass(frozen=True, eq=False)
class Density:
    """A `_numerics.density.DENSITY`, and the table to call it with."""

    function: Any
    table: Table


@dataclass(frozen=True, eq=False)
class _Direct:
    rest: Any
    passing: Any
    n_passed: int
    pattern: Ints

    @classmethod
    def of(cls, rest: Unrolled, passing: Unrolled) -> "_Direct":
        def compiled(source: Unrolled, outputs: Sequence[Scalar]) -> Any:
            return compile_pointwise(loop_source("0", outputs, {}, 1), source.borrowed)

        (value, gradient, _), (passed, jacobian) = rest.outputs, passing.outputs
        return cls(
            compiled(rest, scalars(value) + scalars(gradient)),
            compiled(passing, scalars(passed) + scalars(jacobian[jacobian != 0.0])),
            passed.size,
            np.argwhere(jacobian != 0.0),
        )

    def density(self, coordinates: Coordinates, bundles: Sequence[Floats]) -> Density:
        odes, space = [], 0
        for problem, rows, own in zip(coordinates.problems, coordinates.data(), bundles, strict=True):
            order, (ints, floats, guide) = problem.options.order, unbundle(own)
            places = [problem.series[s].positions * rows.shape[1] + j for s, j in problem.random_rows]
            odes += [solver.compiled_solve(order).address, solver.compiled_pull_back(order).address]
            odes += [problem.program.compiled.function.address, ints, floats, guide]
            odes += [problem.held_rows(rows, problem.setting.rows), rows]
            odes += [sum(map(len, places)), np.concatenate([np.empty(0, np.int64), *places])]
            space = max(space, space_for(ints, problem.program.structure))
        space += 1 + coordinates.size + 2 * self.n_passed + len(self.pattern)
        head = [coordinates.size, self.rest.address, self.passing.address, self.n_passed, len(self.pattern)]
        return Density(compiled_density(), Table([*head, self.pattern, space, len(bundles), *odes]))


@dataclass(frozen=True, eq=False)
class _Graph:
    function: Any
    shared: list[Any]

    @classmethod
    def of(cls, coordinates: Coordinates) -> "_Graph":
        model = coordinates.model
        (logp,) = coordinates.in_z([model.logp()], valued=True)
        logp = rewrite_graph(logp, include=["canonicalize", "stabilize"], clone=True)
        # With fast math, code that was just compiled rounds unlike the same code read from disk.
        with model, pytensor.config.change_flags(numba__fastmath=False):
            function = pm.compile([coordinates.z], [logp, pt.grad(logp, coordinates.z)], mode="NUMBA")
            shared, graph = function.get_shared(), function.vm.jit_fn
            arrays, position = [], 0
            for variable in shared:
                shape = "".join(f"table[{position + 1 + axis}], " for axis in range(variable.ndim))
                dtype = variable.dtype.replace("bool", "bool_")
                arrays.append(f"view(at_address(table[{position}], np.{dtype}), ({shape}))")
                position += 1 + variable.ndim
            key = CACHED_SRC_FUNCTIONS.get(graph.py_func)
            entry = export(
                "graph",
                _GRAPH.format(size=coordinates.size, arrays=", ".join(arrays)),
                DENSITY,
                {"np": np, "graph": graph, "view": view, "at_address": at_address},
                key=key and f"{key}{pytensor.__version__}",
                news="Compiling the model's log density for the sampler.",
            )
        return cls(entry, shared)

    def density(self, coordinates: Coordinates, bundles: Sequence[Floats]) -> Density:
        own = {problem.shared: value for problem, value in zip(coordinates.problems, bundles, strict=True)}
        arrays = [np.asarray(own[v] if v in own else v.get_value(borrow=True)) for v in self.shared]
        return Density(self.function, Table([item for array in arrays for item in (array, *array.shape)]))


def _compile(coordinates: Coordinates) -> _Direct | _Graph:
    passing = coordinates.passing
    if isinstance(passing, Unrolled) and isinstance(
        rest := coordinates.rest_function(UNCONSTRAINED), Unrolled
    ):
        return _Direct.of(rest, passing)
    return _Graph.of(coordinates)


def density_of(coordinates: Coordinates, tolerance: float) -> Density:
    """The log density at the model's present settings and data, with this tolerance for the solves."""
    with COMPILING:
        if "density" not in coordinates.cache:
            coordinates.cache["density"] = _compile(coordinates)
    bundles = [problem.bundled(tolerance) for problem in coordinates.problems]
    return coordinates.cache["density"].density(coordinates, bundles)
