"""A sum of sinusoids: the prior's part of a draw."""

from dataclasses import dataclass, replace

import numpy as np

from palm._algebra.expressions import Expression
from palm._algebra.inputs import Inputs
from palm._base.arrays import Floats
from palm._model.components import row_blocks


@dataclass(frozen=True, eq=False)
class Waves(Expression):
    """`cosines @ cos(angles) + sines @ sin(angles)`, at `angles = frequencies @ (x - origin)`."""

    inputs: Inputs
    frequencies: Floats  # (M, D)
    cosines: Floats
    sines: Floats
    origin: Floats

    @property
    def _inputs(self) -> Inputs:
        return self.inputs

    def _predict(self, points: Floats) -> Floats:
        values = np.empty(len(points))
        for rows in row_blocks(len(points), len(self.frequencies)):
            angles = (points[rows] - self.origin) @ self.frequencies.T
            values[rows] = (self.cosines * np.cos(angles) + self.sines * np.sin(angles)).sum(axis=1)
        return values

    def partial(self, column: int) -> "Waves":
        rates = self.frequencies[:, column]
        return replace(self, cosines=rates * self.sines, sines=-rates * self.cosines)
