"""Reading the parts of an ODE in order, and putting them together as a `Problem`.

The order matters: it is that of theta's columns, which is part of the format of stored results.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pytensor.graph.traversal import ancestors

from pmprofile._graph.generated.dynamics import Cells, Dynamics, Rule, build_dynamics
from pmprofile._graph.generated.measuring import Measures, build_measures
from pmprofile._graph.generated.noise import build_noise
from pmprofile._graph.generated.program import build_program
from pmprofile._graph.tracing import unknown
from pmprofile._model.declared.description import Description
from pmprofile._model.declared.forcing import SteadyState, is_symbolic
from pmprofile._model.declared.observations import Loss, Observations
from pmprofile._model.declared.options import Options
from pmprofile._model.problem.equations import Equations
from pmprofile._model.problem.formulas import Formulas
from pmprofile._model.problem.noise import read_noise, refuse_joined
from pmprofile._model.problem.parameters import Parameters
from pmprofile._model.problem.problem import Code, Problem, Roles
from pmprofile._model.problem.rows import Rows, Series
from pmprofile._model.problem.series import INNER_FLOOR, Traced, trace_series
from pmprofile._model.problem.timetable import Beginning, march_fields, timelines
from pmprofile._model.reading.columns import find_subjects, read_labels
from pmprofile._model.reading.events import EventTable, read_events
from pmprofile._model.reading.inputs import Table
from pmprofile._model.reading.listing import warn_of_false_samples, warn_of_missed_doses
from pmprofile._model.reading.periodic import warn_if_not_periodic
from pmprofile._model.reading.schedule import Schedule
from pmprofile._numerics import plan
from pmprofile._numerics.rows import STATE
from pmprofile._types import Ints, Tensor, Value


def _earlier_values(equations: Equations, rest: SteadyState) -> list[tuple[str | int, int]]:
    """Pairs of a column of theta, or an input's name, and the column that replaces it until t0."""
    pairs: list[tuple[str | int, int]] = []
    for name, value in rest._params.items():
        where = f"SteadyState, params[{name!r}]"
        if name not in equations.p:
            raise unknown(name, "parameter", list(equations.p), where)
        own = equations.parameters.entry(value, where).source
        wanted = equations.params[name].source if name in equations.params else None
        if own.shape != (wanted.shape if wanted else ()):
            raise ValueError(f"{where} has shape {own.shape}, unlike the entry of `params` that it replaces.")
        pairs += zip(wanted.items if wanted else [name], own.items, strict=True)
        if own.varies:
            equations.make_varying(name)
    return pairs


def _beginning(
    equations: Equations, schedule: Schedule, t0: Value | None, rest: SteadyState | None
) -> Callable[[Cells], Beginning]:
    """Add the columns that the start needs. Its cells are only known once theta is complete."""
    parameters, onset, settling = equations.parameters, -1, np.full(schedule.count, rest is not None)
    if schedule.onset:
        piece = parameters.entry(t0, "`t0`")
        if piece.source.shape:
            raise ValueError("`t0` must be one time, or one for each subject.")
        onset = piece.source.start
    if rest is not None and rest._subjects is not None:
        labels = read_labels(list(rest._subjects), len(rest._subjects), "SteadyState, `subjects`")
        chosen = find_subjects(labels, schedule.subjects, "SteadyState")
        settling = settling if chosen is None else np.isin(np.arange(schedule.count), chosen)
    pairs = [] if rest is None else _earlier_values(equations, rest)
    if rest is not None:  # a spline's initial values follow the parameters
        if any(equations.free):
            raise ValueError("Each guess of a `SteadyState` must be a number or a model variable, not None.")
        equations.initial = list(map(parameters.made_varying, equations.initial))

    def complete(cells: Cells) -> Beginning:
        swaps = []
        for target, column in pairs:
            level = (
                cells.of_input(list(equations.tables).index(target)) if isinstance(target, str) else target
            )
            others = (
                (1, 3, 4)[: max(equations.tables[target][0].degree, 1)] if isinstance(target, str) else ()
            )
            swaps += [(level, column), *((level + offset, -1) for offset in others)]  # an input is held level
        return Beginning(
            equations.initial[0].columns.start, onset, settling, np.array(swaps, np.int64).reshape(-1, 2)
        )

    return complete


