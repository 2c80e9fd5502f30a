"""What the data say before any fit: a level and scale for each state, and a first setting."""

from collections.abc import Iterator

import numpy as np

from pmprofile._graph.ops.forward import NO_NOTICE, UNTUNED
from pmprofile._model.problem.first_data import FirstData, at_risk
from pmprofile._model.problem.noise import NoiseSetting, NoiseStart
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.rows import Series
from pmprofile._model.problem.settings import ExactSetting, Setting, SplineSetting
from pmprofile._model.problem.weights import Weights, mean_curvature, ranges
from pmprofile._numerics.spline.inner import Reference
from pmprofile._types import Flags, Floats


def observed_states(problem: Problem) -> Flags:
    seen = np.zeros(len(problem.labels), dtype=bool)
    for index in range(len(problem.rows.series)):
        seen[problem.states_of(index)] = True
    return seen


def _candidates(y: Floats) -> Floats:
    """Levels to try for a state, whatever its link to the data."""
    middle = np.r_[y.mean(), np.median(y), np.exp(np.log(y[y > 0]).mean()) if (y > 0).any() else 0.5]
    powers = 10.0 ** np.arange(-12, 13)
    return np.r_[
        middle, np.exp(np.clip(middle[0], -300, 300)), 0, 0.5, powers, 3 * powers[8:20], -powers[10:18]
    ]


def _constant(level: Floats, rows: Floats) -> Floats:
    return np.broadcast_to(level[:, None], (level.size, len(rows)))


def _badness(
    problem: Problem, readers: list[int], level: Floats, rows: Floats, theta: Floats
) -> tuple[int, float]:
    g = np.concatenate(
        [problem.splines.loss(index, _constant(level, rows), rows, theta)[0] for index in readers]
    )
    return int((~np.isfinite(g)).sum()), float(g[np.isfinite(g)].sum())


def find_levels(problem: Problem, rows: Floats, theta: Floats, known: Floats | None = None) -> Floats:
    """The constant that fits the data best for each observed state; for others, the initial value.

    With a `known` level, only the middle of the data is tried against it.
    """
    level = theta[:, problem.roles.initial].mean(axis=0) if known is None else known
    for index, series in enumerate(problem.rows.series):
        states, candidates = problem.states_of(index), _candidates(rows[series.rows, problem.rows.y_column])
        readers = [i for i in range(index + 1) if np.isin(problem.states_of(i), states).any()]
        if not readers:
            continue
        # States that are only seen together get one level, or their guesses scaled together.
        shapes = [np.ones(states.size)]
        if states.size > 1 and level[states].any():
            shapes.append(level[states] / np.abs(level[states]).sum())
        fresh = ~np.isin(states, [k for i in range(index) for k in problem.states_of(i)])
        trials = [level]
        for shape in shapes if fresh.any() else []:
            for value in candidates if known is None else candidates[:4]:
                trials.append(level.copy())
                trials[-1][states[fresh]] = value * shape[fresh]
        with np.errstate(all="ignore"):
            level = min(
                trials[1:] + trials[:1], key=lambda trial: _badness(problem, readers, trial, rows, theta)
            )
    return level


def impossible_rows(problem: Problem, rows: Floats, theta: Floats) -> Flags:
    """The rows whose g is not finite, whatever the states and parameters."""
    varied, d = np.isin(np.arange(theta.shape[1]), problem.active), len(problem.labels)

    def trials() -> Iterator[tuple[Floats, Floats]]:
        y, own = rows[:, problem.rows.y_column], np.empty(problem.rows.stop_times.size)
        for values in (theta, np.where(varied, 1.0, theta), np.where(varied, 0.5, theta)):
            for level in (
                1.0,
                0.5,
                *_candidates(y),
                *(series for series in problem.rows.series if bad[series.rows].any()),
            ):
                own[:] = 1.0 if isinstance(level, Series) else level
                if isinstance(level, Series):  # the data themselves, twice, as a stop may have several
                    for order in (level.rows, level.rows[::-1]):
                        own[problem.rows.row_stops[order]] = y[order]
                        yield np.repeat(own[:, None], d, axis=1), values
                for ratio in (0, 1, -1)[: 1 if d < 2 else 3]:
                    yield own[:, None] * 2.0 ** (ratio * np.arange(d) * min(1, 20 / d)), values

    bad = np.ones(len(rows), dtype=bool)
    for states, values in trials():
        bad &= ~np.isfinite(problem.machine.sums(states, values, rows))
        if not bad.any():
            break
    return bad


