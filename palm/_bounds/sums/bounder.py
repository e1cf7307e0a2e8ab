"""Bounds one kernel sum batch after batch, and learns which methods pay on which boxes."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.scheduler import WorkLedger
from palm._bounds.sums.loops import (
    ALWAYS,
    CHORD_TANGENT,
    CUBIC,
    GRADES,
    IF_HUGE,
    IF_IT_PAYS,
    METHODS,
    NEVER,
    SERIES,
    TAYLOR,
    WHOLE_BOX,
    MethodPlan,
    enclose,
    screen,
)
from palm._bounds.sums.polynomial import Scratch, scratch_for
from palm._compiled.workers import Workers
from palm._model.kernels import is_gaussian
from palm._objective.kernel_sum import KernelSum

_MOST_MONOMIALS = 300  # past degree two, which is always worth its cost
_MOST_CUBICS = 6000  # monomials of a cubic, in a search that has earned it: up to 31 inputs
_SMALL_BOX = 1.0  # the squared radius, in lengthscales, from which down that may be of use
_HIGHEST_ORDER = 6
_MOST_PRODUCTS = 2e9  # for one box, so that a deadline is never far away

_LEAST_GAIN = 0.3  # the share of a box that the dearest method must remove on average
_MEMORY = 512  # tries, after which a method's record is halved
_ENOUGH, _RESTING = 128, 16  # boxes of a batch to judge the lines by, and how long they rest


def _expansion_order(kernel_sum: KernelSum) -> int:
    """The highest degree of polynomial that is affordable and of use."""
    order, highest = 2, _HIGHEST_ORDER if is_gaussian(kernel_sum.kernel) else 3
    while order < highest and math.comb(kernel_sum.free + order + 1, order + 1) <= _MOST_MONOMIALS:
        order += 1
    products = math.comb(kernel_sum.free + order, order) * len(kernel_sum.weights)
    return order if products <= _MOST_PRODUCTS else 1


class SumBounder:
    """What is tried on a box depends only on earlier batches, and so never on the threads."""

    def __init__(self, kernel_sum: KernelSum, workers: Workers, ledger: WorkLedger) -> None:
        self._sum, self._workers, self._ledger = kernel_sum, workers, ledger
        self._tallies = np.zeros((workers.threads, GRADES, len(METHODS), 2), dtype=np.int64)
        self._record = self._tallies[0].copy()
        self._boxes = self._lines_rest_until = 0
        self._expand_to(_expansion_order(kernel_sum))

    def screen(
        self, lower: Floats, upper: Floats, level: float, deadline: float
    ) -> tuple[Floats, Floats, Floats]:
        """Bounds, points and scores. Shrinks the boxes in place to where the sum may be lower."""
        bounds, points, scores = np.empty(len(lower)), lower.copy(), np.zeros(lower.shape)
        arrays = lower, upper, bounds, points, scores
        self._run(screen, (level,), arrays, deadline, thorough=level == math.inf)
        return bounds, points, scores

    def enclose(
        self, lower: Floats, upper: Floats, deadline: float, thorough: bool
    ) -> tuple[Floats, Floats]:
        """For each box, a constant and a quadratic that both lie below the sum."""
        count, dimension = lower.shape
        bounds, quadratics = np.empty(count), np.zeros((count, dimension + 1, dimension + 1))
        self._run(enclose, (), (lower.copy(), upper.copy(), bounds, quadratics), deadline, thorough)
        return bounds, quadratics

    def _expand_to(self, order: int) -> None:
        self._order, self._scratch = order, dict[int, Scratch]()
        monomials = math.comb(self._sum.free + order, order)
        self._least_gain = WHOLE_BOX * _LEAST_GAIN * min(monomials / _MOST_MONOMIALS, 1.0)
        self._allowed = [name not in self._ledger.off for name in METHODS]
        self._allowed[SERIES] &= is_gaussian(self._sum.kernel)
        self._allowed[CUBIC] &= order >= 3

    def _has_earned_cubics(self, lower: Floats, upper: Floats) -> bool:
        """In many inputs, their table alone costs about a box for every four monomials."""
        own, monomials = self._sum, math.comb(self._sum.free + 3, 3)
        if monomials > min(4 * self._boxes, _MOST_CUBICS, _MOST_PRODUCTS / len(own.weights)):
            return False
        halves = 0.5 * (upper - lower)[:1, own.axes] / own.lengthscales
        return bool(np.square(halves).sum() < _SMALL_BOX)

    def _run(
        self,
        function: Callable[..., None],
        scalars: tuple[float, ...],
        arrays: tuple[Floats, ...],
        deadline: float,
        thorough: bool,
    ) -> None:
        terms, count, first = self._sum.terms, len(arrays[0]), self._boxes
        self._boxes += count
        if self._order == 2 and self._has_earned_cubics(*arrays[:2]):
            self._expand_to(3)
        plan = self._plan(deadline, thorough)

        def task(thread: int, rows: slice) -> None:
            if thread not in self._scratch:
                self._scratch[thread] = scratch_for(self._sum.free, len(terms.axes), self._order)
            scratch, tally = self._scratch[thread], self._tallies[thread]
            shares = (array[rows] for array in arrays)
            function(terms, plan, scratch, *scalars, first + rows.start, *shares, tally)

        self._workers.run(task, count, work := int(self._sum.work))
        tally = reduce(np.add, self._tallies)
        totals = tally.sum(axis=0).tolist()
        for name, (tries, gain) in zip(METHODS, totals, strict=True):
            if tries:
                self._ledger.note(name, tries, gain // WHOLE_BOX, tries * work)
        if not thorough:
            self._judge_lines(totals)
            self._record += tally
            if self._boxes > _MEMORY:
                self._record >>= self._record[..., :1] > _MEMORY
        self._tallies[:] = 0

    def _judge_lines(self, totals: list[list[int]]) -> None:
        """Where they leave everything to the cubic, they rest for several batches."""
        (tries, gain), (cubics, _) = totals[CHORD_TANGENT], totals[CUBIC]
        if tries >= _ENOUGH and cubics > 0.7 * tries and gain < 0.02 * WHOLE_BOX * tries:
            self._lines_rest_until = self._boxes + _RESTING * tries

    def _plan(self, deadline: float, thorough: bool) -> MethodPlan:
        # The norm costs about one box for every 24 terms, so wait until as much has been spent.
        if thorough or 24 * self._boxes >= len(self._sum.weights):
            self._sum.compute_norm(deadline)
        usual = ALWAYS if thorough else IF_IT_PAYS
        modes = [usual if is_allowed else NEVER for is_allowed in self._allowed]
        modes[CHORD_TANGENT] = ALWAYS if modes[CHORD_TANGENT] else NEVER
        is_resting = not thorough and self._boxes < self._lines_rest_until
        if is_resting and modes[CHORD_TANGENT] and modes[CUBIC]:
            modes[CHORD_TANGENT], modes[CUBIC] = IF_HUGE, ALWAYS
        if modes[SERIES] and not thorough:
            modes[TAYLOR] = NEVER  # the series has the same norm and a smaller remainder
        if self._sum.norm == math.inf:
            modes[SERIES] = modes[TAYLOR] = NEVER
        return MethodPlan(
            self._sum.norm, self._order, np.array(modes), self._record, self._least_gain
        )
