"""How each block's nodes move with the population's values.

Nodes that move as the density does keep their weights. That makes the integral smooth and its gradient
accurate, however the effects are written: centred or not, and correlated or summed over occasions.
"""

from dataclasses import dataclass, replace

import numpy as np

from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.modes import Modes
from pmprofile._types import Floats

#: The steps of differences: in conditional sds along an axis, and at most so many of a mode's movement.
_ALONG, _STEP = 0.1, 0.01


@dataclass(frozen=True, eq=False)
class Motion:
    """The derivatives of an affine map about each block's centre.

    `moves` is by block, the centre's and then each log spread's item, and value. `shear` is by block, value
    and two effects, and is strictly lower triangular.
    """

    moves: Floats
    shear: Floats

    @classmethod
    def of(cls, joint: Joint, modes: Modes) -> "Motion":
        """That which keeps a normal density around each block's one mode, by differences of its Hessian."""
        z, (count, width), inverse = joint.shared, modes.effects.shape, np.linalg.inv(modes.axes)
        offsets = _ALONG * np.hstack([0 * modes.effects[:, None], modes.axes.mT])

        def hessian(step: Floats) -> Floats:
            nodes = (modes.predicted(z + step)[:, None] + offsets).reshape(-1, width)
            values, gradients = replace(joint, shared=z + step)(np.repeat(modes.owners, width + 1), nodes)
            pulls = (gradients[:, z.size :] + 0 * values[:, None]).reshape(count, -1, width) @ modes.axes
            return (pulls[:, 1:] - pulls[:, :1]) / _ALONG

        speeds = np.sqrt(((inverse @ modes.follow) ** 2).sum(axis=1).mean(axis=0))
        steps = _STEP / np.maximum(speeds, np.where(joint.blocks.outer.transformed, 1, 1 / (1 + np.abs(z))))
        changes = np.stack(list(map(hessian, np.diag(steps))), axis=1) - hessian(0 * z)[:, None]
        changes = np.nan_to_num(changes + changes.mT) / (2 * steps[:, None, None])
        # The derivative of Cholesky's factor.
        maps = modes.axes[:, None] @ (changes * (np.eye(width) / 2 - np.tri(width))) @ inverse[:, None]
        return cls(np.hstack([modes.follow, np.diagonal(maps, axis1=2, axis2=3).mT]), np.tril(maps, -1))

    def after(self, step: Floats) -> tuple[Floats, Floats, "Motion"]:
        """For a step of the population's values: the centre's shift, the matrix, and the motion there."""
        shift, logs = np.split(self.moves @ step, 2, axis=1)
        factors = np.exp(logs)[..., None]
        sheared = np.eye(shift.shape[1]) + np.einsum("bzij,z->bij", self.shear, step)
        inverse = np.linalg.inv(sheared) / factors.mT
        return shift, factors * sheared, Motion(self.moves, factors[:, None] * self.shear @ inverse[:, None])

    def about(self, change: Floats) -> "Motion":
        """The same motion, about centres that differ by this."""
        shift, stretch = np.split(self.moves, 2, axis=1)
        shift = shift + change[..., None] * stretch + np.einsum("bzij,bj->biz", self.shear, change)
        return Motion(np.hstack([shift, stretch]), self.shear)
