"""What the solver knows of a model: sizes, sparsity, and the tasks of its pointwise code."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmprofile._native.kernels import Compiled, run
from pmprofile._native.lanes import LANES
from pmprofile._types import Floats, Ints

#: 1 where f, without its protection against negative arguments, is NaN.
DOMAIN = -1
#: f, then the entries `jacobian` of df/dx.
RHS = 0
#: The entries `curvature` of d2(m.f)/dx2, for multipliers m.
CURVATURE = 1
#: The entries `forcing` of df/dtheta, then the entries `mixed` of d2(m.f)/dx dtheta.
PARAMETERS = 2
#: Task LOSS + 2s is g, dg/dx and d2g/dx2 for series s, over its `states`.
LOSS = 3
#: Task SCORE + 2s is dg/d(slots, columns), then d2g/d(slots, columns) dx.
SCORE = 4


@dataclass(frozen=True, eq=False)
class SeriesStructure:
    """The states, parameter slots and row columns that one series' g varies with."""

    states: Ints
    slots: Ints
    columns: Ints


@dataclass(frozen=True, eq=False)
class Structure:
    """Sizes and sparsity of a model.

    Each subject has a row `theta` of `n_theta` numbers. Those at `active` can vary, and a *slot*
    is a position in `active`. Each datum has a row of `n_row` numbers that starts with the
    `n_columns` that `rhs` reads: the time and the inputs. Patterns list (state, state or slot).
    """

    n_states: int
    n_theta: int
    n_columns: int
    n_row: int
    active: Ints
    jacobian: Ints
    curvature: Ints
    forcing: Ints
    mixed: Ints
    series: tuple[SeriesStructure, ...]

    @cached_property
    def blocks(self) -> Ints:
        """The pairs of states k >= l that the penalty's Hessian couples."""
        reach = np.eye(self.n_states, dtype=np.int64)
        reach[tuple(self.jacobian.T)] = 1
        coupled = reach.T @ reach
        coupled[tuple(self.curvature.T)] = 1
        return np.argwhere(np.tril(coupled))

    @cached_property
    def n_used(self) -> int:
        """The largest number of states that one series reads."""
        return max([1, *(series.states.size for series in self.series)])


def to_lanes(values: Floats) -> Floats:
    """Move the first axis into blocks with the lane last, repeating the last item as padding."""
    blocks = -(-len(values) // LANES)
    padded = values[np.minimum(np.arange(blocks * LANES), len(values) - 1)]
    grouped = padded.reshape(blocks, LANES, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(grouped, 1, -1))


@dataclass(frozen=True, eq=False)
class Pointwise:
    """A model's compiled pointwise code, callable on NumPy arrays."""

    structure: Structure
    function: Compiled

    def _at_points(self, task: int, width: int, x: Floats, columns: Floats, theta: Floats) -> Floats:
        states = to_lanes(x)
        out = np.empty((len(states), width, LANES))
        theta, zeros = np.ascontiguousarray(theta), np.zeros_like(states)
        run(self.function, task, len(x), states, to_lanes(columns), theta, zeros, out)
        return np.moveaxis(out, -1, 1).reshape(len(states) * LANES, width)[: len(x)]

    def rhs(self, x: Floats, columns: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """f by point and state, and the entries `structure.jacobian` of df/dx by point."""
        d = self.structure.n_states
        out = self._at_points(RHS, d + len(self.structure.jacobian), x, columns, theta)
        return out[:, :d], out[:, d:]

    def forcing(self, x: Floats, columns: Floats, theta: Floats) -> Floats:
        """The entries `structure.forcing` of df/dtheta, by point."""
        count = len(self.structure.forcing)
        width = count + len(self.structure.mixed)
        return self._at_points(PARAMETERS, width, x, columns, theta)[:, :count]

    def _at_rows(self, task: int, width: int, x: Floats, rows: Floats, theta: Floats, bounds: Ints) -> Floats:
        x, rows, theta = (np.ascontiguousarray(a, dtype=np.float64) for a in (x, rows, theta))
        out = np.empty((len(x), width))
        for subject, (a, b) in enumerate(zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True)):
            run(self.function, task, b - a, x[a:], rows[a:], theta[subject], 0, out[a:])
        return out

    def loss(
        self, series: int, x: Floats, rows: Floats, theta: Floats, bounds: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """g and its first two derivatives in the series' states. `bounds` splits rows by subject."""
        m = x.shape[1]
        out = self._at_rows(LOSS + 2 * series, 1 + m + m * m, x, rows, theta, bounds)
        return out[:, 0], out[:, 1 : 1 + m], out[:, 1 + m :].reshape(len(x), m, m)

    def score(
        self, series: int, x: Floats, rows: Floats, theta: Floats, bounds: Ints
    ) -> tuple[Floats, Floats]:
        """dg/d(slots, columns), and its derivative in the series' states."""
        own = self.structure.series[series]
        m, k = x.shape[1], own.slots.size + own.columns.size
        out = self._at_rows(SCORE + 2 * series, k + k * m, x, rows, theta, bounds)
        return out[:, :k], out[:, k:].reshape(len(x), k, m)
