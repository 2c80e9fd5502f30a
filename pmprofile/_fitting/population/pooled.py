"""Starts for the marginal likelihood, from fits in which every subject is the typical one.

Such a *pooled* fit is cheap and has a Gauss-Newton matrix, so it finds its way from a poor guess.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from pmprofile._graph.derivatives import Entries
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.curvature import bend_of
from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.modes import Modes, typical
from pmprofile._likelihood.objective import Failure
from pmprofile._likelihood.unconstrained.arguments import Arguments, unpack
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._types import Flags, Floats

#: A derivative below this share of what one sd of the effects does is only rounding.
_ROUNDING = 1e-3
#: The prediction of a mode is exact if it is this close, in sds.
_EXACT = 1e-6


class Pooled(Coordinates):
    """The population's values, with the effects at the mode of their distribution. `prior` is one such."""

    def __init__(self, blocks: Blocks, prior: Modes) -> None:
        vars(self).update(vars(blocks.outer))
        self.blocks, self.prior = blocks, prior

    def __reduce__(self) -> tuple[type, tuple[Blocks, Modes]]:
        return Pooled, (self.blocks, self.prior)

    def arguments(self, z: Floats, data: Sequence[Floats]) -> list[Arguments]:
        blocks, prior, owners = self.blocks, self.prior, self.blocks.owners[: self.blocks.places.size]
        effects = prior.predicted(z)
        # For normal effects around a linear function of z, the prediction is exact.
        if prior.follow.any():
            pull = Joint(blocks, z, effects)(prior.owners, effects)[1][:, None, z.size :] @ prior.axes
            if not np.abs(pull).max() < _EXACT:
                found = typical(blocks, z, effects, prior.axes)
                prior, effects = (
                    (prior, effects * np.nan) if isinstance(found, Failure) else (found, found.effects)
                )
        values, slopes = blocks.at(z, effects)
        on_effects = slopes[:, None, z.size :]
        through = (on_effects @ prior.follow[owners])[:, 0]
        through[np.abs(through) < _ROUNDING * np.abs(on_effects @ prior.axes[owners]).sum(axis=2)] = 0
        jacobian = np.nan_to_num(slopes[:, : z.size] + through)
        rows, columns = np.nonzero(jacobian)
        entries = Entries(blocks.places[rows], columns, jacobian[rows, columns])
        return unpack(self.problems, blocks.whole(values), entries, data, z.size)

    def seen(self, z: Floats, data: Sequence[Floats]) -> Flags:
        """The items of z to fit. Of several that move the subjects alike, as a mean and a cv may, one."""
        jacobian = np.vstack([own.entries.dense(own.owners.size, z.size) for own in self.arguments(z, data)])
        jacobian /= np.abs(jacobian).max(axis=1, keepdims=True) + np.finfo(float).tiny
        (factor, order), seen = qr(jacobian, mode="r", pivoting=True), np.zeros(z.size, dtype=bool)
        order = order[: min(factor.shape)]
        seen[order] = np.abs(np.diag(factor)) > _ROUNDING * np.linalg.norm(jacobian[:, order], axis=0)
        return seen

    def bend(self, z: Floats, entries: Floats, on_passed: Floats, gradient: Floats) -> Floats:
        return bend_of(self, z, gradient)
