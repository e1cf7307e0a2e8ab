"""Follow the user's inputs through a library's transforms, to the columns that its model sees."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from palm._algebra.categories import Category, coded
from palm._base.arrays import Floats, as_floats
from palm._base.errors import InputError
from palm._importers.refusals import refusal
from palm._importers.units import place_inputs, tidy, unscale_inputs
from palm._model.curves import Curve, Sinusoid, Warp
from palm._model.encoding import Encoding, Feature
from palm._model.mean import PosteriorMean, rebuild, record_of

Fixed = Mapping[int, float]
NOTHING_FIXED: Fixed = MappingProxyType({})

_FAINT = 1e-6  # the weight of a wish, beside an equation's


class Column(NamedTuple):
    """`(sum(weight * feature(x)) - shift) / scale`. With no weights it is a constant."""

    weights: dict[Feature, float]
    shift: float = 0.0
    scale: float = 1.0

    @property
    def feature(self) -> Feature | None:
        """The one feature that the column shifts and scales, if it mixes none."""
        return next(iter(self.weights)) if list(self.weights.values()) == [1.0] else None

    @property
    def input(self) -> int | None:
        """The one input that the column only shifts and scales, if that is all."""
        feature = self.feature
        return feature.input if feature and feature == Feature(feature.input) else None

    def __call__(self, points: Floats) -> Floats:
        terms = (weight * feature(points) for feature, weight in self.weights.items())
        return (sum(terms, np.zeros(len(points))) - self.shift) / self.scale

    def scaled(self, shift: float, scale: float) -> Column:
        """`(column - shift) / scale`."""
        return Column(self.weights, self.shift + self.scale * shift, self.scale * scale)

    def logarithm(self, base: float, plus: float = 0.0) -> Column:
        """`log(column + plus)`, to `base`."""
        if not self.weights and (value := plus - self.shift / self.scale) > 0:
            return Column({}, -math.log(value, base))
        if self.input is None or self.scale <= 0:
            raise refusal(
                "the logarithm of a column that is already negated, encoded, mixed or a logarithm",
                "Take the logarithm first.",
            )
        feature = Feature(self.input, log=True, shift=plus * self.scale - self.shift)
        return Column({feature: 1.0}, math.log(self.scale), math.log(base))

    def wound(self, curve: Sinusoid) -> Column:
        """`curve(column)`, for a curve whose origin is zero."""
        moved = replace(curve, frequency=curve.frequency / self.scale, origin=self.shift)
        return self._through(moved, "a periodic kernel")

    def warped(self, curve: Warp) -> Column:
        """`curve(column)`."""
        start, span = self.shift + self.scale * curve.start, self.scale * curve.span
        return self._through(replace(curve, start=start, span=span), "a warp")

    def _through(self, curve: Curve, name: str) -> Column:
        if not self.weights:
            return Column({}, -float(curve.value(np.zeros(1))[0]))
        if self.input is None:
            raise refusal(
                f"{name} of an input that is already warped, encoded, mixed or a logarithm",
                "Transform that input yourself before training, and optimise in those units.",
            )
        return Column({Feature(self.input, curve=curve): 1.0})

    def inputs_at(self, values: Any) -> Floats:
        """Where a column of one feature has these values."""
        assert self.feature is not None
        found = self.shift + self.scale * as_floats(values, "A transformed input")
        if (self.shift, self.scale) != (0.0, 1.0) and self.input is not None:
            return tidy(found, abs(self.shift) + np.abs(found).max())
        return _undone(self.feature, found, abs(self.shift))


def scaled(columns: Sequence[Column], shift: Any, scale: Any) -> list[Column]:
    """`(columns - shift) / scale`, with one number for all or one for each."""
    shifts, scales = (np.broadcast_to(item, len(columns)).tolist() for item in (shift, scale))
    return [column.scaled(*by) for column, *by in zip(columns, shifts, scales, strict=True)]


class View:
    """The `columns` that a model sees, and what the transforms have told of the user's inputs.

    Args:
        data: The training inputs in the user's units, where the source keeps them.
        fixed: Values for some of the source's `width` inputs. Those are constant columns, and no
            inputs of the view.
    """

    def __init__(
        self,
        width: int,
        names: Any = None,
        data: Floats | None = None,
        fixed: Fixed = NOTHING_FIXED,
    ) -> None:
        free = [position for position in range(width) if position not in fixed]
        if fixed and (len(free) + len(fixed) != width or not free):
            raise InputError(
                f"fixed names the columns {list(fixed)}, but must name some of 0 to {width - 1}, "
                "and leave at least one."
            )
        self.dimension, self.names = len(free), names
        self._data = None if data is None else data[:, free]
        self.columns = [Column({Feature(position): 1.0}) for position in range(len(free))]
        for position, value in sorted(fixed.items()):
            self.columns.insert(position, Column({}, -value))
        self.integers = np.zeros(len(free), dtype=np.bool_)
        self._coded: dict[int, Category] = {}
        self._limits: dict[int, tuple[Floats, int]] = {}
        self._centred: list[Column] = []  # of mean zero, and lost in a projection
        self._remembered: Floats | None = None

    @property
    def has_constants(self) -> bool:
        return not all(column.weights for column in self.columns)

    def remember(self, seen: Floats) -> None:
        """Keep the inputs at which the columns are `seen`, before a step that cannot be undone."""
        self._remembered = self._points(seen)

    def limit(self, columns: Iterable[Column], lows: Any, highs: Any, rows: int = 0) -> None:
        """Take these ranges as default bounds. The first that is given for an input stands.

        If they are those of so many `rows`, a model that keeps as many has no need of them.
        """
        for column, *ends in zip(columns, lows, highs, strict=True):
            if (feature := column.feature) and feature.code is None:
                self._limits.setdefault(feature.input, (np.sort(column.inputs_at(ends)), rows))

    def category(self, column: Column, values: Iterable[Any]) -> Category:
        """Declare that a column holds only `values`. Only an untouched input can hold text."""
        if column.input is None:
            raise refusal(
                "a category in a column that is already encoded, mixed or a logarithm",
                "Encode each category once, in the first step.",
            )
        if (column.shift, column.scale) != (0.0, 1.0):
            codes = column.inputs_at(values)
            if self._data is not None:  # the source compares them exactly
                given = np.unique(self._data[:, column.input])
                codes = given[np.abs(codes[:, None] - given).argmin(axis=1)]
            values = codes.tolist()
        category = coded(column.input, values)
        if self._coded.setdefault(column.input, category) != category:
            raise refusal(f"two different encodings of input {column.input}", "Encode it once.")
        return category

    def levels(self, column: Column, seen: Floats) -> tuple[Category, Floats]:
        """The category behind a column that has held `seen`, and the column at each label."""
        known = [self._coded.get(feature.input) for feature in column.weights]
        if len(set(known)) != 1 or (category := known[0]) is None:
            category = self.category(column, np.unique(seen).tolist())
        return category, column(self._at_each_label(category))

    def _at_each_label(self, category: Category) -> Floats:
        return np.broadcast_to(category.table, (len(category.labels), self.dimension))

    def projected(self, columns: Sequence[Column], mean: Any, matrix: Any) -> list[Column]:
        """`(columns - mean) @ matrix`."""
        centred = scaled(columns, mean, 1.0)
        self._centred += centred
        features, weights, shifts = _as_matrix(centred)
        mixed = as_floats(matrix, "The projection")
        return [
            Column(dict(zip(features, row.tolist(), strict=True)), float(shift))
            for row, shift in zip((weights @ mixed).T, shifts @ mixed, strict=True)
        ]

    def applied_to(self, model: PosteriorMean) -> PosteriorMean:
        """A plain model of the columns, as one of the user's inputs."""
        _, shifts, scales = zip(*self.columns, strict=True)
        latent = model
        if any(shifts) or set(scales) != {1.0}:
            latent = unscale_inputs(model, shifts, scales)
        places = [place for column in self.columns if (place := column.input) is not None]
        if len(set(places)) == len(self.columns):
            model = place_inputs(latent, places, self.dimension)
        else:
            points = self._points(model.X) if self._remembered is None else self._remembered
            model = rebuild(
                latent, encoding=self._encoding(), points=points, domain=None, **self._facts()
            )

        domain = np.array(record_of(model).domain)
        if self._data is not None:
            domain = np.array([self._data.min(axis=0), self._data.max(axis=0)])
        for position, (ends, rows) in self._limits.items():
            if rows != len(model.alpha):
                domain[:, position] = ends
        for position, category in self._coded.items():
            domain[:, position] = category.table.min(), category.table.max()
        return rebuild(model, domain=domain, **self._facts())

    def _facts(self) -> dict[str, Any]:
        categories = [self._coded[position] for position in sorted(self._coded)]
        return {"feature_names": self.names, "integers": self.integers, "coded": categories}

    def _encoding(self) -> Encoding:
        lone = tuple(column.feature for column in self.columns if column.feature)
        if len(lone) == len(self.columns):
            return Encoding(self.dimension, lone)
        features, weights, _ = _as_matrix([Column(column.weights) for column in self.columns])
        return Encoding(self.dimension, features, as_floats(weights, "The projection"))

    def _points(self, seen: Floats) -> Floats:
        """The user's inputs at which the columns are `seen`. A projection leaves the likeliest."""
        if self._data is not None and len(self._data) == len(seen):
            again = np.column_stack([column(self._data) for column in self.columns])
            if np.allclose(again, seen):
                return self._data
        features, weights, shifts = _as_matrix([*self.columns, *self._centred])
        importance = np.where(np.arange(len(shifts)) < len(self.columns), 1.0, _FAINT)
        wanted = np.pad(seen, [(0, 0), (0, len(self._centred))]) + shifts
        weights, wanted = weights * importance, wanted * importance
        norms = np.maximum(np.linalg.norm(weights, axis=1), 1e-300)
        found = np.linalg.lstsq(weights.T / norms, wanted.T)[0].T / norms

        points = np.zeros((len(seen), self.dimension))
        for feature, values in zip(features, found.T, strict=True):
            points[:, feature.input] = _undone(feature, values)
        for position, column in enumerate(self.columns):  # these need no solve, and lose no digit
            if column.feature and column.feature.code is None:
                points[:, column.feature.input] = column.inputs_at(seen[:, position])
        for position, category in self._coded.items():
            own = [i for i, feature in enumerate(features) if feature.input == position]
            labels = self._at_each_label(category)
            options = np.reshape([features[i](labels) for i in own], (len(own), len(labels))).T
            shares = found[:, own] @ weights[own]
            misses = [np.abs(shares - share).sum(axis=1) for share in options @ weights[own]]
            points[:, position] = category.table[np.argmin(misses, axis=0), 0]
        return points


