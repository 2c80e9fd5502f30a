"""What `fit` returns when it integrates random effects out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.population.search import resumed
from pmprofile._intervals.covariance import Covariances
from pmprofile._intervals.estimates import Estimates
from pmprofile._likelihood.groups import group_of
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.member import modes_at
from pmprofile._likelihood.marginal.modes import Modes, times, typical
from pmprofile._likelihood.objective import Failure
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._prediction.residuals import npde, predicted, quantile_residuals
from pmprofile._results.display import Display
from pmprofile._results.result import Fit
from pmprofile._types import Floats
from pmprofile._warnings import warn

#: How often the study is simulated for the NPDE, as Comets and others (2008) advise.
_NPDE_DRAWS = 1000
#: A residual's slope is read over this share of a conditional sd. Its leverage is at most this.
_STEP, _MOST_LEVERAGE = 0.05, 0.95
#: A subject whose scores are below this share of the largest has no data.
_NO_SCORE = 1e-3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PopulationFit(Fit):
    """A `Fit` whose `loglik` is marginal, and whose `summary` has the population's values.

    Its `point` also holds each subject's conditional modes.

    Attributes
    ----------
    marginalized : tuple of str
        The random effects.
    shrinkage : pandas.Series
        For each random effect, 1 less the ratio of the modes' spread to the population's. Above about
        0.3, the modes say little about individuals or about covariates.
    laplace_error : pandas.Series
        What is left of the integral's error: what half of the nodes alone would add to ``loglik``, and to
        each row of `summary` in its standard errors.
    monte_carlo_error : float
        The standard error of `loglik`.
    """

    marginalized: tuple[str, ...]
    shrinkage: pd.Series
    #: Their Jacobian is the standard error, as one column.
    _effects: Estimates
    _shrinkages: Floats

    def summary(
        self, ci_prob: float = 0.95, cov: str | None = None, *, lags: int | None = None
    ) -> pd.DataFrame:
        """As `Fit.summary`, but with Student's t for the number of subjects in place of the normal quantile.

        The population's spread is estimated from the subjects, and Wald's intervals take it as known.
        """
        sizes = np.abs(self._covariances.scores)
        subjects = int((sizes > _NO_SCORE * sizes.max(axis=0)).any(axis=1).sum())
        return self._estimates.table(self._covariances.matrix(cov, lags), ci_prob, subjects)

    def effects(self, ci_prob: float = 0.95) -> pd.DataFrame:
        """Each subject's conditional modes, and the Deterministics that follow from them.

        `se` and the interval count the uncertainty of the population's values too. `shrinkage` is the
        share of the population's variance that the subject's own data leave: 1 if they say nothing.
        """
        return self._effects.table(np.ones((1, 1)), ci_prob).assign(shrinkage=self._shrinkages)

    def _blocks(self) -> Blocks:
        return Blocks.of(self._coordinates(), self.marginalized)

    def _typical(self) -> Floats:
        """The whole z, with every subject's effects at the mode of their distribution."""
        self._require_estimate()
        blocks = self._blocks()
        shared, effects = blocks.split(self._position.z)
        with np.errstate(all="ignore"):
            found = typical(blocks, shared, effects)
        if isinstance(found, Failure):
            raise ValueError(f"The random effects have no typical values: {found.reason}.")
        return blocks.joined(shared, found.effects)

    def _modes(self) -> Modes:
        return self._coordinates().once(
            (self._position, "modes"), lambda: modes_at(self._blocks(), self._maximised().point)
        )

    def _typical_means(self, ode: str | None) -> Floats:
        return predicted(*self._at_estimate(ode, self._typical()))[0]

    def _residuals(self, ode: str | None) -> dict[str, Floats]:
        """The modes have been fitted to the data, so each residual is scaled up for its leverage."""
        blocks, axes, own = self._blocks(), self._modes().axes, self._at_estimate(ode)[1]
        shared, effects = blocks.split(self._position.z)

        def at(move: Floats) -> Floats:
            return quantile_residuals(*self._at_estimate(ode, blocks.joined(shared, effects + move)))

        slopes = [(at(_STEP * axis) - at(-_STEP * axis)) / (2 * _STEP) for axis in axes.transpose(2, 0, 1)]
        leverage = np.minimum(np.nansum(np.square(slopes), axis=0), _MOST_LEVERAGE)
        simulated = self._repeats(ode, _NPDE_DRAWS, np.random.default_rng(0))
        if failed := int(np.isnan(simulated[:, ~np.isnan(simulated).all(axis=0)]).any(axis=1).sum()):
            warn(
                f"The NPDE leave out the subjects that have no solution, in {failed} of {_NPDE_DRAWS} "
                "simulations."
            )
        return {
            "residual": at(0 * effects) / np.sqrt(1 - leverage),
            "population": self._typical_means(ode),
            "npde": npde(own.problem.rows, own.rows[:, own.problem.rows.y_column], simulated),
        }

    def _drawn(self, coordinates: Coordinates, count: int, rng: np.random.Generator) -> Floats:
        """Each subject's effects follow the population's values, and vary along their own axes."""
        blocks, modes = self._blocks(), self._modes()
        shared, effects = blocks.split(self._position.z)
        return np.array(
            [
                blocks.joined(
                    shared + move,
                    effects + modes.follow @ move + times(modes.axes, rng.normal(size=effects.shape)),
                )
                for move in self._covariances.moves(blocks.outer.transformed, count, rng)
            ]
        )

    @property
    def _integrated(self) -> tuple[str, ...]:
        return self.marginalized

    def _own_groups(self) -> dict[str, xr.Dataset]:
        own = self._effects
        group = group_of(
            {"marginalized": self.marginalized, "effects": list(self.shrinkage.index), "labels": own.labels},
            shrinkage=self.shrinkage.to_numpy(),
            error=self.laplace_error.to_numpy(),
            value=own.value,
            se=own.jacobian,
            lower=own.link.lower,
            upper=own.link.upper,
            status=own.status,
            shares=self._shrinkages,
        )
        return {"population": group}

    def _maximised(self) -> Climb:
        self._require_estimate()
        own = self._position
        return self._coordinates().once(
            (own, "climb"), lambda: resumed(self._blocks(), own.target, own.origin, own.z)
        )

    def _of_curves(self) -> Covariances:
        """A curve moves with the population's values, and then along the axes of its subject's effects."""
        own = self._covariances
        width = next(iter(self._curves.values())).jacobian.shape[2] - own.scale.size
        return replace(
            own, inverse=block_diag(own.inverse, np.eye(width)),
            precision=block_diag(own.precision, np.eye(width)),
            scores=np.pad(own.scores, [(0, 0), (0, width)]), flat=np.pad(own.flat, [(0, width), (0, 0)]),
            scale=np.r_[own.scale, np.ones(width)],
        )  # fmt: skip

    def _headline(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        return f"Marginal fit, {state}: log-likelihood {self.loglik:{self._loglik_format}}"

    def _display(self) -> Display:
        own, error = (
            super()._display(),
            f"The log-likelihood's Monte Carlo error is {self.monte_carlo_error:.3f}.",
        )
        if np.isnan(self.monte_carlo_error):  # a file of format 2
            integral = self.loglik + self.laplace_error.iloc[0]
            error = f"That was by Laplace's method; the integral is {integral:.5g}."
        remark = f"Integrated out: {', '.join(self.marginalized)}. {error}"
        return replace(own, remarks=[remark, "95% intervals, by Student's t.", *own.remarks[1:]])
