"""Keeping on disk what was derived from a graph, under a hash of that graph.

Differentiating and simplifying even a small graph takes PyTensor tenths of a second in each process.
"""

import io
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from types import FunctionType
from typing import Any
from uuid import uuid4

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import TensorType

from pmprofile._native.disk import Quota

_FOLDER = pytensor.config.base_compiledir / "pmprofile"
_QUOTA = Quota()
_LIBRARIES = {"pmprofile", "pytensor", "pymc", "numpy", "builtins", "copyreg"}


class _OwnCodeError(Exception):
    """The graph holds a user's code, which can change while its name stays the same."""


class _Describer(pickle.Pickler):
    def reducer_override(self, item: object) -> Any:
        if isinstance(item, OpFromGraph | FromFunctionOp):  # their pickles leave the user's functions out
            raise _OwnCodeError
        if isinstance(item, type | FunctionType) and item.__module__.split(".")[0] not in _LIBRARIES:
            raise _OwnCodeError
        if isinstance(item, FunctionType) and "<locals>" in item.__qualname__:  # as in PyMC's `Interval`
            place = item.__module__, item.__qualname__, item.__code__.co_firstlineno
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
            return tuple, ([place, cells, item.__defaults__, item.__kwdefaults__],)
        return NotImplemented


def _describe(op: object) -> bytes:
    file = io.BytesIO()
    _Describer(file).dump(op)
    return file.getvalue()


@cache
def _code_key() -> bytes:
    folders = "_graph", "_numerics", "_native", "_likelihood"  # all that derive what is kept
    files = sorted(file for name in folders for file in (Path(__file__).parents[1] / name).rglob("*.py"))
    versions = f"{pytensor.__version__} {pm.__version__} {np.__version__}"
    return sha256(b"".join(file.read_bytes() for file in files) + versions.encode()).digest()


def fingerprint(
    graphs: Sequence[Variable],
    inputs: Mapping[Variable, object],
    also: object = None,
    *,
    with_source: bool = True,
) -> str | None:
    """A hash of the graphs' operations, constants and wiring, or None if it would not pin them down.

    The inputs count by the `repr` of what they map to, other roots by their type, and `also` whole.
    `with_source` takes this package's code and the libraries' versions in.
    """
    numbers: dict[Variable, int] = {}
    ops: dict[int, bytes] = {}
    digest = sha256(
        _code_key() * with_source + f"{pytensor.config.floatX} {pytensor.config.cast_policy}".encode()
    )

    def number(variable: Variable) -> int:
        if variable not in numbers:
            numbers[variable] = len(numbers)
            kind = variable.type if isinstance(variable.type, TensorType) else _describe(variable.type)
            digest.update(repr((kind, inputs.get(variable))).encode())
            if isinstance(variable, Constant):
                digest.update(_describe(variable.data))
        return numbers[variable]

    try:
        for variable in inputs:
            number(variable)
        for node in toposort(graphs, blockers=inputs):
            if id(node.op) not in ops:
                ops[id(node.op)] = _describe(node.op)
            digest.update(ops[id(node.op)] + str([number(v) for v in (*node.inputs, *node.outputs)]).encode())
        digest.update(str([number(graph) for graph in graphs]).encode() + _describe(also))
    except (_OwnCodeError, pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return digest.hexdigest()


def kept[T](
    label: str, graphs: Sequence[Variable], inputs: Mapping[Variable, object], derive: Callable[[], T],
    also: object = None,
) -> T:  # fmt: skip
    """What `derive` returns, which must follow from the other arguments alone."""
    key = fingerprint(graphs, inputs, also) if pytensor.config.numba__cache else None
    if key is None:
        return derive()
    path = _FOLDER / sha256(f"{label} {key}".encode()).hexdigest()
    with suppress(Exception):  # it is missing or damaged
        return pickle.loads(path.read_bytes())
    result, draft = derive(), path.with_name(uuid4().hex)
    with suppress(OSError, RecursionError, pickle.PicklingError, AttributeError, TypeError):
        content = pickle.dumps(result)
        _FOLDER.mkdir(exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)
        _QUOTA.charge(_FOLDER, len(content))
    return result
