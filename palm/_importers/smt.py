"""SMT: kriging over floats, integers and ordinals, with a polynomial trend."""

import dataclasses
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from smt.surrogate_models.krg_based import KrgBased

from palm._base.arrays import Bools, Floats
from palm._importers.checks import verified
from palm._importers.coordinates import in_coordinates
from palm._importers.prior import Covariance
from palm._importers.refusals import behaves_as, chosen_output, loaded, refusal, unfitted
from palm._importers.units import unscale_output
from palm._importers.view import View, scaled
from palm._model.components import Uncertainty, kernel_matrix
from palm._model.mean import PosteriorMean, rebuild, record_of

_CURE = "Use KRG, KPLS, KPLSK or GEKPLS."
_PRODUCTS = {"abs_exp": "matern12", "matern32": "matern32", "matern52": "matern52"}


def convert(kriging: Any, output: int | None) -> PosteriorMean:
    """The checked mean of `kriging.predict_values(x)`."""
    methods = ("predict_values", "_predict_values", "_predict_init", "_post_predict")
    wrapper = loaded("smt.applications.mixed_integer", "MixedIntegerKrigingModel")
    if behaves_as(kriging, wrapper, *methods, cure=_CURE):
        kriging = kriging._surrogate  # the wrapper only rounds
    if not behaves_as(kriging, KrgBased, *methods, cure=_CURE):
        raise refusal(f"SMT's {type(kriging).__name__}", _CURE)
    if not getattr(kriging, "optimal_par", None):
        raise unfitted(kriging)
    integers = _integers(kriging)

    fitted, centres = kriging.optimal_par, kriging.X_norma
    column = chosen_output(output, np.size(kriging.y_mean))
    shift, scale = np.ravel(kriging.y_mean)[column], np.ravel(kriging.y_std)[column]
    # An exact fit by the trend leaves no process variance, which a Component cannot have.
    variance = max(np.ravel(fitted["sigma2"])[column] / scale**2, 1e-100)
    dimension, beta = centres.shape[1], fitted["beta"].reshape(len(fitted["beta"]), -1)[:, column]
    view = View(dimension)
    view.columns = scaled(view.columns, kriging.X_offset, kriging.X_scale)
    # A trend's inputs stay as the first columns, whatever their fitted slopes.
    has_slope = np.full(dimension, float(len(beta) > 1))
    correlation, centres, _ = in_coordinates(view, _correlation(kriging), centres, has_slope)
    trend = _padded(beta[: 1 + dimension, None], centres.shape[1])[:, 0]
    model = correlation.scaled(variance).expansion(
        centres,
        fitted["gamma"].reshape(len(centres), -1)[:, column] / variance,
        offset=trend[0],
        slope=trend[1:],
        uncertainty=_uncertainty(kriging, correlation, variance, view, centres),
        y=np.reshape(kriging.y_norma, (len(centres), -1))[:, column],
    )
    model = unscale_output(view.applied_to(model), shift, scale)
    if kriging.options["poly"] == "quadratic":
        model = _with_squares(model, scale * beta[1 + dimension :], kriging)
    if integers.any():
        model = rebuild(model, integers=integers, domain=kriging.design_space.get_num_bounds().T)

    def predict(points: Floats) -> Any:  # the public method prints a report
        return kriging._predict_values(points).reshape(len(points), -1)[:, column]

    return verified(model, kriging, predict, confined=integers)


def _integers(kriging: Any) -> Bools:
    """Which inputs SMT rounds. An ordinal is the position of its value."""
    if kriging.is_continuous:
        return np.zeros(kriging.X_norma.shape[1], dtype=np.bool_)
    from smt.design_space import FloatVariable  # older versions keep it elsewhere

    space = kriging.design_space
    if np.any(space.is_cat_mask):
        raise refusal(
            "SMT's kernels for a CategoricalVariable",
            "Fit the table with palm.fit, which takes text columns, or one model for each label.",
        )
    if np.any(space.is_conditionally_acting):
        raise refusal("a hierarchical design space", "Fit one model for each of its branches.")
    return np.array([not isinstance(item, FloatVariable) for item in space.design_variables])


def _with_squares(model: PosteriorMean, coefficients: Floats, kriging: Any) -> PosteriorMean:
    """Add the products `z[i] * z[j]`, for `i <= j`, of the inputs `z` as SMT scales them."""
    record, curvature = record_of(model), np.zeros((model.dimension,) * 2)
    curvature[np.triu_indices(model.dimension)] = coefficients
    curvature /= np.outer(kriging.X_scale, kriging.X_scale)
    step = record.origin - kriging.X_offset
    return rebuild(
        model,
        curvature=curvature,
        slope=record.slope + (curvature + curvature.T) @ step,
        offset=record.offset + step @ curvature @ step,
    )


