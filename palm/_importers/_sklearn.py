"""scikit-learn: Gaussian processes and kernel machines, inside any affine wrappers."""

import math
import sys
from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from palm._arrays import Floats, as_floats
from palm._importers._checks import (
    behaves_as,
    chosen_output,
    refuse,
    refuse_unfitted,
    verified,
)
from palm._importers._prior import Prior
from palm._importers._units import far_from_zero, unscale_inputs, unscale_output
from palm._model import PosteriorMean


def convert(estimator: Any, output: int | None) -> PosteriorMean:
    """The checked mean of any supported estimator."""
    model = gaussian_process(estimator, output)
    names = getattr(estimator, "feature_names_in_", None)

    def predict(points: Any) -> Any:
        if names is not None:
            points = sys.modules["pandas"].DataFrame(points, columns=names)
        return np.reshape(estimator.predict(points), (len(points), -1))[:, output or 0]

    return verified(model._rebuild(feature_names=names), estimator, predict)


def gaussian_process(gp: Any, output: int | None, hidden_noise: float = 0.0) -> PosteriorMean:
    """A `GaussianProcessRegressor`. `hidden_noise` was in its kernel during training only."""
    if not hasattr(gp, "alpha_"):
        refuse_unfitted(gp)
    prior = _prior(gp.kernel_, gp.n_features_in_)
    centres = as_floats(gp.X_train_, "X")
    rows = len(centres)
    weights = gp.alpha_.reshape(rows, -1)
    column = chosen_output(output, weights.shape[1])
    observed = prior.white + hidden_noise or float(np.mean(gp.alpha))
    uncertainty = prior.uncertainty(np.add(gp.alpha, hidden_noise), rows, observed)
    model = prior.expansion(
        centres,
        weights[:, column],
        uncertainty=uncertainty,
        y=np.reshape(gp.y_train_, (rows, -1))[:, column],
    )
    shift, scale = (np.ravel(item)[column] for item in (gp._y_train_mean, gp._y_train_std))
    return unscale_output(model, shift, scale)


def _prior(kernel: Any, dimension: int) -> Prior:
    def is_a(base: type) -> bool:
        return behaves_as(kernel, base, "__call__", "diag")

    if is_a(kernels.Sum):
        return _prior(kernel.k1, dimension) + _prior(kernel.k2, dimension)
    if is_a(kernels.Product):
        return _prior(kernel.k1, dimension) * _prior(kernel.k2, dimension)
    if is_a(kernels.Exponentiation):
        return _prior(kernel.kernel, dimension) ** float(kernel.exponent)
    if is_a(kernels.ConstantKernel):
        return Prior(dimension, constant=1.0).scaled(kernel.constant_value)
    if is_a(kernels.WhiteKernel):
        return Prior(dimension, white=1.0).scaled(kernel.noise_level)
    if is_a(kernels.DotProduct):
        return Prior(dimension, constant=float(kernel.sigma_0) ** 2, linear=1.0)
    if is_a(kernels.Matern):  # before RBF, which it subclasses
        return Prior.matern(dimension, kernel.nu, kernel.length_scale)
    if is_a(kernels.RBF):
        return Prior.radial(dimension, "rbf", kernel.length_scale)
    if is_a(kernels.RationalQuadratic):
        return Prior.radial(dimension, "rational_quadratic", kernel.length_scale, kernel.alpha)
    refuse(
        f"the kernel {type(kernel).__name__}",
        "Refit with RBF, Matern, RationalQuadratic, DotProduct, ConstantKernel or WhiteKernel.",
    )
