"""scikit-learn's transformers of inputs: scalers, logarithms, encoders, selectors and PCA."""

import copy
import math
from typing import Any

import numpy as np
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA, IncrementalPCA
from sklearn.feature_selection import SelectorMixin
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline

from palm._importers.refusals import behaves_as, refusal, unfitted
from palm._importers.view import Column, View, looked_up, scaled

_SCALERS = "StandardScaler, MinMaxScaler, RobustScaler or MaxAbsScaler"
# The base of each, and what it adds first.
_LOGARITHMS = {np.log: (math.e, 0), np.log1p: (math.e, 1), np.log2: (2, 0), np.log10: (10, 0)}


def active_steps(pipeline: Any) -> list[Any]:
    """The steps of a pipeline that do anything."""
    return [step for _, step in pipeline.steps if step not in (None, "passthrough")]


def columns_after(step: Any, view: View, columns: list[Column]) -> list[Column]:
    """What `step` makes of `columns`."""

    def is_a(*bases: type) -> bool:
        return behaves_as(step, bases, "transform", "_transform")

    if is_a(Pipeline):
        for part in active_steps(step):
            columns = columns_after(part, view, columns)
        return columns
    if is_a(preprocessing.FunctionTransformer):
        return columns if step.func is None else _logarithms(step, columns)
    if (scaling := scaling_of(step)) is not None:
        return scaled(columns, *scaling)
    try:
        if is_a(ColumnTransformer):
            return _by_columns(step, view, columns)
        if is_a(preprocessing.OneHotEncoder, preprocessing.OrdinalEncoder):
            return _encoded(step, view, columns)
        if is_a(SelectorMixin):
            return [columns[position] for position in step.get_support(indices=True)]
        if is_a(PCA, IncrementalPCA):
            spreads = np.sqrt(step.explained_variance_)
            scale = np.maximum(spreads, np.finfo(spreads.dtype).eps) if step.whiten else 1.0
            return scaled(view.projected(columns, step.mean_, step.components_.T), 0.0, scale)
        if is_a(SimpleImputer) and step.missing_values != step.missing_values:
            if len(step.get_feature_names_out()) != len(columns):
                raise refusal(
                    "a SimpleImputer that adds or drops columns",
                    "Refit it with add_indicator=False and keep_empty_features=True.",
                )
            return columns  # it replaces only NaN, which is in no box
    except AttributeError:
        raise unfitted(step) from None
    raise refusal(
        f"the transformer {type(step).__name__}",
        "Transform the columns before the pipeline and optimise in those units, or refit with "
        "only scalers, logarithms, one-hot and ordinal encoders, feature selectors and PCA.",
    )


def scaling_of(step: Any) -> tuple[Any, Any] | None:
    """A scaler's shift and scale, as in `(x - shift) / scale`. None for any other step."""

    def is_a(base: type) -> bool:
        return behaves_as(step, base, "transform", "inverse_transform")

    if getattr(step, "clip", False):
        raise refusal(f"a {type(step).__name__} with clip=True", f"Use {_SCALERS}, unclipped.")
    try:
        if is_a(preprocessing.StandardScaler):
            return step.mean_ if step.with_mean else 0.0, step.scale_ if step.with_std else 1.0
        if is_a(preprocessing.MinMaxScaler):
            scale = step.scale_.astype(np.float64)
            return -step.min_ / scale, 1.0 / scale
        if is_a(preprocessing.RobustScaler):
            shift = step.center_ if step.with_centering else 0.0
            return shift, step.scale_ if step.with_scaling else 1.0
        if is_a(preprocessing.MaxAbsScaler):
            return 0.0, step.scale_
    except AttributeError:
        raise unfitted(step) from None
    return None


def _logarithms(step: Any, columns: list[Column]) -> list[Column]:
    known = next((item for func, item in _LOGARITHMS.items() if step.func is func), None)
    if known is None or step.kw_args:
        raise refusal(
            f"a FunctionTransformer of {getattr(step.func, '__name__', 'a function')}",
            "palm cannot see inside a function. Pass np.log, np.log2, np.log10 or np.log1p itself, "
            "in a ColumnTransformer for some columns; or apply it before the pipeline.",
        )
    return [column.logarithm(*known) for column in columns]


def _by_columns(transformer: Any, view: View, columns: list[Column]) -> list[Column]:
    joined = []
    for name, step, _ in transformer.transformers_:
        chosen = [columns[i] for i in transformer._transformer_to_input_indices[name]]
        if step != "drop" and chosen:
            weight = (transformer.transformer_weights or {}).get(name, 1.0)
            joined += scaled(columns_after(step, view, chosen), 0.0, 1.0 / weight)
    return joined


def _encoded(encoder: Any, view: View, columns: list[Column]) -> list[Column]:
    """The encoder itself says what it makes of each label, whatever it drops or groups."""
    nameless = copy.copy(encoder)
    vars(nameless).pop("feature_names_in_", None)
    known = [
        [label for label in labels.tolist() if label is not None and label == label]
        for labels in encoder.categories_
    ]
    rows = np.array(
        [[labels[i % len(labels)] for labels in known] for i in range(max(map(len, known)))],
        dtype=object,
    )
    table = nameless.transform(rows)
    table = table.toarray() if hasattr(table, "toarray") else np.asarray(table)
    widths = getattr(encoder, "_n_features_outs", [1] * len(known))
    blocks = np.split(table, np.cumsum(widths)[:-1], axis=1)
    return [
        encoded
        for column, labels, block in zip(columns, known, blocks, strict=True)
        for encoded in looked_up(view.category(column, labels), block[: len(labels)])
    ]
