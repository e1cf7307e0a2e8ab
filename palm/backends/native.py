"""The `native` backend: closed-form bounds in compiled code, with no solver."""

import math
from functools import partial

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.forms.enclosure import harmless
from palm._bounds.forms.estimator import Estimator
from palm._bounds.forms.maxima import Peak, bounds_with_peaks
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import affine
from palm._bounds.quadratics.lagrangian import lagrangian_bounds
from palm._bounds.sums.bounder import SumBounder
from palm._compiled.workers import Workers
from palm._objective.composites import split_off_maxima
from palm._objective.kernel_sum import KernelSum
from palm._problem.options import Options
from palm._problem.problem import Problem
from palm._search.node_solver import NodeBatch, NodeBounds, NodeSolver

_BATCH_WORK = 3e7  # term-axes in a batch: some tens of milliseconds
_LARGEST_BATCH = 8192


class NativeSolver(NodeSolver):
    """Screens a lone kernel sum in one compiled pass, and composes quadratics for the rest."""

    name = "native"

    def open(self, problem: Problem, options: Options, threads: int) -> None:
        super().open(problem, options, threads)
        self._workers = Workers(threads)
        self._estimator = Estimator(self._workers)
        objective = problem.objective
        self._lone: SumBounder | None = None
        if len(objective.parts) == 1 and not objective.slope.any():
            (part,) = objective.parts
            self._lone = SumBounder(part, self._workers) if isinstance(part, KernelSum) else None

        hinges = objective.penalties
        self._smooth, self._maxima = split_off_maxima(objective.without_penalties)
        self._excesses = [*(hinge.inner for hinge in hinges), *problem.constraints]
        hard = len(problem.constraints) + len(problem.rows)
        self._prices = np.array([hinge.coefficient for hinge in hinges] + [math.inf] * hard)
        self.batch_size = int(np.clip(_BATCH_WORK / self._work_per_box(), 2, _LARGEST_BATCH))

    def _work_per_box(self) -> float:
        side = self.problem.inputs.dimension + 1
        return self.problem.work + side**2 * (1 + 4 * len(self._prices)) + side**3 / 8

    def close(self) -> None:
        self._workers.close()

    def bound(self, batch: NodeBatch) -> NodeBounds:
        lower, upper = np.array(batch.lower, order="C"), np.array(batch.upper, order="C")
        if self._lone is None:
            bounds, points = self._compose(batch, lower, upper)
            return NodeBounds(bounds, points, None, lower, upper)

        objective = self.problem.objective
        level = batch.cutoff - objective.constant + 2.0 * objective.own_rounding
        sums, points, scores = self._lone.screen(lower, upper, level, batch.deadline)
        bounds = sums + (objective.constant - objective.own_rounding)
        bounds[(sums >= level) & (bounds < batch.cutoff)] = batch.cutoff
        if not len(self._prices):
            return NodeBounds(bounds, points, scores, lower, upper)

        # Only open boxes need the constraints. The part already cut off is at least the cutoff.
        rows = np.flatnonzero(bounds < batch.cutoff)
        inner_lower, inner_upper = lower[rows], upper[rows]
        inner, points[rows] = self._compose(batch, inner_lower, inner_upper)
        bounds[rows] = np.maximum(bounds[rows], np.minimum(inner, batch.cutoff))
        lower[rows], upper[rows] = inner_lower, inner_upper
        return NodeBounds(bounds, points, None, lower, upper)

    def _compose(self, batch: NodeBatch, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Bounds and points from the parts' quadratics. Shrinks the boxes in place."""
        self._estimator.deadline, self._estimator.thorough = (
            batch.deadline,
            batch.cutoff == math.inf,
        )
        under = partial(self._estimator.under, lower=lower, upper=upper)
        objective, estimates = under(self._smooth), [under(form) for form in self._excesses]
        centre, half = centre_and_half(lower, upper)
        rows = self.problem.rows
        for row, limits in zip(rows.matrix, rows.loosened(lower, upper).T, strict=True):
            estimates.append(affine(centre @ row - limits, half * row))

        peaks = [
            Peak(part.coefficient, part.least, [under(form) for form in part.operands])
            for part in self._maxima
        ]
        floors = [objective.floor, *(peak.price * peak.floor for peak in peaks)]
        excesses = np.empty((len(lower), len(estimates), *objective.quadratics.shape[1:]))
        for index, (price, estimate) in enumerate(zip(self._prices, estimates, strict=True)):
            excesses[:, index] = estimate.quadratics
            floors.append(np.where(estimate.floor > 0, price, 0.0) * np.fmax(estimate.floor, 0.0))
        problem = objective.quadratics, harmless(excesses), self._prices, batch.cutoff, lower, upper
        with np.errstate(invalid="ignore", over="ignore"):
            bound_boxes = partial(bounds_with_peaks, peaks) if peaks else lagrangian_bounds
            bounds, points = bound_boxes(*problem)
            floor = _sum_below(np.array(floors), self._smooth.precision)
        return np.fmax(np.fmax(bounds, floor), -math.inf), points


def _sum_below(floors: Floats, precision: float) -> Floats:
    """At most the sum of the rows, and infinite if one says that the box is empty."""
    total = (floors * (1.0 - precision * np.sign(floors))).sum(axis=0)
    return np.where((floors == math.inf).any(axis=0), math.inf, total)
