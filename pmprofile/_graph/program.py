"""From the graphs of f and g to a model's pointwise code. PyTensor takes every derivative."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from textwrap import indent
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import pullback
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.math import Prod

from pmprofile._graph.kept import kept
from pmprofile._graph.lowering import Lowering, leaves, scalars
from pmprofile._graph.quick import NO_DERIVATIVE, tidied
from pmprofile._graph.scalars import Algebra, Scalar, Term, in_order, loop_source, scope
from pmprofile._graph.tracing import protected, rebuilt
from pmprofile._numerics import structure as tasks
from pmprofile._numerics.lanes import LANES
from pmprofile._numerics.native import POINTWISE, Floats, Ints, export
from pmprofile._numerics.structure import Pointwise, SeriesStructure, Structure


@dataclass(frozen=True)
class Source:
    """Where a placeholder's items are: in `x`, `theta` or `columns`, from `start` on."""

    array: str
    start: int
    shape: tuple[int, ...] = ()
    varies: bool = False  # whether derivatives are wanted

    @property
    def items(self) -> range:
        return range(self.start, self.start + int(np.prod(self.shape)))


@dataclass(frozen=True, eq=False)
class Program:
    """A model's pointwise code as source. A pickled copy compiles again, from the disk cache."""

    structure: Structure
    source: str
    borrowed: list[Apply]
    #: Times that f compares t with, where it may jump.
    switches: Floats

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    @cached_property
    def compiled(self) -> Pointwise:
        return Pointwise(self.structure, compile_pointwise(self.source, self.borrowed))


def compile_pointwise(tasks: str, borrowed: Sequence[Apply]) -> Any:
    """One C function from the `loop_source` of each task."""
    names, key = scope(borrowed)
    source = "def entry(task, n, x, columns, theta, m, out):\n" + indent(tasks, "    ")
    return export("model", source, POINTWISE, names, key=key)


class _Builder:
    def __init__(self, sources: Mapping[Variable, Source]) -> None:
        self.sources, self.algebra = sources, Algebra()
        values = {v: leaves(s.array, s.start, s.shape, self.algebra) for v, s in sources.items()}
        self.lower = Lowering(self.algebra, values)
        self.states, self.active = self.varying("x")[0], self.varying("theta")[1]

    def varying(self, array: str) -> tuple[list[Variable], Ints]:
        """The placeholders in an array that need derivatives, and their items in order."""
        own = [v for v, s in self.sources.items() if s.array == array and s.varies]
        own.sort(key=lambda variable: self.sources[variable].start)
        return own, np.array([i for v in own for i in self.sources[v].items], dtype=np.int64)

    @staticmethod
    def gradient(value: Variable, wrt: Sequence[Variable], seed: Variable) -> Any:
        """seed . d value / d wrt, as one vector."""
        if not wrt:
            return pt.zeros(0)
        try:
            parts: Any = pullback(value, list(wrt), seed, disconnected_inputs="ignore")
        except NO_DERIVATIVE as error:
            raise NotImplementedError(
                "`rhs` and each series must be twice differentiable in the states, but PyTensor lacks a "
                f"derivative. Write that part another way, or fix the variable concerned. ({error})"
            ) from error
        return pt.concatenate([part.ravel() for part in parts])

    def written_out(self, graph: Variable) -> Any:
        """The graph with its `prod` as multiplications, of which PyTensor has second derivatives."""

        def multiply(node: Apply, inputs: list[Any]) -> Any:
            if not isinstance(node.op, Prod):
                return None
            shape = np.shape(self.lower([node.inputs[0]])[0])
            axes = list(range(len(shape)) if node.op.axis is None else node.op.axis)
            factors = pt.moveaxis(inputs[0], axes, range(len(axes)))
            return pt.mul(1.0, *(factors[index] for index in np.ndindex(*(shape[axis] for axis in axes))))

        return rebuilt([graph], multiply)[0]

    def jacobian(self, vector: Variable, size: int, wrt: Sequence[Variable], rows: Any = None) -> Any:
        """The derivative of each of the `rows` of `vector`, as a matrix of scalars."""
        seed = pt.dvector()
        units = np.eye(size) if rows is None else np.eye(size)[rows]
        found = self.lower.sweep([self.gradient(vector, wrt, seed)], seed, list(units))
        width = sum(len(self.sources[variable].items) for variable in wrt)
        return np.array([scalars(row) for (row,) in found], dtype=object).reshape(len(units), width)

    def series(self, g: Variable, d: int) -> tuple[SeriesStructure, list[Scalar], list[Scalar]]:
        value = scalars(self.lower([g])[0])
        read = {term.template for term in in_order(value) if not term.arguments}

        def used(array: str, items: Any) -> Ints:
            return np.flatnonzero([f"{array} {item}" in read for item in items])

        (thetas, _), (columns, held) = self.varying("theta"), self.varying("columns")
        own = SeriesStructure(used("x", range(d)), used("theta", self.active), held[used("columns", held)])
        others = np.r_[own.slots, self.active.size + used("columns", held)]
        slope = self.gradient(g, self.states, pt.ones_like(g))
        second = self.jacobian(slope, d, self.states + thetas + columns, own.states)
        first = self.lower([slope, self.gradient(g, thetas + columns, pt.ones_like(g))])
        loss = value + scalars(first[0][own.states]) + scalars(second[:, own.states])
        return own, loss, scalars(first[1][others]) + scalars(second[:, d + others].T)


