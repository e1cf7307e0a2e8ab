"""GPy: exact and sparse regression."""

import dataclasses
from typing import Any

import numpy as np
from GPy import kern, likelihoods, mappings
from GPy.core import GP, SparseGP
from GPy.models import GPCoregionalizedRegression, InputWarpedGP
from GPy.util.input_warping_functions import KumarWarping
from GPy.util.normalizer import Standardize

from palm._base.arrays import Floats, as_floats
from palm._importers.checks import verified
from palm._importers.coordinates import in_coordinates
from palm._importers.prior import Covariance, product_of, sum_of
from palm._importers.refusals import behaves_as, chosen_output, refusal, unfitted
from palm._importers.tasks import Observations, at_task
from palm._importers.units import unscale_output
from palm._importers.view import View
from palm._model.components import Uncertainty
from palm._model.curves import Warp
from palm._model.mean import PosteriorMean

_CURE = "Use GPRegression, SparseGPRegression, InputWarpedGP or GPCoregionalizedRegression."
_ONE_ICM = "Use GPCoregionalizedRegression with one ICM kernel, or one model for each task."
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
    if not behaves_as(
        gp, (GPCoregionalizedRegression, InputWarpedGP, SparseGP, GP), *methods, cure=_CURE
    ):
        raise refusal(f"GPy's {type(gp).__name__}", _CURE)
    gaussian = (likelihoods.MixedNoise, likelihoods.HeteroscedasticGaussian, likelihoods.Gaussian)
    if not behaves_as(gp.likelihood, gaussian, "predictive_values"):
        raise refusal(f"a {type(gp.likelihood).__name__} likelihood", _CURE)
    if gp.posterior is None:
        raise unfitted(gp)

    task, column = None, 0
    if tasks := [it for it in getattr(gp.kern, "parts", ()) if isinstance(it, kern.Coregionalize)]:
        task = chosen_output(output, tasks[0].output_dim)
        model = _at_task(gp, tasks[0], task)
    else:
        column = chosen_output(output, gp.Y.shape[1])
        model = _of_output(gp, column)
    if gp.normalizer is not None:
        if not behaves_as(gp.normalizer, Standardize, "inverse_mean", "inverse_variance"):
            raise refusal(f"the normalizer {type(gp.normalizer).__name__}", "Use normalizer=True.")
        model = unscale_output(model, gp.normalizer.mean[column], gp.normalizer.std[column])

    def predict(points: Floats) -> Any:
        if task is not None:
            points = np.insert(points, tasks[0].active_dims[0], task, axis=1)
        return (gp.predict if is_warped else gp.predict_noiseless)(points)[0][:, column]

    is_warped = isinstance(gp, InputWarpedGP)  # it predicts nothing beyond its range
    return verified(model, gp, predict, expands_squares=True, confined=is_warped)


def _of_output(gp: Any, column: int) -> PosteriorMean:
    centres = as_floats(gp._predictive_variable, "X")
    view, width = _view(gp), centres.shape[1]
    trend = _trend(gp.mean_function, width, column)
    prior, centres, slope = in_coordinates(view, _prior(gp.kern, width), centres, trend[1:])
    sparse = isinstance(gp, SparseGP)
    model = prior.expansion(
        centres,
        np.reshape(gp.posterior.woodbury_vector, (len(centres), -1))[:, column],
        offset=trend[0],
        slope=slope,
        uncertainty=(_sparse_uncertainty if sparse else _exact_uncertainty)(gp, prior, centres),
        y=None if sparse else np.asarray(gp.Y_normalized)[:, column],
    )
    return view.applied_to(model)


def _view(gp: Any) -> View:
    inputs = getattr(gp, "X_untransformed", gp.X)
    data = as_floats(inputs if isinstance(inputs, np.ndarray) else inputs.mean, "X")
    view = View(data.shape[1], data=data)
    if isinstance(gp, InputWarpedGP):
        if not behaves_as(warping := gp.warping_function, KumarWarping, "f"):
            raise refusal(f"the warp {type(warping).__name__}", "Use KumarWarping.")
        for at, (a, b) in zip(warping.warping_indices, warping.params, strict=True):
            start, end = float(warping.Xmin[at]), float(warping.Xmax[at])
            warp = Warp(start, end - start, a.item(), b.item(), margin=0.0)
            view.columns[at] = view.columns[at].warped(warp)
    return view


def _at_task(gp: Any, tasks: Any, task: int) -> PosteriorMean:
    """Of an exact model whose kernel is a product with `tasks`, as `ICM` makes."""
    X, position = as_floats(gp.X, "X"), int(tasks.active_dims[0])
    others, free = [it for it in gp.kern.parts if it is not tasks], np.arange(X.shape[1])
    is_exact = type(gp.inference_method).__name__ == "ExactGaussianInference"
    is_plain = is_exact and gp.mean_function is None and not isinstance(gp, InputWarpedGP)
    is_apart = not any(position in it.active_dims for it in others) and gp.Y.shape[1] == 1
    if not (is_plain and is_apart and behaves_as(gp.kern, kern.Prod, "K", "Kdiag")):
        raise refusal("this coregionalised model", _ONE_ICM)
    free, between = np.delete(free, position), np.asarray(tasks.B)[task]
    prior = product_of(_prior(it, X.shape[1]) for it in others).only(free).scaled(between[task])
    view = View(len(free))
    prior, centres, _ = in_coordinates(view, prior, X[:, free])
    owners = X[:, position].astype(np.int64)
    noise = np.broadcast_to(np.ravel(gp.likelihood.gaussian_variance(gp.Y_metadata)), len(X))
    seen = Observations(
        np.arange(len(X)),
        between[owners] / between[task],
        np.ravel(gp.Y_normalized),
        noise + _EXACT_JITTER,
        np.asarray(gp.posterior.woodbury_chol),
    )
    observed = prior.white + float(noise[owners == task].mean()) if task in owners else None
    return view.applied_to(at_task(dataclasses.replace(prior, white=0.0), centres, seen, observed))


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
    elif is_a(kern.StdPeriodic):
        lengthscales = 2.0 * np.array(kernel.lengthscale)
        radial = Covariance.periodic(len(active), np.array(kernel.period), lengthscales)
    elif is_a(kern.Coregionalize):
        raise refusal("a sum of coregionalised kernels", _ONE_ICM)
    elif names := [name for base, name in _RADIAL.items() if is_a(base)]:
        radial = Covariance.radial(len(active), names[0], np.array(kernel.lengthscale))
    else:
        raise refusal(
            f"the kernel {type(kernel).__name__}",
            "Refit with RBF, Exponential, Matern32, Matern52, RatQuad, StdPeriodic, Linear, Bias "
            "or White.",
        )
    return radial.scaled(kernel.variance.item()).within(dimension, active)
