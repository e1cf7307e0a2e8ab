"""How sure a model is at a point, and how sure it is of its own runs."""

import math
from functools import cached_property

import numpy as np

from palm._algebra.expressions import Expression, values_at
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._model.mean import PosteriorMean, record_of, unfolding_of

MOST_POINTS = 10_000  # beyond this a factorisation is too slow to make unasked
_MOST_LEFT_OUT = 500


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

    def quantiles_at(self, point: Floats, scores: Floats) -> Floats:
        """`quantile` at one point, for many scores."""
        (mean,) = values_at(self._process.of_inputs(self._process.mean), point[None])
        levels = mean + scores * self.widening * values_at(self.deviation, point[None])
        return np.asarray(levels if self._log is None else np.exp(levels) - self._log.shift)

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
