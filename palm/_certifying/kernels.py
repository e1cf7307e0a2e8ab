"""The checker's rules for a model, in floats and for a batch of boxes."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from palm import checker
from palm._base.arrays import ULP, Floats
from palm._model.components import correlation_matrix
from palm._model.kernels import kernel_named, profile


class Patches(NamedTuple):
    """Boxes `centre + half * s` in lengthscales, with a row for each, and an anchor `s` in each."""

    centre: Floats
    half: Floats
    anchor: Floats


class Quadratics(NamedTuple):
    """For each box, `constant + slopes @ s + s @ curvature @ s`.

    Attributes:
        losses: By axis, about how far it is below the function for want of a split there.
        bends: The curvature that it gains if its tangents follow the anchor.
        error: Well above the difference from what the checker computes.
    """

    constant: Floats
    slopes: Floats
    curvature: Floats
    losses: Floats
    bends: Floats
    error: Floats

    def planes(self, anchor: Floats) -> Quadratics:
        """As `checker.Quadratic.plane`. The convex part moves to `bends`."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self.curvature, posinf=0.0, neginf=0.0))
        convex = (vectors * np.maximum(values, 0.0)[:, None]) @ vectors.mT
        rest = self.curvature - convex
        diagonal = np.einsum("bjj->bj", rest)
        crossed = np.abs(rest).sum(axis=2) - np.abs(diagonal)
        drops, pull = np.maximum(crossed - diagonal, 0.0), applied(self.curvature, anchor)
        constant = self.constant - np.vecdot(pull, anchor) - np.vecdot(drops, 1.0 + anchor**2)
        losses = self.losses + crossed + drops * (1.0 - anchor**2)
        slopes = self.slopes + 2.0 * (pull + drops * anchor)
        error = self.error + 1e-12 * np.abs(self.curvature).sum(axis=(1, 2))
        return Quadratics(constant, slopes, 0.0 * rest, losses, self.bends + convex, error)


def applied(matrices: Floats, vectors: Floats) -> Floats:
    return np.vecdot(matrices, vectors[:, None])  # type: ignore[no-any-return]


def diagonals(rows: Floats) -> Floats:
    return rows[:, :, None] * np.eye(rows.shape[1])


