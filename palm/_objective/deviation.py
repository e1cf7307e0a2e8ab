"""The parts of a form that depend on a posterior standard deviation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from palm._algebra.expressions import values_at
from palm._base.arrays import ULP, Floats, Ints
from palm._model.acquisition import Deviation
from palm._model.normal import (
    LARGEST_SCORE,
    improvement,
    improvement_slopes,
    log_cdf,
    log_error,
    log_unit_improvement,
    score_of,
)
from palm._objective.composites import Composite
from palm._objective.form import Form, scaled


@dataclass(frozen=True, eq=False)
class DeviationPart:
    """`coefficient * expression(x[columns])`."""

    coefficient: float
    expression: Deviation
    columns: Ints
    ceiling: float  # of the expression, in the problem's box

    @classmethod
    def over(
        cls, box: Floats, coefficient: float, expression: Deviation, columns: Ints
    ) -> DeviationPart:
        posterior = expression.posterior
        for _, own in posterior.terms:  # a singular matrix is refused before the search begins
            _ = own.least_eigenvalue
        ceiling = math.hypot(posterior.ceiling(box[:, columns]), math.sqrt(expression.noise))
        return cls(coefficient, expression, columns, ceiling * (1.0 + 4.0 * ULP))

    @property
    def magnitude(self) -> float:
        return abs(self.coefficient) * self.ceiling

    @property
    def rounding(self) -> float:
        """That of the root alone: the variance's own error differs hugely from place to place."""
        return 16.0 * ULP * self.magnitude

    @property
    def work(self) -> float:
        counts = (len(own.model.alpha) for _, own in self.expression.posterior.terms)
        return sum(points * (len(self.columns) + 1) * (20 + points / 16) for points in counts)

    def negated(self) -> DeviationPart:
        return replace(self, coefficient=-self.coefficient)

    def add_to(self, points: Floats, values: Floats, gradients: Floats) -> None:
        own = points[:, self.columns]
        if not len(gradients):
            values += self.coefficient * values_at(self.expression, own)
            return
        variance, slopes = self.expression.posterior.variance_and_gradient(own)
        deviation = np.sqrt(np.maximum(variance, 0.0) + self.expression.noise)
        values += self.coefficient * deviation
        safe = np.maximum(deviation, 1e-12 * self.ceiling + 1e-300)
        gradients[:, self.columns] += 0.5 * self.coefficient * slopes / safe[:, None]

    def range_at(self, points: Floats, careful: bool) -> tuple[Floats, Floats]:
        posterior, noise = self.expression.posterior, math.sqrt(self.expression.noise)
        ends = (posterior.careful if careful else posterior).deviation_range(
            points[:, self.columns]
        )
        low, high = np.hypot(ends, noise)
        high = np.minimum(high * (1.0 + 4.0 * ULP), self.ceiling)
        return scaled(self.coefficient, low * (1.0 - 4.0 * ULP), high)


@dataclass(frozen=True, eq=False)
class ImprovementPart:
    """`coefficient * E max(gain + deviation * Z, 0)`."""

    coefficient: float
    gain: Form
    deviation: DeviationPart

    @property
    def magnitude(self) -> float:
        return abs(self.coefficient) * (self.gain.magnitude + self.deviation.magnitude)

    @property
    def formula_error(self) -> float:
        """The error of the improvement's formula, for exact arguments."""
        return 32.0 * ULP * (self.gain.magnitude + self.deviation.magnitude)

    @property
    def rounding(self) -> float:
        inherited = self.gain.rounding + self.deviation.rounding  # neither slope exceeds one
        return abs(self.coefficient) * (inherited + 2.0 * self.formula_error)

    @property
    def work(self) -> float:
        return self.gain.work + self.deviation.work

    def negated(self) -> ImprovementPart:
        return replace(self, coefficient=-self.coefficient)

    def add_to(self, points: Floats, values: Floats, gradients: Floats) -> None:
        deviation, deviation_slopes = np.zeros_like(values), np.zeros_like(gradients)
        self.deviation.add_to(points, deviation, deviation_slopes)
        if len(gradients):
            gain, gain_slopes = self.gain.values_and_gradients(points)
            by_gain, by_deviation = improvement_slopes(gain, deviation)
            slopes = by_gain[:, None] * gain_slopes + by_deviation[:, None] * deviation_slopes
            gradients += self.coefficient * slopes
        else:
            gain = self.gain.values(points)
        values += self.coefficient * improvement(gain, deviation)

    def range_at(self, points: Floats, careful: bool) -> tuple[Floats, Floats]:
        gains, deviations = (
            np.array(part.range_at(points, careful)) for part in (self.gain, self.deviation)
        )
        low, high = improvement(gains, deviations)  # it rises with both
        below, above = 32.0 * ULP * (np.abs(gains) + deviations)
        return scaled(self.coefficient, np.maximum(low - below, 0.0), high + above)


@dataclass(frozen=True, eq=False)
class LogPart(Composite):
    """The logarithm of an expected improvement or a probability, of a gain and its deviation."""

    is_improvement: bool

    @property
    def deviation(self) -> DeviationPart:
        (part,) = self.operands[1].parts
        assert isinstance(part, DeviationPart)
        return part

    @property
    def least_deviation(self) -> float:
        return math.sqrt(self.deviation.expression.noise) * (1.0 - 2.0 * ULP)

    @property
    def work(self) -> float:
        return sum(form.work for form in self.operands)

    def curve(self, scores: Floats) -> tuple[Floats, Floats]:
        """The value at a deviation of one, and its slope."""
        return log_unit_improvement(scores) if self.is_improvement else log_cdf(scores)

    def range(self, lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
        """Both rise with the gain, and for each gain they move one way with the deviation."""
        gains = np.array([lows[0], highs[0]])[:, None]
        deviations = np.maximum([lows[1], highs[1]], self.least_deviation)
        scores = score_of(gains, deviations)
        heights, logs = self.curve(scores)[0], self.is_improvement * np.log(deviations)
        errors = log_error(np.abs(heights) + np.abs(logs), scores)
        # A score that was clipped gives no bound on its own side.
        low = np.where(scores > -LARGEST_SCORE, heights + logs - errors, -np.inf)[0].min(axis=0)
        high = np.where(scores < LARGEST_SCORE, heights + logs + errors, np.inf)[1].max(axis=0)
        return low, high if self.is_improvement else np.minimum(high, 0.0)

    def _at(self, arguments: Floats) -> tuple[Floats, Floats]:
        gain, deviation = arguments
        score = score_of(gain, deviation)
        height, slope = self.curve(score)
        rates = np.array([slope, self.is_improvement - slope * score]) / deviation
        return height + self.is_improvement * np.log(deviation), rates
