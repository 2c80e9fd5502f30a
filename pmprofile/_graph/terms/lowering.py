"""Evaluating a PyTensor graph of known shapes on arrays of scalar terms."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce, singledispatch
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp, ViewOp
from pytensor.conditional.op import IfElse
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops, math, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
from pytensor.tensor.linalg.inverse import MatrixInverse
from pytensor.tensor.linalg.solvers.core import SolveBase
from pytensor.tensor.linalg.solvers.psd import CholeskySolve
from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pmprofile._graph.ops.forward import Known
from pmprofile._graph.terms.functions import applied, cholesky, eliminated, substituted
from pmprofile._graph.terms.scalars import Algebra, Matrix, Scalar, Term

#: A variable's value: numbers, or objects of which some are terms.
type Items = np.ndarray

_IDENTITIES = (
    ViewOp | TypeCastingOp | SpecifyShape | basic.ScalarFromTensor | basic.TensorFromScalar | Known
)  # fmt: skip
#: Ops whose every output item is a copy of an input item.
_MOVES = (
    DimShuffle, basic.Alloc, basic.MakeVector, basic.Join, basic.Split, basic.ExtractDiag,
    Reshape, JoinDims, SplitDims, extra_ops.Repeat,
    subtensor.Subtensor, subtensor.AdvancedSubtensor,
)  # fmt: skip
_UPDATES = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
#: A product with a matrix of this many entries stays a loop.
LEAST_LOOPED = 200


def leaves(array: str, start: int, shape: tuple[int, ...], algebra: Algebra) -> Items:
    """Terms that read consecutive items of one of the generated code's arrays."""
    size = int(np.prod(shape))
    return as_objects([algebra.term(f"{array} {start + i}") for i in range(size)], shape)


def as_objects(values: Sequence[Scalar], shape: tuple[int, ...]) -> Items:
    array = np.empty(len(values), dtype=object)
    array[:] = values
    return array.reshape(shape)


def scalars(value: Items) -> list[Scalar]:
    return list(np.asarray(value, dtype=object if _symbolic(value) else float).ravel().tolist())


def _symbolic(value: Items) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _boxed(value: Items) -> Items:
    return value if _symbolic(value) else as_objects(scalars(value), np.shape(value))


def _settled(value: Items, variable: Variable) -> Items:
    """An ordinary array, if no item depends on run-time values."""
    if _symbolic(value) and not any(isinstance(item, Term) for item in value.flat):
        return value.astype("float64" if "float" in variable.dtype else variable.dtype)
    return value


def _perform(node: Apply, inputs: Sequence[Items]) -> list[Items]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def _by_item(arrays: Sequence[Items]) -> tuple[list[tuple[Scalar, ...]], tuple[int, ...]]:
    """The arrays' items side by side, and the shape that they broadcast to."""
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    columns = [scalars(own if np.shape(own) == shape else np.broadcast_to(own, shape)) for own in arrays]
    return list(zip(*columns, strict=True)), shape


def _map(function: Callable[..., Scalar], *arrays: Items) -> Items:
    items, shape = _by_item(arrays)
    return as_objects([function(*own) for own in items], shape)


@lru_cache(maxsize=1000)
def _scalar_node(op: ps.ScalarOp, *dtypes: str) -> Apply:
    return op.make_node(*(ps.get_scalar_type(dtype)() for dtype in dtypes))


class Lowering:
    """The values of a graph's variables, given values for its inputs."""

    def __init__(self, algebra: Algebra, inputs: Mapping[Variable, Items]) -> None:
        self.algebra, self.values = algebra, dict(inputs)
        #: The variables that differentiation has made. Their products are those of `Algebra.chain`.
        self.derived: set[Variable] = set()

    def __call__(self, outputs: Sequence[Variable]) -> list[Items]:
        for node in toposort(outputs, blockers=self.values):
            results = _lowered(node.op, self, node, [self._read(variable) for variable in node.inputs])
            self.values.update(zip(node.outputs, map(_settled, results, node.outputs), strict=True))
        return [self._read(variable) for variable in outputs]

    def _read(self, variable: Variable) -> Items:
        if not isinstance(variable, Constant):
            return self.values[variable]
        single = getattr(variable, "dtype", "") == "float32"
        return variable.data.astype("float64") if single else variable.data


@singledispatch
def _lowered(op: Op, lower: Lowering, node: Apply, inputs: list[Items]) -> list[Items]:
    """The outputs of a node. Any Op will do if its inputs are all numbers."""
    if not any(map(_symbolic, inputs)):
        return _perform(node, inputs)
    if isinstance(op, _MOVES + _UPDATES):
        return _indexed(lower, node, inputs)
    if (result := _computed(op, lower.algebra, node, *map(_boxed, inputs))) is None:
        raise _unsupported(node)
    return [result]


_lowered.register(_IDENTITIES, lambda op, lower, node, inputs: inputs[:1])
_lowered.register(
    Shape | Shape_i, lambda op, lower, node, inputs: _perform(node, [np.empty(np.shape(*inputs))])
)


