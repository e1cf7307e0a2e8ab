"""Recognises a problem by what the user gave, so the same on every machine and in every release.

Saved checkpoints hold these digests. To change one is to change the checkpoint format.
"""

import hashlib
from dataclasses import astuple
from typing import Any

import numpy as np

from palm._algebra.expressions import (
    Applied,
    Expression,
    Linear,
    Magnitude,
    Product,
    Substituted,
    Sum,
    inputs_of,
)
from palm._algebra.inputs import Inputs
from palm._algebra.maxima import Hinge, Maximum
from palm._base.errors import InputError
from palm._model.acquisition import (
    Deviation,
    ExpectedImprovement,
    LogImprovement,
    LogProbability,
    StandardDeviation,
)
from palm._model.encoding import Encoded
from palm._model.gain import LogGain
from palm._model.mean import PosteriorMean, is_plain, record_of, unfolded
from palm._model.waves import Waves
from palm._problem.problem import Problem, Stated
from palm._problem.sparsity import Sparsity

_ROWS_AT_ONCE = 1 << 14  # so that a large array is never copied whole
_ACQUISITIONS = {
    ExpectedImprovement: "improvement",
    LogImprovement: "log improvement",
    LogProbability: "log probability",
}


def fingerprint(problem: Problem) -> dict[str, str]:
    """A digest of each part of the problem. The order of the constraints does not count."""
    domain, inputs = problem.domain, problem.inputs
    choices = [
        digest(axis, starts) if (starts == ends).all() else digest(axis, starts, ends)
        for axis, (starts, ends) in sorted(domain.choices.items())
    ]
    rules = sorted(_of_constraint(item, inputs) for item in problem.stated)
    if zones := problem.exclusions:
        rules.append(digest("without", np.unique(np.hstack([zones.lower, zones.upper]), axis=0)))
    return {
        "objective": _of_sum(problem.expression, inputs),
        "direction": "maximize" if problem.maximize else "minimize",
        "box": digest(domain.lower, domain.upper, domain.integers, *choices),
        "constraint set": digest(*rules),
    }


def digest(*items: Any) -> str:
    """The SHA-256 of strings, `None`s and arrays of numbers, whatever their type or layout."""
    running = hashlib.sha256()
    for item in items:
        if item is None or isinstance(item, str):
            running.update(f"{item!a};".encode())
            continue
        array = np.atleast_1d(item)
        running.update(f"{list(array.shape)};".encode())
        for start in range(0, len(array), _ROWS_AT_ONCE):
            rows = array[start : start + _ROWS_AT_ONCE] + 0.0  # + 0.0 clears -0.0
            running.update(np.ascontiguousarray(rows, dtype="<f8").tobytes())
    return running.hexdigest()


def _of_constraint(constraint: Stated, inputs: Inputs) -> str:
    if isinstance(constraint, Expression):
        return _of_sum(constraint, inputs)
    if isinstance(constraint, Sparsity):
        return digest("at most", constraint.count, constraint.columns)
    return digest("rows", *constraint)


def _of_sum(expression: Expression, inputs: Inputs) -> str:
    """Of any expression, as a sum in any order. Names count only by the columns they pick."""
    flat = Sum.of([(1.0, expression)])
    terms = (digest(factor, inputs.columns_of(term), _of_term(term)) for factor, term in flat.terms)
    return digest("sum", flat.constant, *sorted(terms))


def _of_term(term: Expression) -> str:
    match term:
        case Linear():
            return digest("linear", term.coefficients)
        case PosteriorMean() if not is_plain(term):
            return digest("unfolded", _of_sum(unfolded(term), inputs_of(term)))
        case Encoded():
            features = (field for feature in term.encoding.features for field in feature[:4])
            inner = _of_sum(term.inner, inputs_of(term.inner))
            curves = (
                digest(index, curve.name, astuple(curve))
                for index, feature in enumerate(term.encoding.features)
                if (curve := feature.curve)
            )
            return digest("encoded", inner, term.encoding.projection, *features, *curves)
        case Substituted(substitution=by):
            return digest("at", _of_sum(term.inner, inputs_of(term.inner)), by.matrix, by.offsets)
        case PosteriorMean():
            kernels = (
                digest(c.kernel, c.lengthscales, c.variance, c.shape) for c in term.components
            )
            record = record_of(term)
            trend = record.origin, record.offset, term.slope
            return digest("mean", record.centres, term.alpha, *trend, *kernels)
        case Hinge():
            return digest("hinge", _of_sum(term.operand, inputs_of(term)))
        case Magnitude():
            return digest("abs", _of_sum(term.operand, inputs_of(term)))
        case Applied():
            return digest(term.function.name, _of_sum(term.operand, inputs_of(term)))
        case Product():
            return digest("product", *sorted(_of_sum(item, term.inputs) for item in term.operands))
        case Maximum():
            operands = sorted(_of_sum(item, term.inputs) for item in term.operands)
            return digest("maximum", term.least, *operands)
        case StandardDeviation():
            known = term.posterior.record.uncertainty
            assert known is not None
            covariance = known.noise, known.trend_factor, known.mixing, known.trend_mixing
            return digest("std", _of_term(term.operand), term.noise, *covariance)
        case Deviation(posterior=pooled):
            each = (
                digest(weight, _of_term(StandardDeviation(own.model, own, 0.0)))
                for weight, own in pooled.terms
            )
            return digest("pooled std", term.noise, *each)
        case ExpectedImprovement() | LogImprovement() | LogProbability():
            gain = _of_sum(term.operand, inputs_of(term))
            return digest(_ACQUISITIONS[type(term)], gain, _of_term(term.deviation))
        case Waves():
            return digest("waves", term.frequencies, term.cosines, term.sines, term.origin)
        case LogGain(gain=gain):
            operands = [_of_sum(item, term.inputs) for item in term.operands]
            return digest("log gain", gain.corners, gain.weights, gain.loadings, *operands)
    raise InputError(f"A checkpoint cannot describe a {type(term).__name__}. Leave checkpoint out.")
