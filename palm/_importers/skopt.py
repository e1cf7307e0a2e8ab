"""scikit-optimize: the last model of a result or an `Optimizer`, in its search space's units."""

from typing import Any

import numpy as np
from skopt.space import Integer, Real

from palm._base.errors import InputError
from palm._importers.checks import behaves_as, refusal
from palm._importers.sklearn import estimators
from palm._importers.units import unscale_inputs
from palm._model.mean import PosteriorMean, rebuild


def convert(search: Any, output: int | None) -> PosteriorMean:
    """The checked mean of `search.models[-1]`."""
    if not getattr(search, "models", None):
        raise InputError(
            f"This {type(search).__name__} holds no fitted model. "
            "Run gp_minimize for more calls than n_initial_points."
        )
    dimensions = search.space.dimensions
    shift, scale = np.transpose([_scaling(dimension) for dimension in dimensions])
    names = [dimension.name for dimension in dimensions]
    return rebuild(
        unscale_inputs(estimators.convert(search.models[-1], output), shift, scale),
        domain=np.transpose(search.space.bounds),
        feature_names=names if all(names) else None,
    )


def _scaling(dimension: Any) -> tuple[float, float]:
    if not behaves_as(dimension, (Real, Integer), "transform"):
        raise refusal(
            f"the dimension {dimension!r}", "Search over Real and Integer dimensions only."
        )
    if dimension.prior != "uniform":
        raise refusal(
            f"a {dimension.prior} dimension, which warps its input",
            "Search over its logarithm with a uniform prior.",
        )
    low, high = float(dimension.low), float(dimension.high)
    start, end = np.asarray(dimension.transform([dimension.low, dimension.high]), dtype=np.float64)
    scale = (high - low) / (end - start)
    return low - start * scale, scale
