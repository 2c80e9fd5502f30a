"""An ODE's noise in the dynamics: reading its declaration, its generated code, and the grid of its paths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from pmprofile._graph.generated.noise import NoiseCode
from pmprofile._graph.ops.forward import NO_NOTICE
from pmprofile._graph.quick import COMPILING
from pmprofile._graph.tracing import is_constant, unknown
from pmprofile._model.declared.description import Size, Sources
from pmprofile._model.declared.forcing import is_formula
from pmprofile._model.problem.equations import Equations
from pmprofile._model.problem.first_data import FirstData
from pmprofile._model.problem.settings import Setting, bundle_head
from pmprofile._numerics import states
from pmprofile._numerics.machine import Accuracy, Machine
from pmprofile._numerics.noise import layout
from pmprofile._numerics.noise.integral import compiled_integrate
from pmprofile._numerics.noise.solver import ALLOWED, Grid, Paths, Solver
from pmprofile._numerics.spline.mesh import gauss
from pmprofile._types import Flags, Floats, Ints, Tensor

if TYPE_CHECKING:
    from pmprofile._model.problem.problem import Problem


#: The work grows with the cube of the number of states, and its generated code with the square.
MOST_STATES = 40
#: The error of the gradient's linear solve, as a share: for its differences, and for a sampler.
_FOR_DIFFERENCES, _FOR_SAMPLING = 1e-8, 1e-6
#: Where in an interval the inputs are read, and the cubic through those values.
_SHARES = gauss(layout.PER_INPUT)[0]
_TO_CUBIC = np.linalg.inv(np.vander(_SHARES, increasing=True))


def _size(equations: Equations, name: str, value: Size, *, signed: bool) -> Tensor:
    """One state's noise as a vector with an entry for each of its items."""
    where, shape = f"noise[{name!r}]", equations.states[name].shape
    if isinstance(value, str):
        if value not in equations.p:
            raise unknown(value, "parameter", list(equations.p), where)
        graph = equations.p[value]
    elif is_formula(value):
        graph = equations.opened([equations.parameters.tensor(equations.call(value, where), where)], where)[
            0
        ][0]
    else:
        piece = equations.parameters.entry(value, where)
        graph = piece.placeholder
        if not signed and (is_constant(piece.value) or not piece.estimated) and (piece.guess < 0).any():
            raise ValueError(
                f"{where} is negative. It is a standard deviation per root of time: give 0 or more."
            )
    if (found := equations.shapes([graph], where)[0]) not in ((), shape):
        raise ValueError(f"{where} has shape {found}, but must be one value or have the shape {shape}.")
    return pt.broadcast_to(graph.astype("float64"), shape).ravel()


def read_noise(equations: Equations, noise: Sources) -> Tensor:
    """G, by scalar state and source."""
    shared = isinstance(noise, list | tuple)
    sources = [noise] if isinstance(noise, Mapping) else list(noise) if shared else []
    if not (sources and all(isinstance(own, Mapping) and own for own in sources)):
        raise TypeError(
            "`noise` must be a dict from states to the sizes of their noise, as in {'x': 0.1}, or a list "
            "with such a dict for each source that states share. Leave it out for none."
        )
    d, columns = len(equations.free), list[Tensor]()
    for source in sources:
        column, named = pt.zeros(d), list[int]()
        for name, value in source.items():
            if name not in equations.states:
                raise unknown(name, "state", list(equations.states), "`noise`")
            items = equations.states[name].items
            signed = shared and len(source) + len(items) > 2  # a source may move two states opposite ways
            column = column[items.start : items.stop].set(_size(equations, name, value, signed=signed))
            named += items
        columns += [column] if shared else [pt.zeros(d)[item].set(column[item]) for item in named]
    return equations.with_estimated_inputs([pt.stack(columns, axis=1)])[0]


def refuse_joined(problem: "Problem") -> None:
    """An error if a problem with noise has a feature that cannot be joined with it."""
    if reason := against_noise(problem):
        raise ValueError(f"The ODE {problem.name!r} cannot have `noise`, since {reason}.")


