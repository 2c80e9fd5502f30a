"""The paper's algorithm: maximise at a small lambda, then raise it tenfold until nothing changes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmprofile._fitting.climb import CLOSELY, FIRST_ROUGHNESS, ROUGHLY, Climb, rough_covariance
from pmprofile._fitting.meshing import LAM_GAP, lam_gap, refined
from pmprofile._fitting.smooth import Smooth, first_stage
from pmprofile._likelihood.choice import has_top
from pmprofile._likelihood.objective import Point
from pmprofile._likelihood.profiled.adapting import adapted_meshes, chosen_weights, reweighed
from pmprofile._likelihood.profiled.joint import Penalised
from pmprofile._likelihood.profiled.member import Profiled
from pmprofile._likelihood.protocol import FIRM
from pmprofile._model.declared.options import read_lam
from pmprofile._numerics.spline import newton, solver
from pmprofile._types import Floats

#: Strengths (see `Profiled.strength`). From the first, residuals tell the noise. From the second the
#: spline is close to a solution of the ODE, and from the third a larger lambda changes almost nothing.
HONEST, CLOSE, RIGID = 1.0, 100.0, 1e5
#: Beyond this strength the data are lost in the rounding of the penalty.
_LARGEST = 1e13
#: A ladder that fails on this many rungs in a row is given up.
_MOST_FAILURES = 4


def overlap(lower: Floats, upper: Floats, other_lower: Floats, other_upper: Floats) -> Floats:
    """The length that two intervals share, as a fraction of the longer one."""
    shared = np.minimum(upper, other_upper) - np.maximum(lower, other_lower)
    with np.errstate(all="ignore"):
        return np.clip(shared / np.maximum(upper - lower, other_upper - other_lower), 0, 1)


def _tenfold(lam: float) -> float:
    return float(f"{10 * lam:.12g}")


def _highest(climb: Climb) -> float:
    return max(cap or np.inf for cap in climb.caps)


def _suited(stage: Profiled, strength: float, allowed: float, coarsen: bool = False) -> Profiled:
    """The stage with default weights and a mesh that suit its spline.

    The weights follow a small state less far on a loose spline, which is no guide to its size. Wild
    parameters on a low rung must not ask for a huge mesh.
    """
    stage = reweighed(stage, float(np.clip((1e-2 / min(strength, 1e9)) ** 2, 1e-10, 1)))
    modest = max(stage.setting.n_intervals, 600 * stage.problem.count, min(stage.inner.n_rows, 5000))
    most = stage.most_intervals if strength > CLOSE else modest
    return stage.on(adapted_meshes(stage, allowed, coarsen, most), stage.natural)


def _retuned(climb: Climb, position: int, lam: float, last: bool) -> Profiled:
    """One ODE's stage for the rung at `lam`."""
    stage = climb.splines[position].with_setting(lam=min(lam, climb.caps[position] or np.inf))
    roles, strength = stage.problem.roles, stage.strength
    if climb.point.finite:
        own = climb.point.arguments[position]
        honest = strength >= HONEST and bool(climb.rungs) and climb.converged
        theta = own.theta if honest else np.where(roles.dispersion, stage.setting.reference.theta, own.theta)
        moving = ~roles.held if last or strength >= CLOSE else stage.moving
        stage = stage.holding(theta, own.rows if honest else stage.setting.rows, moving)
    allowed = climb.roughness * np.clip(0.1 / strength, 1, 1e3)  # a loose spline needs no fine mesh
    untested = climb.roughness == FIRST_ROUGHNESS  # a mesh that has passed `refined` is not thinned out again
    stage = _suited(stage, strength, allowed, coarsen=untested and 0.01 <= strength <= CLOSE)
    return (
        stage
        if stage.problem.options.weights is None
        else stage.on(stage.setting.meshes, chosen_weights(stage))
    )


def on_rung(climb: Climb, lam: float, tolerance: float = ROUGHLY, limit: int = 30) -> Climb:
    stages = [_retuned(climb, position, lam, lam >= _highest(climb)) for position in range(len(climb.caps))]
    return climb.maximised(stages, tolerance, limit).recorded(lam)


def _first_lam(climb: Climb, strength: float) -> float:
    """The power of ten that has about this strength, with the user's weights if there are any."""
    gain = max(chosen_weights(stage).typical() / stage.natural.typical() for stage in climb.splines)
    return float(f"1e{round(np.log10(strength / gain))}")


def _unless_astray(climb: Climb, foot: Climb) -> Climb:
    """This rung over again from the ladder's `foot`, if that is already better than the climb's optimum.

    On a very loose spline the likelihood rewards parameters that let the spline follow the noise, such as
    those that make the ODE stiff. The rungs above may never find their way back from there.
    """
    again = on_rung(replace(foot, rungs=climb.rungs), climb.lam, np.inf)
    return on_rung(again, climb.lam) if again.point.value < climb.point.value else climb


def _up_to(climb: Climb, lam: float, strength: float) -> Climb:
    """Climb from `lam` until lambda has that strength, or is every ODE's own."""
    foot = replace(climb, point=climb.point.lean())
    while True:
        climb = on_rung(climb, lam := min(lam, _highest(climb)))
        if len(climb.rungs) > 1 and climb.strength < HONEST and climb.point.value > foot.point.value:
            climb = _unless_astray(climb, foot)
        if lam >= _highest(climb) or climb.strength >= 0.99 * strength or len(climb.rungs) > 40:
            return climb
        lam = _tenfold(lam)


def _stages_from(climb: Climb, smooths: Sequence[Smooth], strength: float) -> list[Profiled]:
    arguments = climb.objective.coordinates.arguments(climb.point.z, climb.objective.data)
    return [
        first_stage(smooth, own, min(strength, 1e-2)) for smooth, own in zip(smooths, arguments, strict=True)
    ]


