"""What fitting, intervals, sampling and plots may ask of one ODE's likelihood.

A member is a frozen dataclass. It has a `Setting`, which the graph takes, and a `Curve`, which a fit keeps.
`choice` lists the members. The defaults here suit one that has no lambda and no mesh.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from pmprofile._likelihood.sums import BySubject, States
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.settings import Setting
from pmprofile._types import Flags, Floats

#: From this strength the ODE, and not the data, shapes the spline, so that a finer mesh only adds accuracy.
FIRM = 10.0
#: An error of the log-likelihood that could matter: it is the fall over one standard error.
_POOR = 0.5


@dataclass(frozen=True)
class Approximation:
    """What the exact integral would add to a log-likelihood, and the Monte Carlo error of that figure."""

    gain: float = 0.0
    error: float = 0.0

    def doubts(self) -> list[str]:
        """A note if Laplace's method over noisy paths may be off by more than `_POOR`."""
        if abs(self.gain) + self.error <= _POOR:
            return []
        found = "every particle of a filter leaves the domain of the equations, or is impossible for the data"
        if np.isfinite(self.gain):
            found = f"a particle filter changes the log-likelihood by {self.gain:.2g} ± {self.error:.1g}"
        return [
            f"Laplace's method over the noisy paths is poor here: {found} (see `laplace_error`). So the "
            "estimates may be biased, and so may a posterior. That happens if the data are too few to show "
            "the path, or the noise carries a state across a barrier or out of its domain. Make the noise "
            "of a positive state proportional to it, or add data."
        ]


class Likelihood(ABC):
    """One ODE's likelihood at one setting, ready to solve. A *stage* of a fit is one of these."""

    problem: Problem
    setting: Setting

    #: Whether it is its problem's `top_rung`, which needs no ladder and judges all others.
    is_top: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def of(cls, problem: Problem, setting: Any) -> Self:
        """From the member's own kind of setting."""

    # Solving

    @abstractmethod
    def states(self, own: Arguments, level: int) -> States:
        """The states at the data, from a start nearby. At `level` 1, with what a curvature needs."""

    def by_subject(self, own: Arguments) -> BySubject:
        """For an integral over random effects. Only a top rung needs it."""
        raise NotImplementedError

    def steady(self) -> Self:
        """At its present accuracy, whatever the error, so that its values can be differenced."""
        return self

    def lean(self) -> Self:
        """The same, without the tables that it can make again."""
        return self

    def restarted(self, own: Arguments) -> Self | None:
        """With a new start for its path on its mesh, after the old one failed. None if there is none."""
        return None

    @abstractmethod
    def paths(self, draws: Sequence[Arguments], times: Floats, rng: np.random.Generator) -> Floats:
        """The states by draw, subject, time and state. They are NaN where a solve fails."""

    @abstractmethod
    def at_stops(self, draws: Sequence[Arguments], rng: np.random.Generator, *, given: bool) -> Floats:
        """The states by draw, stop and state, for arguments that may be far from those of the setting.

        A random path passes through the data if they are `given`, and otherwise repeats the experiment.
        """

    def forecasts(self, own: Arguments) -> tuple[Floats, Floats | None]:
        """By row, the states that predict it, and their covariance if they are random."""
        states = self.at_stops([own], np.random.default_rng(0), given=True)[0]
        return states[self.problem.rows.row_stops], None

    @property
    def solves_ode(self) -> bool:
        """Whether its path is the ODE's solution, and not one that the data have bent."""
        return True

    # A likelihood that the data at t0 make unbounded. See `first_data`.

    def with_discount(self) -> Self:
        """With the discount taken off, if it has such data."""
        return self

    def discounts(self, own: Arguments) -> Floats:
        """By row, whether or not they are taken off."""
        return np.zeros(len(own.rows))

    # Leaving data out

    def left_out(self, own: Arguments, found: States) -> Floats:
        """By state and row, the path at each datum, had it not seen that datum."""
        return found.values[self.problem.rows.row_stops].T

    @abstractmethod
    def held_out(self, own: Arguments) -> Floats:
        """By row: the log importance ratio for leaving the datum out, and its log density then."""

    # Accuracy

    @abstractmethod
    def precise(self) -> Self:
        """Accurate enough for differences of the gradient, and alike at all points nearby."""

    def within(self, error: float) -> Self:
        """With the log-likelihood held to this error, if its solver controls that."""
        return self

    @abstractmethod
    def judge(self) -> Setting:
        """The better setting that a posterior's draws are tested against."""

    @property
    @abstractmethod
    def remedy(self) -> str:
        """What to tell the user if they fail that test."""

    def approximation(self, own: Arguments) -> Approximation:
        """The error of Laplace's method, if it uses that."""
        return Approximation()

    def deviation(self) -> Floats:
        """By state, the path's distance from the ODE's solution, and its parts from lambda and the mesh."""
        return np.zeros((len(self.problem.labels), 3))

    def lam_deviation(self) -> Floats:
        """The part from lambda alone, cheaply."""
        return np.zeros(len(self.problem.labels))

    # The mesh. `_fitting.meshing.refined` tests a `refinable` one against `finer`, and then `adapted`.

    @property
    def refinable(self) -> bool:
        """Whether it has a mesh that is ours to choose."""
        return False

    @property
    def is_finest(self) -> bool:
        """Whether the mesh has reached its limit."""
        return False

    def finer(self) -> Self:
        """On twice as many intervals."""
        return self

    def roughness(self) -> float:
        """The largest of the subjects' errors from the mesh, in any units that `adapted` takes."""
        return 0.0

    def adapted(self, roughness: float) -> Self:
        """On a mesh that leaves about this `roughness`."""
        return self.finer()

    # Lambda

    @property
    def gain(self) -> float:
        """What lambda must be multiplied by to compare with one for the default weights."""
        return 1.0

    @property
    def strength(self) -> float:
        """Lambda on the scale of the default weights, where at 1 the data and the ODE pull about equally."""
        return self.setting.lam * self.gain

    @property
    def firm(self) -> bool:
        return self.strength >= FIRM

    # The end of a fit

    def handed_over(self, own: Arguments, found: States, logged: Flags, *, exact: bool) -> Setting:
        """The setting to leave in the model, from the solve at the estimate.

        A sampler moves the `logged` columns of theta by factors. An `exact` fit stands for the top rung.
        """
        return self.setting
