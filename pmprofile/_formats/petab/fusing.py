"""A rewrite that joins the small operations around a problem's solver into a few `Interpreted` ones.

Numba takes a third of a second for each node of a graph, and a problem can need 150 just to put its
parameters in their places and to gather their gradients.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pmprofile._formats.petab.batching import Whole
from pmprofile._graph.terms.lowering import Lowering, leaves, scalars
from pmprofile._graph.terms.scalars import Algebra, Scalar, Term, in_order
from pmprofile._native.interpreter import OPERATIONS, Interpreted
from pmprofile._types import Tensor

#: Arrays with more items than these are left to PyTensor, for arithmetic and for moving items about. Writing
#: them out takes a hundredth of a second for each node.
_MOST_COMPUTED, _MOST_MOVED = 300, 20_000
_CODES = {name: code for code, name in enumerate(OPERATIONS)}


class _Fuser:
    """Writes as terms all that can be, in terms of the results of the other nodes."""

    def __init__(self) -> None:
        self.lower, self.checked = Lowering(Algebra(), {}), set[Term]()
        #: The variables that are read as they are, by their leaves.
        self.sources: dict[Term, Variable] = {}
        self.fused: set[Variable] = set()
        #: The most nodes that stay as they are on any way to a variable.
        self.depths: dict[Variable, int] = defaultdict(int)

    def _size(self, variable: Variable) -> float:
        if variable in self.lower.values or isinstance(variable, Constant):
            return np.size(self.lower([variable])[0])
        known = isinstance(variable.type, pt.TensorType) and None not in variable.type.shape
        return math.prod(variable.type.shape) if known else math.inf

    def _is_small(self, node: Apply) -> bool:
        if isinstance(node.op, CheckAndRaise | OpFromGraph) or not all(
            isinstance(own.type, pt.TensorType) and own.dtype != "float32" for own in node.outputs
        ):
            return False
        most = _MOST_COMPUTED if isinstance(node.op, Elemwise | CAReduce) else _MOST_MOVED
        return all(self._size(own) <= most for own in node.inputs)

    def _read(self, variable: Variable) -> None:
        if variable not in self.lower.values and not isinstance(variable, Constant):
            items = leaves(f"input{len(self.sources)}", 0, variable.type.shape, self.lower.algebra)
            self.lower.values[variable] = items
            self.sources |= dict.fromkeys(items.flat, variable)
            self.checked.update(items.flat)

    def _written_out(self, node: Apply) -> bool:
        for own in node.inputs:
            self._read(own)
        # What fails here fails in the same way, or not at all, when the function is called.
        with suppress(NotImplementedError, ValueError, IndexError):
            results = self.lower(node.outputs)
            if max(map(np.size, results)) <= _MOST_MOVED:
                terms = in_order((item for own in results for item in scalars(own)), self.checked)
                if all(term.operation in _CODES for term in terms):
                    self.checked.update(terms)
                    return True
        for own in node.outputs:
            self.lower.values.pop(own, None)
        return False

    def visit(self, node: Apply) -> None:
        fuses = self._is_small(node) and self._written_out(node)
        depth = max((self.depths[own] for own in node.inputs), default=0) + (not fuses)
        self.depths.update(dict.fromkeys(node.outputs, depth))
        self.fused.update(node.outputs * fuses)

    def computed(self, outputs: Sequence[Variable]) -> list[Tensor]:
        """The outputs of one node that stands for all that are behind these."""
        arrays = self.lower(outputs)
        items = [item for own in arrays for item in scalars(own)]
        terms = in_order(items)
        inputs = list(dict.fromkeys(self.sources[term] for term in terms if term in self.sources))
        steps = [term for term in terms if term not in self.sources]
        used = [*items, *(own for step in steps for own in step.arguments)]
        numbers = list(dict.fromkeys(own for own in used if not isinstance(own, Term)))
        work: list[Scalar] = [*numbers, *(leaf for own in self.lower(inputs) for leaf in own.flat), *steps]
        places = {value: place for place, value in enumerate(work)}
        rows = [[_CODES[own.operation], *map(places.get, own.arguments), 0, 0][:4] for own in steps]
        return Interpreted([own.type for own in outputs])(
            np.array(rows, np.uint32).reshape(-1, 4),
            np.array([places[item] for item in items], np.uint32),
            np.array([len(work), *(size for own in arrays for size in np.shape(own))]),
            np.array(numbers, float),
            *inputs,
            return_list=True,
        )


def _fuse(fgraph: FunctionGraph) -> None:
    if not any(isinstance(node.op, Whole) for node in fgraph.apply_nodes):
        return
    fuser, nodes = _Fuser(), fgraph.toposort()
    for node in nodes:
        fuser.visit(node)
    needed = [own for node in nodes if node.outputs[0] not in fuser.fused for own in node.inputs]
    groups = defaultdict(list)
    for own in dict.fromkeys([*needed, *fgraph.outputs]):
        if own in fuser.fused:
            groups[fuser.depths[own]].append(own)
    # From the outputs back, so that no new node brings a replaced one in again.
    for _, outputs in sorted(groups.items(), reverse=True):
        pairs = zip(outputs, fuser.computed(outputs), strict=True)
        fgraph.replace_all([pair for pair in pairs if pair[0] in fgraph.clients], reason="pmprofile_fuse")


# After the rewrites that keep a graph finite in the tails.
optdb.register("pmprofile_fuse", graph_rewriter(_fuse), "numba", position=1.53)
