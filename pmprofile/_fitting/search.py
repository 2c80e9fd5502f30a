"""Finding the best optimum.

The user's guess is a start, and so are seeded draws. From a start a climb takes one of two routes: up
the ladder from a smooth of the data, or straight uphill on the top rung. Each end point is judged by
the exact likelihood. The search stops when enough climbs have reached the best one, or its budget of
work is spent. `finish` then takes the best to its end.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.routes import DIRECT, LADDER, End, Routes
from pmprofile._fitting.smooth import Smooth, misses_pattern, noise_items, smooth_start
from pmprofile._fitting.starts import NEAR_BEST, Starts
from pmprofile._fitting.workers import Workers
from pmprofile._likelihood.choice import against_ladder, has_top
from pmprofile._likelihood.curvature import OPEN, correlation
from pmprofile._types import Flags, Floats

#: The work of a whole search (see `Meter`), and the most for one climb, and for the one straight
#: from the guess.
BUDGET = 20e6
_MOST_WORK, _MOST_FROM_GUESS = BUDGET / 8, 4 * BUDGET
#: The best optimum must be reached once for every two free values, within these limits.
_LEAST_HITS, _MOST_HITS = 3, 10
#: With this many climbs, a second optimum with half of all starts is missed once in about a hundred fits.
_LEAST_CLIMBS = 8
#: An optimum that a smooth of the data beats is believed only after this many. No search has more.
_CLIMBS_IF_MISFIT, _MOST_CLIMBS = 40, 400
#: Climbs end at one optimum if they are this close, in log-likelihood and in standard errors.
_SAME_VALUE, _SAME_PLACE = 0.1, 2.0
#: Log-likelihoods that are this close are equally good.
_TIED = 1e-3
#: Starts run in batches that know only of earlier batches, so that threads do not change the answer.
_BATCH = 3
#: Threads gain only if a climb has this much work, since the optimiser holds the GIL.
_WORTH_THREADS = 5e5


@dataclass(frozen=True, eq=False)
class Optimum:
    """The climbs that ended at one place, the best first."""

    ends: tuple[End, ...]

    @property
    def best(self) -> End:
        return self.ends[0]

    def holds(self, end: End) -> bool:
        """On a ridge, which may be curved, only the height can tell."""
        best = self.best
        if not abs(end.value - best.value) < _SAME_VALUE * best.unit:
            return False
        move, ridge = end.z - best.z, np.abs(np.linalg.eigvalsh(correlation(best.hessian)[0])).min() < OPEN
        apart = min(abs(move @ own.hessian @ move) for own in (best, end)) / best.unit
        return bool(ridge or apart < _SAME_PLACE**2)


def distinct(ends: Sequence[End]) -> list[Optimum]:
    """The optima that the climbs reached, best first. The best end counts even if it was cut short."""
    optima: list[Optimum] = []
    for end in sorted((end for end in ends if np.isfinite(end.value)), key=lambda end: end.value):
        home = next((i for i, optimum in enumerate(optima) if optimum.holds(end)), None)
        if home is not None:
            optima[home] = Optimum((*optima[home].ends, end))
        elif end.arrived or not optima:
            optima.append(Optimum((end,)))
    return optima


@dataclass(frozen=True, eq=False)
class Found:
    """`climb` stands at the best optimum. `ladder` is the climb from the guess, if it led there too."""

    climb: Climb
    ladder: Climb | None
    smooths: Sequence[Smooth]
    ends: Sequence[End]
    optima: Sequence[Optimum]
    n_starts: int = 1


@dataclass(frozen=True)
class Effort:
    """The user's say in the search. See `fit`."""

    starts: int | None = None
    seed: int = 0
    executor: Any = None
    lam_start: float | None = None
    report: Callable[[str], None] = lambda text: None


def _one_climb(routes: Routes, job: tuple[str, Floats, int, float]) -> End:
    route, z, kind, best = job
    return replace(routes.follow(route, z, _MOST_WORK, best)[0], borrowed=kind == NEAR_BEST)


def _next_routes(routes: Routes, ends: Sequence[End], optima: Sequence[Optimum], count: int) -> list[str]:
    """Share the work between the routes in proportion to how often each has reached the best optimum."""
    if not (routes.smooths and routes.exact):
        return [LADDER if routes.smooths else DIRECT] * count
    hits, chosen = [end.route for end in optima[0].ends] if optima else [], []
    works = {route: [end.work for end in ends if end.route == route] for route in (DIRECT, LADDER)}
    for _ in range(count):
        chosen.append(
            route := min(
                works, key=lambda own: (sum(works[own]) + np.mean(works[own])) / (1 + hits.count(own))
            )
        )
        works[route].append(float(np.mean(works[route])))
    return chosen