def _sparse(matrix: Any, by_column: bool = False) -> tuple[Ints, list[Scalar]]:
    pattern = np.argwhere(matrix.T != 0.0)[:, ::-1] if by_column else np.argwhere(matrix != 0.0)
    return np.ascontiguousarray(pattern), [matrix[i, j] for i, j in pattern]


def _switches(f: Sequence[Scalar], time: Term) -> Floats:
    found = []
    for term in in_order(f):
        if term.template.startswith("truth({0} ") and time in term.arguments:
            found += [value for value in term.arguments if not isinstance(value, Term)]
    return np.unique(np.array(found, dtype=float))


def build_program(
    f: Variable,
    losses: Sequence[Variable],
    sources: Mapping[Variable, Source],
    n_theta: int,
    n_columns: int,
    n_row: int,
) -> Program:
    """Generate the tasks of `structure` for the vector f and each series' scalar g."""
    sizes = n_theta, n_columns, n_row
    return kept(f"program {sizes}", [f, *losses], sources, lambda: _generate(f, losses, sources, *sizes))


def _generate(
    f: Variable,
    losses: Sequence[Variable],
    sources: Mapping[Variable, Source],
    n_theta: int,
    n_columns: int,
    n_row: int,
) -> Program:
    builder = _Builder(sources)
    algebra, states, thetas = builder.algebra, builder.states, builder.varying("theta")[0]
    d = builder.varying("x")[1].size
    f = builder.written_out(f)
    (safe,) = protected([f], states, (ps.Pow, ps.Sqrt, ps.Log, ps.Log10, ps.Log2))
    values = scalars(builder.lower([safe])[0])
    outside: Scalar = 0.0
    if safe is not f:
        (outside,) = scalars(builder.lower([pt.isnan(f.sum())])[0])
    first = builder.jacobian(safe, d, states + thetas)
    multipliers = pt.dvector()
    builder.lower.values[multipliers] = leaves("m", 0, (d,), algebra)
    second = builder.jacobian(builder.gradient(safe, states, multipliers), d, states + thetas)
    jacobian, slopes = _sparse(first[:, :d])
    curvature, bends = _sparse(np.where(np.tri(d, dtype=bool), second[:, :d], 0.0))
    forcing, pushes = _sparse(first[:, d:], by_column=True)
    mixed, twists = _sparse(np.where((first != 0.0).any(axis=0), second, 0.0)[:, d:], by_column=True)

    widths = {"x": d, "columns": n_columns, "m": d}
    code = [
        loop_source(str(tasks.RHS), values + slopes, widths, LANES),
        loop_source(str(tasks.DOMAIN), [outside], widths, LANES),
        loop_source(str(tasks.CURVATURE), bends, widths, LANES),
        loop_source(str(tasks.PARAMETERS), pushes + twists, widths, LANES),
    ]
    series = []
    for index, g in enumerate(losses):
        own, loss, score = builder.series(builder.written_out(tidied(g)), d)
        series.append(own)
        for task, outputs in ((tasks.LOSS, loss), (tasks.SCORE, score)):
            widths = {"x": own.states.size, "columns": n_row}
            text = loop_source(str(task + 2 * index), outputs, widths, 1)
            # A series gets only the states that it reads, in order.
            for position, state in enumerate(own.states):
                text = text.replace(f"x[x_at + {state}]", f"x[x_at + {position}]")
            code.append(text)
    structure = Structure(
        d, n_theta, n_columns, n_row, builder.active, jacobian, curvature, forcing, mixed, tuple(series)
    )
    return Program(structure, "".join(code), algebra.borrowed, _switches(values, algebra.term("columns 0")))
