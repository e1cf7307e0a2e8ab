"""What an outcome adds to the hypervolume of a front, as a signed sum over a few corners.

More is better in every outcome. The region that a front leaves free is closed upward, and its
indicator is a signed sum of those of orthants. So the gain at `y` is

    sum over corners of weight * product over outcomes of max(y - corner, 0).

Each corner borders the region, so no product exceeds the gain, and the sum hardly cancels.
With one outcome there is one corner, and the gain is the improvement on the best point.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from palm._base.arrays import Floats

Corners: TypeAlias = dict[tuple[float, ...], int]  # the weight of each


def above(reference: Sequence[float] | Floats) -> Corners:
    """The region that an empty front leaves free."""
    return {tuple(map(float, reference)): 1}


def without_dominated(region: Corners, points: Floats) -> Corners:
    """The region less all that lies below some point."""
    corners = Counter(region)
    for point in points[np.argsort(-points[:, 0], kind="stable")].tolist():
        cut = [item for item in corners.items() if all(map(float.__lt__, item[0], point))]
        for corner, weight in cut:
            _add_box(corners, corner, point, -weight)
    return dict(corners)


def of_cells(lower: Floats, upper: Floats) -> Corners | None:
    """The union of disjoint boxes, one in each row, or None unless it is closed upward."""
    is_solid = (lower < upper).all(axis=1)
    lower, upper = lower[is_solid], upper[is_solid]
    # In ranks, volumes are whole numbers. The boxes must fill the orthant above each of them.
    ends = np.vstack([lower, upper, np.full(lower.shape[1], np.inf)])
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in ends.T])
    starts, stops, top = ranks[: len(lower)], ranks[len(lower) : -1], ranks[-1]
    for start in starts:
        filled = np.maximum(stops - np.maximum(starts, start), 0).prod(axis=1).sum()
        if filled != (top - start).prod():
            return None
    corners: Counter[tuple[float, ...]] = Counter()
    for low, high in zip(lower.tolist(), upper.tolist(), strict=True):
        _add_box(corners, low, high, 1)
    return dict(corners) or None


def undominated(points: Floats) -> Floats:
    """The rows that no other matches in every outcome and beats in one."""
    front = points[:0]
    for point in points[np.lexsort(-points.T)]:
        if not (front >= point).all(axis=1).any():
            front = np.vstack([front, point])
    return front


def _add_box(
    corners: Counter[tuple[float, ...]], low: Sequence[float], high: Sequence[float], weight: int
) -> None:
    """By inclusion and exclusion over its vertices. An orthant at infinity is empty."""
    for sides in itertools.product((0, 1), repeat=len(low)):
        vertex = tuple((low, high)[side][axis] for axis, side in enumerate(sides))
        if math.inf not in vertex:
            corners[vertex] += -weight if sum(sides) % 2 else weight
            if not corners[vertex]:
                del corners[vertex]
