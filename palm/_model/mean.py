"""The immutable posterior mean of a Gaussian process."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from palm._algebra.expressions import Expression, Inputs
from palm._base.archive import PathLike
from palm._base.arrays import Floats, as_floats, as_names, as_number, as_vector, column_names
from palm._base.errors import InputError
from palm._model.components import (
    Component,
    Uncertainty,
    covariance_factor,
    kernel_matrix,
    row_blocks,
)
from palm._model.file_format import write_parts
from palm._model.kernels import profile
from palm._model.quality import Quality

MAX_POINTS = 250_000
MAX_INPUTS = 200


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PosteriorMean(Expression):
    """`offset + variance * sum_i alpha[i] * profile(|(x - X[i]) / lengthscales|)`.

    `from_components` builds the general form, with a sum of kernels and a linear trend.
    """

    alpha: Floats
    components: tuple[Component, ...]
    # Training inputs are held relative to an origin, and the trend is taken about it. A model
    # fitted on scaled inputs has centres that plain floats near 1e6 cannot hold exactly.
    _origin: Floats
    _centres: Floats
    _offset: float
    slope: Floats
    _names: tuple[str, ...] | None
    _domain: Floats  # (2, D): the default bounds
    _uncertainty: Uncertainty | None
    y: Floats | None  # the outcome at each row of X, where known
    target_name: str | None
    quality: Quality | None

    def __init__(
        self,
        X: Any,
        alpha: Any,
        *,
        kernel: str = "rbf",
        lengthscales: Any,
        variance: float = 1.0,
        offset: float = 0.0,
        shape: float | None = None,
        feature_names: Iterable[str] | None = None,
    ) -> None:
        component = Component(kernel, lengthscales, variance, shape)
        as_floats(lengthscales, "lengthscales")  # only a Component may ignore inputs
        model = self._assemble(X, alpha, [component], offset=offset, feature_names=feature_names)
        vars(self).update(vars(model))

    @classmethod
    def from_components(
        cls,
        X: Any,
        alpha: Any,
        components: Sequence[Component],
        *,
        offset: float = 0.0,
        slope: Any = 0.0,
        feature_names: Iterable[str] | None = None,
    ) -> PosteriorMean:
        """`offset + slope @ x + sum_i alpha[i] * sum(component(x, X[i]))`."""
        return cls._assemble(
            X, alpha, components, offset=offset, slope=slope, feature_names=feature_names
        )

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any,
        *,
        kernel: str = "rbf",
        lengthscales: Any,
        variance: float = 1.0,
        noise: Any,
        offset: float = 0.0,
        shape: float | None = None,
        feature_names: Iterable[str] | None = None,
    ) -> PosteriorMean:
        """Condition on data: `alpha = (K + noise * I)^-1 (y - offset)`.

        `noise` is a variance: one number, or one for each row.
        """
        from scipy.linalg import cho_solve

        rows = len(as_training_inputs(X))
        targets = as_vector(y, "y", rows, per="row of X")
        uncertainty = exact_uncertainty(noise, rows)
        prior = cls(
            X,
            np.zeros(rows),
            kernel=kernel,
            lengthscales=lengthscales,
            variance=variance,
            offset=offset,
            shape=shape,
            feature_names=feature_names,
        )
        factor = covariance_factor(prior.components, prior._centres, uncertainty)
        alpha = cho_solve((factor, True), targets - prior.offset, check_finite=False)
        return prior._rebuild(alpha=alpha, uncertainty=uncertainty, y=targets)

    @classmethod
    def _assemble(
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
    ) -> PosteriorMean:
        """Check and join the parts. `centres`, `offset` and `slope` are relative to `origin`."""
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
        model = object.__new__(cls)
        vars(model).update(
            alpha=as_vector(alpha, "alpha", rows, per="row of X"),
            components=tuple(component._with_dimension(dimension) for component in summands),
            _origin=shift,
            _centres=points,
            _offset=as_number(offset, "offset"),
            slope=as_vector(slope, "slope", dimension, per="input", broadcast=True),
            _names=None if names is None else as_names(names, dimension),
            _domain=box,
            _uncertainty=uncertainty,
            y=None if y is None else as_vector(y, "y", rows, per="row of X"),
            target_name=target_name,
            quality=quality,
        )
        return model

    @property
    def _parts(self) -> dict[str, Any]:
        """The arguments from which `_assemble` makes this model."""
        return {
            "centres": self._centres,
            "alpha": self.alpha,
            "components": self.components,
            "offset": self._offset,
            "slope": self.slope,
            "origin": self._origin,
            "feature_names": self._names,
            "domain": self._domain,
            "uncertainty": self._uncertainty,
            "y": self.y,
            "target_name": self.target_name,
            "quality": self.quality,
        }

    def _rebuild(self, **changes: Any) -> PosteriorMean:
        """A checked copy, with some of its `_parts` changed."""
        return self._assemble(**self._parts | changes)

    def _replace(self, **changes: Any) -> PosteriorMean:
        model = object.__new__(type(self))
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        vars(model).update(fields | changes)
        return model

    @property
    def X(self) -> Floats:
        """The training inputs, one row for each weight."""
        return self._origin + self._centres if self._origin.any() else self._centres

    @property
    def offset(self) -> float:
        """The value of the trend, `offset + slope @ x`, at zero."""
        return self._offset - float(self.slope @ self._origin)

    @property
    def _inputs(self) -> Inputs:
        return Inputs(self._centres.shape[1], self._names)

    def _predict(self, points: Floats) -> Floats:
        shifted = points - self._origin
        values = self._offset + shifted @ self.slope
        for rows in row_blocks(len(points), len(self.alpha)):
            # NumPy's pairwise sum is more accurate than BLAS, and the same for any batch.
            terms = kernel_matrix(self.components, shifted[rows], self._centres) * self.alpha
            values[rows] += terms.sum(axis=1)
        return values

    def gradient(self, X: Any) -> Floats:
        """The exact gradient at each row of `X`. A Matérn 1/2 term adds zero at its own kink."""
        shifted = self._as_points(X) - self._origin
        gradients = np.tile(self.slope, (len(shifted), 1))
        for rows in row_blocks(len(shifted), self._centres.size):
            for component in self.components:
                offsets = (shifted[rows, None] - self._centres) / component.lengthscales
                slopes = profile(component._kernel, (offsets**2).sum(axis=2))[1] * self.alpha
                scale = 2.0 * component.variance / component.lengthscales
                gradients[rows] += scale * np.einsum("pn,pnd->pd", slopes, offsets)
        return gradients

    def save(self, path: PathLike) -> None:
        """Write the model to an `.npz` file for `palm.load`. A failed write keeps the old file."""
        write_parts(path, self._parts)

    def __repr__(self) -> str:
        kernels = " + ".join(component.kernel for component in self.components) or "linear"
        return f"<PosteriorMean: {kernels}, {len(self.alpha)} points, {self.dimension} inputs>"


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
