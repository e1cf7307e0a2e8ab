"""A factor that is at most one on a box's feasible points, and suppresses what lies outside."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.spectral.scaled_box import ScaledBox
from palm._compiled.jit import compiled

STEEPEST = 100.0
_BALANCING_STEPS = 60


class Tilt(NamedTuple):
    """`log p(t) = multipliers @ (t^2 - half^2) / 2 + row_multipliers @ (matrix @ t - slack) <= 0`.

    So a positive bound on `f / p` bounds `f`, and an RBF sum over `p` is again an RBF sum.
    """

    multipliers: Floats
    row_multipliers: Floats

    def expansion(self, scaled: ScaledBox, step: Floats) -> tuple[float, Floats]:
        """`log p` and its gradient at a step. The value is lowered by all rounding of both."""
        half, matrix, slack = scaled.half, scaled.matrix, scaled.slack
        value, gradient = 0.5 * self.multipliers @ (step**2 - half**2), self.multipliers * step
        size = self.multipliers @ half**2
        if self.row_multipliers.any():
            value += self.row_multipliers @ (matrix @ step - slack)
            gradient += self.row_multipliers @ matrix
            size += self.row_multipliers @ (np.abs(matrix) @ half + np.abs(slack))
        return float(value - 4.0 * (len(half) + len(slack) + 8) * ULP * size), gradient


class Modes(NamedTuple):
    """A rough model of what holds a bound up, from which to choose the next tilt or split.

    The first is a peak and the rest are eigenvectors. Each is taken as a Gaussian bump of unit
    width. Under multipliers `m` it lies at `t = place / (1 + m)`, and its log height is

        log + sum_j (m_j half_j^2 + (spread_j - m_j place_j^2) / (1 + m_j)) / 2.
    """

    scaled: ScaledBox
    logs: Floats  # (modes,)
    places: Floats  # (modes, free axes)
    spreads: Floats
    discount: float = 1.0  # the share of each eigenvalue that null forms are expected to leave

    @classmethod
    def seen(
        cls,
        scaled: ScaledBox,
        multipliers: Floats,
        heights: Floats,
        means: Floats,
        variances: Floats,
    ) -> Modes:
        """From their heights under a tilt, and their moments in `t` there."""
        places, spreads = means * (1.0 + multipliers), variances * (1.0 + multipliers) ** 2
        changes = cls(scaled, np.zeros(len(heights)), places, spreads)._under(multipliers)
        return cls(scaled, np.log(np.maximum(heights, 1e-300)) - changes, places, spreads)

    def on(self, part: ScaledBox) -> Modes:
        """The same, for a box within this one."""
        places, spreads = moments = np.zeros((2, len(self.logs), len(part.middle)))
        moments[..., self.scaled.free] = (
            self.places - self.scaled.steps(part.middle),
            self.spreads,
        )
        return Modes(part, self.logs, places[:, part.free], spreads[:, part.free], self.discount)

    def steps(self, multipliers: Floats) -> Floats:
        """Where each one lies under a tilt, or the nearest step within the box."""
        half = self.scaled.half
        return np.asarray(np.clip(self.places / (1.0 + multipliers), -half, half))

    def best_multipliers(self) -> tuple[Floats, float]:
        """The tilt under which the highest is lowest, and its height."""
        squares = self.places**2
        logs, moments = self.logs - 0.5 * squares.sum(axis=1), squares + self.spreads
        logs[1:] += math.log(self.discount)
        multipliers, work = np.zeros((2, squares.shape[1])), np.zeros((2, len(logs)))
        least = _balance(logs, np.ascontiguousarray(moments), self.scaled.half, multipliers, work)
        return multipliers[0], math.exp(min(least, 700.0))

    def scores(self, multipliers: Floats) -> Floats:
        """How much of the highest ones' height is due to each axis's spread and tilt."""
        logs, widths = self._under(multipliers), 1.0 + multipliers
        losses = self.spreads / widths
        losses += 0.5 * multipliers * np.abs(self.scaled.half**2 - (self.places / widths) ** 2)
        return np.asarray(np.exp(20.0 * (logs - logs.max())) @ losses)

    def _under(self, multipliers: Floats) -> Floats:
        changes = (self.spreads - multipliers * self.places**2) @ (1.0 / (1.0 + multipliers))
        return np.asarray(self.logs + 0.5 * (changes + multipliers @ self.scaled.half**2))


@compiled
def _balance(
    logs: Floats, moments: Floats, half: Floats, multipliers: Floats, work: Floats
) -> float:
    """Minimise `max(logs + (m @ half^2 + moments @ (1 / (1 + m))) / 2)`, into `multipliers[0]`.

    For a weighted mean in place of the maximum, that has a closed form. The highest gain weight.
    """
    shares, heights, least = work[0], work[1], math.inf
    for row in range(len(logs)):
        shares[row] = 1.0
    for step in range(_BALANCING_STEPS):
        total, highest = 0.0, -math.inf
        for row in range(len(logs)):
            total, heights[row] = total + shares[row], logs[row]
        for axis in range(len(half)):
            moment = 0.0
            for row in range(len(logs)):
                moment += shares[row] * moments[row, axis]
            width = min(max(math.sqrt(moment / total) / (half[axis] + 1e-150), 1.0), STEEPEST)
            multipliers[1, axis] = width - 1.0
            for row in range(len(logs)):
                heights[row] += 0.5 * ((width - 1.0) * half[axis] ** 2 + moments[row, axis] / width)
        for row in range(len(logs)):
            highest = max(highest, heights[row])
        if highest < least:
            least = highest
            for axis in range(len(half)):
                multipliers[0, axis] = multipliers[1, axis]
        for row in range(len(logs)):
            fall = (heights[row] - highest) * (1.0 + 0.01 * step**2)
            shares[row] *= math.exp(max(fall, -1.0)) / total
    return least
