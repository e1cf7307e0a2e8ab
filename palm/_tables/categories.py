"""A text column becomes one 0-or-1 input for each label, named `column = label`.

The names carry the grouping, so a saved model keeps its categories with no format of their own.
"""

from collections.abc import Sequence

import numpy as np

from palm._base.arrays import Floats

_JOIN = " = "


def one_hot(column: str, labels: Sequence[str]) -> dict[str, Floats]:
    """The inputs that stand for a column of labels."""
    prefix = column.replace(_JOIN, "=").rstrip("= ") + _JOIN
    return {
        prefix + level: np.array([label == level for label in labels], dtype=np.float64)
        for level in sorted(set(labels))
    }


def find_categories(names: Sequence[str], X: Floats) -> dict[str, dict[str, int]]:
    """For each categorical column, the position among `names` of each label's input."""
    groups: dict[str, dict[str, int]] = {}
    for position, name in enumerate(names):
        column, joined, label = name.partition(_JOIN)
        if joined:
            groups.setdefault(column, {})[label] = position
    return {
        column: group for column, group in groups.items() if _is_one_hot(X[:, [*group.values()]])
    }


def _is_one_hot(block: Floats) -> bool:
    # A model holds its training inputs relative to an origin, so they come back rounded.
    return bool(np.allclose(block * (1 - block), 0) and np.allclose(block.sum(axis=1), 1))
