"""PyMC's progress bar, for work that comes in named steps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pymc.progress_bar import create_simple_progress


@contextmanager
def progress(shown: bool, total: int | None = None) -> Iterator[Callable[[str], None]]:
    """A function to call with a description as each step begins."""
    if not shown:
        yield lambda text: None
        return
    with create_simple_progress(progressbar=True) as bar:
        task, done = bar.add_task("Starting", total=total), 0

        def report(text: str) -> None:
            nonlocal done
            bar.update(task, description=text, completed=done, total=total or done + 2)
            done += 1

        yield report
        bar.update(task, completed=done, total=done, refresh=True)
