"""The immutable posterior mean of a Gaussian process."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from palm._algebra.expressions import Expression, values_at
from palm._base.arrays import Floats, as_floats, as_vector, column_names
from palm._base.files import PathLike
from palm._model.components import (
    Component,
    covariance_factor,
    kernel_matrix,
    kernel_of,
    row_blocks,
)
from palm._model.file_format import write_record
from palm._model.kernels import profile
from palm._model.record import Record, as_training_inputs, exact_uncertainty
from palm._model.recorded import Recorded, rebuild, record_of
from palm._model.unfolding import Unfolding

__all__ = [
    "PosteriorMean",
    "assemble",
    "is_plain",
    "rebuild",
    "record_of",
    "unfolded",
    "unfolding_of",
]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PosteriorMean(Recorded):
    """`offset + variance * sum_i alpha[i] * profile(|(x - X[i]) / lengthscales|)`.

    `from_components` builds the general form, with a sum of kernels and a linear trend. A fitted
    or imported model may see logarithms or categories in place of `x`, and model the outcome's
    logarithm. `alpha`, `components`, `offset` and `slope` are then in those terms.
    """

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
        record = Record.checked(X, alpha, [component], offset=offset, feature_names=feature_names)
        vars(self).update(_record=record)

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
        return cls._holding(
            Record.checked(
                X, alpha, components, offset=offset, slope=slope, feature_names=feature_names
            )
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
        factor = covariance_factor(prior.components, prior._record.centres, uncertainty)
        alpha = cho_solve((factor, True), targets - prior.offset, check_finite=False)
        return rebuild(prior, alpha=alpha, uncertainty=uncertainty, y=targets)

    @cached_property
    def _unfolding(self) -> Unfolding:
        return Unfolding(self)

    def _as_points(self, X: Any) -> Floats:
        if self.feature_names and hasattr(X, "assign"):  # a column that is dropped may hold text
            labelled = {category.name for category in self._record.categories}
            unused = set(itertools.compress(self.feature_names, self._record.unused)) - labelled
            X = X.assign(**dict.fromkeys(unused & set(column_names(X) or ()), 0.0))
        return super()._as_points(X)

    def _predict(self, points: Floats) -> Floats:
        if not self._record.is_plain:
            return values_at(self._unfolding.expression, points)
        shifted = points - self._record.origin
        values = self._record.offset + shifted @ self.slope
        for rows in row_blocks(len(points), len(self.alpha)):
            # NumPy's pairwise sum is more accurate than BLAS, and the same for any batch.
            terms = kernel_matrix(self.components, shifted[rows], self._record.centres) * self.alpha
            values[rows] += terms.sum(axis=1)
        return values

    def gradient(self, X: Any) -> Floats:
        """The exact gradient at each row of `X`. A Matérn 1/2 term adds zero at its own kink."""
        if not self._record.is_plain:
            return self._unfolding.gradient(self._as_points(X))
        shifted = self._as_points(X) - self._record.origin
        gradients = np.tile(self.slope, (len(shifted), 1))
        for rows in row_blocks(len(shifted), self._record.centres.size):
            for component in self.components:
                offsets = (shifted[rows, None] - self._record.centres) / component.lengthscales
                slopes = profile(kernel_of(component), (offsets**2).sum(axis=2))[1] * self.alpha
                scale = 2.0 * component.variance / component.lengthscales
                gradients[rows] += scale * np.einsum("pn,pnd->pd", slopes, offsets)
        return gradients

    def save(self, path: PathLike) -> None:
        """Write the model to an `.npz` file for `palm.load`. A failed write keeps the old file."""
        write_record(path, self._record)

    def __repr__(self) -> str:
        kernels = " + ".join(component.kernel for component in self.components) or "linear"
        return f"<PosteriorMean: {kernels}, {len(self.alpha)} points, {self.dimension} inputs>"


def unfolding_of(model: PosteriorMean) -> Unfolding:
    """The model in terms of a plain one."""
    return model._unfolding


def assemble(*parts: Any, **named_parts: Any) -> PosteriorMean:
    """A model from the arguments of `Record.checked`."""
    return PosteriorMean._holding(Record.checked(*parts, **named_parts))


def is_plain(model: PosteriorMean) -> bool:
    """Whether the bounds take the model as it is."""
    return model._record.is_plain


def unfolded(model: PosteriorMean) -> Expression:
    """The same function, in which every model is plain."""
    return model._unfolding.expression
