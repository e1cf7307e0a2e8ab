"""What a curve states about itself, and the parabola that follows from that."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from palm._base.arrays import TINY, ULP, Floats


@dataclass(frozen=True)
class Curve(ABC):
    """A function `f` of one input, defined everywhere. Its fields are numbers, and are saved."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def unit(self) -> float:
        """How far the input typically moves to move `f` by one."""

    @abstractmethod
    def value(self, x: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, x: Floats) -> Floats: ...

    @abstractmethod
    def range(self, lower: Floats, upper: Floats) -> Floats:
        """A row below `f` on each interval, and a row above."""

    @abstractmethod
    def derivatives(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The same for `f'` and for `f''`. They are not finite where `f` may have a kink."""

    def parabola(self, lower: Floats, upper: Floats, centre: Floats, half: Floats) -> Floats:
        """Rows `a, b, c, e` with `|f(centre + half z) - a - b z - c (z^2 - 1/2)| <= e`.

        That is Taylor's theorem about the centre, with each coefficient known to lie in a range.
        """
        with np.errstate(all="ignore"):
            slopes, bends = self.derivatives(centre, centre)[0], self.derivatives(lower, upper)[1]
            ranges = np.array(
                [self.range(centre, centre), slopes * half, 0.5 * bends * half * half]
            )
            height, slope, curl = ranges.mean(axis=1)
            error = 0.5 * np.ptp(ranges, axis=1) + 16.0 * ULP * np.abs(ranges).max(axis=1)
            return np.array([height + 0.5 * curl, slope, curl, error.sum(axis=0) + TINY])
