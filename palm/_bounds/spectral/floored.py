"""Spectral bounds for a kernel sum that is only a part of an expression or a constraint."""

import math

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.spectral.probe import Answers
from palm._bounds.spectral.survey import Goal
from palm._bounds.spectral.tree import SpectralTree
from palm._bounds.spectral.whole import WholeBox
from palm._bounds.sums.bounder import SumBounder
from palm._compiled.workers import Workers
from palm._objective.form import Form
from palm._objective.kernel_sum import KernelSum

_GAP = 3e-5  # of the sum's norm, for want of knowing what the expression needs
_MARGIN = 2.0**-40  # so that a child's rounding does not take it out of its parent


class FlooredBounder(SumBounder):
    """Keeps a `WholeBox` around all the boxes that it is shown. The first are usually the root."""

    def __init__(self, kernel_sum: KernelSum, workers: Workers) -> None:
        super().__init__(kernel_sum, workers)
        self._tree: SpectralTree | None = None

    def screen(
        self, lower: Floats, upper: Floats, level: float, deadline: float
    ) -> tuple[Floats, Floats, Floats]:
        answers = self._closed_forms(lower, upper, level, deadline)
        goal = self._goal(level, deadline, level == math.inf)
        self._tree_around(lower, upper).improve(answers, lower, upper, goal)
        lower[:], upper[:] = answers.lower, answers.upper
        return answers.bounds, answers.points, answers.scores

    def enclose(
        self, lower: Floats, upper: Floats, deadline: float, thorough: bool
    ) -> tuple[Floats, Floats]:
        bounds, quadratics = super().enclose(lower, upper, deadline, thorough)
        if len(bounds):
            whole = self._tree_around(lower, upper).whole
            whole.prove_if_due(lower, upper, self._goal(math.inf, deadline, thorough))
            bounds = whole.lifted(bounds, lower, upper, math.inf)
        return bounds, quadratics

    def _closed_forms(self, lower: Floats, upper: Floats, level: float, deadline: float) -> Answers:
        lower, upper = lower.copy(), upper.copy()
        return Answers(*super().screen(lower, upper, level, deadline), lower, upper)

    def _goal(self, level: float, deadline: float, is_one_off: bool) -> Goal:
        gap = 0.0 if is_one_off else _GAP * min(self._sum.norm, self._sum.magnitude)
        return Goal(level, gap, deadline, is_relaxed=True)

    def _tree_around(self, lower: Floats, upper: Floats) -> SpectralTree:
        low, high = lower.min(axis=0), upper.max(axis=0)
        if self._tree is not None:
            whole = self._tree.whole
            if whole.holds(low[None], high[None]):
                return self._tree
            low, high = np.minimum(low, whole.lower), np.maximum(high, whole.upper)
        margin, nothing = _MARGIN * (np.abs(low) + np.abs(high)) * (low < high), np.zeros(len(low))
        form = Form(0.0, nothing, nothing, (self._sum,), affine_size=0.0, precision=4.0 * ULP)
        whole = WholeBox(form, None, low - margin, high + margin)
        self._tree = SpectralTree(whole, self._closed_forms, self._sum.work)
        return self._tree
