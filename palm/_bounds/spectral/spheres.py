"""The highest point of a quadratic on a sphere: the trust-region problem, by its dual."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from palm._base.arrays import ULP, Floats

_MULTIPLIERS = np.geomspace(1e-7, 1e3, 400)


class CentredQuadratic(NamedTuple):
    """`constant + gradient @ t + t @ matrix @ t`."""

    constant: float
    gradient: Floats
    matrix: Floats


def spherical_cap(
    gradient: Floats, matrix: Floats, radius: float, error: float
) -> tuple[float, float] | None:
    """`a` and `b`, least at the radius, with `gradient @ t + t @ matrix @ t <= a + b |t|^2`.

    Both have `error` to spare. An eigenvalue routine proposes them, and Cholesky's proves them.
    """
    if not error < math.inf:
        return None
    (values, axes, _), size = lapack.dsyevd(matrix), len(gradient) + 1
    scale = np.abs(values).max() + np.linalg.norm(gradient) / radius + 1e-100
    rates = values[-1] + scale * _MULTIPLIERS
    constants = 0.25 * (1.0 / (rates[:, None] - values)) @ (gradient @ axes) ** 2
    best = (constants + rates * radius**2).argmin()
    constant, rate = constants[best] + 1e-9 * scale, rates[best] + 1e-9 * scale

    bordered = np.block([[-matrix, -0.5 * gradient[:, None]], [-0.5 * gradient, constant]])
    bordered[range(size - 1), range(size - 1)] += rate
    factor, failed = lapack.dpotrf(bordered)
    margin = 4.0 * (size + 8) * ULP * (float(np.trace(bordered)) + abs(rate)) + error
    return None if failed or not np.isfinite(factor).all() else (constant + margin, rate + margin)