class Kernels:
    """One of a certificate's models."""

    def __init__(self, model: checker.Model) -> None:
        self.model = model
        shape = model.shape if model.kernel == "rational_quadratic" else None
        self._kernel = kernel_named(model.kernel, shape)
        self._middle = model.centres.mean(axis=0)  # keeps the digits of points far from zero
        self.points = np.ascontiguousarray(((model.centres - self._middle) / model.lengths).T)

    def scaled(self, z: Floats) -> Floats:
        return np.asarray((z - self.model.origin - self._middle) / self.model.lengths)

    def unscaled(self, y: Floats) -> Floats:
        return np.asarray(y * self.model.lengths + self._middle + self.model.origin)

    def correlations(self, y: Floats) -> Floats:
        offsets = y[:, :, None] - self.points
        return profile(self._kernel, np.einsum("bjn,bjn->bn", offsets, offsets))[0]  # type: ignore[no-any-return]

    def values(self, op: str, z: Floats) -> Floats:
        cross = self.correlations(self.scaled(z))
        if op == "mean":
            return self.model.variance * (cross @ self.model.weights)
        explained = np.vecdot(cross, cho_solve(self._factor, cross.T, check_finite=False).T)
        return self.model.variance * np.maximum(1.0 - explained, 0.0)  # type: ignore[no-any-return]

    @cached_property
    def _matrix(self) -> Floats:
        return correlation_matrix(self._kernel, self.model.centres, self.model.lengths)

    @cached_property
    def _noise(self) -> Floats:
        assert self.model.noise is not None
        return self.model.noise / self.model.variance

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        return cho_factor(self._matrix + np.diag(self._noise), check_finite=False)  # type: ignore[no-any-return]

    @cached_property
    def _norm(self) -> Floats:
        return self._norms(self.model.weights[None])

    def _norms(self, weights: Floats) -> Floats:
        padding = 64.0 * ULP * np.abs(weights).sum(axis=1) ** 2
        return np.sqrt(np.abs(np.vecdot(weights @ self._matrix, weights)) + padding)  # type: ignore[no-any-return]

    def _error(self, weights: Floats) -> Floats:
        return 256.0 * ULP * np.abs(weights).sum(axis=1)  # type: ignore[no-any-return]

    def lines(self, weights: Floats, patches: Patches) -> Quadratics:
        centre, half, anchor = patches
        offsets, squares = centre[:, :, None] - self.points, half**2
        apart, radius = np.abs(offsets), squares.sum(axis=1, keepdims=True)
        central = np.einsum("bjn,bjn->bn", offsets, offsets)
        far = central + 2.0 * (half[:, None] @ apart)[:, 0] + radius
        gaps = np.maximum(apart - half[:, :, None], 0.0)
        near = np.einsum("bjn,bjn->bn", gaps, gaps)
        touch = central + 2.0 * ((half * anchor)[:, None] @ offsets)[:, 0]
        touch += (squares * (0.5 + 0.5 * anchor**2)).sum(axis=1, keepdims=True)
        touch = np.maximum(touch, 1e-4 * radius + 1e-40)

        rising = weights > 0
        places = np.where(rising, touch, near)
        heights, slopes, second = profile(self._kernel, places)
        others = profile(self._kernel, np.where(rising, near, far))[0]
        widths = far - near + 2.0**-60
        slopes = np.where(rising, slopes, np.minimum(others - heights, 0.0) / widths)
        multiples = weights * slopes
        constant = (weights * heights + multiples * (central - places)).sum(axis=1)
        gradient = 2.0 * half * applied(offsets, multiples)
        curvature = diagonals(multiples.sum(axis=1, keepdims=True) * squares)

        # A term's line errs by about this much, and each axis has its share of `far - near`.
        middle = profile(self._kernel, 0.5 * (near + far))[0]
        errs = np.abs(weights * (heights + slopes * (0.5 * (near + far) - places) - middle))
        errs /= widths
        losses = 4.0 * half * applied(apart, errs) + squares * errs.sum(axis=1, keepdims=True)
        pulled = offsets * (2.0 * np.maximum(weights, 0.0) * second)[:, None]
        bends = (pulled @ offsets.mT) * half[:, :, None] * half[:, None]
        error = self._error(weights) + 64.0 * ULP * np.abs(multiples * (far - near)).sum(axis=1)
        error += checker.NEGLIGIBLE * np.abs(weights).sum(axis=1)
        return Quadratics(constant, gradient, curvature, losses, bends, error)

    def taylor(self, weights: Floats, norms: Floats, patches: Patches) -> Quadratics:
        half, offsets = patches.half, patches.centre[:, :, None] - self.points
        heights, slopes, second = profile(self._kernel, np.einsum("bjn,bjn->bn", offsets, offsets))
        gradient = 2.0 * half * applied(offsets, weights * slopes)
        d = (half**2).sum(axis=1)
        at_zero, at_d = profile(self._kernel, 0.0), profile(self._kernel, d)
        if self.model.order == 1:
            curvature, last = diagonals(0.0 * half), -2.0 * d * at_zero[1]
        else:
            spread = (offsets * (weights * second)[:, None]) @ offsets.mT
            curvature = 2.0 * spread * half[:, :, None] * half[:, None]
            curvature += diagonals(np.vecdot(weights, slopes)[:, None] * half**2)
            last = -2.0 * d * at_d[1] + d * d * (3.0 * at_zero[2] - 4.0 * at_d[2])
        # That cancels for a small `d`, where a leading term lies above it.
        squared = np.abs(2.0 - 2.0 * at_d[0] + 4.0 * d * at_d[1] + last) + 32.0 * ULP * (1 + d * d)
        remainder = norms * np.sqrt(np.minimum(squared, self._leading(d)))
        losses = (remainder / (d + 1e-300))[:, None] * half**2
        constant = np.vecdot(weights, heights) - remainder
        error = self._error(weights) * (1.0 + d) + 1e-8 * remainder
        return Quadratics(constant, gradient, curvature, losses, 0.0 * curvature, error)

    def _leading(self, d: Floats) -> Floats:
        if self.model.kernel == "matern32":
            return 7.0 * d**1.5
        if self.model.kernel == "matern52":
            return 15.0 * d**2.5
        inverse = 0.0 if self.model.kernel == "rbf" else 1.0 / self.model.shape
        return (5.0 / 12.0) * (1.0 + inverse) * (1.0 + 2.0 * inverse) * d**3

    def mean(self, sign: int, patches: Patches, smooth: bool) -> Quadratics:
        weights = sign * self.model.weights[None]
        if smooth and self.model.order:
            return self.taylor(weights, self._norm, patches)
        return self.lines(weights, patches)

    def unexplained(self, sign: int, patches: Patches, smooth: bool) -> Quadratics:
        half, step = patches.half, patches.half * patches.anchor
        cross = self.correlations(patches.centre + step)
        weights = cho_solve(self._factor, cross.T, check_finite=False).T
        ceiling = 1.0 + np.vecdot(weights @ self._matrix + self._noise * weights, weights)
        if smooth and self.model.order:
            total = self.taylor(-2.0 * sign * weights, 2.0 * self._norms(weights), patches)
        else:
            total = self.lines(-2.0 * sign * weights, patches)
        # The checker solves for weights of its own, which differ as the conditioning allows.
        size, count = 1.0 + np.abs(weights).sum(axis=1), self.model.count
        blur = 4.0 * ULP * size * np.sqrt(count) / self._noise.min()
        error = total.error + 64.0 * ULP * size**2 + 16.0 * blur * total.losses.sum(axis=1)
        if sign < 0:  # the variance of the step is lost as well
            return total._replace(
                constant=total.constant - ceiling, losses=total.losses + 0.5 * half**2, error=error
            )
        touch = (half**2).sum(axis=1) / 4.0 + 1e-40
        height, slope, _ = profile(self._kernel, touch)
        constant = 2.0 * (height + slope * (np.vecdot(step, step) - touch)) - ceiling
        return total._replace(
            constant=total.constant + constant + 2.0 * np.vecdot(cross, weights),
            slopes=total.slopes - 4.0 * slope[:, None] * step * half,
            curvature=total.curvature + diagonals(2.0 * slope[:, None] * half**2),
            losses=total.losses + 0.1 * half**2,
            error=error + 16.0 * ULP * size * np.sqrt((1.0 / self._noise).sum()),
        )
