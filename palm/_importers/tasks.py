"""One task or fidelity of a model of several, as a Gaussian process of the other inputs."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from palm._base.arrays import Floats, Ints
from palm._importers.prior import Covariance
from palm._model.mean import PosteriorMean


class Observations(NamedTuple):
    """Of all tasks. The covariance of the `i`th with the chosen task at `x` is

    `shares[i] * prior(x, centres[rows[i]])`.
    """

    rows: Ints
    shares: Floats
    residuals: Floats  # from the prior mean
    noise: Floats  # a diagonal that the noise's covariance is no less than
    factor: Floats  # Cholesky's, of their covariance with the noise


def at_task(
    prior: Covariance, centres: Floats, seen: Observations, noise: float | None, **fields: Any
) -> PosteriorMean:
    """The task's posterior, given the variance of its `noise` and the fields of an expansion.

    With the shares in a matrix `D`, the variance is `prior - k' D' K^-1 D k`. The observations
    tell no more than they would if all else were known, which is an exact GP with some factor `L`.
    So `I - L' D' K^-1 D L` has a square root, and that is the `mixing` of `Uncertainty`.
    """

    def by_centre(values: Floats) -> Floats:
        return np.bincount(seen.rows, values, len(centres)).astype(np.float64)

    precisions = np.maximum(seen.shares**2, 1.0) / np.maximum(seen.noise, 1e-300)
    least_noise = 1.0 / by_centre(precisions)
    loaded = seen.shares[:, None] * prior.factor(centres, least_noise)[seen.rows]
    whitened = solve_triangular(seen.factor, loaded, lower=True)
    variances, axes = np.linalg.eigh(np.eye(len(centres)) - whitened.T @ whitened)
    uncertainty = dataclasses.replace(
        prior.uncertainty(least_noise, len(centres), noise),
        mixing=axes * np.sqrt(np.maximum(variances, 0.0)),
    )
    alpha = by_centre(seen.shares * cho_solve((seen.factor, True), seen.residuals))
    return prior.expansion(centres, alpha, uncertainty=uncertainty, **fields)
