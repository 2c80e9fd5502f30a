"""Finding and decoding local files, whichever system wrote them."""

import codecs
import difflib
import os
import unicodedata
from collections.abc import Iterable
from pathlib import Path

#: The largest published problems have files of a few MB.
MOST_BYTES = 50_000_000
#: UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def refuse_size(count: int, limit: int, what: str, where: str | Path) -> None:
    if count > limit:
        raise ValueError(
            f"{where} has more than {limit:,} {what}, which is the limit of `from_petab`. "
            "Use a smaller part of the problem."
        )


def suggestion(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _as_elsewhere(folder: Path, name: str) -> Path:
    """The file that Windows or macOS would open. They ignore letter case, and how accents are composed."""
    for part in Path(name.replace("\\", "/")).parts:
        alike = [own for own in folder.glob("*") if _folded(own.name) == _folded(part)]
        folder = alike[0] if len(alike) == 1 else folder / part
    return folder


def local_file(name: object, folder: Path, where: str) -> Path:
    """The file that `where` names, once it is known to be here and not too large."""
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"{where} must be a file's path, not a {type(name).__name__}.")
    if "://" in str(name):
        raise ValueError(f"{where} is the URL {name}. Nothing is fetched: download it and give its path.")
    path = folder / name if (folder / name).is_file() else _as_elsewhere(folder, os.fspath(name))
    if not path.is_file():
        raise FileNotFoundError(f"{where} names {path}, but there is no such file.")
    refuse_size(path.stat().st_size, MOST_BYTES, "bytes", path)
    return path


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark stands for, if there is one."""
    return next((name for name, marks in _MARKS.items() if content.startswith(marks)), None)
