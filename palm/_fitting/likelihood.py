"""The probability of a kernel's hyperparameters, for inputs in the unit box and standard outcomes.

The hyperparameters are one vector of logarithms: the variance, each lengthscale, the noise, and
last the shape of a rational quadratic. The mean is a constant, solved for exactly. An honest score
refits many times, so the gradient is written out here, with no array of rows x rows x inputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial.distance import cdist

from palm._base.arrays import Floats, Ints
from palm._model.components import Component
from palm._model.kernels import kernel_named, profile

_LEAST_NOISE = 1e-6


class Sample(NamedTuple):
    """Distinct rows, scaled, with the noise that their replicates reveal."""

    points: Floats
    targets: Floats
    known_noise: Floats

    def take(self, rows: Ints) -> "Sample":
        return Sample(self.points[rows], self.targets[rows], self.known_noise[rows])


class Prior:
    """An independent prior on each logarithm, and the limits of the search.

    Each is normal, with one deviation below its mode and another above. A short lengthscale can
    fit any noise, so it needs strong evidence. Long ones with a large variance are merely how a
    stationary kernel draws a line or a parabola, so they need little.
    """

    def __init__(self, kernel: str, points: Floats) -> None:
        self.kernel, self.inputs = kernel, points.shape[1]
        # Far below the spacing of an input's values the likelihood is flat, the mean all needles.
        spacings = (np.median(np.diff(np.unique(column))) for column in points.T)
        # Distances in the unit box grow with the root of the number of inputs.
        length = 0.37 * self.inputs**0.5
        rows = [  # the mode, the least, the greatest; the logarithm's deviation below and above
            (1.0, 1e-3, 1e3, 1.5, 6.0),
            *((length, max(0.25 * spacing, 1e-3), 1e2, 1.2, 3.0) for spacing in spacings),
            (0.02, _LEAST_NOISE, 10.0, 3.0, 3.0),
            *([(1.0, 0.05, 1e2, 1.5, 3.0)] if kernel == "rational_quadratic" else []),
        ]
        table = np.array(rows)
        self.centre, self.limits = np.log(table[:, 0]), np.log(table[:, 1:3])
        self.below, self.above = table[:, 3:].T

    def unpack(self, logs: Floats) -> tuple[Component, float]:
        """The kernel, and the variance of the noise beyond what is known."""
        variance, *lengths = np.exp(logs[: 1 + self.inputs])
        noise, *shape = np.exp(logs[1 + self.inputs :]).tolist()
        return Component(self.kernel, lengths, variance, *shape), noise


def negative_log_posterior(
    logs: Floats, prior: Prior, blocks: Sequence[Sample]
) -> tuple[float, Floats]:
    """Minus the log posterior, up to a constant, and its gradient. The blocks are independent."""
    deviation = np.where(logs < prior.centre, prior.below, prior.above)
    standard = (logs - prior.centre) / deviation
    value, gradient = 0.5 * float(standard @ standard), standard / deviation
    covariances = [_Covariance(logs, prior, block) for block in blocks]
    totals = [covariance.inverse.sum(axis=0) for covariance in covariances]
    weighted = sum(total @ block.targets for total, block in zip(totals, blocks, strict=True))
    mean = weighted / sum(map(np.sum, totals))
    for covariance, block in zip(covariances, blocks, strict=True):
        alpha = np.einsum("ij,j->i", covariance.inverse, block.targets - mean)
        value += 0.5 * float(alpha @ (block.targets - mean)) + covariance.half_log_determinant
        gradient += covariance.gradient(alpha)
    return value, gradient


class _Covariance:
    """The covariance matrix `K` of one block."""

    def __init__(self, logs: Floats, prior: Prior, block: Sample) -> None:
        values, end = np.exp(logs), 1 + prior.inputs
        self._variance, self._noise = values[0], values[end]
        self._kernel = kernel_named(prior.kernel, *values[end + 1 :])
        self._scaled = (block.points - 0.5) / values[1:end]
        self._squared = cdist(self._scaled, self._scaled, "sqeuclidean")
        self._profile, self._slope, _ = profile(self._kernel, self._squared)
        matrix = self._variance * self._profile
        matrix.flat[:: len(matrix) + 1] += self._noise + block.known_noise
        # The limits keep the noise above 1e-9 of the variance, so this cannot fail.
        factor, _ = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        self.half_log_determinant = float(np.log(factor.diagonal()).sum())
        lower, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
        self.inverse = lower.T + lower
        self.inverse.flat[:: len(matrix) + 1] /= 2

    def gradient(self, alpha: Floats) -> Floats:
        """`trace((K^-1 - alpha alpha') dK) / 2`, for the logarithm of each hyperparameter."""
        weights = self.inverse - alpha[:, None] * alpha
        # A kink's slope is infinite at distance zero, where no lengthscale has any effect.
        pulls = np.where(self._squared > 1e-20, weights * self._slope, 0.0)
        # SciPy's BLAS, since NumPy's would wake a second pool of threads to fight with the first.
        pulled = blas.dgemm(1.0, pulls.T, self._scaled)
        stretch = (self._scaled * (pulls.sum(axis=0)[:, None] * self._scaled - pulled)).sum(axis=0)
        heights = 0.5 * self._variance * weights * self._profile
        parts = [
            [heights.sum()],
            -2 * self._variance * stretch,
            [0.5 * self._noise * weights.trace()],
        ]
        if self._kernel.traits.has_shape:
            ratio = self._squared * (0.5 / self._kernel.shape)
            change = self._kernel.shape * (ratio / (1 + ratio) - np.log1p(ratio))
            parts.append([(heights * change).sum()])
        return np.concatenate(parts)
