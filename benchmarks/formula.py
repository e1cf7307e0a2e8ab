"""The exact posterior mean, written in a rival's own variables and functions."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import palm
from palm._base.arrays import Floats


@dataclass(frozen=True)
class Algebra:
    """How one solver spells a number, a square, a sum, and a profile of a squared distance."""

    number: Callable[[float], Any]
    square: Callable[[Any], Any]
    total: Callable[[Iterable[Any]], Any]
    profile: Callable[[palm.Component, Any], Any]

    def profiles(self, model: palm.PosteriorMean, x: Sequence[Any]) -> list[list[Any]]:
        """For each component, its profile between `x` and each training input."""
        return [self._profiles(component, model.X, x) for component in model.components]

    def mean(self, model: palm.PosteriorMean, x: Sequence[Any], profiles: Any = None) -> Any:
        kernel_sum = self.weighted(model, model.alpha, profiles or self.profiles(model, x))
        return kernel_sum + self.dot(model.slope, x) + self.number(model.offset)

    def weighted(self, model: palm.PosteriorMean, weights: Floats, profiles: Any) -> Any:
        """`sum_i weights[i] * kernel(x, X[i])`, at one product for each term."""
        pairs = zip(model.components, profiles, strict=True)
        return self.total(self.dot(weights * component.variance, row) for component, row in pairs)

    def dot(self, weights: Floats, terms: Sequence[Any]) -> Any:
        pairs = zip(weights.tolist(), terms, strict=True)
        return self.total(self.number(weight) * term for weight, term in pairs if weight)

    def _profiles(self, component: palm.Component, X: Floats, x: Sequence[Any]) -> list[Any]:
        scales = 1.0 / component.lengthscales
        scaled = {axis: self.number(scale) * x[axis] for axis, scale in enumerate(scales) if scale}
        distances = (
            self.total(self.square(scaled[axis] - self.number(centre[axis])) for axis in scaled)
            for centre in (X * scales).tolist()
        )
        return [self.profile(component, squared) for squared in distances]
