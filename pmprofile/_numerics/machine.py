"""One model's compiled code and tables, as Python calls them."""

import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmprofile._native.kernels import Struct, run
from pmprofile._numerics import plan, states
from pmprofile._numerics.linear.sweeps import compiled_leaps
from pmprofile._numerics.march.jobs import compile_events, compiled_march
from pmprofile._numerics.march.together import compiled_together
from pmprofile._numerics.registry import register
from pmprofile._numerics.rows import SUMS, compiled_row_sums
from pmprofile._types import Floats, Ints

#: A curve that rises and falls takes about this many explicit steps.
_STEPS = 30

CAUSES = {
    plan.UNDEFINED: "the right-hand side or an initial value is NaN or infinite",
    plan.BLOW_UP: "the ODE's solution blows up inside the interval",
    plan.TOO_MANY_STEPS: "the ODE's solution takes too many steps, as for very fast oscillations",
    plan.OUTSIDE_DOMAIN: "the right-hand side takes a root, power or log of a negative value",
    plan.SLIDING: "the solution slides along a threshold in `rhs` or `when`, which each side pushes it back "
    "to. Replace that switch with a smooth one, such as `pt.sigmoid`",
    plan.NO_REST: "the ODE reaches no steady state: it keeps growing, drifting or oscillating",
    plan.NO_CYCLE: "the repeated dose reaches no steady state, since a state keeps accumulating or swings",
    plan.BAD_EVENT: "an event comes before t0, its time, lag or duration is not finite, its duration is "
    "negative, or a steady dose's lag is negative or spans over 1,000 periods",
    plan.PILED_UP: "a triggered event comes ever more often, as for a ball that bounces to rest. Give `rhs` "
    "a state of rest, or a condition that ends the events",
    plan.SUNK: "a state falls by over 200 powers of ten and then grows again. Write the ODE for its log",
}


@dataclass(frozen=True)
class Accuracy:
    """How closely to march: see `plan.JOB`. With a finite `allowed`, the first two are only a start."""

    tolerance: float = 1e-6
    floor: float = 1e-2
    allowed: float = states.ALLOWED
    #: The share of a model's limit on steps to allow.
    patience: float = 1.0


@dataclass(frozen=True, eq=False)
class Path:
    """The result of marches. `states` is NaN from where one failed."""

    states: Floats  # by time and state
    statuses: Ints
    work: int
    accuracy: Accuracy  # as it was tightened
    slopes: Floats  # by time, state and direction
    gradient: Floats  # of the log-likelihood, through the states: by subject and column of theta
    error: float  # the estimate for the log-likelihood

    @property
    def status(self) -> int:
        return int(self.statuses.max())


def _leaps_pay(fields: dict[str, Any]) -> bool:
    """Whether the model is linear, and its leaps cost less than the steps that they replace.

    Each event but a dose starts a leap, which costs about a step for each entry of A. The steps would be
    two for each event, and some to follow a subject's curve.
    """
    kinds = fields["events"][:, plan.KIND]
    leaps = np.count_nonzero(kinds != plan.ADD) * fields["n_jacobian"]
    return bool(fields["linear_back"].address and leaps <= 2 * kinds.size + _STEPS * fields["n_subjects"])


_machines: "weakref.WeakValueDictionary[int, Machine]" = weakref.WeakValueDictionary()
_lock = threading.RLock()


