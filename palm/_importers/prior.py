"""The algebra of kernels: reduce a library's sums, products and powers to palm's form."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from palm._base.arrays import ULP, Floats, Ints, as_floats, as_non_negative
from palm._importers.refusals import refusal
from palm._model.components import Component, Uncertainty, covariance_factor, with_dimension
from palm._model.mean import PosteriorMean, assemble

_MATERN = {0.5: "matern12", 1.5: "matern32", 2.5: "matern52", math.inf: "rbf"}
_MAX_POWER = 8


@dataclass(frozen=True, eq=False)
class Covariance:
    """`sum(components) + constant + sum(linear * x * x') + white * [x is x']`.

    Two values of a `nominal` input lie one apart if they differ at all. Each of the `circles`, an
    input and a period, winds that input round a unit circle, and gives the components one more
    lengthscale: that of the chord.
    """

    dimension: int
    components: tuple[Component, ...] = ()
    constant: float = 0.0
    linear: Floats | float = 0.0
    white: float = 0.0
    nominal: frozenset[int] = frozenset()
    circles: tuple[tuple[int, float], ...] = ()

    @classmethod
    def radial(
        cls, dimension: int, kernel: str, lengthscales: Any, shape: float | None = None
    ) -> Covariance:
        """One profile, of unit variance."""
        component = Component(kernel, lengthscales, 1.0, shape)
        return cls(dimension, (with_dimension(component, dimension),))

    @classmethod
    def matern(cls, dimension: int, nu: float, lengthscales: Any) -> Covariance:
        """The Matérn profile of smoothness `nu`."""
        if nu not in _MATERN:
            raise refusal(f"a Matérn kernel with nu={nu}", "Refit with nu = 0.5, 1.5, 2.5 or inf.")
        return cls.radial(dimension, _MATERN[nu], lengthscales)

    @classmethod
    def overlap(cls, dimension: int, penalties: Any) -> Covariance:
        """`exp(-sum(penalties * [x != x']))`, for inputs that hold labels."""
        radial = cls.radial(dimension, "rbf", (2.0 * np.asarray(penalties)) ** -0.5)
        return dataclasses.replace(radial, nominal=frozenset(range(dimension)))

    @classmethod
    def periodic(cls, dimension: int, periods: Any, lengthscales: Any) -> Covariance:
        """`exp(-2 sum((sin(pi (x - x') / periods) / lengthscales)^2))`."""
        periods, lengths = (
            np.broadcast_to(np.ravel(a), dimension) for a in (periods, lengthscales)
        )
        component = Component("rbf", np.append(np.full(dimension, np.inf), lengths))
        return cls(dimension, (component,), circles=tuple(enumerate(periods.tolist())))

    def _on(self, circles: tuple[tuple[int, float], ...]) -> Covariance:
        """The same prior, with lengthscales for other circles."""
        if circles == self.circles:
            return self
        own = [
            self.dimension + self.circles.index(it) if it in self.circles else -1 for it in circles
        ]
        components = tuple(
            dataclasses.replace(
                item,
                lengthscales=np.append(item.lengthscales, np.inf)[[*range(self.dimension), *own]],
            )
            for item in self.components
        )
        return dataclasses.replace(self, components=components, circles=circles)

    def _aligned(self, other: Covariance) -> tuple[Covariance, Covariance]:
        circles = tuple(dict.fromkeys(self.circles + other.circles))
        return self._on(circles), other._on(circles)

    def within(self, dimension: int, columns: Ints) -> Covariance:
        """This prior, acting on `columns` of a wider input."""
        if len(set(columns % dimension)) != len(columns):
            raise refusal("a kernel that takes one input twice", "List each active input once.")

        def widened(values: Any, elsewhere: float) -> Floats:
            wide = np.full(dimension, elsewhere)
            wide[columns] = values
            return wide

        def lengthscales(item: Component) -> Floats:
            straight, round_circles = np.split(item.lengthscales, [self.dimension])
            return np.append(widened(straight, np.inf), round_circles)

        components = tuple(
            dataclasses.replace(item, lengthscales=lengthscales(item)) for item in self.components
        )
        circles = tuple((int(columns[at]) % dimension, period) for at, period in self.circles)
        nominal = frozenset(int(columns[position]) % dimension for position in self.nominal)
        linear = widened(self.linear, 0.0)
        return Covariance(
            dimension, components, self.constant, linear, self.white, nominal, circles
        )

    def only(self, columns: Ints) -> Covariance:
        """The prior between points that differ only in `columns`, as one of those."""
        place = {column: at for at, column in enumerate(columns.tolist())}
        own = self._on(tuple(circle for circle in self.circles if circle[0] in place))
        kept = [*place, *range(self.dimension, self.dimension + len(own.circles))]
        return Covariance(
            len(columns),
            tuple(
                dataclasses.replace(it, lengthscales=it.lengthscales[kept]) for it in own.components
            ),
            self.constant,
            np.broadcast_to(self.linear, self.dimension)[columns],
            self.white,
            frozenset(place[column] for column in self.nominal if column in place),
            tuple((place[column], period) for column, period in own.circles),
        )

    def scaled(self, variance: Any) -> Covariance:
        """This prior times a constant."""
        factor = as_non_negative(variance, "The kernel's variance")
        components = tuple(
            dataclasses.replace(item, variance=factor * item.variance)
            for item in self.components
            if factor * item.variance > 0
        )
        return Covariance(
            self.dimension,
            components,
            factor * self.constant,
            factor * self.linear,
            factor * self.white,
            self.nominal,
            self.circles,
        )

    def __add__(self, other: Covariance) -> Covariance:
        left, right = self._aligned(other)
        return Covariance(
            self.dimension,
            left.components + right.components,
            self.constant + other.constant,
            self.linear + other.linear,
            self.white + other.white,
            self._nominal_with(other),
            left.circles,
        )

    def _nominal_with(self, other: Covariance) -> frozenset[int]:
        for left, right in ((self, other), (other, self)):
            for position in left.nominal - right.nominal:
                lengths = [item.lengthscales[position] for item in right.components]
                linear = np.broadcast_to(right.linear, self.dimension)[position]
                if linear or position in dict(right.circles) or np.isfinite(lengths).any():
                    raise refusal(
                        f"kernels that take input {position} both as a label and as a number",
                        "Leave it out of the other kernels' active_dims.",
                    )
        return self.nominal | other.nominal

    def __mul__(self, other: Covariance) -> Covariance:
        for left, right in ((self, other), (other, self)):
            if np.any(left.linear) and (right.components or right.white or np.any(right.linear)):
                raise refusal(
                    "a product or power of a linear (dot product) kernel",
                    "Add the linear kernel to the others instead.",
                )
        left, right = self._aligned(other)
        pairs = itertools.product(left.components, right.components)
        nominal = self._nominal_with(other)
        products = tuple(_product(*pair, bool(nominal), bool(left.circles)) for pair in pairs)
        radial = Covariance(self.dimension, products, nominal=nominal, circles=left.circles)
        varying = dataclasses.replace(other, constant=0.0)
        return dataclasses.replace(
            radial + self.scaled(other.constant) + varying.scaled(self.constant),
            white=self.white * (other._signal + other.white) + self._signal * other.white,
        )

    def __pow__(self, exponent: float) -> Covariance:
        alone = len(self.components) + bool(self.constant) == 1 and not np.any(self.linear)
        if alone and exponent > 0:
            return Covariance(
                self.dimension,
                tuple(_power(item, exponent) for item in self.components),
                constant=self.constant**exponent,
                white=(self._signal + self.white) ** exponent - self._signal**exponent,
                nominal=self.nominal,
                circles=self.circles,
            )
        if exponent not in range(1, _MAX_POWER + 1):
            raise refusal(f"this kernel to the power {exponent}", "Refit without the power.")
        return product_of([self] * int(exponent))

    @property
    def _signal(self) -> float:
        return self.constant + sum(component.variance for component in self.components)

    def uncertainty(self, noise: Any, rows: int, observation_noise: float | None) -> Uncertainty:
        """For an exact GP with this prior, and `noise` besides the prior's own."""
        variances = np.append(self.constant, np.broadcast_to(self.linear, self.dimension))
        trend_factor = np.diag(np.sqrt(variances))[:, variances > 0]
        return Uncertainty(
            as_floats(np.broadcast_to(np.ravel(noise) + self.white, rows), "The model's noise"),
            observation_noise,
            trend_factor if trend_factor.size else None,
        )

    def noise_within(self, factor: Any, centres: Floats, stated: Any) -> Floats:
        """The noise, besides the prior's own, that went into a library's Cholesky factor.

        `stated` has more digits, but misses any jitter added in training or any change since.
        """
        diagonal = np.einsum("ij,ij->i", factor, factor)
        found = diagonal - self._signal - self.white - (self.linear * centres**2).sum(axis=1)
        agrees = np.abs(found - stated) <= 8 * ULP * (len(centres) + 8) * diagonal
        return np.broadcast_to(stated, len(found)) if agrees.all() else np.maximum(found, 0.0)

    def factor(self, centres: Floats, noise: Any) -> Floats:
        """The lower Cholesky factor of this prior at `centres`, plus `noise`."""
        uncertainty = self.uncertainty(noise, len(centres), None)
        return covariance_factor(self.components, centres, uncertainty)

    def expansion(
        self, centres: Any, alpha: Any, *, offset: float = 0.0, slope: Any = 0.0, **fields: Any
    ) -> PosteriorMean:
        """`offset + slope @ x + sum_i alpha[i] * prior(x, centres[i])`, with further `fields`."""
        if self.nominal or self.circles:  # which `in_coordinates` takes away
            raise refusal("labels or periods in this kind of model", "Use a Gaussian process.")
        centres, alpha = as_floats(centres, "X"), as_floats(alpha, "The model's alpha").ravel()
        return assemble(
            centres,
            alpha,
            self.components,
            offset=offset + self.constant * math.fsum(alpha),
            slope=slope + self.linear * (alpha @ centres),
            **fields,
        )


