"""Running independent jobs on a fit, here or on any `concurrent.futures` executor."""

import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle

from pmprofile._fitting.progress import progress
from pmprofile._graph.quick import COMPILING
from pmprofile._results.result import Fit
from pmprofile._warnings import ignoring

_worker = threading.local()


@dataclass(frozen=True)
class Failure:
    """What a job gives in place of its result if it raised, or its worker died."""

    reason: str


def _attempt(function: Callable[[Fit, Any], Any], fit: Fit, argument: Any) -> Any:
    try:
        return function(fit, argument)
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


def _in_worker(function: Callable[[Fit, Any], Any], token: str, payload: bytes, argument: Any) -> Any:
    """Each thread keeps its own copy of the model, so it compiles once and shares no settings."""
    if getattr(_worker, "token", None) != token:
        with COMPILING:
            _worker.fit, _worker.token = cloudpickle.loads(payload), token
    return _attempt(function, _worker.fit, argument)


def run_jobs(
    function: Callable[[Fit, Any], Any], fit: Fit, arguments: Sequence[Any], executor: Any, label: str | None
) -> list[Any]:
    """`function(fit, argument)` for each argument, in order. A `label` turns the progress bar on.

    The model is left with the settings that it had.
    """
    coordinates = fit._coordinates()
    fit, before = (
        replace(fit, _model=coordinates.model),
        [problem.setting for problem in coordinates.problems],
    )
    futures, results = [], []
    try:
        if executor is not None:
            if not hasattr(executor, "submit"):
                raise TypeError(
                    "`executor` must have a `submit` method, like those of `concurrent.futures` and Dask."
                )
            token, payload = uuid.uuid4().hex, cloudpickle.dumps(fit)
            with ignoring(UserWarning, "Sending large graph"):
                futures = [
                    executor.submit(_in_worker, function, token, payload, argument) for argument in arguments
                ]
        with progress(label is not None, len(arguments)) as report:
            for index, argument in enumerate(arguments):
                report(label or "")
                if executor is None:
                    results.append(_attempt(function, fit, argument))
                else:
                    results.append(_attempt(lambda _, future: future.result(), fit, futures[index]))
    finally:
        for future in futures[len(results) :]:
            future.cancel()
        for problem, setting in zip(coordinates.problems, before, strict=True):
            if problem.setting is not setting:
                problem.publish(setting)
    return results
