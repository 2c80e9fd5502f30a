"""One function of many scalar variables, which a rewrite turns into a function of one vector.

A problem has a PyMC variable for each of up to hundreds of parameters. With a small graph for the
transform and the prior of each, PyTensor takes a minute to compile the gradient of 100 of them.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, reduce

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor

from pmprofile._types import Tensor

#: In Python mode an operation can have 32 operands, its result among them.
_MOST_TERMS = 31
_RESHAPES = (DimShuffle, JoinDims, Reshape, SpecifyShape, SplitDims)


class _Item(OpFromGraph):
    """(value, constants) -> `formula(value, *options, *constants)`, for a scalar value."""

    formula: Callable[..., Tensor]
    options: tuple[str | bool, ...]


@cache
def _item(formula: Callable[..., Tensor], options: tuple[str | bool, ...], count: int) -> _Item:
    value, constants = pt.dscalar(), pt.tensor(dtype="float64", shape=(count,))
    result = formula(value, *options, *(constants[i] for i in range(count)))
    op = _Item([value, constants], [result], name=formula.__name__, on_unused_input="ignore")
    op.formula, op.options = formula, options
    return op


def batched(
    formula: Callable[..., Tensor], value: Tensor, options: tuple[str | bool, ...], constants: Sequence[float]
) -> Tensor:
    """`formula(value, *options, *constants)`, which must work item by item on a vector of each.

    Its uses with the same options are computed together.
    """
    value, numbers = pt.as_tensor(value).astype("float64"), np.array(constants, dtype=float)
    if value.ndim:
        return formula(value, *options, *numbers)
    return _item(formula, options, numbers.size)(value, pt.constant(numbers))


class Whole(TypeCastingOp):
    """Marks a vector that stays whole, as does its gradient. PyTensor would take it apart again."""

    def make_node(self, vector: Tensor) -> Apply:
        return Apply(self, [vector], [vector.type()])

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Tensor]]) -> Sequence[Sequence[Tensor]]:
        return shapes

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        return [self(cotangents[0])]

    def pushforward(
        self, inputs: list[Tensor], outputs: list[Tensor], tangents: list[Tensor]
    ) -> list[Tensor]:
        return tangents


def stacked(scalars: Sequence[Tensor]) -> Tensor:
    """A vector that can be indexed by row. PyTensor would stack them anew, with an input for each row."""
    return Whole()(pt.stack(scalars))


#: For a scalar, the vector that now holds it and its position there.
type _Places = dict[Variable, tuple[Variable, int]]


def _gathered(scalars: Sequence[Variable], places: _Places) -> Tensor:
    """The scalars as a vector."""
    loose = [scalar for scalar in scalars if scalar not in places]
    vectors = list(dict.fromkeys(places[scalar][0] for scalar in scalars if scalar in places))
    if loose:
        vectors.append(stacked(loose))
        places = places | {scalar: (vectors[-1], i) for i, scalar in enumerate(loose)}
    ends = np.cumsum([0, *(vector.type.shape[0] for vector in vectors)])
    starts = dict(zip(vectors, ends, strict=False))
    index = np.array([starts[places[scalar][0]] + places[scalar][1] for scalar in scalars])
    whole = pt.concatenate(vectors) if len(vectors) > 1 else vectors[0]
    return whole if np.array_equal(index, np.arange(ends[-1])) else whole[index]


def _is_sum(variable: Variable) -> bool:
    """Whether it is a sum of scalars, which may be of only one."""
    node = variable.owner
    if node is None or any(getattr(own.type, "ndim", None) != 0 for own in node.inputs):
        return False
    return isinstance(node.op, Sum) or (
        isinstance(node.op, Elemwise) and node.op.scalar_op in (ps.add, ps.identity)
    )


def _terms(variable: Variable) -> list[Variable]:
    terms, waiting = [], [variable]
    while waiting:
        if _is_sum(own := waiting.pop()):
            waiting += own.owner.inputs[::-1]
        else:
            terms.append(own)
    return terms


def _ready_items(nodes: Sequence[Apply]) -> list[Apply]:
    """The items that read another item directly or not at all, so that one pass can join them."""
    ready: dict[Variable, Apply] = {}
    later: set[Variable] = set()
    for node in nodes:
        is_item = isinstance(node.op, _Item) and isinstance(node.inputs[1], Constant)
        if is_item and node.inputs[0] not in later:
            ready[node.out] = node
        elif any(own in later or own in ready for own in node.inputs):
            later.update(node.outputs)
    return list(ready.values())


def _as_vector(nodes: Sequence[Apply], places: _Places) -> _Places:
    """Compute items that have one formula and the same options."""
    op, constants = nodes[0].op, np.array([node.inputs[1].data for node in nodes]).T
    result = op.formula(_gathered([node.inputs[0] for node in nodes], places), *op.options, *constants)
    result = Whole()(pt.specify_shape(result, len(nodes)))
    return {node.out: (result, i) for i, node in enumerate(nodes)}


def _joined(items: Sequence[Apply]) -> _Places:
    """Compute the items as vectors: first those of the graph's own values, then those of items."""
    outputs = {node.out for node in items}
    values = list(dict.fromkeys(node.inputs[0] for node in items if node.inputs[0] not in outputs))
    vector = stacked(values)
    places: _Places = {value: (vector, i) for i, value in enumerate(values)}
    while items:
        groups, later = defaultdict[object, list[Apply]](list), list[Apply]()
        for node in items:
            (groups[node.op.formula, node.op.options] if node.inputs[0] in places else later).append(node)
        for nodes in groups.values():
            places |= _as_vector(nodes, places)
        items = later
    return {output: places[output] for output in outputs}


