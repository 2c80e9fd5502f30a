"""PEtab files as people save them, and files that are wrong or not supported."""

import codecs

import pytest

import pmprofile as pmp
from pmprofile._formats.petab import files
from pmprofile._formats.petab.infix import parsed
from tests.formats.petab_files import at_start, sbml, write

DECAY = {
    "species": {"A": ("cell", 2)},
    "parameters": {"k": 1, "u": 1},
    "reactions": [({"A": -1}, "u * k * A")],
}
TABLES = {
    "parameter": """
    parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate
    k           | log10          | 0.01       | 10         | 0.5          | 1
    sd          | lin            |            |            | 0.25         | 0
    """,
    "condition": "conditionId | u \n low | 1 \n high | 2",
    "observable": """
    observableId | observableFormula | noiseFormula      | observableTransformation
    y            | A                 | noiseParameter1_y | log
    """,
    "measurement": """
    observableId | simulationConditionId | time | measurement | noiseParameters
    y            | low                   | 2    | 0.7         | sd
    y            | high                  | 1.5  | 0.4         | 0.5
    """,
}
#: Two log-normal densities, with the medians 2 exp(-1) and 2 exp(-1.5).
LLH = 1.470719


@pytest.fixture
def problem(tmp_path):
    return write(tmp_path, sbml(**DECAY), **TABLES)


