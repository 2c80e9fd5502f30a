"""The search: its optima, its options, and that it never loses the climb from the guess."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import least_squares

import pmprofile as pmp
from tests.decay import decay_model, quiet_fit

T = np.linspace(0.25, 12, 24)


def absorbed(ka, ke):
    return 10 * (np.exp(-ke * T) - np.exp(-ka * T)) / (ka - ke)


Y = np.random.default_rng(0).normal(absorbed(1.6, 0.4), 0.1)


@pytest.fixture(scope="module")
def flip_flop():
    """Swapping the two rates changes nothing."""
    with pm.Model() as model:
        pmp.ProfiledODE(
            "pk",
            lambda t, x, p: {"gut": -p.a * x.gut, "c": x.gut - p.b * x.c},
            params={"a": pm.LogNormal("ka"), "b": pm.LogNormal("ke")},
            initial={"gut": 10.0, "c": 0.0},
            observations=[pmp.Observed("y", pm.Normal, mu="c", sigma=0.1, times=T, observed=Y)],
            t0=0,
        )
    return model


def searched(model, **options):
    with pytest.warns(pmp.ProfilingWarning, match="1 other optimum with nearly the same"):
        return quiet_fit(model, initvals={"ka": 1.5, "ke": 0.7}, **options)


def test_equal_optima_differ_by_where_they_are_and_the_guess_decides(flip_flop):
    fit, best = searched(flip_flop), least_squares(lambda v: absorbed(*v) - Y, [1.6, 0.4]).x
    assert list(fit.optima) == ["loglik", "count", "ka", "ke"]
    np.testing.assert_allclose(fit.optima[["ka", "ke"]], [best, best[::-1]], rtol=5e-3)
    np.testing.assert_allclose(
        fit.optima["loglik"], stats.norm.logpdf(Y, absorbed(*best), 0.1).sum(), atol=0.03
    )
    assert len(pmp.plot_optima(fit).axes[0].lines[0].get_xdata()) == fit.optima["count"].sum()


def test_an_executor_gives_the_same_answer_and_a_seed_other_starts(flip_flop):
    alone = searched(flip_flop, starts=12, random_seed=1)
    with ThreadPoolExecutor(2) as executor:
        assert searched(flip_flop, starts=12, random_seed=1, executor=executor).optima.equals(alone.optima)
    assert not searched(flip_flop, starts=12, random_seed=2).optima.equals(alone.optima)


def test_one_start_is_the_guess_alone(flip_flop):
    fit = quiet_fit(flip_flop, initvals={"ka": 0.3, "ke": 2}, starts=1)
    assert len(fit.optima) == 1
    assert fit.point["ka"] < fit.point["ke"]


@pytest.mark.parametrize("starts", [0, 2.5, True, "many"])
def test_starts_must_be_a_count(flip_flop, starts):
    with pytest.raises(ValueError, match="`starts` must be a whole number"):
        quiet_fit(flip_flop, starts=starts)


def test_a_fit_at_the_top_rung_says_so_and_agrees_with_the_ladder():
    model, _ = decay_model()
    ladder, top = quiet_fit(model), quiet_fit(model, lam=np.inf)
    assert ladder.lam < top.lam == np.inf
    assert "exact solution" in repr(top)
    assert top.loglik == pytest.approx(ladder.loglik, abs=0.02)
    np.testing.assert_allclose(top.summary(), ladder.summary(), rtol=5e-3)
    np.testing.assert_allclose(
        top.trajectory([9.0]).item(), top.point["x0"] * np.exp(-9 * top.point["k"]), rtol=1e-7
    )
