"""The uncertainty of a fitted path, by the delta method."""

import numpy as np

from pmprofile._intervals.covariance import Covariances
from pmprofile._types import Floats, Ints

#: A state is unknown if this share of its movement is along directions that the data leave open.
_OPEN_SHARE = 1e-5


def path_errors(moves: Floats, items: Ints, covariances: Covariances, kind: str | None) -> Floats:
    """Standard errors by subject, time and state, from the derivatives along each subject's `items` of z."""

    def variance(matrix: Floats) -> Floats:
        own = matrix[items[:, :, None], items[:, None]]
        return np.maximum(np.einsum("stad,sab,stbd->std", moves, own, moves, optimize=True), 0)

    se, flat, scale = np.sqrt(variance(covariances.matrix(kind))), covariances.flat, covariances.scale
    open_ = flat * scale[:, None]
    se[variance(open_ @ open_.T) > _OPEN_SHARE * variance(np.diag(scale**2 * flat.any(axis=1)))] = np.inf
    return se
