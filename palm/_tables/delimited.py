"""Split text into cells, by whichever separator it uses."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from palm._base.errors import InputError
from palm._tables.grid import MAX_CELLS, Grid, check_limit, collect
from palm._tables.numbers import is_number
from palm._tables.text import tidy

# On a tie the earlier one wins: commas and spaces also occur inside numbers.
_SEPARATORS = "\t;|, "
_SAMPLE_LINES = 200


def read_delimited(text: str, room: int = 1) -> Grid:
    """The rows of the text, and their separator."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a\n")
    check_limit(text.count("\n"), room * MAX_CELLS, "lines")
    text = re.sub(r"(?m)^```\w*$", "", text)  # a Markdown fence
    if declared := re.match(r'"?sep=([\t;|, :])"?(?=\n)', text):  # Excel's own hint
        text, separator = text[declared.end() :], declared[1]
    else:
        sample = list(itertools.islice(filter(str.strip, io.StringIO(text)), _SAMPLE_LINES))
        separator = _separator(sample, is_list=room > 1)
    return Grid(collect(_records(text, separator), room), separator)


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str], *, is_list: bool) -> str:
    """A list of settings may be one column, whose name has spaces or whose numbers have commas."""
    name, *cells = [line.strip() for line in lines] or [""]
    is_one_name = not is_number(name) and not re.search(r"[\t;|,]", name)
    if is_list and is_one_name and all(" " not in cell and is_number(cell) for cell in cells):
        return ";" if any("," in cell for cell in cells) else ","
    fits = {separator: _numbers_split_off(lines, separator) for separator in _SEPARATORS}
    return max(fits, key=fits.__getitem__) if any(map(any, fits.values())) else ","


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
