"""Tables of NONMEM records, against the closed forms of a drug that is eliminated at a constant rate."""

import io

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import pmprofile as pmp

K = 0.3


def records(text):
    return pd.read_csv(io.StringIO(text), sep=r"\s+")


def bolus(t, start, amount):
    return amount * np.exp(-K * (t - start)) * (t > start)


def infusion(t, start, amount, duration):
    running = np.clip(t - start, 0, duration)
    return amount / duration / K * (1 - np.exp(-K * running)) * np.exp(-K * (t - start - running))


def build(events, times, subject, state="A", size=1, **options):
    with pm.Model(coords={"subject": np.unique(subject)}) as model:
        pmp.ProfiledODE(
            "pk",
            lambda t, x, p: {"A": -p.k * p.size * x.A, "B": -p.k * x.B},
            params={"k": pm.Normal("k", K), "F": 0.5, "size": size},
            initial={"A": 0, "B": 0},
            observations=[
                pmp.Observed(
                    "y", pm.Normal, mu=state, times=times, observed=0 * times, subject=subject, **options
                )
            ],
            events=events,
            t0=0,
            dims="subject",
        )
    return model


def predicted(*arguments, **options):
    """The size of each mean, from the standard normal density of a datum that is zero."""
    model = build(*arguments, **options)
    (logp,) = model.compile_logp(model["y"], sum=False, mode="FAST_COMPILE")({"k": K})
    return np.sqrt(np.maximum(-2 * logp - np.log(2 * np.pi), 0))


T = np.arange(0.25, 20)


def test_every_kind_of_record():
    table = records("""
        #id time Amt rate DUR evid ii addl ss WT
        1   0    10  .    .   1    4  2    .  70
        1   1    .   .    .   0    .  .    .  70
        1   2    0   .    .   2    .  .    .  71
        2   1    12  2    .   1    4  1    0  60
        2   13   5   .    2.5 1    .  .    .  60
        3   0    10  0    0   1    3  9    .  80
        3   6    .   .    .   3    .  .    .  80
        3   8    6   1    .   1    .  .    .  80
        3   10   4   .    .   4    .  .    .  80
        4   0    7   .    .   1    2  9    .  50
        4   5    10  .    .   1    6  1    1  50
    """)
    expected = [
        sum(bolus(T, start, 10) for start in (0, 4, 8)),
        infusion(T, 1, 12, 6) + infusion(T, 5, 12, 6) + infusion(T, 13, 5, 2.5),
        (bolus(T, 0, 10) + bolus(T, 3, 10)) * (T < 6) + infusion(T, 8, 6, 6) * (T < 10) + bolus(T, 10, 4),
        sum(bolus(T, start, 7) for start in (0, 2, 4)) * (T < 5)
        + bolus(T, 5, 10 / (1 - np.exp(-6 * K)))
        + bolus(T, 11, 10),
    ]
    found = predicted(pmp.dose_events(table, into="A"), np.tile(T, 4), np.repeat([1, 2, 3, 4], T.size))
    np.testing.assert_allclose(found, np.ravel(expected), rtol=1e-4, atol=1e-5)


def test_lags_and_bioavailability_by_compartment_and_subject():
    table = records("""
        ID TIME AMT CMT RATE DUR
        b  0    8   1   2    .
        a  0    8   1   .    4
        a  3    5   2   .    .
    """)
    lags = pd.Series({"b": 1.5, "a": 0.5})
    events = pmp.dose_events(table, into={1: "A", 2: "B"}, lag={1: lags}, bioavailability={1: "F"})
    found = predicted(events, np.tile(T, 2), np.repeat(["a", "b"], T.size), lambda t, x, p: x.A + 2 * x.B)
    expected = [infusion(T, 0.5, 4, 4) + 2 * bolus(T, 3, 5), infusion(T, 1.5, 4, 2)]
    np.testing.assert_allclose(found, np.ravel(expected), rtol=1e-4, atol=1e-5)


