"""Each series' distribution as NumPy functions of the states, for predictions and residuals."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.moments.means import mean
from pymc.distributions.shape_utils import change_dist_size
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pmprofile._graph.generated.measuring import Measurement
from pmprofile._graph.operators import symbolic
from pmprofile._graph.quick import quick_function, random_function
from pmprofile._graph.terms.builder import Source
from pmprofile._model.declared.observations import Argument
from pmprofile._types import Floats, Ints, Tensor

#: PyMC's ways of saying that a distribution lacks a function.
_LACKING = (NotImplementedError, UndefinedMomentException, TypeError)
#: A mean that PyMC has no formula for is that of this many draws, which is within 3% of the datum's sd.
_MEAN_OF = 1000
#: The most values to draw at once.
_BATCH = 2_000_000


@dataclass(frozen=True, eq=False)
class Law:
    """Of one `Observed`. Its *inputs* are the numbers that its arguments are made of, along the last axis."""

    distribution: Callable[..., Tensor]
    arguments: Mapping[str, Argument]
    measurement: Measurement
    sources: Mapping[Variable, Source]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @classmethod
    def of(
        cls, distribution: Callable[..., Tensor], arguments: Mapping[str, Argument], own: Measurement,
        sources: Mapping[Variable, Source],
    ) -> "Law":  # fmt: skip
        read = set(ancestors(own.inputs.values()))
        return cls(distribution, arguments, own, {v: source for v, source in sources.items() if v in read})

    @property
    def is_normal(self) -> bool:
        """Whether the datum, or its log, is normal."""
        return self.measurement.normal is not None

    @property
    def location(self) -> int:
        """Which input is the mean, if the law `is_normal`."""
        assert self.measurement.normal is not None
        return list(self.measurement.inputs).index(self.measurement.normal[0])

    @property
    def scale(self) -> int:
        assert self.measurement.normal is not None
        return list(self.measurement.inputs).index(self.measurement.normal[1])

    @property
    def is_log_normal(self) -> bool:
        return bool(self.distribution == pm.LogNormal.dist)

    @cached_property
    def _inputs(self) -> Callable[..., list[Floats]]:
        many = {v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in self.sources}
        return quick_function(
            list(many.values()), vectorize_graph(list(self.measurement.inputs.values()), many)
        )

    def inputs(self, x: Floats, rows: Floats, theta: Floats, items: Ints) -> Floats:
        """From the states, the rows and theta, each along its last axis. The other axes are broadcast."""
        arrays = {"x": x, "columns": rows, "theta": theta}
        shape = np.broadcast_shapes(items.shape, *(own.shape[:-1] for own in arrays.values()))
        values = [
            np.broadcast_to(arrays[own.array][..., own.items], (*shape, len(own.items))).reshape(
                -1, *own.shape
            )
            for own in self.sources.values()
        ]
        items, result = (
            np.broadcast_to(items, shape).ravel(),
            np.empty((*shape, len(self.measurement.inputs))),
        )
        for index, (graph, own) in enumerate(
            zip(self.measurement.inputs.values(), self._inputs(*values), strict=True)
        ):
            if graph.ndim:
                own = np.broadcast_to(own, (items.size, own.shape[-1]))[
                    np.arange(items.size), items % own.shape[-1]
                ]
            result[..., index] = np.broadcast_to(own, items.shape).reshape(shape)
        return result

    def _variable(self) -> tuple[Tensor, Tensor]:
        """A matrix of inputs, and the distribution with an item for each of its rows."""
        inputs = pt.dmatrix()
        graphs = {name: own for name, own in self.arguments.items() if isinstance(own, Variable)}
        columns = {placeholder: inputs[:, i] for i, placeholder in enumerate(self.measurement.inputs)}
        vectors = dict(zip(graphs, vectorize_graph(list(graphs.values()), columns), strict=True))
        variable = symbolic(self.distribution)(**{**self.arguments, **vectors})
        return inputs, variable if variable.ndim else change_dist_size(variable, inputs.shape[:1])

    @cached_property
    def _draw(self) -> Callable[..., list[Floats]]:
        inputs, variable = self._variable()
        return random_function([inputs], [variable])

    @cached_property
    def can_draw(self) -> bool:
        """A `pm.CustomDist` may have only a density."""
        try:
            self.draw(np.full((1, len(self.measurement.inputs)), 0.5), np.random.default_rng(0))
        except NotImplementedError:
            return False
        return True

    def draw(self, inputs: Floats, rng: np.random.Generator) -> Floats:
        """New data. They are NaN where the inputs are, or are outside the distribution's range."""
        flat = inputs.reshape(-1, inputs.shape[-1])
        result, valid = np.full(len(flat), np.nan), ~np.isnan(flat).any(axis=1)

        def fill(chosen: Ints) -> None:
            try:
                result[chosen] = self._draw(rng, flat[chosen])[0]
            except ValueError:  # NumPy refuses all if one is out of range
                for half in np.array_split(chosen, 2) if chosen.size > 1 else ():
                    fill(half)

        if valid.any():
            fill(np.flatnonzero(valid))
        return result.reshape(inputs.shape[:-1])

    @cached_property
    def _mean(self) -> Callable[..., list[Floats]] | None:
        inputs, variable = self._variable()
        uncensored = variable.owner.inputs[0] if isinstance(variable.owner.op, CensoredRV) else variable
        with suppress(*_LACKING):
            return quick_function([inputs], [mean(uncensored)])
        return None

    def mean(self, inputs: Floats) -> Floats:
        """Before any censoring, which is part of the measurement."""
        flat = inputs.reshape(-1, inputs.shape[-1])
        if self._mean is not None:
            return self._mean(flat)[0].reshape(inputs.shape[:-1])
        rng, parts = np.random.default_rng(0), np.array_split(flat, 1 + len(flat) * _MEAN_OF // _BATCH)
        means = [self.draw(np.broadcast_to(own, (_MEAN_OF, *own.shape)), rng).mean(axis=0) for own in parts]
        return np.concatenate(means).reshape(inputs.shape[:-1])

    @cached_property
    def _logcdf(self) -> Callable[..., list[Floats]] | None:
        (inputs, variable), y = self._variable(), pt.dvector()
        with suppress(*_LACKING):
            return quick_function([inputs, y], [pm.logcdf(variable, y, warn_rvs=False)])
        return None

    @property
    def has_cdf(self) -> bool:
        return self._logcdf is not None

    @cached_property
    def is_discrete(self) -> bool:
        return "int" in self._variable()[1].dtype

    def logcdf(self, inputs: Floats, y: Floats) -> Floats:
        assert self._logcdf is not None
        shape, y = inputs.shape[:-1], np.floor(y) if self.is_discrete else y
        found = self._logcdf(inputs.reshape(-1, inputs.shape[-1]), np.broadcast_to(y, shape).ravel())[0]
        return np.where(np.isnan(inputs).any(axis=-1), np.nan, found.reshape(shape))

    def limits(self, inputs: Floats) -> Floats:
        """The lower and the upper limit of censoring, for a matrix of inputs."""
        (matrix, variable), limits = self._variable(), [-np.inf, np.inf]
        if isinstance(variable.owner.op, CensoredRV):
            limits = quick_function([matrix], variable.owner.inputs[1:3])(inputs)
        return np.array([np.broadcast_to(own, len(inputs)) for own in limits])
