"""One ODE's fitted path, kept apart from the model so that it can be stored."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._likelihood.exact import ExactStage
from pmprofile._likelihood.stage import Stage
from pmprofile._model.clock import Clock
from pmprofile._model.columns import refuse_rows
from pmprofile._model.problem import Exact, Problem, Setting
from pmprofile._model.weights import Weights
from pmprofile._numerics.native import Floats


@dataclass(frozen=True, eq=False)
class Frame:
    """The labels of an ODE's results, and the interval of its data. With an `onset` there is no earliest time."""

    states: list[str]
    subjects: pd.Index | None
    clock: Clock
    interval: tuple[float, float]
    onset: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "Frame":
        schedule = problem.schedule
        interval = float(schedule.starts.min()), float(schedule.ends.max())
        return cls(problem.labels, schedule.subjects, schedule.clock, interval, schedule.onset)

    def times(self, times: Any) -> Floats:
        """The user's times as numbers. By default, an even grid over the data's interval."""
        if times is None:
            return np.linspace(*self.interval, 201)
        times, start = self.clock.numbers(times, "`times`", infinite=True), self.interval[0]
        refuse_rows(
            (times < start) & (not self.onset),
            "`times`",
            "a time before t0",
            f"The ODE starts at {start:g}.",
            times,
        )
        return times

    def labelled(self, values: Floats, times: Floats, leading: tuple[str, ...] = ()) -> xr.DataArray:
        """`values` is by `leading`, subject, time and state."""
        coords: dict[Any, Any] = {"time": self.clock.labels(times), "state": self.states}
        if self.subjects is None:
            return xr.DataArray(values[..., 0, :, :], coords, (*leading, "time", "state"))
        dim = self.subjects.name
        return xr.DataArray(values, {dim: self.subjects, **coords}, (*leading, dim, "time", "state"))


def exact_states(
    problem: Problem, theta: Floats, times: Floats, moves: Floats | None = None, origins: Floats | None = None
) -> Floats:
    """The ODE's solution by row of theta, time, item and state. NaN before a subject's start.

    The rows of theta are the subjects in turn, over and over for several draws. Item 0 is the solution.
    The others are its derivatives along `moves` of theta, which are by row, column and direction.
    With `origins`, each row starts from its initial values at that time.
    """
    order, count, subjects = np.argsort(times), len(theta), np.arange(len(theta)) % problem.count
    seeds, more = None, {} if origins is None else {"origins": origins}
    if moves is not None:
        columns = np.flatnonzero(moves.any(axis=(0, 2)))
        seeds = columns, moves[:, columns]
    path = problem.machine.follow(
        theta, subjects, times.size * np.arange(count + 1), np.tile(times[order], count), seeds, **more
    )
    both = np.concatenate([path.states[:, None], path.slopes.transpose(0, 2, 1)], axis=1)
    result = both.reshape(count, times.size, *both.shape[1:])[:, np.argsort(order)]
    if not problem.schedule.onset:
        result[times < problem.schedule.starts[subjects, None]] = np.nan
    return result


def states_at(
    setting: Setting, theta: Floats, coefs: Floats, moves: Any, times: Floats, problem: Any
) -> Floats:
    """Like `exact_states` for one spline, but `moves` is a pair: those of theta, and those of `coefs`.

    Past the end of its mesh the ODE is solved onwards, for which `problem()` is called.
    """
    stacked = coefs[:, None] if moves is None else np.concatenate([coefs[:, None], moves[1]], axis=1)
    splines = np.split(stacked, np.cumsum([mesh.size for mesh in setting.meshes])[:-1])
    starts, ends = np.array([mesh.breaks[[0, -1]] for mesh in setting.meshes]).T
    result = np.full((len(theta), times.size, *stacked.shape[1:]), np.nan)
    if (times > ends.min()).any():
        initial, last = problem().roles.initial, np.array([own[-1] for own in splines])
        theta, directions = theta.copy(), None if moves is None else moves[0]().copy()
        theta[:, initial] = last[:, 0]
        if directions is not None:
            directions[:, initial] = last[:, 1:].transpose(0, 2, 1)
        result = exact_states(problem(), theta, times, directions, ends)
    for subject, (mesh, own) in enumerate(zip(setting.meshes, splines, strict=True)):
        inside = (times >= starts[subject]) & (times <= ends[subject])
        result[subject, inside] = mesh.evaluate(own, times[inside])
    return result


