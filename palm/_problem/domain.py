"""The values that the inputs may take, and the scale on which each is searched."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from palm._base.arrays import Bools, Floats, Ints
from palm._problem.sparsity import Sparsity

_MANY_VALUES = 16  # an input with so many behaves much as a continuous one


@dataclass(frozen=True, eq=False)
class Domain:
    """A box, some of whose points are ruled out. The ends of each input are allowed values."""

    lower: Floats
    upper: Floats
    integers: Bools
    choices: dict[int, Floats]  # by input: a row of starts and a row of ends, in order
    log_shifts: dict[int, float]  # the inputs that are searched in `log(x + shift)`
    one_hot: tuple[Ints, ...] = ()  # groups of 0-or-1 inputs, in each of which exactly one is 1
    coded: tuple[int, ...] = ()  # inputs whose choices stand for labels, and so have no order
    sparsity: tuple[Sparsity, ...] = ()

    @cached_property
    def discrete(self) -> Bools:
        mask = self.integers.copy()
        mask[[axis for axis, (starts, ends) in self.choices.items() if (starts == ends).all()]] = (
            True
        )
        return mask

    @cached_property
    def labelled(self) -> Bools:
        """The inputs that stand for a category. A blend of their values means nothing."""
        columns = [*self.coded, *(column for group in self.one_hot for column in group)]
        return np.isin(np.arange(len(self.lower)), columns)

    @cached_property
    def counts(self) -> Floats:
        """How many values each input may take: infinitely many, unless it is discrete."""
        counts = self.upper - self.lower + 1.0
        for axis, (starts, _) in self.choices.items():
            if not self.integers[axis]:
                counts[axis] = np.count_nonzero(
                    (self.lower[axis] <= starts) & (starts <= self.upper[axis])
                )
        return np.where(self.discrete, counts, np.inf)

    @cached_property
    def fine(self) -> Bools:
        """The discrete inputs that take many values in order, as a setting with a step does."""
        return self.discrete & ~self.labelled & (self.counts >= _MANY_VALUES)

    def relaxed(self, inputs: Bools) -> Domain:
        """With some inputs free to take any value between their ends."""
        choices = {axis: pieces for axis, pieces in self.choices.items() if not inputs[axis]}
        return replace(self, integers=self.integers & ~inputs, choices=choices)

    @cached_property
    def is_continuous(self) -> bool:
        """Whether every point of the box is allowed."""
        return not (self.integers.any() or self.choices or self.sparsity)

    @cached_property
    def _starts(self) -> dict[int, Floats]:
        return {axis: np.append(starts, np.inf) for axis, (starts, _) in self.choices.items()}

    @cached_property
    def _ends(self) -> dict[int, Floats]:
        return {axis: np.append(-np.inf, ends) for axis, (_, ends) in self.choices.items()}

    def round_up(self, points: Floats) -> Floats:
        """The least allowed values that are no lower; infinite past the last choice."""
        rounded = np.where(self.integers, np.ceil(points) + 0.0, points)  # + 0.0 clears -0.0
        for axis, (_, ends) in self.choices.items():
            start = self._starts[axis][ends.searchsorted(rounded[..., axis], "left")]
            rounded[..., axis] = np.maximum(rounded[..., axis], start)
        return rounded

    def round_down(self, points: Floats) -> Floats:
        """The greatest allowed values that are no higher; infinite before the first choice."""
        rounded = np.where(self.integers, np.floor(points), points)
        for axis, (starts, _) in self.choices.items():
            end = self._ends[axis][starts.searchsorted(rounded[..., axis], "right")]
            rounded[..., axis] = np.minimum(rounded[..., axis], end)
        return rounded

    def nearest(self, points: Floats) -> Floats:
        """The closest points of the domain."""
        inside: Floats = np.minimum(np.maximum(points, self.lower), self.upper)
        if self.is_continuous:
            return inside
        nearest = self.rounded(inside)
        for group in self.one_hot:
            merits = inside[..., group] + (self.lower + self.upper)[group]
            nearest[..., group] = merits.argmax(axis=-1)[..., None] == np.arange(len(group))
        for rule in self.sparsity:
            rule.thin(nearest, self._scales_about_zero)
        return nearest

    def rounded(self, inside: Floats) -> Floats:
        """The closest allowed value of each input by itself, for points of the box."""
        below, above = self.round_down(inside), self.round_up(inside)
        return np.where(inside - below <= above - inside, below, above)

    def neighbours(self, axis: int, values: Floats) -> tuple[Floats, Floats]:
        """The allowed values of one discrete input that lie next below and above some others."""
        values = values.clip(self.lower[axis], self.upper[axis])
        below, above = (np.floor(values), np.ceil(values)) if self.integers[axis] else (values,) * 2
        if axis in self.choices:
            starts, ends = self.choices[axis]
            below = np.minimum(below, self._ends[axis][starts.searchsorted(below, "right")])
            above = np.maximum(above, self._starts[axis][ends.searchsorted(above, "left")])
        return below, above

    @cached_property
    def _scales_about_zero(self) -> Floats:
        """How far each input can be from zero, or zero if it cannot be zero."""
        can_vanish = self.rounded(np.clip(0.0, self.lower, self.upper)) == 0
        return np.where(can_vanish, np.maximum(-self.lower, self.upper), 0.0)

    def tighten(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Smaller boxes with the same allowed points. An empty one has some `lower > upper`."""
        if self.is_continuous:
            return lower, upper
        lower, upper = self._inward(lower, upper)
        for rule in self.sparsity:
            rule.tighten(lower, upper)
            lower, upper = self._inward(lower, upper)  # zero may not be among the choices
        for group in self.one_hot:
            low, high = lower[:, group], upper[:, group]
            lower[:, group] = np.maximum(low, 1.0 + high - high.sum(axis=1, keepdims=True))
            upper[:, group] = np.minimum(high, 1.0 + low - low.sum(axis=1, keepdims=True))
        return lower, upper

    def _inward(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        if not (self.choices or self.integers.any()):
            return lower.copy(), upper.copy()
        # Clipping keeps an emptied interval finite, and still empty.
        return (
            np.minimum(self.round_up(lower), np.nextafter(self.upper, np.inf)),
            np.maximum(self.round_down(upper), np.nextafter(self.lower, -np.inf)),
        )

    def around(self, point: Floats) -> tuple[Floats, Floats]:
        """A box about a point of the domain, in which every point is allowed."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for axis, pieces in self.choices.items():
            lower[axis], upper[axis] = pieces[:, np.searchsorted(pieces[1], point[axis])]
        held = self.discrete.copy()
        for rule in self.sparsity:
            held[rule.columns] |= point[rule.columns] == 0
        return np.where(held, point, lower), np.where(held, point, upper)

    def widths(self, lower: Floats, upper: Floats) -> Floats:
        """Each edge of each box, on the scale on which its input is searched.

        An undecided category is as wide as the box around its labels, taken one-hot.
        """
        widths = upper - lower
        for axis, shift in self.log_shifts.items():
            widths[..., axis] = np.log1p(widths[..., axis] / (lower[..., axis] + shift))
        for group in self.one_hot:
            widths[..., group] *= np.sqrt(widths[..., group].sum(axis=-1, keepdims=True))
        for axis in self.coded:
            first, last = np.searchsorted(
                self.choices[axis][0], [lower[..., axis], upper[..., axis]]
            )
            widths[..., axis] = np.sqrt(last - first + (last > first))
        return widths

    def between(self, lower: Floats, upper: Floats, shares: Floats | float) -> Floats:
        """The points at some shares of the way across boxes, on those same scales."""
        plain = (1.0 - shares) * lower + shares * upper
        if not self.log_shifts:
            return plain
        scaled = self.from_scale(
            (1.0 - shares) * self.to_scale(lower) + shares * self.to_scale(upper)
        )
        # Within a narrow interval the two agree, but only the plain one is sure to stay inside.
        is_wide = self.stretch_at(upper) > 1.001 * self.stretch_at(lower)
        return np.where(is_wide, np.clip(scaled, lower, upper), plain)

    def spread(self, shares: Floats) -> Floats:
        """Allowed values of each input by itself, which are even if the shares of [0, 1) are.

        They are even on the scale on which an input is searched, or else over its few values.
        """
        halves = 0.5 * self.integers
        points = self.between(self.lower, self.upper + 2.0 * halves, shares) - halves
        for axis, (starts, ends) in self.choices.items():
            sizes = ends - starts + self.discrete[axis]
            if not (self.fine[axis] and axis in self.log_shifts):
                totals = np.cumsum(sizes)
                places = shares[:, axis] * totals[-1]
                piece = totals.searchsorted(places, "right").clip(max=len(totals) - 1)
                inside = starts[piece] + places - (totals - sizes)[piece] - halves[axis]
                points[:, axis] = inside.clip(starts[piece], ends[piece])
        for group in self.one_hot:
            allowed = group[self.upper[group] > 0]
            chosen = allowed[(shares[:, group[0]] * len(allowed)).astype(np.int64)]
            points[:, group] = chosen[:, None] == group
        return self.rounded(np.clip(points, self.lower, self.upper))

    def to_scale(self, points: Floats) -> Floats:
        """The points, with each input on the scale on which it is searched."""
        scaled = points.copy()
        for axis, shift in self.log_shifts.items():
            scaled[..., axis] = np.log(np.maximum(points[..., axis], self.lower[axis]) + shift)
        return scaled

    def from_scale(self, scaled: Floats) -> Floats:
        points = scaled.copy()
        for axis, shift in self.log_shifts.items():
            points[..., axis] = np.exp(scaled[..., axis]) - shift
        return points

    def stretch_at(self, point: Floats) -> Floats:
        """How far each input moves from a point for one unit of its scale."""
        stretch = np.ones(point.shape)
        for axis, shift in self.log_shifts.items():
            stretch[..., axis] = point[..., axis] + shift
        return stretch
