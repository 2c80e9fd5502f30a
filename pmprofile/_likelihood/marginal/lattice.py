"""Quadrature rules for a standard normal weight, from randomly shifted lattices.

A lattice is mapped to a logistic distribution, whose tails are heavier than a subject's density has. The
integrand then vanishes smoothly at the lattice's edges, where such a rule converges far faster than random
draws do (Sloan and Joe 1994). Each subject has its own shifts, so their errors cancel and can be measured.
"""

from functools import cache

import numpy as np
from scipy.special import log_softmax

from pmprofile._types import Floats

#: The logistic distribution's scale, at which its sd is 1.
_SCALE = 0.55
#: A node's distance from the centre is then stretched by the root of 1 + this (r² - 1), with r that distance
#: as a multiple of the usual one. That gives tails like Student's t, which reach the ends of a curved ridge.
_FANNING = 0.25
#: The most generators of a lattice that are tried.
_MOST_TRIED = 64
#: A lattice has at least this many nodes, and this many for each effect.
_FEWEST, _FOR_EACH = 16, 4


def least_size(width: int) -> int:
    """Of a lattice in this many dimensions."""
    return max(_FEWEST, 2 ** round(np.log2(_FOR_EACH * width + 4)))


@cache
def _lattice(size: int, width: int) -> Floats:
    """Korobov's points (1, a, a², ...) k / size, with the a whose worst-case error is smallest."""

    def points(a: int) -> Floats:
        return np.outer(np.arange(size), [pow(a, power, size) for power in range(width)]) % size / size

    def error(own: Floats) -> float:
        return float(np.prod(1 + 2 * np.pi**2 / width * (own**2 - own + 1 / 6), axis=1).sum())

    generators = np.random.default_rng(0).permutation(np.arange(1, size // 2, 2))[:_MOST_TRIED]
    return min(map(points, generators.tolist()), key=error)


def normal_rules(size: int, shifts: Floats, *, calibrated: bool = False) -> tuple[Floats, Floats]:
    """For each row of uniform `shifts`: `size` nodes, a power of two, and the logs of their weights.

    A `calibrated` lattice is moved and stretched to have a mean of 0 and a unit covariance. That makes it
    exact for a normal density, as in a linear mixed model. It would overweigh the tails of any other.
    """
    width = shifts.shape[1]
    shares = _lattice(size, width) + shifts[:, None]
    shares -= shares >= 1
    nodes = _SCALE * np.log(shares / (1 - shares))
    squares = np.einsum("lki,lki->lk", nodes, nodes)
    fanned = _FANNING * squares / width
    stretch = 1 - _FANNING + fanned
    volumes = (
        (width / 2 - 1) * np.log(stretch)
        + np.log(stretch + fanned)
        - np.log(shares * (1 - shares)) @ np.ones(width)
    )
    logs, nodes = (
        volumes - squares * stretch / 2 + width * np.log(_SCALE / np.sqrt(2 * np.pi)) - np.log(size),
        nodes * np.sqrt(stretch)[..., None],
    )
    if calibrated:
        logs = log_softmax(logs, axis=1)
        nodes -= np.exp(logs)[:, None] @ nodes
        values, vectors = np.linalg.eigh(nodes.mT @ (np.exp(logs)[..., None] * nodes))
        nodes = nodes @ (vectors / np.sqrt(values)[:, None] @ vectors.mT)
    return nodes, logs
