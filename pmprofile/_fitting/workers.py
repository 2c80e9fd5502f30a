"""Running independent jobs that share one large argument: here, on threads, or on a user's executor."""

import os
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import cloudpickle

from pmprofile._graph.quick import COMPILING
from pmprofile._warnings import ignoring

_worker = threading.local()


def _in_worker(function: Callable[[Any, Any], Any], token: str, payload: bytes, argument: Any) -> Any:
    """Each thread keeps its own copy of the model, so it compiles once and shares no settings."""
    if getattr(_worker, "token", None) != token:
        with COMPILING:
            _worker.shared, _worker.token = cloudpickle.loads(payload), token
    return function(_worker.shared, argument)


def check_executor(executor: Executor | None) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            "`executor` must have a `submit` method, like those of `concurrent.futures` and Dask."
        )


class Workers:
    """An `executor` gets copies of `shared`. The threads of a `pool` use it as it is."""

    def __init__(
        self, shared: object, executor: Executor | None = None, pool: Executor | None = None
    ) -> None:
        check_executor(executor)
        self.shared, self.executor, self.pool = shared, executor, pool

    @cached_property
    def _copy(self) -> tuple[str, bytes]:
        return uuid.uuid4().hex, cloudpickle.dumps(self.shared)

    def results(
        self, function: Callable[[Any, Any], Any], arguments: Sequence[Any]
    ) -> Iterator[Callable[[], Any]]:
        """For each argument in order, a call that gives `function(shared, argument)` or raises its error."""
        if (runner := self.executor or self.pool) is None:
            yield from (lambda own=own: function(self.shared, own) for own in arguments)
            return
        with ignoring(UserWarning, "Sending large graph"):
            futures = [
                runner.submit(function, self.shared, own)
                if self.executor is None
                else runner.submit(_in_worker, function, *self._copy, own)
                for own in arguments
            ]
        try:
            yield from (future.result for future in futures)
        finally:
            for future in futures:
                future.cancel()

    def map(self, function: Callable[[Any, Any], Any], arguments: Sequence[Any]) -> list[Any]:
        return [result() for result in self.results(function, arguments)]


def usable_cores() -> int:
    """Those that this process may run on, which in a cluster job are fewer than the machine has."""
    affinity = getattr(os, "sched_getaffinity", None)  # only Linux has it
    return len(affinity(0)) if affinity else os.cpu_count() or 1
