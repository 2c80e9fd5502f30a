"""Laplace's method in each block: the conditional mode, the curvature there, and the integral.

Only first derivatives are exact. Higher ones are differences of those along the *axes* of a block, which
are columns V with V V' the inverse Hessian. One march of all subjects serves an axis of each.
"""

from dataclasses import dataclass

import numpy as np

from pmprofile._likelihood.marginal.joint import HALF_LOG_TAU, Joint, Values
from pmprofile._likelihood.objective import Failure
from pmprofile._types import Floats

#: In conditional sds: how close to its mode a block must get, and within what Newton's step is trusted.
_CLOSE, _QUADRATIC = 1e-3, 0.05
_MOST_STEPS = 60
#: A block whose steps were cut to this share is at a corner of its density, and gets no closer.
_STUCK = 1e-3
#: The first step is at most this many sds of the population, where the curvature would allow any.
_FIRST_REACH = 2.0
#: One measurement lengthens an axis at most a hundredfold.
_FLATTEST = 1e-4
#: The shortest step for second differences, in conditional sds. Rounding would swamp a shorter one.
_SHORTEST = 0.015
#: A conditional variance counts in full up to the first multiple of the population's. Past the second, its
#: growth does not count at all.
_WIDE, _WIDEST = 2.0, 4.0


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
    capped: bool = False  # whether some block's curvature is so low that `_capped` acts

    def predicted(self, shared: Floats) -> Floats:
        return self.effects + self.follow @ (shared - self.shared)

    @property
    def found(self) -> bool:
        return bool(self.distance.max() < _QUADRATIC)


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("bij,bj->bi", matrices, vectors)


def _tolerance(joint: Joint) -> float:
    """That of the gradient, which sets the steps of its differences."""
    return max([1e-8, *(own.tolerance for own in joint.accuracies)])


def _whitening(curvature: Floats) -> tuple[Floats, Floats]:
    """The inverse square root, with any negative curvature reflected, and the eigenvalues that it undoes."""
    values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
    values = np.maximum(np.abs(values), _FLATTEST)
    return vectors / np.sqrt(values)[:, None] @ vectors.mT, values


def _measured(joint: Joint, here: Values, axes: Floats) -> tuple[Floats, bool]:
    """New axes, and whether the old ones were close enough for the differences to be accurate.

    They are turned so that the Hessian of the effects' own distribution is diagonal too.
    """
    step, width = _tolerance(joint) ** 0.5, axes.shape[2]
    sides = [joint(here.effects + step * axes[:, :, k]) for k in range(width)]
    changes = np.array([[side.gradient - here.gradient, side.prior - here.prior] for side in sides])
    both = changes[..., -width:].transpose(1, 2, 0, 3) @ axes / step
    both[:, ~np.isfinite(both).all(axis=(0, 2, 3))] = np.eye(width)
    root, values = _whitening(both[0])
    turn = np.linalg.eigh(root @ (both[1] + both[1].mT) @ root)[1]
    return axes @ root @ turn, bool(values.min() > 0.1 and values.max() < 10)


def _capped(ratios: Floats) -> tuple[Floats, Floats]:
    """What to add to log det(H) for axes with these ratios of the conditional to the population's variance,
    and its derivative in their logs.

    Where a mode is about to split or vanish its curvature goes to zero. Laplace's formula goes to infinity
    there, which would draw the search, though the integral does not.
    """
    span = np.log(_WIDEST / _WIDE)
    excess = np.log(np.maximum(ratios / _WIDE, 1))
    slope = np.minimum(excess / span, 1)
    return slope * (excess - slope * span / 2), slope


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


def integrated(joint: Joint, here: Values, axes: Floats) -> Modes | Failure:
    """Laplace's approximation at the modes, or why there is none.

    Minus its log is f + log det(H) / 2 less a constant. The gradient of log det(H) is the sum over the axes
    of the second derivative of f's gradient along each, and the modes follow by the implicit function
    theorem.
    """
    step, width, size = max(_tolerance(joint) ** 0.25, _SHORTEST), axes.shape[2], joint.shared.size
    sides = [joint(here.effects + sign * step * axes[:, :, k]) for sign in (1, -1) for k in range(width)]
    if cause := next((side.cause for side in sides if side.cause), ""):
        return Failure(cause)

    def differences(name: str) -> tuple[Floats, Floats, Floats]:
        """Of a gradient along each axis: the first and second, and the curvature on that axis."""
        ahead, behind = np.array([getattr(side, name) for side in sides]).reshape(2, width, *here.prior.shape)
        first = (ahead - behind).transpose(1, 0, 2) / (2 * step)
        second = (ahead + behind - 2 * getattr(here, name)).transpose(1, 0, 2) / step**2
        return first, second, np.einsum("bki,bik->bk", first[:, :, size:], axes)

    (slopes, bends, curvatures), (_, prior_bends, prior_curvatures) = map(differences, ("gradient", "prior"))
    root, curvatures = _whitening(slopes[:, :, size:] @ axes)[0], np.maximum(np.abs(curvatures), _FLATTEST)
    added, share = _capped(prior_curvatures / curvatures)
    on_log_det = times(bends.mT, (1 - share) / curvatures)
    on_log_det += times(prior_bends.mT, share / np.maximum(prior_curvatures, curvatures))
    axes = axes @ root
    follow, pull = -axes @ root @ slopes[:, :, :size], times(axes.mT, here.pull)
    distance, gradient = np.linalg.norm(pull, axis=1), here.gradient + on_log_det / 2
    # What is left of the way to the mode counts to first order.
    left = -times(axes, pull) * (distance < _QUADRATIC)[:, None]
    value = here.value + ((here.pull + on_log_det[:, size:]) * left).sum(axis=1) / 2
    value += added.sum(axis=1) / 2 - np.linalg.slogdet(axes)[1] - width * HALF_LOG_TAU
    scores = gradient[:, :size] + times(follow.mT, gradient[:, size:])
    return Modes(
        joint.shared,
        here.effects + left,
        axes,
        follow,
        value,
        scores,
        here.value,
        distance,
        here.error,
        bool(share.any()),
    )


def typical(joint: Joint, effects: Floats, axes: Floats | None = None) -> Modes | Failure:
    """The modes of the effects' own distribution, from a start. `joint` leaves the data out."""
    if (here := joint(effects)).cause:
        return Failure(here.cause)
    if axes is None:
        axes = np.where(effects == 0, 1, np.abs(effects))[:, :, None] * np.eye(effects.shape[1])
    return integrated(joint, *descended(joint, here, axes, None))
