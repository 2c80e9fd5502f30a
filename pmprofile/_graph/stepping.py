"""A whole explicit step and its adjoint as straight-line code, for subjects that are marched side by side.

With f written into each stage, the stages stay in registers. `march.abreast` describes the arrays.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pmprofile._graph.terms.code import Code, Module
from pmprofile._graph.terms.scalars import Algebra, Formula, Scalar
from pmprofile._numerics.march.tableaux import DENSE, EXPLICIT, EXPLICIT_ERROR, EXPLICIT_TIMES, STAGES
from pmprofile._types import Floats

type Vector = list[Scalar]


@dataclass(frozen=True)
class _Writer:
    algebra: Algebra
    d: int

    def read(self, array: str, row: int) -> Vector:
        return [self.algebra.term(f"{array} {row * self.d + k}") for k in range(self.d)]

    def plus(self, *vectors: Vector) -> Vector:
        return [self.algebra.add(*items) for items in zip(*vectors, strict=True)]

    def weighted(self, weights: Floats, vectors: Iterable[Vector]) -> Vector:
        """h times the weighted sum."""
        algebra, h = self.algebra, self.algebra.term("time 1")
        sums = (algebra.dot(items, weights.tolist()) for items in zip(*vectors, strict=True))
        return [algebra.multiply(h, own) for own in sums]

    def at_stage(self, formula: Formula, stage: int, **arrays: Vector) -> Vector:
        algebra = self.algebra
        delay = algebra.multiply(algebra.term("time 1"), float(EXPLICIT_TIMES[stage]))
        leaves = {f"{name} {k}": item for name, own in arrays.items() for k, item in enumerate(own)}
        return algebra.substitute(formula, leaves | {"time 0": algebra.add(algebra.term("time 0"), delay)})

    def step(self, f: Formula) -> Vector:
        stages, slopes = [self.read("x", 0)], [self.read("seed", 0)]
        for i in range(1, STAGES):
            stages.append(self.plus(stages[0], self.weighted(EXPLICIT[i, :i], slopes)))
            slopes.append(self.at_stage(f, i, x=stages[i]))
        error, powers = self.weighted(EXPLICIT_ERROR, slopes), [self.weighted(own, slopes) for own in DENSE.T]
        return [item for own in (*stages, error, error, *powers, *slopes[-2:]) for item in own]

    def step_back(self, back: Formula) -> tuple[Vector, Vector]:
        """The adjoint at the step's start, and what those of the values gain."""
        on_end, on_start, *on_powers = (self.read("seed", row) for row in range(2 + DENSE.shape[1]))
        on_stages, sums = list[Vector](), list[Vector]()
        for i in reversed(range(STAGES)):
            on_slope = self.weighted(np.r_[DENSE[i], EXPLICIT[:i:-1, i]], [*on_powers, *on_stages])
            pulled = self.at_stage(back, i, x=self.read("x", i), seed=on_slope)
            on_stages.append(pulled[: self.d] if on_stages else self.plus(on_end, pulled[: self.d]))
            sums.append(pulled[self.d :])
        return self.plus(on_start, *on_stages), self.plus(*sums)


def steps_in_lanes(algebra: Algebra, f: Vector, back: Sequence[Scalar], sums: Mapping[int, Scalar]) -> Code:
    """`back` is seed . df/dx, and `sums` is seed . df/dvalues."""
    writer, module = _Writer(algebra, len(f)), Module(algebra)
    module.add_in_lanes("step_in_lanes", writer.step(algebra.formula(f)), {})
    adjoint, gains = writer.step_back(algebra.formula([*back, *sums.values()]))
    module.add_in_lanes("back_in_lanes", adjoint, dict(zip(sums, gains, strict=True)))
    return module.code()
