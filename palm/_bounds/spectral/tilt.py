"""A factor that is at most one on a box's feasible points, and suppresses what lies outside."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.spectral.terrain import Terrain
from palm._compiled.jit import compiled

_STEEPEST = 100.0
_BALANCING_STEPS = 60


class Tilt(NamedTuple):
    """`log p(t) = bends @ (t^2 - half^2) / 2 + prices @ (matrix @ t - slack) <= 0`.

    So a positive bound on `f / p` bounds `f`, and an RBF sum over `p` is again an RBF sum.
    """

    bends: Floats
    prices: Floats

    def expansion(self, terrain: Terrain, step: Floats) -> tuple[float, Floats]:
        """`log p` and its gradient at a step. The value is lowered by all rounding of both."""
        half, matrix, slack = terrain.half, terrain.matrix, terrain.slack
        value, gradient = 0.5 * self.bends @ (step**2 - half**2), self.bends * step
        size = self.bends @ half**2
        if self.prices.any():
            value += self.prices @ (matrix @ step - slack)
            gradient += self.prices @ matrix
            size += self.prices @ (np.abs(matrix) @ half + np.abs(slack))
        return float(value - 4.0 * (len(half) + len(slack) + 8) * ULP * size), gradient


class Obstacles(NamedTuple):
    """A rough model of what holds a bound up, from which to choose the next tilt or split.

    The first is a peak and the rest are eigenvectors. Each is taken as a Gaussian bump of unit
    width. Under a tilt it lies at `t = place / (1 + bends)`, and the logarithm of its height is

        log + sum_j (bends_j half_j^2 + (spread_j - bends_j place_j^2) / (1 + bends_j)) / 2.
    """

    terrain: Terrain
    logs: Floats  # (obstacles,)
    places: Floats  # (obstacles, free axes)
    spreads: Floats
    discount: float = 1.0  # the share of each eigenvalue that sharpening is expected to leave

    @classmethod
    def seen(
        cls, terrain: Terrain, bends: Floats, heights: Floats, means: Floats, variances: Floats
    ) -> Obstacles:
        """From their heights under a tilt, and their moments in `t` there."""
        places, spreads = means * (1.0 + bends), variances * (1.0 + bends) ** 2
        changes = cls(terrain, np.zeros(len(heights)), places, spreads)._under(bends)
        return cls(terrain, np.log(np.maximum(heights, 1e-300)) - changes, places, spreads)

    def on(self, part: Terrain) -> Obstacles:
        """The same, for a box within this one."""
        places, spreads = moments = np.zeros((2, len(self.logs), len(part.middle)))
        moments[..., self.terrain.free] = (
            self.places - self.terrain.steps(part.middle),
            self.spreads,
        )
        return Obstacles(
            part, self.logs, places[:, part.free], spreads[:, part.free], self.discount
        )

    def steps(self, bends: Floats) -> Floats:
        """Where each one lies under a tilt, or the nearest step within the box."""
        half = self.terrain.half
        return np.asarray(np.clip(self.places / (1.0 + bends), -half, half))

    def best_bends(self) -> tuple[Floats, float]:
        """The tilt under which the highest is lowest, and its height."""
        squares = self.places**2
        logs, moments = self.logs - 0.5 * squares.sum(axis=1), squares + self.spreads
        logs[1:] += math.log(self.discount)
        bends, work = np.zeros((2, squares.shape[1])), np.zeros((2, len(logs)))
        least = _balance(logs, np.ascontiguousarray(moments), self.terrain.half, bends, work)
        return bends[0], math.exp(min(least, 700.0))

    def scores(self, bends: Floats) -> Floats:
        """How much of the highest ones' height is due to each axis's spread and tilt."""
        logs, widths = self._under(bends), 1.0 + bends
        losses = self.spreads / widths
        losses += 0.5 * bends * np.abs(self.terrain.half**2 - (self.places / widths) ** 2)
        return np.asarray(np.exp(20.0 * (logs - logs.max())) @ losses)

    def _under(self, bends: Floats) -> Floats:
        changes = (self.spreads - bends * self.places**2) @ (1.0 / (1.0 + bends))
        return np.asarray(self.logs + 0.5 * (changes + bends @ self.terrain.half**2))


@compiled
def _balance(logs: Floats, moments: Floats, half: Floats, bends: Floats, work: Floats) -> float:
    """Minimise `max(logs + (bends @ half^2 + moments @ (1 / (1 + bends))) / 2)`, into `bends[0]`.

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
            width = min(max(math.sqrt(moment / total) / (half[axis] + 1e-150), 1.0), _STEEPEST)
            bends[1, axis] = width - 1.0
            for row in range(len(logs)):
                heights[row] += 0.5 * ((width - 1.0) * half[axis] ** 2 + moments[row, axis] / width)
        for row in range(len(logs)):
            highest = max(highest, heights[row])
        if highest < least:
            least = highest
            for axis in range(len(half)):
                bends[0, axis] = bends[1, axis]
        for row in range(len(logs)):
            fall = (heights[row] - highest) * (1.0 + 0.01 * step**2)
            shares[row] *= math.exp(max(fall, -1.0)) / total
    return least
