"""The parts of a form that are built from other forms: products, functions and maxima.

None has a useful size or rounding error for the whole box, since a quotient has no limit and an
exponential hardly any. Their magnitude is infinite, and each bound allows for its own rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from palm._algebra.functions import Function
from palm._base.arrays import TINY, ULP, Floats
from palm._objective.form import Form, scaled

HUGE = 1e300  # stands for an overflow among values, which must stay finite for the local search
STEEPEST = 1e100  # of a slope, so that its square does not overflow near a pole


@dataclass(frozen=True, eq=False)
class Composite:
    """`coefficient` times some function of `operands`."""

    coefficient: float
    operands: tuple[Form, ...]

    @property
    def magnitude(self) -> float:
        return math.inf

    @property
    def rounding(self) -> float:
        return 0.0

    @property
    def work(self) -> float:
        """Each operand is bounded from both sides, and each step passes over the quadratics."""
        return sum(2.0 * form.work + 40.0 * (len(form.slope) + 1) ** 2 for form in self.operands)

    def negated(self) -> Self:
        return replace(self, coefficient=-self.coefficient)

    def add_to(self, points: Floats, values: Floats, gradients: Floats) -> None:
        if not len(gradients):
            arguments, slopes = [form.values(points) for form in self.operands], []
        else:
            pairs = [form.values_and_gradients(points) for form in self.operands]
            arguments, slopes = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        with np.errstate(all="ignore"):
            value, rates = self._at(np.array(arguments))
            values += _within(HUGE, self.coefficient * value)
            for rate, slope in zip(rates, slopes, strict=False):
                gradients += _within(STEEPEST, self.coefficient * rate[:, None] * slope)

    def range_at(self, points: Floats, careful: bool) -> tuple[Floats, Floats]:
        lows, highs = np.stack([form.range_at(points, careful) for form in self.operands], axis=1)
        with np.errstate(all="ignore"):
            low, high = scaled(self.coefficient, *self.range(lows, highs))
            return np.fmax(np.minimum(low, HUGE), -np.inf), np.fmin(np.maximum(high, -HUGE), np.inf)

    def range(self, lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
        """The function's range, from a row of lows and of highs for each operand."""
        raise NotImplementedError

    def _at(self, arguments: Floats) -> tuple[Floats, Floats]:
        """The function, and its derivative by each operand."""
        raise NotImplementedError


def _within(limit: float, values: Floats) -> Floats:
    return np.where(np.isnan(values), 0.0, np.minimum(np.maximum(values, -limit), limit))


class ProductPart(Composite):
    """Of two operands."""

    def range(self, lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
        """Rounded outward, but not past zero. An infinite end is never reached, so zero wins."""
        left, right = np.array([lows[0], highs[0]])[:, None], np.array([lows[1], highs[1]])
        is_zero = (left == 0) | (right == 0)
        corners = np.array([left * right, -left * right])
        below = np.minimum(corners, 1e308) * (1.0 - 4.0 * ULP * np.sign(corners)) - TINY
        below = np.where(np.signbit(corners), below, np.maximum(below, 0.0))
        least, negated = np.where(is_zero, 0.0, below).min(axis=(1, 2))
        return least, -negated

    def _at(self, arguments: Floats) -> tuple[Floats, Floats]:
        return arguments[0] * arguments[1], arguments[::-1]


@dataclass(frozen=True, eq=False)
class FunctionPart(Composite):
    """Of one operand. Outside its domain it goes on level, and a `Guard` refuses the point."""

    function: Function

    def range(self, lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
        return self.function.range(lows[0], highs[0])

    def _at(self, arguments: Floats) -> tuple[Floats, Floats]:
        inside = arguments if self.function.takes_negatives else np.maximum(arguments, 0.0)
        slopes = self.function.slope(inside)
        return self.function.value(inside[0]), np.where(np.isfinite(slopes), slopes, 0.0)


@dataclass(frozen=True, eq=False)
class MaximumPart(Composite):
    """The greatest of the operands and `least`."""

    least: float

    def range(self, lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
        return lows.max(axis=0, initial=self.least), highs.max(axis=0, initial=self.least)

    def _at(self, arguments: Floats) -> tuple[Floats, Floats]:
        greatest = arguments.max(axis=0, initial=self.least)
        is_first = np.arange(len(arguments))[:, None] == arguments.argmax(axis=0)
        return greatest, 1.0 * (is_first & (arguments == greatest))


def split_off_maxima(form: Form) -> tuple[Form, list[MaximumPart]]:
    """The form less the maxima that add to it, and those. Each is best taken as a variable."""
    maxima = [p for p in form.parts if isinstance(p, MaximumPart) and p.coefficient > 0]
    others = tuple(p for p in form.parts if p not in maxima)
    return replace(form, parts=others) if maxima else form, maxima


@dataclass(frozen=True, eq=False)
class AffinePart:
    """`constant + slope @ (x - origin)` within an operand, with an error that vanishes with it.

    So an input that starts at zero is never taken to be negative, and `log(x)` is right at 1e-30.
    """

    constant: float
    slope: Floats
    origin: Floats
    constant_error: float
    slope_errors: Floats

    magnitude = math.inf
    rounding = work = 0.0

    def negated(self) -> AffinePart:
        return replace(self, constant=-self.constant, slope=-self.slope)

    def add_to(self, points: Floats, values: Floats, gradients: Floats) -> None:
        values += self.constant + (points - self.origin) @ self.slope
        gradients += self.slope

    def range_at(self, points: Floats, careful: bool) -> tuple[Floats, Floats]:
        values, errors = self.constant + (points - self.origin) @ self.slope, self.error(points)
        return values - errors, values + errors

    def error(self, points: Floats) -> Floats:
        return self.constant_error + np.abs(points - self.origin) @ self.slope_errors

    def least(self, lower: Floats, upper: Floats) -> Floats:
        """A lower bound on each box. Less its error it is concave, and so is least at a corner."""
        steps = np.array([lower, upper]) - self.origin
        terms = (steps * self.slope - np.abs(steps) * self.slope_errors).min(axis=0)
        least: Floats = terms.sum(axis=1) + (self.constant - self.constant_error)
        return least
