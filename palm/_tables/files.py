"""Read the cells of a delimited text file or a workbook."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple

from palm._base.errors import InputError
from palm._tables.decoding import decode
from palm._tables.numbers import Cell, is_number
from palm._tables.text import find, listing, note, quote, tidy
from palm._tables.workbooks import Sheet, other_sheets, xlsx_sheets

MAX_BYTES = 50_000_000
MAX_ROWS = 100_000
MAX_COLUMNS = 1_000
MAX_CELLS = 2_000_000

# On a tie the earlier one wins: commas and spaces also occur inside numbers.
_SEPARATORS = "\t;|, "
_SAMPLE_LINES = 200
_OLD_EXCEL, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"


class Row(NamedTuple):
    """A row that is not empty, without its trailing empty cells."""

    number: int  # as an editor or a spreadsheet counts
    cells: Sequence[Cell]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


class Grid(NamedTuple):
    """The rows of a file, and what separated their cells (nothing, in a workbook)."""

    rows: list[Row]
    separator: str
    encoding: str = "utf-8"


def read_grid(file: IO[bytes], *, encoding: str | None = None, sheet: str | None = None) -> Grid:
    """The cells of a file, whose kind is told from its content."""
    data = file.read(MAX_BYTES + 1)
    _check_limit(len(data), MAX_BYTES, "bytes")
    if data.startswith((_OLD_EXCEL, _ZIP)):
        return Grid(_read_workbook(data, sheet), "")
    text, encoding = decode(data, encoding)
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text[:1000], re.I):
        raise InputError(
            "The file is a web page or XML, whatever its name says. Open it in a spreadsheet "
            "program, and save it as xlsx or CSV."
        )
    if sheet is not None:
        raise InputError("--sheet is for workbooks, and this is a text file. Leave it out.")
    return _read_delimited(text)._replace(encoding=encoding)


def _read_delimited(text: str) -> Grid:
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a\n")
    _check_limit(text.count("\n"), MAX_CELLS, "lines")
    text = re.sub(r"(?m)^```\w*$", "", text)  # a Markdown fence
    if declared := re.match(r'"?sep=([\t;|, :])"?(?=\n)', text):  # Excel's own hint
        text, separator = text[declared.end() :], declared[1]
    else:
        sample = list(itertools.islice(filter(str.strip, io.StringIO(text)), _SAMPLE_LINES))
        separator = max(_SEPARATORS, key=lambda candidate: _numbers_split_off(sample, candidate))
    return Grid(_collect(_records(text, separator)), separator)


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _numbers_split_off(lines: list[str], separator: str) -> tuple[int, int]:
    """How well a separator fits: the numbers that it sets apart, then the lines that it splits."""
    rows = [row for line in lines if len(row := next(_reader([line[:2000]], separator))) > 1]
    cells = (cell for row in rows for cell in row if ";" not in cell)  # "5 °C;0" has no unit
    return sum(is_number(tidy(cell)) for cell in cells), len(rows)


def _records(text: str, separator: str) -> Iterator[tuple[int, Sequence[Any]]]:
    reader, line = _reader(io.StringIO(text), separator), 1
    try:
        for record in reader:
            # A stray quote would silently swallow the rows below it.
            if reader.line_num > line and any(_holds_rows(cell, separator) for cell in record):
                raise csv.Error("a quoted value runs on over the next rows")
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Row {line} cannot be read: {error}. Check its quotes.") from None


def _holds_rows(cell: str, separator: str) -> bool:
    lines = (line.split(separator) for line in cell.split("\n")[1:])
    return any(len(parts) > 1 and 2 * sum(map(is_number, parts)) >= len(parts) for parts in lines)


def _read_workbook(data: bytes, sheet: str | None) -> list[Row]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
            pages = {page.title: page for page in _sheets(data)}
            if sheet is not None:
                return _read_sheet(pages[find(sheet, list(pages), "sheet")])
            return _first_table([page for page in pages.values() if page.visible])
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # any error of zip or XML, or a panic, which is no `Exception`
        raise InputError(
            f"The file is not a readable xlsx, xls or ods workbook ({error}). "
            "Save it again without a password, as xlsx or CSV."
        ) from None


def _sheets(data: bytes) -> list[Sheet]:
    if data.startswith(_OLD_EXCEL):
        return other_sheets(data)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    _check_limit(sum(sizes.values()), MAX_BYTES, "bytes when unpacked")
    is_other = "content.xml" in sizes or "xl/workbook.bin" in sizes
    return other_sheets(data) if is_other else xlsx_sheets(data)


def _first_table(pages: list[Sheet]) -> list[Row]:
    """The first sheet with rows of numbers, which may come after a cover sheet."""
    rows: list[Row] = []
    for page in pages:
        rows = _read_sheet(page) or rows
        if (
            sum(
                len(row.cells) > 1 and any(map(is_number, row.cells))
                for row in rows[-_SAMPLE_LINES:]
            )
            > 1
        ):
            if len(pages) > 1:
                titles = listing([each.title for each in pages])
                note(f"Read sheet {quote(page.title)} of {titles}; --sheet chooses.")
            break
    return rows


def _read_sheet(page: Sheet) -> list[Row]:
    return _collect(enumerate(page.rows(), start=1))


def _collect(records: Iterable[tuple[int, Sequence[Any]]]) -> list[Row]:
    """Keep the rows that hold anything. Sizes are checked first, so that a refusal is quick."""
    kept, visited = [], 0
    for number, record in records:
        visited += len(record) or 1
        _check_limit(visited, MAX_CELLS, "cells")
        if record.count("") + record.count(None) < len(record):
            kept.append((number, record))
            _check_limit(len(kept), MAX_ROWS, "rows")
    rows = []
    for number, record in kept:
        cells = [_as_cell(value) for value in record]
        while cells and cells[-1] == "":
            cells.pop()
        _check_limit(len(cells), MAX_COLUMNS, "columns")
        if cells:
            rows.append(Row(number, cells))
    if rows:  # short rows are filled up later
        _check_limit(len(rows) * max(len(row.cells) for row in rows), MAX_CELLS, "cells")
    return rows


def _as_cell(value: Any) -> Cell:
    if type(value) in (int, float):
        return float(value)
    text = "" if value is None else tidy(str(value))
    # An apostrophe keeps a spreadsheet from taking text for a formula, and is no part of it.
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def _check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"The table has more than {limit:,} {what}, which is the limit. "
            "Keep only the rows and columns to be fitted."
        )
