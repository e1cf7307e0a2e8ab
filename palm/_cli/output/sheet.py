"""The file of `-o`. It takes the place of nothing but what the same command wrote before."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeGuard

import numpy as np

from palm._base.errors import InputError
from palm._tables.dataset import Dataset
from palm._tables.files import read_grid
from palm._tables.grid import Row
from palm._tables.numbers import Cell, as_text, is_blank
from palm._tables.writing import Column, Style, is_for_workbook, write_table

_HEAD = 1 << 16  # bytes of a text file, which hold its first row


def check_output(output: str | None, *sources: Path) -> None:
    """Refuse a file that must not or cannot be written, before any time is spent."""
    if output is None:
        return
    for source in sources:
        with contextlib.suppress(OSError):  # a new file, or standard input that is no file
            read = os.fstat(sys.stdin.fileno()) if str(source) == "-" else source.stat()
            if os.path.samestat(read, os.stat(output)):
                raise InputError(f"-o {output} would overwrite the input. Choose another name.")
    if output == "-" or Path(output).suffix.lower() in (".xls", ".ods", ".npz"):
        raise InputError(
            f"-o writes text or xlsx, and not {output}. End the name in .csv or .xlsx."
        )


def check_new(output: str | None) -> None:
    """Refuse any file that has something in it."""
    _check_replaceable(output, lambda rows: False, "exists already")


def check_results(output: str | None, last: str) -> None:
    """Refuse a file unless the name of its last column starts as palm's own does."""

    def is_own(rows: list[Row]) -> bool:
        return as_text(rows[0].cells[-1]).startswith(last)

    _check_replaceable(output, is_own, "exists, and is not as this command left it", _HEAD)


def check_outcomes(output: str | None, cells: Mapping[str, Sequence[Cell]]) -> None:
    """Refuse a file into which more outcomes were typed than `cells` would put back."""

    def filled(column: Iterable[Cell]) -> int:
        return sum(not is_blank(cell) for cell in column)

    def is_own(rows: list[Row]) -> bool:
        return all(
            filled(row.cell(place) for row in rows[1:]) <= filled(cells[name])
            for place, name in enumerate(map(as_text, rows[0].cells))
            if name in cells
        )

    if any(name in cells for row in _rows_of(output, _HEAD)[:1] for name in row.cells):
        _check_replaceable(output, is_own, "holds outcomes that would be lost")


def check_plan(output: str | None, filled: Collection[str], like: Dataset | None) -> None:
    """Refuse a file that has anything outside the columns that palm fills, such as outcomes."""

    def is_own(rows: list[Row]) -> bool:
        if like is None or like.table.has_header:
            names, rows = list(rows[0].cells), rows[1:]
        else:
            names = [name or "" for name in like.table.header]
        own = {place for place, name in enumerate(names) if name in filled}
        used = {i for row in rows for i, cell in enumerate(row.cells) if not is_blank(cell)}
        return bool(own) and used <= own

    _check_replaceable(output, is_own, "holds outcomes, or something else that palm did not write")


def _check_replaceable(
    output: str | None, is_own: Callable[[list[Row]], bool], complaint: str, size: int = -1
) -> None:
    if _has_content(output) and not ((rows := _rows_of(output, size)) and is_own(rows)):
        raise InputError(f"-o {output} {complaint}. Choose another name, or delete the file.")


def _has_content(output: str | None) -> TypeGuard[str]:
    return output is not None and os.path.isfile(output) and os.path.getsize(output) > 0


def _rows_of(output: str | None, size: int) -> list[Row]:
    """Those in the first `size` bytes of a text file, or in a workbook. None, if it is neither."""
    if _has_content(output):
        with open(output, "rb") as file:
            content = io.BytesIO(file.read(-1 if is_for_workbook(Path(output)) else size))
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            return read_grid(content, is_list=True).rows
    return []


def write_rows(
    output: str,
    header: Sequence[str | None],
    rows: Sequence[Mapping[str, Cell]],
    like: Dataset | None,
    *,
    named: bool = True,
) -> None:
    """A column that a row lacks is left empty. The names come first if the file is `named`."""
    names = [name or "" for name in header]
    columns = [_column([row.get(name, "") for row in rows]) for name in names]
    style = Style() if like is None else Style.of(like.table, like.decimal, like.units)
    write_table(Path(output), names, columns, style, named)


def _column(cells: list[Cell]) -> Column:
    return cells if any(isinstance(cell, str) for cell in cells) else np.array(cells)
