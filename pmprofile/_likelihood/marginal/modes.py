"""The modes of each block's density and the curvature there, which guide its integral.

The *axes* of a mode are columns V with V V' the inverse Hessian. All blocks descend at once, by the BFGS
method, since SciPy's optimisers take one problem at a time and a study has thousands.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.objective import Failure
from pmprofile._types import Flags, Floats, Ints

#: In conditional sds: how close to its mode a block gets by default, within what Newton's step is trusted,
#: and the step of the differences.
CLOSE, _QUADRATIC, _STEP = 1e-3, 0.05, 3e-3
_MOST_STEPS = 80
#: A block whose steps were cut to this share is at a corner of its density, and gets no closer.
_STUCK = 1e-3
#: A step is at most this many sds of the population, where the curvature would allow any, and this share of
#: the way that has been gone.
_REACH, _SHARE_OF_WAY = 2.0, 0.3
#: One step leaves at least this share of the curvature along it (Powell's damping).
_LEAST_LEFT = 0.2
#: One measurement lengthens an axis at most a hundredfold. It is accurate if it changes the curvature by
#: less than the second factor, and is made at most so many times.
_FLATTEST, _SETTLED, _MOST_MEASUREMENTS = 1e-4, 10.0, 4
#: A mode that is about to split has no curvature, but the population's variance still bounds its own.
_WIDEST = 2.0
#: Modes are distinct if they are this many sds apart, and count if they have this share of the integral. It
#: is small, since a mode gains weight as the population's values move to allow for it.
APART, LEAST_SHARE = 2.0, 0.001
MOST_MODES = 6

_ARRAYS = ("owners", "effects", "axes", "follow", "peak")


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("bij,bj->bi", matrices, vectors)


def ranks_of(owners: Ints) -> Ints:
    """For sorted owners: each item's place among those of its owner."""
    return np.arange(owners.size) - np.searchsorted(owners, owners)


@dataclass(frozen=True, eq=False)
class Modes:
    """By mode, at the population's values `shared`. They are sorted by their blocks, the `owners`."""

    shared: Floats
    owners: Ints
    effects: Floats
    axes: Floats
    follow: Floats  # the modes' derivatives in `shared`
    peak: Floats  # the value of `Joint` at the mode

    def __getitem__(self, index: Ints | Flags) -> "Modes":
        return Modes(self.shared, *(vars(self)[name][index] for name in _ARRAYS))

    @classmethod
    def joined(cls, parts: Sequence["Modes"]) -> "Modes":
        """In each block the highest comes first."""
        modes = cls(
            parts[0].shared, *(np.concatenate([vars(own)[name] for own in parts]) for name in _ARRAYS)
        )
        return modes[np.lexsort([modes.peak, modes.owners])]

    def predicted(self, shared: Floats) -> Floats:
        return self.effects + self.follow @ (shared - self.shared)

    @property
    def highest(self) -> "Modes":
        """One for each block."""
        return self[ranks_of(self.owners) == 0]

    @property
    def masses(self) -> Floats:
        """The log of each mode's integral by Laplace's method, less a constant."""
        return np.linalg.slogdet(self.axes)[1] - self.peak

    @property
    def shares(self) -> Floats:
        """Of its block's integral."""
        masses, tops = self.masses, np.full(self.owners[-1] + 1, -np.inf)
        np.maximum.at(tops, self.owners, masses)
        shares = np.exp(masses - tops[self.owners])
        return shares / np.bincount(self.owners, shares)[self.owners]

    def distinct(self) -> "Modes":
        """Without repeats, and those that do not count. Each block has a value at one of them at least."""
        modes = Modes.joined([self[np.isfinite(self.peak)]])
        ranks, inverse = ranks_of(modes.owners), np.linalg.inv(modes.axes)
        kept = np.ones(ranks.size, dtype=bool)
        for back in range(1, ranks.max() + 1):
            later = np.flatnonzero(ranks >= back)
            gap = modes.effects[later] - modes.effects[later - back]
            apart = [np.linalg.norm(times(inverse[own], gap), axis=1) for own in (later, later - back)]
            kept[later] &= np.minimum(*apart) > APART
        modes = modes[kept]
        modes = modes[(modes.shares > LEAST_SHARE) | (ranks_of(modes.owners) == 0)]
        return modes[ranks_of(modes.owners) < MOST_MODES]


