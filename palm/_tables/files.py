"""Tell what kind of file holds a table, and read its cells."""

import re
from typing import IO

from palm._base.errors import InputError
from palm._tables.decoding import decode
from palm._tables.delimited import read_delimited
from palm._tables.grid import LIST_ROOM, MAX_BYTES, Grid, check_limit
from palm._tables.workbooks import is_workbook, read_workbook


def read_grid(
    file: IO[bytes], *, encoding: str | None = None, sheet: str | None = None, is_list: bool = False
) -> Grid:
    """The cells of a file, whose kind is told from its content. A list of rows may be longer."""
    room = LIST_ROOM if is_list else 1
    data = file.read(room * MAX_BYTES + 1)
    check_limit(len(data), room * MAX_BYTES, "bytes")
    if is_workbook(data):
        return Grid(read_workbook(data, sheet, room), "")
    text, encoding = decode(data, encoding)
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text[:1000], re.I):
        raise InputError(
            "The file is a web page or XML, whatever its name says. Open it in a spreadsheet "
            "program, and save it as xlsx or CSV."
        )
    if sheet is not None:
        raise InputError("--sheet is for workbooks, and this is a text file. Leave it out.")
    return read_delimited(text, room)._replace(encoding=encoding)
