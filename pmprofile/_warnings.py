"""Raising and silencing warnings, below every layer so that each can do it."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


class ProfilingWarning(UserWarning):
    """A result may be wrong. The message names the cause and the remedy."""


def warn(message: str) -> None:
    """Warn, pointing at the user's line."""
    warnings.warn(message, ProfilingWarning, skip_file_prefixes=(str(Path(__file__).parent),))


@contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Silence one kind of warning.

    `warnings.catch_warnings` puts back the whole list of filters, so two threads that overlap in it
    undo each other's filters and leave one behind for good. This takes out only what it put in.
    """
    filters: Any = warnings.filters
    entry = ("ignore", re.compile(message), category, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the user has reset the filters
            filters.remove(entry)
