"""The partial derivative of an expression, as an expression of other means."""

import math
from collections.abc import Iterable

import numpy as np

from palm._algebra.expressions import (
    Applied,
    Expression,
    Linear,
    Product,
    Substituted,
    Sum,
    inputs_of,
    placed_operands,
    substituted,
)
from palm._algebra.functions import Exp, Power
from palm._algebra.functions.log import Log
from palm._base.arrays import ULP
from palm._base.errors import InputError
from palm._model.acquisition import Uncertain
from palm._model.components import Component, kernel_of
from palm._model.curves import Sinusoid
from palm._model.encoding import Encoded
from palm._model.kernels import slope_of
from palm._model.mean import PosteriorMean, is_plain, rebuild, record_of, unfolded
from palm._model.waves import Waves

_ROUNDINGS = 16  # of a weight, a lengthscale and a shape, on the way to one derivative


def derivative_of(expression: Expression, column: int) -> Expression:
    """With the same inputs as `expression`, and the same ranges for them."""
    return Sum.of([(0.0, expression), (1.0, _partial(expression, column))])


def _partial(expression: Expression, column: int) -> Expression | float:
    """A number, or an expression of some of the same inputs."""
    placed = placed_operands(expression, range(expression.dimension))
    operands = [(item, own.index(column)) for item, own in placed if column in own]
    match expression:
        case Linear():
            return float(expression.coefficients[column])
        case PosteriorMean():
            return _of_mean(expression, column)
        case Waves():
            return expression.partial(column)
        case Substituted():
            return _through_substitution(expression, column)
        case Encoded():
            return _through_encoding(expression, column)
        case Sum():
            factors = {operand: factor for factor, operand in expression.terms}
            return _total((factors[e], _partial(e, at)) for e, at in operands if factors[e])
        case Product():
            left, right = expression.operands
            others = (right if item is left else left for item, _ in operands)
            pairs = zip(others, operands, strict=True)
            return _total((1.0, _times(other, _partial(*item))) for other, item in pairs)
        case Applied():
            return _times(_slope(expression), _partial(expression.operand, column))
    if isinstance(expression, Uncertain):
        raise InputError(
            "palm cannot take the derivative of a standard deviation, nor of what is built on "
            "one. Take it of the mean."
        )
    if any(isinstance(rate := _partial(*item), Expression) or rate for item in operands):
        raise InputError(
            "abs, hinge, maximum and minimum have a kink, where there is no derivative. "
            "Take it of each operand."
        )
    return 0.0


def _slope(applied: Applied) -> Expression:
    """The function's own derivative, at its operand."""
    match applied.function:
        case Exp():
            return applied
        case Log():  # as `1 / u`, but undefined wherever the logarithm is
            return (applied.operand**0.5) ** -2
        case Power(exponent=exponent):
            return exponent * applied.operand ** (exponent - 1.0)
    raise InputError(f"palm cannot take the derivative of {applied.function.name}.")


def _of_mean(model: PosteriorMean, column: int) -> Expression | float:
    """For each kernel, with `s = x_j - origin_j` and any pivot `p`,

        df/dx_j = (c / l_j^2) (g(w (centres_j - p)) - (s - p) g(w)),

    where `g(w)` is a mean with the weights `w`. `slope_of` gives its kernel and `c`.
    """
    if not is_plain(model):
        return _partial(unfolded(model), column)
    record = record_of(model)
    blank = {"offset": 0.0, "slope": 0.0, "uncertainty": None, "y": None, "quality": None}
    pivot, axis = float(record.centres[:, column].mean()), np.eye(model.dimension)[column]
    lever = rebuild(model, **blank | {"components": (), "offset": -pivot, "slope": axis})
    terms: list[tuple[float, Expression | float]] = [(1.0, float(record.slope[column]))]
    for part in record.components:
        if math.isinf(length := float(part.lengthscales[column])):
            continue
        kernel, stretch, factor = slope_of(kernel_of(part))
        lower = Component(kernel.name, part.lengthscales * stretch, 1.0, kernel.shape or None)
        weights = record.alpha * (factor * part.variance / length / length)
        parts = blank | {"components": [lower], "slip": record.slip + _ROUNDINGS * ULP}
        moment = rebuild(model, **parts, alpha=weights * (record.centres[:, column] - pivot))
        terms += [(1.0, moment), (-1.0, lever * rebuild(model, **parts, alpha=weights))]
    return _total(terms)


def _through_substitution(outer: Substituted, column: int) -> Expression | float:
    substitution, terms = outer.substitution, []
    for old in np.flatnonzero(substitution.matrix[:, column]).tolist():
        rate = _partial(outer.inner, old)
        if isinstance(rate, Expression):
            rate = substituted(
                rate, substitution.of_columns(inputs_of(outer.inner).columns_of(rate))
            )
        terms.append((float(substitution.matrix[old, column]), rate))
    return _total(terms)


def _through_encoding(outer: Encoded, column: int) -> Expression | float:
    encoding, terms = outer.encoding, []
    matrix = np.eye(encoding.width) if encoding.projection is None else encoding.projection
    for feature, row in zip(encoding.features, matrix, strict=True):
        if feature.input != column or feature.code is not None:
            continue
        rate = _total((row[at], _partial(outer.inner, at)) for at in np.flatnonzero(row).tolist())
        if isinstance(rate, Expression):
            rate = Encoded(outer.operand, encoding, rate)
        if feature.log:
            value = Linear(np.eye(outer.dimension)[column], outer.feature_names) + feature.shift
            rate = _times(value**-1, rate)
        elif isinstance(curve := feature.curve, Sinusoid):
            rates, origin = np.outer(
                [curve.frequency, curve.origin], np.eye(outer.dimension)[column]
            )
            amplitudes = np.array([[math.cos(curve.phase)], [-math.sin(curve.phase)]])
            wave = Waves(inputs_of(outer), rates[None], amplitudes[0], amplitudes[1], origin)
            rate = _times(wave.partial(column), rate)
        elif curve:
            raise InputError(
                "palm cannot take the derivative by a warped input: a warp has a kink at each end "
                "of its range. Refit without warping that input, or use model.gradient at points."
            )
        terms.append((1.0, rate))
    return _total(terms)


def _times(factor: Expression, rate: Expression | float) -> Expression | float:
    return factor * rate if isinstance(rate, Expression) or rate else 0.0


def _total(terms: Iterable[tuple[float, Expression | float]]) -> Expression | float:
    listed = list(terms)
    if any(isinstance(item, Expression) for _, item in listed):
        return Sum.of(listed)
    return sum((factor * item for factor, item in listed), 0.0)
