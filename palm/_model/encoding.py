"""How a model sees its inputs and its outcome, where that is more than a change of units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from palm._algebra.expressions import Expression, Unary, values_at
from palm._base.arrays import Floats
from palm._model.curves import Curve, Warp


class Feature(NamedTuple):
    """`x[input]`, or one of `ln(x[input] + shift)`, whether it equals `code`, and its `curve`."""

    input: int
    log: bool = False
    shift: float = 0.0
    code: float | None = None
    curve: Curve | None = None

    def __call__(self, points: Floats) -> Floats:
        """The value at each point. It is NaN where a logarithm has none."""
        values = points[:, self.input]
        if self.code is not None:
            return np.asarray(values == self.code, dtype=np.float64)
        if self.log:
            return np.log(np.where(values + self.shift > 0, values + self.shift, np.nan))
        return values if self.curve is None else self.curve.value(values)


@dataclass(frozen=True, eq=False)
class Encoding:
    """From `dimension` inputs to a kernel's coordinates: `features @ projection + offsets`."""

    dimension: int
    features: tuple[Feature, ...]
    projection: Floats | None = None  # (features, coordinates)
    offsets: Floats | None = None  # only a substitution has these, and so no saved model

    @classmethod
    def identity(cls, dimension: int) -> Encoding:
        return cls(dimension, tuple(map(Feature, range(dimension))))

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return len(self.features) if self.projection is None else self.projection.shape[1]

    @property
    def mixes(self) -> bool:
        """Whether some coordinate depends on several features, or a curve has no inverse."""
        if any(not isinstance(feature.curve, Warp | None) for feature in self.features):
            return True
        return self.projection is not None and np.count_nonzero(self.projection, axis=0).max() > 1

    @property
    def logs(self) -> dict[int, float]:
        """The inputs that are seen through a logarithm, each with its least shift."""
        ordered = sorted(self.features, key=lambda feature: -feature.shift)
        return {feature.input: feature.shift for feature in ordered if feature.log}

    def __call__(self, points: Floats) -> Floats:
        columns = np.column_stack([feature(points) for feature in self.features])
        if self.projection is None:
            return columns
        return columns @ self.projection + (0.0 if self.offsets is None else self.offsets)

    def pulled_back(self, points: Floats, gradients: Floats) -> Floats:
        """Gradients by input, from gradients by coordinate. A category has none."""
        by_feature = gradients if self.projection is None else gradients @ self.projection.T
        by_input = np.zeros_like(points)
        for feature, slopes in zip(self.features, by_feature.T, strict=True):
            if feature.log:
                by_input[:, feature.input] += slopes / (points[:, feature.input] + feature.shift)
            elif feature.curve:
                by_input[:, feature.input] += slopes * feature.curve.slope(points[:, feature.input])
            elif feature.code is None:
                by_input[:, feature.input] += slopes
        return by_input

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Encoding) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[object, ...]:
        arrays = (None if a is None else a.tobytes() for a in (self.projection, self.offsets))
        return self.dimension, self.features, *arrays


class LogOutcome(NamedTuple):
    """The process models `ln(outcome + shift)`, with mean `m` and standard deviation `s`.

    The prediction is the median, `exp(m) - shift`, or with `mean`, `exp(m + s^2 / 2) - shift`.
    """

    shift: float = 0.0
    mean: bool = False


@dataclass(frozen=True, eq=False)
class Encoded(Unary):
    """`inner(encoding(x))`. The operand is the model whose inputs and encoding these are."""

    encoding: Encoding
    inner: Expression

    def _predict(self, points: Floats) -> Floats:
        coordinates = self.encoding(points)
        defined = ~np.isnan(coordinates).any(axis=1)
        values = np.full(len(points), np.nan)
        values[defined] = values_at(self.inner, coordinates[defined])
        return values
