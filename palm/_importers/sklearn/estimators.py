"""scikit-learn: any supported regressor, inside pipelines, target transforms and searches."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from palm._base.arrays import Floats
from palm._importers.checks import verified
from palm._importers.refusals import behaves_as, chosen_output, refusal, unfitted
from palm._importers.sklearn.regressors import (
    gaussian_process,
    is_gaussian_process,
    kernel_ridge,
    support_vector_machine,
)
from palm._importers.view import View
from palm._model.mean import PosteriorMean, rebuild, record_of


def convert(estimator: Any, output: int | None) -> PosteriorMean:
    """The checked mean of a fitted estimator."""
    model = unwrap(estimator, output)

    def predict(points: Floats) -> Any:
        return np.reshape(_predict(estimator, points, model), (len(points), -1))[:, output or 0]

    return checked(model, estimator, predict)


def checked(
    model: PosteriorMean, estimator: Any, predict: Callable[[Floats], Any], confined: bool = False
) -> PosteriorMean:
    """What `unwrap` gave, once it agrees with `predict`."""
    uncertainty = record_of(model).uncertainty
    if uncertainty is not None and uncertainty.observation_noise is not None:
        return verified(model, estimator, predict, confined=confined)
    cure = "Scale its inputs or regularise it more, and refit."  # it is a kernel machine
    verified(model, estimator, predict, expands_squares=True, confined=confined, cure=cure)
    return rebuild(model, uncertainty=None)


def unwrap(estimator: Any, output: int | None, view: View | None = None) -> PosteriorMean:
    """The unchecked mean of an estimator that is given the view's columns, or the inputs."""
    if is_gaussian_process(estimator):  # the common case, which needs none of the imports below
        view = view or _view_of(estimator)
        return view.applied_to(gaussian_process(estimator, output, view))

    from sklearn.compose import TransformedTargetRegressor
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.model_selection._search import BaseSearchCV
    from sklearn.multioutput import MultiOutputRegressor
    from sklearn.pipeline import Pipeline
    from sklearn.svm import SVR, NuSVR

    from palm._importers.sklearn.targets import untransformed

    if behaves_as(estimator, Pipeline, "predict"):
        return _pipeline(estimator, output, view)
    if behaves_as(estimator, TransformedTargetRegressor, "predict"):
        model = unwrap(_fitted(estimator, "regressor_"), output, view)
        return untransformed(model, estimator.transformer_, output or 0)
    if behaves_as(estimator, BaseSearchCV, "predict"):
        if not estimator.refit:
            raise refusal(
                "a search with refit=False, which keeps no model", "Search with refit=True."
            )
        return unwrap(_fitted(estimator, "best_estimator_"), output, view)
    if behaves_as(estimator, MultiOutputRegressor, "predict"):
        members = _fitted(estimator, "estimators_")
        return unwrap(members[chosen_output(output, len(members))], None, view)
    if behaves_as(estimator, (SVR, NuSVR), "predict", "_dense_predict"):
        model = support_vector_machine(estimator, output)
    elif behaves_as(estimator, KernelRidge, "predict", "_get_kernel"):
        model = kernel_ridge(estimator, output, view := view or _view_of(estimator))
    else:
        raise refusal(
            f"a {type(estimator).__name__}",
            "Use a GaussianProcessRegressor, SVR or KernelRidge, or fit the data with palm.fit.",
        )
    return (view or _view_of(estimator)).applied_to(model)


def _pipeline(pipeline: Any, output: int | None, view: View | None) -> PosteriorMean:
    from palm._importers.sklearn.transformers import active_steps, columns_after

    *steps, regressor = active_steps(pipeline)
    if view is None and steps:
        view = _view_of(*steps, regressor)
    for step in steps:
        assert view is not None
        if hasattr(step, "data_min_"):
            # The scaler saw the whole training range, and support vectors span only part of it.
            view.limit(view.columns, step.data_min_, step.data_max_, step.n_samples_seen_)
        view.columns = columns_after(step, view, view.columns)
    return unwrap(regressor, output, view)


def _view_of(*steps: Any) -> View:
    """The inputs of the first step that has counted them."""
    for step in steps:
        if hasattr(step, "n_features_in_"):
            return View(step.n_features_in_, getattr(step, "feature_names_in_", None))
    if hasattr(steps[0], "alpha_"):  # its kernel takes objects, and is refused next
        return View(1)
    raise unfitted(steps[-1])


def _fitted(estimator: Any, attribute: str) -> Any:
    if not hasattr(estimator, attribute):
        raise unfitted(estimator)
    return getattr(estimator, attribute)


def _predict(estimator: Any, points: Floats, model: PosteriorMean) -> Any:
    """The estimator's predictions, given the names and the labels that it was trained with."""
    table: Any = points
    for category in record_of(model).coded:
        if category.labels != category.codes:
            table = table.astype(object)
            table[:, category.columns[0]] = [category.label_at(point) for point in points]
    if model.feature_names is None:
        return estimator.predict(table)
    try:
        from pandas import DataFrame
    except ImportError:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            return estimator.predict(table)
    return estimator.predict(DataFrame(table, columns=list(model.feature_names)).infer_objects())
