"""Whole solves of random problems, whose every claim is checked to 50 digits.

To cover a new kind of expression, add a builder to `LEAVES` or `OPERATORS`.
"""

import itertools
import math
from typing import Any, NamedTuple

import mpmath
import numpy as np
from hypothesis import Phase, assume, given, reject, settings
from scipy.optimize import LinearConstraint

import palm
from property_tests import algebra, reference
from property_tests.strategies import KERNELS, generators

SIDE = (-0.5, 1.5)  # the data lie between zero and one, so some of the box is extrapolation
GAP = 1e-3


class Function(NamedTuple):
    """A palm expression, and the same function from points to an array of 50-digit numbers."""

    expression: palm.Expression
    exact: Any


class Process(NamedTuple):
    """A model's mean and standard deviation."""

    mean: Function
    sd: Function
    codes: tuple = ()  # the values of the first input, if it is a choice


def each(function, *arrays):
    return np.array([function(*entries) for entries in zip(*arrays, strict=True)], dtype=object)


def random_process(rng, dimension):
    """Fits to a few points, many so ill-conditioned that their weights reach 1e10."""
    kernel = str(rng.choice(["rbf", "rbf", "rbf", *KERNELS]))
    noise = rng.choice([1e-12, 1e-12, 1e-9, 1e-2])
    X = rng.random((rng.choice([3, 7, 12, 12]), dimension))
    y = np.sin(X @ rng.normal(0, 4, dimension)) + rng.choice([0, 0.02]) * rng.normal(size=len(X))
    model = palm.PosteriorMean.from_data(
        X,
        y,
        kernel=kernel,
        lengthscales=rng.choice([0.4, 1.0, 2.0]),
        noise=noise,
        shape=2.0 if kernel == "rational_quadratic" else None,
    )
    return Process(
        Function(model, lambda x: each(lambda point: reference.exact_mean(model, point), x)),
        Function(palm.std(model), lambda x: np.array(reference.exact_deviations(model, noise, x))),
    )


def linear(process, rng):
    slope = rng.normal(size=process.mean.expression.dimension)
    return Function(palm.linear(slope), lambda x: each(lambda point: mpmath.fdot(point, slope), x))


def confidence_bound(process, rng):
    (mean, sd, _), kappa = process, rng.choice([-2.0, 2.0])
    return Function(palm.ucb(mean.expression, kappa), lambda x: mean.exact(x) + kappa * sd.exact(x))


def improvement(process, rng):
    (mean, sd, _), best = process, rng.normal(0, 0.5)
    return Function(
        palm.expected_improvement(mean.expression, best),
        lambda x: each(reference.exact_improvement, best - mean.exact(x), sd.exact(x)),
    )


def encoded(process, rng):
    """Of logarithms, labels and projections, and at times of the outcome's logarithm."""
    X = process.mean.expression.X.copy()
    kinds = rng.choice(["plain", "log1p"], X.shape[1]).tolist()
    if process.codes:
        kinds[0], X[:, 0] = process.codes, rng.choice(process.codes, len(X))
    model, at = algebra.encoded_model(rng, X, kinds)
    return Function(model, lambda x: each(at, x))


def operator(operand, rng):
    """Any of the algebra's. Its value is NaN outside its domain."""

    def draw():
        expression, exact = operand()
        return algebra.Formula(expression, lambda point: exact(point[None])[0])

    expression, at = algebra.operation(rng.choice(algebra.OPERATIONS), rng, draw)
    return Function(expression, lambda x: each(at, x))


def weighted_sum(operand, rng):
    first, second, (a, b) = operand(), operand(), rng.normal(size=2).tolist()
    return Function(
        a * first.expression + b * second.expression,
        lambda x: first.exact(x) * a + second.exact(x) * b,
    )


def hinge(operand, rng):
    inner, price = operand(), float(rng.choice([-1.0, 1.0, 1e4]))
    point = rng.integers(5, size=(1, inner.expression.dimension)) / 4  # among the choices
    kink = float(inner.expression.predict(point)[0])
    return Function(
        price * palm.hinge(inner.expression - kink),
        lambda x: each(lambda value: price * max(value - kink, 0), inner.exact(x)),
    )


# Each takes a `Process` and a random generator.
LEAVES = [
    lambda process, _: process.sd,
    lambda process, _: process.mean,
    linear,
    confidence_bound,
    improvement,
    encoded,
]
# Each takes a function that draws one more operand, and a random generator.
OPERATORS = [weighted_sum, hinge, operator, operator, operator]


