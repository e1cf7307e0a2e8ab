"""The points of a front so far, and the region of objective values that they do not dominate."""

import math

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._compiled.jit import compiled, inlined, subroutine

_SPACINGS = {2: 0.2, 3: 0.6}  # by the number of objectives: a surface takes far more points
_LEAST_GAIN = 0.01  # in units, summed: for a point that leads by less, to replace one it dominates
_BLOCK = 32  # corners that are passed over at once


class Staircase:
    """Every objective is minimised. Values that no member matches lie below some corner `u`.

    So the *lag* of values `y`, the least over the corners of `max_j (y_j - u_j) / units_j`,
    is at least `-g` just if some member is at most `y + g * units`. Lags only rise as members join.

    Attributes:
        units: Of each objective: the gap that is allowed. Raising them only raises a lag below 0.
        spacing: By how many units a point must lead, to join without replacing a member.
    """

    def __init__(self, units: Floats, dimension: int) -> None:
        self.units, count = units, len(units)
        self.spacing = _SPACINGS[count]
        self._members = np.empty((64, count + dimension))  # the values, and then the point
        self._corners = np.full((256, count), math.inf)
        self._sizes = np.array([0, 1])
        self._blocks: Floats | None = None

    def __len__(self) -> int:
        return int(self._sizes[0])

    @property
    def values(self) -> Floats:
        return self._members[: len(self), : len(self.units)]

    @property
    def points(self) -> Floats:
        return self._members[: len(self), len(self.units) :]

    def add(self, points: Floats, values: Floats, *, is_forced: bool = False) -> None:
        """Offer feasible points. Ctrl-C cannot leave the members and the corners at odds."""
        waiting, spacing = np.hstack([values, points]), 0.0 if is_forced else self.spacing
        while len(waiting):
            self._blocks = None
            if len(self) == len(self._members):
                self._members = np.tile(self._members, (2, 1))
            if (len(self.units) + 1) * self._sizes[1] > len(self._corners):
                self._corners = np.tile(self._corners, (4, 1))
            arrays = self._members, self._corners, self._sizes
            waiting = waiting[_add(waiting, self.units, spacing, *arrays) :]

    def lags(self, values: Floats) -> Floats:
        """The lag of each row, or zero if that is less."""
        return self.least_lags(np.diag(1.0 / self.units), values / self.units)

    def least_lags(self, weights: Floats, floors: Floats) -> Floats:
        """For each row of `floors`, at most the lag of any `y` with `weights @ y >= row`.

        Each row of weights has `w @ units = 1`, so `max_j (y_j - u_j) / units_j >= w @ (y - u)`.
        """
        corners = self._in_blocks()
        is_open = corners == math.inf
        corners = np.where(is_open, 0.0, corners)
        levels = (corners + 16.0 * ULP * np.abs(corners)) @ weights.T
        levels[is_open @ (weights.T > 0)] = math.inf
        lags = np.empty(len(floors))
        _least_lags(np.fmax(floors, -math.inf, order="C"), levels, levels.max(axis=1), lags)
        return lags * (1.0 + 16.0 * ULP)

    def _in_blocks(self) -> Floats:
        """The corners in blocks of neighbours. The last is filled with repeats."""
        if self._blocks is None:
            corners = self._corners[: self._sizes[1]]
            strip = _BLOCK * math.ceil(math.sqrt(len(corners) / _BLOCK))
            order = np.lexsort([corners[:, 1], corners[:, 0].argsort().argsort() // strip])
            order = np.pad(order, (0, -len(order) % _BLOCK), mode="edge")
            self._blocks = corners[order.reshape(-1, _BLOCK)]
        return self._blocks


@compiled
def _least_lags(floors: Floats, levels: Floats, ceilings: Floats, lags: Floats) -> None:
    for row in range(len(floors)):
        least = 0.0
        for block in range(len(levels)):
            if _greatest(floors, row, ceilings, block, least) < least:
                own = levels[block]
                for corner in range(len(own)):
                    least = min(least, _greatest(floors, row, own, corner, least))
        lags[row] = least


@inlined
def _greatest(floors: Floats, row: int, levels: Floats, corner: int, enough: float) -> float:
    greatest = -math.inf
    for cut in range(floors.shape[1]):
        lag = floors[row, cut] - levels[corner, cut]  # NaN, of two infinities, says nothing
        if lag > greatest:
            greatest = lag
            if greatest >= enough:
                break
    return greatest


@compiled
def _add(
    offers: Floats, units: Floats, spacing: float, members: Floats, corners: Floats, sizes: Ints
) -> int:
    """Returns how many offers were dealt with before the room ran out."""
    count = len(units)
    for index in range(len(offers)):
        if sizes[0] == len(members) or (count + 1) * sizes[1] > len(corners):
            return index
        offer, first, lead = offers[index], sizes[1], 0.0
        for corner in range(sizes[1] - 1, -1, -1):  # those above the offer move to the end
            is_above = True
            for axis in range(count):
                is_above &= offer[axis] < corners[corner, axis]
            if is_above:
                own = math.inf
                for axis in range(count):
                    own = min(own, (corners[corner, axis] - offer[axis]) / units[axis])
                first, lead = first - 1, max(lead, own)
                _swap(corners, corner, first)
        if lead == 0.0:
            continue
        kept, gain = sizes[0], 0.0
        for member in range(sizes[0] - 1, -1, -1):  # and so do the members that it dominates
            is_dominated = True
            for axis in range(count):
                is_dominated &= offer[axis] <= members[member, axis]
            if is_dominated:
                total = 0.0
                for axis in range(count):
                    total += (members[member, axis] - offer[axis]) / units[axis]
                kept, gain = kept - 1, max(gain, total)
                _swap(members, member, kept)
        if lead > spacing or gain > _LEAST_GAIN:
            for column in range(len(offer)):
                members[kept, column] = offer[column]
            sizes[0], sizes[1] = kept + 1, _lower_corners(corners, first, sizes[1], offer)
    return len(offers)


@subroutine
def _lower_corners(corners: Floats, first: int, size: int, values: Floats) -> int:
    """Replace each corner from `first` on by its projections to `values`. Returns the new size.

    A projection is left out if it lies below another along the same axis.
    """
    count, end = corners.shape[1], size
    for lowered in range(count):
        for corner in range(first, size):
            is_needed = True
            for other in range(first, size):
                is_below, is_ahead = True, other < corner
                for axis in range(count):
                    if axis != lowered:
                        is_below &= corners[corner, axis] <= corners[other, axis]
                        is_ahead |= corners[corner, axis] < corners[other, axis]
                is_needed &= not (is_below and is_ahead)
            if is_needed:
                for axis in range(count):
                    corners[end, axis] = values[axis] if axis == lowered else corners[corner, axis]
                end += 1
    for corner in range(size, end):
        _swap(corners, corner, first + corner - size)
    return first + end - size


@inlined
def _swap(table: Floats, first: int, second: int) -> None:
    for column in range(table.shape[1]):
        table[first, column], table[second, column] = table[second, column], table[first, column]
