"""The search: its optima, its options, and that it never loses the climb from the guess."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import least_squares

import pmprofile as pmp
from pmprofile._fitting import search
from pmprofile._fitting.routes import End, Routes
from pmprofile._fitting.workers import usable_cores
from tests.decay import DATA, TIMES, decay_model, quiet_fit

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


def ends_at(*values, work=1.0, borrowed=False):
    """Climbs that ended at these heights, each height in a place of its own."""
    return [End("direct", np.array([9.0 * v]), v, 1.0, np.eye(1), True, work, borrowed) for v in values]


@pytest.mark.parametrize(
    ("ends", "enough"),
    [
        (ends_at(0, 0, 0, 1, 2, 3, 4, 5), True),
        (ends_at(0, 0, 0, 0, 0, 0, 0), False),
        (ends_at(0, 0, 1, 1, 1, 1, 1, 1), False),
        (ends_at(0, 0, 1, 2) + ends_at(0, 0, 0, 0, borrowed=True), False),
        (ends_at(*[np.inf] * 8), False),
    ],
    ids=["three of eight", "too few climbs", "a runner-up", "borrowed starts", "all failed"],
)
def test_the_search_stops_when_independent_climbs_agree_on_the_best(ends, enough):
    assert search.Rule(hits=3).is_met(ends) == enough


def test_the_search_gives_up_when_its_drawn_starts_have_spent_the_budget():
    rule, dear = search.Rule(hits=3, most=20), ends_at(0, work=3 * search.BUDGET)
    assert not rule.is_spent(dear, [])
    assert rule.is_spent(ends_at(0), dear)
    assert [rule.is_spent(ends_at(0), ends_at(*range(n))) for n in (18, 19)] == [False, True]


def test_a_first_climb_that_spends_the_budget_is_followed_by_others(flip_flop, monkeypatch):
    def follow(self, route, z, work, best=np.inf, first=None, original=Routes.follow):
        end, climb = original(self, route, z, work, best, first)
        if best < np.inf:  # a drawn start, which finds nothing
            return replace(end, value=np.inf, work=search.BUDGET / 8), climb
        return replace(end, work=2 * search.BUDGET), climb

    monkeypatch.setattr(Routes, "follow", follow)
    monkeypatch.setattr(search, "against_ladder", lambda *arguments: "it is left out")
    with pytest.warns(pmp.ProfilingWarning, match="reached by only one of 10 climbs"):
        quiet_fit(flip_flop, initvals={"ka": 1.5, "ke": 0.7})


def test_threads_are_as_many_as_the_cores_that_the_job_was_given(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 128)
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: {3, 4, 7}, raising=False)
    assert usable_cores() == 3


@pytest.mark.parametrize("wrong", [False, True], ids=["right model", "misfit"])
def test_many_subjects_climb_the_ladder_only_if_the_search_leaves_a_doubt(wrong, monkeypatch):
    monkeypatch.setattr(search, "_MANY_SUBJECTS", 0)
    with warnings.catch_warnings(action="ignore", category=pmp.ProfilingWarning):
        fit = quiet_fit(decay_model(observed=DATA + wrong * np.sin(2 * TIMES))[0])
    assert (fit.lam < np.inf) == wrong
    if not wrong:
        monkeypatch.undo()
        assert fit.loglik == pytest.approx(quiet_fit(decay_model()[0]).loglik, abs=0.01)
