"""Testing lambda and the knots at a climb's point, and the one routine that adapts a mesh to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmprofile._fitting.climb import CLOSELY, Climb
from pmprofile._likelihood.choice import has_top

#: How far a finer mesh, and a larger lambda, may move the answer (see `Climb.gap`). Lambda costs no
#: time, so it gets the smaller share.
MESH_GAP, LAM_GAP = 0.015, 0.005
#: Standard errors. Of a few hundred draws some lie this far out, and λ and the knots must serve them too.
_FARTHEST = 3.0
#: Each round can make a mesh several times finer, so these are enough to reach the limit.
_MOST_ROUNDS = 12


def mesh_gap(climb: Climb, positions: Sequence[int] | None = None, reach: float = _FARTHEST) -> float:
    stages = climb.point.stages
    return climb.gap(
        [s.finer() if positions is None or i in positions else s for i, s in enumerate(stages)], reach=reach
    )


def lam_gap(climb: Climb, positions: Sequence[int], reach: float = _FARTHEST) -> float:
    stages, base = list(climb.splines), list(climb.splines)
    for i in positions:
        if not has_top([stages[i].problem]):
            base[i] = stages[i].finer()
        stages[i] = base[i].stiffer()
    same = all(a is b for a, b in zip(base, climb.point.stages, strict=True))
    return climb.gap(stages, None if same else base, reach)


def refined(climb: Climb, *, coarsen: bool = False, fixed: bool = False) -> tuple[Climb, bool]:
    """Adapt the meshes that are ours to choose until halving them changes nothing. Tells if that worked.

    The climb goes to the optimum on each new mesh, unless its point is `fixed`.
    """
    chosen = [i for i, stage in enumerate(climb.point.stages) if stage.refinable]
    failures = 0
    for _ in range(_MOST_ROUNDS if chosen else 0):
        if not climb.point.finite or failures == 2:
            break
        ratio, allowed = mesh_gap(climb, chosen) / MESH_GAP, climb.roughness
        if ratio < 1 and not (coarsen and ratio < 0.1):
            return climb, True
        if ratio >= 1:
            ours = [climb.point.stages[i] for i in chosen]
            if any(stage.is_finest for stage in ours):
                break
            allowed = min(allowed, max(stage.roughness() for stage in ours) or 1.0)
        # The gap is about proportional to the roughness. Aim for half of what is allowed.
        allowed *= np.clip(0.5 / max(ratio, 1e-9), 3e-4, 30)
        stages = [stage.adapted(allowed) for stage in climb.point.stages]
        climb = (
            replace(climb, roughness=allowed)
            .maximised(stages, np.inf if fixed else CLOSELY, 100)
            .recorded(climb.lam)
        )
        failures, coarsen = 0 if climb.converged else failures + 1, coarsen and ratio >= 1
    return climb, not chosen
