"""Quadrature rules for a standard normal weight, from randomly shifted lattices.

A lattice is mapped to a logistic distribution, whose tails are heavier than a subject's density has. The
integrand then vanishes smoothly at the lattice's edges, where such a rule converges far faster than random
draws do (Sloan and Joe 1994). Each subject has its own shifts, so their errors cancel and can be measured.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import logit, logsumexp

from pmprofile._likelihood.marginal.joint import HALF_LOG_TAU
from pmprofile._types import Floats

#: The logistic distribution's scale. Its sd is then 1.1.
_SCALE = 0.6
#: The most generators of a lattice that are tried.
_MOST_TRIED = 256
#: A rule is this many lattices, whose difference shows its error.
REPLICATES = 2


@dataclass(frozen=True, eq=False)
class Rule:
    """By node and block. The integral of f is the sum of f(nodes) exp(logs); `weights` are its terms if f is as expected."""

    nodes: Floats
    logs: Floats
    weights: Floats


def _lattice(size: int, width: int) -> Floats:
    """Korobov's points (1, a, a², ...) k / size, with the a whose worst-case error is smallest."""

    def points(a: int) -> Floats:
        return np.outer(np.arange(size), [pow(a, power, size) for power in range(width)]) % size / size

    def error(own: Floats) -> float:
        return float(np.prod(1 + 2 * np.pi**2 / width * (own**2 - own + 1 / 6), axis=1).sum())

    return min(map(points, range(1, min(size // 2, 2 * _MOST_TRIED), 2)), key=error)


@lru_cache(maxsize=8)
def rule_of(size: int, count: int, width: int, seed: int, calibrated: bool) -> Rule:
    """With `size` nodes, a power of two, for each of `count` blocks. It is unbiased unless `calibrated`.

    Then each lattice is moved and stretched to have a mean of 0 and a unit covariance. That makes it exact for
    a normal density and its moments, as in a linear mixed model, and steadier for one that is nearly so.
    """
    shifts = np.random.default_rng([seed, size]).random((REPLICATES, count, 1, width))
    shares = (_lattice(size // REPLICATES, width) + shifts) % 1
    nodes = _SCALE * logit(shares)
    logs = (np.log(_SCALE / (shares * (1 - shares))) - nodes**2 / 2 - HALF_LOG_TAU).sum(
        axis=-1, keepdims=True
    )
    logs -= logsumexp(logs, axis=2, keepdims=True) if calibrated else np.log(size // REPLICATES)
    if calibrated:
        nodes -= (np.exp(logs) * nodes).sum(axis=2, keepdims=True)
        values, vectors = np.linalg.eigh(nodes.mT @ (np.exp(logs) * nodes))
        nodes = nodes @ (vectors / np.sqrt(values)[..., None, :] @ vectors.mT)
    nodes = nodes.swapaxes(1, 2).reshape(size, count, width)
    logs = logs.swapaxes(1, 2).reshape(size, count) - np.log(REPLICATES)
    return Rule(nodes, logs + (nodes**2 / 2 + HALF_LOG_TAU).sum(axis=-1), np.exp(logs))
