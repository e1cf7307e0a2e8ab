"""Kumaraswamy's distribution function, which is what libraries warp an input by."""

from dataclasses import dataclass

import numpy as np

from palm._base.arrays import TINY, ULP, Floats
from palm._base.errors import InputError
from palm._model.curves.curve import Curve

_OUTWARD = np.array([[-1.0], [1.0]])
_PRECISION = 1e-9  # of a power, whose exponent magnifies the rounding of its base


@dataclass(frozen=True)
class Warp(Curve):
    """`1 - (1 - u^a)^b`, which rises with `u = margin + (1 - 2 margin) (x - start) / span`.

    It goes on level beyond `start` and `start + span`.
    """

    name = "warp"

    start: float
    span: float
    a: float
    b: float
    margin: float

    def __post_init__(self) -> None:
        has_shape = 1e-8 <= min(self.a, self.b) <= max(self.a, self.b) <= 1e4
        if not (has_shape and 1e-100 < self.span < 1e100 and 0.0 <= self.margin < 0.5):
            raise InputError(
                f"{self} is not a warp that palm takes: it must rise, with concentrations "
                "between 1e-8 and 1e4. Refit it with a prior on them."
            )

    @property
    def unit(self) -> float:
        return self.span

    def value(self, x: Floats) -> Floats:
        return 1.0 - self._rest(self._held(self._share(x))) ** self.b

    def slope(self, x: Floats) -> Floats:
        u = np.clip(self._held(self._share(x)), 1e-30, 1.0 - 2.0 * ULP)
        slopes = self._factor * u ** (self.a - 1.0) * self._rest(u) ** (self.b - 1.0)
        return np.where((x < self.start) | (x > self.start + self.span), 0.0, slopes)

    def inverse(self, values: Floats) -> Floats:
        """About where it has these values."""
        rest = (1.0 - np.clip(values, 0.0, 1.0)) ** (1.0 / self.b)
        u = self._held((1.0 - rest) ** (1.0 / self.a))
        return self.start + self.span * (u - self.margin) / (1.0 - 2.0 * self.margin)

    def preimage(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Intervals outside of which it is below `low` or above `high`. `range` proves each end."""
        start, end = self.inverse(low - _PRECISION), self.inverse(high + _PRECISION)
        start = np.where(self.range(start, start)[1] < low, start, -np.inf)
        return start, np.where(self.range(end, end)[0] > high, end, np.inf)

    def range(self, lower: Floats, upper: Floats) -> Floats:
        u = self._held(self._shares(lower, upper)) * (1.0 + 2.0 * ULP * _OUTWARD)
        values = 1.0 - self._rest(np.minimum(u, 1.0)) ** self.b
        return np.asarray(values + 32.0 * ULP * (1.0 + self.b) * _OUTWARD)

    def derivatives(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """With `q = 1 - u^a`, they are `a b u^(a-1) q^(b-1)`, and that times

            (a - 1) / u + (1 - b) a u^(a-1) / q,

        by `u`. Each power is monotone, and the rest is interval arithmetic.
        """
        u = self._shares(lower, upper)
        u[:, (u[0] <= self.margin) | (u[1] >= 1.0 - self.margin)] = np.nan
        rest, power = self._rest(u), _widened(u ** (self.a - 1.0))
        slopes = _widened(self._factor * power * _widened(rest ** (self.b - 1.0)))
        rates = _widened((self.a - 1.0) / u)
        rates += _widened((1.0 - self.b) * self.a * power * _widened(1.0 / rest))
        return slopes, _widened((self._rate * slopes[:, None] * rates).reshape(4, -1))

    @property
    def _rate(self) -> float:
        return (1.0 - 2.0 * self.margin) / self.span

    @property
    def _factor(self) -> float:
        return self._rate * self.a * self.b

    def _share(self, x: Floats) -> Floats:
        return self.margin + self._rate * (x - self.start)

    def _shares(self, lower: Floats, upper: Floats) -> Floats:
        u = self._share(np.array([lower, upper]))
        return np.asarray(u + (8.0 * ULP * (np.abs(u) + self.margin) + TINY) * _OUTWARD)

    def _held(self, u: Floats) -> Floats:
        return np.clip(u, self.margin, 1.0 - self.margin)

    def _rest(self, u: Floats) -> Floats:
        """`1 - u^a`, to a few roundings however small it is."""
        with np.errstate(divide="ignore"):
            return np.abs(np.expm1(self.a * np.log(u)))


def _widened(values: Floats) -> Floats:
    """A row below and a row above all the given rows, and their rounding."""
    ends = np.array([values.min(axis=0), values.max(axis=0)])
    return np.asarray(ends + (_PRECISION * np.abs(ends) + TINY) * _OUTWARD)