def _origin(variable: Variable) -> tuple[Variable, int] | None:
    """The vector that a single number was taken from, and its position there."""
    while variable.owner and isinstance(variable.owner.op, _RESHAPES):
        variable = variable.owner.inputs[0]
    node = variable.owner
    if node is None or not isinstance(node.op, Subtensor) or len(shape := node.inputs[0].type.shape) != 1:
        return None
    if shape[0] is None or not all(isinstance(own, Constant) for own in node.inputs[1:]):
        return None
    index = indices_from_subtensor([int(own.data) for own in node.inputs[1:]], node.op.idx_list)
    positions = np.arange(shape[0])[index]
    return (node.inputs[0], positions.item()) if positions.size == 1 else None


def _borders_whole(fgraph: FunctionGraph, node: Apply, places: _Places) -> bool:
    """Whether the node's vector goes into a marked one, or its items come from one."""
    neighbours = [client.op for client, _ in fgraph.clients[node.out]]
    return Whole() in neighbours + [vector.owner_op for vector, _ in places.values()]


def _rejoined(fgraph: FunctionGraph, node: Apply) -> Tensor | None:
    places = {own: origin for own in node.inputs if (origin := _origin(own))}
    loose = [own for own in node.inputs if own not in places]
    if (
        len(places) < 2
        or {own.type.shape for own in loose} - {(), (1,)}
        or not _borders_whole(fgraph, node, places)
    ):
        return None
    return _gathered([own[0] if own.ndim and own not in places else own for own in node.inputs], places)


def _rejoin(fgraph: FunctionGraph) -> None:
    """Samplers cut a vector into the variables, and join their gradients. Undo both."""
    for node in fgraph.toposort():
        joins = node in fgraph.apply_nodes and isinstance(node.op, MakeVector | Join) and node.out.ndim == 1
        if joins and (new := _rejoined(fgraph, node)) is not None:
            fgraph.replace(node.out, new, reason="pmprofile_batch")


def _from_vectors(node: Apply, places: _Places) -> Tensor | None:
    """The node's result in terms of the vectors, if it is an item, or a vector or a sum that holds some."""
    if isinstance(node.op, MakeVector) and not places.keys().isdisjoint(node.inputs):
        return _gathered(node.inputs, places)
    if _is_sum(node.outputs[0]) and (own := [t for t in _terms(node.out) if t in places]):
        return pt.add(_gathered(own, places).sum(), *(t for t in _terms(node.out) if t not in places))
    if node.outputs[0] in places:
        vector, position = places[node.out]
        return vector[position]
    return None


def _batch(fgraph: FunctionGraph) -> None:
    if not any(isinstance(node.op, _Item) for node in fgraph.apply_nodes):
        return
    while items := _ready_items(nodes := fgraph.toposort()):
        places = _joined(items)
        # From the outputs back, so that a sum of sums is taken whole.
        for node in reversed(nodes):
            if node in fgraph.apply_nodes and (new := _from_vectors(node, places)) is not None:
                fgraph.replace(node.out, new, reason="pmprofile_batch")


def _narrow(fgraph: FunctionGraph) -> None:
    """Split sums that are too wide for Python mode, as is the gradient of a parameter with many uses."""
    for node in fgraph.toposort():
        if isinstance(node.op, Elemwise) and node.op.scalar_op == ps.add and len(node.inputs) > _MOST_TERMS:
            fgraph.replace(
                node.out, reduce(pt.add, node.inputs).astype(node.out.dtype), reason="pmprofile_narrow"
            )


optdb.register("pmprofile_narrow", graph_rewriter(_narrow), "fast_compile", position=48)
# `quick_mode` may ask for its tag before this module is imported. That would take the name, if it were one.
optdb.register(
    "pmprofile_batch_items",
    graph_rewriter(_batch),
    "pmprofile_batch",
    "fast_run",
    "fast_compile",
    position=-0.7,
)
optdb.register("pmprofile_rejoin", graph_rewriter(_rejoin), "fast_run", "fast_compile", position=0.01)
# PyMC canonicalises a log density before it takes the gradient, which is then of vectors too.
optdb["canonicalize"].register("pmprofile_batch_before_gradient", graph_rewriter(_batch))
