"""Bounds under `at_most`, where most inputs of most boxes are fixed at zero."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._bounds.forms.composed import Lagrangian, row_excesses
from palm._bounds.forms.estimator import affine_part
from palm._bounds.quadratics.estimates import Estimate, combine
from palm._bounds.relaxator import Nodes, Relaxator, Target, merge
from palm._bounds.scheduler import GRADES, Context, Payoff, graded
from palm._bounds.sums.slices import SliceBounder
from palm._objective.form import Form
from palm._objective.kernel_sum import KernelSum
from palm._problem.problem import Problem

_MANY_WAYS = 500  # to choose the inputs: with fewer, slices are not worth compiling


class SparseLagrangian(Lagrangian):
    """Bounds each box as a function of its free inputs alone.

    A box that has too many of those costs far more and seldom closes, so boxes are graded by that.
    """

    name, is_primary = "sparse", True

    def __init__(self, context: Context, problem: Problem) -> None:
        super().__init__(context)
        self._context, self._edges, is_free = context, problem.edges, problem.lower < problem.upper
        free, rules = int(is_free.sum()), problem.domain.sparsity
        unused = max(int(is_free[rule.columns].sum()) - rule.count for rule in rules)
        self._widths = widths = [max(min(free - unused, free), 1)]
        while widths[-1] < free:
            widths.append(min(math.ceil(1.4 * widths[-1]), free))
        self.payoff = Payoff(self._grades, 0.1, (1, 32), count=len(widths) * GRADES)
        self._bounders: dict[tuple[KernelSum, int], SliceBounder] = {}
        forms = [self._smooth, *self._excesses, *(it for p in self._maxima for it in p.operands)]
        are_sums = all(isinstance(part, KernelSum) for form in forms for part in form.parts)
        self._is_sliced = are_sums and math.comb(free, widths[0]) >= _MANY_WAYS
        self.batch_size = context.batch_size(widths[0] if self._is_sliced else None)

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        problem = context.problem
        return cls(context, problem) if problem and problem.domain.sparsity else None

    def bound(self, nodes: Nodes, target: Target) -> Nodes:
        if not self._is_sliced:
            return super().bound(nodes, target)
        groups = self._grades(nodes.lower, nodes.upper) // GRADES
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            found = self._bound_slices(nodes.rows(rows), self._widths[group], target)
            nodes = merge(nodes, nodes, rows, found, target.cutoff)
        return nodes

    def _grades(self, lower: Floats, upper: Floats) -> Ints:
        groups: Ints = np.searchsorted(self._widths, np.count_nonzero(lower < upper, axis=1))
        return groups * GRADES + graded((self._edges(lower, upper) ** 2).sum(axis=1), 1.0)

    def _bound_slices(self, nodes: Nodes, width: int, target: Target) -> Nodes:
        lower, upper, points = nodes.lower, nodes.upper, nodes.lower.copy()
        axes = np.argsort(lower == upper, axis=1, kind="stable")[:, :width]
        own = np.arange(len(lower))[:, None], axes
        under = partial(self._under, nodes, axes, target)
        excesses = [*map(under, self._excesses), *row_excesses(self._rows, lower, upper, axes)]
        found = self._join(Nodes.unknown(lower[own], upper[own]), under, excesses, target.cutoff)
        lower, upper = lower.copy(), upper.copy()
        points[own], lower[own], upper[own] = found.points, found.lower, found.upper
        return nodes._replace(bounds=found.bounds, points=points, lower=lower, upper=upper)

    def _under(self, nodes: Nodes, axes: Ints, target: Target, form: Form) -> Estimate:
        box, context = (nodes.lower, nodes.upper), self._context
        thorough = target.cutoff == math.inf
        estimates = [affine_part(form, *box, axes)]
        for part in form.parts:
            assert isinstance(part, KernelSum)
            if (key := (part, axes.shape[1])) not in self._bounders:
                self._bounders[key] = SliceBounder(*key, context.workers, context.ledger)
            pair = self._bounders[key].enclose_slices(*box, axes, target.deadline, thorough)
            estimates.append(Estimate(*pair))
        return combine((1.0, estimate) for estimate in estimates)
