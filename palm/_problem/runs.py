"""Which of a model's runs a problem's rules allow. This sets a level, and proves nothing."""

from dataclasses import replace

import numpy as np

from palm._base.arrays import Bools, Floats
from palm._problem.problem import Problem

_SLIP = 2.0**-22  # of a value that has been through single precision
_WRITTEN = 0.015  # of a total: three thirds may be written as 0.33 each
_COMPLETIONS = 17  # tried for the inputs that only the constraints have
_BLOCK = 64  # runs that are judged at once


def best_allowed(problem: Problem, runs: Floats, *, moved: bool = False) -> Floats | None:
    """The allowed run with the least objective, as a point of the problem.

    The runs have the inputs of `problem.expression`. With `moved`, the nearest point of the domain
    stands in for each.
    """
    points = _completed(problem, runs)
    nearest = problem.domain.nearest(points)
    if not moved:
        slip = _SLIP * np.abs(points) + 1e-12 * np.ptp(points, axis=0)
        if (fine := problem.domain.fine).any():  # a run between two steps is as good as on one
            points = np.where(
                fine & (problem.lower < points) & (points < problem.upper), nearest, points
            )
        nearest = nearest[(np.abs(nearest - points) <= slip).all(axis=1)]
    points = nearest[_meet_rows(problem, nearest)]
    if not len(points):
        return None
    points = points[problem.values(points).argsort(kind="stable")]
    rows = replace(problem.rows, limits=np.full(len(problem.rows), np.inf))
    others = replace(problem, rows=rows, exclusions=None)
    for start in range(0, len(points), _BLOCK):
        if (possible := others.judge(points[start : start + _BLOCK])[1]).any():
            return np.asarray(points[start + possible.argmax()])
    return None


def _completed(problem: Problem, runs: Floats) -> Floats:
    """The runs, each with several values of any other inputs, within what the rows leave them."""
    columns, dimension = problem.inputs.columns_of(problem.expression), problem.inputs.dimension
    lower, upper = (np.tile(end, (len(runs), 1)) for end in (problem.lower, problem.upper))
    lower[:, columns] = upper[:, columns] = runs
    if len(columns) == dimension:
        return lower
    shares = np.random.default_rng(0).random((_COMPLETIONS, 1, dimension))
    shares[:3] = np.reshape([0.0, 0.5, 1.0], (3, 1, 1))
    lower, upper = problem.rows.tighten(lower, upper)
    points = problem.domain.nearest((lower + shares * (upper - lower)).reshape(-1, dimension))
    points[:, columns] = np.tile(runs, (_COMPLETIONS, 1))
    return points


def _meet_rows(problem: Problem, points: Floats) -> Bools:
    """An equality need hold only as closely as a table writes it down."""
    rows = problem.rows
    table = np.column_stack([rows.matrix, rows.limits])
    is_equality = np.array([np.isclose(table, -row, 1e-9, 0.0).all(axis=1).any() for row in table])
    sizes = np.abs(points) @ np.abs(rows.matrix).T
    ranges = np.abs(rows.matrix) @ (problem.upper - problem.lower)
    slack = _SLIP * sizes + _WRITTEN * np.minimum(sizes, ranges) * is_equality
    return np.asarray((points @ rows.matrix.T <= rows.limits + slack).all(axis=1))
