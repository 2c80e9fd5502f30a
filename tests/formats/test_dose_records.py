"""Tables of NONMEM records, against the closed forms of a drug that is eliminated at a constant rate."""

import io

import numpy as np
import pandas as pd
import pymc as pm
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


def build(events, times, subject, state="A", **options):
    with pm.Model(coords={"subject": np.unique(subject)}) as model:
        pmp.ProfiledODE(
            "pk",
            lambda t, x, p: {"A": -p.k * x.A, "B": -p.k * x.B},
            params={"k": pm.Normal("k", K), "F": 0.5},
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
        ({"SS": 2, "II": 12}, "`SS` that is not supported"),
        ({"SS": 1}, "no `II`"),
        ({"ADDL": 2}, "no `II`"),
        ({"ADDL": 1.5, "II": 1}, "not a whole number"),
        ({"ADDL": 1e12, "II": 1}, "more than the limit"),
        ({"RATE": -1}, "modelled `RATE`"),
        ({"RATE": -2}, "modelled `RATE`"),
        ({"RATE": 1, "DUR": 1}, "do not give the `AMT`"),
        ({"AMT": 0, "RATE": 1, "SS": 1}, "infusion with no `AMT`"),
        ({"AMT": -1}, "negative `AMT`"),
        ({"AMT": "ten"}, "text, not a number"),
        ({"TIME": "8:30"}, "text, not a number"),
        ({"TIME": "."}, "empty `TIME`"),
        ({"ID": None}, "empty `ID`"),
        ({"TIME": 0, "EVID": 4}, "goes back"),
        ({"CMT": -1}, "negative `CMT`"),
        ({"CMT": 3}, "unknown `CMT`"),
        ({"CMT": None}, "no `CMT`"),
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
