"""A table gives the same numbers however it was saved, or a message on where it is unclear."""

import csv
import datetime
import io
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pytest

from palm import InputError
from palm._algebra.categories import Category, find_one_hot
from palm._tables import files, grid
from palm._tables.layout import lay_out
from tests.tables.reading import read

NAMES = ("Temperature (°C)", "Flow (µL/min)", "Ratio")
CLEAN = """\
Temperature (°C),Flow (µL/min),Ratio,Yield (%)
83.7,1522,-0.877,74.06
21.7,1039,1.440,41.30
111.3,507,1.188,54.01
74.4,1713,1.805,62.99
101.6,1841,0.572,55.26
"""
VALUES = np.loadtxt(io.StringIO(CLEAN), delimiter=",", skiprows=1)
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SOLVENTS = "solvent,t,y\nwater,1,2\néthanol,2,3\nwater,3,5\néthanol,4,1\nwater,5,7\néthanol,6,0\n"


def numbers(dataset):
    return np.column_stack([dataset.X, dataset.outcomes[dataset.target]]).tolist()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def quoted(text):
    file = io.StringIO()
    csv.writer(file, quoting=csv.QUOTE_ALL).writerows(csv.reader(io.StringIO(text)))
    return file.getvalue()


def with_column(name, cells, *, first=False):
    pairs = zip(CLEAN.splitlines(), [name, *cells], strict=True)
    return "".join(f"{cell},{line}\n" if first else f"{line},{cell}\n" for line, cell in pairs)


SAME = {
    "clean": (CLEAN, ""),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), ""),
    "utf-16": (CLEAN.encode("utf-16"), ""),
    "utf-16 unmarked": (CLEAN.encode("utf-16-le"), ""),
    "utf-16 big-endian": (CLEAN.encode("utf-16-be"), ""),
    "utf-32": (CLEAN.encode("utf-32"), ""),
    "cp1252": (CLEAN.encode("cp1252"), "read as cp1252"),
    "one stray byte": (
        ("Café à Noël\n" + CLEAN).encode().replace("µ".encode(), b"\xb5"),
        "a few letters in cp1252",
    ),
    "windows line ends": (CLEAN.replace("\n", "\r\n"), ""),
    "old mac line ends": (CLEAN.replace("\n", "\r"), ""),
    "tabs": (CLEAN.replace(",", "\t"), ""),
    "bars": (CLEAN.replace(",", " | "), ""),
    "aligned": (quoted(HEADER).replace(",", " ") + BODY.replace(",", "   "), ""),
    "spaces": (CLEAN.replace(",", " , "), ""),
    "quotes": (quoted(CLEAN), ""),
    "decimal commas": (GERMAN, ""),
    "quoted decimal commas": (quoted(CLEAN).replace(".", ","), ""),
    "thousands points": (GERMAN.replace("1522", "1.522"), "'1.522' was read as 1522"),
    "thousands commas": (CLEAN.replace("1522", '"1,522"'), "'1,522' was read as 1522"),
    "thousands spaces": (GERMAN.replace("1522", "1\u00a0522"), ""),
    "separator line": ("sep=;\n" + GERMAN, ""),
    "code fence": (f"```csv\n{CLEAN}```\n", ""),
    "empty rows": ("\n" + CLEAN.replace("\n", "\n,,,\n  \n"), ""),
    "empty columns": ("," + CLEAN.replace("\n", ",,\n,"), ""),
    "title": ("Runs, March,,\n,,,\n" + CLEAN, "row 1 above the header"),
    "details": ("# Exported\nRuns,5\n" + CLEAN, "rows 1, 2 above the header"),
    "commented header": ("# " + CLEAN, ""),
    "group names": ("set,set,set,measured\n" + CLEAN, "row 1 above the header"),
    "units": (f"{HEADER}\nC,uL,1/s,%\n{BODY}", "row 2 below the header"),
    "repeated header": (CLEAN.replace("111.3", f"{HEADER}\n111.3"), "row 4 as a repeat"),
    "totals": (CLEAN + "Total,6622,4.128,287.62\n", "row 7 below the data"),
    "bare totals": (CLEAN + "392.7,6622,4.128,287.62\n", "row 7, which holds the totals"),
    "closing remark": (CLEAN + "Measured in March\n", "row 7 below the data"),
    "minus sign": (CLEAN.replace("-", "\u2212"), ""),
    "bracketed negative": (CLEAN.replace("-0.877", "(0.877)"), ""),
    "full-width digits": (CLEAN.replace("83.7", "\uff18\uff13\uff0e\uff17"), ""),
    "exponent": (CLEAN.replace("83.7", "8.37E+01"), ""),
    "per cent signs": (HEADER + "\n" + BODY.replace("\n", "%\n"), "without their '%'"),
    "remarks": (with_column("Remarks", ["", "redo", "", "", ""]), "'Remarks', which is mostly"),
    "dates": (with_column("Day", [f"2020-01-0{d}" for d in "12345"]), "holds dates"),
    "data frame index": (with_column("", range(5), first=True), "numbers the rows"),
    "run numbers": (with_column("Run", range(1, 6), first=True), "numbers the rows"),
    "workbook": (workbook(runs=[HEADER.split(","), *VALUES.tolist()]), ""),
    "workbook of text": (workbook(runs=[row.split(";") for row in GERMAN.splitlines()]), ""),
}


