"""All that a user says of one ODE, as one value."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from pmprofile._model.declared.forcing import Event, Input, SteadyState
from pmprofile._model.declared.observations import Observations
from pmprofile._types import Column, Value

type Rhs = Callable[..., Mapping[str, Value]]
type Params = Mapping[str, Value | Input]
type Initial = Mapping[str, Value | None] | SteadyState
#: The noise in the dynamics: one state's, and all.
type Size = Value | str | Callable[..., Value]
type Sources = Mapping[str, Size] | Sequence[Mapping[str, Size]]


@dataclass(frozen=True, eq=False)
class Description:
    """The arguments of `ProfiledODE`."""

    name: str
    rhs: Rhs
    params: Params
    initial: Initial
    observations: Sequence[Observations]
    events: Sequence[Event]
    breakpoints: Column | None
    t0: Value | None
    time_unit: str | None
    lam: float | None
    knots: Column | None
    order: int
    weights: float | Mapping[str, Value] | None
    noise: Sources | None = None
