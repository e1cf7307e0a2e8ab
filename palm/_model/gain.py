"""The expected gain over a front, averaged over fantasies that share their variances.

It is the expected gain in hypervolume, the noisy expected improvement, and both at once. In each
fantasy the outcomes are independent and normal, so a corner's term is a product of expected
improvements. The gain is convex and rising in each outcome. So its expectation rises with every
mean and deviation, and is convex in each outcome's pair of them. An outcome that is a limit
multiplies all that by its probability of being at least zero.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from palm._algebra.expressions import Expression, Joint, joint_inputs
from palm._base.arrays import TINY, ULP, Floats, Ints
from palm._model.components import row_blocks
from palm._model.fronts import Corners
from palm._model.normal import log_cdf, log_unit_improvement, score_of


class Forecast(NamedTuple):
    """In each fantasy, normal with this deviation about `mean + loadings[fantasy] @ shifts`."""

    mean: Expression
    deviation: Expression
    shifts: tuple[Expression, ...] = ()
    loadings: Floats = np.empty((1, 0))


class Factors(NamedTuple):
    """Their logarithms, the scores of which those are functions, and their slopes by the scores."""

    logs: Floats
    scores: Floats
    slopes: Floats


@dataclass(frozen=True, eq=False)
class Gain:
    """The formula. Its arguments are a row for each mean, then each deviation, then each shift."""

    corners: Floats  # (objectives, fantasies, corners)
    weights: Floats  # (fantasies, corners), padded with zeros
    loadings: Floats  # (outcomes, shifts, fantasies), with the limits after the objectives

    def split(self, arguments: Floats) -> list[Floats]:
        """The means, the deviations and the shifts."""
        return np.split(arguments, [len(self.loadings), 2 * len(self.loadings)])

    def blocks(self, points: int) -> Iterable[slice]:
        return row_blocks(points, 4 * self.corners.size)

    def improvements(self, means: Floats, deviations: Floats) -> Factors:
        """Each objective's on each corner, as a last axis after those of `means`.

        `means` is (outcomes, points, fantasies), and `deviations` is (outcomes, points).
        """
        objectives, fantasies, levels, places = self._levels
        leads = means[objectives, :, fantasies] - levels[:, None]
        # A sure gain would lose by having its score clipped, and loses nothing by this.
        own = np.maximum(np.maximum(deviations, TINY)[objectives], 1e-60 * leads)
        heights, slopes = log_unit_improvement(scores := score_of(leads, own))
        factors = heights + np.log(own), scores, slopes
        return Factors._make(np.moveaxis(item[places], -1, 1) for item in factors)

    @cached_property
    def _levels(self) -> tuple[Ints, Ints, Floats, Ints]:
        """The objective, fantasy and value of each distinct coordinate, and the corners' own."""
        rows = np.column_stack(
            [*np.indices(self.corners.shape)[:2].reshape(2, -1), self.corners.flat]
        )
        distinct, places = np.unique(rows, axis=0, return_inverse=True)
        objectives, fantasies = distinct[:, :2].T.astype(np.int64)
        return objectives, fantasies, distinct[:, 2], places.reshape(self.corners.shape)

    def chances(self, means: Floats, if_short: Floats, if_met: Floats) -> Factors:
        """Each limit's. Its deviation is one of two, by the sign of its mean."""
        count = len(self.corners)
        own = np.where(means[count:] > 0, if_met[count:, :, None], if_short[count:, :, None])
        logs, slopes = log_cdf(scores := score_of(means[count:], own))
        return Factors(logs, scores, slopes)

    def terms(self, improvements: Factors, chances: Factors) -> tuple[Floats, Floats]:
        """The logarithm of each point's greatest product, and the weighted products over that."""
        logs = improvements.logs.sum(axis=0) + chances.logs.sum(axis=0)[..., None]
        peaks = logs.max(axis=(1, 2))
        return peaks, np.exp(logs - peaks[:, None, None]) * (self.weights / len(self.weights))

    def logarithm(self, peaks: Floats, terms: Floats) -> Floats:
        """No fantasy gains less than its greatest product, whatever rounding says."""
        return np.asarray(peaks + np.log(np.maximum(terms.sum(axis=(1, 2)), 1 / len(self.weights))))

    def error(self, logarithms: Floats) -> Floats:
        """The most by which `logarithm` is off, and a sum of `terms` in units of the greatest.

        A factor's logarithm is off by `log_error`, where the square of a negative score is under
        twice its size plus 1500, the range of the floats. A product that is `d` below the greatest
        has an error larger by `d`, and a size smaller by `exp(-d)`.
        """
        count = np.abs(self.weights).sum(axis=1).max() * len(self.weights)
        return np.asarray(1024.0 * ULP * count * (5000.0 + np.abs(logarithms)))

    def at(self, arguments: Floats, *, with_rates: bool = False) -> tuple[Floats, Floats]:
        """The logarithm at each column, and if asked its derivative by each argument."""
        values, rates = np.empty(arguments.shape[1]), np.zeros(arguments.shape)
        for block in self.blocks(len(values)):
            means, deviations, shifts = self.split(arguments[:, block])
            means = means[..., None] + shifts.T @ self.loadings
            gains, chances = (
                self.improvements(means, deviations),
                self.chances(means, *[deviations] * 2),
            )
            peaks, terms = self.terms(gains, chances)
            values[block] = self.logarithm(peaks, terms)
            if with_rates:
                pulls = terms.sum(axis=2) * chances.slopes
                by_mean = np.concatenate([(terms * gains.slopes).sum(axis=3), pulls])
                widening = (terms * (1.0 - gains.slopes * gains.scores)).sum(axis=3)
                by_deviation = np.concatenate([widening, -pulls * chances.scores])
                scale = (np.exp(peaks - values[block]) / np.maximum(deviations, TINY))[..., None]
                rates[:, block] = self.by_argument(scale * by_mean, scale * by_deviation)
        return values, rates

    def by_argument(self, by_mean: Floats, by_deviation: Floats) -> Floats:
        """The slopes of a sum over the fantasies, from those by each fantasy's own outcomes."""
        by_shift = (self.loadings @ by_mean.mT).sum(axis=0)
        return np.vstack([by_mean.sum(axis=2), by_deviation.sum(axis=2), by_shift])


@dataclass(frozen=True, eq=False)
class LogGain(Joint):
    """The logarithm of the expected gain. The operands are the arguments of `gain`."""

    gain: Gain

    def _predict(self, points: Floats) -> Floats:
        return self.gain.at(np.array(self._each(points)))[0]


def log_gain(
    objectives: Sequence[Forecast], regions: Sequence[Corners], limits: Sequence[Forecast] = ()
) -> LogGain:
    """Over the region that is free in each fantasy. No deviation may reach zero."""
    outcomes, width = [*objectives, *limits], max(map(len, regions))
    weights = np.zeros((len(regions), width))
    corners = np.empty((len(objectives), *weights.shape))
    for fantasy, region in enumerate(regions):
        padded = [*region, *[next(iter(region))] * (width - len(region))]
        corners[:, fantasy] = np.transpose(padded)
        weights[fantasy, : len(region)] = list(region.values())
    shifts = [shift for outcome in outcomes for shift in outcome.shifts]
    loadings, start = np.zeros((len(outcomes), len(shifts), len(regions))), 0
    for own, outcome in zip(loadings, outcomes, strict=True):
        own[start : (start := start + len(outcome.shifts))] = outcome.loadings.T
    operands = (*(it.mean for it in outcomes), *(it.deviation for it in outcomes), *shifts)
    return LogGain(operands, joint_inputs(operands), Gain(corners, weights, loadings))
