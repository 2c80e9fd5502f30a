"""One ODE's fitted path, kept apart from the model so that it can be stored."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._likelihood.exact import ExactStage
from pmprofile._likelihood.stage import Stage
from pmprofile._model.problem.problem import Exact, Problem, Setting
from pmprofile._model.problem.weights import Weights
from pmprofile._model.reading.clock import Clock
from pmprofile._model.reading.columns import refuse_rows
from pmprofile._model.reading.inputs import Table
from pmprofile._numerics.interpolant import Interpolant
from pmprofile._types import Floats, Ints

#: The most numbers, 160 MB of them, that halving the pieces of a curve's interpolants may lead to.
_MOST_STORED = 20_000_000


@dataclass(frozen=True, eq=False)
class Frame:
    """The labels of an ODE's results, and its data's interval. With an `onset` no time is too early."""

    states: list[str]
    subjects: pd.Index | None
    clock: Clock
    interval: tuple[float, float]
    onset: bool = False
    #: Each estimated input's table for each subject.
    inputs: dict[str, list[Table]] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem) -> "Frame":
        schedule = problem.schedule
        interval = float(schedule.starts.min()), float(schedule.ends.max())
        inputs = {
            name: tables
            for name, tables in problem.inputs.items()
            if tables[0].start is not None and problem.roles.estimated[tables[0].start]
        }
        return cls(problem.labels, schedule.subjects, schedule.clock, interval, schedule.onset, inputs)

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

    def with_inputs(self, states: Floats, theta: Floats, times: Floats) -> Floats:
        """The states with the estimated inputs after them.

        `states` is by subject, time, item and state, and `theta` by subject, column and item.
        """
        inputs = np.empty((*states.shape[:-1], len(self.inputs)))
        for index, tables in enumerate(self.inputs.values()):
            for subject, table in enumerate(tables):
                (before, after, share), own = table.weights(times), theta[subject, table.start :]
                inputs[subject, ..., index] = own[before] + share[:, None] * (own[after] - own[before])
        return np.concatenate([states, inputs], axis=-1)

    def labelled(self, values: Floats, times: Floats, leading: tuple[str, ...] = ()) -> xr.DataArray:
        """`values` is by `leading`, subject, time and state, and may go on `with_inputs`."""
        names = [*self.states, *self.inputs][: values.shape[-1]]
        coords: dict[Any, Any] = {"time": self.clock.labels(times), "state": names}
        if self.subjects is None:
            return xr.DataArray(values[..., 0, :, :], coords, (*leading, "time", "state"))
        dim = self.subjects.name
        return xr.DataArray(values, {dim: self.subjects, **coords}, (*leading, dim, "time", "state"))


def _marched(
    problem: Problem,
    subjects: Ints,
    theta: Floats,
    times: Floats,
    moves: Floats | None,
    origins: Floats | None,
) -> Floats:
    """`exact_states` for these subjects, at sorted times."""
    count, seeds, more = len(theta), None, {} if origins is None else {"origins": origins}
    if moves is not None:
        columns = np.flatnonzero(moves.any(axis=(0, 2)))
        seeds = columns, moves[:, columns]
    path = problem.machine.follow(
        theta, subjects, times.size * np.arange(count + 1), np.tile(times, count), seeds, **more
    )
    both = np.concatenate([path.states[:, None], path.slopes.transpose(0, 2, 1)], axis=1)
    return both.reshape(count, times.size, *both.shape[1:])


def exact_states(
    problem: Problem, theta: Floats, times: Floats, moves: Floats | None = None, origins: Floats | None = None
) -> Floats:
    """The ODE's solution by row of theta, time, item and state. NaN before a subject's start.

    The rows of theta are the subjects in turn, over and over for several draws. Item 0 is the solution.
    The others are its derivatives along `moves` of theta, which are by row, column and direction.
    With `origins`, each row starts from its initial values at that time.
    """
    order, subjects = np.argsort(times), np.arange(len(theta)) % problem.count
    result = _marched(problem, subjects, theta, times[order], moves, origins)[:, np.argsort(order)]
    if not problem.schedule.onset:
        result[times < problem.schedule.starts[subjects, None]] = np.nan
    return result


def _ends(setting: Setting) -> Floats:
    return np.array([mesh.breaks[-1] for mesh in setting.meshes])


def _from_ends(problem: Problem, setting: Setting, theta: Floats, splines: Floats) -> Floats:
    """Theta by subject, column and item, with the splines' last values as the initial ones."""
    theta, last = theta.copy(), np.cumsum([mesh.size for mesh in setting.meshes]) - 1
    theta[:, problem.roles.initial] = splines[last].transpose(0, 2, 1)
    return theta


