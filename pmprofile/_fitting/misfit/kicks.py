"""A test for noise in each state, from the fit of the ODE alone.

Noise is stood in for by random *kicks* to the state at some of the data's times. Near the fitted path they
move the data linearly, so they are the random effects of a linear mixed model whose fixed effects are the
parameters. The statistic is that model's restricted likelihood ratio (Crainiceanu and Ruppert 2004).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from pmprofile._fitting.misfit.residuals import Residuals
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._types import Floats, Ints

#: The most kicks and rows for a subject, and the most subjects to test. More would find little that these
#: miss, and take much memory.
_MOST_KICKS, _MOST_ROWS, _MOST_SUBJECTS = 32, 10_000, 100
#: The variances of the noise that are tried, in units of that which the data could just see.
_VARIANCES = np.logspace(-1, 8, 37)
#: What the parameters leave of a kick's effect is only the solver's error below this share.
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class _Part:
    """One subject's data, less what its parameters explain. Arrays are by kind of noise, state and axis."""

    freedom: int
    total: float  # the sum of squares
    sizes: Floats  # the eigenvalues of the kicks' Gram matrix
    pulls: Floats  # the kicks' products with the residuals, on its axes


def _segments(own: Arguments, states: Floats, subject: int, kicks: Ints) -> tuple[Floats, Ints]:
    """By stop, the states' derivatives in those at the last kick before, and in the subject's items of z.

    The first kick is at t0, and the others at these stops. Also gives where each kick's stops begin.
    """
    problem, (d, size) = own.problem, (states.shape[1], own.items.shape[1])
    first, end = problem.machine.stop_bounds[subject : subject + 2]
    times, initial = problem.machine.stop_times[first:end], problem.roles.initial
    times, theta = times[np.isfinite(times)], np.tile(own.theta[subject], (1 + kicks.size, 1))
    theta[0, initial] = np.where(problem.roles.free, states[first], theta[0, initial])
    theta[1:, initial] = states[first + kicks]
    seeds = np.tile(np.pad(own.by_rank[subject], [(0, 0), (d, 0)]), (len(theta), 1, 1))
    seeds[1:, initial], seeds[:, initial, :d] = 0, np.eye(d)
    columns = np.union1d(np.flatnonzero(problem.roles.driving), np.r_[initial])
    bounds = np.r_[0, kicks + 1, times.size]
    path = problem.machine.follow(
        theta, np.full(len(theta), subject), bounds, times,
        (columns, np.ascontiguousarray(seeds[:, columns])), origins=np.r_[np.nan, times[kicks]],
    )  # fmt: skip
    return path.slopes.reshape(times.size, d, d + size), bounds


def _effects(
    own: Arguments, states: Floats, found: Residuals, subject: int, rows: Ints
) -> tuple[Floats, Floats]:
    """On these rows' residuals: the kicks', by kind of noise, state, row and kick, and the parameters'."""
    problem, d, first = own.problem, states.shape[1], own.problem.machine.stop_bounds[subject]
    stops, start = problem.rows.row_stops[rows] - first, problem.schedule.starts[subject]
    times = problem.machine.stop_times[first : first + stops.max() + 1]
    kicks = np.flatnonzero(times[:-1] > start)
    kicks = np.unique(
        kicks[np.linspace(0, kicks.size, min(kicks.size, _MOST_KICKS), endpoint=False).astype(int)]
    )
    slopes, bounds = _segments(own, states, subject, kicks)
    on_rows, segments = (
        np.einsum("nd,ndk->nk", found.gains[rows], slopes[stops]),
        np.searchsorted(kicks, stops),
    )
    effects, carried = np.zeros((rows.size, kicks.size + 1, d)), np.zeros((kicks.size + 1, d, d))
    fixed, moved = on_rows[:, d:] + found.direct[rows], np.zeros((d, own.items.shape[1]))
    for kick, end in enumerate(bounds[1:] - 1):
        carried[kick], inside = np.eye(d), segments == kick
        effects[inside] = np.einsum("nd,mde->nme", on_rows[inside, :d], carried)
        fixed[inside] += on_rows[inside, :d] @ moved
        carried, moved = slopes[end, :, :d] @ carried, slopes[end, :, :d] @ moved + slopes[end, :, d:]
    # An item that other subjects share is hardly fitted to this one's data.
    items, everyone = own.items[subject], own.items[np.arange(own.items.shape[1]) < own.counts[:, None]]
    private = np.bincount(everyone, minlength=own.size)[items] == 1
    fixed = np.c_[fixed[:, private], effects[:, 0, problem.roles.free]]
    effects = effects * np.sqrt(np.diff(np.r_[start, times[kicks], times[-1]]))[:, None]
    return np.stack([effects, effects * states[first + np.r_[0, kicks]]]).transpose(0, 3, 1, 2), fixed


def _parts(own: Arguments, states: Floats, found: Residuals) -> Iterator[_Part]:
    bounds = own.problem.rows.row_bounds
    for subject in np.argsort(-np.diff(bounds), kind="stable")[:_MOST_SUBJECTS]:
        rows = bounds[subject] + np.flatnonzero(
            ~np.isnan(found.values[bounds[subject] : bounds[subject + 1]])
        )
        if rows.size < 2:
            continue
        rows = rows[:: 1 + (rows.size - 1) // _MOST_ROWS]
        effects, fixed = _effects(own, states, found, subject, rows)
        if not np.isfinite(effects.sum() + fixed.sum()):
            continue
        basis = orth(fixed / (np.linalg.norm(fixed, axis=0) + np.finfo(float).tiny)) if fixed.size else fixed
        values, left = (part - basis @ (basis.T @ part) for part in (found.values[rows], effects))
        sizes, axes = np.linalg.eigh(left.mT @ left)
        real = sizes > _ROUNDING**2 * (effects**2).sum(axis=(2, 3))[..., None]
        pulls = np.einsum("...mk,...m->...k", axes, values @ left)
        yield _Part(rows.size - basis.shape[1], float(values @ values), sizes * real, pulls * real)


def likelihood_ratios(own: Arguments, states: Floats, found: Residuals) -> Floats:
    """Twice the log-likelihood that noise in one state would gain: by state, for additive and relative noise.

    The residuals' own variance is estimated too, so that data which are merely noisier do not count.
    """
    parts = list(_parts(own, states, found))
    freedom, total = sum(part.freedom for part in parts), sum(part.total for part in parts)
    if freedom < 2 or not total > 0:
        return np.zeros((2, states.shape[1]))
    sizes, pulls = (
        np.concatenate([vars(part)[name] for part in parts], axis=-1) for name in ("sizes", "pulls")
    )
    unit = sizes.max(axis=-1, keepdims=True) + np.finfo(float).tiny
    ratios = np.zeros((2, states.shape[1]))
    for variance in _VARIANCES:
        grown = variance * sizes / unit
        explained = (variance * pulls**2 / unit / (1 + grown)).sum(axis=-1)
        ratios = np.fmax(ratios, -freedom * np.log1p(-explained / total) - np.log1p(grown).sum(axis=-1))
    return ratios
