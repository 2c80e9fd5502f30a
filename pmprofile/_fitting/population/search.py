"""Finding the maximum of the marginal likelihood.

Pooled fits from the guess and from seeded draws find the plausible regions. A climb of the marginal
likelihood, on a few nodes, starts from each of the best. `finish` takes the best to its end.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.population.finish import FAINT, SAME, looked_further, on_integral, thorough_stages
from pmprofile._fitting.population.pooled import Pooled
from pmprofile._fitting.routes import DIRECT, End, Routes
from pmprofile._fitting.search import BUDGET, Effort, Optimum, Rule, distinct, multistart
from pmprofile._fitting.smooth import noise_items
from pmprofile._fitting.starts import Starts
from pmprofile._likelihood.marginal.blocks import Blocks
from pmprofile._likelihood.marginal.member import Marginal, memory_of, with_memory
from pmprofile._likelihood.marginal.memory import Memory
from pmprofile._likelihood.objective import Failure, Objective, Point
from pmprofile._likelihood.unconstrained.rest import LIKELIHOOD, UNCONSTRAINED
from pmprofile._types import Floats

#: Pooled fits go on until three agree on the best, or there are sixteen.
_POOLED = Rule(hits=3, least=1, most=16, budget=np.inf)
#: The marginal likelihood is climbed from this many pooled optima at most.
_MOST_CLIMBS = 3
#: How close a climb goes, in standard errors of each value, and its limit on evaluations.
_ROUGHLY, _LIMIT = 0.4, 200
#: It goes less close if this many Monte Carlo errors of the log-likelihood are above 1.
_ERRORS = 3.0
#: A climb is given up if this many more rounds like its last would not catch up with the best.
_CATCH_UP = 3
#: A climb goes on if further modes of the subjects' densities add this much, at most so many times.
_MUCH, _MOST_LOOKS = 2.0, 4
#: They are not sought if the climb is this much for each subject below the best.
_FOR_SUBJECT = 2.0
#: In the search, log-likelihoods that are this close are the same.
_ALIKE = 0.1
#: A climb that is this far below the best, or as far as the search's values are off, may yet prove better.
_RIVAL = 5.0
#: Climbs that end within this many standard errors of each value have found one optimum.
_APART = 2.0


def _pooled_optima(
    base: Climb, blocks: Blocks, memory: Memory, guess: Floats, effort: Effort
) -> list[Floats]:
    """The end of the fit from the guess comes first if it is among the best."""
    # With the transforms' Jacobian, the priors keep every value off its bounds.
    target = LIKELIHOOD if base.objective.target == LIKELIHOOD else UNCONSTRAINED
    objective = Objective(pooled := Pooled(blocks, memory.modes), base.objective.data, target)
    # A little off the guess, where a value of zero may hide another.
    seen = pooled.seen(base.origin + 1e-3 * (base.origin == 0), objective.data)
    if not seen.any():
        return []
    routes = Routes(replace(base, objective=objective, held=~seen), [])
    ends = [routes.follow(DIRECT, base.origin, 10 * BUDGET)[0]]
    varied = np.zeros(guess.size, dtype=bool)
    varied[blocks.shared] = seen & ~noise_items(objective, ends[0].z)
    starts = Starts(blocks.coordinates, guess, varied, effort.seed)

    def draw(number: int, best: Floats) -> tuple[Floats, int]:
        z, kind = starts.draw(number + number // 2, guess)  # only the kinds that are independent trials
        return z[blocks.shared], kind

    ends = multistart(
        routes, ends, draw, _POOLED, replace(effort, report=lambda text: effort.report(f"Pooled: {text}"))
    )
    # A runner-up on a plateau, as where a rate is infinite, is no optimum, and is slow to climb from.
    best = [
        own
        for rank, own in enumerate(distinct(ends))
        if not rank or (np.diag(own.best.hessian)[varied[blocks.shared]] >= FAINT).all()
    ][:_MOST_CLIMBS]
    return [
        ends[0].z if ends[0] in own.ends else own.best.z
        for own in sorted(best, key=lambda own: ends[0] not in own.ends)
    ]


def _climbed(base: Climb, z: Floats, best: float) -> Climb:
    def hopeless(before: Point, after: Point) -> bool:
        return after.value - best > _CATCH_UP * (before.value - after.value) + 1

    climb, stages = replace(base, point=Point(z, base.point.stages)), base.point.stages
    for seed in range(_MOST_LOOKS):
        if not (start := climb.objective(climb.point.z, stages, 0)).finite:
            return replace(climb, point=start, converged=False)
        # A gain that is smaller than the integral's error cannot be seen.
        tolerance = _ROUGHLY * np.sqrt(z.size * max(_ERRORS * memory_of(start).sample.error, 1))
        climb = climb.maximised(start.stages, tolerance, _LIMIT, hopeless=hopeless)
        # Far from the data every start is slow to solve, and no mode would make up for it.
        if not climb.point.value < best + _FOR_SUBJECT * len(memory_of(start).spread):
            break
        # Subjects that are held at a poor mode make a poor optimum.
        memory, gain = looked_further(
            cast(Marginal, climb.objective), climb.point, _MOST_LOOKS + seed, rounds=1
        )
        if gain < _MUCH or climb.point.value - _CATCH_UP * gain > best:
            return replace(climb, point=replace(climb.point, stages=with_memory(climb.point, memory)))
        stages = with_memory(climb.point, memory)
    return climb


def _beginning(blocks: Blocks, target: int, guess: Floats) -> tuple[Marginal, Climb]:
    origin, effects = blocks.split(guess)
    objective = Marginal(blocks.outer, blocks.coordinates.frozen.rows, target, blocks=blocks, effects=effects)
    stages, held = objective.top(), np.zeros(origin.size, dtype=bool)
    return objective, Climb(objective, origin, held, [np.inf] * len(stages), Point(origin, stages))


@np.errstate(all="ignore")
def resumed(blocks: Blocks, target: int, guess: Floats, z: Floats, *, thorough: bool = True) -> Climb:
    """A climb that stands at the whole z where a fit ended."""
    (objective, base), (shared, effects) = _beginning(blocks, target, guess), blocks.split(z)
    if isinstance(memory := replace(objective, effects=effects).memory_at(shared), Failure):
        raise ValueError(f"The fit does not suit this model: {memory.reason}. Fit it again.")
    memory = replace(memory, modes=replace(memory.modes, effects=effects))
    point = objective(shared, [replace(stage, memory=memory) for stage in objective.top()])
    if thorough and point.finite:
        point = objective(shared, thorough_stages(objective, point))
    return replace(
        base, objective=replace(objective, stages=cast(Any, point.stages)), point=point, converged=True
    )


def _is_apart(point: Point | End, best: Point | End) -> bool:
    move = point.z - best.z
    return not (np.isfinite(best.value) and abs(move @ best.hessian @ move) < move.size * _APART**2)


def _finished(climbs: Sequence[Climb], effort: Effort) -> list[Climb]:
    """The climbs that may be the best go on to the optimum of the integral itself."""
    done, ends, reach = list[Climb](), {}, _RIVAL
    for own in sorted(climbs, key=lambda own: own.point.value):
        is_rival = not done or own.point.value < done[0].point.value + reach
        if is_rival and all(_is_apart(own.point, other.point) for other in done):
            effort.report("Refining the integral")
            ends[own] = on_integral(own)
            reach = max(reach, abs(own.point.value - ends[own].point.value))
            done.append(own)
    return [
        ends.get(own, own) for own in climbs if own in ends or own.point.value > done[0].point.value + reach
    ]


def marginal_search(
    blocks: Blocks, target: int, guess: Floats, effort: Effort
) -> tuple[Climb, Sequence[Optimum]]:
    """The climb at the best optimum, and all that were found. `guess` is a whole z."""
    objective, base = _beginning(blocks, target, guess)
    origin = base.origin
    with np.errstate(all="ignore"):
        if isinstance(memory := objective.memory_at(origin), Failure):
            return replace(base, point=replace(base.point, cause=memory.reason)), []
        climbs: list[Climb] = []
        for z in _pooled_optima(base, blocks, memory, guess, effort):
            effort.report("Integrating the effects out")
            climbs.append(_climbed(base, z, min([np.inf, *(own.point.value for own in climbs)])))
        best = min(climbs, key=lambda own: own.point.value, default=base)
        # A pooled fit may run to an edge that the marginal likelihood does not have.
        if not best.converged or (np.diag(best.point.hessian) < FAINT).any():
            climbs.append(_climbed(base, origin, best.point.value))
        climbs = (
            climbs if target == UNCONSTRAINED else _finished(climbs, effort)
        )  # a sampler needs only a start
        lowest = min(own.point.value for own in climbs)
        best = next(own for own in climbs if not own.point.value > lowest + _ALIKE)
        index = climbs.index(best)
    ends = [
        End(
            DIRECT,
            own.point.z,
            (lowest - SAME if own is best else own.point.value),
            1.0,
            own.point.hessian,
            own.converged,
            0.0,
        )
        for own in climbs
    ]
    # The search's values are too rough to tell one optimum from itself.
    apart = [own for own in ends if own is ends[index] or _is_apart(own, ends[index])]
    return best, distinct(apart)
