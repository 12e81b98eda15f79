"""Reading CSV and Excel tables as people save them: any common encoding or delimiter, titles, empty rows."""

import csv
import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from oscr_torch.errors import OscrError
from oscr_torch.field.tables.table import Table, no_column
from oscr_torch.field.tables.text import WINDOWS, find_encoding, open_text, require_file, unreadable
from oscr_torch.files import unescape

SPREADSHEETS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_HEADER_SEARCH_ROWS = 50
csv.field_size_limit(max(csv.field_size_limit(), 2**26))  # the outline of a coastal cell is long
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a\0")
Rows = Iterator[tuple[int, list[str]]]


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


@dataclass(frozen=True)
class Columns:
    """The columns that a reader wants, each with its other accepted names, best first."""

    required: Mapping[str, Sequence[str]]
    optional: Mapping[str, Sequence[str]] = field(default_factory=dict)
    mapped: Mapping[str, str] = field(default_factory=dict)
    """The user's own names, which override the rest."""
    key: str = ""
    """The command's key that sets `mapped`."""

    @classmethod
    def named(cls, required: str, optional: str = "") -> "Columns":
        return cls(dict.fromkeys(required.split(), ()), dict.fromkeys(optional.split(), ()))

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        keys = [column_key(name) for name in header]
        found = {name: keys.index(column_key(own)) for name, own in self.mapped.items() if column_key(own) in keys}
        # A note in brackets, as in "Latitude (dd)", counts only where no column has the name outright.
        for spelled in (keys, [column_key(re.sub(r"[(\[\uff08].*", "", name)) for name in header]):
            for name, synonyms in {**self.required, **self.optional}.items():
                places = [spelled.index(key) for key in map(column_key, (name, *synonyms)) if key in spelled]
                free = [place for place in places if place not in found.values()]
                if free and name not in self.mapped and name not in found:
                    found[name] = free[0]
        return found

    def lacking(self, header: Sequence[str]) -> list[str]:
        found = self.locate(header)
        return [self.mapped.get(name, name) for name in {**self.required, **self.mapped} if name not in found]


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value.isoformat() if isinstance(value, dt.date | dt.time) else str(value)


