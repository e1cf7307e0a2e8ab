"""Bounds a whole problem, constraints included, from the quadratics below its forms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from palm._base.arrays import Bools, Floats, Ints
from palm._bounds.forms.branching import ErrorBranching
from palm._bounds.forms.enclosure import harmless
from palm._bounds.forms.estimator import Estimator
from palm._bounds.forms.maxima import Peak, bounds_with_peaks
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate, affine, minima
from palm._bounds.quadratics.lagrangian import lagrangian_bounds
from palm._bounds.relaxator import Nodes, Relaxator, Target, merge
from palm._bounds.scheduler import BOX_WORK, Context
from palm._bounds.uncertainty.kriging_dual import KrigingDual
from palm._objective.composites import split_off_maxima
from palm._objective.form import Form
from palm._problem.rows import Rows


class Lagrangian(Relaxator):
    """`f >= f + sum_k m_k g_k` at feasible points, with a quadratic below each of those forms.

    Hinges and maxima that add to the objective count as constraints with a price. If the objective
    has a bound of its own, only the boxes that some constraint cuts are bounded again.
    """

    name = "lagrangian"

    def __init__(self, context: Context, is_alone: bool = True) -> None:
        problem, self.objective, self._is_alone = context.problem, context.objective, is_alone
        self._estimator = Estimator(context.workers, context.ledger)
        hinges, self._rows = self.objective.penalties, problem.rows if problem else None
        self._smooth, self._maxima = split_off_maxima(self.objective.without_penalties)
        self._excesses = [*(it.inner for it in hinges), *(problem.constraints if problem else ())]
        hard = len(self._excesses) - len(hinges) + len(self._rows or ())
        self._prices = np.array([hinge.coefficient for hinge in hinges] + [math.inf] * hard)
        self.work = (problem or self.objective).work + BOX_WORK
        self.batch_size = context.batch_size() if problem else None
        self._branching = (
            None if self._maxima else ErrorBranching.of(context, [self._smooth, *self._excesses])
        )

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        primary, problem = next((it for it in earlier if it.is_primary), None), context.problem
        if problem is None or isinstance(primary, Lagrangian):
            return None
        is_needed = primary is None or problem.constraints or problem.rows
        return cls(context, is_alone=primary is None) if is_needed else None

    def bound(self, nodes: Nodes, target: Target) -> Nodes:
        self._estimator.deadline = target.deadline
        self._estimator.thorough = target.cutoff == math.inf
        under = partial(self._estimator.under, lower=nodes.lower, upper=nodes.upper)
        excesses = [
            *map(under, self._excesses),
            *row_excesses(self._rows, nodes.lower, nodes.upper),
        ]
        if self._is_alone:
            return self._join(nodes, under, excesses, target.cutoff)

        is_cut = np.any([(it.floor > 0) | (minima(-it.quadratics) < 0) for it in excesses], axis=0)
        # A curved limit may need splits that the objective would never ask for.
        nodes = nodes._replace(scores=nodes.scores * ~(is_cut | bool(self._excesses))[:, None])
        if not len(rows := np.flatnonzero(is_cut)):
            return nodes
        cut, excesses = nodes.rows(rows), [Estimate(*(a[rows] for a in it)) for it in excesses]
        under = partial(self._estimator.under, lower=cut.lower, upper=cut.upper)
        found = self._join(cut, under, excesses, target.cutoff)
        return merge(nodes, nodes, rows, found, target.cutoff)

    def _join(
        self, nodes: Nodes, under: Callable[[Form], Estimate], limits: list[Estimate], cutoff: float
    ) -> Nodes:
        """From estimates that are functions of the columns of these boxes."""
        objective, lower, upper = under(self._smooth), nodes.lower.copy(), nodes.upper.copy()
        peaks = [Peak(p.coefficient, p.least, [*map(under, p.operands)]) for p in self._maxima]
        excesses = np.empty((len(lower), len(limits), *objective.quadratics.shape[1:]))
        with np.errstate(invalid="ignore", over="ignore"):
            floors = [objective.floor, *(peak.price * peak.floor for peak in peaks)]
            for index, (price, estimate) in enumerate(zip(self._prices, limits, strict=True)):
                excesses[:, index] = estimate.quadratics
                floors.append(np.where(estimate.floor > 0, price * estimate.floor, 0.0))
            relaxation = objective.quadratics, harmless(excesses), self._prices
            if peaks:
                bounds, points = bounds_with_peaks(peaks, *relaxation, cutoff, lower, upper)
            else:
                bounds, points, _ = dual = lagrangian_bounds(*relaxation, cutoff, lower, upper)
                if self._branching:
                    scores = self._branching.scores(nodes, lower, upper, *relaxation[:2], dual)
                    nodes = nodes._replace(scores=scores)
            bounds = np.fmax(bounds, _sum_below(np.array(floors), self._smooth.precision))
        bounds = np.fmax(bounds, -math.inf)
        return nodes._replace(bounds=bounds, points=points, lower=lower, upper=upper)


class TangentPlanes(Lagrangian):
    """An acquisition function's quadratics, where its kriging dual stalls. Few solves need them."""

    name = "tangent planes"

    def __init__(self, context: Context) -> None:
        super().__init__(replace(context, problem=None))

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        return cls(context) if any(isinstance(it, KrigingDual) for it in earlier) else None

    def select(self, nodes: Nodes, target: Target) -> Bools | bool:
        return target.is_one_off or nodes.is_stalled


def row_excesses(
    rows: Rows | None, lower: Floats, upper: Floats, axes: Ints | None = None
) -> list[Estimate]:
    """The excess of each linear constraint, in all inputs or in each box's own `axes`."""
    if not rows:
        return []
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