def against_noise(problem: "Problem") -> str:
    """Why an ODE can have no noise in the dynamics, with the remedy. Empty if it can."""
    options, code = problem.options, problem.code
    reasons = {
        "`lam`, `knots` or `weights` is given. The noise's size takes the place of λ, and the mesh adapts by "
        "itself, so leave them out": any(
            own is not None for own in (options.lam, options.knots, options.weights)
        ),
        "a `Loss` is no density to integrate. Use `Observed` with a distribution": any(
            series.is_loss for series in problem.rows.series
        ),
        "a series' log density has no curvature, as for `pm.Laplace`. For outliers use `pm.StudentT`": (
            problem.piecewise_linear
        ),
        "a noisy equation never comes to a `SteadyState`. Give initial values, or None for those that are "
        "unknown": code.settles,
        f"{code.obstacle}. Only doses and switches at known times can be joined with noise": code.obstacle,
        "`rhs` jumps at a threshold of a state, which a noisy path crosses endlessly. Use a steep smooth "
        "function, such as `pt.sigmoid`": code.dynamics.thresholds,
        f"it has more than {MOST_STATES} states. Fit it without": len(problem.labels) > MOST_STATES,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


@dataclass(frozen=True, eq=False)
class NoiseStart:
    """`flips` are each subject's times at which `rhs` switches. For `guesses`, see `layout.GUESSES`."""

    flips: Sequence[Floats]
    guesses: Floats
    first_data: FirstData | None


@dataclass(frozen=True, eq=False)
class Noise:
    """The solver and the grid of a problem that has noise. Nothing is compiled until it is asked for."""

    problem: "Problem"

    @property
    def start(self) -> NoiseStart:
        assert self.problem.noise_start is not None
        return self.problem.noise_start

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "solver"}

    @property
    def code(self) -> NoiseCode:
        assert self.problem.code.noise is not None
        return self.problem.code.noise

    @cached_property
    def solver(self) -> Solver:
        problem, handle = self.problem, self.problem.handle + 1

        def make() -> Solver:
            counts = problem.rows.y_column, problem.roles.held.size, problem.rows.n_row
            sizes = layout.sizes(len(problem.labels), self.code.n_sources, *counts)
            return Solver(handle, sizes | {"initial_at": problem.roles.initial.start}, self.code.functions())

        with COMPILING:
            return Solver.find(handle, make)

    def silenced(self) -> Sources | None:
        """`noise=` for the ODE alone. A size of zero still integrates an initial value of None out."""
        return {next(iter(self.problem.code.states)): 0.0} if self.problem.roles.free.any() else None

    def _nodes(self, subject: int, more: Floats, first_jump: int) -> tuple[Floats, Floats]:
        """One subject's rows of NODES and JUMPS."""
        problem, timeline = self.problem, self.problem.timelines[subject]
        start, data = problem.schedule.starts[subject], np.sort(problem.rows.own_times(subject))
        end, special = np.r_[start, data, more].max(), np.r_[timeline.special, self.start.flips[subject]]
        times = np.unique(
            np.r_[start, data, more[more > start], special[(special > start) & (special < end)]]
        )
        inside = timeline.jump_times < end
        moments, which = np.unique(timeline.jump_times[inside], return_inverse=True)
        jumps = np.tile([1.0, -1.0], (moments.size, len(problem.labels), 1))
        jumps[which, timeline.jumps[inside, 0]] = timeline.jumps[inside, 1:]
        times = np.sort(np.r_[times, moments])
        nodes, widths = np.zeros((times.size, layout.INPUTS)), np.diff(times, append=end)
        nodes[:, layout.TIME], nodes[:, layout.WIDTH], nodes[:, layout.JUMP] = times, widths, -1
        nodes[np.searchsorted(times, moments), layout.JUMP] = first_jump + np.arange(moments.size)
        ends = np.searchsorted(data, times, "right") + problem.rows.row_bounds[subject]
        nodes[:, layout.FIRST_ROW], nodes[:, layout.END_ROW] = (
            np.r_[problem.rows.row_bounds[subject], ends[:-1]],
            ends,
        )
        inputs = timeline.columns((times[:, None] + widths[:, None] * _SHARES).ravel())[:, 1:]
        cubics = _TO_CUBIC @ inputs.reshape(times.size, _SHARES.size, inputs.shape[1])
        return np.c_[nodes, cubics.transpose(0, 2, 1).reshape(times.size, -1)], jumps

    def grid_with(self, times: Mapping[int, Floats]) -> Grid:
        """For these subjects, which are consecutive, with nodes at their times too."""
        rows, counts = self.problem.rows, np.zeros(self.problem.count, np.int64)
        nodes, jumps, n_jumps = [], [], 0
        for subject, more in times.items():
            own, table = self._nodes(subject, more, n_jumps)
            nodes.append(own)
            jumps.append(table)
            counts[subject], n_jumps = len(own), n_jumps + len(table)
        series = np.empty(rows.times.size, np.int64)
        for index, each in enumerate(rows.series):
            series[each.rows] = index
        order = np.lexsort((rows.times, rows.owners))
        return Grid(
            np.vstack(nodes), np.r_[0, np.cumsum(counts)], np.c_[order, series[order]], np.vstack(jumps),
            self.start.guesses, range(min(times), max(times) + 1),
        )  # fmt: skip

    def around(self, times: Floats) -> tuple[Grid, Ints, Flags]:
        """A grid with these times. By subject and time: the node, and whether there is a path then."""
        known = (times >= self.problem.schedule.starts[:, None]) & np.isfinite(times)
        grid = self.grid_with({subject: times[own] for subject, own in enumerate(known)})
        nodes = np.array([grid.find(subject, times) for subject in grid.subjects])
        return grid, np.where(known, nodes, 0), known

    @cached_property
    def grid(self) -> Grid:
        return self.grid_with(dict.fromkeys(range(self.problem.count), np.empty(0)))

    @cached_property
    def stop_nodes(self) -> Ints:
        rows = self.problem.rows
        times = np.split(rows.stop_times, np.searchsorted(rows.stop_owners, np.arange(1, self.problem.count)))
        return np.concatenate([self.grid.find(subject, own) for subject, own in enumerate(times)])


