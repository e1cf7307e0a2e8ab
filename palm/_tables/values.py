"""Read a table's columns as numbers or as labels."""

import math
import re
from collections import Counter
from functools import cached_property

import numpy as np

from palm._base.arrays import Floats
from palm._base.errors import InputError, warn
from palm._tables.labels import merge_slips
from palm._tables.layout import Table
from palm._tables.numbers import (
    Cell,
    Reading,
    as_text,
    is_blank,
    is_nothing_found,
    is_result,
    is_undetermined,
    is_word,
    read,
    read_plain,
)
from palm._tables.text import quote


class Values:
    """Reads only the columns that are asked for, so a fault in an unused one stops nothing."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self._table = table
        self._decimal = decimal
        self._marks: dict[str, Counter[str]] = {}  # of the columns read so far
        self.units: dict[str, str] = {}  # that followed the numbers of the columns read so far

    @property
    def decimal(self) -> str:
        """The table's decimal mark."""
        marks = self._marks_in_table
        is_comma = marks == {","} or (not marks and self._table.separator == ";")
        return self._decimal or ("," if is_comma else ".")

    @property
    def shows_decimals(self) -> bool:
        """Whether that mark was given or seen, and is not only the usual one."""
        return bool(self._decimal or self._marks_in_table)

    def is_text(self, name: str) -> bool:
        """Whether the column holds words, or classes such as `<10`, and no plain numbers."""
        cells = self._table.columns[name]
        distinct = dict.fromkeys(cells)
        if any(reading.qualifier in ("", "~") for reading in filter(None, map(read, distinct))):
            return False
        return any(map(read, distinct)) or any(map(is_word, distinct))

    def labels(self, name: str, *, exact: bool) -> list[str | None]:
        """The column's labels, `None` where missing. Unless `exact`, spellings are merged."""
        labels = [None if is_blank(cell) else as_text(cell) for cell in self._table.columns[name]]
        return labels if exact else merge_slips(name, labels)

    def plain(self, name: str) -> Floats | None:
        """The column's numbers, if they need no interpreting. This is many times quicker."""
        if self._decimal == "," or (found := read_plain(self._table.columns[name])) is None:
            return None
        values, has_point = np.array(found[0]), found[1]
        self._marks[name] = Counter("." * has_point)
        return None if np.isinf(values).any() else values

    def numbers(self, name: str, advice: str = "") -> Floats:
        """A setting's numbers, NaN where missing. `advice` is for a cell that is none."""
        if (plain := self.plain(name)) is not None:
            return plain
        readings = self._readings(name)
        for index, cell in enumerate(self._table.columns[name]):
            if readings[index].qualifier in ("<", ">") if index in readings else is_word(cell):
                limit = ", --target or --limit takes it as an outcome" if is_result(cell) else ""
                raise self._not_a_number(
                    name,
                    index,
                    advice
                    or "Correct or empty the cell. Or else --ignore leaves a column out, "
                    f"--categorical reads it as labels{limit}",
                )
        return self._convert(name, readings)

    def outcomes(self, name: str) -> Floats:
        """An outcome's numbers, NaN where missing. A limit of detection stands for a value."""
        if (plain := self.plain(name)) is not None:
            return plain
        cells, readings = self._table.columns[name], self._readings(name)
        for index, cell in enumerate(cells):
            if index not in readings and is_word(cell) and not is_result(cell):
                raise self._not_a_number(
                    name,
                    index,
                    "Write the measured value, or empty the cell to leave the row out of the fit. "
                    "If this column is not the outcome, --target chooses another",
                )
        values = self._convert(name, readings)
        limits = {i: each.qualifier for i, each in readings.items() if each.qualifier in ("<", ">")}
        if not (values < 0).any():  # then the value lies between zero and the limit
            values[[index for index, side in limits.items() if side == "<"]] /= 2
        nothing = [index for index, cell in enumerate(cells) if is_nothing_found(cell)]
        values[nothing] = 0.0
        if guessed := {as_text(cells[i]): values[i] for i in sorted([*limits, *nothing])}:
            shown = [f"{quote(text)} as {value:.15g}" for text, value in guessed.items()]
            warn(
                f"In column {quote(name)}, read {', '.join(shown[:8])}"
                f"{' and so on' * (len(shown) > 8)}. Write a number where you know better."
            )
        if unclear := next(filter(is_undetermined, cells), None):
            warn(
                f"In column {quote(name)}, {quote(as_text(unclear))} was read as not determined. "
                "If it means not detected, write 0."
            )
        return values

    def for_workbook(self, name: str) -> list[Cell]:
        """The column's cells, with each bare number as one. Leading zeros make a code."""

        def convert(cell: Cell) -> Cell:
            if (reading := read(cell)) is None or any(reading[2:]) or re.match(r"0\d", str(cell)):
                return cell
            number = reading.point if self.decimal == "." else reading.comma
            return number if abs(number) < 1e15 else cell

        return list(map(convert, self._table.columns[name]))

    def _not_a_number(self, name: str, index: int, advice: str) -> InputError:
        header = ", and --header-row marks a row of names" if index == 0 else ""
        return self._error(name, index, f"is not a finite number. {advice}{header}")

    def _convert(self, name: str, readings: dict[int, Reading]) -> Floats:
        values = np.full(len(self._table.row_numbers), math.nan)
        if not readings:
            return values
        self._check_units(name, readings)
        if rough := [index for index, each in readings.items() if each.qualifier == "~"]:
            cell = quote(as_text(self._table.columns[name][rough[0]]))
            warn(f"In column {quote(name)}, values such as {cell} were read as the number alone.")
        mark = self._decimal or self._decimal_mark(name, readings)
        for index, reading in readings.items():
            values[index] = reading.point if mark == "." else reading.comma
            if not math.isfinite(values[index]):
                raise self._error(
                    name, index, f"is not a finite number with {mark!r} as its decimal mark. Fix it"
                )
        return values

    def _readings(self, name: str) -> dict[int, Reading]:
        cells = self._table.columns[name]
        known = {cell: read(cell) for cell in set(cells)}
        readings = {index: reading for index, cell in enumerate(cells) if (reading := known[cell])}
        self._marks[name] = _marks_shown(readings)
        return readings

    def _check_units(self, name: str, readings: dict[int, Reading]) -> None:
        # A limit may be written with its unit in a column without, or the other way round.
        plain = [reading for reading in readings.values() if not reading.qualifier]
        unit = Counter(reading.unit for reading in plain or readings.values()).most_common(1)[0][0]
        for index, reading in readings.items():
            if reading.unit != unit and not (
                reading.qualifier and {reading.unit, unit} == {"", "%"}
            ):
                raise self._error(
                    name,
                    index,
                    "differs in its unit from the rest of the column. Write plain numbers in one "
                    "unit, or if it is a setting, give the column to --categorical",
                )
        if unit:
            self.units[name] = unit
            warn(f"Column {quote(name)} was read as numbers without their {quote(unit)}.")

    def _decimal_mark(self, name: str, readings: dict[int, Reading]) -> str:
        """1,234 has two readings. Its column decides, else the other columns, else the user."""
        if marks := self._marks[name]:
            return marks.most_common(1)[0][0]
        index = next((i for i, reading in readings.items() if reading.point != reading.comma), None)
        if index is None:
            return "."
        text, reading = as_text(self._table.columns[name][index]), readings[index]
        separator = self._table.separator
        if "," not in text and separator != ";" and "," not in self._marks_in_table:
            return "."
        if len(self._marks_in_table) != 1:
            raise self._error(
                name,
                index,
                f"could be {reading.point:.15g} or {reading.comma:.15g}. "
                "Say which with --decimal point or --decimal comma",
            )
        (mark,) = self._marks_in_table
        if mark not in text:
            warn(
                f"In column {quote(name)}, {quote(text)} was read as "
                f"{reading.point if mark == '.' else reading.comma:.15g}, "
                f"since other columns have {mark!r} as their decimal mark."
            )
        return mark

    @cached_property
    def _marks_in_table(self) -> set[str]:
        for name in self._table.columns.keys() - self._marks.keys():
            if self.plain(name) is None:
                self._readings(name)
        return {mark for marks in self._marks.values() for mark in marks}

    def _error(self, name: str, index: int, complaint: str) -> InputError:
        cell = quote(as_text(self._table.columns[name][index]))
        row = self._table.row_numbers[index]
        return InputError(f"Row {row}, column {quote(name)}: {cell} {complaint}.")


def _marks_shown(readings: dict[int, Reading]) -> Counter[str]:
    """Count the cells that can be read with only one of the decimal marks."""
    return Counter(
        "," if math.isnan(reading.point) else "."
        for reading in readings.values()
        if math.isnan(reading.point) or math.isnan(reading.comma)
    )
