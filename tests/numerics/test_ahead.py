"""The helper process that compiles on a second core. A module that writes files stands in for kernels."""

import importlib
import os
import sys

import pytest
from filelock import FileLock

from pmprofile._native import ahead

KERNELS = """
import os, pathlib, sys

def compile_one(number):
    pathlib.Path(__file__).with_name(str(number)).write_text(f"{os.getpid()} {'pymc' in sys.modules}")
"""


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    (tmp_path / "stand_in.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("PMPROFILE_COMPILE_AHEAD", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    for name, empty in {"_expected": {}, "_given": set(), "_helpers": []}.items():
        monkeypatch.setattr(ahead, name, empty)
    ahead.expect((module := importlib.import_module("stand_in")).compile_one, 1)
    yield module
    ahead._dismiss()
    del sys.modules["stand_in"]


@pytest.mark.usefixtures("kernels")
def test_a_missing_kernel_starts_one_helper_which_imports_no_pymc(tmp_path):
    for _ in range(2):
        with ahead.taking_turns(tmp_path / "lock"):
            (helper,) = ahead._helpers
            assert helper.wait(60) == 0
    assert (tmp_path / "1").read_text() == f"{helper.pid} False"


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize("fault", ["no interpreter", "turned off"])
def test_without_a_helper_the_kernel_is_compiled_all_the_same(tmp_path, monkeypatch, fault):
    if fault == "turned off":
        monkeypatch.setenv("PMPROFILE_COMPILE_AHEAD", "0")
    else:
        monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    with ahead.taking_turns(tmp_path / "lock"):
        assert not ahead._helpers


@pytest.mark.usefixtures("kernels")
def test_while_a_kernel_is_taken_others_are_compiled_and_the_wait_ends(tmp_path, monkeypatch):
    monkeypatch.setenv("PMPROFILE_COMPILE_AHEAD", "0")
    monkeypatch.setattr(ahead, "_LONGEST_WAIT", 0.01)
    with FileLock(tmp_path / "lock"), ahead.taking_turns(tmp_path / "lock"):
        assert (tmp_path / "1").read_text().startswith(f"{os.getpid()} ")
