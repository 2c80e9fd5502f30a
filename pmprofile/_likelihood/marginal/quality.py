"""How good Laplace's method is at an estimate, by importance sampling in each block."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.modes import Modes, times
from pmprofile._types import Floats

#: The degrees of freedom of the proposal, a Student's t on each axis. Its tails are wider than the target's.
_FREEDOM = 6
#: The least number of draws for each effect in a block, and for any block.
_DRAWS, _LEAST_DRAWS = 32, 64


@dataclass(frozen=True, eq=False)
class Sampled:
    """By block, what the exact integral adds to Laplace's: to its log, and to the gradient of that."""

    gain: Floats
    slope: Floats


def sampled(joint: Joint, modes: Modes) -> Sampled:
    """Each block has the same Sobol points with a shift of its own, so that their errors cancel.

    The integral's gradient is the mean of the joint density's. Integration by parts gives functions whose
    mean is zero, and a regression on those takes most of the noise out of it.
    """
    (count, width), size, rng = modes.effects.shape, modes.shared.size, np.random.default_rng(0)
    points = stats.qmc.Sobol(width, rng=rng).random_base2(
        int(np.ceil(np.log2(max(_DRAWS * width, _LEAST_DRAWS))))
    )
    levels, i_j = (np.arange(4096) + 0.5) / 4096, np.tril_indices(width)
    quantiles = special.stdtrit(_FREEDOM, levels)
    densities, shifts = stats.t.logpdf(quantiles, _FREEDOM), rng.random((count, width))
    n_controls, volume = 1 + width + len(i_j[0]), np.linalg.slogdet(modes.axes)[1]
    sums = np.zeros((count, n_controls, n_controls + size))
    for point in points:
        index = ((point + shifts) % 1 * levels.size).astype(int)
        v = quantiles[index]
        here = joint(modes.effects + times(modes.axes, v))
        if np.isnan(here.value).any():  # the blocks whose march failed go to their modes, and get no weight
            failed = np.isinf(here.value)
            here = joint(np.where(failed[:, None], modes.effects, here.effects)).where(~failed, here)
        weight = np.exp(np.minimum(modes.value - here.value + volume - densities[index].sum(axis=1), 200))
        pull = times(modes.axes.mT, here.pull)
        by_parts = v[:, :, None] * pull[:, None] + v[:, None] * pull[:, :, None] - 2 * np.eye(width)
        row = np.nan_to_num(np.c_[np.ones(count), pull, by_parts[:, *i_j], here.gradient[:, :size]])
        row[~(weight > 0)] = 0
        sums += (np.nan_to_num(weight)[:, None] * row[:, :n_controls])[:, :, None] * row[:, None]
    mean = (np.linalg.pinv(sums[:, :, :n_controls], hermitian=True) @ sums[:, :, n_controls:])[:, 0]
    return Sampled(np.log(sums[:, 0, 0] / len(points)), modes.scores - mean)
