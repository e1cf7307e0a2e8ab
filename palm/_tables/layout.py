"""Find the header and the data among a file's rows."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from palm._base.errors import InputError, warn
from palm._tables.grid import Grid, Row
from palm._tables.numbers import Cell, as_text, is_number, is_result, is_word
from palm._tables.text import find, fold, listing, matches, quote, row_list

_SUMMARIES = frozenset(
    {"total", "totals", "grandtotal", "sum", "mean", "average", "avg", "median", "min", "max"}
    | {"std", "stdev", "sd", "count", "summe", "gesamt", "mittelwert", "moyenne", "合计", "合計"}
)
_SAMPLE_ROWS, _SAMPLE_CELLS = 500, 50_000


@dataclass(frozen=True)
class Table:
    """Named columns of cells, not yet read as numbers or labels."""

    columns: dict[str, list[Cell]]
    row_numbers: list[int]
    separator: str
    encoding: str
    header: tuple[str | None, ...]  # every column of the file; an empty one has no name
    has_header: bool  # or else the names are made up

    def find(self, typed: str) -> str:
        """The column with this name or, failing that, at this position from 1."""
        names = list(self.columns)
        positions = {str(position): name for position, name in enumerate(names, start=1)}
        if typed in positions and not matches(typed, names):
            return positions[typed]
        return find(typed, names, "column")


def lay_out(grid: Grid, header_row: int | None = None, *, needs_numbers: bool = True) -> Table:
    """The table in a grid. `header_row` overrules the search for a header; 0 means none."""
    if not grid.rows:
        raise InputError("The table is empty. It needs one row for each experiment.")
    numeric = _numeric_columns(grid.rows)
    if needs_numbers and not numeric:
        last = grid.rows[-1]
        raise InputError(
            f"The table has no column of numbers; row {last.number} reads {_show(last)}. "
            "It needs one row for each experiment, with the settings and a measured outcome."
        )
    if header_row is None:
        header, body = _split_header(grid.rows, numeric)
    else:
        header = next((row for row in grid.rows if row.number == header_row), None)
        if header_row and header is None:
            raise InputError(f"Row {header_row} is empty. Give --header-row the row of names.")
        body = [row for row in grid.rows if row.number > header_row]
    if header is not None:
        body = _without_units(body, numeric)
        repeats = [row for row in body if row.cells == header.cells]
        _report_skipped(repeats, "as a repeat of the header")
        body = [row for row in body if row.cells != header.cells]
    body = _without_footer(body) if numeric else body
    if not body:
        raise InputError("The table has no rows of data. It needs one for each experiment.")
    _check_widths(header, body)

    rows = body if header is None else [header, *body]
    cells = list(itertools.zip_longest(*(row.cells for row in rows), fillvalue=""))
    used = [index for index, column in enumerate(cells) if column.count("") < len(rows)]
    names = _names(header, used)
    columns = {name: list(cells[i][-len(body) :]) for name, i in zip(names, used, strict=True)}
    placed = tuple(map(dict(zip(used, names, strict=True)).get, range(used[-1] + 1)))
    numbers = [row.number for row in body]
    return Table(columns, numbers, grid.separator, grid.encoding, placed, header is not None)


def _numeric_columns(rows: list[Row]) -> list[int]:
    sample = rows[-min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(rows[-1].cells)) :]
    numeric = []
    for column in range(max(len(row.cells) for row in sample)):
        cells = [row.cell(column) for row in sample]
        words = sum(is_word(cell) and not is_result(cell) for cell in cells)
        if sum(map(is_number, cells)) >= max(1, words):
            numeric.append(column)
    return numeric


def _split_header(rows: list[Row], numeric: list[int]) -> tuple[Row | None, list[Row]]:
    """The header is the row above the first row of numbers that names the most columns."""
    counts = (sum(is_number(row.cell(column)) for column in numeric) for row in rows)
    start = next((i for i, count in enumerate(counts) if 2 * count > len(numeric)), len(rows))
    first = [as_text(cell) for cell in rows[0].cells if cell != ""]
    if len(first) > 2 and first == [str(position) for position in range(len(first))]:
        warn(
            f"Row {rows[0].number} was read as column numbers. If it is data, give --header-row 0."
        )
        return None, rows[1:]

    def merit(index: int) -> tuple[int, bool]:
        # Of two equally full rows the upper has the names and the lower the units,
        # unless an empty row sets the upper apart as a title.
        names = {cell for column in numeric if is_word(cell := rows[index].cell(column))}
        adjoins = index + 1 < len(rows) and rows[index + 1].number == rows[index].number + 1
        return len(names), adjoins

    best = max(range(min(start, _SAMPLE_ROWS)), key=merit, default=None)
    if best is not None and len(rows[best].cells) > 1 and 2 * merit(best)[0] >= len(numeric):
        _report_skipped(rows[:best], "above the header")
        return rows[best], rows[best + 1 :]
    if start == len(rows):
        return None, rows
    _report_skipped(rows[:start], "above the data")
    return None, rows[start:]


def _without_units(body: list[Row], numeric: list[int]) -> list[Row]:
    if not body or not numeric or any(is_result(body[0].cell(column)) for column in numeric):
        return body
    # A run of labels alone, still without its outcome, has labels that recur below it.
    labels = [(column, cell) for column, cell in enumerate(body[0].cells) if is_word(cell)]
    recurs = (
        any(row.cell(i) == cell for row in body[1:]) for i, cell in labels if i not in numeric
    )
    if not any(recurs):
        _report_skipped(body[:1], "below the header, as it holds no numbers")
        return body[1:]
    return body


def _without_footer(body: list[Row]) -> list[Row]:
    """Drop closing remarks and totals. A label such as "max" that recurs is a category."""

    def label_of(row: Row) -> str:
        return fold(as_text(next(cell for cell in row.cells if cell != ""))).rstrip(":")

    end, counts = len(body), Counter[str]()
    while end > 1:
        cells, label = body[end - 1].cells, label_of(body[end - 1])
        if not (label in _SUMMARIES or (len(cells) == 1 and is_word(cells[0]))):
            break
        if (counts := counts or Counter(map(label_of, body)))[label] > 1:
            break
        end -= 1
    _report_skipped(body[end:], "below the data")
    return body[:end]


def _check_widths(header: Row | None, body: list[Row]) -> None:
    """A row that is too long has its values in the wrong columns."""
    widths = sorted(len(row.cells) for row in body)
    width = widths[len(widths) // 2] if header is None else len(header.cells)
    for row in body:
        if any(map(is_number, row.cells[width:])):
            raise InputError(
                f"Row {row.number} has {len(row.cells)} values, but the table has {width} columns: "
                f"{_show(row)}. Name every column, and put quotes around values that hold "
                "the separator, such as decimal commas."
            )


def _names(header: Row | None, used: Sequence[int]) -> list[str]:
    if header is None:
        names = [f"x{position}" for position in range(1, len(used))] + ["y"]
        warn(f"The table has no header, so its columns are called {listing(names)}.")
        return names
    names = []
    for column in used:
        name = as_text(header.cell(column))
        if column == 0:
            name = name.removeprefix("# ")  # as numpy.savetxt writes a header
        name = re.sub(r"^'([^']+)'$", r"\1", name) or f"column {column + 1}"
        while name in names:
            name = f"{name} {column + 1}"
            warn(f"Column {column + 1} repeats a name, so it is called {quote(name)}.")
        names.append(name)
    return names


def _report_skipped(rows: list[Row], why: str) -> None:
    if rows:
        warn(f"Skipped {row_list([row.number for row in rows])} {why}: {_show(rows[0])}.")


def _show(row: Row) -> str:
    return quote(" | ".join(map(as_text, row.cells)))
