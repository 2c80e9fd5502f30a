"""The paper's algorithm: maximise at a small lambda, then raise it tenfold until nothing changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pmprofile._fitting.climb import climb, correlation, model_hessian
from pmprofile._likelihood.objective import Joint, Objective, Point
from pmprofile._likelihood.stage import Stage
from pmprofile._model.options import read_lam
from pmprofile._numerics.native import Flags, Floats
from pmprofile._numerics.spline import newton, solver

#: How far a finer mesh, and a larger lambda, may move the answer (see `Ladder.gap`). Lambda costs no
#: time, so it gets the smaller share.
MESH_GAP, LAM_GAP = 0.015, 0.005
#: The `Stage.roughness` that meshes are kept under until the estimate can be tested directly.
_ROUGHNESS = 1e-4
_LARGEST_STRENGTH = 1e13
_MOST_PER_SUBJECT = 20_000


@dataclass(frozen=True, eq=False)
class Rung:
    lam: float
    point: Point
    converged: bool


def depth_at(strength: float) -> float:
    """How far below a state's range the weights follow its size. A loose spline is no guide to that."""
    return float(np.clip((1e-2 / min(strength, 1e9)) ** 2, 1e-10, 1))


def overlap(lower: Floats, upper: Floats, other_lower: Floats, other_upper: Floats) -> Floats:
    """The length that two intervals share, as a fraction of the longer one."""
    shared = np.minimum(upper, other_upper) - np.maximum(lower, other_lower)
    with np.errstate(all="ignore"):
        return np.clip(shared / np.maximum(upper - lower, other_upper - other_lower), 0, 1)


def rough_covariance(point: Point, origin: Floats, free: Flags) -> tuple[Floats, Flags]:
    """The inverse Gauss-Newton Hessian, and which items of z it determines."""
    matrix, scale = correlation(model_hessian(point, origin) * np.outer(free, free))
    values, vectors = np.linalg.eigh(matrix)
    flat = np.abs(values) < 1e-6
    inverse = (vectors[:, ~flat] / np.abs(values[~flat])) @ vectors[:, ~flat].T
    return inverse * np.outer(scale, scale) * point.unit, (vectors[:, flat] ** 2).sum(axis=1) < 1e-4


