"""The parts of a form that depend on a posterior standard deviation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from palm._algebra.expressions import values_at
from palm._base.arrays import ULP, Floats, Ints
from palm._model.acquisition import StandardDeviation, improvement, improvement_slopes
from palm._objective.form import Form, scaled


@dataclass(frozen=True, eq=False)
class DeviationPart:
    """`coefficient * expression(x[columns])`."""

    coefficient: float
    expression: StandardDeviation
    columns: Ints
    ceiling: float  # of the expression, in the problem's box

    @classmethod
    def over(
        cls, box: Floats, coefficient: float, expression: StandardDeviation, columns: Ints
    ) -> DeviationPart:
        posterior = expression.posterior
        _ = posterior.least_eigenvalue  # refuses a singular matrix before the search begins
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
        points = len(self.expression.posterior.model.alpha)
        return points * (len(self.columns) + 1) * (20 + points / 16)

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
