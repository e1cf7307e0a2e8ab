"""Open the sheets of a workbook.

openpyxl reads xlsx, as it streams rows and so can be stopped at a limit. calamine reads the rest.
"""

import io
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple


class Sheet(NamedTuple):
    """A page of a workbook, read only when its rows are asked for."""

    title: str
    visible: bool
    rows: Callable[[], Iterable[Sequence[Any]]]  # from the first row, empty or not


def xlsx_sheets(data: bytes) -> list[Sheet]:
    """The sheets of an xlsx or xlsm file."""
    import openpyxl

    def rows(page: Any) -> Any:
        page.reset_dimensions()  # some programs state the size wrongly
        return page.iter_rows(values_only=True)

    pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    return [Sheet(page.title, page.sheet_state == "visible", partial(rows, page)) for page in pages]


def other_sheets(data: bytes) -> list[Sheet]:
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
