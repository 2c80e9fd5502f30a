"""What SBML has beyond reactions and rules, on small models whose solutions are known."""

import libsbml
import numpy as np
import pytest

import pmprofile as pmp
from tests.formats.petab_files import ONE_RATE, at_start, observing, sbml, simulated, write
from tests.formats.test_petab_files import DECAY, TABLES


def algebraic(model):
    model.createAlgebraicRule().setMath(libsbml.parseL3Formula("u - 1"))


def fast(model):
    assert model.getSBMLDocument().setLevelAndVersion(3, 1, False)  # version 2 has no such reactions
    model.getReaction(0).setFast(True)


def qualitative(model):
    model.getSBMLDocument().enablePackage(libsbml.QualExtension.getXmlnsL3V1V1(), "qual", True)
    model.getSBMLDocument().setPackageRequired("qual", True)


def submodel(model):
    document = model.getSBMLDocument()
    document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    document.setPackageRequired("comp", True)
    own = model.getPlugin("comp").createSubmodel()
    own.setId("part"), own.setModelRef("other")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rules": {"u": "delay(A, 1)"}}, "`delay`"),
        ({"change": fast}, "a fast reaction"),
        ({"change": qualitative}, "the SBML package 'qual'"),
        ({"rules": {"u": "rateOf(cell)", "cell": "1 + time"}}, "which has an assignment rule,"),
        ({"change": algebraic}, "an algebraic rule"),
        ({"change": lambda model: model.getReaction(0).unsetKineticLaw()}, "no kinetic law"),
    ],
)
def test_what_sbml_has_and_is_not_supported_is_refused_by_name(tmp_path, options, message):
    with pytest.raises(NotImplementedError, match=f"model.xml.*{message} is not supported"):
        pmp.from_petab(write(tmp_path, sbml(**DECAY, **options), **TABLES))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rules": {"u": "rateOf(A)"}}, "go in a circle"),
        ({"change": submodel}, "'other', which is not defined"),
    ],
)
def test_a_model_that_contradicts_itself_is_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=f"model.xml.*{message}"):
        pmp.from_petab(write(tmp_path, sbml(**DECAY, **options), **TABLES))


def with_part(model):
    """The decay is a submodel's: B falls at the rate 1, and the model's A stands for it."""
    submodel(model)
    part = model.getSBMLDocument().getPlugin("comp").createModelDefinition()
    part.setId("other")
    own, rule = part.createParameter(), part.createRateRule()
    own.setId("B"), own.setValue(5), own.setConstant(False)
    rule.setVariable("B"), rule.setMath(libsbml.parseL3Formula("-B"))
    replaced = model.getParameter("A").getPlugin("comp").createReplacedElement()
    replaced.setSubmodelRef("part"), replaced.setIdRef("B")
    model.getParameter("A").setConstant(False)


#: Models of a value A that starts at 1, with what it is at the times 1, 2 and 4.
FEATURES = {
    "delay": (
        {"rates": {"A": "1"}, "events": [("A > 1.5", {"A": "10 * A"}, {"delay": "1"})]},
        [2, 15.5, 17.5],
    ),
    "priority": (
        {
            "events": [
                ("time > 1.5", {"A": "A + 1"}, {"priority": "A"}),
                ("time > 1.5", {"A": "7"}, {"priority": "0.5"}),
            ]
        },
        [1, 7, 7],
    ),
    "rateOf": ({"rates": {"A": "rateOf(u)", "u": "time"}}, [1.5, 3, 9]),
    "comp": ({"change": with_part}, np.exp([-1.0, -2, -4])),
}


@pytest.mark.parametrize("name", FEATURES)
def test_delays_priorities_rates_and_submodels(tmp_path, name):
    options, expected = FEATURES[name]
    rows = "".join(f"\n y | low | {time} | 1 | sd" for time in (1, 2, 4))
    tables = TABLES | {
        "condition": "conditionId \n low",
        "measurement": "observableId | simulationConditionId | time | measurement | noiseParameters" + rows,
    }
    model = pmp.from_petab(write(tmp_path, sbml(parameters={"k": 1, "u": 1, "A": 1}, **options), **tables))
    np.testing.assert_allclose(
        pmp.petab_tables({"k": 0.5}, model=model)[1]["simulation"], expected, rtol=1e-6
    )


