"""A model's terms as one plain, checked record: all that other packages read of a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from palm._algebra.categories import Category, find_one_hot
from palm._base.arrays import Bools, Floats, as_floats, as_names, as_number, as_vector, column_names
from palm._base.errors import InputError
from palm._model.components import Component, Uncertainty, with_dimension
from palm._model.encoding import Encoding, LogOutcome
from palm._model.quality import Quality

MAX_POINTS = 250_000
MAX_INPUTS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """`offset + slope @ s + sum_i alpha[i] * sum(component(s, centres[i]))`, at `s = x - origin`.

    The origin is there because a model fitted on scaled inputs has centres that plain floats near
    1e6 cannot hold exactly. With an `encoding`, `s = encoding(x) - origin`. A `curvature` adds
    `s @ curvature @ s`, and with a `log_outcome` all that is the outcome's logarithm.
    """

    centres: Floats
    alpha: Floats
    components: tuple[Component, ...]
    offset: float
    slope: Floats
    origin: Floats
    curvature: Floats | None
    uncertainty: Uncertainty | None
    encoding: Encoding | None
    log_outcome: LogOutcome | None
    slip: float  # of a derived model: its error, as a share of its weights' total size
    # The rest is in the user's own columns and units.
    feature_names: tuple[str, ...] | None
    domain: Floats  # (2, D): the default bounds
    integers: Bools  # the inputs that take only whole numbers
    coded: tuple[Category, ...]  # the categories that have one column each
    points: Floats | None  # the training inputs, if there is an encoding
    y: Floats | None  # the outcome at each centre, where known
    target_name: str | None
    quality: Quality | None

    @classmethod
    def checked(
        cls,
        centres: Any,
        alpha: Any,
        components: Sequence[Component],
        *,
        offset: float = 0.0,
        slope: Any = 0.0,
        origin: Any = 0.0,
        feature_names: Iterable[str] | None = None,
        domain: Any = None,
        uncertainty: Uncertainty | None = None,
        y: Any = None,
        target_name: str | None = None,
        quality: Quality | None = None,
        curvature: Any = None,
        encoding: Encoding | None = None,
        log_outcome: LogOutcome | None = None,
        integers: Any = False,
        coded: Sequence[Category] = (),
        points: Any = None,
        slip: float = 0.0,
    ) -> Record:
        """Check and join the parts."""
        names = column_names(centres) if feature_names is None else feature_names
        centres = as_training_inputs(centres)
        rows, width = centres.shape
        summands = list(components) if isinstance(components, Iterable) else [None]
        if not all(isinstance(component, Component) for component in summands):
            raise InputError("components must be a list of palm.Component.")
        shift = as_vector(origin, "origin", width, per="input", broadcast=True)
        dimension = width if encoding is None else encoding.dimension
        points = None if encoding is None else _shaped(points, "points", rows, dimension)
        if domain is None:
            seen = (centres if points is None else points).T.copy()  # long rows reduce faster
            ends = np.array([seen.min(axis=1), seen.max(axis=1)])
            domain = shift + ends if points is None else ends
        box = as_floats(domain, "domain")
        if box.shape != (2, dimension) or (box[0] > box[1]).any():
            raise InputError(
                f"The domain must be {dimension} lows and {dimension} highs, in order."
            )
        if encoding is not None:
            _check_encoding(encoding, width, box, coded)
        _check_coded(coded, dimension)
        whole = as_vector(integers, "integers", dimension, per="input", broadcast=True)
        return cls(
            centres=centres,
            alpha=as_vector(alpha, "alpha", rows, per="row of X"),
            components=tuple(with_dimension(component, width) for component in summands),
            offset=as_number(offset, "offset"),
            slope=as_vector(slope, "slope", width, per="input", broadcast=True),
            origin=shift,
            curvature=None if curvature is None else _shaped(curvature, "curvature", width, width),
            uncertainty=uncertainty,
            encoding=encoding,
            log_outcome=log_outcome,
            slip=slip,
            feature_names=None if names is None else as_names(names, dimension),
            domain=box,
            integers=whole != 0,
            coded=tuple(coded),
            points=points,
            y=None if y is None else as_vector(y, "y", rows, per="row of X"),
            target_name=target_name,
            quality=quality,
        )

    @property
    def parts(self) -> dict[str, Any]:
        """The arguments with which `checked` makes this record."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def is_plain(self) -> bool:
        """Whether the model is kernels and a linear trend, in the user's own columns and units."""
        return self.encoding is None and self.log_outcome is None and self.curvature is None

    @property
    def X(self) -> Floats:
        """The training inputs."""
        if self.points is not None:
            return self.points
        return self.origin + self.centres if self.origin.any() else self.centres

    @property
    def unused(self) -> Bools:
        """The inputs that make no difference to the mean."""
        if self.encoding is not None:
            seen = [feature.input for feature in self.encoding.features]
            return ~np.isin(np.arange(self.encoding.dimension), seen)
        unused: Bools = (self.slope == 0) & (self.curvature is None)
        for component in self.components:
            unused &= np.isinf(component.lengthscales)
        return unused

    def coordinates(self, points: Floats) -> Floats:
        """The points as the kernels see them, before the origin is taken off."""
        return points if self.encoding is None else self.encoding(points)

    @cached_property
    def categories(self) -> tuple[Category, ...]:
        """Those that are coded, and those that the inputs' names show to be one-hot."""
        if (names := self.feature_names) is None:
            return self.coded
        named = (dataclasses.replace(item, name=names[item.columns[0]]) for item in self.coded)
        return (*named, *(item for item in find_one_hot(names, self.X) if item.name not in names))


