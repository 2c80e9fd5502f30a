"""Running independent jobs on a fit, so that one failure loses no other."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any

from pmprofile._fitting.progress import progress
from pmprofile._fitting.workers import Workers
from pmprofile._likelihood.handover import settings_restored
from pmprofile._likelihood.objective import Failure
from pmprofile._results.result import Fit


def run_jobs(
    function: Callable[[Fit, Any], Any],
    fit: Fit,
    arguments: Sequence[Any],
    executor: Executor | None,
    label: str | None,
) -> list[Any]:
    """`function(fit, argument)` for each argument, in order. A `label` turns the progress bar on."""
    fit, results = replace(fit, _frozen=fit._coordinates()), []
    pending: Any = Workers(fit, executor).results(function, arguments)
    with (
        settings_restored(fit._coordinates(), always=True),
        closing(pending),
        progress(label is not None, len(arguments)) as report,
    ):
        for result in pending:
            report(label or "")
            try:
                results.append(result())
            except Exception as error:
                results.append(Failure(f"{type(error).__name__}: {error}"))
    return results
