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
from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.modes import typical
from pmprofile._likelihood.objective import Failure
from pmprofile._results.display import Display
from pmprofile._results.result import Fit
from pmprofile._types import Floats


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
        What the exact integral would add, by importance sampling: to ``loglik``, and to each row of
        `summary` in its standard errors.
    """

    marginalized: tuple[str, ...]
    shrinkage: pd.Series
    laplace_error: pd.Series
    #: Their Jacobian is the standard error, as one column.
    _effects: Estimates
    _shrinkages: Floats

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
            found = typical(Joint(blocks, shared), effects)
        if isinstance(found, Failure):
            raise ValueError(f"The random effects have no typical values: {found.reason}.")
        return blocks.joined(shared, found.effects)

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
        return resumed(self._blocks(), own.target, own.origin, own.z)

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
        return f"Marginal fit, {state}: log-likelihood {self.loglik:.6g} by Laplace's method"

    def _display(self) -> Display:
        own, sampled = super()._display(), self.loglik + self.laplace_error.iloc[0]
        remark = f"Integrated out: {', '.join(self.marginalized)}. Importance sampling gives {sampled:.5g}."
        return replace(own, remarks=[remark, *own.remarks])
