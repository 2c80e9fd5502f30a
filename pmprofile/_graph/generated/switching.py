"""Replacing each place where a graph jumps or bends by a switch, whose position the march holds."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import SearchsortedOp

from pmprofile._graph.terms.builder import Builder
from pmprofile._graph.terms.lowering import as_objects
from pmprofile._graph.terms.scalars import Scalar, items_read
from pmprofile._graph.tracing import rebuilt
from pmprofile._numerics.plan import ABOVE, AT_LEAST, FLOOR

_COMPARISONS = {ps.GT: (ABOVE, 1), ps.GE: (AT_LEAST, 1), ps.LT: (ABOVE, -1), ps.LE: (AT_LEAST, -1)}
_ROUNDINGS = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.Mod, ps.IntDiv)
#: These are continuous, so a step's error control sees a state's corner. It could miss a pulse in time, or
#: a corner in what another switch tests, as in `abs(x - 2) < 0.1`.
_CORNERS = (ps.Abs, ps.Maximum, ps.Minimum, ps.Clip)


def _kind(node: Apply) -> type:
    return type(getattr(getattr(node.op, "core_op", node.op), "scalar_op", None))


def _jumps(node: Apply) -> bool:
    if _kind(node) is ps.Cast:
        return "int" in node.outputs[0].dtype
    op = getattr(node.op, "core_op", node.op)
    return _kind(node) in (*_COMPARISONS, *_ROUNDINGS, ps.Sign) or isinstance(op, SearchsortedOp)


class Switches:
    """The switches of some graphs. Their positions are the items of theta from `start` on."""

    def __init__(self, builder: Builder, start: int) -> None:
        self.builder, self.start = builder, start
        self.kinds: list[int] = []
        self.arguments: list[Any] = []  # vectors, with an item for each switch
        self.n_watches = 0  # they come last
        self._known: dict[tuple[int, Scalar], int] = {}

    def _reads(self, graphs: Sequence[Any], array: str) -> bool:
        return bool(items_read([term for graph in graphs for term in self.builder.terms(graph)], array))

    def _position(self, kind: int, argument: Any) -> Any:
        """A placeholder for the positions of switches with this argument. Equal ones share a position."""
        argument, new = argument.astype("float64"), []
        shape, keys = self.builder.shape(argument), [(kind, term) for term in self.builder.terms(argument)]
        for index, key in enumerate(keys):
            if key not in self._known:
                self._known[key] = len(self._known)
                new.append(index)
        self.kinds += [kind] * len(new)
        self.arguments += [argument.ravel()[np.array(new)]] if new else []
        cells = [self.builder.algebra.term(f"theta {self.start + self._known[key]}") for key in keys]
        placeholder = pt.tensor(dtype="float64", shape=shape)
        self.builder.lower.values[placeholder] = as_objects(cells, shape)
        return placeholder

    def _above(self, a: Any, b: Any, kind: int = ABOVE) -> Any:
        return pt.neq(self._position(kind, a - b), 0)

    def _extreme(self, kind: type, a: Any, b: Any) -> Any:
        return pt.switch(self._above(a, b) if kind is ps.Maximum else self._above(b, a), a, b)

    def _elementwise(self, kind: type, a: list[Any]) -> Any:
        if kind in _COMPARISONS:
            left, right = a[:: _COMPARISONS[kind][1]]
            return self._above(left, right, _COMPARISONS[kind][0])
        if kind in (ps.Mod, ps.IntDiv):
            whole = self._position(FLOOR, a[0] / a[1])
            return whole if kind is ps.IntDiv else a[0] - a[1] * whole
        if kind in (ps.Maximum, ps.Minimum):
            return a[0] if len(a) == 1 else self._extreme(kind, a[0], self._elementwise(kind, a[1:]))
        if kind is ps.Clip:
            return self._extreme(ps.Maximum, self._extreme(ps.Minimum, a[0], a[2]), a[1])
        if kind is ps.Abs:
            return self._extreme(ps.Maximum, a[0], -a[0])
        if kind is ps.Sign:
            return self._above(a[0], 0).astype("float64") - self._above(0, a[0])
        if kind is ps.Ceil:
            return -self._position(FLOOR, -a[0])
        return self._position(FLOOR, a[0]) if kind is ps.Floor else self._rounded(kind, a[0])

    def _rounded(self, kind: type, a: Any) -> Any:
        """From a floor and a ceiling, which differ from each other only at a tie."""
        half = 0.0 if kind in (ps.Trunc, ps.Cast) else 0.5
        floor, ceiling = self._position(FLOOR, a + half), -self._position(FLOOR, half - a)
        if kind is ps.RoundHalfToEven:
            return pt.switch(pt.eq(floor % 2, 0), floor, ceiling)
        return pt.maximum(floor, 0) + pt.minimum(ceiling, 0)

    def watch(self, argument: Any) -> None:
        """Add switches that nothing reads, so that a step ends where this argument crosses zero."""
        before = len(self.kinds)
        self._position(ABOVE, argument)
        self.n_watches += len(self.kinds) - before

    def _change(self, tested: set[Any], node: Apply, inputs: list[Any]) -> Any:
        op, dtype = getattr(node.op, "core_op", node.op), getattr(node.outputs[0], "dtype", "")
        kind = _kind(node)
        if not (_jumps(node) or kind in _CORNERS):
            return None
        timed, stateful = (self._reads(inputs, array) for array in ("time", "x"))
        if not (timed or stateful) or (stateful and kind in _CORNERS and node.outputs[0] not in tested):
            return None
        if isinstance(op, SearchsortedOp):
            kind_of_edge = ABOVE if op.side == "left" else AT_LEAST
            passed = self._above(inputs[1][..., None], inputs[0].ravel(), kind_of_edge).sum(axis=-1)
            return passed.astype(dtype)
        if isinstance(op, CAReduce):
            if self.builder.shape(node.outputs[0]):
                return None
            inputs = [inputs[0].ravel()[i] for i in range(len(self.builder.terms(inputs[0])))]
        return self._elementwise(kind, inputs).astype(dtype) if isinstance(op, Elemwise | CAReduce) else None

    def held(self, graphs: Sequence[Any]) -> list[Any]:
        """The graphs with their switches' positions as placeholders."""
        tested = set(ancestors([own for node in toposort(graphs) if _jumps(node) for own in node.inputs]))
        return rebuilt(graphs, partial(self._change, tested))