@dataclass(frozen=True, eq=False)
class Curve:
    """`natural` and `kappa` are those of a spline's `Stage`."""

    frame: Frame
    setting: Setting | Exact
    theta: Floats  # as the outer likelihood sees it
    jacobian: Floats  # of theta: by subject, slot and z
    natural: Weights | None = None
    kappa: float = 1.0

    def stage(self, problem: Problem) -> Stage | ExactStage:
        if isinstance(self.setting, Exact):
            return ExactStage(problem, self.setting)
        setting, slopes = self.setting, self.setting.reference.slopes
        if slopes is not None and len(slopes) != problem.active.size:  # an older file has no slots for data
            setting = replace(setting, reference=replace(setting.reference, slopes=None))
        return replace(Stage.of(problem, setting), natural=self.natural or setting.weights, kappa=self.kappa)

    def path(
        self, times: Floats, problem: Any, directions: Floats | None = None, *, stored: bool = False
    ) -> Floats:
        """As `exact_states`, with derivatives along `directions`, which are by subject, z and direction.

        `problem()` gives the ODE. With `stored` there may be none, so the spline is used where it can be.
        """
        setting, by_slot = self.setting, None if directions is None else self.jacobian @ directions

        def moves() -> Any:
            own = problem()
            slots = (
                own.active
                if own.active.size == self.jacobian.shape[1]
                else np.flatnonzero(own.roles.estimated)
            )
            result = np.zeros((*self.theta.shape, by_slot.shape[-1]))  # type: ignore[union-attr]
            result[:, slots] = by_slot
            return result

        if isinstance(setting, Exact) or (setting.exact and not stored and not problem().roles.free.any()):
            return exact_states(problem(), self.theta, times, None if by_slot is None else moves())
        reference, both = setting.reference, None
        if by_slot is not None:
            owners = np.repeat(np.arange(len(self.theta)), [mesh.size for mesh in setting.meshes])
            slopes = (
                np.zeros((by_slot.shape[1], *reference.coefs.shape))
                if reference.slopes is None
                else reference.slopes
            )
            both = moves, np.einsum("scd,csk->ckd", slopes, by_slot[owners])
        return states_at(setting, self.theta, reference.coefs, both, times, problem)

    def residuals(self, problem: Problem, times: Floats) -> Floats:
        """x-hat' - f(x-hat), by subject, time and state; NaN outside a subject's interval."""
        result, offset = np.full((problem.count, times.size, len(problem.labels)), np.nan), 0
        if isinstance(self.setting, Exact):
            result[
                (times >= problem.schedule.starts[:, None]) & (times <= problem.schedule.ends[:, None])
            ] = 0
            return result
        for subject, mesh in enumerate(self.setting.meshes):
            coefs = self.setting.reference.coefs[offset : (offset := offset + mesh.size)]
            inside = (times >= mesh.breaks[0]) & (times <= mesh.breaks[-1])
            # Just inside the interval to the left, so that a jump of f or x is not straddled.
            nudge = 1e-9 * mesh.widths.min()
            own = np.maximum(
                np.nextafter(times[inside] - nudge, -np.inf), np.nextafter(mesh.breaks[0] + nudge, np.inf)
            )
            columns = problem.timelines[subject].columns(own)
            f = problem.program.compiled.rhs(mesh.evaluate(coefs, own), columns, self.theta[subject])[0]
            result[subject, inside] = mesh.evaluate(coefs, own, 1) - f
        return result
