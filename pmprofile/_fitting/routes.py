"""The two routes from a start to an optimum of the exact likelihood, and which of them a model can afford."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.ladder import CLOSE, from_smooth
from pmprofile._fitting.optimiser import ROUND
from pmprofile._fitting.smooth import Smooth, noise_fitted, noise_items
from pmprofile._likelihood.objective import Meter, OutOfWork, Point
from pmprofile._likelihood.protocol import FIRM
from pmprofile._types import Floats

DIRECT, LADDER = "direct", "ladder"
#: While searching: how close a climb goes in standard errors, and the log-likelihood's error.
_TOLERANCE, _ERROR = 0.03, 0.02
#: A climb is given up if this many more rounds like its last would not catch up with the best.
_CATCH_UP = 10
#: A random start may take this share of the march's limit on steps.
_PATIENCE = 0.1
#: The strength of a spline that follows the data closely, and yet gives the hidden states a shape.
_LOOSE = 0.01


@dataclass(frozen=True, eq=False)
class End:
    """Where one climb ended. It is small, so that it can come back from another process."""

    route: str
    z: Floats
    value: float
    unit: float
    hessian: Floats
    #: Whether it could get no higher, and was not given up or cut short.
    arrived: bool
    work: float
    #: Whether its start was in part that of the best optimum so far, which makes it no independent trial.
    borrowed: bool = False


@dataclass(frozen=True, eq=False)
class Routes:
    """`base` is any climb of the model. Without `exact`, as where an initial value is left to the spline,
    the ladder is the only route, and its end points are judged at a high rung."""

    base: Climb
    smooths: Sequence[Smooth]
    exact: bool = True

    def _start(self, z: Floats, work: float) -> Climb:
        objective = replace(self.base.objective, meter=Meter(work))
        return replace(self.base, objective=objective, point=Point(z, objective.top()))

    def _uphill(self, climb: Climb, best: float, patience: float) -> tuple[Climb, bool]:
        """Climb on the top rung. The meter is looked at between rounds, so that no progress is lost."""
        meter, arrived = climb.objective.meter, True
        work, meter.limit = meter.limit, np.inf

        def hopeless(before: Point, after: Point) -> bool:
            nonlocal arrived
            behind = after.value - best > _CATCH_UP * (before.value - after.value) + after.unit
            arrived = not (behind or meter.spent > work)
            return not arrived

        limit = ROUND * (20 + climb.point.z.size)
        stages = climb.objective.top(allowed=_ERROR, patience=patience)
        climb = climb.maximised(stages, _TOLERANCE, limit, hopeless=hopeless)
        return climb, climb.point.finite and (climb.converged or arrived)

    def _up_the_ladder(self, climb: Climb, first: float | None) -> Climb:
        """A top rung whose path bends to the data takes over from a loose spline, with the smooth's noise."""
        if all(stage.solves_ode for stage in climb.point.stages) or not self.exact:
            return from_smooth(climb, self.smooths, FIRM if self.exact else CLOSE, first)
        z, climb = climb.point.z, from_smooth(climb, self.smooths, _LOOSE, first)
        z = np.where(noise_items(climb.objective, z), z, climb.point.z)
        return replace(climb, point=replace(climb.point, z=z), rungs=())

    def follow(
        self, route: str, z: Floats, work: float, best: float = np.inf, first: float | None = None
    ) -> tuple[End, Climb]:
        """One climb within a limit of `work`. Returns its end, and the climb where its route led: to that
        end, or to the ladder's last finite rung.

        `best` is the value to beat. Without one this is the user's guess, which gets full patience.
        """
        climb = ladder = self._start(z, work)
        try:
            if route == LADDER:
                climb = ladder = self._up_the_ladder(climb, first)
            elif best < np.inf:
                climb = replace(climb, point=Point(noise_fitted(climb.objective, z), climb.point.stages))
            arrived = climb.converged
            if self.exact:
                climb, arrived = self._uphill(climb, best, _PATIENCE if best < np.inf else 1.0)
        except OutOfWork:
            arrived = False
        point, spent = climb.point, climb.objective.meter.spent
        end = End(route, point.z, point.value, point.unit, point.hessian, arrived, spent)
        return end, ladder if route == LADDER else climb
