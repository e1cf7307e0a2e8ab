"""Kernel profiles as functions of squared distance.

Every profile `phi(d)` is completely monotone: `phi(0) = 1`, and its derivatives alternate in
sign. So it is positive, decreasing and convex, which is what the bounds rely on.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from palm._base.arrays import as_positive
from palm._base.errors import InputError


class KernelFamily(NamedTuple):
    """What the rest of palm needs to know of a profile. `profile` has its formula.

    Attributes:
        nu: Matérn's smoothness. The other kernels' is infinite.
        reach: The distance past which the profile is below 1e-19.
        remainders: For each order of Taylor's polynomial that the kernel's functions have, up to
            two, `(c, p)` such that the remainder's variance at distance `r` is at most `c r^(2p)`.
        slope: The family of `-phi'`, unless that is infinite at zero.
        inflection: The distance below which the profile is concave in distance. It is given for
            the kernels that the paper relaxes in distance, and not in its square.
        has_shape: Whether it mixes RBF kernels by a gamma distribution of a given shape.
    """

    name: str
    nu: float
    reach: float
    remainders: tuple[tuple[float, float], ...]
    slope: str | None
    inflection: float | None = None
    has_shape: bool = False


_SMOOTH = ((1.0, 1.0), (0.75, 2.0), (5.0 / 12.0, 3.0))
_ROOT_3, _ROOT_5 = math.sqrt(3.0), math.sqrt(5.0)

FAMILIES = (
    KernelFamily("rbf", math.inf, 9.5, _SMOOTH, slope="rbf"),
    KernelFamily("matern12", 0.5, 45.0, ((2.0, 0.5),), slope=None, inflection=0.0),
    KernelFamily(
        "matern32",
        1.5,
        28.0,
        ((3.0, 1.0), (4.0 * _ROOT_3, 1.5)),
        slope="matern12",
        inflection=1.0 / _ROOT_3,
    ),
    KernelFamily(
        "matern52",
        2.5,
        23.0,
        ((5.0 / 3.0, 1.0), (25.0 / 4.0, 2.0), (20.0 * _ROOT_5 / 3.0, 2.5)),
        slope="matern32",
        inflection=(1.0 + _ROOT_5) / (2.0 * _ROOT_5),
    ),
    KernelFamily(
        "rational_quadratic", math.inf, math.inf, _SMOOTH, "rational_quadratic", has_shape=True
    ),
)
KERNEL_NAMES = tuple(family.name for family in FAMILIES)
RBF, MATERN12, MATERN32, MATERN52, RATIONAL_QUADRATIC = range(len(FAMILIES))

# Compiled code reads the table by columns.
_NU = np.array([family.nu for family in FAMILIES])
_REACH = np.array([family.reach for family in FAMILIES])
_ORDER = np.array([len(family.remainders) - 1 for family in FAMILIES])
_REMAINDERS = np.array([np.resize(family.remainders, (3, 2)) for family in FAMILIES])

# Added to a distance before dividing by it, so that a kink gives a huge slope and not NaN.
_TINY = 1e-80


class Kernel(NamedTuple):
    """A profile, in a form that compiled code takes too. `family` is its row of `FAMILIES`."""

    family: int
    shape: float = 0.0

    @property
    def traits(self) -> KernelFamily:
        return FAMILIES[self.family]

    @property
    def name(self) -> str:
        return self.traits.name


def kernel_named(name: str, shape: float | None = None) -> Kernel:
    """The kernel that users call `name`."""
    if not isinstance(name, str) or name not in KERNEL_NAMES:
        raise InputError(f"Unknown kernel {name!r}. Choose one of {', '.join(KERNEL_NAMES)}.")
    family = KERNEL_NAMES.index(name)
    if not FAMILIES[family].has_shape:
        if shape is not None:
            raise InputError(f"The {name} kernel has no shape. Leave shape out.")
        return Kernel(family)
    if shape is None:
        raise InputError(f"The {name} kernel needs shape=, a number above zero.")
    checked = as_positive(shape, "shape")
    if not 1e-20 <= checked <= 1e100:
        raise InputError(f"shape must lie between 1e-20 and 1e100, but is {checked}.")
    return Kernel(family, checked)


def slope_of(kernel: Kernel) -> tuple[Kernel, float, float]:
    """A kernel `psi`, a stretch `s` and a factor `c`, with `-2 phi'(d) = c psi(d / s^2)`."""
    traits, shape = kernel.traits, kernel.shape
    if traits.slope is None:
        raise InputError(
            "A Matérn 1/2 kernel has a kink at each training point, and so no derivative. Nor has "
            "Matérn 3/2 a second one, or 5/2 a third. Fit a smoother kernel."
        )
    family = KERNEL_NAMES.index(traits.slope)
    if traits.has_shape:
        return Kernel(family, shape + 1.0), math.sqrt(shape / (shape + 1.0)), 1.0
    factor = traits.nu / (traits.nu - 1.0) if math.isfinite(traits.nu) else 1.0
    return Kernel(family), math.sqrt(1.0 / factor), factor


# Compiled code calls the functions from here to `profile`, too.


def is_gaussian(kernel: Kernel) -> bool:
    """Whether it is the RBF kernel, which alone is a product over the axes."""
    return kernel.family == RBF


def smoothness(kernel: Kernel) -> int:
    """How many derivatives every function in the kernel's space has, up to two."""
    return int(_ORDER[kernel.family])


def reach_of(kernel: Kernel) -> float:
    """The distance past which the profile is below 1e-19."""
    return float(_REACH[kernel.family])


def leading_remainder(kernel: Kernel, order: int) -> tuple[float, float]:
    """The table's `remainders`. A shape multiplies `c` by a moment of the gamma distribution."""
    coefficient = _REMAINDERS[kernel.family, order, 0]
    for step in range(1, order + 1):
        coefficient *= 1.0 + (step / kernel.shape if kernel.shape else 0.0)
    return coefficient, _REMAINDERS[kernel.family, order, 1]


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

    reach = np.sqrt(2.0 * _NU[family] * squared)
    decay = np.exp(-reach)
    if family == MATERN52:
        value = (1.0 + reach * (1.0 + reach * (1.0 / 3.0))) * decay
        return value, (-5.0 / 6.0) * (1.0 + reach) * decay, (25.0 / 12.0) * decay
    inverse = 1.0 / (reach + _TINY)
    if family == MATERN32:
        return (1.0 + reach) * decay, -1.5 * decay, 2.25 * decay * inverse
    slope = -0.5 * decay * inverse
    return decay, slope, -0.5 * slope * inverse * (1.0 + inverse)


def long_profile(kernel: Kernel, squared: Any) -> tuple[Any, Any]:
    """`phi` and `phi'` in extended precision, with no constant rounded to a double on the way."""
    squared = np.asarray(squared, np.longdouble)
    if kernel.family != MATERN52:
        shape: Any = np.longdouble(kernel.shape)
        return profile(Kernel(kernel.family, shape), squared)[:2]
    reach = np.sqrt(5 * squared)
    decay = np.exp(-reach)
    return (1 + reach * (1 + reach / 3)) * decay, -5 * (1 + reach) * decay / 6
