"""The checked mode catches each kind of bad index, and lets good ones pass."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def outcomes():
    """By case: the error for the last item, and for some beyond either end."""
    done = subprocess.run(
        [sys.executable, "-m", "tests.native.faulty"],
        env=os.environ | {"PMPROFILE_CHECKED": "1"},
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout)


@pytest.mark.parametrize("case", ["argument", "field", "block", "moved", "view", "generated"])
def test_an_index_past_either_end_raises(outcomes, case):
    inside, *beyond = outcomes[case]
    assert inside == ""
    assert all("outside" in error for error in beyond)


@pytest.mark.parametrize(
    ("case", "cause"),
    [("released", "was released"), ("grown", "was released"), ("twice", "twice"), ("null", "null pointer")],
)
def test_memory_that_is_gone_cannot_be_used(outcomes, case, cause):
    assert all(cause in error for error in outcomes[case])


def test_the_error_names_the_line(outcomes):
    lines = Path(__file__).with_name("faulty.py").read_text().splitlines()
    assert f"faulty.py:{lines.index('    target[index] = 1.0') + 1} " in outcomes["argument"][1]
