"""Boxes in bulk, and how they are split."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from palm._base.arrays import ULP, Bools, Floats, Ints
from palm._problem.problem import Problem

UNBOUNDED = -1  # in place of an axis: the box has yet to be bounded, and is not split first
_SHORT_EDGE, _HOPELESS_EDGE = 0.05, 5.0  # lengthscales
_SMALLEST = 1e-100  # the least size of an input that is in use
_UNDECIDED = 3.0  # how much longer an edge counts while `at_most` leaves its use open


class Boxes(NamedTuple):
    """Open boxes, one in each row."""

    lower: Floats
    upper: Floats
    bounds: Floats  # no feasible point of the box is lower
    axes: Ints  # where to split next

    @classmethod
    def unbounded(cls, lower: Floats, upper: Floats, bound: float = -math.inf) -> Boxes:
        return cls(lower, upper, np.full(len(lower), bound), np.full(len(lower), UNBOUNDED))

    @property
    def size(self) -> int:
        return len(self.bounds)

    def rows(self, index: Any) -> Boxes:
        return Boxes(self.lower[index], self.upper[index], self.bounds[index], self.axes[index])


def can_split(problem: Problem, lower: Floats, upper: Floats) -> Bools:
    """Which edges matter, and hold more than their two ends or are discrete."""
    middle = 0.5 * lower + 0.5 * upper
    splittable = (lower < middle) & (middle < upper)
    if not problem.domain.is_continuous:
        splittable |= problem.domain.discrete & (lower < upper)
    return splittable & (problem.lengths < math.inf)


def choose_axes(problem: Problem, lower: Floats, upper: Floats, scores: Floats | None) -> Ints:
    """The axis with the highest score, or else the longest edge; -1 where none can be split."""
    splittable = can_split(problem, lower, upper)
    if scores is not None:
        for group in problem.domain.one_hot:  # a category is split as a whole
            scores = scores.copy()
            scores[:, group] = scores[:, group].sum(axis=1, keepdims=True)
        usable = np.where(splittable & (scores > 0), scores, 0.0)
        axes: Ints = usable.argmax(axis=1)
        if np.count_nonzero(unscored := usable[np.arange(len(axes)), axes] == 0):
            axes[unscored] = choose_axes(problem, lower[unscored], upper[unscored], None)
        return axes
    edges = np.where(splittable, problem.edges(lower, upper), -1.0)
    if problem.domain.sparsity:
        edges[splittable & _undecided(problem, lower, upper)] *= _UNDECIDED
    return np.where(splittable.any(axis=1), edges.argmax(axis=1), -1)


def _undecided(problem: Problem, lower: Floats, upper: Floats) -> Bools:
    """The inputs that may or may not be zero, where too many of them could be in use."""
    undecided = np.zeros(lower.shape, dtype=np.bool_)
    for rule in problem.domain.sparsity:
        room, own = rule.census(lower, upper)
        undecided |= own & (own.sum(axis=1) > room)[:, None]
    return undecided


def split(
    problem: Problem, lower: Floats, upper: Floats, axes: Ints
) -> tuple[Floats, Floats, Ints]:
    """The halves of each box, and each half's parent. A box yet to be bounded stays whole."""
    domain, count, halved = problem.domain, len(axes), (axes != UNBOUNDED).nonzero()[0]
    origins, axes = np.concatenate([np.arange(count), halved]), axes[halved]
    lower, upper = lower.take(origins, axis=0), upper.take(origins, axis=0)
    if domain.is_continuous and not domain.log_shifts:
        middles = 0.5 * lower[halved, axes] + 0.5 * upper[halved, axes]
        upper[halved, axes] = lower[np.arange(count, len(origins)), axes] = middles
        return lower, upper, origins
    upper[halved], lower[count:] = _cut(problem, lower[halved], upper[halved], axes)
    for group in domain.one_hot:  # half of the labels that are left go each way
        chosen = np.flatnonzero(np.isin(axes, group))[:, None]
        first, second = (halved[chosen], group), (count + chosen, group)
        left = upper[second]
        upper[first] = left * (2.0 * left.cumsum(axis=1) <= left.sum(axis=1, keepdims=True))
        lower[second], upper[second] = 0.0, left - upper[first]
    return lower, upper, origins


