"""The Ops under JAX, which is optional."""

import numpy as np
import pytensor.tensor as pt
import pytest

import pmprofile as pmp
from tests.decay import assert_posterior, decay_model, grid_posterior

pytest.importorskip("jax")


@pytest.mark.parametrize("options", [{}, {"lam": 100, "knots": 20}, {"noise": {"x": 0.2}}], ids=str)
def test_the_value_and_gradient_are_those_of_the_kernels(options):
    model = decay_model(**options)[0]
    outputs, point = [logp := model.logp(), *pt.grad(logp, model.value_vars)], model.initial_point()
    found, expected = (
        model.compile_fn(outputs, inputs=model.value_vars, mode=mode)(point)
        for mode in ("JAX", "FAST_COMPILE")
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_jax_samplers_give_the_posterior(sampler):
    pytest.importorskip(sampler)
    tree = pmp.sample(
        model=decay_model()[0],
        nuts_sampler=sampler,
        draws=400,
        tune=200,
        chains=2,
        nuts={"chain_method": "vectorized"},  # JAX has already started, with one device
        random_seed=1,
        progressbar=False,
    )
    assert_posterior(tree, grid_posterior(), 0.2, 0.15)
