"""Independent jobs give the same results wherever they run."""

import multiprocessing
import os
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pmprofile as pmp
from pmprofile._api.jobs import run_jobs
from pmprofile._likelihood.objective import Failure
from pmprofile._warnings import ignoring
from tests.decay import decay_model, quiet_fit

QUIET = {"progressbar": False}


@contextmanager
def dask_client():
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


EXECUTORS = {
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": dask_client,
}


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(decay_model()[0])


def everything(fit, executor):
    return [
        pmp.bootstrap(fit, 8, random_seed=4, executor=executor, **QUIET).samples,
        pmp.profile(fit, ["k", "x0"], executor=executor, **QUIET).table,
        pmp.compare(
            fit, [0.1, 1, 100], draws=100, chains=2, random_seed=4, executor=executor, **QUIET
        ).parameters,
    ]


@pytest.fixture(scope="module")
def serial(fit):
    return everything(fit, None)


def which_compilation(fit, fails):
    """A number that is drawn once for each set of compiled functions."""
    if fails:
        raise RuntimeError("out of luck")
    return vars(fit._coordinates()).setdefault("mark", os.urandom(8))


@pytest.mark.parametrize("kind", EXECUTORS)
def test_same_results_one_compilation_and_a_failure_loses_nothing(fit, serial, kind):
    with EXECUTORS[kind]() as executor:
        for found, expected in zip(everything(fit, executor), serial, strict=True):
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
        failed, *marks = run_jobs(which_compilation, fit, [True, *[False] * 9], executor, None)
    assert failed == Failure("RuntimeError: out of luck")
    assert len(set(marks)) <= 2
    assert all(isinstance(mark, bytes) for mark in marks)


def test_jobs_that_overlap_in_silencing_warnings_leave_the_filters_alone():
    before, first, second = list(warnings.filters), ignoring(RuntimeWarning), ignoring(UserWarning)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    warnings.warn("this would be an error in a test", stacklevel=1)
    second.__exit__(None, None, None)
    assert warnings.filters == before


class LosesTheSecondJob:
    count = 0

    def submit(self, function, *arguments):
        self.count += 1
        future = Future()
        if self.count == 2:
            future.set_exception(ConnectionError("the worker died"))
        else:
            future.set_result(function(*arguments))
        return future


def test_a_lost_worker_is_reported(fit, serial):
    with pytest.warns(pmp.ProfilingWarning, match="1 of 8 .*the worker died"):
        found = pmp.bootstrap(fit, 8, random_seed=4, executor=LosesTheSecondJob(), **QUIET)
    pd.testing.assert_frame_equal(found.samples, serial[0].drop(1), check_index_type=False)
    with pytest.warns(pmp.ProfilingWarning, match="profile of x0 failed"):
        table = pmp.profile(fit, ["k", "x0"], executor=LosesTheSecondJob(), **QUIET).table
    assert table.loc["k"].equals(serial[1].loc["k"])
