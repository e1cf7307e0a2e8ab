"""A coordinate on a circle. A periodic kernel is an RBF kernel of two of them."""

import math
from dataclasses import dataclass

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._base.errors import InputError
from palm._model.curves.curve import Curve

_QUARTER = 0.5 * math.pi


@dataclass(frozen=True)
class Sinusoid(Curve):
    """`cos(frequency * (x - origin) + phase)`."""

    name = "sinusoid"

    frequency: float
    origin: float
    phase: float

    def __post_init__(self) -> None:
        if not 1e-100 < abs(self.frequency) < 1e100:
            raise InputError(f"A periodic kernel's frequency is {self.frequency:g}. Refit it.")

    @property
    def unit(self) -> float:
        return 1.0 / abs(self.frequency)

    def value(self, x: Floats) -> Floats:
        return np.cos(self.frequency * (x - self.origin) + self.phase)

    def slope(self, x: Floats) -> Floats:
        return -self.frequency * np.sin(self.frequency * (x - self.origin) + self.phase)

    def range(self, lower: Floats, upper: Floats) -> Floats:
        return self._range(lower, upper, self.phase)

    def derivatives(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        slopes = self.frequency * self._range(lower, upper, self.phase + _QUARTER)
        return np.sort(slopes, axis=0), -(self.frequency**2) * self.range(lower, upper)[::-1]

    def _range(self, lower: Floats, upper: Floats, phase: float) -> Floats:
        """A cosine lies between its values at the ends, unless it may turn between them."""
        turned = self.frequency * (np.array([lower, upper]) - self.origin)
        error = 16.0 * ULP * (np.abs(turned).max(axis=0) + abs(phase) + 4.0)
        start, end = angles = np.sort(turned + phase, axis=0)
        first, last = np.ceil((start - error) / math.pi), np.floor((end + error) / math.pi)
        least, most = np.sort(np.cos(angles), axis=0)
        least[(last > first) | ((last == first) & (first % 2 == 1))] = -1.0
        most[(last > first) | ((last == first) & (first % 2 == 0))] = 1.0
        return np.array([least - error, most + error])