def read_sheets(path: Path) -> dict[str, list[list[str]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    require_file(path)
    try:
        book = CalamineWorkbook.from_path(str(path))
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except CalamineError as error:
        raise OscrError(f"{path} cannot be opened as a spreadsheet ({error}). Save it again, or as CSV.") from None
    return {name: [[_cell_text(value) for value in row] for row in rows] for name, rows in sheets.items()}


def _text_rows(path: Path, encoding: str, delimiter: str) -> Rows:
    with open_text(path, encoding) as file:
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
        start = 1
        try:
            for row in reader:
                # A quoted note may span lines, but not lines that look like whole rows.
                if reader.line_num > start and any(cell.count(delimiter) >= max(len(row), 2) for cell in row):
                    raise csv.Error("a quotation mark is never closed")
                yield start, row
                start = reader.line_num + 1
        except UnicodeError:
            raise unreadable(path) from None
        except csv.Error as error:
            raise OscrError(f"{path}, row {start}: {error}. Check the quotation marks in that row.") from None


def _first_rows(rows: Rows) -> list[tuple[int, list[str]]]:
    """The rows that may hold the header. Errors wait for the real read, as the delimiter is only a guess here."""
    first: list[tuple[int, list[str]]] = []
    try:
        first.extend(islice(rows, _HEADER_SEARCH_ROWS))
    except OscrError:
        if not first:
            raise
    return first


def _find_header(path: Path, columns: Columns, starts: Mapping[str, Rows]) -> tuple[str, int, list[str]]:
    """Which sheet or delimiter, and which row, has the wanted columns."""
    candidates = [
        (len(columns.lacking(row)), -len(columns.locate(row)), -len(row), number, option, row)
        for option, rows in starts.items()
        for number, row in _first_rows(rows)
        if any(row) and not (row[0].startswith("#") and " " in row[0].strip("# "))
    ]
    if not candidates:
        raise OscrError(
            f"{path} is empty. It needs a header row{' with ' * bool(columns.required)}{', '.join(columns.required)}."
        )
    complete = [candidate for candidate in candidates if not candidate[0]]
    *_, number, option, header = min(complete or candidates, key=lambda candidate: candidate[:4])
    if not complete:
        raise no_column(f"{path}, row {number}", columns.lacking(header), header, columns.key)
    most = min(candidate[1] for candidate in complete)
    sheets = {candidate[4] for candidate in complete if columns.required or candidate[1] == most}
    if path.suffix.lower() in SPREADSHEETS and len(sheets) > 1:
        raise OscrError(f"{path}: sheets {', '.join(sorted(sheets))} all fit. Name one, as in {path}#{option}.")
    return option, number, header


def clean(text: str) -> str:
    if not text.isascii() or not text.isprintable():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    text = text.strip()
    return unescape(text) if text.startswith("'") else text


def _column_names(source: str, number: int, header: list[str], columns: Columns) -> list[str]:
    names = [clean(name) for name in header]
    wanted = columns.locate(header)
    for place in wanted.values():
        if [name.casefold() for name in names].count(names[place].casefold()) > 1:
            raise OscrError(f"{source}, row {number}: two columns are called {names[place]}. Rename or delete one.")
    own = {place: name for name, place in wanted.items()}
    for place, name in enumerate(names):
        repeated = name and (name in wanted or name in names[:place])
        names[place] = own.get(place, f"{name}_{place + 1}" if repeated else name)
    return names


def _to_table(
    source: str, delimiter: str, number: int, header: list[str], columns: Columns, rows: Iterable, others: bool = True
) -> Table:
    names, wanted, width = _column_names(source, number, header, columns), columns.locate(header), len(header)
    numbers, kept = [], []
    for number, row in rows:
        if len(row) != width:
            if any(map(clean, row[width:])):
                raise OscrError(
                    f"{source}, row {number}: {len(row)} values under {width} column names. "
                    f"Put quotation marks around any value that holds {delimiter!r}."
                )
            row = (row + [""] * width)[:width]
        if row != header:  # files pasted together repeat it
            numbers.append(number)
            kept.append(row)
    if kept and kept[-1][0].strip().lower() in ("total", "totals", "grand total", "sum"):
        raise OscrError(f"{source}, row {numbers[-1]}: this looks like a row of totals. Delete it.")
    grid = np.array(kept, dtype=object).reshape(-1, width)
    filled = np.zeros(len(grid), dtype=bool)
    cells = {}
    for place, name in enumerate(names):
        if name and (others or name in wanted):  # a column without a name is R's row numbers, or a margin
            codes, texts = pd.factorize(grid[:, place])
            cells[name] = np.array([clean(text) for text in texts], dtype=object)[codes]
            filled |= cells[name] != ""
    headers = {name: clean(header[place]) for name, place in wanted.items()}
    return Table(source, pd.DataFrame(cells, index=numbers, dtype=object)[filled], delimiter, [], headers, columns.key)


def table_from_rows(source: str, header: list[str], rows: Iterable[tuple[int, list]], columns: Columns) -> Table:
    """A table from numbered rows of values that some other reader has split."""
    if lacking := columns.lacking(header):
        raise no_column(source, lacking, [name for name in header if not name.startswith("_")], columns.key)
    return _to_table(source, ",", 1, header, columns, ((number, list(map(_cell_text, row))) for number, row in rows))


def split_part(path: Path) -> tuple[Path, str | None]:
    """The file, and the sheet or layer named after a #."""
    if path.exists() or "#" not in path.name:
        return path, None
    name, part = path.name.rsplit("#", 1)
    return path.with_name(name), part


def read_chunks(path: Path, columns: Columns, size: int | None = None, others: bool = True) -> Iterator[Table]:
    """Yield a table `size` rows at a time, with or without the `others` of its columns. `book.xlsx#name` picks a sheet."""
    path, sheet = split_part(path)
    encoding, delimiter, source = "", ",", str(path)
    if path.suffix.lower() in SPREADSHEETS:
        sheets = read_sheets(path)
        if sheet is not None and sheet not in sheets:
            raise OscrError(f"{path} has no sheet {sheet}. Its sheets are {', '.join(sheets)}.")
        starts: dict[str, Rows] = {name: enumerate(rows, 1) for name, rows in sheets.items() if sheet in (None, name)}
        sheet, number, header = _find_header(path, columns, starts)
        source, rows = f"{path}#{sheet}", (row for row in enumerate(sheets[sheet], 1))
    else:
        encoding = find_encoding(path)
        delimiter, number, header = _find_header(path, columns, {d: _text_rows(path, encoding, d) for d in ",;\t|"})
        rows = (row for row in _text_rows(path, encoding, delimiter))
    with closing(rows):
        body = (row for row in rows if row[0] > number)
        chunk = list(islice(body, size))
        while True:
            table = _to_table(source, delimiter, number, header, columns, chunk, others)
            if encoding == WINDOWS:
                table.notes.append(
                    f"{source} is not UTF-8, and was read in the Western Windows code page. "
                    "If letters look wrong, save it as CSV UTF-8."
                )
            yield table
            if not (chunk := list(islice(body, size))):
                return


def read_table(path: Path, columns: Columns) -> Table:
    (table,) = read_chunks(path, columns)
    return table
