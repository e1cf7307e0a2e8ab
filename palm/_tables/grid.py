"""The cells of a file of any kind, within the limits on its size."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from palm._base.errors import InputError
from palm._tables.numbers import Cell
from palm._tables.text import tidy

MAX_BYTES = 50_000_000
MAX_ROWS = 100_000
MAX_COLUMNS = 1_000
MAX_CELLS = 2_000_000
LIST_ROOM = 12  # times those limits, for a list of rows that are not to be fitted
_BARE = re.compile(r"[-.0-9A-Za-z]*").fullmatch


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


def collect(records: Iterable[tuple[int, Sequence[Any]]], room: int = 1) -> list[Row]:
    """Keep the rows that hold anything. Sizes are checked first, so that a refusal is quick."""
    kept, visited = [], 0
    for number, record in records:
        visited += len(record) or 1
        check_limit(visited, room * MAX_CELLS, "cells")
        if record.count("") + record.count(None) < len(record):
            kept.append((number, record))
            check_limit(len(kept), room * MAX_ROWS, "rows")
    rows = []
    for number, record in kept:
        cells = _as_cells(record)
        while cells and cells[-1] == "":
            cells.pop()
        check_limit(len(cells), MAX_COLUMNS, "columns")
        if cells:
            rows.append(Row(number, cells))
    if rows:  # short rows are filled up later
        check_limit(len(rows) * max(len(row.cells) for row in rows), room * MAX_CELLS, "cells")
    return rows


def _as_cells(record: Sequence[Any]) -> list[Cell]:
    try:
        if _BARE("".join(record)):  # nearly every row of a text file, which is then not copied
            return record if isinstance(record, list) else list(record)
    except TypeError:  # a workbook has numbers
        pass
    return [_as_cell(value) for value in record]


def _as_cell(value: Any) -> Cell:
    if type(value) is str and _BARE(value):
        return value
    if type(value) in (int, float):
        return float(value)
    text = "" if value is None else tidy(str(value))
    # An apostrophe keeps a spreadsheet from taking text for a formula, and is no part of it.
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"The table has more than {limit:,} {what}, which is the limit. "
            "Keep only the rows and columns that are needed."
        )
