"""Results fit an 80-column terminal, and show the same in a notebook."""

import numpy as np
import pandas as pd
import pytest

import pmprofile as pmp

TABLE = pd.DataFrame(
    -np.pi * 1e-7,
    [f"a_long_name_of_a_parameter_{'x' * 20}[{i}]" for i in range(3)],
    ["estimate", "lower", "upper"],
)


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (pmp.Profiles(TABLE, {}, 0.975, {"k": "k < 0, " * 30}), ["97.5% profile", "The profile of k failed"]),
        (pmp.Bootstrap(TABLE, TABLE, 0.95, {3: "", 4: ""}), ["from 3 replicates", "Another 2 failed"]),
    ],
    ids=["profiles", "bootstrap"],
)
def test_a_result_shows_all_its_columns_and_its_failures(result, words):
    assert max(map(len, repr(result).splitlines())) <= 80
    assert "k < 0" not in result._repr_html_()
    for text in (repr(result), result._repr_html_()):
        for word in [*words, *TABLE.columns, *TABLE.index, "-3.142e-07"]:
            assert word in text


@pytest.mark.parametrize(
    ("row", "shown"),
    [
        ([5004.0123, 5003.9951, 5004.0295], ["5004.0123", "5003.9951", "5004.0295"]),
        ([1.7e9 + 0.5, 1.7e9 + 0.25, np.inf], ["1700000000.5", "1700000000.25", "inf"]),
        ([-2000.02, np.nan, -2000.01], ["-2000.02", "NaN", "-2000.01"]),
        ([1 / 3 + 1e-12, 1 / 3, np.nan], ["0.3333", "0.3333", "NaN"]),
        ([np.pi, 2, 4], ["3.142", "2", "4"]),
    ],
)
def test_the_digits_tell_the_ends_apart(row, shown):
    result = pmp.Profiles(pd.DataFrame([row], ["k"], TABLE.columns), {}, 0.95, {})
    assert repr(result).splitlines()[-1].split()[1:] == shown
