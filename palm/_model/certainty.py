"""How sure a model is at a point, and how sure it is of its own runs."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from palm._algebra.expressions import Expression, values_at
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._model.mean import PosteriorMean, record_of, unfolding_of

MOST_POINTS = 10_000  # beyond this a factorisation is too slow to make unasked
_MOST_LEFT_OUT = 500


class Moments(NamedTuple):
    """Of a model's process at some points."""

    mean: Floats
    deviation: Floats


class Certainty:
    """A model's standard deviations.

    Attributes:
        deviation: That of the process, and so of the logarithm for a log outcome.
        spread: That of the outcome.
        widening: The factor on `deviation` that a probability needs, by the fit's own account.
    """

    def __init__(self, model: PosteriorMean) -> None:
        self._process = process = unfolding_of(model)
        self.deviation: Expression = process.of_inputs(process.deviation)
        self.spread: Expression = process.spread(process.deviation)
        self.model, self._log = model, record_of(model).log_outcome
        self.is_log = self._log is not None
        self.widening = 1.0 if model.quality is None else model.quality.widening

    def quantile(self, score: float) -> Expression:
        """What the true mean stays below, as often as a standard normal stays below `score`."""
        process = self._process
        return process.outcome(process.mean + score * self.widening * process.deviation)

    def moments(self, points: Floats) -> Moments:
        """Both in one pass over the kernel's values."""
        process, coordinates = self._process, record_of(self.model).coordinates(points)
        sums, variances = process.deviation.posterior.sum_and_variance(coordinates)
        plain = record_of(process.latent)
        mean = plain.offset + (coordinates - plain.origin) @ plain.slope + sums
        if process.mean is not process.latent:
            mean = values_at(process.mean, coordinates)
        return Moments(mean, np.sqrt(np.maximum(variances, 0.0)))

    @np.errstate(over="ignore")
    def outcomes(self, moments: Moments) -> tuple[Floats, Floats]:
        """The model's prediction, and `spread`."""
        if self._log is None:
            return moments
        mean, variance = moments.mean, moments.deviation**2
        predicted = np.exp(mean + 0.5 * variance * self._log.mean) - self._log.shift
        return predicted, np.exp(mean + 0.5 * variance) * np.sqrt(np.expm1(variance))

    @np.errstate(over="ignore")
    def quantiles(self, moments: Moments, scores: Floats) -> Floats:
        """The values of `quantile`, for many scores."""
        levels = moments.mean + scores * self.widening * moments.deviation
        return np.asarray(levels if self._log is None else np.exp(levels) - self._log.shift)

    @np.errstate(divide="ignore")
    def levels(self, outcomes: Floats) -> Floats:
        """The values of the process at which the model has some outcomes."""
        return outcomes if self._log is None else np.log(np.maximum(outcomes + self._log.shift, 0))

    @cached_property
    def usual(self) -> float:
        """The root mean square of `deviation` at the runs, when each in turn is left out."""
        posterior = self._process.deviation.posterior
        centres = posterior.record.X
        rows = np.random.default_rng(0).permutation(len(centres))[:_MOST_LEFT_OUT]
        # The centres of a sparse model are not runs, and there the second is the greater.
        variances = np.maximum(
            posterior.left_out_variances(rows), posterior.variance(centres[rows])
        )
        return math.sqrt(max(float(variances.mean()), 0.0))

    def band(self, points: Floats, kappa: float = 2.0) -> list[Floats]:
        """The outcomes `kappa` standard deviations below and above the process's mean."""
        process = self._process
        ends = (process.mean + side * kappa * process.deviation for side in (-1.0, 1.0))
        return [values_at(process.outcome(end), points) for end in ends]


def certainty_of(model: PosteriorMean) -> Certainty | None:
    """`None` if the model has no covariance, or one that is too large or too near singular."""
    if record_of(model).uncertainty is None or len(model.alpha) > MOST_POINTS:
        return None
    try:
        return Certainty(model)
    except InputError:
        return None
