"""The posterior of a weighted sum of independent processes, such as a model's outputs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._model.posterior import Posterior


@dataclass(frozen=True, eq=False)
class PooledPosterior:
    """Its covariance is the sum of `weight^2` times each one's. All take the same inputs.

    The methods are those of `Posterior`.
    """

    terms: tuple[tuple[float, Posterior], ...]  # with positive weights

    @property
    def _precision(self) -> float:
        return 2.0 * (len(self.terms) + 2) * ULP

    @cached_property
    def careful(self) -> PooledPosterior:
        return PooledPosterior(tuple((weight, own.careful) for weight, own in self.terms))

    def variance(self, points: Floats) -> Floats:
        return np.asarray(sum(weight**2 * own.variance(points) for weight, own in self.terms))

    def variance_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        variances, gradients = np.zeros(len(points)), np.zeros(points.shape)
        for weight, own in self.terms:
            variance, gradient = own.variance_and_gradient(points)
            variances += weight**2 * variance
            gradients += weight**2 * gradient
        return variances, gradients

    def deviation_range(self, points: Floats) -> tuple[Floats, Floats]:
        ends = [weight * np.array(own.deviation_range(points)) for weight, own in self.terms]
        low, high = np.hypot.reduce(ends)
        return low * (1.0 - self._precision), high * (1.0 + self._precision)

    def joint(self, points: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """By Cauchy-Schwarz the errors add in quadrature."""
        covariances, errors = [], []
        for weight, own in self.terms:
            covariance, error = own.joint(points, steps)
            sizes = np.sqrt(np.abs(np.einsum("pjj->pj", covariance))) + 2.0 * error
            covariances.append(weight * (weight * covariance))
            errors += [weight * error, weight * math.sqrt(self._precision) * sizes]
        return np.sum(covariances, axis=0), np.hypot.reduce(errors) * (1.0 + self._precision)

    def ceiling(self, box: Floats) -> float:
        ceilings = (weight * own.ceiling(box) for weight, own in self.terms)
        return math.hypot(*ceilings) * (1.0 + self._precision)
