"""Generated code for the data: each series' arguments, and the laws that they go into.

`_numerics.rows` calls it. Series with one distribution share its law. That is the only place where a
loss is differentiated: the spline's code (`program`) joins it to the arguments by the chain rule.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmprofile._graph.kept import kept
from pmprofile._graph.quick import tidied
from pmprofile._graph.terms.builder import Builder, Source, Sparse
from pmprofile._graph.terms.code import Code, Stride
from pmprofile._graph.terms.scalars import Form, Formula, Scalar, items_read
from pmprofile._graph.tracing import dependents
from pmprofile._native.kernels import Struct
from pmprofile._numerics import rows
from pmprofile._numerics.plan import SERIES
from pmprofile._types import Ints, Tensor

_SIGNATURE = "i64 %count, ptr %stops, ptr %x, ptr %theta, ptr %columns, ptr noalias %a, ptr noalias %out"


@dataclass(frozen=True, eq=False)
class Measurement:
    """One column of data: g on `y` and the placeholders `inputs`, each of which stands for a graph.

    With `items`, there is a series for each, and a vector gives each its own item. `normal` names the
    location and the scale, if the law is a normal or log-normal one.
    """

    g: Tensor
    y: Tensor
    inputs: dict[Tensor, Tensor]
    items: Sequence[int] | None = None
    normal: tuple[Tensor, Tensor] | None = None


@dataclass(frozen=True, eq=False)
class Law:
    """`used` is the items of the inputs that it takes. It is `linear` if g has no curvature in the states."""

    code: Code
    used: list[int]
    linear: bool
    #: g, its slopes, and its curvature by row, all in the used items. Of the curvature only the rows of
    #: items that vary with the states are sure to be there. None if PyTensor lacks even those.
    expansion: Formula | None


@dataclass(frozen=True, eq=False)
class Reader:
    """What one series' arguments vary with. See `rows.STATE`."""

    law: Law
    entries: Ints

    def reads(self, kind: int) -> Ints:
        return np.unique(self.entries[self.entries[:, 1] == kind, 2])

    @property
    def location(self) -> Ints:
        """The arguments that vary with the states."""
        return np.unique(self.entries[self.entries[:, 1] == rows.STATE, 0])


@dataclass(frozen=True, eq=False)
class Measures:
    code: Code
    readers: list[Reader]

    def fields(self) -> dict[str, int | list[Struct]]:
        """Those of a `PLAN`."""
        library, records = self.code.compiled(), []
        for index, reader in enumerate(self.readers):
            law = reader.law.code.compiled()
            functions = {name: law.function(name) for name in ("law", "slope", "information")}
            sizes = {"n_arguments": len(reader.law.used), "n_entries": len(reader.entries)}
            records.append(
                Struct(
                    SERIES,
                    arguments=library.function(f"series{index}"),
                    entries=reader.entries,
                    **functions,
                    **sizes,
                )
            )
        width, n_entries = (
            max(int(own.values[name]) for own in records) for name in ("n_arguments", "n_entries")
        )
        return {
            "n_series": len(records),
            "series": records,
            "n_arguments": width,
            "row_work": rows.work_for(width, n_entries),
        }


def _curvature(builder: Builder, g: Tensor, down: list[Tensor], across: list[Tensor]) -> Sparse | None:
    """Second derivatives by item, or None: PyTensor lacks them in some distributions' shapes."""
    try:
        found = builder.jacobian(builder.gradient(g, down), across)
    except NotImplementedError:
        return None
    first, second = builder.items(down).tolist(), builder.items(across).tolist()
    return {(first[i], second[j]): value for (i, j), value in found.items()}


def _information(
    builder: Builder, own: Measurement, g: Tensor, slopes: Form, curvature: Sparse | None
) -> Sparse:
    """The curvature for the Gauss-Newton matrix. Without any, it is the slopes' outer product."""
    algebra = builder.algebra
    if own.normal is not None:
        # Between the expected and the observed information, and positive however far off the data are.
        mean, scale = own.normal
        precision, (pull,) = builder.terms(scale**-2)[0], builder.terms(builder.gradient(g, [mean]))
        weights = {mean: precision, scale: algebra.add(precision, algebra.multiply(pull, pull))}
        return {(builder.sources[v].start,) * 2: weight for v, weight in weights.items()}
    if curvature is not None:
        return curvature
    return {(i, j): algebra.multiply(a, b) for i, a in slopes.items() for j, b in slopes.items()}


