"""The march's generated code: f with its first derivatives, its switches, and events' formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pmprofile._graph.generated.linearity import homogeneous, is_compartmental
from pmprofile._graph.generated.pulses import pulse_centres
from pmprofile._graph.generated.switching import Switches
from pmprofile._graph.kept import kept
from pmprofile._graph.stepping import steps_in_lanes
from pmprofile._graph.terms.builder import Builder, Source, Sparse, pattern
from pmprofile._graph.terms.code import THROUGH_MEMORY, Code
from pmprofile._graph.terms.scalars import Scalar, in_order, items_read
from pmprofile._graph.tracing import ROOTS_AND_LOGS, protected
from pmprofile._native.kernels import Compiled
from pmprofile._native.lanes import LANES
from pmprofile._numerics.march.sparse import analyse
from pmprofile._numerics.plan import BENT, CURVED, STRAIGHT, UNTIMED
from pmprofile._types import Ints

_SIGNATURE = "ptr %x, double %time, ptr %theta, ptr %seed, ptr noalias %out, ptr noalias %sums"
_FUNCTIONS = (
    "rhs",
    "back",
    "jacobian",
    "forcing",
    "outside",
    "switches",
    "switch_slopes",
    "rules",
    "rule_slopes",
    "linear_back",
    "linear_forcing",
)
#: Subjects are marched side by side if they fill the lanes, and f has no switches and at most this many
#: terms. A longer f keeps the processor busy by itself, and would only take longer to compile.
_MOST_IN_LANES = 300


@dataclass(frozen=True, eq=False)
class Rule:
    """An event with formulas: the states that it sets, their new values, and its condition, if any."""

    targets: tuple[int, ...]
    values: Any
    when: Any = None


@dataclass(frozen=True)
class Cells:
    """The values after theta that the code reads: those of each input, then a rate for each infused state.

    An input has three for each of its lines (see `Table`): the level, the slope, and the time from which that
    counts. The ones that are `estimated` have derivatives.
    """

    n_theta: int
    degrees: tuple[int, ...] = ()  # by input: 0, 1 or 3
    estimated: tuple[bool, ...] = ()
    infused: tuple[int, ...] = ()

    def of_input(self, index: int) -> int:
        return self.n_theta + sum(3 * (1 + (degree > 1)) for degree in self.degrees[:index])

    @property
    def flows(self) -> int:
        return self.of_input(len(self.degrees))

    @property
    def modes(self) -> int:
        return self.flows + len(self.infused)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`fields` are those of a `PLAN` that follow from the equations alone."""

    code: Code
    fields: dict[str, Any]
    #: The varying values that f reads, and those that a switch of the time alone does.
    driving: Ints
    timing: Ints
    #: Whether some switch reads a state, and the terms in f, which measure what a step costs.
    thresholds: bool = False
    n_terms: int = 0
    #: Whole steps, if subjects can be marched side by side.
    in_lanes: Code | None = None

    def functions(self) -> dict[str, Any]:
        library = self.code.compiled()
        return {name: library.function(name) for name in _FUNCTIONS} | {"lanes": self.lanes}

    def lanes(self) -> dict[str, Compiled]:
        """More fields of a `PLAN`, or none."""
        names = ("step_in_lanes", "back_in_lanes")
        return {name: self.in_lanes.compiled().function(name) for name in names} if self.in_lanes else {}


def build_dynamics(
    f: Variable, rules: Sequence[Rule], sources: Mapping[Variable, Source], cells: Cells, n_subjects: int
) -> Dynamics:
    """`sources` has the time as column 0, and the inputs as the next columns."""
    graphs = [f, *(graph for rule in rules for graph in (rule.values, rule.when) if graph is not None)]
    shape = [(rule.targets, rule.when is None) for rule in rules]
    read = set(ancestors(graphs))
    used = {v: s for v, s in sources.items() if v in read or s.array == "x" or s == Source("columns", 0)}
    many = n_subjects >= LANES
    return kept(
        f"dynamics {cells} {shape} {many}", graphs, used, lambda: _Generator(used, cells).run(f, rules, many)
    )


def _compressed(entries: Sparse, n_rows: int, places: Ints) -> tuple[Ints, Ints]:
    """Where each row's entries start, and each entry's place in the march's vector."""
    rows, columns = pattern(entries).T
    return np.searchsorted(rows, np.arange(n_rows + 1)), places[columns]


