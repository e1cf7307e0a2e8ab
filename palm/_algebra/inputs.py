"""The inputs of an expression, and points as people give and read them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple, Protocol

import numpy as np

from palm._algebra.categories import Category, Label
from palm._base.arrays import Floats, as_floats, column_names, is_number
from palm._base.errors import InputError


class Named(Protocol):
    @property
    def feature_names(self) -> tuple[str, ...] | None: ...


class Inputs(NamedTuple):
    """The inputs of an expression: how many, their names if they have any, and their categories."""

    dimension: int
    names: tuple[str, ...] | None
    categories: tuple[Category, ...] = ()

    def columns_of(self, operand: Named) -> list[int]:
        """Where each input of `operand` stands among these."""
        if self.names is None or operand.feature_names is None:
            return list(range(self.dimension))
        return [self.names.index(name) for name in operand.feature_names]


def names_of(inputs: Inputs) -> tuple[str, ...]:
    """The inputs' names, or x1, x2 and so on."""
    return inputs.names or tuple(f"x{position + 1}" for position in range(inputs.dimension))


def fields_of(inputs: Inputs) -> dict[str, int | Category]:
    """The columns as a person knows them, in order: each a numeric input's place, or a category."""
    owners = {column: category for category in inputs.categories for column in category.columns}
    fields: dict[str, int | Category] = {}
    for position, name in enumerate(names_of(inputs)):
        if category := owners.get(position):
            fields[category.name or name] = category
        else:
            fields[name] = position
    return fields


def field_named(inputs: Inputs, key: Any, what: str) -> int | Category:
    """The field with this name or position. `what` is the argument that named it."""
    fields = fields_of(inputs)
    if isinstance(key, str) and key in fields:
        return fields[key]
    if isinstance(key, Integral) and not isinstance(key, bool) and key in range(len(fields)):
        return list(fields.values())[int(key)]
    known = list(fields) if inputs.names else f"unnamed, at the positions 0 to {len(fields) - 1}"
    raise InputError(f"{what} names {key!r}, but the inputs are {known}.")


def by_field(inputs: Inputs, given: Any, what: str) -> dict[int | Category, Any]:
    """The argument `what`: a dict by name or position, or a list with an entry for each input."""
    if hasattr(given, "items"):
        entries = {field_named(inputs, key, what): entry for key, entry in given.items()}
        if len(entries) < len(given):
            raise InputError(f"{what} names an input twice. Drop one.")
        return entries
    if isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        raise InputError(f"{what} must be a dict by name, or a list in order: got {given!r}.")
    listed, fields = list(given), fields_of(inputs)
    if len(listed) == len(fields):
        return dict(zip(fields.values(), listed, strict=True))
    if len(listed) == inputs.dimension and all(map(is_number, listed)):  # one-hot, as `x` is
        point = as_floats(listed, what)
        return {
            field: field.exact_label_at(point) if isinstance(field, Category) else point[field]
            for field in fields.values()
        }
    raise InputError(
        f"{what} has {len(listed)} entries, but needs one for each input: {list(fields)}."
    )


def settings_at(inputs: Inputs, point: Floats) -> dict[str, Label]:
    """A point by name, with a label for each category."""
    return {
        name: field.label_at(point) if isinstance(field, Category) else float(point[field]) + 0.0
        for name, field in fields_of(inputs).items()
    }


def points_of(inputs: Inputs, rows: Any, name: str) -> Floats:
    """The argument `name`: what `predict` takes, a list of results or of settings, or no rows."""
    if isinstance(rows, list | tuple):
        rows = [getattr(row, "settings", row) for row in rows]
    if isinstance(rows, list) and rows and all(isinstance(row, Mapping) for row in rows):
        rows = {key: [row[key] for row in rows] for key in rows[0] if all(key in r for r in rows)}
    elif (isinstance(rows, list) and not rows) or getattr(rows, "shape", ())[:1] == (0,):
        return np.empty((0, inputs.dimension))
    try:
        return read_points(inputs, rows)
    except InputError as error:
        raise InputError(f"Cannot read {name} as points X. {error}") from None


def read_points(inputs: Inputs, X: Any) -> Floats:
    """A checked matrix with one row for each point."""
    X = without_labels(inputs, X)
    names, given = inputs.names, column_names(X)
    if names and given:
        if missing := [name for name in names if name not in given]:
            raise InputError(f"X lacks the columns {missing}. The model takes {list(names)}.")
        X = X[list(names)]
    points = as_floats(X, "X")
    if points.ndim < 2:
        points = points.reshape((-1, 1) if inputs.dimension == 1 else (1, -1))
    if points.ndim != 2 or points.shape[1] != inputs.dimension:
        raise InputError(
            f"X has shape {points.shape}, but needs one row for each point "
            f"and {inputs.dimension} columns."
        )
    return points


def without_labels(inputs: Inputs, X: Any) -> Any:
    """Points in which categories may be given by label, as an array. Others come back unchanged.

    `X` is a data frame, a dict by name, or rows with one cell for each of `fields_of(inputs)`.
    """
    if not inputs.categories and not isinstance(X, Mapping):
        return X
    fields = fields_of(inputs)
    if isinstance(X, Mapping) or (inputs.names and column_names(X)):
        given = X if isinstance(X, Mapping) else column_names(X) or ()
        if missing := [name for name in fields if name not in given]:
            if not isinstance(X, Mapping) and set(names_of(inputs)) <= set(given):
                return X
            raise InputError(f"X lacks the columns {missing}. The model takes {list(fields)}.")
        columns = [np.atleast_1d(np.array(X[name], dtype=object)) for name in fields]
    elif getattr(X, "shape", ())[1:] in ((), (len(fields),)):
        cells = np.array(X.detach().cpu() if hasattr(X, "detach") else X, dtype=object)
        if cells.ndim < 2 and (cells.size == len(fields) or inputs.dimension == 1):
            cells = cells.reshape(-1, len(fields))
        if cells.ndim != 2 or cells.shape[1] != len(fields):
            return X
        columns = list(cells.T)
    else:
        return X

    if len({column.shape for column in columns}) > 1 or columns[0].ndim > 1:
        raise InputError("The columns of X must be flat lists of one length.")
    points = np.empty((len(columns[0]), inputs.dimension))
    for (name, field), column in zip(fields.items(), columns, strict=True):
        if not isinstance(field, Category):
            points[:, field] = as_floats(column, f"The column {name!r}")
        elif field.codes is None and len(field.labels) == 1 and (column == 1).all():
            points[:, field.columns] = 1.0  # the lone one-hot column itself
        else:
            points[:, field.columns] = field.table[[field.position(cell) for cell in column]]
    return points
