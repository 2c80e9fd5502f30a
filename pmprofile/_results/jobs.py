"""Running independent jobs on a fit, so that one failure loses no other."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pmprofile._fitting.progress import progress
from pmprofile._fitting.workers import Workers
from pmprofile._likelihood.coordinates import Coordinates
from pmprofile._results.result import Fit


@dataclass(frozen=True)
class Failure:
    """What a job gives in place of its result if it raised, or its worker died."""

    reason: str


@contextmanager
def settings_restored(coordinates: Coordinates, *, always: bool = False) -> Iterator[None]:
    """An error or Ctrl-C, or `always` any end, leaves the model with the settings that it had."""
    before, restore = [problem.setting for problem in coordinates.problems], True
    try:
        yield
        restore = always
    finally:
        for problem, setting in zip(coordinates.problems, before, strict=True):
            if restore and problem.setting is not setting:
                problem.publish(setting)


def run_jobs(
    function: Callable[[Fit, Any], Any], fit: Fit, arguments: Sequence[Any], executor: Any, label: str | None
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
