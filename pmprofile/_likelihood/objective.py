"""What a fit minimises, with its exact gradient and a Gauss-Newton Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from pmprofile._likelihood.choice import top_rung
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.simulation import simulated_data
from pmprofile._likelihood.sums import States, Sums, impossible
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._likelihood.unconstrained.rest import LIKELIHOOD
from pmprofile._types import Floats

type Stages = Sequence[Likelihood]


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
    stages: Stages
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
    sums: Sequence[Sums] = ()

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value))

    @property
    def minus_loglik(self) -> float:
        """Of the ODEs' series alone."""
        return sum(own.total for own in self.sums) - self.discount

    @property
    def discount(self) -> float:
        """See `Likelihood.with_discount`."""
        return sum(own.term.discount for own in self.sums if own.term)

    @property
    def scores(self) -> list[Floats]:
        """dg/dz, by ODE, row and z."""
        return [own.scores for own in self.sums]

    def lean(self) -> Self:
        """Without its states and `scores`, which take some hundred bytes for each datum."""
        sums = [Sums(own.losses.sum(keepdims=True), own.on_passed, term=own.term) for own in self.sums]
        return replace(self, stages=[stage.lean() for stage in self.stages], states=(), sums=sums)


@dataclass(frozen=True, eq=False)
class Objective:
    """Minus the log-likelihood, and the priors if `target` says so."""

    coordinates: Coordinates
    data: Sequence[Floats]
    target: int = LIKELIHOOD
    meter: Meter = field(default_factory=Meter)
    #: Whether its top rungs are `with_discount`.
    discounted: bool = field(default=False, kw_only=True)

    #: How close to its optimum a climb can be asked to go, in standard errors.
    closest: ClassVar[float] = 0.003
    #: Whether an evaluation takes many solves, so that its Hessian should take as few as it can.
    is_dear: ClassVar[bool] = False

    def replicates(self, point: Point, draws: int, rng: np.random.Generator) -> list[list[Floats]]:
        """For the bootstrap: by draw and ODE, data that are simulated at the point."""
        frozen = self.coordinates.frozen
        if set(frozen.terms.values()) != set(frozen.observed):
            raise ValueError(
                "The parametric bootstrap needs all data to be `pmp.Observed` series, from whose "
                "distributions it draws. Use `summary(cov='sandwich')` or `pmp.profile` instead."
            )
        by_ode = [
            simulated_data(
                own.problem, stage.at_stops([own] * draws, rng, given=False), own.rows, own.theta, rng
            )
            for stage, own in zip(point.stages, point.arguments, strict=True)
        ]
        return list(map(list, zip(*by_ode, strict=True)))

    def on_replicate(self, replicate: Sequence[Floats]) -> Self:
        data = [rows.copy() for rows in self.data]
        for problem, rows, y in zip(self.coordinates.problems, data, replicate, strict=True):
            rows[:, problem.rows.y_column] = y
        return replace(self, data=data)

    def top(self, **accuracy: float) -> list[Likelihood]:
        """Each ODE's `top_rung`."""
        pairs = zip(self.coordinates.problems, self.data, strict=True)
        stages = [top_rung(problem, rows, **accuracy) for problem, rows in pairs]
        return [stage.with_discount() for stage in stages] if self.discounted else stages

    def _part(
        self, position: int, stage: Likelihood, own: Arguments, level: int
    ) -> tuple[States, Sums | None]:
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
                stage.problem.published.set(stage.setting)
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
            value, slope = value + sums.total, slope + own.in_z(sums.on_passed)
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


@dataclass(frozen=True, eq=False)
class Fixed(Objective):
    """The objective with the states at given values, by ODE, stop and state."""

    states: Sequence[Floats] = ()

    def _part(
        self, position: int, stage: Likelihood, own: Arguments, level: int
    ) -> tuple[States, Sums | None]:
        states = States(stage, 0.0, self.states[position])
        return states, Sums.of(own, states, level)

    def _rest(self, z: Floats, level: int) -> tuple[float, Floats, Floats]:
        if self.coordinates.nested:  # its solves are not part of this criterion
            return 0.0, np.zeros(z.size), np.zeros((z.size, z.size))
        return super()._rest(z, level)


@dataclass(frozen=True)
class Failure:
    """What stands in place of a result that could not be had."""

    reason: str
