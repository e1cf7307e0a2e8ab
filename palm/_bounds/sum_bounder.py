"""Bounds one kernel sum batch after batch, and learns which methods pay on which boxes."""

import math
from collections.abc import Callable

import numpy as np

from palm._arrays import Bools, Floats
from palm._bounds.polynomial import Scratch, scratch_for
from palm._bounds.screen import (
    CHORD_TANGENT,
    CUBIC,
    METHODS,
    SERIES,
    SIZE_CLASSES,
    TAYLOR,
    WHOLE_BOX,
    Plan,
    enclose,
    screen,
)
from palm._compiled.workers import Workers
from palm._kernels import RBF
from palm._objective.kernel_sum import KernelSum

_MOST_MONOMIALS = 300  # past degree two, which is always worth its cost
_HIGHEST_ORDER = 6
_MOST_PRODUCTS = 2e9  # for one box, so that a deadline is never far away
_EXPLORE_EVERY = 61  # boxes, on which every method is tried
_FIRST_TRIES = 6  # before a method is judged on boxes of one size
_LEAST_GAIN = 0.1  # the share of a box that a method must remove on average
_MEMORY = 512  # tries, after which a method's record is halved


def _expansion_order(kernel_sum: KernelSum) -> int:
    def count(order: int) -> int:
        return math.comb(kernel_sum.free + order, order)

    highest = _HIGHEST_ORDER if kernel_sum.kernel.family == RBF else 3
    order = max(
        order for order in range(2, highest + 1) if order == 2 or count(order) <= _MOST_MONOMIALS
    )
    return order if count(order) * len(kernel_sum.weights) <= _MOST_PRODUCTS else 1


class SumBounder:
    """What is tried on a box depends only on earlier batches, so never on the threads."""

    def __init__(self, kernel_sum: KernelSum, workers: Workers) -> None:
        self._sum, self._workers = kernel_sum, workers
        self._order = _expansion_order(kernel_sum)
        self._scratch: dict[int, Scratch] = {}
        self._tallies = np.zeros((workers.threads, SIZE_CLASSES, len(METHODS), 2), dtype=np.int64)
        self._record = np.zeros_like(self._tallies[0])
        self._boxes = 0
        self.allowed = np.ones(len(METHODS), dtype=np.bool_)
        self.allowed[SERIES] = kernel_sum.kernel.family == RBF
        self.allowed[CUBIC] = self._order >= 3

    def screen(
        self, lower: Floats, upper: Floats, level: float, deadline: float
    ) -> tuple[Floats, Floats, Floats]:
        """Bounds, points and scores. Shrinks the boxes in place to where the sum may be `< level`."""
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

    def _run(
        self,
        function: Callable[..., None],
        scalars: tuple[float, ...],
        arrays: tuple[Floats, ...],
        deadline: float,
        thorough: bool,
    ) -> None:
        terms, count = self._sum.terms, len(arrays[0])
        plan, explore = self._plan(count, deadline, thorough)

        def task(thread: int, rows: slice) -> None:
            if thread not in self._scratch:
                self._scratch[thread] = scratch_for(self._sum.free, len(terms.axes), self._order)
            scratch, tally = self._scratch[thread], self._tallies[thread]
            function(
                terms, plan, scratch, *scalars, explore[rows], *(a[rows] for a in arrays), tally
            )

        self._workers.run(task, count, terms.centres.size)
        self._record += self._tallies.sum(axis=0)
        self._record >>= self._record[..., :1] > _MEMORY
        self._tallies[:] = 0

    def _plan(self, count: int, deadline: float, thorough: bool) -> tuple[Plan, Bools]:
        explore = np.full(count, thorough)
        explore[-self._boxes % _EXPLORE_EVERY :: _EXPLORE_EVERY] = True
        self._boxes += count
        # The norm costs about as much as a box for every four terms, so wait until that is spent.
        if thorough or 4 * self._boxes + 400 >= len(self._sum.weights):
            self._sum.compute_norm(deadline)
        possible = self.allowed
        if self._sum.norm == math.inf:
            possible = possible.copy()
            possible[[SERIES, TAYLOR]] = False
        tries, gain = self._record[..., 0], self._record[..., 1]
        chosen = (tries < _FIRST_TRIES) | (gain >= tries * (_LEAST_GAIN * WHOLE_BOX))
        chosen[:, CHORD_TANGENT] = True  # the cheapest, and the source of the branching scores
        return Plan(self._sum.norm, self._order, chosen, possible), explore
