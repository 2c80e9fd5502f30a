"""The files of either format, read and checked against each other, in one form."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

from pmprofile._formats.formulas import Formula, FormulaError, names_in
from pmprofile._formats.local import local_file, refuse_size, suggestion
from pmprofile._formats.petab import parameters
from pmprofile._formats.petab.files import Row, Section, as_float, by_id, read_tables, read_yaml
from pmprofile._formats.petab.infix import parsed
from pmprofile._formats.sbml.reader import read_system
from pmprofile._formats.sbml.system import System

#: A fit keeps dense matrices over the parameters, and a solution for each experiment.
MOST_ESTIMATED, MOST_EXPERIMENTS = 1000, 5000
#: How much of a parser's complaint a message quotes.
_QUOTED = 300
_TABLES = ("measurement", "observable", "condition", "experiment", "mapping")


@dataclass(frozen=True, eq=False)
class Change:
    value: Formula
    row: Row


#: The changes of each condition, by their target.
type Conditions = dict[str, dict[str, Change]]


@dataclass(frozen=True, eq=False)
class Period:
    """From `time` on, which is -inf for a pre-equilibration."""

    time: float
    changes: dict[str, Change]


@dataclass(frozen=True, eq=False)
class Observable:
    row: Row
    formula: Formula
    noise: Formula
    #: The names that a measurement gives values to, by its column.
    placeholders: dict[str, list[str]]
    distribution: str  # "normal" or "laplace"
    #: 0 for noise on the value itself. For noise on its logarithm, the natural logarithm of the base.
    log_base: float


@dataclass(frozen=True, eq=False, slots=True)
class Measurement:
    row: Row
    position: int  # in the whole table
    observable: str
    experiment: str
    time: float
    value: float
    overrides: tuple[tuple[str, Formula], ...]


@dataclass(eq=False)
class Part:
    """One model with its data. Most problems have one."""

    name: str
    system: System
    observables: dict[str, Observable]
    conditions: Conditions
    experiments: dict[str, list[Period]] = field(default_factory=dict)
    measurements: list[Measurement] = field(default_factory=list)

    def observed_names(self) -> frozenset[str]:
        return names_in(
            *(formula for own in self.observables.values() for formula in (own.formula, own.noise))
        )

    def names(self) -> frozenset[str]:
        """All that the model defines or the tables' formulas use."""
        return self.observed_names() | names_in(
            *self.system.initial,
            *self.system.rules,
            *(change.value for changes in self.conditions.values() for change in changes.values()),
            *{value for own in self.measurements for _, value in own.overrides},
        )


@dataclass(frozen=True, eq=False)
class Problem:
    version: int
    rows: dict[str, Row]  # of the parameter table
    parameters: dict[str, float | parameters.Estimated]
    parts: list[Part]


def _formula(row: Row, column: str, text: str | None = None) -> Formula:
    text = row.required(column) if text is None else text
    try:
        return parsed(text) if text.isidentifier() or (number := as_float(text)) is None else number
    except (FormulaError, RecursionError) as error:
        raise row.error(f"`{column}` cannot be read as a formula: {str(error)[:_QUOTED]}.") from None


def _split(text: str) -> list[str]:
    return [item.strip() for item in text.split(";")] if text else []


def _numbered(kind: str, observable: str, names: Iterable[str]) -> list[str]:
    """The placeholders of format 1, which are known by their names."""
    pattern = re.compile(rf"{kind}Parameter(\d{{1,3}})_{re.escape(observable)}")
    count = max((int(match[1]) for name in names if (match := pattern.fullmatch(name))), default=0)
    return [f"{kind}Parameter{i + 1}_{observable}" for i in range(count)]


def _observable(name: str, row: Row, version: int) -> Observable:
    formula, noise = _formula(row, "observableFormula"), _formula(row, "noiseFormula")
    used = names_in(formula, noise)
    placeholders = {
        f"{kind}Parameters": _numbered(kind, name, used)
        if version == 1
        else _split(row[f"{kind}Placeholders"])
        for kind in ("observable", "noise")
    }
    options = ("normal", "laplace", "log-normal", "log-laplace")[: 2 * version]
    *logged, distribution = row.choice("noiseDistribution", options, "normal").split("-")
    scale = row.choice("observableTransformation", parameters.LOG_BASES, "lin")
    base = parameters.LOG_BASES[scale] or float(bool(logged))
    return Observable(row, formula, noise, placeholders, distribution, base)


def _observables(paths: Sequence[Path], version: int) -> dict[str, Observable]:
    rows = read_tables(
        paths,
        ["observableId", "observableFormula", "noiseFormula"],
        ["observableTransformation", "noiseDistribution", "observablePlaceholders", "noisePlaceholders"],
    )
    return {name: _observable(name, row, version) for name, row in by_id(rows, "observableId").items()}


