"""scikit-optimize: the last model of a result or an `Optimizer`, in its search space's units."""

import math
from typing import Any

import numpy as np
from skopt.space import Categorical, Integer, Real

from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._importers.refusals import behaves_as, refusal
from palm._importers.sklearn.estimators import checked, unwrap
from palm._importers.view import Column, View, looked_up
from palm._model.mean import PosteriorMean, record_of


def convert(search: Any, output: int | None) -> PosteriorMean:
    """The checked mean of `search.models[-1]`."""
    if not getattr(search, "models", None):
        raise InputError(
            f"This {type(search).__name__} holds no fitted model. "
            "Run gp_minimize for more calls than n_initial_points."
        )
    estimator, dimensions = search.models[-1], search.space.dimensions
    names = [dimension.name for dimension in dimensions]
    view = View(len(dimensions), names if all(names) else None)
    pairs = zip(dimensions, view.columns, strict=True)
    view.columns = [column for pair in pairs for column in _transformed(view, *pair)]
    model = unwrap(estimator, output, view)

    def predict(points: Floats) -> Any:
        rows = points.tolist()
        for category in record_of(model).coded:
            (at,) = category.columns
            for row in rows:
                row[at] = dimensions[at].categories[category.position(row[at])]
        values = estimator.predict(search.space.transform(rows))
        return np.reshape(values, (len(points), -1))[:, output or 0]

    return checked(model, estimator, predict, confined=True)


def _transformed(view: View, dimension: Any, column: Column) -> list[Column]:
    """What the dimension's `transform` makes of its input."""
    if not behaves_as(dimension, (Real, Integer, Categorical), "transform"):
        raise refusal(
            f"the dimension {dimension!r}", "Search over Real, Integer and Categorical dimensions."
        )
    if isinstance(dimension, Categorical):
        labels = list(dimension.categories)
        return looked_up(view.category(column, labels), dimension.transform(labels))
    view.integers[column.input] = isinstance(dimension, Integer)
    low, high = float(dimension.low), float(dimension.high)
    view.limit([column], [low], [high])
    if dimension.prior != "uniform":
        column, low, high = column.logarithm(math.e), math.log(low), math.log(high)
    start, end = np.asarray(dimension.transform([dimension.low, dimension.high]), dtype=np.float64)
    scale = (high - low) / (end - start)
    return [column.scaled(low - start * scale, scale)]
