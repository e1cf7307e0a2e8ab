"""Screens an acquisition function: by its kernel form, and by tangent planes where that stalls.

Both cost O(N^2) a box. With many points, the tangent planes of a thinned posterior go first, and
the others are tried only on boxes of the sizes at which they have been paying.
"""

import math

import numpy as np

from palm._base.arrays import Bools, Floats, Ints
from palm._bounds.forms.estimator import Estimator
from palm._bounds.quadratics.lagrangian import lagrangian_bounds
from palm._bounds.uncertainty.kernel_form import KernelForm
from palm._bounds.uncertainty.thinning import thinned
from palm._compiled.lanes import WIDTH
from palm._compiled.workers import Workers
from palm._objective.form import Form

_KEPT = 160  # training points in a thinned posterior
_TARGETS = 32  # the best points so far, and as many from the open boxes
_FIRST_THINNING = 1000  # boxes. It is done again whenever their number has doubled
_MOST_INPUTS = 12  # with more, no box gets small enough for a tangent plane
_THIN_COST = 0.1  # of a box, against the kernel form

_GRADES = 64  # of size: two for each doubling of the squared radius
_FIRST_TRIES, _RETRY_PERIOD, _MEMORY = 16, 255, 256


class AcquisitionScreen:
    """Most solves never need the tangent planes, and so never compile them.

    Attributes:
        cost: That of a box in the last batch, where the kernel form's is one.
    """

    def __init__(self, form: Form, kernel_form: KernelForm, workers: Workers) -> None:
        self._form, self._kernel_form, self._estimator = form, kernel_form, Estimator(workers)
        self._boxes, self.cost = 0, 1.0
        count, dimension = kernel_form.shape
        is_worth_it = count > 3 * _KEPT and dimension <= _MOST_INPUTS and kernel_form.is_thinnable
        self._next_thinning = _FIRST_THINNING if is_worth_it else math.inf
        self._thinned: Form | None = None
        self._targets = np.empty((0, len(form.slope)))
        self._by_thin, self._by_planes, self._by_form = _Record(0.25), _Record(0.25), _Record(0.4)

    def __call__(
        self, lower: Floats, upper: Floats, level: float, deadline: float
    ) -> tuple[Floats, Floats, Floats]:
        self._boxes += len(lower) * (level < math.inf)
        if self._thinned is None or level == math.inf:
            bounds, points, scores = self._in_full(lower, upper, level, deadline)
        else:
            bounds, points, scores = self._thinly(self._thinned, lower, upper, level, deadline)
        if self._boxes >= self._next_thinning:
            self._thin(points[(bounds < level) & np.isfinite(points).all(axis=1)])
        return bounds, points, scores

    def _in_full(
        self, lower: Floats, upper: Floats, level: float, deadline: float
    ) -> tuple[Floats, Floats, Floats]:
        aim, box = level, (lower, upper)
        if level == math.inf:  # the lines need some level, but nothing may be cut off
            aim = self._form.values(0.5 * lower + 0.5 * upper).min()
            box = (lower.copy(), upper.copy())
        bounds, points, scores, is_stalled = self._kernel_form.bound(*box, float(aim))
        rows = np.flatnonzero((bounds < level) & (is_stalled | (not self._boxes)))
        if len(rows):
            low, high = lower[rows], upper[rows]
            planes, points[rows] = self._planes(self._form, low, high, level, deadline)
            bounds[rows] = np.fmax(bounds[rows], np.minimum(planes, level))
            lower[rows], upper[rows] = low, high
        return bounds, points, scores

    def _thinly(
        self, thin: Form, lower: Floats, upper: Floats, level: float, deadline: float
    ) -> tuple[Floats, Floats, Floats]:
        bounds, points = self._planes(thin, lower, upper, level, deadline)
        grades = 2.0 * np.log2(self._kernel_form.radii(lower, upper) + 1e-300) + (_GRADES - 8)
        grades, tries = np.fmin(grades.clip(0), _GRADES - 1).astype(np.int64), 0
        self._by_thin.note(grades, np.where(bounds < level, 0.0, 1.0))
        is_lost = (is_open := bounds < level).copy()  # no splitting lets `thin` close these
        is_lost[is_open] = ~(thin.values(points[is_open]) >= level) | (grades[is_open] == 0)
        scores, is_slow = np.zeros(lower.shape), is_lost | ~self._by_thin.pays[grades]
        for record, is_due in ((self._by_planes, is_lost), (self._by_form, is_slow)):
            if not len(rows := record.choose(grades, is_due & (bounds < level))):
                continue
            low, high = lower[rows], upper[rows]
            if record is self._by_form:
                found, _, scores[rows], _ = self._kernel_form.bound(low, high, level)
                scores[~record.pays[grades]] = 0.0
            else:
                found, points[rows] = self._planes(self._form, low, high, level, deadline)
            bounds[rows] = np.fmax(bounds[rows], np.minimum(found, level))
            before = upper[rows] - lower[rows]
            kept = np.divide(high - low, before, out=np.ones(low.shape), where=before > 0)
            record.note(grades[rows], 1.0 - kept.prod(axis=1) * (bounds[rows] < level))
            lower[rows], upper[rows], tries = low, high, tries + len(rows)
        self.cost = min(_THIN_COST + tries / max(len(lower), 1), 1.0)
        return bounds, points, scores

    def _thin(self, points: Floats) -> None:
        """Keep the training points that matter near the best proposals, and near the rest."""
        if not len(points):
            return
        self._next_thinning = 2 * self._boxes
        known = np.vstack([self._targets, points])
        self._targets = known[self._form.values(known).argsort(kind="stable")[:_TARGETS]]
        others = points[:: len(points) // _TARGETS + 1]
        self._thinned = thinned(self._form, np.vstack([self._targets, others]), _KEPT)

    def _planes(
        self, form: Form, lower: Floats, upper: Floats, level: float, deadline: float
    ) -> tuple[Floats, Floats]:
        self._estimator.deadline, self._estimator.thorough = deadline, level == math.inf
        floor, quadratics = self._estimator.under(form, lower, upper)
        nothing = np.empty((len(lower), 0, *quadratics.shape[1:]))
        bounds, points = lagrangian_bounds(quadratics, nothing, np.empty(0), level, lower, upper)
        return np.fmax(bounds, floor), points


class _Record:
    """How much of a box one bound has removed lately, for each grade of size."""

    def __init__(self, least_gain: float) -> None:
        self._least_gain = least_gain  # the share that it must remove on average to pay
        self._tries, self._gains = np.zeros((2, _GRADES))
        self._offered = 0

    @property
    def pays(self) -> Bools:
        return np.asarray(self._gains > self._least_gain * self._tries)

    def choose(self, grades: Ints, is_open: Bools) -> Ints:
        """The open boxes to try: where it pays or is new, on the smallest, and now and then."""
        rows = np.flatnonzero(is_open)
        own, turns = grades[rows], (self._offered + np.arange(len(rows))) // WIDTH  # a lane each
        self._offered += len(rows)
        periods = np.where(self._tries[own] < _FIRST_TRIES, 3, _RETRY_PERIOD)
        return np.asarray(rows[self.pays[own] | (own == 0) | (turns % periods == 0)])

    def note(self, grades: Ints, gains: Floats) -> None:
        self._tries += np.bincount(grades, minlength=_GRADES)
        self._gains += np.bincount(grades, gains, minlength=_GRADES)
        fading = _MEMORY / np.maximum(self._tries, _MEMORY)
        self._tries *= fading
        self._gains *= fading