@dataclass(eq=False)
class Descent:
    """Where each of many descents stands. Its arrays are changed in place."""

    joint: Joint
    owners: Ints
    effects: Floats
    axes: Floats
    value: Floats
    gradient: Floats

    @classmethod
    def of(cls, joint: Joint, owners: Ints, effects: Floats, axes: Floats) -> "Descent":
        return cls(joint, owners, effects.copy(), axes.copy(), *joint(owners, effects))

    def __getitem__(self, index: Ints | Flags) -> "Descent":
        return Descent(self.joint, *(array[index] for array in list(vars(self).values())[1:]))

    def pull(self, index: Ints | slice) -> Floats:
        """The gradient along the axes, whose length is the distance from the mode in sds."""
        return times(self.axes[index].mT, self.gradient[index, self.joint.shared.size :])

    def _step(self, index: Ints, pull: Floats, lengths: Floats) -> Flags:
        """Try these shares of Newton's steps. Take those that gain, and learn the curvature along them."""
        axes, size = self.axes[index], np.linalg.norm(pull, axis=1)
        step = -lengths[:, None] * times(axes, pull)
        value, gradient = self.joint(self.owners[index], self.effects[index] + step)
        left = times(axes.mT, gradient[:, self.joint.shared.size :])
        # Close to the mode the change of the value is lost in the solver's error, but not the gradient's.
        closer = np.isfinite(value) & (np.linalg.norm(left, axis=1) < size)
        better = np.where(size < _QUADRATIC, closer, value < self.value[index])
        unit, change = pull / size[:, None], (pull - left) / (lengths * size)[:, None]
        bend = (unit * change).sum(axis=1, keepdims=True)
        share = np.where(bend < _LEAST_LEFT, (1 - _LEAST_LEFT) / (1 - bend), 1.0)
        change, bend = share * change + (1 - share) * unit, np.maximum(bend, _LEAST_LEFT)
        axes += times(axes, unit)[:, :, None] * (unit / np.sqrt(bend) - change / bend)[:, None]
        index = index[better]
        self.effects[index] += step[better]
        self.axes[index], self.value[index], self.gradient[index] = (
            axes[better],
            value[better],
            gradient[better],
        )
        return better

    def descend(
        self, spread: Floats | None, close: float, is_known: Callable[[Ints, Floats], Flags] | None = None
    ) -> None:
        """`spread` is by block the inverse of the axes of the effects' own distribution.

        A descent ends early if `is_known` says so of its block and effects.
        """
        index, lengths = np.flatnonzero(np.isfinite(self.value)), np.ones(self.value.size)
        starts = self.effects.copy()
        for _ in range(_MOST_STEPS):
            pull = self.pull(index)
            moving = (np.linalg.norm(pull, axis=1) > close) & (lengths[index] > _STUCK)
            if is_known:
                moving &= ~is_known(self.owners[index], self.effects[index])
            if not moving.any():
                return
            index, pull, cut = index[moving], pull[moving], np.ones(moving.sum())
            if spread is not None:
                moves = np.stack([times(self.axes[index], pull), self.effects[index] - starts[index]], axis=2)
                step, way = np.linalg.norm(spread[self.owners[index]] @ moves, axis=1).T
                cut = np.maximum(step / (_REACH + _SHARE_OF_WAY * way), 1)
            better = self._step(index, pull, lengths[index] / cut)
            lengths[index] = np.where(better, np.minimum(4 * lengths[index], 1), lengths[index] / 4)

    def _changes(self, joint: Joint) -> Floats:
        """The gradient's derivative along each axis, by differences, which are central if that is cheap."""
        width, ahead = self.effects.shape[1], _STEP * self.axes.mT
        steps = np.hstack([ahead, 0 * ahead[:, :1] if self.joint.stages else -ahead])
        value, gradient = joint(
            np.repeat(self.owners, steps.shape[1]), (self.effects[:, None] + steps).reshape(-1, width)
        )
        gradient = np.where(np.isfinite(value)[:, None], gradient, np.nan).reshape(*steps.shape[:2], -1)
        return (gradient[:, :width] - gradient[:, width:]) / (_STEP if self.joint.stages else 2 * _STEP)

    def measured(self) -> tuple[Modes, Flags]:
        """With measured axes. Also tells where the old ones were close enough for that to be accurate."""
        joint, size = self.joint, self.joint.shared.size
        changes = np.array([self._changes(own) for own in (joint, replace(joint, stages=()))])
        both, failed = changes[..., size:] @ self.axes, ~np.isfinite(changes).all(axis=(0, 2, 3))
        both[:, failed], changes[:, failed] = np.eye(both.shape[-1]), 0
        values, vectors = np.linalg.eigh((both[0] + both[0].mT) / 2)
        root = vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))[:, None]
        ratios, vectors = np.linalg.eigh(root.mT @ (both[1] + both[1].mT) @ root / 2)
        root = root @ (vectors / np.sqrt(np.maximum(ratios / _WIDEST, 1))[:, None])
        follow, stretches = -self.axes @ root @ root.mT @ changes[0, ..., :size], (root**2).sum(axis=2)
        # Cholesky's axes do not depend on the way here, so neither do the nodes that are put along them.
        axes = np.linalg.qr((self.axes @ root).mT, "r").mT
        axes = axes * np.sign(np.diagonal(axes, axis1=1, axis2=2))[:, None]
        modes = Modes(joint.shared, self.owners, self.effects.copy(), axes, follow, self.value)
        return modes, np.abs(np.log(stretches)).max(axis=1) < np.log(_SETTLED)

    def finished(self, spread: Floats | None, close: float = CLOSE) -> Modes:
        """Descend and measure, again where the measurement shows that the end was none."""
        found, descent = list[Modes](), self
        for remaining in reversed(range(_MOST_MEASUREMENTS)):
            before = descent.value.copy()
            descent.descend(spread, close)
            modes, settled = descent.measured()
            descent.axes = modes.axes
            pull = descent.pull(slice(None))
            size = np.linalg.norm(pull, axis=1)
            stuck = (descent.value == before) & bool(found)
            done = (settled & ((size < 2 * close) | stuck)) | (not remaining)
            left = times(modes.axes, pull) * (size < 2 * _QUADRATIC)[:, None]
            found.append(replace(modes, effects=modes.effects - left)[done])
            if done.all():
                break
            descent = descent[~done]
        return Modes.joined(found)


def typical(blocks: Blocks, shared: Floats, effects: Floats, axes: Floats | None = None) -> Modes | Failure:
    """The modes of the effects' own distribution, from a start."""
    joint, given = Joint(blocks, shared, effects), axes is not None
    if axes is None:
        axes = np.where(effects == 0, 1, np.abs(effects))[:, :, None] * np.eye(effects.shape[1])
    descent = Descent.of(joint, np.arange(blocks.count), effects, axes)
    if not np.isfinite(descent.value).all():
        return joint.failure(int(np.argmax(descent.value)))
    if not given:
        descent.axes = descent.measured()[0].axes
    return descent.finished(None)
