"""What to say when a library's private interface is not where its tested releases have it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version

#: The newest release of each that the tests have passed on. `pyproject.toml` has the oldest.
TESTED = {"numba": (0, 68), "llvmlite": (0, 50), "pytensor": (3, 4), "nutpie": (0, 16)}


class ReleaseError(ImportError):
    """A library's release is one that this package cannot work with."""


def is_tested(library: str) -> bool:
    return tuple(map(int, re.findall(r"\d+", version(library))[:2])) <= TESTED[library]


@contextmanager
def relying_on(*libraries: str) -> Iterator[None]:
    """For code that fails only if these have changed. An error there names the untested ones, if any."""
    try:
        yield
    except ReleaseError:
        raise
    except Exception as error:
        untested = [name for name in libraries if not is_tested(name)]
        if not untested:
            raise
        found = " and ".join(f"{name} {version(name)}" for name in untested)
        wanted = " ".join(f'"{name}<{TESTED[name][0]}.{TESTED[name][1] + 1}"' for name in untested)
        raise ReleaseError(
            f"pmprofile was not tested with {found}, and relies on something that has changed there "
            f"({type(error).__name__}). Upgrade pmprofile, or run: pip install {wanted}"
        ) from error