def check(folder, model, expected):
    """`expected` is by formula and time. The parameter k is 0.5."""
    rows = observing(*((formula, "", time) for formula, time in expected))
    path = write(folder, model, 2, parameter=ONE_RATE, **rows)
    np.testing.assert_allclose(simulated(path), list(expected.values()), rtol=1e-5, atol=1e-9)


def test_a_delayed_event_takes_early_or_late_values_and_may_be_cancelled(tmp_path):
    window = "x > 1 && x < 1.5"
    model = sbml(
        parameters={"k": 1, "x": 0, "early": 0, "late": 0, "kept": 0, "cancelled": 0},
        rates={"x": "k"},
        events=[
            ("x > 1", {"early": "x"}, {"delay": "2 * x"}),
            ("x > 1", {"late": "x"}, {"delay": "2 * x", "old_values": False}),
            (window, {"kept": "1"}, {"delay": "2"}),
            (window, {"cancelled": "1"}, {"delay": "2", "persistent": False}),
        ],
    )
    expected = {("early", 3.9): 0, ("early", 4.1): 1, ("late", 4.1): 2, ("kept", 5): 1, ("cancelled", 5): 0}
    check(tmp_path, model, expected)


def repeating(delay):
    """It is triggered at the times 1, 2, 3 and so on, and later assigns that time."""
    event = "sin(2 * pi * time) > 0 && time > 0.7", {"last": "time"}, {"delay": delay}
    return sbml(parameters={"k": 1, "last": 0}, events=[event])


def test_an_event_is_triggered_again_while_it_waits(tmp_path):
    check(
        tmp_path, repeating("3.25"), {("last", 4.2): 0, ("last", 4.3): 1, ("last", 6.3): 3, ("last", 20): 16}
    )
    with pytest.warns(pmp.ProfilingWarning, match="triggered too often while it waits"):
        check(tmp_path, repeating("30"), {("last", 20): np.nan})


def test_the_gradient_in_a_delay(tmp_path):
    events = [("time > 1", {"x": "x + 2"}, {"delay": "k"})]
    model = sbml(parameters={"k": 1, "x": 0}, rates={"x": "-x"}, events=events)
    model = pmp.from_petab(write(tmp_path, model, 2, parameter=ONE_RATE, **observing(("x", "", 3))))
    x, k_by_z = 2 * np.exp(-1.5), 0.5 * (1 - 0.5 / 5)
    slope = at_start(model, model.dlogp(jacobian=False))
    np.testing.assert_allclose(slope, (1 - x) * x * k_by_z, rtol=1e-4)


def test_priorities_are_found_anew_after_each_event(tmp_path):
    """Each event appends its digit. The first raises the third's priority, and cancels the fourth."""
    late = {"old_values": False}
    model = sbml(
        parameters={"k": 1, "order": 0, "urgency": 0},
        events=[
            ("time > 1", {"order": "10 * order + 2"}, {"priority": "5", **late}),
            ("time > 1", {"order": "10 * order + 3"}, {"priority": "urgency", **late}),
            ("time > 1 && urgency < 1", {"order": "10 * order + 4"}, {"priority": "8", "persistent": False}),
            ("time > 1", {"order": "10 * order + 1", "urgency": "6"}, {"priority": "9", **late}),
        ],
    )
    check(tmp_path, model, {("order", 0.5): 0, ("order", 2): 132})


def test_the_rate_of_a_concentration_includes_its_dilution(tmp_path):
    model = sbml(
        species={"S": ("cell", 3), "N": ("cell", 3, "counted")},
        parameters={"k": 1, "of_S": None, "of_N": None, "of_k": None, "at_start": None},
        reactions=[({"S": -1}, "k * S * cell"), ({"N": -1}, "k * N")],
        rates={"cell": "cell"},
        rules={"of_S": "rateOf(S)", "of_N": "rateOf(N)", "of_k": "rateOf(k)"},
        initial={"at_start": "rateOf(S)"},
    )
    expected = [-4.5 * np.exp(-3), -1.5 * np.exp(-1), 0, -4.5]
    check(
        tmp_path,
        model,
        {(name, 2): own for name, own in zip(["of_S", "of_N", "of_k", "at_start"], expected, strict=True)},
    )


