"""Gathering everything that f and g read into theta, which has a row for each subject."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RNGConsumerOp

from pmprofile._graph.ops.forward import Known
from pmprofile._graph.quick import quick_function
from pmprofile._graph.terms.builder import Source
from pmprofile._graph.tracing import is_constant, unknown
from pmprofile._model.declared.forcing import Scaled
from pmprofile._model.reading.axes import dims_of
from pmprofile._model.reading.columns import only_column, read_array
from pmprofile._model.reading.labels import by_subject, names_subjects, warn_of_other_order
from pmprofile._types import Flags, Floats, Ints, Model, Tensor, Value

#: Data with up to this many values for each subject have derivatives, since `pm.do` can tie them to a
#: variable. More would slow every gradient.
_MOST_TIED = 32
#: A shape that is the same with each of these for an open length does not depend on it.
_TRIAL_LENGTHS = (101, 102)


@dataclass(frozen=True, eq=False)
class Piece:
    """Some consecutive columns of theta."""

    value: Tensor  # with a leading subject axis if `per_subject`
    guess: Floats  # by subject and column
    placeholder: Tensor
    source: Source
    per_subject: bool
    estimated: bool  # whether it holds a free variable
    where: str  # the argument that it comes from

    @property
    def columns(self) -> slice:
        return slice(self.source.items.start, self.source.items.stop)


def is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)


def refuse_foreign(model: Model, graphs: Sequence[Variable], where: str) -> None:
    """A random variable that is not the model's own would be frozen at one draw.

    Inside one of the model's variables, one without a name is a part of its distribution.
    """
    own = set(model.root.basic_RVs)
    outside = set(ancestors(graphs, blockers=own))
    for variable in filter(is_random, ancestors(graphs)):
        if (
            variable not in own
            and isinstance(variable.type, pt.TensorType)
            and (variable.name or variable in outside)
        ):
            raise ValueError(
                f"{where} uses the random variable {variable.name or str(variable.owner.op)!r}, which "
                "does not belong to this model. Make it in this model's `with` block, and without `.dist`."
            )


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Tensors as one vector. Each run of constants becomes one, so that the graph stays small."""
    vectors = []
    for constant, run in groupby(parts, lambda part: isinstance(part, Constant)):
        if constant:
            vectors.append(pt.constant(np.concatenate([part.data.ravel() for part in run])))
        else:
            vectors += [part.ravel() for part in run]
    return pt.concatenate(vectors)


def _shape_of_input(value: Tensor, unknowns: list[Variable], where: str) -> tuple[int, ...]:
    """A slice of a vector has a definite shape even if the vector's length is left open."""
    if None not in value.type.shape:
        return value.type.shape
    function, shapes = quick_function(unknowns, [value.shape]), set()
    for length in _TRIAL_LENGTHS:
        with suppress(ValueError, IndexError):
            inputs = [np.ones([size or length for size in v.type.shape], v.dtype) for v in unknowns]
            shapes.add(tuple(function(*inputs)[0]))
    if len(shapes) != 1:
        raise ValueError(f"{where} has an unknown shape. State it with `pt.specify_shape`.")
    return shapes.pop()


