"""Whatever is indexed by subject is matched by label."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmprofile as pmp
from pmprofile._model.reading.labels import by_row, by_subject

SUBJECTS = pd.Index(["c", "a", "b"], name="subject")
LABELLED = pd.Series({"a": 1.0, "b": 2.0, "c": 3.0})
ARRAY = xr.DataArray(LABELLED.to_numpy(), {"subject": list(LABELLED.index)})
TABLE = pd.DataFrame({"young": LABELLED, "old": 10 * LABELLED})
PAIRS = [[3, 30], [1, 10], [2, 20]]
SQUARE = pd.DataFrame(np.arange(9).reshape(3, 3), LABELLED.index, LABELLED.index)
MATCHED = {
    "series": (LABELLED, [3, 1, 2], True),
    "dict": (LABELLED.to_dict(), [3, 1, 2], True),
    "categories": (LABELLED.set_axis(LABELLED.index.astype("category")), [3, 1, 2], True),
    "one column": (LABELLED.to_frame(), [3, 1, 2], True),
    "table": (TABLE, PAIRS, True),
    "a column for each subject": (TABLE.T, PAIRS, True),
    "both axes": (SQUARE, [[8, 6, 7], [2, 0, 1], [5, 3, 4]], True),
    "xarray": (ARRAY, [3, 1, 2], True),
    "xarray under another name": (ARRAY.rename(subject="ID"), [3, 1, 2], True),
    "xarray, subjects last": (xr.DataArray(TABLE.T, dims=("age", "subject")), PAIRS, True),
    "default index": (LABELLED.reset_index(drop=True), [1, 2, 3], None),
    "xarray with no labels": (ARRAY.drop_vars("subject"), [1, 2, 3], None),
    "shared vector": (pd.Series({"young": 1, "old": 2}), [1, 2], False),
    "another dimension": (xr.DataArray([1, 2, 3], {"age": [5, 20, 60]}), [1, 2, 3], False),
}


@pytest.mark.parametrize("form", MATCHED)
def test_values_come_in_the_order_of_the_coordinate(form):
    value, expected, own = MATCHED[form]
    found, per_subject = by_subject(value, SUBJECTS, "dose", ["subject", "age"])
    np.testing.assert_array_equal(found, expected)
    assert per_subject is own


def test_a_range_is_labels_unless_it_is_the_default():
    subjects, values = pd.Index([2, 0, 1], name="subject"), pd.Series([10, 11, 12])
    assert list(by_subject(values, subjects, "dose")[0]) == [10, 11, 12]
    assert list(by_subject(values.rename_axis("ID"), subjects, "dose")[0]) == [12, 10, 11]
    assert list(by_subject(values.set_axis(range(1, 4)), subjects + 1, "dose")[0]) == [12, 10, 11]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (LABELLED[:2], r"no value for \['c'\]"),
        (ARRAY[:2], r"no value for \['c'\]"),
        ({**LABELLED, "d": 4}, r"no subject \['d'\]"),
        (LABELLED.set_axis(["a", "a", "c"]), r"repeats \['a'\]"),
        (LABELLED.set_axis([0, 11, 22]), r"no subject \[0, 11, 22\].*to_numpy"),
    ],
)
def test_labels_that_do_not_match_are_refused(value, message):
    with pytest.raises(ValueError, match=f"dose has labels.*{message}"):
        by_subject(value, SUBJECTS, "dose")


def test_columns_go_by_position_unless_they_are_indexed_by_subject():
    table = pd.DataFrame({"ID": [2, 1, 3], "dose": [20, 10, 30]}, index=[1, 2, 3])
    assert list(by_row(table.dose, table.ID, "dose")) == [20, 10, 30]
    assert list(by_row(table.groupby("ID").dose.first(), table.ID, "dose")) == [20, 10, 30]
    assert list(by_row(LABELLED, ["b", "b", "a"], "dose")) == [2, 2, 1]
    with pytest.raises(ValueError, match="could be the subjects or the rows"):
        by_row(table.dose, [2, 1, 3], "dose")
    with pytest.raises(ValueError, match="do not match"):
        by_row(LABELLED, ["b", "z", "a"], "dose")


WHO, TIMES = np.tile(["b", "c", "a"], 4), np.repeat([3.5, 4.0, 5.0, 6.0], 3)


def build(*, k=0.3, x0=1.0, t0=0.0, sigma=1.0, events=(), y=TIMES):
    series = pmp.Observed("y", pm.Normal, mu="x", sigma=sigma, times=TIMES, observed=y, subject=WHO)
    pmp.ProfiledODE(
        "ode",
        lambda t, x, p: {"x": -p.k * p.scale * (1 + (p.arm == 2)) * x.x},
        params={"k": k, "arm": LABELLED.to_dict(), "scale": pm.Flat("scale")},
        initial={"x": x0},
        observations=[series],
        events=list(events),
        t0=t0,
        dims="subject",
    )


def test_every_place_at_once_against_the_closed_form():
    own = LABELLED[WHO].to_numpy()
    rate = own / 10 * np.where(own == 2, 2, 1)
    doses = [(own / 4, own), (1, 2 * own), (own, 3 * own), (2.5, 4 * own)]
    mean = sum(amount * np.exp(-rate * (TIMES - time)) for time, amount in doses)
    y = np.random.default_rng(0).normal(mean, 0.1)
    with pm.Model(coords={"subject": SUBJECTS}) as model:
        data = pm.Data("dose", 4 * LABELLED[SUBJECTS].to_numpy(), dims="subject")
        events = [
            pmp.Event(1, add={"x": 2 * LABELLED}),
            pmp.Event(LABELLED, add={"x": 3 * ARRAY}, subject=["b", "c", "a"]),
            pmp.Event([2.5] * 3, add={"x": data}, subject=["a", "b", "c"]),
        ]
        build(k=ARRAY / 10, x0=LABELLED.to_frame(), t0=LABELLED / 4, sigma=LABELLED / 5, events=events, y=y)
    found = model.compile_logp(mode="FAST_COMPILE")({"scale": 1.0})
    assert found == pytest.approx(stats.norm.logpdf(y, mean, own / 5).sum(), abs=0.02)


def effects():
    """An expression on the subjects' dimension, whose values are LABELLED's quarters."""
    logs = np.log(LABELLED[SUBJECTS].to_numpy() / 4)
    both = pm.Data("both", np.c_[logs, 0 * logs], dims=("subject", "effect"))
    return pm.math.exp((both @ np.eye(2))[:, 0])


def doses(starts, amount=1.0):
    return sum(amount * np.exp(-0.3 * (TIMES - start)) for start in starts)


OWN = LABELLED[WHO].to_numpy() / 4
THREE, ONE = [0, 1, 2], {"add": {"x": 1}}
AS_MANY_ROWS_AS_SUBJECTS = {
    "times": (lambda: pmp.Event(LABELLED / 4, **ONE), doses([OWN])),
    "times in xarray": (lambda: pmp.Event(ARRAY / 4, **ONE), doses([OWN])),
    "times as an expression": (lambda: pmp.Event(effects(), **ONE), doses([OWN])),
    "lags as an expression": (lambda: pmp.Event(THREE, lag=effects(), **ONE), doses([OWN, OWN + 1, OWN + 2])),
    "amounts": (lambda: pmp.Event([0] * 3, add={"x": effects()}, subject=list("abc")), doses([0], OWN)),
    "periods": (
        lambda: pmp.Event([0, 20, 40], steady=LABELLED, **ONE),
        doses([0], -1 / np.expm1(-0.3 * 4 * OWN)),
    ),
}


@pytest.mark.parametrize("form", AS_MANY_ROWS_AS_SUBJECTS)
def test_values_by_subject_are_not_taken_for_rows(form):
    event, mean = AS_MANY_ROWS_AS_SUBJECTS[form]
    with pm.Model(coords={"subject": SUBJECTS, "effect": [0, 1]}) as model:
        build(k=0.3 / LABELLED.map({1: 1, 2: 2, 3: 1}), x0=0.0, sigma=0.01, events=[event()], y=mean)
    found = model.compile_logp(mode="FAST_COMPILE")({"scale": 1.0})
    assert found == pytest.approx(TIMES.size * stats.norm.logpdf(0, 0, 0.01), abs=0.02)


@pytest.mark.parametrize("form", ["time by subject", "rows", "durations", "one subject"])
def test_inputs_lags_and_arguments_by_subject(form):
    mean, rows, level, events, scale = OWN * TIMES, {"subject": WHO}, 0.0, [], 1.0
    with pm.Model(coords={"subject": SUBJECTS, "effect": [0, 1], "week": THREE}) as model:
        if form == "time by subject":
            values = pm.Deterministic("u", effects() * np.ones((3, 1)), dims=("week", "subject"))
            level = pmp.Input(THREE, values, interpolation="step")
        elif form == "rows":
            level = pmp.Input([0] * 3, effects(), subject=list("abc"), interpolation="step")
        elif form == "durations":
            events = [pmp.Event(THREE, lag=pd.to_timedelta(LABELLED, "h"), **ONE)]
            mean = sum(start + 4 * OWN < TIMES for start in THREE)
        else:
            level, scale, rows, mean = 1.0, LABELLED, {"subject": "b"}, 2 * TIMES
        series = pmp.Observed(
            "y", pm.Normal, mu=lambda t, x, p: p.w * x.x, sigma=pm.Flat("sigma"), times=TIMES, observed=mean,
            params={"w": scale}, **rows,
        )  # fmt: skip
        pmp.ProfiledODE(
            "ode", lambda t, x, p: {"x": p.u}, params={"u": level}, initial={"x": 0}, t0=0, events=events,
            observations=[series], dims="subject", time_unit="h",
        )  # fmt: skip
    found = model.compile_logp(mode="FAST_COMPILE")({"sigma": 0.01})
    assert found == pytest.approx(TIMES.size * stats.norm.logpdf(0, 0, 0.01), abs=0.02)


def test_labels_that_go_by_position_in_another_order_are_warned_of():
    ages = pd.Series({"old": 1, "young": 2})
    series = pmp.Loss("y", lambda y, t, x, p: x.x[0] ** 2, times=TIMES, observed=TIMES)
    with (
        pm.Model(coords={"age": ["young", "old"]}),
        pytest.warns(pmp.ProfilingWarning, match="another order"),
    ):
        pmp.ProfiledODE(
            "ode", lambda t, x, p: {"x": -x.x}, params={}, initial={"x": ages}, observations=[series]
        )


def test_subjects_in_a_new_order_are_refused():
    with pm.Model(coords={"subject": SUBJECTS}):
        build(x0=pm.Data("x0", [1.0, 2, 3], dims="subject"))
        pm.set_data({"x0": [3.0, 2, 1]}, coords={"subject": list(SUBJECTS[::-1])})
        with pytest.raises(ValueError, match="coordinate 'subject' has changed"):
            pmp.fit()


GAP = LABELLED.mask(LABELLED == 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"k": LABELLED[:2]}, r"params\['k'\] has labels"),
        (lambda: {"x0": LABELLED.set_axis(list("xyz"))}, r"initial\['x'\] has labels"),
        (lambda: {"t0": LABELLED[:1]}, "`t0` has labels"),
        (lambda: {"sigma": LABELLED[:2]}, "`sigma` is indexed by subject"),
        (lambda: {"events": [pmp.Event(1, add={"x": LABELLED[:2]})]}, "'x' has labels"),
        (lambda: {"x0": GAP}, r"initial\['x'\]: a missing .* row"),
        (lambda: {"k": np.ma.masked_equal([1, -9, 1], -9)}, r"params\['k'\]: a missing .* row 1"),
        (lambda: {"events": [pmp.Event([1, 2], reset={"x": [1, None]})]}, "'x': a missing .* row 1"),
        (lambda: {"k": pmp.Input([0, 3, 9], GAP)}, "Input.*missing value in row 1"),
    ],
)
def test_each_place_refuses_strange_labels_and_gaps(options, message):
    with pm.Model(coords={"subject": SUBJECTS}), pytest.raises(ValueError, match=message):
        build(**options())