class _Generator:
    def __init__(self, sources: Mapping[Variable, Source], cells: Cells) -> None:
        self.cells, self.builder = cells, Builder({v: s for v, s in sources.items() if s.array != "columns"})
        builder, columns = self.builder, {s.start: v for v, s in sources.items() if s.array == "columns"}
        self.t, self.states = builder.place(columns.pop(0), Source("time", 0)), builder.varying("x")
        self.d, self.inputs = builder.items(self.states).size, {}
        for column, placeholder in columns.items():
            start, estimated = cells.of_input(column - 1), cells.estimated[column - 1]
            value = self.inputs[placeholder] = self.input_from(start, cells.degrees[column - 1], estimated)
            builder.lower.values[placeholder] = builder.lower([value])[0]
        self.flows = builder.new(Source("theta", cells.flows, (len(cells.infused),), True))
        self.values, self.in_lanes = builder.varying("theta"), cast("Code | None", None)
        self.places = np.r_[np.arange(self.d + 1), self.d + 1 + builder.items(self.values)]

    def input_from(self, start: int, degree: int, estimated: bool) -> Any:
        def cell(offset: int) -> Any:
            return self.builder.new(Source("theta", start + offset, (), estimated))

        if not degree:
            return cell(0)
        level, slope, since = cell(0), cell(1), pt.maximum(self.t - cell(2), 0)
        line = level + slope * since
        return line + since**2 * (cell(3) + cell(4) * since) if degree > 1 else line

    def add(self, name: str, **stores: Any) -> None:
        self.builder.module.add(name, _SIGNATURE, stores)

    def opened(self, graph: Any) -> Any:
        """The graph with each input as a function of its cells."""
        return graph_replace(graph, self.inputs, strict=False) if self.inputs else graph

    def slopes(self, graph: Any) -> Sparse:
        return self.builder.jacobian(self.opened(graph), [*self.states, self.t, *self.values])

    def linear(
        self, values: list[Scalar], sums: dict[int, Scalar], jacobian: Sparse, forcing: Sparse
    ) -> None:
        """The functions for leaps, if f suits them."""
        if self.d > LANES or not is_compartmental(self.d, jacobian):
            return
        parts = [
            homogeneous(self.builder.algebra, own) for own in (values, [*sums.values()], [*forcing.values()])
        ]
        if None not in parts:
            self.add("linear_back", sums=dict(zip(sums, parts[1] or [], strict=True)))
            self.add("linear_forcing", out=parts[2])

    def flow(self, f: Any, smooth: bool, many: bool) -> tuple[dict[str, Any], Ints, int]:
        """The functions of f itself. It is `smooth` if there are no switches or triggered events."""
        builder, d = self.builder, self.d
        (safe,) = protected([f], [*self.states, self.t, *self.inputs], ROOTS_AND_LOGS)
        timed = self.t in set(ancestors([f]))
        if safe is not f:
            self.add("outside", out=builder.terms(pt.isnan(f.sum())))
        if self.cells.infused:
            safe = safe[np.array(self.cells.infused)].inc(self.flows)
        safe = self.opened(safe)
        values = builder.terms(safe)
        back = builder.terms(builder.pulled_back(safe, self.states + self.values))
        entries, items = builder.entries(back), builder.items(self.values)
        jacobian = {key: value for key, value in entries.items() if key[1] < d}
        forcing = {(i, self.places[j + 1]): value for (i, j), value in entries.items() if j >= d}
        sums = {i: own for i, own in zip(items, back[d:], strict=True) if own != 0.0}
        self.add("rhs", out=values)
        self.add("back", out=back[:d], sums=sums)
        operations = {term.operation for term in in_order([*values, *back])}
        if smooth:
            self.linear(values, sums, jacobian, forcing)
        if (
            smooth
            and many
            and len(in_order(values)) <= _MOST_IN_LANES
            and operations.isdisjoint(THROUGH_MEMORY)
        ):
            self.in_lanes = steps_in_lanes(builder.algebra, values, back[:d], sums)
        self.add("jacobian", out=list(jacobian.values()))
        self.add("forcing", out=list(forcing.values()))
        fields, products = analyse(d, pattern(jacobian))
        work = sum(
            t.arguments[0].entries.size / 4 if t.operation == "product" else 1 for t in in_order(values)
        )
        # Each stage takes about three Newton steps, and each sweep factorises again.
        cost = 3 + (6 * fields["n_factor"] + 2 * products) / (work + 10 * d)
        more = {
            "n_forcing": len(forcing),
            "forcing_at": pattern(forcing),
            "timed": timed,
            "unread": sum(1 << k for k in {*range(min(d, LANES))} - {column for _, column in jacobian}),
            "implicit_cost": cost,
            "autonomous": not items_read(values, "time"),
        }
        return fields | more, np.unique(pattern(forcing)[:, 1]) - d - 1, int(work)

    def paces(self, slopes: Sparse, count: int) -> Ints:
        """How each switch's argument depends on the time, from its slopes."""
        paces = np.full(count, UNTIMED)
        for (row, column), slope in sorted(slopes.items(), key=lambda pair: pair[0][1]):
            # An input's slope reads the time only to see if it has begun.
            reads = {term.operation.split()[0] for term in _beyond_comparisons(slope)}
            if column < self.d and "x" in reads:
                paces[row] = BENT
            elif column == self.d:
                paces[row] = CURVED if "time" in reads or paces[row] == BENT else STRAIGHT
        return paces

    def switching(self, switches: Switches, conditions: list[Any]) -> tuple[dict[str, Any], Ints, bool]:
        builder, count = self.builder, len(switches.kinds)
        arguments = pt.concatenate(switches.arguments) if count else pt.zeros(0)
        terms, slopes = builder.terms(arguments), self.slopes(arguments)
        paces = self.paces(slopes, count)
        # Nothing jumps where a switch is only watched, so its time needs no derivative.
        slopes = {key: slope for key, slope in slopes.items() if key[0] < count - switches.n_watches}
        self.add("switches", out=terms + [term for own in conditions for term in builder.terms(own)])
        self.add("switch_slopes", out=list(slopes.values()))
        bounds, places = _compressed(slopes, count, self.places)
        stateful = np.array([bool(items_read([own], "x")) for own in terms], bool)
        stateful[count - switches.n_watches :] = False
        timing = places[(places > self.d) & ~np.repeat(stateful, np.diff(bounds))] - self.d - 1
        fields = {
            "n_switches": count,
            "n_triggers": len(conditions),
            "curved": (paces >= CURVED).any(),
            "switch_kinds": np.c_[switches.kinds, paces].astype(np.int64),
            "switch_bounds": bounds,
            "switch_at": places,
        }
        return fields, np.unique(timing), bool(stateful.any())

    def ruling(self, rules: Sequence[Rule]) -> dict[str, Any]:
        graph = (
            pt.concatenate([self.builder.prepared(rule.values) for rule in rules]) if rules else pt.zeros(0)
        )
        (graph,) = protected([graph], self.states, ROOTS_AND_LOGS)
        terms, slopes = self.builder.terms(graph), self.slopes(graph)
        self.add("rules", out=terms)
        self.add("rule_slopes", out=list(slopes.values()))
        bounds, places = _compressed(slopes, len(terms), self.places)
        return {
            "rule_starts": np.cumsum([0, *(len(rule.targets) for rule in rules)]),
            "rule_targets": np.array([target for rule in rules for target in rule.targets], np.int64),
            "rule_bounds": bounds, "rule_at": places,
            "trigger_rules": np.flatnonzero([rule.when is not None for rule in rules]),
        }  # fmt: skip

    def refuse_equalities(self, f: Any, conditions: list[Any]) -> None:
        """With its switches held, a condition reads the time or a state only in a test for equality."""
        terms, rates = [term for own in conditions for term in self.builder.terms(own)], self.builder.terms(f)
        moving = [rates[k] != 0.0 or k in self.cells.infused for k in items_read(terms, "x")]
        if items_read(terms, "time") or any(moving):
            raise ValueError(
                "An Event's `when` tests the time or a state for equality, which holds only for an instant "
                "and would be missed. Use `>=` or `<=`, or for known moments give the Event `times`."
            )

    def run(self, f: Variable, rules: Sequence[Rule], many: bool) -> Dynamics:
        switches = Switches(self.builder, self.cells.modes)
        graphs = [f, *(pt.neq(rule.when, 0) for rule in rules if rule.when is not None)]
        f, *conditions = switches.held([self.builder.prepared(graph) for graph in graphs])
        self.refuse_equalities(f, conditions)
        for centre in pulse_centres(f, self.t, self.states):
            if any(items_read(self.builder.terms(centre), array) for array in ("time", "x")):
                switches.watch(centre)
        flow, driving, n_terms = self.flow(f, not (switches.kinds or conditions), many)
        switching, timing, thresholds = self.switching(switches, conditions)
        fields = flow | switching | self.ruling(rules)
        fields["n_scratch"] = max(fields[name].size for name in ("switch_at", "rule_at", "rule_targets"))
        read = [fields[name][fields[name] > self.d] - self.d - 1 for name in ("switch_at", "rule_at")]
        return Dynamics(
            replace(self.builder.module.code(), packs=self.d >= LANES),  # fewer states fill no vectors
            fields,
            np.unique(np.r_[driving, *read]),
            timing,
            thresholds,
            n_terms,
            self.in_lanes,
        )


def _beyond_comparisons(value: Any) -> list[Any]:
    """The terms behind a value, leaving out those that only a comparison reads."""
    tests = {term for term in in_order([value]) if term.operation in ("lt", "gt", "le", "ge", "eq", "ne")}
    return in_order([value], tests)