def test_two_copies_of_a_model_in_another_file(tmp_path):
    """Each has its own A. The second runs on a clock whose unit is twice as long."""

    def joined(model):
        document = model.getSBMLDocument()
        document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
        document.setPackageRequired("comp", True)
        external = document.getPlugin("comp").createExternalModelDefinition()
        external.setId("part"), external.setSource("part.xml"), external.setModelRef("decay")
        for name in ("one", "two"):
            own = model.getPlugin("comp").createSubmodel()
            own.setId(name), own.setModelRef("part")
            replaced = model.getParameter("k").getPlugin("comp").createReplacedElement()
            replaced.setSubmodelRef(name), replaced.setIdRef("k")
        own.setTimeConversionFactor("unit")

    (tmp_path / "part.xml").write_text(sbml(**DECAY, change=lambda model: model.setId("decay")))
    model = sbml(parameters={"k": 1, "unit": 2}, change=joined)
    check(tmp_path, model, {("one__A", 2): 2 * np.exp(-1), ("two__A", 2): 2 * np.exp(-0.5)})
    (tmp_path / "part.xml").unlink()
    with pytest.raises(FileNotFoundError, match=r"part\.xml"):
        pmp.from_petab(tmp_path)


def test_any_legal_id_will_do(tmp_path):
    names = ["c32", "S10", "float64", "t", "x", "_a", "lambda", "None", "petab", "experiment", "values", "T"]
    names += ["TRUE", "false", "Inf"]
    model = sbml(parameters={"k": 1} | dict.fromkeys(names, 1), rates=dict.fromkeys(names, "k"))
    check(tmp_path, model, {(name, 2): 2 for name in names} | {("true + FALSE + min(inf, time)", 2): 3})


def test_an_event_sets_a_parameter_of_the_table_and_an_observable_has_a_threshold(tmp_path):
    model = sbml(parameters={"k": 1, "x": 0}, rates={"x": "k"}, events=[("time > 2", {"k": "4 * k"})])
    capped = "piecewise(1, x > 2, x)"
    check(
        tmp_path,
        model,
        {("x", 3): 3, ("k", 1): 0.5, ("k", 3): 2, (capped, 1): 0.5, (capped, 3): 1, ("x > 2", 3): 1},
    )


def test_a_simulation_of_a_small_state_has_all_its_digits(tmp_path):
    model = sbml(
        parameters={"k": 1, "large": 1e6, "small": 1e-9}, rates={"large": "-k", "small": "-20 * k * small"}
    )
    path = write(
        tmp_path,
        model,
        2,
        parameter=ONE_RATE,
        **observing(("small", "", 1), ("small", "", 3), ("large", "", 3)),
    )
    np.testing.assert_allclose(
        simulated(path), [1e-9 * np.exp(-10), 1e-9 * np.exp(-30), 1e6 - 1.5], rtol=1e-4
    )


def test_the_time_runs_during_a_pre_equilibration_and_then_starts_again(tmp_path):
    """Before the experiment, `filled` gathers k for three units of time, and the event happens once."""
    model = sbml(
        parameters={"k": 1, "filled": 0, "count": 0},
        rates={"filled": "piecewise(k, time < 3, 0)"},
        events=[("time > 2", {"count": "count + 1"})],
    )
    rows = observing(*((name, "e", time) for name in ("filled", "count") for time in (1, 4)))
    experiment = "experimentId | time | conditionId \n e | -inf | \n e | 0 |"
    path = write(tmp_path, model, 2, parameter=ONE_RATE, experiment=experiment, **rows)
    np.testing.assert_allclose(simulated(path), [2, 3, 1, 2], rtol=1e-5)


def test_many_pairs_of_events_at_one_moment(tmp_path):
    names = [f"p{i}" for i in range(16)]
    events = [
        ("time > 1", {name: str(value)}, {"priority": str(priority)})
        for i, name in enumerate(names)
        for value, priority in ((2, i % 2), (3, 0.5))
    ]
    model = sbml(parameters={"k": 1} | dict.fromkeys(names, 0), events=events)
    check(tmp_path, model, {(name, 2): 2 + i % 2 for i, name in enumerate(names)})
