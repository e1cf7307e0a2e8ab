"""Find the columns that a label fixes, as a solvent fixes its boiling point."""

import math
from typing import NamedTuple

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.inputs import Inputs, fields_of
from palm._base.arrays import Floats

_CHANCE = 0.1  # at most, that free columns would agree so well with the labels


class LabelLink(NamedTuple):
    """A category, and the inputs that have one value for each of its labels."""

    name: str
    category: Category
    followers: dict[str, list[int]]  # the columns of each
    values: Floats  # a row for each label: a run that has it


def find_links(X: Floats, inputs: Inputs, rows: int | None = None) -> list[LabelLink]:
    """No input follows twice, or both leads and follows. `X` may be `rows` runs, averaged."""
    fields = fields_of(inputs)
    left = {n: list(f.columns) if isinstance(f, Category) else [f] for n, f in fields.items()}
    left = {name: columns for name, columns in left.items() if np.ptp(X[:, columns], axis=0).any()}
    leaders = {n: f for n, f in fields.items() if isinstance(f, Category) and f.codes is None}
    links = []
    for name, category in sorted(leaders.items(), key=lambda item: -len(item[1].labels)):
        if left.pop(name, None) is None:
            continue
        labels = X[:, category.columns].argmax(axis=1)
        seen, first = np.unique(labels, return_index=True)
        if len(seen) < len(category.labels):
            continue
        is_fixed = (X[first][labels] == X).all(axis=0)
        followers = {other: columns for other, columns in left.items() if is_fixed[columns].all()}
        agreement = math.prod(_agreement(X[:, columns]) for columns in followers.values())
        if agreement ** ((rows or len(X)) - len(seen)) < _CHANCE:
            links.append(LabelLink(name, category, followers, X[first]))
            left = {other: columns for other, columns in left.items() if other not in followers}
    return links


def _agreement(block: Floats) -> float:
    """The chance that two rows, drawn at random, are the same."""
    counts = np.unique(block, axis=0, return_counts=True)[1]
    return float(counts @ counts) / len(block) ** 2
