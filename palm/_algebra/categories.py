"""Inputs that take labels, and how a label stands in a point of numbers."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from palm._base.arrays import Floats, as_floats
from palm._base.errors import InputError

Label: TypeAlias = str | float

MAX_LABELS = 50
_JOIN = " = "


@dataclass(frozen=True)
class Category:
    """One choice among labels that have no order.

    Without `codes` it is one-hot: input `columns[i]` is 1 for `labels[i]`, and the others are 0.
    With them it has one column, which holds `codes[i]`. A label that is a number is its own code.
    """

    name: str | None
    labels: tuple[Label, ...]
    columns: tuple[int, ...]
    codes: tuple[float, ...] | None = None

    @property
    def table(self) -> Floats:
        """What the columns hold, with one row for each label."""
        return np.eye(len(self.labels)) if self.codes is None else np.array(self.codes)[:, None]

    @property
    def title(self) -> str:
        return f"input {self.columns[0] if self.name is None else self.name!r}"

    def position(self, value: Any) -> int:
        """Which label `value` is, given as itself or as its code."""
        if self.codes is not None and isinstance(value, Real) and value in self.codes:
            return self.codes.index(float(value))
        if (text := as_label(value)) in self.labels:
            return self.labels.index(text)
        raise InputError(
            f"The model does not know the label {text!r} of {self.title}. "
            f"It knows {list(self.labels)}."
        )

    def label_at(self, point: Floats) -> Label:
        """The label that a point holds."""
        distances = np.abs(self.table - point[list(self.columns)]).sum(axis=1)
        return self.labels[int(distances.argmin())]

    def exact_label_at(self, point: Floats) -> Label:
        """The same, for a point that a user gave."""
        label, held = self.label_at(point), point[list(self.columns)]
        if (self.table[self.position(label)] != held).any():
            raise InputError(f"{held.tolist()} is no label of {self.title}. Give it by name.")
        return label

    def moved(self, columns: Sequence[int]) -> Category:
        """The same category, where input `i` stands at `columns[i]`."""
        return dataclasses.replace(self, columns=tuple(columns[i] for i in self.columns))


def as_label(value: Any) -> str:
    """A cell as text, in which 2 and 2.0 are the same."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def coded(column: int, values: Iterable[Any]) -> Category:
    """A category in one column. Numbers stand for themselves, and text for its position."""
    labels = list(values)
    if all(isinstance(label, Real | np.bool_) for label in labels):
        codes = tuple(as_floats(labels, "The codes of a category").tolist())
        return Category(None, codes, (column,), codes)
    positions = tuple(map(float, range(len(labels))))
    return Category(None, tuple(map(as_label, labels)), (column,), positions)


def one_hot(column: str, labels: Sequence[str]) -> dict[str, Floats]:
    """The inputs that stand for a column of labels, each named `column = label`."""
    if len(levels := sorted(set(labels))) > MAX_LABELS:
        raise InputError(
            f"Column {column!r} has {len(levels):,} different labels, and the limit is "
            f"{MAX_LABELS}. Group them, or leave the column out."
        )
    return {
        one_hot_name(column, level): np.array([label == level for label in labels], np.float64)
        for level in levels
    }


def one_hot_name(column: str, label: str) -> str:
    return column.replace(_JOIN, "=").rstrip("= ") + _JOIN + label


def find_one_hot(names: Sequence[str], X: Floats) -> list[Category]:
    """The names carry the grouping, so a saved model needs no further record of it."""
    groups: dict[str, dict[str, int]] = {}
    for position, name in enumerate(names):
        column, joined, label = name.partition(_JOIN)
        if joined:
            groups.setdefault(column, {})[label] = position
    return [
        Category(column, tuple(group), tuple(group.values()))
        for column, group in groups.items()
        if _is_one_hot(X[:, list(group.values())])
    ]


def _is_one_hot(block: Floats) -> bool:
    # A model holds its training inputs relative to an origin, so they come back rounded.
    return bool(np.allclose(block * (1 - block), 0) and np.allclose(block.sum(axis=1), 1))


def merge_categories(
    categories: Iterable[Category], names: Sequence[str] | None
) -> tuple[Category, ...]:
    """The categories of several models, once they are `moved` to the inputs that they share."""
    known: dict[str | int | None, Category] = {}
    for category in categories:
        if category.codes is None:
            if category.name in (names or ()):
                raise InputError(
                    f"One model has {category.title} as one-hot columns, and another as one "
                    "column. Fit both from the same kind of table."
                )
            key: str | int | None = category.name
        else:
            key = category.columns[0]
            category = dataclasses.replace(category, name=names[key] if names else None)
        known[key] = _common(known[key], category) if key in known else category
    return tuple(known.values())


def _common(first: Category, second: Category) -> Category:
    if first.codes is None or second.codes is None:
        if set(first.labels) == set(second.labels):
            return first
    else:
        meanings = dict(zip(second.codes, second.labels, strict=True))
        pairs = zip(first.codes, first.labels, strict=True)
        shared = {code: label for code, label in pairs if code in meanings}
        if shared and all(meanings[code] == label for code, label in shared.items()):
            return dataclasses.replace(first, labels=tuple(shared.values()), codes=tuple(shared))
    raise InputError(
        f"Two models disagree on the labels of {first.title}: {list(first.labels)} and "
        f"{list(second.labels)}. Fit both with the same labels."
    )
