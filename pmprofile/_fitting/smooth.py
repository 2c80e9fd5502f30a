"""Where the ladder begins: a smooth of the data, with the noise and initial values read off it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pmprofile._fitting.optimiser import Space, minimise
from pmprofile._likelihood.objective import Fixed, Objective, Point
from pmprofile._likelihood.profiled.adapting import reweighed
from pmprofile._likelihood.profiled.leaveout import leave_out
from pmprofile._likelihood.profiled.member import Profiled
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.levels import find_levels, level_weights, observed_states
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.settings import SplineSetting
from pmprofile._model.problem.weights import ranges
from pmprofile._numerics.spline.inner import Reference
from pmprofile._numerics.spline.mesh import Mesh
from pmprofile._types import Flags, Floats

#: The share of a smooth's pattern that a fit must miss, and by how many standard errors, for it to be
#: wrong, and for the search to doubt it.
_WRONG, _DOUBTFUL = (0.3, 4.0), (0.2, 2.5)


@dataclass(frozen=True, eq=False)
class Smooth:
    """One ODE's data, smoothed without the ODE, as a start and as a yardstick for the fit.

    `fitted` is its leave-one-out prediction of each row, and `level` the best constant, both by
    state and row. `arguments` holds the noise that the constant leaves.
    """

    stage: Profiled
    fitted: Floats
    level: Floats
    arguments: Arguments

    @property
    def states(self) -> Floats:
        """`fitted` by stop and state. Each state comes from a row that observes it, if there is one."""
        problem = self.stage.problem
        states = np.ascontiguousarray(self.fitted.T[problem.rows.stop_rows])
        for index, series in enumerate(problem.rows.series):
            own = problem.states_of(index)
            states[np.ix_(problem.rows.row_stops[series.rows], own)] = self.fitted[np.ix_(own, series.rows)].T
        return states

    def _shortfall(self, index: int, fitted: Floats, rows: Floats, theta: Floats) -> tuple[float, float]:
        loss = self.stage.problem.splines.loss
        own, predicted, constant = (loss(index, x, rows, theta)[0] for x in (fitted, self.fitted, self.level))
        valid = np.isfinite(own + predicted + constant)
        excess, explained = (own - predicted)[valid], (constant - predicted)[valid].sum()
        if not (excess.sum() > 0 and excess.std() > 0):
            return 0.0, 0.0
        return excess.sum() / max(explained, excess.sum()), excess.mean() / excess.std() * excess.size**0.5

    def shortfalls(self, point: Point, position: int) -> list[tuple[float, float]]:
        """For each series: the share of what the smooth explains that an ODE fit does not, and how
        many standard errors that is above zero. The fit gets the kinder of the two noise levels."""
        problem, own = self.stage.problem, point.arguments[position]
        fitted = point.states[position].values[problem.rows.row_stops].T
        theta = np.where(problem.roles.dispersion, self.arguments.theta, own.theta)
        rows = problem.rows.held_rows(own.rows, self.arguments.rows)
        with np.errstate(all="ignore"):
            return [
                min(
                    self._shortfall(index, fitted, rows, theta),
                    self._shortfall(index, fitted, own.rows, own.theta),
                )
                for index in range(len(problem.rows.series))
            ]


def missed_patterns(smooths: Sequence[Smooth], point: Point, *, doubt: bool = False) -> list[float]:
    """By ODE, the largest share of a series' pattern that the fit clearly misses. See `Smooth.shortfalls`."""
    least_share, least_errors = _DOUBTFUL if doubt else _WRONG
    every = [own.shortfalls(point, position) for position, own in enumerate(smooths if point.finite else [])]
    return [
        max((share for share, errors in pairs if share > least_share and errors > least_errors), default=0.0)
        for pairs in every
    ]


def _influence(
    problems: Sequence[Problem], arguments: Sequence[Arguments], columns: Sequence[Flags]
) -> Flags:
    """The items of z that move any of these columns of theta."""
    return np.any(
        [
            (own.jacobian[:, chosen[problem.active]] != 0).any(axis=(0, 1))
            for problem, own, chosen in zip(problems, arguments, columns, strict=True)
        ],
        axis=0,
    )