def _overlaid(result: Floats, setting: Setting, splines: Floats, times: Floats) -> Floats:
    """`result`, with the splines where their meshes reach. `splines` is by coefficient, item and state."""
    parts = np.split(splines, np.cumsum([mesh.size for mesh in setting.meshes])[:-1])
    for subject, (mesh, own) in enumerate(zip(setting.meshes, parts, strict=True)):
        inside = (times >= mesh.breaks[0]) & (times <= mesh.breaks[-1])
        result[subject, inside] = mesh.evaluate(own, times[inside])
    return result


def states_at(problem: Problem, setting: Setting, theta: Floats, coefs: Floats, times: Floats) -> Floats:
    """A spline by subject, time and state. Past the end of its mesh the ODE is solved onwards."""
    result = np.full((len(theta), times.size, 1, coefs.shape[1]), np.nan)
    if (times > _ends(setting).min()).any():
        theta = _from_ends(problem, setting, theta[..., None], coefs[:, None])[..., 0]
        result = exact_states(problem, theta, times, None, _ends(setting))
    return _overlaid(result, setting, coefs[:, None], times)[:, :, 0]


@dataclass(frozen=True, eq=False)
class Curve:
    """`natural` and `kappa` are those of a spline's `Stage`."""

    frame: Frame
    setting: Setting | Exact
    theta: Floats  # as the outer likelihood sees it
    jacobian: Floats  # of theta: by subject, slot and z
    natural: Weights | None = None
    kappa: float = 1.0
    #: The column of theta for each slot. Files of format 1 do not tell.
    slots: Ints | None = None
    #: In a loaded fit, each subject's path over the data's interval, as far as it is not the spline.
    interpolants: Sequence[Interpolant] = ()

    def stage(self, problem: Problem) -> Stage | ExactStage:
        if isinstance(self.setting, Exact):
            return ExactStage(problem, self.setting)
        setting, slopes = self.setting, self.setting.reference.slopes
        if slopes is not None and not np.array_equal(self._slots(problem), problem.active):
            setting = replace(setting, reference=replace(setting.reference, slopes=None))
        return replace(Stage.of(problem, setting), natural=self.natural or setting.weights, kappa=self.kappa)

    def _slots(self, problem: Problem | None) -> Any:
        if self.slots is not None or problem is None:
            return self.slots
        return np.flatnonzero(problem.roles.estimated)  # format 1 had no slots for data

    @cached_property
    def directions(self) -> Ints:
        """By subject and direction, an item of z. Each subject's states move with only some of them."""
        moving = self.jacobian.any(axis=1)
        return np.argsort(~moving, axis=1, kind="stable")[:, : moving.sum(axis=1).max()]

    def _by_slot(self, slopes: bool) -> Floats:
        return np.take_along_axis(self.jacobian, self.directions[:, None, : None if slopes else 0], axis=2)

    def _theta(self, problem: Problem | None, slopes: bool) -> Floats:
        """By subject, column and item: theta, and with `slopes` its derivatives along the `directions`."""
        by_slot = self._by_slot(slopes)
        result = np.zeros((*self.theta.shape, 1 + by_slot.shape[-1]))
        result[..., 0], result[:, self._slots(problem), 1:] = self.theta, by_slot
        return result

    def _splines(self, setting: Setting, slopes: bool) -> Floats:
        """The same for the spline's coefficients: by coefficient, item and state."""
        reference, by_slot = setting.reference, self._by_slot(slopes)
        moves = np.zeros((len(reference.coefs), by_slot.shape[-1], reference.coefs.shape[1]))
        if reference.slopes is not None:
            owners = np.repeat(np.arange(len(self.theta)), [mesh.size for mesh in setting.meshes])
            moves = np.einsum("scd,csk->ckd", reference.slopes, by_slot[owners])
        return np.concatenate([reference.coefs[:, None], moves], axis=1)

    def _spline(self, problem: Problem | None) -> Setting | None:
        """The setting if the path is its spline, and None if the path is marched from the start."""
        setting = self.setting
        if isinstance(setting, Exact):
            return None
        if problem is not None:
            return None if setting.exact and not problem.roles.free.any() else setting
        marched = self.interpolants and self.interpolants[0].breaks[0] < setting.meshes[0].breaks[-1]
        return None if marched else setting

    def _start(self, problem: Problem, slopes: bool) -> tuple[Floats, Floats, Floats | None]:
        """Theta, its moves, and the origins, for the part of the path that is marched."""
        theta, spline = self._theta(problem, slopes), self._spline(problem)
        if spline is not None:
            theta = _from_ends(problem, spline, theta, self._splines(spline, slopes))
        return theta[..., 0].copy(), theta[..., 1:], None if spline is None else _ends(spline)

    def covers(self, times: Floats) -> bool:
        """Whether `path` can do without the ODE at these times."""
        if not self.interpolants:
            return isinstance(self.setting, Setting) and bool((times <= _ends(self.setting).min()).all())
        begun = (times >= self.frame.interval[0]).all()
        return bool(begun) and all(own.covers(times) for own in self.interpolants)

    def path(
        self,
        times: Floats,
        problem: Problem | None,
        *,
        slopes: bool = False,
        inputs: bool = False,
        fitted: bool = False,
    ) -> Floats:
        """As `exact_states`. With `slopes`, the derivatives are along the `directions`.

        With `fitted` it is the spline wherever there is one, even if that stands for the exact ODE.
        """
        spline, items = self._spline(problem), 1 + slopes * self.directions.shape[1]
        result = np.full((len(self.theta), times.size, items, len(self.frame.states)), np.nan)
        if problem is None and self.interpolants:
            result = np.array([own(times)[:, :items] for own in self.interpolants])
        elif problem is not None and (spline is None or (times > _ends(spline).min()).any()):
            theta, moves, origins = self._start(problem, slopes)
            result = exact_states(problem, theta, times, moves if slopes else None, origins)
        spline = self.setting if fitted and isinstance(self.setting, Setting) else spline
        if spline is not None:
            result = _overlaid(result, spline, self._splines(spline, slopes), times)
        if inputs and self.frame.inputs:
            result = self.frame.with_inputs(result, self._theta(problem, slopes), times)
        return result

    def interpolated(self, problem: Problem) -> "Curve":
        """The curve with its `interpolants`, ready to be saved."""
        (theta, moves, origins), end = self._start(problem, True), self.frame.interval[1]

        def one(subject: int) -> Interpolant:
            own, origin = np.array([subject]), None if origins is None else origins[[subject]]
            start = (problem.schedule.starts if origins is None else origins)[subject]
            jumps = problem.machine.jump_times(self.started(problem)[subject], subject, end, resting=False)
            breaks = np.unique(np.r_[start, jumps, problem.timelines[subject].special, end])
            return Interpolant.of(
                lambda times: _marched(problem, own, theta[own], times, moves[own], origin)[0],
                breaks[(breaks >= start) & (breaks <= end)],
                _MOST_STORED // problem.count,
            )

        return replace(self, slots=self._slots(problem), interpolants=list(map(one, range(problem.count))))

    def started(self, problem: Problem) -> Floats:
        """Theta, with the initial values that were left to the spline."""
        theta, free = self.theta.copy(), problem.roles.free
        if isinstance(self.setting, Setting):
            first = np.cumsum([0, *(mesh.size for mesh in self.setting.meshes)])[:-1]
            theta[:, problem.roles.initial][:, free] = self.setting.reference.coefs[first][:, free]
        return theta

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
