"""Screens an acquisition function: by its kernel form, and by tangent planes where that stalls."""

import math

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.forms.estimator import Estimator
from palm._bounds.quadratics.lagrangian import lagrangian_bounds
from palm._bounds.uncertainty.kernel_form import KernelForm
from palm._compiled.workers import Workers
from palm._objective.form import Form


class AcquisitionScreen:
    """Most solves never need the tangent planes, and so never compile them."""

    def __init__(self, form: Form, kernel_form: KernelForm, workers: Workers) -> None:
        self._form, self._kernel_form, self._estimator = form, kernel_form, Estimator(workers)
        self._has_searched = False

    def __call__(
        self, lower: Floats, upper: Floats, level: float, deadline: float
    ) -> tuple[Floats, Floats, Floats]:
        aim, box = level, (lower, upper)
        if level == math.inf:  # the lines need some level, but nothing may be cut off
            aim = self._form.values(0.5 * lower + 0.5 * upper).min()
            box = (lower.copy(), upper.copy())
        verdict = self._kernel_form.bound(*box, float(aim))
        self._has_searched |= level < math.inf
        bounds, points, scores, is_stalled = verdict
        rows = np.flatnonzero((bounds < level) & (is_stalled | (not self._has_searched)))
        if len(rows):
            low, high = lower[rows], upper[rows]
            planes, points[rows] = self._by_planes(low, high, level, deadline)
            bounds[rows] = np.fmax(bounds[rows], np.minimum(planes, level))
            lower[rows], upper[rows] = low, high
        return bounds, points, scores

    def _by_planes(
        self, lower: Floats, upper: Floats, level: float, deadline: float
    ) -> tuple[Floats, Floats]:
        self._estimator.deadline, self._estimator.thorough = deadline, level == math.inf
        floor, quadratics = self._estimator.under(self._form, lower, upper)
        nothing = np.empty((len(lower), 0, *quadratics.shape[1:]))
        bounds, points = lagrangian_bounds(quadratics, nothing, np.empty(0), level, lower, upper)
        return np.fmax(bounds, floor), points
