"""What a fit minimises, with its exact gradient and a Gauss-Newton Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from pmprofile._likelihood.arguments import Arguments
from pmprofile._likelihood.coordinates import Coordinates
from pmprofile._likelihood.exact import ExactStage, States
from pmprofile._likelihood.rest import LIKELIHOOD
from pmprofile._likelihood.simulation import simulator
from pmprofile._likelihood.stage import Stage
from pmprofile._model.problem.problem import Problem
from pmprofile._types import Floats

type Stages = Sequence[Stage | ExactStage]


class OutOfWork(Exception):
    """A `Meter` has reached its limit."""


@dataclass(eq=False)
class Meter:
    """Counts work, so that a search has a budget and yet gives one answer on any machine.

    Work is estimated from steps and sizes. Its unit is about a microsecond on a present-day core.
    """

    limit: float = np.inf
    spent: float = 0.0

    def charge(self, work: float) -> None:
        self.spent += work
        if self.spent > self.limit:
            raise OutOfWork


def _fixed_work(size: int, level: int) -> float:
    """Of one evaluation with this many free values: Python's time, and the optimiser's algebra."""
    return 500 + level * (0.3 + 5e-4 * size) * size**2


def _row_work(size: int, level: int) -> float:
    """Of one datum: its density, and its part of the Gauss-Newton matrix."""
    return 0.05 + level * size * (0.01 + 1e-4 * size)


@dataclass(frozen=True, eq=False)
class Point:
    """The objective at one z. Its `stages` are ready for a solve nearby."""

    z: Floats
    stages: Sequence[Any]
    value: float = np.inf
    cause: str = ""  # why the value is infinite, or the spline is not to be believed
    gradient: Floats = field(default_factory=lambda: np.empty(0))
    hessian: Floats = field(default_factory=lambda: np.empty(0))
    #: What the curvature of theta(z) adds to the Hessian's diagonal.
    bend: Floats = field(default_factory=lambda: np.empty(0))
    #: The change of `value` that is as significant as 1 is for a log-likelihood.
    unit: float = 1.0
    arguments: Sequence[Arguments] = ()
    states: Sequence[States] = ()
    sums: Sequence["Sums"] = ()

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value))

    @property
    def solutions(self) -> list[Any]:
        return [own.solution for own in self.states]

    @property
    def scores(self) -> list[Floats]:
        """dg/dz, by ODE, row and z."""
        return [-np.einsum("na,naz->nz", own.pulls, own.moves) for own in self.sums]


@dataclass(frozen=True, eq=False)
class Sums:
    """One ODE's sums over its rows. The last four are by row and argument, and only at level 1."""

    losses: Floats  # g by row
    on_passed: Floats  # the gradient of their sum in theta and the rows' random items
    pulls: Any = None  # -dg
    information: Any = None
    moves: Any = None  # the arguments' derivatives in z
    levels: Any = None  # the arguments themselves

    @classmethod
    def of(cls, own: Arguments, states: States, level: int) -> "Sums":
        problem, (n, n_row), width = own.problem, own.rows.shape, own.problem.machine.width
        on_states, on_theta = np.zeros(states.values.shape), np.zeros(own.theta.shape)
        wanted: dict[str, Any] = {"on_states": on_states, "on_theta": on_theta}
        if problem.random_rows:
            wanted |= {"on_rows": np.zeros((n, n_row)), "on_items": np.zeros((n, width, n_row))}
        if level:
            wanted |= {
                "pulls": np.zeros((n, width)),
                "information": np.zeros((n, width, width)),
                "moves": np.zeros((n, width, own.size)),
                "n_directions": own.size,
                "slot_slopes": own.jacobian,
                "n_slots": problem.active.size,
                "arguments": np.zeros((n, width)),
            }
            if states.moves is not None:
                wanted |= {
                    "state_slopes": states.moves,
                    "local": states.local,
                    "n_local": states.local.shape[1],
                }
        losses = problem.machine.sums(states.values, own.theta, own.rows, **wanted)
        if states.gradient is not None:
            on_theta += states.gradient
        elif states.by_slot is not None:
            by_stop = np.einsum("nd,nds->ns", on_states, states.by_slot)
            np.add.at(on_theta, (problem.stop_owners[:, None], problem.active), by_stop)
        on_passed = on_theta.ravel()
        if problem.random_rows:
            on_passed = np.r_[on_passed, wanted["on_rows"].ravel()[problem.random_places]]
            if level:
                rows, columns, items, values = own.row_entries
                np.add.at(
                    wanted["moves"].transpose(0, 2, 1),
                    (rows, items),
                    wanted["on_items"][rows, :, columns] * values[:, None],
                )
        return cls(
            losses, -on_passed, *(wanted.get(name) for name in ("pulls", "information", "moves", "arguments"))
        )

    @property
    def hessian(self) -> Floats:
        flat = self.moves.reshape(-1, self.moves.shape[-1])
        return flat.T @ np.einsum("nab,nbz->naz", self.information, self.moves).reshape(flat.shape)

    def unit(self, problem: Problem) -> float:
        """For a `Loss`, its noise. Noise-free data would ask for more digits than there are."""
        rows, arguments, series = problem.located
        sharpness, count = np.abs(self.information[rows, arguments, arguments]), len(problem.series)
        sharp, pull = (
            np.bincount(series, own, count) for own in (sharpness, self.pulls[rows, arguments] ** 2)
        )
        is_loss = np.array([own.is_loss for own in problem.series]) & (sharp > 0)
        signal = np.bincount(series, sharpness * self.levels[rows, arguments] ** 2, count)
        units = np.maximum(np.where(is_loss, pull / sharp, 1.0), 1e-13 * signal)
        return float(units[np.unique(series)].min())


