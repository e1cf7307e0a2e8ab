"""Bounds an acquisition function of an RBF posterior on every sphere about the mean's peak.

On a sphere the mean and the variance each lie below a quadratic, and the highest point of a
quadratic there is a trust-region problem. Each of those has a dual that serves all radii.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._base.deadline import check_deadline
from palm._bounds.spectral.centred_bound import RadialBound
from palm._bounds.spectral.layers import tilted_layers
from palm._bounds.spectral.scaled_box import ScaledBox
from palm._bounds.spectral.spheres import CentredQuadratic, spherical_cap
from palm._bounds.spectral.tilt import Tilt
from palm._bounds.spectral.variance import CentredVariance

# From weights and bounds on `scaled + weight * variance`, bounds on the function itself.
Acquisition: TypeAlias = Callable[[Floats, Floats], Floats]

_RADII = 5.0 * np.linspace(0.0, 1.0, 700) ** 2  # beyond the last, the data hardly count
_MEAN_LEVELS = np.array([1.002, 1.03, 1.1, 1.3, 1.7, 2.5, 4.0, 7.0])  # in top eigenvalues
_VARIANCE_LEVELS = 0.004 * 3.0 ** np.arange(8)
_WEIGHTS = 1.15 ** np.arange(-60, 81)  # of the variance, against the mean's size
_MOST_DUALS, _SETTLED = 40, 2e-4
_WORTH_REFINING = 0.6  # of the peak: a lower eigenvalue does not hold the bound up


class _Dual(NamedTuple):
    """At `u = |t|^2 / 2`, with the weight `price exp(u)`, the bound is

    `level + exp(-u) (constant + rate u) + exp(u) price plateau`.
    """

    level: float
    constant: float
    rate: float
    price: float
    plateau: float

    def between(self, inner: Floats, outer: Floats) -> tuple[Floats, Floats]:
        """A weight and a bound for each shell: its higher end, plus the most that it can bulge."""
        level, constant, rate, price, plateau = self
        ends = 0.5 * np.array([inner, outer]) ** 2
        rises, size = np.exp(ends), abs(constant) + abs(rate) * (2.0 + ends[1])
        heights = ((constant + rate * ends) / rises + price * plateau * rises).max(axis=0)
        heights += size / rises[0] * (ends[1] - ends[0]) ** 2 / 8.0
        heights += 64.0 * ULP * (level + size + price * plateau * rises[1])
        return price * rises[0] * (1.0 - 64.0 * ULP), level + heights


class TrustRegions:
    """`scaled` is one RBF sum. The variance is a share of the prior's, plus `noise`.

    Raises `DeadlineError` at the deadline.
    """

    def __init__(
        self,
        scaled: ScaledBox,
        centre: Floats,
        variance: CentredVariance,
        noise: float,
        deadline: float,
    ) -> None:
        self._scaled, self._centre, self._noise, self._deadline = scaled, centre, noise, deadline
        (build,) = tilted_layers(scaled, Tilt(0.0 * centre, 0.0 * scaled.slack), centre)
        self._layer = build()
        assert self._layer.form is not None
        self._form = form = self._layer.form
        for _ in range(2):
            if form.eigenvalues[0] > _WORTH_REFINING * form.value:
                check_deadline(deadline)
                form.add_null_forms()
        self._size = abs(form.value) + form.eigenvalues[0] + 1e-300
        self._top = max(form.top(), 1e-3 * self._size)
        self._floor = scaled.base + scaled.error + self._layer.error
        self._floor += 8.0 * ULP * (abs(scaled.base) + scaled.error + self._layer.error)
        self._variance, self._mean = cache(variance.above), cache(self._mean_above)

    def radial(self, acquisition: Acquisition, target: float) -> RadialBound:
        """Adds a dual where the bound is highest, until that is no help or no need."""
        furthest = math.hypot(*self._scaled.half + np.abs(self._centre)) * (1.0 + 2.0**-40)
        radii = _RADII[: np.searchsorted(_RADII, furthest) + 1]
        heights = np.full(len(radii), self._plain(acquisition, 0.0))
        heights[-1] = -math.inf if furthest <= radii[-1] else self._plain(acquisition, radii[-1])
        chosen: dict[int, tuple[int, ...]] = {len(radii) // 3: (2, 4, 60)}
        for count in range(_MOST_DUALS if self._top < math.inf else 0):
            shell = int(heights.argmax()) if count else len(radii) // 3
            if heights[shell] <= target or shell == len(radii) - 1:
                break
            start = chosen[min(chosen, key=lambda other: abs(other - shell))]
            chosen[shell], found = self._best(acquisition, radii[shell : shell + 2], start)
            bounds = self._bounds(acquisition, found, radii) if found else heights[:-1]
            gain, heights[:-1] = heights[shell] - bounds[shell], np.fmin(heights[:-1], bounds)
            if count and not gain > _SETTLED * (1.0 + abs(heights[shell] - self._scaled.base)):
                break
        heights = np.maximum.accumulate(np.where(np.isnan(heights), np.inf, heights)[::-1])[::-1]
        return RadialBound(self._scaled, self._centre, radii, heights)

    def _plain(self, acquisition: Acquisition, radius: float) -> float:
        """Beyond a radius that is zero or over one, by the mean's centred bound and the prior."""
        form, weights = self._form, self._size * _WEIGHTS
        bump = max(form.value - self._top, 0.0) + max(radius, 1.0) * math.hypot(*form.gradient)
        height = self._top + bump * math.exp(-0.5 * radius**2) + weights * (1.0 + self._noise)
        return float(acquisition(weights, self._floor + height * (1.0 + 2.0**-40)).min())

    def _bounds(self, acquisition: Acquisition, found: _Dual, radii: Floats) -> Floats:
        weights, heights = found.between(radii[:-1], radii[1:])
        return acquisition(weights, self._floor + heights)

    def _best(
        self, acquisition: Acquisition, shell: Floats, start: tuple[int, ...]
    ) -> tuple[tuple[int, ...], _Dual | None]:
        """A walk over the two levels and the weight, by their places in the tables."""

        @cache
        def tried(places: tuple[int, ...]) -> tuple[float, _Dual | None]:
            check_deadline(self._deadline)
            tables = _MEAN_LEVELS, _VARIANCE_LEVELS, _WEIGHTS
            if all(0 <= place < len(table) for place, table in zip(places, tables, strict=True)):
                settings = (table[place] for place, table in zip(places, tables, strict=True))
                if found := self._dual(float(shell.mean()), *settings):
                    return float(self._bounds(acquisition, found, shell)[0]), found
            return math.inf, None

        best, before = start, None
        while best != before:
            before = best
            for move in np.array([(0, 0, 4), (0, 0, 1), (0, 1, 0), (1, 0, 0)]):
                for step in (move, -move):
                    while tried(trial := tuple((best + step).tolist()))[0] < tried(best)[0]:
                        best = trial
        return best, tried(best)[1]

    def _mean_above(self, share: float) -> tuple[float, CentredQuadratic] | None:
        """`L` and `q`: the sum is at most `L + exp(-|t|^2 / 2) q(t)`."""
        form, level = self._form, share * self._top
        if (curvature := form.curvature(level)) is None:
            return None
        return level, CentredQuadratic(form.value - level, self._layer.gradient, -0.5 * curvature)

    def _dual(self, radius: float, share: float, level: float, weight: float) -> _Dual | None:
        """The one that is tightest at this radius."""
        if (found := self._mean(share)) is None:
            return None
        (top, mean), (variance, error) = found, self._variance(level)
        price = self._size * weight * math.exp(-0.5 * radius**2)
        parts = np.array([mean.gradient, price * variance.gradient])
        # What points out through a face that the centre lies on can only lower it.
        gradient = parts.sum(axis=0)
        gradient[np.sign(gradient) * self._centre >= self._scaled.half] = 0.0
        size = (
            np.abs(parts).sum() + np.abs(mean.matrix).sum() + price * np.abs(variance.matrix).sum()
        )
        size += abs(mean.constant) + top + price * (abs(variance.constant) + level)
        matrix = mean.matrix + price * variance.matrix
        if (cap := spherical_cap(gradient, matrix, radius, 16.0 * ULP * size)) is None:
            return None
        constant = mean.constant + price * (variance.constant - level) + cap[0]
        plateau = 1.0 + self._noise + error + level
        return _Dual(top, constant, 2.0 * (cap[1] - price * level), price, plateau)
