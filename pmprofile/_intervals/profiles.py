"""Profile-likelihood intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.meshing import refined
from pmprofile._fitting.optimiser import minimise
from pmprofile._intervals.covariance import Covariances
from pmprofile._intervals.estimates import ON_BOUND, REGULAR, Estimates, Link
from pmprofile._likelihood.objective import Point, Stages
from pmprofile._types import Floats

#: A value on its bound is drawn back by up to this many units of its log or logit, to see its scale.
_MOST_PROBES = 50
#: How close to its best a point of the profile is, in standard errors.
_TOLERANCE = 0.01
#: A likelihood that is sampled may stall where its sample is renewed. It is then climbed again.
_ATTEMPTS = 3


class Tracer:
    """Maximises the likelihood with one reported value tied, by a stiff spring, to each of many targets.

    Wherever the value comes to rest, the others are at their best for it, so that is an exact point
    of the profile. This serves a Deterministic as well as a free variable.
    """

    def __init__(self, climb: Climb, estimates: Estimates, covariances: Covariances, row: int) -> None:
        self.climb, self.coordinates, self.row = climb, climb.objective.coordinates, row
        self.solved = row >= self.coordinates.report.with_slopes(self.climb.point.z, solved=False)[0].size
        if self.climb.at_top:
            self.climb = self.climb.maximised(
                [stage.within(1e-4) for stage in climb.point.stages], climb.objective.closest, 50
            )
        for stage in self.climb.point.stages if self.solved else ():
            stage.problem.published.set(stage.setting)
        self.top, self.support = self.climb.point, estimates.link[row : row + 1]
        self.link = (
            Link(np.array([-np.inf]), np.array([np.inf]))
            if estimates.status[row] == ON_BOUND
            else self.support
        )
        self.centre, slope = self.linked(self.top.z)
        usual, own = (float(slope @ covariances.matrix(kind) @ slope) for kind in ("information", None))
        # A loss is no log-likelihood: rescale it so that its curvature gives the sandwich variance.
        self.unit = own / usual if estimates.status[row] == REGULAR and usual > 0 else self.top.unit
        self.width = np.sqrt(own)
        if estimates.status[row] == ON_BOUND:
            self.width = self.width_on_bound(slope)
        elif estimates.status[row] != REGULAR or not self.width > 0:
            self.width = max(0.3, 0.3 * abs(self.centre) * np.isinf(self.link.lower[0]))

    def width_on_bound(self, slope: Floats) -> float:
        """How far the value can leave its bound before the likelihood falls, with the others held.

        The curvature alone would overstate that for a variance, where it vanishes at zero.
        """
        top, objective = self.top, self.climb.objective
        alone = np.abs(slope) / np.sqrt(np.abs(np.diag(top.hessian)) / self.unit + 1e-300)
        z, item = top.z.copy(), np.argmax(alone)
        for _ in range(_MOST_PROBES):
            z[item] -= np.sign(top.z[item] - self.climb.origin[item])
            width = abs(self.linked(z)[0] - self.centre)
            if not (width < alone[item] and objective(z, top.stages, 0).value < top.value + self.unit / 2):
                return float(np.fmin(width, alone[item]))
        return float(alone[item])

    def linked(self, z: Floats) -> tuple[float, Floats]:
        value, jacobian = self.coordinates.report.with_slopes(z, solved=self.solved)
        linked, slope = self.link.forward(value[self.row : self.row + 1])
        return float(linked[0]), slope[0] * jacobian[self.row]

    def rest_at(self, target: float, width: float, start: Point) -> Point | None:
        climb, stiffness = self.climb, self.unit / (0.05 * width) ** 2

        def tied(z: Floats, stages: Stages) -> Point:
            point = climb.objective(z, stages)
            value, slope = self.linked(z)
            if not (point.finite and np.isfinite(value + slope.sum())):
                return Point(z, stages)
            return replace(
                point,
                value=point.value + stiffness * (value - target) ** 2 / 2,
                gradient=point.gradient + stiffness * (value - target) * slope,
                hessian=point.hessian + stiffness * np.outer(slope, slope),
                bend=point.bend * (slope == 0),
            )

        found, tolerance = start, max(_TOLERANCE, climb.objective.closest)
        for _ in range(_ATTEMPTS if climb.objective.is_dear else 1):
            found, converged = minimise(tied, tied(found.z, found.stages), climb.space, tolerance, 100)
            if converged or not found.finite:
                break
        if (
            converged and climb.firm and any(own.refinable for own in found.stages)
        ):  # the mesh was only tested at the estimate
            stages = refined(replace(climb, point=climb.objective(found.z, found.stages)), fixed=True)[
                0
            ].point.stages
            found, converged = minimise(tied, tied(found.z, stages), climb.space, tolerance, 100)
        return climb.objective(found.z, found.stages) if converged else None

    def root(self, point: Point) -> float:
        """The square root of the deviance."""
        return float(np.sqrt(max(2 * (point.value - self.top.value) / self.unit, 0)))

    def crossing(self, quantile: float, inside: Point, outside: Point) -> float:
        """The linked value between two points at which `root` is `quantile`, by false position."""
        low, high = ((self.root(point), self.linked(point.z)[0]) for point in (inside, outside))
        for _ in range(6):
            end = float(np.interp(quantile, [low[0], high[0]], [low[1], high[1]]))
            found = self.rest_at(end, abs(high[1] - low[1]) / 10, inside)
            if found is None or abs((root := self.root(found)) - quantile) < 1e-3:
                break
            pair = root, self.linked(found.z)[0]
            low, high = (pair, high) if root < quantile else (low, pair)
        return end

    def side(self, sign: int, quantile: float) -> tuple[list[tuple[float, float]], float]:
        """The (linked value, minus log-likelihood) along one side, and the end of the interval."""
        edge = (self.support.upper if sign > 0 else self.support.lower)[0]
        points, roots, path = [(self.centre, self.top.value)], [0.0], [self.top]
        other = (self.support.lower if sign > 0 else self.support.upper)[0]
        if self.link is not self.support and abs(edge - self.centre) < abs(other - self.centre):
            return [], edge
        step = 0.4 * self.width
        for _ in range(40):
            found = self.rest_at(points[-1][0] + sign * step, step / 0.4, path[-1])
            if found is None:
                step /= 3
                if step < 1e-3 * self.width:
                    break
                continue
            position, root = self.linked(found.z)[0], self.root(found)
            if root > quantile > roots[-1] and root - roots[-1] > 0.6:
                step /= 2
                continue
            step *= np.clip(0.3 / max(root - roots[-1], 1e-9), 0.3, 2)
            points.append((position, found.value))
            roots.append(root)
            path.append(found)
            if root > quantile + 0.3:
                break
            linear = np.isinf(self.link.lower[0]) and np.isinf(self.link.upper[0])
            if root < quantile and abs(position - self.centre) > (
                1e4 * self.width if linear else 12 + 5 * self.width
            ):
                return points[1:], edge
        if max(roots) < quantile:
            return points[1:], np.nan
        after = int(np.argmax(np.array(roots) >= quantile))
        end = self.crossing(quantile, path[after - 1], path[after])
        return points[1:], float(self.link.backward(np.array([end]))[0])

    def traced(self, quantile: float, loglik: float) -> tuple[pd.DataFrame, float, float]:
        """The curve and the ends of the interval. `loglik` is that of the estimate."""
        (below, lower), (above, upper) = (self.side(sign, quantile) for sign in (-1, 1))
        linked, value = np.array(sorted([*below, (self.centre, self.top.value), *above])).T
        rise = value - self.top.value
        columns = {
            "value": self.link.backward(linked),
            "loglik": loglik - rise,
            "deviance": 2 * rise / self.unit,
        }
        return pd.DataFrame(columns), lower, upper
