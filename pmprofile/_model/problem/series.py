"""Tracing one series: its distribution's arguments for one datum, and its loss g."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp

from pmprofile._graph.generated.measuring import Measurement
from pmprofile._graph.terms.builder import Source
from pmprofile._graph.tracing import closure, dependents, floored, protected, rebuilt, unknown
from pmprofile._model.declared.forcing import Formula, is_formula
from pmprofile._model.declared.observations import Argument, Loss, Observations, Observed
from pmprofile._model.problem.equations import Equations
from pmprofile._model.problem.laws import Law
from pmprofile._model.problem.parameters import is_random
from pmprofile._model.reading.columns import (
    find_subjects,
    read_numbers,
    refuse_missing,
    refuse_rows,
    same_length,
    shape_of,
)
from pmprofile._model.reading.labels import of_one_subject
from pmprofile._types import Floats, Tensor, Value

#: Below this many expected counts a mean is bent to stay positive: in the likelihood, and in the
#: inner problem, where a sharper bend would stall Newton's method.
OUTER_FLOOR, INNER_FLOOR = 1e-9, 1e-2
#: The arguments of a distribution that may be infinite.
BOUNDS = ("lower", "upper")
#: The floor of a probability is that of a count, over the number of trials but at least this many.
_FEWEST_TRIALS = 100


@dataclass(frozen=True, eq=False)
class Traced:
    """One series' graphs, on placeholders."""

    source: Observations
    measurement: Measurement
    #: The distribution's arguments, as graphs of the measurement's inputs.
    arguments: dict[str, Argument] = field(default_factory=dict)
    #: By placeholder, the values that differ by row, for each kept row: arrays or tensors.
    rows: dict[Tensor, Floats | Tensor] = field(default_factory=dict)

    def law(self, sources: Mapping[Variable, Source]) -> Law | None:
        if not isinstance(self.source, Observed):
            return None
        return Law.of(self.source._distribution, self.arguments, self.measurement, sources)


def _holds_random(variable: Variable) -> bool:
    return any(map(is_random, ancestors([variable])))


