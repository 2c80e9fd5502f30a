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
