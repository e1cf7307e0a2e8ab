"""Write columns for a spreadsheet, in the manner of the table that was read."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import numpy as np

from palm._base.arrays import Floats
from palm._base.files import replacing
from palm._tables.layout import Table
from palm._tables.numbers import Cell, read
from palm._tables.text import tidy

Column: TypeAlias = Sequence[Cell] | Floats
"""Cells as a table has them, or computed numbers, of which NaN is left empty."""

_FORMULA_STARTS = ("=", "+", "-", "@")
_BARE_LINES = re.compile(r"(?:(?:-?\d[\d.,]*+|[A-Za-z][-\w]*+)?\n)*+").fullmatch
_LIKE_THOUSANDS = re.compile(r"^-?[1-9]\d{0,2}\.\d{3}$", re.M)
_BLOCK = 10_000  # rows that are turned into text at once


class Style(NamedTuple):
    """How a text file is written. What is left out follows from its name and its content."""

    separator: str = ""
    decimal: str = "."
    encoding: str = ""
    units: Mapping[str, str] = MappingProxyType({})  # that follow a column's numbers

    @classmethod
    def of(cls, table: Table, decimal: str, units: Mapping[str, str]) -> "Style":
        return cls(table.separator, decimal, table.encoding, units) if table.separator else cls()


def is_for_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def write_table(
    path: Path, names: Sequence[str], columns: Sequence[Column], style: Style, named: bool = True
) -> None:
    """The names come first if the file is `named`. A failed write keeps the old file."""
    if is_for_workbook(path):
        content = _workbook(names if named else (), columns)
    else:
        separator = style.separator or ("\t" if path.suffix.lower() == ".tsv" else ",")
        content = _text(names, columns, style._replace(separator=separator), named)
    with replacing(path) as file:
        file.write(content)


def _workbook(names: Sequence[str], columns: Sequence[Column]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book, content = Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()

    def cell_of(value: Cell) -> object:
        if not isinstance(value, str):
            return value if np.isfinite(value) else None
        cell = WriteOnlyCell(sheet, tidy(value))
        cell.data_type = "s"  # openpyxl takes text that starts with = for a formula
        return cell if value else None

    for line in [*filter(None, [names]), *zip(*columns, strict=True)]:
        sheet.append(list(map(cell_of, line)))
    book.save(content)
    return content.getvalue()


def _text(names: Sequence[str], columns: Sequence[Column], style: Style, named: bool) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=style.separator, lineterminator="\n")
    empty = "NA" * (style.separator == " ")
    writer.writerows([[_as_plain_text(name) or empty for name in names]] * named)
    for start in range(0, len(columns[0]), _BLOCK):
        texts = [
            _texts(column[start : start + _BLOCK], style.decimal, style.units.get(name, ""))
            for name, column in zip(names, columns, strict=True)
        ]
        if empty:
            texts = [[cell or empty for cell in column] for column in texts]
        writer.writerows(zip(*texts, strict=True))
    content = text.getvalue()
    try:
        return content.encode(style.encoding or "ascii")
    except UnicodeEncodeError:
        return content.encode("utf-8-sig")  # without its mark, Excel reads UTF-8 as a code page


def _texts(column: Column, decimal: str, unit: str) -> list[str]:
    if isinstance(column, np.ndarray):
        return _numbers((column + 0.0).tolist(), "%.10g", decimal, unit)
    words = [cell for cell in column if isinstance(cell, str)]
    if len(words) == len(column) and _BARE_LINES("\n".join(words) + "\n"):  # as most are
        return words
    numbers = iter(_numbers([c for c in column if not isinstance(c, str)], "%.15g", decimal, unit))
    plain = {word: _as_plain_text(word) for word in set(words)}
    return [plain[cell] if isinstance(cell, str) else next(numbers) for cell in column]


def _as_plain_text(label: str) -> str:
    """An apostrophe keeps a spreadsheet from running a label as a formula."""
    if not (label := tidy(label)).startswith(_FORMULA_STARTS):
        return label
    reading = read(label)
    return label if reading and reading.unit in ("", "%") else f"'{label}"


def _numbers(values: list[float], usual: str, decimal: str, unit: str) -> list[str]:
    formats = "\n".join(["%.15g" if value % 1 == 0 else usual for value in values])
    text = formats % tuple(values)
    texts = (
        _LIKE_THOUSANDS.sub(r"\g<0>0", text).replace(".", decimal).replace("nan", "").split("\n")
    )
    return [own and own + unit for own in texts] if unit else texts
