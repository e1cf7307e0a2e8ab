"""A gain and a variance, written in the same kernels."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._model.components import correlation_matrix, kernel_of
from palm._model.kernels import Kernel
from palm._objective.deviation import DeviationPart
from palm._objective.form import Form, Part
from palm._objective.kernel_sum import KernelSum

_MOST_POINTS = 4000  # the bounds hold three more square arrays
_SECONDS_A_CUBE = 1e-10
_DISTURBANCE = 1e-4  # the most that rounding may change a solve: the noise is raised to match


@dataclass(frozen=True, eq=False)
class Basis:
    """With `k_i = profile(|(x[axes] - origin - centres[i]) / lengthscales|)`,

        gain = constant + unit * gains . k,        variance <= unit^2 (1 - k' matrix^-1 k).

    The variance is the latent one. The gain's own `rounding` covers the error of `gains`.
    """

    kernel: Kernel
    axes: Ints
    origin: Floats
    centres: Floats
    lengthscales: Floats
    unit: float  # the prior standard deviation
    gains: Floats
    noise: Floats  # of each point, in `unit^2`

    @property
    def precision(self) -> float:
        """The relative error of an entry of `matrix`, and of a sum over the points."""
        return (3 * len(self.gains) + len(self.axes) + 64) * ULP

    @property
    def least_noise(self) -> float:
        """Less is raised to this, which can only raise the variance."""
        return len(self.gains) * self.precision / _DISTURBANCE

    @property
    def is_exact(self) -> bool:
        return bool(self.noise.min() >= self.least_noise)

    def can_factor_by(self, deadline: float, steps: int = 1) -> bool:
        """Whether there is time for steps that each cost a cube, and that nothing can cut short."""
        return time.monotonic() + steps * _SECONDS_A_CUBE * len(self.gains) ** 3 < deadline

    @cached_property
    def matrix(self) -> Floats:
        """The correlations of the data, plus the noise."""
        matrix = correlation_matrix(self.kernel, self.centres, self.lengthscales)
        matrix[np.diag_indices(len(matrix))] += np.maximum(self.noise, self.least_noise)
        return matrix

    def energy(self, weights: Floats) -> float:
        """At least `weights' matrix weights`, had the matrix been computed exactly."""
        size = float(np.abs(weights) @ np.sqrt(self.matrix.diagonal()))
        return float(weights @ self.matrix @ weights) + 2.0 * self.precision * size * size


def basis_of(gain: Form, deviation: DeviationPart) -> Basis | None:
    """None unless the posterior is an exact GP's with one kernel, and the gain a sum of those."""
    bases = bases_of(gain, deviation) if len(deviation.expression.posterior.terms) == 1 else None
    return bases[0] if bases else None


def bases_of(gain: Form, deviation: DeviationPart) -> list[Basis] | None:
    """The same for each process of a sum, whose gains add and whose variances do."""
    bases: list[Basis] = []
    for weight, posterior in deviation.expression.posterior.terms:
        record, component = posterior.record, posterior.model.components[0]
        own = np.flatnonzero(np.isfinite(component.lengthscales))
        if not (posterior.is_simple and len(own)) or len(record.centres) > _MOST_POINTS:
            return None
        assert record.uncertainty is not None
        basis = Basis(
            kernel_of(component),
            deviation.columns[own],
            record.origin[own],
            np.array(record.centres[:, own], order="C"),
            component.lengthscales[own],
            weight * math.sqrt(component.variance),
            np.zeros(len(record.centres)),
            record.uncertainty.noise / component.variance,
        )
        bases.append(basis)
        has_same_axes = np.array_equal(basis.axes, bases[0].axes)
        if not (has_same_axes and np.array_equal(basis.origin, bases[0].origin)):
            return None
    is_spanned = all(any(_take(basis, part) for basis in bases) for part in gain.parts)
    return bases if is_spanned and not gain.has_slope else None


def places_in(axes: Ints, reordered: Ints) -> Ints:
    """The `order` for which `axes[order]` is `reordered`."""
    return np.argsort(axes)[np.argsort(np.argsort(reordered))]


def _take(basis: Basis, part: Part) -> bool:
    """Add a part to the basis's gains, if it is a sum of those kernels."""
    if not isinstance(part, KernelSum) or sorted(part.axes) != sorted(basis.axes):
        return False
    rows = {centre.tobytes(): row for row, centre in enumerate(basis.centres)}
    order = places_in(part.axes, basis.axes)
    places = [rows.get(centre.tobytes(), -1) for centre in part.centres[:, order]]
    if (
        part.kernel != basis.kernel
        or (part.lengthscales[order] != basis.lengthscales).any()
        or (part.origin[order] != basis.origin).any()
        or -1 in places
    ):
        return False
    np.add.at(basis.gains, places, part.weights / basis.unit)
    return True
