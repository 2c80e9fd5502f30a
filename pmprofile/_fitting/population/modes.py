"""Laplace's method in each block: the conditional mode, the curvature there, and the integral.

Only first derivatives are exact. Higher ones are differences of those along the *axes* of a block, which
are columns V with V V' the inverse Hessian. One march of all subjects serves an axis of each.
"""

from dataclasses import dataclass

import numpy as np

from pmprofile._fitting.population.joint import HALF_LOG_TAU, Joint, Values
from pmprofile._numerics.native import Floats

#: In conditional sds: how close to its mode a block must get, and within what Newton's step is trusted.
_CLOSE, _QUADRATIC = 1e-3, 0.05
_MOST_STEPS = 60
#: A block whose steps were cut to this share is at a corner of its density, and gets no closer.
_STUCK = 1e-3
#: The first step is at most this many sds of the population, where the curvature would allow any.
_FIRST_REACH = 2.0


@dataclass(frozen=True, eq=False)
class Modes:
    """By block, at the population's values `shared`."""

    shared: Floats
    effects: Floats
    axes: Floats
    follow: Floats  # the modes' derivatives in `shared`
    value: Floats  # minus the log of the integral
    scores: Floats  # its gradient in `shared`
    peak: Floats  # the value of `Joint` at the mode
    distance: Floats  # from the true mode, in conditional sds
    error: float  # of the marches, in the total

    def predicted(self, shared: Floats) -> Floats:
        return self.effects + self.follow @ (shared - self.shared)

    @property
    def found(self) -> bool:
        return bool(self.distance.max() < _QUADRATIC)


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("bij,bj->bi", matrices, vectors)


def _tolerance(joint: Joint) -> float:
    """That of the gradient, which sets the steps of its differences."""
    return max([1e-9, *(own.tolerance for own in joint.accuracies)])


def _whitening(curvature: Floats) -> tuple[Floats, Floats]:
    """The inverse square root, with any negative curvature reflected, and the eigenvalues that it undoes."""
    values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
    values = np.maximum(np.abs(values), 1e-4)
    return vectors / np.sqrt(values)[:, None] @ vectors.mT, values


def _measured(joint: Joint, here: Values, axes: Floats) -> tuple[Floats, bool]:
    """New axes, and whether the old ones were close enough for the differences to be accurate."""
    step = 3 * _tolerance(joint) ** 0.5
    changes = [joint(here.effects + step * axes[:, :, k]).pull - here.pull for k in range(axes.shape[2])]
    curvature = np.stack(changes, axis=1) @ axes / step
    curvature[~np.isfinite(curvature).all(axis=(1, 2))] = np.eye(axes.shape[2])
    root, values = _whitening(curvature)
    return axes @ root, bool(values.min() > 0.1 and values.max() < 10)


def descended(joint: Joint, here: Values, axes: Floats, spread: Floats | None) -> tuple[Values, Floats]:
    """Newton's method, with a step length for each block. Axes are measured anew only when progress is slow.

    `spread` is the inverse of the axes of the effects' own distribution.
    """
    lengths, before, fresh = np.ones(len(axes)), np.full(len(axes), 4.0), False
    for count in range(_MOST_STEPS):
        size = np.linalg.norm(times(axes.mT, here.pull), axis=1)
        moving = (size > _CLOSE) & (lengths > _STUCK)
        if not fresh and (not moving.any() or (size > before / 4)[moving].any()):
            for _ in range(3):
                axes, fresh = _measured(joint, here, axes)
                if fresh or moving.any():
                    break
            size, fresh = np.linalg.norm(times(axes.mT, here.pull), axis=1), True
            moving = (size > _CLOSE) & (lengths > _STUCK)
        if not moving.any():
            break
        step = -times(axes, times(axes.mT, here.pull))
        if spread is not None:
            reach = np.linalg.norm(times(spread, step), axis=1) / (_FIRST_REACH * 1.2**count)
            step /= np.maximum(reach, 1)[:, None]
        trial = joint(here.effects + (lengths * (lengths > _STUCK))[:, None] * step)
        # Close to the mode the change of the value is lost in the march's error, but not the gradient's.
        closer = np.linalg.norm(times(axes.mT, trial.pull), axis=1) < size
        better = np.isfinite(trial.value) & np.where(size < _QUADRATIC, closer, trial.value < here.value)
        failed = ~better & moving & ~np.isnan(trial.value)
        lengths = np.where(failed, lengths / 4, np.where(better, np.minimum(2 * lengths, 1), lengths))
        here, before, fresh = trial.where(better, here), size, fresh and not (better & moving).any()
    return here, axes


def integrated(joint: Joint, here: Values, axes: Floats) -> Modes | str:
    """Laplace's approximation at the modes, or why there is none.

    Minus its log is f + log det(H) / 2 less a constant. The gradient of log det(H) is the sum over the axes
    of the second derivative of f's gradient along each, and the modes follow by the implicit function theorem.
    """
    step, width, size = 2 * _tolerance(joint) ** 0.25, axes.shape[2], joint.shared.size
    sides = [joint(here.effects + sign * step * axes[:, :, k]) for sign in (1, -1) for k in range(width)]
    if cause := next((side.cause for side in sides if side.cause), ""):
        return cause
    ahead, behind = np.array([side.gradient for side in sides]).reshape(2, width, *here.gradient.shape)
    slopes = (ahead - behind).transpose(1, 0, 2) / (2 * step)
    root = _whitening(slopes[:, :, size:] @ axes)[0]
    on_log_det = np.einsum("kbi,bk->bi", ahead + behind - 2 * here.gradient, (root**2).sum(axis=1)) / step**2
    axes = axes @ root
    follow, pull = -axes @ root @ slopes[:, :, :size], times(axes.mT, here.pull)
    distance, gradient = np.linalg.norm(pull, axis=1), here.gradient + on_log_det / 2
    # What is left of the way to the mode counts to first order.
    left = -times(axes, pull) * (distance < _QUADRATIC)[:, None]
    value = here.value + ((here.pull + on_log_det[:, size:]) * left).sum(axis=1) / 2
    value -= np.linalg.slogdet(axes)[1] + width * HALF_LOG_TAU
    scores = gradient[:, :size] + times(follow.mT, gradient[:, size:])
    return Modes(
        joint.shared, here.effects + left, axes, follow, value, scores, here.value, distance, here.error
    )


def typical(joint: Joint, effects: Floats, axes: Floats | None = None) -> Modes | str:
    """The modes of the effects' own distribution, from a start. `joint` leaves the data out."""
    if (here := joint(effects)).cause:
        return here.cause
    if axes is None:
        axes = np.where(effects == 0, 1, np.abs(effects))[:, :, None] * np.eye(effects.shape[1])
    return integrated(joint, *descended(joint, here, axes, None))