class Machine:
    """Use `Machine.find`. Copies of a model in one process share theirs."""

    def __init__(self, fields: dict[str, Any]) -> None:
        lanes = fields.pop("lanes")  # a function, since that code is compiled only if it is used
        self.plan = Struct(plan.PLAN, march=compiled_march(), row_sums=compiled_row_sums(), **fields)
        kinds = fields["events"][:, plan.KIND]
        compile_events(
            switching=fields["n_switches"] + fields["n_triggers"] > 0 or plan.RULE in kinds,
            steady=plan.STEADY in kinds,
        )
        if _leaps_pay(fields):
            self.plan.set(**compiled_leaps())
        elif steps := lanes():
            self.plan.set(together=compiled_together(), **steps)
        self.d, self.count, self.width = fields["d"], fields["n_subjects"], fields["n_arguments"]
        self.stop_bounds, self.stop_times = fields["stop_bounds"], fields["stop_times"]
        self.row_stops = fields["row_stops"]
        #: The most steps for one subject: a tenth of a second's worth, and a tape of 100 MB.
        self.limit = max(1_000_000 // (self.d + 1), 40_000)

    @classmethod
    def find(cls, handle: int, fields: Callable[[], dict[str, Any]]) -> "Machine":
        with _lock:
            if (machine := _machines.get(handle)) is None:
                _machines[handle] = machine = cls(fields())
                register(handle, machine.plan.address, machine)
            return machine

    def _run(
        self, theta: Floats, bounds: Ints, times: Floats, accuracy: Accuracy, seeds: tuple[Ints,
        Floats] | None, **more: Any,
    ) -> Path:  # fmt: skip
        n = 0 if seeds is None else seeds[1].shape[-1]
        path, slopes = np.empty((times.size, self.d)), np.full((times.size, self.d, n), np.nan)
        statuses, gradient = np.empty(len(theta), np.int64), np.zeros(theta.shape)
        job = Struct(
            plan.JOB, count=len(theta), theta=theta, bounds=bounds, times=times, states=path, status=statuses,
            gradient=gradient, tolerance=accuracy.tolerance, floor=accuracy.floor, allowed=accuracy.allowed,
            limit=int(accuracy.patience * self.limit), **more,
        )  # fmt: skip
        if seeds is not None:
            job.set(n_directions=n, n_seeded=seeds[0].size, seeded=seeds[0], seeds=seeds[1], slopes=slopes)
        run(compiled_march(), self.plan.address, job.address)
        tolerance, floor, work, error = (
            job.values[k].item() for k in ("tolerance", "floor", "work", "error")
        )
        used = Accuracy(tolerance, floor, accuracy.allowed, accuracy.patience)
        return Path(path, statuses, work, used, slopes, gradient, error)

    def at_data(
        self, theta: Floats, rows: Floats | None, accuracy: Accuracy, seeds: tuple[Ints, Floats] | None = None
    ) -> Path:
        """The states by stop. With `rows`, also the log-likelihood's gradient and error.

        `seeds` is some columns of theta, and how they move: by subject, column and direction.
        """
        more = {}
        if rows is not None:
            more = {
                "task": plan.LIKELIHOOD,
                "rows": rows,
                "cotangent": np.empty((self.stop_times.size, self.d)),
            }
        return self._run(theta, self.stop_bounds, self.stop_times, accuracy, seeds, **more)

    def follow(
        self, theta: Floats, subjects: Ints, bounds: Ints, times: Floats, seeds: tuple[Ints,
        Floats] | None = None, **more: Any,
    ) -> Path:  # fmt: skip
        """A march for each row of theta, to its share of the sorted `times`. `more` is fields of a `JOB`."""
        for floor in states.PATH_FLOORS:
            accuracy = Accuracy(states.PATH_TOLERANCE, floor)
            path = self._run(theta, bounds, times, accuracy, seeds, subjects=subjects, **more)
            if path.status != plan.TOO_MANY_STEPS:
                break
        return path

    def roughly(self, theta: Floats, bounds: Ints, times: Floats) -> Floats:
        """The states of `follow` for all subjects, at the tolerance that a fit starts from."""
        return self._run(theta, bounds, times, Accuracy(), None).states

    def jump_times(self, theta: Floats, subject: int, end: float, *, resting: bool) -> Floats:
        """When a subject's events happen and its switches flip, up to `end`. See `plan.JOB`."""
        flips = np.zeros(self.limit)
        more: dict[str, Any] = {"flips": flips, "n_flips": flips.size, "resting": resting}
        self.follow(theta[None], np.array([subject]), np.array([0, 1]), np.array([end]), **more)
        return np.unique(flips[1 : 1 + int(flips[0])])

    def sums(self, states: Floats, theta: Floats, rows: Floats, **wanted: Any) -> Floats:
        """g by row, and the other outputs of a `rows.SUMS` that are given, which must be contiguous."""
        losses = np.full(len(rows), np.nan)
        sums = Struct(
            SUMS,
            last=self.count,
            width=self.width,
            states=states,
            theta=theta,
            rows=rows,
            losses=losses,
            **wanted,
        )
        run(compiled_row_sums(), self.plan.address, sums.address)
        return losses
