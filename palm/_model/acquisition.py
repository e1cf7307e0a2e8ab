"""Expressions of a model's uncertainty."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from palm._algebra.expressions import Unary
from palm._base.arrays import TINY, Floats
from palm._model.normal import improvement, log_cdf, log_unit_improvement, score_of
from palm._model.pooled import PooledPosterior
from palm._model.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Deviation(Unary):
    """The root of the operand's posterior variance plus `noise`."""

    posterior: Posterior | PooledPosterior
    noise: float

    def _predict(self, points: Floats) -> Floats:
        return np.sqrt(np.maximum(self.posterior.variance(points), 0.0) + self.noise)


@dataclass(frozen=True, eq=False)
class StandardDeviation(Deviation):
    """Of one model."""

    posterior: Posterior


@dataclass(frozen=True, eq=False)
class ExpectedImprovement(Unary):
    """`E max(operand + deviation * Z, 0)` for a standard normal `Z`: the operand is the gain."""

    deviation: Deviation

    def _predict(self, points: Floats) -> Floats:
        return improvement(self.operand._predict(points), self.deviation._predict(points))


@dataclass(frozen=True, eq=False)
class LogImprovement(Unary):
    """The logarithm of `ExpectedImprovement`, accurate long after that has underflowed."""

    deviation: Deviation

    def _predict(self, points: Floats) -> Floats:
        gain, deviation = self.operand._predict(points), self.deviation._predict(points)
        return np.log(deviation) + log_unit_improvement(score_of(gain, deviation))[0]


@dataclass(frozen=True, eq=False)
class LogProbability(Unary):
    """The logarithm of the probability that `operand + deviation * Z >= 0`."""

    deviation: Deviation

    def _predict(self, points: Floats) -> Floats:
        return log_cdf(score_of(self.operand._predict(points), self.deviation._predict(points)))[0]


_Kind = TypeVar("_Kind", bound=Deviation)
Uncertain = Deviation | ExpectedImprovement | LogImprovement | LogProbability


def kept_positive(deviation: _Kind) -> _Kind:
    """The same with 1e-12 of the prior's added in quadrature, so that a logarithm is finite."""
    terms = deviation.posterior.terms
    prior = sum(weight**2 * it.variance for weight, own in terms for it in own.model.components)
    return replace(deviation, noise=deviation.noise + max(1e-24 * prior, TINY))
