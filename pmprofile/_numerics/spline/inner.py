"""The inner problem on given meshes, as Python sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pmprofile._native.kernels import Struct, run
from pmprofile._numerics.spline import newton, solver
from pmprofile._numerics.spline.layout import N_SAVED, N_UNKNOWNS, N_WORK, Part, pack
from pmprofile._numerics.spline.leverage import compiled_leverage
from pmprofile._numerics.structure import Structure
from pmprofile._types import Flags, Floats, Ints

#: The limit on intervals (over all subjects) x order^2 x (states + 1)^2, which is about 2 GB.
MAX_SIZE = 100_000_000

CAUSES = {
    newton.NOT_FINITE: "the right-hand side or its derivatives are NaN or infinite",
    newton.NO_CONVERGENCE: "the spline fit did not converge",
    newton.SINGULAR: "the data and the ODE do not determine the spline",
    newton.OUTSIDE_DOMAIN: "the right-hand side takes a root, power or log of a negative value",
    newton.BLOW_UP: "the ODE's solution blows up inside the interval",
}


def max_intervals(n_states: int, order: int) -> int:
    return MAX_SIZE // (order * (n_states + 1)) ** 2


@dataclass(frozen=True)
class Controls:
    """How to solve.

    Attributes
    ----------
    lam : the weight of the penalty.
    tolerance : on the last Newton step, relative to each state. The error is about its square.
    start : `solver.COLD`, `WARM`, `GUARDED` or `NEAR`.
    dynamics : if false, f is taken as 0, which makes the spline a plain smooth.
    exact : if false, Hessians are Gauss-Newton's and `Solution.joint` is filled.
    extras : whether to find `Solution.slopes`.
    """

    lam: float
    tolerance: float = 1e-9
    start: int = solver.WARM
    dynamics: bool = True
    exact: bool = True
    extras: bool = False


@dataclass(frozen=True, eq=False)
class Bends:
    """The second-order terms of a spline's Taylor series in u, the change of each slot of theta.

    For a slot that is `logged`, u is t0 log(t / t0) and not t - t0.
    """

    logged: Flags
    terms: Floats  # the factor of u[i] u[j]: by pair (i, j <= i), coefficient and state


@dataclass(frozen=True, eq=False)
class Reference:
    """A spline to start from, and its derivative in each slot of theta."""

    theta: Floats  # by subject and column
    coefs: Floats  # by coefficient (subject after subject) and state
    slopes: Floats | None = None  # by slot, coefficient and state
    trusted: Floats | float = np.inf  # by subject: the penalty up to which a guarded start is believed
    bends: Bends | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    theta: Floats
    coefs: Floats
    slopes: Floats | None
    fitted: Floats  # by state and row
    report: Floats
    saved: Floats
    joint: Floats  # by subject: the Hessian of min F in the slots, then its gradient as a last row

    @property
    def status(self) -> int:
        return int(self.report[:, solver.STATUS].max())

    @property
    def penalty(self) -> Floats:
        return self.report[:, solver.PENALTY]

    @property
    def reference(self) -> Reference:
        return Reference(self.theta, self.coefs, self.slopes)


class InnerProblem:
    """All subjects' inner problems on fixed meshes and weights."""

    def __init__(self, structure: Structure, plan: Callable[[], Struct], parts: Sequence[Part]) -> None:
        """`plan` gives the model's record when it is needed, since that cannot be pickled."""
        self.plan, self.parts = plan, parts
        self.structure, self.order = structure, parts[0].mesh.order
        self.n_rows = sum(part.times.size for part in parts)
        #: Where each subject's coefficients start.
        self.offsets = np.cumsum([0, *(part.mesh.size for part in parts)])

    @cached_property
    def _packed(self) -> tuple[Ints, Floats]:
        return pack(self.structure, self.parts)

    @property
    def ints(self) -> Ints:
        return self._packed[0]

    @property
    def floats(self) -> Floats:
        return self._packed[1]

    def split(self, coefs: Floats) -> list[Floats]:
        return np.split(coefs, self.offsets[1:-1])

    def basis(self, subjects: Ints, times: Floats) -> tuple[Ints, Floats]:
        """The coefficients that act at each time of each subject, and their basis values."""
        first, values = np.empty(times.size, np.int64), np.empty((times.size, self.order))
        for subject in np.unique(subjects):
            own = subjects == subject
            first[own], values[own] = self.parts[subject].mesh.basis(times[own])
            first[own] += self.offsets[subject]
        return first[:, None] + np.arange(self.order), values

    @cached_property
    def row_basis(self) -> tuple[Ints, Floats]:
        subjects = np.repeat(np.arange(len(self.parts)), [part.times.size for part in self.parts])
        return self.basis(subjects, np.concatenate([part.times for part in self.parts]))

    def alpha(self, lam: float) -> float:
        return 1 / (2 * self.n_rows * lam)

    def guide(self, controls: Controls, reference: Reference, moving: Flags) -> Floats:
        """The controls and the start as one array.

        Columns of theta that `moving` does not mark are held at the reference's values.
        """
        head = [self.alpha(controls.lam), controls.tolerance, controls.start]
        head += [controls.dynamics, controls.exact, controls.extras, bool(reference.bends)]
        slopes = reference.slopes
        if slopes is None:
            slopes = np.zeros(self.structure.active.size * reference.coefs.size)
        trusted = np.broadcast_to(reference.trusted, len(self.parts))
        arrays: list[ArrayLike] = [head, moving, trusted, reference.theta, reference.coefs, slopes]
        arrays += [reference.bends.logged, reference.bends.terms] if reference.bends else []
        return np.concatenate([np.ravel(array) for array in arrays], dtype=np.float64)

    def solve(
        self, theta: Floats, rows: Floats, controls: Controls, reference: Reference, moving: Flags
    ) -> Solution:
        """Solve at `theta` (by subject and column) for the data `rows` (by row and column)."""
        d, n_slots, n_subjects = self.structure.n_states, self.structure.active.size, len(self.parts)
        theta = np.ascontiguousarray(np.where(moving, theta, reference.theta))
        coefs = np.empty((self.ints[N_UNKNOWNS] // d, d))
        fitted, saved = np.empty((d, self.n_rows)), np.empty(self.ints[N_SAVED])
        report = np.empty((n_subjects, solver.N_REPORT))
        extras = np.zeros(n_slots * (coefs.size + n_subjects * (n_slots + 1)) * controls.extras)
        run(
            solver.compiled_solve(self.order), self.plan().address, self.ints, self.floats,
            self.guide(controls, reference, moving), theta, np.ascontiguousarray(rows),
            coefs, fitted, report, saved, extras, np.empty(self.ints[N_WORK]),
        )  # fmt: skip
        slopes, joint = None, extras[n_slots * coefs.size :]
        if controls.extras:
            slopes = extras[: n_slots * coefs.size].reshape(n_slots, *coefs.shape)
            joint = joint.reshape(n_subjects, n_slots + 1, n_slots)
        return Solution(theta, coefs, slopes, fitted, report, saved, joint)

    def leverage(self, solution: Solution, slope: Floats, curvature: Floats) -> tuple[Floats, Floats, Floats]:
        """The spread, echo and response of `leverage.leverage`, over each row's own states."""
        spread, echo, response = (np.zeros(a.shape) for a in (curvature, curvature, slope))
        run(
            compiled_leverage(self.order), self.ints, self.floats, solution.saved,
            np.ascontiguousarray(slope), np.ascontiguousarray(curvature),
            spread, echo, response, np.empty(3 * self.ints[N_SAVED]),
        )  # fmt: skip
        return spread, echo, response
