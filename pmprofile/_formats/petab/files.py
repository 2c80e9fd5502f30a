"""Reading a problem's local files as people save them, and saying where a fault is."""

import codecs
import csv
import difflib
import io
import math
import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

#: The limits of size. Published problems of up to 75 states have 27,000 rows and files of 2 MB.
MOST_BYTES, MOST_ROWS = 50_000_000, 500_000
_MOST_YAML_BYTES = 100_000
#: UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
#: What is trimmed from a cell: white space, and marks that cannot be seen.
_BLANKS = " \t\r\n\u00a0\u200b\ufeff"


def refuse_size(count: int, limit: int, what: str, where: Any) -> None:
    if count > limit:
        raise ValueError(
            f"{where} has more than {limit:,} {what}, which is the limit of `from_petab`. "
            "Use a smaller part of the problem."
        )


def suggestion(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def local_file(name: Any, folder: Path, where: str) -> Path:
    """The file that `where` names, once it is known to be here and not too large."""
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"{where} must be a file's path, not a {type(name).__name__}.")
    if "://" in str(name):
        raise ValueError(f"{where} is the URL {name}. Nothing is fetched: download it and give its path.")
    path = folder / name
    if not path.is_file():
        raise FileNotFoundError(f"{where} names {path}, but there is no such file.")
    refuse_size(path.stat().st_size, MOST_BYTES, "bytes", path)
    return path


def read_text(path: Path) -> str:
    content = path.read_bytes()
    encoding = next((name for name, marks in _MARKS.items() if content.startswith(marks)), "utf-8-sig")
    try:
        text = content.decode(encoding)
        fault = text.find("\0")
    except UnicodeDecodeError as error:
        text, fault = content.decode("latin-1"), error.start
    if fault >= 0:
        row = text.count("\n", 0, fault) + 1
        raise ValueError(f"{path}, row {row}: this is not text in UTF-8. Save the file in that encoding.")
    return text


def read_yaml(path: Path) -> dict[str, Any]:
    refuse_size(path.stat().st_size, _MOST_YAML_BYTES, "bytes", path)
    try:
        content = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict) or "format_version" not in content:
        raise ValueError(f"{path} has no `format_version`. Give the YAML file of a PEtab problem.")
    return content


def find_yaml(path: Any) -> Path:
    """The problem's YAML file, which may be given by its folder."""
    if not (isinstance(path, str | os.PathLike) and Path(path).is_dir()):
        return local_file(path, Path(), "`path`")
    files = [file for file in sorted(Path(path).glob("*.y*ml")) if file.is_file()]
    found = [f for f in files if f.stat().st_size <= _MOST_YAML_BYTES and "format_version" in read_text(f)]
    if len(found) != 1:
        names = [file.name for file in found] or "none"
        raise ValueError(f"The folder {path} must hold one PEtab problem's YAML file, but has {names}.")
    return found[0]


def as_float(text: str) -> float | None:
    """The number, or None if the text is anything else."""
    try:
        value = float(text)
    except ValueError:
        return None
    return None if "_" in text or math.isnan(value) else value


@dataclass(frozen=True, eq=False, slots=True)
class Row:
    """A row of a table. An empty cell, NaN and a column that is left out all read as ""."""

    path: Path
    line: int
    cells: dict[str, str]

    def __getitem__(self, column: str) -> str:
        text = self.cells.get(column, "")
        return "" if text.lower() == "nan" else text

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self}: {cause}")

    def __str__(self) -> str:
        return f"{self.path}, row {self.line}"

    def required(self, column: str) -> str:
        if not (text := self[column]):
            raise self.error(f"`{column}` is empty. Fill it in or drop the row.")
        return text

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and not self[column]:
            return default
        if (value := as_float(text := self.required(column))) is None:
            raise self.error(f"`{column}` is {text!r}, which is not a number. Write it as in 1234.5 or 1e-3.")
        return value

    def choice(self, column: str, options: Collection[str], default: str | None = None) -> str:
        """One of the options, in any letter case."""
        text = self.required(column) if default is None else self[column] or default
        for option in options:
            if option.lower() == text.lower():
                return option
        raise self.error(f"`{column}` is {text!r}, which is not supported. Use one of {list(options)}.")

    def known(self, column: str, ids: Collection[str], table: str) -> str:
        if (text := self.required(column)) not in ids:
            raise self.error(
                f"the {table} table has no {text!r}, which `{column}` names.{suggestion(text, ids)}"
            )
        return text


def _header(
    path: Path, line: int, cells: list[str], required: Sequence[str], optional: Sequence[str]
) -> list[str]:
    spelling = {name.lower(): name for name in (*required, *optional)}
    header = [spelling.get(cell.lower(), cell) for cell in cells]
    if missing := [name for name in required if name not in header]:
        raise ValueError(
            f"{path}, row {line}: the header lacks {missing}, and begins with {header[0][:60]!r}. "
            "The first row must name the columns, with tabs between them."
        )
    if len(set(named := [name for name in header if name])) < len(named):
        repeated = next(name for name in named if named.count(name) > 1)
        raise ValueError(f"{path}, row {line}: there are two columns {repeated!r}. Keep one.")
    return header


def _read_table(path: Path, required: Sequence[str], optional: Sequence[str]) -> list[Row]:
    text = read_text(path)
    refuse_size(max(text.count("\n"), text.count("\r")) - 1, MOST_ROWS, "rows", path)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter="\t", strict=True)
    header: list[str] = []
    rows, next_line = [], 1
    try:
        for record in reader:
            line, next_line = next_line, reader.line_num + 1
            if next_line > line + 1 and any("\t" in cell for cell in record):
                raise csv.Error("a quotation mark is closed only in a later row")
            if not any(cells := [cell.strip(_BLANKS) for cell in record]):
                continue
            if not header:
                header = _header(path, line, cells, required, optional)
            elif any(cell and not (i < len(header) and header[i]) for i, cell in enumerate(cells)):
                raise ValueError(
                    f"{path}, row {line}: a cell is in a column that has no name. Name or drop it."
                )
            else:
                rows.append(Row(path, line, {k: v for k, v in zip(header, cells, strict=False) if k}))
    except csv.Error as error:
        raise ValueError(f"{path}, row {reader.line_num}: {error}. Check the quotation marks.") from None
    return rows


def read_tables(paths: Sequence[Path], required: Sequence[str], optional: Sequence[str] = ()) -> list[Row]:
    """The rows of all the files of one table. The columns that are listed may be in any letter case."""
    rows: list[Row] = []
    for path in paths:
        rows += _read_table(path, required, optional)
        refuse_size(len(rows), MOST_ROWS, "rows", f"With the files before it, {path}")
    return rows


def by_id(rows: Iterable[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if (first := found.setdefault(row.required(column), row)) is not row:
            raise row.error(f"{row[column]!r} is already defined in {first}. Keep one of them.")
    return found
