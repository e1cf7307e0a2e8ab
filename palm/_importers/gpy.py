"""GPy: exact and sparse regression."""

import dataclasses
from typing import Any

import numpy as np
from GPy import kern, likelihoods, mappings
from GPy.core import GP, SparseGP
from GPy.util.normalizer import Standardize

from palm._base.arrays import Floats, as_floats
from palm._importers.checks import verified
from palm._importers.prior import Covariance, product_of, sum_of
from palm._importers.refusals import behaves_as, chosen_output, refusal, unfitted
from palm._importers.units import unscale_output
from palm._model.components import Uncertainty
from palm._model.mean import PosteriorMean

_CURE = "Use GPRegression or SparseGPRegression."
_RADIAL = {
    kern.RBF: "rbf",
    kern.ExpQuad: "rbf",
    kern.Exponential: "matern12",
    kern.OU: "matern12",
    kern.Matern32: "matern32",
    kern.Matern52: "matern52",
}
_EXACT_JITTER = 1e-8
_LOST_DIGITS = 1e-4  # how far rounding may push a whitened variance below zero


def convert(gp: Any, output: int | None) -> PosteriorMean:
    """The checked mean of `gp.predict(x)`."""
    methods = ("predict", "predict_noiseless", "_raw_predict")
    if not behaves_as(gp, (SparseGP, GP), *methods, cure=_CURE):
        raise refusal(f"GPy's {type(gp).__name__}", _CURE)
    gaussian = (likelihoods.HeteroscedasticGaussian, likelihoods.Gaussian)
    if not behaves_as(gp.likelihood, gaussian, "predictive_values"):
        raise refusal(f"a {type(gp.likelihood).__name__} likelihood", _CURE)
    if gp.posterior is None:
        raise unfitted(gp)

    centres = as_floats(gp._predictive_variable, "X")
    weights = np.reshape(gp.posterior.woodbury_vector, (len(centres), -1))
    column = chosen_output(output, weights.shape[1])
    prior = _prior(gp.kern, centres.shape[1])
    trend = _trend(gp.mean_function, centres.shape[1], column)
    sparse = isinstance(gp, SparseGP)
    inputs = np.asarray(gp.X if isinstance(gp.X, np.ndarray) else gp.X.mean)
    model = prior.expansion(
        centres,
        weights[:, column],
        offset=trend[0],
        slope=trend[1:],
        domain=[inputs.min(axis=0), inputs.max(axis=0)],
        uncertainty=(_sparse_uncertainty if sparse else _exact_uncertainty)(gp, prior, centres),
        y=None if sparse else np.asarray(gp.Y_normalized)[:, column],
    )
    if gp.normalizer is not None:
        if not behaves_as(gp.normalizer, Standardize, "inverse_mean", "inverse_variance"):
            raise refusal(f"the normalizer {type(gp.normalizer).__name__}", "Use normalizer=True.")
        model = unscale_output(model, gp.normalizer.mean[column], gp.normalizer.std[column])

    def predict(points: Floats) -> Any:
        return gp.predict_noiseless(points)[0][:, column]

    return verified(model, gp, predict, expands_squares=True)


def _exact_uncertainty(gp: Any, prior: Covariance, centres: Floats) -> Uncertainty | None:
    if type(gp.inference_method).__name__ != "ExactGaussianInference":
        return None
    variance = np.asarray(gp.likelihood.gaussian_variance(gp.Y_metadata)).ravel()
    noise = prior.noise_within(gp.posterior.woodbury_chol, centres, variance + _EXACT_JITTER)
    return prior.uncertainty(noise, len(centres), prior.white + float(variance.mean()))


def _sparse_uncertainty(gp: Any, prior: Covariance, centres: Floats) -> Uncertainty | None:
    """GPy subtracts `k' W k`, so the whitened covariance is `I - L' W L`."""
    jitter = getattr(gp.inference_method, "const_jitter", None)
    woodbury = np.asarray(gp.posterior.woodbury_inv)
    if jitter is None or woodbury.ndim != 2:
        return None
    factor = prior.factor(centres, jitter)
    variances, axes = np.linalg.eigh(np.eye(len(centres)) - factor.T @ woodbury @ factor)
    if variances[0] < -_LOST_DIGITS:
        return None
    observed = prior.white + float(np.mean(np.asarray(gp.likelihood.variance)))
    return dataclasses.replace(
        prior.uncertainty(jitter, len(centres), observed),
        mixing=axes * np.sqrt(np.maximum(variances, 0.0)),
    )


def _trend(mapping: Any, dimension: int, column: int) -> Floats:
    """The mean function's coefficients of `[1, x]`."""
    if mapping is None:
        return np.zeros(1 + dimension)
    if behaves_as(mapping, mappings.Additive, "f"):
        first, second = mapping.mapping1, mapping.mapping2
        return _trend(first, dimension, column) + _trend(second, dimension, column)
    if behaves_as(mapping, mappings.Constant, "f"):
        return np.append(np.asarray(mapping.C)[column], np.zeros(dimension))
    if behaves_as(mapping, mappings.Linear, "f"):
        return np.append(0.0, np.asarray(mapping.A)[:, column])
    raise refusal(
        f"the mean function {type(mapping).__name__}", "Use a Constant or Linear mapping."
    )


def _prior(kernel: Any, dimension: int) -> Covariance:
    def is_a(base: type) -> bool:
        return behaves_as(kernel, base, "K", "Kdiag", "K_of_r", "_scaled_dist", "_unscaled_dist")

    if is_a(kern.Add):
        return sum_of(_prior(part, dimension) for part in kernel.parts)
    if is_a(kern.Prod):
        return product_of(_prior(part, dimension) for part in kernel.parts)
    if is_a(kern.White):
        return Covariance(dimension, white=kernel.variance.item())
    if is_a(kern.Bias):
        return Covariance(dimension, constant=kernel.variance.item())

    active = np.asarray(kernel.active_dims, dtype=np.int64)
    if is_a(kern.Linear):
        return Covariance(len(active), linear=np.array(kernel.variances)).within(dimension, active)
    if is_a(kern.RatQuad):  # (1 + r^2 / 2)^-power
        shape = kernel.power.item()
        lengthscales = np.array(kernel.lengthscale) / np.sqrt(shape)
        radial = Covariance.radial(len(active), "rational_quadratic", lengthscales, shape)
    elif names := [name for base, name in _RADIAL.items() if is_a(base)]:
        radial = Covariance.radial(len(active), names[0], np.array(kernel.lengthscale))
    else:
        raise refusal(
            f"the kernel {type(kernel).__name__}",
            "Refit with RBF, Exponential, Matern32, Matern52, RatQuad, Linear, Bias or White.",
        )
    return radial.scaled(kernel.variance.item()).within(dimension, active)
