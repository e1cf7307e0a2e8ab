"""The boxes that a window may be, their volume, and the steps by which their sides move."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from palm._base.arrays import Bools, Floats
from palm._problem.domain import Domain
from palm._problem.rows import Rows
from palm._regions.equalities import Equalities

STEP = 0.01  # of its range: a side that cannot move so far is in its place
_MOST_LOSS = 0.02  # of the volume, to the clearance


@dataclass(frozen=True, eq=False)
class WindowFamily:
    """A `Family` in which a design is a row of lower sides and a row of upper ones.

    Attributes:
        whole: The user's domain.
        around: Values that each box must hold, or NaN.
        is_relaxed: Integers and choices move as if they were continuous.
    """

    whole: Domain
    equalities: Equalities
    around: Floats
    is_relaxed: bool = False

    tolerance = 2e-3  # of the volume's logarithm

    @cached_property
    def domain(self) -> Domain:
        """An input that an equality ties is always relaxed, so that it can make that up."""
        whole = self.whole
        stays = whole.labelled | ~(self.is_relaxed | self.equalities.tied)
        return replace(whole.relaxed(~stays), sparsity=())

    @cached_property
    def ranges(self) -> Floats:
        return self.whole.upper - self.whole.lower

    @cached_property
    def determined(self) -> Bools:
        """The inputs that follow from the labels, and so have no sides of their own."""
        return self.equalities.determined(self.ranges * ~self.whole.labelled)

    @cached_property
    def moving(self) -> Bools:
        return (self.ranges > 0) & ~self.domain.discrete & ~self.determined

    @cached_property
    def _spacings(self) -> Floats:
        """Between the values of a discrete input, on average: a lone value has this width."""
        counts = self._sizes(self.whole.lower, self.whole.upper)
        return np.where(self.whole.discrete, self.ranges / np.maximum(counts - 1, 1), 0.0)

    def _sizes(self, lower: Floats, upper: Floats) -> Floats:
        """For each input, the number of its values in a box, or their length."""
        sizes = upper - lower + self.whole.integers
        for axis, (starts, ends) in self.whole.choices.items():
            lengths = np.minimum(ends, upper[axis]) - np.maximum(starts, lower[axis])
            sizes[axis] = (lengths[lengths >= 0] + self.whole.discrete[axis]).sum()
        for group in self.whole.one_hot:
            sizes[group] = 1.0
            sizes[group[0]] = upper[group].sum()
        return sizes

    def share(self, design: Floats) -> float:
        """Of the bounds' volume, over the inputs that are free."""
        is_free = ((self.ranges > 0) | self.whole.labelled) & ~self.determined
        sizes = (
            self._sizes(*ends)[is_free] for ends in (design, (self.whole.lower, self.whole.upper))
        )
        return float(np.prod(np.divide(*sizes)))

    def at(self, point: Floats, radius: float = 0.0) -> Floats:
        """The box that reaches a share of each moving input's range from a point."""
        reach = np.where(self.determined, 1.0, radius * self.moving) * self.ranges
        return np.clip([point - reach, point + reach], self.whole.lower, self.whole.upper)

    def scaled(self, design: Floats, pivot: Floats, factor: float) -> Floats:
        """A box drawn in towards a point."""
        moved = np.clip(pivot + factor * (design - pivot), self.whole.lower, self.whole.upper)
        return np.where(self.moving & (factor != 1), moved, design)

    def attained(self, design: Floats) -> Floats:
        """A box with the same allowed points, whose sides all touch them."""
        matrix, limits = self.equalities.matrix, self.equalities.limits
        both = np.vstack([matrix, -matrix]), np.append(limits, -limits), np.zeros(2 * len(limits))
        rows, lower, upper = Rows.over(self.domain, *both), design[:1], design[1:]
        for _ in range(1 + len(limits)):
            lower, upper = self.domain.tighten(*rows.tighten(lower, upper))
        tight = np.vstack([np.fmin(lower, self.around), np.fmax(upper, self.around)])
        return tight if (lower <= upper).all() else design

    def sides(self, design: Floats) -> Iterator[tuple[int, int]]:
        """The row and the column of each side that is not yet at a bound."""
        is_open = np.array([design[0] > self.whole.lower, design[1] < self.whole.upper])
        for group in self.whole.one_hot:
            is_open[0, group] = False
        yield from map(tuple, np.argwhere(is_open & ~self.determined).tolist())

    def widened(self, design: Floats, side: tuple[int, int], steps: float) -> tuple[Floats, Floats]:
        """The box with a side some steps further out, or at its next value; and what is new."""
        (row, axis), whole = side, self.whole
        sign, inward, outward = (
            (-1, whole.round_up, whole.round_down),
            (1, whole.round_down, whole.round_up),
        )[row]
        nearest = outward(np.nextafter(design[row], sign * math.inf))[axis]
        aim = np.clip(design[row] + sign * steps * STEP * self.ranges, whole.lower, whole.upper)
        wider, slab = design.copy(), design.copy()
        wider[side] = slab[side] = sign * max(sign * inward(aim)[axis], sign * nearest)
        slab[1 - row, axis] = nearest
        for group in whole.one_hot:
            if axis in group:
                wider[0, group], slab[:, group] = 0.0, group == axis
        return wider, slab

    def box(self, design: Floats) -> tuple[Floats, Floats]:
        return design[0], design[1]

    def rates(self, design: Floats) -> tuple[Floats, Floats]:
        return np.array([[1.0], [0.0]]), np.array([[0.0], [1.0]])

    def _widths(self, design: Floats) -> Floats:
        return np.asarray(np.maximum(design[1] - design[0], 1e-12 * self.ranges) + self._spacings)

    def cost(self, design: Floats) -> tuple[float, Floats]:
        widths = np.where(self.moving, self._widths(design), 1.0)
        return -float(np.log(widths).sum()), np.array([[1.0], [-1.0]]) * self.moving / widths

    def units(self, design: Floats) -> Floats:
        return np.tile(self._widths(design) * self.moving, (2, 1))

    def reach(self, design: Floats, radius: float) -> tuple[Floats, Floats]:
        (lower, upper), outward = design, radius * self.units(design)[0]
        inward = np.minimum(outward, 0.45 * (upper - lower))
        low = np.maximum(lower - outward, self.whole.lower), np.fmax(upper - inward, self.around)
        high = np.fmin(lower + inward, self.around), np.minimum(upper + outward, self.whole.upper)
        return np.array(low), np.array(high)

    def clearance(self, design: Floats) -> Floats:
        """As much as leaves each side within half a step of where a claim binds.

        At the optimum, drawing every side in by `e / 2` of its width costs `e D` of the volume,
        and one side wins back no more than that by moving out `e D` of its width.
        """
        units = self.units(design)
        steps = STEP * self.ranges[self.moving] / units[0, self.moving]
        loss = min(0.5 * steps.min(initial=math.inf), _MOST_LOSS)
        return 0.5 * loss / max(len(steps), 1) * units

    def rows(self) -> tuple[Floats, Floats, bool]:
        """Each side can meet each equality, with the others as far the other way as they go."""
        rows, limits = [], []
        for row, limit in zip(self.equalities.matrix, self.equalities.limits, strict=True):
            for sign in (1.0, -1.0):
                least = np.array([sign * row > 0, sign * row < 0]) * sign * row
                for axis in np.flatnonzero(self.moving & (row != 0)):
                    rows.append(least.copy())
                    rows[-1][:, axis] = least[::-1, axis]
                    limits.append(sign * limit)
        return np.reshape(rows, (len(rows), 2 * len(self.ranges))), np.array(limits), False
