"""The part of a form that is the logarithm of an expected gain."""

from dataclasses import dataclass

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._model.gain import Gain
from palm._objective.composites import Composite

_CLIPPED = 1e130  # a logarithm below minus this may come from a score that was clipped
_FACTOR_WORK = 200.0  # of one improvement, at the four corners of its arguments' ranges


@dataclass(frozen=True, eq=False)
class GainPart(Composite):
    """Its operands are the arguments of `gain`."""

    gain: Gain

    @property
    def factors(self) -> int:
        """The improvements and chances in its formula."""
        return self.gain.weights.size * len(self.gain.loadings)

    @property
    def work(self) -> float:
        return super().work + _FACTOR_WORK * self.factors

    def range(self, lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
        """It rises with every mean, and at any means it moves one way with each deviation."""
        gain, ends = self.gain, np.empty((2, lows.shape[1]))
        for block in gain.blocks(lows.shape[1]):
            means, deviations, _ = self.ranges(lows[:, block], highs[:, block])
            for side in (0, 1):
                gains = gain.improvements(means[side], deviations[side])
                chances = gain.chances(means[side], deviations[side], deviations[1 - side])
                ends[side, block] = gain.logarithm(*gain.terms(gains, chances))
        low, high = ends + np.array([[-1.0], [1.0]]) * gain.error(ends)
        return np.where(low > -_CLIPPED, low, -np.inf), np.fmin(high, np.inf)

    def ranges(self, lows: Floats, highs: Floats) -> tuple[Floats, Floats, Floats]:
        """Both ends of each fantasy's means, and of the deviations; and the size of the shifts."""
        (low, narrow, least), (high, wide, most) = map(self.gain.split, (lows, highs))
        loadings = self.gain.loadings
        middles = (0.5 * least + 0.5 * most).T @ loadings
        sizes = (np.abs(least) + np.abs(most)).T @ np.abs(loadings)
        reaches = (0.5 * most - 0.5 * least).T @ np.abs(loadings) + (len(least) + 8) * ULP * sizes
        means = np.array(
            [low[..., None] + (middles - reaches), high[..., None] + (middles + reaches)]
        )
        means += 2.0 * ULP * np.abs(means) * np.reshape([-1.0, 1.0], (2, 1, 1, 1))
        return means, np.maximum([narrow, wide], 0.0), sizes

    def _at(self, arguments: Floats) -> tuple[Floats, Floats]:
        return self.gain.at(arguments, with_rates=True)
