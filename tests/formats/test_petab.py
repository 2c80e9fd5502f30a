"""PEtab problems whose solutions are known in closed form."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import toposort
from scipy import optimize, stats

import pmprofile as pmp
from tests.formats.petab_files import ONE_RATE, at_start, observing, sbml, simulated, write

EXCHANGE = sbml(
    compartments={"cell": 2},
    species={"A": ("cell", 1), "B": ("cell", 0)},
    parameters={"forward": 0.1, "back": 0.6, "total": 1, "onset": 0},
    reactions=[
        ({"A": -1, "B": 1}, "cell * forward * A * (time >= onset)"),
        ({"B": -1, "A": 1}, "cell * back * B"),
    ],
    initial={"A": "total"},
)


def exchanged(t, a, b, forward, back):
    """A and B."""
    rest = (a + b) * back / (forward + back)
    now = rest + (a - rest) * np.exp(-(forward + back) * t)
    return now, a + b - now


@pytest.fixture(scope="module")
def every_feature(tmp_path_factory):
    """Format 1, with a pre-equilibration, a partial reset, a steady state, and each kind of noise."""
    return pmp.from_petab(
        write(
            tmp_path_factory.mktemp("problem"),
            EXCHANGE,
            parameter="""
            parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate
            k_high      | log10          | 1e-3       | 1e2        | 0.8          | 1
            back        | log            | 1e-3       | 0.6        | 0.6          | 1
            b0          | lin            | 0          | 5          | 0.5          | 1
            scale       | log10          | 0.1        | 10         | 2            | 1
            sd          | lin            | 0.01       | 1          | 0.3          | 1
            fixed       | log10          |            |            | 3            | 0
            """,
            condition="""
            conditionId | forward | B   | total
            plain       | k_high  |     | fixed
            before      | 0.3     | 1   |
            washed      |         | b0  | 7
            """,
            observable="""
            observableId | observableFormula | noiseFormula | observableTransformation | noiseDistribution
            a      | observableParameter1_a * A | 0.1 + noiseParameter1_a * a | lin | normal
            b_log  | B + forward                | sd  | log   |
            b_ten  | B                          | 0.2 | log10 | normal
            a_lap  | A                          | sd  |       | laplace
            a_both | A * time                   | 0.4 | log10 | laplace
            """,
            measurement="""
            observableId|preequilibrationConditionId|simulationConditionId|time|measurement|observableParameters|noiseParameters
            a      |        | plain  | 1   | 3.5 | scale | sd
            b_log  |        | plain  | inf | 2.4
            b_ten  | before | washed | 0   | 0.6
            a      | before | washed | 2   | 7   | 5     | 0.2
            a_lap  | before | washed | 0   | 1.2
            a_both |        | plain  | 2   | 2.9
            b_log  | before | washed | 3   | 0.3
            """,
        )
    )


def every_feature_by_hand(k_high=0.8, back=0.6, b0=0.5, scale=2.0, sd=0.3):
    """The simulations and the log-likelihood."""
    rest = exchanged(np.inf, 1, 1, 0.3, back)[0]

    def plain(t):
        return exchanged(t, 3, 0, k_high, back)

    def washed(t):
        return exchanged(t, rest, b0, 0.1, back)

    m = [
        scale * plain(1)[0],
        plain(np.inf)[1] + k_high,
        b0,
        5 * washed(2)[0],
        rest,
        2 * plain(2)[0],
        washed(3)[1] + 0.1,
    ]
    terms = [
        stats.norm.logpdf(3.5, m[0], 0.1 + sd * m[0]),
        stats.norm.logpdf(np.log(2.4), np.log(m[1]), sd) - np.log(2.4),
        stats.norm.logpdf(np.log10(0.6), np.log10(m[2]), 0.2) - np.log(0.6 * np.log(10)),
        stats.norm.logpdf(7, m[3], 0.1 + 0.2 * m[3]),
        stats.laplace.logpdf(1.2, m[4], sd),
        stats.laplace.logpdf(np.log10(2.9), np.log10(m[5]), 0.4) - np.log(2.9 * np.log(10)),
        stats.norm.logpdf(np.log(0.3), np.log(m[6]), sd) - np.log(0.3),
    ]
    return m, sum(terms)


def test_the_likelihood_and_simulations_at_the_nominal_values(every_feature):
    values, llh = every_feature_by_hand()
    assert [v.name for v in every_feature.free_RVs] == ["k_high", "back", "b0", "scale", "sd"]
    assert every_feature.coords["experiment"] == ("plain", "before:washed")
    assert at_start(every_feature, every_feature.observedlogp) == pytest.approx(llh, abs=1e-4)
    parameters, simulations = pmp.petab_tables(model=every_feature)
    np.testing.assert_allclose(simulations.simulation, values, rtol=1e-5)
    assert "measurement" not in simulations
    assert list(simulations.time) == [1, np.inf, 0, 2, 0, 2, 3]
    assert list(parameters.nominalValue) == [0.8, 0.6, 0.5, 2, 0.3, 3]


def test_the_gradient_on_each_parameters_scale(every_feature):
    def by_hand(z):
        share = 1 / (1 + np.exp(-z))
        values = (
            1e-3 * 1e5 ** share[0],
            1e-3 * 600 ** share[1],
            5 * share[2],
            0.1 * 100 ** share[3],
            0.01 + 0.99 * share[4],
        )
        # Each prior is uniform on its scale, so that of z is the logistic distribution.
        return every_feature_by_hand(*values)[1] + stats.logistic.logpdf(z).sum()

    z = np.array([0.2, 1.5, -1.0, 0.4, -0.5])
    function = every_feature.logp_dlogp_function(ravel_inputs=True, mode="FAST_COMPILE")
    function.set_extra_values({})
    value, gradient = function(z)
    assert value == pytest.approx(by_hand(z), abs=1e-4)
    np.testing.assert_allclose(gradient, optimize.approx_fprime(z, by_hand, 1e-7), rtol=1e-3, atol=1e-4)


def test_the_model_can_be_copied_and_changed(every_feature):
    fixed = pm.do(cloudpickle.loads(cloudpickle.dumps(every_feature)), {"scale": 3.0})
    assert at_start(fixed, fixed.observedlogp) == pytest.approx(every_feature_by_hand(scale=3)[1], abs=1e-4)
    with pytest.raises(TypeError, match="the very model"):
        pmp.petab_tables(model=fixed)
    with pytest.raises(KeyError, match="Did you mean 'scale'"):
        pmp.petab_tables({"scales": 3}, model=every_feature)


def test_a_fit_is_that_of_the_closed_form_and_goes_back_into_the_tables(tmp_path):
    t = np.tile(np.arange(1.0, 7), 2) / 2
    totals = np.repeat([1.0, 3.0], 6)
    y = np.random.default_rng(0).normal(exchanged(t, totals, 0, 0.8, 0.3)[0], 0.02)
    rows = [f"a | c{total:g} | {time} | {value}" for total, time, value in zip(totals, t, y, strict=True)]
    path = write(
        tmp_path,
        EXCHANGE,
        parameter="""
        parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate | note
        forward     | log10          | 1e-3       | 1e2        | 0.3          | 1        | kept
        back        | log10          | 1e-3       | 1e2        | 1            | 1
        """,
        condition="conditionId | total \n c1 | 1 \n c3 | 3",
        observable="observableId | observableFormula | noiseFormula \n a | A | 0.02",
        measurement="\n".join(["observableId | simulationConditionId | time | measurement", *rows]),
    )
    fit = pmp.fit(pmp.from_petab(tmp_path), progressbar=False)
    best = optimize.least_squares(lambda k: (exchanged(t, totals, 0, *k)[0] - y) / 0.02, [1, 1])
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    np.testing.assert_allclose([fit.point["forward"], fit.point["back"]], best.x, rtol=2e-3)
    np.testing.assert_allclose(fit.summary().se, errors, rtol=0.05)
    parameters, simulations = pmp.petab_tables(fit)
    np.testing.assert_allclose(simulations.simulation, y + 0.02 * best.fun, atol=1e-3)
    assert list(parameters.note) == ["kept", ""]
    parameters.to_csv(tmp_path / "parameters.tsv", sep="\t", index=False)
    again = pmp.from_petab(path)
    assert at_start(again, again.observedlogp) == pytest.approx(fit.loglik, abs=0.01)


def test_periods_change_parameters_and_states(tmp_path):
    rows = [("A", "steps", 3), ("A", "steps", 5), ("forward", "steps", 4), ("A", "doses", 1),
            ("A", "doses", 2.5), ("B", "doses", 4), ("back", "doses", 4), ("B", "rested", 1),
            ("A", "", 1)]  # fmt: skip
    path = write(
        tmp_path, EXCHANGE, 2, parameter=ONE_RATE, **observing(*rows),
        condition="""
        conditionId | targetId | targetValue
        fast        | forward  | 2 * k
        faster      | forward  | forward + time
        dose        | A        | A + k
        swap        | A        | B
        swap        | B        | A
        feedback    | back     | B
        """,
        experiment="""
        experimentId | time | conditionId
        steps        | 4    | faster
        steps        | 2    | fast
        doses        | 0    |
        doses        | 1    | dose
        doses        | 2    | dose
        doses        | 3    | swap
        doses        | 3    | feedback
        rested       | -inf | fast
        """,
    )  # fmt: skip
    k = 0.7
    first = exchanged(1, 1, 0, 0.1, 0.6)
    second = exchanged(1, first[0] + k, first[1], 0.1, 0.6)
    a, b = exchanged(1, second[0] + k, second[1], 0.1, 0.6)
    expected = [
        exchanged(1, 1, 0, 2 * k, 0.6)[0],
        exchanged(1, *exchanged(2, 1, 0, 2 * k, 0.6), 2 * k + 4, 0.6)[0],
        2 * k + 4,
        first[0] + k,
        exchanged(0.5, second[0] + k, second[1], 0.1, 0.6)[0],
        exchanged(1, b, a, 0.1, b)[1],
        b,
        exchanged(np.inf, 1, 0, 2 * k, 0.6)[1],
        first[0],
    ]
    np.testing.assert_allclose(simulated(path, k=k), expected, rtol=1e-5)


def test_amounts_concentrations_rules_and_functions(tmp_path):
    model = sbml(
        compartments={"small": 0.5, "large": 4, "growing": 1},
        species={
            "source": ("small", 3, "amount"), "sink": ("large", 0), "count": ("large", 1, "counted"),
            "held": ("large", 2, "boundary"), "diluted": ("growing", 6),
        },
        parameters={"k": 9, "twice": None, "clock": None, "shown": None},
        functions={"scaled": "lambda(k, source, k * source)", "late": "lambda(u, u > 1)"},
        reactions=[
            ({"source": -1, "sink": 2}, "small * scaled(source, k)"),
            ({"held": -1, "count": 1}, "k * held", {"k": 0.25}),
        ],
        initial={"twice": "2 * k", "clock": "twice + source"},
        rates={"growing": "twice", "clock": "piecewise(3, late(time), 1)"},
        rules={"shown": "r0 + rem(-7, 3) + quotient(-7, 2) + piecewise(1, k - 0.5, 10) + !(1 < 3 < 2)"},
    )  # fmt: skip
    names = ["source", "sink", "count", "held", "diluted", "clock", "shown", "local"]
    mapping = "petabEntityId | modelEntityId \n local | r1.k"
    path = write(
        tmp_path, model, 2, parameter=ONE_RATE, mapping=mapping, **observing(*((n, "", 2) for n in names))
    )
    left = np.exp(-1)
    expected = [6 * left, 6 * (1 - left) / 4, 4 + 1, 2, 6 / 3, 7 + 1 + 3, 1.5 * left - 1 - 3 + 10 + 1, 0.25]
    np.testing.assert_allclose(simulated(path), expected, rtol=1e-5)


def test_the_functions_of_both_languages(tmp_path):
    u = 0.5
    both = {
        "sec(u) + csc(u) + cot(u)": 1 / np.cos(u) + 1 / np.sin(u) + 1 / np.tan(u),
        "arccoth(u + 1) + arcsech(u) + arctan(u)": np.arctanh(1 / 1.5) + np.arccosh(2) + np.arctan(u),
        "log10(u) + ln(u) * sqrt(u) - u^3": np.log10(u) + np.log(u) * np.sqrt(u) - u**3,
        "min(u, 0.2) + max(u, 0.2) * abs(-u)": 0.45,
        "exp(4000 * u - 2000)": 1,
        "piecewise(1, u > 1, 2, u > 0 && u != 1, 3)": 2,
    }
    in_sbml = {
        **both,
        "root(3, u) + log(2, u) + factorial(6 * u)": u ** (1 / 3) - 1 + 6,
        "floor(-u) + ceil(u) * pi + 2 mole": np.pi + 1,
        "xor(u > 0, u < 1) + (22 * u >= 1.1e1) + implies(u > 1, false)": 2,
    }
    rules = {f"v{i}": formula for i, formula in enumerate(in_sbml)}
    model = sbml(
        parameters=dict.fromkeys([*rules, "k"]) | {"u": 0}, rates={"u": "0"}, initial={"u": "k"}, rules=rules
    )
    path = write(
        tmp_path, model, 2, parameter=ONE_RATE, **observing(*((own, "", 0) for own in [*both, *rules]))
    )
    np.testing.assert_allclose(simulated(path), [*both.values(), *in_sbml.values()])


def test_events_at_a_time_on_a_threshold_and_at_the_start(tmp_path):
    model = sbml(
        species={"S": ("cell", 8)},
        parameters={"k": 1, "level": 0, "count": 0, "a": 1, "b": 2, "c": 0},
        rates={"level": "k"},
        events=[
            ("level > 1", {"level": "0", "count": "count + 1"}),
            ("time == 1", {"cell": "4"}),
            ("time >= 3", {"c": "a", "b": "a"}, {"priority": "1"}),
            ("time >= 3", {"a": "b"}, {"priority": "3"}),
            ("time >= 3", {"c": "c + a"}, {"priority": "0", "old_values": False}),
            ("k > 0.1", {"count": "100"}, {"at_start": True}),
            ("k > 0.2", {"count": "-100"}),
        ],
    )
    rows = [("level", "", 5), ("count", "", 5), ("count", "", 0), ("S", "", 1), *((n, "", 4) for n in "abc")]
    path = write(tmp_path, model, 2, parameter=ONE_RATE, **observing(*rows))
    np.testing.assert_allclose(simulated(path), [0.5, 102, 100, 2, 2, 1, 3], rtol=1e-5)


def test_an_event_waits_for_all_of_a_condition_at_its_time(tmp_path):
    model = sbml(
        parameters={"k": 1, "a": 1, "b": 2, "on": 0, "timed": 0, "crossed": 0, "switched": 0},
        rates={"a": "0", "b": "0"},
        events=[
            ("time >= 2", {"timed": "a"}),
            ("a > b", {"crossed": "1"}),
            ("on > 0", {"switched": "switched + a"}),
        ],
    )
    rows = [(name, own, 2) for own in ("plain", "rested") for name in ("timed", "crossed", "switched")]
    path = write(
        tmp_path, model, 2, parameter=ONE_RATE, **observing(*rows),
        condition="conditionId | targetId | targetValue \n up | a | 5 \n up | b | 6 \n up | on | 1",
        experiment="""
        experimentId | time | conditionId
        plain        | 0    |
        plain        | 2    | up
        rested       | -inf |
        rested       | 0    | up
        """,
    )  # fmt: skip
    np.testing.assert_allclose(simulated(path), [5, 0, 5, 5, 0, 5])


def test_two_models_share_the_parameters(tmp_path):
    tables = observing(("x", "", 2))
    tables["measurement"] = (
        "modelId | observableId | time | measurement \n other | y0 | 2 | 1 \n m | y0 | 2 | 1"
    )
    path = write(
        tmp_path, sbml(parameters={"x": 1, "k": 1}, rates={"x": "-k * x"}), 2, parameter=ONE_RATE, **tables
    )
    (tmp_path / "other.xml").write_text(sbml(parameters={"x": 0, "k": 1}, rates={"x": "k"}))
    path.write_text(path.read_text().replace("  m:", "  other: {language: sbml, location: other.xml}\n  m:"))
    np.testing.assert_allclose(simulated(path), [1, np.exp(-1)], rtol=1e-5)


def with_priors(folder, version, header, rows):
    names = [f"p{i}" for i in range(len(rows))]
    table = [f"parameterId | estimate | lowerBound | upperBound | nominalValue | {header}"]
    table += [f"{name} | 1 | {row}" for name, row in zip(names, rows, strict=True)]
    model = sbml(parameters=dict.fromkeys([*names, "x"], 1), rates={"x": "-x"})
    tables = observing(("x", "", 1))
    if version == 1:
        tables |= {"condition": "conditionId \n c"}
        tables["measurement"] = "observableId | simulationConditionId | time | measurement \n y0 | c | 1 | 1"
    return pmp.from_petab(write(folder, model, version, parameter="\n".join(table), **tables))


LN10 = np.log(10)
PRIORS = {
    1: {
        "log10 | |": stats.loguniform(0.5, 8),
        "log10 | parameterScaleNormal | 0.2;0.5": stats.lognorm(0.5 * LN10, scale=10**0.2),
        "log | parameterScaleLaplace | 1;2": stats.loglaplace(0.5, scale=np.e),
        "log10 | parameterScaleUniform | 0;3": stats.loguniform(1, 1000),
        "log10 | normal | 1;2": stats.norm(1, 2),
        "lin | logNormal | 1;2": stats.lognorm(2, scale=np.e),
        "lin | uniform | 1;20": stats.uniform(1, 19),
    },
    2: {
        "| |": stats.uniform(0.5, 7.5),
        "| cauchy | 3;5": stats.cauchy(3, 5),
        "| chisquare | 4": stats.chi2(4),
        "| exponential | 3": stats.expon(scale=3),
        "| gamma | 3;5": stats.gamma(3, scale=5),
        "| laplace | 3;5": stats.laplace(3, 5),
        "| log-laplace | 1;2": stats.loglaplace(0.5, scale=np.e),
        "| log-uniform | 1;4": stats.loguniform(1, 4),
        "| rayleigh | 3": stats.rayleigh(scale=3),
    },
}


@pytest.mark.parametrize("version", [1, 2])
def test_priors_are_cut_off_at_the_bounds(tmp_path, version):
    header = ["objectivePriorType | objectivePriorParameters", "priorDistribution | priorParameters"][
        version - 1
    ]
    model = with_priors(
        tmp_path, version, f"parameterScale | {header}", [f"0.5 | 8 | 2 | {r}" for r in PRIORS[version]]
    )
    found = at_start(model, model.logp(model.free_RVs, jacobian=False, sum=False))
    draws = pm.draw(
        [pm.distributions.shape_utils.change_dist_size(v, 2000) for v in model.free_RVs],
        random_seed=1,
        mode="FAST_COMPILE",
    )
    for prior, logp, own in zip(PRIORS[version].values(), found, draws, strict=True):
        low, high = prior.cdf([0.5, 8])
        assert logp == pytest.approx(prior.logpdf(2) - np.log(high - low))
        assert stats.kstest((prior.cdf(own) - low) / (high - low), "uniform").pvalue > 1e-3


def test_every_start_is_finite_and_at_the_nominal_value(tmp_path):
    rows = ["0|1|0|lin", "0|1|1|lin", "1e-5|1e3|1e-5|log10", "1e-5|1e3|1000.00000001|log10", "0|inf|2|log",
            "-inf|inf|-3|lin", "-inf|0|0|lin", "1e-4|1||log10", "1e6|1000001|1e6|lin", "0|1|1e-20|lin",
            "1|10|0.5|lin"]  # fmt: skip
    with pytest.warns(pmp.ProfilingWarning, match=r"row 12: .*'p10' is outside its bounds.*\[0.5, 10\]"):
        model = with_priors(tmp_path, 2, "parameterScale", rows)
    assert np.isfinite(at_start(model, model.varlogp))
    values = at_start(model, model.replace_rvs_by_values(model.free_RVs))
    np.testing.assert_allclose(
        values, [0, 1, 1e-5, 1e3, 2, -3, 0, 1e-2, 1e6, 1e-20, 0.5], rtol=1e-9, atol=2e-12
    )


def test_the_graph_does_not_grow_with_conditions_observables_or_parameters(tmp_path):
    def size(count):
        numbers = range(count)
        tables = observing(*((f"s{i} * A", f"e{i}", 2) for i in numbers))
        model = pmp.from_petab(
            write(
                tmp_path / str(count), EXCHANGE, 2, **tables,
                parameter="\n".join([ONE_RATE, *(f"s{i} | 0 | 5 | 1 | true" for i in numbers)]),
                condition="conditionId | targetId | targetValue\n"
                + "\n".join(f"c{i} | forward | {i + 2} * k \n d{i} | A | A + {i + 1}" for i in numbers),
                experiment="experimentId | time | conditionId\n"
                + "\n".join(f"e{i} | 0 | c{i} \n e{i} | 1 | d{i}" for i in numbers),
            )
        )  # fmt: skip
        return len(list(toposort([rewrite_pregrad(model.logp())])))

    assert size(60) <= size(6) + 5


def test_without_the_extra_the_call_says_what_to_install():
    """Once it is there, the reader loads, though other graphs have been compiled meanwhile."""
    code = """