def looked_up(category: Category, table: Any) -> list[Column]:
    """The columns that hold row `i` of `table` where the category has its label `i`."""
    (position,), codes = category.columns, category.table[:, 0]
    columns = []
    for values in as_floats(table, "The encoder's output").reshape(len(codes), -1).T:
        if np.array_equal(values, codes):
            columns.append(Column({Feature(position): 1.0}))
            continue
        pairs = zip(codes.tolist(), values.tolist(), strict=True)
        weights = {Feature(position, code=code): value for code, value in pairs if value}
        columns.append(Column(weights or {Feature(position): 0.0}))
    return columns


def _as_matrix(columns: Sequence[Column]) -> tuple[tuple[Feature, ...], Floats, Floats]:
    """The columns as `features(x) @ weights - shifts`."""
    features = tuple(dict.fromkeys(feature for column in columns for feature in column.weights))
    weights = [[c.weights.get(feature, 0.0) / c.scale for c in columns] for feature in features]
    return features, np.array(weights), np.array([c.shift / c.scale for c in columns])


def _undone(feature: Feature, values: Floats, shift: float = 0.0) -> Floats:
    """The input at which a feature has these values, which a `shift` has rounded."""
    if isinstance(feature.curve, Warp):
        return feature.curve.inverse(values)
    if not feature.log:
        return values
    powers = np.exp(values)
    sizes = powers * (1.0 + shift + np.abs(values).max()) + abs(feature.shift)
    return tidy(powers - feature.shift, sizes)
