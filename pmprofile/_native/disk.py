"""Keeping the caches on disk below a size."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

#: The size of each of the two caches. A small model takes 0.1 MB, and the solvers about 5 MB.
MOST_BYTES = 200_000_000


@dataclass(eq=False)
class Quota:
    """For the files of a folder that have `mark` in their name. Others are left alone."""

    mark: str = ""
    #: Listing a folder is slow, so it is done on the first write and then after each tenth of the size.
    unchecked: float = float("inf")

    def charge(self, folder: Path, written: int) -> None:
        """Note some bytes written, and delete the files used longest ago if there are too many."""
        self.unchecked += written
        if self.unchecked < MOST_BYTES / 10:
            return
        self.unchecked, files = 0, []
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                with suppress(OSError):  # another process has deleted it
                    if self.mark in entry.name:
                        status = entry.stat()
                        files.append((max(status.st_atime, status.st_mtime), status.st_size, entry.path))
        room = 0.9 * MOST_BYTES
        for _, size, path in sorted(files, reverse=True):
            if (room := room - size) < 0:
                with suppress(OSError):
                    os.unlink(path)