import sys, traceback, pytensor.tensor as pt
sys.modules["libsbml"] = None
import pmprofile
from pmprofile._graph.quick import quick_function
quick_function([], [pt.zeros(1)])
try:
    pmprofile.from_petab("a")
except ImportError:
    traceback.print_exc()
del sys.modules["libsbml"]
pmprofile.from_petab("a")
"""
    failed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "needs libsbml. Install the extra: pip install 'pmprofile[petab]'" in failed.stderr
    assert "no such file" in failed.stderr


def test_a_compiled_gradient_has_few_nodes_and_none_with_an_input_for_each_row(tmp_path):
    rows = observing(*(("s * A", "", time) for time in np.linspace(0, 5, 400)))
    rows["observable"] = (
        "observableId | observableFormula | noiseFormula | observablePlaceholders \n y0 | s * A | 1 | s"
    )
    header, *lines = rows["measurement"].splitlines()
    rows["measurement"] = "\n".join(
        [header + "| observableParameters", *(f"{own} | s{i % 3}" for i, own in enumerate(lines))]
    )
    parameters = "\n".join(
        [ONE_RATE.replace(" k ", " back "), *(f"s{i} | 0 | 5 | {i + 1} | true" for i in range(3))]
    )
    model = pmp.from_petab(write(tmp_path, EXCHANGE, 2, parameter=parameters, **rows))
    graphs = [model.logp(), model.dlogp()]
    function = model.compile_fn(graphs, inputs=model.value_vars, mode="NUMBA")
    nodes = function.f.maker.fgraph.apply_nodes
    assert len(nodes) < 30
    assert max(node.nin for node in nodes) < 20
    for found, expected in zip(function(model.initial_point()), at_start(model, graphs), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8)
