"""xls and ods give the same table as xlsx."""

import datetime
import io

import openpyxl
import pytest
import xlwt
from odf import opendocument, table, text

from palm import InputError
from tests.tables.reading import read

DAY = datetime.date(2024, 3, 1)
RUNS = [
    [None],
    [None, "Day", "Lösung", "Heat", "Gain"],
    [None, DAY, "水", 40, 1.5],
    [None, DAY, "oil", 50, "<1"],
    [None],
    [None, DAY.replace(day=2), "水", 60.5, 7],
    [None, DAY.replace(day=2), "oil", 70, 4],
    [None, DAY.replace(day=2), "oil", 55, None],
]
SHEETS = {"Empty": [], "Cover": [["Project"]], "Runs": RUNS, "More": [["a", "y"], [1, 2], [3, 5]]}


def xlsx(file):
    book = openpyxl.Workbook()
    for title, rows in SHEETS.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)


def xls(file):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="D-MMM-YY")
    for title, rows in SHEETS.items():
        page = book.add_sheet(title)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                page.write(i, j, cell, *[dated] * isinstance(cell, datetime.date))
    book.save(file)


def ods(file):
    def as_cell(value):
        if isinstance(value, str):
            (cell := table.TableCell(valuetype="string")).addElement(text.P(text=value))
            return cell
        if isinstance(value, datetime.date):
            return table.TableCell(valuetype="date", datevalue=value.isoformat())
        return (
            table.TableCell() if value is None else table.TableCell(valuetype="float", value=value)
        )

    book = opendocument.OpenDocumentSpreadsheet()
    for title, rows in SHEETS.items():
        book.spreadsheet.addElement(page := table.Table(name=title))
        for row in rows:
            page.addElement(line := table.TableRow())
            for value in row:
                line.addElement(as_cell(value))
        # LibreOffice pads a formatted sheet to its full size.
        page.addElement(line := table.TableRow(numberrowsrepeated=1_048_000))
        line.addElement(table.TableCell(numbercolumnsrepeated=1024))
    book.write(file)


@pytest.fixture(params=[xlsx, xls, ods])
def content(request):
    request.param(file := io.BytesIO())
    return file.getvalue()


def test_the_first_sheet_with_a_table_is_read(content):
    data, warned = read(content)
    assert data.X.tolist() == [[0, 1, 40], [1, 0, 50], [0, 1, 60.5], [1, 0, 70]]
    assert data.outcomes["Gain"].tolist() == [1.5, 0.5, 7, 4]
    assert (data.rows.tolist(), data.pending.tolist()) == ([3, 4, 6, 7], [[1, 0, 55]])
    assert data.table.header == (None, "Day", "Lösung", "Heat", "Gain")
    assert data.ignored == {"Day": "holds dates"}
    assert "Read sheet 'Runs'" in warned
    assert read(content, sheet="more")[0].X.tolist() == [[1], [3]]


@pytest.mark.parametrize("share", [0.01, 0.3, 0.6])
def test_a_file_cut_short_is_refused(content, share):
    with pytest.raises(InputError, match="not a readable"):
        read(content[: int(share * len(content))])


def test_a_web_page_named_xls_is_recognised():
    with pytest.raises(InputError, match="web page"):
        read("<html><table><tr><td>1</td><td>2</td></tr></table></html>")
