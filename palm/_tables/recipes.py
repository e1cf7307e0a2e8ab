"""Read a list of settings for a model that is fitted already, matching its columns by name."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from palm._algebra.categories import Category, as_label
from palm._algebra.inputs import Inputs, fields_of
from palm._base.arrays import Floats
from palm._base.errors import InputError, warn
from palm._tables.grid import Grid
from palm._tables.labels import spelled_as
from palm._tables.layout import Table, lay_out
from palm._tables.numbers import Cell, as_text, is_blank, read
from palm._tables.text import listing, matches, quote, row_list
from palm._tables.values import Values

_MOST_TITLES = 50  # rows above the header


class Recipes(NamedTuple):
    """A table, and the model's inputs in each of its rows: NaN where a cell is empty."""

    table: Table
    X: Floats
    columns: dict[str, str]  # the table's name for each input
    values: Values


def read_recipes(
    grid: Grid,
    inputs: Inputs,
    *,
    header_row: int | None,
    decimal: str | None,
    units: Mapping[str, str],
    logs: Mapping[int, float],
) -> Recipes:
    """The runs had `units` after their numbers. `logs` has each shift in a `log(x + shift)`."""
    fields = fields_of(inputs)
    if header_row is None:
        header_row = _row_of_names(grid, list(fields))
    table = lay_out(grid, header_row, needs_numbers=False)
    columns, values = _match(table, list(fields)), Values(table, decimal)
    X, rows = np.empty((len(table.row_numbers), inputs.dimension)), np.array(table.row_numbers)
    for name, field in fields.items():
        column = columns[name]
        if isinstance(field, Category):
            X[:, field.columns] = own = _encoded(table, column, field, values)
            is_missing = np.isnan(own[:, 0])
        else:
            X[:, field] = values.numbers(column, advice="Correct or empty the cell")
            is_missing = np.isnan(X[:, field])
            _check_unit(column, values.units.get(column), units.get(name))
            if field in logs and (low := rows[X[:, field] + logs[field] <= 0].tolist()):
                raise InputError(
                    f"The model sees {quote(column)} through a logarithm, so it must be above "
                    f"{0.0 - logs[field]:g}, and is not in {row_list(low)}. Correct that."
                )
        if lacking := rows[is_missing].tolist():
            warn(f"No prediction for {row_list(lacking)}, where {quote(column)} has no value.")
    return Recipes(table, X, columns, values)


def _meant(name: str, columns: Sequence[str]) -> list[str]:
    """The columns that may be an input. Either of the two may leave out a unit."""
    return matches(name, columns) or [column for column in columns if matches(column, [name])]


def _row_of_names(grid: Grid, names: list[str]) -> int | None:
    """The row near the top that names the most inputs, if any does."""
    best, most = None, 0
    for row in grid.rows[:_MOST_TITLES]:
        texts = [cell for cell in row.cells if isinstance(cell, str) and read(cell) is None]
        if (count := sum(bool(_meant(name, texts)) for name in names)) > most:
            best, most = row.number, count
        if most == len(names):
            break
    return best


def _match(table: Table, names: list[str]) -> dict[str, str]:
    columns, numbered = list(table.columns), [f"x{i + 1}" for i in range(len(names))]
    if not table.has_header and names == numbered and len(columns) - len(names) in (0, 1):
        return dict(zip(names, columns, strict=False))
    others = [column for column in columns if column not in names]
    found = {name: [name] if name in columns else _meant(name, others) for name in names}
    if missing := [name for name in names if not found[name]]:
        present = f"They have {listing(columns)}" if table.has_header else "They have no header"
        raise InputError(
            f"The rows lack the column{'s' * (len(missing) > 1)} {listing(missing)}, which the "
            f"model needs. {present}. Name the columns as the model's own table does."
        )
    for name, own in found.items():
        rivals = [other for other in names if found[other] == own]
        twins = [
            column for column in columns if column == f"{own[0]} {table.header.index(column) + 1}"
        ]
        if len(own + twins) > 1 or len(rivals) > 1:
            raise InputError(
                f"It is unclear which of the columns {listing(own + twins)} holds which of the "
                f"inputs {listing(rivals or [name])}. Give each one column, by its exact name."
            )
    return {name: own[0] for name, own in found.items()}


def _check_unit(column: str, unit: str | None, usual: str | None) -> None:
    if unit and usual and unit != usual:
        raise InputError(
            f"Column {quote(column)} is in {quote(unit)}, but the runs are in {quote(usual)}. "
            "Convert it."
        )


def _encoded(table: Table, column: str, category: Category, values: Values) -> Floats:
    cells, labels = table.columns[column], list(map(as_label, category.labels))
    places: dict[Cell, int] = {}
    for cell in dict.fromkeys(cells):
        text = as_text(cell)
        label = spelled_as(text, labels) or _same_number(cell, labels, values)
        if label is None and not is_blank(cell):
            raise InputError(
                f"Row {table.row_numbers[cells.index(cell)]}, column {quote(column)}: the model "
                f"does not know the label {quote(text)}. It knows {listing(labels)}. Correct the "
                "cell, or add a run with that label."
            )
        if label not in (None, text) and read(cell) is None:
            warn(f"In column {quote(column)}, {quote(text)} was read as {quote(label or '')}.")
        places[cell] = -1 if label is None else labels.index(label)
    encodings = np.vstack([category.table, np.full(len(category.columns), np.nan)])
    return encodings[[places[cell] for cell in cells]]


def _same_number(cell: Cell, labels: list[str], values: Values) -> str | None:
    """The label that is this number, however the two are written."""
    if (reading := read(cell)) is None:
        return None
    number = reading.point if values.decimal == "." else reading.comma
    for label in labels:
        if (own := read(label)) and own[2:] == reading[2:] and number in own[:2]:
            return label
    return None
