"""Seeded starts for the search, each on the scale of its variable."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.initial_point import make_initial_point_fn
from scipy.special import expit, logit

from pmprofile._graph.quick import quick_mode
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._types import Flags, Floats

#: The kinds of start, which are drawn in turn: from the priors or the bounds, around the guess, and
#: the best optimum so far with some of its values drawn anew. The last is no independent trial.
PRIOR, NEAR_GUESS, NEAR_BEST = range(3)
#: How far a start strays from the guess: the sd of a log, by turns, and of the position in a box.
_LOG_SDS, _BOX_SD = (1.0, 2.0, 3.0), 0.08
#: How often a value without bounds changes its sign, and the share of the best optimum that is redrawn.
_SIGN_FLIPS, _REDRAWN = 0.15, 0.25


def _prior_sampler(coordinates: Coordinates) -> tuple[Callable[[int], Floats], Flags]:
    """A function from a seed to z, and the items for which that is a draw from a prior."""
    frozen = coordinates.frozen
    proper = [v for v in frozen.free if not isinstance(v.owner.op, FlatRV | HalfFlatRV)]
    # An LKJ matrix is drawn in a loop, which PyTensor would take seconds to compile.
    looped = any(
        isinstance(v.owner.op, SymbolicRandomVariable) and "lkj" in str(v.owner.op).lower() for v in proper
    )
    drawn = coordinates.flags(proper) & ~coordinates.boxed
    if drawn.any() and not coordinates.nested and not looped:
        try:
            with pytensor.config.change_flags(mode=quick_mode()), pm.Model(model=None):
                function = make_initial_point_fn(model=frozen.model, overrides=dict.fromkeys(proper, "prior"))
            function(0)
            return lambda seed: np.concatenate([np.ravel(own) for own in function(seed).values()]), drawn
        except (NotImplementedError, ValueError):  # a distribution that cannot be drawn from
            pass
    return lambda seed: np.zeros(coordinates.size), np.zeros_like(drawn)


@dataclass(frozen=True, eq=False)
class Starts:
    """Only the `varied` items differ from `guess`."""

    coordinates: Coordinates
    guess: Floats
    varied: Flags
    seed: int

    def _near(self, z: Floats, rng: np.random.Generator) -> Floats:
        noise = rng.normal(size=z.size) * rng.choice(_LOG_SDS)
        signs = np.where(rng.random(z.size) < _SIGN_FLIPS, -1, 1)
        plain = np.where(z == 0, noise, signs * z * np.exp(0.7 * noise))
        share = 1 - np.abs(1 - np.abs(expit(z) + _BOX_SD * noise) % 2)  # reflected at the bounds
        boxed = logit(np.clip(share, 1e-3, 1 - 1e-3))
        return np.where(
            self.coordinates.boxed, boxed, np.where(self.coordinates.transformed, z + noise, plain)
        )

    def _anywhere(self, rng: np.random.Generator) -> Floats:
        sampler, drawn = self.coordinates.once("prior", lambda: _prior_sampler(self.coordinates))
        with np.errstate(all="ignore"):
            prior = sampler(int(rng.integers(2**30)))
        z = np.where(drawn & np.isfinite(prior), prior, self._near(self.guess, rng))
        return np.where(self.coordinates.boxed, rng.logistic(size=z.size), z)

    def draw(self, number: int, best: Floats) -> tuple[Floats, int]:
        """A start and its kind."""
        rng, kind = np.random.default_rng([self.seed, number]), number % 3
        if kind == NEAR_BEST:
            ranks = rng.random(best.size) + ~self.varied
            redrawn = self.varied & (ranks <= max(_REDRAWN, ranks.min()))
            return np.where(redrawn, self._anywhere(rng), best), kind
        return np.where(
            self.varied, self._anywhere(rng) if kind == PRIOR else self._near(self.guess, rng), self.guess
        ), kind
