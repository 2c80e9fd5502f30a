"""One ODE's fitted spline, kept apart from the model so that it can be stored."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._likelihood.stage import Stage
from pmprofile._model.clock import Clock
from pmprofile._model.columns import refuse_rows
from pmprofile._model.problem import Problem, Setting
from pmprofile._model.weights import Weights
from pmprofile._numerics.native import Floats


@dataclass(frozen=True, eq=False)
class Frame:
    """The labels of an ODE's results."""

    states: list[str]
    subjects: pd.Index | None
    clock: Clock

    @classmethod
    def of(cls, problem: Problem) -> "Frame":
        return cls(problem.labels, problem.schedule.subjects, problem.schedule.clock)

    def labelled(self, values: Floats, times: Floats, leading: tuple[str, ...] = ()) -> xr.DataArray:
        """`values` is by `leading`, subject, time and state."""
        coords: dict[Any, Any] = {"time": self.clock.labels(times), "state": self.states}
        if self.subjects is None:
            return xr.DataArray(values[..., 0, :, :], coords, (*leading, "time", "state"))
        dim = self.subjects.name
        return xr.DataArray(values, {dim: self.subjects, **coords}, (*leading, dim, "time", "state"))


def states_at(
    setting: Setting, theta: Floats, coefs: Floats, slopes: Floats | None, times: Floats, problem: Any
) -> Floats:
    """By subject, time, item and state: the spline, then its `slopes`. NaN before a subject's start.

    Past the end of its mesh the ODE is solved onwards, for which `problem()` is called.
    """
    stacked = coefs[:, None] if slopes is None else np.concatenate([coefs[None], slopes]).transpose(1, 0, 2)
    result, offset = np.full((len(theta), times.size, *stacked.shape[1:]), np.nan), 0
    for subject, mesh in enumerate(setting.meshes):
        own, (start, end) = stacked[offset : (offset := offset + mesh.size)], mesh.breaks[[0, -1]]
        inside, later = (times >= start) & (times <= end), times > end
        result[subject, inside] = mesh.evaluate(own, times[inside])
        if later.any():
            path = problem().follow(
                subject, theta[subject], end, own[-1, 0], times[later], slopes is not None
            )
            count = stacked.shape[1]
            result[subject, later] = path[:, :count]
            if slopes is not None:
                result[subject, later, 1:] += own[-1, 1:] @ path[:, count:]
    return result


def read_output_times(times: Any, clock: Clock, setting: Setting) -> Floats:
    """By default, an even grid over the data's interval."""
    start, end = (
        min(mesh.breaks[0] for mesh in setting.meshes),
        max(mesh.breaks[-1] for mesh in setting.meshes),
    )
    if times is None:
        return np.linspace(start, end, 201)
    times = clock.numbers(times, "`times`")
    refuse_rows(times < start, "`times`", "a time before t0", f"The ODE starts at {start:g}.", times)
    return times


@dataclass(frozen=True, eq=False)
class Curve:
    frame: Frame
    setting: Setting
    natural: Weights
    kappa: float
    theta: Floats  # as the outer likelihood sees it
    jacobian: Floats  # of theta: by subject, slot and z

    def stage(self, problem: Problem) -> Stage:
        return replace(Stage.of(problem, self.setting), natural=self.natural, kappa=self.kappa)

    def residuals(self, problem: Problem, times: Floats) -> Floats:
        """x-hat' - f(x-hat), by subject, time and state; NaN outside a subject's interval."""
        result, offset = np.full((problem.count, times.size, len(problem.labels)), np.nan), 0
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
