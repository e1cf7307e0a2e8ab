"""A sum of sinusoids, times its coefficient in an expression."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from palm._base.arrays import TINY, ULP, Floats, Ints
from palm._base.errors import InputError
from palm._model.components import row_blocks
from palm._model.waves import Waves

_WIDEST_ANGLE = 1e30


@dataclass(frozen=True, eq=False)
class WaveSum:
    """`sum_j amplitudes[j] * cos(frequencies[j] @ (x[axes] - origin) + phases[j])`."""

    amplitudes: Floats
    frequencies: Floats  # (M, axes)
    phases: Floats
    axes: Ints
    origin: Floats
    magnitude: float
    rounding: float

    @classmethod
    def over(cls, box: Floats, coefficient: float, waves: Waves, columns: Ints) -> WaveSum:
        """No cosine is steeper than one, so an angle's error counts once, times its amplitude."""
        own = np.flatnonzero(waves.frequencies.any(axis=0)).tolist() or [0]
        frequencies, origin, axes = waves.frequencies[:, own], waves.origin[own], columns[own]
        angles = np.abs(frequencies) @ np.abs(box[:, axes] - origin).max(axis=0)
        if not (angles < _WIDEST_ANGLE).all():
            raise InputError(
                "The bounds span too many lengthscales for a draw. Narrow them, or check the "
                "lengthscales."
            )
        amplitudes = coefficient * np.hypot(waves.cosines, waves.sines)
        roundings = (len(own) + 8) * (angles + 4.0) + len(amplitudes) + 32
        sizes = float(np.abs(amplitudes).sum()), ULP * float(np.abs(amplitudes) @ roundings) + TINY
        phases = np.arctan2(-waves.sines, waves.cosines)
        return cls(amplitudes, frequencies, phases, axes, origin, sizes[0] + sizes[1], sizes[1])

    @property
    def work(self) -> float:
        return len(self.amplitudes) * (40.0 + len(self.axes) ** 2)

    @property
    def lengthscales(self) -> Floats:
        """Those of an RBF kernel whose waves are typically as long."""
        with np.errstate(divide="ignore"):
            return np.asarray(0.8 / np.abs(self.frequencies).mean(axis=0))

    def negated(self) -> WaveSum:
        return replace(self, amplitudes=-self.amplitudes)

    def angles(self, points: Floats) -> Floats:
        """For points in the sum's own axes."""
        angles: Floats = (points - self.origin) @ self.frequencies.T
        angles += self.phases
        return angles

    def add_to(self, points: Floats, values: Floats, gradients: Floats) -> None:
        for rows in row_blocks(len(points), len(self.amplitudes)):
            angles = self.angles(points[rows, self.axes])
            values[rows] += np.cos(angles) @ self.amplitudes
            if len(gradients):
                gradients[rows, self.axes] -= (np.sin(angles) * self.amplitudes) @ self.frequencies

    def range_at(self, points: Floats, careful: bool) -> tuple[Floats, Floats]:
        values = np.zeros(len(points))
        self.add_to(points, values, np.empty((0, points.shape[1])))
        return values - self.rounding, values + self.rounding
