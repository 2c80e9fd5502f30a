"""Finding the best optimum.

The user's guess is a start, and so are seeded draws. From a start a climb takes one of two routes: up
the ladder from a smooth of the data, or straight uphill on the top rung. Each end point is judged by
the exact likelihood. The search stops when enough climbs have reached the best one, or its budget of
work is spent. `finish` then takes the best to its end.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.routes import DIRECT, LADDER, End, Routes
from pmprofile._fitting.smooth import Smooth, missed_patterns, noise_items, smooth_start
from pmprofile._fitting.starts import NEAR_BEST, Starts
from pmprofile._fitting.workers import Workers, usable_cores
from pmprofile._likelihood.choice import against_ladder, has_top
from pmprofile._likelihood.curvature import OPEN, correlation
from pmprofile._likelihood.sums import States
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
#: The value to beat while no climb has one. It is finite, since inf marks the climb from the guess.
_NO_BEST = 1e300
#: Threads gain only if a climb or one of its solves has this much work, since the optimiser holds the GIL.
_WORTH_THREADS, _LONG_SOLVE = 5e5, 3e3
#: Adapting a subject's mesh and weights up the ladder takes 20 ms, which with more subjects dwarfs a search.
_MANY_SUBJECTS = 50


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
        ridge = np.abs(np.linalg.eigvalsh(correlation(best.hessian)[0])).min() < OPEN
        return bool(ridge or min(self._distances(end)) < _SAME_PLACE)

    def covers(self, end: End) -> bool:
        """Whether its intervals describe that end too, as they do one across a corner close by."""
        return max(self._distances(end)) < _SAME_PLACE

    def _distances(self, end: End) -> list[float]:
        """In the standard errors at the one, and at the other."""
        move = end.z - self.best.z
        return [float(abs(move @ own.hessian @ move) / self.best.unit) ** 0.5 for own in (self.best, end)]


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
    #: The z of each rung of the ladder from the guess, wherever that led.
    on_rungs: Sequence[Floats] = ()
    #: Whether the ladder was left out only because it is dear.
    postponed: bool = False


@dataclass(frozen=True)
class Effort:
    """The user's say in the search. See `fit`."""

    starts: int | None = None
    seed: int = 0
    executor: Executor | None = None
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


@dataclass(frozen=True)
class Rule:
    """When a search stops: with `hits` independent climbs at the best optimum, among `least` or more.

    It gives up after `most` climbs, or when its `budget` of work is spent.
    """

    hits: int
    least: int = _LEAST_CLIMBS
    most: int = _MOST_CLIMBS
    budget: float = BUDGET

    def is_spent(self, guessed: Sequence[End], drawn: Sequence[End]) -> bool:
        """A climb from the guess counts as no dearer than others may be, so that they follow it."""
        work = sum(min(end.work, _MOST_WORK) for end in guessed) + sum(end.work for end in drawn)
        return work > self.budget or len(guessed) + len(drawn) >= self.most

    def is_met(self, ends: Sequence[End]) -> bool:
        """Climbs that borrowed their start from the best optimum are no evidence for it."""
        optima = distinct(ends)
        hits = sum(not end.borrowed for end in optima[0].ends) if optima else 0
        return len(ends) >= self.least and hits >= self.hits


def _is_doubtful(routes: Routes, ends: Sequence[End], best: End) -> bool:
    """Whether a smooth of the data beats the best optimum, which calls for more climbs."""
    if len(ends) >= _CLIMBS_IF_MISFIT or not (routes.smooths and routes.exact):
        return False
    objective = routes.base.objective
    return any(missed_patterns(routes.smooths, objective(best.z, objective.top(), 0), doubt=True))


def multistart(
    routes: Routes, guessed: Sequence[End], draw: Callable[[int, Floats], tuple[Floats, int]], rule: Rule,
    effort: Effort, pool: Executor | None = None,
) -> list[End]:  # fmt: skip
    """The ends of the climbs from the guess, and then of those from each start that was drawn.

    `draw` is as `Starts.draw`. The user's number of starts takes the place of the `rule`.
    """
    workers, drawn = Workers(routes, effort.executor, pool), list[End]()
    while True:
        optima = distinct(ends := [*guessed, *drawn])
        best, count = optima[0].best if optima else ends[0], max(_BATCH, len(drawn) // 8)
        effort.report(f"{1 + len(drawn)} start{'s' * bool(drawn)}, best log density {-best.value:.6g}")
        if effort.starts is not None:
            count = min(count, effort.starts - 1 - len(drawn))
        elif rule.is_spent(guessed, drawn) or (rule.is_met(ends) and not _is_doubtful(routes, ends, best)):
            count = 0
        if not count:
            return ends
        jobs = [
            (route, *draw(len(drawn) + i, best.z), min(best.value, _NO_BEST))
            for i, route in enumerate(_next_routes(routes, ends, optima, count))
        ]
        drawn += workers.map(_one_climb, jobs)


def search(base: Climb, given: Flags, effort: Effort, *, needs_spline: bool, thorough: bool) -> Found:
    """`base` stands at the guess, of which the user has `given` some items.

    With many subjects, only a `thorough` search tries the ladder.
    """
    objective, guess = base.objective, base.point.z
    coordinates, problems = objective.coordinates, objective.coordinates.problems
    routes = Routes(base, [], exact=has_top(problems))
    ends, ladder, work = list[End](), None, np.inf if needs_spline else _MOST_WORK
    marched: Sequence[States] = ()
    if routes.exact:
        end, direct = routes.follow(DIRECT, guess, _MOST_FROM_GUESS)
        ends.append(end)
        marched = direct.point.states
        del direct  # the rest of it takes much memory
    wanted = needs_spline or not against_ladder(problems, guess.size, marched)
    is_dear = sum(problem.count for problem in problems) > _MANY_SUBJECTS
    postponed = wanted and is_dear and not (needs_spline or thorough)
    if wanted and not postponed:
        guess, smooths = smooth_start(objective, guess, given)
        routes = Routes(replace(base, origin=guess), smooths, routes.exact)
        end, ladder = routes.follow(LADDER, guess, work, first=effort.lam_start)
        ends.append(end)
    # The noise, and initial values that were read off the smooth, are better left as they are.
    varied = coordinates.reaching & ~noise_items(objective, guess) & (guess == base.point.z)
    starts = Starts(coordinates, guess, varied & base.free, effort.seed)
    is_long = ends[0].work > _WORTH_THREADS or sum(own.work for own in marched) > _LONG_SOLVE
    threaded = effort.executor is None and coordinates.is_compiled(objective.target) and is_long
    rule = Rule(int(np.clip((base.free.sum() + 1) // 2, _LEAST_HITS, _MOST_HITS)))
    with ThreadPoolExecutor(usable_cores()) if threaded else nullcontext() as pool:
        every = multistart(routes, ends, starts.draw, rule, effort, pool)
    on_rungs = [rung.point.z for rung in (ladder.rungs if ladder else ()) if rung.point.finite]
    found = _found(routes, ends, ladder, every)
    return replace(found, n_starts=1 + len(every) - len(ends), on_rungs=on_rungs, postponed=postponed)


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