def _is_enough(routes: Routes, ends: Sequence[End], optima: Sequence[Optimum]) -> bool:
    """The stopping rule. Climbs that borrowed their start from the best optimum are no evidence for it."""
    if sum(end.work for end in ends) > BUDGET or len(ends) >= _MOST_CLIMBS:
        return True
    wanted = np.clip((routes.base.free.sum() + 1) // 2, _LEAST_HITS, _MOST_HITS)
    if len(ends) < _LEAST_CLIMBS or not optima or sum(not end.borrowed for end in optima[0].ends) < wanted:
        return False
    if len(ends) >= _CLIMBS_IF_MISFIT or not (routes.smooths and routes.exact):
        return True
    objective = routes.base.objective
    return not misses_pattern(routes.smooths, objective(optima[0].best.z, objective.top(), 0), doubt=True)


def search(base: Climb, given: Flags, effort: Effort, *, needs_spline: bool) -> Found:
    """`base` stands at the guess, of which the user has `given` some items."""
    objective, guess = base.objective, base.point.z
    coordinates, problems = objective.coordinates, objective.coordinates.problems
    routes = Routes(base, [], exact=has_top(problems))
    ends, ladder, work = list[End](), None, np.inf if needs_spline else _MOST_WORK
    if routes.exact:
        end, direct = routes.follow(DIRECT, guess, _MOST_FROM_GUESS)
        ends.append(end)
    if needs_spline or not against_ladder(problems, guess.size, direct.point.states):
        guess, smooths = smooth_start(objective, guess, given)
        routes = Routes(replace(base, origin=guess), smooths, routes.exact)
        end, ladder = routes.follow(LADDER, guess, work, first=effort.lam_start)
        ends.append(end)
    guessed, drawn = list(ends), 0
    # The noise, and initial values that were read off the smooth, are better left as they are.
    varied = coordinates.reaching & ~noise_items(objective, guess) & (guess == base.point.z)
    starts = Starts(coordinates, guess, varied & base.free, effort.seed)
    threaded = (
        effort.executor is None
        and coordinates.is_compiled(objective.target)
        and ends[0].work > _WORTH_THREADS
    )
    with ThreadPoolExecutor(os.cpu_count()) if threaded else nullcontext() as pool:
        workers = Workers(routes, effort.executor, pool)
        while True:
            optima = distinct(ends)
            best = optima[0].best if optima else ends[0]
            effort.report(f"{1 + drawn} start{'s' * bool(drawn)}, best log density {-best.value:.6g}")
            count = max(_BATCH, drawn // 8)
            if effort.starts is not None:
                count = min(count, effort.starts - 1 - drawn)
            if count == 0 or (effort.starts is None and _is_enough(routes, ends, optima)):
                break
            jobs = [
                (route, *starts.draw(drawn + i, best.z), min(best.value, 1e300))
                for i, route in enumerate(_next_routes(routes, ends, optima, count))
            ]
            ends, drawn = ends + workers.map(_one_climb, jobs), drawn + count
    return replace(_found(routes, guessed, ladder, ends), n_starts=1 + drawn)


def _found(routes: Routes, guessed: Sequence[End], ladder: Climb | None, ends: Sequence[End]) -> Found:
    """Between ends that are equally good, the guess decides. `ladder` led to the last of the `guessed`."""
    best = min(ends, key=lambda end: end.value)
    best = next((end for end in guessed if end.value <= best.value + _TIED * best.unit), best)
    optima = sorted(distinct(ends), key=lambda optimum: best not in optimum.ends)
    if (optima and guessed[-1] not in optima[0].ends) or not (ladder and ladder.rungs):
        ladder = None
    if not routes.exact:  # a spline cannot come back from another process, so it is found again
        ladder = ladder or routes.follow(LADDER, best.z, np.inf)[1]
    ladder = ladder and replace(ladder, objective=routes.base.objective)  # without that climb's limit on work
    climb = (
        ladder
        if ladder and not routes.exact
        else replace(routes.base, point=replace(routes.base.point, z=best.z))
    )
    return Found(climb, ladder, routes.smooths, ends, optima)
