"""The files of either format, read and checked against each other, in one form."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from petab.v1.math import sympify_petab
from sympy import preorder_traversal

from pmprofile._formats.petab import parameters
from pmprofile._formats.petab.files import (
    Row,
    as_float,
    by_id,
    local_file,
    read_tables,
    read_yaml,
    refuse_size,
    suggestion,
)
from pmprofile._formats.petab.formulas import Formula, from_sympy, names_in
from pmprofile._formats.petab.sbml import System, read_system

#: A fit keeps dense matrices over the parameters, and a solution for each experiment.
MOST_ESTIMATED, MOST_EXPERIMENTS = 1000, 5000
_ID = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_NAMES, _LOGIC = re.compile(r"(?<![\w.])[A-Za-z_]\w*+(?!\s*\()"), re.compile(r"piecewise|&&|\|\||!(?!=)")
_TABLES = ("measurement", "observable", "condition", "experiment", "mapping")


@dataclass(frozen=True, eq=False)
class Change:
    value: Formula
    row: Row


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
    experiments: dict[str, list[Period]] = field(default_factory=dict)
    measurements: list[Measurement] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Problem:
    version: int
    rows: dict[str, Row]  # of the parameter table
    parameters: dict[str, float | parameters.Estimated]
    parts: list[Part]


@lru_cache(maxsize=10_000)
def _parsed(text: str) -> Formula:
    if (number := as_float(text)) is not None:
        return number
    if _ID.fullmatch(text) and text.lower() not in ("true", "false"):
        return text
    expression = sympify_petab(text.replace("**", "^"), evaluate=False)
    # petab takes a condition such as `a - 1` to be always true, which shows as names that go missing.
    names = [name for name in _NAMES.findall(text) if name.lower() not in ("true", "false", "inf")]
    if _LOGIC.search(text) and sum(own.is_Symbol for own in preorder_traversal(expression)) < len(names):
        raise ValueError("write each condition as a comparison, such as `a - 1 != 0`")
    return from_sympy(expression, lambda symbol: symbol.name)


def _formula(row: Row, column: str, text: str | None = None) -> Formula:
    text = row.required(column) if text is None else text
    try:
        return _parsed(text)
    except (ValueError, TypeError, AssertionError, AttributeError, RecursionError) as error:
        raise row.error(f"`{column}` cannot be read as a formula: {str(error)[:300]}.") from None


def _split(text: str) -> list[str]:
    return [item.strip() for item in text.split(";")] if text else []


def _observable(row: Row, version: int) -> Observable:
    formula, noise = _formula(row, "observableFormula"), _formula(row, "noiseFormula")
    placeholders = {}
    for kind in ("observable", "noise"):
        if version == 1:
            pattern = re.compile(rf"{kind}Parameter(\d{{1,3}})_{re.escape(row['observableId'])}")
            found = [int(match[1]) for name in names_in(formula, noise) if (match := pattern.fullmatch(name))]
            names = [f"{kind}Parameter{i + 1}_{row['observableId']}" for i in range(max(found, default=0))]
        else:
            names = _split(row[f"{kind}Placeholders"])
        placeholders[f"{kind}Parameters"] = names
    options = ("normal", "laplace", "log-normal", "log-laplace")[: 2 * version]
    *logged, distribution = row.choice("noiseDistribution", options, "normal").split("-")
    bases = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
    scale = row.choice("observableTransformation", bases, "log" if logged else "lin")
    return Observable(row, formula, noise, placeholders, distribution, bases[scale] or float(bool(logged)))


def _conditions(paths: Sequence[Path], version: int) -> dict[str, dict[str, Change]]:
    conditions: dict[str, dict[str, Change]] = {}
    if version == 1:
        for name, row in by_id(read_tables(paths, ["conditionId"], ["conditionName"]), "conditionId").items():
            targets = [c for c in row.cells if c not in ("conditionId", "conditionName") and row[c]]
            conditions[name] = {target: Change(_formula(row, target), row) for target in targets}
        return conditions
    for row in read_tables(paths, ["conditionId", "targetId", "targetValue"]):
        changes = conditions.setdefault(row.required("conditionId"), {})
        if row["targetId"] or row["targetValue"]:
            _add_change(changes, row.required("targetId"), Change(_formula(row, "targetValue"), row))
    return conditions


def _add_change(changes: dict[str, Change], target: str, change: Change) -> None:
    if (first := changes.setdefault(target, change)) is not change:
        raise change.row.error(f"{target!r} is also set at the same moment by {first.row}. Keep one of them.")


def _experiments(
    paths: Sequence[Path], conditions: Mapping[str, dict[str, Change]]
) -> dict[str, list[Period]]:
    found: dict[str, dict[float, Period]] = {}
    for row in read_tables(paths, ["experimentId", "time", "conditionId"]):
        if (time := row.number("time")) == math.inf:
            raise row.error("a period cannot start at `inf`. A pre-equilibration starts at `-inf`.")
        period = found.setdefault(row.required("experimentId"), {}).setdefault(time, Period(time, {}))
        if row["conditionId"]:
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
        if len(texts := _split(row[column])) != len(names):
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
    conditions: Mapping[str, dict[str, Change]],
    experiments: Mapping[str, list[Period]],
) -> tuple[str, list[Period]]:
    """A measurement's experiment, with its label. In format 1 that is a pair of conditions."""
    if version == 2:
        if not row["experimentId"]:
            return "(default)", [Period(0.0, {})]
        return row["experimentId"], experiments[row.known("experimentId", experiments, "experiment")]
    name = row.known("simulationConditionId", conditions, "condition")
    if not row["preequilibrationConditionId"]:
        return name, [Period(0.0, conditions[name])]
    before = row.known("preequilibrationConditionId", conditions, "condition")
    return f"{before}:{name}", [Period(-math.inf, conditions[before]), Period(0.0, conditions[name])]