@pytest.mark.parametrize("way", SAME)
def test_every_way_of_saving_gives_the_same_table(way):
    content, expected_warning = SAME[way]
    dataset, warned = read(content)
    assert (dataset.names, dataset.target) == (NAMES, "Yield (%)")
    assert numbers(dataset) == VALUES.tolist()
    assert expected_warning in warned if expected_warning else not warned


@pytest.mark.parametrize(
    "text", [BODY, "Runs\n" + BODY, "0,1,2,3\n" + BODY, GERMAN.split("\n", 1)[1]]
)
def test_a_table_without_a_header_keeps_its_first_row(text):
    dataset, warned = read(text)
    assert (dataset.names, dataset.target) == (("x1", "x2", "x3"), "y")
    assert numbers(dataset) == VALUES.tolist()
    assert "no header" in warned


def test_numbers_as_column_names_need_the_header_row():
    text = "450,500,550,yield\n" + BODY
    with pytest.raises(InputError, match=r"Row 1.*'yield'.*--header-row"):
        read(text)
    assert read(text, header_row=1)[0].names == ("450", "500", "550")


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Температура,Давление,Время,Выход", "cp1251"),
        ("反应温度,压力,反应时间,产率", "gbk"),
        ("温度,时间,浓度,产率", "gbk"),
        ("a,b,浓度,产率", "gbk"),
        ("温度(℃),催化剂,配比,转化率", "gbk"),
        ("溫度,時間,濃度,產率", "cp950"),
        ("온도,시간,농도,수율", "cp949"),
        ("반응 온도(℃),압력,촉매량,전환율", "cp949"),
        ("温度,時間,濃度,収率", "cp932"),
        ("ТЕМПЕРАТУРА,ВРЕМЯ,ДАВЛЕНИЕ,ВЫХОД", "cp1251"),
        ("Θερμοκρασία,Πίεση,Χρόνος,Απόδοση", "cp1253"),
        ("はんのう温度,圧力,じかん,収率", "cp932"),
    ],
)
def test_other_scripts_in_their_code_pages(header, encoding):
    content = f"{header}\n{BODY}".encode(encoding)
    guessed, warned = read(content)
    assert numbers(guessed) == VALUES.tolist()
    assert "--encoding" in warned
    assert [*guessed.names, guessed.target] == header.split(",")
    assert read(content, encoding=encoding)[1] == ""


