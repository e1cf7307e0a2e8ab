"""The shells of an acquisition function on a problem's whole box, once they have been earned."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._base.interrupts import DeadlineError
from palm._bounds.spectral.envelope import Ceiling
from palm._bounds.spectral.shells import Shells
from palm._bounds.spectral.survey import Goal, first_peak
from palm._bounds.spectral.terrain import Terrain, sums_of
from palm._bounds.spectral.variance import CentredVariance
from palm._bounds.spectral.whole import BOX_OVERHEAD, FEW_INPUTS, WholeBox, raised
from palm._bounds.uncertainty.basis import Basis, basis_of
from palm._bounds.uncertainty.contours import Contours, contours_of
from palm._compiled.blas import one_blas_thread
from palm._model.kernels import RBF
from palm._objective.form import Form

_COST = 25.0  # about, in envelopes
_DOUBLING = 2.0  # so many more inputs, and the boxes are given half as long to do without shells


class WholePosterior:
    """Floors under an acquisition function of an RBF posterior. Work is counted, never timed."""

    def __init__(self, contours: Contours, basis: Basis, lower: Floats, upper: Floats) -> None:
        self._contours, self._basis = contours, basis
        self._mean = mean = WholeBox(contours.gain.negative, None, lower, upper)
        self._ceiling: Ceiling | None = None
        boxes = _COST * mean.cost(0.0) / (len(basis.gains) ** 2 + BOX_OVERHEAD)
        self._boxes_left = boxes * 0.5 ** ((mean.free - FEW_INPUTS) / _DOUBLING - 1.0)

    def lifted(self, bounds: Floats, lower: Floats, upper: Floats, goal: Goal) -> Floats:
        """Count these boxes, and raise their bounds to the floors if there are any yet."""
        self._boxes_left -= len(bounds)
        is_due = self._boxes_left < 0 or (goal.is_one_off and self._mean.is_filled_by(lower, upper))
        if self._ceiling is None and is_due and bounds.min(initial=math.inf) < goal.cutoff:
            with suppress(DeadlineError), one_blas_thread(), np.errstate(all="ignore"):
                self._ceiling = self._proved(goal)
        if self._ceiling is None:
            return bounds
        floor = np.where(self._mean.holds(lower, upper), -self._ceiling.over(lower, upper), -np.inf)
        return raised(bounds, floor, goal.cutoff, abs(self._ceiling.heights[0]) + self._basis.unit)

    def _proved(self, goal: Goal) -> Ceiling:
        basis, mean, prior = self._basis, self._mean, self._basis.unit**2
        terrain = Terrain(mean.form, None, mean.lower, mean.upper, goal.gap)
        centre, count = first_peak(terrain), len(basis.gains)
        data = Terrain(self._all_kernels(), None, mean.lower, mean.upper, goal.gap)
        # Adding to the diagonal covers the error of every entry.
        matrix = basis.matrix + count * basis.precision * np.eye(count)
        offsets, fixed = data.hills.offsets - centre, data.hills.fixed
        variance = CentredVariance(matrix, offsets, fixed, data.error / count)
        noise = self._contours.deviation.expression.noise / prior * (1.0 + 8.0 * ULP)

        def acquisition(weights: Floats, heights: Floats) -> Floats:
            return -self._contours.bounds(2.0 * weights / prior * (1.0 - 8.0 * ULP), heights)

        shells = Shells(terrain, centre, variance, noise, goal.deadline)
        return shells.ceiling(acquisition, -goal.cutoff)

    def _all_kernels(self) -> Form:
        """With a weight of one each. The mean's sum may have dropped or merged some."""
        basis, loss = self._basis, self._mean.form
        place = {name: getattr(basis, name) for name in ("centres", "axes", "origin")}
        ones = np.ones(len(basis.gains))
        kernels = replace(sums_of(loss)[0], weights=ones, lengthscales=basis.lengthscales, **place)
        return replace(loss, constant=0.0, affine_size=0.0, parts=(kernels,))


def whole_posterior_of(objective: Form, lower: Floats, upper: Floats) -> WholePosterior | None:
    """None unless the objective has contours, and an RBF mean with more than a few inputs."""
    contours = contours_of(objective)
    if contours is None or len(contours.gain.parts) != 1:
        return None
    mean = WholeBox(contours.gain, None, lower, upper)
    if not (mean.is_affordable and mean.free > FEW_INPUTS):
        return None
    basis = basis_of(contours.gain, contours.deviation)
    if basis is None or basis.kernel.family != RBF:
        return None
    return WholePosterior(contours, basis, lower, upper)
