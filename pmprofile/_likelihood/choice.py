"""Which likelihood a model gets, and why. It is decided by counts, and never by a clock.

Every model is judged by its `top_rung`. A spline is used where the user's choices need one (`why_spline`).
Elsewhere it is tried unless something speaks `against_ladder`, and kept if it agrees and `is_affordable`.
Each reason is logged to ``pmprofile`` at the level DEBUG.
"""

import logging
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmprofile._likelihood.curve import Curve
from pmprofile._likelihood.exact import Exact, ExactCurve, step_work
from pmprofile._likelihood.noisy.curve import NoisyCurve
from pmprofile._likelihood.noisy.member import Noisy
from pmprofile._likelihood.profiled.curve import SplineCurve
from pmprofile._likelihood.profiled.member import Profiled, interval_work
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.sums import States
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.levels import first_spline
from pmprofile._model.problem.noise import NoiseSetting
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.settings import ExactSetting, Setting, SplineSetting
from pmprofile._numerics.plan import FLOW
from pmprofile._types import Floats

_log = logging.getLogger("pmprofile")

#: A gradient from the spline is affordable below this work, or this many times the march's.
_CHEAP, _LIKE_COST = 300.0, 3.0
#: A smooth of the data says too little to start from if more states than these are hidden, for a subject
#: with fewer distinct times than `_DENSE` and with more, or if many free values share few data.
_MOST_HIDDEN, _DENSE = (3, 6), 20

_MANY_FREE, _LEAST_DATA_EACH = 8, 3
#: With more infusions for each subject, the spline's code takes over a second to write.
_MOST_INFUSIONS = 100

#: A gradient from a spline takes about this many Newton steps.
_NEWTON_STEPS = 3
#: The ladder's first mesh has two intervals for each distinct time of a subject, within these limits.
_FIRST_INTERVALS = 24, 100
_NOISE = "it has noise in the dynamics"


@dataclass(frozen=True)
class Member:
    """One kind of likelihood. Its name is part of the stored format."""

    name: str
    setting: type[Setting]
    likelihood: type[Likelihood]
    curve: type[Curve]


MEMBERS = {
    member.name: member
    for member in (
        Member("exact", ExactSetting, Exact, ExactCurve),
        Member("profiled", SplineSetting, Profiled, SplineCurve),
        Member("noisy", NoiseSetting, Noisy, NoisyCurve),
    )
}


def member_of(setting: Setting) -> Member:
    return next(member for member in MEMBERS.values() if isinstance(setting, member.setting))


def likelihood_of(problem: Problem, setting: Setting) -> Likelihood:
    return member_of(setting).likelihood.of(problem, setting)


def curve_of(stage: Likelihood, own: Arguments, setting: Setting | None) -> Curve:
    """See `Curve.of`."""
    return member_of(stage.setting).curve.of(stage, own, setting)


def top_rung(problem: Problem, rows: Floats, **accuracy: float) -> Likelihood:
    """The likelihood that needs no lambda: the search climbs on it, and it judges every optimum."""
    return (Noisy if problem.code.noise else Exact).fresh(problem, rows, **accuracy)


def has_top(problems: Sequence[Problem]) -> bool:
    """Whether there is a top rung. Initial values that are left to the spline have no limit in lambda."""
    return not any(problem.n_left_to_spline for problem in problems)


def as_sampled(problem: Problem, facts: Mapping[Hashable, float], draw: Arguments) -> Likelihood:
    """The likelihood that gives a posterior's paths. `facts` are those that its check recorded, if any."""
    setting = problem.setting
    if facts.get("exact", setting.exact) and has_top([problem]):
        return top_rung(problem, setting.rows)
    if isinstance(setting, ExactSetting):  # the model has been fitted again since
        setting = first_spline(problem, draw.rows, draw.theta)
    if isinstance(setting, SplineSetting):
        setting = replace(setting, lam=float(facts.get("lam", setting.lam)))
    return likelihood_of(problem, setting)


