"""bayesian-optimization: scikit-learn's regressor, behind a kernel that rounds its inputs."""

import copy
from typing import Any

from bayes_opt import BayesianOptimization
from bayes_opt.parameter import CategoricalParameter, FloatParameter, IntParameter, wrap_kernel
from bayes_opt.target_space import TargetSpace

from palm._algebra.categories import as_label, one_hot_name
from palm._base.errors import InputError
from palm._importers.checks import verified
from palm._importers.refusals import behaves_as, refusal
from palm._importers.sklearn.estimators import unwrap
from palm._importers.view import View
from palm._model.mean import PosteriorMean

_CURE = "Pass a BayesianOptimization over floats, integers and categories, or its _gp."


def convert(source: Any, output: int | None) -> PosteriorMean:
    """The checked mean of an optimiser's regressor, as it was last fitted."""
    gp = source._gp if isinstance(source, BayesianOptimization) else source
    if not hasattr(gp, "kernel"):
        raise refusal(f"a {type(source).__name__}", _CURE)
    if not hasattr(gp, "alpha_"):
        raise InputError(
            "This optimiser has not fitted its model yet. Call its suggest(), or maximize() with "
            "n_iter of 1 or more."
        )
    plain, view = copy.copy(gp), View(gp.n_features_in_)
    if (recipe := gp.kernel_.__reduce__())[0] is wrap_kernel:
        original, transform = recipe[1]
        plain.kernel_ = object.__new__(type(original))
        vars(plain.kernel_).update(vars(gp.kernel_))
        _describe(getattr(transform, "__self__", transform), view)
        plain.X_train_ = transform(gp.X_train_)
    return verified(unwrap(plain, output, view), gp, gp.predict)


def _describe(space: Any, view: View) -> None:
    """On whole numbers and one-hot columns, the space's transform does nothing."""
    if not behaves_as(space, TargetSpace, "kernel_transform", cure=_CURE):
        raise refusal("a kernel that is wrapped in a transform of your own", _CURE)
    view.names = []
    for key in space.keys:
        parameter = space.params_config[key]
        kinds = (FloatParameter, IntParameter, CategoricalParameter)
        if not behaves_as(parameter, kinds, "kernel_transform", cure=_CURE):
            raise refusal(f"the parameter type {type(parameter).__name__}", _CURE)
        view.integers[space.masks[key]] = isinstance(parameter, IntParameter)
        if isinstance(parameter, CategoricalParameter):
            view.names += [one_hot_name(key, as_label(label)) for label in parameter.categories]
        else:
            view.names.append(key)
    view.limit(view.columns, *space.bounds.T)
