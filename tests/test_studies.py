"""Small seeded versions of the studies in `benchmarks`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from benchmarks import basin, coverage, orders, running


def assert_as_good_as_maximum_likelihood(table):
    """Standard errors are compared with exact ones on each data set, which a wrong covariance fails."""
    summary = coverage.summarise(table)
    assert table["converged"].all()
    assert (summary["largest gap to ML, in se"] < 0.1).all()
    np.testing.assert_allclose(summary["mean se"], summary["ML mean se"], rtol=0.05)
    np.testing.assert_allclose(summary["sd"], summary["ML sd"], rtol=0.05)
    assert 0.7 < ((table["estimate"] - table["truth"]) / table["se"]).std() < 1.35
    assert summary["coverage"].mean() > 0.85
    return summary


@pytest.mark.parametrize("name", list(coverage.SYSTEMS)[:2])
def test_fitzhugh_nagumo_coverage(name):
    summary = assert_as_good_as_maximum_likelihood(coverage.replicates(name, 20))
    assert abs(summary.loc["c", "Varah bias"]) > 3 * abs(summary.loc["c", "bias"])


def test_bernoulli_coverage_and_rate():
    summaries = {
        size: assert_as_good_as_maximum_likelihood(coverage.replicates(size, 20)) for size in (500, 4000)
    }
    np.testing.assert_allclose(coverage.error_rate(summaries)["slope"], -0.5, atol=0.25)


def test_few_binary_data_do_not_end_on_an_unstable_ode():
    """On four of these the first climb ends at negative damping, where the data can steer the spline."""
    table = coverage.bernoulli_batch(250, range(130, 140))
    assert table["converged"].all()
    np.testing.assert_allclose((table["estimate"] - table["exact"]) / table["exact_se"], 0, atol=0.1)


def test_basin():
    table = basin.study(4)
    assert (table["pmprofile"] == 4).all()
    assert table["SciPy"].sum() < 16


def test_orders_beat_the_bounds_of_theorem_3_1():
    tables = orders.orders((1e3, 1e4), (400, 800))
    assert tables["λ"]["order"].iloc[1] == pytest.approx(-1, abs=0.05)  # the bound has -1/2
    assert tables["knot spacing"]["order"].iloc[1] > 3.8  # the bound has 3


def test_a_failed_job_loses_no_other():
    with ThreadPoolExecutor(2) as executor, pytest.warns(UserWarning, match="ZeroDivisionError"):
        assert running.run(divmod, [(7, 2), (1, 0), (9, 4)], executor) == [(3, 1), (2, 1)]
