"""One replicate of the bootstrap. The objective says how replicates are drawn."""

from collections.abc import Sequence
from dataclasses import replace

from pmprofile._fitting.climb import Climb
from pmprofile._fitting.meshing import refined
from pmprofile._intervals.estimates import flattened
from pmprofile._likelihood.handover import publish
from pmprofile._types import Floats

_MOST_EVALUATIONS = 200


def refitted_to(climb: Climb, replicate: Sequence[Floats], *, exact: bool) -> Floats:
    """The reported values at the optimum for a replicate. The climb stands at the estimate."""
    objective = climb.objective.on_replicate(replicate)
    climb = replace(climb, objective=objective).maximised(
        climb.point.stages, objective.closest, _MOST_EVALUATIONS
    )
    climb = refined(climb)[0] if climb.firm else climb
    if not climb.converged:
        raise RuntimeError(climb.point.cause or "the optimiser did not converge")
    if objective.coordinates.report.solved:
        publish(objective, climb.point, exact=exact)
    return flattened(objective.coordinates.report.point(climb.point.z))