@pytest.mark.parametrize("gap", ["", "NaN", "n/a", "-", "#DIV/0!", "#N/A"])
@pytest.mark.parametrize(("cell", "row"), [("83.7", 2), ("54.01", 4)])
def test_rows_with_gaps_are_reported(gap, cell, row):
    dataset, warned = read(CLEAN.replace(cell, gap))
    assert numbers(dataset) == np.delete(VALUES, row - 2, axis=0).tolist()
    assert f"Left out row {row}, where" in warned


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("83.7", "about 83.7"), r"Row 2, column 'Temperature \(°C\)': 'about 83.7'"),
        (CLEAN.replace("1039", "inf"), "Row 3, column 'Flow"),
        (CLEAN.replace("1039", "1e999"), "Row 3, column 'Flow"),
        (CLEAN.replace("1039", "10³"), "Row 3, column 'Flow"),
        (CLEAN.replace("1039", "1 mL"), "Row 3, column 'Flow.*unit"),
        (CLEAN.replace("41.30", "lost"), "Row 3, column 'Yield.*empty the cell"),
        (CLEAN.replace("21.7", "21,7"), "Row 3 has 5 values"),
        (CLEAN.replace("21.7", '"21.7'), "Row 3 cannot be read"),
        (GERMAN.replace("21,7", "21.7"), "Row 3, column 'Temp.*decimal mark"),
        ("a;y\n1,250;3\n2,500;4\n", "Row 2, column 'a'.* 1250 or 1.25.*--decimal"),
        ("a;y\n1.250;3\n2.500;4\n", "Row 2, column 'a'.* 1.25 or 1250.*--decimal"),
        (with_column("Purity", [""] * 5), "'Purity' has no values"),
        ("", "empty"),
        (HEADER, "no column of numbers"),
        ("y\n1\n2\n", "no inputs"),
        ("a,y\n1,2\n", "at least 2 complete rows"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0", "without a password"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (workbook(a=[["t", "y"], [1, 2], [datetime.date(2020, 5, 1), 3], [2, 4]]), "Row 3"),
    ],
    ids=range(21),
)
def test_what_is_unclear_is_refused_with_its_place(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_user_settles_the_decimal_mark():
    text = "a;y\n1,250;3\n2,500;4\n"
    assert read(text, decimal=",")[0].X.tolist() == [[1.25], [2.5]]
    assert read(text, decimal=".")[0].X.tolist() == [[1250], [2500]]


def test_a_fault_in_an_unused_column_stops_nothing():
    text = CLEAN.replace("1039", "clogged")
    assert read(text, ignore=[NAMES[1]])[0].X.tolist() == VALUES[:, [0, 2]].tolist()
    assert read(text, inputs=["Ratio"])[0].X.tolist() == VALUES[:, [2]].tolist()


def test_single_quotes_are_no_part_of_a_name():
    data, _ = read("'heat' 'G' G' 'gain'\n40 1 3 5\n60 2 1 7\n")
    assert (data.inputs, data.target) == (("heat", "G", "G'"), "gain")


def test_columns_are_found_by_loose_name_or_position():
    table = lay_out(files.read_grid(io.BytesIO(b"T,t,Print  Speed,Yield (%)\n1,2,3,4\n")))
    typed = ["T", "t", "print_speed", " YIELD(%)", "yield", "3"]
    found = ["T", "t", "Print Speed", "Yield (%)", "Yield (%)", "Print Speed"]
    assert [table.find(name) for name in typed] == found
    with pytest.raises(InputError, match="Did you mean 'Print Speed'"):
        table.find("print sped")


def test_a_repeated_name_loses_no_column():
    dataset, warned = read("a,a,y\n1,2,3\n4,5,6\n")
    assert dataset.names == ("a", "a 2")
    assert "repeats a name" in warned


@pytest.mark.parametrize(
    "spelling",
    [
        "Éthanol",
        " éthanol ",
        "éthanol.",
        unicodedata.normalize("NFD", "éthanol"),
        "\x1b[1méthanol\0",
    ],
)
def test_text_becomes_categories(spelling):
    dataset, _ = read(SOLVENTS.replace("éthanol", spelling, 1))
    assert dataset.names == ("solvent = water", "solvent = éthanol", "t")
    assert dataset.X[:2].tolist() == [[1, 0, 1], [0, 1, 2]]
    assert find_one_hot(dataset.names, dataset.X) == [
        Category("solvent", ("water", "éthanol"), (0, 1))
    ]


@pytest.mark.parametrize("labels", [("Na", "K"), ("none", "salt"), ("max", "mean"), ("1a", "2a")])
def test_labels_that_look_like_something_else_are_kept(labels):
    dataset, warned = read(SOLVENTS.replace("water", labels[0]).replace("éthanol", labels[1]))
    assert (dataset.X.shape, warned) == ((6, 3), "")


def test_a_label_that_occurs_once_is_pointed_out():
    assert "only one row has 'watre'" in read(SOLVENTS.replace("water", "watre", 1))[1]


def test_categorical_takes_labels_as_written():
    text = SOLVENTS.replace("éthanol", "Water")
    assert "count as one" in read(text)[1]
    names = read(text, categorical=["solvent"])[0].names
    assert names == ("solvent = Water", "solvent = water", "t")
    assert read(SOLVENTS, categorical=["t"])[0].X.shape == (6, 8)


def test_sheets():
    content = workbook(
        empty=[],
        cover=[["Year", 2020]],
        first=[["a", "y"], [1, 2], [3, 4]],
        second=[[5, 6], [7, 8]],
    )
    dataset, warned = read(content)
    assert numbers(dataset) == [[1, 2], [3, 4]]
    assert "Read sheet 'first'" in warned
    assert numbers(read(content, sheet="Second")[0]) == [[5, 6], [7, 8]]


@pytest.mark.parametrize(
    ("limit", "value", "what"),
    [
        ("MAX_BYTES", 50, "50 bytes"),
        ("MAX_ROWS", 3, "3 rows"),
        ("MAX_COLUMNS", 3, "3 columns"),
        ("MAX_CELLS", 10, "10 cells"),
    ],
)
def test_limits_are_stated(monkeypatch, limit, value, what):
    monkeypatch.setattr(files if limit == "MAX_BYTES" else grid, limit, value)
    with pytest.raises(InputError, match=f"more than {what}"):
        read(CLEAN)


def test_a_workbook_is_measured_before_it_is_unpacked():
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/workbook.xml", bytes(grid.MAX_BYTES + 1))
    with pytest.raises(InputError, match="when unpacked"):
        read(file.getvalue())