def test_a_sample_that_is_listed_after_a_dose_never_misses_it_in_silence():
    table = records("""
        ID TIME AMT II ADDL
        1  0    10  2  1
        1  2    .   .  .
        1  3    .   .  .
        1  3    5   .  .
        1  3    .   .  .
        2  3    .   .  .
    """).set_axis(list("uvwxyz"))
    events = pmp.dose_events(table, into="A")
    samples = table.assign(after=pmp.after_dose(table))[table.AMT == "."]
    assert samples.after.to_dict() == {"v": False, "w": False, "y": True, "z": False}
    with pytest.warns(pmp.ProfilingWarning, match="'y'.*time 3.*after_events=.*after_dose"):
        build(events, samples.TIME, samples.ID)
    build(events, samples.TIME, samples.ID, "B")
    build(events, samples.TIME, samples.ID, after_events=False)
    build(pmp.dose_events(table, into="A", lag=0.1), samples.TIME, samples.ID)
    trough = bolus(3, 0, 10) + bolus(3, 2, 10)
    found = predicted(events, samples.TIME, samples.ID, after_events=samples.after)
    np.testing.assert_allclose(found, [bolus(2, 0, 10), trough, trough + 5, 0], rtol=1e-4, atol=1e-5)
    with pytest.warns(pmp.ProfilingWarning, match="row 1 .*between two doses"):
        pmp.after_dose(pd.DataFrame({"TIME": [0, 0, 0], "AMT": [1, 0, 1]}))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"EVID": 5}, "`EVID` that is not supported"),
        ({"EVID": 0}, "makes no dose"),
        ({"SS": 4, "II": 12}, "`SS` that is not supported"),
        ({"SS": 1}, "no `II`"),
        ({"ADDL": 2}, "no `II`"),
        ({"ADDL": 1.5, "II": 1}, "not a whole number"),
        ({"ADDL": 1e12, "II": 1}, "more than the limit"),
        ({"RATE": -1}, "modelled `RATE`"),
        ({"RATE": -2}, "modelled `RATE`"),
        ({"RATE": 1, "DUR": 1}, "do not give the `AMT`"),
        ({"AMT": 0, "RATE": 1, "EVID": 1}, "infusion with no `AMT`"),
        ({"AMT": -1}, "negative `AMT`"),
        ({"AMT": "ten"}, "text, not a number"),
        ({"TIME": "8:30"}, "text, not a number"),
        ({"TIME": "."}, "empty `TIME`"),
        ({"ID": None}, "empty `ID`"),
        ({"TIME": 0, "EVID": 4}, "goes back"),
        ({"CMT": -1}, "negative `CMT`"),
        ({"CMT": 3}, "unknown `CMT`"),
        ({"CMT": None}, "no `CMT`"),
        ({"RATE": -3}, "`RATE` that is no code"),
        ({"AMT": 0, "RATE": -2, "SS": 1}, "infusion with no `AMT`"),
        ({"AMT": 0, "RATE": 1, "SS": 1, "II": 12}, "infusion with no `AMT`"),
        ({"AMT": 0, "SS": 1}, "`SS` with no `AMT`"),
        ({"ADDL": -5, "II": 1}, "negative `ADDL`"),
        ({"MDV": 101}, "`MDV` that has NONMEM skip"),
        ({"C": "C"}, "comment"),
        ({"ID": "#1"}, "comment"),
        ({"ID": "C1"}, "comment"),
        ({"CONT": 1}, "`CONT`"),
        ({"REPL_": 2}, "`REPL_`"),
        ({"XVID2": 4}, "`XVID2`"),
        ({"TINF": 2}, "`TINF`"),
        ({"ADM": 2, "CMT": np.nan}, "`ADM`"),
        ({"L1": 2}, "`L1`"),
        ({"ALAG1": 0.5}, "`ALAG1`"),
        ({"F1": 0.5}, "`F1`"),
    ],
)
def test_what_is_not_supported_is_refused_by_row(cells, message):
    good = {"ID": 1, "TIME": 1, "AMT": 10, "CMT": 1}
    with pytest.raises(ValueError, match=f"{message}.* in row 1"):
        pmp.dose_events(pd.DataFrame([good, good | {"TIME": 2} | cells]), into={1: "A", 2: "B"})


def test_a_sample_after_one_dose_still_comes_before_an_additional_one():
    table = records("""
        ID TIME AMT II ADDL CMT
        1  0.1  10  0.2 1   1
        1  0.3  20  0   0   2
        1  0.3  0   0   0   1
    """)
    events, sample = pmp.dose_events(table, into={1: "A", 2: "B"}), np.array([0.3])
    for state, expected in {"A": bolus(0.3, 0.1, 10), "B": 20}.items():
        found = predicted(events, sample, [1], state, after_events=pmp.after_dose(table)[2:])
        assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("after", [False, True])
