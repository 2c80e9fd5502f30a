"""A rough Hessian of the marginal likelihood to step by, from a few nodes.

By Louis's (1982) formula it is the mean of the nodes' Hessians, less the covariance of their gradients.
Nodes that follow the population's values leave little of that but what lies between a mixture's parts.
"""

from dataclasses import replace

import numpy as np

from pmprofile._likelihood.curvature import OPEN, correlation
from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._likelihood.marginal.proposal import Rule
from pmprofile._likelihood.marginal.sampling import Sample
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._types import Floats

#: A study gets about this many pairs of nodes, and each part at least one.
_PAIRS = 100
#: A pair is drawn in if the density falls this many times as far as a normal one. The walls of a curved ridge
#: have little weight, and a curvature that would swamp the rest.
_STEEP = 1.5
#: The Hessian is at least this share of the scores' outer product, which also estimates it.
_LEAST = 0.5
#: With fewer subjects than this for each value, their scores cannot tell a flat direction.
_ENOUGH_SUBJECTS = 2
#: Along one, the scores' variance is below this many times their errors', and this share of the usual one.
_NOISE, _FAINT = 5.0, 0.01
#: Its rough curvature is below this share of the usual one. A value with a smaller part in it has none.
_SLIGHT = 0.1
#: The step of differences, in standard errors.
_STEP = 0.01


def bend_of(coordinates: Coordinates, z: Floats, gradient: Floats) -> Floats:
    """What transforms add to the Hessian's diagonal, each being taken for a log or a logit."""
    return np.where(coordinates.boxed, -gradient * np.tanh(z / 2), gradient * coordinates.transformed)


def _few(joint: Joint, sample: Sample) -> Rule:
    """Opposite nodes that are one sd out along every axis of a part. Each `expected` is the node's weight."""
    mixture, rule = sample.proposal.mixture, sample.proposal.rule
    (count, width), pairs = mixture.means.shape, 1 + _PAIRS // mixture.owners.size
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, pairs, width))
    moves, means = np.hstack([signs, -signs]) @ mixture.roots.mT, mixture.means[:, None]
    nodes = np.hstack([means, means + moves]).reshape(-1, width)
    values = joint(np.repeat(mixture.owners, 1 + 2 * pairs), nodes)[0].reshape(count, -1)
    rises = (values[:, 1 : 1 + pairs] + values[:, 1 + pairs :]) / 2 - values[:, :1]
    nodes = means + moves / np.tile(np.sqrt(np.fmax(rises / (_STEEP * width / 2), 1)), 2)[..., None]
    weights = np.outer(np.bincount(rule.parts, sample.weights.sum(axis=1)), np.full(2 * pairs, 0.5 / pairs))
    return Rule(mixture.owners, np.arange(count), np.ones(count), nodes, 0 * weights, weights)


def rough_hessian(joint: Joint, sample: Sample, counts: Floats) -> Floats:
    """Without what `bend_of` gives. Each block counts `counts` times."""
    z, coordinates, few = joint.shared, joint.blocks.outer, replace(sample.proposal, rule=_few(joint, sample))

    def slope(step: Floats) -> Floats:
        found = Sample.of(replace(joint, shared=z + step), few)
        return counts @ replace(found, weights=few.rule.expected).scores

    scores = np.sqrt(counts[:, None]) * (sample.scores - np.average(sample.scores, axis=0, weights=counts))
    squares = (scores**2).sum(axis=0)
    steps = _STEP * np.minimum(squares**-0.5, np.where(coordinates.transformed, 1.0, 1 + np.abs(z)))
    centre = slope(0 * z)
    changes = (np.array(list(map(slope, np.diag(steps)))) - centre) / steps[:, None]
    # Where a value hardly matters, the differences in it are the ones to believe.
    share = np.nan_to_num(squares / np.add.outer(squares, squares), nan=0.5)
    matrix = changes.T * (1 - share) + changes * share - np.diag(bend_of(coordinates, z, centre))
    between = sample.between * np.sqrt(counts[few.rule.owners, None])
    matrix = np.nan_to_num(matrix - between.T @ between, posinf=0, neginf=0)
    # So few nodes may miss the little that the data tell in some direction. The scores do not.
    scale = correlation(np.diag(np.abs(np.diag(matrix)) + squares))[1]
    values, vectors = np.linalg.eigh((_LEAST * scores.T @ scores - matrix) * np.outer(scale, scale))
    return matrix + (vectors * np.maximum(values, 0)) @ vectors.T / np.outer(scale, scale) * np.outer(
        squares > 0, squares > 0
    )


def without_flat(hessian: Floats, scores: Floats, errors: Floats) -> Floats:
    """The projection that drops the directions in which the subjects' scores are nothing but their errors.

    Two variances of which only the sum matters make one. Monte Carlo noise would give it a standard error.
    """
    if scores.any(axis=1).sum() < _ENOUGH_SUBJECTS * len(hessian):
        return np.eye(len(hessian))
    matrix, scale = correlation(scores.T @ scores)
    values, vectors = np.linalg.eigh(matrix)
    steps = scale[:, None] * vectors
    curvature = np.einsum("ik,ij,jk->k", steps, hessian, steps) / (np.abs(np.diag(hessian)) @ steps**2)
    is_noise = values < np.clip(_NOISE * ((errors @ steps) ** 2).sum(axis=0), OPEN, _FAINT)
    flat = vectors[:, is_noise & (np.abs(curvature) < _SLIGHT)]
    flat = np.linalg.qr(flat * (np.linalg.norm(flat, axis=1, keepdims=True) > _SLIGHT))[0]
    return np.eye(scale.size) - scale[:, None] * (flat @ flat.T) / scale