@dataclass(frozen=True, eq=False)
class Objective:
    """Minus the profiled log-likelihood, and the priors if `target` says so."""

    coordinates: Coordinates
    data: Sequence[Floats]
    target: int = LIKELIHOOD
    meter: Meter = field(default_factory=Meter)

    #: How close to its optimum a climb can be asked to go, in standard errors.
    closest: ClassVar[float] = 0.003

    def replicates(self, point: Point, draws: int, rng: np.random.Generator) -> list[list[Floats]]:
        """For the bootstrap: by draw and ODE, data that are simulated at the point."""
        frozen = self.coordinates.frozen
        if set(frozen.terms.values()) != set(frozen.observed):
            raise ValueError(
                "The parametric bootstrap needs all data to be `pmp.Observed` series, from whose "
                "distributions it draws. Use `summary(cov='sandwich')` or `pmp.profile` instead."
            )
        values, draw = self.coordinates.report.point(point.z, solved=False), simulator(self.coordinates, rng)
        return [draw(values, [own.values for own in point.states]) for _ in range(draws)]

    def on_replicate(self, replicate: Sequence[Floats]) -> Self:
        data = [rows.copy() for rows in self.data]
        for problem, rows, y in zip(self.coordinates.problems, data, replicate, strict=True):
            rows[:, problem.y_column] = y
        return replace(self, data=data)

    def top(self, **accuracy: float) -> list[ExactStage]:
        """Each ODE's stage at the top rung."""
        pairs = zip(self.coordinates.problems, self.data, strict=True)
        return [ExactStage.of(problem, rows, **accuracy) for problem, rows in pairs]

    def _part(self, position: int, stage: Any, own: Arguments, level: int) -> tuple[States, Sums | None]:
        states = stage.states(own, level)
        return states, None if states.failed else Sums.of(own, states, level)

    def _rest(self, z: Floats, level: int) -> tuple[float, Floats, Floats]:
        return self.coordinates.rest(z, self.target, level > 0)

    def __call__(self, z: Floats, stages: Stages, level: int = 1) -> Point:
        """At `level` 0 there is no Hessian."""
        with np.errstate(all="ignore"):
            return self._evaluate(z, stages, level)

    def _evaluate(self, z: Floats, stages: Stages, level: int) -> Point:
        coordinates = self.coordinates
        for stage in stages if coordinates.nested else ():
            if stage.problem.setting is not stage.setting:
                stage.problem.publish(stage.setting)
        arguments = coordinates.arguments(z, self.data)
        value, gradient, hessian = self._rest(z, level)
        found, totals, slope, unit = [], [], np.zeros(z.size), np.inf
        self.meter.charge(_fixed_work(z.size, level))
        for position, (stage, own) in enumerate(zip(stages, arguments, strict=True)):
            states, sums = self._part(position, stage, own, level)
            self.meter.charge(states.work + len(own.rows) * _row_work(z.size, level))
            if sums is None:
                return Point(z, stages, cause=states.cause)
            if not np.isfinite(sums.losses).all():
                return Point(z, stages, cause=impossible(stage.problem, sums.losses))
            value, slope = value + sums.losses.sum(), slope + own.in_z(sums.on_passed)
            if level:
                hessian, unit = hessian + sums.hessian, min(unit, sums.unit(stage.problem))
            found.append(states)
            totals.append(sums)
        if not np.isfinite(value + slope.sum() + gradient.sum() + hessian.sum()):
            return Point(z, stages, cause="the log density or its derivatives are not finite")
        bend = np.zeros(z.size)
        if level:
            entries = np.concatenate([own.entries.values for own in arguments])
            bend = coordinates.bend(z, entries, np.concatenate([own.on_passed for own in totals]), slope)
        return Point(
            z,
            [own.stage for own in found],
            float(value),
            next((own.cause for own in found if own.cause), ""),
            gradient + slope,
            (hessian + hessian.T) / 2,
            bend,
            (unit or 1e-300) if level else 1.0,
            arguments,
            found,
            totals,
        )