def _shaped(values: Any, name: str, *shape: int) -> Floats:
    array = as_floats(values, name)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but needs {shape}.")
    return array


def _check_encoding(encoding: Encoding, width: int, box: Floats, coded: Sequence[Category]) -> None:
    _check_size((1, max(encoding.dimension, len(encoding.features))))
    if encoding.width != width or not encoding.features:
        raise InputError(f"The features give {encoding.width} columns, but need {width}.")
    labelled = {category.columns[0] for category in coded}
    for feature in encoding.features:
        is_sound = feature.input in range(encoding.dimension) and (
            feature.code is None or (feature.input in labelled and not feature.log)
        )
        is_curved_twice = feature.curve and (feature.log or feature.code is not None)
        if not is_sound or is_curved_twice or (feature.shift and not feature.log):
            raise InputError(f"{feature} does not fit the model's inputs.")
    if np.isnan(encoding(box)).any():
        raise InputError("The domain of a log-scaled input must lie where it has a logarithm.")


def _check_coded(coded: Sequence[Category], dimension: int) -> None:
    free = set(range(dimension))
    for category in coded:
        (column,), codes, count = category.columns, category.codes or (), len(category.labels)
        distinct = len(set(category.labels)) == len(set(codes)) == len(codes) == count > 0
        if column not in free or not distinct:
            raise InputError(f"The category of input {column} needs distinct labels and codes.")
        free.remove(column)


def exact_uncertainty(noise: Any, rows: int) -> Uncertainty:
    """For an exact GP with this noise variance: one number, or one for each row."""
    noises = as_vector(noise, "noise", rows, per="row of X", broadcast=True)
    if (noises < 0).any():
        raise InputError(f"noise is a variance and must be zero or more: got {noises.min()}.")
    return Uncertainty(noises, float(noises.mean()))


def as_training_inputs(X: Any) -> Floats:
    """A checked matrix with one row for each point. A vector is a single input."""
    _check_size(getattr(X, "shape", ()))  # before copying an oversized array
    for name, dtype in zip(column_names(X) or (), getattr(X, "dtypes", ()), strict=False):
        if getattr(dtype, "kind", "f") not in "biuf":  # so that an error names the column
            as_floats(X[name], f"The column {name!r}")
    points = as_floats(X, "X")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.size == 0:
        raise InputError(
            f"X has shape {points.shape}, but needs one row for each training point "
            "and one column for each input."
        )
    _check_size(points.shape)
    return points


def _check_size(shape: tuple[int, ...]) -> None:
    rows, columns = (*shape, 1, 1)[:2]
    if rows > MAX_POINTS or columns > MAX_INPUTS:
        raise InputError(
            f"X has {rows:,} points and {columns:,} inputs; the limits are {MAX_POINTS:,} and "
            f"{MAX_INPUTS}. Use a sparse GP or fewer inputs, or transpose X if it is on its side."
        )
