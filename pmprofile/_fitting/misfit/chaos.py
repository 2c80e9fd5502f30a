"""Whether an ODE's solution is chaotic over the data's interval."""

import numpy as np

from pmprofile._likelihood.curve import exact_states
from pmprofile._likelihood.unconstrained.arguments import Arguments

#: Under chaos a small change grows at least this many times over each half of the interval. On a cycle it
#: grows at most with the time, and so twofold over the second half.
_GROWTH = 10.0
#: The times to look at, and how many of them show the end of each half. Their median ignores sharp peaks.
_TIMES, _WINDOW = 100, 15


def magnification(own: Arguments) -> float:
    """How much a small change of the initial values grows, beside the states, under chaos. Otherwise 0."""
    problem, d = own.problem, len(own.problem.labels)
    times, moves = (
        np.linspace(problem.schedule.starts[0], problem.schedule.ends[0], _TIMES),
        np.zeros((*own.theta.shape, d)),
    )
    moves[:, problem.roles.initial] = np.eye(d)
    both = exact_states(problem, own.theta[:1], times, moves[:1])[0]
    peaks = np.maximum.accumulate(np.abs(both[:, 0]), axis=0)
    sizes = np.abs(both[:, 1:] * peaks[-1, :, None] / np.where(peaks > 0, peaks, np.inf)[:, None]).max(
        axis=(1, 2)
    )
    first, middle, last = (
        np.median(own[-_WINDOW:]) for own in (sizes[:_WINDOW], sizes[: _TIMES // 2], sizes)
    )
    return float(last) if middle > _GROWTH**0.5 * first and last > _GROWTH * max(middle, _GROWTH) else 0.0
