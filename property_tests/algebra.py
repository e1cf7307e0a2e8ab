"""Random expressions and encoded models, each with the same function written to 50 digits."""

from typing import Any, NamedTuple

import mpmath

import palm
from palm._algebra.categories import coded
from palm._model.encoding import Encoding, Feature, LogOutcome
from palm._model.mean import assemble
from property_tests import reference
from property_tests.strategies import KERNELS

EXPONENTS = (2, 2, 3, 4, 5, -1, -2, -3, 0.5, 1.5, 2.5, -0.5, 0.3)
UNDEFINED = mpmath.nan


class Formula(NamedTuple):
    """A palm expression, and its value at one point, which is NaN outside its domain."""

    expression: palm.Expression
    at: Any


def power(value, exponent):
    if (value < 0 and exponent != int(exponent)) or (value == 0 and exponent < 0):
        return UNDEFINED
    return value if mpmath.isnan(value) else mpmath.mpf(value) ** exponent


def log(value):
    return mpmath.log(value) if value > 0 else UNDEFINED


def exp(value):
    """Levelled off far beyond any float, where more digits would only take time."""
    return value if mpmath.isnan(value) else mpmath.exp(max(min(value, 1e6), -1e6))


def extreme(choose, values):
    return UNDEFINED if any(map(mpmath.isnan, values)) else choose(values)


def plain_model(rng, X):
    kernel = str(rng.choice(KERNELS))
    return palm.PosteriorMean(
        X,
        rng.normal(size=len(X)),
        kernel=kernel,
        lengthscales=rng.uniform(0.4, 2.0, X.shape[1]),
        shape=2.0 if kernel == "rational_quadratic" else None,
        offset=rng.choice([0.0, 3.0]),
    )


def encoded_model(rng, points, kinds):
    """A model of `points`. Each input's kind is "plain", "log", "log1p" or a tuple of codes."""
    features = []
    for axis, kind in enumerate(kinds):
        if isinstance(kind, tuple):
            features += [Feature(axis, code=code) for code in kind]
        else:
            features.append(Feature(axis, kind != "plain", float(kind == "log1p")))
    projection = rng.normal(0, 0.7, (len(features), 2)) if rng.random() < 0.25 else None
    encoding = Encoding(len(kinds), tuple(features), projection)
    latent, is_logged = plain_model(rng, encoding(points)), rng.random() < 0.4
    model = assemble(
        latent.X,
        latent.alpha,
        latent.components,
        offset=latent.offset,
        encoding=encoding,
        points=points,
        coded=[coded(axis, kind) for axis, kind in enumerate(kinds) if isinstance(kind, tuple)],
        log_outcome=LogOutcome() if is_logged else None,
    )

    def feature_at(feature, x):
        value = mpmath.mpf(x[feature.input])
        if feature.code is not None:
            return mpmath.mpf(int(value == feature.code))
        return mpmath.log(value + feature.shift) if feature.log else value

    def at(x):
        coordinates = [feature_at(feature, x) for feature in features]
        if projection is not None:
            coordinates = [mpmath.fdot(coordinates, column) for column in projection.T]
        value = reference.exact_mean(latent, coordinates)
        return mpmath.exp(value) if is_logged else value

    return Formula(model, at)


def leaf(rng, dimension):
    kind, axis = rng.choice(["model", "input", "input", "line"]), rng.integers(dimension)
    if kind == "model":
        model = plain_model(rng, rng.uniform(-1, 2, (3, dimension)))
        return Formula(model, lambda x: reference.exact_mean(model, x))
    if kind == "input":
        return Formula(palm.inputs(dimension)[axis], lambda x: mpmath.mpf(x[axis]))
    slope, offset = rng.normal(size=dimension), rng.normal()
    return Formula(palm.linear(slope) + offset, lambda x: mpmath.fdot(x, slope) + offset)


def operation(name, rng, draw):
    """One operator, on operands that `draw` makes."""
    (e, f), number = draw(), float(rng.choice([-2.0, 0.25, 1.0]))
    if name == "power":
        exponent = float(rng.choice(EXPONENTS))
        return Formula(e**exponent, lambda x: power(f(x), exponent))
    unary = {
        "abs": (abs, abs),
        "exp": (palm.exp, exp),
        "log": (palm.log, log),
        "sqrt": (palm.sqrt, lambda value: power(value, 0.5)),
        "hinge": (palm.hinge, lambda value: extreme(max, [value, 0])),
    }
    if name in unary:
        return Formula(unary[name][0](e), lambda x: unary[name][1](f(x)))
    d, g = draw()
    if name in ("maximum", "minimum"):
        numbers, choose = [number] * rng.integers(2), max if name == "maximum" else min
        expression = getattr(palm, name)(e, d, *numbers)
        return Formula(expression, lambda x: extreme(choose, [f(x), g(x), *numbers]))
    return {
        "sum": Formula(e + number * d, lambda x: f(x) + number * g(x)),
        "product": Formula(e * d, lambda x: f(x) * g(x)),
        "ratio": Formula(e / d, lambda x: f(x) * power(g(x), -1)),
    }[name]


OPERATIONS = ("product", "ratio", "power", "abs", "exp", "log", "sqrt", "maximum", "minimum")


def formula(rng, draw_leaf, depth, name=None):
    """Operators nested up to `depth` deep, with `name` outermost."""
    if name is None and (depth == 0 or rng.random() < 0.4):
        return draw_leaf()
    name = name or rng.choice([*OPERATIONS, "sum", "sum", "hinge"])
    return operation(name, rng, lambda: formula(rng, draw_leaf, depth - 1))