def _wide_conditions(paths: Sequence[Path], ids: Collection[str]) -> Conditions:
    """Format 1 has a row for each condition, whose cells are numbers or `ids`."""
    return {
        name: {
            target: Change(_formula(row, target), row)
            for target in row.cells
            if target not in ("conditionId", "conditionName") and row.optional(target, ids)
        }
        for name, row in by_id(read_tables(paths, ["conditionId"], ["conditionName"]), "conditionId").items()
    }


def _long_conditions(paths: Sequence[Path]) -> Conditions:
    """Format 2 has a row for each change."""
    conditions: Conditions = {}
    for row in read_tables(paths, ["conditionId", "targetId", "targetValue"]):
        changes = conditions.setdefault(row.required("conditionId"), {})
        if row["targetId"] or row["targetValue"]:
            _add_change(changes, row.required("targetId"), Change(_formula(row, "targetValue"), row))
    return conditions


def _add_change(changes: dict[str, Change], target: str, change: Change) -> None:
    if (first := changes.setdefault(target, change)) is not change:
        raise change.row.error(f"{target!r} is also set at the same moment by {first.row}. Keep one of them.")


def _experiments(paths: Sequence[Path], conditions: Conditions) -> dict[str, list[Period]]:
    found: dict[str, dict[float, Period]] = {}
    for row in read_tables(paths, ["experimentId", "time", "conditionId"]):
        if (time := row.number("time")) == math.inf:
            raise row.error("a period cannot start at `inf`. A pre-equilibration starts at `-inf`.")
        period = found.setdefault(row.required("experimentId"), {}).setdefault(time, Period(time, {}))
        if row.optional("conditionId", conditions):
            for target, change in conditions[row.known("conditionId", conditions, "condition")].items():
                _add_change(period.changes, target, change)
    experiments = {name: [periods[time] for time in sorted(periods)] for name, periods in found.items()}
    for periods in experiments.values():
        if periods[-1].time == -math.inf:
            periods.append(Period(0.0, {}))
    return experiments


def _overrides(row: Row, observable: Observable) -> tuple[tuple[str, Formula], ...]:
    found: list[tuple[str, Formula]] = []
    for column, names in observable.placeholders.items():
        if len(texts := _split(row.optional(column, ["NA"] if names else []))) != len(names):
            raise row.error(
                f"`{column}` has {len(texts)} values, but {row['observableId']!r} has the placeholders "
                f"{names}. Give one for each, with ';' between them."
            )
        found += [(name, _formula(row, column, text)) for name, text in zip(names, texts, strict=True)]
    return tuple(found)


def _measurement(row: Row, position: int, experiment: str, part: Part) -> Measurement:
    name = row.known("observableId", part.observables, "observable")
    time, value = row.number("time"), row.number("measurement")
    start = next(period.time for period in part.experiments[experiment] if period.time > -math.inf)
    if time < start:
        raise row.error(f"the time {time:g} is before its experiment starts, at {start:g}.")
    if math.isinf(value):
        raise row.error("the measurement is infinite. Correct it or drop the row.")
    if value <= 0 and part.observables[name].log_base:
        raise row.error(
            f"the measurement is {value:g}, but {name!r} is on a log scale, so it must be above zero."
        )
    return Measurement(row, position, name, experiment, time, value, _overrides(row, part.observables[name]))


def _experiment_of(
    row: Row,
    version: int,
    conditions: Conditions,
    experiments: Mapping[str, list[Period]],
) -> tuple[str, list[Period]]:
    """A measurement's experiment, with its label. In format 1 that is a pair of conditions."""
    if version == 2:
        if not row.optional("experimentId", experiments):
            return "(default)", [Period(0.0, {})]
        return row["experimentId"], experiments[row.known("experimentId", experiments, "experiment")]
    name = row.known("simulationConditionId", conditions, "condition")
    if not row.optional("preequilibrationConditionId", conditions):
        return name, [Period(0.0, conditions[name])]
    before = row.known("preequilibrationConditionId", conditions, "condition")
    return f"{before}:{name}", [Period(-math.inf, conditions[before]), Period(0.0, conditions[name])]


def _files(section: Section, key: str, path: Path, *, required: bool = False) -> list[Path]:
    names = section.get(key) or []
    if required and not names:
        raise ValueError(f"{path} lists no `{key}`.")
    listed = names if isinstance(names, list) else [names]
    return [local_file(name, path.parent, f"{path}: `{key}`") for name in listed]


def _dicts(value: object, key: str, path: Path) -> dict[str, Section]:
    """The entries of a list or a dict of the YAML file, by name."""
    entries = dict(enumerate(value, 1)) if isinstance(value, list) else value
    if not (entries and isinstance(entries, dict) and all(isinstance(e, dict) for e in entries.values())):
        raise ValueError(f"{path}: `{key}` is missing, or not in the form that PEtab specifies.")
    return {str(name): entry for name, entry in entries.items()}


