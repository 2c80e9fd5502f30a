"""Each subject's path at its conditional mode."""

from dataclasses import replace

import numpy as np

from pmprofile._likelihood.choice import curve_of, top_rung
from pmprofile._likelihood.curve import Curve
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.modes import Modes


def subject_curves(blocks: Blocks, modes: Modes) -> dict[str, Curve]:
    """See `PopulationFit._of_curves`. The top rung is left in the model."""
    outputs, slopes = blocks.at(modes.shared, modes.effects)
    count, size = blocks.places.size, modes.shared.size
    along = np.concatenate([modes.follow, modes.axes], axis=2)[blocks.owners[:count]]
    moves = np.zeros((blocks.passed.size, along.shape[2]))
    moves[blocks.places] = np.einsum("oi,oiz->oz", slopes[:, size:], along)
    moves[blocks.places, :size] += slopes[:, :size]
    curves, start = dict[str, Curve](), 0
    for own in blocks.arguments(outputs):
        problem, jacobian = own.problem, moves[start : start + own.theta.size].reshape(*own.theta.shape, -1)
        stage = top_rung(problem, own.rows)
        setting = stage.handed_over(own, stage.states(own, 0), problem.roles.held, exact=True)
        problem.published.set(setting)
        curves[problem.name] = replace(curve_of(stage, own, setting), jacobian=jacobian[:, problem.active])
        start += own.theta.size + problem.rows.random_places.size
    return curves
