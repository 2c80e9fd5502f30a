"""The likelihood and its derivatives on random models, against SciPy's solver.

For a long run, set PMPROFILE_RANDOM_MODELS to the number of models.
"""

import os

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from tests.numerics.random_models import NOISE, RandomModel

STEP = 1e-5
#: 40 and 62 are stiff, with a jump at an estimated time. 208 has a restart at the time of a steady infusion.
SEEDS = sorted({*range(int(os.environ.get("PMPROFILE_RANDOM_MODELS", "4"))), 40, 62, 208})


@pytest.mark.parametrize("seed", SEEDS)
def test_value_and_derivatives(seed):
    own = RandomModel(seed)
    point, mean = own.point, own.solution(own.point)
    y, direction = own.rng.normal(mean, NOISE), point * own.rng.normal(size=point.size)
    slopes = (own.solution(point + STEP * direction) - own.solution(point - STEP * direction)) / (2 * STEP)
    loglik, pulls = stats.norm.logpdf(y, mean, NOISE).sum(), (y - mean) / NOISE**2 * slopes
    model = own.build(y)
    logp = model.logp()
    graph = pytensor.function(
        model.value_vars, [logp, pt.grad(logp, model.value_vars[0])], mode="FAST_COMPILE"
    )
    coordinates = Coordinates.of(model)
    objective = Objective(coordinates, coordinates.frozen.rows)
    fitted = objective(point, objective.top())
    assert fitted.finite, fitted.cause
    found = fitted.sums[0].moves[:, 0] @ direction
    np.testing.assert_allclose(found, slopes.transpose(0, 2, 1).ravel(), atol=2e-3 * np.abs(slopes).max())
    for value, gradient in (graph(point), (-fitted.value, -fitted.gradient)):
        assert value == pytest.approx(loglik, abs=0.01)
        assert gradient @ direction == pytest.approx(pulls.sum(), abs=5e-3 * np.linalg.norm(pulls))
