"""The spline's pointwise code: f and each g with their second derivatives. See `_numerics.structure`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmprofile._graph.builder import Builder, Source, Sparse, pattern
from pmprofile._graph.code import Code, Stride
from pmprofile._graph.kept import kept
from pmprofile._graph.quick import tidied
from pmprofile._graph.scalars import Scalar, items_read
from pmprofile._graph.tracing import ROOTS_AND_LOGS, protected
from pmprofile._native.lanes import LANES
from pmprofile._numerics import structure as tasks
from pmprofile._numerics.structure import Pointwise, SeriesStructure, Structure

_SIGNATURE = "i64 %count, ptr %x, ptr %columns, ptr %theta, ptr %seed, ptr noalias %out"


@dataclass(frozen=True, eq=False)
class Program:
    structure: Structure
    code: Code

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    @cached_property
    def compiled(self) -> Pointwise:
        return Pointwise(self.structure, self.code.compiled().function("pointwise", 7))


def _series(builder: Builder, g: Variable) -> tuple[SeriesStructure, list[Scalar], list[Scalar]]:
    """A series' structure, and the outputs of its two tasks."""
    value, groups = builder.terms(g), [builder.varying(array) for array in ("x", "theta", "columns")]
    items = [builder.items(group) for group in groups]
    states, slots, columns = (
        np.flatnonzero(np.isin(own, items_read(value, array)))
        for own, array in zip(items, ("x", "theta", "columns"), strict=True)
    )
    others = np.r_[items[0].size + slots, items[0].size + items[1].size + columns].tolist()
    wrt = [variable for group in groups for variable in group]
    first = builder.terms(builder.gradient(g, wrt))
    second = builder.jacobian(builder.gradient(g, groups[0]), wrt)
    read = states.tolist()
    loss = value + [first[i] for i in read] + [second.get((i, j), 0.0) for i in read for j in read]
    score = [first[j] for j in others] + [second.get((i, j), 0.0) for j in others for i in read]
    return SeriesStructure(states, slots, items[2][columns]), loss, score


def _by_column(entries: Sparse, first: int) -> Sparse:
    """The entries from column `first` on, counted from there."""
    return {(i, j - first): entries[i, j] for j, i in sorted((j, i) for i, j in entries if j >= first)}


def build_program(
    f: Variable, losses: Sequence[Variable], sources: Mapping[Variable, Source],
    n_theta: int, n_columns: int, n_row: int,
) -> Program:  # fmt: skip
    """Generate the tasks of `structure` for the vector f and each series' scalar g."""
    sizes = n_theta, n_columns, n_row
    return kept(f"program {sizes}", [f, *losses], sources, lambda: _generate(f, losses, sources, *sizes))


def _generate(
    f: Variable, losses: Sequence[Variable], sources: Mapping[Variable, Source],
    n_theta: int, n_columns: int, n_row: int,
) -> Program:  # fmt: skip
    builder = Builder(sources)
    states, thetas = builder.varying("x"), builder.varying("theta")
    d, f = builder.items(states).size, builder.prepared(f)
    (safe,) = protected([f], states, ROOTS_AND_LOGS)
    first = builder.jacobian(safe, states + thetas)
    second = builder.jacobian(builder.pulled_back(safe, states), states + thetas)
    jacobian = {key: value for key, value in first.items() if key[1] < d}
    curvature = {(i, j): value for (i, j), value in second.items() if j <= i}
    forcing, read = _by_column(first, d), {j for _, j in first}
    mixed = _by_column({key: value for key, value in second.items() if key[1] in read}, d)
    functions: dict = {}

    def add(task: int, outputs: list[Scalar], lanes: int, **strides: Stride) -> None:
        functions[task] = f"task{len(functions)}"
        strides["out"] = Stride(len(outputs), lanes)
        builder.module.add(functions[task], _SIGNATURE, {"out": outputs}, strides)

    outputs: list[Scalar]
    of_f: dict[int, list[Scalar]] = {
        tasks.RHS: [*builder.terms(safe), *jacobian.values()],
        tasks.DOMAIN: [0.0] if safe is f else builder.terms(pt.isnan(f.sum())),
        tasks.CURVATURE: [*curvature.values()],
        tasks.PARAMETERS: [*forcing.values(), *mixed.values()],
    }
    for task, outputs in of_f.items():
        add(task, outputs, LANES, x=Stride(d, LANES), columns=Stride(n_columns, LANES), seed=Stride(d, LANES))
    series = []
    for index, g in enumerate(losses):
        own, loss, score = _series(builder, builder.prepared(tidied(g)))
        series.append(own)
        for task, outputs in ((tasks.LOSS, loss), (tasks.SCORE, score)):
            x = Stride(own.states.size, items=tuple(own.states.tolist()))  # only the states that it reads
            add(task + 2 * index, outputs, 1, x=x, columns=Stride(n_row))
    builder.module.add_choice("pointwise", _SIGNATURE, functions)
    patterns = pattern(jacobian), pattern(curvature), pattern(forcing), pattern(mixed)
    structure = Structure(d, n_theta, n_columns, n_row, builder.items(thetas), *patterns, tuple(series))
    return Program(structure, builder.module.code())