def impossible(problem: Problem, g: Floats) -> str:
    variable = next(own for own in problem.variables if not np.isfinite(g[own.rows]).all())
    first = int(np.argmin(np.isfinite(g[variable.positions])))
    position = variable.positions[first]
    at_start = problem.times[position] == problem.schedule.starts[problem.owners[position]]
    hint = ", where the initial values fix the states; drop that row or estimate them" * bool(at_start)
    where = f"row {variable.labels[first]} of series {variable.name!r}"
    return f"{where} has zero likelihood at time {problem.times[position]:g}{hint}"


@dataclass(frozen=True, eq=False)
class Fixed(Objective):
    """The objective with the states at given values, by ODE, stop and state."""

    states: Sequence[Floats] = ()

    def _part(self, position: int, stage: Any, own: Arguments, level: int) -> tuple[States, Sums | None]:
        states = States(stage, 0.0, self.states[position])
        return states, Sums.of(own, states, level)

    def _rest(self, z: Floats, level: int) -> tuple[float, Floats, Floats]:
        if self.coordinates.nested:  # its solves are not part of this criterion
            return 0.0, np.zeros(z.size), np.zeros((z.size, z.size))
        return super()._rest(z, level)


@dataclass(frozen=True, eq=False)
class _JointSums(Sums):
    penalty_hessian: Any = None

    @property
    def hessian(self) -> Floats:
        return super().hessian + self.penalty_hessian


@dataclass(frozen=True, eq=False)
class Joint(Fixed):
    """The inner problem's own minimum, data and penalty together.

    At a small lambda, minimising it matches parameters and hidden states to a smooth of the data.
    """

    def _part(self, position: int, stage: Any, own: Arguments, level: int) -> tuple[States, Sums | None]:
        problem, alpha = stage.problem, stage.inner.alpha(stage.setting.lam)
        states = stage.states_of(stage.solve(own.theta, own.rows, extras=True, exact=False, tolerance=1e-5))
        if states.failed:
            return states, None
        solution, entries = states.solution, own.entries
        follows = np.r_[np.tile(stage.moving, problem.count), np.zeros(problem.random_places.size)]
        held = replace(
            own, theta=solution.theta, rows=problem.held_rows(own.rows, stage.setting.rows),
            entries=replace(entries, values=entries.values * follows[entries.rows]),
        )  # fmt: skip
        sums, jacobian = Sums.of(held, states, level), held.jacobian
        on_passed = sums.on_passed.copy()
        on_passed[: own.theta.size].reshape(own.theta.shape)[:, problem.active] += (
            solution.joint[:, -1] / alpha
        )
        flat = jacobian.reshape(-1, own.size)
        curvature = flat.T @ (solution.joint[:, :-1] @ jacobian).reshape(flat.shape) / alpha
        losses = np.nan_to_num(sums.losses, nan=1e6, posinf=1e6) + solution.penalty.sum() / (
            2 * alpha * len(own.rows)
        )
        pulls, information, moves, levels = (
            np.nan_to_num(part, posinf=0, neginf=0)
            for part in (sums.pulls, sums.information, sums.moves, sums.levels)
        )
        return states, _JointSums(
            losses, np.nan_to_num(on_passed * follows), pulls, information, moves, levels, curvature
        )


@dataclass(frozen=True)
class Failure:
    """What stands in place of a result that could not be had."""

    reason: str
