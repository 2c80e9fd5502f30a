"""A model's log density in z as a C function, for the sampler.

Most models need no compiled graph: `_numerics.density` joins the solver to straight-line code for the
priors and parameters. A model that cannot be written out so has its PyTensor graph compiled once, and kept
on disk. nutpie's own `compile_pymc_model` would compile it anew in every call.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.rewriting.utils import rewrite_graph

from pmprofile._graph.unrolled import Unrolled
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._likelihood.unconstrained.rest import UNCONSTRAINED
from pmprofile._model.problem.settings import Setting
from pmprofile._native.borrowing import jitted
from pmprofile._native.kernels import Table, at_address, export, run, view
from pmprofile._numerics import states
from pmprofile._numerics.density import DENSITY, compiled_density, compiled_losses
from pmprofile._types import Floats

#: Compiled code is called with this many draws at a time, so that Ctrl-C can act between calls.
_BATCH = 50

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


def _odes(coordinates: Coordinates, bundles: Sequence[Floats]) -> list[object]:
    """The end of a density's table, from SOLVE on."""
    table: list[object] = [states.compiled(own).address for own in (states.solve, states.pull_back)]
    table.append(len(bundles))
    for problem, rows, own in zip(coordinates.problems, coordinates.frozen.rows, bundles, strict=True):
        table += [own, rows, problem.rows.random_places.size, problem.rows.random_places]
        table += problem.setting.integral(problem)
    return table


def in_batches(evaluate: Callable[[slice], None], count: int, cores: int) -> None:
    """Cover `count` rows with calls of compiled code, which lets go of the GIL."""
    batches = [slice(start, start + _BATCH) for start in range(0, count, _BATCH)]
    if cores == 1:
        list(map(evaluate, batches))
        return
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(evaluate, batches))


def logliks(coordinates: Coordinates, settings: Sequence[Setting], passed: Floats, cores: int = 1) -> Floats:
    """The ODEs' log-likelihood at these settings, for each row of what is passed to them."""
    bundles = [own.bundle(problem) for problem, own in zip(coordinates.problems, settings, strict=True)]
    table = Table([0, 0, 0, passed.shape[1], 0, 0, *_odes(coordinates, bundles)])
    values, function = np.empty(len(passed)), compiled_losses()

    def evaluate(rows: slice) -> None:
        batch = np.ascontiguousarray(passed[rows], float)
        run(function, table.ints, len(batch), batch, np.zeros(passed.shape[1]), values[rows])

    in_batches(evaluate, len(passed), cores)
    return -values


@dataclass(frozen=True, eq=False)
class _Direct:
    """The density from straight-line code: `rest` for the priors, and `passing` for the ODEs' arguments."""

    rest: Unrolled
    passing: Unrolled

    def density(self, coordinates: Coordinates, bundles: Sequence[Floats]) -> Density:
        n_passed, pattern = self.passing.shapes[0][0], self.passing.pattern
        rest, passing = (
            Table([own.function.address, own.n_varying, own.constants.size, own.constants, count, own.index])
            for own, count in ((self.rest, 1 + coordinates.size), (self.passing, n_passed + len(pattern)))
        )
        head = [coordinates.size, rest, passing, n_passed, len(pattern), pattern]
        return Density(compiled_density(), Table([*head, *_odes(coordinates, bundles)]))


@dataclass(frozen=True, eq=False)
class _Graph:
    """The density from the model's compiled graph, which reads these shared variables."""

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
            shared, (graph, key) = function.get_shared(), jitted(function)
            arrays, position = [], 0
            for variable in shared:
                shape = "".join(f"table[{position + 1 + axis}], " for axis in range(variable.ndim))
                dtype = variable.dtype.replace("bool", "bool_")
                arrays.append(f"view(at_address(table[{position}], np.{dtype}), ({shape}))")
                position += 1 + variable.ndim
            entry = export(
                "graph",
                _GRAPH.format(size=coordinates.size, arrays=", ".join(arrays)),
                DENSITY,
                {"np": np, "graph": graph, "view": view, "at_address": at_address},
                key=key,
                news="Compiling the model's log density for the sampler.",
            )
        return cls(entry, shared)

    def density(self, coordinates: Coordinates, bundles: Sequence[Floats]) -> Density:
        own = {
            problem.published.bundle: value
            for problem, value in zip(coordinates.problems, bundles, strict=True)
        }
        arrays = [np.asarray(own[v] if v in own else v.get_value(borrow=True)) for v in self.shared]
        return Density(self.function, Table([item for array in arrays for item in (array, *array.shape)]))


def _compile(coordinates: Coordinates) -> _Direct | _Graph:
    rest, passing = coordinates.rest.function(UNCONSTRAINED).function, coordinates.passing.function
    if isinstance(rest, Unrolled) and isinstance(passing, Unrolled):
        return _Direct(rest, passing)
    return _Graph.of(coordinates)


def density_of(coordinates: Coordinates) -> Density:
    """The log density at the model's present settings."""
    compiled = coordinates.once(
        ("density", *(p.setting.exact for p in coordinates.problems if coordinates.nested)),
        lambda: _compile(coordinates),
    )
    return compiled.density(
        coordinates, [problem.setting.bundle(problem) for problem in coordinates.problems]
    )
