"""The convex envelope of some points of a graph. It proposes slopes and splits, and proves nothing.

This linear program has a handful of rows and is solved thousands of times, so a solver's set-up
would cost ten times the few pivots that it takes.
"""

from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats, Ints

_MOST_PIVOTS = 200


class Envelope(NamedTuple):
    """The height and slope at a point, and the points whose weighted mean gives it."""

    height: float
    slope: Floats
    supports: Ints
    weights: Floats


def envelope_at(point: Floats, points: Floats, values: Floats, steepest: Floats) -> Envelope:
    """The highest plane at `point` that is below all `values`, with slopes of at most `steepest`.

    The simplex method, on the dual: the least weighted mean of the values whose points average to
    `point`, where a miss costs `steepest` for each unit.
    """
    count, dimension = points.shape
    misses = np.eye(dimension + 1)[:dimension]
    columns = np.vstack([np.column_stack([points - point, np.ones(count)]), misses, -misses])
    costs = np.concatenate([values, steepest, steepest])
    nearest = int((values + np.abs(points - point) @ steepest).argmin())
    basis = np.append(count + np.arange(dimension) + dimension * (points[nearest] > point), nearest)
    inverse = np.linalg.inv(columns[basis].T)
    for _ in range(_MOST_PIVOTS):
        reduced = costs - columns @ (costs[basis] @ inverse)
        if reduced[entering := reduced.argmin()] > -1e-10:
            break
        direction = inverse @ columns[entering]
        if not (is_blocking := direction > 1e-9).any():
            break
        ratios = np.maximum(inverse[:, -1], 1e-12) / np.where(is_blocking, direction, 1.0)
        leaving = np.where(is_blocking, ratios, np.inf).argmin()
        row = inverse[leaving] / direction[leaving]
        inverse -= direction[:, None] * row
        inverse[leaving], basis[leaving] = row, entering
    duals, is_point = costs[basis] @ inverse, basis < count
    weights = np.maximum(inverse[is_point, -1], 0.0)
    return Envelope(float(duals[-1]), duals[:-1], basis[is_point], weights)