def test_a_lagged_dose_that_meets_a_sample_is_not_moved_by_rounding(after):
    """0.7 + 0.1 is less than 0.8 in floating point."""
    table = pd.DataFrame({"TIME": [0.7, 5], "AMT": 10, "II": 4, "SS": [0, 1]})
    events = pmp.dose_events(table, into="A", lag=0.1)
    assert predicted(events, np.array([0.8]), [1], after_events=after) == pytest.approx(10 * after, abs=1e-4)


@pytest.mark.parametrize("columns", [{"AMT": [10, 0, 0]}, {"AMT": [10, 0, 0], "MDV": [1, 1, "."]}])
def test_values_in_rows_that_are_no_samples_are_warned_of(columns):
    table = pd.DataFrame({"TIME": [0.0, 1, 2], **columns})
    with pytest.warns(pmp.ProfilingWarning, match=f"values in {len(columns)} rows .* no samples"):
        build(pmp.dose_events(table, into="A"), table.TIME, [1] * 3)


def test_a_table_that_cannot_be_read_is_refused():
    table = pd.DataFrame({"TIME": [0, 1], "AMT": [1, 1], "CMT": [1, 2]})
    with pytest.raises(ValueError, match="Give the state of each"):
        pmp.dose_events(table, into="A")
    with pytest.raises(ValueError, match=r"needs the columns \['AMT'\]"):
        pmp.dose_events(table.drop(columns="AMT"), into="A")
    with pytest.raises(ValueError, match="two columns for TIME"):
        pmp.dose_events(table.assign(time=0), into="A")
    with pytest.raises(ValueError, match=r"`into` has no \[3\]"):
        pmp.dose_events(table, into={1: "A", 2: "B"}, lag={3: 1.0})


def steady(t, start, amount, period):
    return bolus(t, start, amount / (1 - np.exp(-K * period)))


def samples_of(table, state="A", size=1, **options):
    """The predictions for a table's own samples."""
    events, after = pmp.dose_events(table, **{"into": "A"} | options), pmp.after_dose(table)
    own = table.EVID == 0 if "EVID" in table else table.AMT == "."
    return predicted(
        events, table.TIME[own].to_numpy(float), table.ID[own], state, size, after_events=after[own]
    )


def test_modelled_rates_and_durations():
    table = records("""
        ID TIME AMT RATE CMT
        a  0    8   -1   1
        a  9    6   -2   1
        b  1    8   -1   1
        b  2    6   -2   2
    """)
    options = {
        "rate": {1: pd.Series({"b": 1, "a": 2})},
        "duration": {1: 3, 2: "F"},
        "bioavailability": {1: "F"},
    }
    events = pmp.dose_events(table, into={1: "A", 2: "B"}, **options)
    found = predicted(events, np.tile(T, 2), np.repeat(["a", "b"], T.size), lambda t, x, p: x.A + x.B)
    expected = [infusion(T, 0, 4, 2) + infusion(T, 9, 3, 3), infusion(T, 1, 4, 4) + infusion(T, 2, 6, 0.5)]
    np.testing.assert_allclose(found, np.ravel(expected), rtol=1e-4, atol=1e-5)
    with pytest.warns(pmp.ProfilingWarning, match="change nothing"):
        pmp.dose_events(table.assign(RATE=0, CMT=1), into="A", duration=2)


