"""Tracing `rhs` and each series' g for one time point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape

from pmprofile._graph.lowering import shapes_of
from pmprofile._graph.program import Source
from pmprofile._graph.tracing import (
    Namespace,
    closure,
    dependents,
    floored,
    protected,
    trace,
    unknown,
)
from pmprofile._model.columns import find_subjects, read_numbers, refuse_rows, same_length
from pmprofile._model.forcing import Input
from pmprofile._model.observations import Loss, Observations, Observed
from pmprofile._model.parameters import Parameters, Piece

#: Below this many expected counts a mean is bent to stay positive: in the likelihood, and in the
#: inner problem, where a sharper bend would stall Newton's method.
OUTER_FLOOR, INNER_FLOOR = 1e-9, 1e-2
#: The arguments of a distribution that may be infinite.
BOUNDS = ("lower", "upper")


@dataclass(eq=False)
class TracedSeries:
    """One series' graphs, on placeholders."""

    source: Observations
    y: Any = field(default_factory=pt.dscalar)
    g: Any = None
    arguments: dict[str, Any] = field(default_factory=dict)
    #: By placeholder, the arguments with a value for each kept row: arrays or tensors.
    rows: dict[Any, Any] = field(default_factory=dict)


def _named(values: Any, what: str) -> dict[str, Any]:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise TypeError(f"`{what}` must be a dict whose keys are names.")
    return dict(values)


def _only_shapes(variable: Variable) -> bool:
    """Whether a value depends on nothing but the shapes of others, which are fixed."""
    shapes = [v for v in ancestors([variable]) if v.owner and isinstance(v.owner.op, Shape)]
    return all(v.owner or isinstance(v, Constant) for v in ancestors([variable], blockers=shapes))


