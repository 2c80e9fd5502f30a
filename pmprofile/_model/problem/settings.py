"""All that is chosen about a solve, and the one such setting that a model's graph uses."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pytensor
from pytensor.compile.sharedvalue import SharedVariable

from pmprofile._graph.ops.forward import IN_SAMPLE, NO_NOTICE
from pmprofile._model.problem.weights import Weights
from pmprofile._numerics import states
from pmprofile._numerics.machine import Accuracy, Machine
from pmprofile._numerics.spline import solver
from pmprofile._numerics.spline.inner import Controls, Reference
from pmprofile._numerics.spline.layout import N_SAVED
from pmprofile._numerics.spline.mesh import Mesh
from pmprofile._types import Floats, Ints

if TYPE_CHECKING:
    from pmprofile._model.problem.problem import Problem

#: On the Op's last Newton step. The value's error is about its square. The Hessian is from just before that
#: step, so the gradient's is a few times its size, in standard errors. A spline that stands for the exact ODE
#: gets the second, as its mesh leaves errors that are a hundred times as large.
_TOLERANCE, _TOLERANCE_IF_EXACT = 1e-7, 1e-5


class Setting(ABC):
    """Each likelihood has its own kind, which is a frozen dataclass. The graph reads all of these."""

    rows: Floats
    lam: float
    #: Whether it stands for the ODE's exact solution, so that predictions may be marched.
    exact: bool
    #: What the graph warns of when it is compiled.
    notice: int
    #: Whether a fit takes the discount off its likelihood: see `first_data`. The graph never does.
    discounted: bool = False

    @property
    def n_intervals(self) -> int:
        return 0

    @property
    def in_sample(self) -> bool:
        """Whether its paths have seen the data, so that LOO needs `Likelihood.held_out`."""
        return self.notice == IN_SAMPLE

    @abstractmethod
    def bundle(self, problem: "Problem") -> Floats:
        """The setting as the Ops and the sampler's density take it."""

    def machine(self, problem: "Problem") -> Machine:
        """The problem's machine, with all the code that this setting needs."""
        return problem.machine

    def integral(self, problem: "Problem") -> tuple[int, int]:
        """If one kernel gives the whole likelihood: its address, and where its setting is in the bundle."""
        return 0, 0

    def bases(self, problem: "Problem", places: Sequence[tuple[Ints, Floats]]) -> list[tuple[Ints, Floats]]:
        """For each pair of subjects and times: which coefficients give the path there, by what weights."""
        shapes = [(times.size, problem.options.order) for _, times in places]
        return [(np.zeros(shape, np.int64), np.zeros(shape)) for shape in shapes]


def bundle_head(problem: "Problem", accuracy: Accuracy, n_saved: int = 0) -> dict[int, float]:
    """How every bundle begins. A solve keeps `n_saved` numbers of its own for its gradient."""
    sizes = problem.count * problem.roles.held.size, problem.rows.stop_times.size * len(problem.labels)
    return {
        states.HANDLE: problem.handle,
        states.LIMIT: problem.machine.limit,
        states.N_SAVED: states.saved_size(*sizes, n_saved),
        states.TOLERANCE: accuracy.tolerance,
        states.FLOOR: accuracy.floor,
    }


@dataclass(frozen=True, eq=False)
class ExactSetting(Setting):
    """The setting of the top rung: the ODE's own solution. `accuracy` is where the march starts from."""

    rows: Floats
    accuracy: Accuracy = field(default_factory=Accuracy)
    lam, exact, notice = np.inf, True, NO_NOTICE

    def bundle(self, problem: "Problem") -> Floats:
        return states.bundle(bundle_head(problem, self.accuracy), self.rows)


@dataclass(frozen=True, eq=False)
class SplineSetting(Setting):
    """All that is chosen about the inner problem.

    `reference` is where Newton's method starts. Its theta, and `rows`, also give the values at
    which the inner problem holds the variables that it does not follow. It is `exact` if a fit chose it to
    stand for the exact ODE. Predictions then come from the march, as does the likelihood where the
    spline fails or the data have changed.
    """

    lam: float
    meshes: Sequence[Mesh]
    weights: Weights
    reference: Reference
    rows: Floats
    notice: int = NO_NOTICE
    exact: bool = False

    @property
    def n_intervals(self) -> int:
        return sum(map(len, self.meshes))

    def machine(self, problem: "Problem") -> Machine:
        return problem.splines.linked

    def bases(self, problem: "Problem", places: Sequence[tuple[Ints, Floats]]) -> list[tuple[Ints, Floats]]:
        inner = problem.splines.inner(self.meshes, self.weights)
        return [inner.basis(*place) for place in places]

    def bundle(self, problem: "Problem") -> Floats:
        self.machine(problem)  # a function that was compiled before must find the spline's code too
        inner, reference, roles = (
            problem.splines.inner(self.meshes, self.weights),
            self.reference,
            problem.roles,
        )
        head = bundle_head(problem, Accuracy(), inner.ints[N_SAVED]) | {states.N_COEFS: len(reference.coefs)}
        start, fitted = solver.COLD if reference.slopes is None else solver.GUARDED, None
        if self.exact and not roles.free.any():
            start = solver.NEAR
            fitted = np.where(roles.estimated | roles.held, np.nan, reference.theta)
        tolerance = _TOLERANCE_IF_EXACT if start == solver.NEAR else _TOLERANCE
        guide = inner.guide(Controls(self.lam, tolerance, start), reference, ~roles.held)
        places, rests = states.counted(problem.rows.random_places), None
        if problem.code.settles:
            rests = np.r_[np.arange(problem.count + 1), problem.schedule.starts.view(np.int64)]
        return states.bundle(head, self.rows, places, fitted, rests, inner.ints, inner.floats, guide)


class Published:
    """The one part of a problem that changes: the setting in its graph. A new one compiles nothing."""

    setting: Setting

    def __init__(self, problem: "Problem") -> None:
        self._problem = problem
        #: The setting as the Ops' input.
        self.bundle = pytensor.shared(np.empty(0))
        self._places: list[tuple[Ints, Floats]] = []
        self._views: list[SharedVariable] = []

    @property
    def variables(self) -> list[SharedVariable]:
        """The shared variables that `set` changes."""
        return [self.bundle, *self._views]

    def set(self, setting: Setting) -> None:
        """Make the model's graph use `setting`."""
        bases = setting.bases(self._problem, self._places) if self._places else []
        values = [setting.bundle(self._problem), *(array for pair in bases for array in pair)]
        self.setting = setting
        for target, value in zip(self.variables, values, strict=True):
            target.set_value(value, borrow=True)

    def view(self, subjects: Ints, times: Floats) -> list[SharedVariable]:
        """Shared variables with the `Setting.bases` at these times, under any setting."""
        (pair,) = self.setting.bases(self._problem, [(subjects, times)])
        self._places.append((subjects, times))
        self._views += map(pytensor.shared, pair)
        return self._views[-2:]