def _place_rows(traced: Sequence[Traced], schedule: Schedule) -> tuple[list[Series], list[Series], Ints]:
    """Order the rows by subject and series. Returns the series by item, the whole ones, and that order."""
    numbers, first = [], 0
    for own in traced:
        items, source = own.measurement.items, own.source
        within = 0 if source._items is None else np.searchsorted(items or [], source._items[source._kept])
        numbers.append(np.broadcast_to(first + within, source._kept.size))
        first += len(items or [0])
    owners = np.concatenate(schedule.owners)
    order = np.lexsort((np.concatenate(numbers), owners))
    places = np.split(np.argsort(order), np.cumsum([own.size for own in numbers])[:-1])

    def series(source: Observations, positions: Ints, labels: Ints) -> Series:
        rows = np.sort(positions)
        bounds = np.searchsorted(owners[order[rows]], np.arange(schedule.count + 1))
        return Series(
            source.name,
            isinstance(source, Loss),
            positions,
            rows,
            bounds,
            labels,
            source._has_data,
            source._listed(labels),
        )

    parts = [
        series(own.source, positions[number == each], own.source._kept[number == each])
        for own, positions, number in zip(traced, places, numbers, strict=True)
        for each in np.unique(number)
    ]
    return (
        parts,
        [
            series(own.source, positions, own.source._kept)
            for own, positions in zip(traced, places, strict=True)
        ],
        order,
    )


def _roles(equations: Equations, dynamics: Dynamics, n_dynamic: int) -> Roles:
    """The first `n_dynamic` columns of theta are those that were there before any series was read."""
    parameters = equations.parameters
    floors, dispersion = parameters.flags(equations.floors), parameters.flags(equations.dispersion)
    dispersion[dynamics.driving[dynamics.driving < parameters.size]] = False
    varying = parameters.flags([piece for piece in parameters.pieces if piece.source.varies])
    # An entry of `params` that only the series read does not move the states.
    idle = parameters.flags(list(equations.params.values())) & ~np.isin(
        np.arange(parameters.size), dynamics.driving
    )
    return Roles(
        slice(equations.initial[0].columns.start, equations.initial[-1].columns.stop),
        np.array(equations.free),
        parameters.flags(equations.held) | floors,
        dispersion | floors,
        np.where(floors, INNER_FLOOR, np.nan),
        parameters.flags([piece for piece in parameters.pieces if piece.estimated]),
        varying,
        varying & ~idle & (np.arange(parameters.size) < n_dynamic),
    )


def _obstacle(
    events: EventTable,
    inputs: Sequence[Sequence[Table]],
    schedule: Schedule,
    dynamics: Dynamics,
    roles: Roles,
) -> str:
    if any(own[0].lag is not None for own in inputs):
        return "an Input's `lag` is a model variable, and a mesh cannot follow a moving time"
    timing = dynamics.timing
    if roles.estimated[timing[timing < roles.estimated.size]].any() or (timing >= roles.estimated.size).any():
        return "`rhs` switches at a time that is estimated, and a mesh cannot follow a moving time"
    if schedule.onset:
        return "`t0` is estimated, and a mesh cannot follow a moving time"
    if any(np.isinf(times).any() for times in schedule.times):
        return events.obstacle or "it has data at the steady state, where no spline reaches"
    return events.obstacle


def _formulas(equations: Equations, f: Tensor, rules: Sequence[Rule], spread: Tensor | None) -> Formulas:
    graphs = [f, *(graph for rule in rules for graph in (rule.values, rule.when) if graph is not None)]
    graphs += [] if spread is None else [spread]
    read = set(ancestors(graphs := equations.with_estimated_inputs(graphs))) | {equations.t}
    return Formulas(
        graphs,
        {variable: source for variable, source in equations.all_sources().items() if variable in read},
        [*equations.params, *equations.tables],
        [piece.where for piece in equations.parameters.pieces for _ in piece.source.items],
    )


def _cells(equations: Equations, table: EventTable) -> Cells:
    tables, flows = equations.tables, table.rows[:, plan.FLOW]
    return Cells(
        equations.parameters.size,
        tuple(own[0].degree for own in tables.values()),
        tuple(own[0].start is not None or label in equations.replaced for label, own in tables.items()),
        tuple(np.unique(flows[flows >= 0]).astype(int).tolist()),
    )


def _labels(equations: Equations) -> list[str]:
    return [
        state + (f"[{', '.join(map(str, index))}]" if index else "")
        for state, source in equations.states.items()
        for index in np.ndindex(source.shape)
    ]


