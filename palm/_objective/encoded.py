"""A form in a model's own coordinates: logarithms, a category's one-hot columns, a projection."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from palm._algebra.functions import LOG
from palm._base.arrays import ULP, Floats, Ints
from palm._model.encoding import Encoding
from palm._objective.form import Form


@dataclass(frozen=True, eq=False)
class EncodedPart:
    """`inner(encoding(x[columns]))`."""

    encoding: Encoding
    columns: Ints
    inner: Form
    box: Floats  # of the coordinates, around the problem's box
    least: Floats  # of each input: a sample may stray out of the box, but not out of the domain

    @property
    def magnitude(self) -> float:
        return self.inner.magnitude

    @property
    def rounding(self) -> float:
        return self.inner.rounding

    @property
    def work(self) -> float:
        return self.inner.work + 8.0 * (len(self.encoding.features) + 1) ** 2

    def negated(self) -> EncodedPart:
        return replace(self, inner=self.inner.negative)

    def add_to(self, points: Floats, values: Floats, gradients: Floats) -> None:
        own = np.maximum(points[:, self.columns], self.least)
        if len(gradients):
            inner, slopes = self.inner.values_and_gradients(self.encoding(own))
            gradients[:, self.columns] += self.encoding.pulled_back(own, slopes)
        else:
            inner = self.inner.values(self.encoding(own))
        values += inner

    def range_at(self, points: Floats, careful: bool) -> tuple[Floats, Floats]:
        """The coordinates are off by a few last places, which counts at twice the slope."""
        own = np.maximum(points[:, self.columns], self.least)
        coordinates = self.encoding(own)
        lower, upper = projected(self.encoding, *feature_boxes(self.encoding, own, own))
        slopes = self.inner.values_and_gradients(coordinates)[1]
        error = 2.0 * (np.abs(slopes) * (upper - lower)).sum(axis=1)
        low, high = self.inner.range_at(coordinates, careful)
        return low - error, high + error


def shifted(lower: Floats, upper: Floats, shift: float) -> tuple[Floats, Floats]:
    """Intervals of `x + shift`, which is above zero, rounded outward."""
    if not shift:
        return lower, upper
    return (lower + shift) * (1.0 - 4.0 * ULP), (upper + shift) * (1.0 + 4.0 * ULP)


def feature_boxes(encoding: Encoding, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Boxes that hold the features of every point of some boxes of the inputs."""
    inputs = [feature.input for feature in encoding.features]
    low, high = lower.take(inputs, axis=1), upper.take(inputs, axis=1)
    for index, feature in enumerate(encoding.features):
        start, end = lower[:, feature.input], upper[:, feature.input]
        if (code := feature.code) is not None:
            low[:, index] = (start == code) & (end == code)
            high[:, index] = (start <= code) & (code <= end)
        elif feature.log:
            low[:, index], high[:, index] = LOG.range(*shifted(start, end, feature.shift))
        elif feature.curve:
            low[:, index], high[:, index] = feature.curve.range(start, end)
    return low, high


def projected(encoding: Encoding, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Boxes that hold the coordinates of every point of some boxes of the features."""
    if (matrix := encoding.projection) is None:
        return lower, upper
    rising, falling = np.maximum(matrix, 0.0), np.minimum(matrix, 0.0)
    offsets = np.zeros(encoding.width) if encoding.offsets is None else encoding.offsets
    error = (len(matrix) + 4) * ULP * (np.maximum(-lower, upper) @ np.abs(matrix) + np.abs(offsets))
    # A number, or a feature that is only passed on, stays exact: it may be a label's code.
    terms = np.count_nonzero(matrix, axis=0)
    error *= (terms > 1) | ((terms == 1) & ((matrix.sum(axis=0) != 1) | (offsets != 0)))
    low, high = lower @ rising + upper @ falling, upper @ rising + lower @ falling
    return low + offsets - error, high + offsets + error
