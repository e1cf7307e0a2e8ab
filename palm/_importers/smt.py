"""SMT: kriging with a constant or linear trend."""

import dataclasses
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from smt.surrogate_models.krg_based import KrgBased

from palm._base.arrays import Floats
from palm._importers.checks import behaves_as, chosen_output, refusal, unfitted, verified
from palm._importers.prior import Prior
from palm._importers.units import unscale_inputs, unscale_output
from palm._model.components import Uncertainty, kernel_matrix
from palm._model.mean import PosteriorMean

_CURE = "Use KRG, KPLS, KPLSK or GEKPLS on continuous inputs."
_PRODUCTS = {"abs_exp": "matern12", "matern32": "matern32", "matern52": "matern52"}


def convert(kriging: Any, output: int | None) -> PosteriorMean:
    """The checked mean of `kriging.predict_values(x)`."""
    methods = ("predict_values", "_predict_values", "_predict_init", "_post_predict")
    if not behaves_as(kriging, KrgBased, *methods, cure=_CURE):
        raise refusal(f"SMT's {type(kriging).__name__}", _CURE)
    if not getattr(kriging, "optimal_par", None):
        raise unfitted(kriging)
    if not kriging.is_continuous:
        raise refusal("kriging over a mixed design space", _CURE)
    if kriging.options["poly"] not in ("constant", "linear"):
        raise refusal(
            f"a {kriging.options['poly']} trend", "Refit with poly='constant' or 'linear'."
        )

    fitted, centres = kriging.optimal_par, kriging.X_norma
    column = chosen_output(output, np.size(kriging.y_mean))
    shift, scale = np.ravel(kriging.y_mean)[column], np.ravel(kriging.y_std)[column]
    # An exact fit by the trend leaves no process variance, which a Component cannot have.
    variance = max(np.ravel(fitted["sigma2"])[column] / scale**2, 1e-100)
    correlation = _correlation(kriging)
    trend = _padded(fitted["beta"].reshape(len(fitted["beta"]), -1), centres.shape[1])[:, column]
    model = correlation.scaled(variance).expansion(
        centres,
        fitted["gamma"].reshape(len(centres), -1)[:, column] / variance,
        offset=trend[0],
        slope=trend[1:],
        uncertainty=_uncertainty(kriging, correlation, variance),
        y=np.reshape(kriging.y_norma, (len(centres), -1))[:, column],
    )
    model = unscale_output(unscale_inputs(model, kriging.X_offset, kriging.X_scale), shift, scale)

    def predict(points: Floats) -> Any:  # the public method prints a report
        return kriging._predict_values(points).reshape(len(points), -1)[:, column]

    return verified(model, kriging, predict)


def _correlation(kriging: Any) -> Prior:
    name, dimension = kriging.options["corr"], kriging.X_norma.shape[1]
    if name == "pow_exp":
        power = kriging.options["pow_exp_power"]
        name = {1: "abs_exp", 2: "squar_exp"}.get(power, f"pow_exp with power {power}")
    if name != "squar_exp" and not (name in tuple(_PRODUCTS) and dimension == 1):
        why = ", a product over the inputs that is not radial" * (name in tuple(_PRODUCTS))
        raise refusal(f"SMT's correlation {name}{why}", "Refit with corr='squar_exp'.")
    # One theta for each input, also where partial least squares has mixed them.
    theta = kriging._componentwise_distance(np.eye(dimension)) @ kriging.optimal_theta
    with np.errstate(divide="ignore"):
        if name == "squar_exp":
            return Prior.radial(dimension, "rbf", 1.0 / np.sqrt(2.0 * theta))
        return Prior.radial(dimension, _PRODUCTS[name], 1.0 / theta)


def _uncertainty(kriging: Any, correlation: Prior, variance: float) -> Uncertainty | None:
    """Universal kriging adds `variance * |(r' C^-T Ft - f') G^-1|^2` for its estimated trend."""
    if kriging.options["is_ri"]:  # re-interpolation mixes two factorisations
        return None
    fitted, centres = kriging.optimal_par, kriging.X_norma
    observed = np.ravel(kriging.optimal_noise)
    noise = correlation.noise_within(fitted["C"], centres, observed + kriging.options["nugget"])
    inverse = _trend_inverse(kriging, correlation)
    return dataclasses.replace(
        correlation.uncertainty(variance * noise, len(centres), variance * float(observed.mean())),
        mixing=fitted["Ft"] @ inverse,
        trend_mixing=np.sqrt(variance) * _padded(inverse, centres.shape[1]),
    )


def _trend_inverse(kriging: Any, correlation: Prior) -> Floats:
    """`G^-1` as the installed SMT applies it: some versions use only the diagonal of `G`."""
    fitted, centres = kriging.optimal_par, kriging.X_norma
    point = centres.max(axis=0, keepdims=True) + 1.0
    reported = kriging._predict_variances(kriging.X_offset + kriging.X_scale * point)[0, 0]
    correlations = kernel_matrix(correlation.components, centres, point)[:, 0]
    whitened = solve_triangular(fitted["C"], correlations, lower=True)
    residual = whitened @ fitted["Ft"] - np.append(1.0, point)[: len(fitted["G"])]

    def mismatch(inverse: Floats) -> float:
        share = 1.0 - whitened @ whitened + np.sum((residual @ inverse) ** 2)
        return float(abs(np.ravel(fitted["sigma2"])[0] * share - reported))

    inverses: list[Floats] = [np.linalg.inv(fitted["G"]), np.diag(1.0 / np.diag(fitted["G"]))]
    return min(inverses, key=mismatch)


def _padded(coefficients: Floats, dimension: int) -> Floats:
    """One row for each of `[1, x]`, from a constant or a linear trend's."""
    return np.pad(coefficients, [(0, 1 + dimension - len(coefficients)), (0, 0)])
