"""A process's unknown values at some runs, and the posterior once those are drawn."""

from __future__ import annotations

import numpy as np

from palm._algebra.expressions import values_at
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._model.acquisition import StandardDeviation, kept_positive
from palm._model.believer import after_observing
from palm._model.gain import Forecast
from palm._model.mean import PosteriorMean, rebuild, record_of, unfolding_of
from palm._model.recorded import Recorded

_JITTER = 1e-8  # of the prior variance: the noise with which a fantasy is taken as observed


class Fantasies:
    """The values at the runs are `means + factor @ z`, for a standard normal `z`.

    Given `z`, the posterior mean moves by `z @ shifts`, and the deviation is the same for any `z`.
    With `L` the Cholesky factor over the data and then the runs, the shifts are the last entries
    of `L^-1 prior(those, x)`, and so are kernel sums.
    """

    def __init__(self, model: PosteriorMean, runs: Floats) -> None:
        self._process = process = unfolding_of(model)
        self._posterior, record = process.deviation.posterior, record_of(model)
        assert record.uncertainty is not None
        self.means: Floats = np.empty(0)
        self.factor: Floats = np.empty((0, 0))
        self._weights = np.empty((len(record.centres), 0))
        if not len(runs):
            return
        if record.uncertainty.mixing is not None:
            raise InputError(
                "palm draws fantasies only from an exact Gaussian process, and this one is "
                "sparse, variational or one task of several. Use an acquisition with no baseline "
                "and no pending points."
            )
        noise = _JITTER * sum(component.variance for component in record.components)
        coordinates = record.coordinates(runs)
        self._posterior = after_observing(self._posterior, coordinates, noise)
        self.means, whole = values_at(process.mean, coordinates), self._posterior.factor
        self._weights = whole.solve(np.eye(len(whole), len(runs), len(runs) - len(whole)), "T")
        self.factor = np.asarray(np.linalg.inv(self._weights[-len(runs) :]).T, np.float64)

    def outcome(self, values: Floats | None = None) -> Forecast:
        """The process in each fantasy, given as a row of `values` at the runs."""
        process, posterior = self._process, self._posterior
        deviation = kept_positive(StandardDeviation(posterior.model, posterior, 0.0))
        known = Forecast(process.of_inputs(process.mean), process.of_inputs(deviation))
        if values is None:
            return known
        sums = (kernel_sum(posterior.model, column) for column in self._weights.T)
        draws = (values - self.means) @ self._weights[len(self._weights) - len(self.means) :]
        return known._replace(shifts=tuple(map(process.of_inputs, sums)), loadings=draws)


def normal_draws(count: int, dimension: int) -> Floats:
    """Rows that stand for a standard normal, the same on every call. `count` is a power of two."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    if not dimension:
        return np.empty((1, 0))
    uniform = qmc.Sobol(dimension, seed=0).random(count)
    # The middles of the strata, scaled to a variance of one.
    draws = ndtri((np.floor(count * uniform) + 0.5) / count)
    return np.asarray(draws / draws.std(axis=0))


def kernel_sum(model: Recorded, weights: Floats) -> Recorded:
    """`weights @ prior(centres, x)`, where the prior may have a random trend."""
    record = record_of(model)
    assert record.uncertainty is not None
    line = np.zeros(1 + model.dimension)
    if (trend := record.uncertainty.trend_factor) is not None:
        line = trend @ (weights @ (trend[0] + record.centres @ trend[1:]))
    return rebuild(model, alpha=weights, offset=line[0], slope=line[1:], uncertainty=None)
