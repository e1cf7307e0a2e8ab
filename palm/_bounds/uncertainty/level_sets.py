"""Acquisition functions decided by lines in the gain and the variance.

Each of these objectives falls as the gain or the standard deviation rises. So it is no lower than
the cutoff on one side of a level curve, and a line on that side gives

    gain + price * variance / 2 <= level   implies   objective >= cutoff.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._model.normal import SLOPE_ERROR, log_cdf, log_error, log_unit_improvement
from palm._objective.deviation import DeviationPart, ImprovementPart, LogPart
from palm._objective.form import Form

_SLACK = 0.1 * SLOPE_ERROR  # covers the error of `phi / Phi`, and of what is made from it


class Lines(NamedTuple):
    """In order of rising price."""

    prices: Floats
    levels: Floats
    deviations: Floats  # where each touches the curve
    floors: Floats  # the standard deviation from which on it holds


@dataclass(frozen=True)
class LevelSets(ABC):
    """The level curves of an objective that depends only on `gain` and `deviation`."""

    gain: Form
    deviation: DeviationPart
    is_monotone_in_sd: ClassVar[bool] = True  # a larger deviation never raises the objective

    @abstractmethod
    def lines(self, cutoff: float, deviations: Floats) -> Lines | None:
        """Lines that touch the cutoff's curve near these falling deviations, if any are of use."""

    @abstractmethod
    def bounds(self, prices: Floats, levels: Floats) -> Floats:
        """At most the objective, wherever `gain + price * variance / 2 <= level`."""

    def near(self, cutoff: float, excesses: Floats) -> Floats:
        """At most the objective, wherever the gain is no more than this over the cutoff's curve."""
        return np.full(len(excesses), -math.inf)


def level_sets_of(objective: Form) -> LevelSets | None:
    """The objective's level curves, if it is an optimistic bound, an improvement or a chance."""
    hopes = [p for p in objective.parts if isinstance(p, DeviationPart | ImprovementPart | LogPart)]
    if len(hopes) != 1 or (part := hopes[0]).coefficient > 0:
        return None
    rest = replace(objective, parts=tuple(p for p in objective.parts if p is not part))
    if isinstance(part, DeviationPart):
        return _Confidence(rest.negative, part)
    if rest.parts or rest.has_slope:
        return None
    if isinstance(part, ImprovementPart):
        return _PlainImprovement(part.gain, part.deviation, rest, -part.coefficient)
    kind = _Improvement if part.is_improvement else _Probability
    return kind(part.operands[0], part.deviation, rest, -part.coefficient)


class _Confidence(LevelSets):
    """`kappa sd <= price * variance / 2 + kappa^2 / (2 price)`."""

    def lines(self, cutoff: float, deviations: Floats) -> Lines:
        prices = -self.deviation.coefficient / deviations
        return Lines(prices, -_above(cutoff, self._premium(prices)), deviations, 0.0 * prices)

    def bounds(self, prices: Floats, levels: Floats) -> Floats:
        return -_above(levels, self._premium(prices))

    def _premium(self, prices: Floats) -> Floats:
        return 0.5 * self.deviation.coefficient * (self.deviation.coefficient / prices)


@dataclass(frozen=True)
class _Logarithm(LevelSets):
    """The objective is `offset - weight * logarithm`."""

    offset: Form
    weight: float

    def _target(self, cutoff: float) -> float:
        """A logarithm no higher than this reaches the cutoff."""
        return -float(_above(cutoff, self.offset.own_rounding - self.offset.constant)) / self.weight

    def _objective(self, logarithms: Floats) -> Floats:
        return -_above(self.weight * logarithms, self.offset.own_rounding - self.offset.constant)


class _Probability(_Logarithm):
    """`Phi(gain / sd) <= p` is the confidence bound `gain + kappa sd <= 0`, for `p` below 1/2."""

    is_monotone_in_sd = False

    def lines(self, cutoff: float, deviations: Floats) -> Lines | None:
        from scipy.special import ndtri_exp

        target = np.clip([self._target(cutoff)], -1e100, -0.1)
        score = ndtri_exp(target) * (1.0 + 1e-9) - 1e-9
        logarithm = log_cdf(score)[0]
        if not (score < 0 and logarithm + log_error(logarithm, score) <= self._target(cutoff)):
            return None
        levels = 0.5 * score * deviations * (1.0 + 8.0 * ULP)
        return Lines(-score / deviations, levels, deviations, 0.0 * levels)

    def bounds(self, prices: Floats, levels: Floats) -> Floats:
        scores = -np.sqrt(2.0 * prices * np.maximum(-levels, 0.0))
        logarithms = log_cdf(scores)[0]
        return self._objective(
            np.where(levels < 0, logarithms + log_error(logarithms, scores), 0.0)
        )


