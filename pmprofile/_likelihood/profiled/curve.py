"""A fitted spline as a path, and in storage."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import xarray as xr

from pmprofile._likelihood.curve import Curve
from pmprofile._likelihood.groups import group_of, read_group, split_by
from pmprofile._likelihood.profiled.member import Profiled
from pmprofile._likelihood.profiled.paths import ends_of, from_ends, overlaid
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.problem import Problem
from pmprofile._model.problem.settings import Setting, SplineSetting
from pmprofile._model.problem.weights import Weights
from pmprofile._numerics.spline.inner import Reference
from pmprofile._numerics.spline.mesh import Mesh
from pmprofile._types import Floats


def _weights_group(weights: Weights) -> xr.Dataset:
    sizes = [times.size for times in weights.times]
    return group_of({"sizes": sizes}, times=np.concatenate(weights.times), logs=np.vstack(weights.logs))


def _read_weights(node: Any) -> Weights:
    own = read_group(node)
    return Weights(split_by(own["times"], own["sizes"]), split_by(own["logs"], own["sizes"]))


@dataclass(frozen=True, eq=False)
class SplineCurve(Curve):
    """`natural` and `kappa` are those of `Profiled`."""

    setting: SplineSetting
    natural: Weights | None = None
    kappa: float = 1.0

    @classmethod
    def of(cls, stage: Likelihood, own: Arguments, setting: Setting | None) -> Self:
        curve, stage = super().of(stage, own, setting), cast(Profiled, stage)
        reference = curve.setting.reference
        # The bends are large, and only save time.
        reference = replace(reference, bends=None, coefs=reference.coefs * (1.0 if setting else np.nan))
        return replace(
            curve,
            setting=replace(curve.setting, reference=reference),
            natural=stage.natural,
            kappa=stage.kappa,
        )

    def stage(self, problem: Problem) -> Profiled:
        setting, slopes = self.setting, self.setting.reference.slopes
        if slopes is not None and not np.array_equal(self._slots(problem), problem.active):
            setting = replace(setting, reference=replace(setting.reference, slopes=None))
        return replace(
            Profiled.of(problem, setting), natural=self.natural or setting.weights, kappa=self.kappa
        )

    def stored(self) -> dict[str, xr.Dataset]:
        setting, meshes, reference = self.setting, self.setting.meshes, self.setting.reference
        facts = {"lam": setting.lam, "notice": setting.notice, "kappa": self.kappa, "order": meshes[0].order}
        return {
            "": group_of(
                facts | {"sizes": [mesh.breaks.size for mesh in meshes]},
                breaks=np.concatenate([mesh.breaks for mesh in meshes]),
                roughness=np.concatenate([mesh.roughness for mesh in meshes]),
                inner_theta=reference.theta,
                coefs=reference.coefs,
                slopes=reference.slopes,
                trusted=np.broadcast_to(reference.trusted, len(meshes)),
            ),
            "/weights": _weights_group(setting.weights),
            "/natural": _weights_group(self.natural or setting.weights),
        }

    @classmethod
    def read(cls, node: xr.DataTree, own: Mapping[str, Any], **fields: Any) -> Self:
        pairs = zip(
            split_by(own["breaks"], own["sizes"]), split_by(own["roughness"], own["sizes"]), strict=True
        )
        meshes = [Mesh(breaks, roughness, own["order"]) for breaks, roughness in pairs]
        reference = Reference(own["inner_theta"], own["coefs"], own.get("slopes"), own["trusted"])
        weights, natural = _read_weights(node["weights"]), _read_weights(node["natural"])
        setting = SplineSetting(
            own["lam"], meshes, weights, reference, own["rows"], own["notice"], own["exact"]
        )
        return cls(setting=setting, natural=natural, kappa=own["kappa"], **fields)

    def headline(self, lam: float, intervals: int) -> tuple[str, str]:
        return "Profiled fit", f"λ = {lam:g}, {intervals} intervals"

    def suits(self, problem: Problem) -> bool:
        return not problem.code.obstacle and problem.splines.fits(self.setting.meshes)

    def knots(self) -> list[Floats]:
        return [mesh.breaks for mesh in self.setting.meshes]

    def _splines(self, slopes: bool) -> Floats:
        """As `_theta`, for the spline's coefficients: by coefficient, item and state."""
        reference, by_slot = self.setting.reference, self._by_slot(slopes)
        moves = np.zeros((len(reference.coefs), by_slot.shape[-1], reference.coefs.shape[1]))
        if reference.slopes is not None:
            owners = np.repeat(np.arange(len(self.theta)), [mesh.size for mesh in self.setting.meshes])
            moves = np.einsum("scd,csk->ckd", reference.slopes, by_slot[owners])
        return np.concatenate([reference.coefs[:, None], moves], axis=1)

    def _is_marched(self, problem: Problem | None) -> bool:
        """Whether the path is marched from the start, since the spline only stands for the exact ODE."""
        if problem is not None:
            return self.setting.exact and not problem.roles.free.any()
        return bool(self.interpolants and self.interpolants[0].breaks[0] < self.setting.meshes[0].breaks[-1])

    def _start(self, problem: Problem, slopes: bool) -> tuple[Floats, Floats, Floats | None]:
        if self._is_marched(problem):
            return super()._start(problem, slopes)
        theta = from_ends(problem, self.setting, self._theta(problem, slopes), self._splines(slopes))
        return theta[..., 0].copy(), theta[..., 1:], ends_of(self.setting)

    def covers(self, times: Floats) -> bool:
        return (
            super().covers(times) if self.interpolants else bool((times <= ends_of(self.setting).min()).all())
        )

    def _states(self, times: Floats, problem: Problem | None, slopes: bool, fitted: bool) -> Floats:
        marched, items = self._is_marched(problem), 1 + slopes * self.directions.shape[1]
        result = np.full((len(self.theta), times.size, items, len(self.frame.states)), np.nan)
        if self.interpolants if problem is None else marched or (times > ends_of(self.setting).min()).any():
            result = super()._states(times, problem, slopes, fitted)
        return (
            overlaid(result, self.setting, self._splines(slopes), times) if fitted or not marched else result
        )

    def started(self, problem: Problem) -> Floats:
        theta, free = self.theta.copy(), problem.roles.free
        first = np.cumsum([0, *(mesh.size for mesh in self.setting.meshes)])[:-1]
        theta[:, problem.roles.initial][:, free] = self.setting.reference.coefs[first][:, free]
        return theta

    def residuals(self, problem: Problem, times: Floats) -> Floats:
        result, offset = np.full((problem.count, times.size, len(problem.labels)), np.nan), 0
        for subject, mesh in enumerate(self.setting.meshes):
            coefs = self.setting.reference.coefs[offset : (offset := offset + mesh.size)]
            inside = (times >= mesh.breaks[0]) & (times <= mesh.breaks[-1])
            # Just inside the interval to the left, so that a jump of f or x is not straddled.
            nudge = 1e-9 * mesh.widths.min()
            own = np.maximum(
                np.nextafter(times[inside] - nudge, -np.inf), np.nextafter(mesh.breaks[0] + nudge, np.inf)
            )
            columns = problem.timelines[subject].columns(own)
            f = problem.splines.program.compiled.rhs(mesh.evaluate(coefs, own), columns, self.theta[subject])[
                0
            ]
            result[subject, inside] = mesh.evaluate(coefs, own, 1) - f
        return result