class Equations:
    """The placeholders that the user's functions see, and where each gets its value."""

    def __init__(self, parameters: Parameters, params: Any, initial: Any) -> None:
        self.parameters = parameters
        params, initial = _named(params, "params"), _named(initial, "initial")
        if not initial:
            raise ValueError("`initial` is empty. It names the states, as in {'V': V0}.")
        self.inputs = {name: value for name, value in params.items() if isinstance(value, Input)}
        self.t = pt.dscalar("t")
        self.p = {name: pt.dscalar(name) for name in self.inputs}
        self.columns = [self.t, *self.p.values()]
        self.sources = {variable: Source("columns", i) for i, variable in enumerate(self.columns)}
        self.params = {
            name: parameters.entry(value, f"params[{name!r}]")
            for name, value in params.items()
            if name not in self.inputs
        }
        self.p |= {name: piece.placeholder for name, piece in self.params.items()}

        self.states: dict[str, Source] = {}
        self.initial: list[Piece] = []
        self.free: list[bool] = []
        for name, value in initial.items():
            where = f"initial[{name!r}]"
            free = value is None or (isinstance(value, list | tuple) and all(v is None for v in value))
            piece = parameters.entry(np.zeros(np.shape(value)) if free else value, where)
            self.states[name] = Source("x", len(self.free), piece.source.shape, True)
            self.initial.append(piece)
            self.free += [free] * len(piece.source.items)
        self.x = {name: pt.tensor(name, dtype="float64", shape=s.shape) for name, s in self.states.items()}
        self.sources |= {self.x[name]: source for name, source in self.states.items()}
        #: Pieces that the inner problem holds at a reference, the floors among them, and those
        #: that set a distribution's spread or shape and not its location.
        self.held: list[Piece] = []
        self.floors: list[Piece] = []
        self.dispersion: list[Piece] = []
        self._followed: set[Variable] = set()

    def all_sources(self) -> dict[Variable, Source]:
        return self.sources | {piece.placeholder: piece.source for piece in self.parameters.pieces}

    def _call(self, function: Callable[..., Any], where: str, *first: Any) -> Any:
        x, p = Namespace("state", self.x, where), Namespace("parameter", self.p, where)
        return trace(function, where, *first, self.t, x, p)

    def _opened(self, outputs: Sequence[Any], where: str) -> tuple[list[Any], list[Piece]]:
        """The graphs with what they close over moved into theta."""
        pieces, replacements = [], {}
        for leaf in closure(outputs, list(self.all_sources())):
            if leaf.dtype == "int64" and leaf.owner and _only_shapes(leaf):
                replacements[leaf] = pt.constant(self.parameters.guess(leaf, where).astype("int64"))
            else:
                pieces.append(self.parameters.add(leaf, f"A variable used by {where}", per_subject=False))
                replacements[leaf] = pieces[-1].placeholder.astype(leaf.dtype)
        opened = graph_replace(list(outputs), replacements, strict=False) if replacements else outputs
        return list(opened), pieces

    def _shapes(self, outputs: Sequence[Any], where: str) -> list[tuple[int, ...]]:
        try:
            return shapes_of(outputs, {v: source.shape for v, source in self.all_sources().items()})
        except (ValueError, IndexError) as error:
            raise ValueError(f"{where}: shapes or indices do not fit together ({error}).") from error

    def rhs(self, function: Callable[..., Any]) -> Any:
        """f as one vector."""
        result = self._call(function, "`rhs`")
        if not isinstance(result, Mapping):
            raise TypeError(
                f"`rhs` must return a dict with a derivative for each of {list(self.x)}, "
                f"not a {type(result).__name__}."
            )
        for name in result:
            if name not in self.x:
                raise unknown(name, "state", list(self.x), "`rhs` returns a derivative")
        if missing := [name for name in self.x if name not in result]:
            raise ValueError(f"`rhs` returns no derivative for {missing}. Add one, 0 for a constant state.")
        parts = [self.parameters.tensor(result[name], f"The derivative of {name!r}") for name in self.x]
        parts = self._opened(parts, "`rhs`")[0]
        for name, shape in zip(self.x, self._shapes(parts, "`rhs`"), strict=True):
            if shape != self.states[name].shape:
                raise ValueError(
                    f"The derivative of {name!r} has shape {shape}, but initial[{name!r}] has shape "
                    f"{self.states[name].shape}. `rhs` is written for one time and one subject: pass "
                    "values that differ by subject through `params`, and by time as a `pmp.Input`."
                )
        return pt.concatenate([part.astype("float64").ravel() for part in parts])

    def seal_dynamics(self) -> None:
        """Note the variables that the inner problem follows: all that theta holds so far."""
        self._followed = self.parameters.unknowns(*(piece.value for piece in self.parameters.pieces))

    def _argument(self, traced: TracedSeries, name: str, value: Any) -> Any:
        series, where = traced.source, f"{traced.source._where}, `{name}`"
        if isinstance(value, str):
            if value not in self.x and value not in self.p:
                raise unknown(value, "state", list(self.x), where)
            return self.x[value] if value in self.x else self.p[value]
        if callable(value) and not isinstance(value, Variable):
            return self.parameters.tensor(self._call(value, where), where)
        if isinstance(value, Variable):
            if (own := self.parameters.for_each_subject(value, series._times.size, where)) is not None:
                value = own[find_subjects(series._labels, self.parameters.subjects, where)]
            value = self.parameters.tensor(value, where)
            shape = self.parameters.guess(value, where).shape
        else:
            shape = np.shape(value)
        if shape == (1,) and series._times.size > 1:
            return self.parameters.tensor(value, where)[0] if name not in BOUNDS else pt.as_tensor(value)[0]
        if len(shape) != 1:
            return value
        same_length(where, series._times.size, shape[0])
        if not isinstance(value, Variable):
            value = read_numbers(value, where, infinite=name in BOUNDS)
            needed = np.isnan(value) & ~np.isnan(series._values)
            refuse_rows(needed, where, "a missing value", "Fill it in or drop the row.")
        placeholder = pt.dscalar(name)
        column = len(self.columns) + 1 + len(traced.rows)
        varies = isinstance(value, Variable) and bool(self.parameters.unknowns(value))
        if varies:
            self._refuse_without_model(where)
        self.sources[placeholder] = Source("columns", column, (), varies)
        traced.rows[placeholder] = value if series._kept.size == shape[0] else value[series._kept]
        return placeholder

    def _refuse_without_model(self, where: str) -> None:
        if self.parameters.model is None:
            raise ValueError(
                f"{where} uses a symbolic variable that is not in `params`. In `profiled_likelihood`, "
                "put it there and read it with a function, as in `lambda t, x, p: p.sigma`."
            )

    def _scalars(self, graphs: dict[str, Any], where: str) -> dict[str, Any]:
        """Open the graphs of a series, and note what the inner problem must hold."""
        opened, pieces = self._opened(list(graphs.values()), where)
        for piece in pieces:
            if not self.parameters.unknowns(piece.value) <= self._followed:
                self._refuse_without_model(where)
                self.held.append(piece)
        for name, graph in zip(graphs, opened, strict=True):
            if graph.ndim:
                raise ValueError(
                    f"{where}, `{name}`: the value for one datum must be a scalar. Index or sum a "
                    "vector state; pass an array with a value for each row as an argument itself."
                )
        return dict(zip(graphs, opened, strict=True))

    def _note_dispersion(self, arguments: Mapping[str, Any]) -> None:
        """All but the first argument that reads a state set the spread or shape."""
        values = []
        for name in sorted(arguments, key=lambda name: name != "mu"):
            node = getattr(arguments[name], "owner", None)
            if node is not None and isinstance(node.op, RandomVariable):
                values += node.op.dist_params(node)
            elif isinstance(arguments[name], Variable):
                values.append(arguments[name])
        reading = dependents(values, list(self.x.values()))
        location = next((value for value in values if value in reading), None)
        others = set(ancestors([value for value in values if value is not location]))
        self.dispersion += [piece for piece in self.parameters.pieces if piece.placeholder in others]

    def _distribution(self, series: Observed, arguments: Mapping[str, Any]) -> Any:
        try:
            variable = series._make(**arguments)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{series._where}: the distribution refused its arguments: {error}") from error
        if not isinstance(variable, Variable) or variable.ndim:
            raise TypeError(f"{series._where} needs a univariate distribution with scalar arguments.")
        return variable

    def _kept_positive(self, variable: Any, arguments: dict[str, Any]) -> dict[str, Any]:
        """Protect the cases in which the likelihood itself does not keep the spline above zero."""
        states = list(self.x.values())
        names = [name for name, value in arguments.items() if isinstance(value, Variable)]
        values = [arguments[name] for name in names]
        if isinstance(variable.owner.op, CensoredRV):
            return arguments | dict(zip(names, protected(values, states, (ps.Log,)), strict=True))
        reading = dependents(values, states)
        for name in ("mu", "p"):
            if variable.dtype.startswith("int") and name in names and arguments[name] in reading:
                if not self.floors:
                    self.floors.append(self.parameters.add(pt.constant(np.float64(OUTER_FLOOR)), name))
                floor, value = self.floors[0].placeholder, arguments[name]
                if name == "p":
                    floor = floor / pt.maximum(arguments.get("n", 0), 100)
                    value = pt.switch(value < 0.5, floored(value, floor), 1 - floored(1 - value, floor))
                arguments = arguments | {name: value if name == "p" else floored(value, floor)}
        return arguments

    def series(self, series: Observations) -> TracedSeries:
        traced, where = TracedSeries(series), series._where
        self.sources[traced.y] = Source("columns", len(self.columns))
        if isinstance(series, Loss):
            g = self.parameters.tensor(self._call(series._g, f"{where}, `g`", traced.y), where)
            known = len(self.held)
            g = self._scalars({"g": g}, where)["g"]
            self.dispersion += self.held[known:]
        else:
            assert isinstance(series, Observed)
            arguments = {k: self._argument(traced, k, v) for k, v in series._arguments.items()}
            arguments |= self._scalars({k: v for k, v in arguments.items() if isinstance(v, Variable)}, where)
            self._note_dispersion(arguments)
            traced.arguments = self._kept_positive(self._distribution(series, arguments), arguments)
            variable = self._distribution(series, traced.arguments)
            if variable.dtype.startswith("int"):
                remedy = "This distribution is for counts: round the values or use another."
                refuse_rows(
                    series._values % 1 > 0, where, "a fraction, outside the support,", remedy, series._values
                )
            g = -pm.logp(variable, traced.y.astype(variable.dtype), warn_rvs=False)
            if closure([g], list(self.all_sources())):
                raise ValueError(
                    f"{where}: pass the variables that the distribution uses as keyword arguments."
                )
        traced.g = g.astype("float64")
        return traced
