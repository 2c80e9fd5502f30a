"""Recognising random effects: variables whose spread is itself estimated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.math import Dot

from pmprofile._likelihood.unconstrained.coordinates import Coordinates

#: With fewer items, a variable is a parameter with a prior, and no population.
_LEAST_ITEMS = 3


@dataclass(frozen=True)
class Hierarchy:
    """The names of all random effects, and of those that have items for each subject."""

    names: list[str]
    by_subject: list[str]

    @property
    def remedy(self) -> str:
        if not self.by_subject:
            return "Use `pmp.sample` for a hierarchical model."
        listed = ", ".join(f'"{name}"' for name in self.by_subject)
        return f"Use `pmp.fit(marginalize=[{listed}])`, or `pmp.sample`."


def _is_scaled(variable: Any, coordinates: Coordinates) -> bool:
    """Whether another free variable multiplies this one, before any function that is not linear does."""
    free, linear = set(coordinates.frozen.free), {variable}
    for node in toposort(coordinates.passed, blockers=free):
        if linear.isdisjoint(node.inputs):
            continue
        op = getattr(node.op, "core_op", None) or getattr(node.op, "scalar_op", node.op)
        if isinstance(op, ps.Mul | ps.TrueDiv | Dot):
            factors = [own for own in node.inputs if own not in linear]
            if not (free - {variable}).isdisjoint(ancestors(factors, blockers=free)):
                return True
        elif isinstance(op, ps.ScalarOp) and not isinstance(
            op, ps.Add | ps.Sub | ps.Neg | ps.Cast | ps.Second
        ):
            continue
        linear.update(out for out in node.outputs if "float" in getattr(out, "dtype", ""))
    return False


def hierarchy(coordinates: Coordinates) -> Hierarchy:
    """A centred effect has other variables in its prior. One that is not centred has a prior around zero,
    and is scaled by a variable."""
    frozen, names, by_subject = coordinates.frozen, [], []
    counts = {problem.count for problem in coordinates.problems} - {1}
    for variable, start in zip(frozen.free, frozen.start, strict=True):
        if np.size(start) < _LEAST_ITEMS or isinstance(variable.owner.op, FlatRV | HalfFlatRV):
            continue
        centred = not set(frozen.free).isdisjoint(ancestors(variable.owner.inputs, blockers=frozen.free))
        for_each = not counts.isdisjoint(np.shape(start))
        standard = for_each and frozen.model.rvs_to_transforms[variable] is None and not np.any(start)
        if centred or (standard and _is_scaled(variable, coordinates)):
            names.append(variable.name)
            by_subject += [variable.name] * for_each
    return Hierarchy(names, by_subject)