def noise_items(objective: Objective, z: Floats) -> Flags:
    """The items of z that only set the spread or shape of the noise."""
    problems, arguments = objective.coordinates.problems, objective.coordinates.arguments(z, objective.data)
    noise = _influence(problems, arguments, [problem.roles.dispersion for problem in problems])
    for own in arguments:
        noise[own.row_entries[2]] = True
    return noise & ~_influence(problems, arguments, [~problem.roles.dispersion for problem in problems])


def _fit_noise(objective: Objective, z: Floats, states: Sequence[Floats]) -> Floats:
    coordinates = objective.coordinates
    fixed = Fixed(coordinates, objective.data, objective.target, objective.meter, states)
    space = Space(z, noise_items(objective, z), coordinates.transformed, coordinates.boxed)
    return minimise(fixed, fixed(z, objective.top()), space, 0.3, 80)[0].z


def noise_fitted(objective: Objective, z: Floats) -> Floats:
    """z with the noise that the ODE's solution there leaves, which needs no further solve."""
    stages = objective.top(allowed=np.inf, patience=0.1)
    if not all(stage.solves_ode for stage in stages):  # a path that has seen the data leaves too little
        return z
    point = objective(z, stages, 0)
    return _fit_noise(objective, z, [own.values for own in point.states]) if point.finite else z


def _smooth(problem: Problem, own: Arguments, level: Floats) -> Smooth:
    """Penalise x' alone, by as much as predicts left-out data best."""
    theta, rows = problem.splines.for_inner(own.theta), own.rows
    nothing = np.empty(0), np.empty(0, np.int64)
    meshes = [
        Mesh.build(pace.breaks(int(np.clip(pace.n_distinct, 4, 1000))), *nothing, problem.options.order)
        for pace in problem.splines.paces
    ]
    weights = level_weights(problem, level, rows, theta)
    flat = Reference(theta, np.tile(level, (sum(mesh.size for mesh in meshes), 1)))
    inner = problem.splines.inner(meshes, weights, observed_states(problem))
    stage = Profiled(
        problem,
        SplineSetting(1.0, meshes, weights, flat, rows),
        inner,
        weights,
        1.0,
        np.zeros(theta.shape[1], bool),
    )
    constant = np.nan_to_num(problem.splines.losses(stage.fitted(), rows, theta)[0], nan=0.0, posinf=0.0)
    best, lowest = Smooth(stage.with_setting(lam=1e-2), stage.fitted(), stage.fitted(), own), np.inf
    smallest = 0.02 / np.mean([len(mesh) for mesh in meshes]) ** 2
    worse = 0
    for lam in 10.0 ** np.arange(-2, min(-2, np.log10(smallest)) - 0.5, -1):
        stage = stage.with_setting(lam=lam)
        solution = stage.solve(theta, rows, dynamics=False, exact=False, tolerance=1e-3)
        if solution.status:
            continue
        stage = stage.with_setting(reference=solution.reference)
        fitted = leave_out(stage, solution, theta, rows).fitted
        predicted = problem.splines.losses(fitted, rows, theta)[0]
        valid = np.isfinite(predicted)
        if (total := np.where(valid, predicted, constant).sum()) < lowest:
            best = Smooth(stage, np.where(valid, fitted, solution.fitted), best.level, own)
            lowest, worse = total, 0
        elif (worse := worse + 1) == 2:
            break
    return best