class _Tracer:
    def __init__(self, equations: Equations, series: Observations) -> None:
        self.equations = equations
        self.parameters = equations.parameters
        self.series = series
        self.where = series._where
        self.y, self.rows, self.inputs = pt.dscalar(), dict[Tensor, Floats | Tensor](), dict[Tensor, Tensor]()
        equations.sources[self.y] = Source("columns", len(equations.columns))
        self.own_params = {name: self.data(name, value) for name, value in series._params.items()}
        if clashes := sorted(self.own_params.keys() & equations.p.keys()):
            raise ValueError(f"{self.where}: {clashes} are in the ODE's `params` too. Give them other names.")

    def call(self, function: Formula, where: str, *first: Tensor) -> Tensor:
        more = {
            k: v if isinstance(v, Variable) else self.parameters.tensor(v, where)
            for k, v in self.own_params.items()
        }
        return self.parameters.tensor(self.equations.call(function, where, *first, more=more), where)

    def of_variable(self, value: Tensor, where: str) -> tuple[Tensor, tuple[int, ...], bool]:
        """A variable as a tensor, its shape, and whether it went by subject and now goes by row."""
        series, parameters = self.series, self.parameters
        by_subject = parameters.for_each_subject(value, series._times.size, where) is not None
        value = parameters.tensor(value, where)
        shape = parameters.guess(value, where).shape
        if by_subject or shape == (1,) or series._table:
            value = parameters.same_shape(value, where, shape)
        if not by_subject:
            return value, shape, False
        index = [find_subjects(series._labels, parameters.subjects, where)]
        index += [series._items] * (len(shape) == 2 and series._items is not None)
        return value[*index], (series._times.size, *shape[len(index) :]), True

    def data(self, name: str, value: Value | None) -> Value | None:
        """A number or variable as it is, or a placeholder if it has a value for each row."""
        series, where, count = self.series, f"{self.where}, `{name}`", self.series._times.size
        if isinstance(value, Variable):
            value, shape, in_rows = self.of_variable(value, where)
        else:
            if series._only_subject is not None:
                value = of_one_subject(value, series._only_subject, self.parameters.subjects, count, where)
            shape, in_rows = shape_of(value), False
        if shape == (1,) and count > 1:
            return (pt.as_tensor(value) if name in BOUNDS else self.parameters.tensor(value, where))[0]
        if series._table and shape and not in_rows:
            value, shape = series._table.spread(value, shape, where), (count,)
        if len(shape) != 1:
            return value
        same_length(where, count, shape[0])
        return self.column(name, value, where)

    def column(self, name: str, value: Value, where: str) -> Tensor:
        """A placeholder for a value that differs by row."""
        series, parameters = self.series, self.parameters
        if not isinstance(value, Variable):
            value = read_numbers(value, where, infinite=name in BOUNDS)
            refuse_missing(np.isnan(value) & ~np.isnan(series._values), where)
        varies = isinstance(value, Variable) and bool(parameters.unknowns(value))
        if varies:
            self.refuse_without_model(where)
        placeholder, column = pt.dscalar(name), len(self.equations.columns) + 1 + len(self.rows)
        self.equations.sources[placeholder] = Source("columns", column, (), varies)
        self.rows[placeholder] = value if series._kept.size == series._times.size else value[series._kept]
        return placeholder

    def argument(self, name: str, value: Argument) -> Argument:
        equations, where = self.equations, f"{self.where}, `{name}`"
        if isinstance(value, str):
            if value not in equations.x and value not in equations.p:
                raise unknown(value, "state", list(equations.x), where)
            return equations.x[value] if value in equations.x else equations.p[value]
        return self.call(value, where) if is_formula(value) else self.data(name, value)

    def refuse_without_model(self, where: str) -> None:
        if self.parameters.model is None:
            raise ValueError(
                f"{where} uses a symbolic variable that is not in `params`. In `profiled_likelihood`, "
                "put it there and read it with a function, as in `lambda t, x, p: p.sigma`."
            )

    def opened(self, graphs: dict[str, Tensor]) -> dict[str, Tensor]:
        """Open the graphs, and note what the inner problem must hold."""
        equations = self.equations
        opened, pieces = equations.opened(list(graphs.values()), self.where)
        for piece in pieces:
            if not self.parameters.unknowns(piece.value) <= equations.followed:
                self.refuse_without_model(self.where)
                equations.held.append(piece)
        for name, graph in zip(graphs, opened, strict=True):
            if graph.ndim > (self.series._items is not None):
                raise ValueError(
                    f"{self.where}, `{name}`: the value for one datum must be a scalar. Index or sum a "
                    "vector state, give `observed` a column for each of its items, or name each row's "
                    "`item`. Pass an array with a value for each row as an argument itself."
                )
        return dict(zip(graphs, equations.with_estimated_inputs(opened), strict=True))

    def note_dispersion(self, arguments: Mapping[str, Argument]) -> None:
        """All but the first argument that reads a state set the spread or shape."""
        values = []
        for name in sorted(arguments, key=lambda name: name != "mu"):
            node = getattr(arguments[name], "owner", None)
            if node is not None and isinstance(node.op, RandomVariable):
                values += node.op.dist_params(node)
            elif isinstance(arguments[name], Variable):
                values.append(arguments[name])
        reading = dependents(values, list(self.equations.x.values()))
        location = next((value for value in values if value in reading), None)
        others = set(ancestors([value for value in values if value is not location]))
        self.equations.dispersion += [
            piece for piece in self.parameters.pieces if piece.placeholder in others
        ]

    def distribution(self, arguments: Mapping[str, Argument], ndim: int = 0) -> Tensor:
        assert isinstance(self.series, Observed)
        try:
            variable = self.series._make(**arguments)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{self.where}: the distribution refused its arguments: {error}") from error
        if not isinstance(variable, Variable) or variable.ndim > ndim:
            raise TypeError(f"{self.where} needs a univariate distribution with scalar arguments.")
        return variable

    def kept_positive(self, arguments: dict[str, Argument]) -> dict[str, Argument]:
        """Protect the cases in which the likelihood itself does not keep a state's error above zero."""
        states = list(self.equations.x.values())
        variable = self.distribution(arguments, self.series._items is not None)
        graphs = {name: value for name, value in arguments.items() if isinstance(value, Variable)}
        if isinstance(variable.owner.op, CensoredRV):
            return arguments | dict(
                zip(graphs, protected(list(graphs.values()), states, (ps.Log,)), strict=True)
            )
        if not variable.dtype.startswith("int"):
            return arguments
        reading, arguments = dependents(list(graphs.values()), states), dict(arguments)
        if (mean := graphs.get("mu")) in reading:
            arguments["mu"] = floored(mean, self.floor("mu"))
        if (p := graphs.get("p")) is not None and p in reading:
            floor = self.floor("p") / pt.maximum(arguments.get("n", 0), _FEWEST_TRIALS)
            arguments["p"] = pt.switch(p < 0.5, floored(p, floor), 1 - floored(1 - p, floor))
        return arguments

    def floor(self, name: str) -> Tensor:
        """All series share one column of theta for it."""
        floors = self.equations.floors
        if not floors:
            floors.append(self.parameters.add(pt.constant(np.float64(OUTER_FLOOR)), name))
        return floors[0].placeholder

    def input_for(self, graph: Tensor) -> Tensor:
        """A scalar placeholder for one of the law's inputs."""
        placeholder = pt.dscalar()
        self.inputs[placeholder] = graph.astype("float64")
        return placeholder.astype(graph.dtype if "int" in graph.dtype else "float64")

    def on_inputs(self, argument: Argument) -> Argument:
        """An argument as a graph of the law's inputs. One that is a distribution has its own."""
        if not isinstance(argument, Variable):
            return argument
        if not _holds_random(argument):
            return self.input_for(argument)
        placed = dependents([argument], list(self.equations.all_sources()))

        def change(node: Apply, inputs: list[Tensor]) -> None:
            for i, own in enumerate(node.inputs if isinstance(node.op, RNGConsumerOp) else []):
                if (
                    getattr(own, "dtype", None)
                    and (own in placed or own.type.shape == (1,))
                    and not _holds_random(own)
                ):
                    inputs[i] = self.input_for(own)

        return rebuilt([argument], change)[0]

    def check_lengths(self, lengths: set[int], needed: int) -> None:
        """A table has a column for each item of the vectors, and a long one may leave some out."""
        is_table = self.series._table is not None
        if is_table and needed > 1 and not lengths:
            raise ValueError(
                f"{self.where} has {needed} columns of data, but no argument is a vector. Give `observed` "
                "one column, or make a series for each. Put replicates below each other, with their times."
            )
        length = min(lengths, default=needed)
        if len(lengths) > 1 or length < needed or (is_table and length > needed):
            raise ValueError(
                f"{self.where} has data for {needed} items, but its arguments have {sorted(lengths)}. "
                "Give `observed` one column for each item."
            )

    def items(self) -> list[int] | None:
        """The items that the kept rows have, once each vector is seen to be long enough."""
        series = self.series
        if series._items is None:
            return None
        shapes = self.equations.shapes(list(self.inputs.values()), self.where)
        lengths = {shape[0] for shape in shapes if shape not in ((), (1,))}
        self.check_lengths(lengths, series._table.shape[1] if series._table else int(series._items.max()) + 1)
        self.inputs = {
            k: v[0] if shape == (1,) else v for (k, v), shape in zip(self.inputs.items(), shapes, strict=True)
        }
        return np.unique(series._items[series._kept]).tolist()

    def loss(self, series: Loss) -> Traced:
        known = len(self.equations.held)
        g = self.opened({"g": self.call(series._g, f"{self.where}, `g`", self.y)})["g"].astype("float64")
        self.equations.dispersion += self.equations.held[known:]
        read = set(ancestors([g]))
        copies = {v: v.type() for v in self.equations.all_sources() if v in read and v is not self.y}
        inputs = {copy: v for v, copy in copies.items()}
        return Traced(
            series, Measurement(graph_replace(g, copies, strict=False), self.y, inputs), {}, self.rows
        )

    def observed(self, series: Observed) -> Traced:
        arguments = {k: self.argument(k, v) for k, v in series._arguments.items()}
        arguments |= self.opened({k: v for k, v in arguments.items() if isinstance(v, Variable)})
        self.note_dispersion(arguments)
        arguments = {name: self.on_inputs(value) for name, value in self.kept_positive(arguments).items()}
        variable = self.distribution(arguments)
        if variable.dtype.startswith("int"):
            remedy = "This distribution is for counts: round the values or use another."
            refuse_rows(
                series._values % 1 > 0, self.where, "a fraction, outside the support,", remedy, series._values
            )
        g = -pm.logp(
            variable,
            self.y.astype("float64" if "float" in variable.dtype else variable.dtype),
            warn_rvs=False,
        )
        if closure([g], [self.y, *self.inputs]):
            raise ValueError(
                f"{self.where}: pass the variables that the distribution uses as keyword arguments."
            )
        normal, items = self.normal(series, arguments), self.items()
        return Traced(
            series, Measurement(g.astype("float64"), self.y, self.inputs, items, normal), arguments, self.rows
        )

    def normal(self, series: Observed, arguments: Mapping[str, Argument]) -> tuple[Tensor, Tensor] | None:
        """The inputs that are the location and the scale, if the law is a normal or log-normal one."""
        if series._distribution not in (pm.Normal.dist, pm.LogNormal.dist) or arguments.keys() != {
            "mu",
            "sigma",
        }:
            return None
        pair = arguments["mu"], arguments["sigma"]
        return pair if all(isinstance(v, Variable) and v in self.inputs for v in pair) else None


def trace_series(equations: Equations, series: Observations) -> Traced:
    tracer = _Tracer(equations, series)
    return tracer.loss(series) if isinstance(series, Loss) else tracer.observed(cast(Observed, series))