def _cut(problem: Problem, lower: Floats, upper: Floats, axes: Ints) -> tuple[Floats, Floats]:
    """In place: the upper corner of each box's first half, and the lower corner of its second."""
    domain, rows = problem.domain, np.arange(len(axes))
    low, high = lower[rows, axes], upper[rows, axes]
    left_end = right_start = 0.5 * low + 0.5 * high
    if domain.log_shifts:
        left_end = right_start = domain.between(lower, upper, 0.5)[rows, axes]
    if not domain.is_continuous:
        # Part the values, so that `Problem.tighten` rounds the halves away from each other.
        left_end = np.minimum(left_end, np.nextafter(high, -np.inf))
        right_start = np.where(domain.discrete[axes], np.nextafter(left_end, np.inf), left_end)
    if domain.sparsity:
        # Part zero from the rest. Bounds are rounded outward, so they cover the sliver between.
        at_zero = _undecided(problem, lower, upper)[rows, axes] & (high - low > _SMALLEST / ULP**2)
        is_above = high >= -low
        left_end = np.where(at_zero, np.where(is_above, 0.0, -_SMALLEST), left_end)
        right_start = np.where(at_zero, np.where(is_above, _SMALLEST, 0.0), right_start)
    for axis, (starts, ends) in domain.choices.items():
        if len(starts) > 1 and not domain.discrete[axis]:  # between ranges: at the middle gap
            first, last = np.searchsorted(ends, [low, high]).clip(max=len(ends) - 1)
            spans = (axes == axis) & (first < last)
            gap = (first + last)[spans] // 2
            left_end[spans], right_start[spans] = ends[gap], starts[gap + 1]
    upper[rows, axes], lower[rows, axes] = left_end, right_start
    return upper, lower


def split_far(
    problem: Problem, parents: Boxes, least: int, most: int
) -> tuple[Floats, Floats, Ints]:
    """`split`, repeated up to `least` boxes, and up to `most` while no bound could close any."""
    lower, upper, origins = split(problem, parents.lower, parents.upper, parents.axes)
    while 2 * len(origins) <= max(least, most):
        edges = problem.edges(lower, upper)
        shortest = _SHORT_EDGE if 2 * len(origins) <= least else _HOPELESS_EDGE
        axes = edges.argmax(axis=1)
        if np.count_nonzero(edges[np.arange(len(axes)), axes] < shortest):
            break
        lower, upper, order = split(problem, lower, upper, axes)
        origins = origins[order]
    return lower, upper, origins


def partition(problem: Problem, most: int) -> tuple[Floats, Floats]:
    """A grid of at most `most` boxes that covers the problem's, with edges of similar length."""
    lower, upper = problem.lower[None].copy(), problem.upper[None].copy()
    if most <= 1:
        return lower, upper
    cells = np.ones(problem.inputs.dimension, dtype=np.int64)
    edges = problem.edges(problem.lower, problem.upper)
    while edges.any():
        axis = (edges / cells).argmax()
        if cells.prod() // cells[axis] * (cells[axis] + 1) > most:
            break
        cells[axis] += 1
    for axis in np.flatnonzero(cells > 1):
        cuts = np.linspace(problem.lower[axis], problem.upper[axis], cells[axis] + 1)
        before = len(lower)
        lower, upper = np.repeat(lower, cells[axis], axis=0), np.repeat(upper, cells[axis], axis=0)
        lower[:, axis], upper[:, axis] = np.tile(cuts[:-1], before), np.tile(cuts[1:], before)
    return lower, upper
