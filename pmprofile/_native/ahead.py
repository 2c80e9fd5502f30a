"""Compiling on a second core: a helper process fills the disk cache with kernels that will be needed next.

The helper is a new interpreter that imports only the kernels' modules. So it runs none of the user's code,
and their script needs no `__main__` guard. Nothing waits for it but through the lock of a kernel that it is
compiling, so if it cannot start, or dies, this process does the work itself.
"""

import atexit
import json
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pytensor
from filelock import FileLock, Timeout

#: A function's module and name, and its arguments.
type Call = tuple[str, str, tuple[int, ...]]

#: A bare package takes the place of ours, whose first lines import PyMC. The helper ends when its input is
#: closed, which happens however this process ends.
_PROGRAM = """
import importlib, json, os, sys, threading, types
path, folder, calls = json.loads(sys.argv[1])
sys.path[:] = path
sys.modules["pmprofile"] = package = types.ModuleType("pmprofile")
package.__path__ = [folder]
threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()
for module, name, arguments in calls:
    getattr(importlib.import_module(module), name)(*arguments)
os._exit(0)
"""

#: Seconds. A process that holds a lock for longer has been suspended.
_LONGEST_WAIT = 60

#: The calls that are expected and that this process has not tried, and those that a helper has been given.
_expected: dict[Call, None] = {}
_given: set[Call] = set()
_helpers: list[subprocess.Popen[bytes]] = []


def expect(function: Callable[..., object], *arguments: int) -> None:
    """Say that a function which compiles kernels is likely to be called, after those expected so far."""
    _expected[function.__module__, function.__name__, arguments] = None


def _has_spare_core() -> bool:
    """The workers of a pool have none, and a frozen program has no interpreter to start."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    alone = multiprocessing.parent_process() is None and all(own.poll() is not None for own in _helpers)
    allowed = os.environ.get("PMPROFILE_COMPILE_AHEAD") != "0" and not getattr(sys, "frozen", False)
    return cores > 1 and alone and allowed and bool(sys.executable)


def _start_helper() -> None:
    calls = [call for call in _expected if call not in _given]
    if not (calls and _has_spare_core()):
        return
    _given.update(calls)
    task = json.dumps([list(map(str, sys.path)), str(Path(__file__).parents[1]), calls])
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={pytensor.config.base_compiledir}"
    environment = os.environ | {"PYTENSOR_FLAGS": flags.lstrip(",")}
    with suppress(OSError):
        _helpers.append(
            subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, task], env=environment,
                stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            )
        )  # fmt: skip


@contextmanager
def taking_turns(path: Path) -> Iterator[None]:
    """For compiling a kernel that is not on disk, with `path` as its lock. This starts the helper.

    If another process is at that kernel, this one does what else is expected, and then finds it on disk.
    """
    _start_helper()
    lock = FileLock(path)
    with suppress(OSError, NotImplementedError):  # the time is up, or the file system has no locks
        while _expected and not lock.is_locked:
            with suppress(Timeout):
                lock.acquire(timeout=0)
            if not lock.is_locked:
                del _expected[call := next(iter(_expected))]
                getattr(sys.modules[call[0]], call[1])(*call[2])
        lock.acquire(timeout=_LONGEST_WAIT)
    try:
        yield
    finally:
        if lock.is_locked:
            with suppress(OSError):
                path.unlink()
            lock.release(force=True)


@atexit.register
def _dismiss() -> None:
    for helper in _helpers:
        helper.kill()
        helper.communicate()