def sum_of(priors: Iterable[Covariance]) -> Covariance:
    """The sum of one or more priors."""
    return functools.reduce(operator.add, priors)


def product_of(priors: Iterable[Covariance]) -> Covariance:
    """The product of one or more priors."""
    return functools.reduce(operator.mul, priors)


def _product(left: Component, right: Component, labelled: bool, periodic: bool) -> Component:
    if left.kernel != "rbf" or right.kernel != "rbf":
        if labelled:
            raise refusal(
                "a product of a categorical kernel and one that is not an RBF",
                "Refit with an RBF kernel on the numeric inputs, and keep the categorical one.",
            )
        if periodic:
            raise refusal(
                "a product of a periodic kernel and one that is not an RBF",
                "Multiply it by an RBF kernel, or add the two.",
            )
        raise refusal(
            f"a product of {left.kernel} and {right.kernel} kernels, which is not radial",
            "Refit with one kernel over all inputs, a sum of kernels, or a product of RBFs.",
        )
    with np.errstate(divide="ignore"):
        lengthscales = 1.0 / np.hypot(1.0 / left.lengthscales, 1.0 / right.lengthscales)
    return Component("rbf", lengthscales, left.variance * right.variance)


def _power(base: Component, exponent: float) -> Component:
    if exponent != 1 and base.kernel in ("matern32", "matern52"):
        raise refusal(f"a {base.kernel} kernel to the power {exponent}", "Refit without the power.")
    shrink = exponent if base.kernel == "matern12" else math.sqrt(exponent)
    shape = None if base.shape is None else base.shape * exponent
    return Component(base.kernel, base.lengthscales / shrink, base.variance**exponent, shape)
