"""Running a study's independent jobs, and printing its tables."""

import argparse
import os
import platform
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from multiprocessing import get_context
from pathlib import Path

import pmprofile as pmp


def run(function, jobs, executor=None):
    """`function(*job)` for each job, which is seeded by its arguments. Failures are reported and left out."""
    futures = [None if executor is None else executor.submit(function, *job) for job in jobs]
    results = []
    for job, future in zip(jobs, futures, strict=True):
        try:
            results.append(function(*job) if future is None else future.result())
        except Exception as error:
            warnings.warn(f"{function.__name__}{job} failed: {error!r}", stacklevel=2)
    return results


def timed(function, *arguments, **options):
    """Its result, and the CPU seconds that it took."""
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def silent_fit(model, **options):
    """A study reads `converged` itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmp.ProfilingWarning)
        return pmp.fit(model, progressbar=False, **options)


@contextmanager
def command_line(description, count):
    """Gives the number of repeats and the executor that the command line asks for."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--count", type=int, default=count)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    pool = (
        ProcessPoolExecutor(options.workers, get_context("spawn")) if options.workers > 1 else nullcontext()
    )
    with pool as executor:
        yield options.count, executor


def hardware():
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    name = names[0].split(": ")[1] if names else platform.processor()
    return f"{name}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def show(title, table):
    """Print a DataFrame as a Markdown table."""
    flat = table.reset_index()
    rows = [list(flat), ["---"] * flat.shape[1], *flat.itertuples(index=False)]
    lines = [
        " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row) for row in rows
    ]
    print(f"\n{title}\n\n" + "\n".join(f"| {line} |" for line in lines), flush=True)
