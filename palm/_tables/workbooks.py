"""Read the cells of a workbook.

openpyxl reads xlsx, as it streams rows and so can be stopped at a limit. calamine reads the rest.
"""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from palm._base.errors import InputError, reraise_if_callers, warn
from palm._tables.grid import MAX_BYTES, Row, check_limit, collect
from palm._tables.numbers import is_number
from palm._tables.text import find, listing, quote

_OLD_EXCEL, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_SAMPLE_ROWS = 200


class Sheet(NamedTuple):
    """A page of a workbook, read only when its rows are asked for."""

    title: str
    visible: bool
    rows: Callable[[], Iterable[Sequence[Any]]]  # from the first row, empty or not


def is_workbook(data: bytes) -> bool:
    """Whether a file starts as an xlsx, xls or ods file does."""
    return data.startswith((_OLD_EXCEL, _ZIP))


def read_workbook(data: bytes, sheet: str | None, room: int = 1) -> list[Row]:
    """The rows of the sheet with that name, or else of the first that holds a table."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
            pages = {page.title: page for page in _sheets(data)}
            if sheet is not None:
                return _read_sheet(pages[find(sheet, list(pages), "sheet")], room)
            return _first_table([page for page in pages.values() if page.visible], room)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # any error of zip or XML, or a panic, which is no `Exception`
        reraise_if_callers(error)
        raise InputError(
            f"The file is not a readable xlsx, xls or ods workbook ({error}). "
            "Save it again without a password, as xlsx or CSV."
        ) from None


def _sheets(data: bytes) -> list[Sheet]:
    if data.startswith(_OLD_EXCEL):
        return _other_sheets(data)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    check_limit(sum(sizes.values()), MAX_BYTES, "bytes when unpacked")
    is_other = "content.xml" in sizes or "xl/workbook.bin" in sizes
    return _other_sheets(data) if is_other else _xlsx_sheets(data)


def _first_table(pages: list[Sheet], room: int) -> list[Row]:
    """The first sheet with rows of numbers, which may come after a cover sheet."""
    rows: list[Row] = []
    for page in pages:
        rows = _read_sheet(page, room) or rows
        last = rows[-_SAMPLE_ROWS:]
        if sum(len(row.cells) > 1 and any(map(is_number, row.cells)) for row in last) > 1:
            if len(pages) > 1:
                titles = listing([each.title for each in pages])
                warn(f"Read sheet {quote(page.title)} of {titles}; --sheet chooses.")
            break
    return rows


def _read_sheet(page: Sheet, room: int) -> list[Row]:
    return collect(enumerate(page.rows(), start=1), room)


def _xlsx_sheets(data: bytes) -> list[Sheet]:
    """The sheets of an xlsx or xlsm file."""
    import openpyxl

    def rows(page: Any) -> Any:
        page.reset_dimensions()  # some programs state the size wrongly
        return page.iter_rows(values_only=True)

    pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    return [Sheet(page.title, page.sheet_state == "visible", partial(rows, page)) for page in pages]


def _other_sheets(data: bytes) -> list[Sheet]:
    """The sheets of an xls, xlsb or ods file."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def rows(title: str) -> Iterable[Sequence[Any]]:
        page = book.get_sheet_by_name(title)
        if page.start is not None:
            # calamine leaves out the empty columns on the left, though not the rows above.
            yield from ([""] * page.start[1] + row for row in page.iter_rows())

    return [
        Sheet(page.name, page.visible == SheetVisibleEnum.Visible, partial(rows, page.name))
        for page in book.sheets_metadata
        if page.typ == SheetTypeEnum.WorkSheet
    ]