def untidy(text):
    rows = ["\t".join(f" {cell}\u00a0" for cell in row.split("\t")) + "\t\t" for row in text.splitlines()]
    return "\r\n".join(["", rows[0].replace("observableT", "ObservableT"), "\t\t", *rows[1:], "", ""])


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: codecs.BOM_UTF8 + untidy(text).encode(),
        lambda text: text.replace("\n", "\r").replace("low\t", '"low"\t').encode("utf-16"),
    ],
)
def test_tables_as_people_save_them(problem, save):
    for file in problem.parent.glob("*.tsv"):
        file.write_bytes(save(file.read_text()))
    for file in (problem, problem.with_name("model.xml")):
        file.write_bytes(codecs.BOM_UTF8 + file.read_bytes().replace(b"\n", b"\r\n"))
    model = pmp.from_petab(problem)
    assert at_start(model, model.observedlogp) == pytest.approx(LLH, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("measurements.tsv", "y\thigh", "\ny\thihg", "row 4: the condition table has no 'hihg'.*mean 'high'"),
        ("measurements.tsv", "y\tlow", "z\tlow", "row 2: the observable table has no 'z'"),
        ("measurements.tsv", "0.7", "0,7", "row 2: `measurement` is '0,7', which is not a number"),
        ("measurements.tsv", "0.7", "", "row 2: `measurement` is empty"),
        ("measurements.tsv", "0.7", "0", "row 2: .*log scale"),
        ("measurements.tsv", "1.5", "-1", "row 3: the time -1 is before"),
        ("measurements.tsv", "sd", "sd;1", "row 2: `noiseParameters` has 2 values"),
        ("measurements.tsv", "\t0.5", "\tsdd", "row 3: 'sdd' is neither in the model"),
        ("measurements.tsv", "\t0.5", "\tA", "row 3: .*'A' changes over time"),
        ("measurements.tsv", "\t0.5", "\t0", "row 3: the noise of 'y' has the scale 0"),
        ("measurements.tsv", "\t0.5", "\t0.5\t7", "row 3: a cell is in a column that has no name"),
        ("measurements.tsv", "\t", ";", "row 1: the header lacks .* with tabs"),
        ("measurements.tsv", "noiseParameters", "time", "row 1: there are two columns 'time'"),
        ("measurements.tsv", "\tsd", '\t"sd', "row 3: .*quotation marks"),
        ("conditions.tsv", "high", "low", "row 3: 'low' is already defined in .*row 2"),
        ("conditions.tsv", "\tu", "\tuu", "row 2: the model model.xml has no 'uu'"),
        ("conditions.tsv", "\tu", "\tk", "row 2: 'k' is also in the parameter table"),
        ("conditions.tsv", "high", "h\xe9", "row 3: this is not text in UTF-8"),
        ("observables.tsv", "\tA", "\tA +", "row 2: `observableFormula` cannot be read"),
        ("observables.tsv", "\tA", "\t__import__('os')", "row 2: `observableFormula` cannot be read"),
        ("observables.tsv", "\tA", "\tpiecewise(1, A - 1, 0)", "row 2: .*comparison"),
        ("observables.tsv", "\tA", "\ty + 1", "row 2: definitions go in a circle"),
        ("observables.tsv", "\tlog", "\tsqrt", "row 2: `observableTransformation` is 'sqrt'"),
        ("parameters.tsv", "k\t", "kk\t", "row 2: neither the model nor any table uses 'kk'"),
        ("parameters.tsv", "k\t", "A\t", "row 2: the model changes 'A' over time"),
        ("parameters.tsv", "0.01", "20", "row 2: `lowerBound` must not be above"),
        ("parameters.tsv", "0.01", "-1", "row 2: a parameter on a log scale cannot be negative"),
        ("parameters.tsv", "0.25", "", "row 3: `nominalValue` is empty"),
        ("model.xml", "<ci> u </ci>", "<ci> v </ci>", r"line \d+, kineticLaw: the model has no 'v'"),
        ("model.xml", "</model>", "", "not well-formed XML"),
        (
            "model.xml",
            "<sbml ",
            '<!DOCTYPE sbml [<!ENTITY e SYSTEM "conditions.tsv">]><sbml ',
            "never expanded",
        ),
        ("model.xml", "<ci> u </ci>", "<apply><abs/>" * 300 + "<ci>u</ci>" + "</apply>" * 300, "nested more"),
        ("problem.yaml", "model.xml", "https://example.invalid/model.xml", "Nothing is fetched"),
        ("problem.yaml", "problems", "problem", "`problems` is missing"),
        ("problem.yaml", "format_version: 1", "- 1", "not valid YAML"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_named_with_its_place(problem, name, old, new, message):
    file = problem.with_name(name)
    file.write_bytes(file.read_text().replace(old, new).encode("latin-1"))
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        pmp.from_petab(problem)


def test_an_empty_parameter_file_is_refused(problem):
    problem.with_name("parameters.tsv").write_text("")
    with pytest.raises(ValueError, match=r"parameters.tsv is empty"):
        pmp.from_petab(problem)


def test_a_formula_as_a_word_processor_writes_it():
    assert parsed("2\u00a0*\u00a03 \N{MINUS SIGN} 1") == 5


def test_a_missing_file_is_named(problem):
    problem.with_name("conditions.tsv").unlink()
    with pytest.raises(FileNotFoundError, match=r"problem.yaml: `condition_files` names .*conditions.tsv"):
        pmp.from_petab(problem)
    problem.unlink()
    with pytest.raises(ValueError, match="must hold one PEtab problem's YAML file"):
        pmp.from_petab(problem.parent)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("language: sbml", "language: pysb", "'pysb'"),
        ("2.0.0", "3.0.0", "format 3"),
        ("model_files", "extensions: {sciml: {required: true}}\nmodel_files", "extension 'sciml'"),
    ],
)
def test_what_petab_has_and_is_not_supported_is_refused_by_name(tmp_path, old, new, message):
    path = write(tmp_path, sbml(**DECAY), 2, **TABLES)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(NotImplementedError, match=message):
        pmp.from_petab(path)


def test_sizes_past_the_limits_are_refused(problem, tmp_path):
    with problem.with_name("measurements.tsv").open("a") as file:
        file.write("y\tlow\t1\t1\t1\n" * files.MOST_ROWS)
    with pytest.raises(ValueError, match=r"measurements.tsv has more than 500,000 rows"):
        pmp.from_petab(problem)
    species = {f"s{i}": ("cell", 0) for i in range(501)}
    with pytest.raises(ValueError, match=r"model.xml has more than 500 states"):
        pmp.from_petab(write(tmp_path, sbml(species=species), **TABLES))
    doubling = {f"f{i + 1}": f"lambda(x, f{i}(x) * f{i}(x + 1))" for i in range(40)}
    model = sbml(**DECAY, functions={"f0": "lambda(x, x)", **doubling}, rules={"u": "f40(A)"})
    with pytest.raises(ValueError, match="limit of 100,000 terms"):
        pmp.from_petab(write(tmp_path, model, **TABLES))