def _scales(problem: Problem, level: Floats, rows: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Each state's scale, from how far the data stray from its level, and how sharply each row sees it."""
    fitted = _constant(level, rows)
    curvatures = problem.splines.curvatures(fitted, rows, theta)
    values = np.array(fitted.T)
    for index, series in enumerate(problem.rows.series):
        states, slope = problem.states_of(index), problem.splines.loss(index, fitted, rows, theta)[1]
        typical = curvatures[np.ix_(series.rows, states)].mean(axis=0)
        values[np.ix_(series.rows, states)] -= np.nan_to_num(slope, posinf=0, neginf=0) / np.where(
            typical > 0, typical, np.inf
        )
    for timeline, own in zip(problem.timelines, theta, strict=True):
        for state, _, column in timeline.jumps:
            values[0, state] = max(values[0, state], level[state] + own[column], key=abs)
    return ranges(values), curvatures


def state_scales(problem: Problem, rows: Floats, theta: Floats) -> Floats:
    theta = problem.splines.for_inner(theta)
    return _scales(problem, find_levels(problem, rows, theta), rows, theta)[0]


def level_weights(problem: Problem, level: Floats, rows: Floats, theta: Floats) -> Weights:
    """The default weights."""
    scale, curvatures = _scales(problem, level, rows, theta)
    kappa = mean_curvature(curvatures, scale)
    logs = [
        np.log(kappa * pace.tau(pace.times)[:, None] / (problem.count * scale**2))
        for pace in problem.splines.paces
    ]
    return Weights([pace.times for pace in problem.splines.paces], logs)


def noise_start(problem: Problem, rows: Floats, theta: Floats) -> NoiseStart:
    """The filter starts each unknown initial value at its state's level, with as wide a spread."""
    unknown = problem.roles.free
    guesses, first_data = np.zeros((problem.count, 2, unknown.size)), None
    if unknown.any() or at_risk(problem).any():
        level, seen = find_levels(problem, rows, problem.splines.for_inner(theta)), observed_states(problem)
        first_data = FirstData.of(problem, level, rows, theta) if at_risk(problem).any() else None
        level = np.where(seen, level, np.abs(level[seen]).mean())
        guesses[:] = (
            level,
            unknown * (np.maximum(np.abs(level), rows[:, problem.rows.y_column].std()) + (level == 0)),
        )
    flips = [problem.splines.flips(subject, own) for subject, own in enumerate(theta)]
    return NoiseStart(flips, guesses, first_data)


def first_setting(problem: Problem, rows: Floats, theta: Floats) -> Setting:
    """The setting until a fit chooses one: the top rung, or if the user wants a spline, a generous mesh."""
    if problem.code.noise:
        return NoiseSetting(rows)
    lam = problem.options.lam
    wanted = lam is not None and (lam < np.inf or problem.options.knots is not None)
    return first_spline(problem, rows, theta) if wanted or problem.roles.free.any() else ExactSetting(rows)


def first_spline(problem: Problem, rows: Floats, theta: Floats) -> SplineSetting:
    options, theta = problem.options, problem.splines.for_inner(theta)
    level = find_levels(problem, rows, theta)
    default = weights = level_weights(problem, level, rows, theta)
    if options.weights is not None:
        weights = Weights.constant(options.weights, problem.count)
    lam = options.lam or (1e3 * default.typical() / weights.typical() if problem.roles.free.any() else np.inf)
    meshes = problem.splines.meshes(10, 100, 1000, theta)
    coefs = np.tile(level, (sum(mesh.size for mesh in meshes), 1))
    notice = UNTUNED if options.lam is None or options.knots is None else NO_NOTICE
    return SplineSetting(lam, meshes, weights, Reference(theta, coefs), rows, notice=notice)
