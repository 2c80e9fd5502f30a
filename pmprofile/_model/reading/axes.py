"""The dimensions of an expression's axes, from those of the model's variables that it is made of."""

from collections.abc import Mapping, Sequence

from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import Subtensor
from pytensor.xtensor.basic import TensorFromXTensor

Dims = tuple[str | None, ...]


def _indexed(dims: Dims, cuts: Sequence[object]) -> Dims:
    """An index drops its axis, and a part of an axis no longer has its dimension."""
    kept = [(dim, cut) for dim, cut in zip(dims, cuts, strict=False) if isinstance(cut, slice)]
    return *(dim if cut == slice(None) else None for dim, cut in kept), *dims[len(cuts) :]


def _of_result(node: Apply, inputs: Sequence[Dims]) -> Dims | None:
    op = getattr(node.op, "core_op", node.op)
    if isinstance(op, DimShuffle):
        return tuple(None if axis == "x" else inputs[0][axis] for axis in op.new_order)
    if isinstance(op, Subtensor):
        return _indexed(inputs[0], op.idx_list)
    if isinstance(op, Dot) and len(inputs[0]) == 2:
        return inputs[0][0], inputs[1][-1]
    if isinstance(op, Elemwise):
        return tuple(next(filter(None, dims), None) for dims in zip(*inputs, strict=True))
    return inputs[0] if isinstance(op, ViewOp | SpecifyShape | TensorFromXTensor) else None


def dims_of(value: Variable, named: Mapping[str, Sequence[str | None]]) -> Dims:
    """Each axis' dimension, or None where that cannot be told. `named` has the dims by variable name."""
    found: dict[Variable, Dims] = {}

    def own(variable: Variable) -> Dims:
        stated = named.get(variable.name) or getattr(variable.type, "dims", None)
        return tuple(stated or found.get(variable) or [None] * getattr(variable, "ndim", 0))

    for node in toposort([value]):
        if dims := _of_result(node, list(map(own, node.inputs))):
            found[node.outputs[0]] = dims
    return own(value)
