"""Any kernel as a few RBF kernels of different widths, with a proved error."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._model.kernels import Kernel, is_gaussian, profile

_SIZES = (4, 6, 8, 10, 12, 16, 20, 24, 32)
_POWER = 0.3  # the quadrature converges fastest in about this power of the gamma variable
_LOG_DISTANCES = -80.0, 100.0  # the squared distances that are sampled
_SPACING = 2.0**-7
# A cubic through four evenly spaced samples is at most 1.25 times the largest between the middle
# two, and errs by 3/128 h^4 times the fourth derivative. That of exp(-exp(u)) is below 1.2.
_LEBESGUE, _INTERPOLATION = 1.25, (3.0 / 128.0) * _SPACING**4 * 2.0 * 1.2


class ScaleMixture(NamedTuple):
    """`|phi(d) - sum(shares * exp(-scales * d / 2))| <= error`, for every `d >= 0`."""

    scales: Floats
    shares: Floats
    error: float


def mixture_within(kernel: Kernel, error: float) -> ScaleMixture:
    """The smallest mixture that is so close, or else the largest that is worth its cost."""
    if is_gaussian(kernel):
        return ScaleMixture(np.ones(1), np.ones(1), 0.0)
    for size in _SIZES:
        if (mixture := _mixture(kernel, size)).error <= error:
            break
    return mixture


@lru_cache(maxsize=256)
def _mixture(kernel: Kernel, size: int) -> ScaleMixture:
    """Gauss's quadrature of the gamma distribution of `scale`, or for Matérn of its inverse."""
    is_direct = kernel.traits.has_shape
    shape = min(max(kernel.shape, 0.1), 1e8) if is_direct else kernel.traits.nu
    reach = 45.0 / shape + 9.0 / math.sqrt(shape)
    logs = np.linspace(-reach, math.log1p(reach), 1500)
    masses = np.exp(shape * (logs - np.expm1(logs)))
    nodes, shares = _gauss(np.log1p(2.0 * np.exp(_POWER * logs)), masses / masses.sum(), size)
    scales = (0.5 * np.expm1(nodes)) ** ((1.0 if is_direct else -1.0) / _POWER)
    return ScaleMixture(scales, shares, _error(kernel, scales, shares))


def _gauss(points: Floats, masses: Floats, size: int) -> tuple[Floats, Floats]:
    """The nodes and weights of a discrete distribution's rule, by Golub and Welsch's method."""
    basis, vector = np.zeros((size, len(points))), np.sqrt(masses)
    for row in range(size):
        basis[row] = vector / np.linalg.norm(vector)
        vector = points * basis[row]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
    nodes, vectors = np.linalg.eigh((basis * points) @ basis.T)
    return nodes, vectors[0] ** 2


def _error(kernel: Kernel, scales: Floats, shares: Floats) -> float:
    """Both sides are smooth in `log d` between the samples, and monotone beyond them."""
    squared = np.exp(np.arange(*_LOG_DISTANCES, _SPACING))
    exact = profile(kernel, squared)[0]
    mixed = shares @ np.exp(np.maximum(np.outer(-0.5 * scales, squared), -700.0))
    between = _LEBESGUE * np.abs(exact - mixed).max() + _INTERPOLATION
    before = max(1.0 - mixed[1], shares.sum() - exact[1])
    after = max(exact[-2], mixed[-2])
    return float(max(between, before, after)) + 256.0 * ULP