@dataclass(frozen=True, eq=False)
class NoiseSetting(Setting):
    """With no `reach`, each solve makes its own mesh, for an error of `allowed` in the log-likelihood.

    With one, it first tries the mesh and path of `start`, as in `Solver.setting`.
    """

    rows: Floats
    allowed: float = ALLOWED
    start: Paths | None = None
    reach: float = 0.0
    #: Below 1, a mesh that would be much finer than the data is given up sooner.
    patience: float = 1.0
    discounted: bool = False
    lam, exact, notice = np.inf, True, NO_NOTICE

    @property
    def n_intervals(self) -> int:
        return 0 if self.start is None else int(self.start.counts.sum())

    @property
    def in_sample(self) -> bool:
        return True

    def machine(self, problem: "Problem") -> Machine:
        _ = problem.noise.solver  # compiled code finds it by its handle
        return problem.machine

    def packed(self, problem: "Problem", precision: float = _FOR_DIFFERENCES) -> Floats:
        """As the kernels of `_numerics.noise` take it."""
        noise, start = problem.noise, self.start if self.reach else None
        return noise.solver.setting(noise.grid, self.allowed, precision, start, self.reach, self.patience)

    def bundle(self, problem: "Problem") -> Floats:
        """That of the exact solution, and then `packed`."""
        plain = states.bundle(bundle_head(problem, Accuracy()), self.rows)
        return np.r_[plain, self.packed(problem, _FOR_SAMPLING)]

    def integral(self, problem: "Problem") -> tuple[int, int]:
        return compiled_integrate().address, states.HEAD + self.rows.size
