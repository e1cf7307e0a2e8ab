"""The exponential."""

import numpy as np

from palm._algebra.functions.function import Function
from palm._base.arrays import Floats


class Exp(Function):
    """It rises, and `h''' = exp(u) > 0`. So `Function.parabola` touches it at the low end."""

    name = "exp"
    is_plain_at_zero = True

    def value(self, argument: Floats) -> Floats:
        return np.exp(argument)

    def slope(self, argument: Floats) -> Floats:
        return np.exp(argument)


EXP = Exp()
