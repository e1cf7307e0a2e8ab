"""Expressions of a model's uncertainty."""

from dataclasses import dataclass, replace

import numpy as np

from palm._algebra.expressions import Unary
from palm._base.arrays import TINY, Floats
from palm._model.normal import improvement, log_cdf, log_unit_improvement, score_of
from palm._model.posterior import Posterior


@dataclass(frozen=True, eq=False)
class StandardDeviation(Unary):
    """The root of the operand's posterior variance plus `noise`."""

    posterior: Posterior
    noise: float

    def _predict(self, points: Floats) -> Floats:
        return np.sqrt(np.maximum(self.posterior.variance(points), 0.0) + self.noise)


@dataclass(frozen=True, eq=False)
class ExpectedImprovement(Unary):
    """`E max(operand + deviation * Z, 0)` for a standard normal `Z`: the operand is the gain."""

    deviation: StandardDeviation

    def _predict(self, points: Floats) -> Floats:
        return improvement(self.operand._predict(points), self.deviation._predict(points))


@dataclass(frozen=True, eq=False)
class LogImprovement(Unary):
    """The logarithm of `ExpectedImprovement`, accurate long after that has underflowed."""

    deviation: StandardDeviation

    def _predict(self, points: Floats) -> Floats:
        gain, deviation = self.operand._predict(points), self.deviation._predict(points)
        return np.log(deviation) + log_unit_improvement(score_of(gain, deviation))[0]


@dataclass(frozen=True, eq=False)
class LogProbability(Unary):
    """The logarithm of the probability that `operand + deviation * Z >= 0`."""

    deviation: StandardDeviation

    def _predict(self, points: Floats) -> Floats:
        return log_cdf(score_of(self.operand._predict(points), self.deviation._predict(points)))[0]


Uncertain = StandardDeviation | ExpectedImprovement | LogImprovement | LogProbability


def kept_positive(deviation: StandardDeviation) -> StandardDeviation:
    """The same with 1e-12 of the prior's added in quadrature, so that a logarithm is finite."""
    prior = sum(component.variance for component in deviation.posterior.model.components)
    return replace(deviation, noise=deviation.noise + max(1e-24 * prior, TINY))