@_lowered.register(Elemwise | ps.ScalarOp)
def _elementwise(op: Op, lower: Lowering, node: Apply, inputs: list[Items]) -> list[Items]:
    scalar = _scalar_node(op.scalar_op, *(v.dtype for v in node.inputs)) if isinstance(op, Elemwise) else node
    if isinstance(scalar.op, ps.Mul) and node.outputs[0] in lower.derived:
        return [_map(lower.algebra.chain, *inputs)]
    items, shape = _by_item(inputs)
    results = [applied(lower.algebra, scalar, own) for own in items]
    return [as_objects([result[i] for result in results], shape) for i in range(node.nout)]


@_lowered.register(CheckAndRaise)
def _checked(op: Op, lower: Lowering, node: Apply, inputs: list[Items]) -> list[Items]:
    """PyMC's checks of a distribution's parameters stand for a density of zero."""
    failed = -np.inf if getattr(op, "can_be_replaced_by_ninf", False) else np.nan
    holds = lower.algebra.multiply(*(item for value in inputs[1:] for item in scalars(value)))
    return [_map(lambda value: lower.algebra.choose(holds, value, failed), inputs[0])]


@_lowered.register(OpFromGraph)
def _opened(op: Op, lower: Lowering, node: Apply, inputs: list[Items]) -> list[Items]:
    return Lowering(lower.algebra, dict(zip(op.inner_inputs, inputs, strict=True)))(op.inner_outputs)


@_lowered.register(IfElse)
def _branched(op: Op, lower: Lowering, node: Apply, inputs: list[Items]) -> list[Items]:
    pairs = zip(inputs[1 : 1 + op.n_outs], inputs[1 + op.n_outs :], strict=True)
    return [_map(lower.algebra.choose, inputs[0], yes, no) for yes, no in pairs]


@_lowered.register(Blockwise)
def _batched(op: Op, lower: Lowering, node: Apply, inputs: list[Items]) -> list[Items]:
    rank = op.batch_ndim(node)
    core = op.core_op.make_node(*(v.type.clone(shape=v.type.shape[rank:])() for v in node.inputs))
    batch = np.broadcast_shapes(*(np.shape(value)[:rank] for value in inputs))
    spread = [np.broadcast_to(value, batch + np.shape(value)[rank:]) for value in inputs]
    results = [
        map(_boxed, _lowered(core.op, lower, core, [value[*index, ...] for value in spread]))
        for index in np.ndindex(batch)
    ]
    return [np.stack(outs).reshape(batch + outs[0].shape) for outs in zip(*results, strict=True)]


def _indexed(lower: Lowering, node: Apply, inputs: list[Items]) -> list[Items]:
    """An Op whose first inputs are data, and whose others say where their items go."""
    op = node.op
    n_data = len(inputs) if isinstance(op, basic.MakeVector | basic.Join) else 1 + isinstance(op, _UPDATES)
    if any(map(_symbolic, inputs[n_data:])):
        return [_looked_up(lower, node, inputs, n_data)]
    if isinstance(op, _UPDATES) and not op.set_instead_of_inc:
        return [_incremented(lower.algebra, op, *inputs)]
    items = np.concatenate([np.ravel(_boxed(value)) for value in inputs[:n_data]])
    if isinstance(op, basic.MakeVector):
        return [items]
    places = _places(node, inputs[:n_data], inputs[n_data:])
    return [items[own.ravel()].reshape(own.shape) for own in places]


def _places(node: Apply, data: list[Items], indices: list[Items]) -> list[Items]:
    """Let the Op itself show where items go, by running it on their numbers."""
    ends = np.cumsum([np.size(value) for value in data])
    parts = zip(np.split(np.arange(ends[-1], dtype=float), ends[:-1]), data, strict=True)
    outputs = [v.type.clone(dtype="float64")() for v in node.outputs]
    probe = Apply(node.op, [v.type() for v in node.inputs], outputs)
    moved = _perform(probe, [part.reshape(np.shape(value)) for part, value in parts] + indices)
    return [np.asarray(own).astype(int) for own in moved]


def _incremented(algebra: Algebra, op: Op, base: Items, change: Items, *indices: Items) -> Items:
    result, shape = scalars(base), np.shape(base)
    targets = np.arange(len(result)).reshape(shape)[subtensor.indices_from_subtensor(indices, op.idx_list)]
    changes = np.broadcast_to(_boxed(change), np.shape(targets))
    pairs = list(zip(np.ravel(targets).tolist(), changes.flat, strict=True))
    for target, own in dict(pairs).items() if getattr(op, "ignore_duplicates", False) else pairs:
        result[target] = algebra.add(result[target], own)
    return as_objects(result, shape)


def _looked_up(lower: Lowering, node: Apply, inputs: list[Items], n_data: int) -> Items:
    """An index known only at run time, as a choice among all its values."""
    if len(inputs) != n_data + 1 or np.size(inputs[-1]) != 1 or len(getattr(node.op, "idx_list", ())) != 1:
        raise _unsupported(node)
    algebra, index, length, result = lower.algebra, inputs[-1].item(), len(inputs[0]), np.array(np.nan)
    for value in range(length):
        option = _lowered(node.op, lower, node, [*inputs[:-1], np.full(np.shape(inputs[-1]), value)])[0]
        hit = algebra.add(*(algebra.term("eq", index, float(own)) for own in (value, value - length)))
        result = _map(algebra.choose, as_objects([hit], ()), option, result)
    return result


