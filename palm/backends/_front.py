"""Bounds how far any point of a box can lead a Pareto front."""

import itertools
import math

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.forms.composed import row_excesses
from palm._bounds.forms.estimator import Estimator
from palm._bounds.forms.weighted import WeightedSums
from palm._compiled.workers import Workers
from palm._problem.options import Options
from palm._problem.problem import Problem
from palm._search.node_solver import NodeBatch, NodeBounds, NodeSolver
from palm._search.pareto.keeper import FrontKeeper

_DIVISIONS = {2: 8, 3: 5}  # of the weights, by the number of objectives
_BATCH_WORK, _LARGEST_BATCH = 1e7, 4096


class FrontSolver(NodeSolver):
    """The least of each weighted sum is a plane below the values that a box can take.

    One plane could only prove a convex front. But each box has its own, which are held against the
    staircase's corners one by one.
    """

    name = "native"

    def __init__(self, keeper: FrontKeeper) -> None:
        self._keeper, count = keeper, len(keeper.objectives)
        parts = _DIVISIONS[count]
        grid = [row for row in itertools.product(range(parts), repeat=count) if sum(row) == parts]
        self._shares = np.eye(count), np.array(grid) / parts

    def open(self, problem: Problem, options: Options, threads: int) -> None:
        super().open(problem, options, threads)
        self._workers = Workers(threads)
        self._estimator = Estimator(self._workers)
        sums = sum(map(len, self._shares)) * (1 + len(problem.constraints) + len(problem.rows))
        work = problem.work + 4 * sums * (problem.inputs.dimension + 1) ** 2
        self.batch_size = int(np.clip(_BATCH_WORK / work, 2, _LARGEST_BATCH))

    def close(self) -> None:
        self._workers.close()

    def bound(self, batch: NodeBatch) -> NodeBounds:
        keeper, staircase = self._keeper, self._keeper.staircase
        known, lags = self._sums(batch), np.empty(len(batch))
        rows = np.arange(len(batch))
        weights, floors = np.empty((0, len(staircase.units))), np.empty((len(batch), 0))
        for shares in self._shares:  # most boxes close on each objective's own bound
            bounds, points = known.bounds(shares / staircase.units)
            weights, floors = (
                np.vstack([weights, shares / staircase.units]),
                np.hstack([floors, bounds]),
            )
            is_empty = (floors == math.inf).any(axis=1)
            lags[rows] = np.where(is_empty, math.inf, staircase.least_lags(weights, floors))
            is_open = lags[rows] < batch.cutoff
            known, rows, floors = known.rows(is_open), rows[is_open], floors[is_open]
        if len(rows):
            keeper.offer(_with_blends(points[is_open]), batch.cutoff, batch.deadline)
            lags[rows] = staircase.least_lags(weights, floors)
        return NodeBounds(lags)

    def _sums(self, batch: NodeBatch) -> WeightedSums:
        lower, upper = np.array(batch.lower, order="C"), np.array(batch.upper, order="C")
        self._estimator.deadline = batch.deadline
        objectives, excesses = (
            [self._estimator.under(form, lower, upper) for form in forms]
            for forms in (self._keeper.objectives, self.problem.constraints)
        )
        excesses += row_excesses(self.problem.rows, lower, upper)
        return WeightedSums.of(objectives, excesses, lower, upper)


def _with_blends(points: Floats) -> Floats:
    """Each box's points, which lie mostly on its faces, and some between them."""
    blends = 0.5 * (points + points[:, ::-1])[:, : (points.shape[1] + 1) // 2]
    rows = np.concatenate([blends, points], axis=1).reshape(-1, points.shape[2])
    return np.asarray(rows[np.isfinite(rows).all(axis=1)])