class Parameters:
    """Builds theta. Without a model, any symbolic input counts as a free parameter."""

    def __init__(self, model: Model | None, subjects: pd.Index | None) -> None:
        self.model, self.subjects = model, subjects
        self.dim: str | None = None if subjects is None else subjects.name
        self.count = 1 if subjects is None else len(subjects)
        self.pieces: list[Piece] = []
        self.size = 0
        self._dims = {} if model is None else model.named_vars_to_dims

    def unknowns(self, *values: Tensor) -> set[Variable]:
        """The free variables that the values are made of."""
        if self.model is None:
            roots = (v for v in ancestors(values) if v.owner is None)
            return {v for v in roots if not isinstance(v, Constant | SharedVariable)}
        free = set(self.model.root.free_RVs)
        return free.intersection(ancestors(values, blockers=free))

    @cached_property
    def _start(self) -> dict[Variable, np.ndarray]:
        if self.model is None or not (model := self.model.root).free_RVs:
            return {}
        values = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
        )
        return dict(zip(model.free_RVs, quick_function([], values)(), strict=True))

    def guess(self, value: Tensor, where: str) -> Floats:
        """The value at the model's initial point, which also tells its shape."""
        if isinstance(value, Constant):
            return np.asarray(value.data, dtype=float)
        unknowns = list(self.unknowns(value))
        if self.model is not None:
            refuse_foreign(self.model, [value], where)
        elif unknowns:
            return np.ones(_shape_of_input(value, unknowns, where))
        if value in unknowns:
            return np.asarray(self._start[value], dtype=float)
        known = [self._start[variable] for variable in unknowns]
        return np.asarray(quick_function(unknowns, [value])(*known)[0], dtype=float)

    def tensor(self, value: Value, where: str) -> Tensor:
        """A number, array, list or model variable as a tensor."""
        if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
            return pt.stack([self.tensor(item, where) for item in value])
        if isinstance(value, Variable):
            return pt.as_tensor(value, allow_xtensor_conversion=True)
        return pt.constant(read_array(only_column(value) if hasattr(value, "columns") else value, where))

    def folded(self, value: Tensor, where: str) -> Tensor:
        """The tensor, as a constant if nothing can change it."""
        return pt.constant(self.guess(value, where)) if is_constant(value) else value

    def entry(self, value: Value, where: str) -> Piece:
        """Add an entry of `params` or `initial`. Labels, if it has any, tell whose each value is."""
        dims = {} if self.model is None else self.model.coords
        warn_of_other_order(value, {k: v for k, v in dims.items() if k != self.dim}, where)
        value, per_subject = by_subject(value, self.subjects, where, dims)
        return self.add(self.tensor(value, where), where, per_subject=per_subject)

    def scaled(self, value: Scaled, params: Mapping[str, Piece], rows: Ints, owners: Ints) -> Tensor:
        """The value of each occurrence of an event, which is given by its row and its subject."""
        result = pt.constant(value.factors[rows])
        for name, own in value.times.items():
            result = self._of_owners(own, params, owners, f"`{name}`") * result
        for name, own in value.over.items():
            result = result / self._of_owners(own, params, owners, f"`{name}`")
        return result

    def _of_owners(self, own: Value, params: Mapping[str, Piece], owners: Ints, where: str) -> Tensor:
        if isinstance(own, str):
            if own not in params:
                raise unknown(own, "parameter", list(params), where)
            tensor, per_subject, shape = params[own].value, params[own].per_subject, params[own].source.shape
        else:
            own, labelled = by_subject(own, self.subjects, where)
            tensor = self.tensor(own, where)
            guess = self.guess(tensor, where)
            per_subject = self._per_subject(tensor, guess) if labelled is None else labelled
            shape = guess.shape[per_subject:]
        if shape:
            raise ValueError(f"{where} must be one value, or one for each subject, but has shape {shape}.")
        return self.same_shape(tensor, where)[owners] if per_subject else tensor

    def subject_axis(self, value: Tensor) -> int | None:
        """The axis of a variable or expression that is known to run over the subjects."""
        dims = () if self.dim is None else dims_of(value, self._dims)
        return dims.index(self.dim) if self.dim in dims else None

    def for_each_subject(self, value: Value, n_rows: int, where: str) -> Tensor | None:
        """A value that could go by row, as a tensor by subject if its labels say so; otherwise None."""
        if isinstance(value, Variable):
            return self.tensor(value, where) if self.subject_axis(value) == 0 else None
        if not names_subjects(value, self.subjects, n_rows, where):
            return None
        value, per_subject = by_subject(value, self.subjects, where)
        return self.tensor(value, where) if per_subject else None

    def _per_subject(self, value: Tensor, guess: Floats) -> bool:
        if self.dim is None or guess.shape[:1] != (self.count,):
            return False
        dims = self._dims.get(value.name)
        return dims is None or dims[0] == self.dim

    def add(
        self, value: Tensor, where: str, *, per_subject: bool | None = None, varies: bool | None = None
    ) -> Piece:
        guess = self.guess(value, where)
        if per_subject is None:
            per_subject = self._per_subject(value, guess)
        shape, fixed = guess.shape[per_subject:], is_constant(value)
        estimated = not fixed if self.model is None else bool(self.unknowns(value))
        if varies is None:
            varies = estimated or (
                not fixed and "float" in value.dtype and bool(np.prod(shape) <= _MOST_TIED)
            )
        value = value.astype("float64") if fixed else self._guarded(value, guess.shape, where, varies)
        source = Source("theta", self.size, shape, bool(varies))
        guess = np.broadcast_to(guess, (self.count, *shape)).reshape(self.count, -1)
        placeholder = pt.tensor(dtype="float64", shape=shape)
        self.pieces.append(Piece(value, guess, placeholder, source, per_subject, estimated, where))
        self.size += guess.shape[1]
        return self.pieces[-1]

    def _data_in(self, value: Tensor) -> list[str]:
        free = set() if self.model is None else set(self.model.root.free_RVs)
        return [v.name for v in ancestors([value], blockers=free) if isinstance(v, SharedVariable) and v.name]

    def same_shape(self, value: Tensor, where: str, shape: tuple[int, ...] | None = None) -> Tensor:
        """The tensor, with an error if `pm.set_data` changes its shape, which indexing would hide."""
        if not (value.ndim and (data := self._data_in(value))):
            return value
        shape = self.guess(value, where).shape if shape is None else shape
        message = (
            f"{where} (from {data}) had shape {shape} when the ODE was built. Build the model again for "
            "another shape."
        )
        return CheckAndRaise(ValueError, message)(value, pt.eq(value.shape, shape).all())

    def _guarded(self, value: Tensor, shape: tuple[int, ...], where: str, varies: bool) -> Tensor:
        """The value, with errors for the changes of its data that the generated code cannot follow."""
        data, value = self._data_in(value), self.same_shape(value.astype("float64"), where, shape)
        return value if varies else Known(where + f" (from {data})" * bool(data))(value)

    def made_varying(self, piece: Piece) -> Piece:
        """The piece with derivatives, in its place."""
        index = self.pieces.index(piece)
        self.pieces[index] = replace(piece, source=replace(piece.source, varies=True))
        return self.pieces[index]

    def flags(self, pieces: Sequence[Piece]) -> Flags:
        """Which columns belong to these pieces."""
        flags = np.zeros(self.size, dtype=bool)
        for piece in pieces:
            flags[piece.columns] = True
        return flags

    def theta(self) -> Tensor:
        """All pieces as one vector, subject after subject."""
        if self.dim is None and all(piece.value.ndim == 0 for piece in self.pieces):
            return pt.stack([piece.value for piece in self.pieces])
        values = joined([piece.value for piece in self.pieces])
        if self.dim is None:
            return values
        index, start = [], 0
        for piece in self.pieces:
            own = np.arange(piece.guess.size if piece.per_subject else piece.guess.shape[1])
            index.append(np.broadcast_to(start + own.reshape(-1, piece.guess.shape[1]), piece.guess.shape))
            start += own.size
        return values[np.hstack(index).ravel()]
