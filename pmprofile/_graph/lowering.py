"""Evaluating a PyTensor graph of known shapes on arrays of scalar terms."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp, ViewOp
from pytensor.conditional.op import IfElse
from pytensor.graph.basic import Apply, Constant, Variable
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

from pmprofile._graph.forward import Known
from pmprofile._graph.scalars import Algebra, Matrix, Scalar, Term

_IDENTITIES = (
    ViewOp, TypeCastingOp, SpecifyShape, basic.ScalarFromTensor, basic.TensorFromScalar, Known,
)  # fmt: skip
#: Ops whose every output item is a copy of an input item.
_MOVES = (
    DimShuffle, basic.Alloc, basic.MakeVector, basic.Join, basic.Split, basic.ExtractDiag,
    Reshape, JoinDims, SplitDims, extra_ops.Repeat,
    subtensor.Subtensor, subtensor.AdvancedSubtensor,
)  # fmt: skip
#: A product with a matrix of this many entries stays a loop.
LEAST_LOOPED = 200
_LINEAR = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)


def leaves(array: str, start: int, shape: tuple[int, ...], algebra: Algebra) -> Any:
    """Terms that read consecutive items of one of the generated code's arrays."""
    size = int(np.prod(shape))
    return as_objects([algebra.term(f"{array} {start + i}") for i in range(size)], shape)


def as_objects(values: Sequence[Scalar], shape: tuple[int, ...]) -> Any:
    array = np.empty(len(values), dtype=object)
    array[:] = values
    return array.reshape(shape)


def scalars(value: Any) -> list[Scalar]:
    return list(np.asarray(value, dtype=object if _symbolic(value) else float).ravel().tolist())