def _correlation(kriging: Any) -> Covariance:
    name, dimension = kriging.options["corr"], kriging.X_norma.shape[1]
    if name == "squar_sin_exp":
        if kriging.options["poly"] == "quadratic" or not kriging.is_continuous:
            raise refusal(
                "SMT's squar_sin_exp with a quadratic trend or integer inputs",
                "Refit with a constant or linear trend, on continuous inputs.",
            )
        weights, rates = np.reshape(kriging.optimal_theta, (2, dimension))
        return Covariance.periodic(dimension, np.pi / rates, np.sqrt(2.0 / weights))
    if name == "pow_exp":
        power = kriging.options["pow_exp_power"]
        name = {1: "abs_exp", 2: "squar_exp"}.get(power, f"pow_exp with power {power}")
    if name != "squar_exp" and not (name in tuple(_PRODUCTS) and dimension == 1):
        why = ", a product over the inputs that is not radial" * (name in tuple(_PRODUCTS))
        raise refusal(f"SMT's correlation {name}{why}", "Refit with corr='squar_exp'.")
    # One theta for each input, also where partial least squares has mixed them.
    theta = kriging._componentwise_distance(np.eye(dimension)) @ kriging.optimal_theta
    if not kriging.is_continuous:  # distances are then scaled in another way
        relaxed = str(kriging.options["categorical_kernel"]).endswith("CONT_RELAX")
        unit = (
            kriging.X2_scale if relaxed else np.ptp(kriging.design_space.get_num_bounds(), axis=1)
        )
        theta = theta * (kriging.X_scale / unit) ** (2 if name == "squar_exp" else 1)
    with np.errstate(divide="ignore"):
        if name == "squar_exp":
            return Covariance.radial(dimension, "rbf", 1.0 / np.sqrt(2.0 * theta))
        return Covariance.radial(dimension, _PRODUCTS[name], 1.0 / theta)


def _uncertainty(
    kriging: Any, correlation: Covariance, variance: float, view: View, centres: Floats
) -> Uncertainty | None:
    """Universal kriging adds `variance * |(r' C^-T Ft - f') G^-1|^2` for its estimated trend."""
    # Re-interpolation mixes two factorisations, and `Uncertainty` holds only a linear trend.
    if kriging.options["is_ri"] or kriging.options["poly"] == "quadratic":
        return None
    fitted = kriging.optimal_par
    observed = np.ravel(kriging.optimal_noise)
    noise = correlation.noise_within(fitted["C"], centres, observed + kriging.options["nugget"])
    inverse = _trend_inverse(kriging, correlation, view, centres)
    return dataclasses.replace(
        correlation.uncertainty(variance * noise, len(centres), variance * float(observed.mean())),
        mixing=fitted["Ft"] @ inverse,
        trend_mixing=np.sqrt(variance) * _padded(inverse, centres.shape[1]),
    )


def _trend_inverse(kriging: Any, correlation: Covariance, view: View, centres: Floats) -> Floats:
    """`G^-1` as the installed SMT applies it: some versions use only the diagonal of `G`."""
    fitted = kriging.optimal_par
    inputs = kriging.X_offset + kriging.X_scale * (kriging.X_norma.max(axis=0, keepdims=True) + 1.0)
    if not kriging.is_continuous:  # corners of the design space, which no rounding moves
        low, high = kriging.design_space.get_num_bounds().T
        inputs = np.where(np.random.default_rng(0).random((8, len(low))) < 0.5, low, high) * 1.0
    points = np.column_stack([column(inputs) for column in view.columns])
    reported = kriging._predict_variances(inputs)[:, 0]
    correlations = kernel_matrix(correlation.components, centres, points)
    whitened = solve_triangular(fitted["C"], correlations, lower=True).T
    residuals = whitened @ fitted["Ft"] - np.insert(points, 0, 1.0, axis=1)[:, : len(fitted["G"])]

    def mismatch(inverse: Floats) -> float:
        shares = 1.0 - (whitened**2).sum(axis=1) + ((residuals @ inverse) ** 2).sum(axis=1)
        return float(np.abs(np.ravel(fitted["sigma2"])[0] * shares - reported).sum())

    inverses: list[Floats] = [np.linalg.inv(fitted["G"]), np.diag(1.0 / np.diag(fitted["G"]))]
    return min(inverses, key=mismatch)


def _padded(coefficients: Floats, dimension: int) -> Floats:
    """One row for each of `[1, x]`, from a constant or a linear trend's."""
    return np.pad(coefficients, [(0, 1 + dimension - len(coefficients)), (0, 0)])
