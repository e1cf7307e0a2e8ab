"""Powers, which include the square root and the reciprocal."""

from dataclasses import dataclass

import numpy as np

from palm._algebra.functions.function import Function
from palm._base.arrays import Floats


@dataclass(frozen=True)
class Power(Function):
    """`u^p`. On each side of zero, `h''' = p (p - 1) (p - 2) u^(p - 3)` keeps its sign.

    It does so through zero for the square and for odd powers above it.
    """

    exponent: float

    @property
    def name(self) -> str:
        return f"power {self.exponent!r}"

    @property
    def takes_negatives(self) -> bool:
        return self.exponent.is_integer()

    @property
    def takes_zero(self) -> bool:
        return self.exponent > 0

    @property
    def is_plain_at_zero(self) -> bool:
        return self.exponent == 2 or (self.exponent > 0 and self.exponent % 2 == 1)

    def value(self, argument: Floats) -> Floats:
        return np.power(argument, self.exponent)

    def slope(self, argument: Floats) -> Floats:
        return self.exponent * np.power(argument, self.exponent - 1.0)
