"""Generated code for the integral over paths. `_numerics.noise` calls it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import pushforward_through_pullback
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import graph_replace

from pmprofile._graph.generated.measuring import Measurement
from pmprofile._graph.kept import kept
from pmprofile._graph.quick import tidied
from pmprofile._graph.terms.builder import Builder, Source
from pmprofile._graph.terms.code import Code, Stride
from pmprofile._graph.terms.scalars import Scalar, items_read
from pmprofile._graph.tracing import ROOTS_AND_LOGS, dependents, is_constant, protected, rebuilt
from pmprofile._native.calling import Field
from pmprofile._types import Tensor

_POINTS = "i64 %count, ptr %x, ptr %u, ptr %columns, ptr %theta"
_FLOW = f"{_POINTS}, ptr noalias %out, ptr noalias %jacobian, ptr noalias %gain"
_BACK = (
    f"{_POINTS}, ptr %seed, ptr %move, ptr %push, ptr %plain, ptr noalias %out, ptr noalias %gain, ptr %sums"
)
_DATUM = "ptr %x, ptr %columns, ptr %theta, ptr %seed, ptr %out, ptr %sums"
#: The asymptotic series of the tetragamma function is accurate to 1e-10 from this argument on.
_TETRAGAMMA_SHIFT = 10


@dataclass(frozen=True, eq=False)
class NoiseCode:
    """It is `linear` if the path is normal given the data, so that Laplace's method is exact."""

    code: Code
    n_series: int
    n_sources: int
    linear: bool

    def functions(self) -> dict[str, Field]:
        """Those of a `WORK`."""
        library = self.code.compiled()
        names = [f"{task}{i}" for i in range(self.n_series) for task in ("datum", "datum_bend", "datum_back")]
        series = np.array([library.function(name).address for name in names])
        return {name: library.function(name) for name in ("flow", "bend", "back", "domain")} | {
            "series": series
        }


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum()


def _with_tetragamma(graph: Tensor) -> Tensor:
    """A gamma or beta distribution's third derivative needs it, and numba has none."""

    def change(node: Apply, inputs: list[Tensor]) -> Tensor | None:
        if not isinstance(getattr(node.op, "scalar_op", None), ps.PolyGamma):
            return None
        if not is_constant(inputs[0]) or inputs[0].eval(mode="FAST_COMPILE").max() != 2:
            return None
        r, near = (
            1 / (inputs[1] + _TETRAGAMMA_SHIFT),
            [(inputs[1] + k) ** -3 for k in range(_TETRAGAMMA_SHIFT)],
        )
        return -2 * pt.add(*near) - r**2 * (1 + r + r**2 * (1 / 2 - r**2 * (1 - r**2) / (2 * 3)))

    return rebuilt([graph], change)[0]


def _ito_shift(builder: Builder, spread: Tensor, states: list[Tensor]) -> Tensor:
    """What to take from f, so that smooth paths solve Itô's equation and not Stratonovich's."""
    d, m = builder.shape(spread)
    shift, terms = pt.zeros(d), np.array(builder.terms(spread), object).reshape(d, m)
    for source in (j for j in range(m) if items_read(terms[:, j], "x")):
        column = spread[:, source]
        along = [
            column[np.array(own.items)].reshape(own.shape) for own in (builder.sources[v] for v in states)
        ]
        shift += pushforward_through_pullback([column], states, along, "ignore")[0] / 2
    return shift


def _add_flow(builder: Builder, f: Tensor, spread: Tensor, n_columns: int) -> bool:
    """The functions of the rates f + G w, times the interval's length. Tells if those are linear."""
    states, thetas, (d, m) = builder.varying("x"), builder.varying("theta"), builder.shape(spread)
    noise, length = builder.new(Source("u", 0, (m,), True)), builder.new(Source("columns", n_columns))
    drift, gain = protected([f, spread], states, ROOTS_AND_LOGS)
    pushed = (gain * noise).sum(axis=1) * builder.new(Source("columns", n_columns + 1))
    rates, moved = length * (drift - _ito_shift(builder, gain, states)) + pushed, [*states, noise]
    seed, plain, move = (builder.new(Source(name, 0, (d,))) for name in ("seed", "plain", "move"))
    along = _dot(
        builder.gradient(rates, moved, seed), pt.concatenate([move, builder.new(Source("push", 0, (m,)))])
    )
    slopes, bend = builder.jacobian(rates, moved), builder.terms(builder.gradient(along, moved))
    back = builder.terms(builder.gradient(along + _dot(rates, plain), moved + thetas))
    inputs = {"x": Stride(d), "u": Stride(m), "columns": Stride(n_columns + 2)}
    seeds = inputs | {"seed": Stride(d), "plain": Stride(d), "move": Stride(d), "push": Stride(m)}

    def add(name: str, signature: str, strides: Mapping[str, Stride], **stores: Sequence[Scalar]) -> None:
        outputs = {array: Stride(len(own)) for array, own in stores.items() if array != "sums"}
        sums = dict(zip(builder.items(thetas).tolist(), stores.pop("sums", []), strict=False))
        builder.module.add(name, signature, {**stores, "sums": _nonzero(sums)}, {**strides, **outputs})

    jacobian = [slopes.get((i, j), 0.0) for i in range(d) for j in range(d)]
    gains = [slopes.get((i, d + j), 0.0) for i in range(d) for j in range(m)]
    add("flow", _FLOW, inputs, out=builder.terms(rates), jacobian=jacobian, gain=gains)
    add("bend", _BACK, seeds, out=bend[:d], gain=bend[d:])
    add("back", _BACK, seeds, out=back[:d], gain=back[d : d + m], sums=back[d + m :])
    outside = [
        [0.0] if safe is own else builder.terms(pt.isnan(own.sum()))
        for safe, own in ((drift, f), (gain, spread))
    ]
    add("domain", _FLOW, inputs, out=outside[0], jacobian=outside[1])
    return not items_read(slopes.values(), "x")


