"""The one category of warning, below every layer so that each can raise it."""

import warnings
from pathlib import Path


class ProfilingWarning(UserWarning):
    """A result may be wrong. The message names the cause and the remedy."""


def warn(message: str) -> None:
    """Warn, pointing at the user's line."""
    warnings.warn(message, ProfilingWarning, skip_file_prefixes=(str(Path(__file__).parent),))
