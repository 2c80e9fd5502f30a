"""One ODE with its data, apart from the graph of its parameters."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pmprofile._graph.generated.dynamics import Dynamics
from pmprofile._graph.generated.measuring import Measures
from pmprofile._graph.generated.noise import NoiseCode
from pmprofile._graph.generated.program import Program
from pmprofile._graph.quick import COMPILING
from pmprofile._model.declared.options import Options
from pmprofile._model.problem.formulas import Formulas
from pmprofile._model.problem.laws import Law
from pmprofile._model.problem.noise import Noise, NoiseStart
from pmprofile._model.problem.rows import Rows
from pmprofile._model.problem.settings import Published, Setting
from pmprofile._model.problem.spline import Splines
from pmprofile._model.problem.timetable import Timeline
from pmprofile._model.reading.inputs import Table
from pmprofile._model.reading.schedule import Schedule
from pmprofile._numerics.expected import expect_kernels
from pmprofile._numerics.machine import Machine
from pmprofile._numerics.rows import STATE
from pmprofile._types import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Roles:
    """What the columns of theta are for."""

    initial: slice
    free: Flags  # by state: whether its initial value is left to the inner problem
    held: Flags  # the inner problem keeps these at the reference
    dispersion: Flags  # these set the spread or shape of the noise, and nothing else
    fixed: Floats  # what the inner problem uses whatever theta holds; NaN elsewhere
    estimated: Flags  # these hold free variables
    varying: Flags  # these have derivatives
    driving: Flags  # and these of them move the states


@dataclass(frozen=True, eq=False)
class Code:
    """A model's generated code. The spline's needs second derivatives, so it is made only when asked for."""

    dynamics: Dynamics
    measures: Measures
    #: The fields of a `PLAN` for the events.
    timetable: dict[str, Any]
    spline: Callable[[], Program]
    #: Why there can be no spline, if so.
    obstacle: str
    #: Whether the initial values are only a guess at a steady state.
    settles: bool
    formulas: Formulas
    #: The items of each state.
    states: dict[str, list[int]]
    #: By variable. A `Loss` has none.
    laws: list[Law | None]
    noise: NoiseCode | None


@dataclass(frozen=True, eq=False)
class Problem:
    """An immutable value. The setting that its graph uses is kept apart, in `published`."""

    name: str
    labels: list[str]  # of the scalar states
    schedule: Schedule
    options: Options
    timelines: list[Timeline]
    inputs: dict[str, list[Table]]
    code: Code
    roles: Roles
    rows: Rows
    #: None for an ODE with no noise in the dynamics.
    noise_start: NoiseStart | None = None
    #: By this number compiled code finds the problem's machine, in any process.
    handle: int = field(default_factory=lambda: 1 + secrets.randbits(52))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "machine"}

    @property
    def count(self) -> int:
        return self.schedule.count

    @property
    def n_left_to_spline(self) -> int:
        """How many initial values only a spline can find. With noise they are integrated out instead."""
        return 0 if self.code.noise else self.count * int(self.roles.free.sum())

    @property
    def has_data(self) -> bool:
        """Otherwise its rows only say where to simulate."""
        return all(series.has_data for series in self.rows.variables)

    @cached_property
    def active(self) -> Ints:
        """The columns of theta that have derivatives. A *slot* is a position in this list."""
        return np.flatnonzero(self.roles.varying)

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        width = max(len(reader.law.used) for reader in self.code.measures.readers)
        return len(self.labels), self.rows.stop_times.size, self.rows.times.size, width

    @cached_property
    def located(self) -> tuple[Ints, Ints, Ints]:
        """Each argument of a row that varies with the states: (row, argument, series)."""
        triples = [
            np.c_[series.rows, np.full((series.rows.size, 2), (argument, index))]
            for index, (series, reader) in enumerate(
                zip(self.rows.series, self.code.measures.readers, strict=True)
            )
            for argument in reader.location
        ]
        return tuple(np.vstack(triples).T)

    @cached_property
    def machine(self) -> Machine:
        def fields() -> dict[str, Any]:
            code = self.code
            expect_kernels(None if code.obstacle else self.options.order, noisy=code.noise is not None)
            dynamics = code.dynamics.fields | code.dynamics.functions()
            return dynamics | code.measures.fields() | code.timetable | self.rows.fields()

        with COMPILING:
            return Machine.find(self.handle, fields)

    @property
    def piecewise_linear(self) -> bool:
        """Whether some series' g has no curvature in the states, as for a Laplace distribution."""
        return any(reader.law.linear for reader in self.code.measures.readers)

    def states_of(self, index: int) -> Ints:
        return self.code.measures.readers[index].reads(STATE)

    @cached_property
    def splines(self) -> Splines:
        return Splines(self)

    @cached_property
    def noise(self) -> Noise:
        return Noise(self)

    @cached_property
    def published(self) -> Published:
        return Published(self)

    @property
    def setting(self) -> Setting:
        return self.published.setting

    @property
    def notice(self) -> int:
        return self.setting.notice

    def ready(self) -> Machine:
        """The machine, with all the code that the present setting needs."""
        return self.setting.machine(self)
