"""A *chart* is the sampler's coordinates v, in which the posterior is close to a standard normal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.optimiser import model_hessian
from pmprofile._likelihood.curvature import correlation
from pmprofile._likelihood.objective import Point
from pmprofile._native.kernels import Table, run
from pmprofile._numerics.transport import compiled_probe
from pmprofile._posterior.bending import Bent
from pmprofile._posterior.centring import Centring, find_effects
from pmprofile._posterior.density import Density, in_batches
from pmprofile._types import Floats

#: With more free values than this, a dense mass matrix costs more than a solve, so a diagonal serves.
MOST_DENSE = 600
#: The largest sd that is believed of a log or a logit. The curvature at a mode can be nearly zero.
_WIDEST = 2.0
#: Eigenvalues of a correlation matrix below this are rounding errors.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Chart:
    """A log density, and the map from v to z that `_numerics.transport` defines.

    `factor` is a matrix or a diagonal, and without `terms` u is v. The methods take points by row.
    """

    density: Density
    centre: Floats
    factor: Floats
    centring: Centring
    terms: Floats | None = None

    @classmethod
    def identity(cls, density: Density, size: int) -> "Chart":
        """The chart in which v is z."""
        return cls(density, np.zeros(size), np.ones(size), Centring.none(size))

    @cached_property
    def table(self) -> Table:
        head = [self.density.function.address, self.density.table.ints, self.centre.size, self.centre]
        factors = [self.factor, self.factor.T, self.factor.ndim == 2]
        terms = 0 if self.terms is None else self.terms
        return Table([*head, *factors, self.centring.scales, self.centring.information, terms])

    def to_z(self, v: Floats) -> Floats:
        u = v if self.terms is None else Bent.of(self.terms, v).u
        moves = u @ self.factor.T if self.factor.ndim == 2 else u * self.factor
        return self.centring.to_z(self.centre + moves)

    def log_jacobian(self, v: Floats) -> Floats:
        """What the map adds to the log density, up to a constant."""
        bent = 0.0 if self.terms is None else Bent.of(self.terms, v).log_jacobian
        return bent - self.centring.log_stretch(self.to_z(v)).sum(axis=-1)

    def to_v(self, z: Floats) -> Floats:
        """Only for a chart with no `terms`."""
        moves = self.centring.to_w(z) - self.centre
        return np.linalg.solve(self.factor, moves.T).T if self.factor.ndim == 2 else moves / self.factor

    def at(self, v: Floats, cores: int = 1) -> tuple[Floats, Floats]:
        """The log density of v, up to a constant, and its gradient. Both are NaN where there is none."""
        v, function, table = np.ascontiguousarray(v), compiled_probe(), self.table
        values, gradients = np.empty(len(v)), np.empty(v.shape)

        def evaluate(rows: slice) -> None:
            run(function, table.ints, len(v[rows]), v[rows], gradients[rows], values[rows])

        in_batches(evaluate, len(v), cores)
        failed = ~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))
        values[failed] = gradients[failed] = np.nan
        return values, gradients


@dataclass(frozen=True, eq=False, kw_only=True)
class Factored(Point):
    """A point whose `laplace_factor` is known, and the diagonal of its Hessian."""

    factor: Floats
    precisions: Floats


def laplace_factor(climb: Climb) -> Floats:
    """A square root of the covariance of z that the curvature at the climb's point gives, or its diagonal."""
    if isinstance(climb.point, Factored):
        return climb.point.factor
    floor = climb.objective.coordinates.transformed / _WIDEST**2
    matrix, scale = correlation(model_hessian(climb.point, climb.origin))
    if scale.size > MOST_DENSE:
        return (scale**-2 + floor) ** -0.5
    values, vectors = np.linalg.eigh(matrix)
    matrix, again = correlation((vectors * np.abs(values)) @ vectors.T + np.diag(floor * scale**2))
    values, vectors = np.linalg.eigh(matrix)
    return (scale * again)[:, None] * (vectors / np.sqrt(np.maximum(values, _ROUNDING))) @ vectors.T


def laplace_chart(climb: Climb, density: Density) -> Chart:
    """The chart of the normal approximation at a mode."""
    z, factor = climb.point.z, laplace_factor(climb)
    precisions = climb.point.precisions if isinstance(climb.point, Factored) else np.diag(climb.point.hessian)
    centring = find_effects(climb.objective.coordinates, z).suited_to(precisions, z)
    return Chart(density, centring.to_w(z), centring.carry(factor, z), centring)
