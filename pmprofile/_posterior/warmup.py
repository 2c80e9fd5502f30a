"""Where the chains start, and learning a better chart than the normal approximation's.

nutpie adapts a diagonal mass matrix for each chain alone. The parameters of an ODE are strongly
correlated, so here short runs of all chains are pooled to estimate a dense one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmprofile._posterior.chart import Chart
from pmprofile._posterior.nuts import run_nuts
from pmprofile._types import Floats

#: How many points of the normal approximation are tried, as a test of it and as starts.
_N_POINTS = 32
#: The approximation serves as it is if its error in the log density has a smaller sd than this.
_NEARLY_NORMAL = 4.0
#: A start is moved halfway to the mode, up to this many times, while it is lower than a draw would be.
#: A draw is about half a unit below the mode for each free value, and this allows twice that and a margin.
_MOST_HALVINGS, _MARGIN = 30, 10.0
#: Each short run's share of the warm-up, and its largest tree depth. Long trajectories in a poor chart
#: would cost more than all later draws. The rest of the warm-up is nutpie's own.
_WINDOWS = ((0.1, 4), (0.2, 5), (0.4, 6))
#: A shorter warm-up than this is not divided.
LEAST_TUNE = 150
#: The share of each short run that is dropped, while its step size settles.
_DROPPED = 0.25
#: The old chart counts as this many draws for each free value.
_OLD_WEIGHT = 0.1
#: A gradient is shortened to this multiple of the median length, so that no one draw decides the chart.
_LONGEST = 3.0
#: The median of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455


def _normal_points(chart: Chart) -> Floats:
    return np.random.default_rng(0).normal(size=(_N_POINTS, chart.centre.size))


def is_nearly_normal(chart: Chart) -> bool:
    v = _normal_points(chart)
    return bool(np.std(chart.at(v)[0] + (v**2).sum(axis=1) / 2) < _NEARLY_NORMAL)


def starts_near_mode(chart: Chart) -> Floats:
    """Points in v that are spread as the posterior is, but not so far off a ridge as to leave the basin."""
    v, low = _normal_points(chart), np.ones(_N_POINTS, bool)
    least = chart.at(0 * v[:1])[0][0] - chart.centre.size - _MARGIN
    for _ in range(_MOST_HALVINGS):
        low[low] = ~(chart.at(v[low])[0] > least)
        v[low] /= 2
    return v


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, np.finfo(float).eps * values[-1]) ** exponent) @ vectors.T


def refitted(chart: Chart, z: Floats) -> Chart:
    """The chart that suits these draws, by the Fisher divergence (Seyboldt, Carlson and Carpenter).

    Its covariance C solves C G C = D, where D and G are the covariances of the draws and of their gradients.
    For a normal posterior that is exact, even from draws that have not yet spread over it.
    """
    # A gradient's variance is the precision given the other items. Its median is safe from a few corners.
    squares = np.nan_to_num(Chart.identity(chart.density, z.shape[1]).at(z)[1]) ** 2
    centring = chart.centring.suited_to(np.median(squares, axis=0) / _MEDIAN_SQUARE, np.median(z, axis=0))
    mean = z.mean(axis=0)
    in_z = chart.centring.carry(chart.factor, chart.centring.to_w(mean), back=True)
    old = Chart(chart.density, centring.to_w(z).mean(axis=0), centring.carry(in_z, mean), centring)
    v = old.to_v(z)
    gradients = np.nan_to_num(old.at(v)[1])
    gradients -= np.median(gradients, axis=0)
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True) + np.finfo(float).tiny
    gradients *= np.minimum(1, _LONGEST * np.median(lengths) / lengths)
    gradients -= gradients.mean(axis=0)
    if old.factor.ndim == 1:
        factor = old.factor * ((1 + (v**2).sum(axis=0)) / (1 + (gradients**2).sum(axis=0))) ** 0.25
    else:
        prior = _OLD_WEIGHT * mean.size * np.eye(mean.size)
        of_draws, of_gradients = prior + v.T @ v, prior + gradients.T @ gradients
        root, inverse_root = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
        factor = old.factor @ _power(inverse_root @ _power(root @ of_draws @ root, 0.5) @ inverse_root, 0.5)
    return Chart(chart.density, old.centre, factor, centring)


def warmed_up(
    chart: Chart, starts: Floats, tune: int, rng: np.random.Generator, report: Callable[[str], None],
    **settings: Any,
) -> tuple[Chart, Floats, int]:  # fmt: skip
    """A better chart, starts in it, and how many of the `tune` draws are left. `settings` are nutpie's."""
    left = tune
    for share, depth in _WINDOWS:
        report("Learning the mass matrix")
        count = int(share * tune)
        tree = run_nuts(
            chart, starts, rng, tune=count, draws=1, maxdepth=depth, save_warmup=True, progress_bar=False,
            **settings,
        )  # fmt: skip
        z = chart.to_z(tree["warmup_posterior"]["v"].to_numpy()[:, int(_DROPPED * count) :])
        chart, left = refitted(chart, z.reshape(-1, z.shape[2])), left - count
        starts = chart.to_v(z[:, z.shape[1] // 2 :].reshape(-1, z.shape[2]))
    return chart, starts, left