def random_function(rng, process, depth=1):
    if depth and rng.random() < 0.5:
        return rng.choice(OPERATORS)(lambda: random_function(rng, process, depth - 1), rng)
    return rng.choice(LEAVES)(process, rng)


class Rule(NamedTuple):
    """A constraint for palm, and the same as `excess <= 0`."""

    constraints: list
    excess: Function


def random_rule(rng, process, grid):
    """A limit at one of the function's values in the box, or just past them all."""
    kind = rng.choice(["<=", "<=", ">=", "==", "row", "sd", "sd"])
    function = {"row": linear(process, rng), "sd": process.sd}.get(kind)
    function = function or random_function(rng, process)
    values = function.expression.predict(grid)
    values = values[np.abs(values) < 1e100]
    assume(len(values))
    if kind == ">=":
        function = Function(-function.expression, lambda x, f=function: -f.exact(x))
        values = -values
    limit = float(np.quantile(values, rng.choice([0.02, 0.3, 0.7])))
    if rng.random() < 0.15:
        limit = float(values.min() - rng.choice([1e-6, 0.05]) * np.ptp(values))
    excess = Function(function.expression - limit, lambda x: function.exact(x) - limit)
    if kind == "row":
        return Rule([LinearConstraint(function.expression.coefficients, ub=limit)], excess)
    if kind == "==":
        both = [function.expression <= limit, function.expression >= limit]
        return Rule(both, Function(excess.expression, lambda x: abs(excess.exact(x))))
    return Rule([function.expression <= limit], excess)


def random_domain(rng, dimension):
    """Bounds, at times with a choice for the first input, and a grid of points within them."""
    axes, bounds = [np.linspace(*SIDE, (401, 31)[dimension - 1])] * dimension, [SIDE] * dimension
    if rng.random() < 0.2:
        axes[0] = np.linspace(*SIDE, 9)
        bounds[0] = palm.Choice(axes[0])
    return bounds, np.array(list(itertools.product(*axes)))


# A seed does not shrink to anything simpler.
@settings(max_examples=settings().max_examples // 3, phases=[Phase.generate])
@given(generators)
def test_every_claim_holds_in_exact_arithmetic(rng):
    dimension, sign = rng.choice([1, 1, 2]), int(rng.choice([1, -1]))
    process, (bounds, grid) = random_process(rng, dimension), random_domain(rng, dimension)
    if isinstance(bounds[0], palm.Choice):
        process = process._replace(codes=bounds[0].values)
    objective, data = random_function(rng, process), process.mean.expression.X
    if process.codes:
        data = np.column_stack([rng.choice(process.codes, len(data)), data[:, 1:]])
    chosen = [random_rule(rng, process, grid) for _ in range(rng.choice([0, 1, 1, 1, 2]))]
    try:
        result = (palm.minimize if sign > 0 else palm.maximize)(
            objective.expression,
            bounds,
            constraints=[constraint for rule in chosen for constraint in rule.constraints],
            abs_gap=GAP,
            node_limit=2000,
            backend="native",
        )
    except palm.InputError as error:
        if "bound that palm can prove" in str(error):  # a pole, of which nothing is claimed
            reject()
        raise

    # Witnesses against the bound: the best points that seem feasible, and those most surely so.
    worst = np.max([rule.excess.expression.predict(grid) for rule in chosen] or [grid[:, 0] * 0], 0)
    values = np.where(worst <= 0, sign * objective.expression.predict(grid), math.inf)
    points = grid[[*np.argsort(values)[:3], worst.argmin()]]
    if result.x is not None:
        points = np.vstack([points, result.x])

    with mpmath.workdps(reference.DIGITS):
        exact, feasible = sign * objective.exact(points), np.ones(len(points), dtype=bool)
        feasible &= [not mpmath.isnan(value) for value in exact]
        for rule in chosen:
            excess = rule.excess.exact(points)
            feasible &= excess <= 0
            if result.x is not None:
                seen = rule.excess.expression.predict(np.vstack([grid, data]))
                seen = seen[~np.isnan(seen)]
                assert excess[-1] <= 2e-8 * np.ptp(seen) + 1e-13 * np.abs(seen).max()
        assert all(sign * result.bound <= value for value in exact[feasible])
        if result.status == "infeasible":
            assert result.x is None
            assert not feasible.any()
        if result.success:
            assert exact[-1] - sign * result.bound <= GAP