def _law(own: Measurement, sources: Mapping[Variable, Source], located: list[Tensor], n_row: int) -> Law:
    """`located` is the inputs that vary with the states."""
    builder = Builder(sources)
    g, wrt = builder.prepared(own.g, tidied), builder.varying("a")
    value, whole = builder.terms(g), _curvature(builder, g, wrt, wrt)
    slopes = dict(zip(builder.items(wrt).tolist(), builder.terms(builder.gradient(g, wrt)), strict=True))
    curvature = _curvature(builder, g, located, wrt) if whole is None else whole
    moving = builder.items(located).tolist()
    linear = whole is not None and bool(moving) and whole.keys().isdisjoint(product(moving, moving))
    used = items_read(value, "a") if own.items is None else list(range(len(own.inputs)))

    def square(entries: Sparse) -> list[Scalar]:
        return [entries.get(pair, 0.0) for pair in product(used, used)]

    first = [slopes.get(i, 0.0) for i in used]
    strides = {"a": Stride(len(used), items=tuple(used)), "columns": Stride(n_row)}
    for name, outputs in {
        "law": value,
        "slope": list(map(builder.algebra.negate, first)),
        "information": square(_information(builder, own, g, slopes, None if linear else whole)),
    }.items():
        builder.module.add(name, _SIGNATURE, {"out": outputs}, strides | {"out": Stride(len(outputs))})
    expansion = None if curvature is None else builder.algebra.formula(value + first + square(curvature))
    return Law(builder.module.code(), used, linear, expansion)


def _law_of(builder: Builder, own: Measurement, n_row: int) -> Law:
    graphs, sources, start = list(own.inputs.values()), {own.y: builder.sources[own.y]}, 0
    varying = dependents(graphs, [v for v, source in builder.sources.items() if source.varies])
    for placeholder, graph in own.inputs.items():
        sources[placeholder] = Source("a", start, placeholder.type.shape, graph in varying)
        start = sources[placeholder].items.stop
    stateful = dependents(graphs, builder.varying("x"))
    located = [placeholder for placeholder, graph in own.inputs.items() if graph in stateful]
    label = f"law {n_row} {own.items is None} {len(located)}"
    return kept(
        label, [own.g, *located, *(own.normal or ())], sources, lambda: _law(own, sources, located, n_row)
    )


class Arguments:
    """The inputs of one measurement's law as one vector, with its slopes in `wrt`."""

    def __init__(self, builder: Builder, own: Measurement, wrt: list[Tensor], n_row: int) -> None:
        self.law, self._items = _law_of(builder, own, n_row), own.items
        graphs = [builder.prepared(graph).astype("float64").ravel() for graph in own.inputs.values()]
        self._sizes = np.array([len(builder.terms(graph)) for graph in graphs])
        self.vector = pt.concatenate(graphs or [pt.zeros(0)])
        self.values = builder.terms(self.vector)
        self.slopes: list[Form] = [{} for _ in self.values]
        for (i, j), slope in builder.jacobian(self.vector, wrt).items():
            self.slopes[i][j] = slope

    def __iter__(self) -> Iterator[list[int]]:
        """For each series, the items of the vector that are its law's arguments."""
        if self._items is None:
            return iter([self.law.used])
        starts = np.cumsum(self._sizes) - self._sizes
        return ((starts + item * (self._sizes > 1)).tolist() for item in self._items)


def _generate(
    measurements: Sequence[Measurement], sources: Mapping[Variable, Source], n_row: int
) -> Measures:
    builder, readers = Builder(sources), list[Reader]()
    x, theta, columns = map(builder.varying, ("x", "theta", "columns"))
    places = [(rows.STATE, i, 0) for i in builder.items(x)]
    strides = {"x": Stride(len(places), by_stop=True), "columns": Stride(n_row)}
    places += [(rows.SLOT, *pair) for pair in enumerate(builder.items(theta))]
    places += [(rows.COLUMN, i, 0) for i in builder.items(columns)]
    for measurement in measurements:
        own = Arguments(builder, measurement, x + theta + columns, n_row)
        for taken in own:
            slopes = {
                (a, *places[j]): slope for a, i in enumerate(taken) for j, slope in own.slopes[i].items()
            }
            plain = [own.values[i] for i in taken]
            stores = {"a": plain, "out": [*plain, *slopes.values()]}
            widths = {name: Stride(len(values)) for name, values in stores.items()}
            builder.module.add(f"series{len(readers)}", _SIGNATURE, stores, strides | widths)
            readers.append(Reader(own.law, np.array(list(slopes), np.int64).reshape(-1, 4)))
    return Measures(builder.module.code(), readers)


def described(measurements: Sequence[Measurement]) -> tuple[str, list[Tensor]]:
    """A label and graphs that pin some measurements down, for `kept`."""
    graphs = [
        graph
        for own in measurements
        for graph in (own.g, *own.inputs, *own.inputs.values(), *(own.normal or ()))
    ]
    return str([(len(own.inputs), own.items, own.normal is None) for own in measurements]), graphs


def build_measures(
    measurements: Sequence[Measurement], sources: Mapping[Variable, Source], n_row: int
) -> Measures:
    label, graphs = described(measurements)
    return kept(f"measures {n_row} {label}", graphs, sources, lambda: _generate(measurements, sources, n_row))
