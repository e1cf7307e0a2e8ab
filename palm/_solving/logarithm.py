"""An improvement or a probability is searched in its logarithm, which is never flat or zero.

The search minimises `-log f`, while results and checkpoints speak of `-f`. A bound `b` in the one
means `f <= exp(-b)`. That holds too where the logarithm adds a little to the standard deviation,
because the expected improvement rises with it.
"""

import math
from dataclasses import replace

import numpy as np

from palm._algebra.expressions import Applied, Expression, Substituted, Sum
from palm._algebra.functions import EXP
from palm._base.arrays import ULP, Floats
from palm._model.acquisition import ExpectedImprovement, LogImprovement, kept_positive
from palm._model.encoding import Encoded
from palm._objective.deviation import LogPart
from palm._objective.encoded import EncodedPart
from palm._objective.flatten import flatten
from palm._objective.form import Form
from palm._objective.gain import GainPart
from palm._problem.problem import Problem

_LEAST = math.ulp(0.0)


def in_logarithm(problem: Problem) -> Problem | None:
    """The same problem with `-log f` as its objective, if it maximises such an `f`."""
    logarithm = _logarithm_of(problem.expression, 1.0 if problem.maximize else -1.0)
    if logarithm is None:
        return None
    objective = flatten(-logarithm, problem.inputs, np.array([problem.lower, problem.upper]))
    if not weights_of_logarithms(objective):
        return None
    proved = float(logarithmic_bound(problem.proved))
    return replace(problem, objective=objective, proved=proved, is_logarithm=True)


def _logarithm_of(expression: Expression, sign: float) -> Expression | None:
    match expression:
        case Sum(constant=0.0, terms=((factor, term),)):
            return _logarithm_of(term, sign * factor)
        case _ if sign != 1.0:
            return None
        case Encoded() | Substituted():
            inner = _logarithm_of(expression.inner, sign)
            return None if inner is None else replace(expression, inner=inner)
        case ExpectedImprovement():
            return LogImprovement(expression.operand, kept_positive(expression.deviation))
        case Applied() if expression.function is EXP:
            return expression.operand
    return None


def weights_of_logarithms(form: Form) -> list[float]:
    """The size of the coefficient of each log improvement, gain and probability."""
    inner = (part.inner for part in form.parts if isinstance(part, EncodedPart))
    own = [abs(part.coefficient) for part in form.parts if isinstance(part, LogPart | GainPart)]
    return own + [weight for item in inner for weight in weights_of_logarithms(item)]


def plain_bound(bound: Floats | float) -> Floats:
    """At most `-exp(-bound)`. Infinity means that there is no point, and stays."""
    with np.errstate(over="ignore", under="ignore"):
        plain = -np.exp(np.negative(bound)) * (1.0 + 4.0 * ULP) - 4.0 * _LEAST
    return np.where(np.isposinf(bound), math.inf, plain)


def logarithmic_bound(bound: Floats | float) -> Floats:
    """At most `-log(-bound)`. It undoes `plain_bound`."""
    logarithm = -np.log(np.maximum(np.negative(bound), _LEAST))
    return np.where(np.isposinf(bound), math.inf, logarithm - 4.0 * ULP * np.abs(logarithm))
