"""Read one cell as a number, under either decimal mark."""

import math
import re
import unicodedata
from typing import NamedTuple, TypeAlias

Cell: TypeAlias = str | float
"""Tidied text, or a number that a workbook stored as one."""


class Reading(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. NaN where it is none."""

    point: float
    comma: float
    unit: str = ""
    qualifier: str = ""  # "<", ">" or "~", where the value is only a limit or a rough one


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.I)


_POINT, _COMMA = _pattern(".", ","), _pattern(",", ".")
_PLAIN = re.compile(r"-?\d+(\.(?!\d{3}$)\d+)?")
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_WITH_UNIT = re.compile(r"(.*\d)(?: ?([%°].*)| ([^\W\d]\S*))")
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")  # as accountants write them
_QUALIFIED = re.compile(r"(?:([<≤⩽≦]=?)|([>≥⩾≧]=?)|[~≈]|ca?\.|approx\.?) ?(.+)", re.I)
_WITH_ERROR = re.compile(r"(.+?) ?(?:±|\+/-) ?[\d.,]+( ?%)?")
_LONGEST = 400
_PLAIN_LINES = re.compile(r"(?:(?:-?\d{1,99}(?:\.\d{1,99})?(?:e[+-]?\d\d?)?)?\n)*+", re.I | re.A)
_SURE_POINT = re.compile(r"\.(?!\d{3}\D)|^-?0\.", re.M)  # which cannot be marking thousands

_BLANKS = frozenset({"", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null"})
_SHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/]+0?[!?])")
# Among labels these can be meant: Na is sodium, and "-" may be the run without an additive.
_BLANKS_AMONG_NUMBERS = frozenset(
    {"na", "n/a", "n.a.", "nan", "null", "missing", "-", "--", "\u2013", "\u2014", "?", "."}
    | {"pending", "running", "planned", "tbd", "todo"}
)
# Not detected, or not determined? Chemists write the same for both.
_UNDETERMINED = re.compile(r"n[./]? ?d\.?|not determined", re.I)
_NOTHING_FOUND = re.compile(
    r"traces?|n\. ?r\.?|nr|no reaction|not detected|b\.?d\.?l\.?|(?:< ?|below )(?:lo[dq]|dl)", re.I
)


def read(cell: Cell) -> Reading | None:
    """The cell as a number, or `None` if it is none under either mark."""
    if isinstance(cell, float):
        return Reading(cell, cell)
    if len(cell) > _LONGEST:
        return None
    if plain := _PLAIN.fullmatch(cell):  # nearly every cell
        return Reading(number := float(cell), math.nan if plain[1] else number)
    text, unit, qualifier = _narrow(cell), "", ""
    if found := _QUALIFIED.fullmatch(text):
        text, qualifier = found[3], "<" if found[1] else ">" if found[2] else "~"
    elif found := _WITH_ERROR.fullmatch(text):
        text, qualifier = found[1].removesuffix("%") + "%" if found[2] else found[1], "~"
    if found := _WITH_UNIT.fullmatch(text):
        text, unit = found[1], found[2] or found[3]
    if found := _NEGATIVE.fullmatch(text):
        text = "-" + (found[1] or found[2])
    is_point, is_comma = _POINT.fullmatch(text), _COMMA.fullmatch(text)
    if not (is_point or is_comma):
        return None
    text = text.replace(" ", "").replace("'", "")
    return Reading(
        float(text.replace(",", "")) if is_point else math.nan,
        float(text.replace(".", "").replace(",", ".")) if is_comma else math.nan,
        unit,
        qualifier,
    )


def read_plain(cells: list[Cell]) -> tuple[list[float], bool] | None:
    """A whole column at once, and whether it shows a decimal point. An empty cell is NaN.

    `None` unless all are bare numbers that can be read in only one way, as in most columns.
    """
    text = "\n".join([cell for cell in cells if isinstance(cell, str)]) + "\n"
    has_point = "." in text
    if not _PLAIN_LINES.fullmatch(text) or (has_point and not _SURE_POINT.search(text)):
        return None
    return [math.nan if cell == "" else float(cell) for cell in cells], has_point


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under some decimal mark."""
    return read(cell) is not None


def is_blank(cell: Cell) -> bool:
    """Whether the cell holds no value, whatever its column holds."""
    return isinstance(cell, str) and (cell in _BLANKS or bool(_SHEET_ERROR.fullmatch(cell)))


def is_word(cell: Cell) -> bool:
    """Whether the cell is neither a number nor a way to say that a number is missing."""
    return not (is_number(cell) or is_blank(cell) or str(cell).lower() in _BLANKS_AMONG_NUMBERS)


def is_undetermined(cell: Cell) -> bool:
    """Whether the cell says `n.d.`."""
    return isinstance(cell, str) and bool(_UNDETERMINED.fullmatch(cell))


def is_nothing_found(cell: Cell) -> bool:
    """Whether the cell says that there was too little to measure."""
    return isinstance(cell, str) and bool(_NOTHING_FOUND.fullmatch(cell))


def is_result(cell: Cell) -> bool:
    """Whether the cell can stand for a measured outcome."""
    return is_number(cell) or is_undetermined(cell) or is_nothing_found(cell)


def as_text(cell: Cell) -> str:
    """The cell as a spreadsheet shows it."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _narrow(text: str) -> str:
    """Full-width digits become plain ones. Superscripts stay, or 10³ would be 103."""
    if text.isascii():
        return text
    wide = (
        unicodedata.normalize("NFKC", c) if unicodedata.east_asian_width(c) == "F" else c
        for c in text
    )
    return "".join(wide).translate(_SIGNS)
