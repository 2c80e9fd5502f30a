"""The part of the log density that is not the ODEs' series: priors, Potentials and other data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from pmprofile._graph.derivatives import Differentiated
from pmprofile._graph.kept import kept
from pmprofile._graph.quick import quick_function
from pmprofile._graph.unrolled import Unrolled
from pmprofile._likelihood.unconstrained.vector import Vector
from pmprofile._types import Floats

#: What is added to the log-likelihood: nothing, the priors, or those and the transforms' Jacobian.
LIKELIHOOD, POSTERIOR, UNCONSTRAINED = range(3)


@dataclass(frozen=True, eq=False)
class Rest:
    vector: Vector

    def _graph(self, target: int) -> Any:
        frozen = self.vector.frozen
        # A PEtab parameter with no prior has a density for sampling, but no term in the objective.
        priors = [v for v in frozen.free if target == UNCONSTRAINED or getattr(v.owner.op, "has_prior", True)]
        if not (variables := frozen.others + (priors if target != LIKELIHOOD else [])):
            return 0 * self.vector.z.sum()
        return self.vector.in_z(
            [-self.vector.model.logp(variables, jacobian=target == UNCONSTRAINED)], valued=True
        )[0]

    def function(self, target: int) -> Differentiated:
        """z -> minus the log density of all but the ODEs' series, its gradient, and its Hessian."""

        def make() -> Differentiated:
            derive, free = (
                cache(lambda: self.vector.derivatives.second(self._graph(target))),
                self.vector.frozen.free,
            )
            if self.vector.frozen.others or self.vector.nested:
                return derive()
            # Under a hash of the variables themselves, which spares PyMC deriving their log density.
            small = kept(
                f"priors {target}", self.vector.frozen.fixed(free), {},
                lambda: derive() if isinstance(derive().function, Unrolled) else None,
                (self.vector.shapes, [self.vector.model.rvs_to_transforms[v] for v in free]),
            )  # fmt: skip
            return small or derive()

        return (self.vector.for_settings if self.vector.nested else self.vector.once)(("rest", target), make)

    def _slope(self, target: int) -> Callable[..., list[Any]]:
        value = self._graph(target)
        return quick_function([self.vector.z], [value, self.vector.derivatives.gradient(value)])

    def __call__(self, z: Floats, target: int, curved: bool = True) -> tuple[float, Floats, Floats]:
        """The values of `function`. Unless `curved`, a Hessian that is slow to find is left at zero."""
        if target == LIKELIHOOD and not self.vector.frozen.others:
            return 0.0, np.zeros(self.vector.size), np.zeros((self.vector.size, self.vector.size))
        function = self.function(target)
        if not curved and not isinstance(function.function, Unrolled):
            value, slope = self.vector.for_settings(("slope", target), partial(self._slope, target))(z)
            return float(value), slope, np.zeros((self.vector.size, self.vector.size))
        value, slope, entries = function(z)
        hessian = entries.dense(self.vector.size, self.vector.size)
        return float(value), slope, np.nan_to_num(hessian + hessian.T) / 2
