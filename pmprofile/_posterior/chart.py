"""Coordinates for the sampler, in which a posterior is close to a standard normal whatever its units."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.optimiser import correlation, model_hessian
from pmprofile._model.problem import TOLERANCE
from pmprofile._numerics.native import Floats, Table, run
from pmprofile._numerics.transport import compiled_probe
from pmprofile._posterior.density import Density, density_of

#: Points for each call of compiled code, between which Ctrl-C can act.
_BATCH = 25


@dataclass(frozen=True, eq=False)
class Chart:
    """A log density, and the map from v to z that `_numerics.transport` defines.

    `factor` is a matrix or a diagonal. Without `terms` the map is linear.
    """

    density: Density
    centre: Floats
    factor: Floats
    terms: Floats | None = None

    @cached_property
    def table(self) -> Table:
        head = [self.density.function.address, self.density.table.ints, self.centre.size]
        terms = 0 if self.terms is None else self.terms
        return Table([*head, self.centre, self.factor, self.factor.ndim == 2, terms])

    def at(self, v: Floats, pool: Executor | None = None) -> tuple[Floats, Floats, Floats]:
        """By row of v: the log density, and its gradients in v and in the terms. NaN where there is none."""
        v, function, table = np.ascontiguousarray(v), compiled_probe(), self.table
        values, on_v = np.empty(len(v)), np.empty(v.shape)
        on_terms = np.zeros((len(v), *(() if self.terms is None else self.terms.shape)))

        def batch(i: int) -> None:
            run(function, table.ints, min(_BATCH, len(v) - i), v[i:], values[i:], on_v[i:], on_terms[i:])

        list((pool.map if pool else map)(batch, range(0, len(v), _BATCH)))
        failed = ~(np.isfinite(values) & np.isfinite(on_v).all(axis=1))
        values[failed] = on_v[failed] = on_terms[failed] = np.nan
        return values, on_v, on_terms


def whitened(climb: Climb) -> Chart:
    """The linear chart from the covariance at the climb's point, or only from its diagonal.

    With random effects the curvature at the mode says little of the correlations elsewhere.
    """
    coordinates = climb.objective.coordinates
    matrix, scale = correlation(model_hessian(climb.point, climb.origin))
    factor = np.where(coordinates.transformed, np.minimum(scale, 1), scale)
    if coordinates.reaching.all() and all(problem.count == 1 for problem in coordinates.problems):
        values, vectors = np.linalg.eigh(matrix)
        dense = scale[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))) @ vectors.T
        if (np.linalg.norm(dense, axis=1)[coordinates.transformed] < 3).all():
            factor = dense
    return Chart(density_of(coordinates, TOLERANCE), climb.point.z, factor)
