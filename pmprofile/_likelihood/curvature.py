"""Scaling a Hessian, so that its eigenvalues do not depend on units."""

import numpy as np

from pmprofile._types import Floats

#: An eigenvalue of the Hessian's correlation matrix below this is a direction that the data leave open.
OPEN = 1e-6


def correlation(hessian: Floats) -> tuple[Floats, Floats]:
    """The matrix with a unit diagonal, and the scales that give it. Zero rows stay zero."""
    size = np.sqrt(np.abs(np.diag(hessian)))
    scale = 1 / np.where(size > 1e-150, size, 1.0)
    return hessian * np.outer(scale, scale), scale
