"""The posterior covariance of a model's value and gradient, with its rounding error."""

from __future__ import annotations

import math
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from palm._base.arrays import ULP, Bools, Floats, Ints
from palm._base.errors import InputError
from palm._model.components import covariance_factor, kernel_matrix, kernel_of, row_blocks
from palm._model.extended import LONG_ULP, Long, long_cholesky, long_solve
from palm._model.factor import Factor
from palm._model.kernels import Kernel, long_profile, profile, smoothness
from palm._model.recorded import Recorded, record_of

_BENIGN = 1e-7  # below this disturbance, bounding the kriging weights beats solving for them
_MANY_POINTS, _TOLERABLE = 1024, 1e-4  # for so many, bounding them is worth this disturbance
_MOST_EXTENDED = 600  # points: extended precision has no BLAS, and this many factor in 0.2 s


class Posterior:
    """Holds the Cholesky factor. `Uncertainty` states the variance that it computes."""

    _float: Any = np.float64
    _ulp = ULP
    _is_careful = False

    def __init__(self, model: Recorded, factor: Factor | None = None) -> None:
        self.record = record = record_of(model)
        if record.uncertainty is None:
            raise InputError(
                "This model has weights but no covariance, so it has no standard deviation. "
                "Build it with PosteriorMean.from_data or palm.fit, or import a Gaussian process."
            )
        self.model, self._uncertainty = model, record.uncertainty
        if factor is None:
            lower = covariance_factor(model.components, record.centres, self._uncertainty)
            factor = Factor.of(lower)
        self.factor = factor
        trend = self._uncertainty.trend_factor
        self._trend = np.zeros((1 + model.dimension, 0)) if trend is None else trend
        self._trend_at_data = self._trend[0] + record.centres @ self._trend[1:]
        self._variance = sum(component.variance for component in model.components)
        # The backward error of building, factoring and solving, relative to the entries' scale.
        self._precision = (3 * len(model.alpha) + model.dimension + 32) * ULP
        self._scale = math.sqrt(factor.largest_variance)
        if self._trend.size:
            self._scale += float(self._trend_size(np.insert(record.centres, 0, 1.0, axis=1)).max())

    @cached_property
    def careful(self) -> Posterior:
        """The same posterior with smaller errors, at up to a hundred times the cost."""
        if len(self.factor) <= _MOST_EXTENDED and (extended := _Extended(self)).is_sound:
            return extended
        careful = copy(self)
        careful._is_careful = True
        return careful

    @property
    def terms(self) -> tuple[tuple[float, Posterior], ...]:
        """As a `PooledPosterior` of one."""
        return ((1.0, self),)

    @property
    def is_simple(self) -> bool:
        """Whether it is an exact GP's, with one kernel and no random trend."""
        exact = self._uncertainty.mixing is None and not self._trend.size
        return exact and len(self.model.components) == 1

    @property
    def trend_inputs(self) -> Bools:
        """Whether the variance depends on each input other than through the kernels."""
        mixing = self._uncertainty.trend_mixing
        factors = self._trend if mixing is None else np.hstack([self._trend, mixing])
        return np.asarray(factors[1:].any(axis=1))

    def _trend_size(self, affine: Floats) -> Floats:
        """The random trend's deviation before any cancellation, which sets its rounding error."""
        return np.asarray(np.linalg.norm(np.abs(affine) @ np.abs(self._trend), axis=-1))

    def variance(self, points: Floats) -> Floats:
        """The latent variance at each point. Rounding can leave it slightly below zero."""
        return self.sum_and_variance(points)[1]

    def sum_and_variance(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean's kernel sum too, which costs next to nothing more."""
        sums, variances = np.empty((2, len(points)))
        for rows in row_blocks(len(points), len(self.factor) // 16):
            shifted = points[rows] - self.record.origin
            pair, is_large = (shifted, self.record.centres), len(points) >= _MANY_POINTS
            cross = kernel_matrix(self.model.components, *pair, is_large=is_large)[:, None]
            sums[rows] = cross[:, 0] @ self.model.alpha
            prior = np.full((len(shifted), 1, 1), self._variance)
            affine = np.concatenate([np.ones((len(shifted), 1)), shifted], axis=1)[:, None]
            variances[rows] = self._condition(prior, cross, affine)[0][:, 0, 0]
        return sums, variances

    def left_out_variances(self, rows: Ints) -> Floats:
        """The latent variance at some centres, each without its own run: `1 / K^-1_ii - noise`."""
        units = (np.arange(len(self.factor)) == rows[:, None]).astype(np.float64)
        inverse = self._solve(units, "N")
        return np.asarray(1.0 / np.vecdot(inverse, inverse) - self._uncertainty.noise[rows])

    def deviation_range(self, points: Floats) -> tuple[Floats, Floats]:
        """Numbers below and above the exact latent standard deviation at each point.

        An exact GP's variance is the least of `prior - 2 a'k + a'Ka` over all weights `a`, so from
        above it has no error of second order, however ill-conditioned `K` is.
        """
        variance, error = self._variance_and_error(points)
        first_order = error / (1.0 + self._disturbance) + 4.0 * ULP * np.abs(variance)
        above = error if self._uncertainty.mixing is not None else first_order
        low, high = np.sqrt(np.maximum([variance - error, variance + above], 0.0))
        slip = self.slip(points)
        return np.maximum(low * (1.0 - 4.0 * ULP) - slip, 0.0), high * (1.0 + 4.0 * ULP) + slip

    def _variance_and_error(self, points: Floats) -> tuple[Floats, Floats]:
        """Many points share one error, which is that of `_errors` at its bound on the weights."""
        is_plain = len(points) >= _MANY_POINTS and self.is_simple and not self._is_careful
        if is_plain and self._disturbance < _TOLERABLE:
            size = self._variance * (1.0 + self._most_weight) ** 2
            error = self._precision * (1.0 + self._disturbance) * size
            return self.variance(points), np.full(len(points), error)
        variance, errors = np.empty((2, len(points)))
        for rows in row_blocks(len(points), self.record.centres.size // 16):
            covariance, roots = self.joint(points[rows], None)
            variance[rows], errors[rows] = covariance[:, 0, 0], roots[:, 0] ** 2
        return variance, errors

    def slip(self, points: Floats) -> Floats:
        """How far rounding `x - origin` can move the standard deviation at each point."""
        origin, variance = self.record.origin, np.zeros(len(points))
        drift = 2.0 * np.abs(points - origin) * (origin != 0) * self._ulp
        for component in self.model.components if origin.any() else ():
            # The prior variance of a difference is at most 2r for Matérn 1/2, and else 3r^2.
            r = np.linalg.norm(drift / component.lengthscales, axis=1)
            is_rough = not smoothness(kernel_of(component))
            variance += component.variance * (2.0 * r if is_rough else 3.0 * r**2)
        return np.sqrt(self.inflation * variance)

    def variance_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """Both at each point, in two triangular solves. They serve to climb, and prove nothing."""
        from scipy.spatial.distance import cdist

        shifted, mixing = points - self.record.origin, self._uncertainty.mixing
        affine = np.column_stack([np.ones(len(points)), shifted])
        trend, anchor = affine @ self._trend, self.record.centres[0]
        cross, slopes = trend @ self._trend_at_data.T, []
        for part in self.model.components:
            here, data = ((x - anchor) / part.lengthscales for x in (shifted, self.record.centres))
            squared = cdist(here, data, "sqeuclidean")
            height, slope, _ = profile(kernel_of(part), squared)
            cross += part.variance * height
            slopes.append((part, here, data, slope * (squared > 0)))  # zero at a kink

        whitened = self._solve(cross, "N")
        variance = self._variance + np.vecdot(trend, trend) - np.vecdot(whitened, whitened)
        half_gradient = np.zeros_like(shifted)
        if mixing is not None:
            mixed = whitened @ mixing
            if (trend_mixing := self._uncertainty.trend_mixing) is not None:
                mixed -= affine @ trend_mixing
                half_gradient -= mixed @ trend_mixing[1:].T
            variance += np.vecdot(mixed, mixed)
            whitened = whitened - mixed @ mixing.T
        weights = self._solve(whitened, "T")
        half_gradient += (trend - weights @ self._trend_at_data) @ self._trend[1:].T
        for part, here, data, slope in slopes:
            pulls = weights * slope
            pull = pulls @ data - pulls.sum(axis=1)[:, None] * here
            half_gradient += pull * (2.0 * part.variance / part.lengthscales)
        return variance, 2.0 * half_gradient

    def joint(self, points: Floats, steps: Floats | None) -> tuple[Floats, Floats]:
        """The covariance `C` of `[steps * gradient, value]` at each point, and its errors `e`.

        Entry `(j, k)` is off by at most `e[j] * e[k]`. Matérn 1/2 components have no gradient and
        count only in the value. Without `steps` there is only the value.
        """
        model, (count, dimension) = self.model, points.shape
        shifted = points.astype(self._float) - self.record.origin
        diagonal = np.arange(0 if steps is None else dimension)
        cross = np.zeros((count, len(diagonal) + 1, len(model.alpha)), self._float)
        prior = np.zeros((count, len(diagonal) + 1, len(diagonal) + 1), self._float)
        prior[:, -1, -1] = self._variance
        differences = shifted[:, :, None] - np.ascontiguousarray(self.record.centres.T)
        for component in model.components:
            kernel, offsets = kernel_of(component), differences / component.lengthscales[:, None]
            height, slope = self._profile(kernel, np.einsum("pdn,pdn->pn", offsets, offsets))
            cross[:, -1] += component.variance * height
            if steps is not None and smoothness(kernel):
                reach = steps.astype(self._float) / component.lengthscales
                offsets *= (2.0 * component.variance * reach)[:, :, None]
                cross[:, :-1] += offsets * slope[:, None]
                curvature = -2.0 * component.variance * self._profile(kernel, 0.0)[1]
                prior[:, diagonal, diagonal] += curvature * reach**2
        affine = np.zeros((*cross.shape[:2], dimension + 1), self._float)
        affine[:, -1, 0], affine[:, -1, 1:] = 1.0, shifted
        if steps is not None:
            affine[:, diagonal, diagonal + 1] = steps
        covariance, whitened, prior = self._condition(prior, cross, affine)
        return covariance, self._errors(whitened, np.sqrt(np.einsum("pjj->pj", prior)), affine)

    def _profile(self, kernel: Kernel, squared: Any) -> tuple[Any, Any]:
        return profile(kernel, squared)[:2]

    def _condition(
        self, prior: Floats, cross: Floats, affine: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Condition linear functionals on the data, in one triangular solve for all of them.

        `affine` is what each functional makes of `[1, x]`. Returns their posterior covariance,
        `L^-1 cross`, and their prior covariance with the random trend's part added.
        """
        if self._trend.size:
            trend = affine @ self._trend
            prior, cross = prior + trend @ trend.mT, cross + trend @ self._trend_at_data.T
        whitened = self._solve(cross, "N")
        covariance = prior - whitened @ whitened.mT
        if self._uncertainty.mixing is not None:
            mixed = whitened @ self._uncertainty.mixing
            if self._uncertainty.trend_mixing is not None:
                mixed -= affine @ self._uncertainty.trend_mixing
            covariance += mixed @ mixed.mT
        return covariance, whitened, prior

    def _solve(self, vectors: Floats, transpose: str) -> Floats:
        columns = vectors.reshape(-1, vectors.shape[-1]).T
        return self.factor.solve(columns, transpose).T.reshape(vectors.shape)

    def _errors(self, whitened: Floats, deviations: Floats, affine: Floats) -> Floats:
        """The computed variance is exact for entries disturbed by `precision` times their scale.

        With kriging weights `a` the variance is `prior - 2 a'k + a'Ka`, so that moves it by
        `precision * (deviation + scale |a|_1)^2`, and at second order by `disturbance` times that.
        """
        disturbance, deviations = self._disturbance, deviations + self._trend_size(affine)
        if disturbance < _BENIGN and not self._is_careful:
            weights = deviations * self._most_weight
        else:
            weights = self._scale * np.abs(self._solve(whitened, "T")).sum(axis=2)
        relative = self._precision * (1.0 + disturbance)
        squared = relative * (deviations + weights) ** 2
        if self._uncertainty.mixing is not None:
            size = self._mixing_norm * (deviations + np.linalg.norm(whitened, axis=2))
            if self._uncertainty.trend_mixing is not None:
                size += np.linalg.norm(
                    np.abs(affine) @ np.abs(self._uncertainty.trend_mixing), axis=2
                )
            slip = self._precision + math.sqrt(self._precision * self._factor_disturbance)
            squared += slip * (2.0 + slip) * size**2
        return np.sqrt(squared)

    @property
    def _most_weight(self) -> float:
        """At least `scale |a|_1` over the prior deviation, while the disturbance is tolerable."""
        return 1.01 * math.sqrt(self._disturbance / self._precision)

    @cached_property
    def _backward_error(self) -> float:
        """At least the 2-norm of the difference between `L L'` and the exact matrix."""
        return len(self.factor) * self._precision * self._scale**2

    @cached_property
    def _least_computed_eigenvalue(self) -> float:
        """No more than the least eigenvalue of `L L'`."""
        noise = float(self._uncertainty.noise.min())
        least = noise - self._backward_error
        # The inverse takes O(N^3) time, and its diagonal alone often shows that it cannot help.
        if self._backward_error < _BENIGN * noise or least * np.sum(self.factor.diagonal**-2) > 0.5:
            return least
        return max(least, 0.5 / self.factor.inverse_trace)

    @property
    def _factor_disturbance(self) -> float:
        return self._backward_error / self._least_computed_eigenvalue

    @cached_property
    def _disturbance(self) -> float:
        """The backward error, relative to the exact matrix's least eigenvalue."""
        return self._backward_error / self.least_eigenvalue

    @cached_property
    def least_eigenvalue(self) -> float:
        """Above zero, and no more than the exact matrix's least eigenvalue."""
        noise = float(self._uncertainty.noise.min())
        least = max(noise, self._least_computed_eigenvalue - self._backward_error)
        if least <= 0:
            raise InputError(
                "The kernel matrix is singular to working precision, so its standard deviation "
                "cannot be bounded. Raise noise, for example to 1e-8 times the variance."
            )
        return least

    @cached_property
    def _mixing_norm(self) -> float:
        mixing = self._uncertainty.mixing
        return 0.0 if mixing is None else float(np.linalg.norm(mixing, 2)) * (1.0 + 1e-9)

    @cached_property
    def inflation(self) -> float:
        """The most that posterior over prior variance can be, for a functional blind to trends."""
        if self._uncertainty.mixing is None:
            return 1.0
        return max(1.0, self._mixing_norm**2 * (1.0 + self._factor_disturbance))

    def ceiling(self, box: Floats) -> float:
        """At least the latent standard deviation, anywhere from `box[0]` to `box[1]`."""
        reach = np.append(1.0, np.abs(box - self.record.origin).max(axis=0))
        prior = self._variance + float(((reach @ np.abs(self._trend)) ** 2).sum())
        ceiling = math.sqrt(self.inflation * prior)
        if self._uncertainty.trend_mixing is not None:
            ceiling += float(np.linalg.norm(reach @ np.abs(self._uncertainty.trend_mixing)))
        return ceiling * (1.0 + self._precision)


class _Extended(Posterior):
    """The same computation and the same analysis of its error, with a smaller unit of rounding."""

    _float, _ulp, _is_careful = Long, LONG_ULP, True

    def __init__(self, plain: Posterior) -> None:
        self.model, self.record, self._uncertainty = plain.model, plain.record, plain._uncertainty
        self._trend, self._scale, self.factor = plain._trend, plain._scale, plain.factor
        self._precision = plain._precision * LONG_ULP / ULP
        self.least_eigenvalue = plain.least_eigenvalue
        centres: Any = self.record.centres.astype(Long)
        self._trend_at_data = self._trend[0] + centres @ self._trend[1:]
        self._variance = np.sum([part.variance for part in self.model.components], dtype=Long)  # type: ignore[assignment]
        matrix = self._trend_at_data @ self._trend_at_data.T + np.diag(self._uncertainty.noise)
        for part in self.model.components:
            axes = zip(centres.T, part.lengthscales, strict=True)
            squared = sum(((column[:, None] - column) / length) ** 2 for column, length in axes)
            matrix += part.variance * long_profile(kernel_of(part), squared)[0]
        self._lower = long_cholesky(matrix)
        self.is_sound = self._least_computed_eigenvalue > 0 and np.isfinite(self._lower).all()

    @cached_property
    def _least_computed_eigenvalue(self) -> float:
        if (least := self.least_eigenvalue - self._backward_error) > 0.5 * self.least_eigenvalue:
            return least
        inverse = long_solve(self._lower, np.eye(len(self.factor), dtype=Long))
        return max(least, 0.5 / float((inverse**2).sum()))

    def joint(self, points: Floats, steps: Floats | None) -> tuple[Floats, Floats]:
        covariance, errors = (a.astype(float) for a in super().joint(points, steps))
        narrowing = np.sqrt(2.0 * ULP * np.abs(np.einsum("pjj->pj", covariance)))
        return covariance, errors * (1.0 + 1e-7) + narrowing

    def _profile(self, kernel: Kernel, squared: Any) -> tuple[Any, Any]:
        return long_profile(kernel, squared)

    def _solve(self, vectors: Floats, transpose: str) -> Floats:
        rows = vectors.reshape(-1, vectors.shape[-1])
        if transpose == "N":
            solved = long_solve(self._lower, rows)
        else:  # the transpose is lower triangular too, once its order is reversed
            solved = long_solve(self._lower.T[::-1, ::-1], rows[:, ::-1])[:, ::-1]
        return np.asarray(solved).reshape(vectors.shape)
