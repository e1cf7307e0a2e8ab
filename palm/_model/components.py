"""The prior and posterior of a Gaussian process, as plain data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from palm._base.arrays import Floats, as_floats, as_positive
from palm._base.errors import InputError
from palm._model.kernels import Kernel, kernel_named, profile

MAX_FACTORED_POINTS = 20_000
_BLOCK = 1 << 16  # kernel entries computed at once
_WORTH_SCIPY = 3e7  # entries times axes, which take as long as it does to load


@dataclass(frozen=True, eq=False, init=False)
class Component:
    """One summand of a kernel: `variance * profile(|(x - x') / lengthscales|)`.

    `lengthscales` is one number, or one for each input. The component ignores an input whose
    lengthscale is `inf`.
    """

    kernel: str
    lengthscales: Floats
    variance: float
    shape: float | None

    def __init__(
        self, kernel: str, lengthscales: Any, variance: float = 1.0, shape: float | None = None
    ) -> None:
        checked = kernel_named(kernel, shape)
        lengths = np.atleast_1d(as_floats(lengthscales, "lengthscales", finite=False).squeeze())
        if lengths.ndim != 1 or not (lengths >= 1e-300).all():
            raise InputError(f"lengthscales must be a list of numbers above zero: got {lengths}.")
        vars(self).update(
            kernel=kernel,
            lengthscales=lengths,
            variance=as_positive(variance, "variance"),
            shape=None if shape is None else checked.shape,
        )


def kernel_of(component: Component) -> Kernel:
    """The component's profile."""
    return kernel_named(component.kernel, component.shape)


def with_dimension(component: Component, dimension: int) -> Component:
    """The component with one lengthscale for each input."""
    if len(component.lengthscales) == dimension:
        return component
    if len(component.lengthscales) != 1:
        raise InputError(
            f"There are {len(component.lengthscales)} lengthscales for {dimension} inputs. "
            "Give one number, or one for each column of X."
        )
    lengths = np.broadcast_to(component.lengthscales, dimension)
    return Component(component.kernel, lengths, component.variance, component.shape)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What a model needs beyond its weights to give a standard deviation, in the user's units.

    With `x` measured from the model's origin, the prior covariance is the components' sum plus
    that of a random affine function,

        prior(x, x') = sum(components) + ([1, x] @ trend_factor) . ([1, x'] @ trend_factor).

    With `L L' = prior(X, X) + diag(noise)` and `v = L^-1 prior(X, x)`, the posterior variance is

        prior(x, x) - |v|^2 + |v @ mixing - [1, x] @ trend_mixing|^2.

    An exact GP has neither mixing matrix. For a variational one, `noise` is the jitter and
    `mixing` a factor of the whitened covariance. Universal kriging uses both.
    """

    noise: Floats  # (N,)
    observation_noise: float | None = None  # the variance of a new observation, if known
    trend_factor: Floats | None = None  # (1 + D, any)
    mixing: Floats | None = None  # (N, M)
    trend_mixing: Floats | None = None  # (1 + D, M)


def row_blocks(rows: int, columns: int) -> Iterable[slice]:
    """Slices of rows, each small enough that its kernel matrix stays in cache."""
    step = max(1, _BLOCK // max(columns, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


def kernel_matrix(
    components: Sequence[Component], left: Floats, right: Floats, *, is_large: bool = False
) -> Floats:
    """The summed kernel between the rows of `left` and of `right`. A large one is left to SciPy."""
    matrix = np.zeros((len(left), len(right)))
    for rows in row_blocks(*matrix.shape):
        for component in components:
            squared = _metric(component.lengthscales, is_large)(left[rows], right)
            matrix[rows] += component.variance * _heights(kernel_of(component), squared)
    return matrix


def correlation_matrix(kernel: Kernel, centres: Floats, lengthscales: Floats) -> Floats:
    """The profile between each pair of centres. Half is computed, and a large one by SciPy."""
    count = len(centres)
    distances = _metric(lengthscales, count * centres.size > _WORTH_SCIPY)
    matrix = np.empty((count, count))
    for rows in row_blocks(count, count):
        block = _heights(kernel, distances(centres[rows], centres[: rows.stop]))
        matrix[rows, : rows.stop], matrix[: rows.stop, rows] = block, block.T
    return matrix


def _metric(lengthscales: Floats, is_large: bool) -> Callable[[Floats, Floats], Floats]:
    if is_large and (np.abs(np.log10(lengthscales)) < 100).all():
        from scipy.spatial.distance import cdist  # it too subtracts before it scales

        return partial(cdist, metric="sqeuclidean", w=1.0 / lengthscales**2)
    return partial(_squared_distances, lengthscales=lengthscales)


@np.errstate(over="ignore", under="ignore")
def _squared_distances(left: Floats, right: Floats, lengthscales: Floats) -> Floats:
    """Subtracting before scaling keeps every digit of nearby points far from zero."""
    squared = np.zeros((len(left), len(right)))
    for axis in np.isfinite(lengthscales).nonzero()[0].tolist():
        squared += ((left[:, axis, None] - right[:, axis]) / lengthscales[axis]) ** 2
    return squared


@np.errstate(over="ignore", under="ignore")
def _heights(kernel: Kernel, squared: Floats) -> Floats:
    return np.asarray(profile(kernel, np.minimum(squared, 1e280))[0])


def covariance_factor(
    components: Sequence[Component], centres: Floats, uncertainty: Uncertainty
) -> Floats:
    """The lower Cholesky factor of `prior(X, X) + diag(noise)`."""
    from scipy.linalg import cholesky

    if len(centres) > MAX_FACTORED_POINTS:
        raise InputError(
            f"Factoring the kernel matrix is limited to {MAX_FACTORED_POINTS:,} points, and there "
            f"are {len(centres):,}. Use a sparse or variational GP, or give the weights directly."
        )

    def covariances(component: Component) -> Floats:
        used = np.isfinite(component.lengthscales)
        own = centres.compress(used, axis=1), component.lengthscales[used]
        matrix = correlation_matrix(kernel_of(component), *own)
        matrix *= component.variance
        return matrix

    matrix = covariances(components[0]) if components else np.zeros((len(centres),) * 2)
    for component in components[1:]:
        matrix += covariances(component)
    if uncertainty.trend_factor is not None:
        features = uncertainty.trend_factor[0] + centres @ uncertainty.trend_factor[1:]
        matrix += features @ features.T
    matrix[np.diag_indices_from(matrix)] += uncertainty.noise
    try:
        # The transpose is the same matrix in Fortran order, which LAPACK factors in place.
        factor: Floats = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise InputError(
            "The kernel matrix is singular: points repeat, or lie too close for these "
            "lengthscales. Raise noise, for example to 1e-8 times the variance."
        ) from None
    return factor