def _files(section: Mapping[str, Any], key: str, path: Path, *, required: bool = False) -> list[Path]:
    names = section.get(key) or []
    if required and not names:
        raise ValueError(f"{path} lists no `{key}`.")
    names = names if isinstance(names, list) else [names]
    return [local_file(name, path.parent, f"{path}: `{key}`") for name in names]


def _dicts(value: Any, key: str, path: Path) -> dict[str, dict[str, Any]]:
    """The entries of a list or a dict of the YAML file, by name."""
    entries = dict(enumerate(value, 1)) if isinstance(value, list) else value
    if not (entries and isinstance(entries, dict) and all(isinstance(e, dict) for e in entries.values())):
        raise ValueError(f"{path}: `{key}` is missing, or not in the form that PEtab specifies.")
    return {str(name): entry for name, entry in entries.items()}


def _version(content: Mapping[str, Any], path: Path) -> int:
    version = content["format_version"]
    major = str(version).split(".")[0] if isinstance(version, str | int | float) else "?"
    if major not in ("1", "2"):
        raise NotImplementedError(f"{path}: PEtab's format {major} is not supported, only 1 and 2.")
    if content.get("extensions"):
        for name, extension in _dicts(content["extensions"], "extensions", path).items():
            if extension.get("required", True):
                raise NotImplementedError(f"{path}: the PEtab extension {name!r} is not supported.")
    return int(major)


def _model_files(section: Mapping[str, Any], version: int, path: Path) -> dict[str, Path]:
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


def _parts(
    section: Mapping[str, Any], version: int, path: Path, position: int
) -> tuple[list[Part], set[str]]:
    """The models of one list of files, and every name that they or the tables define or use."""
    files = {t: _files(section, f"{t}_files", path, required=t in _TABLES[:2]) for t in _TABLES}
    models = _model_files(section, version, path)
    rows = read_tables(
        files["measurement"],
        ["observableId", "time", "measurement", *["simulationConditionId"][: version == 1]],
        ["preequilibrationConditionId", "experimentId", "modelId", "observableParameters", "noiseParameters"],
    )
    if not rows:
        raise ValueError(f"{files['measurement'][0]} has no measurements.")
    mapping = by_id(read_tables(files["mapping"], ["petabEntityId", "modelEntityId"]), "petabEntityId")
    aliases = {row["modelEntityId"]: name for name, row in mapping.items() if row["modelEntityId"]}
    observable_rows = read_tables(
        files["observable"],
        ["observableId", "observableFormula", "noiseFormula"],
        ["observableTransformation", "noiseDistribution", "observablePlaceholders", "noisePlaceholders"],
    )
    observables = {
        name: _observable(row, version) for name, row in by_id(observable_rows, "observableId").items()
    }
    conditions = _conditions(files["condition"], version)
    experiments = _experiments(files["experiment"], conditions)
    parts = {name: Part(name, read_system(file, aliases), observables) for name, file in models.items()}
    for index, row in enumerate(rows, position):
        named = version == 2 and (row["modelId"] or len(parts) > 1)
        part = (
            parts[row.known("modelId", parts, "YAML file's model")] if named else next(iter(parts.values()))
        )
        label, periods = _experiment_of(row, version, conditions, experiments)
        part.experiments.setdefault(label, periods)
        refuse_size(len(part.experiments), MOST_EXPERIMENTS, "experiments", row.path)
        part.measurements.append(_measurement(row, index, label, part))
    formulas = [
        *(formula for own in observables.values() for formula in (own.formula, own.noise)),
        *(change.value for changes in conditions.values() for change in changes.values()),
        *{value for part in parts.values() for own in part.measurements for _, value in own.overrides},
        *(name for part in parts.values() for name in (*part.system.initial, *part.system.rules)),
    ]
    return [part for part in parts.values() if part.measurements], set(names_in(*formulas))


def read_problem(path: Path) -> Problem:
    content = read_yaml(path)
    version = _version(content, path)
    paths = _files(content, "parameter_file" if version == 1 else "parameter_files", path, required=True)
    rows = by_id(read_tables(paths, ["parameterId", "estimate"], parameters.COLUMNS), "parameterId")
    values = {name: parameters.read_parameter(row, version) for name, row in rows.items()}
    count = sum(isinstance(value, parameters.Estimated) for value in values.values())
    refuse_size(count, MOST_ESTIMATED, "estimated parameters", paths[0])
    parts: list[Part] = []
    used: set[str] = set()
    for name, section in (
        _dicts(content.get("problems"), "problems", path) if version == 1 else {"": content}
    ).items():
        found, names = _parts(section, version, path, sum(len(part.measurements) for part in parts))
        for part in found:
            part.name = part.name or name
        parts += found
        used |= names
    for name, row in rows.items():
        if name not in used:
            raise row.error(
                f"neither the model nor any table uses {name!r}.{suggestion(name, used - set(rows))}"
            )
    return Problem(version, rows, values, parts)