def _rows(equations: Equations, traced: Sequence[Traced], schedule: Schedule) -> Rows:
    (series, variables, order), sources = _place_rows(traced, schedule), equations.all_sources()
    random = [
        (i, sources[key].start) for i, own in enumerate(traced) for key in own.rows if sources[key].varies
    ]
    times, owners = np.concatenate(schedule.times)[order], np.concatenate(schedule.owners)[order]
    items = np.concatenate([own.source._kept_items for own in traced])[order]
    n_row = len(equations.columns) + 1 + max(len(own.rows) for own in traced)
    return Rows(
        series, variables, times, owners, items, schedule.count, n_row, 1 + len(equations.tables), random
    )


def _check_series(given: Description, equations: Equations, rows: Rows, measures: Measures) -> None:
    by_name = {own.name: own for own in given.observations}
    reading = [
        (by_name[own.name], own.labels, reader.reads(STATE))
        for own, reader in zip(rows.series, measures.readers, strict=True)
    ]
    if not any(states.size for _, _, states in reading):
        raise ValueError("No series depends on a state. Name one in an argument, as in mu='V'.")
    warn_of_false_samples(given.events, given.observations)
    warn_of_missed_doses(given.events, equations.states, reading)


def assemble(given: Description, parameters: Parameters) -> tuple[Problem, Equations, list[Traced]]:
    rest, t0, events = (
        given.initial if isinstance(given.initial, SteadyState) else None,
        given.t0,
        given.events,
    )
    onset = is_symbolic(t0) and bool(parameters.unknowns(parameters.tensor(t0, "`t0`")))
    schedule = Schedule(
        given.observations, parameters.subjects, t0, given.time_unit, [event._times for event in events],
        onset=onset, rests=rest is not None,
    )  # fmt: skip
    initial = given.initial._guess if isinstance(given.initial, SteadyState) else given.initial
    equations = Equations(parameters, given.params, initial, schedule)
    options = Options(
        given.lam, given.knots, given.order, given.weights, equations.states, any(equations.free), schedule
    )
    kinks = (
        np.empty(0)
        if given.breakpoints is None
        else schedule.clock.numbers(given.breakpoints, "`breakpoints`")
    )
    f, d = equations.rhs(given.rhs), len(equations.free)
    if onset and rest is not None and equations.t in set(ancestors([f])):
        raise ValueError(
            "With an estimated `t0`, a `SteadyState` holds at all times before it, so `rhs` must not read "
            "`t`. Give what changes in time as an `Input` or an `Event`."
        )
    table = read_events(events, schedule, parameters, equations.states, equations.params)
    warn_if_not_periodic(equations, f, table)
    rules = [equations.rule(event) for event in events if event._has_formulas]
    beginning = _beginning(equations, schedule, t0, rest)
    (on_mesh,) = equations.with_estimated_inputs(
        [f if table.obstacle else equations.with_infusions(f, table.infusions)]
    )
    equations.seal_dynamics()
    n_dynamic = parameters.size
    traced = [trace_series(equations, series) for series in given.observations]
    spread = None if given.noise is None else read_noise(equations, given.noise)

    sources, inputs = equations.all_sources(), list(equations.tables.values())
    rows, cells = _rows(equations, traced, schedule), _cells(equations, table)
    n_row = rows.n_row
    dynamics = build_dynamics(f, rules, sources, cells, schedule.count)
    measurements = [own.measurement for own in traced]
    measures = build_measures(measurements, sources, n_row)
    _check_series(given, equations, rows, measures)
    roles = _roles(equations, dynamics, n_dynamic)
    code = Code(
        dynamics,
        measures,
        march_fields(table, inputs, beginning(cells), kinks, schedule, cells, dynamics, d),
        partial(
            build_program, on_mesh, measurements, sources, parameters.size, len(equations.columns), n_row
        ),
        _obstacle(table, inputs, schedule, dynamics, roles),
        rest is not None,
        _formulas(equations, f, rules, spread),
        {name: list(source.items) for name, source in equations.states.items()},
        [own.law(sources) for own in traced],
        None,
    )
    problem = Problem(
        given.name,
        _labels(equations),
        schedule,
        options,
        timelines(table, inputs, kinks),
        equations.tables,
        code,
        roles,
        rows,
    )
    if spread is not None:
        refuse_joined(problem)
        noise = build_noise(on_mesh, spread, measurements, sources, len(equations.columns), n_row)
        problem = replace(problem, code=replace(code, noise=noise))
    return problem, equations, traced
