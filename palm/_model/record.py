"""A model's terms as one plain, checked record: all that other packages read of a model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from palm._base.arrays import Floats, as_floats, as_names, as_number, as_vector, column_names
from palm._base.errors import InputError
from palm._model.components import Component, Uncertainty, with_dimension
from palm._model.quality import Quality

MAX_POINTS = 250_000
MAX_INPUTS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """`offset + slope @ s + sum_i alpha[i] * sum(component(s, centres[i]))`, at `s = x - origin`.

    The origin is there because a model fitted on scaled inputs has centres that plain floats near
    1e6 cannot hold exactly.
    """

    centres: Floats
    alpha: Floats
    components: tuple[Component, ...]
    offset: float
    slope: Floats
    origin: Floats
    feature_names: tuple[str, ...] | None
    domain: Floats  # (2, D): the default bounds
    uncertainty: Uncertainty | None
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
    ) -> Record:
        """Check and join the parts."""
        names = column_names(centres) if feature_names is None else feature_names
        points = as_training_inputs(centres)
        rows, dimension = points.shape
        summands = list(components) if isinstance(components, Iterable) else [None]
        if not all(isinstance(component, Component) for component in summands):
            raise InputError("components must be a list of palm.Component.")
        shift = as_vector(origin, "origin", dimension, per="input", broadcast=True)
        if domain is None:
            domain = [shift + points.min(axis=0), shift + points.max(axis=0)]
        box = as_floats(domain, "domain")
        if box.shape != (2, dimension) or (box[0] > box[1]).any():
            raise InputError(
                f"The domain must be {dimension} lows and {dimension} highs, in order."
            )
        return cls(
            centres=points,
            alpha=as_vector(alpha, "alpha", rows, per="row of X"),
            components=tuple(with_dimension(component, dimension) for component in summands),
            offset=as_number(offset, "offset"),
            slope=as_vector(slope, "slope", dimension, per="input", broadcast=True),
            origin=shift,
            feature_names=None if names is None else as_names(names, dimension),
            domain=box,
            uncertainty=uncertainty,
            y=None if y is None else as_vector(y, "y", rows, per="row of X"),
            target_name=target_name,
            quality=quality,
        )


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
