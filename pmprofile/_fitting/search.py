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

from pmprofile._fitting.climb import OPEN, Climb
from pmprofile._fitting.optimiser import correlation
from pmprofile._fitting.routes import DIRECT, LADDER, End, Routes, suits_ladder
from pmprofile._fitting.smooth import Smooth, misses_pattern, noise_items, smooth_start
from pmprofile._fitting.starts import NEAR_BEST, Starts
from pmprofile._fitting.workers import Workers
from pmprofile._likelihood.objective import Meter
from pmprofile._numerics.native import Flags, Floats

#: The work of a whole search (see `Meter`), and the most for one climb: from a draw, up the ladder,
#: and straight from the guess.
BUDGET = 20e6
_MOST_WORK, _MOST_ON_LADDER, _MOST_FROM_GUESS = BUDGET / 8, BUDGET / 8, 4 * BUDGET
#: The best optimum must be reached once for every two free values, within these limits.
_LEAST_HITS, _MOST_HITS = 3, 10
#: With this many climbs, a second optimum with half of all starts is missed once in about a hundred fits.
_LEAST_CLIMBS = 8
#: An optimum that a smooth of the data beats is believed only after this many. No search has more.
_CLIMBS_IF_MISFIT, _MOST_CLIMBS = 40, 400
#: Climbs end at one optimum if they are this close, in log-likelihood and in standard errors.
_SAME_VALUE, _SAME_PLACE = 0.1, 2.0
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


def _one_climb(routes: Routes, job: tuple[str, Floats, float]) -> End:
    route, z, best = job
    return routes.follow(route, z, _MOST_ON_LADDER if route == LADDER else _MOST_WORK, best)[0]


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


def _is_enough(
    routes: Routes, ends: Sequence[End], borrowed: Sequence[End], optima: Sequence[Optimum]
) -> bool:
    """The stopping rule. Climbs that `borrowed` their start from the best optimum are no evidence for it."""
    if sum(end.work for end in ends) > BUDGET or len(ends) >= _MOST_CLIMBS:
        return True
    wanted = np.clip((routes.base.free.sum() + 1) // 2, _LEAST_HITS, _MOST_HITS)
    if len(ends) < _LEAST_CLIMBS or not optima or sum(end not in borrowed for end in optima[0].ends) < wanted:
        return False
    if len(ends) >= _CLIMBS_IF_MISFIT or not (routes.smooths and routes.exact):
        return True
    objective = routes.base.objective
    return not misses_pattern(routes.smooths, objective(optima[0].best.z, objective.top(), 0), doubt=True)


def search(base: Climb, given: Flags, effort: Effort, *, needs_spline: bool) -> Found:
    """`base` stands at the guess, of which the user has `given` some items."""
    objective, guess = base.objective, base.point.z
    coordinates, problems = objective.coordinates, objective.coordinates.problems
    routes = Routes(base, [], exact=not any(problem.roles.free.any() for problem in problems))
    first = [routes.follow(DIRECT, guess, _MOST_FROM_GUESS)] if routes.exact else []
    if needs_spline or suits_ladder(problems, first[0][1].point):
        guess, smooths = smooth_start(objective, guess, given)
        routes = Routes(replace(base, origin=guess), smooths, routes.exact)
        work = np.inf if needs_spline else _MOST_ON_LADDER
        first.append(routes.follow(LADDER, guess, work, first=effort.lam_start))
    ends, borrowed, drawn = [end for end, *_ in first], list[End](), 0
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
            if count == 0 or (effort.starts is None and _is_enough(routes, ends, borrowed, optima)):
                break
            batch = [starts.draw(drawn + i, best.z) for i in range(count)]
            ways = _next_routes(routes, ends, optima, count)
            new = workers.map(
                _one_climb,
                [(way, z, min(best.value, 1e300)) for way, (z, _) in zip(ways, batch, strict=True)],
            )
            borrowed += [end for end, (_, kind) in zip(new, batch, strict=True) if kind == NEAR_BEST]
            ends, drawn = ends + new, drawn + count
    return replace(_found(routes, first, ends, optima), n_starts=1 + drawn)


def _found(
    routes: Routes,
    first: Sequence[tuple[End, Climb, Climb | None]],
    ends: Sequence[End],
    optima: Sequence[Optimum],
) -> Found:
    """The climbs from the guess are at hand. Where one of them reached the best value, that is the answer,
    so that the guess decides between optima that are equally good."""
    best = optima[0].best if optima else ends[0]
    tied = [own for own in first if not own[0].value > best.value + 1e-3 * best.unit] or [
        own for own in first if optima[0].holds(own[0])
    ]
    home = next(
        (optimum for optimum in optima if tied and tied[0][0] in optimum.ends), optima[0] if optima else None
    )
    climb = tied[0][1] if tied and not tied[0][0].value > best.value + 1e-3 * best.unit else None
    ladder = next(
        (own for end, _, own in first if own is not None and (home is None or end in home.ends)), None
    )
    if climb is None and routes.exact:
        climb = replace(routes.base, point=replace(routes.base.point, z=best.z))
    elif climb is None:  # the spline cannot come back from another process, so it is found again
        climb = ladder = ladder or routes.follow(LADDER, best.z, np.inf)[1]
    unmetered = {"objective": replace(routes.base.objective, meter=Meter()), "origin": routes.base.origin}
    optima = sorted(optima, key=lambda optimum: optimum is not home)
    return Found(
        replace(climb, **unmetered),  # type: ignore[arg-type]
        ladder and replace(ladder, **unmetered),  # type: ignore[arg-type]
        routes.smooths,
        ends,
        optima,
    )
