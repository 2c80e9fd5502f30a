"""A *chart* is the sampler's coordinates v, in which the posterior is close to a standard normal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.optimiser import model_hessian
from pmprofile._likelihood.curvature import correlation
from pmprofile._likelihood.objective import Point
from pmprofile._native.kernels import Table, run
from pmprofile._numerics.transport import compiled_log_density
from pmprofile._posterior.centring import Centring, find_effects
from pmprofile._posterior.density import Density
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

    `factor` is a matrix or a diagonal. The methods take points by row.
    """

    density: Density
    centre: Floats
    factor: Floats
    centring: Centring

    @classmethod
    def identity(cls, density: Density, size: int) -> "Chart":
        """The chart in which v is z."""
        return cls(density, np.zeros(size), np.ones(size), Centring.none(size))

    @cached_property
    def table(self) -> Table:
        head = [self.density.function.address, self.density.table.ints, self.centre.size, self.centre]
        factors = [self.factor, self.factor.T, self.factor.ndim == 2]
        return Table([*head, *factors, self.centring.scales, self.centring.information])

    def to_z(self, v: Floats) -> Floats:
        moves = v @ self.factor.T if self.factor.ndim == 2 else v * self.factor
        return self.centring.to_z(self.centre + moves)

    def to_v(self, z: Floats) -> Floats:
        moves = self.centring.to_w(z) - self.centre
        return np.linalg.solve(self.factor, moves.T).T if self.factor.ndim == 2 else moves / self.factor

    def at(self, v: Floats) -> tuple[Floats, Floats]:
        """The log density of v, up to a constant, and its gradient. Both are NaN where there is none."""
        v, function = np.ascontiguousarray(v), compiled_log_density()
        values, gradients = np.empty(len(v)), np.empty(v.shape)
        for i in range(len(v)):
            run(function, v.shape[1], v[i], gradients[i], values[i:], self.table.ints)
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