def test_a_constant_infusion_ends_at_its_record_and_takes_no_lag_or_bioavailability():
    table = records("""
        ID TIME AMT RATE SS
        1  0    0   3    1
        2  0    10  .    .
        2  5    0   -1   1
    """)
    events = pmp.dose_events(table, into="A", rate=6, lag=1, bioavailability="F")
    found = predicted(events, np.tile(T, 2), np.repeat([1, 2], T.size))
    expected = [bolus(T, 0, 3 / K), bolus(T, 1, 5) * (T < 5) + bolus(T, 5, 6 / K)]
    np.testing.assert_allclose(found, np.ravel(expected), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("code", [1, 4])
def test_a_sample_that_is_listed_before_a_steady_dose_sees_the_old_history(code):
    table = records(f"""
        ID TIME AMT II SS EVID
        1  0    .   .  .  0
        1  0    10  4  1  {code}
        1  0    .   .  .  0
        1  7    .   .  .  0
        1  7    3   2  1  {code}
        1  7    .   .  .  0
        1  8    .   .  .  0
    """)
    expected = [0, steady(1e-9, 0, 10, 4), steady(7, 0, 10, 4), steady(7 + 1e-9, 7, 3, 2), steady(8, 7, 3, 2)]
    np.testing.assert_allclose(samples_of(table), expected, rtol=1e-4, atol=1e-5)
    with pytest.warns(pmp.ProfilingWarning, match="after_dose"):
        build(pmp.dose_events(table, into="A", lag=1), np.array([7.0]), [1])


@pytest.mark.parametrize("lag", [0.5, "F", pytensor.shared(0.5)], ids=["number", "name", "data"])
@pytest.mark.parametrize("first", [0, 1], ids=["plain", "steady"])
def test_a_sample_sees_a_lagged_dose_that_arrives_at_its_time(lag, first):
    table = records(f"""
        ID TIME   AMT II  ADDL SS      EVID
        1  1000.2 10  2.1 1    {first} 1
        1  1000.2 .   .   .    .       0
        1  1000.7 .   .   .    .       0
        1  1002.8 .   .   .    .       0
    """)
    t = np.array([0, 0.5, 2.6]) + 1e-9
    expected = bolus(t, 0.5, 10) + bolus(t, 2.6, 10) + first * steady(t, -1.6, 10, 2.1)
    np.testing.assert_allclose(samples_of(table, lag=lag), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("interpolation", "size"), [("step", 1), ("linear", 0.6)])
def test_a_steady_state_is_that_of_the_doses_own_covariates(interpolation, size):
    table = records("""
        ID TIME AMT II SS EVID
        1  50   10  4  1  1
        1  50   .   .  .  0
        1  100  10  4  1  1
        1  100  .   .  .  0
    """)
    covariate = pmp.Input([0, 100, 200], [1, 0.2, 3], interpolation=interpolation)
    expected = 10 / (1 - np.exp(-4 * K * np.array([size, 0.2])))
    np.testing.assert_allclose(samples_of(table, size=covariate), expected, rtol=1e-4)


def test_an_id_that_comes_back_is_refused_unless_the_subject_plainly_goes_on():
    table = pd.DataFrame({"ID": [1, 1, 2, 2, 1, 1], "TIME": [0, 2, 0, 2, 5, 7], "AMT": [4, 0] * 3})
    for again in (table, table[:5], table.drop(4), table[::2].assign(TIME=0)):
        with pytest.raises(ValueError, match="`ID` that comes back"):
            pmp.dose_events(again, into="A")
    blocks = table.sort_values(["AMT", "ID"])
    for same in (table.sort_values("TIME"), blocks):
        found = predicted(pmp.dose_events(same, into="A"), np.array([7.0, 2]), [1, 2])
        np.testing.assert_allclose(found, [bolus(7, 0, 4) + bolus(7, 5, 4), bolus(2, 0, 4)], rtol=1e-4)


@pytest.mark.parametrize("name", ["DATE", "dat2"])
def test_a_date_is_refused_where_time_may_be_the_time_of_day(name):
    table = pd.DataFrame({name: ["1-1", ".", "1-2"], "TIME": [8, 9, 10], "AMT": 1})
    with pytest.raises(ValueError, match=f"change of `{name.upper()}`.* row 2"):
        pmp.dose_events(table, into="A")
    for harmless in (table[:2], table.assign(TIME=[0, 1, 26])):
        assert list(pmp.dose_events(harmless, into="A")[0]._times) == list(harmless.TIME)


def test_columns_that_only_look_like_marks_change_nothing():
    table = pd.DataFrame({"ID": ["C1", "C2"], "TIME": 0, "AMT": 5, "C": [0.1, 0.2], "F1": 1, "CONT": 0})
    found = predicted(pmp.dose_events(table, into="A"), np.ones(2), table.ID)
    np.testing.assert_allclose(found, bolus(1, 0, 5), rtol=1e-4)


def test_a_second_steady_dose_is_added_to_the_history():
    table = records("""
        ID TIME AMT II SS RATE
        1  0    10  24 1  .
        1  5    .   .  .  .
        1  12   4   24 2  .
        1  13   .   .  .  .
        1  14   2   .  .  1
        1  15   6   6  2  .
        1  20   .   .  .  .
    """)
    times = np.array([5.0, 13, 20])
    expected = steady(times, 0, 10, 24) + steady(times, 12, 4, 24) * (times > 12) + infusion(times, 14, 2, 2)
    np.testing.assert_allclose(
        samples_of(table), expected + steady(times, 15, 6, 6) * (times > 15), rtol=1e-4
    )
