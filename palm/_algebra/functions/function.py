"""What a function of one argument states about itself, and the bounds that follow from that."""

from abc import ABC, abstractmethod

import numpy as np

from palm._base.arrays import TINY, ULP, Bools, Floats

PRECISION = 16.0 * ULP  # of `value`: NumPy's exp, log and power are within four last places
_SLOPE_PRECISION = 2.0**-40


class Function(ABC):
    """A function `h` that is monotone on each side of zero, where `h'''` keeps its sign too."""

    @property
    @abstractmethod
    def name(self) -> str:
        """Identifies it in messages and in checkpoints."""

    @property
    def takes_negatives(self) -> bool:
        return True

    @property
    def takes_zero(self) -> bool:
        return True

    @property
    def is_plain_at_zero(self) -> bool:
        """Whether `h'''` keeps its sign through zero."""
        return False

    @abstractmethod
    def value(self, argument: Floats) -> Floats:
        """`h`, and at 0.0 or -0.0 its limit from that side."""

    @abstractmethod
    def slope(self, argument: Floats) -> Floats:
        """`h'`."""

    def is_defined(self, argument: Floats) -> Bools:
        below, zero = argument < 0, argument == 0
        defined: Bools = (argument > 0) | (below & self.takes_negatives) | (zero & self.takes_zero)
        return defined

    def __call__(self, argument: Floats) -> Floats:
        """`h`, and NaN outside its domain."""
        with np.errstate(all="ignore"):
            return np.where(self.is_defined(argument), self.value(argument), np.nan)

    def range(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The least and the most that `h` is on each interval, rounded outward but not past zero.

        The two are crossed, at infinity, where it is defined nowhere on the interval.
        """
        has_right = (high > 0) | ((high == 0) & self.takes_zero)
        has_left = (low < 0) & self.takes_negatives
        right, left = np.where(low > 0, low, 0.0), np.where(high < 0, high, -0.0)
        ends = np.array([right, np.abs(high), low, left])
        counted = np.array([has_right, has_right, has_left, has_left])
        with np.errstate(all="ignore"):
            values = self.value(ends)
            # An overflow stands for some huge number, and an underflow for some tiny one.
            slack = np.where(ends == 0, 0.0, TINY)
            below = np.minimum(values, 1e308) * (1.0 - PRECISION * np.sign(values)) - slack
            above = np.maximum(values, -1e308) * (1.0 + PRECISION * np.sign(values)) + slack
        below = np.where(np.signbit(values), below, np.maximum(below, 0.0))
        above = np.where(np.signbit(values), np.minimum(above, 0.0), above)
        return (
            below.min(axis=0, where=counted, initial=np.inf),
            above.max(axis=0, where=counted, initial=-np.inf),
        )

    def parabola(self, sign: float, low: Floats, high: Floats) -> tuple[Floats, ...]:
        """`sign * h(u) >= height + slope (u - pivot) + bend (u - pivot)^2` on each interval.

        Returns those four numbers, and a `bend` of NaN where there are none. The best `bend` for
        one `u` is the divided difference `h[pivot, pivot, u]`. Its derivative by `u` is some value
        of `h''' / 6`, which keeps its sign. So it is least at one end, and serves for all.
        """
        if not self.takes_negatives:
            low = np.maximum(low, 0.0)
        with np.errstate(all="ignore"):
            pivot = 0.5 * low + 0.5 * high
            height, slope = sign * self.value(pivot), sign * self.slope(pivot)
            ends = np.array([np.where(low == 0, 0.0, low), np.where(high == 0, -0.0, high)])
            steps, values = ends - pivot, sign * self.value(ends)
            swing = np.abs(slope) * np.abs(steps).max(axis=0)
            error = 2.0 * PRECISION * np.abs(height) + _SLOPE_PRECISION * swing + TINY
            values = np.minimum(values, 1e300)
            rises = values - height - slope * steps - (error + 2.0 * PRECISION * np.abs(values))
            bend = (rises / steps / steps).min(axis=0)
            bend, height = bend - (TINY + PRECISION * np.abs(bend)), height - error
        applies = (low >= 0) | (high <= 0) | self.is_plain_at_zero
        applies &= (low < pivot) & (pivot < high)
        return pivot, height, slope, np.where(applies, bend, np.nan)