def _nonzero(sums: Mapping[int, Scalar]) -> dict[int, Scalar]:
    return {item: value for item, value in sums.items() if value != 0.0}


def _curvature(builder: Builder, g: Tensor, arguments: Mapping[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """W, and the rest of g's Hessian times the leaves "seed". `g` is on the placeholders of `arguments`.

    W is the law's curvature in its arguments, carried to the states. That is the same however the states are
    transformed. Along the first argument it is kept from being negative, as for an outlier of Student's t.
    """
    states = builder.varying("x")
    reading = dependents(list(arguments.values()), states)
    located = [own for own, graph in arguments.items() if graph in reading]
    d = builder.items(states).size
    if not located:
        return pt.zeros((d, d)), pt.zeros(d)
    pulls = pt.grad(g, located, disconnected_inputs="ignore")
    second = pt.stack([pt.stack(pt.grad(own, located, disconnected_inputs="ignore")) for own in pulls])
    pulls, second = graph_replace([pt.stack(pulls), tidied(second)], dict(arguments), strict=False)
    slopes = pt.stack([builder.gradient(arguments[own], states) for own in located])
    first, size = slopes[0], _dot(slopes[0], slopes[0])
    shares = pt.ones(1) if len(located) == 1 else (slopes * first).sum(axis=1) / pt.switch(size > 0, size, 1)
    lacking = pt.minimum(_dot(second, shares[:, None] * shares), 0) * first[:, None] * first
    move = builder.new(Source("seed", 0, (d,)))
    bent = builder.gradient((slopes * move).sum(axis=1), states, pulls) + (lacking * move).sum(axis=1)
    weighed = (second[:, :, None] * slopes).sum(axis=1)
    return (slopes[:, :, None] * weighed[:, None]).sum(axis=0) - lacking, bent


def _add_series(
    builder: Builder, index: int, law: Tensor, arguments: Mapping[Tensor, Tensor], n_row: int
) -> bool:
    """Tells if g is quadratic in the states."""
    states, thetas, columns = (builder.varying(array) for array in ("x", "theta", "columns"))
    d, arguments = builder.items(states).size, {k: builder.prepared(v) for k, v in arguments.items()}
    curvature, bent = _curvature(builder, law, arguments)
    g = graph_replace(law, arguments, strict=False)
    slope, seed = builder.gradient(g, states), builder.new(Source("seed", 0, (1 + d + d * d,)))
    whole = seed[0] * g + _dot(seed[1 : 1 + d], slope) + _dot(seed[1 + d :], curvature.ravel())
    back = builder.terms(_with_tetragamma(builder.gradient(whole, states + thetas + columns)))
    on_theta = dict(zip(builder.items(thetas).tolist(), back[d:], strict=False))
    on_row = dict(zip(builder.items(columns).tolist(), back[d + len(on_theta) :], strict=True))
    pulled = back[:d] + [on_row.get(j, 0.0) for j in range(n_row)]
    weights, rest = builder.terms(curvature), builder.terms(bent)
    builder.module.add(f"datum{index}", _DATUM, {"out": builder.terms(g) + builder.terms(slope) + weights})
    builder.module.add(f"datum_bend{index}", _DATUM, {"out": rest})
    builder.module.add(f"datum_back{index}", _DATUM, {"out": pulled, "sums": _nonzero(on_theta)})
    return not items_read([*weights, *rest], "x")


def _of_item(own: Measurement, item: int) -> dict[Tensor, Tensor]:
    return {
        key: graph if graph.ndim == key.ndim else graph[0 if graph.type.shape == (1,) else item]
        for key, graph in own.inputs.items()
    }


def _generate(
    f: Tensor, spread: Tensor, measurements: Sequence[Measurement], sources: Mapping[Variable, Source],
    n_columns: int, n_row: int,
) -> NoiseCode:  # fmt: skip
    builder = Builder(sources)
    linear = [_add_flow(builder, builder.prepared(f), builder.prepared(spread), n_columns)]
    for own in measurements:
        law = builder.prepared(tidied(own.g))
        for item in own.items or [0]:
            linear.append(_add_series(builder, len(linear) - 1, law, _of_item(own, item), n_row))
    return NoiseCode(builder.module.code(), len(linear) - 1, builder.shape(spread)[1], all(linear))


def build_noise(
    f: Tensor, spread: Tensor, measurements: Sequence[Measurement], sources: Mapping[Variable, Source],
    n_columns: int, n_row: int,
) -> NoiseCode:  # fmt: skip
    """`spread` is G, by state and source."""
    graphs = [
        f,
        spread,
        *(graph for own in measurements for graph in (own.g, *own.inputs, *own.inputs.values())),
    ]
    label = f"noise {n_columns} {n_row} {[(len(own.inputs), own.items) for own in measurements]}"
    return kept(label, graphs, sources, lambda: _generate(f, spread, measurements, sources, n_columns, n_row))
