"""The posterior covariance of a model's value and gradient, with its rounding error."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from palm._base.arrays import ULP, Bools, Floats
from palm._base.errors import InputError
from palm._model.components import covariance_factor, kernel_matrix, kernel_of, row_blocks
from palm._model.kernels import MATERN12, profile
from palm._model.mean import PosteriorMean, record_of

_BENIGN = 1e-7  # below this disturbance, bounding the kriging weights beats solving for them


class Posterior:
    """Holds the Cholesky factor. `Uncertainty` states the variance that it computes."""

    def __init__(self, model: PosteriorMean) -> None:
        self.record = record = record_of(model)
        if record.uncertainty is None:
            raise InputError(
                "This model has weights but no covariance, so it has no standard deviation. "
                "Build it with PosteriorMean.from_data or palm.fit, or import a Gaussian process."
            )
        self.model, self._uncertainty = model, record.uncertainty
        self._factor = covariance_factor(model.components, record.centres, self._uncertainty)
        trend = self._uncertainty.trend_factor
        self._trend = np.zeros((1 + model.dimension, 0)) if trend is None else trend
        self._trend_at_data = self._trend[0] + record.centres @ self._trend[1:]
        self._variance = sum(component.variance for component in model.components)
        # The backward error of building, factoring and solving, relative to the entries' scale.
        self._precision = (3 * len(model.alpha) + model.dimension + 32) * ULP
        self._scale = math.sqrt(np.einsum("ij,ij->i", self._factor, self._factor).max())
        self._scale += float(self._trend_size(np.insert(record.centres, 0, 1.0, axis=1)).max())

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
        variances = np.empty(len(points))
        for rows in row_blocks(len(points), len(self._factor) // 16):
            shifted = points[rows] - self.record.origin
            cross = kernel_matrix(self.model.components, shifted, self.record.centres)[:, None]
            prior = np.full((len(shifted), 1, 1), self._variance)
            affine = np.insert(shifted, 0, 1.0, axis=1)[:, None]
            variances[rows] = self._condition(prior, cross, affine)[0][:, 0, 0]
        return variances

    def joint(self, points: Floats, steps: Floats, *, kinks: bool = False) -> tuple[Floats, Floats]:
        """The covariance `C` of `[steps * gradient, value]` at each point, and its errors `e`.

        Entry `(j, k)` is off by at most `e[j] * e[k]`. Matérn 1/2 components have no gradient and
        count only in the value; with `kinks`, the last row of `C` is half the variance's gradient.
        """
        model, (count, dimension) = self.model, points.shape
        shifted, diagonal = points - self.record.origin, np.arange(dimension)
        cross = np.zeros((count, dimension + 1, len(model.alpha)))
        prior = np.zeros((count, dimension + 1, dimension + 1))
        prior[:, -1, -1] = self._variance
        differences = shifted[:, :, None] - np.ascontiguousarray(self.record.centres.T)
        for component in model.components:
            offsets = differences / component.lengthscales[:, None]
            height, slope, _ = profile(
                kernel_of(component), np.einsum("pdn,pdn->pn", offsets, offsets)
            )
            cross[:, -1] += component.variance * height
            if kinks or kernel_of(component).family != MATERN12:
                reach = steps / component.lengthscales
                offsets *= (2.0 * component.variance * reach)[:, :, None]
                cross[:, :-1] += offsets * slope[:, None]
                curvature = -2.0 * component.variance * profile(kernel_of(component), 0.0)[1]
                prior[:, diagonal, diagonal] += curvature * reach**2
        affine = np.zeros_like(prior)
        affine[:, -1, 0], affine[:, -1, 1:], affine[:, diagonal, diagonal + 1] = 1.0, shifted, steps
        covariance, whitened, prior = self._condition(prior, cross, affine)
        if kinks:
            return covariance, np.full(covariance.shape[:2], np.inf)
        return covariance, self._errors(whitened, np.sqrt(np.einsum("pjj->pj", prior)), affine)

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
        from scipy.linalg import solve_triangular

        columns = vectors.reshape(-1, vectors.shape[-1]).T
        solved = solve_triangular(self._factor, columns, transpose, lower=True, check_finite=False)
        return np.asarray(solved.T).reshape(vectors.shape)

    def _errors(self, whitened: Floats, deviations: Floats, affine: Floats) -> Floats:
        """The computed variance is exact for entries disturbed by `precision` times their scale.

        With kriging weights `a` the variance is `prior - 2 a'k + a'Ka`, so that moves it by
        `precision * (deviation + scale |a|_1)^2`, and at second order by `disturbance` times that.
        """
        disturbance, deviations = self._disturbance, deviations + self._trend_size(affine)
        if disturbance < _BENIGN:
            weights = deviations * (1.01 * math.sqrt(disturbance / self._precision))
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

    @cached_property
    def _backward_error(self) -> float:
        """At least the 2-norm of the difference between `L L'` and the exact matrix."""
        return len(self._factor) * self._precision * self._scale**2

    @cached_property
    def _least_computed_eigenvalue(self) -> float:
        """No more than the least eigenvalue of `L L'`."""
        from scipy.linalg.lapack import dtrtri

        noise = float(self._uncertainty.noise.min())
        if self._backward_error < _BENIGN * noise:
            return noise - self._backward_error
        inverse = dtrtri(self._factor, lower=1)[0]
        return max(noise - self._backward_error, 0.5 / float(np.linalg.norm(inverse)) ** 2)

    @property
    def _factor_disturbance(self) -> float:
        return self._backward_error / self._least_computed_eigenvalue

    @cached_property
    def _disturbance(self) -> float:
        """The backward error, relative to the exact matrix's least eigenvalue."""
        noise = float(self._uncertainty.noise.min())
        least = max(noise, self._least_computed_eigenvalue - self._backward_error)
        if least <= 0:
            raise InputError(
                "The kernel matrix is singular to working precision, so its standard deviation "
                "cannot be bounded. Raise noise, for example to 1e-8 times the variance."
            )
        return self._backward_error / least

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
