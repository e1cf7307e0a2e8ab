"""Bounds a whole problem, constraints included, from the quadratics below its forms."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from palm._base.arrays import Bools, Floats, Ints
from palm._bounds.forms.enclosure import harmless
from palm._bounds.forms.estimator import Estimator
from palm._bounds.forms.maxima import Peak, bounds_with_peaks
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate, affine, minima
from palm._bounds.quadratics.lagrangian import lagrangian_bounds
from palm._compiled.workers import Workers
from palm._objective.composites import split_off_maxima
from palm._objective.form import Form
from palm._problem.problem import Problem
from palm._problem.rows import Rows


class Composer:
    """Hinges and maxima that add to the objective count as constraints with a price.

    Attributes:
        prices: Of each hinge, and then infinity for each constraint and each row.
        forms: All that it takes quadratics of.
    """

    def __init__(self, problem: Problem, workers: Workers) -> None:
        self.problem, self.workers, self._estimator = problem, workers, Estimator(workers)
        hinges = problem.objective.penalties
        self._smooth, self._maxima = split_off_maxima(problem.objective.without_penalties)
        self._excesses = [*(hinge.inner for hinge in hinges), *problem.constraints]
        hard = len(problem.constraints) + len(problem.rows)
        self.prices = np.array([hinge.coefficient for hinge in hinges] + [math.inf] * hard)
        operands = (form for part in self._maxima for form in part.operands)
        self.forms = [self._smooth, *self._excesses, *operands]

    def bound(
        self, lower: Floats, upper: Floats, cutoff: float, deadline: float
    ) -> tuple[Floats, Floats]:
        """A bound and a point for each box. Shrinks the boxes in place."""
        self._estimator.deadline, self._estimator.thorough = deadline, cutoff == math.inf
        under = partial(self._estimator.under, lower=lower, upper=upper)
        return self.join(under, row_excesses(self.problem.rows, lower, upper), lower, upper, cutoff)

    def bound_where_limited(
        self, lower: Floats, upper: Floats, cutoff: float, deadline: float
    ) -> tuple[Bools, Floats, Floats]:
        """Which boxes an excess cuts, and `bound` for those. Elsewhere no multiplier could help."""
        self._estimator.deadline, self._estimator.thorough = deadline, cutoff == math.inf
        estimates = [self._estimator.under(form, lower, upper) for form in self._excesses]
        estimates += row_excesses(self.problem.rows, lower, upper)
        is_cut = np.any([(it.floor > 0) | (minima(-it.quadratics) < 0) for it in estimates], axis=0)
        if not is_cut.any():
            return is_cut, np.empty(0), lower[:0]
        low, high = lower[is_cut], upper[is_cut]
        estimates = [Estimate(it.floor[is_cut], it.quadratics[is_cut]) for it in estimates]
        objective = self._estimator.under(self._smooth, low, high)
        bounds, points = self._joined(objective, estimates, [], low, high, cutoff)
        lower[is_cut], upper[is_cut] = low, high
        return is_cut, bounds, points

    def join(
        self,
        under: Callable[[Form], Estimate],
        rows: list[Estimate],
        lower: Floats,
        upper: Floats,
        cutoff: float,
    ) -> tuple[Floats, Floats]:
        """`bound`, from estimates that are functions of the columns of these boxes."""
        objective, estimates = under(self._smooth), [*map(under, self._excesses), *rows]
        peaks = [Peak(p.coefficient, p.least, [*map(under, p.operands)]) for p in self._maxima]
        return self._joined(objective, estimates, peaks, lower, upper, cutoff)

    def _joined(
        self,
        objective: Estimate,
        estimates: list[Estimate],
        peaks: list[Peak],
        lower: Floats,
        upper: Floats,
        cutoff: float,
    ) -> tuple[Floats, Floats]:
        excesses = np.empty((len(lower), len(estimates), *objective.quadratics.shape[1:]))
        with np.errstate(invalid="ignore", over="ignore"):
            floors = [objective.floor, *(peak.price * peak.floor for peak in peaks)]
            for index, (price, estimate) in enumerate(zip(self.prices, estimates, strict=True)):
                excesses[:, index] = estimate.quadratics
                floors.append(np.where(estimate.floor > 0, price * estimate.floor, 0.0))
            bounds, points = (partial(bounds_with_peaks, peaks) if peaks else lagrangian_bounds)(
                objective.quadratics, harmless(excesses), self.prices, cutoff, lower, upper
            )
            floor = _sum_below(np.array(floors), self._smooth.precision)
        return np.fmax(np.fmax(bounds, floor), -math.inf), points


def row_excesses(
    rows: Rows, lower: Floats, upper: Floats, axes: Ints | None = None
) -> list[Estimate]:
    """The excess of each linear constraint, in all inputs or in each box's own `axes`."""
    centre, half = centre_and_half(lower, upper)
    own = half if axes is None else np.take_along_axis(half, axes, axis=1)
    return [
        affine(centre @ row - limits, own * (row if axes is None else row[axes]))
        for row, limits in zip(rows.matrix, rows.loosened(lower, upper).T, strict=True)
    ]


def _sum_below(floors: Floats, precision: float) -> Floats:
    """At most the sum of the rows, and infinite if one says that the box is empty."""
    total = (floors * (1.0 - precision * np.sign(floors))).sum(axis=0)
    return np.where((floors == math.inf).any(axis=0), math.inf, total)
