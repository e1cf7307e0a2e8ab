"""scikit-learn's regressors that are kernel expansions, and its kernels."""

import dataclasses
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from palm._base.arrays import Floats, as_floats
from palm._importers.checks import check_deviation
from palm._importers.coordinates import in_coordinates
from palm._importers.prior import Covariance
from palm._importers.refusals import behaves_as, chosen_output, loaded, refusal, unfitted
from palm._importers.units import far_from_zero, unscale_inputs, unscale_output
from palm._importers.view import View
from palm._model.mean import PosteriorMean, rebuild, record_of

_CHECKED_ROWS = 1000  # beyond which the check's factorisation would hold up a search of the mean


def is_gaussian_process(estimator: Any) -> bool:
    """Whether this is scikit-learn's regressor, or scikit-optimize's version of it."""
    variant = loaded("skopt.learning", "GaussianProcessRegressor")
    return behaves_as(estimator, (GaussianProcessRegressor, variant), "predict")


def gaussian_process(gp: Any, output: int | None, view: View) -> PosteriorMean:
    """A `GaussianProcessRegressor`, as a model of the view's columns."""
    if not hasattr(gp, "alpha_"):
        raise unfitted(gp)
    prior = _prior(gp.kernel_, len(view.columns))
    white, is_radial = prior.white, not (prior.nominal or prior.circles)
    # scikit-optimize takes the white noise out of its kernel after training.
    prior += Covariance(prior.dimension, white=getattr(gp, "noise_", None) or 0.0)
    prior, centres, _ = in_coordinates(view, prior, as_floats(gp.X_train_, "X"))
    weights = gp.alpha_.reshape(len(centres), -1)
    column = chosen_output(output, weights.shape[1])
    noise = prior.noise_within(gp.L_, centres, gp.alpha)
    model = prior.expansion(
        centres,
        weights[:, column],
        uncertainty=prior.uncertainty(noise, len(centres), prior.white or float(noise.mean())),
        y=np.reshape(gp.y_train_, weights.shape)[:, column],
    )
    if is_radial:
        _check_deviation(model, gp, white)
    if far_from_zero(centres).any() and not np.any(prior.linear):
        model = _rounded_as_trained(model)
    shift, scale = (np.ravel(item)[column] for item in (gp._y_train_mean, gp._y_train_std))
    return unscale_output(model, shift, scale)


def _check_deviation(model: PosteriorMean, gp: Any, white: float) -> None:
    """Compare with `return_std`, less the `white` noise, without its warnings and its scaling."""
    dtype = np.asarray(gp.X_train_).dtype
    is_coarse = dtype.kind == "f" and dtype.itemsize < 8  # then so is a dot product's matrix
    if len(gp.L_) > _CHECKED_ROWS and not is_coarse:
        return

    def variance(points: Floats) -> Floats:
        reach = solve_triangular(gp.L_, gp.kernel_(points, gp.X_train_).T, lower=True)
        return np.asarray(gp.kernel_.diag(points) - white - (reach**2).sum(axis=0))

    cure = "Convert X to float64" if is_coarse else "Scale its inputs or add a little noise"
    check_deviation(model, gp, variance, f"{cure}, and refit.")


def support_vector_machine(machine: Any, output: int | None) -> PosteriorMean:
    """An `SVR` or `NuSVR`."""
    if not hasattr(machine, "support_vectors_"):
        raise unfitted(machine)
    chosen_output(output, 1)
    prior = _named_prior(machine.kernel, machine._gamma, machine.n_features_in_)
    centres, weights = _dense(machine.support_vectors_), _dense(machine.dual_coef_)
    if not len(centres):  # every point lies within the tube, so the model is its intercept
        centres, weights = np.zeros((1, prior.dimension)), np.zeros(1)
    return _machine(prior, centres, weights, machine.intercept_[0])


