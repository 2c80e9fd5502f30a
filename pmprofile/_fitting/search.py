"""Finding the best optimum: one climb from the guess, and more where its fit looks doubtful."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pmprofile._fitting.ladder import Ladder
from pmprofile._fitting.start import Smooth, first_stage, noise_items, shortfall, smooth_start
from pmprofile._fitting.verdict import finish
from pmprofile._likelihood.coordinates import LIKELIHOOD
from pmprofile._likelihood.objective import Objective, Point
from pmprofile._numerics.native import Flags, Floats

#: Climbs are compared at this strength, where the spline is close to a solution of the ODE.
_COMPARED_AT = 100.0
#: Log-likelihoods closer than this are taken for one optimum.
_SAME = 0.5
_MOST_FINISHED = 3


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


@dataclass(eq=False)
class Summit:
    """An optimum that `count` climbs reached. `promise` is its value at `_COMPARED_AT`.

    A promise can be too good: the data steer the spline of an unstable ODE at little cost, and a
    coarse mesh has errors to lean on. So a summit is only believed once it is finished.
    """

    ladder: Ladder
    promise: float
    count: int = 1
    verdict: tuple[list[str], list[str]] | None = None

    @property
    def value(self) -> float:
        """A summit that could not be finished gives way only to one that comes near its promise."""
        point = self.ladder.point
        failed = self.verdict is not None and self.verdict[0]
        return min(point.value, self.promise + 20 * point.unit) if failed else point.value

    def is_at(self, point: Point) -> bool:
        return any(abs(point.value - own) < _SAME * point.unit for own in (self.promise, self.value))


def _witnesses(smooths: Sequence[Smooth], summit: Summit) -> int:
    """How many climbs must end at this optimum before it is believed."""
    ladder, point = summit.ladder, summit.ladder.point
    if not point.finite or not ladder.converged:
        return 3 if point.finite else 99
    share, significance = shortfall(smooths, point)
    if share > 0.2 and significance > 2.5:
        return 99
    sparse = any(
        np.median([pace.n_distinct for pace in s.problem.paces]) < 30 and s.problem.count < 20
        for s in point.stages
    )
    leant = abs(point.value - summit.promise) > 2 * point.unit
    if (share > 0.02 and significance > 2.5) or leant or _correlated(point):
        return 4
    return 2 if sparse or share > 0.02 else 1


def _climbs(
    objective: Objective, guess: Floats, z: Floats, smooths: Sequence[Smooth], caps: Sequence[float | None],
    lam_start: float | None, report: Callable[[str], None],
) -> Iterator[Ladder]:  # fmt: skip
    """Each plan, followed up to a moderate lambda."""
    coordinates = objective.coordinates
    # Scales of random effects would collapse while the data say little, as on the low rungs.
    held = ~coordinates.reaching & (coordinates.transformed | (objective.target == LIKELIHOOD))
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
        ladder.approach(lam_start or float(f"1e{round(np.log10(plan.first / gain))}"), _COMPARED_AT)
        lam_start = None
        yield ladder


def search(
    objective: Objective, guess: Floats, given: Flags, caps: Sequence[float | None],
    lam_start: float | None, report: Callable[[str], None],
    end: Callable[[Ladder, Sequence[Smooth]], tuple[list[str], list[str]]] = finish, retry: bool = True,
) -> tuple[Ladder, list[str], list[str]]:  # fmt: skip
    """The best of the climbs, finished by `end`, with what that says of it."""
    z, smooths = smooth_start(objective, guess, given)
    summits: list[Summit] = []

    def best(finished: bool) -> Summit:
        while True:
            ended = [summit for summit in summits if summit.verdict]
            top = min(ended if len(ended) == _MOST_FINISHED else summits, key=lambda summit: summit.value)
            if top.verdict or not finished:
                return top
            top.verdict = end(top.ladder, smooths)

    def believed(top: Summit) -> bool:
        count = sum(summit.count for summit in summits if summit is top or top.is_at(summit.ladder.point))
        return count >= max(_witnesses(smooths, top), min(len(summits), 2))

    for ladder in _climbs(objective, guess, z, smooths, caps, lam_start, report):
        same = next((summit for summit in summits if summit.is_at(ladder.point)), None)
        if same is None:
            summits.append(Summit(ladder, ladder.point.value))
        elif ladder.converged > same.ladder.converged and same.verdict is None:
            same.ladder, same.promise, same.count = ladder, ladder.point.value, same.count + 1
        else:
            same.count += 1
        first = best(False).ladder
        if first.point.finite and (first.strength < 1 or not retry):  # values there are not comparable
            summits[:] = [best(False)]
            break
        if believed(best(False)) and believed(best(True)):
            break
    top = best(True)
    assert top.verdict is not None
    return top.ladder, *top.verdict