def _match_initial(objective: Objective, z: Floats, given: Flags, smooths: Sequence[Smooth]) -> Floats:
    """Set the variables that are only initial values of observed states to where the smooth starts."""
    coordinates, problems = objective.coordinates, objective.coordinates.problems
    columns, targets, scales = [], [], []
    for problem, smooth in zip(problems, smooths, strict=True):
        seen = observed_states(problem) & ~problem.roles.free
        for timeline, start in zip(problem.timelines, problem.schedule.starts, strict=True):
            seen[timeline.jumps[timeline.jump_times == start, 0]] = False
        columns.append(np.zeros(problem.roles.held.size, dtype=bool))
        columns[-1][problem.roles.initial] = seen
        targets.append(np.array([coefs[0, seen] for coefs in smooth.stage.coefs]))
        scales.append(np.abs(targets[-1]) + 1e-2 * ranges(smooth.stage.setting.reference.coefs)[seen])
    arguments = coordinates.arguments(z, objective.data)
    free = _influence(problems, arguments, columns) & ~given
    others = [~chosen for chosen in columns]
    for problem, own in zip(problems, others, strict=True):
        own[problem.roles.initial] = False
    free &= ~_influence(problems, arguments, others)
    if not free.any():
        return z

    def misfit(values: Floats, derivative: bool = False) -> Floats:
        moved = z.copy()
        moved[free] = values
        parts: list[Floats] = []
        for problem, own, chosen, target, scale in zip(
            problems, coordinates.arguments(moved, objective.data), columns, targets, scales, strict=True
        ):
            active = problem.active
            varies = np.isin(np.flatnonzero(chosen), active)
            if derivative:
                parts.append(
                    (own.jacobian[:, chosen[active]][..., free] / scale[:, varies, None]).reshape(
                        -1, free.sum()
                    )
                )
            else:
                parts.append(((own.theta[:, chosen] - target) / scale)[:, varies].ravel())
        return np.concatenate(parts)

    result = z.copy()
    with np.errstate(all="ignore"):
        # It stops early, so that a target outside the support does not drive z to infinity.
        found = least_squares(
            misfit,
            z[free],
            lambda values: misfit(values, True),
            x_scale="jac",
            ftol=3e-2,
            max_nfev=60,
            gtol=None,
        )
    result[free] = found.x
    return result


def smooth_start(objective: Objective, z: Floats, given: Flags) -> tuple[Floats, list[Smooth]]:
    """A better z, and each ODE's smooth."""
    coordinates, problems = objective.coordinates, objective.coordinates.problems
    levels: list[Any] = [None] * len(problems)
    for _ in range(2):  # robust distributions find the level only once their scale is roughly right
        arguments, previous = coordinates.arguments(z, objective.data), levels
        levels = [
            find_levels(p, own.rows, p.splines.for_inner(own.theta), known)
            for p, own, known in zip(problems, arguments, previous, strict=True)
        ]
        if not all(map(np.array_equal, previous, levels)):
            constants = [
                np.tile(level, (p.rows.stop_times.size, 1)) for level, p in zip(levels, problems, strict=True)
            ]
            z = _fit_noise(objective, z, constants)
    arguments = coordinates.arguments(z, objective.data)
    smooths = [_smooth(*own) for own in zip(problems, arguments, levels, strict=True)]
    z = _fit_noise(objective, z, [smooth.states for smooth in smooths])
    return _match_initial(objective, z, given, smooths), smooths


def first_stage(smooth: Smooth, own: Arguments, lam: float) -> Profiled:
    """The smooth on the fit's first meshes, with hidden states that follow the ODE along it."""
    problem, seen = smooth.stage.problem, observed_states(smooth.stage.problem)
    theta, stage = (
        problem.splines.for_inner(own.theta),
        smooth.stage.on(problem.splines.meshes(2, 24, 100, own.theta)),
    )
    coefs = stage.setting.reference.coefs.copy()
    for part, start in zip(stage.inner.split(coefs), theta[:, problem.roles.initial], strict=True):
        part[:, ~seen] = start[~seen]
    stage = stage.with_setting(lam=lam, reference=Reference(theta, coefs), rows=own.rows)
    # The location of the data follows its parameters for now; the noise must not (see `Roles`).
    stage = replace(stage, moving=~problem.roles.dispersion)
    for _ in range(1 if seen.all() else 3):  # each pass learns the size of the hidden states
        stage = reweighed(stage, 1.0)
        stage = stage.on(stage.setting.meshes, stage.natural)
        solution = stage.solve(theta, own.rows, exact=False, tolerance=1e-3)
        if solution.status == 0:
            stage = stage.with_setting(reference=solution.reference)
    return stage
