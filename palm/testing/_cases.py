"""Small problems of every kind, in two inputs so that a grid can check each answer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from palm._algebra.categories import coded
from palm._algebra.choice import AtMost, Choice
from palm._algebra.expressions import Constraint, Expression
from palm._api.builders import expected_improvement, hinge, lcb, linear, ucb
from palm._api.functions import at_most, exp, inputs, log, maximum, minimum, sqrt
from palm._base.arrays import Floats
from palm._model.components import Component
from palm._model.encoding import Encoding, Feature, LogOutcome
from palm._model.kernels import KERNEL_NAMES
from palm._model.mean import PosteriorMean, assemble

_GRID = np.linspace(0.0, 1.0, 41)


@dataclass(frozen=True, eq=False)
class Case:
    """A problem over the square from 0 to `side`, with outputs of about the size `scale`."""

    name: str
    objective: Expression
    constraints: tuple[Constraint | AtMost, ...] = ()
    side: float = 4.0
    scale: float = 1.0
    choices: tuple[float, ...] = ()  # for the first input; the second is then an integer

    @property
    def bounds(self) -> list[Any]:
        return [Choice(self.choices) if self.choices else (0.0, self.side), (0.0, self.side)]

    @property
    def integrality(self) -> list[int]:
        return [0, int(bool(self.choices))]

    def feasible_grid(self, lower: Floats, upper: Floats) -> Floats:
        """The feasible points of a grid over a box."""
        axes = [
            np.minimum(low + (high - low) * _GRID, high)
            for low, high in zip(lower, upper, strict=True)
        ]
        if self.choices:
            axes = [np.array(self.choices), np.arange(self.side + 1.0)]
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        feasible = ((lower <= points) & (points <= upper)).all(axis=1)
        for constraint in self.constraints:
            if isinstance(constraint, AtMost):
                feasible &= np.count_nonzero(points, axis=1) <= constraint.count
            else:
                feasible &= constraint.excess.predict(points) <= 0
        feasible &= ~np.isnan(self.objective.predict(points))
        return np.array(points[feasible])


def cases() -> Iterator[Case]:
    for seed, kernel in enumerate(KERNEL_NAMES):
        yield Case(kernel, _model(seed, kernel))
    yield Case("tiny units", _model(5, side=4e-6, scale=1e-9), side=4e-6, scale=1e-9)
    yield Case("huge units", _model(6, side=4e6, scale=1e9), side=4e6, scale=1e9)

    cost, waste = _model(7), _model(8, "matern52")
    components = [Component("rbf", [np.inf, 0.8], 0.5), Component("matern32", [1.5, 1.5])]
    additive = PosteriorMean.from_components(cost.X, cost.alpha, components, slope=[0.2, -0.1])
    total = linear([1.0, 1.0])
    yield Case("sum of kernels and a trend", additive)
    yield Case("penalty", cost + 5.0 * hinge(waste + 0.2))
    yield Case("reward", cost - 2.0 * hinge(waste))
    yield Case("linear equality", cost, (total <= 3.0, total >= 3.0))
    yield Case("nonlinear constraint", linear([0.5, 0.25]), (waste <= -0.5,))
    yield Case("infeasible", cost, (waste + hinge(cost) <= -0.5, waste >= -0.25))
    yield Case("integers and choices", cost, (total >= 2.0,), choices=(0.0, 0.7, 1.5, 4.0))
    yield Case("confidence bounds", lcb(cost, 1.0), (ucb(waste, 0.5) <= 0.5,))
    yield Case("expected improvement", -expected_improvement(cost, best=-0.5))

    width, depth = inputs(2)
    yield Case("product and ratio", cost / (waste + 3.0), (width * depth <= 1.5,))
    yield Case("powers and functions", cost**3 + exp(waste) - sqrt(depth) - log(width - 0.55))
    yield Case("maxima and minima", maximum(cost, abs(waste) - 1.0) + minimum(width, depth))
    yield Case("at most one in use", cost, (at_most(1, [0, 1]),))
    yield Case("logarithms and labels", _encoded(cost) - 1.0, choices=(0.0, 1.0, 4.0))


def boxes(case: Case) -> tuple[Floats, Floats]:
    """The whole square, then smaller boxes down to a point. One is flat."""
    rng = np.random.default_rng(0)
    widths = case.side * np.array([[1, 1], [0.4, 0.3], [0, 0.5], [0.1, 0.1], [1e-7, 1e-7], [0, 0]])
    lower = rng.random(widths.shape) * (case.side - widths)
    return lower, np.minimum(lower + widths, case.side)


def _encoded(model: PosteriorMean) -> PosteriorMean:
    """A model of its outcome's logarithm, from a category and the logarithm of an input."""
    codes = (0.0, 1.0, 4.0)
    labels = (Feature(0, code=code) for code in codes)
    encoding = Encoding(2, (*labels, Feature(1, log=True, shift=1.0)))
    points = np.column_stack([np.resize(codes, len(model.X)), model.X[:, 1]])
    return assemble(
        encoding(points),
        0.3 * model.alpha,
        [Component("rbf", [1.0, 1.0, 1.0, 0.5])],
        encoding=encoding,
        points=points,
        coded=[coded(0, codes)],
        log_outcome=LogOutcome(),
    )


def _model(seed: int, kernel: str = "rbf", side: float = 4.0, scale: float = 1.0) -> PosteriorMean:
    rng = np.random.default_rng(seed)
    return PosteriorMean.from_data(
        side * rng.random((7, 2)),
        scale * rng.permutation(np.linspace(-1.5, 1.5, 7)),
        kernel=kernel,
        lengthscales=[0.2 * side, 0.3 * side],
        variance=scale**2,
        noise=0.05 * scale**2,
        shape=1.5 if kernel == "rational_quadratic" else None,
    )
