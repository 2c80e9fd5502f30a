"""Tracing `rhs`, and the formulas of events, for one time point."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape

from pmprofile._graph.generated.dynamics import Rule
from pmprofile._graph.terms.builder import Source
from pmprofile._graph.terms.lowering import shapes_of
from pmprofile._graph.tracing import Namespace, closure, trace, unknown
from pmprofile._model.declared.forcing import Event, Formula, Input, is_formula
from pmprofile._model.problem.forcing.inputs import InputReader
from pmprofile._model.problem.parameters import Parameters, Piece
from pmprofile._model.reading.columns import shape_of
from pmprofile._model.reading.inputs import Table
from pmprofile._model.reading.schedule import Schedule
from pmprofile._types import Floats, Tensor, Value


def _named[T](values: Mapping[str, T], what: str) -> dict[str, T]:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise TypeError(f"`{what}` must be a dict whose keys are names.")
    return dict(values)


def _only_shapes(variable: Variable) -> bool:
    """Whether a value depends on nothing but the shapes of others, which are fixed."""
    shapes = [v for v in ancestors([variable]) if v.owner and isinstance(v.owner.op, Shape)]
    return all(v.owner or isinstance(v, Constant) for v in ancestors([variable], blockers=shapes))


class Equations:
    """The placeholders that the user's functions see, and where each gets its value."""

    def __init__(
        self, parameters: Parameters, params: Mapping[str, Value | Input],
        initial: Mapping[str, Value | None], schedule: Schedule,
    ) -> None:  # fmt: skip
        self.parameters = parameters
        params, initial = _named(params, "params"), _named(initial, "initial")
        if not initial:
            raise ValueError("`initial` is empty. It names the states, as in {'V': V0}.")
        inputs = {name: value for name, value in params.items() if isinstance(value, Input)}
        self.t = pt.dscalar("t")
        self.p = {name: pt.dscalar(name) for name in inputs}
        self.columns = [self.t, *self.p.values()]
        self.sources = {variable: Source("columns", i) for i, variable in enumerate(self.columns)}
        self.params: dict[str, Piece] = {}
        for name, value in params.items():
            if not isinstance(value, Input):
                self.params[name] = parameters.entry(value, f"params[{name!r}]")
                self.p[name] = self.params[name].placeholder
        self.states: dict[str, Source] = {}
        self.x: dict[str, Tensor] = {}
        self.initial: list[Piece] = []
        self.free: list[bool] = []
        for name, start in initial.items():
            self._add_state(name, start)
        #: Each input's table for each subject, and the graphs of those that are estimated.
        self.tables: dict[str, list[Table]] = {}
        self._estimated_inputs = {}
        for name, source in inputs.items():
            reader = InputReader(name, source, schedule, parameters, self.t)
            self.tables[name] = reader.tables
            if reader.graph is not None:
                self._estimated_inputs[self.p[name]] = reader.graph
        #: Pieces that the inner problem holds at a reference, the floors among them, and those
        #: that set a distribution's spread or shape and not its location.
        self.held: list[Piece] = []
        self.floors: list[Piece] = []
        self.dispersion: list[Piece] = []
        #: The variables that the inner problem follows.
        self.followed: set[Variable] = set()
        #: The entries of `params` that a variable replaces while the states settle.
        self.replaced: set[str] = set()

    def _add_state(self, name: str, value: Value | None) -> None:
        free = value is None or (isinstance(value, list | tuple) and all(v is None for v in value))
        piece = self.parameters.entry(np.zeros(shape_of(value)) if free else value, f"initial[{name!r}]")
        self.states[name] = Source("x", len(self.free), piece.source.shape, True)
        self.x[name] = piece.placeholder.type(name)
        self.sources[self.x[name]] = self.states[name]
        self.initial.append(piece)
        self.free += [free] * len(piece.source.items)

    def all_sources(self) -> dict[Variable, Source]:
        return self.sources | {piece.placeholder: piece.source for piece in self.parameters.pieces}

    def make_varying(self, name: str) -> None:
        """Give an entry of `params` derivatives, since a variable takes its place for a while."""
        self.replaced.add(name)
        if name in self.params:
            self.params[name] = self.parameters.made_varying(self.params[name])

    def call[T](
        self, function: Callable[..., T], where: str, *first: Tensor, more: Mapping[str, Tensor] | None = None
    ) -> T:
        x, p = Namespace("state", self.x, where), Namespace("parameter", {**self.p, **(more or {})}, where)
        return trace(function, where, *first, self.t, x, p)

    def opened(self, outputs: Sequence[Tensor], where: str) -> tuple[list[Tensor], list[Piece]]:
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

    def with_estimated_inputs(self, graphs: list[Tensor]) -> list[Tensor]:
        """The graphs with each estimated input as a function of the time and theta."""
        return (
            list(graph_replace(graphs, self._estimated_inputs, strict=False))
            if self._estimated_inputs
            else graphs
        )

    def shapes(self, outputs: Sequence[Tensor], where: str) -> list[tuple[int, ...]]:
        read = set(ancestors(outputs))
        try:
            return shapes_of(
                outputs, {v: source.shape for v, source in self.all_sources().items() if v in read}
            )
        except (ValueError, IndexError) as error:
            raise ValueError(f"{where}: shapes or indices do not fit together ({error}).") from error

    def _derivatives(self, function: Callable[..., Mapping[str, Value]]) -> list[Tensor]:
        if not callable(function):
            raise TypeError("`rhs` must be a function (t, x, p) that returns a dict by state.")
        result = self.call(function, "`rhs`")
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
        return [self.parameters.tensor(result[name], f"The derivative of {name!r}") for name in self.x]

    def rhs(self, function: Callable[..., Mapping[str, Value]]) -> Tensor:
        """f as one vector."""
        parts = self.opened(self._derivatives(function), "`rhs`")[0]
        for name, shape in zip(self.x, self.shapes(parts, "`rhs`"), strict=True):
            if shape != self.states[name].shape:
                raise ValueError(
                    f"The derivative of {name!r} has shape {shape}, but initial[{name!r}] has shape "
                    f"{self.states[name].shape}. `rhs` is written for one time and one subject: pass "
                    "values that differ by subject through `params`, and by time as a `pmp.Input`."
                )
        return pt.concatenate([part.astype("float64").ravel() for part in parts])

    def _formula(self, value: Value | Formula, where: str, allowed: tuple[int, ...]) -> Tensor:
        if isinstance(value, str):
            if value not in self.p:
                raise unknown(value, "parameter", list(self.p), where)
            value = self.p[value]
        elif is_formula(value):
            value = self.call(value, where)
        (graph,) = self.opened([self.parameters.tensor(value, where)], where)[0]
        if (shape := self.shapes([graph], where)[0]) not in ((), allowed):
            raise ValueError(
                f"{where} has shape {shape}, not {allowed}. In an Event with functions or `when`, pass "
                "values that differ by subject through `params`, and give each time its own Event."
            )
        return pt.broadcast_to(graph.astype("float64"), allowed)

    def rule(self, event: Event) -> Rule:
        """The new states after an Event with formulas."""
        new: dict[str, Tensor] = {}
        for name, value, adds in event._changes:
            if name not in self.x:
                raise unknown(name, "state", list(self.x), "Event")
            graph = self._formula(value, f"The event's value for {name!r}", self.states[name].shape)
            new[name] = graph + new.get(name, self.x[name]) if adds else graph
        when = None if event._when is None else self._formula(event._when, "Event, `when`", ())
        targets = tuple(item for name in new for item in self.states[name].items)
        return Rule(targets, pt.concatenate([graph.ravel() for graph in new.values()]), when)

    def with_infusions(self, f: Tensor, infusions: Floats) -> Tensor:
        """f for the spline, with the rows of `EventTable.infusions` as terms that switch on and off.

        Those of one state and amount make a group. Theta gains each group's starts, and then its ends.
        """
        if not infusions.size:
            return f
        theta = pt.concatenate([piece.placeholder.ravel() for piece in self.parameters.pieces])
        keys, groups = np.unique(infusions[:, 3:].astype(int), axis=0, return_inverse=True)
        owners = infusions[:, 0].astype(int)
        pairs = groups * self.parameters.count + owners
        order, places, widths = (
            np.argsort(pairs, kind="stable"),
            np.empty_like(pairs),
            np.zeros(len(keys), int),
        )
        places[order] = np.arange(order.size) - np.searchsorted(pairs[order], pairs[order])
        np.maximum.at(widths, groups, places + 1)
        is_start = np.repeat(np.tile([True, False], len(keys)), np.repeat(widths, 2))
        sides, slots = (
            (np.flatnonzero(is_start), np.flatnonzero(~is_start)),
            (widths.cumsum() - widths)[groups],
        )
        times = np.zeros((self.parameters.count, is_start.size))
        for side, column in zip(sides, (1, 2), strict=True):
            times[owners, side[slots + places]] = infusions[:, column]
        spans = self.parameters.add(pt.constant(times), "Event", per_subject=True).placeholder
        states, columns = np.repeat(keys, widths, axis=0).T
        for state in np.unique(states).tolist():
            starts, ends = (spans[side[states == state]] for side in sides)
            shares = pt.switch((self.t > starts) & (self.t < ends), 1 / (ends - starts), 0)
            f = f[state].inc((theta[columns[states == state]] * shares).sum())
        return f

    def seal_dynamics(self) -> None:
        """Note the variables that the inner problem follows: all that theta holds so far."""
        self.followed = self.parameters.unknowns(*(piece.value for piece in self.parameters.pieces))