def _symbolic(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _boxed(value: Any) -> Any:
    return value if _symbolic(value) else as_objects(scalars(value), np.shape(value))


def _settled(value: Any, variable: Variable) -> Any:
    """An ordinary array, if no item depends on run-time values."""
    if _symbolic(value) and not any(isinstance(item, Term) for item in value.flat):
        return value.astype("float64" if "float" in variable.dtype else variable.dtype)
    return value


def _perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


@lru_cache(maxsize=1000)
def _scalar_node(op: Any, *dtypes: str) -> Apply:
    return op.make_node(*(ps.get_scalar_type(dtype)() for dtype in dtypes))


def _looped(entries: Any) -> Matrix | None:
    """A large matrix of mostly nonzero numbers, or of evenly spaced items of theta."""
    if entries.size < LEAST_LOOPED or min(entries.shape) < 2:
        return None
    names = [own.operation if isinstance(own, Term) else "" for own in entries.flat]
    if not any(names):
        return Matrix(entries.astype(float)) if np.count_nonzero(entries) > entries.size / 4 else None
    if not all(name.startswith("theta ") for name in names):
        return None
    items = np.array([int(name[6:]) for name in names]).reshape(entries.shape)
    strides = int(items[1, 0] - items[0, 0]), int(items[0, 1] - items[0, 0])
    even = (items == items[0, 0] + np.tensordot(strides, np.indices(items.shape), 1)).all()
    return Matrix(entries, int(items[0, 0]), strides) if even else None


class Lowering:
    """The values of a graph's variables, given values for its inputs."""

    def __init__(self, algebra: Algebra, inputs: Mapping[Variable, Any]) -> None:
        self.algebra, self.values = algebra, dict(inputs)

    def __call__(self, outputs: Sequence[Variable]) -> list[Any]:
        for node in toposort(outputs, blockers=self.values):
            results = self._node(node, [self._read(variable) for variable in node.inputs])
            self.values.update(zip(node.outputs, map(_settled, results, node.outputs), strict=True))
        return [self._read(variable) for variable in outputs]

    def _read(self, variable: Variable) -> Any:
        if not isinstance(variable, Constant):
            return self.values[variable]
        single = getattr(variable, "dtype", "") == "float32"
        return variable.data.astype("float64") if single else variable.data

    def _node(self, node: Apply, inputs: list[Any]) -> list[Any]:
        op, algebra = node.op, self.algebra
        if isinstance(op, Elemwise | ps.ScalarOp):
            return self._elementwise(node, inputs)
        if isinstance(op, _IDENTITIES):
            return [inputs[0]]
        if isinstance(op, CheckAndRaise):
            # PyMC's checks of a distribution's parameters stand for a density of zero.
            failed = -np.inf if getattr(op, "can_be_replaced_by_ninf", False) else np.nan
            holds = algebra.multiply(*(item for value in inputs[1:] for item in scalars(value)))
            return [self._map(lambda value: algebra.choose(holds, value, failed), inputs[0])]
        if isinstance(op, Shape | Shape_i):
            return _perform(node, [np.empty(np.shape(inputs[0]))])
        if isinstance(op, OpFromGraph):
            inner = Lowering(algebra, dict(zip(op.inner_inputs, inputs, strict=True)))
            return inner(op.inner_outputs)
        if isinstance(op, IfElse):
            pairs = zip(inputs[1 : 1 + op.n_outs], inputs[1 + op.n_outs :], strict=True)
            return [self._map(algebra.choose, inputs[0], yes, no) for yes, no in pairs]
        if isinstance(op, Blockwise):
            return self._blockwise(node, inputs)
        if not any(map(_symbolic, inputs)):
            return _perform(node, inputs)
        if isinstance(op, _MOVES + _LINEAR):
            return self._indexed(node, inputs)
        return [self._arithmetic(node, [_boxed(value) for value in inputs])]

    @staticmethod
    def _map(function: Callable[..., Scalar], *arrays: Any) -> Any:
        spread = np.broadcast(*map(_boxed, arrays))
        items = spread if len(arrays) > 1 else zip(_boxed(arrays[0]).flat)
        return as_objects([function(*values) for values in items], spread.shape)

    def _elementwise(self, node: Apply, inputs: list[Any]) -> list[Any]:
        scalar = node
        if isinstance(node.op, Elemwise):
            scalar = _scalar_node(node.op.scalar_op, *(variable.dtype for variable in node.inputs))
        common = np.broadcast_shapes(*map(np.shape, inputs))
        columns = [
            scalars(value if np.shape(value) == common else np.broadcast_to(value, common))
            for value in inputs
        ]
        results = [self.algebra.apply(scalar, items) for items in zip(*columns, strict=True)]
        return [as_objects([result[i] for result in results], common) for i in range(node.nout)]

    def _blockwise(self, node: Apply, inputs: list[Any]) -> list[Any]:
        op = node.op
        core, rank = op._create_dummy_core_node(node.inputs), op.batch_ndim(node)
        batch = np.broadcast_shapes(*(np.shape(value)[:rank] for value in inputs))
        spread = [np.broadcast_to(value, batch + np.shape(value)[rank:]) for value in inputs]
        results = [
            [_boxed(out) for out in self._node(core, [value[*index, ...] for value in spread])]
            for index in np.ndindex(batch)
        ]
        return [np.stack(outs).reshape(batch + outs[0].shape) for outs in zip(*results, strict=True)]

    def _indexed(self, node: Apply, inputs: list[Any]) -> list[Any]:
        """Let the Op itself show where items go, by running it on numbers."""
        op = node.op
        n_data = 2 if isinstance(op, _LINEAR) else 1
        if isinstance(op, basic.MakeVector | basic.Join):
            n_data = len(inputs)
        if any(map(_symbolic, inputs[n_data:])):
            return [self._looked_up(node, inputs, n_data)]
        items = [item for value in inputs[:n_data] for item in scalars(value)]
        ends = np.cumsum([np.size(value) for value in inputs[:n_data]])

        def moved(numbers: Any) -> list[Any]:
            parts = zip(np.split(numbers, ends[:-1]), inputs, strict=False)
            data = [part.reshape(np.shape(value)) for part, value in parts]
            if isinstance(op, basic.MakeVector):
                return [numbers]
            probe = Apply(
                op, [v.type() for v in node.inputs], [v.type.clone(dtype="float64")() for v in node.outputs]
            )
            return _perform(probe, data + inputs[n_data:])

        if isinstance(op, _MOVES) or op.set_instead_of_inc:
            table = as_objects(items, (len(items),))
            places = [np.asarray(out).astype(int) for out in moved(np.arange(len(items), dtype=float))]
            return [table[place.ravel()].reshape(place.shape) for place in places]
        result, shape = items[: ends[0]], np.shape(inputs[0])
        index = subtensor.indices_from_subtensor(inputs[2:], op.idx_list)
        targets = np.arange(ends[0]).reshape(shape)[index]
        changes = np.broadcast_to(_boxed(inputs[1]), np.shape(targets))
        pairs = list(zip(np.ravel(targets).tolist(), changes.flat, strict=True))
        for target, change in dict(pairs).items() if getattr(op, "ignore_duplicates", False) else pairs:
            result[target] = self.algebra.add(result[target], change)
        return [as_objects(result, shape)]

    def _looked_up(self, node: Apply, inputs: list[Any], n_data: int) -> Any:
        """An index known only at run time, as a choice among all its values."""
        if len(inputs) != n_data + 1 or np.size(inputs[-1]) != 1 or len(node.op.idx_list) != 1:
            raise _unsupported(node)
        index, length, result = inputs[-1].item(), len(inputs[0]), np.array(np.nan)
        for value in range(length):
            option = self._node(node, [*inputs[:-1], np.full(np.shape(inputs[-1]), value)])[0]
            hit = self.algebra.add(
                *(self.algebra.term("eq", index, float(own)) for own in (value, value - length))
            )
            result = self._map(self.algebra.choose, as_objects([hit], ()), option, result)
        return result

    def _arithmetic(self, node: Apply, inputs: list[Any]) -> Any:
        op, algebra = node.op, self.algebra
        if isinstance(op, math.Dot):
            a, b = inputs
            rows, columns = a.reshape(-1, a.shape[-1]), b.reshape(len(b), -1).T
            if matrix := _looped(rows):
                sums = [
                    own
                    for row in zip(*(algebra.product(matrix, c) for c in columns), strict=True)
                    for own in row
                ]
            elif matrix := _looped(columns):
                sums = [own for row in rows for own in algebra.product(matrix, row)]
            else:
                sums = [
                    algebra.add(*map(algebra.multiply, row, column)) for row in rows for column in columns
                ]
            return as_objects(sums, a.shape[:-1] + b.shape[1:])
        if isinstance(op, CAReduce):
            step = _scalar_node(op.scalar_op, *[node.outputs[0].dtype] * 2)
            axes = range(inputs[0].ndim) if op.axis is None else op.axis
            values = np.moveaxis(inputs[0], list(axes), range(-len(axes), 0))
            kept = values.shape[: values.ndim - len(axes)]
            groups = values.reshape(int(np.prod(kept)), -1)
            return as_objects([reduce(lambda *ab: algebra.apply(step, ab)[0], g) for g in groups], kept)
        if isinstance(op, extra_ops.CumOp):
            combine = algebra.add if op.mode == "add" else algebra.multiply
            return np.frompyfunc(combine, 2, 1).accumulate(inputs[0], axis=op.axis)
        if isinstance(op, extra_ops.SearchsortedOp) and len(inputs) == 2:
            test = "lt" if op.side == "left" else "le"
            return self._map(
                lambda value: algebra.add(*(algebra.term(test, edge, value) for edge in inputs[0])),
                inputs[1],
            )
        if isinstance(op, Cholesky):
            return self._cholesky(inputs[0]) if op.lower else self._cholesky(inputs[0].T).T
        if isinstance(op, SolveTriangular):
            return self._substituted(*inputs, lower=op.lower, unit=op.unit_diagonal)
        if isinstance(op, CholeskySolve):
            factor = inputs[0] if op.lower else inputs[0].T
            return self._substituted(factor.T, self._substituted(factor, inputs[1], lower=True), lower=False)
        if isinstance(op, SolveBase | MatrixInverse):
            matrix, right = inputs if len(inputs) == 2 else (inputs[0], _boxed(np.eye(len(inputs[0]))))
            if isinstance(op, MatrixInverse) or getattr(op, "assume_a", None) in ("gen", "sym", "pos"):
                return self._eliminated(matrix, right)
        raise _unsupported(node)

    def _cholesky(self, matrix: Any) -> Any:
        """The lower factor, which has NaN if there is none."""
        algebra, factor = self.algebra, _boxed(np.zeros(matrix.shape))
        for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
            rest = algebra.subtract(
                matrix[i, j], algebra.add(*map(algebra.multiply, factor[i, :j], factor[j, :j]))
            )
            factor[i, j] = algebra.term("sqrt", rest) if i == j else algebra.divide(rest, factor[j, j])
        return factor

    def _substituted(self, matrix: Any, right: Any, *, lower: bool, unit: bool = False) -> Any:
        """Solve a triangular system."""
        if not lower:
            return self._substituted(matrix[::-1, ::-1], right[::-1], lower=True, unit=unit)[::-1]
        algebra, result = self.algebra, right.reshape(len(matrix), -1).copy()
        for i, k in np.ndindex(result.shape):
            rest = algebra.subtract(
                result[i, k], algebra.add(*map(algebra.multiply, matrix[i, :i], result[:i, k]))
            )
            result[i, k] = rest if unit else algebra.divide(rest, matrix[i, i])
        return result.reshape(right.shape)

    def _eliminated(self, matrix: Any, right: Any) -> Any:
        """Solve a small linear system, as for a mass matrix, by Gauss-Jordan with pivoting."""
        algebra, size = self.algebra, len(matrix)
        rows = [[*a, *b] for a, b in zip(matrix, right.reshape(size, -1), strict=True)]
        for k in range(size):
            for i in range(k + 1, size):
                if rows[i][k] != 0.0:
                    swap = algebra.term(
                        "gt", algebra.term("fabs", rows[i][k]), algebra.term("fabs", rows[k][k])
                    )
                    pairs = [
                        (algebra.choose(swap, b, a), algebra.choose(swap, a, b))
                        for a, b in zip(rows[k], rows[i], strict=True)
                    ]
                    rows[k], rows[i] = map(list, zip(*pairs, strict=True))
            inverse = algebra.divide(1.0, rows[k][k])
            pivot = [algebra.multiply(value, inverse) for value in rows[k]]
            for i, row in enumerate(rows):
                reduced = [
                    algebra.add(a, algebra.multiply(-1.0, row[k], b)) for a, b in zip(row, pivot, strict=True)
                ]
                rows[i] = pivot if i == k else reduced
        return as_objects([value for row in rows for value in row[size:]], right.shape)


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
