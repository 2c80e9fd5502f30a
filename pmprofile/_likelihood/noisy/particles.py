"""The error of Laplace's method over paths, by a particle filter that takes that method as its guide.

The guide is the normal approximation to all later data, so the weights are equal where the method is exact.
What they average to is the ratio of the true likelihood to Laplace's (Guarniero, Johansen and Lee 2017).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pmprofile._likelihood.protocol import Approximation
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._numerics.noise.solver import Solution, Solver
from pmprofile._types import Floats

#: Independent filters, whose spread gives the Monte Carlo error, and the range of each one's particles.
_FILTERS, _PARTICLES = 4, (32, 256)
#: The most intervals to filter, and the steps of all particles that are aimed at. Together they take a second
#: or two. The error is a sum over the intervals, so that of a longer series is scaled up from its start.
_MOST_INTERVALS, _STEPS = 1000, 60_000
#: Newton steps that bend a particle's noise, so that its next state is the one that the guide drew.
_BENDS = 2


@dataclass(frozen=True, eq=False)
class _Filter:
    """For one subject. Arrays are by entry of its mesh; `information` is all later data's on the state."""

    solver: Solver
    setting: Floats
    own: Arguments
    subject: int
    mesh: Floats
    path: Floats
    information: Floats
    rng: np.random.Generator

    def _advance(self, n: int, blocks: Floats) -> tuple[Floats, Floats, Floats]:
        own = self.own
        return self.solver.advance(self.setting, own.theta, own.rows, self.subject, self.mesh[n], blocks)

    def _guide(self, n: int, x: Floats) -> tuple[Floats, Floats]:
        """Minus the log density of the data from this entry on, less that at the mode, and its gradient."""
        away, slope = (
            x - self.path[n, : self.solver.d],
            self.path[n, self.solver.sizes["duals"] :][: x.shape[1]],
        )
        bent = away @ self.information[n]
        return (away * (slope + bent / 2)).sum(axis=1), slope + bent

    def step(self, n: int, x: Floats) -> tuple[Floats, Floats]:
        """The next states, and the log of what this entry multiplies their weights by."""
        sizes, blocks = self.solver.sizes, np.tile(self.path[n], (1 + len(x), 1))
        noise = slice(sizes["noise"], sizes["duals"])
        blocks[1:, : x.shape[1]] = x
        g, after, gains = self._advance(n, blocks)
        weights = self._guide(n, x)[0] - (g[1:] - g[0])
        if n == len(self.mesh) - 1:
            return x, weights
        mode, blocks, after, gain = self.path[n, noise], blocks[1:], after[1:], gains[0]
        precision = np.eye(mode.size) + gain.T @ self.information[n + 1] @ gain
        root, answer = np.linalg.cholesky(precision), np.linalg.solve(precision, gain.T)
        centre = mode - np.linalg.solve(precision, mode) - self._guide(n + 1, after)[1] @ answer.T
        normal = self.rng.standard_normal(centre.shape)
        u = drawn = centre + np.linalg.solve(root.T, normal.T).T
        # Precise data would reject a next state that misses its aim by the step's curvature.
        pull = answer @ self.information[n + 1]
        for bend in range(_BENDS + 1):
            blocks[:, noise] = u
            reached, gains = self._advance(n, blocks)[1:]
            implied = u + (reached - after - (u - mode) @ gain.T) @ pull.T
            stretch = np.eye(mode.size) + pull @ np.nan_to_num(gains - gain)
            if bend < _BENDS:
                u = u + np.linalg.solve(stretch, np.nan_to_num(drawn - implied)[..., None])[..., 0]
        weights += (mode @ mode - (u**2).sum(axis=1) + (((implied - centre) @ root) ** 2).sum(axis=1)) / 2
        return reached, weights - np.linalg.slogdet(stretch)[1] - self._guide(n + 1, reached)[0]

    def run(self, start: Floats, count: int, length: int) -> Floats:
        """Each filter's log ratio over the first `length` entries. `start` is x(t0)'s covariance."""
        d, total, weights = self.solver.d, np.zeros(_FILTERS), np.zeros((_FILTERS, count))
        x = self.rng.multivariate_normal(self.path[0, :d], start, weights.size, check_valid="ignore")
        x = np.where(np.diag(start) > 0, x, self.path[0, :d])
        for n in range(length):
            x, change = self.step(n, x)
            weights += np.where(np.isfinite(change), change, -np.inf).reshape(weights.shape)
            mean = logsumexp(weights, axis=1) - np.log(count)
            if not np.isfinite(total := total + mean).all():
                break
            weights -= mean[:, None]
            if (np.exp(2 * weights).mean(axis=1) > 2).any():  # half of the particles are wasted
                edges = np.cumsum(np.exp(weights).ravel())
                chosen = np.searchsorted(edges, np.arange(edges.size) + self.rng.random())
                x, weights = x[np.minimum(chosen, edges.size - 1)], np.zeros_like(weights)
        return total


def sampled_error(own: Arguments, setting: Floats, solution: Solution) -> Approximation:
    """`solution` has cells and covariances. The seed is fixed."""
    if solution.status:
        return Approximation(np.nan, np.nan)
    solver, paths, rng = own.problem.noise.solver, solution.paths, np.random.default_rng(0)
    total, done, logs = int(paths.bounds[-1]), 0, np.zeros(_FILTERS)
    count = int(np.clip(_STEPS // (_FILTERS * min(total, _MOST_INTERVALS)), *_PARTICLES))
    for subject in rng.permutation(own.problem.count).tolist():
        entries = slice(*paths.bounds[subject : subject + 2])
        cells = solution.cells[entries]
        onward, information = solver.part(cells[:-1], "transition"), solver.part(cells, "curvature").copy()
        information[:-1] += onward.mT @ solver.part(cells[:-1], "damped") @ onward
        guided = _Filter(
            solver, setting, own, subject, paths.meshes[entries], paths.blocks[entries], information, rng
        )
        length = min(len(cells), _MOST_INTERVALS)
        try:
            logs += guided.run(solver.part(cells, "covariance")[0], count, length)
        except np.linalg.LinAlgError:
            return Approximation(np.nan, np.nan)
        if (done := done + length) >= _MOST_INTERVALS:
            break
    gain, error = logsumexp(logs) - np.log(_FILTERS), logs.std(ddof=1) / _FILTERS**0.5
    return Approximation(float(gain * total / done), float(error * total / done))
