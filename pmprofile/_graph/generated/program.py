"""The spline's pointwise code: f and each g with their second derivatives. See `_numerics.structure`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product, starmap

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmprofile._graph.generated.measuring import Arguments, Measurement, described
from pmprofile._graph.kept import kept
from pmprofile._graph.terms.builder import NOT_DIFFERENTIABLE, Builder, Source, Sparse, pattern
from pmprofile._graph.terms.code import Code, Stride
from pmprofile._graph.terms.scalars import Scalar, items_read
from pmprofile._graph.tracing import ROOTS_AND_LOGS, protected
from pmprofile._native.lanes import LANES
from pmprofile._numerics import structure as tasks
from pmprofile._numerics.structure import Pointwise, SeriesStructure, Structure
from pmprofile._types import Ints, Tensor

_ARRAYS = "x", "theta", "columns"
_SIGNATURE = "i64 %count, ptr %x, ptr %columns, ptr %theta, ptr %seed, ptr noalias %out"


@dataclass(frozen=True, eq=False)
class Program:
    structure: Structure
    code: Code

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    @cached_property
    def compiled(self) -> Pointwise:
        return Pointwise(self.structure, self.code.compiled().function("pointwise", 7))


class _Losses:
    """g of each series of one measurement, with its derivatives from its law's by the chain rule."""

    def __init__(self, builder: Builder, measurement: Measurement, n_row: int) -> None:
        self.algebra, self.groups = builder.algebra, [builder.varying(array) for array in _ARRAYS]
        self.items, wrt = list(map(builder.items, self.groups)), list(chain(*self.groups))
        self.arguments = own = Arguments(builder, measurement, wrt, n_row)
        if own.law.expansion is None:
            raise NotImplementedError(NOT_DIFFERENTIABLE)
        self.expansion = own.law.expansion
        bends = builder.jacobian(builder.pulled_back(own.vector, self.groups[0]), wrt)
        #: By pair of variables, the second derivative of each argument that has one.
        self.bends = dict(zip(bends, self.algebra.coefficients(list(bends.values()), "seed"), strict=True))

    def _expanded(
        self, taken: list[int]
    ) -> tuple[Scalar, Callable[[int], Scalar], Callable[[int, int], Scalar]]:
        """g, and its first and second derivatives by the variables' positions."""
        own, algebra, k = self.arguments, self.algebra, len(taken)
        leaves = {f"a {item}": own.values[i] for item, i in zip(own.law.used, taken, strict=True)}
        value, *rest = algebra.substitute(self.expansion, leaves)

        def along(j: int, factors: Sequence[Scalar]) -> Scalar:
            return algebra.add(*map(algebra.chain, factors, (own.slopes[i].get(j, 0.0) for i in taken)))

        def second(i: int, j: int) -> Scalar:
            bends = (self.bends.get((i, j), {}).get(item, 0.0) for item in taken)
            through_law = along(i, [along(j, rest[k + a * k :][:k]) for a in range(k)])
            return algebra.add(through_law, *map(algebra.chain, rest[:k], bends))

        return value, lambda j: along(j, rest[:k]), second

    def series(self, taken: list[int]) -> tuple[SeriesStructure, list[Scalar], list[Scalar]]:
        """A series' structure, and the outputs of its two tasks."""
        (value, first, second), items = self._expanded(taken), self.items
        states, slots, columns = (
            np.flatnonzero(np.isin(own, items_read([value], array)))
            for own, array in zip(items, _ARRAYS, strict=True)
        )
        read, others = states.tolist(), (items[0].size + np.r_[slots, items[1].size + columns]).tolist()
        loss = [value, *map(first, read), *starmap(second, product(read, read))]
        score = [*map(first, others), *(second(i, j) for j, i in product(others, read))]
        return SeriesStructure(states, slots, items[2][columns]), loss, score


def _by_column(entries: Sparse, first: int) -> Sparse:
    """The entries from column `first` on, counted from there."""
    return {(i, j - first): entries[i, j] for j, i in sorted((j, i) for i, j in entries if j >= first)}


def _of_f(builder: Builder, f: Tensor) -> tuple[dict[int, list[Scalar]], list[Ints]]:
    """The outputs of f's tasks, and the patterns of its derivatives."""
    states, thetas = builder.varying("x"), builder.varying("theta")
    d, (safe,) = builder.items(states).size, protected([f], states, ROOTS_AND_LOGS)
    first = builder.jacobian(safe, states + thetas)
    second = builder.jacobian(builder.pulled_back(safe, states), states + thetas)
    jacobian = {key: value for key, value in first.items() if key[1] < d}
    curvature = {(i, j): value for (i, j), value in second.items() if j <= i}
    forcing, read = _by_column(first, d), {j for _, j in first}
    mixed = _by_column({key: value for key, value in second.items() if key[1] in read}, d)
    outputs: dict[int, list[Scalar]] = {
        tasks.RHS: [*builder.terms(safe), *jacobian.values()],
        tasks.DOMAIN: [0.0] if safe is f else builder.terms(pt.isnan(f.sum())),
        tasks.CURVATURE: [*curvature.values()],
        tasks.PARAMETERS: [*forcing.values(), *mixed.values()],
    }
    return outputs, list(map(pattern, (jacobian, curvature, forcing, mixed)))


def _generate(
    f: Tensor, measurements: Sequence[Measurement], sources: Mapping[Variable, Source],
    n_theta: int, n_columns: int, n_row: int,
) -> Program:  # fmt: skip
    builder, functions, series = Builder(sources), dict[int, str](), list[SeriesStructure]()
    states, active = (builder.items(builder.varying(array)) for array in ("x", "theta"))

    def add(task: int, outputs: list[Scalar], lanes: int, **strides: Stride) -> None:
        functions[task] = f"task{len(functions)}"
        strides["out"] = Stride(len(outputs), lanes)
        builder.module.add(functions[task], _SIGNATURE, {"out": outputs}, strides)

    of_f, (jacobian, curvature, forcing, mixed) = _of_f(builder, builder.prepared(f))
    x = Stride(states.size, LANES)
    for task, outputs in of_f.items():
        add(task, outputs, LANES, x=x, columns=Stride(n_columns, LANES), seed=x)
    for measurement in measurements:
        losses = _Losses(builder, measurement, n_row)
        for own, loss, score in map(losses.series, losses.arguments):
            x = Stride(own.states.size, items=tuple(own.states.tolist()))  # only the states that it reads
            add(tasks.LOSS + 2 * len(series), loss, 1, x=x, columns=Stride(n_row))
            add(tasks.SCORE + 2 * len(series), score, 1, x=x, columns=Stride(n_row))
            series.append(own)
    builder.module.add_choice("pointwise", _SIGNATURE, functions)
    sizes = states.size, n_theta, n_columns, n_row
    structure = Structure(*sizes, active, jacobian, curvature, forcing, mixed, tuple(series))
    return Program(structure, builder.module.code())


def build_program(
    f: Tensor, measurements: Sequence[Measurement], sources: Mapping[Variable, Source],
    n_theta: int, n_columns: int, n_row: int,
) -> Program:  # fmt: skip
    """Generate the tasks of `structure` for the vector f and each series' loss."""
    sizes, (label, graphs) = (n_theta, n_columns, n_row), described(measurements)
    return kept(
        f"program {sizes} {label}", [f, *graphs], sources, lambda: _generate(f, measurements, sources, *sizes)
    )
