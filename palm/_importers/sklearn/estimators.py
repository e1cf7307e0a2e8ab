"""scikit-learn: any supported regressor, inside pipelines, target transforms and searches."""

import warnings
from typing import Any

import numpy as np

from palm._base.arrays import Floats
from palm._importers.checks import behaves_as, chosen_output, refusal, unfitted, verified
from palm._importers.sklearn.regressors import (
    gaussian_process,
    is_gaussian_process,
    kernel_ridge,
    support_vector_machine,
)
from palm._importers.units import reorder_inputs, unscale_inputs, unscale_output
from palm._model.mean import PosteriorMean, rebuild, record_of


def convert(estimator: Any, output: int | None) -> PosteriorMean:
    """The checked mean of a fitted estimator."""
    model = _unwrap(estimator, output)

    def predict(points: Floats) -> Any:
        values = _predict(estimator, points, model.feature_names)
        return np.reshape(values, (len(points), -1))[:, output or 0]

    # Only the kernel machines, which have no uncertainty, expand their squares.
    return verified(model, estimator, predict, expands_squares=record_of(model).uncertainty is None)


def _unwrap(estimator: Any, output: int | None) -> PosteriorMean:
    if is_gaussian_process(estimator):  # the common case, which needs none of the imports below
        return gaussian_process(estimator, output)

    from sklearn.compose import TransformedTargetRegressor
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.model_selection._search import BaseSearchCV
    from sklearn.multioutput import MultiOutputRegressor
    from sklearn.pipeline import Pipeline
    from sklearn.svm import SVR, NuSVR

    if behaves_as(estimator, Pipeline, "predict"):
        return _pipeline(estimator, output)
    if behaves_as(estimator, TransformedTargetRegressor, "predict"):
        return _transformed_target(estimator, output)
    if behaves_as(estimator, BaseSearchCV, "predict"):
        if not estimator.refit:
            raise refusal(
                "a search with refit=False, which keeps no model", "Search with refit=True."
            )
        return _unwrap(_fitted(estimator, "best_estimator_"), output)
    if behaves_as(estimator, MultiOutputRegressor, "predict"):
        members = _fitted(estimator, "estimators_")
        return _unwrap(members[chosen_output(output, len(members))], None)
    if behaves_as(estimator, (SVR, NuSVR), "predict", "_dense_predict"):
        return support_vector_machine(estimator, output)
    if behaves_as(estimator, KernelRidge, "predict", "_get_kernel"):
        return kernel_ridge(estimator, output)
    raise refusal(
        f"a {type(estimator).__name__}",
        "Use a GaussianProcessRegressor, SVR or KernelRidge, or fit the data with palm.fit.",
    )


def _pipeline(pipeline: Any, output: int | None) -> PosteriorMean:
    from palm._importers.sklearn.scalers import active_steps, scaling_of

    *scalers, regressor = active_steps(pipeline)
    model = _unwrap(regressor, output)
    for scaler in reversed(scalers):
        columns, shift, scale = scaling_of(scaler, model.dimension)
        model = reorder_inputs(unscale_inputs(model, shift, scale), np.argsort(columns))
        model = rebuild(model, feature_names=getattr(scaler, "feature_names_in_", None))
        if hasattr(scaler, "data_min_") and scaler.n_samples_seen_ > len(model.alpha):
            # The scaler saw the whole training range, and the support vectors only part of it.
            model = rebuild(model, domain=[scaler.data_min_, scaler.data_max_])
    return model


def _transformed_target(wrapper: Any, output: int | None) -> PosteriorMean:
    from palm._importers.sklearn.scalers import target_scaling

    model = _unwrap(_fitted(wrapper, "regressor_"), output)
    return unscale_output(model, *target_scaling(wrapper.transformer_, output or 0))


def _fitted(estimator: Any, attribute: str) -> Any:
    if not hasattr(estimator, attribute):
        raise unfitted(estimator)
    return getattr(estimator, attribute)


def _predict(estimator: Any, points: Floats, names: tuple[str, ...] | None) -> Any:
    if names is None:
        return estimator.predict(points)
    try:
        from pandas import DataFrame
    except ImportError:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            return estimator.predict(points)
    return estimator.predict(DataFrame(points, columns=list(names)))
