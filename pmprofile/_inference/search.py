"""Finding the best optimum: one climb from the guess, and more where its fit looks doubtful."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pmprofile._inference.coordinates import LIKELIHOOD
from pmprofile._inference.ladder import Ladder
from pmprofile._inference.objective import Objective, Point
from pmprofile._inference.start import Smooth, first_stage, noise_items, smooth_start
from pmprofile._numerics.native import Flags, Floats

#: Climbs are compared at this strength, where the spline is close to a solution of the ODE.
_COMPARED_AT = 100.0


@dataclass(frozen=True, eq=False)
class Plan:
    """One way up: from `z`, match the smooth at each of `matches`, then climb from `first`."""

    z: Floats
    matches: Sequence[float]
    first: float
    shoots: bool = False  # whether it starts on the ODE's solution, at `first`


def _plans(objective: Objective, z: Floats, given_z: Floats, lam: float) -> Iterator[Plan]:
    def decades(low: float, high: float) -> list[float]:
        return list(10.0 ** np.arange(np.log10(low), np.log10(high) + 0.5))

    yield Plan(z, [lam], lam)
    yield Plan(z, [], 10.0, shoots=True)
    yield Plan(z, decades(lam, 1.0), 10.0)
    yield Plan(z, [], 10 * lam)
    rng, transformed = np.random.default_rng(0), objective.coordinates.transformed
    varied = ~noise_items(objective, z) & (z == given_z) & objective.coordinates.reaching
    for attempt in range(9):
        noise = rng.normal(size=z.size) * (1 + attempt // 3)
        scaled = np.where(z == 0, noise, z * np.exp(0.7 * noise) * np.where(rng.random(z.size) < 0.15, -1, 1))
        moved = np.where(varied, np.where(transformed, z + noise, scaled), z)
        low = lam * 10.0 ** (attempt % 3 - 1)
        yield Plan(moved, decades(low, 1.0), 10.0) if attempt % 2 else Plan(moved, [low], low)


def _correlated(point: Point) -> bool:
    """Whether neighbouring residuals share their sign far more often than chance has them."""
    for stage, own, solution in zip(point.stages, point.arguments, point.solutions, strict=True):
        problem = stage.problem
        slope = problem.losses(solution.fitted, own.rows, own.theta)[1][:, 0]
        for series in problem.series:
            rows = series.rows[np.lexsort((problem.times[series.rows], problem.owners[series.rows]))]
            r = slope[rows] - slope[rows].mean()
            products = r[1:] * r[:-1]
            if products.sum() > 3.5 * np.sqrt((products**2).sum()):
                return True
    return False


def shortfall(smooths: Sequence[Smooth], point: Point) -> tuple[float, float]:
    found = [pair for position, smooth in enumerate(smooths) for pair in smooth.shortfalls(point, position)]
    return max(found, key=lambda pair: pair[0] * min(pair[1], 4))


def _witnesses(smooths: Sequence[Smooth], ladder: Ladder) -> int:
    """How many climbs must end at this optimum before it is believed."""
    point = ladder.point
    if not point.finite or not ladder.converged:
        return 3 if point.finite else 99
    share, significance = shortfall(smooths, point)
    if share > 0.2 and significance > 2.5:
        return 99
    sparse = any(
        np.median([pace.n_distinct for pace in s.problem.paces]) < 30 and s.problem.count < 20
        for s in point.stages
    )
    if (share > 0.02 and significance > 2.5) or _correlated(point):
        return 4
    return 2 if sparse else 1


def search(
    objective: Objective, guess: Floats, given: Flags, caps: Sequence[float | None],
    lam_start: float | None, report: Callable[[str], None], retry: bool = True,
) -> tuple[Ladder, list[Smooth]]:  # fmt: skip
    """The best of the climbs, stopped at a moderate lambda."""
    coordinates = objective.coordinates
    z, smooths = smooth_start(objective, guess, given)
    # Scales of random effects would collapse while the data say little, as on the low rungs.
    held = ~coordinates.reaching & (coordinates.transformed | (objective.target == LIKELIHOOD))
    best: Ladder | None = None
    agreeing = 0
    for plan in _plans(objective, z, guess, min(smooth.stage.setting.lam for smooth in smooths)):
        arguments = coordinates.arguments(plan.z, objective.data)
        lowest = min([plan.first, *plan.matches, 1e-2])
        stages = [first_stage(smooth, own, lowest) for smooth, own in zip(smooths, arguments, strict=True)]
        ladder = Ladder(objective, z, caps, Point(plan.z, stages), held, report)
        gain = max(stage.chosen_weights().typical() / stage.natural.typical() for stage in stages)
        for lam in plan.matches:
            ladder.match(lam)
        if plan.shoots:
            ladder.shoot(plan.first)
        first = float(f"1e{round(np.log10(plan.first / gain))}")
        ladder.approach(lam_start if lam_start is not None and best is None else first, _COMPARED_AT)
        difference = (ladder.point.value - best.point.value) / best.point.unit if best else -np.inf
        agreeing = agreeing + 1 if abs(difference) < 0.5 else 1 if difference < 0 else agreeing
        if best is None or difference < -0.5 or (difference < 0.5 and ladder.converged > best.converged):
            best = ladder
        too_low_to_compare = best.point.finite and best.strength < 1
        if too_low_to_compare or (best.point.finite and not retry) or agreeing >= _witnesses(smooths, best):
            break
    assert best is not None
    return best, smooths