def kernel_ridge(ridge: Any, output: int | None, view: View) -> PosteriorMean:
    """A `KernelRidge`, as a model of the view's columns."""
    if not hasattr(ridge, "dual_coef_"):
        raise unfitted(ridge)
    centres = _dense(ridge.X_fit_)
    rows, dimension = centres.shape
    if isinstance(ridge.kernel, kernels.Kernel):
        prior, centres, _ = in_coordinates(view, _prior(ridge.kernel, dimension), centres)
    else:
        gamma = 1.0 / dimension if ridge.gamma is None else ridge.gamma
        prior = _named_prior(ridge.kernel, gamma, dimension)
    weights = ridge.dual_coef_.reshape(rows, -1)
    return _machine(prior, centres, weights[:, chosen_output(output, weights.shape[1])], 0.0)


def _machine(prior: Covariance, centres: Floats, weights: Floats, offset: float) -> PosteriorMean:
    """Until it is checked, it holds a prior, which says how much a linear kernel's terms cancel."""
    uncertainty = prior.uncertainty(0.0, len(centres), observation_noise=None)
    return prior.expansion(centres, weights, offset=offset, uncertainty=uncertainty)


def _rounded_as_trained(model: PosteriorMean) -> PosteriorMean:
    """Move the centres to `X / length_scale` as scikit-learn rounds it.

    Far from zero that rounding is coarse, and the weights of a noise-free fit depend on it.
    """
    if len(model.components) != 1 or model.components[0].kernel == "rational_quadratic":
        return model
    lengths = model.components[0].lengthscales
    record = record_of(model)
    in_lengthscales = rebuild(
        model,
        centres=record.centres / lengths,
        components=[dataclasses.replace(model.components[0], lengthscales=np.ones(1))],
    )
    return rebuild(unscale_inputs(in_lengthscales, 0.0, lengths), domain=record.domain)


def _prior(kernel: Any, dimension: int) -> Covariance:
    def is_a(base: type) -> bool:
        return behaves_as(kernel, base, "__call__", "diag")

    if is_a(kernels.Sum):
        return _prior(kernel.k1, dimension) + _prior(kernel.k2, dimension)
    if is_a(kernels.Product):
        return _prior(kernel.k1, dimension) * _prior(kernel.k2, dimension)
    if is_a(kernels.Exponentiation):
        return _prior(kernel.kernel, dimension) ** float(kernel.exponent)
    if is_a(kernels.ConstantKernel):
        return Covariance(dimension, constant=1.0).scaled(kernel.constant_value)
    if is_a(kernels.WhiteKernel):
        return Covariance(dimension, white=1.0).scaled(kernel.noise_level)
    if is_a(kernels.DotProduct):
        return Covariance(dimension, constant=float(kernel.sigma_0) ** 2, linear=1.0)
    if is_a(kernels.Matern):  # before RBF, which it subclasses
        return Covariance.matern(dimension, kernel.nu, kernel.length_scale)
    if is_a(kernels.RBF):
        return Covariance.radial(dimension, "rbf", kernel.length_scale)
    if is_a(kernels.RationalQuadratic):
        return Covariance.radial(dimension, "rational_quadratic", kernel.length_scale, kernel.alpha)
    if is_a(kernels.ExpSineSquared):
        if dimension > 1:
            raise refusal(
                "ExpSineSquared on several inputs: it is periodic in their joint distance, which "
                "makes it no covariance",
                "Use it on one input, or use GPyTorch's PeriodicKernel.",
            )
        return Covariance.periodic(1, kernel.periodicity, kernel.length_scale)
    if is_a(loaded("skopt.learning.gaussian_process.kernels", "HammingKernel")):
        return Covariance.overlap(dimension, kernel.length_scale)
    raise refusal(
        f"the kernel {type(kernel).__name__}",
        "Refit with RBF, Matern, RationalQuadratic, ExpSineSquared, DotProduct, ConstantKernel or "
        "WhiteKernel.",
    )


def _named_prior(name: Any, gamma: float, dimension: int) -> Covariance:
    if name == "linear":
        return Covariance(dimension, linear=1.0)
    if name != "rbf":
        raise refusal(f"the kernel {name!r}", "Refit with kernel='rbf'.")
    return Covariance.radial(dimension, "rbf", (2.0 * gamma) ** -0.5 if gamma else np.inf)


def _dense(matrix: Any) -> Floats:
    return as_floats(matrix.toarray() if hasattr(matrix, "toarray") else matrix, "X")
