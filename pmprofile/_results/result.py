"""What `fit` returns."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmprofile._fitting.ladder import Ladder
from pmprofile._intervals.covariance import Covariances
from pmprofile._intervals.estimates import Estimates
from pmprofile._likelihood.coordinates import Coordinates
from pmprofile._likelihood.curve import Curve, read_output_times, states_at
from pmprofile._likelihood.objective import Objective, Point
from pmprofile._model.problem import Problem
from pmprofile._numerics.native import Flags, Floats


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a fit ended, for the methods that go on from there."""

    z: Floats
    origin: Floats
    held: Flags
    target: int
    names: list[str]  # of the value variables that z is made of


def pick[T](by_name: dict[str, T], ode: str | None) -> T:
    if ode is None and len(by_name) == 1:
        return next(iter(by_name.values()))
    if ode not in by_name:
        raise ValueError(f"Say which ODE with `ode=`, one of {list(by_name)}.")
    return by_name[ode]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. It is not made directly, and later fits do not change it.

    Attributes
    ----------
    point : dict
        The estimate of each free variable and Deterministic.
    loglik : float
        The profiled log-likelihood n H_n at the estimate, without priors.
    lam : float
    converged : bool
        False if the estimate should not be used; `notes` says why.
    notes : tuple of str
        The text of every warning that the fit gave.
    path : xarray.Dataset
        The ladder: estimates, rough intervals, log-likelihood and deviation over `lam`.
    deviation : pandas.DataFrame
        For each state, the largest distance of the spline from the ODE's solution (``total``), and
        its parts from finite lambda (``lam``) and from the mesh (``mesh``).
    """

    point: dict[str, Any]
    loglik: float
    lam: float
    converged: bool
    notes: tuple[str, ...]
    path: xr.Dataset
    deviation: pd.DataFrame
    _estimates: Estimates
    _covariances: Covariances
    _curves: dict[str, Curve]
    _optimum: Optimum
    _model: Any = field(default=None)

    def summary(
        self, ci_prob: float = 0.95, cov: str | None = None, *, lags: int | None = None
    ) -> pd.DataFrame:
        """Estimates, standard errors and Wald intervals that stay inside each variable's support.

        A value that the data do not determine has an infinite `se`, and one on its bound has NaN.

        Parameters
        ----------
        ci_prob : float
        cov : {"information", "sandwich", "newey-west"}, optional
            The default is the inverse observed information, or the sandwich if there is a `Loss`.
        lags : int, optional
            For Newey-West, how many observation times apart residuals may be correlated. By
            default it is chosen from their autocorrelation.
        """
        return self._estimates.table(self._covariances.matrix(cov, lags), ci_prob)

    def covariance(self, cov: str | None = None, *, lags: int | None = None) -> pd.DataFrame:
        """The covariance matrix of the rows of `summary`, with the same options."""
        return self._estimates.matrix(self._covariances.matrix(cov, lags))

    def trajectory(self, times: Any = None, *, ode: str | None = None) -> xr.DataArray:
        """The fitted states by (subject,) time and state, past the last observation too.

        `ode` names the ODE if the model has several. `bands` adds the uncertainty.
        """
        curve = pick(self._curves, ode)
        times = read_output_times(times, curve.frame.clock, curve.setting)
        coefs = curve.setting.reference.coefs
        values = states_at(curve.setting, curve.theta, coefs, None, times, lambda: self._problem(ode))
        return curve.frame.labelled(values[:, :, 0], times)

    def residuals(self, times: Any = None, *, ode: str | None = None) -> xr.DataArray:
        """The ODE's residual x-hat' - f(x-hat), by (subject,) time and state.

        At a small lambda it shows where, and in which equation, the data disagree with the ODE.
        """
        curve = pick(self._curves, ode)
        times = read_output_times(times, curve.frame.clock, curve.setting)
        return curve.frame.labelled(curve.residuals(self._problem(ode), times), times)

    def knots(self, *, ode: str | None = None) -> Any:
        """The breakpoints of the spline, with both ends; with subjects, a dict of them."""
        curve = pick(self._curves, ode)
        breaks = [curve.frame.clock.labels(mesh.breaks.copy()) for mesh in curve.setting.meshes]
        return (
            breaks[0]
            if curve.frame.subjects is None
            else dict(zip(curve.frame.subjects, breaks, strict=True))
        )

    def _coordinates(self, model: Any = None) -> Coordinates:
        """Those of the given model, the fit's own or the current one, once it is seen to match."""
        model = model or self._model or pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("This fit was loaded without its model. Use `pmp.load(path, model=model)`.")
        coordinates = Coordinates.of(model)
        names = [variable.name for variable in coordinates.model.value_vars]
        if names != self._optimum.names or coordinates.size != self._optimum.z.size:
            raise ValueError(
                f"The fit is of the variables {self._optimum.names}, but the model has {names}, "
                "or other shapes. Fit this model."
            )
        for problem in coordinates.problems:
            curve = self._curves.get(problem.name)
            if not (
                curve is not None
                and len(self._curves) == len(coordinates.problems)
                and curve.frame.states == problem.labels
                and curve.jacobian.shape[:2] == (problem.count, problem.program.structure.active.size)
                and curve.theta.shape[1] == problem.program.structure.n_theta
                and curve.setting.rows.shape == problem.setting.rows.shape
                and np.array_equal(curve.setting.rows[:, 0], problem.times)
                and problem.fits(curve.setting.meshes)
            ):
                raise ValueError(
                    f"The fit is not of the ODE {problem.name!r}: its states, parameters or times differ. "
                    "Fit this model."
                )
        return coordinates

    def _problem(self, ode: str | None) -> Problem:
        return pick({problem.name: problem for problem in self._coordinates().problems}, ode)

    def _ladder(self, model: Any = None, target: int | None = None, *, fresh_data: bool = False) -> Ladder:
        """A climb that stands where this fit ended, on its own data or the model's present ones."""
        if not np.isfinite(self.loglik):
            raise ValueError(f"The fit failed, so there is nothing to go on from. {' '.join(self.notes)}")
        coordinates, optimum = self._coordinates(model), self._optimum
        stages = [self._curves[problem.name].stage(problem) for problem in coordinates.problems]
        data = coordinates.data() if fresh_data else [stage.setting.rows for stage in stages]
        objective = Objective(coordinates, data, optimum.target if target is None else target)
        ladder = Ladder(
            objective,
            optimum.origin,
            [None] * len(stages),
            Point(optimum.z, stages),
            optimum.held,
            lam=self.lam,
        )
        ladder.point = ladder.evaluate(stages)
        return ladder

    def _headline(self) -> str:
        intervals = sum(curve.setting.n_intervals for curve in self._curves.values())
        state = "converged" if self.converged else "NOT CONVERGED"
        setting = f"λ = {self.lam:g}, {intervals} intervals"
        return f"Profiled fit, {state}: log-likelihood {self.loglik:.6g}, {setting}"

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=40)
        return "\n".join(
            [self._headline(), table, "95% Wald intervals.", *(f"Note: {note}" for note in self.notes)]
        )

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, max_rows=40)
        notes = "".join(f"<p><b>Note:</b> {escape(note)}</p>" for note in self.notes)
        return f"<p><b>{escape(self._headline())}</b></p>{table}<p>95% Wald intervals.</p>{notes}"