@dataclass(eq=False)
class Ladder:
    """A climb in progress.

    `caps` is each ODE's own lambda, or None; `held` marks items of z that stay where they are.
    """

    objective: Objective
    origin: Floats
    caps: Sequence[float | None]
    point: Point
    held: Flags
    report: Callable[[str], None] = lambda text: None
    lam: float = 0.0
    converged: bool = False
    roughness: float = _ROUGHNESS
    slope: float = np.inf  # for `Stage.adapted_meshes`
    rungs: list[Rung] = field(default_factory=list)

    @property
    def free(self) -> Flags:
        return ~self.held

    @property
    def strength(self) -> float:
        return min(stage.strength for stage in self.point.stages)

    @property
    def firm(self) -> bool:
        return all(stage.firm for stage in self.point.stages)

    def _lam_for(self, position: int, lam: float) -> float:
        return min(lam, self.caps[position] or np.inf)

    def evaluate(self, stages: Sequence[Stage], objective: Objective | None = None) -> Point:
        """The objective at the current z on other stages, from the ODE if the splines are no start."""
        objective = objective or self.objective
        point = objective(self.point.z, stages)
        if point.finite:
            return point
        restarted = []
        for stage, own in zip(
            stages, objective.coordinates.arguments(self.point.z, objective.data), strict=True
        ):
            solution = stage.solve(own.theta, own.rows, start=solver.COLD, tolerance=1e-4, exact=False)
            if solution.status:
                return point
            restarted.append(stage.with_setting(reference=solution.reference))
        return objective(self.point.z, restarted)

    def move(
        self, stages: Sequence[Stage], tolerance: float, limit: int, objective: Objective | None = None
    ) -> None:
        """Maximise on these stages. A failure leaves z and the splines as they were."""
        objective = objective or self.objective
        self.point, self.converged = climb(
            objective, self.evaluate(stages, objective), self.free, self.origin,
            objective.coordinates.transformed, tolerance, limit,
        )  # fmt: skip

    def _retuned(self, position: int, lam: float, last: bool, given_weights: bool) -> Stage:
        stage = self.point.stages[position].with_setting(lam=self._lam_for(position, lam))
        problem, strength = stage.problem, stage.strength
        if self.point.finite:
            own = self.point.arguments[position]
            # Only a spline that the data hardly bend leaves residuals that tell the noise.
            trusted = strength >= 1 and bool(self.rungs) and self.converged
            theta = (
                own.theta
                if trusted
                else np.where(problem.roles.dispersion, stage.setting.reference.theta, own.theta)
            )
            moving = ~problem.roles.held if last or strength >= 100 else stage.moving
            stage = stage.holding(theta, own.rows if trusted else stage.setting.rows, moving)
        stage = stage.reweighed(depth_at(strength))
        meshes = stage.adapted_meshes(
            self.roughness * np.clip(0.1 / strength, 1, 1e3),
            0.01 <= strength < 1e3,
            self._most(stage, strength),
            self.slope,
        )
        return stage.on(meshes, stage.chosen_weights() if given_weights else stage.natural)

    @staticmethod
    def _most(stage: Stage, strength: float) -> int:
        """Wild parameters on a low rung must not ask for a huge mesh."""
        if strength >= 1e3:
            return _MOST_PER_SUBJECT * stage.problem.count
        return max(stage.setting.n_intervals, 600 * stage.problem.count, min(stage.inner.n_rows, 5000))

    def match(self, lam: float) -> None:
        """Fit parameters and splines together, which is the more forgiving of a poor guess."""
        self.report(f"Matching the smooth, λ = {lam:.0e}")
        joint = Joint(self.objective.coordinates, self.objective.data, self.objective.target)
        stages = [stage.with_setting(lam=lam) for stage in self.point.stages]
        for _ in range(2):
            before = self.point.z
            self.move(stages, 0.05, 60, joint)
            stages = [stage.reweighed(depth_at(lam)) for stage in self.point.stages]
            stages = [
                s.on(s.adapted_meshes(1e3 * self.roughness, False, self._most(s, lam)), s.natural)
                for s in stages
            ]
            if np.array_equal(before, self.point.z):
                break
        self.point = replace(self.point, stages=stages)

    def shoot(self, lam: float) -> None:
        """Start from the ODE's own solution and stay on it, as a fit on a solver would.

        That is the worse way for oscillations, but the better one where a loose spline can hide
        a wrong rate, as in the first days of an epidemic.
        """
        for _ in range(2):  # once to learn the sizes of the states, and once with weights that fit them
            stages = []
            for stage, own in zip(
                self.point.stages,
                self.objective.coordinates.arguments(self.point.z, self.objective.data),
                strict=True,
            ):
                stage = stage.with_setting(lam=lam)
                solution = stage.solve(own.theta, own.rows, start=solver.COLD, tolerance=1e-3, exact=False)
                if solution.status in (newton.SOLVED, newton.NO_CONVERGENCE):
                    stage = stage.with_setting(reference=solution.reference).reweighed(depth_at(lam))
                stages.append(
                    stage.on(
                        stage.adapted_meshes(10 * self.roughness, False, self._most(stage, lam)),
                        stage.natural,
                    )
                )
            self.point = Point(self.point.z, stages)
        for _ in range(6):
            self.step(lam / self.point.stages[0].gain, limit=8)
            if self.converged or not self.point.finite:
                break
        self.rungs = []

    def step(self, lam: float, *, last: bool = False, tolerance: float = 0.1, limit: int = 30) -> None:
        """Climb one rung."""
        stages = [self._retuned(position, lam, last, True) for position in range(len(self.caps))]
        self.report(
            f"Fitting at λ = {lam:.0e}, {sum(stage.setting.n_intervals for stage in stages)} intervals"
        )
        self.move(stages, tolerance, limit)
        self.record(lam)

    def walk(self, lam: float) -> None:
        """Go to another lambda by decades, on the same meshes and weights."""
        if any(stage.problem.roles.free.any() for stage in self.point.stages):
            read_lam(lam, free=True)
        here, there = np.log10(np.minimum([self.lam, lam], 1e4 * self.point.stages[0].gain ** -1))
        for rung in [*10.0 ** np.linspace(here, there, int(abs(there - here)) + 1)[1:-1], lam]:
            stages = [stage.with_setting(lam=float(rung)) for stage in self.point.stages]
            self.move(stages, 0.01 if rung == lam else 0.1, 150)
        self.record(lam)

    def record(self, lam: float) -> None:
        self.lam = lam
        self.rungs = [
            *(rung for rung in self.rungs if rung.lam != lam),
            Rung(lam, self.point, self.converged),
        ]

    def gap(self, stages: Sequence[Stage], base: Sequence[Stage] | None = None, reach: float = 2.0) -> float:
        """How far other stages would move the answer.

        That is the largest change of the log-likelihood, of the estimate in standard errors, or of
        the fall of the log-likelihood over `reach` standard errors, where a sampler will go.
        """
        point, other = self.point if base is None else self.evaluate(base), self.evaluate(stages)
        if not (point.finite and other.finite):
            return np.inf
        pair = np.ix_(self.free, self.free)
        matrix, scale = correlation(model_hessian(point, self.origin)[pair])
        values, vectors = np.linalg.eigh(matrix)
        # A direction that the data leave flat has no standard error to measure in.
        axes = scale[:, None] * vectors / np.sqrt(np.abs(values) + 1e-6)
        shift = np.linalg.norm(axes.T @ (other.gradient - point.gradient)[self.free]) / point.unit**0.5
        bend = 0.0
        if not any(s.problem.piecewise_linear(o) for s, o in zip(point.stages, point.solutions, strict=True)):
            axes = scale[:, None] * vectors / np.sqrt(np.abs(values) + 1e-4)
            change = axes.T @ (other.hessian - point.hessian)[pair] @ axes
            bend = reach**2 / 2 * np.abs(np.linalg.eigvalsh(change)).max(initial=0)
        return float(max(shift, bend, abs(other.value - point.value) / point.unit))

    def mesh_gap(self, positions: Sequence[int] | None = None, reach: float = 2.0) -> float:
        stages = list(self.point.stages)
        for i in range(len(stages)) if positions is None else positions:
            stages[i] = stages[i].halved()
        return self.gap(stages, reach=reach)

    def lam_gap(self, positions: Sequence[int] | None = None, reach: float = 2.0) -> float:
        stages, base = list(self.point.stages), list(self.point.stages)
        for i in range(len(stages)) if positions is None else positions:
            if stages[i].problem.roles.free.any():
                base[i] = stages[i].halved()
            stages[i] = base[i].stiffer()
        same = all(a is b for a, b in zip(base, self.point.stages, strict=True))
        return self.gap(stages, None if same else base, reach)

    def _at_limit(self, stage: Stage) -> bool:
        return 1.05 * stage.setting.n_intervals > min(
            stage.problem.options.max_intervals / 2, self._most(stage, np.inf)
        )

    def _remeshed(self, stages: Sequence[Stage]) -> list[Stage]:
        return [
            s.on(s.adapted_meshes(self.roughness, True, self._most(s, np.inf), self.slope)) for s in stages
        ]

    def _climb_again(self, stages: Sequence[Stage]) -> None:
        """Come up from a low rung, refining before each one if its mesh could bend the spline.

        An optimum that leant on the errors of a coarse mesh may lie outside the true one's basin.
        """
        lams, top = [stage.setting.lam for stage in stages], int(np.log10(np.clip(self.strength, 1e-3, 1e3)))
        for strength in [*10.0 ** np.arange(-3, top), np.inf]:
            stages = [stage.reweighed(depth_at(strength)) for stage in stages]
            stages = [stage.on(stage.setting.meshes, stage.chosen_weights()) for stage in stages]
            stages = [
                s.with_setting(lam=min(strength / s.gain, lam)) for s, lam in zip(stages, lams, strict=True)
            ]
            for _ in range(2 if strength > 1e-3 else 0):
                if any(map(self._at_limit, stages)) or self.gap([s.halved() for s in stages], stages) < 1:
                    break
                self.roughness /= 30
                stages = self._remeshed(stages)
            self.move(stages, 0.01 if np.isinf(strength) else 0.1, 60)
            stages = self.point.stages
            if not self.point.finite:
                return

    def refine(self, *, coarsen: bool = False) -> bool:
        """Adapt the meshes that are ours to choose until halving them changes nothing."""
        chosen = [i for i, stage in enumerate(self.point.stages) if stage.problem.options.knots is None]
        failures = 0
        for _ in range(12):
            if not chosen or not self.point.finite or failures == 2:
                break
            ratio = self.mesh_gap(chosen) / MESH_GAP
            if ratio < 1 and not (coarsen and ratio < 0.1):
                return True
            if ratio >= 1:
                before = [self.point.stages[i] for i in chosen]
                if any(map(self._at_limit, before)):
                    break
                present = max(own.sum() for stage in before for own in stage.roughness())
                self.roughness = min(self.roughness, present or 1.0)
            self.roughness *= np.clip(0.5 / max(ratio, 1e-9), 3e-4, 30)
            if astray := ratio * MESH_GAP > 30:
                self.slope = 0.03
            stages = self._remeshed(self.point.stages)
            self.report(
                f"Fitting at λ = {self.lam:.0e}, {sum(s.setting.n_intervals for s in stages)} intervals"
            )
            if astray:
                self._climb_again(stages)
            else:
                self.move(stages, 0.01, 100)
            self.record(self.lam)
            failures = 0 if self.converged else failures + 1
            coarsen = coarsen and ratio >= 1
        return not chosen

    def _agrees(self, alpha: float) -> bool:
        """The paper's rule: the last two rungs' intervals overlap by more than 1 - alpha."""
        if len(self.rungs) < 2 or not all(rung.converged for rung in self.rungs[-2:]):
            return False
        ends, known = [], self.free
        for rung in self.rungs[-2:]:
            covariance, determined = rough_covariance(rung.point, self.origin, self.free)
            half = 1.96 * np.sqrt(np.diag(covariance))
            known = known & determined & ~((half > 10) & (rung.point.bend != 0))
            ends += [rung.point.z - half, rung.point.z + half]
        return bool((overlap(*ends)[known] > 1 - alpha).all())

    def approach(self, first: float, strength: float) -> None:
        """Climb from `first` until lambda reaches that strength, or every ODE's own."""
        top = max(cap or np.inf for cap in self.caps)
        lam = min(first, top)
        while True:
            self.step(lam, last=lam >= top)
            if lam >= top or self.strength >= 0.99 * strength or len(self.rungs) > 40:
                return
            lam = min(_rounded(10 * lam), top)

    def settle(self, lam0: float, alpha: float) -> str:
        """Climb on until the answer stands. Returns why it does not, if so."""
        top = max(cap or np.inf for cap in self.caps)
        failures, coarsen = 0, True
        while self.lam < top:
            rising = [i for i, cap in enumerate(self.caps) if (cap or np.inf) > self.lam]
            ready = self.lam >= lam0 and self.converged and self.lam_gap(rising) < 30 * LAM_GAP
            if ready or self.strength >= 1e5:
                meshed = self.refine(coarsen=coarsen)
                coarsen = False
                if not meshed:
                    break
                if ready and self._agrees(alpha) and self.lam_gap(rising) < LAM_GAP:
                    break
            failures = 0 if self.converged else failures + 1
            if failures == 4:
                return self.point.cause or "the optimiser did not converge"
            if min(self.point.stages[i].strength for i in rising) > _LARGEST_STRENGTH:
                return f"the answer was still changing at λ = {self.lam:.0e}"
            self.step(min(_rounded(10 * self.lam), top), tolerance=0.01, limit=100)
        # Users' own lambdas may lie higher still, and some variables may not yet be held as they should.
        final = [cap for cap in self.caps if cap is not None and cap > self.lam]
        loose = any((stage.moving == stage.problem.roles.held).any() for stage in self.point.stages)
        if self.point.finite and (final or loose):
            stages = [
                stage.holding(own.theta, own.rows, ~stage.problem.roles.held).with_setting(
                    lam=cap or stage.setting.lam
                )
                for stage, own, cap in zip(self.point.stages, self.point.arguments, self.caps, strict=True)
            ]
            self.move(stages, 0.01, 100)
            self.record(max([self.lam, *final]))
        return ""


def _rounded(lam: float) -> float:
    return float(f"{lam:.12g}")