def as_predicted(problem: Problem, setting: Setting, rows: Floats) -> Likelihood:
    """The likelihood that predicts. A spline is pulled towards the data, so it serves only if chosen."""
    return (
        top_rung(problem, rows) if setting.exact and has_top([problem]) else likelihood_of(problem, setting)
    )


def _explained(verdict: str, reasons: Iterable[str]) -> str:
    """The first of the reasons, or nothing."""
    if reason := next(filter(None, reasons), ""):
        _log.debug("%s, since %s.", verdict, reason)
    return reason


def why_spline(problems: Sequence[Problem], lams: Sequence[float | None]) -> str:
    """Why these lambdas, with None for the default, need a spline even if that is dear. Empty if not."""

    def reason(problem: Problem, lam: float | None) -> str:
        if problem.n_left_to_spline:
            return "an initial value is None"
        if problem.options.knots is not None:
            return "`knots` are given"
        return f"λ = {lam:g} is given" if lam is not None and lam < np.inf else ""

    return _explained("A spline is needed", map(reason, problems, lams))


def against_spline(problems: Sequence[Problem]) -> str:
    """Why the model can have no spline, and so no finite lambda. Empty if it can."""
    reasons = (_NOISE if problem.code.noise else problem.code.obstacle for problem in problems)
    return next(filter(None, reasons), "")


def refuse_spline(problems: Sequence[Problem], wish: str) -> None:
    """An error if the user's `wish` for a spline meets noise in the dynamics."""
    if any(problem.code.noise for problem in problems):
        raise ValueError(
            f"{wish} cannot be joined with `noise`, whose size takes the place of λ. Leave one out."
        )


def _against_smooth(problem: Problem) -> str:
    if problem.code.dynamics.thresholds:
        return "a threshold of a state makes a corner that no mesh can follow"
    if problem.code.settles:
        return "its steady state needs a march anyway"
    if np.count_nonzero(problem.code.timetable["events"][:, FLOW] >= 0) > _MOST_INFUSIONS * problem.count:
        return "a spline would look at each of its many infusions at every point"
    dense = bool(np.median([pace.n_distinct for pace in problem.splines.paces]) >= _DENSE)
    hidden = len(problem.labels) - len(problem.rows.series)
    return f"{hidden} states are hidden" if hidden > _MOST_HIDDEN[dense] else ""


def _first_intervals(problem: Problem) -> int:
    pairs = zip(problem.splines.paces, problem.timelines, strict=True)
    return sum(int(np.clip(2 * pace.n_distinct, *_FIRST_INTERVALS)) + own.special.size for pace, own in pairs)


def against_ladder(problems: Sequence[Problem], size: int, marched: Sequence[States]) -> str:
    """Why a default fit of `size` free values does not try the spline at all. Empty if it does.

    `marched` are the top rung's states at some point, or none if it failed there.
    """

    def reasons() -> Iterator[str]:
        yield from (problem.code.obstacle for problem in problems)
        yield from map(_against_smooth, problems)
        if size > max(_MANY_FREE, sum(problem.rows.times.size for problem in problems) / _LEAST_DATA_EACH):
            yield f"{size} free values share few data"
        if against_spline(problems):  # then the ladder only serves as a start
            return
        if not is_affordable(problems, list(map(_first_intervals, problems)), marched):
            yield "a spline would cost much more than the march"

    return _explained("The ladder is not tried", reasons())


def is_affordable(
    problems: Sequence[Problem], intervals: Sequence[int], marched: Sequence[States], times: float = 1.0
) -> bool:
    """Whether splines with these intervals cost about as much as these marches did, or `times` that."""
    march = sum(step_work(own.stage.problem) * own.solution.work for own in marched)
    splines = sum(_NEWTON_STEPS * interval_work(p) * n for p, n in zip(problems, intervals, strict=True))
    return splines <= times * max(_CHEAP, _LIKE_COST * march)
