"""Each subject's effects in a marginal fit: their uncertainty and their shrinkage."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

from pmprofile._graph.quick import quick_function
from pmprofile._intervals.estimates import REGULAR, Estimates, find_support, flattened, row_labels
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.modes import Modes, times
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._types import Floats, Tensor

#: The step of differences, in standard errors.
_STEP = 1e-3


def individual(blocks: Blocks, modes: Modes, prior: Modes, covariance: Floats) -> tuple[Estimates, Floats]:
    """All that is reported and depends on the effects, and its shrinkage."""
    coordinates, z = blocks.coordinates, blocks.joined(modes.shared, modes.effects)
    whole, shared = coordinates.report.point(z), {v.name for v in blocks.outer.report.plain}
    point = {name: value for name, value in whole.items() if name not in shared}

    def variance(moves: Sequence[tuple[Floats, Floats]]) -> Floats:
        steps = _STEP * np.array([blocks.joined(*move) for move in moves])
        ahead, behind = (coordinates.report.points(z + sign * steps) for sign in (1, -1))
        changes = np.hstack([(ahead[name] - behind[name]).reshape(len(steps), -1) for name in point])
        return ((changes / (2 * _STEP)) ** 2).sum(axis=0)

    def within(axes: Floats) -> Floats:
        return variance([(0 * modes.shared, axis) for axis in axes.transpose(2, 0, 1)])

    values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
    between = variance([(step, modes.follow @ step) for step in (vectors * np.sqrt(np.abs(values))).T])
    # All blocks move at once, which is right only for a value that depends on one. Signs show the others.
    own, signs = within(modes.axes), np.random.default_rng(0).normal(size=(blocks.count, 1, 1))
    own[~np.isclose(within(modes.axes * np.sign(signs)), own, rtol=1e-3, atol=0)] = np.nan
    se = np.sqrt(own + between + 0 * covariance.sum())
    spread = blocks.joined(np.diag(covariance), (modes.axes**2).sum(axis=2))
    rows = np.concatenate([np.full(v.size, name in point) for name, v in whole.items()])
    labels, link = row_labels(coordinates.model, point), find_support(coordinates, z, spread)[rows]
    return Estimates(labels, flattened(point), se[:, None], link, np.full(se.size, REGULAR)), own / within(
        prior.axes
    )


def _correlated(coordinates: Coordinates, variable: Tensor) -> Tensor:
    """The effects that a variable stands for: its product with a Cholesky factor, or itself."""
    same = {variable}
    for node in toposort(coordinates.passed, blockers=coordinates.frozen.free):
        op = getattr(node.op, "core_op", node.op)
        if not same.isdisjoint(node.inputs) and isinstance(op, Dot):
            return node.outputs[0]
        if node.inputs[0] in same and isinstance(op, DimShuffle | SpecifyShape):
            same.add(node.outputs[0])
    return variable


def _scaled_deviations(blocks: Blocks, variable: Tensor, modes: Modes, prior: Modes) -> Floats:
    """By block and slot, in the population's sds. A whitened variable stands for its correlated effects."""
    coordinates, (count, width) = blocks.coordinates, modes.effects.shape
    mixing = np.tile(np.eye(width), (count, 1, 1))
    if (graph := _correlated(coordinates, variable)) is not variable:
        function = quick_function([coordinates.z], coordinates.in_z([graph]))
        base, *moved = (
            function(blocks.joined(modes.shared, own))[0] for own in np.r_[[np.zeros(width)], np.eye(width)]
        )
        slots = np.r_[coordinates.flags([variable]), False][blocks.items[0]]
        for changes in (
            np.stack(moved, axis=-1) - base[..., None],
            np.stack([own.T for own in moved], axis=-1) - base.T[..., None],
        ):
            if changes.shape == (count, slots.sum(), width):
                mixing[:, slots] = changes
                break
    return times(mixing, modes.effects - prior.effects) / np.linalg.norm(mixing @ prior.axes, axis=2)


def shrinkage_of(blocks: Blocks, modes: Modes, prior: Modes) -> pd.Series:
    """Over the subjects with data. A variable with several effects for each subject has a row for each."""
    seen, result = np.unique(np.concatenate(blocks.row_owners)), {}
    for variable in blocks.effects:
        own = np.r_[blocks.coordinates.flags([variable]), False][blocks.items[seen]]
        ranks, scaled = np.cumsum(own, axis=1) * own, _scaled_deviations(blocks, variable, modes, prior)
        for rank in range(ranks.max()):
            label = variable.name + f"[{rank}]" * bool(ranks.max() > 1)
            result[label] = 1 - np.sqrt(np.mean(scaled[seen][ranks == rank + 1] ** 2))
    return pd.Series(result, name="shrinkage", dtype=float)