@singledispatch
def _computed(op: Op, algebra: Algebra, node: Apply, *inputs: Items) -> Items | None:
    """The one output of an Op that does arithmetic across items, or None if there is no rule for it."""
    return None


def _looped(entries: Items) -> Matrix | None:
    """A large matrix of mostly nonzero numbers, or of evenly spaced items of theta."""
    if entries.size < LEAST_LOOPED or min(entries.shape) < 2:
        return None
    terms = [own.item_in("theta") for own in entries.flat if isinstance(own, Term)]
    if not terms:
        return Matrix(entries.astype(float)) if np.count_nonzero(entries) > entries.size / 4 else None
    if len(terms) < entries.size or None in terms:
        return None
    items = np.array(terms).reshape(entries.shape)
    strides = int(items[1, 0] - items[0, 0]), int(items[0, 1] - items[0, 0])
    even = (items == items[0, 0] + np.tensordot(strides, np.indices(items.shape), 1)).all()
    return Matrix(entries, int(items[0, 0]), strides) if even else None


@_computed.register(math.Dot)
def _dot(op: Op, algebra: Algebra, node: Apply, a: Items, b: Items) -> Items:
    rows, columns = a.reshape(-1, a.shape[-1]), b.reshape(len(b), -1).T
    if matrix := _looped(rows):
        sums = np.array([algebra.product(matrix, column) for column in columns], object).T
    elif matrix := _looped(columns):
        sums = np.array([algebra.product(matrix, row) for row in rows], object)
    else:
        sums = np.array([[algebra.dot(row, column) for column in columns] for row in rows], object)
    return sums.reshape(a.shape[:-1] + b.shape[1:])


@_computed.register(CAReduce)
def _reduced(op: Op, algebra: Algebra, node: Apply, value: Items) -> Items:
    step = _scalar_node(op.scalar_op, *[node.outputs[0].dtype] * 2)
    axes = range(value.ndim) if op.axis is None else op.axis
    value = np.moveaxis(value, list(axes), range(-len(axes), 0))
    kept = value.shape[: value.ndim - len(axes)]
    groups = value.reshape(int(np.prod(kept)), -1)
    return as_objects([reduce(lambda *pair: applied(algebra, step, pair)[0], own) for own in groups], kept)


@_computed.register(extra_ops.CumOp)
def _accumulated(op: Op, algebra: Algebra, node: Apply, value: Items) -> Items:
    combine = algebra.add if op.mode == "add" else algebra.multiply
    return np.frompyfunc(combine, 2, 1).accumulate(value, axis=op.axis)


@_computed.register(extra_ops.SearchsortedOp)
def _searched(op: Op, algebra: Algebra, node: Apply, edges: Items, values: Items, *sorter: Items) -> Items:
    """The count of the edges below each value, for which their order does not matter."""
    test = "lt" if op.side == "left" else "le"
    return _map(lambda value: algebra.add(*(algebra.term(test, edge, value) for edge in edges)), values)


@_computed.register(Cholesky)
def _factorised(op: Op, algebra: Algebra, node: Apply, matrix: Items) -> Items:
    return cholesky(algebra, matrix) if op.lower else cholesky(algebra, matrix.T).T


@_computed.register(MatrixInverse)
def _inverted(op: Op, algebra: Algebra, node: Apply, matrix: Items) -> Items:
    return eliminated(algebra, matrix, _boxed(np.eye(len(matrix))))


@_computed.register(SolveBase)
def _solved(op: Op, algebra: Algebra, node: Apply, matrix: Items, right: Items) -> Items | None:
    if isinstance(op, SolveTriangular):
        return substituted(algebra, matrix, right, lower=op.lower, unit=op.unit_diagonal)
    if isinstance(op, CholeskySolve):
        factor = matrix if op.lower else matrix.T
        return substituted(algebra, factor.T, substituted(algebra, factor, right, lower=True), lower=False)
    return (
        eliminated(algebra, matrix, right) if getattr(op, "assume_a", "") in ("gen", "sym", "pos") else None
    )


def shapes_of(
    outputs: Sequence[Variable], inputs: Mapping[Variable, tuple[int, ...]]
) -> list[tuple[int, ...]]:
    algebra = Algebra()
    values = {v: leaves(f"input{i}", 0, size, algebra) for i, (v, size) in enumerate(inputs.items())}
    return [np.shape(value) for value in Lowering(algebra, values)(outputs)]


def _unsupported(node: Apply) -> Exception:
    return NotImplementedError(
        f"pmprofile cannot compile the operation {node.op} on a state, the time or `p`. Use "
        "elementwise functions, sums, products, `@` and indexing there. Anything that depends on "
        "parameters alone can be computed outside the function and passed in `params`."
    )
