"""The natural logarithm."""

import numpy as np

from palm._algebra.functions.function import Function
from palm._base.arrays import Floats


class Log(Function):
    """For `u > 0` it rises, and `h''' = 2 / u^3 > 0`. It has no lower bound near zero."""

    name = "log"
    takes_negatives = False
    takes_zero = False

    def value(self, argument: Floats) -> Floats:
        return np.log(argument)

    def slope(self, argument: Floats) -> Floats:
        return 1.0 / argument


LOG = Log()
