"""A flattened expression: an affine function plus nonlinear parts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from palm._base.arrays import Floats


class Part(Protocol):
    """A nonlinear summand, with its coefficient built in."""

    @property
    def magnitude(self) -> float:
        """The part never exceeds this in size, anywhere in the problem's box.

        If it is infinite, whoever adds the part allows for the rounding of that, place by place.
        """

    @property
    def rounding(self) -> float:
        """The error that is allowed for everywhere. Only `range_at` knows a point's whole error."""

    @property
    def work(self) -> float:
        """The rough cost of bounding one box, in kernel terms times axes."""

    def negated(self) -> Self: ...

    def add_to(self, points: Floats, values: Floats, gradients: Floats) -> None:
        """Add the part's value at each point, and its gradient unless `gradients` is empty."""

    def range_at(self, points: Floats, careful: bool) -> tuple[Floats, Floats]:
        """Numbers below and above the exact value at each point. `careful` narrows them, slowly."""


def scaled(factor: float, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """A range times a number. `Form.range_at` allows for the product's rounding."""
    return (factor * low, factor * high) if factor >= 0 else (factor * high, factor * low)


@dataclass(frozen=True, eq=False)
class Form:
    """`constant + slope @ (x - origin) + sum(parts)`, over the problem's box."""

    constant: float
    slope: Floats
    origin: Floats
    parts: tuple[Part, ...]
    affine_size: float  # of the affine function's terms, before they cancel
    precision: float  # the relative error of the affine function, and of adding the parts to it

    @cached_property
    def magnitude(self) -> float:
        """The form never exceeds this in size."""
        return self.affine_size + sum(part.magnitude for part in self.parts)

    @cached_property
    def own_rounding(self) -> float:
        """The error of the affine function, and of adding the limited parts to it, anywhere."""
        sizes = (part.magnitude for part in self.parts if part.magnitude < math.inf)
        return self.precision * (self.affine_size + sum(sizes))

    @cached_property
    def rounding(self) -> float:
        """The error that is allowed for everywhere. Only `range_at` knows a point's whole error."""
        return self.own_rounding + sum(part.rounding for part in self.parts)

    @cached_property
    def has_slope(self) -> bool:
        return bool(np.count_nonzero(self.slope))

    @cached_property
    def work(self) -> float:
        return sum(part.work for part in self.parts)

    @cached_property
    def negative(self) -> Form:
        parts = tuple(part.negated() for part in self.parts)
        return replace(self, constant=-self.constant, slope=-self.slope, parts=parts)

    @cached_property
    def penalties(self) -> tuple[HingePart, ...]:
        """The hinges that add to the form. Each acts as a constraint with a price."""
        return tuple(p for p in self.parts if isinstance(p, HingePart) and p.coefficient > 0)

    @property
    def without_penalties(self) -> Form:
        return self._smooth if self.penalties else self

    @cached_property
    def _smooth(self) -> Form:
        return replace(self, parts=tuple(p for p in self.parts if p not in self.penalties))

    def values(self, points: Floats) -> Floats:
        """The value at each row of `points`."""
        return self._evaluate(points, np.empty((0, len(self.slope))))

    def values_and_gradients(self, points: Floats) -> tuple[Floats, Floats]:
        gradients = np.empty(points.shape)
        gradients[:] = self.slope
        return self._evaluate(points, gradients), gradients

    def range_at(self, points: Floats, careful: bool = False) -> tuple[Floats, Floats]:
        """Numbers below and above the exact value at each point. `careful` narrows them, slowly."""
        points = np.array(points, dtype=np.float64, order="C")
        affine = (points - self.origin) @ self.slope + self.constant
        error = self.precision * self.affine_size
        low, high = affine - error, affine + error
        for part in self.parts:
            least, most = part.range_at(points, careful)
            low += least - self.precision * np.abs(least)
            high += most + self.precision * np.abs(most)
        return low, high

    def _evaluate(self, points: Floats, gradients: Floats) -> Floats:
        points = np.array(points, dtype=np.float64, order="C")
        values = (points - self.origin) @ self.slope if self.has_slope else np.zeros(len(points))
        values += self.constant
        for part in self.parts:
            part.add_to(points, values, gradients)
        return values


@dataclass(frozen=True, eq=False)
class HingePart:
    """`coefficient * max(inner, 0)`."""

    coefficient: float
    inner: Form

    @property
    def magnitude(self) -> float:
        return abs(self.coefficient) * self.inner.magnitude

    @property
    def rounding(self) -> float:
        return abs(self.coefficient) * self.inner.rounding

    @property
    def work(self) -> float:
        return self.inner.work

    def negated(self) -> HingePart:
        return HingePart(-self.coefficient, self.inner)

    def add_to(self, points: Floats, values: Floats, gradients: Floats) -> None:
        if len(gradients):
            inner, slopes = self.inner.values_and_gradients(points)
            gradients += self.coefficient * (inner > 0)[:, None] * slopes
        else:
            inner = self.inner.values(points)
        values += self.coefficient * np.maximum(inner, 0.0)

    def range_at(self, points: Floats, careful: bool) -> tuple[Floats, Floats]:
        return scaled(self.coefficient, *np.maximum(self.inner.range_at(points, careful), 0.0))
