"""Generated code for the data: each series' arguments, and the laws that they go into.

`_numerics.rows` calls it. Series with one distribution share the code of its law.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmprofile._graph.builder import Builder, Source
from pmprofile._graph.code import Code, Stride
from pmprofile._graph.kept import kept
from pmprofile._graph.quick import tidied
from pmprofile._graph.scalars import Scalar, items_read
from pmprofile._graph.tracing import dependents
from pmprofile._native.kernels import Struct
from pmprofile._numerics import rows
from pmprofile._numerics.plan import SERIES
from pmprofile._types import Ints

_SIGNATURE = "i64 %count, ptr %stops, ptr %x, ptr %theta, ptr %columns, ptr noalias %a, ptr noalias %out"


@dataclass(frozen=True, eq=False)
class Measurement:
    """One column of data: g on `y` and the placeholders `inputs`, each of which stands for a graph.

    With `items`, there is a series for each, and a vector gives each its own item. `normal` names the
    location and the scale, if the law is a normal or log-normal one.
    """

    g: Any
    y: Any
    inputs: dict[Any, Any]
    items: Sequence[int] | None = None
    normal: tuple[Any, Any] | None = None


@dataclass(frozen=True, eq=False)
class Law:
    """`used` is the items of the inputs that it takes. It is `linear` if g has no curvature in the states."""

    code: Code
    used: list[int]
    linear: bool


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

    def fields(self) -> dict[str, Any]:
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


def _information(
    builder: Builder, own: Measurement, g: Any, wrt: list[Any], located: Ints
) -> tuple[Any, bool]:
    """The curvature of g in the varying inputs, as the Gauss-Newton matrix is to have it."""
    slope, algebra = builder.gradient(g, wrt), builder.algebra
    first, items = builder.terms(slope), builder.items(wrt).tolist()
    if own.normal is not None:
        # Between the expected and the observed information, and positive however far off the data are.
        mean, scale = own.normal
        precision, (pull,) = builder.terms(scale**-2)[0], builder.terms(builder.gradient(g, [mean]))
        weights = {mean: precision, scale: algebra.add(precision, algebra.multiply(pull, pull))}
        return {(builder.sources[v].start,) * 2: weight for v, weight in weights.items()}, False
    try:
        second = {(items[i], items[j]): value for (i, j), value in builder.jacobian(slope, wrt).items()}
        if not located.size or any(i in located and j in located for i, j in second):
            return second, False
        linear = True
    except NotImplementedError:  # PyTensor lacks second derivatives in some distributions' shapes
        linear = False
    pairs = [(i, value) for i, value in zip(items, first, strict=True) if value != 0.0]
    return {(i, j): algebra.multiply(a, b) for i, a in pairs for j, b in pairs}, linear


def _law(own: Measurement, sources: Mapping[Variable, Source], located: Ints, n_row: int) -> Law:
    builder = Builder(sources)
    g, wrt = builder.prepared(tidied(own.g)), builder.varying("a")
    value, first = builder.terms(g), builder.terms(-builder.gradient(g, wrt))
    slopes = dict(zip(builder.items(wrt).tolist(), first, strict=True))
    information, linear = _information(builder, own, g, wrt, located)
    used = items_read(value, "a") if own.items is None else list(range(len(own.inputs)))
    strides = {"a": Stride(len(used), items=tuple(used)), "columns": Stride(n_row)}
    for name, outputs in {
        "law": value,
        "slope": [slopes.get(i, 0.0) for i in used],
        "information": [information.get((i, j), 0.0) for i in used for j in used],
    }.items():
        builder.module.add(name, _SIGNATURE, {"out": outputs}, strides | {"out": Stride(len(outputs))})
    return Law(builder.module.code(), used, linear)


def _law_of(builder: Builder, own: Measurement, n_row: int) -> Law:
    graphs, sources, located = list(own.inputs.values()), {own.y: builder.sources[own.y]}, list[int]()
    varying = dependents(graphs, [v for v, source in builder.sources.items() if source.varies])
    stateful, start = dependents(graphs, builder.varying("x")), 0
    for placeholder, graph in own.inputs.items():
        sources[placeholder] = Source("a", start, placeholder.type.shape, graph in varying)
        located += sources[placeholder].items if graph in stateful else []
        start = sources[placeholder].items.stop
    label = f"law {located} {n_row} {own.items is None} {own.normal and [sources[v] for v in own.normal]}"
    return kept(label, [own.g], sources, lambda: _law(own, sources, np.array(located), n_row))


def _generate(
    measurements: Sequence[Measurement], sources: Mapping[Variable, Source], n_row: int
) -> Measures:
    builder, readers = Builder(sources), list[Reader]()
    groups = [builder.varying(array) for array in ("x", "theta", "columns")]
    states, active, columns = map(builder.items, groups)
    places = [(rows.STATE, i, 0) for i in states] + [(rows.SLOT, *pair) for pair in enumerate(active)]
    places += [(rows.COLUMN, i, 0) for i in columns]
    for own in measurements:
        law, graphs = _law_of(builder, own, n_row), [builder.prepared(graph) for graph in own.inputs.values()]
        sizes = np.array([len(builder.terms(graph)) for graph in graphs])
        vector = pt.concatenate([graph.astype("float64").ravel() for graph in graphs] or [pt.zeros(0)])
        values, by_row = builder.terms(vector), dict[int, dict[int, Scalar]]()
        for (i, j), slope in builder.jacobian(vector, [v for group in groups for v in group]).items():
            by_row.setdefault(i, {})[j] = slope
        for item in [None] if own.items is None else own.items:
            taken = law.used if item is None else (np.cumsum(sizes) - sizes + item * (sizes > 1)).tolist()
            slopes = {
                (a, *places[j]): slope for a, i in enumerate(taken) for j, slope in by_row.get(i, {}).items()
            }
            plain = [values[i] for i in taken]
            strides = {
                "x": Stride(states.size, by_stop=True),
                "columns": Stride(n_row),
                "a": Stride(len(plain)),
            }
            stores = {"a": plain, "out": [*plain, *slopes.values()]}
            builder.module.add(
                f"series{len(readers)}", _SIGNATURE, stores, strides | {"out": Stride(len(stores["out"]))}
            )
            readers.append(Reader(law, np.array(list(slopes), np.int64).reshape(-1, 4)))
    return Measures(builder.module.code(), readers)


def build_measures(
    measurements: Sequence[Measurement], sources: Mapping[Variable, Source], n_row: int
) -> Measures:
    graphs = [
        graph
        for own in measurements
        for graph in (own.g, *own.inputs, *own.inputs.values(), *(own.normal or ()))
    ]
    label = f"measures {n_row} {[(len(own.inputs), own.items, own.normal is None) for own in measurements]}"
    return kept(label, graphs, sources, lambda: _generate(measurements, sources, n_row))
