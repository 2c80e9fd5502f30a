"""What `fit` returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmprofile._fitting.climb import Climb
from pmprofile._intervals.covariance import Covariances
from pmprofile._intervals.estimates import Estimates, normal_quantile
from pmprofile._likelihood.choice import as_predicted, has_top
from pmprofile._likelihood.curve import Curve
from pmprofile._likelihood.fingerprint import Fingerprint, as_fitted, differences, other_layout
from pmprofile._likelihood.objective import Objective, Point
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._likelihood.unconstrained.rest import LIKELIHOOD
from pmprofile._model.problem.problem import Problem
from pmprofile._prediction.residuals import predicted, quantile_residuals
from pmprofile._prediction.series import Simulator
from pmprofile._prediction.tables import row_table
from pmprofile._prediction.values import arguments_of, repeated
from pmprofile._results.display import Display
from pmprofile._types import Column, Flags, Floats, Model
from pmprofile._warnings import warn

#: With no fingerprint, a model must give the fit's log-likelihood to within this, far above Newton's error.
_SAME_LOGLIK = 1e-3
_LARGE = 1e5


@dataclass(frozen=True, eq=False)
class Position:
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
    """The result of `fit`. It is not made directly. Later fits and `pm.set_data` do not change it.

    Attributes
    ----------
    point : dict
        The estimate of each free variable and Deterministic.
    loglik : float
        The profiled log-likelihood n H_n at the estimate, without priors.
    lam : float
        It is inf if the likelihood is that of the ODE's exact solution, with no spline.
    converged : bool
        False if the estimate should not be used; `notes` says why.
    notes : tuple of str
        The text of every warning that the fit gave.
    path : xarray.Dataset
        The ladder: estimates, rough intervals, log-likelihood and deviation over `lam`.
    deviation : pandas.DataFrame
        For each state, the largest distance of the spline from the ODE's solution (``total``), and
        its parts from finite lambda (``lam``) and from the mesh (``mesh``).
    optima : pandas.DataFrame
        The distinct optima that the search found, best first: the exact ``loglik``, the ``count`` of
        climbs that ended there, and each free value. With priors they are ordered by ``logp``.
    laplace_error : pandas.Series
        Its ``loglik`` is the true log-likelihood less that by Laplace's method. With noise in the dynamics a
        particle filter measures it. It is 0 where no such approximation is made.
    monte_carlo_error : float
        The standard error of that figure.
    """

    point: dict[str, Any]
    loglik: float
    lam: float
    converged: bool
    notes: tuple[str, ...]
    path: xr.Dataset
    deviation: pd.DataFrame
    optima: pd.DataFrame
    _estimates: Estimates
    _covariances: Covariances
    _curves: dict[str, Curve]
    _position: Position
    #: The model and data as they were fitted. A fit that was loaded without its model has none.
    _frozen: Coordinates | None = None
    #: What a loaded fit knows of that model.
    _fingerprint: Fingerprint | None = None
    #: The `notes` that make it a poor start for a sampler. A joint mode is no estimate, but a good start.
    _faults: tuple[str, ...] = ()
    #: How many initial values the splines have maximised over.
    _n_inner: int = 0
    laplace_error: pd.Series = field(default_factory=lambda: pd.Series({"loglik": 0.0}))
    monte_carlo_error: float = 0.0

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

    def trajectory(
        self, times: Column | None = None, *, ode: str | None = None, inputs: bool = False
    ) -> xr.DataArray:
        """The fitted states by (subject,) time and state, past the last observation too.

        Within the data's interval they are the spline's, if there is one: see `deviation`.
        `ode` names the ODE if the model has several. `inputs` adds each `Input` whose values are estimated,
        after the states. `bands` adds the uncertainty.
        """
        curve = pick(self._curves, ode)
        times = curve.frame.times(times)
        return curve.frame.labelled(self._path(ode, times, inputs=inputs, fitted=True)[:, :, 0], times)

    def _path(self, ode: str | None, times: Floats, **options: bool) -> Floats:
        """`Curve.path`, with a warning if it breaks off. A fit that failed has given its own."""
        curve, problem = pick(self._curves, ode), self._solver(ode, times)
        path = curve.path(times, problem, **options)
        if np.isfinite(self.loglik) and (message := curve.breakdown(path, times, problem)):
            warn(message)
        return path

    def _solver(self, ode: str | None, times: Floats) -> Problem | None:
        """The problem, unless a loaded curve can do without it at these times."""
        return None if self._frozen is None and pick(self._curves, ode).covers(times) else self._problem(ode)

    def residuals(self, times: Column | None = None, *, ode: str | None = None) -> xr.DataArray:
        """The ODE's residual x-hat' - f(x-hat), by (subject,) time and state.

        At a small lambda it shows where, and in which equation, the data disagree with the ODE.
        """
        curve = pick(self._curves, ode)
        times = curve.frame.times(times)
        return curve.frame.labelled(curve.residuals(self._problem(ode), times), times)

    def predictions(self, *, ci_prob: float = 0.95, ode: str | None = None) -> pd.DataFrame:
        """A row for each datum, under the index that its column had, so that it joins back to your table.

        ``mean``, ``lower`` and ``upper`` describe the datum's own distribution at the estimate; the mean is
        that before any censoring. ``residual`` is the datum's normal quantile in it, and is standard normal
        if the model is right. For counts and censored data it is randomised, with a fixed seed. With noise in
        the dynamics, each row is predicted from the data before it.
        A population also gets its typical prediction, ``population``, and the ``npde``.
        """
        normal_quantile(ci_prob)
        stage, own = self._at_estimate(ode)
        if not any(own.problem.code.laws):
            raise ValueError(
                "A `pmp.Loss` has no distribution to predict from. Use `trajectory`, or `pmp.Observed`."
            )
        mean, lower, upper = predicted(stage, own, ((1 - ci_prob) / 2, (1 + ci_prob) / 2))
        observed = own.rows[:, own.problem.rows.y_column]
        return row_table(
            own.problem, observed=observed, mean=mean, lower=lower, upper=upper, **self._residuals(ode)
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 `loglik` + 2 k, for the k values maximised over. NaN for a `Loss`."""
        return 2 * (self._n_maximised - self.loglik)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, -2 `loglik` + k log n, for the n data of the ODEs. NaN for a `Loss`."""
        count = sum(len(curve.setting.rows) for curve in self._curves.values())
        return float(self._n_maximised * np.log(count) - 2 * self.loglik)

    @property
    def _n_maximised(self) -> float:
        if self._covariances.default != "information":
            return np.nan
        return self._covariances.scale.size - int(self._position.held.sum()) + self._n_inner

    def _at_estimate(self, ode: str | None, z: Floats | None = None) -> tuple[Likelihood, Arguments]:
        """What predicts one ODE's data, and its arguments at the estimate or at another z."""
        self._require_estimate()
        coordinates, curve = self._coordinates(), pick(self._curves, ode)
        point = self.point if z is None else coordinates.report.point(z, solved=False)
        passed = coordinates.passed_at(*(point[v.name] for v in coordinates.frozen.free))[0]
        own = pick({own.problem.name: own for own in coordinates.unpacked(passed)}, ode)
        return as_predicted(own.problem, curve.setting, own.rows), own

    def _residuals(self, ode: str | None) -> dict[str, Floats]:
        return {"residual": quantile_residuals(*self._at_estimate(ode))}

    def _typical_means(self, ode: str | None) -> Floats:
        return predicted(*self._at_estimate(ode))[0]

    def _repeats(self, ode: str | None, count: int, rng: np.random.Generator) -> Floats:
        """The study's data over again, by draw and row, with new random effects and noise."""
        (stage, own), coordinates = self._at_estimate(ode), self._coordinates()
        draws = arguments_of(coordinates, repeated(self.point, count, self._integrated), count, rng)
        return Simulator(stage, rng).at_rows(draws[coordinates.problems.index(own.problem)], given=False)

    def _drawn(self, coordinates: Coordinates, count: int, rng: np.random.Generator) -> Floats:
        """By draw, the whole z."""
        self._require_estimate()
        return self._position.z + self._covariances.moves(coordinates.transformed, count, rng)

    def knots(self, *, ode: str | None = None) -> Any:
        """The breakpoints of the spline, with both ends; with subjects, a dict of them.

        At the top rung there is no spline, and these are only the ends.
        """
        curve = pick(self._curves, ode)
        breaks = [curve.frame.clock.labels(own.copy()) for own in curve.knots()]
        return (
            breaks[0]
            if curve.frame.subjects is None
            else dict(zip(curve.frame.subjects, breaks, strict=True))
        )

    def _coordinates(self, model: Model | None = None) -> Coordinates:
        """The model as it was fitted. For a fit that has none, the given or current one if it is the same."""
        if self._frozen is not None:
            return self._frozen
        coordinates = self._matched(model)
        if difference := self._difference(coordinates):
            raise ValueError(
                f"This is not the model that was fitted: {difference}. Build it as it was, or fit this one."
            )
        return coordinates

    def _is_of(self, model: Model | None) -> bool:
        """Whether this is the fit's own model, or one that is built alike."""
        if self._frozen is not None and self._frozen.model is model:
            return True
        try:
            return not self._difference(self._matched(model))
        except ValueError:  # it has other variables
            return False

    def _matched(self, model: Model | None) -> Coordinates:
        """The given model, the fit's own or the current one as it stands now, if it has the fit's shapes."""
        model = model or (self._frozen and self._frozen.model) or pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("This fit was loaded without its model. Use `pmp.load(path, model=model)`.")
        coordinates = Coordinates.of(model)
        names = [variable.name for variable in coordinates.model.value_vars]
        if names != self._position.names or coordinates.size != self._position.z.size:
            raise ValueError(
                f"The fit is of the variables {self._position.names}, but the model has {names}, "
                "or other shapes. Fit this model."
            )
        if (odes := [problem.name for problem in coordinates.problems]) != list(self._curves):
            raise ValueError(
                f"The fit is of the ODEs {list(self._curves)}, but the model has {odes}. Fit this model."
            )
        for problem in coordinates.problems:
            params = None if self._fingerprint is None else self._fingerprint.odes[problem.name].params
            if difference := other_layout(problem, self._curves[problem.name], params):
                raise ValueError(f"The fit is not of the ODE {problem.name!r}: {difference}. Fit this model.")
        return coordinates

    def _difference(self, coordinates: Coordinates) -> str:
        """How a model with the fit's shapes differs from the one that was fitted, if it does."""
        own = self._position

        def find() -> str:
            values = coordinates.report.point(own.z, solved=False)
            for name in (variable.name for variable in coordinates.frozen.free):
                if values[name].shape != self.point[name].shape or not np.allclose(
                    values[name], self.point[name], 1e-6, 0, equal_nan=True
                ):
                    return f"the variable {name!r} has other bounds or another shape"
            found = next(differences(coordinates, self._curves, own.z, own.target, self._fingerprint), "")
            if found or self._fingerprint is not None or not np.isfinite(self.loglik):
                return found
            with as_fitted(coordinates, self._curves):
                point = (
                    replace(self, _frozen=coordinates, _position=replace(own, target=LIKELIHOOD))
                    ._climb()
                    .point
                )
            now = -point.value
            if abs(now - self.loglik) < _SAME_LOGLIK * point.unit:
                return ""
            return (
                f"its log-likelihood at the estimate is {now:.6g}, not {self.loglik:.6g}, so its equations, "
                "events or distributions differ"
            )

        return coordinates.once((own, coordinates.frozen), find)

    def _problem(self, ode: str | None) -> Problem:
        return pick({problem.name: problem for problem in self._coordinates().problems}, ode)

    @property
    def _exact(self) -> bool:
        """Whether it stands for the exact ODE, and not for a lambda that the user chose."""
        return all(curve.setting.exact for curve in self._curves.values())

    @property
    def _integrated(self) -> tuple[str, ...]:
        """The variables that the likelihood was integrated over."""
        return ()

    def _own_groups(self) -> dict[str, xr.Dataset]:
        """What this kind of fit stores beyond what all do."""
        return {}

    def _estimated(self) -> list[str]:
        """The variables that the likelihood was maximised over."""
        return [v.name for v in self._coordinates().frozen.free if v.name not in self._integrated]

    def _maximised(self) -> Climb:
        """A climb over those, that stands at the estimate."""
        return self._climb(top=True)

    def _of_curves(self) -> Covariances:
        """The covariances of the directions in which the curves have derivatives."""
        return self._covariances

    def _require_estimate(self) -> None:
        if not np.isfinite(self.loglik):
            raise ValueError(f"The fit failed, so there is nothing to go on from. {' '.join(self.notes)}")

    def _climb(self, *, top: bool = False) -> Climb:
        """A climb that stands where this fit ended. With `top`, on the top rung if it stands for that."""
        self._require_estimate()
        coordinates, own = self._coordinates(), self._position
        discounted = any(curve.setting.discounted for curve in self._curves.values())
        objective = Objective(coordinates, coordinates.frozen.rows, own.target, discounted=discounted)
        problems = coordinates.problems
        top = top and self._exact and has_top(problems)
        stages = (
            objective.top() if top else [self._curves[problem.name].stage(problem) for problem in problems]
        )
        climb = Climb(
            objective,
            own.origin,
            own.held,
            [None] * len(stages),
            Point(own.z, stages),
            np.inf if top else self.lam,
        )
        return replace(climb, point=climb.evaluate(stages), converged=self.converged)

    @property
    def _loglik_format(self) -> str:
        """Six digits, or more if those would hide a difference of a tenth."""
        return ".1f" if _LARGE < abs(self.loglik) < _LARGE**3 else ".6g"

    def _headline(self) -> str:
        intervals = sum(curve.setting.n_intervals for curve in self._curves.values())
        state = "converged" if self.converged else "NOT CONVERGED"
        title, setting = next(iter(self._curves.values())).headline(self.lam, intervals)
        return f"{title}, {state}: log-likelihood {self.loglik:{self._loglik_format}}, {setting}"

    def _display(self) -> Display:
        remarks = ["95% Wald intervals.", *(f"Note: {note}" for note in self.notes)]
        return Display(self._headline(), self.summary(), remarks)

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()
