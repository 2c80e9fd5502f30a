"""What one ODE's likelihood gives at one z: its states, and its sums over the data."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.problem import Problem
from pmprofile._types import Flags, Floats

if TYPE_CHECKING:
    from pmprofile._likelihood.protocol import Likelihood


@dataclass(frozen=True, eq=False)
class Term:
    """Minus a log-likelihood that is not just the sum of g at the states, such as an integral over them."""

    value: float
    #: Its gradient in the flattened theta, and then in the rows' `random_places`.
    on_passed: Floats
    #: In z: its Hessian, and its gradient by row. They are only there at level 1.
    hessian: Floats | None = None
    scores: Floats | None = None
    #: The part of the value that is no part of the likelihood. See `Likelihood.with_discount`.
    discount: float = 0.0


@dataclass(frozen=True, eq=False)
class States:
    """One ODE's states at its data."""

    stage: "Likelihood"  # ready for a solve nearby
    work: float  # see `Meter`
    values: Floats = field(default_factory=lambda: np.empty(0))  # by stop and state
    cause: str = ""  # why it failed, or is not to be believed
    #: The states' derivatives by stop, state and direction, and those directions (see `Arguments.local`).
    moves: Any = None
    local: Any = None
    #: The log-likelihood's gradient through the states, by subject and column; or else the states'
    #: derivatives, by stop, state and slot.
    gradient: Floats | None = None
    by_slot: Floats | None = None
    solution: Any = None  # the likelihood's own: a spline's `Solution`, or the march's `Path`
    error: float = 0.0  # of the log-likelihood, as far as the solver can tell
    term: Term | None = None

    @property
    def failed(self) -> bool:
        return self.values.ndim < 2


@dataclass(frozen=True, eq=False)
class BySubject:
    """Minus each subject's log-likelihood, and the gradient of their sum, as in `Sums`.

    If a failed solve has `ended` them all, its subject's loss is inf, and the others' are NaN.
    """

    stage: "Likelihood"
    losses: Floats
    on_passed: Floats
    cause: str = ""
    ended: bool = False

    @classmethod
    def failure(cls, stage: "Likelihood", own: Arguments, failed: Flags, cause: str) -> "BySubject":
        cause += own.problem.schedule.describe(int(np.argmax(failed)))
        return cls(stage, np.where(failed, np.inf, np.nan), np.nan * own.passed, cause, ended=True)


def impossible(problem: Problem, g: Floats) -> str:
    """The first datum that has no finite loss."""
    variable = next(own for own in problem.rows.variables if not np.isfinite(g[own.rows]).all())
    first = int(np.argmin(np.isfinite(g[variable.positions])))
    time, subject = (own[variable.positions[first]] for own in (problem.rows.times, problem.rows.owners))
    hint = ", where the initial values fix the states; drop that row or estimate them"
    where = f"row {variable.labels[first]} of series {variable.name!r}{problem.schedule.describe(subject)}"
    return f"{where} has zero likelihood at time {time:g}" + hint * bool(
        time == problem.schedule.starts[subject]
    )


@dataclass(frozen=True, eq=False)
class Sums:
    """One ODE's sums over its rows. `pulls` to `levels` are by row and argument, and only at level 1."""

    losses: Floats  # g by row
    on_passed: Floats  # the gradient of their sum in theta and the rows' random items
    pulls: Any = None  # -dg
    information: Any = None
    moves: Any = None  # the arguments' derivatives in z
    levels: Any = None  # the arguments themselves
    term: Term | None = None

    @classmethod
    def of(cls, own: Arguments, states: States, level: int) -> "Sums":
        if (term := states.term) is not None:
            losses = own.problem.machine.sums(states.values, own.theta, own.rows)
            return cls(losses, term.on_passed, term=term)
        problem, (n, n_row), width = own.problem, own.rows.shape, own.problem.machine.width
        on_states, on_theta = np.zeros(states.values.shape), np.zeros(own.theta.shape)
        wanted: dict[str, Any] = {"on_states": on_states, "on_theta": on_theta}
        if problem.rows.random_rows:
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
            np.add.at(on_theta, (problem.rows.stop_owners[:, None], problem.active), by_stop)
        on_passed = on_theta.ravel()
        if problem.rows.random_rows:
            on_passed = np.r_[on_passed, wanted["on_rows"].ravel()[problem.rows.random_places]]
            if level:
                rows, columns, items, values = own.row_entries
                np.add.at(
                    wanted["moves"].transpose(0, 2, 1),
                    (rows, items),
                    wanted["on_items"][rows, :, columns] * values[:, None],
                )
        by_row = wanted.get("pulls"), wanted.get("information"), wanted.get("moves"), wanted.get("arguments")
        return cls(losses, -on_passed, *by_row)

    @property
    def total(self) -> float:
        """Minus the log-likelihood."""
        return self.term.value if self.term else float(self.losses.sum())

    @property
    def scores(self) -> Floats:
        """The gradient of `total` by row and z."""
        if self.term and self.term.scores is not None:
            return self.term.scores
        return -np.einsum("na,naz->nz", self.pulls, self.moves)

    @property
    def hessian(self) -> Floats:
        if self.term and self.term.hessian is not None:
            return self.term.hessian
        flat = self.moves.reshape(-1, self.moves.shape[-1])
        return flat.T @ np.einsum("nab,nbz->naz", self.information, self.moves).reshape(flat.shape)

    def unit(self, problem: Problem) -> float:
        """For a `Loss`, its noise. Noise-free data would ask for more digits than there are."""
        if self.pulls is None:
            return 1.0
        rows, arguments, series = problem.located
        sharpness, count = np.abs(self.information[rows, arguments, arguments]), len(problem.rows.series)
        sharp, pull = (
            np.bincount(series, own, count) for own in (sharpness, self.pulls[rows, arguments] ** 2)
        )
        is_loss = np.array([own.is_loss for own in problem.rows.series]) & (sharp > 0)
        signal = np.bincount(series, sharpness * self.levels[rows, arguments] ** 2, count)
        units = np.maximum(np.where(is_loss, pull / sharp, 1.0), 1e-13 * signal)
        return float(units[np.unique(series)].min())