def _version(content: Section, path: Path) -> int:
    version = content["format_version"]
    major = str(version).split(".")[0] if isinstance(version, str | int | float) else "?"
    if major not in ("1", "2"):
        raise NotImplementedError(f"{path}: PEtab's format {major} is not supported, only 1 and 2.")
    if content.get("extensions"):
        for name, extension in _dicts(content["extensions"], "extensions", path).items():
            if extension.get("required", True):
                raise NotImplementedError(f"{path}: the PEtab extension {name!r} is not supported.")
    return int(major)


def _model_files(section: Section, version: int, path: Path) -> dict[str, Path]:
    if version == 1:
        files = _files(section, "sbml_files", path, required=True)
        if len(files) > 1:
            raise NotImplementedError(
                f"{path}: several `sbml_files` in one of the `problems` are not supported."
            )
        return {"": files[0]}
    models = _dicts(section.get("model_files"), "model_files", path)
    for name, model in models.items():
        if not isinstance(language := model.get("language"), str) or language.lower() != "sbml":
            shown = language if isinstance(language, str) else None
            raise NotImplementedError(
                f"{path}: model {name!r} is in {shown!r}, which is not supported. Use SBML."
            )
    return {name: _files(model, "location", path, required=True)[0] for name, model in models.items()}


def _measurement_rows(paths: Sequence[Path], version: int) -> list[Row]:
    rows = read_tables(
        paths,
        ["observableId", "time", "measurement", *["simulationConditionId"][: version == 1]],
        ["preequilibrationConditionId", "experimentId", "modelId", "observableParameters", "noiseParameters"],
    )
    if not rows:
        raise ValueError(f"{paths[0]} has no measurements.")
    return rows


def _systems(models: Mapping[str, Path], mappings: Sequence[Path]) -> dict[str, System]:
    mapping = by_id(read_tables(mappings, ["petabEntityId", "modelEntityId"]), "petabEntityId")
    aliases = {row["modelEntityId"]: name for name, row in mapping.items() if row["modelEntityId"]}
    return {name: read_system(file, aliases) for name, file in models.items()}


def _part_of(row: Row, version: int, parts: Mapping[str, Part]) -> Part:
    if version == 2 and (row["modelId"] or len(parts) > 1):
        return parts[row.known("modelId", parts, "YAML file's model")]
    return next(iter(parts.values()))


def _parts(
    section: Section, version: int, path: Path, ids: Collection[str], positions: Iterator[int]
) -> list[Part]:
    """The models of one list of files. `ids` are those of the parameter table."""
    files = {t: _files(section, f"{t}_files", path, required=t in _TABLES[:2]) for t in _TABLES}
    models = _model_files(section, version, path)
    rows, observables = (
        _measurement_rows(files["measurement"], version),
        _observables(files["observable"], version),
    )
    conditions = (
        _wide_conditions(files["condition"], ids) if version == 1 else _long_conditions(files["condition"])
    )
    experiments = _experiments(files["experiment"], conditions)
    systems = _systems(models, files["mapping"])
    parts = {name: Part(name, system, observables, conditions) for name, system in systems.items()}
    for row in rows:
        part = _part_of(row, version, parts)
        label, periods = _experiment_of(row, version, conditions, experiments)
        part.experiments.setdefault(label, periods)
        refuse_size(len(part.experiments), MOST_EXPERIMENTS, "experiments", row.path)
        part.measurements.append(_measurement(row, next(positions), label, part))
    return list(parts.values())


def _refuse_unused(rows: Mapping[str, Row], parts: Sequence[Part]) -> None:
    used = frozenset[str]().union(*(part.names() for part in parts))
    for name, row in rows.items():
        if name not in used:
            raise row.error(
                f"neither the model nor any table uses {name!r}.{suggestion(name, used - set(rows))}"
            )


def read_problem(path: Path) -> Problem:
    content = read_yaml(path)
    version = _version(content, path)
    paths = _files(content, "parameter_file" if version == 1 else "parameter_files", path, required=True)
    rows = by_id(read_tables(paths, ["parameterId", "estimate"], parameters.COLUMNS), "parameterId")
    values = {name: parameters.read_parameter(row, version) for name, row in rows.items()}
    n_estimated = sum(isinstance(value, parameters.Estimated) for value in values.values())
    refuse_size(n_estimated, MOST_ESTIMATED, "estimated parameters", paths[0])
    sections = _dicts(content.get("problems"), "problems", path) if version == 1 else {"": content}
    parts, positions = list[Part](), count()
    for name, section in sections.items():
        parts += [
            replace(own, name=own.name or name) for own in _parts(section, version, path, rows, positions)
        ]
    _refuse_unused(rows, parts)
    return Problem(version, rows, values, [part for part in parts if part.measurements])
