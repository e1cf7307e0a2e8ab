"""Write rows for a spreadsheet, in the manner of the table that was read."""

import contextlib
import csv
import io
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from palm._algebra.categories import Label
from palm._base.errors import InputError
from palm._base.files import replacing
from palm._tables.dataset import Dataset
from palm._tables.numbers import is_number
from palm._tables.text import tidy

_FORMULA_STARTS = ("=", "+", "-", "@")


def check_output(output: str | None, source: Path) -> None:
    """Refuse a file that must not or cannot be written, before any time is spent."""
    if output is None:
        return
    with contextlib.suppress(OSError):  # a new file, or standard input that is no file
        read = os.fstat(sys.stdin.fileno()) if str(source) == "-" else source.stat()
        if os.path.samestat(read, os.stat(output)):
            raise InputError(f"-o {output} would overwrite the input. Choose another name.")
    if output == "-" or Path(output).suffix.lower() in (".xls", ".ods", ".npz"):
        raise InputError(
            f"-o writes text or xlsx, and not {output}. End the name in .csv or .xlsx."
        )


def write_rows(
    output: str,
    header: Sequence[str | None],
    rows: Sequence[Mapping[str, Label]],
    like: Dataset | None,
    *,
    named: bool = True,
) -> None:
    """A column that a row lacks is left empty. The names come first if the file is `named`."""
    lines: list[list[Label]] = [[name or "" for name in header]] if named else []
    lines += [[row.get(name or "", "") for name in header] for row in rows]
    suffix = Path(output).suffix.lower()
    content = _workbook(lines) if suffix == ".xlsx" else _text(lines, header, like, suffix)
    with replacing(Path(output)) as file:
        file.write(content)


def _workbook(lines: list[list[Label]]) -> bytes:
    import openpyxl

    book, content = openpyxl.Workbook(), io.BytesIO()
    for row, line in enumerate(lines, start=1):
        for column, value in enumerate(line, start=1):
            if not isinstance(value, str):
                book.active.cell(row, column, value)
            elif value:  # openpyxl takes text that starts with = for a formula
                book.active.cell(row, column, tidy(value)).data_type = "s"
    book.save(content)
    return content.getvalue()


def _text(
    lines: list[list[Label]], header: Sequence[str | None], like: Dataset | None, suffix: str
) -> bytes:
    separator, decimal, units = "\t" if suffix == ".tsv" else ",", ".", {}
    encoding = None
    if like is not None and like.table.separator:
        separator, encoding = like.table.separator, like.table.encoding
        decimal, units = like.decimal, like.units
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    for line in lines:
        cells = (
            _as_plain_text(value)
            if isinstance(value, str)
            else _number(value, decimal) + units.get(name or "", "")
            for name, value in zip(header, line, strict=True)
        )
        writer.writerow(cell or "NA" * (separator == " ") for cell in cells)
    # Without its mark, Excel reads UTF-8 as a code page.
    encoding = encoding or ("utf-8" if text.getvalue().isascii() else "utf-8-sig")
    return text.getvalue().encode(encoding, "replace")


def _as_plain_text(label: str) -> str:
    """An apostrophe keeps a spreadsheet from running a label as a formula."""
    label = tidy(label)
    is_formula = label.startswith(_FORMULA_STARTS) and not is_number(label)
    return f"'{label}" if is_formula else label


def _number(value: float, decimal: str) -> str:
    text = f"{value:.{15 if value.is_integer() else 10}g}"
    if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):  # which could be read as thousands
        text += "0"
    return text.replace(".", decimal)
