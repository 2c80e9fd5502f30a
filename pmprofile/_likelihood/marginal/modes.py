"""Each block's conditional mode and the curvature there, which guide the integral and describe the subject.

The curvature is from differences of the exact gradient along the *axes* of a block, which are columns V with
V V' the inverse Hessian. One solve of all subjects serves an axis of each.
"""

from dataclasses import dataclass

import numpy as np

from pmprofile._likelihood.marginal.joint import Joint, Values
from pmprofile._likelihood.objective import Failure
from pmprofile._types import Floats

#: In conditional sds: how close to its mode a block gets by default, within what Newton's step is trusted,
#: and the step of the differences.
CLOSE, _QUADRATIC, _STEP = 1e-3, 0.05, 3e-3
_MOST_STEPS = 60
#: A block whose steps were cut to this share is at a corner of its density, and gets no closer.
_STUCK = 1e-3
#: The first step is at most this many sds of the population, where the curvature would allow any. That
#: reach grows by the second number with each step.
_FIRST_REACH, _GROWTH = 2.0, 1.2
#: One measurement lengthens an axis at most a hundredfold. It is accurate if it changes the curvature by
#: less than the second factor, and is made at most so many times.
_FLATTEST, _SETTLED, _MOST_MEASUREMENTS = 1e-4, 10.0, 3
#: Newton's method is slow, and the axes are measured anew, if a step leaves more than this share of the way.
_SLOW = 0.25
#: A mode that is about to split has no curvature, but the population's variance still bounds its own.
_WIDEST = 2.0


@dataclass(frozen=True, eq=False)
class Modes:
    """By block, at the population's values `shared`."""

    shared: Floats
    effects: Floats
    axes: Floats
    follow: Floats  # the modes' derivatives in `shared`
    peak: Floats  # the value of `Joint` at the mode

    def predicted(self, shared: Floats) -> Floats:
        return self.effects + self.follow @ (shared - self.shared)


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("bij,bj->bi", matrices, vectors)


def _measured(joint: Joint, here: Values, axes: Floats) -> tuple[Modes, bool]:
    """With new axes. Also tells if the old ones were close enough for the differences to be accurate."""
    width, size = axes.shape[2], joint.shared.size
    sides = joint.batch(here.effects + _STEP * axes.transpose(2, 0, 1))
    changes = np.array([sides.gradient - here.gradient, sides.prior - here.prior]).swapaxes(1, 2) / _STEP
    both, failed = changes[..., size:] @ axes, ~np.isfinite(changes).all(axis=(0, 2, 3))
    both[:, failed], changes[:, failed] = np.eye(width), 0
    values, vectors = np.linalg.eigh((both[0] + both[0].mT) / 2)
    values = np.maximum(np.abs(values), _FLATTEST)
    root = vectors / np.sqrt(values)[:, None] @ vectors.mT
    ratios, vectors = np.linalg.eigh(root @ (both[1] + both[1].mT) @ root / 2)
    root = root @ (vectors / np.sqrt(np.maximum(ratios / _WIDEST, 1))[:, None] @ vectors.mT)
    modes = Modes(
        joint.shared, here.effects, axes @ root, -axes @ root @ root.mT @ changes[0, ..., :size], here.value
    )
    stretches = np.linalg.norm(root, axis=2) ** 2
    return modes, bool(stretches.min() > 1 / _SETTLED and stretches.max() < _SETTLED)


def _tried(joint: Joint, here: Values, axes: Floats, step: Floats) -> tuple[Values, Floats]:
    """The better of each block's two points, and 1 if that is the new one, -1 if not, or 0 if it is not known."""
    trial = joint(here.effects + step)
    size, left = (np.linalg.norm(times(axes.mT, own.pull), axis=1) for own in (here, trial))
    # Close to the mode the change of the value is lost in the solver's error, but not the gradient's.
    better = np.isfinite(trial.value) & np.where(size < _QUADRATIC, left < size, trial.value < here.value)
    return trial.where(better, here), np.where(better, 1.0, np.where(np.isnan(trial.value), 0, -1))


def descended(joint: Joint, here: Values, axes: Floats, spread: Floats | None, close: float = CLOSE) -> Modes:
    """Newton's method, with a step length for each block. Axes are measured anew only when progress is slow.

    `spread` is the inverse of the axes of the effects' own distribution.
    """
    lengths, before, modes = np.ones(len(axes)), np.full(len(axes), 1 / _SLOW), None
    for count in range(_MOST_STEPS):
        size = np.linalg.norm(times(axes.mT, here.pull), axis=1)
        moving = (size > close) & (lengths > _STUCK)
        if modes is None and (not moving.any() or (size > _SLOW * before)[moving].any()):
            for _ in range(1 if moving.any() else _MOST_MEASUREMENTS):
                modes, settled = _measured(joint, here, axes)
                axes = modes.axes
                if settled:
                    break
            size = np.linalg.norm(times(axes.mT, here.pull), axis=1)
            moving = (size > close) & (lengths > _STUCK)
        if not moving.any():
            break
        step = -times(axes, times(axes.mT, here.pull))
        if spread is not None:
            step /= np.maximum(
                np.linalg.norm(times(spread, step), axis=1) / (_FIRST_REACH * _GROWTH**count), 1
            )[:, None]
        here, outcome = _tried(joint, here, axes, (lengths * (lengths > _STUCK))[:, None] * step)
        lengths = np.where(moving & (outcome < 0), lengths / 4, np.minimum(lengths * (1 + (outcome > 0)), 1))
        before, modes = size, None if (moving & (outcome > 0)).any() else modes
    modes = modes or _measured(joint, here, axes)[0]
    pull = times(modes.axes.mT, here.pull)
    left = times(modes.axes, pull) * (np.linalg.norm(pull, axis=1) < _QUADRATIC)[:, None]
    return Modes(joint.shared, here.effects - left, modes.axes, modes.follow, here.value)


def typical(joint: Joint, effects: Floats, axes: Floats | None = None) -> Modes | Failure:
    """The modes of the effects' own distribution, from a start. `joint` leaves the data out."""
    if (here := joint(effects)).cause:
        return Failure(here.cause)
    if axes is None:
        axes = np.where(effects == 0, 1, np.abs(effects))[:, :, None] * np.eye(effects.shape[1])
    return descended(joint, here, axes, None)
