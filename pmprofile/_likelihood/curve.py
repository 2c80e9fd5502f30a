"""One ODE's fitted path, kept apart from the model so that it can be stored."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.settings import Setting
from pmprofile._model.reading.clock import Clock
from pmprofile._model.reading.columns import refuse_rows
from pmprofile._model.reading.inputs import Table
from pmprofile._numerics.interpolant import Interpolant
from pmprofile._numerics.machine import CAUSES
from pmprofile._types import Column, Floats, Ints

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

    def times(self, times: Column | None) -> Floats:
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
                inputs[subject, ..., index] = table.along(times, theta[subject])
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


@dataclass(frozen=True, eq=False)
class Curve(ABC):
    """Each likelihood has its own kind. The defaults suit a path that is marched from its start."""

    frame: Frame
    setting: Setting
    theta: Floats  # as the outer likelihood sees it
    jacobian: Floats  # of theta: by subject, slot and z
    #: The column of theta for each slot. Files of format 1 do not tell.
    slots: Ints | None = None
    #: In a loaded fit, each subject's path over the data's interval, as far as it is not the spline.
    interpolants: Sequence[Interpolant] = ()

    @classmethod
    def of(cls, stage: Likelihood, own: Arguments, setting: Setting | None) -> Self:
        """From a fit's last stage and the setting that it handed over. A fit that failed has none."""
        problem, setting = stage.problem, cast(Any, setting or stage.setting)
        setting = replace(setting, rows=problem.rows.held_rows(own.rows, setting.rows))
        return cls(Frame.of(problem), setting, own.theta, own.jacobian, problem.active)

    @abstractmethod
    def stage(self, problem: Problem) -> Likelihood:
        """The likelihood as the fit left it."""

    @abstractmethod
    def stored(self) -> dict[str, xr.Dataset]:
        """Groups with all that is the kind's own, by path. The one at "" joins the fields of `Curve`."""

    @classmethod
    @abstractmethod
    def read(cls, node: xr.DataTree, own: Mapping[str, Any], **fields: Any) -> Self:
        """From what was `stored`. `own` is the content of `node`, and `fields` are all but the setting."""

    @abstractmethod
    def headline(self, lam: float, intervals: int) -> tuple[str, str]:
        """What to call the fit, and its setting."""

    def suits(self, problem: Problem) -> bool:
        """Whether the setting can serve a problem with the same rows."""
        return True

    def knots(self) -> list[Floats]:
        """Each subject's breakpoints, with both ends."""
        return [np.array(self.frame.interval)] * len(self.theta)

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

    def _start(self, problem: Problem, slopes: bool) -> tuple[Floats, Floats, Floats | None]:
        """Theta, its moves, and the origins, for the part of the path that is marched."""
        theta = self._theta(problem, slopes)
        return theta[..., 0].copy(), theta[..., 1:], None

    def covers(self, times: Floats) -> bool:
        """Whether `path` can do without the ODE at these times."""
        begun = bool(self.interpolants) and (times >= self.frame.interval[0]).all()
        return bool(begun) and all(own.covers(times) for own in self.interpolants)

    def _states(self, times: Floats, problem: Problem | None, slopes: bool, fitted: bool) -> Floats:
        if problem is None:
            return np.array(
                [own(times)[:, : 1 + slopes * self.directions.shape[1]] for own in self.interpolants]
            )
        theta, moves, origins = self._start(problem, slopes)
        return exact_states(problem, theta, times, moves if slopes else None, origins)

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
        result = self._states(times, problem, slopes, fitted)
        if inputs and self.frame.inputs:
            result = self.frame.with_inputs(result, self._theta(problem, slopes), times)
        return result

    def breakdown(self, path: Floats, times: Floats, problem: Problem | None) -> str:
        """Where and why the march behind a `path` at these times failed. Empty if it did not."""
        if problem is None or not (missing := np.isnan(path[:, :, 0]).any(axis=-1)).any():
            return ""
        (theta, _, origins), count = self._start(problem, False), problem.count
        statuses = problem.machine.follow(
            theta, np.arange(count), times.size * np.arange(count + 1), np.tile(np.sort(times), count),
            origins=np.full(count, np.nan) if origins is None else origins,
        ).statuses  # fmt: skip
        missing &= (statuses[:, None] > 0) & (times >= problem.schedule.starts[:, None])
        if not missing.any():
            return ""
        subject = int(np.argmax(missing.any(axis=1)))
        time = self.frame.clock.labels(times[missing[subject]].min(keepdims=True))[0]
        cause = CAUSES[statuses[subject]] + problem.schedule.describe(subject)
        return f"The trajectory is NaN from time {time} on, since {cause}. Use earlier times."

    def spread(self, times: Floats, problem: Problem | None) -> Floats:
        """By subject, time and state, the sd that the path would have even if z were known."""
        return np.zeros((len(self.theta), times.size, len(self.frame.states)))

    def started(self, problem: Problem) -> Floats:
        """Theta, with any initial values that were left to the path."""
        return self.theta.copy()

    def residuals(self, problem: Problem, times: Floats) -> Floats:
        """x-hat' - f(x-hat), by subject, time and state; NaN outside a subject's interval."""
        result = np.full((problem.count, times.size, len(problem.labels)), np.nan)
        result[(times >= problem.schedule.starts[:, None]) & (times <= problem.schedule.ends[:, None])] = 0
        return result

    def interpolated(self, problem: Problem) -> Self:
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