def from_smooth(
    climb: Climb, smooths: Sequence[Smooth], strength: float, first: float | None = None
) -> Climb:
    """Go up the ladder from a smooth of the data, to that strength. `first` is the user's lowest rung.

    It starts by fitting parameters and splines together, which is the more forgiving of a poor guess.
    """
    lowest, objective = min(smooth.stage.setting.lam for smooth in smooths), climb.objective
    joint = Penalised(objective.coordinates, objective.data, objective.target, objective.meter)
    stages = [stage.with_setting(lam=lowest) for stage in _stages_from(climb, smooths, lowest)]
    for _ in range(2):  # the second time with weights that suit the hidden states
        before, climb = climb.point.z, climb.maximised(stages, ROUGHLY / 2, 60, joint)
        stages = [_suited(stage, lowest, 1e3 * climb.roughness) for stage in climb.splines]
        if np.array_equal(before, climb.point.z):
            break
    climb = replace(climb, point=replace(climb.point, stages=stages), rungs=())
    return _up_to(climb, first or _first_lam(climb, lowest), strength)


def from_solution(climb: Climb, smooths: Sequence[Smooth]) -> Climb:
    """Step onto the ladder from the ODE's own solution, at a rung that holds the spline close to it."""
    stages = [stage.with_setting(lam=CLOSE) for stage in _stages_from(climb, smooths, CLOSE)]
    arguments = climb.objective.coordinates.arguments(climb.point.z, climb.objective.data)
    for position, own in enumerate(arguments):
        stage = stages[position].holding(own.theta, own.rows, ~own.problem.roles.held)
        for _ in range(4):  # to learn the sizes of the states, and then a mesh that follows them
            solution = stage.solve(own.theta, own.rows, start=solver.COLD, tolerance=1e-3, exact=False)
            if solution.status in (newton.SOLVED, newton.NO_CONVERGENCE):
                stage = stage.with_setting(reference=solution.reference)
            stage = _suited(stage, CLOSE, climb.roughness)
        stages[position] = stage
    climb = replace(climb, point=Point(climb.point.z, stages), rungs=())
    return _up_to(climb, _first_lam(climb, FIRM), CLOSE)


def _intervals_agree(climb: Climb, alpha: float) -> bool:
    """Whether the last two rungs' 95% intervals overlap by more than 1 - alpha."""
    if len(climb.rungs) < 2 or not all(rung.converged for rung in climb.rungs[-2:]):
        return False
    ends, known = [], climb.free
    for rung in climb.rungs[-2:]:
        covariance, determined = rough_covariance(rung.point, climb.origin, climb.free)
        half = 1.96 * np.sqrt(np.diag(covariance))
        known = known & determined & ~((half > 10) & (rung.point.bend != 0))  # that is, on a bound
        ends += [rung.point.z - half, rung.point.z + half]
    return bool((overlap(*ends)[known] > 1 - alpha).all())


def settled(climb: Climb, lam0: float, alpha: float) -> tuple[Climb, str]:
    """Section 2 of the paper: raise lambda tenfold until it is past `lam0` and the intervals agree.

    The answer must also be one that a larger lambda and a finer mesh leave alone. Returns why it does
    not stand, if so.
    """
    failures, coarsen = 0, True
    while climb.lam < _highest(climb):
        rising = [i for i, cap in enumerate(climb.caps) if (cap or np.inf) > climb.lam]
        nearly = climb.lam >= lam0 and climb.converged and lam_gap(climb, rising) < 30 * LAM_GAP
        if nearly or climb.strength >= RIGID:
            (climb, meshed), coarsen = refined(climb, coarsen=coarsen), False
            if not meshed or (nearly and _intervals_agree(climb, alpha) and lam_gap(climb, rising) < LAM_GAP):
                break
        failures = 0 if climb.converged else failures + 1
        if failures == _MOST_FAILURES:
            return climb, climb.point.cause or "the optimiser did not converge"
        if min(climb.splines[i].strength for i in rising) > _LARGEST:
            return climb, f"the answer was still changing at λ = {climb.lam:.0e}"
        climb = on_rung(climb, min(_tenfold(climb.lam), _highest(climb)), CLOSELY, 100)
    return _at_own_lams(climb), ""


def _at_own_lams(climb: Climb) -> Climb:
    """Users' own lambdas may lie higher still, and some variables may not yet be held as they should."""
    point, higher = climb.point, [cap for cap in climb.caps if cap is not None and cap > climb.lam]
    if not point.finite or not (
        higher or any((s.moving == s.problem.roles.held).any() for s in climb.splines)
    ):
        return climb
    stages = [
        stage.holding(own.theta, own.rows, ~stage.problem.roles.held).with_setting(
            lam=cap or stage.setting.lam
        )
        for stage, own, cap in zip(climb.splines, point.arguments, climb.caps, strict=True)
    ]
    return climb.maximised(stages, CLOSELY, 100).recorded(max([climb.lam, *higher]))


def walked(climb: Climb, lam: float) -> Climb:
    """Go to another lambda by decades, on the same meshes and weights."""
    if not has_top(climb.objective.coordinates.problems):
        read_lam(lam, free=True)
    here, there = np.log10(np.minimum([climb.lam, lam], RIGID / 10 / climb.splines[0].gain))
    for rung in [*10.0 ** np.linspace(here, there, int(abs(there - here)) + 1)[1:-1], lam]:
        stages = [stage.with_setting(lam=float(rung), exact=False) for stage in climb.splines]
        climb = climb.maximised(stages, CLOSELY if rung == lam else ROUGHLY, 150)
    return climb.recorded(lam)