class _Improvement(_Logarithm):
    """The level curve of `EI = E` passes through `sd = E / h(z)` and `gain = z sd`.

    There its slope is `kappa = phi / Phi`, so `price = kappa / sd` and `level = sd (z + kappa/2)`.
    The gain is convex in the variance up to about `z = 0.48`, and concave for a surer gain. So a
    tangent clears the whole curve for `z <= 0`, and above that only down to some `sd`.
    """

    def lines(self, cutoff: float, deviations: Floats) -> Lines | None:
        target = self._target(cutoff)
        if not -1e12 < target < 200.0:
            return None
        grid, units, _ = _table()
        wanted = target - np.log(deviations)
        scores = np.interp(wanted[wanted < units[-1]], units, grid)
        value, slope = log_unit_improvement(scores)
        scores = np.minimum(scores + (wanted[: len(scores)] - value) / slope, 0.0)  # Newton's step
        floors = np.zeros(len(scores))
        if wanted[-1] >= units[-1]:
            scores = np.append(scores, _sure_tangents()[0])
            floors = np.append(floors, _sure_tangents()[1] * math.exp(target))
        units, kappas = log_unit_improvement(scores)[0], log_cdf(scores)[1]
        # Rounding only lowers the curve that is touched.
        touched = np.exp(target - units - log_error(abs(target) + np.abs(units), scores))
        levels = scores + 0.5 * kappas - _SLACK * (1.0 - np.minimum(scores, 0.0))
        return Lines(kappas / touched, touched * levels, touched, floors)

    def bounds(self, prices: Floats, levels: Floats) -> Floats:
        """From the tangent of that price and level. Past `z = 0`, EI is at most the level.

        Against `price * level`, a tangent's `log(price * E)` is convex and rising.
        """
        products, logarithms = _table()[2]
        own = prices * levels
        tangent = np.interp(own, products, logarithms) + np.log(np.maximum(math.pi * own, 1.0))
        tangent -= np.log(prices)
        return self._objective(tangent + _SLACK * (1.0 + np.abs(own) + np.abs(tangent)))

    def near(self, cutoff: float, excesses: Floats) -> Floats:
        """EI rises more slowly than the gain."""
        logarithms = np.logaddexp(self._target(cutoff), np.log(np.maximum(excesses, 1e-300)))
        return self._objective(logarithms + 8.0 * ULP * (1.0 + np.abs(logarithms)))


class _PlainImprovement(_Improvement):
    """The objective is `offset - weight * exp(logarithm)`."""

    def _target(self, cutoff: float) -> float:
        if not (improvement := super()._target(cutoff)) > 1e-300:
            return -math.inf
        return math.log(improvement) - 8.0 * ULP * (1.0 + abs(math.log(improvement)))

    def _objective(self, logarithms: Floats) -> Floats:
        return super()._objective(np.exp(np.maximum(logarithms, -700.0)))


@cache
def _table() -> tuple[Floats, Floats, tuple[Floats, Floats]]:
    """Scores up to zero, `log h` at each, and its tangent's `price * level` and `log(price E)`."""
    scores = np.sinh(np.linspace(-15.0, 0.0, 2048))
    units, kappas = log_unit_improvement(scores)[0], log_cdf(scores)[1]
    return scores, units, (kappas * (scores + 0.5 * kappas), np.log(kappas) + units)


@cache
def _sure_tangents() -> tuple[Floats, Floats]:
    """Scores from zero up, and for `E = 1` the least `sd` at which each one's tangent holds."""
    scores, sure = np.linspace(0.0, 0.45, 91)[:, None], np.geomspace(0.5, 300.0, 512)
    touched, deviations = (np.exp(-log_unit_improvement(z)[0]) for z in (scores, sure))
    kappas = log_cdf(scores)[1]
    tangents = touched * (scores + 0.5 * kappas) - 0.5 * kappas / touched * deviations**2
    floors = np.where(tangents + 1e-9 < sure * deviations, deviations, np.inf).min(axis=1)
    return scores[:, 0], np.append(0.0, floors[1:] * (1.0 + 1e-9))


def _above(first: Floats | float, second: Floats | float) -> Floats:
    """The sum, rounded up by enough to cover a few roundings in each."""
    return np.asarray(first + second + 8.0 * ULP * (np.abs(first) + np.abs(second)))
