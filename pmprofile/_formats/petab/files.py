"""Reading a problem's local files as people save them, and saying where a fault is."""

import csv
import io
import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path

import yaml

from pmprofile._formats.local import local_file, marked_encoding, refuse_size, suggestion

#: The limits of size. Published problems of up to 75 states have 27,000 rows.
MOST_ROWS, _MOST_YAML_BYTES = 500_000, 100_000
#: What is trimmed from a cell: white space, and marks that cannot be seen.
_BLANKS = " \t\r\n\u00a0\u200b\ufeff"
#: How R, Excel and pandas write an empty cell, besides NaN.
_MISSING = ("NA", "N/A", "#N/A", "<NA>")
_NOT_UTF8 = "this is not text in UTF-8. Save the file in that encoding."
#: How much of a cell a message quotes.
_QUOTED = 60

#: A mapping of the YAML file, and a table's row as its line and its cells.
type Section = Mapping[str, object]
type _Record = tuple[int, list[str]]


def _read_text(path: Path) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess: Excel's plain text is in a code page, and names none."""
    content = path.read_bytes()
    try:
        text, guessed = content.decode(marked_encoding(content) or "utf-8"), False
    except UnicodeDecodeError:
        text, guessed = content.decode("cp1252", "replace"), True
    if "\0" in text:
        raise ValueError(f"{path}, row {text.count('\n', 0, text.index('\0')) + 1}: {_NOT_UTF8}")
    return text, guessed


def read_yaml(path: Path) -> Section:
    refuse_size(path.stat().st_size, _MOST_YAML_BYTES, "bytes", path)
    try:
        content = yaml.safe_load(_read_text(path)[0])
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict) or "format_version" not in content:
        raise ValueError(f"{path} has no `format_version`. Give the YAML file of a PEtab problem.")
    return content


def _is_problem(file: Path) -> bool:
    # macOS writes a hidden file of attributes beside each file that it copies or archives.
    if file.name.startswith("._") or not file.is_file() or file.stat().st_size > _MOST_YAML_BYTES:
        return False
    return "format_version" in _read_text(file)[0]


def find_yaml(path: str | os.PathLike[str]) -> Path:
    """The problem's YAML file, which may be given by its folder."""
    if not (isinstance(path, str | os.PathLike) and Path(path).is_dir()):
        return local_file(path, Path(), "`path`")
    found = list(filter(_is_problem, sorted(Path(path).glob("*.y*ml", case_sensitive=False))))
    if len(found) != 1:
        names = [file.name for file in found] or "none"
        raise ValueError(f"The folder {path} must hold one PEtab problem's YAML file, but has {names}.")
    return found[0]


def as_float(text: str) -> float | None:
    """The number, or None if the text is anything else."""
    try:
        value = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return None if "_" in text or math.isnan(value) else value


@dataclass(frozen=True, eq=False, slots=True)
class Row:
    """A row of a table. An empty cell, NaN, NA and a column that is left out all read as ""."""

    path: Path
    line: int
    cells: dict[str, str]
    #: Whether the file's encoding is a guess. That will do for names and notes, which are never read.
    guessed: bool

    def __getitem__(self, column: str) -> str:
        return self.optional(column, ())

    def optional(self, column: str, ids: Collection[str]) -> str:
        """The cell, in which NA is an id if it is among `ids`."""
        text = self.cells.get(column, "")
        if self.guessed and not text.isascii():
            raise self.error(_NOT_UTF8)
        return "" if text.lower() == "nan" or (text in _MISSING and text not in ids) else text

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self}: {cause}")

    def __str__(self) -> str:
        return f"{self.path}, row {self.line}"

    def required(self, column: str) -> str:
        if not (text := self.optional(column, ["NA"])):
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
            f"{path}, row {line}: the header lacks {missing}, and begins with {header[0][:_QUOTED]!r}. "
            "The first row must name the columns, with tabs between them."
        )
    if len(set(named := [name for name in header if name])) < len(named):
        repeated = next(name for name in named if named.count(name) > 1)
        raise ValueError(f"{path}, row {line}: there are two columns {repeated!r}. Keep one.")
    return header


def _records(path: Path, text: str) -> Iterator[_Record]:
    """The rows that are not empty."""
    reader, line = csv.reader(io.StringIO(text, newline=""), delimiter="\t", strict=True), 1
    try:
        for record in reader:
            if reader.line_num > line and any("\t" in cell for cell in record):
                raise csv.Error("a quotation mark is closed only in a later row")
            if any(cells := [cell.strip(_BLANKS) for cell in record]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, row {reader.line_num}: {error}. Check the quotation marks.") from None


def _omits_row_names(header: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Whether each row begins with its name, for which R's `write.table` puts no cell in the header."""
    names = [cells[0] for cells in rows if len(cells) == len(header) + 1]
    if len(set(names)) < len(rows):
        return False
    # Otherwise the rows may just end in a tab.
    return any(cells[-1] for cells in rows) or names == [str(i + 1) for i in range(len(rows))]


def _cells(path: Path, line: int, header: Sequence[str], cells: Sequence[str]) -> dict[str, str]:
    """By column. A first column that has no name holds the rows' names, as R and pandas write them."""
    named = zip_longest(header, cells, fillvalue="")
    if any(cell and not name for name, cell in islice(named, 1, None)):
        raise ValueError(f"{path}, row {line}: a cell is in a column that has no name. Name or drop it.")
    return {name: cell for name, cell in zip(header, cells, strict=False) if name}


def _read_table(path: Path, required: Sequence[str], optional: Sequence[str]) -> list[Row]:
    text, guessed = _read_text(path)
    refuse_size(max(text.count("\n"), text.count("\r")) - 1, MOST_ROWS, "rows", path)
    records = _records(path, text)
    if (first := next(records, None)) is None:
        if "parameterId" in required:  # the loss of any other table would show
            raise ValueError(f"{path} is empty, as after a save that failed. It needs at least its header.")
        return []
    header, rows = _header(path, *first, required, optional), list(records)
    if _omits_row_names(header, [cells for _, cells in rows]):
        header = ["", *header]
    return [Row(path, line, _cells(path, line, header, cells), guessed) for line, cells in rows]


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
            raise row.error(f"{row.required(column)!r} is already defined in {first}. Keep one of them.")
    return found
