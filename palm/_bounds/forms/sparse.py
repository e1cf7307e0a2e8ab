"""Bounds under `at_most`, where most inputs of most boxes are fixed at zero."""

import math
from functools import partial

import numpy as np

from palm._base.arrays import TINY, Floats, Ints
from palm._bounds.forms.composer import Composer, row_excesses
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate, affine, combine
from palm._bounds.sums.slices import SliceBounder
from palm._objective.form import Form
from palm._objective.kernel_sum import KernelSum

_MANY_WAYS = 500  # to choose the inputs: with fewer, slices are not worth compiling
_GRADES = 32  # of a box's size
_FIRST_TRIES = 16  # before boxes of one width and grade are judged
_RETRY_PERIOD = 32
_LEAST_YIELD = 0.1  # the share of such boxes that must close


class SparseComposer:
    """Bounds each box as a function of its free inputs alone.

    A box that has too many of those costs far more and seldom closes. So it keeps its parent's
    bound, unless boxes like it have been closing.

    Attributes:
        width: How many inputs are free once it is settled which are in use.
    """

    def __init__(self, composer: Composer) -> None:
        self._composer, domain = composer, composer.problem.domain
        is_free = domain.lower < domain.upper
        free = int(is_free.sum())
        unused = max(int(is_free[rule.columns].sum()) - rule.count for rule in domain.sparsity)
        self.width = max(min(free - unused, free), 1)
        self._widths = [self.width]
        while self._widths[-1] < free:
            self._widths.append(min(math.ceil(1.4 * self._widths[-1]), free))
        self._record = np.zeros((2, len(self._widths) * _GRADES), dtype=np.int64)
        self._boxes = 0
        self._bounders: dict[tuple[KernelSum, int], SliceBounder] = {}
        parts = [part for form in composer.forms for part in form.parts]
        self.is_sliced = math.comb(free, self.width) >= _MANY_WAYS and all(
            isinstance(part, KernelSum) for part in parts
        )

    def bound(
        self, lower: Floats, upper: Floats, cutoff: float, deadline: float
    ) -> tuple[Floats, Floats]:
        """A bound and a point for each box. Shrinks the boxes in place."""
        bounds, points = np.full(len(lower), -math.inf), np.full(lower.shape, np.nan)
        classes = np.searchsorted(self._widths, np.count_nonzero(lower < upper, axis=1))
        kinds = classes * _GRADES + self._grades(lower, upper)
        tries, closed = self._record[:, kinds]
        is_tried = (tries < _FIRST_TRIES) | (closed >= _LEAST_YIELD * tries)
        is_tried |= (self._boxes + np.arange(len(lower))) % _RETRY_PERIOD == 0
        is_tried |= (cutoff == math.inf) | (kinds % _GRADES == 0)
        self._boxes += len(lower)
        groups = classes if self.is_sliced else np.zeros_like(classes)
        for group in np.unique(groups[is_tried]):
            rows, width = np.flatnonzero(is_tried & (groups == group)), self._widths[group]
            low, high = lower[rows], upper[rows]
            bounds[rows], points[rows] = self._bound(low, high, width, cutoff, deadline)
            lower[rows], upper[rows] = low, high
        if cutoff < math.inf:
            np.add.at(self._record[0], kinds[is_tried], 1)
            np.add.at(self._record[1], kinds[bounds >= cutoff], 1)
            self._record >>= self._record[0] > 16 * _FIRST_TRIES
        return bounds, points

    def _grades(self, lower: Floats, upper: Floats) -> Ints:
        """Two for each doubling of the squared diagonal, and zero for a small box."""
        squares = (self._composer.problem.edges(lower, upper) ** 2).sum(axis=1)
        return np.asarray(np.clip(2.0 * np.log2(squares + TINY), 0, _GRADES - 1), np.int64)

    def _bound(
        self, lower: Floats, upper: Floats, width: int, cutoff: float, deadline: float
    ) -> tuple[Floats, Floats]:
        if not self.is_sliced:
            return self._composer.bound(lower, upper, cutoff, deadline)
        axes = np.argsort(lower == upper, axis=1, kind="stable")[:, :width]
        own = np.arange(len(lower))[:, None], axes
        low, high, points = lower[own], upper[own], lower.copy()
        under = partial(self._under, lower, upper, axes, deadline, cutoff == math.inf)
        rows = row_excesses(self._composer.problem.rows, lower, upper, axes)
        bounds, points[own] = self._composer.join(under, rows, low, high, cutoff)
        lower[own], upper[own] = low, high
        return bounds, points

    def _under(
        self, lower: Floats, upper: Floats, axes: Ints, deadline: float, thorough: bool, form: Form
    ) -> Estimate:
        centre, half = centre_and_half(lower, upper)
        value = form.constant + (centre - form.origin) @ form.slope - form.own_rounding
        estimates = [affine(value, np.take_along_axis(half, axes, axis=1) * form.slope[axes])]
        for part in form.parts:
            assert isinstance(part, KernelSum)
            if (key := (part, axes.shape[1])) not in self._bounders:
                self._bounders[key] = SliceBounder(*key, self._composer.workers)
            pair = self._bounders[key].enclose_slices(lower, upper, axes, deadline, thorough)
            estimates.append(Estimate(*pair))
        return combine((1.0, estimate) for estimate in estimates)
