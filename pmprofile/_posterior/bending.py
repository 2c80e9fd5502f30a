"""The quadratic part of a chart, in NumPy. `_numerics.transport` defines it, and has its compiled form."""

from dataclasses import dataclass

import numpy as np

from pmprofile._numerics.transport import REACH
from pmprofile._types import Floats


@dataclass(frozen=True, eq=False)
class Bent:
    """Points v, by row, on their way to u through some `terms`."""

    v: Floats
    s: Floats
    u: Floats
    gain: Floats  # the factor of v
    lean: Floats  # v ds/dv
    stretch: Floats  # du[k]/dv[k], over the gain

    @classmethod
    def of(cls, terms: Floats, v: Floats) -> "Bent":
        own, spread = np.arange(len(terms)), 1 + (v / REACH) ** 4
        s = np.concatenate([np.ones((*v.shape[:-1], 1)), v * spread**-0.25], axis=-1)
        powers, shifts, lean = terms[own, own + 1], terms.copy(), v * spread**-1.25
        shifts[own, own + 1] = 0
        gain = np.exp(np.einsum("kj,...j->...k", powers, s))
        u = v * gain + np.einsum("...ki,...i->...k", np.einsum("kij,...j->...ki", shifts, s), s)
        return cls(v, s, u, gain, lean, 1 + powers[own, own + 1] * lean)

    @property
    def log_jacobian(self) -> Floats:
        return np.log(self.gain * self.stretch).sum(axis=-1)

    def on_terms(self, on_u: Floats, k: np.ndarray, i: np.ndarray, j: np.ndarray) -> Floats:
        """The gradient of the log density of v in `terms[k, i, j]`, from that of u's in u."""
        on_power = on_u * self.v * self.gain + 1
        factors = np.where(i > k, on_power[:, k], on_u[:, k] * self.s[:, i])
        return factors * self.s[:, j] + (j > k) * (self.lean / self.stretch)[:, k]
