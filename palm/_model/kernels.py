"""Kernel profiles as functions of squared distance.

Every profile `phi(d)` is completely monotone: `phi(0) = 1`, and its derivatives alternate in
sign. So it is positive, decreasing and convex, which is what the bounds rely on.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from palm._base.arrays import as_positive
from palm._base.errors import InputError

KERNEL_NAMES = ("rbf", "matern12", "matern32", "matern52", "rational_quadratic")
RBF, MATERN12, MATERN32, MATERN52, RATIONAL_QUADRATIC = range(len(KERNEL_NAMES))

# Added to a distance before dividing by it, so that a kink gives a huge slope and not NaN.
_TINY = 1e-80


class Kernel(NamedTuple):
    """A profile, in a form that compiled code takes too."""

    family: int
    shape: float = 0.0

    @property
    def name(self) -> str:
        return KERNEL_NAMES[self.family]


def kernel_named(name: str, shape: float | None = None) -> Kernel:
    """The kernel that users call `name`."""
    if not isinstance(name, str) or name not in KERNEL_NAMES:
        raise InputError(f"Unknown kernel {name!r}. Choose one of {', '.join(KERNEL_NAMES)}.")
    family = KERNEL_NAMES.index(name)
    if family != RATIONAL_QUADRATIC:
        if shape is not None:
            raise InputError(f"The {name} kernel has no shape. Leave shape out.")
        return Kernel(family)
    if shape is None:
        raise InputError("The rational_quadratic kernel needs shape=, a number above zero.")
    checked = as_positive(shape, "shape")
    if not 1e-20 <= checked <= 1e100:
        raise InputError(f"shape must lie between 1e-20 and 1e100, but is {checked}.")
    return Kernel(family, checked)


def slope_of(kernel: Kernel) -> tuple[Kernel, float, float]:
    """A kernel `psi`, a stretch `s` and a factor `c`, with `-2 phi'(d) = c psi(d / s^2)`."""
    family, shape = kernel
    if family == MATERN12:
        raise InputError(
            "A Matérn 1/2 kernel has a kink at each training point, and so no derivative. Nor has "
            "Matérn 3/2 a second one, or 5/2 a third. Fit a smoother kernel."
        )
    if family == RBF:
        return kernel, 1.0, 1.0
    if family == RATIONAL_QUADRATIC:
        return Kernel(family, shape + 1.0), math.sqrt(shape / (shape + 1.0)), 1.0
    factor = (2.0 * family - 1.0) / (2.0 * family - 3.0)
    return Kernel(family - 1), math.sqrt(1.0 / factor), factor


def profile(kernel: Kernel, squared: Any) -> tuple[Any, Any, Any]:
    """`phi`, `phi'` and `phi''` at a squared distance in lengthscale units.

    The same source runs on NumPy arrays and, compiled, on vector registers.
    """
    family, shape = kernel
    if family == RBF:
        decay = np.exp(-0.5 * squared)
        return decay, -0.5 * decay, 0.25 * decay
    if family == RATIONAL_QUADRATIC:
        ratio = squared * (0.5 / shape)
        decay = np.exp(-shape * np.log1p(ratio))
        inverse = 1.0 / (1.0 + ratio)
        slope = -0.5 * decay * inverse
        return decay, slope, (-0.5 - 0.5 / shape) * slope * inverse

    reach = np.sqrt((2.0 * family - 1.0) * squared)  # sqrt(2 nu) r
    decay = np.exp(-reach)
    if family == MATERN52:
        value = (1.0 + reach * (1.0 + reach * (1.0 / 3.0))) * decay
        return value, (-5.0 / 6.0) * (1.0 + reach) * decay, (25.0 / 12.0) * decay
    inverse = 1.0 / (reach + _TINY)
    if family == MATERN32:
        return (1.0 + reach) * decay, -1.5 * decay, 2.25 * decay * inverse
    slope = -0.5 * decay * inverse
    return decay, slope, -0.5 * slope * inverse * (1.0 + inverse)
