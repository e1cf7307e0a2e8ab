"""The functions with which users build expressions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from palm._algebra.expressions import Constraint, Expression, Linear, Sum
from palm._algebra.maxima import Hinge
from palm._base.arrays import as_count, as_floats, as_names, as_number
from palm._base.errors import InputError
from palm._importers import from_model
from palm._model.acquisition import (
    ExpectedImprovement,
    LogImprovement,
    LogProbability,
    StandardDeviation,
    kept_positive,
)
from palm._model.averages import log_mean_of, mean_of
from palm._model.ensemble import Ensemble, mixture_deviation
from palm._model.mean import PosteriorMean, unfolding_of
from palm._model.posterior import Posterior
from palm._model.sampling import draw
from palm._model.unfolding import Unfolding


def linear(coefficients: Any) -> Expression:
    """`coefficients @ x`, from a list with one number for each input, or a dict by feature name."""
    names = None
    if isinstance(coefficients, Mapping):
        names, coefficients = as_names(coefficients, len(coefficients)), list(coefficients.values())
    vector = as_floats(coefficients, "coefficients")
    if vector.ndim != 1 or not len(vector):
        raise InputError(
            f"coefficients needs one number for each input, but has shape {vector.shape}."
        )
    return Linear(vector, names)


def hinge(expression: Any) -> Expression:
    """`max(expression, 0)`: a penalty that starts where the expression turns positive."""
    return Hinge(from_model(expression))


def std(model: Any, *, observation_noise: bool = False) -> Expression:
    """The posterior standard deviation of the latent function, or of a new observation.

    This factors the model's kernel matrix, in O(N^3) time and O(N^2) memory.
    """
    if isinstance(model := from_model(model), Ensemble):
        each = [std(member, observation_noise=observation_noise) for member in model.members]
        return mixture_deviation(model, each)
    process, deviation = _deviation(model, observation_noise)
    return process.spread(deviation)


def sample(model: Any, *, seed: int | None = None) -> Expression:
    """One function drawn from the posterior. Its optimum is the next run of Thompson sampling.

    The same `seed` gives the same draw. An ensemble draws from one of its members.
    """
    random = np.random.default_rng(None if seed is None else as_count(seed, "seed", least=0))
    if isinstance(model := from_model(model), Ensemble):
        model = model.members[random.integers(len(model.members))]
    if not isinstance(model, PosteriorMean):
        raise InputError(
            "Only a model has a posterior to draw from, not an expression. "
            "Draw from each model first, and then combine the results or apply `at`."
        )
    return draw(model, random)


def lcb(model: Any, kappa: float = 2.0, *, observation_noise: bool = False) -> Expression:
    """The lower confidence bound, `mean - kappa * sd`."""
    return ucb(model, -as_number(kappa, "kappa"), observation_noise=observation_noise)


def ucb(model: Any, kappa: float = 2.0, *, observation_noise: bool = False) -> Expression:
    """The upper confidence bound, `mean + kappa * sd`.

    For a log outcome it is `exp` of that bound on the logarithm, and so the same quantile.
    """
    factor = as_number(kappa, "kappa")
    if isinstance(model := from_model(model), Ensemble):
        return model + factor * std(model, observation_noise=observation_noise)
    process, deviation = _deviation(model, observation_noise)
    return process.outcome(process.mean + factor * deviation)


def expected_improvement(
    model: Any, best: float, *, maximize: bool = False, observation_noise: bool = False
) -> Expression:
    """By how much an outcome is expected to fall below `best`, or with `maximize` to exceed it.

    Either way, more is better: pass it to `palm.maximize`. For a log outcome it is the
    improvement of the logarithm, and for an ensemble the mean of its members' improvements.
    """
    if isinstance(model := from_model(model), Ensemble):
        options = {"maximize": maximize, "observation_noise": observation_noise}
        return mean_of([expected_improvement(it, best, **options) for it in model.members])
    process, deviation = _deviation(model, observation_noise)
    gain = _gain(process, as_number(best, "best"), "best", maximize)
    return process.of_inputs(ExpectedImprovement(gain, deviation))


def log_expected_improvement(
    model: Any, best: float, *, maximize: bool = False, observation_noise: bool = False
) -> Expression:
    """The logarithm of `expected_improvement`, accurate however small that is.

    Add `log_probability(constraint)` to it for the constrained expected improvement.
    """
    if isinstance(model := from_model(model), Ensemble):
        options = {"maximize": maximize, "observation_noise": observation_noise}
        return log_mean_of([log_expected_improvement(it, best, **options) for it in model.members])
    process, deviation = _deviation(model, observation_noise)
    gain = _gain(process, as_number(best, "best"), "best", maximize)
    return process.of_inputs(LogImprovement(gain, kept_positive(deviation)))


def log_probability(constraint: Constraint) -> Expression:
    """The logarithm of the posterior probability that `model <= limit` or `model >= limit`."""
    excess = Sum.of([(1.0, constraint.excess)]) if isinstance(constraint, Constraint) else None
    terms = [] if excess is None else [term for term in excess.terms if term[0] != 0]
    if excess is None or len(terms) != 1 or not isinstance(terms[0][1], PosteriorMean):
        raise InputError(
            "log_probability takes one model compared with a number, as in "
            "palm.log_probability(model <= 5). Convert a trained model with palm.from_model first, "
            "add the logarithms of independent models, and apply `at` to the result. For an "
            "ensemble, average palm.exp of it over the `members`."
        )
    ((factor, model),) = terms
    process, deviation = _deviation(model, observation_noise=False)
    limit = as_number(-excess.constant / factor, "The limit")
    gain = _gain(process, limit, "The limit", upward=factor < 0)
    return process.of_inputs(LogProbability(gain, kept_positive(deviation)))


def _gain(process: Unfolding, outcome: float, name: str, upward: bool) -> Expression:
    """By how much the process's mean passes an outcome."""
    level = process.level(outcome, name)
    return process.mean - level if upward else level - process.mean


def _deviation(model: Any, observation_noise: bool) -> tuple[Unfolding, StandardDeviation]:
    """The Gaussian process within a model, and its standard deviation."""
    mean = from_model(model)
    if not isinstance(mean, PosteriorMean):
        raise InputError(
            "Only a model has a standard deviation, not an expression. "
            "Take it of each model first, and then combine the results or apply `at`."
        )
    process = unfolding_of(mean)
    posterior, noise = Posterior(process.latent), 0.0
    if observation_noise:
        uncertainty = posterior.record.uncertainty
        if uncertainty is None or uncertainty.observation_noise is None:
            raise InputError(
                "This model does not know the noise of a new observation. "
                "Leave observation_noise out, for the latent function's standard deviation."
            )
        noise = uncertainty.observation_noise
    return process, StandardDeviation(process.latent, posterior, noise)
