"""From the columns that a user passes to `fit`, with text and log scales, to numbers."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from palm._algebra.categories import as_label, find_one_hot, one_hot
from palm._base.arrays import Floats, as_floats, as_names, column_names
from palm._base.errors import InputError
from palm._model.encoding import Encoding, Feature
from palm._model.record import as_training_inputs

_MISSING = ("None", "nan", "<NA>", "NaT")


class Columns(NamedTuple):
    """Training inputs, with one-hot columns for each category, and how the kernel sees them."""

    points: Floats
    names: tuple[str, ...] | None
    encoding: Encoding | None


def read_columns(X: Any, feature_names: Iterable[str] | None, log: Any) -> Columns:
    """The columns of `X`, of which `log` lists some by name or position."""
    names = column_names(X) if feature_names is None else feature_names
    cells = _cells(X)
    if cells is None:
        points = as_training_inputs(X)
        given = names = None if names is None else as_names(names, points.shape[1])
        places: list[int | None] = list(range(points.shape[1]))
    else:
        numbered = (f"x{position + 1}" for position in range(len(cells)))
        given = as_names(numbered if names is None else names, len(cells))
        points, names, places = _with_one_hot(dict(zip(given, cells, strict=True)))

    categories = find_one_hot(names or (), points)
    labelled = {None, *(column for category in categories for column in category.columns)}
    logged = set()
    for position in _positions(log, given, len(places)):
        title = f"input {given[position] if given else position!r}"
        if (place := places[position]) is None or place in labelled:
            raise InputError(
                f"Labels have no logarithm, and {title} holds them. Take it out of log."
            )
        check_positive(points[:, place], title)
        logged.add(place)
    features = tuple(Feature(place, log=place in logged) for place in range(points.shape[1]))
    return Columns(points, names, Encoding(len(features), features) if logged else None)


def check_positive(values: Floats, title: str) -> None:
    """Refuse a column that has no logarithm."""
    if values.min() <= 0:
        raise InputError(
            f"A log scale needs values above zero, but {title} goes down to {values.min():g}. "
            "Leave those rows out, add a constant, or fit it without the logarithm."
        )


def _positions(log: Any, names: tuple[str, ...] | None, count: int) -> list[int]:
    listed = log if isinstance(log, Iterable) and not isinstance(log, str) else [log]
    positions = []
    for item in () if log is None else listed:
        if isinstance(item, str) and names and item in names:
            positions.append(names.index(item))
        elif isinstance(item, Integral) and not isinstance(item, bool) and 0 <= int(item) < count:
            positions.append(int(item))
        else:
            known = f"by name, from {list(names)}, or " if names else ""
            raise InputError(
                f"log has {item!r}, but lists inputs {known}by position, from 0 to {count - 1}. "
                "For the outcome, pass log_target=True."
            )
    return positions


def _cells(X: Any) -> list[Any] | None:
    """Each column, unless all hold numbers or `X` is no table."""
    if hasattr(X, "iloc") and X.ndim == 2:
        columns = [X.iloc[:, position] for position in range(X.shape[1])]
    elif names := column_names(X):
        columns = [X[name] for name in names]
    elif getattr(getattr(X, "dtype", None), "kind", "O") not in "OUT" or hasattr(X, "detach"):
        return None
    elif (table := np.array(X, dtype=object)).ndim in (1, 2) and table.size:
        columns = list(table.reshape(len(table), -1).T)
    else:
        return None
    return columns if any(map(_holds_labels, columns)) else None


def _holds_labels(column: Any) -> bool:
    dtype = getattr(column, "dtype", None)
    if getattr(dtype, "ordered", None) is False:  # pandas' categorical, even of numbers
        return True
    if getattr(dtype, "kind", "O") in "biuf":
        return False
    return any(isinstance(cell, str) and not _is_number(cell) for cell in column)


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def _with_one_hot(table: dict[str, Any]) -> tuple[Floats, tuple[str, ...], list[int | None]]:
    """The points, their names, and where each numeric column has gone."""
    inputs: list[tuple[str, Floats]] = []
    places: list[int | None] = []
    for name, column in table.items():
        if _holds_labels(column):
            places.append(None)
            inputs += one_hot(name, _labels(name, column)).items()
        else:
            places.append(len(inputs))
            inputs.append((name, as_floats(column, f"The column {name!r}")))
    names, columns = zip(*inputs, strict=True)
    return as_training_inputs(np.column_stack(columns)), as_names(names, len(names)), places


def _labels(name: str, column: Any) -> list[str]:
    cells = list(column)
    labels = [as_label(cell) for cell in cells]
    for row, (cell, label) in enumerate(zip(cells, labels, strict=True)):
        if not label.strip() or (not isinstance(cell, str) and label in _MISSING):
            raise InputError(
                f"The column {name!r} has no label in row {row}. Fill it in, or drop the row."
            )
    words = [label for label in labels if not _is_number(label)]
    if 2 * len(words) < len(labels) and not hasattr(getattr(column, "dtype", None), "ordered"):
        raise InputError(
            f"The column {name!r} holds mostly numbers, but also {words[0]!r}. Correct that, or if "
            "they are all labels, give the column pandas' dtype 'category'."
        )
    return labels
