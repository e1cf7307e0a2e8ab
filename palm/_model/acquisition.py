"""Expressions of a model's uncertainty."""

import math
from dataclasses import dataclass

import numpy as np

from palm._algebra.expressions import Unary
from palm._base.arrays import Floats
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


def improvement_slopes(gain: Floats, deviation: Floats) -> tuple[Floats, Floats]:
    """The derivatives of the expected improvement by gain and by deviation: `Phi` and `phi`."""
    from scipy.special import ndtr

    with np.errstate(over="ignore"):
        score = np.clip(gain / np.maximum(deviation, 1e-300), -40.0, 40.0)
    return ndtr(score), np.exp(-0.5 * score**2) / math.sqrt(2.0 * math.pi)


def improvement(gain: Floats, deviation: Floats) -> Floats:
    """The expected improvement, which is homogeneous and so the sum of its slopes' products."""
    by_gain, by_deviation = improvement_slopes(gain, deviation)
    return np.maximum(by_gain * gain + by_deviation * deviation, 0.0)
