"""A model with logarithms, categories or a quadratic trend, as an expression of a plain one."""

import math
from functools import cached_property

import numpy as np

from palm._algebra.expressions import Applied, Expression, Linear, values_at
from palm._algebra.functions import EXP
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._model.acquisition import StandardDeviation
from palm._model.encoding import Encoded, Encoding
from palm._model.posterior import Posterior
from palm._model.record import Record
from palm._model.recorded import Recorded, record_of


class Unfolding:
    """`model(x) = outcome(process(encoding(x)))`.

    Attributes:
        latent: The kernels and the linear trend, as a plain model of the encoding's coordinates.
    """

    def __init__(self, model: Recorded) -> None:
        self._model = self.latent = model
        self._record = record = record_of(model)
        if not record.is_plain:
            plain = Record.checked(
                record.centres,
                record.alpha,
                record.components,
                offset=record.offset,
                slope=record.slope,
                origin=record.origin,
                uncertainty=record.uncertainty,
            )
            self.latent = model._holding(plain)

    @cached_property
    def mean(self) -> Expression:
        """The process's mean, over the encoding's coordinates."""
        mean: Expression = self.latent
        if (curvature := self._record.curvature) is not None:
            origin, axes = self._record.origin, np.eye(len(curvature))
            offsets = [Linear(axis, None) - at for axis, at in zip(axes, origin, strict=True)]
            for row, offset in zip(curvature, offsets, strict=True):
                others = (float(c) * other for c, other in zip(row, offsets, strict=True) if c)
                mean += offset * sum(others, 0.0)
        return mean

    @cached_property
    def expression(self) -> Expression:
        """The model's prediction."""
        if self._record.log_outcome and self._record.log_outcome.mean:
            return self.outcome(self.mean + 0.5 * self.deviation**2)
        return self.outcome(self.mean)

    @cached_property
    def deviation(self) -> StandardDeviation:
        """The process's standard deviation, over the same coordinates."""
        return StandardDeviation(self.latent, Posterior(self.latent), 0.0)

    def of_inputs(self, inner: Expression) -> Expression:
        """An expression of the latent model, as one of the user's inputs."""
        if self._record.is_plain:
            return inner
        # Even without an encoding, the node carries the model's names, categories and bounds.
        encoding = self._record.encoding or Encoding.identity(self._model.dimension)
        return Encoded(self._model, encoding, inner)

    def outcome(self, inner: Expression) -> Expression:
        """A value of the process, as an outcome in the user's units."""
        if self._record.log_outcome is None:
            return self.of_inputs(inner)
        exponential = Applied(self.of_inputs(inner), EXP)
        return exponential - shift if (shift := self._record.log_outcome.shift) else exponential

    def spread(self, deviation: StandardDeviation) -> Expression:
        """The outcome's standard deviation, given the process's. A log outcome is lognormal."""
        if self._record.log_outcome is None:
            return self.of_inputs(deviation)
        variance = deviation**2
        scale = Applied(self.mean + 0.5 * variance, EXP)
        return self.of_inputs(scale * (Applied(variance, EXP) - 1.0) ** 0.5)

    def level(self, outcome: float, name: str) -> float:
        """The value of the process at which the outcome is `outcome`."""
        if self._record.log_outcome is None:
            return outcome
        if outcome + (shift := self._record.log_outcome.shift) <= 0:
            raise InputError(
                f"{name} is {outcome:g}, but the model is of the outcome's logarithm and puts "
                f"every outcome above {0.0 - shift:g}. Give a value above that."
            )
        return math.log(outcome + shift)

    def gradient(self, points: Floats) -> Floats:
        """The model's gradient, by the chain rule."""
        record = self._record
        coordinates = record.coordinates(points)
        undefined = np.isnan(coordinates).any(axis=1, keepdims=True)
        coordinates = np.where(undefined, 0.0, coordinates)
        slopes = self.latent.gradient(coordinates)
        if record.curvature is not None:
            slopes += (coordinates - record.origin) @ (record.curvature + record.curvature.T)
        if record.log_outcome is not None:
            if record.log_outcome.mean:
                slopes += 0.5 * self.deviation.posterior.variance_and_gradient(coordinates)[1]
            slopes *= (values_at(self.expression, points) + record.log_outcome.shift)[:, None]
        slopes = np.where(undefined, np.nan, slopes)
        return slopes if record.encoding is None else record.encoding.pulled_back(points, slopes)
