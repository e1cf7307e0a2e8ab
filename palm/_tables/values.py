"""Read a table's columns as numbers or as labels."""

import math
from collections import Counter
from functools import cached_property

import numpy as np

from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._tables.layout import Table
from palm._tables.numbers import Reading, as_text, is_blank, is_number, is_word, read
from palm._tables.text import fold, listing, note, quote


class Values:
    """Reads only the columns that are asked for, so a fault in an unused one stops nothing."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self._table = table
        self._decimal = decimal

    def is_text(self, name: str) -> bool:
        """Whether the column holds words and no numbers."""
        cells = self._table.columns[name]
        return not any(map(is_number, cells)) and any(map(is_word, cells))

    def labels(self, name: str, *, exact: bool) -> list[str | None]:
        """The column's labels, `None` where missing. Unless `exact`, spellings are merged."""
        labels = [None if is_blank(cell) else as_text(cell) for cell in self._table.columns[name]]
        if exact:
            return labels
        spellings: dict[str, list[str]] = {}
        for label, _ in Counter(filter(None, labels)).most_common():
            spellings.setdefault(fold(label).rstrip("."), []).append(label)
        usual = {label: group[0] for group in spellings.values() for label in group}
        if merged := [label for group in spellings.values() if len(group) > 1 for label in group]:
            note(
                f"In column {quote(name)}, labels that differ only in case, spacing or a full stop "
                f"count as one: {listing(merged)}. --categorical keeps them apart."
            )
        return [label and usual[label] for label in labels]

    def numbers(self, name: str) -> Floats:
        """The column's numbers, NaN where missing."""
        cells = self._table.columns[name]
        readings = self._readings(name)
        for index, cell in enumerate(cells):
            if index not in readings and is_word(cell):
                header = ", and --header-row marks a row of names" if index == 0 else ""
                raise self._error(
                    name,
                    index,
                    "is not a finite number. Correct or empty the cell. Or else --ignore leaves "
                    f"a column out, --categorical reads it as labels{header}",
                )
        values = np.full(len(cells), math.nan)
        if not readings:
            return values
        self._check_units(name, readings)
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
        return {index: reading for index, cell in enumerate(cells) if (reading := read(cell))}

    def _check_units(self, name: str, readings: dict[int, Reading]) -> None:
        unit = Counter(reading.unit for reading in readings.values()).most_common(1)[0][0]
        for index, reading in readings.items():
            if reading.unit != unit:
                raise self._error(
                    name,
                    index,
                    "differs in its unit from the rest of the column. Write plain numbers in one "
                    "unit, or give the column to --categorical",
                )
        if unit:
            note(f"Column {quote(name)} was read as numbers without their {quote(unit)}.")

    def _decimal_mark(self, name: str, readings: dict[int, Reading]) -> str:
        """1,234 has two readings. Its column decides, else the other columns, else the user."""
        if marks := _marks_shown(readings):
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
            note(
                f"In column {quote(name)}, {quote(text)} was read as "
                f"{reading.point if mark == '.' else reading.comma:.15g}, "
                f"since other columns have {mark!r} as their decimal mark."
            )
        return mark

    @cached_property
    def _marks_in_table(self) -> set[str]:
        return {mark for name in self._table.columns for mark in _marks_shown(self._readings(name))}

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
